"""What the destination and the source share."""
