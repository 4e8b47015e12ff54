"""Residuals, at each fit's posterior mean and averaged over alpha; and their plot."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from boss_asktell._base.checks import one_of
from boss_asktell._base.plotting import literal, pyplot
from boss_asktell._base.threads import single_threaded
from boss_asktell._base.types import Array, Indices

from ...lgm import Cox
from ...lgm._likelihoods.correctable import keeps_density
from .._columns.times import pandas
from .._fitting.plan import Plan
from .readouts import Node, readouts, term_names

_OF_COX = ("martingale", "deviance", "cox-snell", "schoenfeld")
_LEAST_CHANCE = 1e-300


def _fitted(
    plan: Plan, nodes: Sequence[Node]
) -> Iterator[tuple[Node, Any, Array, dict[str, float]]]:
    """Each node, with its likelihood, its mean predictors and its mean hyperparameters."""
    for node in nodes:
        (readout,) = readouts(plan, [node], plan.data, term_names(plan), whole=True)
        weights = readout.nodes.weights
        kept = weights > 1e-3 * weights.max()
        total = sum(weights[i] * (rows @ at.mode) for i, rows, at in readout.conditionals(kept))
        values = readout.likelihood_values(weights @ readout.nodes.theta)
        likelihood: Any = node.model.likelihood
        eta = total / weights[kept].sum() + readout.offset
        if plan.freq is not None:
            likelihood, eta = likelihood._at(rows := likelihood._row_of_each()), eta[rows]
        yield node, likelihood, eta, values


def _rows(plan: Plan) -> Indices:
    """Of each observation."""
    rows = np.arange(plan.data.n_rows)
    return rows if plan.freq is None else np.repeat(rows, plan.freq.astype(int))


def _quantile(fits: list[Any], rng: np.random.Generator) -> Array:
    """Dunn and Smyth's. Each tail is taken from its own side, where it keeps its digits."""
    share, tails = rng.random(len(fits[0][2])), 0.0
    for node, likelihood, eta, values in fits:
        law, y = likelihood._distribution(eta, **values), likelihood.y
        before = y - hasattr(law, "logpmf")
        ends = np.array([[law.cdf(x), law.sf(x)] for x in (before, y)])
        tails = tails + node.weight * (ends[0] + share * (ends[1] - ends[0]))
    below, above = np.maximum(tails, _LEAST_CHANCE)
    return np.asarray(np.where(below < above, special.ndtri(below), -special.ndtri(above)))


def _expected_events(fits: list[Any]) -> Array:
    return np.asarray(
        sum(node.weight * cox.derivatives(eta)[1].expected for node, cox, eta, _ in fits)
    )


def _deviance(event: Array, expected: Array) -> Array:
    squares = -2 * (event - expected + special.xlogy(event, expected))
    return np.asarray(np.sign(event - expected) * np.sqrt(np.maximum(squares, 0)))


def _schoenfeld(plan: Plan, fits: list[Any], index: list[Any]) -> Any:
    """At each event, its fixed-effect columns less their mean over the hazard at risk."""
    shown, total = plan.fixed.shown, 0.0
    for node, cox, eta, _ in fits:
        x = plan.fixed.columns(plan.scope(node.alpha))[np.ix_(_rows(plan), shown)]
        sets = cox._risk_sets
        hazard = np.exp(eta - eta.max())[:, None]
        means = sets.at_events(hazard * x) / sets.at_events(hazard)
        tied = (
            sets.by_slot(sets.first, means)[sets.first] / np.bincount(sets.first)[sets.first, None]
        )
        total = total + node.weight * (x[cox._event_rows] - tied)
    labels = [index[i] for i in cox._event_rows]
    return pandas().DataFrame(total, labels, [plan.fixed.labels[j] for j in shown])


def _kinds(plan: Plan, likelihood: Any) -> tuple[str, ...]:
    if isinstance(likelihood, Cox):
        return _OF_COX
    if not keeps_density(likelihood, "_distribution"):
        raise ValueError("Residuals need one of the built-in families. Use predict() instead.")
    return ("quantile",)


@single_threaded
def residuals(
    plan: Plan, nodes: Sequence[Node], index: list[Any], kind: str | None, rng: np.random.Generator
) -> Any:
    kinds = _kinds(plan, nodes[0].model.likelihood)
    kind = one_of(kinds[0] if kind is None else kind, "kind, for this family,", kinds)
    fits, index = list(_fitted(plan, nodes)), [index[i] for i in _rows(plan)]
    if kind == "schoenfeld":
        return _schoenfeld(plan, fits, index)
    if kind == "quantile":
        values = _quantile(fits, rng)
    else:
        event, expected = fits[0][1].event, _expected_events(fits)
        each = event - expected, _deviance(event, expected), expected
        values = each[_OF_COX.index(kind)]
    return pandas().Series(values, index, name=kind)


