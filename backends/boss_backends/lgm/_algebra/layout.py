"""The layout of a model's latent vector u, and its prior precision Q(theta)."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.types import Array, Mask

from .._priors import Prior
from .._terms.protocol import Independent, Linked, Term
from ..likelihood import Likelihood

_STEP = 1e-4  # in theta, for differences of cheap smooth functions


@attrs.frozen(eq=False)
class Precision:
    """Q = diag(diagonal) + the `linked` entries, at the layout's rows and columns."""

    diagonal: Array
    linked: Array
    log_det: float


class Hyperparameters:
    """The vector theta: the free hyperparameters of each term in turn, then the likelihood's."""

    def __init__(self, likelihood: Likelihood, terms: Mapping[str, Term]) -> None:
        self.names: list[str] = []
        self.priors: list[Prior] = []
        self._owned: dict[str | None, dict[str, Any]] = {}
        self._index: dict[str | None, dict[str, int]] = {}
        owners: list[tuple[str | None, Mapping[str, Any]]] = [
            (name, term._hyperparameters) for name, term in terms.items()
        ]
        for owner, declared in [*owners, (None, likelihood.hyperparameters)]:
            self._owned[owner], self._index[owner] = dict(declared), {}
            for name, prior in declared.items():
                if isinstance(prior, Prior):
                    self._index[owner][name] = len(self.names)
                    self.names.append(f"{'likelihood' if owner is None else owner}.{name}")
                    self.priors.append(prior)
        own = self._index[None]
        self.rough = {own[k]: v for k, v in likelihood._rough_values().items() if k in own}

    def indices(self, owner: str | None) -> list[int]:
        """Where in theta a term's free hyperparameters are; None is the likelihood."""
        return list(self._index[owner].values())

    def values(self, owner: str | None, theta: Array) -> dict[str, float]:
        free = {
            name: float(self.priors[j]._natural(theta[j])) for name, j in self._index[owner].items()
        }
        return self._owned[owner] | free

    def natural(self, thetas: Array) -> Array:
        """(m, s), each on its own scale."""
        each = [prior._natural(t) for prior, t in zip(self.priors, thetas.T, strict=True)]
        return np.reshape(each, thetas.T.shape).T

    def columns(self, owner: str | None, thetas: Array) -> dict[str, Any]:
        """As `values`, at (m, s) thetas together. A free one is then (m, 1)."""
        free = self._index[owner].items()
        return self._owned[owner] | {k: self.priors[j]._natural(thetas[:, [j]]) for k, j in free}

    def term_sds(self) -> Mask:
        """Which of theta set the size of a term."""
        sds = [name.endswith("sd") and not name.startswith("likelihood.") for name in self.names]
        return np.array(sds, dtype=bool)

    def modes(self) -> Array:
        return np.array([prior._mode() for prior in self.priors])

    @cached_property
    def _reach(self) -> tuple[Array, Array]:
        """An SD may be e^75 times its prior's, or 1, either way. Its square must not overflow."""
        modes, width, most = self.modes(), 150.0, 600.0
        return np.maximum(modes.clip(max=0) - width, -most), np.minimum(modes.clip(0) + width, most)

    def is_in_reach(self, theta: Array) -> bool:
        return bool(((theta > self._reach[0]) & (theta < self._reach[1])).all())

    def log_prior(self, theta: Array) -> float:
        return float(
            sum(p._log_density(t) for p, t in zip(self.priors, theta.tolist(), strict=True))
        )

    def log_priors(self, thetas: Array) -> Array:
        """At (m, s) together."""
        each = (p._log_density(t) for p, t in zip(self.priors, thetas.T, strict=True))
        return sum(each, np.zeros(len(thetas)))

    def log_prior_slopes(self, theta: Array) -> tuple[Array, Array]:
        """First and second derivatives, each (s,)."""
        slopes = np.array([p._slopes(t) for p, t in zip(self.priors, theta.tolist(), strict=True)])
        return slopes[:, 0], slopes[:, 1]


