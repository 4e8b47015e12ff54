"""Joint draws of everything, under the names of the table."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from boss_asktell._base import export
from boss_asktell._base.threads import single_threaded
from boss_asktell._base.types import Array, Indices

from ...lgm._algebra.layout import Hyperparameters
from ...lgm._likelihoods.correctable import keeps_density
from ...lgm._sample.joint import JointSample
from .._fitting.plan import Plan
from .._language.names import unused
from .cycles import Cycles
from .readouts import (
    Node,
    absorbed_blocks,
    blocks_at,
    coefficient_blocks,
    curved,
    hyperparameter_rows,
    term_names,
    threshold_names,
)


@attrs.frozen(eq=False)
class _FitDraws:
    """The k draws of one conditional fit."""

    plan: Plan
    node: Node
    theta: Array  # (s,), of the fit
    thetas: Array  # (k, s): the sample's draws of it that lie nearest
    coefficients: dict[str, Array]  # (p, k), by term
    alphas: Array  # (k, d): the node's, with each step somewhere in its stretch
    kept: dict[str, Any]  # what the batches of one node share

    def _once(self, key: str, make: Callable[[], Any]) -> Any:
        if key not in self.kept:
            self.kept[key] = make()
        return self.kept[key]

    def _sum(self, blocks: dict[str, Any], n_rows: int) -> Array:
        parts = (block @ self.coefficients[name] for name, block in blocks.items())
        return np.asarray(sum(parts, np.zeros((n_rows, len(self.alphas)))))

    def _blocks(self, terms: list[str], *, centred: bool) -> Any:
        plan = self.plan
        return self._once(
            f"blocks {centred}",
            lambda: blocks_at(plan, self.node, plan.data, terms, centred=centred)[1],
        )

    @property
    def _likelihood_values(self) -> dict[str, float]:
        model = self.node.model
        return Hyperparameters(model.likelihood, model.terms).values(None, self.theta)

    @property
    def absorbed(self) -> Array:
        """(1, k)"""
        node = self.node
        return self._sum(
            self._once("absorbed", lambda: absorbed_blocks(self.plan, node.alpha, node.model)), 1
        )

    def table_rows(self, cycles: Cycles) -> dict[str, Array]:
        plan, node = self.plan, self.node
        values = dict(zip((own.name for own in plan.parameters), self.alphas.T, strict=True))
        labels = plan.coefficient_labels
        fixed = self._sum(
            self._once("fixed", lambda: coefficient_blocks(plan, node.alpha, node.model)),
            len(labels),
        )
        values |= zip(labels, fixed, strict=True)
        if names := threshold_names(plan):
            likelihood: Any = node.model.likelihood
            cuts = likelihood._thresholds(**self._likelihood_values)
            values |= zip(names, cuts[:, None] - self.absorbed, strict=True)
        values |= hyperparameter_rows(plan, node.model, self.thetas)
        return values | cycles.rows(node.alpha, fixed)

    def effects(self) -> dict[str, tuple[Array, Any]]:
        """Each one's draws, with its levels; or None, if it is by row."""
        terms, found = self.node.model.terms, dict[str, tuple[Array, Any]]()
        blocks = self._blocks([effect.name for effect in self.plan.effects], centred=True)
        for e in self.plan.effects:
            found |= e.drawn(terms[e.name], self.coefficients[e.name], blocks[e.name])
        return found

    @cached_property
    def outputs(self) -> tuple[Array, dict[str, Any]]:
        """The (k, rows) predictors, and the likelihood's hyperparameters."""
        model = self.node.model
        if (own := model._predictors) is None:
            blocks = self._blocks(term_names(self.plan), centred=False)
            return self._sum(
                blocks, self.plan.data.n_rows
            ).T + model.offset, self._likelihood_values
        readout = self._once("curved", lambda: curved(self.node, own))
        return readout.outputs(self._sum(readout.blocks, len(readout.offset)).T, self.theta)

    def log_likelihoods(self) -> Array:
        """(k, rows), of one observation in each."""
        plan, model = self.plan, self.node.model
        likelihood: Any = model.likelihood
        predictor, values = self.outputs
        jacobians = self._once(
            "jacobians", lambda: plan.response.log_jacobians(plan.scope(self.node.alpha))
        )
        return np.asarray(likelihood._log_densities(predictor, **values) + jacobians)


def _batches(
    plan: Plan, nodes: Sequence[Node], sample: JointSample, n: int, rng: np.random.Generator
) -> Iterator[_FitDraws]:
    """The one source of joint draws: a seed gives the same ones, whatever is read from them."""
    last, kept = None, dict[str, Any]()
    for place, theta, thetas, coefficients in sample.draws(n, rng):
        last, kept = place, kept if place == last else {}
        alphas = plan.order.spread(np.tile(nodes[place].searched, (len(thetas), 1)), rng)
        yield _FitDraws(plan, nodes[place], theta, thetas, coefficients, alphas, kept)


def _shuffled(parts: list[dict[str, Array]], order: Indices) -> dict[str, Array]:
    return {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}


@single_threaded
def table_rows(
    plan: Plan,
    nodes: Sequence[Node],
    sample: JointSample,
    cycles: Cycles,
    n: int,
    rng: np.random.Generator,
) -> dict[str, Array]:
    parts = [batch.table_rows(cycles) for batch in _batches(plan, nodes, sample, n, rng)]
    return _shuffled(parts, rng.permutation(n))


@single_threaded
def log_likelihoods(
    plan: Plan, nodes: Sequence[Node], sample: JointSample, n: int, rng: np.random.Generator
) -> Array:
    """(n, rows), in no random order."""
    return np.concatenate(
        [batch.log_likelihoods() for batch in _batches(plan, nodes, sample, n, rng)]
    )


@single_threaded
def to_arviz(
    plan: Plan,
    nodes: Sequence[Node],
    sample: JointSample,
    cycles: Cycles,
    index: list[Any],
    n: int,
    rng: np.random.Generator,
) -> Any:
    is_plain = len(set(index)) == len(index) and not isinstance(index[0], tuple)
    rows = "row", index if is_plain else range(len(index))
    taken = {*plan.coefficient_labels, *(p.name for p in plan.parameters)}
    predictor, likelihood = unused("linear predictor", taken), nodes[0].model.likelihood
    axes: dict[str, tuple[str, Any]] = {predictor: rows}
    parts, densities = [], []
    for batch in _batches(plan, nodes, sample, n, rng):
        parts.append(values := batch.table_rows(cycles))
        for name, (draws, levels) in batch.effects().items():
            name = unused(name, taken)
            values[name], axes[name] = draws, rows if levels is None else (f"{name} level", levels)
        values[predictor] = batch.outputs[0] - batch.absorbed.T
        if keeps_density(likelihood, "_distribution"):
            densities.append(batch.log_likelihoods() * (1 if plan.freq is None else plan.freq))
    groups = {"posterior": _shuffled(parts, order := rng.permutation(n))}
    if densities:
        axes[response := unused(plan.response.expression.text, parts[0])] = rows
        groups["log_likelihood"] = {response: np.concatenate(densities)[order]}
        if not plan.response.is_transformed:
            groups["observed_data"] = {response: vars(likelihood)["y"]}
    return export.to_arviz(groups, axes)
