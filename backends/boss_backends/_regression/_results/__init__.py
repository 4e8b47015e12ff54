"""From the fits to tables, predictions, draws and plots."""
