"""From the evaluations to a fitted log density."""
