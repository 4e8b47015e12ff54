"""Figures of a posterior."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from scipy import ndimage

from .._base.checks import optional_import
from .._base.density_plots import draw_lobes
from .._base.marginal import Marginal
from .._base.plotting import literal, pyplot
from .._base.sample import WeightedSample
from .._base.types import Array
from .._history.box import Box
from .._history.state import State
from .._history.window import Window

_POINTS = "C3"


class Drawn(Protocol):
    """What the figures read of a posterior."""

    @property
    def _box(self) -> Box: ...

    @property
    def _window(self) -> Window: ...

    @property
    def _state(self) -> State: ...

    @property
    def _sample(self) -> WeightedSample: ...

    def marginal(self, parameter: int) -> Marginal: ...

    def logpdf(self, points: Array) -> Array: ...

    def predict(self, points: Array) -> tuple[Array, Array]: ...


def _whole(posterior: Drawn, axis: int) -> tuple[float, float]:
    return float(posterior._window.low[axis]), float(posterior._window.high[axis])


def _told(posterior: Drawn) -> Array:
    return posterior._window.unwrap(posterior._state.points)


def _usable(posterior: Drawn, points: Array) -> Array:
    """The nearest points at which the posterior can be asked."""
    return posterior._window.from_unit(posterior._window.to_unit(points).clip(0, 1))


def _bulk(posterior: Drawn, axis: int) -> tuple[float, float]:
    """The part of an axis that holds the mass, with a margin, within the window."""
    line = posterior._window.along(axis)
    low, high = line.to_unit(posterior.marginal(axis).quantile([0.003, 0.997])[:, None])[:, 0]
    margin = (high - low) / 4 + (1.5 / line.cells[0] if line.cells[0] else 0)
    if line.box.periods[0] and not 0 <= high - low < 0.7:
        return _whole(posterior, axis)
    ends = line.spread(np.array([[low - margin], [high + margin]]).clip(0, 1))
    return float(ends[0, 0]), float(ends[1, 0])


def _is_log(posterior: Drawn, axis: int, ends: tuple[float, float]) -> bool:
    return posterior._box.parameters[axis].log_scale and ends[1] > 10 * ends[0]


def _spaced(posterior: Drawn, axis: int, ends: tuple[float, float], n: int) -> Array:
    """Evenly, as they are drawn."""
    spacing = np.geomspace if _is_log(posterior, axis, ends) else np.linspace
    return np.asarray(spacing(*ends, n)).clip(*ends)


def _set_axis(posterior: Drawn, ax: Any, which: str, axis: int, ends: tuple[float, float]) -> None:
    if _is_log(posterior, axis, ends):
        ax.set(**{f"{which}scale": "log"})
        ticker, ticks = optional_import("matplotlib.ticker", "plot"), getattr(ax, f"{which}axis")
        ticks.set_minor_formatter(ticker.NullFormatter())
        if ends[1] < 100 * ends[0]:  # too few powers of ten to read by
            ticks.set_major_locator(ticker.LogLocator(subs=(1, 3)))
            ticks.set_major_formatter("{x:g}")
    else:
        ax.ticklabel_format(axis=which, useOffset=False)
        ax.locator_params(axis=which, nbins=5, integer=bool(posterior._box.integer[axis]))
    if period := posterior._box.periods[axis]:  # the axis runs on over the seam
        low, ticker = posterior._box.low[axis], optional_import("matplotlib.ticker", "plot")
        locator = ticker.MaxNLocator(5, integer=bool(posterior._box.integer[axis]))
        ticks = getattr(ax, f"{which}axis")
        labels = [
            (place + shift, f"{place:g}")
            for shift in (0, period)
            for place in locator.tick_values(*np.subtract(ends, shift))
            if low <= place < low + period - np.ptp(ends) / 12
        ]
        ticks.set_ticks(*zip(*labels, strict=True))
    ax.set(**{f"{which}lim": ends, f"{which}label": literal(posterior._box.names[axis])})


def _density(posterior: Drawn, ax: Any, axis: int, *, as_drawn: bool = False) -> None:
    """`as_drawn` shows that of the logarithm on a log axis, as the contours beside it do."""
    ends, marginal = _bulk(posterior, axis), posterior.marginal(axis)
    if draw_lobes(ax, marginal):
        ax.set_xlabel(literal(posterior._box.names[axis]))
        return
    line = posterior._window.along(axis)
    quantiles = line.unwrap(marginal.quantile(np.linspace(0.003, 0.997, 400))[:, None])
    x = np.union1d(_spaced(posterior, axis, ends, 400), quantiles)
    x = np.union1d(x, _spaced(posterior, axis, _whole(posterior, axis), 200))
    if whole := bool(line.cells[0]):
        x = np.unique(np.round(x.clip(line.low + 0.5, line.high - 0.5)))
    most_bars = 150
    if whole and np.ptp(ends) < most_bars:
        ax.bar(x, marginal.pdf(x), color="C0", alpha=0.6)
    else:
        heights = marginal.pdf(x) * (x if as_drawn and _is_log(posterior, axis, ends) else 1)
        ax.plot(x, heights, color="C0")
        ax.fill_between(x, heights, color="C0", alpha=0.2, linewidth=0)
    told = _told(posterior)[:, axis]
    ax.plot(told, np.full(len(told), 0.02), "|", color=_POINTS, transform=ax.get_xaxis_transform())
    _set_axis(posterior, ax, "x", axis, ends)
    ax.set(ylabel="probability" if whole else "density", ylim=(0, None))


def _log_surrogate(posterior: Drawn, ax: Any, scale: str) -> None:
    state = posterior._state
    told, values, bulk = _told(posterior)[:, 0], state.values, _bulk(posterior, 0)
    x = np.unique(
        np.concatenate(
            [
                _spaced(posterior, 0, _whole(posterior, 0), 800),
                _spaced(posterior, 0, bulk, 200),
                told,
                posterior._window.spread(
                    posterior._sample.points[:: len(posterior._sample.points) // 20_000 + 1]
                )[:, 0]
                if posterior._state.guide
                else [],
            ]
        )
    )
    x = x[(x >= posterior._window.low) & (x <= posterior._window.high)]
    mean, sd = posterior.predict(at := _usable(posterior, x[:, None]))
    mean[np.isinf(posterior.logpdf(at))] = np.nan
    ax.fill_between(
        x, mean - 2 * sd, mean + 2 * sd, color="C0", alpha=0.2, linewidth=0, label="± 2 SD"
    )
    ax.plot(
        x,
        mean,
        color="C0",
        linewidth=1,
        label="GP mean" if state.guide is None else "corrected guide",
    )
    ax.plot(told, values, "o", color=_POINTS, markersize=3.5, label="evaluations")
    top = np.nanmax(values)
    depth = np.clip(top - np.min(values[np.isfinite(values)]), 2, 300)
    for chosen, marker, label in (
        (values < top - depth, "v", "far below"),
        (np.isnan(values), "x", "failed"),
    ):
        if chosen.any():
            ax.plot(
                told[chosen],
                np.full(chosen.sum(), 0.03),
                marker,
                color="0.3",
                label=label,
                transform=ax.get_xaxis_transform(),
            )
    _set_axis(posterior, ax, "x", 0, _whole(posterior, 0))
    if scale == "log" and x[0] > 0:  # as the density beside it has
        ax.set_xscale(scale)
        ax.xaxis.set_major_formatter("{x:g}")
    ax.set(ylabel="log posterior", ylim=(top - 1.12 * depth, top + 0.25 * depth))
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend(loc="upper left", ncols=3, fontsize="small", frameon=False)


def _pair(posterior: Drawn, ax: Any, i: int, j: int) -> None:
    """Parameter i across and j up, shaded by the regions of 50, 80, 95 and 99% of the mass."""
    ends, exact = (_bulk(posterior, i), _bulk(posterior, j)), len(posterior._box.names) == 2
    edges = [
        _spaced(posterior, axis, span, 161 if exact else 49)
        for axis, span in zip((i, j), ends, strict=True)
    ]
    x, y = np.meshgrid(*[(e[1:] + e[:-1]) / 2 for e in edges], indexing="ij")
    if exact:
        masses = np.exp(
            posterior.logpdf(_usable(posterior, np.column_stack([x.ravel(), y.ravel()])))
        ).reshape(x.shape)
        masses *= np.outer(*map(np.diff, edges))
    else:
        counted = np.histogramdd(
            posterior._window.spread(posterior._sample.points)[:, [i, j]],
            edges,
            weights=posterior._sample.weights,
        )[0]
        masses = ndimage.gaussian_filter(counted, 1.0)
    ordered = np.sort(masses.ravel())[::-1]
    levels = ordered[np.searchsorted(np.cumsum(ordered) / ordered.sum(), [0.99, 0.95, 0.8, 0.5])]
    ax.contourf(
        x,
        y,
        masses,
        np.unique([*levels, 1.01 * ordered[0]]),
        colors=["#deebf7", "#b3d3e8", "#74b0d6", "#3182bd"],
    )
    ax.plot(
        *_told(posterior)[:, [i, j]].T,
        ".",
        color=_POINTS,
        markersize=4 if exact else 2.5,
    )
    _set_axis(posterior, ax, "x", i, ends[0])
    _set_axis(posterior, ax, "y", j, ends[1])


def posterior(posterior: Drawn, ax: Any, figure: Any) -> Any:
    d = len(posterior._box.names)
    if ax is not None:
        if d > 2 or figure is not None:
            raise ValueError(
                "ax takes one or two parameters, and no figure. Pass figure= alone for a corner "
                "plot."
            )
        _density(posterior, ax, 0) if d == 1 else _pair(posterior, ax, 0, 1)
        return ax
    if figure is None:
        figure = pyplot().figure(
            figsize=(9.5, 3.6) if d == 1 else (2 + 2 * d,) * 2, layout="constrained"
        )
    if d == 1:
        left, right = figure.subplots(1, 2)
        _density(posterior, left, 0)
        _log_surrogate(posterior, right, left.get_xscale())
        return figure
    grid = figure.add_gridspec(d, d)
    for row in range(d):
        for column in range(row + 1):
            panel = figure.add_subplot(grid[row, column])
            if row == column:
                _density(posterior, panel, row, as_drawn=True)
                panel.set(yticks=[], ylabel="")
            else:
                _pair(posterior, panel, column, row)
            panel.label_outer()
    return figure
