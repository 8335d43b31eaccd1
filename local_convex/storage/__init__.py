"""The SQLite file, its transactions, and the rules that every stored document obeys."""
