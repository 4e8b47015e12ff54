"""From a frame to typed columns, and from those to the value of an expression."""
