"""Ordered categories, by a cumulative link."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from boss_asktell._base.types import Array, Indices

from .._checks import refuse, vector
from .._priors import SDPrior, default_sd, sd_or_prior
from .correctable import Expected, Rows, Separable
from .links import LINKS, link_name
from .rowwise import Rowwise, read_response

MOST_CATEGORIES = 21  # each adds a hyperparameter, and with more the rule needs 1,000 nodes


def default_gap(n_categories: int) -> SDPrior:
    span = 10.0  # of the thresholds, over which the default shares out its medians
    return default_sd(span / (n_categories - 1))


@attrs.frozen(eq=False)
class _OrdinalLaw:
    """The part of scipy.stats' interface that results use."""

    levels: Array  # (K,)
    below: Array  # (..., n, K + 1): the chance of fewer than each number of categories
    above: Array  # 1 less that, with its own digits

    @property
    def chances(self) -> Array:
        return np.where(self.below[..., 1:] < 0.5, np.diff(self.below), -np.diff(self.above))

    def _pick(self, table: Array, y: Array, side: Any) -> Array:
        places = np.broadcast_to(np.searchsorted(self.levels, y, side), table.shape[:-1])
        return np.take_along_axis(table, places[..., None], -1)[..., 0]

    def logpmf(self, y: Array) -> Array:
        return np.log(
            np.maximum(self._pick(self.chances, np.fmin(y, self.levels[-1]), "left"), 1e-300)
        )

    def cdf(self, y: Array) -> Array:
        return self._pick(self.below, y, "right")

    def sf(self, y: Array) -> Array:
        return self._pick(self.above, y, "right")

    def var(self) -> Array:
        centred = self.levels - self.levels.mean()
        return np.asarray(self.chances @ centred**2 - (self.chances @ centred) ** 2)

    def rvs(self, random_state: np.random.Generator) -> Array:
        drawn = random_state.random((*self.below.shape[:-1], 1))
        return np.asarray(self.levels[(self.below[..., 1:-1] < drawn).sum(axis=-1)])


@attrs.frozen(eq=False, slots=False, init=False)
class Ordinal(Rowwise, Separable):
    """P(y <= the k-th of its `levels`) is the inverse link of c_k - eta.

    y holds whole numbers, of which only the order is fitted. The thresholds c average 0, so give
    the model an `Intercept`. The `gaps` between them are hyperparameters: one prior or number, as
    for an SD, or one for each. The mean response is that of y. `levels` lists the categories, if
    some are not in y.
    """

    levels: tuple[int, ...]
    gaps: tuple[SDPrior, ...]
    link: str

    def __init__(
        self,
        y: ArrayLike,
        gaps: SDPrior | Sequence[SDPrior] | None = None,
        *,
        link: str = "logit",
        allow_missing: bool = False,
        levels: Sequence[int] | None = None,
    ) -> None:
        values = read_response(y, allow_missing)
        refuse(values % 1 > 0, values, "y", "Number the categories in order, by whole numbers.")
        seen = values[~np.isnan(values)]
        levels = tuple(map(int, np.unique(seen if levels is None else vector(levels, "levels"))))
        refuse(~np.isin(seen, levels), seen, "y", "It is not among the levels.")
        if not 2 <= (count := len(levels)) <= MOST_CATEGORIES:
            raise ValueError(
                f"y must have 2 to {MOST_CATEGORIES} categories, and has {count:,}."
                + " Merge some, or treat it as a measurement." * (count > 2)
            )
        each: list[Any] = [default_gap(count) if gaps is None else gaps] * (count - 2)
        if isinstance(gaps, Sequence | np.ndarray) and len(each := list(gaps)) != count - 2:
            raise ValueError(f"gaps must be one prior, or {count - 2}: two fewer than the levels.")
        priors = tuple(sd_or_prior(gap, "gaps") for gap in each)
        self.__attrs_init__(values, levels, priors, link_name(link))
        self._note_rows(y=y)

    @property
    def hyperparameters(self) -> Mapping[str, Any]:
        return {f"gap{k}": gap for k, gap in enumerate(self.gaps, 1)}

    @cached_property
    def _ranks(self) -> Indices:
        return np.searchsorted(self.levels, np.nan_to_num(self.y, nan=self.levels[0]))

    @cached_property
    def _counts(self) -> Array:
        return np.asarray(np.bincount(self._ranks, self._seen, len(self.levels)) + 0.5)

    @cached_property
    def _plain_thresholds(self) -> Array:
        """Of the response alone."""
        shares = np.cumsum(self._counts, dtype=float)[:-1] / self._counts.sum()
        return LINKS[self.link].of(shares)

    def _rough_values(self) -> Mapping[str, tuple[float, float]]:
        thetas = -2 * np.log(np.diff(self._plain_thresholds))
        pairs = zip(thetas.tolist(), (self._counts[1:-1] / 3).tolist(), strict=True)
        return dict(zip(self.hyperparameters, pairs, strict=True))

    def _thresholds(self, **gaps: Any) -> Array:
        """(..., K - 1), for gaps of shape (...)."""
        sums = np.cumsum(np.broadcast_arrays(0.0, *(gaps[k] for k in self.hyperparameters)), 0)
        return np.moveaxis(sums - sums.mean(axis=0), 0, -1)

    def _bend_width(self, **hyperparameters: float) -> float:
        return LINKS[self.link].bend_width

    def _events(self, groups: Indices) -> Array:
        ends = (0, len(self.levels) - 1)
        return np.min([np.bincount(groups, self._seen * (self._ranks != k)) for k in ends], axis=0)

    def _kernel(self, eta: Array, rows: Rows, **hyperparameters: float) -> Expected:
        cuts, total = [0.0], 0.0
        for k in range(len(self.gaps)):  # far quicker than arrays, at this size
            cuts.append(total := total + hyperparameters[f"gap{k + 1}"])
        outer = 600.0  # stands for the infinite thresholds
        edges = np.array([-outer, *cuts, outer]) - sum(cuts) / len(cuts)
        parts = LINKS[self.link].between(edges, self._ranks[rows], eta)
        seen = self._seen[rows]
        return seen * parts[0], seen * parts[1], seen * parts[2]

    def _distribution(self, eta: Array, **hyperparameters: Any) -> _OrdinalLaw:
        link, reach = LINKS[self.link], self._thresholds(**hyperparameters) - eta[..., None]
        ends = [(0, 0)] * eta.ndim + [(1, 1)]
        return _OrdinalLaw(
            np.array(self.levels, dtype=float),
            np.pad(link.inverse(reach), ends, constant_values=(0, 1)),
            np.pad(link.complement(reach), ends, constant_values=(1, 0)),
        )

    def _mean_response(self, eta: Array, **hyperparameters: Any) -> Array:
        steps, total = np.diff(self.levels), np.full(eta.shape, float(self.levels[0]))
        for step, cut in zip(
            steps, np.moveaxis(self._thresholds(**hyperparameters), -1, 0), strict=True
        ):
            total += step * LINKS[self.link].complement(cut - eta)
        return total
