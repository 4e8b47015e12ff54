"""A smooth that repeats."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from boss_asktell._base.checks import positive, whole_number
from boss_asktell._base.types import Array

from .._checks import Matrix, vector
from .._priors import DEFAULT_SD, SDPrior, sd_or_prior
from .protocol import Linked, Term, scaled_by_sd
from .zero_sum import ZeroSum, on_connected

# The four uniform cubic B-splines on a cell, by powers of the place within it.
_CUBIC = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


@attrs.frozen(eq=False, slots=False, init=False)
class Cyclic(Term):
    """A smooth of x that repeats every `period`, averages 0 over it, and has SD about `sd`.

    It is a cubic spline on `knots` equally spaced knots, whose coefficients are a second-order
    random walk round the circle. Unlike a `Seasonal` term, it is the same in every cycle.
    """

    x: Array
    sd: SDPrior
    period: float
    knots: int

    def __init__(
        self, x: ArrayLike, sd: SDPrior = DEFAULT_SD, *, period: float, knots: int = 30
    ) -> None:
        most_knots = 200  # the precision's condition number grows as the sixth power
        if whole_number(knots, "knots", 5) > most_knots:
            raise ValueError(f"knots must be at most {most_knots}; got {knots}.")
        self.__attrs_init__(vector(x, "x"), sd_or_prior(sd), positive(period, "period"), int(knots))
        self._note_rows(x=x)

    @cached_property
    def _walk(self) -> ZeroSum:
        k = self.knots
        ring = sparse.diags_array([1.0] * 4, offsets=[1, -1, k - 1, 1 - k], shape=(k, k))
        bend = sparse.csr_array(2 * sparse.eye_array(k) - ring)
        return on_connected(bend @ bend, ring)

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.x), self.knots - 1

    @property
    def _sparse(self) -> bool:
        return True

    @property
    def _hyperparameters(self) -> Mapping[str, Any]:
        return {"sd": self.sd}

    def _design(self, at: Any = None) -> Matrix:
        x = self.x if at is None else vector(at, "at")
        cell, within = np.divmod(x / self.period % 1 * self.knots, 1)
        columns = (cell.astype(np.intp)[:, None] + np.arange(-1, 3)) % self.knots
        values, starts = np.vander(within, 4, increasing=True) @ _CUBIC, 4 * np.arange(len(x) + 1)
        splines = sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(x), self.knots))
        return (splines @ self._walk.basis).sorted_indices()

    def _prior(self) -> Linked:
        return scaled_by_sd(self._walk.precision, self._walk.log_det)
