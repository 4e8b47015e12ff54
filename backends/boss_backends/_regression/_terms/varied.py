"""The terms of a parameter that varies. Each has that parameter's name before its own."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from boss_asktell._base.types import Array

from ... import lgm
from ...lgm._checks import Matrix, to_dense
from ...lgm._priors import ANY_CORRELATION
from ...lgm._terms.protocol import Term
from .._columns.coding import Coding
from .._columns.scope import Scope, across
from .._language.formula import Product, name_of
from .._priors import EVERY_COEFFICIENT, Priors, Scale, coefficient_sd, term_sd, typical
from .fixed import normal_prior
from .groups import GroupEffect, with_levels
from .protocol import Canvas, Drawn, Effect, Panel, even_grid


class OwnCoefficients(Effect):
    """Of one product. Its columns are not centred, so that the parameter is the value at 0."""

    def __init__(
        self, owner: str, coding: Coding, place: int, scopes: Sequence[Scope], priors: Priors
    ) -> None:
        product: Product = coding.products[place]
        super().__init__(f"{owner}: {name_of(product)}", product, priors)
        self._coding, self._place = coding, place
        self.parameters = set[str]().union(*(e.parameters for e in product))
        self.labels = [f"{owner}: {label}" for label in coding.labels[place]]

        def sizes() -> list[float]:
            blocks = across(lambda scope: coding.block(place, scope), scopes, self.varies)
            return list(map(typical, np.transpose([block.std(axis=0) for block in blocks])))

        self._sizes = scopes[0].chosen(f"sizes of {self.name}", sizes)

    def columns_at(self, scope: Scope) -> Array:
        return self._coding.block(self._place, scope)

    def term(self, scope: Scope, scale: Scale) -> Term:
        design = self.columns_at(scope)
        return coefficients(design, self.name, self.labels, self._sizes, scale, self.priors)

    def rows(self, term: Any, scope: Scope) -> tuple[Term, Matrix]:
        return term, self.columns_at(scope)

    def drawn(self, term: Any, coefficients: Array, at_data: Matrix) -> Drawn:
        return {}  # they are rows of the table

    def panels(self, term: Any, canvas: Canvas) -> list[Panel]:
        return [canvas.along([self.name], even_grid)] if self.columns else []


class OfFitted(OwnCoefficients):
    """The coefficient of a function of the fitted mean, which the curve multiplies by it."""

    def __init__(self, name: str, size: float, priors: Priors) -> None:
        Effect.__init__(self, name, (), priors)
        self.labels, self._sizes, self.parameters = [name], [size], set()

    def columns_at(self, scope: Scope) -> Array:
        return np.ones((scope.n_rows, 1))


def coefficients(
    design: Array, name: str, labels: list[str], sizes: list[float], scale: Scale, priors: Priors
) -> Term:
    moments = []
    for label, size in zip(labels, sizes, strict=True):
        stated = priors.stated(label, name, EVERY_COEFFICIENT)
        default = 0.0, coefficient_sd(scale) / size
        moments.append(default if stated is None else normal_prior(stated, label))
        priors.note(
            label, "norm({:.4g}, {:.4g})".format(*moments[-1]) + ", stated" * (stated is not None)
        )
    means, sds = np.transpose(moments)
    return lgm.Fixed(design, sds**2, mean=means)


class Within(Effect):
    """A smooth, a group effect or the like. A smooth averages 0 over the data."""

    def __init__(self, owner: str, effect: Effect) -> None:
        self._owner, self.effect = f"{owner}: ", effect
        self.name, self.priors, self.columns = (
            self._owner + effect.name,
            effect.priors,
            effect.columns,
        )
        self.varies, self.label_columns = effect.varies, effect.label_columns
        self.is_by_group = effect.is_by_group

    def row(self, hyperparameter: str) -> str:
        return self._owner + self.effect.row(hyperparameter)

    def term(self, scope: Scope, scale: Scale) -> Term:
        return self.effect.term(scope, scale)

    def rows(self, term: Any, scope: Scope) -> tuple[Term, Matrix]:
        term, design = self.effect.rows(term, scope)
        if self.effect.is_centred:
            design = to_dense(design) - np.asarray(term._design().mean(axis=0))
        return term, design

    @property
    def has_derived_rows(self) -> bool:
        return self.effect.has_derived_rows

    def derived_rows(self, term: Any, values: Sequence[Array]) -> dict[str, Array]:
        return {self._owner + k: v for k, v in self.effect.derived_rows(term, values).items()}

    def drawn(self, term: Any, coefficients: Array, at_data: Matrix) -> Drawn:
        found = self.effect.drawn(term, coefficients, at_data)
        return {self._owner + name: value for name, value in found.items()}

    def panels(self, term: Any, canvas: Canvas) -> list[Panel]:
        if isinstance(self.effect, GroupEffect):
            return self.effect.panels(term, canvas, self._owner)
        return [canvas.along([self.name], lambda x: self.effect.grid(term, x))]


class SharedGroups(Effect):
    """(1 | p | g): the group effects of several predictors, with one covariance."""

    is_by_group = True

    def __init__(self, name: str, members: list[tuple[str, GroupEffect]], priors: Priors) -> None:
        """Each member has its owner, which is "" for the formula's own."""
        self.name, self.priors, self.members = name, priors, members
        self.columns = set[str]().union(*(effect.columns for _, effect in members))
        self.varies, self.label_columns = any(effect.varies for _, effect in members), set()
        self.slots = [(o, e, j) for o, e in members for j in range(len(e.slopes))]
        self.scales: dict[str, Scale] = {}  # of the owners that are parameters

    def _title(self, i: int) -> str:
        owner, effect, j = self.slots[i]
        slope = effect.slopes[j]
        return owner if owner and slope == "1" else f"{owner}: " * bool(owner) + slope

    def row(self, hyperparameter: str) -> str:
        *places, kind = hyperparameter.split(".")
        if kind == "sd":
            owner, effect, j = self.slots[int(places[0])]
            return f"{owner}: " * bool(owner) + effect.row(f"{j}.sd")
        pair = [int(i) for i in places] or range(len(self.slots))
        return f"cor({', '.join(map(self._title, pair))} | {self.members[0][1].group_name})"

    def _at(self, scope: Scope) -> tuple[Any, Array]:
        design = np.hstack([effect.coding.columns(scope) for _, effect in self.members])
        return self.members[0][1].labels(scope), design

    def term(self, scope: Scope, scale: Scale) -> Term:
        sds = [
            self.prior(f"{i}.sd", term_sd(self.scales.get(owner, scale), effect.sizes[j]))
            for i, (owner, effect, j) in enumerate(self.slots)
        ]
        correlation = self.prior("correlation", ANY_CORRELATION)
        return lgm.RandomSlopes(*self._at(scope), sds, correlation=correlation)

    def rows(self, term: Any, scope: Scope) -> tuple[Term, Matrix]:
        term = with_levels(term, (at := self._at(scope))[0])
        return term, term._design(at)

    def part(self, design: Matrix, owner: str) -> Matrix:
        """Of its design, the columns of one owner, with zeros for the others."""
        own = [1.0 * (name == owner) for name, _, _ in self.slots]
        found = design.multiply(np.tile(own, design.shape[1] // len(own))).tocsr()
        found.eliminate_zeros()
        return found

    @property
    def has_derived_rows(self) -> bool:
        return len(self.slots) > 2

    def derived_rows(self, term: Any, values: Sequence[Array]) -> dict[str, Array]:
        """The correlations, where the hyperparameters are partial ones."""
        root = term._root(*values)
        root = root / np.linalg.norm(root, axis=1, keepdims=True)
        pairs = itertools.combinations(range(len(root)), 2)
        return {self.row(f"{i}.{j}.correlation"): (root[i] * root[j]).sum(axis=0) for i, j in pairs}

    def _titles(self) -> list[str]:
        return [f"{owner}: " * bool(owner) + effect.title(j) for owner, effect, j in self.slots]

    def drawn(self, term: Any, coefficients: Array, at_data: Matrix) -> Drawn:
        q = len(self.slots)
        return {name: (coefficients[i::q].T, term.levels) for i, name in enumerate(self._titles())}

    def panels(self, term: Any, canvas: Canvas) -> list[Panel]:
        every, q = sparse.eye_array(term._shape[1], format="csr"), len(self.slots)
        return [
            canvas.coefficients(self.name, every[i::q], term.levels, title)
            for i, title in enumerate(self._titles())
        ]
