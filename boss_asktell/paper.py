"""The options of the paper's strategy: Algorithm 1 and the appendix of Li and Zhang (2024).

A kernel maps distances, in length scales, to correlations. An acquisition maps `Candidates` to
one score each, and the highest is asked.
"""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np
import scipy  # its parts load on first use, which keeps `boss-asktell tell` quick

from ._base.checks import fraction, positive, validator, whole_number
from ._base.pickling import Saved
from ._base.types import Array

__all__ = [
    "Candidates",
    "PaperStrategy",
    "expected_improvement",
    "matern52",
    "squared_exponential",
    "thompson_sampling",
    "upper_confidence_bound",
]


@attrs.frozen(eq=False, kw_only=True)
class Candidates:
    """The GP at m points. Values are measured from the highest evaluation, which is thus 0.

    `mean` and `sd` are (m,), `t` counts the evaluations told or pending, and `draw()` gives one
    joint draw (m,) from the sampler's own generator.
    """

    mean: Array
    sd: Array
    t: int
    delta: float
    draw: Callable[[], Array]


def squared_exponential(distance: Array) -> Array:
    """exp(-r^2 / 2), the paper's kernel."""
    return np.exp(-np.minimum(distance**2 / 2, 100))


def matern52(distance: Array) -> Array:
    """The Matern kernel of smoothness 5/2, for rougher curves."""
    r = np.minimum(np.sqrt(5) * distance, 100)
    return np.asarray((1 + r + r * r / 3) * np.exp(-r))


def upper_confidence_bound(candidates: Candidates) -> Array:
    """mean + sqrt(gamma) sd, with gamma = 2 log(t^2 pi^2 / (6 delta))."""
    gamma = 2 * np.log(candidates.t**2 * np.pi**2 / (6 * candidates.delta))
    return np.asarray(candidates.mean + np.sqrt(gamma) * candidates.sd)


def expected_improvement(candidates: Candidates) -> Array:
    """E max(f - highest evaluation, 0)."""
    z = candidates.mean / np.maximum(candidates.sd, 1e-100)
    return np.asarray(
        candidates.mean * scipy.special.ndtr(z)
        + candidates.sd * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    )


def thompson_sampling(candidates: Candidates) -> Array:
    """One draw of the GP."""
    return candidates.draw()


@attrs.frozen(kw_only=True, slots=False)
class PaperStrategy(Saved):
    """Pass it as `BossSampler(..., strategy=)`. The defaults are `strategy="paper"`.

    `nugget` is the variance of an evaluation's error. The length scale and SD are refitted by
    maximum likelihood every `refit_every` evaluations. `delta` is that of the confidence bound.
    """

    kernel: Callable[[Array], Array] = attrs.field(
        default=squared_exponential, validator=attrs.validators.is_callable()
    )
    acquisition: Callable[[Candidates], Array] = attrs.field(
        default=upper_confidence_bound, validator=attrs.validators.is_callable()
    )
    nugget: float = attrs.field(default=1e-6, validator=validator(positive))
    refit_every: int = attrs.field(default=10, validator=validator(whole_number))
    delta: float = attrs.field(default=0.01, validator=validator(fraction))
