"""The default strategy: a GP ensemble, and asks that reduce the uncertainty in mass."""
