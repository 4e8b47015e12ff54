"""Plots of a regression's terms, and of its fit."""

from __future__ import annotations

import functools
import itertools
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from boss_asktell import Posterior
from boss_asktell._base.plotting import axes_or_new, literal, pyplot
from boss_asktell._base.types import Array

from ...lgm import Estimate
from ...lgm._checks import Matrix
from ...lgm._likelihoods.censored import uncensored
from ...lgm._results.categories import mean_response
from .._columns.functions import MAKE_FACTORS
from .._columns.scope import OtherRowsError, Scope
from .._columns.times import Clock
from .._fitting.plan import Plan
from .._language.formula import name_of
from .._terms.protocol import Panel, even_grid
from .readouts import Node, columns_of, readouts, term_names
from .steps import density, label_x

_MOST_CURVES, _MOST_LABELS, _MOST_POINTS, _MAP = 6, 25, 3000, 40
Grid = Callable[[Array], Array]


def kinds_of(plan: Plan, columns: set[str]) -> tuple[list[str], list[str]]:
    """The columns that vary smoothly, the one with most values first; and the others."""
    labels = {
        name
        for e in plan.formula.predictors
        if e.function in MAKE_FACTORS
        for name in sorted(e.columns)[:1]
    }.union(*(effect.label_columns for effect in plan.effects))
    own = {name: plan.data.own(name) for name in sorted(columns)}
    smooth = [
        n for n, c in own.items() if not c.is_factor and len(c.present) > 2 and n not in labels
    ]
    return sorted(smooth, key=lambda n: -len(own[n].present)), [n for n in own if n not in smooth]


def distinct_rows(plan: Plan, columns: Sequence[str]) -> list[int]:
    """One row of the data for each combination of their values, in the order of their levels."""
    own = [plan.data.own(name) for name in columns]
    ranks = [c.mapped({label: i for i, label in enumerate(c.present)}) for c in own]
    first = {key: i for i, key in reversed(list(enumerate(zip(*ranks, strict=True))))}
    return [first[key] for key in sorted(first)] or [0]


def _caption(plan: Plan, columns: Sequence[str], row: int) -> str:
    return ", ".join(str(plan.data.own(name).labels[row]) for name in columns)


def on_axis(plan: Plan, name: str, x: Any) -> Any:
    column = plan.data.columns[name]
    return Clock.of([column]).on_the_wall(x) if column.kind == "date" else x


def _curves(
    plan: Plan,
    estimate: Callable[[Scope], Estimate],
    columns: set[str],
    grid: Grid,
    level: float,
    ax: Any,
) -> None:
    """Against one smooth column, for each level of the factors and two values of the others."""
    (x, *others), factors = kinds_of(plan, columns)
    places = grid(plan.data.own(x).numbers)
    settings = itertools.product(
        *(np.quantile(plan.data.own(n).numbers, [0.2, 0.8], method="nearest") for n in others)
    )
    for setting, row in itertools.islice(
        itertools.product(settings, distinct_rows(plan, factors)), _MOST_CURVES
    ):
        held = {name: np.full(len(places), v) for name, v in zip(others, setting, strict=True)}
        words = [
            _caption(plan, factors, row),
            *(f"{name} = {v[0]:.4g}" for name, v in held.items()),
        ]
        found = estimate(plan.data.some_rows([row] * len(places), held | {x: places}))
        found.plot(
            on_axis(plan, x, places),
            level=level,
            label=", ".join(filter(None, words)) or None,
            ax=ax,
        )
    label_x(ax, x, plan.data.columns[x].kind)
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


@attrs.frozen(eq=False)
class _TermPanels:
    plan: Plan
    nodes: Sequence[Node]
    level: float

    def _estimate(self, names: list[str], rows: Scope) -> Estimate:
        return Estimate(readouts(self.plan, self.nodes, rows, names, whole=False))

    def _titled(self, names: list[str], draw: Panel) -> Panel:
        def panel(ax: Any) -> None:
            try:
                draw(ax)
            except OtherRowsError:
                self._at_data(names, ax)
            ax.set_title(literal(textwrap.fill(" + ".join(names), 40)))

        return panel

    def _at_data(self, names: list[str], ax: Any) -> None:
        """What looks at other rows has values only at the data's."""
        found = self._estimate(names, self.plan.data)
        products = [p for p in self.plan.formula.fixed if name_of(p) in names]
        own = self.plan.scope(self.nodes[0].alpha).column(products[0][0]) if products else None
        if (
            len(products) == len(products[0] if products else ()) == 1
            and own
            and not own.is_factor
            and own.values.ndim == 1
        ):
            found.plot(own.numbers, level=self.level, ax=ax)
            ax.set_xlabel(literal(names[0]))
        else:
            found.plot(np.arange(self.plan.data.n_rows), level=self.level, ax=ax)
            ax.set_xlabel("row")

    def along(self, names: list[str], grid: Grid) -> Panel:
        if not kinds_of(self.plan, columns := columns_of(self.plan, names))[0]:
            return self.by_level(names, ranked=False)
        estimate = functools.partial(self._estimate, names)
        return self._titled(
            names, functools.partial(_curves, self.plan, estimate, columns, grid, self.level)
        )

    def by_level(self, names: list[str], *, ranked: bool) -> Panel:
        def draw(ax: Any) -> None:
            rows = distinct_rows(self.plan, columns := sorted(columns_of(self.plan, names)))
            labels = [_caption(self.plan, columns, row) for row in rows]
            found = self._estimate(names, self.plan.data.some_rows(rows))
            _intervals(found, labels, self.level, ax, ranked=ranked)

        return self._titled(names, draw)

    def surface(self, name: str, x: str, y: str) -> Panel:
        def draw(ax: Any) -> None:
            sides = (self.plan.data.own(column).numbers for column in (x, y))
            places = np.reshape(
                np.meshgrid(*(np.linspace(v.min(), v.max(), _MAP) for v in sides)), (2, -1)
            )
            rows = self.plan.data.some_rows([0] * _MAP**2, {x: places[0], y: places[1]})
            self._estimate([name], rows).plot_field(places.T, ax=ax)
            ax.set(xlabel=literal(x), ylabel=literal(y))

        return self._titled([name], draw)

    def coefficients(self, name: str, rows: Matrix, labels: Sequence[Any], title: str) -> Panel:
        def draw(ax: Any) -> None:
            zero = np.zeros(len(labels))
            found = Estimate(tuple(n.readout({name: rows}, zero) for n in self.nodes))
            _intervals(found, list(map(str, labels)), self.level, ax, ranked=True)
            ax.set_xlabel(f"{len(labels):,} levels, in order")

        return self._titled([title], draw)


