"""The command boss-asktell."""
