"""A fit without its columns that hold alpha, as a quadratic to which any columns can be added.

About the fit, adding w to the predictor and refitting the rest gains r'w - w'Mw / 2 in the log
joint, where M = W - W Z inv(H) Z'W is a Schur complement. Default priors are taken as flat.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from boss_asktell._base.types import Array, Mask

from ...lgm import Fit, PCPrior
from ...lgm._algebra.layout import Hyperparameters
from ...lgm._checks import to_dense
from ...lgm._terms.protocol import prior_mean

_MOST_DENSE = 300  # latent values, beyond which a sparse design stays so
_FLAT = 1e-6  # of a default prior's precision, which keeps H invertible
_SKETCHED = 24  # random columns, which give C'MC to about 30%
_SERIES = 10  # terms, which leave 3% of a column that the other terms can absorb


class Probes(NamedTuple):
    """M = diag(diagonal) + sign * P P'"""

    columns: Array  # (n, 1 + q): r, and then P
    diagonal: Array
    sign: int


class Base:
    def __init__(self, fit: Fit, moving: Mapping[str, Mask]) -> None:
        """`moving` marks, by term, the coefficients to leave out."""
        model, nodes, likelihood = fit.model, fit._nodes, fit.model.likelihood
        engine, n, theta = model._engine("laplace"), likelihood.n_rows, nodes.centres[0]
        at, layout = engine.condition(theta, nodes.latent[np.argmax(nodes.weights)]), engine.layout
        self.hyperparameters = own = Hyperparameters(likelihood, model.terms)
        self.theta = theta
        self.likelihood, self.values = likelihood, own.values(None, theta)
        designs = {name: model.terms[name]._design() for name in layout.slices}
        self.coefficients = {name: at.mode[place] for name, place in layout.slices.items()}
        self.log_sds = np.zeros(n)  # of each row, over the likelihood's own
        by_row: dict[str, Any] = self.values
        if model._predictors is not None:  # the predictors of the mean, and of the noise
            of_mean, of_noise = model._predictors.designs
            designs = {k: of_mean.get(k, sparse.csr_array(d.shape)) for k, d in designs.items()}
            self.log_sds += prior_mean(model.terms, of_noise)
            self.log_sds += sum(d @ self.coefficients[name] for name, d in of_noise.items())
            by_row = by_row | {"sd": by_row["sd"] * np.exp(self.log_sds)}
        left_out = np.concatenate(
            [moving.get(name, np.zeros(d.shape[1], bool)) for name, d in designs.items()]
        )
        is_dense = (layout.size <= _MOST_DENSE and n * layout.size < 2e7) or not any(
            map(sparse.issparse, designs.values())
        )
        design: Any = (
            np.hstack(list(map(to_dense, designs.values())))
            if is_dense
            else sparse.hstack([sparse.csc_array(d) for d in designs.values()], format="csc")
        )
        means = np.concatenate(
            [
                np.zeros(d.shape[1]) if (m := model.terms[k]._mean) is None else m
                for k, d in designs.items()
            ]
        )
        eta = model.offset + prior_mean(model.terms, designs) + design @ at.mode
        gradient, self.curvature = likelihood.derivatives(eta, **by_row)
        self.is_diagonal = np.ndim(self.curvature) == 1 and isinstance(self.curvature, np.ndarray)
        if self.is_diagonal and self.curvature.min() < 0:  # as for outliers: take the expected one
            times = getattr(likelihood, "_times", np.ones(n))
            each = self.curvature / np.maximum(times, 1)
            self.curvature = times * max(np.average(each, weights=times), each.max() / 4)
        is_flat = layout.is_default & ~left_out
        diagonal = np.where(is_flat, _FLAT, 1) * at.precision.diagonal
        linked = sparse.csr_array(
            (at.precision.linked, (layout.rows, layout.columns)), (layout.size,) * 2
        )
        kept = np.flatnonzero(~left_out)
        prior, latent = (linked + sparse.diags_array(diagonal))[kept][:, kept], at.mode[kept]
        removed, self.design = design @ ((at.mode + means) * left_out), design[:, kept]
        self.weighted = self.weigh(self.design)
        self.solve = _solver(self.design.T @ self.weighted + prior)
        pull = gradient + self.weigh(removed[:, None])[:, 0]
        force = self.design.T @ pull - prior @ latent
        move = self.solve(force)
        self.residual = pull - self.weighted @ move
        self.prior, self.latent = prior, latent + move
        self.predictor = eta - removed + self.design @ move
        self.listed = np.flatnonzero(np.isin(kept, layout.all_listed))
        self.n_free = likelihood._n_observed - int(is_flat.sum())
        self.squares = None
        self.rate = 0.0
        if likelihood._noise_scale() and "likelihood.sd" in own.names:
            # The noise's SD changes greatly with alpha, so it is found afresh at each.
            self.squares = float(
                pull**2 @ (1 / (self.curvature + 1e-300)) + latent @ (prior @ latent) - move @ force
            )
            if isinstance(noise := own.priors[j := own.names.index("likelihood.sd")], PCPrior):
                self.rate = 1 + 2 * noise._slopes(theta[j])[0]

    def weigh(self, columns: Any) -> Any:
        if not self.is_diagonal:
            return self.curvature @ to_dense(columns)
        return (
            sparse.diags_array(self.curvature) @ columns
            if sparse.issparse(columns)
            else self.curvature[:, None] * columns
        )

    @cached_property
    def probes(self) -> Probes | None:
        """M = W - P P'. None if P would be too large."""
        if not self.is_diagonal or sparse.issparse(self.design):
            return None
        p = self.design.shape[1]
        values, axes = (
            np.linalg.eigh(self.solve(np.eye(p))) if p else (np.empty(0), np.empty((0, 0)))
        )
        columns = self.weighted @ (axes * np.sqrt(np.maximum(values, 0)))
        return Probes(np.column_stack([self.residual, columns]), self.curvature, -1)

    @cached_property
    def sketch(self) -> Probes | None:
        """M is about P P', for a few random columns of covariance M, however large the model is.

        With M = sqrt(W) (I - S) sqrt(W), the root of I - S is taken from its binomial series.
        """
        if not self.is_diagonal:
            return None
        roots = np.sqrt(self.curvature)[:, None]
        total = term = np.random.default_rng(0).choice([-1.0, 1.0], (len(roots), _SKETCHED))
        for j in range(_SERIES):
            term = roots * (self.design @ self.solve(self.design.T @ (roots * term)))
            term *= (j - 0.5) / (j + 1)
            total = total + term
        columns = roots * total / np.sqrt(_SKETCHED)
        return Probes(np.column_stack([self.residual, columns]), 0 * self.curvature, 1)

    def sums(self, columns: Array) -> tuple[Array, Array]:
        """From (m, n, k) columns C: C'r (k, m) and C'MC (k, k, m)."""
        m, n, k = columns.shape
        flat = columns.transpose(1, 2, 0).reshape(n, k * m)
        weighted, crossed = self.weigh(flat), self.weighted.T @ flat
        parts = [(flat, weighted), (-crossed, self.solve(crossed))]
        gram = sum(
            np.einsum("nim,njm->ijm", a.reshape(-1, k, m), b.reshape(-1, k, m)) for a, b in parts
        )
        return (self.residual @ flat).reshape(k, m), np.asarray(gram)

    def gain(self, pulls: Array, gram: Array, *, holds_noise: bool = False) -> Array:
        """(m,): in the log evidence, from `sums` of columns whose coefficients are N(0, 1).

        The last column has the coefficient 1. With `holds_noise`, the noise keeps the fit's SD.
        """
        known = 2 * pulls[-1] - gram[-1, -1]
        pulls, gram, k = pulls[:-1] - gram[:-1, -1], gram[:-1, :-1], len(pulls) - 1
        variance = np.ones(gram.shape[-1])  # of the noise, over that of the fit
        for _ in range(2):
            beta, log_det = solved(gram + np.eye(k)[:, :, None] * variance, pulls)
            explained, penalty = known + (beta * pulls).sum(axis=0), (beta**2).sum(axis=0)
            if self.squares is None or holds_noise:
                return np.asarray(explained - log_det) / 2
            left = np.maximum(self.squares - explained - variance * penalty, 1e-15 * self.squares)
            variance = left / (freedom := max(self.n_free - k - 1, 1))
        return np.asarray(
            -(freedom * np.log(variance) + penalty + log_det) / 2 - self.rate * np.sqrt(variance)
        )


