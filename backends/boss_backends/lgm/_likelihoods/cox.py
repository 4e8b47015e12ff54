"""The Cox partial likelihood, in which each event depends on everyone still at risk."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from boss_asktell._base.checks import one_of
from boss_asktell._base.types import Array, Indices

from .._checks import per_row, refuse, vector
from .._levels import encode, in_order, read_labels
from .._risk_sets import RiskCurvature, RiskSets, tie_width
from .correctable import Correctable, Expected
from .repeatable import Repeatable


@attrs.frozen(eq=False, slots=False, init=False)
class Cox(Repeatable, Correctable):
    """Proportional hazards, with hazard ratio exp(eta). It has no use for an intercept.

    `event` is 1 where the event was seen at `time`, and 0 where the row is censored then.
    `ties` is "efron" or "breslow". Each label in `strata` has its own baseline hazard. With
    `start`, a row is at risk only after it: for late entry, or covariates that change.
    """

    time: Array
    event: Array
    ties: str
    start: Array | None = None
    _strata: Indices | None = None

    def __init__(
        self,
        time: ArrayLike,
        event: ArrayLike = 1,
        *,
        ties: str = "efron",
        strata: ArrayLike | None = None,
        start: ArrayLike | None = None,
    ) -> None:
        times = vector(time, "time")
        events = per_row(event, "event", len(times))
        refuse(
            (events != 0) & (events != 1), events, "event", "Use 1 for an event and 0 if censored."
        )
        if not events.any():
            raise ValueError(
                "event is 0 in every row. A partial likelihood needs at least one event."
            )
        entries = None if start is None else per_row(start, "start", len(times))
        if entries is not None:
            refuse(entries >= times, entries, "start", "It must be before time. Drop such rows.")
        codes = None
        if strata is not None:
            codes = encode(strata, in_order(read_labels(strata, "strata")), "strata", "")
            per_row(codes, "strata", len(times))
        ties = one_of(ties, "ties", ("efron", "breslow"))
        self.__attrs_init__(times, events, ties, entries, codes)
        self._note_rows(time=time, event=event, strata=strata, start=start)

    @property
    def n_rows(self) -> int:
        return len(self.time)

    @property
    def _codes(self) -> Indices:
        return np.zeros(self.n_rows, dtype=np.intp) if self._strata is None else self._strata

    @cached_property
    def _n_events(self) -> Array:
        if not (counts := self.event * self._times).any():
            raise ValueError("freq is 0 at every event. A partial likelihood needs at least one.")
        return counts

    @cached_property
    def _risk_sets(self) -> RiskSets:
        return RiskSets.of(
            self.time, self._n_events, self.start, self._codes, efron=self.ties == "efron"
        )

    @cached_property
    def _event_rows(self) -> Indices:
        """Those with any, in the risk sets' order: by stratum, and then by time."""
        rows = np.lexsort((self.time, self._codes))
        return rows[self._n_events[rows] > 0]

    @cached_property
    def _event_times(self) -> Indices:
        """For each of those rows, the place of its time among the risk sets' times."""
        return np.unique(self._risk_sets.stop[self._event_rows], return_inverse=True)[1]

    @property
    def _last_times(self) -> Array:
        """Of each stratum."""
        last = np.full(self._codes.max() + 1, -np.inf)
        np.maximum.at(last, self._codes, np.where(self._times > 0, self.time, -np.inf))
        return last

    def _events_by(self, strata: Indices, times: Array) -> Indices:
        """(strata, 2 + times): where each one's events start and stop, and stand at each time."""
        firsts = self._event_rows[np.unique(self._event_times, return_index=True)[1]]
        rows = firsts[self._risk_sets.times]
        codes, when = self._codes[rows], self.time[rows] - tie_width(self.time)
        spans = np.searchsorted(codes, strata[:, None] + [0, 1])
        counts = [a + np.searchsorted(when[a:b], times, side="right") for a, b in spans]
        return np.hstack([spans, counts])

    def _hazards(self, eta: Array) -> tuple[float, Array, Array]:
        """The log likelihood, each row's hazard and each risk set's."""
        centred = eta - eta.max()
        totals = self._risk_sets.at_events(hazard := self._times * np.exp(centred))
        if not totals.min() > 1e-150:  # hazards so uneven that the derivatives would overflow
            return -np.inf, hazard, np.ones_like(totals)
        return (
            float(self._n_events @ centred - self._risk_sets.counts @ np.log(totals)),
            hazard,
            totals,
        )

    def log_density(self, eta: Array, **hyperparameters: float) -> float:
        return self._hazards(eta)[0]

    def derivatives(self, eta: Array, **hyperparameters: float) -> tuple[Array, Any]:
        curvature = RiskCurvature(self._risk_sets, *self._hazards(eta)[1:])
        return self._n_events - curvature.expected, curvature

    def _events(self, groups: Indices) -> Array:
        return np.bincount(groups, self._n_events).astype(float)

    def _expected(self, eta: Array, variances: Array, **hyperparameters: float) -> Expected:
        """Each hazard is replaced by its mean."""
        value, hazard, totals = self._hazards(eta + variances / 2)
        curvature = RiskCurvature(self._risk_sets, hazard, totals)
        value -= float(self._n_events @ variances) / 2
        return value, self._n_events - curvature.expected, curvature

    def inverse_link(self, eta: Array) -> Array:
        return np.exp(eta)
