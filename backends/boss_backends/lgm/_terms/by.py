"""A term for each level of a factor, or one that multiplies a covariate."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from boss_asktell._base.checks import positive
from boss_asktell._base.types import Array, Indices

from .._checks import Matrix, per_row, to_dense
from .._levels import encode, in_order, read_labels
from .protocol import Independent, Linked, Term


def _unpacked(at: Any) -> tuple[Any, Any]:
    if not isinstance(at, tuple) or len(at) != 2:
        raise ValueError("at must be a pair: the new levels or factors, and the term's own values.")
    return at


def _require_covariate(term: Any) -> int:
    if not isinstance(term, Term) or term._shape[0] is None or term._mean is not None:
        raise TypeError("term must be one with a covariate and a mean of 0, such as IWP(x).")
    return term._shape[0]


@attrs.frozen(eq=False, slots=False, init=False)
class ByLevel(Term):
    """An independent copy of `term` for each label in `groups`. They share its hyperparameters.

    With `centred`, each copy averages 0 over all the rows' covariates, so that the levels'
    own means belong to another term. New rows are `at=(groups, x)`.
    """

    term: Term
    levels: tuple[Any, ...]
    _codes: Indices
    _centre: Array | None

    def __init__(self, term: Term, groups: ArrayLike, *, centred: bool = False) -> None:
        levels = in_order(read_labels(groups, "groups"))
        codes = encode(groups, levels, "groups", "")
        per_row(codes, "groups", _require_covariate(term))
        centre = to_dense(term._design()).mean(axis=0) if centred else None
        self.__attrs_init__(term, tuple(levels), codes, centre)
        self._note_rows(groups=groups)

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self._codes), len(self.levels) * self.term._shape[1]

    @property
    def _sparse(self) -> bool:
        most_dense = 200  # columns. With more, the blocks' zeros are worth keeping apart.
        return self.term._sparse or self._shape[1] > most_dense

    @property
    def _hyperparameters(self) -> Mapping[str, Any]:
        return self.term._hyperparameters

    def _spread(self, design: Matrix, groups: Any) -> Matrix:
        """The term's own rows, each moved to its level's columns."""
        mend = "Only the levels of the data have a curve."
        codes = self._codes if groups is None else encode(groups, self.levels, "the level", mend)
        per_row(codes, "the levels", design.shape[0])
        own = sparse.coo_array(design if self._centre is None else to_dense(design) - self._centre)
        places = own.row, own.col + codes[own.row] * design.shape[1]
        found = sparse.csr_array((own.data, places), (len(codes), self._shape[1]))
        return found if self._sparse else found.toarray()

    def _design(self, at: Any = None) -> Matrix:
        groups, x = (None, None) if at is None else _unpacked(at)
        return self._spread(self.term._design(x), groups)

    def _prior(self) -> Independent | Linked:
        one, count = self.term._prior(), len(self.levels)
        if isinstance(one, Independent):
            return Independent(
                np.tile(one.precision, count), np.tile(one.scaled, count), one.is_default
            )

        def evaluate(*values: float) -> tuple[Array, float]:
            entries, log_det = one.evaluate(*values)
            return np.tile(entries, count), count * log_det

        starts = self.term._shape[1] * np.arange(count)[:, None]
        return Linked((starts + one.rows).ravel(), (starts + one.columns).ravel(), evaluate)


@attrs.frozen(eq=False, slots=False, init=False)
class Varying(Term):
    """`term` times `factor`: the coefficient of that covariate varies as the term does.

    With a `level_variance`, it also has a constant part. New rows are `at=(factor, x)`.
    """

    term: Term
    factor: Array
    level_variance: float

    def __init__(self, term: Term, factor: ArrayLike, *, level_variance: float = 0.0) -> None:
        variance = level_variance and positive(level_variance, "level_variance")
        self.__attrs_init__(term, per_row(factor, "factor", _require_covariate(term)), variance)
        self._note_rows(factor=factor)

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.factor), bool(self.level_variance) + self.term._shape[1]

    @property
    def _sparse(self) -> bool:
        return self.term._sparse

    @property
    def _hyperparameters(self) -> Mapping[str, Any]:
        return self.term._hyperparameters

    def _spread(self, design: Matrix, factor: Any) -> Matrix:
        n = design.shape[0]
        scale = sparse.diags_array(self.factor if factor is None else per_row(factor, "factor", n))
        parts = (
            sparse.csr_array(np.ones((n, int(bool(self.level_variance))))),
            sparse.csr_array(design),
        )
        found = sparse.csr_array(scale @ sparse.hstack(parts))
        return found.sorted_indices() if self._sparse else found.toarray()

    def _design(self, at: Any = None) -> Matrix:
        factor, x = (None, None) if at is None else _unpacked(at)
        return self._spread(self.term._design(x), factor)

    def _prior(self) -> Independent | Linked:
        one = self.term._prior()
        if not self.level_variance:
            return one
        level = 1 / self.level_variance
        if isinstance(one, Independent):
            return Independent(
                np.append(level, one.precision), np.append(0, one.scaled), one.is_default
            )

        def evaluate(*values: float) -> tuple[Array, float]:
            entries, log_det = one.evaluate(*values)
            return np.append(level, entries), log_det + float(np.log(level))

        return Linked(np.append(0, one.rows + 1), np.append(0, one.columns + 1), evaluate)
