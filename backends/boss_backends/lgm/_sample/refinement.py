"""Refine a joint sample until it is accurate enough. docs/method.md has the steps."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import attrs
import numpy as np
from scipy.spatial.distance import cdist

from boss_asktell._base.threads import single_threaded
from boss_asktell._base.types import Array, Indices
from boss_asktell._base.weights import resample

from .._algebra.layout import Hyperparameters
from .._inference.designs import standard_rule
from .._inference.integration import Quadrature
from .emulator import Training
from .fits import AlphaNode, Evaluations
from .hyperparameters import AIM, JointDraws, ThetaSample
from .joint import JointSample
from .weighting import fit_weights

_MOST_NODES = 8192  # of alpha, each of which holds a model
_MOST_CHOSEN = 900  # exact fits in the emulator, whose cost grows as their cube
_ERROR_OF_ONE = 10.0  # over the root of a number of exact draws, it is about their error
_SECOND = 1e9  # in the engines' units of cost: so much may be spent however quick the fit was

Anchor = tuple[AlphaNode, Quadrature]  # a value of alpha at which the evidence was integrated


def _change(before: Array, after: Array) -> float:
    """As an error of the later figures. If errors fall as 1 / sqrt(n), it is sqrt(3) of those."""
    # An SD of over a third of its interval rests on a tail that may have no variance at all. The
    # sample understates such an SD, so errors are not held to it.
    excess = np.maximum(3 * after[1] / (after[3] - after[2] + 1e-300), 1).clip(max=3)
    scales = after[1] * excess**2 + 1e-9 * np.abs(after[0]) + 1e-300
    return float(np.nan_to_num(np.abs(after - before) / scales, nan=np.inf).max(initial=0)) / 3**0.5


def _training(node: AlphaNode, theta: Array, log_joints: Array) -> Training:
    covariates = np.tile(node.covariates, (len(theta), 1))
    weights = np.full(len(theta), node.weight)
    return Training(theta, covariates, log_joints - node.log_evidence, weights)


def _starts(known: Evaluations | Quadrature, theta: Array) -> Array:
    """For each of (m, s) thetas, the latent vector of the nearest fit that is known."""
    return np.asarray(known.latent[cdist(theta, known.theta, "cityblock").argmin(axis=1)])


class _Refinement:
    """The exact fits so far, and what they have cost."""

    def __init__(self, anchors: Sequence[Anchor], rng: np.random.Generator) -> None:
        self.anchors, self.rng, self.spent = anchors, rng, 0.0
        self.node, self.rule = max(anchors, key=lambda anchor: anchor[0].weight)
        self.engine = self.node.model._engine(self.rule.approximation)
        self.evaluations: list[Evaluations] = []
        self._routine = [_training(node, rule.theta, rule.log_joints) for node, rule in anchors]
        self._failed = 0.0  # the share of the posterior at which a fit is out of reach
        self._chosen: list[Training] = []  # to test the emulator
        self._places = np.array([node.covariates for node, _ in anchors])

    def cost(self, n_nodes: int, n_fits: int) -> float:
        """Of building so many models and making so many fits, with Python's own overhead."""
        # A corrected fit iterates longer. Where it integrates groups, its cost counts that.
        engine = self.engine
        steps = 4 if engine.pilot is not engine and engine.pilot.cost >= engine.cost else 2
        return n_nodes * (8e5 + 2 * engine.cost) + n_fits * (2e5 + steps * engine.cost)

    @property
    def n_chosen(self) -> int:
        return sum(len(part.values) for part in self._chosen)

    @property
    def training(self) -> Training:
        """A few of the fits that were made for other ends, and all that were chosen for it."""
        routine = Training.joined(*self._routine)
        size = 24 * routine.theta.shape[1] + 16 * routine.covariates.shape[1]
        return routine.at_most(size + self.n_chosen // 4).joined(*self._chosen)

    def _nearest_rule(self, node: AlphaNode) -> Quadrature:
        return self.anchors[int(np.argmin(((self._places - node.covariates) ** 2).sum(axis=1)))][1]

    def evaluated(self, node: AlphaNode, theta: Array, near: Evaluations | None) -> Evaluations:
        """With the fits at theta added to those `near`, from whose modes they start."""
        known = near or self._nearest_rule(node)
        found = Evaluations.at(node, self.rule.approximation, theta, _starts(known, theta))
        (self._chosen if near else self._routine).append(_training(node, theta, found.log_joints))
        self.spent += self.cost(near is None, len(theta))
        if near is None:  # these are draws from the posterior
            self._failed += node.weight * np.isinf(found.log_joints).mean()
        found = found.subset(np.isfinite(found.log_joints))
        return found if near is None else near.joined(found)

    def start_at(self, nodes: Sequence[AlphaNode], theta: ThetaSample | None, n_fits: int) -> None:
        """New nodes, with about that many fits between them, each a draw of theta given alpha."""
        self.evaluations, self._failed = [], 0.0
        for k, node in enumerate(nodes):
            count = max(round(n_fits * node.weight), 1)
            drawn = np.empty((1, 0)) if theta is None else theta.given(k, count)
            if not len((found := self.evaluated(node, drawn, None)).theta):
                found = self.evaluated(node, self.rule.centres[:1], None)
            if not len(found.theta):
                raise np.linalg.LinAlgError(
                    "The fit fails at a value of alpha that has mass. Use firmer priors."
                )
            self.evaluations.append(found)

    def add(self, theta: Array, places: Indices) -> None:
        for k in np.unique(places):
            own = self.evaluations[k]
            self.evaluations[k] = self.evaluated(own.node, theta[places == k], own)

    def exact(self, theta: Array, places: Indices) -> Array:
        """The log density of theta given alpha, by fits that are not kept."""
        values = np.empty(len(theta))
        for k in np.unique(places):
            near, own = self.evaluations[k], places == k
            node = attrs.evolve(near.node, blocks={}, n_watched=0)
            found = Evaluations.at(node, near.approximation, theta[own], _starts(near, theta[own]))
            values[own] = found.log_joints - node.log_evidence
        return values

    def sample(self, theta: ThetaSample | None) -> JointSample:
        counts = [len(own.theta) for own in self.evaluations]
        weights = np.ones(len(counts))
        if theta is not None:
            fitted = np.concatenate([own.theta for own in self.evaluations])
            places = np.repeat(range(len(counts)), counts)
            weights = fit_weights(fitted, places, theta.points, theta.places, theta.weights)
        found = _joint(self.evaluations, np.split(weights, np.cumsum(counts)[:-1]), theta)
        return attrs.evolve(found, failed=min(self._failed, 1.0))


def _joint(
    evaluations: Sequence[Evaluations], weights: Sequence[Array], theta: ThetaSample | None
) -> JointSample:
    parts = [
        (own.subset(w > 1e-9), w[w > 1e-9]) for own, w in zip(evaluations, weights, strict=True)
    ]
    return JointSample(
        [own.node for own in evaluations],
        [own.weighted(w / w.sum()) for own, w in parts],
        [own.watched.swapaxes(0, 1) for own, _ in parts],
        theta,
    )


@single_threaded
def joint_sample(
    anchors: Sequence[Anchor],
    *,
    alpha_rules: Iterator[tuple[int, Callable[[], list[AlphaNode]]]] | None = None,
    n_evaluations: int = 1,
    effort: float = 1.0,
    derived: Callable[[Array], Array] | None = None,
    seed: int = 0,
    exact_draws: Iterable[JointDraws] = (),
) -> JointSample:
    """Refined until its error is under AIM / sqrt(effort), or its budget is spent.

    Parameters
    ----------
    anchors
        A first rule over alpha, with the evidence integrated at each node. Without alpha it is one.
    alpha_rules
        Ever finer rules over alpha: the size of each, and a way to build its nodes. At least two
        are used. They end only with one that is exact.
    n_evaluations
        How many times the evidence was integrated to find alpha's posterior. The budget is what
        that cost, or a second if that is more, times the `effort`.
    derived
        From (n, s) thetas to the (n, k) values that are reported; by default, on their own scales.
    exact_draws
        Ever larger samples of theta by its exact density, where that is cheap. They need no
        emulator.
    """
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        work, aim = _Refinement(anchors, np.random.default_rng(seed)), AIM / effort**0.5
        own = Hyperparameters(work.node.model.likelihood, work.node.model.terms)
        s, rules = len(own.names), alpha_rules or iter(())
        budget = effort * max(_SECOND, n_evaluations * work.cost(1, len(work.rule.theta) + 30 * s))
        work.evaluations = [Evaluations.of_rule(*anchor) for anchor in anchors]
        sample = _joint(work.evaluations, [rule.weights for _, rule in anchors], None)
        if not s and alpha_rules is None:
            return sample
        latent, nodes, theta = sample.latent_figures(), sample.nodes, None
        if s:
            if len(work.rule.theta) < (s + 1) * (s + 2) // 2:  # too few to fix a quadratic
                design = work.rule.centres[0] + standard_rule("ccd", 3, s)[0] @ work.rule.roots[0].T
                work.add(design, np.full(len(design), sample.nodes.index(work.node)))
            theta = ThetaSample.first(
                anchors, own, derived, work.training, work.rng, effort, exact_draws
            )
        is_emulated = theta is not None and theta.drawn is None
        of_latent, changes = np.inf, []
        of_theta = np.inf if is_emulated else theta.exact_error if theta else 0.0
        if theta is not None and theta.drawn and not work.node.n_watched:
            next(rules)  # the coarsest serves only to check the watched values
        # A round has an overhead of its own, which is worth several cheap fits.
        n_least = int(np.clip(0.05 * _SECOND / work.cost(0, 1), 2 * s, 4 * s + s**2))
        for turn in itertools.count():
            size, build = next(rules, (0, list)) if of_latent > aim else (0, list)
            if not size + s:  # the last rule over alpha was exact
                return sample
            if not size and not is_emulated:
                break
            n_new = max(n_least, work.n_chosen * 2 // 3)
            # New nodes test the emulator as they are fitted, so it needs no more unless it failed.
            n_new = n_new if not size else n_new * bool(turn and of_theta > aim)
            n_new *= is_emulated
            is_full = size > _MOST_NODES or work.n_chosen + n_new > _MOST_CHOSEN
            is_dear = work.spent + work.cost(size, size + n_new) > budget
            if turn > bool(size) and (is_full or is_dear):
                break
            before = theta
            if size:
                nodes = build()
                theta = theta and theta.at(nodes, work.rng)
                work.start_at(nodes, theta, max(size, 16 * s))
            if theta is not None and is_emulated:
                if n_new:
                    work.add(*theta.most_telling(n_new, work.rng))
                theta = theta.taught(work.training, work.rng)
            sample = work.sample(theta)
            changes.append(_change(latent, latent := sample.latent_figures()))
            of_latent = changes[-1]
            if of_latent > 1.5 * aim and turn > 1:  # one change understates a slow drift
                of_latent = max(of_latent, changes[-2] / 2**0.5)
            if theta is not None and before is not None and is_emulated:
                of_theta = max(
                    _change(x, theta.figures) for x in (before.figures, theta.hopeful_figures)
                )
            # The first rule over alpha serves to check the second.
            if size and not turn and (is_emulated or latent.size or not s):
                of_latent = np.inf
            if max(of_latent, of_theta) <= aim:
                break
        # Where the emulator has failed and fits are cheap, every draw is an exact fit.
        n_left = (budget - work.spent) / work.cost(0, 1) - 1024
        if (
            theta is not None
            and is_emulated
            and of_theta > aim
            and n_left > max(48 * len(nodes), (_ERROR_OF_ONE / of_theta) ** 2)
        ):
            before = attrs.evolve(theta, size=n_left / 3).at(nodes, work.rng, work.exact)
            theta = attrs.evolve(before, size=2 * n_left / 3).at(nodes, work.rng, work.exact)
            sample, of_theta = work.sample(theta), _change(before.figures, theta.figures)
        if theta is not None and own.rough:  # thresholds are read at the fits, so need more of them
            n_more = int(np.clip(0.1 * budget / work.cost(0, 1), 1, 48 * len(own.rough)))
            few = np.unique(resample(theta.weights, n_more, work.rng))
            work.add(theta.points[few], theta.places[few])
            sample = work.sample(theta)
        return attrs.evolve(sample, error=max(of_latent, of_theta))
