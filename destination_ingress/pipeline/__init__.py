"""The flow of a run: read, encode, batch, send, release states. It knows no service."""
