"""Estimates of functions of several predictors at once, which only joint draws can give."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from boss_asktell._base.checks import probabilities
from boss_asktell._base.plotting import axes_or_new, literal
from boss_asktell._base.types import Array, Indices

from .._likelihoods.cox import Cox
from .estimate import Estimate, Readout

# The most put an interval's end within 0.02 SDs. Fewer are drawn to keep the values at 320 MB.
_FEWEST, _MOST, _MOST_VALUES = 1000, 20_000, 4e7


class Simulated(Estimate):
    """Its summaries are of one set of draws, the same each time. `_observe` is the function."""

    @cached_property
    def _drawn(self) -> Array:
        size = max(len(self._readouts[0].offset), math.prod(self._shape))
        return self.sample(int(np.clip(_MOST_VALUES / size, _FEWEST, _MOST)), 0)

    def _pieces(self) -> Iterator[tuple[slice, Array]]:
        """Some of the rows at a time, with their draws."""
        yield slice(None), self._drawn

    def _summarised(self, summary: Callable[[slice, Array], Any]) -> Array:
        return np.concatenate([summary(*piece) for piece in self._pieces()], -len(self._shape))

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        mean, sd = self._summarised(lambda _, drawn: [drawn.mean(axis=0), drawn.std(axis=0)])
        return mean, sd

    def quantile(self, q: ArrayLike) -> Array:
        """Shaped like `mean`, after an axis for q if that is a list."""
        levels = probabilities(q, "q")
        return self._summarised(lambda _, drawn: np.quantile(drawn, levels, axis=0))

    def exceedance(self, threshold: ArrayLike) -> Array:
        """The probability that each value, taken alone, is above the threshold."""
        limit = np.broadcast_to(self._threshold(threshold), self._shape)
        return self._summarised(lambda rows, drawn: (drawn > limit[rows]).mean(axis=0))


@attrs.frozen(eq=False, slots=False, repr=False)
class Contrast(Simulated):
    """An `Estimate` of the difference or the ratio of two sets of means, from joint draws."""

    _is_ratio: bool = attrs.field(kw_only=True)
    _shares: Array | None = attrs.field(kw_only=True)  # (2, m): the rows' weights, if averaged
    _of: Estimate | None = attrs.field(default=None, kw_only=True)  # if they are not plain means

    @property
    def _shape(self) -> tuple[int, ...]:
        rest = () if self._of is None else self._of._shape[1:]
        return (self._readouts[0].n_values // 2 if self._shares is None else 1, *rest)

    def _label(self, i: int) -> str:
        return str(i) if self._of is None else self._of._label(i)

    def _observe(
        self, eta: Array, readout: Readout, theta: Array, rng: np.random.Generator
    ) -> Array:
        """The predictors are those of the first set, and then of the second."""
        observe = super()._observe if self._of is None else self._of._observe
        means = observe(eta, readout, theta, rng).reshape(len(eta), 2, -1, *self._shape[1:])
        if self._shares is not None:
            means = np.einsum("nsm...,sm->ns...", means, self._shares)[:, :, None]
        first, second = means.swapaxes(0, 1)
        return np.asarray(first / second if self._is_ratio else first - second)


@attrs.frozen(eq=False, slots=False, repr=False)
class SurvivalCurves(Simulated):
    """An `Estimate` of the chance of no event yet, of shape (rows, times).

    Given the predictors, each event adds to the baseline's cumulative hazard an exponential draw
    over the total hazard then at risk. The mean of that is Breslow's or Efron's estimate.
    """

    times: Array = attrs.field(kw_only=True)
    _n_events: Indices = attrs.field(kw_only=True)  # (rows, 2 + times), see `Cox._events_by`
    _names: tuple[str, ...] = attrs.field(kw_only=True)
    _step: ClassVar[Any] = "post"  # how the times are joined in a plot

    @property
    def _shape(self) -> tuple[int, ...]:
        return len(self._names), len(self.times)

    def _width(self, readout: Readout) -> int:
        cox: Any = readout.model.likelihood
        return max(super()._width(readout), 2 * len(cox._risk_sets.counts), math.prod(self._shape))

    def _observe(
        self, eta: Array, readout: Readout, theta: Array, rng: np.random.Generator
    ) -> Array:
        """The predictors are those of the data, and then of the new rows."""
        cox = readout.model.likelihood
        assert isinstance(cox, Cox)
        hazards = np.exp(eta - eta[:, : cox.n_rows].max(axis=1, keepdims=True)).T
        totals = cox._risk_sets.at_events(cox._times[:, None] * hazards[: cox.n_rows])
        jumps = rng.gamma(cox._risk_sets.counts[:, None], size=totals.shape) / totals
        found = np.empty((*self._shape, len(eta)))
        for first in np.unique(firsts := self._n_events[:, 0]):
            for last in np.unique(self._n_events[firsts == first, 1]):
                rows = np.flatnonzero((firsts == first) & (self._n_events[:, 1] == last))
                so_far = np.cumsum(np.pad(jumps[first:last], ((1, 0), (0, 0))), axis=0)
                baseline = so_far[self._n_events[rows[0], 2:] - first]
                found[rows] = np.exp(-hazards[cox.n_rows + rows, None] * baseline)
        return np.moveaxis(found, -1, 0)

    def plot(
        self,
        x: ArrayLike | None = None,
        *,
        data: tuple[ArrayLike, ArrayLike] | None = None,
        level: float = 0.95,
        label: str | None = None,
        ax: Any = None,
    ) -> Any:
        """Each row's median curve and band, against the times or `x`. Returns the axes."""
        ax, x = axes_or_new(ax), self.times if x is None else np.asarray(x)
        if x.shape != self.times.shape:
            raise ValueError(f"x must hold the {len(self.times)} times; got shape {x.shape}.")
        order = np.argsort(self.times)
        curves = np.stack([self.quantile(0.5), *self.interval(level)], axis=1)[..., order]
        for name, (median, *band) in zip(self._names, curves, strict=True):
            text = literal(name if label is None else f"{label}, {name}")
            style = f"steps-{self._step}" if self._step else "default"
            (line,) = ax.plot(x[order], median, drawstyle=style, linewidth=1.2, label=text)
            ax.fill_between(
                x[order], *band, step=self._step, color=line.get_color(), alpha=0.2, lw=0
            )
        if data is not None:
            ax.plot(*map(np.asarray, data), ".", color="0.45", markersize=2.5)
        most_named = 10  # curves in a legend
        if len(curves) <= most_named:
            ax.legend(frameon=False)
        ax.set(xlabel="time", ylabel="survival", ylim=(0, 1.02))
        return ax


@attrs.frozen(eq=False, slots=False, repr=False)
class LifetimeCurves(SurvivalCurves):
    """`SurvivalCurves` of a Weibull or log-normal fit, which go on beyond the follow-up."""

    _step: ClassVar[Any] = None

    def _width(self, readout: Readout) -> int:
        return max(readout.model.likelihood.n_rows, math.prod(self._shape))

    def _observe(
        self, eta: Array, readout: Readout, theta: Array, rng: np.random.Generator
    ) -> Array:
        eta, values = readout.outputs(eta, theta)
        likelihood: Any = readout.model.likelihood
        by_time = {name: np.asarray(value)[..., None] for name, value in values.items()}
        return np.asarray(likelihood._distribution(eta[..., None], **by_time).sf(self.times))
