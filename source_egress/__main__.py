from source_egress.cli import main

main()
