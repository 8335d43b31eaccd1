"""`make bench`: whole processes, side by side with a baseline."""
