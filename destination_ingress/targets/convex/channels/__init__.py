"""Requests to Convex, their pace, and what its refusals mean."""
