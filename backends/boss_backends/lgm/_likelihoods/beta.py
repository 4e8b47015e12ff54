"""Shares that are measured, and not counted."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from boss_asktell._base.types import Array

from .._checks import refuse
from .._priors import DEFAULT_SD, SDPrior, sd_or_prior
from .correctable import Expected, Rows, Separable
from .law import Law
from .links import LINKS, link_name
from .rowwise import Rowwise, read_response

_LEAST_LOG = -200.0  # of a mean, whose square must not underflow


def _trigamma(x: Array) -> Array:
    """To 1e-7, by its recurrence and its series. SciPy's takes ten times as long."""
    r = 1 / (x + 4)
    series = r + r * r * (1 / 2 + r * (1 / 6 - r * r * (1 / 30 - r * r * (1 / 42 - r * r / 30))))
    return np.asarray(series + sum(1 / (x + k) ** 2 for k in range(4)))


@attrs.frozen(eq=False, slots=False, init=False)
class Beta(Rowwise, Separable):
    """y ~ Beta(mu phi, (1 - mu) phi), with mu the inverse link of eta and phi = 1 / sd^2."""

    sd: SDPrior
    link: str
    _log_concave: ClassVar[bool] = False

    def __init__(
        self,
        y: ArrayLike,
        sd: SDPrior = DEFAULT_SD,
        *,
        link: str = "logit",
        allow_missing: bool = False,
    ) -> None:
        values = read_response(y, allow_missing)
        mend = (
            "A beta response lies strictly between 0 and 1. Use a binomial if it is a count over "
            "trials; or squeeze it, as in (y * (n - 1) + 0.5) / n for n rows."
        )
        refuse((values <= 0) | (values >= 1), values, "y", mend)
        self.__attrs_init__(values, sd_or_prior(sd), link_name(link))
        self._note_rows(y=y)

    @property
    def hyperparameters(self) -> Mapping[str, Any]:
        return {"sd": self.sd}

    @cached_property
    def _logs(self) -> Array:
        y = np.nan_to_num(self.y, nan=0.5)
        return np.array([np.log(y), np.log1p(-y)])

    def _log_constant(self, **hyperparameters: float) -> float:
        each = special.gammaln(hyperparameters["sd"] ** -2) - self._logs.sum(axis=0)
        return float(self._seen @ each)

    def _bend_width(self, **hyperparameters: float) -> float:
        return LINKS[self.link].bend_width

    def _kernel(self, eta: Array, rows: Rows, **hyperparameters: float) -> Expected:
        link, phi, totals = LINKS[self.link], hyperparameters["sd"] ** -2, np.zeros((3, *eta.shape))
        for side, logs in zip((link.success, link.failure), self._logs[:, rows], strict=True):
            value, slope, bend = side(eta)
            shape = phi * np.exp(np.maximum(value, _LEAST_LOG))
            pull = shape * (logs - special.digamma(shape))
            totals[0] += shape * logs - special.gammaln(shape)
            totals[1] += pull * slope
            totals[2] += (shape * slope) ** 2 * _trigamma(shape) - pull * (slope**2 - bend)
        totals *= self._seen[rows]
        return totals[0], totals[1], totals[2]

    def _distribution(self, eta: Array, **hyperparameters: Any) -> Any:
        link, phi = LINKS[self.link], hyperparameters["sd"] ** -2
        logs = (np.maximum(side(eta)[0], _LEAST_LOG) for side in (link.success, link.failure))
        return Law(stats.beta, *(phi * np.exp(value) for value in logs))

    def inverse_link(self, eta: Array) -> Array:
        return LINKS[self.link].inverse(eta)

    def _first_guess(self) -> Array:
        return LINKS[self.link].of(np.exp(self._logs[0]).clip(0.02, 0.98))
