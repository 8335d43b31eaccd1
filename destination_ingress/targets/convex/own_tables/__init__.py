"""The connector's own tables in a deployment. `base.OwnTable` reads and writes them all."""
