"""The search with a guide: map the guide, and learn its error from exact evaluations."""
