"""Plots of a regression's terms, and of its fit."""

from __future__ import annotations

import functools
import itertools
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from boss_asktell import Posterior
from boss_asktell._base.plotting import axes_or_new, literal, pyplot
from boss_asktell._base.types import Array

from ..lgm import AR1, Cyclic, Estimate, Matern
from .coding import tidy
from .data import as_dates
from .effects import Areas, Groups
from .expressions import Scope
from .plan import Plan
from .readouts import Node, columns_of, readouts, term_names
from .steps import density, label_x

_GRID, _MOST_CURVES, _MOST_LABELS, _MOST_POINTS = (200, 1000), 6, 25, 3000


def _kinds(plan: Plan, columns: set[str]) -> tuple[list[str], list[str]]:
    """The columns that vary smoothly, the one with most values first; and the others."""
    values = plan.data.values
    labels = {
        e.variable or next(iter(e.columns), "")
        for e in plan.formula.expressions
        if e.function in ("C", "factor")
    }
    counts = {name: len(set(values[name].tolist())) for name in sorted(columns)}
    smooth = [
        n for n in counts if values[n].dtype.kind == "f" and counts[n] > 2 and n not in labels
    ]
    return sorted(smooth, key=lambda n: -counts[n]), [n for n in counts if n not in smooth]


def _distinct(plan: Plan, columns: Sequence[str]) -> list[int]:
    """One row of the data for each combination of their values."""
    keys = zip(*(plan.data.values[name].tolist() for name in columns), strict=True)
    first = {key: i for i, key in reversed(list(enumerate(keys)))}
    return [
        first[key] for key in sorted(first, key=lambda key: [(isinstance(v, str), v) for v in key])
    ] or [0]


def _caption(plan: Plan, columns: Sequence[str], row: int) -> str:
    return ", ".join(str(tidy(plan.data.values[name][[row]])[0]) for name in columns)


def _shown(plan: Plan, name: str, x: Any) -> Any:
    return as_dates(x) if name in plan.dates else x


def _grid(x: Array, terms: list[Any]) -> Array:
    distinct = np.unique(x)
    if any(isinstance(term, AR1) for term in terms):
        return distinct
    span = terms[0].period if len(terms) == 1 and isinstance(terms[0], Cyclic) else np.ptp(x)
    return distinct[0] + np.linspace(0, span, np.clip(len(distinct), *_GRID))


def _curves(
    plan: Plan,
    nodes: Sequence[Node],
    names: list[str],
    estimate: Any,
    columns: set[str],
    level: float,
    ax: Any,
) -> None:
    """Against one smooth column, for each level of the factors and two values of the others."""
    (x, *others), factors = _kinds(plan, columns)
    values = plan.data.values
    grid = _grid(values[x], [nodes[0].fit.model.terms.get(name) for name in names])
    settings = itertools.product(
        *(np.quantile(values[n], [0.2, 0.8], method="nearest") for n in others)
    )
    for setting, row in itertools.islice(
        itertools.product(settings, _distinct(plan, factors)), _MOST_CURVES
    ):
        held = {name: np.full(len(grid), v) for name, v in zip(others, setting, strict=True)}
        words = [
            _caption(plan, factors, row),
            *(f"{name} = {v[0]:.4g}" for name, v in held.items()),
        ]
        found = estimate(plan.some_rows([row] * len(grid), **held, **{x: grid}))
        found.plot(
            _shown(plan, x, grid), level=level, label=", ".join(filter(None, words)) or None, ax=ax
        )
    label_x(ax, x, is_date=x in plan.dates)
    if factors or others:
        ax.legend(title=literal(", ".join(factors)), fontsize="small")


def _intervals(
    estimate: Estimate, labels: Sequence[str], level: float, ax: Any, *, ranked: bool
) -> None:
    middle, (low, high) = estimate.quantile(0.5), estimate.interval(level)
    order = np.argsort(middle) if ranked else np.arange(len(middle))
    many = len(order) > _MOST_LABELS
    ax.vlines(range(len(order)), low[order], high[order], alpha=0.3 if many else 1, linewidth=1)
    ax.plot(middle[order], "." if many else "o", markersize=2 if many else 4)
    ticks = [] if many else [literal(labels[i]) for i in order]
    ax.set_xticks(range(len(ticks)), ticks, rotation=90 * (sum(map(len, ticks)) > 40))
    ax.margins(x=0.5 / len(order) + 0.02)


def _groups(
    plan: Plan, nodes: Sequence[Node], effect: Groups, j: int, level: float, ax: Any
) -> None:
    term: Any = nodes[0].fit.model.terms[effect.name]
    m, pick = len(term.levels), effect.as_written(np.eye(len(effect.slopes)))[[j]]
    blocks = {effect.name: sparse.kron(sparse.eye_array(m), pick, format="csr")}
    found = Estimate(tuple(node.fit._readout(node.weight, blocks, np.zeros(m)) for node in nodes))
    _intervals(found, list(map(str, term.levels)), level, ax, ranked=True)
    ax.set(
        title=literal(effect.row(f"{j}.sd").removeprefix("sd")), xlabel=f"{m:,} levels, in order"
    )


