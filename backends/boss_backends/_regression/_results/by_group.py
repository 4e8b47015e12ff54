"""What each group has of its own: its parameters, and its curve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from boss_asktell._base.checks import fraction
from boss_asktell._base.derived import nearest
from boss_asktell._base.doubts import Doubt, issue
from boss_asktell._base.plotting import axes_or_new, literal, pyplot
from boss_asktell._base.tables import interval_labels
from boss_asktell._base.types import Array, Indices

from ...lgm import CurvedEstimate
from ...lgm._results.categories import mean_response
from .._columns.scope import Scope
from .._columns.times import Clock, pandas
from .._fitting.plan import Plan
from .plots import distinct_rows, kinds_of, observed, on_axis
from .readouts import Node, blocks_at, columns_of, curved, readouts, term_names, terms_of_noise
from .steps import label_x

_MOST_GROUPS, _MOST_BANDS, _POINTS = 48, 6, 80


def _require_column(plan: Plan, name: Any, argument: str) -> None:
    if name not in (known := list(plan.data.columns)):
        raise ValueError(
            f"{argument} is {name!r}, which is not a column of the model. "
            f"{nearest(str(name), known)} It has {known}."
        )


def _members(plan: Plan, by: str | None) -> dict[Any, Indices]:
    """The rows of each level."""
    if by is None:
        return {None: np.arange(plan.data.n_rows)}
    labels, found = plan.data.own(by).labels, dict[Any, list[int]]()
    for row in (*distinct_rows(plan, [by]), *range(len(labels))):
        found.setdefault(labels[row], []).append(row)
    return {label: np.array(rows[1:]) for label, rows in found.items()}


def _typical(plan: Plan, members: Sequence[Indices], each: int, changed: dict[str, Array]) -> Scope:
    """`each` rows for every group, with each column at its median there, or its commonest label."""
    columns = dict(plan.data.some_rows([0] * (each * len(members)), changed).columns)
    for name in columns.keys() - changed.keys():
        own, chosen = plan.data.own(name), []
        for rows in members:
            if own.is_factor:
                labels = [own.labels[row] for row in rows]
                chosen.append(rows[labels.index(max(dict.fromkeys(labels), key=labels.count))])
            else:
                chosen.append(rows[np.argsort(own.numbers[rows])[len(rows) // 2]])
        columns[name] = own[np.repeat(chosen, each)]
    return plan.data.new_rows(columns, each * len(members))


def table(plan: Plan, nodes: Sequence[Node], by: str | None, level: float) -> Any:
    variation, pd = plan.variation, pandas()
    if variation is None or not (
        varied := [v for v in variation.varied if v is not variation.noise]
    ):
        raise ValueError("group_table needs some of alpha in varies=. Otherwise, use effect().")
    if by is None:
        groups = (e for own in varied for g in own.terms.grouped for e in g.group)
        named = {name for e in groups for name in e.columns} or set[str]().union(
            *(e.columns for own in varied for e in own.terms.predictors)
        )
        if len(named) != 1:
            raise ValueError(f"by must say which of {sorted(named)} has the groups.")
        (by,) = named
    _require_column(plan, by, "by")
    members, parts = _members(plan, by), {}
    rows = _typical(plan, list(members.values()), 1, {})
    each = [blocks_at(plan, node, rows, term_names(plan), centred=False) for node in nodes]
    for own in varied:
        found = CurvedEstimate(
            tuple(
                curved(node, variation.parameter(own, plan.scope(node.alpha, rows), blocks))
                for node, blocks in each
            ),
            kind="link",
        )
        alpha = next(p for p in plan.parameters if p.name == own.parameter)
        kinds = [alpha.kind, "number" if alpha.kind == "number" else "duration", *[alpha.kind] * 2]
        figures = map(alpha.clock.shown, (found.mean, found.sd, *found.interval(level)), kinds)
        columns = dict(zip(["mean", "sd", *interval_labels(level)], figures, strict=True))
        parts[own.parameter] = pd.DataFrame(columns).set_axis(list(members))
    return pd.concat(parts, names=["parameter", by])


def _period(plan: Plan, nodes: Sequence[Node], fold: Any, x: str) -> float:
    names = [own.name for own in plan.parameters]
    if isinstance(fold, str) and fold in names:  # the median, as there may be several modes
        values, weights = np.transpose(
            sorted((n.alpha[names.index(fold)], n.weight) for n in nodes)
        )
        return float(values[np.searchsorted(np.cumsum(weights), weights.sum() / 2)])
    try:
        period = float(Clock.of([plan.data.columns[x]]).days(fold))
    except (TypeError, ValueError):
        period = np.nan
    if not 0 < period < np.inf:
        raise ValueError(f"fold must be a positive period, or one of {names}; got {fold!r}.")
    return period


def _axes(count: int, ax: Any, *, panels: bool) -> list[Any]:
    if not panels:
        return [axes_or_new(ax)] * count
    if ax is not None:
        raise ValueError("panels=True makes a figure of its own, so leave out ax.")
    across = int(np.ceil(np.sqrt(count)))
    down = -(-count // across)
    figure = pyplot().figure(figsize=(1 + 2.1 * across, 0.6 + 1.8 * down), layout="constrained")
    axes = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
    for spare, above in zip(axes[count:], axes[count - across :], strict=False):
        spare.remove()
        above.tick_params(labelbottom=True)
    return list(axes[:count])


def plot(
    plan: Plan,
    nodes: Sequence[Node],
    x: str | None,
    by: str | None,
    fold: Any,
    level: float,
    ax: Any,
    *,
    panels: bool,
) -> Any:
    y, spared = observed(plan, nodes), terms_of_noise(plan)
    others = {e.name for e in plan.effects if e.is_by_group and by not in e.columns}
    terms = [name for name in term_names(plan) if name not in others | spared]
    if x is None:
        smooth = kinds_of(plan, (columns_of(plan, terms) | plan.columns_of_curve) - {by})[0]
        if len(smooth) != 1:
            raise ValueError(f"x must name the column to plot against, such as one of {smooth}.")
        (x,) = smooth
    for name, argument in ((x, "x"), (by or x, "by")):
        _require_column(plan, name, argument)
    if (column := plan.data.own(x)).is_factor:
        raise ValueError(f"x must be numbers or dates, but {x!r} is text. Pass it as by=.")
    if len(members := _members(plan, by)) > _MOST_GROUPS:
        issue(Doubt("many groups", f"Only the first {_MOST_GROUPS} levels of {by} are drawn."))
        members = dict(list(members.items())[:_MOST_GROUPS])
    values, count = column.numbers, len(members)
    places = np.linspace(values.min(), values.max(), _POINTS * (1 if count > _MOST_BANDS else 3))
    at_data, at_places = on_axis(plan, x, values), on_axis(plan, x, places)
    if fold is not None:  # the middle cycle, where the period's error moves the curve least
        period, at_places = _period(plan, nodes, fold, x), np.linspace(0, 1, len(places))
        places = period * (np.floor(values.mean() / period) + at_places)
        at_data = values / period % 1
    rows = _typical(plan, list(members.values()), len(places), {x: np.tile(places, count)})
    mean = mean_response(readouts(plan, nodes, rows, terms, whole=True, noise=not spared))
    tail = (1 - fraction(level, "level")) / 2
    curves = mean.quantile([0.5, tail, 1 - tail]).reshape(3, count, -1).swapaxes(0, 1)
    axes, colours = (
        _axes(count, ax, panels=panels),
        pyplot().get_cmap("tab20" if count > 10 else "tab10"),
    )
    for i, ((label, own), (median, *band), at) in enumerate(
        zip(members.items(), curves, axes, strict=True)
    ):
        colour = colours(0 if panels else i % colours.N)
        at.plot(at_places, median, color=colour, linewidth=1.2, label=literal(str(label)))
        at.plot(
            at_data[own], y[own], ".", color=colour if by and not panels else "0.3", markersize=4
        )
        if panels or count <= _MOST_BANDS:
            at.fill_between(at_places, *band, color=colour, alpha=0.2, linewidth=0)
        if panels and by:
            at.set_title(literal(f"{by} {label}"), fontsize="medium")
    along = literal(x if fold is None else f"phase of {x}, for a period of {period:.6g}")
    if panels:
        axes[0].figure.supxlabel(along)
        axes[0].figure.supylabel(literal(plan.response.expression.text))
        return axes[0].figure
    label_x(axes[0], x, column.kind if fold is None else "number")
    axes[0].set(xlabel=along, ylabel=literal(plan.response.expression.text))
    if by and count <= colours.N:
        axes[0].legend(title=literal(by), fontsize="small", ncols=1 + count // 7, frameon=False)
    return axes[0]