def _solver(matrix: Any) -> Callable[[Array], Array]:
    if sparse.issparse(matrix):
        return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0).solve
    sizes = np.sqrt(np.diagonal(matrix))
    inverse = (
        linalg.pinvh(matrix / np.outer(sizes, sizes), rtol=1e-14) / np.outer(sizes, sizes)
        if len(sizes)
        else matrix
    )
    return lambda right: inverse @ right


def solved(matrices: Array, right: Array) -> tuple[Array, Array]:
    """(k, k, m) small positive systems together: their solutions and log determinants.

    The pivots are left on the matrices' diagonals.
    """
    k, right, sizes = len(right), right.copy(), np.einsum("iim->im", matrices).copy()
    for i in range(k):
        matrices[i, i] = np.maximum(matrices[i, i], 1e-14 * np.abs(sizes[i]))  # against rounding
        factors = matrices[i + 1 :, i] / matrices[i, i]
        matrices[i + 1 :, i + 1 :] -= factors[:, None] * matrices[i, i + 1 :]
        right[i + 1 :] -= factors * right[i]
    for i in reversed(range(k)):
        right[i] = (right[i] - (matrices[i, i + 1 :] * right[i + 1 :]).sum(axis=0)) / matrices[i, i]
    return right, np.log(np.einsum("iim->im", matrices)).sum(axis=0)
