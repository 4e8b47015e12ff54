"""Monotone maps of the values and of the axes, under which a log posterior is nearly quadratic."""

from __future__ import annotations

import numpy as np

from .._base.types import Array


def warp_depths(depths: Array, stretch: Array | float, knee: Array | float) -> tuple[Array, Array]:
    """knee log(1 + stretch (exp(depth / stretch) - 1) / knee), and the log of its slope.

    With stretch = n / 2 it turns -n/2 log(sum of squares) back into the sum of squares, and so
    any Student t into a parabola. Beyond the knee it takes a logarithm, which tames a tail that
    falls exponentially. Swapping the two gives the inverse map. Depths below 0 are left alone.
    """
    ratio = np.maximum(depths, 0) / stretch
    linear_beyond = 200.0  # e^200 is far from overflow, and the map is straight there to rounding
    held = np.minimum(ratio, linear_beyond)
    bent = np.log1p(stretch / knee * np.expm1(held))
    return knee * (bent + (ratio - held)) + np.minimum(depths, 0), held - bent


def _rates(centre: Array, bends: Array) -> tuple[Array, Array]:
    rates = np.expm1(bends)
    low, high = rates[..., :1, :], rates[..., 1:, :]
    return low / (1 + low * centre), high / (1 + high * (1 - centre))


def bend_slopes(unit: Array, centre: Array, bends: Array) -> Array:
    """The derivative of `bend_axes` at points of the cube."""
    low, high = _rates(centre, bends)
    return low / (1 + low * (unit - centre)) + high / (1 - high * (unit - centre))


def bend_axes(unit: Array, centre: Array, bends: Array) -> tuple[Array, Array]:
    """log(u + a) - log(1 - u + b) on each axis, less its value at the centre; and its slope there.

    `bends` (..., 2, d) are the ranges of the two logarithms over [0, 1]. Near 0 the axis stays
    straight; a large first one suits a scale or a rate, and both a probability.
    """
    (low, high), inside = _rates(centre, bends), unit.clip(0, 1)
    offset = inside - centre
    bent = np.log1p(low * offset) - np.log1p(-high * offset)
    if (beyond := unit - inside).any():  # differences at a bound step just outside it
        bent += beyond * bend_slopes(inside, centre, bends)
    return bent, low + high
