"""From a model to its evidence and its quadrature nodes."""
