"""Where records come from. Each feed gives blocks, and then an end that says how it went."""
