"""Joint draws of everything, under the names of the table."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from boss_asktell._base import export
from boss_asktell._base.threads import single_threaded
from boss_asktell._base.types import Array

from ..lgm._algebra.layout import Hyperparameters
from ..lgm._likelihoods.rowwise import Rowwise
from ..lgm._results.draws import Particles
from .effects import Areas, Groups
from .plan import Plan
from .readouts import Node, blocks_at, coefficient_blocks, term_names

_DEAR = 1e7  # nanoseconds a factorisation, above which there are fewer values of theta


@single_threaded
def particles(nodes: Sequence[Node], rng: np.random.Generator) -> Particles:
    first = nodes[0].fit
    m = 256 if first.model._engine(first._nodes.approximation).cost > _DEAR else 1024
    return Particles.of([n.fit for n in nodes], np.array([n.weight for n in nodes]), m, rng)


def needs_draws(effect: Any) -> bool:
    """Whether its rows of the table are functions of several hyperparameters."""
    return (
        isinstance(effect, Groups)
        and effect.is_correlated
        and (bool(effect.centre.any()) or len(effect.slopes) > 2)
    )


def hyperparameter_rows(plan: Plan, node: Node, theta: Array) -> dict[str, float]:
    model, found = node.fit.model, {}
    own = Hyperparameters(model.likelihood, model.terms)
    for name, prior, value in zip(own.names, own.priors, theta, strict=True):
        found[plan.rows[name]] = float(prior._natural(value))
    for effect in plan.effects:
        if isinstance(effect, Groups) and needs_draws(effect):
            found |= effect.covariance_rows(
                model.terms[effect.name], own.values(effect.name, theta)
            )
    return found


def _sum(blocks: dict[str, Any], coefficients: dict[str, Array], shape: tuple[int, int]) -> Array:
    return np.asarray(
        sum((block @ coefficients[name] for name, block in blocks.items()), np.zeros(shape))
    )


@single_threaded
def to_arviz(
    plan: Plan, nodes: Sequence[Node], index: list[Any], n: int, rng: np.random.Generator
) -> Any:
    parts: dict[str, list[Array]] = defaultdict(list)
    axes: dict[str, tuple[str, Any]] = {}
    rows = (
        "row",
        index if len(set(index)) == len(index) and np.ndim(index) == 1 else range(len(index)),
    )
    labels, log_likelihoods, last = [plan.fixed.labels[j] for j in plan.fixed.shown], [], None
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
        values |= zip(labels, _sum(listed, drawn, (len(labels), k)), strict=True)
        values |= {
            name: np.full(k, v) for name, v in hyperparameter_rows(plan, node, theta).items()
        }
        for effect in plan.effects:
            term: Any = model.terms[effect.name]
            own = drawn[effect.name]
            if isinstance(effect, Groups) and not effect.varies_by_level:
                by_slope = effect.as_written(
                    own.reshape(-1, len(effect.slopes), k).transpose(1, 0, 2)
                )
                for j, draws in enumerate(by_slope):
                    name = effect.row(f"{j}.sd").removeprefix("sd")
                    values[name], axes[name] = draws.T, (f"{name} level", term.levels)
            elif isinstance(effect, Areas):
                values[effect.name] = (term._design(term.levels) @ own).T
                axes[effect.name] = f"{effect.name} level", term.levels
            else:
                values[effect.name], axes[effect.name] = (each[effect.name] @ own).T, rows
        eta = _sum(whole, drawn, (len(index), k)).T + model.offset
        values["linear predictor"], axes["linear predictor"] = eta, rows
        for name, draws in values.items():
            parts[name].append(draws)
        if isinstance(likelihood := model.likelihood, Rowwise):
            hyperparameters = Hyperparameters(likelihood, model.terms).values(None, theta)
            log_likelihoods.append(likelihood._log_densities(eta, **hyperparameters) + jacobians)
    order = rng.permutation(len(np.concatenate(parts["linear predictor"])))
    groups = {"posterior": {name: np.concatenate(draws)[order] for name, draws in parts.items()}}
    if isinstance(likelihood, Rowwise):
        response = plan.response.expression
        axes[response.text] = rows
        groups["log_likelihood"] = {response.text: np.concatenate(log_likelihoods)[order]}
        if not plan.response.is_transformed:
            groups["observed_data"] = {response.text: likelihood.y}
    return export.to_arviz(groups, axes)
