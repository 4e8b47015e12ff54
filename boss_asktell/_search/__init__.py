"""Where to ask, and whether to stop."""
