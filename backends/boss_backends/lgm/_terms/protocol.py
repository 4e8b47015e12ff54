"""What a term of the predictor provides."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from boss_asktell._base.pickling import Saved
from boss_asktell._base.types import Array, Indices

from .._checks import Indexed, Matrix, matrix


@attrs.frozen(eq=False)
class Independent:
    """A diagonal prior. Where `scaled`, the precision is divided by the term's SD squared."""

    precision: Array
    scaled: Array  # 0 or 1
    is_default: bool = False  # of the variance where it is not scaled


@attrs.frozen(eq=False)
class Linked:
    """A prior precision with a fixed pattern of entries, both triangles listed.

    `evaluate` maps the term's hyperparameters, in order, to the entries and the log determinant.
    """

    rows: Indices
    columns: Indices
    evaluate: Callable[..., tuple[Array, float]]


def scaled_by_sd(precision: Matrix, log_det: float) -> Linked:
    """precision / sd^2"""
    entries = sparse.coo_array(precision)

    def evaluate(sd: float) -> tuple[Array, float]:
        return entries.data / sd**2, log_det - 2 * entries.shape[0] * math.log(sd)

    return Linked(entries.row.astype(np.intp), entries.col.astype(np.intp), evaluate)


class Term(Saved, Indexed):
    """One summand of the predictor: design @ coefficients, with a Gaussian prior on the latter."""

    @property
    @abc.abstractmethod
    def _shape(self) -> tuple[int | None, int]:
        """Of the design. A term with None for its rows fits any number."""

    @property
    def _sparse(self) -> bool:
        return False

    @property
    def _hyperparameters(self) -> Mapping[str, Any]:
        return {}

    @property
    def _labels(self) -> tuple[Any, ...] | None:
        """Of the coefficients, if they mean something by themselves."""
        return None

    @property
    def _is_listed(self) -> bool:
        """Whether a summary lists its coefficients: a few, with names and no SD to learn."""
        return not self._hyperparameters and self._labels is not None and self._shape[1] <= 20

    @property
    def _mean(self) -> Array | None:
        """Of the coefficients' prior, if it is not 0. The latent vector is measured from it."""
        return None

    @abc.abstractmethod
    def _design(self, at: Any = None) -> Matrix:
        """At new covariate values, or at the data."""

    def _table(self) -> tuple[Matrix, Indices] | None:
        """If rows of the design repeat: the distinct ones, and which each row of the data is."""
        return None

    @abc.abstractmethod
    def _prior(self) -> Independent | Linked: ...


def same_columns(design: Matrix, at: Any) -> Matrix:
    """New rows for a design that the user supplied."""
    if at is None:
        return design
    rows, width = matrix(at, "at"), design.shape[1]
    if np.ndim(at) == 1 and width > 1:
        rows = rows.T
    if rows.shape[1] != width:
        raise ValueError(
            f"at must be rows of the design, shape (m, {width}); got shape {np.shape(at)}."
        )
    return rows


def indicators(columns: Indices, width: int) -> Matrix:
    n = len(columns)
    return sparse.csr_array((np.ones(n), columns, np.arange(n + 1)), shape=(n, width))


def prior_mean(terms: Mapping[str, Term], blocks: Mapping[str, Matrix]) -> Any:
    """Of the sum of blocks[name] @ (that term's coefficients)."""
    return sum(
        block @ mean for name, block in blocks.items() if (mean := terms[name]._mean) is not None
    )
