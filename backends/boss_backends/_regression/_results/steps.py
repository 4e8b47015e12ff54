"""The posterior of an alpha that places steps, from the sampler's, which counts stretches."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from boss_asktell import Marginal, Posterior
from boss_asktell._base.checks import optional_import
from boss_asktell._base.doubts import Voice
from boss_asktell._base.marginal import tabulate
from boss_asktell._base.needles import draw_needles
from boss_asktell._base.plotting import literal, pyplot
from boss_asktell._base.tables import Report, interval_labels, summary_row, table
from boss_asktell._base.types import Array, Seed

from .._fitting.alpha import Parameter
from .._fitting.order import Order

_CELLS = 4000  # in all, over which the prior's shape within the stretches is tabulated
_DRAWS = 20_000  # for correlations, to 0.007


class StepPosterior(Posterior):
    """Within a stretch the likelihood is constant, so the posterior has the prior's shape."""

    _counted: Posterior
    _parameters: Sequence[Parameter]
    _order: Order
    _owner: Any

    def __init__(self, counted: Posterior, order: Order, owner: Any) -> None:
        vars(self).update(
            _counted=counted, _parameters=order.parameters, _order=order, _owner=owner
        )
        vars(self).update({f.name: getattr(counted, f.name) for f in attrs.fields(Posterior)})

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._owner, "posterior")

    def _values(self, counted: Array, within: Any = 0.5) -> Array:
        shares = np.broadcast_to(within, counted.shape)
        return np.stack(
            [p.value(counted[..., j], shares[..., j]) for j, p in enumerate(self._parameters)], -1
        )

    def marginal(self, parameter: str | int | None = None) -> Marginal:
        counted, own = (
            self._counted.marginal(parameter),
            self._parameters[self._box.axis(parameter)],
        )
        if own.edges is None:
            return counted
        places = own.first + np.arange(len(own.edges) - 1)
        parts = np.ceil((masses := counted.pdf(places)) * _CELLS + 1e-9).astype(int)
        edges = own.first + np.append(0, np.cumsum(np.repeat(1 / parts, parts)))
        return tabulate(own.value(edges, 0), np.repeat(masses / parts, parts))

    def sample(self, n: int, seed: Seed = None) -> Array:
        counted = self._counted.sample(n, rng := np.random.default_rng(seed))
        return self._order.sorted(self._values(counted, rng.random(counted.shape)))

    def logpdf(self, points: ArrayLike) -> Array:
        at = self._box.points(points, "points")
        within = np.where(self._order.holds(at), 0.0, -np.inf)
        for j, own in enumerate(self._parameters):
            if own.edges is not None:
                place = own.searched(at[:, j])
                within += own.log_prior(at[:, j]) - own.log_mass(place)
                at[:, j] = place
        return self._counted.logpdf(at) + within - self._order.log_ties(at)

    def _widths_near(self, place: Array) -> Array:
        return self.sd

    def predict(self, points: ArrayLike) -> Any:
        raise TypeError("A step's posterior has no smooth surrogate. Use logpdf().")

    def gradient(self, points: ArrayLike) -> Any:
        return self.predict(points)

    @cached_property
    def mode(self) -> Array:
        return self._values(self._counted.mode)

    @cached_property
    def modes(self) -> tuple[tuple[Array, float], ...]:
        return tuple((self._values(place), mass) for place, mass in self._counted.modes)

    @cached_property
    def mean(self) -> Array:
        return np.array([self.marginal(name).mean for name in self.names])

    @cached_property
    def covariance(self) -> Array:
        sd = np.array([self.marginal(name).sd for name in self.names])
        offsets = self._box.wrap(self.sample(_DRAWS, 0) - self.mean, -self._box.periods / 2)
        offsets *= sd / np.maximum(np.linalg.norm(offsets, axis=0), 1e-300)
        return offsets.T @ offsets

    def _summary(self, level: float, voice: Voice) -> str:
        parts = zip(
            self.names, self.sd, np.c_[self.mode, self.mean], self.interval(level), strict=True
        )
        rows = [
            ["", "mode", "mean", "sd", *interval_labels(level)],
            *itertools.starmap(summary_row, parts),
        ]
        lines = [table(rows), f"log evidence {self.log_evidence:.2f}"]
        return Report("\n".join([*lines, *(f"Warning: {voice(doubt)}" for doubt in self._doubts)]))

    def plot(self, *, ax: Any = None, figure: Any = None) -> Any:
        """Each parameter's density; given `ax`, the first one's."""
        if ax is None:
            figure = figure or pyplot().figure(layout="constrained")
        axes = [ax] if ax else figure.subplots(len(self.names), squeeze=False)[:, 0]
        for panel, own in zip(axes, self._parameters, strict=False):
            density(panel, self.marginal(own.name), own)
        return ax or figure


def density(ax: Any, marginal: Marginal, parameter: Parameter) -> None:
    show = parameter.clock.on_the_wall if parameter.kind == "date" else np.asarray
    if draw_needles(ax, marginal, show):
        label_x(ax, parameter.name, parameter.kind)
        return
    edges = marginal._edges
    low, high = np.interp([1e-3, 1 - 1e-3], marginal._cumulative, edges)
    ax.fill_between(
        show(edges), np.append(marginal._density, 0), step="post", alpha=0.6, linewidth=0
    )
    label_x(ax, parameter.name, parameter.kind)
    ax.set(ylabel="posterior", ylim=(0, None))
    ax.set_xlim(show([low - (high - low) / 10, high + (high - low) / 10]))


def label_x(ax: Any, name: str, kind: str) -> None:
    ax.set_xlabel(literal(name) + ", in days" * (kind == "duration"))
    if kind == "date":
        dates = optional_import("matplotlib.dates", "plot")
        ax.xaxis.set_major_locator(ticks := dates.AutoDateLocator(minticks=2, maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks))
