"""Integrated Wiener processes."""

from __future__ import annotations

import functools
import math

import attrs
import numpy as np
from numpy.typing import ArrayLike

from boss_asktell._base.checks import whole_number
from boss_asktell._base.types import Array

from .._checks import vector
from .._priors import DEFAULT_SD, DEFAULT_VARIANCE, SDPrior
from .smooth import Domain, Smooth


@attrs.frozen(eq=False, slots=False, init=False)
class IWP(Smooth):
    """An integrated Wiener process: the `order`-th derivative is sd times white noise.

    It is 0 at `origin`, by default the low end of `domain`, which is by default the range of x.
    Its polynomial part there (a slope, for order 2) has N(0, boundary_variance) coefficients; 0
    leaves it out. The basis is O-splines on `knots` equally spaced knots, or on those listed and
    the domain's ends; and the origin:
    ((x - s_i)_+^p - (x - s_i+1)_+^p) / p!, built outwards from the origin.
    """

    order: int
    knots: int | Array
    origin: float

    def __init__(
        self,
        x: ArrayLike,
        sd: SDPrior = DEFAULT_SD,
        *,
        order: int = 2,
        knots: int | ArrayLike = 30,
        origin: float | None = None,
        domain: Domain | None = None,
        boundary_variance: float = DEFAULT_VARIANCE,
    ) -> None:
        values, sd, (low, high), variance = self._read(x, sd, domain, boundary_variance)
        start = low if origin is None else float(vector(origin, "origin")[0])
        span = (min(low, start), max(high, start))
        places = (
            np.unique(vector(knots, "knots")) if np.ndim(knots) else whole_number(knots, "knots", 2)
        )
        self.__attrs_init__(values, sd, span, variance, whole_number(order, "order"), places, start)
        self._note(x, boundary_variance)

    @functools.cached_property
    def _sides(self) -> list[tuple[int, Array]]:
        """For each direction from the origin, the distances of the knots."""
        least = 1e-9 * (self.domain[1] - self.domain[0])
        if isinstance(self.knots, int):
            knots = np.linspace(*self.domain, self.knots)
        else:
            knots = np.unique(np.append(self.knots.clip(*self.domain), self.domain))
            knots = knots[np.diff(knots, append=np.inf) > least]
        offsets = knots - self.origin
        return [(s, np.append(0, np.sort(s * offsets[s * offsets > least]))) for s in (1, -1)]

    @property
    def _places(self) -> Array:
        """Of the knots, in order."""
        return np.unique(np.concatenate([self.origin + sign * own for sign, own in self._sides]))

    @property
    def _sizes(self) -> tuple[int, int]:
        return self.order - 1, sum(len(knots) - 1 for _, knots in self._sides)

    def _bases(self, x: Array) -> tuple[list[Array], list[Array]]:
        offset, sides = (x - self.origin)[:, None], []
        for sign, knots in self._sides:
            powers = sign * offset - knots
            np.maximum(powers, 0, out=powers)
            powers **= self.order
            scale = 1 / (math.factorial(self.order) * np.sqrt(np.diff(knots)))
            sides.append((powers[:, :-1] - powers[:, 1:]) * scale)
        return [offset**power for power in range(1, self.order)], sides

    def _predictive_sd(self, horizon: float) -> float:
        power = 2 * self.order - 1
        return math.sqrt(horizon**power / power) / math.factorial(self.order - 1)
