"""The files that `load` reads. `reading.open_table` is the way in."""
