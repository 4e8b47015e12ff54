"""The box, the evaluations, and their saved form."""
