"""The sync itself: feed, encode, batch, send, release states. It prints and reads nothing."""
