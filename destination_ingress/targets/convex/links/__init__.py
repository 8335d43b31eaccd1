"""References: a record holds the key of a row in another table, and is stored with its `_id`."""
