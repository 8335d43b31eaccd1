"""Where records come from. Each input is a `Source`; see `base.py`."""
