"""Residuals, and their plot."""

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
from boss_asktell._base.weights import resample

from ...lgm import Censored, Cox, Gaussian, MeasuredGaussian
from ...lgm._likelihoods.correctable import keeps_density
from .._columns.times import pandas
from .._fitting.plan import Plan
from .readouts import Node, readouts, term_names
from .sites import Sites

_OF_COX = ("martingale", "deviance", "cox-snell", "schoenfeld")
_LEAST_CHANCE = 1e-300


def _fitted(
    plan: Plan, nodes: Sequence[Node]
) -> Iterator[tuple[Node, Any, Array, dict[str, float]]]:
    """Each node, with its likelihood, its mean predictors and its mean hyperparameters."""
    for node in nodes:
        if plan.variation is not None:
            theta, latent = (node.fits.weights @ x for x in (node.fits.theta, node.fits.latent))
            sites = Sites.of(node.model, theta, latent)
            yield node, sites.likelihood, sites.predictor, sites.values
            continue
        (readout,) = readouts(plan, [node], plan.data, term_names(plan), whole=True)
        weights = readout.nodes.weights
        kept = weights > 1e-3 * weights.max()
        total = sum(weights[i] * (rows @ at.mode) for i, rows, at in readout.conditionals(kept))
        values = readout.likelihood_values(weights @ readout.nodes.theta)
        likelihood: Any = node.model.likelihood
        eta = total / weights[kept].sum() + readout.offset
        yield node, likelihood, eta, values


def _rows(plan: Plan, nodes: Sequence[Node]) -> Indices:
    """Of each observation."""
    likelihood: Any = nodes[0].model.likelihood
    return np.asarray(likelihood._row_of_each())


def _tails(likelihood: Any, eta: Array, values: dict[str, float]) -> Array:
    """(2, 2, ...): the chance of less than y and of the rest; and the same with y included."""
    law, y = likelihood._distribution(eta, **values), likelihood.y
    ends: Any = y - hasattr(law, "logpmf"), y
    if isinstance(likelihood, Censored):  # it is somewhere in its interval
        ends = np.where(
            likelihood.lower < likelihood.upper, [likelihood.lower, likelihood.upper], ends
        )
    return np.array([[law.cdf(x), law.sf(x)] for x in ends])


def _predictive_tails(sites: Sites, means: Array, variances: Array) -> Array:
    """`_tails`, averaged over Gaussian predictors.

    The cells are fine across each Gaussian, and also where its row puts the predictor, since a
    precise row's tail falls from 1 to 0 there.
    """
    likelihood, sds = sites.likelihood, np.sqrt(variances) + 1e-150
    if isinstance(likelihood, Gaussian | MeasuredGaussian):
        noise = likelihood._distribution(means, **sites.values).std()
        z = (likelihood.y - means) / np.hypot(sds, noise)
        return np.array([[special.ndtr(z), special.ndtr(-z)]] * 2)
    steps = np.linspace(-5, 5, 9 if (variances * sites.precisions).max() < 0.05 else 26)[:, None]
    own = (sites.predictor + steps * np.sqrt(sites.variances) - means) / sds
    edges = np.sort(np.vstack([steps + 0 * own, own.clip(-37, 37)]), axis=0)
    masses = np.where(
        edges[1:] < 0, np.diff(special.ndtr(edges), axis=0), -np.diff(special.ndtr(-edges), axis=0)
    )
    reach = 30 * likelihood._predictor_scale()  # beyond which a link would overflow
    with np.errstate(over="ignore", invalid="ignore"):
        eta = (means + sds * (edges[1:] + edges[:-1]) / 2).clip(
            sites.predictor - reach, sites.predictor + reach
        )
        tails = _tails(likelihood, eta, sites.values)
    return np.asarray((tails * masses).sum(axis=2) / masses.sum(axis=0))


