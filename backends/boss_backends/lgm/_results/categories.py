"""Estimates for ordered categories, which depend on the thresholds as well as the predictor."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from boss_asktell._base.plotting import axes_or_new
from boss_asktell._base.threads import single_threaded
from boss_asktell._base.types import Array, Indices

from .._likelihoods.ordinal import Ordinal
from . import plots
from .curved import CurvedEstimate
from .estimate import Estimate, Readout
from .simulated import Simulated

# Quasi-random points. The most put an interval's end within 0.02 SDs, and the fewest within 0.1.
_FEWEST, _MOST, _MOST_VALUES = 2**9, 2**13, 2**24
_AT_ONCE = 2**20


@attrs.frozen(eq=False, slots=False, repr=False)
class OrdinalEstimate(Simulated):
    """An `Estimate` of each category's probability, (rows, categories); or of the mean, (rows,)."""

    _kind: str = attrs.field(kw_only=True)  # "probability", "mean" or "threshold"
    _names: tuple[str, ...] | None = attrs.field(default=None, kw_only=True)  # of the categories

    @property
    def _likelihood(self) -> Ordinal:
        likelihood = self._readouts[0].model.likelihood
        assert isinstance(likelihood, Ordinal)
        return likelihood

    @property
    def _categories(self) -> tuple[str, ...]:
        return self._names or tuple(map(str, self._likelihood.levels))

    @property
    def _shape(self) -> tuple[int, ...]:
        m, count = len(self._readouts[0].offset), len(self._categories)
        return {"probability": (m, count), "threshold": (m, count - 1), "mean": (m,)}[self._kind]

    def _label(self, i: int) -> str:
        row, k = divmod(i, len(self._categories))
        return f"{row}, {self._categories[k]}" if self._kind == "probability" else str(i)

    def _of(self, eta: Array, gaps: dict[str, Any]) -> Array:
        if self._kind == "probability":
            return self._likelihood._distribution(eta, **gaps).chances
        if self._kind == "mean":
            return self._likelihood._mean_response(eta, **gaps)
        return self._likelihood._thresholds(**gaps) - eta[..., None]

    def _observe(
        self, eta: Array, readout: Readout, theta: Array, rng: np.random.Generator
    ) -> Array:
        return self._of(eta, readout.likelihood_values(theta))

    @cached_property
    @single_threaded
    def _points(self) -> tuple[Array, Array, Array, Indices, dict[str, Array]]:
        """Each point's standard normal draw, and then as `_stratified`."""
        n = np.clip(_MOST_VALUES // len(self._readouts[0].offset), _FEWEST, _MOST)
        unit = stats.qmc.Sobol(2, seed=0).random_base2(int(np.log2(n)))
        return special.ndtri(unit[:, 1:].clip(1e-9, 1 - 1e-9)), *self._stratified(unit[:, 0])

    def _pieces(self) -> Iterator[tuple[slice, Array]]:
        """Each row is summarised alone, so these are not joint."""
        z, means, sds, chosen, gaps = self._points
        for start in range(0, means.shape[1], size := max(_AT_ONCE // len(chosen), 1)):
            rows = slice(start, start + size)
            yield rows, self._of(means[chosen, rows] + z * sds[chosen, rows], gaps)

    def plot(
        self,
        x: ArrayLike,
        *,
        data: tuple[ArrayLike, ArrayLike] | None = None,
        level: float = 0.95,
        label: str | None = None,
        ax: Any = None,
    ) -> Any:
        """The median against x (rows,), with its band: a curve a category. Returns the axes."""
        if self._kind == "mean":
            return super().plot(x, data=data, level=level, label=label, ax=ax)
        ax, curves = axes_or_new(ax), np.array([self.quantile(0.5), *self.interval(level)]).T
        for name, curve in zip(self._categories, curves, strict=True):
            text = name if label is None else f"{label}, {name}"
            plots.curve(x, curve[:, 0], (curve[:, 1], curve[:, 2]), data, text, ax)
            data = None
        ax.legend(frameon=False)
        ax.set_ylabel("probability")
        return ax


def mean_response(readouts: tuple[Readout, ...], exposure: Array | None = None) -> Estimate:
    if readouts[0].curve is not None:
        return CurvedEstimate(readouts)
    scale = np.ones(len(readouts[0].offset)) if exposure is None else exposure
    if isinstance(readouts[0].model.likelihood, Ordinal):
        return OrdinalEstimate(readouts, None, scale, kind="mean")
    return Estimate(readouts, None, scale)
