"""Choose the cheapest linear algebra for a model's structure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from boss_asktell._base.memory import require_memory
from boss_asktell._base.types import Array

from .._algebra.baseline import BaselineSystem
from .._algebra.bordered import BorderedSystem
from .._algebra.dense import DenseSystem
from .._algebra.layout import Hyperparameters, Layout
from .._algebra.observation import ObservationSystem
from .._algebra.protocols import Pattern, System, is_diagonal
from .._algebra.row_effects import RowEffectSystem
from .._algebra.tabulated import Table, TabulatedSystem, tabulated_cost
from .._checks import Matrix, to_dense
from .._likelihoods.correctable import is_correctable
from .._likelihoods.gaussian import Gaussian
from .._risk_sets import RiskCurvature
from .._terms.iid import IID
from .._terms.protocol import Term
from ..likelihood import Likelihood
from .corrected import CorrectedEngine
from .gaussian import GaussianEngine
from .groups import innermost_groups
from .newton import NewtonEngine
from .protocol import Engine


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


def _is_large(n: int, p: int) -> bool:
    # Below this many operations a factorisation, the overhead of any structure outweighs its gain.
    small = 2e7
    return n * p**2 + p**3 / 3 > small


def _is_mostly_sparse(blocks: list[Matrix], curvature: Any) -> bool:
    p, p_sparse = (
        sum(b.shape[1] for b in part) for part in (blocks, filter(sparse.issparse, blocks))
    )
    usable = is_diagonal(curvature) or sparse.issparse(curvature)
    return usable and p_sparse > p / 2 and _is_large(blocks[0].shape[0], p)


def _require_dense(n: int, p: int) -> None:
    require_memory(
        4.0 * n * p + 4.0 * p**2,
        f"A model of {n:,} rows and {p:,} dense columns",
        "Use fewer knots, or a sparse design.",
    )


def _joined(blocks: list[Matrix]) -> Array:
    _require_dense(blocks[0].shape[0], sum(block.shape[1] for block in blocks))
    return np.hstack([to_dense(block) for block in blocks])


def _plain_system(blocks: list[Matrix], prior: Pattern) -> System:
    """For any diagonal curvature."""
    diagonal = np.ones(blocks[0].shape[0])
    if _is_mostly_sparse(blocks, diagonal):
        return BorderedSystem(blocks, prior, diagonal)
    return DenseSystem(_joined(blocks), prior)


def _tabulated_system(terms: list[Term], n: int, layout: Layout) -> System | None:
    """If repeated covariate values make that cheaper than a dense or a bordered design."""
    widths = [term._shape[1] for term in terms]
    dense = sum(width for term, width in zip(terms, widths, strict=True) if not term._sparse)
    rival = n * (100 + dense**2 / 8)
    most_tabulated = 2000  # columns. With more, a dense factor is the main cost, not the rows.
    if not _is_large(n, dense) or sum(widths) > most_tabulated:
        return None
    parts = [
        (term._design(), np.zeros(n, dtype=np.intp))
        if term._shape[0] is None
        else term._table() or (term._design(), np.arange(n))
        for term in terms
    ]
    if tabulated_cost([basis.shape for basis, _ in parts], n) > rival / 2:
        return None
    return TabulatedSystem([Table(to_dense(basis), codes) for basis, codes in parts], layout)


def build_engine(
    likelihood: Likelihood, terms: Mapping[str, Term], offset: Array, approximation: str
) -> Engine:
    engine = _laplace_engine(likelihood, terms, offset)
    if approximation == "auto" and isinstance(engine, NewtonEngine) and is_correctable(likelihood):
        return CorrectedEngine(engine, innermost_groups(likelihood, terms, engine.layout))
    return engine


def _laplace_engine(likelihood: Likelihood, terms: Mapping[str, Term], offset: Array) -> Engine:
    n, hyperparameters = likelihood.n_rows, Hyperparameters(likelihood, terms)
    curvature = _probe(likelihood, hyperparameters, offset)
    eliminated = None
    if likelihood._log_concave and sum(term._shape[1] for term in terms.values()) > n:
        eliminated = _row_effect(terms, n)
    kept = {name: term for name, term in terms.items() if name != eliminated}
    _require_dense(n, sum(term._shape[1] for term in kept.values() if not term._sparse))
    layout = Layout(
        kept if eliminated is None else {**kept, eliminated: terms[eliminated]}, hyperparameters
    )
    reducible = type(likelihood) is Gaussian and not layout.linked and eliminated is None
    if (
        is_diagonal(curvature)
        and not (reducible or eliminated)
        and (tabulated := _tabulated_system(list(kept.values()), n, layout))
    ):
        return NewtonEngine(likelihood, layout, tabulated, offset)
    blocks = [_block(term, n) for term in kept.values()]

    system: System
    if isinstance(curvature, RiskCurvature):
        system = BaselineSystem(blocks, layout, curvature.sets, _plain_system)
    elif _is_mostly_sparse(blocks, curvature):
        system = BorderedSystem(blocks, layout, curvature)
    else:
        design = _joined(blocks)
        if reducible and isinstance(likelihood, Gaussian) and design.shape[1] < 2 * n:
            return GaussianEngine(likelihood, offset, design, layout)
        wide = likelihood._log_concave and not layout.linked and design.shape[1] > max(0.7 * n, 60)
        system = ObservationSystem(design, layout) if wide else DenseSystem(design, layout)
    if isinstance(effect := terms.get(eliminated or ""), IID) and eliminated is not None:
        rest = (
            system.design
            if isinstance(system, DenseSystem)
            else sparse.hstack([sparse.csr_array(b) for b in blocks], format="csr")
        )
        system = RowEffectSystem(system, rest, effect._codes)
    return NewtonEngine(likelihood, layout, system, offset)
