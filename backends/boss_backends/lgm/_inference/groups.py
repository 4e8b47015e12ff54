"""Integrate the innermost grouping factor's effects exactly, group by group.

Given the other latent values, each effect b has a density on the line, which the trapezoid rule
integrates. A row's gradient is then its mean score, and Newton's method is that of the marginal
likelihood.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property

import attrs
import numpy as np

from boss_asktell._base.types import Array, Indices
from boss_asktell._base.weights import log_sum

from .._algebra.layout import Layout
from .._likelihoods.correctable import Correctable, Expected
from .._terms.iid import IID
from .._terms.protocol import Term

# The rule errs by about 10^-5 a group with these, whatever the effects' SD.
_REACH = 6.0  # in SDs
_SPACING = 0.95  # in SDs, at most
_BEND_SPACING = 1.8  # in bend widths, at most
_MOST_NODES = 60  # on each side
_SLIGHT = 0.03  # of the log evidence, which a Gaussian misses by about 1 / (12 events) a group


@attrs.frozen(eq=False)
class Integrals:
    """Each field is by group, but for the last three, which are by row."""

    grid: tuple[Array, Array]  # the centre and the SD that the rule was laid out for
    log_total: Array  # of exp(log likelihood - precision b^2 / 2)
    mean: Array
    variance: Array
    third: Array
    gradient: Array
    regression: Array  # of the score on -b. Over a group it sums to 1 / variance - precision.
    curvature: Array  # the mean


@attrs.frozen(eq=False)
class Groups:
    place: slice  # in the latent vector
    codes: Indices  # (n,)

    @cached_property
    def _rows(self) -> Indices | None:
        """The row of each group, if each has just one."""
        counts = np.bincount(self.codes, minlength=self.place.stop - self.place.start)
        return np.argsort(self.codes) if (counts == 1).all() else None

    def sums(self, values: Array) -> Array:
        """(..., n) -> (..., groups)"""
        size = self.place.stop - self.place.start
        if values.ndim == 1:
            return np.asarray(np.bincount(self.codes, values, size), dtype=float)
        if self._rows is not None:
            return values.take(self._rows, axis=1)
        codes = self.codes + size * np.arange(len(values))[:, None]
        totals = np.bincount(codes.ravel(), values.ravel(), size * len(values))
        return np.asarray(totals, dtype=float).reshape(-1, size)

    def on_grid(
        self,
        rows: Callable[[Array], Expected],
        precision: float,
        grid: tuple[Array, Array],
        width: float,
    ) -> Integrals:
        """`rows` takes each row's effect, (nodes, n); `width` is the likelihood's bend width."""
        centre, sd = grid
        crowding = np.sqrt(_SPACING**-2 + (sd / (_BEND_SPACING * width)) ** 2)
        crowding = np.minimum(crowding, _MOST_NODES / _REACH)
        half = int(np.ceil(_REACH * crowding.max()))
        spacing = sd / crowding
        effects = centre + np.arange(-half, half + 1.0)[:, None] * spacing
        logs, scores, curvatures = rows(effects.take(self.codes, axis=1))
        heights = self.sums(logs) - precision / 2 * effects**2
        top = heights.max(axis=0)
        shares = np.exp(np.maximum(heights - top, -300))  # subnormal numbers are slow
        total = shares.sum(axis=0)
        shares /= total
        mean = np.einsum("kg,kg->g", shares, effects)
        effects -= mean
        tilted, by_row = shares * effects, shares.take(self.codes, axis=1)
        variance = np.einsum("kg,kg->g", tilted, effects) + 1e-12 * spacing**2
        return Integrals(
            grid,
            top + np.log(total * spacing),
            mean,
            variance,
            np.einsum("kg,kg,kg->g", tilted, effects, effects),
            np.einsum("kn,kn->n", by_row, scores),
            -np.einsum("kn,kn->n", tilted.take(self.codes, axis=1), scores) / variance[self.codes],
            np.einsum("kn,kn->n", by_row, curvatures),
        )

    def gaussian_shortfall(self, expected: Array, precision: float) -> float:
        """What the best Gaussian misses of the groups' log integrals, for rows that are Poisson.

        For a group that expects m events, and x ~ N(0, V = 1 / (m + precision)), it is the log mean
        of exp(-m (exp(x - V / 2) - 1 - x - (x^2 - V) / 2)).
        """
        events = self.sums(expected)
        variances, z = 1 / (events + precision), np.linspace(-9, 5, 41)[:, None]
        x = z * np.sqrt(variances)
        excess = events * (np.expm1(x - variances / 2) - x - (x**2 - variances) / 2)
        return float((log_sum(-(z**2) / 2 - excess, 0) - log_sum(-(z**2) / 2, 0)).sum())

    def integrate(
        self,
        rows: Callable[[Array], Expected],
        precision: float,
        grid: tuple[Array, Array],
        width: float,
    ) -> Integrals:
        """From a guess at the grid, which is laid out again until it fits."""
        for _ in range(40):
            found, (centre, sd) = self.on_grid(rows, precision, grid, width), grid
            ratio, moved = np.sqrt(found.variance) / sd, np.abs(found.mean - centre) / sd
            if not (moved.max() > 0.7 or ratio.max() > 1.25 or ratio.min() < 0.8):
                return found
            beyond = moved > 0.8 * _REACH  # the mass is off the grid, so stride towards it
            grid = found.mean, sd * np.where(beyond, 3, np.maximum(ratio, 0.3))
        raise np.linalg.LinAlgError("the groups' effects cannot be integrated")


def innermost_groups(
    likelihood: Correctable, terms: Mapping[str, Term], layout: Layout
) -> Groups | None:
    """The factor whose effects are furthest from Gaussian, if it matters.

    The choice reads only the responses and the labels, so it does not flip as alpha moves.
    """
    errors = {
        (name, term): np.sum((np.bincount(term._codes) > 0) / (1 + likelihood._events(term._codes)))
        for name, term in terms.items()
        if isinstance(term, IID)
    }
    if max(errors.values(), default=0) / 12 < _SLIGHT:
        return None
    name, term = max(errors, key=errors.__getitem__)
    return Groups(layout.slices[name], term._codes)
