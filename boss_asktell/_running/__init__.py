"""Evaluating the asks: workers, signals, locks and progress. No statistics."""
