"""A small, strict, Convex-compatible deployment that keeps its tables in a SQLite file."""
