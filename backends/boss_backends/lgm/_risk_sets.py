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

_SINGLY = 64  # of the events at one time, the last so many are never pooled


def tie_width(times: Array) -> float:
    """Within which times differ only by rounding."""
    distinct = np.unique(times)
    size = np.abs(distinct).mean()
    tie = 1.5e-8  # the square root of a double's precision, as in R's survival package
    return float(max(tie * min(size, np.ptp(distinct)), 1e-14 * size))


def _ranks(times: Array) -> Indices:
    """Tied times share a rank."""
    distinct, where = np.unique(times, return_inverse=True)
    return np.append(0, np.cumsum(np.diff(distinct) > tie_width(times)))[where]


def _pooled(count: int) -> tuple[Array, Array]:
    """Places among so many tied events, and weights, that give any smooth sum over all of them.

    A risk set may be emptied by the last, so the pools grow with the distance from that. Each has
    the Gauss rule of three points for equal masses at whole numbers.
    """
    places, weights, end = [np.arange(count - _SINGLY, count)], [np.ones(_SINGLY)], count - _SINGLY
    while end:
        size = min((count - end) // 4, end)
        if size <= 3:
            places.append(np.arange(end - size, end))
            weights.append(np.ones(size))
        else:
            variance, square = (size**2 - 1) / 12, (3 * size**2 - 7) / 20
            places.append(end - (size + 1) / 2 + np.sqrt(square) * np.array([-1, 0, 1]))
            weights.append(size * (np.array([0.5, -1, 0.5]) * variance / square + [0, 1, 0]))
        end -= size
    return np.concatenate(places[::-1]).astype(float), np.concatenate(weights[::-1])


@attrs.frozen(eq=False)
class RiskSets:
    start: Indices  # (n,)
    stop: Indices  # (n,)
    strata: Indices  # (slots,)
    first: Indices  # (events,), the first slot of each one's time
    last: Indices  # (events,)
    discount: Array  # (events,), the weight of the last
    counts: Array  # (events,), how many each stands for: many tied ones are pooled
    times: Indices  # (events,), the place of each one's time among those of all the strata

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
        pools = {i: _pooled(int(counts[i])) for i in np.flatnonzero(counts > _SINGLY)}
        sizes = counts.copy()
        sizes[list(pools)] = [len(own) for own, _ in pools.values()]
        which, begins = np.repeat(np.arange(len(times)), sizes), np.cumsum(sizes) - sizes
        place_in_tie, weights = 1.0 * np.arange(len(which)) - begins[which], np.ones(len(which))
        for i, pool in pools.items():
            place_in_tie[begins[i] :][: sizes[i]], weights[begins[i] :][: sizes[i]] = pool
        never = start == stop
        return cls(
            np.where(never, -1, start),
            np.where(never, -1, stop),
            np.repeat(times // span, widths),
            (lasts - widths + 1)[which],
            lasts[which],
            place_in_tie / counts[which] * efron,
            weights,
            which,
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
        values = (values.T * self.counts).T
        shared = (values.T * self.discount).T
        each = self.by_slot(self.first, values - shared) + self.by_slot(self.last, shared)
        return np.concatenate([self._running(each, 1), np.zeros_like(each[:1])])

    def at_rows(self, values: Array) -> Array:
        """The transpose of `at_events`, with each event counted as often as it stands for."""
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