def _predictive(plan: Plan, nodes: Sequence[Node]) -> tuple[Array, Array]:
    """The tails, and the mean predictors, given the other rows; over a few of the fits."""
    fits = [(node, j) for node in nodes for j in range(len(node.fits.weights))]
    weights = np.array([node.weight * node.fits.weights[j] for node, j in fits])
    n_fits = int(np.clip(20_000 // plan.data.n_rows, 1, 24))  # the more rows, the less they differ
    chosen = (
        resample(weights, n_fits, np.random.default_rng(0)) if n_fits > 1 else [weights.argmax()]
    )
    tails, eta = 0.0, 0.0
    for i, count in zip(*np.unique(chosen, return_counts=True), strict=True):
        node, j = fits[i]
        sites = Sites.of(node.model, node.fits.theta[j], node.fits.latent[j])
        orders = (e.series(node.model.terms[e.name]) for e in plan.effects)
        order = next((own for own in orders if own is not None), None)
        means, variances = (
            sites.given_the_others() if order is None else sites.given_the_earlier(order)
        )
        tails = tails + count / n_fits * _predictive_tails(sites, means, variances)
        eta = eta + count / n_fits * means
    return np.asarray(tails), np.asarray(eta)


def _quantile(tails: Array, rows: Indices, rng: np.random.Generator) -> Array:
    """Dunn and Smyth's. Each tail is taken from its own side, where it keeps its digits."""
    before, after = tails[..., rows]
    below, above = np.maximum(before + rng.random(len(rows)) * (after - before), _LEAST_CHANCE)
    return np.asarray(np.where(below < above, special.ndtri(below), -special.ndtri(above)))


def _expected_events(fits: list[Any]) -> Array:
    """Of one observation in each row."""
    total = sum(node.weight * cox.derivatives(eta)[1].expected for node, cox, eta, _ in fits)
    return np.asarray(total / np.maximum(fits[0][1]._times, 1))


def _deviance(event: Array, expected: Array) -> Array:
    squares = -2 * (event - expected + special.xlogy(event, expected))
    return np.asarray(np.sign(event - expected) * np.sqrt(np.maximum(squares, 0)))


def _schoenfeld(plan: Plan, fits: list[Any], index: list[Any]) -> Any:
    """At each event, its fixed-effect columns less their mean over the hazard at risk."""
    shown, total = plan.fixed.shown, 0.0
    for node, cox, eta, _ in fits:
        x = plan.fixed.columns(plan.scope(node.alpha))[:, shown]
        sets = cox._risk_sets
        hazard = (cox._times * np.exp(eta - eta.max()))[:, None]
        means = sets.at_events(hazard * x) / sets.at_events(hazard)
        tied = np.zeros((sets.times.max() + 1, len(shown)))
        np.add.at(tied, sets.times, sets.counts[:, None] * means)
        tied /= np.bincount(sets.times, sets.counts)[:, None]
        total = total + node.weight * (x[cox._event_rows] - tied[cox._event_times])
    each = np.repeat(range(len(cox._event_rows)), cox._n_events[cox._event_rows].astype(int))
    labels = [index[i] for i in cox._event_rows[each]]
    return pandas().DataFrame(
        np.asarray(total)[each], labels, [plan.fixed.labels[j] for j in shown]
    )


def _kinds(plan: Plan, likelihood: Any) -> tuple[str, ...]:
    if isinstance(likelihood, Cox):
        return _OF_COX
    if not keeps_density(likelihood, "_distribution"):
        raise ValueError("Residuals need one of the built-in families. Use predict() instead.")
    return "quantile", "conditional"


@single_threaded
def residuals(
    plan: Plan, nodes: Sequence[Node], index: list[Any], kind: str | None, rng: np.random.Generator
) -> Any:
    kinds = _kinds(plan, nodes[0].model.likelihood)
    kind = one_of(kinds[0] if kind is None else kind, "kind, for this family,", kinds)
    rows = _rows(plan, nodes)
    if kind == "schoenfeld":
        return _schoenfeld(plan, list(_fitted(plan, nodes)), index)
    if kind == "quantile":
        values = _quantile(_predictive(plan, nodes)[0], rows, rng)
    elif kind == "conditional":
        tails = [fit[0].weight * _tails(*fit[1:]) for fit in _fitted(plan, nodes)]
        values = _quantile(np.sum(tails, axis=0), rows, rng)
    else:
        fits = list(_fitted(plan, nodes))
        event, expected = fits[0][1].event, _expected_events(fits)
        values = (event - expected, _deviance(event, expected), expected)[_OF_COX.index(kind)][rows]
    return pandas().Series(values, [index[i] for i in rows], name=kind)


def _thin(n: int) -> Any:
    most_points = 5000  # in a panel
    return np.unique(np.linspace(0, n - 1, most_points).astype(int))


def thinned(rows: Any) -> Any:
    """For replicates. Beyond so many, their scatter is too small to see."""
    most_replicated = 200_000
    return rows[:: len(rows) // most_replicated + 1]


def _against_predictor(ax: Any, eta: Array, values: Array, name: str) -> None:
    rows = _thin(len(values))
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
    likelihood: Any = nodes[0].model.likelihood
    _kinds(plan, likelihood)
    rows, count = thinned(_rows(plan, nodes)), 2 + (replicates is not None)
    figure = figure or pyplot().figure(figsize=(3.6 * count, 3.3), layout="constrained")
    first, second, *rest = figure.subplots(1, count)
    if isinstance(likelihood, Cox):
        fits = list(_fitted(plan, nodes))
        eta = np.sum([node.weight * own for node, _, own, _ in fits], axis=0)[rows]
        event, expected = likelihood.event[rows], _expected_events(fits)[rows]
        _against_predictor(first, eta, event - expected, "martingale")
        order = np.argsort(expected, kind="stable")
        events = event[order] == 1
        hazard = np.cumsum(events / np.arange(len(order), 0, -1))
        labels = {"xlabel": "Cox-Snell residual", "ylabel": "its cumulative hazard"}
        _against_diagonal(second, expected[order][events], hazard[events], **labels)
        return figure
    tails, eta = _predictive(plan, nodes)
    _against_predictor(first, eta[rows], values := _quantile(tails, rows, rng), "quantile")
    normal = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    _against_diagonal(second, normal, np.sort(values), xlabel="normal quantile", ylabel="residual")
    if replicates is not None:
        y = likelihood.y if plan.freq is None else likelihood.y[rows]
        _predictive_check(rest[0], y, replicates, plan)
    return figure
