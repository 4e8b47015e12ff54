"""The hyperparameters' marginals, under the names of the table."""

from __future__ import annotations

import attrs
import numpy as np

from boss_asktell import Marginal, QuadratureRule
from boss_asktell._base.marginal import from_sample
from boss_asktell._base.progress import counted
from boss_asktell._base.threads import single_threaded

from ...lgm import AveragedFit, Fit
from ...lgm._results.draws import Particles
from ...lgm._results.emulator import emulated
from ...lgm._results.hyper_marginals import Tracer
from .._fitting.plan import Plan
from . import draws
from .readouts import Node

_MOST_TRACED, _LOST_VARIANCE = 24, 0.003  # fits; and the share of a variance that merging may lose
# The useful share of a sample. Below the first the ridge is too curved for one, and is traced.
_WELL_PROPOSED, _LEAST_USEFUL = 0.3, 0.02


def _thinned(nodes: list[Node]) -> list[Node]:
    """Tracing marginals is dear, so one fit stands for those with like hyperparameters."""
    if len(nodes) == 1:
        return nodes
    weights = np.array([node.weight for node in nodes])
    means = np.array([node.fit._nodes.weights @ node.fit._nodes.theta for node in nodes])
    offsets = (means - weights @ means) / np.linalg.norm(nodes[0].fit._nodes.roots[0], axis=1)
    cells = [np.arange(len(nodes))]
    while len(cells) < _MOST_TRACED:
        spreads = [np.atleast_2d(np.cov(offsets[c].T, aweights=weights[c], ddof=0)) for c in cells]
        errors = [weights[c].sum() * np.trace(s) for c, s in zip(cells, spreads, strict=True)]
        if sum(errors) < _LOST_VARIANCE:
            break
        cell = cells.pop(worst := int(np.argmax(errors)))
        along = offsets[cell] @ np.linalg.eigh(spreads[worst])[1][:, -1]
        above = along > np.average(along, weights=weights[cell])
        cells += [cell[above], cell[~above]]
    middles = [np.average(offsets[c], 0, weights[c]) for c in cells]
    chosen = [
        c[np.argmin(((offsets[c] - m) ** 2).sum(axis=1))]
        for c, m in zip(cells, middles, strict=True)
    ]
    pairs = zip(chosen, cells, strict=True)
    return [attrs.evolve(nodes[i], weight=float(weights[c].sum())) for i, c in pairs]


def _traced(plan: Plan, nodes: list[Node], names: list[str]) -> dict[str, Marginal]:
    fit: AveragedFit | Fit = nodes[0].fit
    if len(nodes) > 1:
        rule = QuadratureRule([node.alpha for node in nodes], [node.weight for node in nodes])
        fit = AveragedFit(rule, tuple(node.fit for node in nodes))
    return dict(zip([plan.rows[name] for name in names], fit._marginals(names), strict=True))


@single_threaded
def _emulated(nodes: list[Node]) -> tuple[Particles | None, float]:
    """And the useful share of its points."""
    parts, useful = [], 0.0
    for seed, node in enumerate(nodes):
        if (part := emulated(node.fit, node.weight, seed)) is None:
            return None, 0
        parts.append((part[0], node.weight * part[1]))
        useful += node.weight / float(part[1] @ part[1]) / len(part[1])
    theta, weights = (np.concatenate(each) for each in zip(*parts, strict=True))
    owners = np.repeat(range(len(nodes)), [len(own) for _, own in parts])
    return Particles([n.fit for n in nodes], owners, theta, weights / weights.sum()), useful


def _is_quick_to_trace(nodes: list[Node], count: int) -> bool:
    fit = max(nodes, key=lambda node: node.weight).fit
    return count < 2 or (count == 2 and Tracer(fit.model, fit._nodes, 1).is_straight)


def _sampled(plan: Plan, nodes: list[Node], sample: Particles) -> dict[str, Marginal]:
    parts = [
        draws.hyperparameter_rows(plan, nodes[i], sample.theta[sample.owners == i].T)
        for i in np.unique(sample.owners)
    ]
    used = sample.weights > 0  # the others may be so far out that they would swamp the rounding
    pooled = {name: np.concatenate([part[name] for part in parts])[used] for name in parts[0]}
    weights = sample.weights[used]
    return {name: from_sample(v, weights, v.min(), v.max()) for name, v in pooled.items()}


def marginals(plan: Plan, nodes: list[Node]) -> dict[str, Marginal]:
    """Traced one by one where they are few; otherwise, and for derived rows, from a sample."""
    every, terms = nodes[0].fit.hyperparameter_names, nodes[0].fit.model.terms
    if not (names := [name for name in every if draws.is_shown(plan, name)]):
        return {}
    derived = {
        f"{e.name}.{key}"
        for e in plan.effects
        if e.has_derived_rows
        for key in terms[e.name]._hyperparameters
    }
    few, plain = _thinned(nodes), [name for name in names if name not in derived]
    with counted("Summarising: {} values of the hyperparameters tried"):
        if not derived and _is_quick_to_trace(few, len(names)):
            return _traced(plan, few, plain)
        sample, useful = _emulated(few)
        if sample is not None and useful > _WELL_PROPOSED:
            return _sampled(plan, few, sample)
        if not derived:
            return _traced(plan, few, plain)
        if sample is not None and useful > _LEAST_USEFUL:
            return _sampled(plan, few, sample) | _traced(plan, few, plain)
        sample = draws.particles(nodes, np.random.default_rng(0))
        return _sampled(plan, nodes, sample) | _traced(plan, few, plain)
