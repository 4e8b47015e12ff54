"""Joint draws of everything, under the names of the table."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from boss_asktell._base import export
from boss_asktell._base.threads import single_threaded
from boss_asktell._base.types import Array

from ...lgm._algebra.layout import Hyperparameters
from ...lgm._likelihoods.correctable import keeps_density
from ...lgm._results.draws import Particles
from .._fitting.plan import Plan
from .._language.names import unused
from .cycles import Cycles
from .readouts import Node, blocks_at, coefficient_blocks, term_names

_DEAR = 1e7  # nanoseconds a factorisation, above which there are fewer values of theta


@single_threaded
def particles(nodes: Sequence[Node], rng: np.random.Generator) -> Particles:
    first = nodes[0].fit
    m = 256 if first.model._engine(first._nodes.approximation).cost > _DEAR else 1024
    return Particles.of([n.fit for n in nodes], np.array([n.weight for n in nodes]), m, rng)


def hyperparameter_rows(plan: Plan, node: Node, theta: Array) -> dict[str, float]:
    model, found = node.fit.model, {}
    own = Hyperparameters(model.likelihood, model.terms)
    for name, prior, value in zip(own.names, own.priors, theta, strict=True):
        found[plan.rows[name]] = float(prior._natural(value))
    for effect in plan.effects:
        if effect.has_derived_rows:
            found |= effect.derived_rows(model.terms[effect.name], own.values(effect.name, theta))
    return found


def _sum(blocks: dict[str, Any], coefficients: dict[str, Array], shape: tuple[int, int]) -> Array:
    return np.asarray(
        sum((block @ coefficients[name] for name, block in blocks.items()), np.zeros(shape))
    )


@single_threaded
def to_arviz(
    plan: Plan,
    nodes: Sequence[Node],
    cycles: Cycles,
    index: list[Any],
    n: int,
    rng: np.random.Generator,
) -> Any:
    parts: dict[str, list[Array]] = defaultdict(list)
    axes: dict[str, tuple[str, Any]] = {}
    rows = (
        "row",
        index
        if len(set(index)) == len(index) and not isinstance(index[0], tuple)
        else range(len(index)),
    )
    labels, log_likelihoods, last = [plan.fixed.labels[j] for j in plan.fixed.shown], [], None
    table_rows = {*labels, *(p.name for p in plan.parameters)}
    predictor = unused("linear predictor", table_rows)
    for owner, theta, drawn in particles(nodes, rng).draws(n, rng):
        if owner != last:
            node, last = nodes[owner], owner
            model, listed = node.fit.model, coefficient_blocks(plan, node)
            whole = blocks_at(plan, node, plan.data, term_names(plan), centred=False)[1]
            each = blocks_at(plan, node, plan.data, [e.name for e in plan.effects], centred=True)[1]
            jacobians = plan.response.log_jacobians(plan.scope(node.alpha))
        k = next(iter(drawn.values())).shape[1]
        values = {
            p.name: np.full(k, p.value(x, rng.random(k)))
            for p, x in zip(plan.parameters, node.searched, strict=True)
        }
        if plan.order.chains:
            values = dict(
                zip(values, plan.order.sorted(np.transpose(list(values.values()))).T, strict=True)
            )
        values |= zip(labels, coefficients := _sum(listed, drawn, (len(labels), k)), strict=True)
        values |= {
            name: np.full(k, v) for name, v in hyperparameter_rows(plan, node, theta).items()
        }
        values |= cycles.rows(node.alpha, coefficients)
        for effect in plan.effects:
            own = effect.drawn(model.terms[effect.name], drawn[effect.name], each[effect.name])
            for name, (draws, levels) in own.items():
                name = unused(name, table_rows)
                values[name], axes[name] = (
                    draws,
                    rows if levels is None else (f"{name} level", levels),
                )
        eta = _sum(whole, drawn, (len(index), k)).T + model.offset
        values[predictor], axes[predictor] = eta, rows
        for name, draws in values.items():
            parts[name].append(draws)
        likelihood: Any = model.likelihood
        if keeps_density(likelihood, "_distribution"):
            hyperparameters = Hyperparameters(likelihood, model.terms).values(None, theta)
            log_likelihoods.append(likelihood._log_densities(eta, **hyperparameters) + jacobians)
    order = rng.permutation(len(np.concatenate(parts[predictor])))
    groups = {"posterior": {name: np.concatenate(draws)[order] for name, draws in parts.items()}}
    if log_likelihoods:
        response = unused(plan.response.expression.text, parts)
        axes[response] = rows
        groups["log_likelihood"] = {response: np.concatenate(log_likelihoods)[order]}
        if not plan.response.is_transformed:
            groups["observed_data"] = {response: likelihood.y}
    return export.to_arviz(groups, axes)