def _fixed_sums(plan: Plan) -> list[list[str]]:
    """Terms of the same columns are drawn as one, and an interaction with the terms within it."""
    by_columns: dict[frozenset[str], list[str]] = {}
    for name in map(name_of, plan.fixed.coding.products):
        if columns := frozenset(columns_of(plan, [name])):
            by_columns.setdefault(columns, []).append(name)
    return [
        [name for other, names in by_columns.items() if other <= columns for name in names]
        for columns in by_columns
        if not any(columns < other for other in by_columns)
    ]


def terms(
    plan: Plan, nodes: Sequence[Node], posterior: Posterior | None, level: float, figure: Any
) -> Any:
    canvas, fitted = _TermPanels(plan, nodes, level), nodes[0].model.terms
    panels = [canvas.along(names, even_grid) for names in _fixed_sums(plan)]
    panels += [panel for e in plan.effects for panel in e.panels(fitted[e.name], canvas)]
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


def _over_data(
    plan: Plan, nodes: Sequence[Node], rows: Any, y: Array, level: float, ax: Any
) -> bool:
    """The mean as curves, if it has one smooth column and few levels. It says whether it has."""
    effects = [effect for effect in plan.effects if not effect.is_by_group]
    shared = [*map(name_of, plan.fixed.coding.products), *(effect.name for effect in effects)]
    columns = columns_of(plan, shared) | plan.columns_of_curve
    smooth, factors = kinds_of(plan, columns)
    levels = distinct_rows(plan, factors)
    if len(smooth) != 1 or len(levels) > _MOST_CURVES or not all(e.is_curve for e in effects):
        return False

    def mean(at: Scope) -> Estimate:
        return mean_response(readouts(plan, nodes, at, shared, whole=True))

    def grid(x: Array) -> Array:
        """The sparsest that any term asks for across the whole range."""
        own = [effect.grid(nodes[0].model.terms[effect.name], x) for effect in effects]
        return min((g for g in (*own, even_grid(x)) if np.isclose(np.ptp(g), np.ptp(x))), key=len)

    try:
        _curves(plan, mean, columns, grid, level, ax)
    except OtherRowsError:
        return False
    x = plan.data.own(smooth[0]).numbers[rows]
    captions = np.array([_caption(plan, factors, row) for row in rows])
    for row, line in zip(levels, ax.lines[-len(levels) :], strict=True):
        own = captions == _caption(plan, factors, row)
        colour = line.get_color() if factors else "0.45"
        ax.plot(on_axis(plan, smooth[0], x[own]), y[own], ".", color=colour, markersize=4, zorder=1)
    return True


def observed(plan: Plan, nodes: Sequence[Node]) -> Array:
    y = plan.response.family.observed(uncensored(nodes[0].model.likelihood))
    if y is None or plan.response.is_transformed:
        raise ValueError("This response has no one scale to draw the fit on. Use plot_terms().")
    return y


def fit(plan: Plan, nodes: Sequence[Node], level: float, ax: Any) -> Any:
    y = observed(plan, nodes)
    ax = axes_or_new(ax)
    rows = np.unique(np.linspace(0, plan.data.n_rows - 1, _MOST_POINTS).astype(int))
    if not _over_data(plan, nodes, rows, y[rows], level, ax):
        whole = readouts(plan, nodes, plan.data, term_names(plan), whole=True)
        fitted = mean_response(tuple(part.at(rows) for part in whole)).mean
        ax.plot(fitted, y[rows], ".", markersize=4, alpha=0.6)
        ax.plot(*[[fitted.min(), fitted.max()]] * 2, color="0.3", linewidth=1)
        ax.set_xlabel("fitted mean")
    ax.set_ylabel(literal(plan.response.expression.text))
    return ax
