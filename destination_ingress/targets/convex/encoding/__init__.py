"""Records become documents that Convex stores as they are."""
