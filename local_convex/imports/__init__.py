"""What streaming import and whole-table import do, apart from HTTP."""
