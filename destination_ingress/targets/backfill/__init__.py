"""Backfill, through its REST create routes."""
