"""A posterior as people read it."""
