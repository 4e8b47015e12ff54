"""From text to terms and calls. It knows the names of the columns, and no data."""
