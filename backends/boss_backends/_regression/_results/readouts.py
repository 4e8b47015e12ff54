"""Estimates in the user's terms, from the fits at the nodes."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.types import Array

from ...lgm import Estimate, OrdinalEstimate
from ...lgm._algebra.layout import Hyperparameters
from ...lgm._checks import Matrix
from ...lgm._curve import Predictors
from ...lgm._inference.specification import ModelParts
from ...lgm._results.estimate import AtAlpha, Readout
from .._columns.scope import Scope
from .._fitting.plan import Plan
from .._language.formula import name_of
from .._terms.protocol import Effect


@attrs.frozen(eq=False)
class Node(AtAlpha):
    searched: Array  # (d,), as the sampler holds it
    alpha: Array  # (d,)


def _level(effect: Effect, model: ModelParts) -> Array:
    """(1, p): the mean of its design over the data."""
    term: Any = model.terms[effect.name]
    basis, codes = term._table()
    return np.asarray(np.bincount(codes, minlength=len(basis)) @ basis / len(codes))[None]


def coefficient_blocks(
    plan: Plan, alpha: Array, model: ModelParts, shown: Any = None
) -> dict[str, Matrix]:
    """The intercept takes the level of each smooth, so that those average 0."""
    shown, maps = plan.fixed.shown if shown is None else shown, plan.maps(alpha)
    blocks = {name: values[shown] for name, values in maps.items()}
    is_intercept = np.array([plan.fixed.labels[j] == "Intercept" for j in shown])
    for effect in plan.effects:
        if effect.is_centred and is_intercept.any():
            blocks[effect.name] = is_intercept[:, None] * _level(effect, model)
    if plan.variation is None:
        return blocks
    start, total = len(shown), len(shown) + len(plan.variation.labels)
    blocks = {name: np.pad(block, ((0, total - start), (0, 0))) for name, block in blocks.items()}
    for own in plan.variation.coefficients:
        blocks[own.name], start = np.eye(total, len(own.labels), -start), start + len(own.labels)
    return blocks


def absorbed_blocks(plan: Plan, alpha: Array, model: ModelParts) -> dict[str, Matrix]:
    """Of the one row that thresholds absorb: the intercept."""
    return coefficient_blocks(plan, alpha, model, [0]) if plan.response.family.categories else {}


def threshold_names(plan: Plan) -> list[str]:
    return [f"{a}|{b}" for a, b in itertools.pairwise(plan.response.family.categories)]


def thresholds(plan: Plan, nodes: Sequence[Node]) -> Estimate:
    """(1, thresholds)"""
    levels = (n.readout(absorbed_blocks(plan, n.alpha, n.model), np.zeros(1)) for n in nodes)
    return OrdinalEstimate(tuple(levels), kind="threshold")


def hyperparameter_rows(plan: Plan, model: ModelParts, theta: Array) -> dict[str, Array]:
    """From (m, s) thetas, each (m,). Thresholds are shown in place of their gaps."""
    own, has_gaps = Hyperparameters(model.likelihood, model.terms), plan.response.family.categories
    values = dict(zip(own.names, own.natural(theta).T, strict=True))
    found = {
        plan.rows[name]: v
        for name, v in values.items()
        if not (has_gaps and name.startswith("likelihood."))
    }
    for effect in (effect for effect in plan.effects if effect.has_derived_rows):
        term = model.terms[effect.name]
        each = [
            np.broadcast_to(values.get(f"{effect.name}.{key}", fixed), len(theta))
            for key, fixed in term._hyperparameters.items()
        ]
        found |= effect.derived_rows(term, each)
    return found


def term_names(plan: Plan) -> list[str]:
    return [*map(name_of, plan.fixed.coding.products), *(effect.name for effect in plan.effects)]


def terms_of_noise(plan: Plan) -> set[str]:
    """Those that the mean response can do without. A lifetime's mean depends on its sigma."""
    noise = plan.variation.noise if plan.variation else None
    if noise is None or plan.response.family.mean_needs_dispersion:
        return set()
    return {e.name for e in plan.effects if plan.variation and plan.variation.is_of(e, noise)}


def columns_of(plan: Plan, terms: Collection[str]) -> set[str]:
    fixed = [e.columns for p in plan.fixed.coding.products if name_of(p) in terms for e in p]
    return set[str]().union(
        *fixed, *(effect.columns for effect in plan.effects if effect.name in terms)
    )


