"""The exact conditional fits at one value of alpha."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from boss_asktell._base.types import Array, Indices, Mask

from .._algebra.layout import Layout
from .._checks import Matrix, to_dense
from .._inference.integration import Quadrature
from .._inference.search import attempt
from .._inference.specification import ModelParts


def rows_in(layout: Layout, blocks: Mapping[str, Matrix], m: int) -> Matrix:
    """(m, p): some terms' blocks of rows, side by side as the latent vector has them."""
    if m * layout.size < 4e6 and layout.size < 1000:
        rows = np.zeros((m, layout.size))
        for name, block in blocks.items():
            rows[:, layout.slices[name]] = to_dense(block)
        return rows
    parts = [blocks.get(name, (m, at.stop - at.start)) for name, at in layout.slices.items()]
    return sparse.hstack(list(map(sparse.csr_array, parts)), format="csr")


@attrs.frozen(eq=False)
class AlphaNode:
    """One value of alpha in the sample. A model without alpha has just one."""

    weight: float
    model: ModelParts
    log_evidence: float  # log p(y | alpha), as far as it is known beforehand
    # Values whose accuracy the sample watches, and keeps: the sum of blocks[name] @ u.
    blocks: Mapping[str, Matrix]
    n_watched: int
    covariates: Array = np.empty(0)  # of about unit size, on which theta's law may depend
    alpha: Any = None  # whatever its owner needs to know it by


@attrs.frozen(eq=False, slots=False)
class ConditionalFits:
    """A mixture over m values of theta. Factorisations are made again when they are needed."""

    approximation: str
    theta: Array  # (m, s)
    weights: Array  # (m,)
    latent: Array  # (m, p), where the search for each conditional mode can start
    # Of the coefficients that a summary lists, if they were kept: (m, q) and (m, q, q).
    means: Array | None = None
    covariances: Array | None = None


@attrs.frozen(eq=False)
class Evaluations:
    """The fits made so far at one node."""

    node: AlphaNode
    approximation: str
    theta: Array  # (m, s)
    log_joints: Array  # (m,); -inf where the fit is numerically out of reach
    latent: Array  # (m, p)
    means: Array  # (m, q)
    covariances: Array  # (m, q, q)
    watched: Array  # (m, 2, r): the means and SDs of the node's watched values

    @classmethod
    def at(cls, node: AlphaNode, approximation: str, theta: Array, starts: Array) -> Evaluations:
        """`starts` (m, any width) are latent vectors of fits near each theta."""
        engine, m = node.model._engine(approximation), len(theta)
        listed, size = engine.layout.all_listed, engine.layout.size
        rows, variances = rows_in(engine.layout, node.blocks, node.n_watched), None
        log_joints, latent = np.full(m, -np.inf), np.zeros((m, size))
        covariances = np.zeros((m, len(listed), len(listed)))
        watched = np.zeros((m, 2, rows.shape[0]))
        # A search that ran away may end on any value. Theta's density is not to be set by that.
        credible = node.log_evidence + 2 * theta.shape[1] + 2
        for i, start in enumerate(starts):
            at = attempt(engine, theta[i], start if len(start) == size else None, variances)
            if at is not None and (at.converged or at.log_joint < credible):
                log_joints[i], latent[i], variances = at.log_joint, at.mode, at.variances
                covariances[i] = at.covariance(listed)
                if rows.shape[0]:
                    watched[i] = rows @ at.mode, np.sqrt(np.maximum(at.factor.variances(rows), 0))
        return cls(
            node, approximation, theta, log_joints, latent, latent[:, listed], covariances, watched
        )

    @classmethod
    def of_rule(cls, node: AlphaNode, rule: Quadrature) -> Evaluations:
        """At the nodes of the rule for its evidence, with no new fit if that kept enough."""
        widths = node.model._listed_widths
        if rule.covariances is None or not node.blocks.keys() <= widths.keys():
            return cls.at(node, rule.approximation, rule.theta, rule.latent)
        rows = listed_rows(widths, node.blocks, node.n_watched)
        sds = np.sqrt(np.maximum((rows @ rule.covariances * rows).sum(axis=2), 0))
        fits = rule.theta, rule.log_joints, rule.latent, rule.means, rule.covariances
        return cls(node, rule.approximation, *fits, np.stack([rule.means @ rows.T, sds], axis=1))

    @property
    def _by_fit(self) -> tuple[Array, ...]:
        return self.theta, self.log_joints, self.latent, self.means, self.covariances, self.watched

    def subset(self, chosen: Indices | Mask) -> Evaluations:
        return Evaluations(self.node, self.approximation, *(part[chosen] for part in self._by_fit))

    def joined(self, other: Evaluations) -> Evaluations:
        parts = map(np.concatenate, zip(self._by_fit, other._by_fit, strict=True))
        return Evaluations(self.node, self.approximation, *parts)

    def weighted(self, weights: Array) -> ConditionalFits:
        parts = self.theta, weights, self.latent, self.means, self.covariances
        return ConditionalFits(self.approximation, *parts)


def listed_rows(widths: Mapping[str, int], blocks: Mapping[str, Matrix], m: int) -> Array:
    """(m, q): as `rows_in`, for blocks of the listed terms alone."""
    parts = (to_dense(blocks.get(name, np.zeros((m, width)))) for name, width in widths.items())
    return np.hstack([np.empty((m, 0)), *parts])
