"""The posterior of an alpha that places steps, from the sampler's, which counts stretches."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from boss_asktell import Diagnostics, Marginal, Posterior
from boss_asktell._base.checks import as_floats, optional_import
from boss_asktell._base.circle import wrapped
from boss_asktell._base.density_plots import draw_filled, draw_lobes
from boss_asktell._base.doubts import Doubt, texts
from boss_asktell._base.marginal import tabulate
from boss_asktell._base.plotting import literal, pyplot
from boss_asktell._base.tables import Report, interval_labels, summary_row, table
from boss_asktell._base.types import Array, Seed

from .._fitting.alpha import Parameter
from .._fitting.order import Order
from .._fitting.plan import Plan

_DRAWS = 20_000  # for correlations, to 0.007


class StepPosterior(Posterior):
    """Within a stretch the likelihood is constant, so the posterior has the prior's shape."""

    _counted: Posterior
    _heard: Sequence[Doubt]  # about that
    _parameters: Sequence[Parameter]
    _order: Order
    _owner: Any

    def __init__(self, counted: Posterior, heard: Sequence[Doubt], plan: Plan, owner: Any) -> None:
        vars(self).update(_counted=counted, _heard=heard, _owner=owner)
        vars(self).update(_parameters=plan.parameters, _order=plan.order)

    @property
    def names(self) -> tuple[str, ...]:
        return self._counted.names

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return self._counted.diagnostics

    @property
    def warnings(self) -> tuple[str, ...]:
        return texts(self._heard)

    @property
    def log_evidence(self) -> float:
        return self._counted.log_evidence

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self._owner, "posterior")

    def _values(self, counted: Array) -> Array:
        return np.stack([p.value(counted[..., j]) for j, p in enumerate(self._parameters)], -1)

    def marginal(self, parameter: str | int | None = None) -> Marginal:
        counted = self._counted.marginal(parameter)
        own = self._parameters[
            self.names.index(parameter) if isinstance(parameter, str) else parameter or 0
        ]
        if own.edges is None:
            return counted
        places = own.first + np.arange(len(own.edges) - 1)
        cells = 4000  # in all, over which the prior's shape within the stretches is tabulated
        parts = np.ceil((masses := counted.pdf(places)) * cells + 1e-9).astype(int)
        edges = own.first + np.append(0, np.cumsum(np.repeat(1 / parts, parts)))
        return tabulate(own.value(edges, 0), np.repeat(masses / parts, parts))

    def sample(self, n: int, seed: Seed = None) -> Array:
        counted = self._counted.sample(n, rng := np.random.default_rng(seed))
        return self._order.spread(counted, rng)

    def logpdf(self, points: ArrayLike) -> Array:
        self._counted.logpdf(points)  # which refuses what is not points
        if hasattr(points, "keys") and set(self.names) <= set(points.keys()):
            points = np.transpose([cast(Any, points)[name] for name in self.names])
        at = np.array(as_floats(points, "points")).reshape(-1, len(self.names))
        within = np.where(self._order.holds(at), 0.0, -np.inf)
        for j, own in enumerate(self._parameters):
            if own.edges is not None:
                place = own.searched(at[:, j])
                within += own.log_prior(at[:, j]) - own.log_mass(place)
                at[:, j] = place
        shares = np.nan_to_num(self._order.log_share(at), neginf=0.0)
        return self._counted.logpdf(at) + within - shares

    @cached_property
    def mode_sds(self) -> Array:
        return np.tile(self.sd, (len(self.modes), 1))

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
    def sd(self) -> Array:
        return np.array([self.marginal(name).sd for name in self.names])

    @cached_property
    def covariance(self) -> Array:
        draws = self.sample(_DRAWS, 0)
        periods = np.array([own.period for own in self._parameters])
        offsets = wrapped(draws - self.mean, -periods / 2, periods)
        offsets *= self.sd / np.maximum(np.linalg.norm(offsets, axis=0), 1e-300)
        return offsets.T @ offsets

    def summary(self, level: float = 0.95) -> str:
        parts = zip(
            self.names, self.sd, np.c_[self.mode, self.mean], self.interval(level), strict=True
        )
        rows = [
            ["", "mode", "mean", "sd", *interval_labels(level)],
            *itertools.starmap(summary_row, parts),
        ]
        lines = [table(rows), f"log evidence {self.log_evidence:.2f}"]
        return Report("\n".join([*lines, *(f"Warning: {text}" for text in self.warnings)]))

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
    if not draw_lobes(ax, marginal, show):
        draw_filled(ax, marginal, show)
    label_x(ax, parameter.name, parameter.kind)


def label_x(ax: Any, name: str, kind: str) -> None:
    ax.set_xlabel(literal(name) + ", in days" * (kind == "duration"))
    if kind == "date":
        dates = optional_import("matplotlib.dates", "plot")
        ax.xaxis.set_major_locator(ticks := dates.AutoDateLocator(minticks=2, maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks))
