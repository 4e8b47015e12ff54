"""The hyperparameters' marginals, under the names of the table."""

from __future__ import annotations

import numpy as np

from boss_asktell import Marginal, QuadratureRule
from boss_asktell._base.marginal import from_sample
from boss_asktell._base.progress import counted

from ...lgm import AveragedFit, Fit
from .._fitting.plan import Plan
from . import draws
from .readouts import Node

_MOST_TRACED, _LOST_VARIANCE = 24, 0.003  # fits; and the share of a variance that merging may lose


def _thinned(nodes: list[Node]) -> AveragedFit | Fit:
    """Tracing marginals is dear, so one fit stands for those with like hyperparameters."""
    if len(nodes) == 1:
        return nodes[0].fit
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
    rule = QuadratureRule([nodes[i].alpha for i in chosen], [weights[c].sum() for c in cells])
    return AveragedFit(rule, tuple(nodes[i].fit for i in chosen))


def marginals(plan: Plan, nodes: list[Node]) -> dict[str, Marginal]:
    if not (names := nodes[0].fit.hyperparameter_names):
        return {}
    terms = nodes[0].fit.model.terms
    drawn = {
        f"{e.name}.{key}"
        for e in plan.effects
        if e.has_derived_rows
        for key in terms[e.name]._hyperparameters
    }
    traced = [name for name in names if name not in drawn]
    with counted("Summarising: {} values of the hyperparameters tried"):
        found = dict(
            zip(
                [plan.rows[name] for name in traced],
                _thinned(nodes)._marginals(traced),
                strict=True,
            )
        )
        sample = (
            draws.particles(nodes, np.random.default_rng(0)) if len(traced) < len(names) else None
        )
    if sample is not None:
        pairs = zip(sample.owners, sample.theta, strict=True)
        rows = [draws.hyperparameter_rows(plan, nodes[i], theta) for i, theta in pairs]
        for name in rows[0]:
            values = np.array([row[name] for row in rows])
            found.setdefault(name, from_sample(values, sample.weights, min(values), max(values)))
        return {name: found[name] for name in rows[0]}
    return found
