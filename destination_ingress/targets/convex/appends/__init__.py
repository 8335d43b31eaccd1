"""Going on with an append to a table that has no key, so that each record lands once."""
