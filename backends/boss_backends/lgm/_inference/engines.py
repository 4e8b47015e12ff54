"""Choose the cheapest linear algebra for a model's structure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from boss_asktell._base.types import Array

from .._algebra.banded import BandedSystem
from .._algebra.dense import DenseSystem
from .._algebra.layout import Hyperparameters, Layout
from .._algebra.observation import ObservationSystem
from .._algebra.protocols import System, is_diagonal
from .._algebra.row_effects import RowEffectSystem
from .._checks import Matrix, require_memory, to_dense
from .._likelihoods.gaussian import Gaussian
from .._terms.iid import IID
from .._terms.protocol import Term
from ..likelihood import Likelihood
from .gaussian import GaussianEngine
from .newton import NewtonEngine
from .protocol import Engine

# Below this many operations a factorisation, the overhead of sparse arrays outweighs their gain.
_SMALL = 2e7


def _probe(likelihood: Likelihood, hyperparameters: Hyperparameters, offset: Array) -> Any:
    """The curvature at one point, to learn its structure."""
    n = len(offset)
    gradient, curvature = likelihood.derivatives(
        offset, **hyperparameters.values(None, hyperparameters.modes())
    )
    if np.shape(gradient) != (n,) or getattr(curvature, "shape", None) not in ((n,), (n, n)):
        raise ValueError(
            f"{type(likelihood).__name__}.derivatives must return a gradient of shape ({n},) and "
            f"minus the Hessian, of shape ({n},) or ({n}, {n})."
        )
    return curvature


def _row_effect(terms: Mapping[str, Term], n: int) -> str | None:
    for name, term in terms.items():
        if isinstance(term, IID) and len(term.levels) == n == len(np.unique(term._codes)):
            return name
    return None


def _block(term: Term, n: int) -> Matrix:
    design = term._design()
    if term._sparse:
        return sparse.csr_array(design)
    return np.broadcast_to(design, (n, design.shape[1]))


def build_engine(likelihood: Likelihood, terms: Mapping[str, Term], offset: Array) -> Engine:
    n, hyperparameters = likelihood.n_rows, Hyperparameters(likelihood, terms)
    curvature = _probe(likelihood, hyperparameters, offset)
    eliminated = None
    if likelihood._log_concave and sum(term._shape[1] for term in terms.values()) > n:
        eliminated = _row_effect(terms, n)
    kept = {name: term for name, term in terms.items() if name != eliminated}
    p = sum(term._shape[1] for term in kept.values())
    p_sparse = sum(term._shape[1] for term in kept.values() if term._sparse)
    banded = (
        p_sparse > p / 2
        and n * p**2 + p**3 / 3 > _SMALL
        and (is_diagonal(curvature) or sparse.issparse(curvature))
    )
    p_dense = p - p_sparse if banded else p
    require_memory(
        4.0 * n * p_dense + 4.0 * p_dense**2,
        f"A model of {n:,} rows and {p_dense:,} dense columns",
        "Use fewer knots, or a sparse design.",
    )
    layout = Layout(
        kept if eliminated is None else {**kept, eliminated: terms[eliminated]}, hyperparameters
    )
    blocks = [_block(term, n) for term in kept.values()]

    system: System
    if banded:
        system = BandedSystem(blocks, layout, curvature)
    else:
        design = np.hstack([to_dense(block) for block in blocks])
        if type(likelihood) is Gaussian and not layout.linked and eliminated is None and p < 2 * n:
            return GaussianEngine(likelihood.y - offset, design, layout)
        wide = likelihood._log_concave and not layout.linked and p > max(0.7 * n, 60)
        system = (ObservationSystem if wide else DenseSystem)(design, layout)
    if eliminated is not None:
        effect = terms[eliminated]
        assert isinstance(effect, IID)
        rest = (
            sparse.hstack([sparse.csr_array(b) for b in blocks], format="csr") if banded else design
        )
        system = RowEffectSystem(system, rest, effect._codes)
    return NewtonEngine(likelihood, layout, system, offset)