def _term(plan: Plan, nodes: Sequence[Node], names: list[str], level: float, ax: Any) -> None:
    def estimate(rows: Scope) -> Estimate:
        return Estimate(readouts(plan, nodes, rows, names, whole=False))

    columns, own = columns_of(plan, names), nodes[0].fit.model.terms.get(names[-1])
    is_map = any(isinstance(effect, Areas) and effect.name in names for effect in plan.effects)
    if isinstance(own, Matern) and len(columns) == 2:
        x, y = sorted(columns, key=names[-1].rindex)
        grid = np.meshgrid(
            *(np.linspace(min(v), max(v), 40) for v in map(plan.data.values.__getitem__, (x, y)))
        )
        places = np.reshape(grid, (2, -1))
        estimate(plan.some_rows([0] * places.shape[1], **{x: places[0], y: places[1]})).plot_field(
            places.T, ax=ax
        )
        ax.set(xlabel=literal(x), ylabel=literal(y))
    elif _kinds(plan, columns)[0] and not is_map:
        _curves(plan, nodes, names, estimate, columns, level, ax)
    else:
        rows = _distinct(plan, sorted(columns))
        labels = [_caption(plan, sorted(columns), row) for row in rows]
        _intervals(estimate(plan.some_rows(rows)), labels, level, ax, ranked=is_map)
    ax.set_title(literal(textwrap.fill(" + ".join(names), 40)))


def terms(
    plan: Plan, nodes: Sequence[Node], posterior: Posterior | None, level: float, figure: Any
) -> Any:
    grouped = {e.name: e for e in plan.effects if isinstance(e, Groups)}
    fixed, together = len(plan.fixed.coding.products), dict[Any, list[str]]()
    for i, name in enumerate(term_names(plan)):
        if (columns := frozenset(columns_of(plan, [name]))) and name not in grouped:
            together.setdefault(columns if i < fixed else name, []).append(name)
    # An interaction means little without the terms within it.
    for key in (key for key in together if isinstance(key, frozenset)):
        within = [
            n
            for other, names in together.items()
            if isinstance(other, frozenset) and other < key
            for n in names
        ]
        together[key] = list(dict.fromkeys(within + together[key]))
    sets = [key for key in together if isinstance(key, frozenset)]
    panels: list[Any] = [
        functools.partial(_term, plan, nodes, names, level)
        for key, names in together.items()
        if not (key in sets and any(key < other for other in sets))
    ]
    panels += [
        functools.partial(_groups, plan, nodes, effect, j, level)
        for effect in grouped.values()
        if not effect.varies_by_level
        for j in range(len(effect.slopes))
    ]
    if not (count := len(panels) + len(plan.parameters)):
        raise ValueError("The formula has no term to plot.")
    across = 2 if count == 4 else min(count, 3)
    down = -(-count // across)
    figure = figure or pyplot().figure(figsize=(4.2 * across, 3.2 * down), layout="constrained")
    axes = [figure.add_subplot(down, across, i + 1) for i in range(count)]
    for panel, ax in zip(panels, axes, strict=False):
        panel(ax)
        ax.title.set_fontsize("medium")
    for own, ax in zip(plan.parameters, axes[len(panels) :], strict=True):
        assert posterior is not None
        density(ax, posterior.marginal(own.name), own)
    return figure


def fit(plan: Plan, nodes: Sequence[Node], level: float, ax: Any) -> Any:
    likelihood: Any = nodes[0].fit.model.likelihood
    if plan.response.family == "cox" or plan.response.is_transformed:
        raise ValueError("This response has no one scale to draw the fit on. Use plot_terms().")
    ax, every = axes_or_new(ax), term_names(plan)
    shared = [
        name
        for name in every
        if not any(isinstance(e, Groups) and e.name == name for e in plan.effects)
    ]
    columns = columns_of(plan, shared).union(*(e.columns for e in plan.response.offsets))
    rows = np.unique(np.linspace(0, plan.data.n_rows - 1, _MOST_POINTS).astype(int))
    y = (likelihood.y / np.maximum(getattr(likelihood, "trials", 1), 1))[rows]

    def mean(at: Scope, names: list[str] = shared) -> Estimate:
        return Estimate(readouts(plan, nodes, at, names, whole=True), None, np.ones(at.n_rows))

    smooth, factors = _kinds(plan, columns)
    levels = _distinct(plan, factors)
    if (
        len(smooth) == 1
        and len(levels) <= _MOST_CURVES
        and not any(isinstance(e, Areas) for e in plan.effects)
    ):
        _curves(plan, nodes, shared, mean, columns, level, ax)
        x, captions = (
            plan.data.values[smooth[0]][rows],
            np.array([_caption(plan, factors, row) for row in rows]),
        )
        for row, line in zip(levels, ax.lines[-len(levels) :], strict=True):
            own = captions == _caption(plan, factors, row)
            colour = line.get_color() if factors else "0.45"
            ax.plot(
                _shown(plan, smooth[0], x[own]), y[own], ".", color=colour, markersize=4, zorder=1
            )
    else:
        fitted = mean(plan.some_rows(rows), every).mean
        ax.plot(fitted, y, ".", markersize=4, alpha=0.6)
        ax.plot(*[[fitted.min(), fitted.max()]] * 2, color="0.3", linewidth=1)
        ax.set_xlabel("fitted mean")
    ax.set_ylabel(literal(plan.response.expression.text))
    return ax
