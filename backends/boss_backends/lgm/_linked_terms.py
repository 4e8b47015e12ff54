"""Terms whose coefficients are correlated a priori: AR(1), and the user's own precision matrix."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import splu

from boss_asktell._common import Array, whole_number

from ._checks import Matrix, matrix, refuse, require_memory, to_dense, vector
from ._priors import DEFAULT_SD, CorrelationPrior, SDPrior, sd_or_prior
from ._terms import Linked, Term, indicators, same_columns

_UNIFORM = CorrelationPrior()


def _steps(value: Any, name: str) -> Array:
    steps = vector(value, name)
    refuse(steps % 1 > 0, steps, name, "Time steps must be whole numbers.")
    return steps


@attrs.frozen(eq=False, slots=False, init=False)
class AR1(Term):
    """A stationary AR(1) process over whole-numbered time steps, with marginal SD `sd`.

    Steps may repeat or be skipped. `ahead` more steps after the last can be predicted.
    """

    time: Array
    sd: SDPrior
    correlation: CorrelationPrior | float
    ahead: int

    def __init__(
        self,
        time: ArrayLike,
        sd: SDPrior = DEFAULT_SD,
        *,
        correlation: CorrelationPrior | float = _UNIFORM,
        ahead: int = 0,
    ) -> None:
        fixed = isinstance(correlation, numbers.Real) and -1 < float(correlation) < 1
        if not (fixed or isinstance(correlation, CorrelationPrior)):
            raise ValueError(
                "correlation must be a CorrelationPrior or lie strictly within (-1, 1); got "
                f"{correlation!r}."
            )
        self.__attrs_init__(
            _steps(time, "time"), sd_or_prior(sd), correlation, whole_number(ahead, "ahead", 0)
        )
        size = self._shape[1]
        require_memory(100 * size, f"An AR1 over {size:,} steps", "Give time in steps of 1.")

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.time), int(np.ptp(self.time)) + 1 + self.ahead

    @property
    def _sparse(self) -> bool:
        return True

    @property
    def _hyperparameters(self) -> Mapping[str, Any]:
        return {"sd": self.sd, "correlation": self.correlation}

    def _design(self, at: Any = None) -> Matrix:
        time, size = self.time if at is None else _steps(at, "at"), self._shape[1]
        position = time - self.time.min()
        refuse(
            (position < 0) | (position >= size),
            time,
            "at",
            "To forecast, pass AR1(..., ahead=...).",
        )
        return indicators(position.astype(np.intp), size)

    def _prior(self) -> Linked:
        size = self._shape[1]
        steps = np.arange(size)
        neighbours = 2.0 - (steps == 0) - (steps == size - 1)

        def evaluate(sd: float, correlation: float) -> tuple[Array, float]:
            innovation = max(1 - correlation**2, 1e-300)
            entries = np.append(
                1 + (neighbours - 1) * correlation**2, np.full(2 * size - 2, -correlation)
            )
            log_det = -2 * size * math.log(sd) - (size - 1) * math.log(innovation)
            return entries / innovation / sd**2, log_det

        rows = np.concatenate([steps, steps[1:], steps[:-1]])
        return Linked(rows, np.concatenate([steps, steps[:-1], steps[1:]]), evaluate)


def _log_determinant(precision: Matrix) -> float:
    """Of a positive definite matrix. A singular one has none, though rounding may find one."""
    problem = ValueError(
        "precision is singular or not positive definite, so the evidence is undefined. Make an "
        "intrinsic prior proper (D - 0.99 W for D - W), or move its null space to a Fixed term."
    )
    diagonal = precision.diagonal()
    if diagonal.min() <= 0:
        raise problem
    scale = sparse.diags_array(diagonal**-0.5)
    unit = scale @ precision @ scale
    try:
        if sparse.issparse(unit):
            lu = splu(sparse.csc_array(unit), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            pivots, solve = lu.U.diagonal() * np.array_equal(lu.perm_r, lu.perm_c), lu.solve
        else:
            factor = cho_factor(unit)
            pivots, solve = factor[0].diagonal() ** 2, lambda b: cho_solve(factor, b)
    except (RuntimeError, np.linalg.LinAlgError):
        raise problem from None
    probe = np.random.default_rng(0).standard_normal(len(diagonal))
    for _ in range(3):  # inverse iteration, for the least eigenvalue
        probe = solve(probe / np.linalg.norm(probe))
    if pivots.min() <= 0 or not np.linalg.norm(probe) < 1e13:
        raise problem
    return float(np.log(pivots).sum() + np.log(diagonal).sum())


@attrs.frozen(eq=False, slots=False, init=False)
class Custom(Term):
    """design @ u, where u has precision `precision` / sd^2; (n, p) and (p, p), dense or sparse.

    The precision's determinant is part of the evidence, so it may depend on alpha. It must be
    positive definite. By default `sd` is fixed at 1.
    """

    design: Matrix
    precision: Matrix
    sd: SDPrior
    _log_det: float = attrs.field(repr=False)

    def __init__(self, design: Matrix, precision: Matrix, sd: SDPrior = 1.0) -> None:
        design, precision = matrix(design, "design"), matrix(precision, "precision")
        p = design.shape[1]
        if precision.shape != (p, p):
            raise ValueError(
                f"precision must be ({p}, {p}), as design has {p} columns; got {precision.shape}."
            )
        if abs(precision - precision.T).max() > 1e-8 * abs(precision).max():
            raise ValueError(
                "precision must be symmetric. For an autoregression it is (I - rW)' (I - rW)."
            )
        precision = (precision + precision.T) / 2
        self.__attrs_init__(design, precision, sd_or_prior(sd), _log_determinant(precision))

    @property
    def _shape(self) -> tuple[int, int]:
        return self.design.shape[0], self.design.shape[1]

    @property
    def _sparse(self) -> bool:
        return bool(sparse.issparse(self.design) or np.mean(to_dense(self.design) != 0) < 0.05)

    @property
    def _hyperparameters(self) -> Mapping[str, Any]:
        return {"sd": self.sd}

    def _design(self, at: Any = None) -> Matrix:
        return same_columns(self.design, at)

    def _prior(self) -> Linked:
        entries, size = sparse.coo_array(self.precision), self._shape[1]

        def evaluate(sd: float) -> tuple[Array, float]:
            return entries.data / sd**2, self._log_det - 2 * size * math.log(sd)

        return Linked(entries.row.astype(np.intp), entries.col.astype(np.intp), evaluate)
