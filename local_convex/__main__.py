import sys

from local_convex.cli import main

sys.exit(main())
