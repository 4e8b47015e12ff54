"""A term with the user's own design and precision matrix."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import splu

from boss_asktell._base.labels import row_labels, warn_if_unaligned

from .._checks import Matrix, matrix, to_dense
from .._priors import SDPrior, sd_or_prior
from .protocol import Linked, Term, same_columns, scaled_by_sd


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
        self._note_rows(design=design)
        if hasattr(design, "columns"):
            columns = np.asarray(design.columns)
            warn_if_unaligned({"design's columns": columns, "precision": row_labels(precision)})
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
        return scaled_by_sd(self.precision, self._log_det)