class Layout:
    def __init__(self, terms: Mapping[str, Term], hyperparameters: Hyperparameters) -> None:
        self.hyperparameters = hyperparameters
        ends = np.cumsum([0] + [term._shape[1] for term in terms.values()]).tolist()
        self.slices = {name: slice(a, b) for name, a, b in zip(terms, ends, ends[1:], strict=False)}
        self.size: int = ends[-1]
        # The diagonal is base * exp(theta @ groups), so groups[j] marks what theta[j] scales.
        self.base = np.zeros(self.size)
        self.groups = np.zeros((len(hyperparameters.names), self.size))
        self.linked: dict[str, tuple[Linked, slice]] = {}
        self.rows = self.columns = np.empty(0, dtype=np.intp)
        self._terms, self._is_fixed = terms, np.zeros(self.size, dtype=bool)
        self.is_default = np.zeros(self.size, dtype=bool)
        for name, term in terms.items():
            self._add(name, term._prior())
        self.fixed = np.flatnonzero(self._is_fixed)  # the coefficients of known prior variance
        # The terms whose coefficients a summary lists.
        self.listed = {name: self.slices[name] for name, term in terms.items() if term._is_listed}
        self.all_listed = [i for at in self.listed.values() for i in range(at.start, at.stop)]
        self._base_log_det = float(np.log(self.base[self.base > 0]).sum())
        self.group_sizes = self.groups.sum(axis=1)

    def _add(self, name: str, prior: Independent | Linked) -> None:
        place, free = self.slices[name], self.hyperparameters.indices(name)
        if isinstance(prior, Independent):
            self._is_fixed[place] = prior.scaled == 0
            self.is_default[place] = self._is_fixed[place] & prior.is_default
        if isinstance(prior, Linked):
            self.linked[name] = prior, slice(len(self.rows), len(self.rows) + len(prior.rows))
            self.rows = np.append(self.rows, prior.rows + place.start)
            self.columns = np.append(self.columns, prior.columns + place.start)
        elif free:
            self.base[place], self.groups[free[0], place] = prior.precision, prior.scaled
        else:
            sd = next(iter(self.hyperparameters.values(name, np.empty(0)).values()), 1.0)
            self.base[place] = prior.precision * sd ** (-2 * prior.scaled)

    def owner(self, index: int) -> str:
        """The term of a latent value."""
        return next(
            name for name, place in self.slices.items() if place.start <= index < place.stop
        )

    def label(self, index: int) -> str:
        name = self.owner(index)
        labels = self._terms[name]._labels
        return (
            name if labels in (None, (0,)) else f"{name}[{labels[index - self.slices[name].start]}]"
        )

    def _evaluate(self, name: str, theta: Array) -> tuple[Array, float]:
        return self.linked[name][0].evaluate(*self.hyperparameters.values(name, theta).values())

    def precision(self, theta: Array) -> Precision:
        log_det = self._base_log_det + float(theta @ self.group_sizes)
        linked = np.empty(len(self.rows))
        for name, (_, place) in self.linked.items():
            linked[place], part = self._evaluate(name, theta)
            log_det += part
        return Precision(self.base * np.exp(theta @ self.groups), linked, log_det)

    def slopes(self, theta: Array, precision: Precision) -> list[Precision]:
        """The derivative of each field of the precision, for each theta[j]."""
        linked, log_dets = np.zeros((len(theta), len(self.rows))), self.group_sizes.copy()
        for name, (_, place) in self.linked.items():
            for j in self.hyperparameters.indices(name):
                step = _STEP * np.eye(len(theta))[j]
                ahead = self._evaluate(name, theta + step)
                behind = self._evaluate(name, theta - step)
                linked[j, place] = (ahead[0] - behind[0]) / (2 * _STEP)
                log_dets[j] = (ahead[1] - behind[1]) / (2 * _STEP)
        return list(map(Precision, self.groups * precision.diagonal, linked, log_dets))

    def times(self, precision: Precision, u: Array) -> Array:
        product = precision.diagonal * u
        if self.linked:
            product += np.bincount(self.rows, precision.linked * u[self.columns], self.size)
        return product
