"""Who is at risk at each event of a partial likelihood, and sums over them in linear time.

Each event time of a stratum is a *slot*. With Efron's ties it is two: its events are at risk in the
first only, and the r-th of d events draws on the second with the weight r / d. A row is at risk in
the slots after its `start` up to its `stop`; slot -1 comes before all.
"""

from __future__ import annotations

import attrs
import numpy as np
from scipy.sparse.linalg import LinearOperator

from boss_asktell._base.types import Array, Indices


def _ranks(times: Array) -> Indices:
    """Times that differ only by rounding share a rank."""
    distinct, where = np.unique(times, return_inverse=True)
    size = np.abs(distinct).mean()
    tie = 1.5e-8  # the square root of a double's precision, as in R's survival package
    tolerance = max(tie * min(size, np.ptp(distinct)), 1e-14 * size)
    return np.append(0, np.cumsum(np.diff(distinct) > tolerance))[where]


@attrs.frozen(eq=False)
class RiskSets:
    start: Indices  # (n,)
    stop: Indices  # (n,)
    strata: Indices  # (slots,)
    first: Indices  # (events,), the first slot of each one's time
    last: Indices  # (events,)
    discount: Array  # (events,), the weight of the last

    @classmethod
    def of(
        cls, time: Array, n_events: Array, entry: Array | None, strata: Indices, *, efron: bool
    ) -> RiskSets:
        n, event = len(time), n_events > 0
        ranks = _ranks(time if entry is None else np.append(time, entry))
        span = ranks.max() + 1
        keys = strata * span + ranks[:n]
        times, inverse = np.unique(keys[event], return_inverse=True)
        counts = np.bincount(inverse, n_events[event]).astype(int)
        widths = 1 + (efron & (counts > 1))
        lasts = np.cumsum(widths) - 1

        def latest_slot(keys: Indices) -> Indices:
            k = np.searchsorted(times, keys, side="right") - 1
            return np.where((k >= 0) & (times[k] // span == strata), lasts[k], -1)

        stop = latest_slot(keys)
        stop[event] -= widths[np.searchsorted(times, keys[event])] - 1
        start = np.full(n, -1) if entry is None else latest_slot(strata * span + ranks[n:])
        if (start >= stop)[event].any():
            raise ValueError("start must be before time by more than rounding. Drop such rows.")
        which = np.repeat(np.arange(len(times)), counts)
        place_in_tie = np.arange(len(which)) - (np.cumsum(counts) - counts)[which]
        never = start == stop
        return cls(
            np.where(never, -1, start),
            np.where(never, -1, stop),
            np.repeat(times // span, widths),
            (lasts - widths + 1)[which],
            lasts[which],
            place_in_tie / counts[which] * efron,
        )

    def by_slot(self, slots: Indices, values: Array) -> Array:
        totals = np.zeros((len(self.strata) + 1, *values.shape[1:]))
        np.add.at(totals, slots, values)
        return totals[:-1]

    def _running(self, values: Array, step: int) -> Array:
        """Sums within each stratum. Differences of one long sum would cancel."""
        values, strata = values[::step].copy(), self.strata[::step]
        if strata[0] == strata[-1]:
            return np.cumsum(values, axis=0)[::step]
        lag = 1
        while (same := strata[lag:] == strata[:-lag]).any():
            values[lag:][same] += values[:-lag][same]
            lag *= 2
        return values[::step]

    def at_events(self, values: Array) -> Array:
        """The weighted sum of a value of the rows over each event's risk set."""
        at_risk = self._running(
            self.by_slot(self.stop, values) - self.by_slot(self.start, values), -1
        )
        return (
            at_risk[self.first].T * (1 - self.discount) + at_risk[self.last].T * self.discount
        ).T

    def so_far(self, values: Array) -> Array:
        """The sum of a value of the events up to each slot; and last a 0, for slot -1."""
        shared = (values.T * self.discount).T
        each = self.by_slot(self.first, values - shared) + self.by_slot(self.last, shared)
        return np.concatenate([self._running(each, 1), np.zeros_like(each[:1])])

    def at_rows(self, values: Array) -> Array:
        """The transpose of `at_events`."""
        so_far = self.so_far(values)
        return so_far[self.stop] - so_far[self.start]


class RiskCurvature(LinearOperator):
    """diag(expected) - the sum over the events of p p', where p is the shares of the hazard."""

    def __init__(self, sets: RiskSets, hazard: Array, totals: Array) -> None:
        super().__init__(float, (len(hazard),) * 2)
        self.sets, self.hazard, self.totals = sets, hazard, totals
        self.cumulative = sets.so_far(1 / totals)
        self.expected = hazard * (self.cumulative[sets.stop] - self.cumulative[sets.start])

    def _matmat(self, vectors: Array) -> Array:
        hazard, totals = self.hazard[:, None], self.totals[:, None]
        means = self.sets.at_events(hazard * vectors) / totals
        return self.expected[:, None] * vectors - hazard * self.sets.at_rows(means / totals)

    def _adjoint(self) -> RiskCurvature:
        return self
