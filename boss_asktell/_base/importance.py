"""Adaptive importance sampling of a cheap log density on the cube.

Each round fits a mixture to the sample so far, and draws from it. The latest rounds are pooled,
as if all their points had come from the mixture of their proposals (Cornuet and others, 2012).
While few points carry weight, the mixture is fitted to a lower power of the density.
"""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from .peaks import Peak
from .proposals import Mixture, Proposal
from .sample import WeightedSample
from .types import Array, LogDensity
from .weights import log_sum

Round = tuple[Sequence[tuple[Proposal, int]], WeightedSample]  # with each proposal's draws


@attrs.frozen(eq=False)
class ImportanceSampler:
    """Each method gives a new sampler, whose `sample` has gone further."""

    function: LogDensity  # if it gives several rows, the first is the log density
    grains: Array  # (d,), the width of a whole number on each axis, or 0
    rng: np.random.Generator
    sample: WeightedSample
    power: float = 1.0  # of the density, which the sample suits
    standing: Sequence[Proposal] = ()  # that share every round with its mixture
    _rounds: Sequence[Round] = ()

    @classmethod
    def around(
        cls,
        function: LogDensity,
        peaks: Sequence[Peak],
        grains: Array,
        rng: np.random.Generator,
        n: int = 1024,
    ) -> ImportanceSampler:
        """After a first round of n draws, about the peaks and across the cube."""
        nothing = WeightedSample(np.empty((0, len(grains))), np.empty(0), np.empty(0))
        return cls(function, grains, rng, nothing)._drawn([(Mixture.around(peaks), n)], 1)

    def _drawn(self, proposals: Sequence[tuple[Proposal, int]], pooled: int) -> ImportanceSampler:
        def log_rate(some: Sequence[tuple[Proposal, int]], points: Array) -> Array:
            return log_sum(np.array([np.log(n) + own.log_density(points) for own, n in some]), 0)

        points = np.vstack([proposal.draw(n, self.rng) for proposal, n in proposals])
        points = points[((points >= 0) & (points <= 1)).all(axis=1)]
        new = WeightedSample(points, -log_rate(proposals, points), self.function(points))
        if self.sample.has_mass and not new.has_mass:
            return self
        rounds = [*self._rounds, (proposals, new)][-pooled:]
        rates = []
        for own, drawn in rounds:
            others = [log_rate(some, drawn.points) for some, _ in rounds if some is not own]
            rates.append(log_sum(np.array([-drawn.log_volumes, *others]), 0))
        sample = WeightedSample(
            np.vstack([drawn.points for _, drawn in rounds]),
            -np.concatenate(rates),
            np.hstack([drawn.table for _, drawn in rounds]),
        )
        return attrs.evolve(self, sample=sample, rounds=rounds)

    def _next_power(self, goal: float, kept: float = 0.3) -> float:
        """The highest that keeps that share of the effective size, and enough to fit a mixture."""
        finite = self.sample.subset(np.isfinite(self.sample.values))
        wanted = max(kept * finite.effective_size(self.power), 8 * (len(self.grains) + 2))
        if finite.effective_size(goal) >= wanted:
            return goal
        is_held = finite.effective_size(self.power) >= wanted
        low, high = np.log(self.power * is_held + 1e-30), np.log(goal)
        for _ in range(10):
            middle = (low + high) / 2
            is_enough = finite.effective_size(np.exp(middle)) >= wanted
            low, high = (middle, high) if is_enough else (low, middle)
        return float(np.exp(low))

    def round(
        self, n: int, power: float = 1.0, pooled: int = 3, *, is_near: bool = False
    ) -> ImportanceSampler:
        """With n more draws, aimed as near to that power of the density as the sample allows.

        If the sample `is_near` the mass, a few heavy weights are no reason to aim lower.
        """
        if not self.sample.has_mass:
            return self
        power = power if is_near else self._next_power(power)
        mixture = Mixture.fitted(self.sample, power, self.grains, self.rng)
        proposals = [mixture, *self.standing]
        counts = (n + n // 2 * bool(self.standing)) * self._shares(proposals, power)
        drawn = self._drawn(list(zip(proposals, map(int, np.ceil(counts)), strict=True)), pooled)
        return attrs.evolve(drawn, power=power)

    def _shares(self, proposals: Sequence[Proposal], power: float) -> Array:
        """Of a round: by EM, as each explains the sample, but never so little that it falls out."""
        if len(proposals) < 3:  # a lone standing one is there for what the sample has not seen
            return np.array([2, 1][: len(proposals)]) / (2 + len(self.standing))
        few = self.sample.thinned(self.sample.tempered(power), 500, self.rng)
        logs = np.array([own.log_density(few.points) for own in proposals])
        densities, weights = np.exp(logs - logs.max(axis=0)), few.tempered(power)
        shares = even = np.append(0.5, np.full(len(logs) - 1, 0.5 / (len(logs) - 1)))
        for _ in range(10):
            shares = shares * (densities @ (weights / (shares @ densities + 1e-300)))
        return np.asarray(0.75 * shares + 0.25 * even)

    def afresh(self, n: int) -> ImportanceSampler:
        """After a round of n draws from its standing proposals alone."""
        drawn = self._drawn([(own, n // len(self.standing)) for own in self.standing], 1)
        return attrs.evolve(drawn, power=1.0)

    def settled(self, power: float = 1.0, most_rounds: int = 60) -> ImportanceSampler:
        """After small rounds that reach that power, until a quarter of their draws count."""
        sampler, n, n_there = self, 256 * min(2 * len(self.grains), 12), 0
        for _ in range(most_rounds if self.sample.has_mass else 0):
            sampler = sampler.round(n, power, pooled=1)
            n_there += sampler.power == power
            if n_there > 4 or (n_there and sampler.sample.effective_size(power) > n / 4):
                break
        return sampler

    def grown(self, effective: float, power: float = 1.0, most: int = 2**17) -> ImportanceSampler:
        """Until the effective sample size is reached, or a round would need `most` draws."""
        sampler, n = self, 0
        while 0 < (have := sampler.sample.effective_size()) < effective and n < most:
            # A poor proposal is mended by a smaller round first.
            size = len(sampler.sample.values)
            n = int(min(max(size * np.clip(1.1 * effective / have - 1, 0.5, 8), 1.5 * n), most))
            sampler = sampler.round(n, power, pooled=2)
        return sampler
