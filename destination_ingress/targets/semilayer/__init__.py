"""SemiLayer, through its ingest webhook."""