def blocks_at(
    plan: Plan, node: Node, rows: Scope, terms: Collection[str], *, centred: bool
) -> tuple[Node, dict[str, Matrix]]:
    """Of the sum of some terms. The node is extended, if the rows have new levels or times."""
    scope, fixed = plan.scope(node.alpha, rows), plan.fixed
    data = scope.data or scope
    chosen = [i for i, product in enumerate(fixed.coding.products) if name_of(product) in terms]
    columns = fixed.coding.columns(scope, chosen)
    if centred:
        columns = columns - fixed.coding.columns(data, chosen).mean(axis=0)
    maps = plan.maps(node.alpha) if chosen else {}
    blocks = {
        name: columns @ values[np.isin(fixed.owners, chosen)] for name, values in maps.items()
    }
    extended = {}
    for effect in (effect for effect in plan.effects if effect.name in terms):
        own = node.model.terms[effect.name]
        make = functools.partial(effect.rows, own, scope)
        reusable = rows is not plan.data and not (effect.varies or plan.response.is_transformed)
        term, blocks[effect.name] = (
            scope.once((effect, "rows"), False, make) if reusable else make()
        )
        if effect.is_centred and (centred or plan.response.family.is_relative):
            blocks[effect.name] = blocks[effect.name] - _level(effect, node.model)
        if term._shape != own._shape:
            extended[effect.name] = term
    return node.extended(extended) if extended else node, blocks


def resolved(plan: Plan, nodes: Sequence[Node], rows: Scope) -> Iterator[Node]:
    """The data cannot place a step within its stretch, but new rows there feel where it is."""
    sides = {
        j: np.concatenate([np.ravel(rows.numbers(side)) for side in found])
        for j, parameter in enumerate(plan.parameters)
        if parameter.edges is not None
        and (
            found := [
                side
                for side in plan.thresholds(parameter.name) or ()
                if side.columns <= set(rows.columns)
            ]
        )
    }
    parts = 8  # of a stretch that new rows fall within
    for node in nodes:
        ends = {
            j: plan.parameters[j].value(node.searched[j], np.array([1e-6, 1 - 1e-6])) for j in sides
        }
        felt = [j for j, x in sides.items() if ((x > ends[j][0]) & (x < ends[j][1])).any()]
        for part in range(parts if felt else 1):
            alpha = node.alpha.copy()
            for rank, j in enumerate(felt):
                alpha[j] = plan.parameters[j].value(
                    node.searched[j], (part * 3**rank % parts + 0.5) / parts
                )
            yield attrs.evolve(node, weight=node.weight / (parts if felt else 1), alpha=alpha)


def predictors_at(
    plan: Plan, node: Node, rows: Scope, blocks: dict[str, Matrix], *, noise: bool = True
) -> Predictors:
    assert plan.variation is not None
    scope, scale = plan.scope(node.alpha, rows), plan.scale(plan.central)
    return plan.variation.predictors(scope, blocks, plan.maps(node.alpha), scale, with_noise=noise)


def curved(node: Node, predictors: Predictors) -> Readout:
    zeros = np.zeros(len(predictors.designs) * predictors.n_rows)
    return attrs.evolve(node.readout(predictors.stacked(), zeros), curve=predictors.curve)


def readouts(
    plan: Plan,
    nodes: Sequence[Node],
    rows: Scope,
    terms: Collection[str],
    *,
    whole: bool,
    as_shown: bool = False,
    noise: bool = True,
) -> tuple[Readout, ...]:
    """Of a `whole` predictor, with its offset; or else of some terms, centred.

    `as_shown` leaves out what the table's thresholds have absorbed. Without `noise`, a
    dispersion that varies is left out.
    """
    found = []
    for node in resolved(plan, nodes, rows):
        extended, blocks = blocks_at(
            plan, node, rows, terms, centred=not whole and "Intercept" not in terms
        )
        for name, level in (
            absorbed_blocks(plan, node.alpha, node.model).items() if as_shown else ()
        ):
            blocks[name] = blocks[name] - level
        if whole and plan.variation is not None:
            found.append(curved(extended, predictors_at(plan, node, rows, blocks, noise=noise)))
            continue
        offset = (
            plan.response.offset(plan.scope(node.alpha, rows)) if whole else np.zeros(rows.n_rows)
        )
        found.append(extended.readout(blocks, offset))
    return tuple(found)
