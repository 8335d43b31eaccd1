"""How a batch travels to a table, and what it means when Convex refuses it."""
