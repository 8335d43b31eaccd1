"""One Convex deployment: the requests to it, their pace, and what is known of it."""
