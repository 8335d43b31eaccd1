"""sync, load, write and verify: each is one `Run`, from its start to its summary."""
