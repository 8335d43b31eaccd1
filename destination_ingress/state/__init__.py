"""The source's state between runs: what it is, what is handed back, and where it is kept."""
