"""The schema that the app declares, and the one that we print for it."""
