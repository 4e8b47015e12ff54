"""Turns what earlier releases saved into today's format. No other code knows those formats."""
