"""Convex, through its streaming import API."""
