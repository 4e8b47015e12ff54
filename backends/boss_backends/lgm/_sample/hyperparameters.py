"""Many weighted draws of theta, from the emulator's density."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import attrs
import numpy as np

from boss_asktell import Marginal
from boss_asktell._base.importance import ImportanceSampler
from boss_asktell._base.lines import between_knots, trace
from boss_asktell._base.marginal import from_sample, tabulate
from boss_asktell._base.peaks import Peak
from boss_asktell._base.proposals import Mixture
from boss_asktell._base.sample import WeightedSample
from boss_asktell._base.types import Array, Indices
from boss_asktell._base.weights import GOLDEN_RATIO, normalised, resample, summarised

from .._algebra.layout import Hyperparameters
from .._inference.integration import Quadrature
from .emulator import Emulator, Training, Tuning
from .fits import AlphaNode

_MOST_TRAINING = 500  # exact fits in the emulator, whose cost grows as their cube
_POWER = 0.7  # of the density that is sampled. The tails hold much of a coefficient's variance.


@attrs.frozen(eq=False, slots=False)
class ThetaSample:
    """Its points lie in a cube about theta's mean given alpha, and each has a node of alpha."""

    own: Hyperparameters
    derived: Callable[[Array], Array] | None
    emulator: Emulator
    nodes: Sequence[AlphaNode]
    half_widths: Array  # (s,), of the cube, in theta
    modes: list[Peak]  # in the cube
    size: float  # of the importance sample
    sample: WeightedSample  # its table's second row is the node

    @classmethod
    def first(
        cls,
        anchors: Sequence[tuple[AlphaNode, Quadrature]],
        own: Hyperparameters,
        derived: Callable[[Array], Array] | None,
        training: Sequence[Training],
        rng: np.random.Generator,
        effort: float,
    ) -> ThetaSample:
        """From the modes that the rules for the evidence found."""
        nodes, s = [node for node, _ in anchors], len(own.names)
        weights, covariates = (
            np.array([a.weight for a in nodes]),
            np.array([a.covariates for a in nodes]),
        )
        trend = _regression(covariates, np.array([rule.centres[0] for _, rule in anchors]), weights)
        modes = [
            (centre - trend[0] - node.covariates @ trend[1:], root)
            for node, rule in sorted(anchors, key=lambda anchor: -anchor[0].weight)[:8]
            for centre, root in zip(rule.centres, rule.roots, strict=True)
        ]
        # As an SD nears 0 the density falls only e-fold in 2, whatever its curvature at the mode.
        sds = [np.linalg.norm(root, axis=1) for _, root in modes]
        reaches = [
            np.abs(at) + np.minimum(80 * sd, 25 + 4 * sd)
            for (at, _), sd in zip(modes, sds, strict=True)
        ]
        half = np.max(reaches, axis=0)
        peaks = [Peak(0.5 + at / half / 2, 0.0, root / half[:, None] / 2) for at, root in modes]
        typical = np.vstack([at + rng.normal(size=(64 * s, s)) @ root.T for at, root in modes])
        data = Training.joined(*training).at_most(_MOST_TRAINING)
        emulator = Emulator(data, own.log_priors, trend, typical, Tuning()).tuned()
        nothing = WeightedSample(np.empty((0, s)), np.empty(0), np.empty((2, 0)))
        return cls(own, derived, emulator, nodes, half, peaks, 2048 * effort, nothing).at(
            nodes, rng
        )

    @cached_property
    def _covariates(self) -> Array:
        return np.array([node.covariates for node in self.nodes])

    def _theta(self, unit: Array, places: Indices) -> Array:
        return self.emulator.centres(self._covariates)[places] + (2 * unit - 1) * self.half_widths

    def at(self, nodes: Sequence[AlphaNode], rng: np.random.Generator) -> ThetaSample:
        """Drawn afresh, with an equal share of the points at each of those nodes."""
        new, (_, s) = attrs.evolve(self, nodes=nodes), self.sample.points.shape

        def function(unit: Array) -> Array:
            places = ((np.arange(len(unit)) * GOLDEN_RATIO + rng.random()) % 1 * len(nodes)).astype(
                np.intp
            )
            values = new.emulator.log_density(new._theta(unit, places), new._covariates[places])
            return np.array([np.where(np.isnan(values), -np.inf, values), places])

        if s == len(nodes) == 1:
            knots = np.concatenate(
                [p.point + p.root[0] * np.linspace(-6, 6, 200) for p in self.modes]
            )
            return attrs.evolve(
                new, sample=between_knots(trace(function, knots, rng, accuracy=1e-4, n_first=64))
            )
        if self.sample.has_mass:  # the modes keep a share, in case the last sample lost one
            modes = [Mixture.around(self.modes)]
            sampler = ImportanceSampler(function, np.zeros(s), rng, self.sample, _POWER, modes)
            sampler = attrs.evolve(sampler.round(512, _POWER), standing=())
        else:
            sampler = ImportanceSampler.around(function, self.modes, np.zeros(s), rng, 512)
        n = int(max(self.size * min(s, 2), 16 * len(nodes)))
        sample = sampler.round(n, _POWER, pooled=2).sample
        return attrs.evolve(new, sample=sample.subset(np.argsort(sample.table[1], kind="stable")))

    def taught(self, training: Sequence[Training], rng: np.random.Generator) -> ThetaSample:
        """With the emulator fitted again, and a larger sample."""
        few = resample(self.weights, 256 * len(self.half_widths), rng)
        typical = self.points[few] - self.emulator.centres(self._covariates[self.places[few]])
        data = Training.joined(*training).at_most(_MOST_TRAINING)
        emulator = attrs.evolve(self.emulator, data=data, typical=typical).tuned()
        return attrs.evolve(self, emulator=emulator, size=1.2 * self.size).at(self.nodes, rng)

    @cached_property
    def places(self) -> Indices:
        """(n,): the node of each point, in order."""
        return self.sample.table[1].astype(np.intp)

    @cached_property
    def points(self) -> Array:
        """(n, s)"""
        return self._theta(self.sample.points, self.places)

    def _tempered(self, power: float) -> Array:
        shares = np.array([node.weight for node in self.nodes])[self.places]
        return normalised(power * self.sample.values + self.sample.log_volumes + np.log(shares))

    @cached_property
    def weights(self) -> Array:
        return self._tempered(1.0)

    def given(self, place: int, n: int) -> Array:
        """(n, s) draws at one node, stratified within it and from one node to the next."""
        own = slice(*np.searchsorted(self.places, [place, place + 1]))
        points, log_weights = self.points[own], (self.sample.values + self.sample.log_volumes)[own]
        if not np.isfinite(log_weights).any():
            return self.emulator.centres(self._covariates[[place]])
        order = np.argsort(points[:, -1])
        levels = (np.arange(n) + (0.5 + place * GOLDEN_RATIO) % 1) / n
        reached = np.cumsum(normalised(log_weights[order]))
        return np.unique(points[order[np.searchsorted(reached[:-1], levels)]], axis=0)

    def most_telling(self, n: int, rng: np.random.Generator) -> tuple[Array, Indices]:
        """n points at which an exact fit would test the emulator best, with their nodes."""
        few = np.unique(resample(self._tempered(0.5), max(3 * n, 256) * bool(n), rng))
        theta, places = self.points[few], self.places[few]
        heights = normalised(0.2 * self.sample.values[few]) if n else np.empty(0)
        chosen = (
            self.emulator.most_telling(theta, self._covariates[places], heights, n) if n else []
        )
        return theta[chosen], places[chosen]

    def draws(self, n: int, rng: np.random.Generator) -> Array:
        """(n, s), of equal weight."""
        chosen = resample(self.weights, n, rng)
        if self.sample.edges is None:
            return self.points[chosen]
        widths = 2 * self.half_widths * np.diff(self.sample.edges[0])[chosen, None]
        return np.asarray(self.points[chosen] + widths * (rng.random((n, 1)) - 0.5))

    @cached_property
    def figures(self) -> Array:
        """(4, k): the means, SDs and intervals of what is reported."""
        return summarised((self.derived or self.own.natural)(self.points), self.weights)

    def marginal(self, j: int) -> Marginal:
        """Of one hyperparameter, on its own scale."""
        natural = self.own.priors[j]._natural
        if self.sample.edges is None:
            return from_sample(self.points[:, j], self.weights, natural)
        first, last = np.searchsorted(np.cumsum(self.weights), [1e-9, 1 - 1e-9])
        edges = self._theta(self.sample.edges[0][first : last + 2, None], self.places[:1])[:, 0]
        return tabulate(natural(edges), self.weights[first : last + 1])

    @property
    def cut_short(self) -> list[str]:
        """The hyperparameters that still have mass where the cube ends."""
        outermost = self.weights @ (np.abs(self.sample.points - 0.5) > 0.48)
        return [name for name, mass in zip(self.own.names, outermost, strict=True) if mass > 2e-3]


def _regression(covariates: Array, values: Array, weights: Array) -> Array:
    """(1 + c, s) coefficients. A slight ridge penalty settles those that few nodes leave free."""
    design = np.column_stack([np.ones(len(values)), covariates])
    penalty = np.diag([0, *[1e-3] * covariates.shape[1]])
    return np.asarray(
        np.linalg.solve(design.T * weights @ design + penalty, design.T * weights @ values)
    )
