"""Successes out of trials."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from boss_asktell._base.types import Array, Indices

from .._checks import per_row, refuse, whole_counts
from .correctable import Expected, Rows, Separable
from .law import Law
from .links import LINKS, link_name
from .rowwise import Rowwise, read_response


@attrs.frozen(eq=False, slots=False, init=False)
class Binomial(Rowwise, Separable):
    """y ~ Binomial(trials, p), with eta the "logit", "probit" or "cloglog" of the mean, p."""

    trials: Array
    link: str = "logit"

    def __init__(
        self,
        y: ArrayLike,
        trials: ArrayLike = 1,
        *,
        link: str = "logit",
        allow_missing: bool = False,
    ) -> None:
        successes = whole_counts(read_response(y, allow_missing), "y")
        attempts = whole_counts(per_row(trials, "trials", len(successes)), "trials")
        refuse(successes > attempts, successes, "y", "Successes cannot exceed trials.")
        self.__attrs_init__(successes, attempts, link_name(link))
        self._note_rows(y=y, trials=trials)

    @cached_property
    def _constant(self) -> float:
        y, n = self._filled, self.trials
        return float(-self._seen @ (np.log1p(n) + special.betaln(y + 1, n - y + 1)))

    @cached_property
    def _tried(self) -> Array:
        return self.trials * self._seen

    def _log_constant(self, **hyperparameters: float) -> float:
        return self._constant

    def _bend_width(self, **hyperparameters: float) -> float:
        return LINKS[self.link].bend_width

    def _events(self, groups: Indices) -> Array:
        successes = np.bincount(groups, self._totals)
        return np.minimum(successes, np.bincount(groups, self._tried) - successes).astype(float)

    def _kernel(self, eta: Array, rows: Rows, **hyperparameters: float) -> Expected:
        if self.link != "logit":
            link, wins = LINKS[self.link], self._totals[rows]
            sides = zip(link.success(eta), link.failure(eta), strict=True)
            value, slope, bend = (wins * a + (self._tried[rows] - wins) * b for a, b in sides)
            return value, slope, bend
        # One exponential serves all three, at a fifth of the cost of expit and logaddexp.
        y, n, odds = self._totals[rows], self._tried[rows], np.exp(-np.abs(eta))
        total = 1 + odds
        rarer, likely = n * odds / total, eta > 0
        excess = y - n * likely
        return (
            excess * eta - n * np.log(total),
            excess + np.copysign(rarer, likely - 0.5),
            rarer / total,
        )

    def _distribution(self, eta: Array, **hyperparameters: Any) -> Any:
        return Law(stats.binom, self.trials.astype(int), self.inverse_link(eta))

    def inverse_link(self, eta: Array) -> Array:
        return LINKS[self.link].inverse(eta)

    def _first_guess(self) -> Array:
        return LINKS[self.link].of((self._filled + 0.5) / (self.trials + 1))
