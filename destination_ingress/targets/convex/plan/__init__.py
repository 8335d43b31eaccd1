"""What is decided for a stream before its first record: table, key, fields and old rows."""
