"""Warnings about syncs that succeed, and yet leave a table that the user does not want."""
