"""The Cox partial likelihood, in which each event depends on everyone still at risk."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from boss_asktell._base.checks import one_of
from boss_asktell._base.pickling import Saved
from boss_asktell._base.types import Array, Indices

from .._checks import per_row, refuse, vector
from ..likelihood import Likelihood


@attrs.frozen(eq=False)
class _RiskSets:
    """The (events, n) matrix M of each row's weight in each event's risk set, never formed.

    Row i counts 1 while time_i >= the event's time, less `discount` if it is an event tied with it.
    """

    rank: Indices  # (n,), of each row's time among the distinct times
    event: Array  # (n,), 0 or 1
    event_rank: Indices  # (events,)
    discount: Array  # (events,)

    def _by_time(self, ranks: Indices, values: Array) -> Array:
        totals = np.zeros((self.rank.max() + 1, values.shape[1]))
        np.add.at(totals, ranks, values)
        return totals

    def times(self, values: Array) -> Array:
        at_risk = np.cumsum(self._by_time(self.rank, values)[::-1], axis=0)[::-1]
        tied = self._by_time(self.rank, values * self.event[:, None])
        return np.asarray(at_risk[self.event_rank] - self.discount[:, None] * tied[self.event_rank])

    def transposed(self, values: Array) -> Array:
        so_far = np.cumsum(self._by_time(self.event_rank, values), axis=0)
        tied = self._by_time(self.event_rank, values * self.discount[:, None])
        return np.asarray(so_far[self.rank] - self.event[:, None] * tied[self.rank])


@attrs.frozen(eq=False, slots=False, init=False)
class Cox(Saved, Likelihood):
    """Proportional hazards, with hazard ratio exp(eta). It has no use for an intercept.

    `event` is 1 where the event was seen at `time`, and 0 where the row is censored then.
    `ties` is "efron" or "breslow".
    """

    time: Array
    event: Array
    ties: str

    def __init__(self, time: ArrayLike, event: ArrayLike = 1, *, ties: str = "efron") -> None:
        times = vector(time, "time")
        events = per_row(event, "event", len(times))
        refuse(
            (events != 0) & (events != 1), events, "event", "Use 1 for an event and 0 if censored."
        )
        if not events.any():
            raise ValueError(
                "event is 0 in every row. A partial likelihood needs at least one event."
            )
        self.__attrs_init__(times, events, one_of(ties, "ties", ("efron", "breslow")))

    @property
    def n_rows(self) -> int:
        return len(self.time)

    @cached_property
    def _risk_sets(self) -> _RiskSets:
        rank = np.unique(self.time, return_inverse=True)[1]
        event_rank = np.sort(rank[self.event == 1])
        place_in_tie = np.arange(len(event_rank)) - np.searchsorted(event_rank, event_rank)
        discount = place_in_tie / np.bincount(event_rank)[event_rank] * (self.ties == "efron")
        return _RiskSets(rank, self.event, event_rank, discount)

    def log_density(self, eta: Array, **hyperparameters: float) -> float:
        centred = eta - eta.max()
        totals = self._risk_sets.times(np.exp(centred)[:, None])
        if totals.min() < 1e-150:  # hazards so uneven that the derivatives would overflow
            return -np.inf
        return float(self.event @ centred - np.log(totals).sum())

    def derivatives(self, eta: Array, **hyperparameters: float) -> tuple[Array, Any]:
        sets, hazard = self._risk_sets, np.exp(eta - eta.max())[:, None]
        totals = sets.times(hazard)
        expected = hazard * sets.transposed(1 / totals)

        def curvature(vectors: Array) -> Array:
            v = vectors.reshape(len(eta), -1)
            return expected * v - hazard * sets.transposed(sets.times(hazard * v) / totals**2)

        operator = LinearOperator((len(eta),) * 2, matvec=curvature, matmat=curvature, dtype=float)
        return self.event - expected[:, 0], operator

    def inverse_link(self, eta: Array) -> Array:
        return np.exp(eta)
