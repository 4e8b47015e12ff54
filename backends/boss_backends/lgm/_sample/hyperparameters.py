"""Many weighted draws of theta, from the emulator's density or from the exact one."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np
from scipy import special

from boss_asktell import Marginal
from boss_asktell._base.importance import ImportanceSampler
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

AIM = 0.06  # the Monte Carlo error of the worst mean, SD or end of a 95% interval, in posterior SDs
Exact = Callable[[Array, Indices], Array]  # the log density at (n, s) thetas, each at its node
_POWER = 0.7  # of the density that is sampled. The tails hold much of a coefficient's variance.
_WORST = 1.2  # of several figures' errors, over the largest of their standard errors


class JointDraws(NamedTuple):
    """An importance sample of alpha and theta together, by their exact density."""

    theta: Array  # (n, s)
    log_weights: Array
    places: Callable[[Sequence[AlphaNode]], Indices]  # of the node that is nearest to each alpha


@attrs.frozen(eq=False, slots=False)
class ThetaSample:
    """Each point has a node of alpha, and is 2 u - 1 = tanh((theta - its mean there) / reach).

    As an SD nears 0 the density falls only e-fold in 2 of theta. That long tail is short in u.
    """

    own: Hyperparameters
    derived: Callable[[Array], Array] | None
    emulator: Emulator
    nodes: Sequence[AlphaNode]
    reaches: Array  # (s,)
    modes: list[Peak]  # in the cube
    size: float  # of the importance sample
    sample: WeightedSample  # its table has the emulator's two log densities, and then the node
    drawn: JointDraws | None = None  # if the sample is only those, shared among the nodes

    @classmethod
    def first(
        cls,
        anchors: Sequence[tuple[AlphaNode, Quadrature]],
        own: Hyperparameters,
        derived: Callable[[Array], Array] | None,
        data: Training,
        rng: np.random.Generator,
        effort: float,
        ever_more: Iterable[JointDraws] = (),
    ) -> ThetaSample:
        """From the modes that the evidence's rules found; or the first exact draws that suffice."""
        nodes, s = [node for node, _ in anchors], len(own.names)
        weights = np.array([a.weight for a in nodes])
        covariates = np.array([a.covariates for a in nodes])
        trend = _regression(covariates, np.array([rule.centres[0] for _, rule in anchors]), weights)
        modes = [
            (centre - trend[0] - node.covariates @ trend[1:], root)
            for node, rule in sorted(anchors, key=lambda anchor: -anchor[0].weight)[:8]
            for centre, root in zip(rule.centres, rule.roots, strict=True)
        ]
        reaches, peaks = 5 + np.abs([at for at, _ in modes]).max(axis=0) / 2, []
        for at, root in modes:
            place = np.tanh(at / reaches)
            peaks.append(Peak((1 + place) / 2, 0.0, root * ((1 - place**2) / reaches / 2)[:, None]))
        typical = np.vstack([at + rng.normal(size=(64 * s, s)) @ root.T for at, root in modes])
        beyond = np.max([at + np.linalg.norm(2 * root, axis=1).clip(1, 3) for at, root in modes], 0)
        # Warping the axes would bend a thin ridge, so along one they start nearly straight.
        root = modes[0][1]
        thinness = np.linalg.norm(root, axis=1) * np.linalg.norm(np.linalg.inv(root), axis=0)
        straighter = np.clip(thinness / 3, 1, 4)
        beyond = beyond + 4 * np.log(straighter)
        floors = np.where([name.endswith("sd") for name in own.names], beyond, np.inf)
        emulator = Emulator(
            data, own.log_priors, trend, typical, floors, Tuning(4 * straighter, np.ones(s))
        )
        nothing = WeightedSample(np.empty((0, s)), np.empty(0), np.empty((3, 0)))
        found = cls(own, derived, emulator, nodes, reaches, peaks, 4096 * effort, nothing)
        for drawn in ever_more:
            found = attrs.evolve(found, drawn=drawn).at(nodes, rng)
            if found.exact_error <= AIM / effort**0.5:
                break
        return (
            found if found.drawn else attrs.evolve(found, emulator=emulator.tuned()).at(nodes, rng)
        )

    @cached_property
    def _covariates(self) -> Array:
        return np.array([node.covariates for node in self.nodes])

    @cached_property
    def _shares(self) -> Array:
        """Of the draws, at each node. A light one needs some too, to place its own fits."""
        return 0.6 * np.array([node.weight for node in self.nodes]) + 0.4 / len(self.nodes)

    def _theta(self, unit: Array, places: Indices) -> Array:
        offsets = self.reaches * special.logit(unit.clip(1e-15, 1 - 1e-15)) / 2
        return np.asarray(self.emulator.centres(self._covariates)[places] + offsets)

    def at(
        self, nodes: Sequence[AlphaNode], rng: np.random.Generator, exact: Exact | None = None
    ) -> ThetaSample:
        """Drawn afresh, at those nodes."""
        new, s = attrs.evolve(self, nodes=nodes), len(self.reaches)
        if self.drawn is not None:
            return new._shared_out(self.drawn)

        def function(unit: Array) -> Array:
            spread = (np.arange(len(unit)) * GOLDEN_RATIO + rng.random()) % 1
            theta = new._theta(unit, places := np.searchsorted(np.cumsum(new._shares)[:-1], spread))
            if exact is None:
                values = new.emulator.log_densities(theta, new._covariates[places])
            else:
                values = np.tile(exact(theta, places), (2, 1))
            values -= np.log(np.maximum(unit * (1 - unit), 1e-15)).sum(axis=1)
            return np.vstack([np.where(np.isnan(values), -np.inf, values), places])

        if s == len(nodes) == 1:  # a grid has no Monte Carlo error
            knots = [peak.point + peak.root[0] * np.linspace(-6, 6, 400) for peak in self.modes]
            edges = np.concatenate([*knots, special.expit(np.linspace(-16, 16, 1000))])
            grid = WeightedSample.on_grid(function, (np.unique(edges[np.abs(edges - 0.5) < 0.5]),))
            return attrs.evolve(new, sample=grid)
        if self.sample.has_mass:  # the modes keep a share, in case the last sample lost one
            modes = [Mixture.around(self.modes)]
            sampler = ImportanceSampler(function, np.zeros(s), rng, self.sample, _POWER, modes)
            sampler = attrs.evolve(sampler.round(512, _POWER), standing=())
        else:
            sampler = ImportanceSampler.around(function, self.modes, np.zeros(s), rng, 512)
        n = int(max(self.size, 24 * len(nodes)))
        sample = sampler.round(n, _POWER, pooled=2).sample
        return attrs.evolve(new, sample=sample.subset(np.argsort(sample.table[2], kind="stable")))

    def _shared_out(self, drawn: JointDraws) -> ThetaSample:
        order = np.argsort(places := drawn.places(self.nodes), kind="stable")
        places, log_weights = places[order], drawn.log_weights[order]
        offsets = drawn.theta[order] - self.emulator.centres(self._covariates)[places]
        log_volumes = np.log(self._shares / [node.weight for node in self.nodes])[places]
        table = np.array([log_weights, log_weights, places])
        unit = special.expit(2 * offsets / self.reaches)
        return attrs.evolve(self, sample=WeightedSample(unit, log_volumes, table))

    @cached_property
    def exact_error(self) -> float:
        """Of the worst figure, in SDs, where the density is exact."""
        errors = np.linalg.norm(self._influences(self.weights) * self.weights, axis=1)
        return _WORST * float(errors.max())

    def taught(self, data: Training, rng: np.random.Generator) -> ThetaSample:
        """With the emulator fitted again, and a larger sample."""
        few = resample(self.weights, 64 * len(self.reaches), rng)
        typical = self.points[few] - self.emulator.centres(self._covariates[self.places[few]])
        emulator = attrs.evolve(self.emulator, data=data, typical=typical).tuned()
        return attrs.evolve(self, emulator=emulator, size=1.2 * self.size).at(self.nodes, rng)

    @cached_property
    def places(self) -> Indices:
        """(n,): the node of each point, in order."""
        return self.sample.table[2].astype(np.intp)

    @cached_property
    def points(self) -> Array:
        """(n, s)"""
        return self._theta(self.sample.points, self.places)

    def _weighted(self, log_density: Array) -> Array:
        ratios = np.array([node.weight for node in self.nodes]) / self._shares
        return normalised(log_density + self.sample.log_volumes + np.log(ratios)[self.places])

    @cached_property
    def weights(self) -> Array:
        return self._weighted(self.sample.table[1])

    def given(self, place: int, n: int) -> Array:
        """(n, s) draws at one node, stratified within it and from one node to the next."""
        own = slice(*np.searchsorted(self.places, [place, place + 1]))
        points = self.points[own]
        log_weights = self.sample.table[1, own] + self.sample.log_volumes[own]
        if not np.isfinite(log_weights).any():
            return self.emulator.centres(self._covariates[[place]])
        order = np.argsort(points[:, -1])
        levels = (np.arange(n) + (0.5 + place * GOLDEN_RATIO) % 1) / n
        reached = np.cumsum(normalised(log_weights[order]))
        return np.unique(points[order[np.searchsorted(reached[:-1], levels)]], axis=0)

    def _influences(self, weights: Array) -> Array:
        """(k, n): how each SD and end of an interval moves with each point's weight, in SDs.

        Theta's own SDs stand for whatever else depends on it.
        """
        values = np.hstack([self._reported, self.points])
        inner, outer = summarised(values, weights, 0.93), summarised(values, weights, 0.97)
        z = (values - inner[0]) / (inner[1] + 1e-300)
        slopes = np.abs(outer - inner)[2:] / (inner[1] + 1e-300) / 0.02
        ends = (outer + inner)[2:] / 2
        beyond = (np.array([values < ends[0], values > ends[1]]) - 0.025) * slopes[:, None]
        shown = self._reported.shape[1]
        return np.hstack([(np.minimum(z**2, 100) - 1) / 2, *beyond[:, :, :shown]]).T

    def most_telling(self, n: int, rng: np.random.Generator) -> tuple[Array, Indices]:
        """About n points whose exact fits would best settle the summaries, with their nodes."""
        weights = self._weighted(self.sample.values)
        influences = self._influences(weights) * weights
        chances = np.linalg.norm(influences, axis=0)
        chances = chances / chances.sum() + self._weighted(0.5 * self.sample.values)
        few, counts = np.unique(resample(chances, m := max(3 * n, 256), rng), return_counts=True)
        theta, places = self.points[few], self.places[few]
        influences = influences[:, few] * 2 * counts / chances[few] / m
        chosen = self.emulator.most_telling(theta, self._covariates[places], influences, n)
        found = [*zip(theta[chosen], places[chosen], strict=True), *self._outposts(rng)]
        return np.array([point for point, _ in found]), np.array([place for _, place in found])

    def _outposts(self, rng: np.random.Generator) -> Iterator[tuple[Array, int]]:
        """Beyond each tail that could go on: the likeliest place on its ridge, and on a plateau.

        As an SD nears 0 the likelihood stops falling, which no fits round the mode foretell.
        """
        weights, log_priors = self._weighted(_POWER * self.sample.values), self.own.log_priors
        s, broad = len(self.reaches), resample(self._weighted(0.2 * self.sample.values), 128, rng)
        # A variance that is known to an eighth, or a sixteenth given the rest, is far from 0.
        covariance = np.atleast_2d(np.cov(self.emulator.typical.T))
        is_loose = (covariance.diagonal() > 8**-2) & (np.linalg.pinv(covariance).diagonal() < 16**2)
        usual = np.median(log_priors(self.points[broad]))
        plateau = 7.0  # from theta's centre, where an SD is a thirtieth of that there
        for axis, side in itertools.product(range(s), (1, -1)):
            order = np.argsort(-side * self.sample.points[:, axis])
            tail = order[: np.searchsorted(np.cumsum(weights[order]), 0.03) + 1]
            tail = tail[resample(weights[tail] + 1e-300, 64, rng)]
            ways = [(tail, False), (tail, True)] + [(broad, True)] * (side > 0)
            for few, is_level in ways if is_loose[axis] else ways[:1]:
                near, covariates = self.points[few], self._covariates[self.places[few]]
                offsets = near - self.emulator.centres(covariates)
                levelled = np.eye(s)[axis] * (side * plateau - offsets)
                theta = near + (levelled if is_level else offsets / 2)
                mean, sd = self.emulator.predict(theta, covariates)
                priors = log_priors(theta) - usual
                hopes = np.where(sd > 0.1, mean + np.minimum(sd, 9) + priors, -np.inf)
                if hopes.max() > -12:
                    yield theta[best := np.argmax(hopes)], self.places[few[best]]

    def draws(self, n: int, rng: np.random.Generator) -> Array:
        """(n, s), of equal weight."""
        unit = self.sample.points[chosen := resample(self.weights, n, rng)]
        if self.sample.edges is not None:
            unit = unit + np.diff(self.sample.edges[0])[chosen, None] * (rng.random((n, 1)) - 0.5)
        return self._theta(unit, self.places[chosen])

    @cached_property
    def _reported(self) -> Array:
        return (self.derived or self.own.natural)(self.points)

    @cached_property
    def figures(self) -> Array:
        """(4, k): the means, SDs and intervals of what is reported."""
        return summarised(self._reported, self.weights)

    @property
    def hopeful_figures(self) -> Array:
        """Those, if there is mass wherever the emulator is unsure."""
        return summarised(self._reported, self._weighted(self.sample.values))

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
        """Those that still have mass five reaches out, where an SD has changed by 10^5."""
        outermost = self.weights @ (np.abs(2 * self.sample.points - 1) > np.tanh(5))
        return [name for name, mass in zip(self.own.names, outermost, strict=True) if mass > 2e-3]


def _regression(covariates: Array, values: Array, weights: Array) -> Array:
    """(1 + c, s) coefficients. A slight ridge penalty settles those that few nodes leave free."""
    design = np.column_stack([np.ones(len(values)), covariates])
    penalty = np.diag([0, *[1e-3] * covariates.shape[1]])
    return np.asarray(
        np.linalg.solve(design.T * weights @ design + penalty, design.T * weights @ values)
    )
