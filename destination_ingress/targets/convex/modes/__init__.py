"""How a table's old rows go: keep, merge, swap or clear. `choice.py` gives each table its mode."""
