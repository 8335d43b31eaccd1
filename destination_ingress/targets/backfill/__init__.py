"""Backfill, through its REST create routes or through the webhook of a connector inside it."""
