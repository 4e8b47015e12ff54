"""From a fitted surface to a normalised posterior and a quadrature rule."""
