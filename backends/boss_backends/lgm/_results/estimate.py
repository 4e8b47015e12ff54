"""The posterior of a vector that is linear in the latent field, or a rising function of one."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from boss_asktell._base.checks import as_floats, fraction, whole_number
from boss_asktell._base.memory import require_memory
from boss_asktell._base.pickling import Saved
from boss_asktell._base.tables import Report, interval_labels, summary_row, table
from boss_asktell._base.threads import single_threaded
from boss_asktell._base.types import Array, Indices, Mask, Seed

from ..._mixture import NormalMixture
from .._algebra.layout import Hyperparameters
from .._checks import Matrix, to_dense
from .._curve import Curve
from .._inference.protocol import Conditional
from .._inference.specification import ModelParts
from .._sample.fits import ConditionalFits, listed_rows, rows_in
from .._terms.protocol import Term, prior_mean
from . import plots

_CHUNK_ENTRIES = 2**22
_SKEW_GAP = 0.7


@attrs.frozen(eq=False, slots=False)
class Readout:
    """offset + the sum of blocks[name] @ (that term's coefficients), under one conditional fit."""

    weight: float
    model: ModelParts
    nodes: ConditionalFits
    blocks: dict[str, Matrix]
    offset: Array  # (m,)
    known: Array | None = None  # (2, nodes, m): the means and SDs, if the sample kept them
    curve: Curve | None = None  # which joins them, if they are several predictors' in turn

    @property
    def n_values(self) -> int:
        return len(self.offset) // (1 if self.curve is None else len(self.curve.centres))

    def outputs(self, drawn: Array, theta: Array) -> tuple[Array, dict[str, Any]]:
        """From (n, m) draws of it: the likelihood's predictors, and its hyperparameters."""
        values: dict[str, Any] = self.likelihood_values(theta)
        if self.curve is None:
            return drawn, values
        predictors = drawn.reshape(len(drawn), -1, self.n_values).swapaxes(0, 1)
        with np.errstate(all="ignore"):  # what is not finite is reported by the estimate
            eta, *spread = self.curve(predictors, self.model.likelihood.inverse_link)
        return eta, values | {"sd": values["sd"] * np.exp(spread[0])} if spread else values

    def conditionals(self, chosen: Mask) -> Iterator[tuple[int, Matrix, Conditional]]:
        """For each chosen node: its index, the rows (m, p), and the fit, factorised afresh."""
        if not chosen.any():
            return
        engine = self.model._engine(self.nodes.approximation)
        rows, variances = rows_in(engine.layout, self.blocks, len(self.offset)), None
        for i in np.flatnonzero(chosen):
            with np.errstate(over="ignore", invalid="ignore"):  # in trial steps, which are rejected
                at = engine.condition(self.nodes.theta[i], self.nodes.latent[i], variances)
            variances = at.variances
            yield int(i), rows, at

    def at(self, rows: Indices) -> Readout:
        """Some of its values."""
        curve = self.curve and self.curve.at(rows)
        if self.curve is not None:
            rows = np.arange(len(self.offset)).reshape(-1, self.n_values)[:, rows].ravel()
        blocks = {name: block[rows] for name, block in self.blocks.items()}
        known = None if self.known is None else self.known[..., rows]
        return attrs.evolve(self, blocks=blocks, offset=self.offset[rows], known=known, curve=curve)

    def likelihood_values(self, theta: Array) -> dict[str, float]:
        return Hyperparameters(self.model.likelihood, self.model.terms).values(None, theta)

    def _from_kept(self) -> tuple[Array, Array, Array] | None:
        """If the fit kept all that it needs: the means, R C at each node, and the rows R."""
        covariances, m = self.nodes.covariances, len(self.offset)
        if covariances is None or m * math.prod(covariances.shape[:2]) > _CHUNK_ENTRIES:
            return None
        widths = self.model._listed_widths
        if self.nodes.means is None or not self.blocks.keys() <= widths.keys():
            return None
        rows = listed_rows(widths, self.blocks, m)
        return self.nodes.means @ rows.T + self.offset, rows @ covariances, rows

    def gaussians(self) -> tuple[Array, Array]:
        """For a few values: their means (nodes, m) and covariances."""
        if (kept := self._from_kept()) is not None:
            return kept[0], kept[1] @ kept[2].T
        means = np.zeros((len(self.nodes.weights), len(self.offset)))
        covariances = np.zeros((*means.shape, len(self.offset)))
        for i, rows, at in self.conditionals(np.ones(len(means), dtype=bool)):
            means[i] = rows @ at.mode + self.offset
            covariances[i] = rows @ at.factor.solve(to_dense(rows).T)
        return means, covariances

    def components(self, weights: Array) -> Iterator[tuple[Array, float, Array, Array]]:
        """Given the nodes' weights, each Gaussian in this mixture: theta, weight, means and SDs."""
        known, used = self.known, weights > 0
        if known is None and (kept := self._from_kept()) is not None:
            variances = np.maximum((kept[1] * kept[2]).sum(axis=2), 0)
            known = np.array([kept[0] - self.offset, np.sqrt(variances)])
        if known is not None:
            means, sds = known[:, used]
            yield from zip(
                self.nodes.theta[used], weights[used], means + self.offset, sds, strict=True
            )
            return
        for i, rows, at in self.conditionals(weights > 0):
            means = rows @ at.mode + self.offset
            variances = np.maximum(at.factor.variances(rows), 0)
            if (
                at.skew is None
                or not (thirds := rows[:, at.skew.place] ** 3 @ at.skew.thirds).any()
            ):
                yield at.theta, weights[i], means, np.sqrt(variances)
                continue
            # Two halves with the same three moments. This gap keeps the fourth near a skewed one's.
            gap = _SKEW_GAP * np.cbrt(np.clip(thirds, -(variances**1.5), variances**1.5))
            for side in (1, -1):
                spread = variances - gap**2 + side * gap**2 / (3 * _SKEW_GAP**3)
                yield at.theta, weights[i] / 2, means + side * gap, np.sqrt(spread)


@attrs.frozen(eq=False)
class AtAlpha:
    """The part of a joint sample at one value of alpha."""

    weight: float
    model: ModelParts
    fits: ConditionalFits

    def readout(
        self, blocks: dict[str, Matrix], offset: Array, known: Array | None = None
    ) -> Readout:
        """Of offset + the sum of blocks[name] @ (that term's coefficients)."""
        shifted = offset + prior_mean(self.model.terms, blocks)
        return Readout(self.weight, self.model, self.fits, blocks, shifted, known)

    def extended(self, terms: Mapping[str, Term]) -> Self:
        """With terms in place of its own that have more coefficients, which no data touch."""
        old, fits = self.model, self.fits
        model = old._with(terms=old.terms | dict(terms))
        before, after = (m._engine(fits.approximation).layout for m in (old, model))
        latent = np.zeros((len(fits.latent), after.size))
        for name, place in before.slices.items():
            latent[:, after.slices[name]][:, : place.stop - place.start] = fits.latent[:, place]
        return attrs.evolve(self, model=model, fits=attrs.evolve(fits, latent=latent))


@attrs.frozen(eq=False, slots=False, repr=False)
class Estimate(Saved):
    """The joint posterior of m values, with the hyperparameters (and alpha) integrated out.

    Get one from a fit's `effect`, `coefficients`, `predictor` or `response`.
    """

    _readouts: tuple[Readout, ...]
    _labels: tuple[str, ...] | None = None
    _exposure: Array | None = None  # given for a mean response only

    @classmethod
    def _to_plain(cls, fields: dict[str, Any]) -> dict[str, Any]:
        readouts = [
            vars(r) | {"nodes": vars(r.nodes), "curve": r.curve and r.curve.plain()}
            for r in fields["_readouts"]
        ]
        return fields | {"_readouts": readouts}

    @classmethod
    def _from_plain(cls, fields: dict[str, Any]) -> dict[str, Any]:
        readouts = (
            Readout(
                **own
                | {"nodes": ConditionalFits(**own["nodes"]), "curve": curve and Curve(**curve)}
            )
            for own in fields["_readouts"]
            for curve in [own.get("curve")]
        )
        return fields | {"_readouts": tuple(readouts)}

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self._readouts[0].n_values,)

    def _link(self, eta: Array) -> Array:
        if self._exposure is None:
            return eta
        return self._exposure * self._readouts[0].model.likelihood.inverse_link(eta)

    @cached_property
    def _weights(self) -> list[Array]:
        weights = [readout.weight * readout.nodes.weights for readout in self._readouts]
        ascending = np.sort(np.concatenate(weights))
        dropped_mass = 1e-5  # of the lightest nodes, which cost as much as any other
        least = ascending[np.searchsorted(np.cumsum(ascending), dropped_mass)]
        return [w * (w >= least) / ascending[ascending >= least].sum() for w in weights]

    def _shift(self, readout: Readout, theta: Array) -> float:
        if self._exposure is None or not readout.model.likelihood.hyperparameters:
            return 0.0
        return readout.model.likelihood._mean_shift(**readout.likelihood_values(theta))

    def _components(self) -> Iterator[tuple[Readout, Array, float, Array, Array]]:
        for readout, weights in zip(self._readouts, self._weights, strict=True):
            for component in readout.components(weights):
                yield readout, *component

    @cached_property
    @single_threaded
    def _mixture(self) -> NormalMixture:
        parts = [
            (weight, means + self._shift(readout, theta), sds)
            for readout, theta, weight, means, sds in self._components()
        ]
        return NormalMixture(*map(np.array, zip(*parts, strict=True)))

    def _stratified(self, levels: Array) -> tuple[Array, Array, Indices, dict[str, Array]]:
        """The components' means and SDs; the one at each level of their weights; and the (n, 1)
        values of the likelihood's hyperparameters in those.
        """
        readouts, thetas, weights, means, sds = zip(*self._components(), strict=True)
        chosen = np.searchsorted(np.cumsum(weights), levels * np.sum(weights) * (1 - 1e-12))
        values = {i: readouts[i].likelihood_values(thetas[i]) for i in set(chosen)}
        each = {name: np.array([[values[i][name]] for i in chosen]) for name in values[chosen[0]]}
        return np.array(means), np.array(sds), chosen, each

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        mixture = self._mixture
        if self._exposure is None:
            return mixture.mean, mixture.sd
        nodes, weights = special.roots_hermitenorm(40)
        centre, first, second = self._link(mixture.mean), 0.0, 0.0
        for z, weight in zip(nodes, weights / weights.sum(), strict=True):
            change = self._link(mixture.means + z * mixture.sds) - centre
            first = first + weight * mixture.weights @ change
            second = second + weight * mixture.weights @ change**2
        return centre + first, np.sqrt(np.maximum(second - first**2, 0))

    @property
    def mean(self) -> Array:
        """(m,)"""
        return self._moments[0].copy()

    @property
    def sd(self) -> Array:
        """(m,)"""
        return self._moments[1].copy()

    def quantile(self, q: ArrayLike) -> Array:
        """(m,) for one level, or (len(q), m)."""
        return self._link(self._mixture.quantile(q))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Pointwise central intervals: the low ends (m,) and the high ends (m,)."""
        tail = (1 - fraction(level, "level")) / 2
        low, high = self.quantile([tail, 1 - tail])
        return low, high

    def _observe(
        self, eta: Array, readout: Readout, theta: Array, rng: np.random.Generator
    ) -> Array:
        if self._exposure is None:
            return eta
        values = readout.likelihood_values(theta)
        return self._exposure * readout.model.likelihood._mean_response(eta, **values)

    def _width(self, readout: Readout) -> int:
        """The numbers that one draw takes."""
        return readout.model.likelihood.n_rows

    def _draws(self, n: int, rng: np.random.Generator) -> Iterator[Array]:
        counts = rng.multinomial(n, np.concatenate(self._weights))
        for readout in self._readouts:
            own, counts = np.split(counts, [len(readout.nodes.weights)])
            for i, rows, at in readout.conditionals(own > 0):
                # Set by the model alone, so that one seed gives every estimate the same field.
                size = max(_CHUNK_ENTRIES // max(rows.shape[1], self._width(readout)), 1)
                for done in range(0, own[i], size):
                    eta = (rows @ at.draw(min(size, own[i] - done), rng)).T + readout.offset
                    yield self._observe(eta, readout, at.theta, rng)

    @single_threaded
    def sample(self, n: int, seed: Seed = None) -> Array:
        """(n, m) independent joint draws. Estimates from one fit given one seed are joint too."""
        rng, n, m = np.random.default_rng(seed), whole_number(n, "n"), math.prod(self._shape)
        require_memory(n * (3.0 * m + 1), f"A sample of {n:,} by {m:,}", "Ask for fewer.")
        return np.vstack(list(self._draws(n, rng)))[rng.permutation(n)]

    def _threshold(self, threshold: ArrayLike) -> Array:
        values, m = as_floats(threshold, "threshold"), " by ".join(map(str, self._shape))
        if values.shape not in ((), self._shape) or not np.isfinite(values).all():
            raise ValueError(f"threshold must be one finite number, or {m}; got {threshold!r:.80}.")
        return values

    def exceedance(self, threshold: ArrayLike) -> Array:
        """(m,): the probability that each value, taken alone, is above the threshold."""
        limit, mixture = self._threshold(threshold), self._mixture
        if self._exposure is not None:  # bisect for the predictor that gives it
            low = (mixture.means - 9 * mixture.sds).min(axis=0) - 1
            high = (mixture.means + 9 * mixture.sds).max(axis=0) + 1
            for _ in range(60):
                middle = (low + high) / 2
                with np.errstate(over="ignore"):
                    above = self._link(middle) > limit
                low, high = np.where(above, low, middle), np.where(above, middle, high)
            limit = low
        return np.asarray(np.clip(1 - mixture.cdf(limit), 0, 1))

    @single_threaded
    def excursion(self, threshold: ArrayLike, n: int = 10_000, seed: Seed = 0) -> Array:
        """(m,): the excursion function F of Bolin and Lindgren (2015), from n joint draws.

        With probability at least p, *all* the values where F >= p are above the threshold.
        """
        limit, alone = self._threshold(threshold), self.exceedance(threshold)
        order, hits = np.argsort(-alone.ravel(), kind="stable"), np.zeros(alone.size)
        for draws in self._draws(whole_number(n, "n"), np.random.default_rng(seed)):
            above = (draws > limit).reshape(len(draws), -1)
            hits[order] += np.logical_and.accumulate(above[:, order], axis=1).sum(axis=0)
        return np.minimum(hits.reshape(alone.shape) / n, alone)

    def _label(self, i: int) -> str:
        return self._labels[i] if self._labels else str(i)

    def _rows(self, level: float, most: int) -> list[list[str]]:
        mean, sd, low, high = map(np.ravel, (*self._moments, *self.interval(level)))
        return [
            summary_row(self._label(i), sd[i], [mean[i]], [low[i], high[i]])
            for i in range(min(len(mean), most))
        ]

    def summary(self, level: float = 0.95) -> str:
        """A table of the first 20 values."""
        more = self.mean.size - 20
        text = table([["", "mean", "sd", *interval_labels(level)], *self._rows(level, 20)])
        return Report(text + (f"\n... and {more:,} more" if more > 0 else ""))

    def __repr__(self) -> str:
        m = math.prod(self._shape)
        return self.summary() if m <= 20 else f"Estimate of {m:,} values"

    def plot(
        self,
        x: ArrayLike,
        *,
        data: tuple[ArrayLike, ArrayLike] | None = None,
        level: float = 0.95,
        label: str | None = None,
        ax: Any = None,
    ) -> Any:
        """The median against x (m,), with its band, over `data = (x, y)`. Returns the axes."""
        return plots.curve(x, self.quantile(0.5), self.interval(level), data, label, ax)

    def plot_field(
        self, locations: ArrayLike, *, points: ArrayLike | None = None, ax: Any = None
    ) -> Any:
        """A map of the median at (m, 2) locations, and of any (n, 2) points. Returns the axes."""
        return plots.field(self.quantile(0.5), locations, points, "posterior median", ax)

    def plot_exceedance(
        self,
        locations: ArrayLike,
        threshold: float,
        *,
        joint: bool = False,
        points: ArrayLike | None = None,
        ax: Any = None,
    ) -> Any:
        """A map of `exceedance`, or of `excursion` if `joint`. Returns the axes."""
        values = self.excursion(threshold) if joint else self.exceedance(threshold)
        label = f"{'excursion function' if joint else 'probability'} above {threshold:.3g}"
        return plots.field(values, locations, points, label, ax, probability=True)
