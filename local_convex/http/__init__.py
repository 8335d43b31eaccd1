"""The routes: they read requests as strictly as Convex does, and write its replies."""