def _thin(n: int) -> Any:
    most_points = 5000  # in a panel
    return np.unique(np.linspace(0, n - 1, most_points).astype(int))


def thinned(rows: Any) -> Any:
    """For replicates. Beyond so many, their scatter is too small to see."""
    most_replicated = 200_000
    return rows[:: len(rows) // most_replicated + 1]


def _against_predictor(ax: Any, fits: list[Any], values: Array, name: str) -> None:
    eta, rows = np.sum([node.weight * own for node, _, own, _ in fits], axis=0), _thin(len(values))
    ax.plot(eta[rows], values[rows], ".", markersize=3, alpha=0.5)
    order = np.lexsort(
        (np.arange(len(eta)) * 0.618034 % 1, eta)
    )  # ties must not go by the response
    bins = np.array_split(order, int(np.clip(len(eta) // 20, 2, 15)))
    ax.plot([eta[b].mean() for b in bins], [values[b].mean() for b in bins], color="C1")
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.set(xlabel="linear predictor", ylabel=f"{name} residual")


def _against_diagonal(ax: Any, x: Array, y: Array, **labels: str) -> None:
    ax.plot(x[_thin(len(x))], y[_thin(len(x))], ".", markersize=3)
    ax.plot(*[[x.min(), x.max()]] * 2, color="0.3", linewidth=0.8)
    ax.set(**labels)


def _predictive_check(ax: Any, y: Array, replicates: Array, plan: Plan) -> None:
    """Counts are shown as shares, and anything else by its distribution function."""
    if np.ptp(y) <= 30 and (replicates == replicates.round()).all():
        values = np.arange(y.min(), min(y.max() + 1, max(y.max(), replicates.max())) + 1)
        if len(labels := plan.response.family.categories) == len(own := np.unique(y)):
            ax.set_xticks(own, list(map(literal, labels)))
        shares = np.array([(replicates == value).mean(axis=1) for value in values])
        ax.vlines(
            values, *np.quantile(shares, [0.05, 0.95], axis=1), lw=6, alpha=0.4, label="replicates"
        )
        ax.plot(values, [(y == value).mean() for value in values], "k.", label="data")
        ax.set_ylabel("share")
    else:
        rows = _thin(len(y))
        lines = ax.step(
            np.sort(replicates)[:, rows].T, (rows + 1) / len(y), "C0", lw=0.5, alpha=0.25
        )
        lines[0].set_label("replicates")
        ax.step(np.sort(y)[rows], (rows + 1) / len(y), "k", lw=1.2, label="data")
        ax.set(
            ylabel="cumulative share",
            xlim=np.array([y.min(), y.max()]) + np.ptp(y) * np.array([-0.2, 0.2]),
        )
    ax.set_xlabel(literal(textwrap.fill(plan.response.expression.text, 40)))
    ax.legend(frameon=False)


@single_threaded
def plot(
    plan: Plan,
    nodes: Sequence[Node],
    replicates: Array | None,
    rng: np.random.Generator,
    figure: Any,
) -> Any:
    _kinds(plan, likelihood := nodes[0].model.likelihood)
    fits, count = list(_fitted(plan, nodes)), 2 + (replicates is not None)
    figure = figure or pyplot().figure(figsize=(3.6 * count, 3.3), layout="constrained")
    first, second, *rest = figure.subplots(1, count)
    if isinstance(likelihood, Cox):
        expected = _expected_events(fits)
        _against_predictor(first, fits, likelihood.event - expected, "martingale")
        order = np.argsort(expected, kind="stable")
        events = likelihood.event[order] == 1
        hazard = np.cumsum(events / np.arange(len(order), 0, -1))
        labels = {"xlabel": "Cox-Snell residual", "ylabel": "its cumulative hazard"}
        _against_diagonal(second, expected[order][events], hazard[events], **labels)
        return figure
    _against_predictor(first, fits, values := _quantile(fits, rng), "quantile")
    normal = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    _against_diagonal(second, normal, np.sort(values), xlabel="normal quantile", ylabel="residual")
    if replicates is not None:
        y = fits[0][1].y if plan.freq is None else thinned(fits[0][1].y)
        _predictive_check(rest[0], y, replicates, plan)
    return figure
