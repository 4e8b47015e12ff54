"""(x | g): intercepts and slopes by group."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from boss_asktell._base.doubts import issue
from boss_asktell._base.types import Array

from ... import lgm
from ...lgm._checks import Matrix
from ...lgm._priors import ANY_CORRELATION
from ...lgm._terms.protocol import Term
from .._columns.coding import Coding, labels_of
from .._columns.scope import Scope, across
from .._columns.spans import root_mean_square
from .._language.formula import Grouped, name_of
from .._language.names import blaming, within_limit
from .._priors import Priors, Scale, term_sd, typical
from .protocol import Canvas, Drawn, Effect, Panel


def with_levels(term: Any, labels: Any) -> Any:
    """A term of group effects, with any of those that it lacks, which no data touch."""
    known = set(term.levels)
    new = [label for label in dict.fromkeys(labels) if label not in known]
    return term._with(levels=(*term.levels, *new)) if new else term


class GroupEffect(Effect):
    """Default priors are for the slopes' columns centred; a stated one is for them as written."""

    is_by_group = True

    def __init__(
        self, grouped: Grouped, scopes: Sequence[Scope], priors: Priors, *, is_shared: bool = False
    ) -> None:
        super().__init__(grouped.name, grouped.expressions, priors)
        self._group, self.group_name = grouped.group, name_of(grouped.group)
        self.coding = Coding(grouped.products, scopes, f"{priors.owner}({grouped.name}): ")
        self.slopes = [
            "1" if v == "Intercept" else v for labels in self.coding.labels for v in labels
        ]
        self._varies_by_level = any(expression.parameters for expression in grouped.group)
        self._is_plain, q = self.slopes == ["1"], len(self.slopes)
        self._is_correlated = grouped.correlated and q > 1
        most_hyperparameters = 500  # of one term. A search over far fewer already takes hours.
        with blaming(f"({self.name})"):
            mend = "Make a factor of many levels part of the group, as in (1 | g:f)."
            within_limit(
                q * (q + 1) // 2, "it has {} SDs and correlations", mend, most_hyperparameters
            )
        for i, flag in self.coding.lone_flags():
            if grouped.correlated or len(grouped.products[i]) > 1:
                issue(self.coding.flag_doubt(i, flag))
        keys = [f"{j}.sd" for j in range(q)] + ["correlation"] * self._is_correlated
        stated = [priors.stated(self.row(key)) is not None for key in keys]
        is_centred = (
            self._is_correlated
            and self.slopes[0] == "1"
            and not (stated[0] or stated[-1] or is_shared)
        )
        self._centre, self.sizes = scopes[0].chosen(
            f"centres and sizes of {priors.owner}({self.name})",
            lambda: self._measured(scopes, is_centred),
        )

    def _measured(self, scopes: Sequence[Scope], is_centred: bool) -> tuple[Array, list[float]]:
        """The centre of each slope's column, and its typical size about that."""
        samples = across(self.coding.columns, scopes, self.varies)
        centre = np.zeros(len(self.slopes))
        if is_centred:
            centre[1:] = np.median([columns.mean(axis=0) for columns in samples], axis=0)[1:]
        sizes = np.transpose([root_mean_square(columns - centre, 0) for columns in samples])
        return centre, list(map(typical, sizes))

    def row(self, hyperparameter: str) -> str:
        *places, kind = hyperparameter.split(".")
        slopes = [self.slopes[int(j)] for j in places] or self.slopes
        short = "sd" if kind == "sd" else "cor"
        return f"{short}({', '.join(slopes)} | {self.group_name})"

    def title(self, j: int) -> str:
        return f"({self.slopes[j]} | {self.group_name})"

    def labels(self, scope: Scope) -> list[Any]:
        def read() -> list[Any]:
            with blaming(f"({self.name})"):
                return labels_of(list(map(scope.column, self._group)))

        return scope.once((self, "labels"), self._varies_by_level, read)

    def term(self, scope: Scope, scale: Scale) -> Term:
        remark = ", at the mean covariates" * bool(self._centre.any())
        sds = [
            self.prior(f"{j}.sd", term_sd(scale, size), remark * (j == 0))
            for j, size in enumerate(self.sizes)
        ]
        with blaming(f"({self.name})"):
            if self._is_plain:
                return lgm.IID(self.labels(scope), sds[0])
            correlation = (
                self.prior("correlation", ANY_CORRELATION, remark) if self._is_correlated else 0
            )
            design = self.coding.columns(scope) - self._centre
            return lgm.RandomSlopes(self.labels(scope), design, sds, correlation=correlation)

    def rows(self, term: Any, scope: Scope) -> tuple[Term, Matrix]:
        term = with_levels(term, labels := self.labels(scope))
        at = labels if self._is_plain else (labels, self.coding.columns(scope) - self._centre)
        return term, term._design(at)

    def _as_written(self, values: Array) -> Array:
        """From coefficients of the centred columns, on the first axis, to those of the user's."""
        return np.concatenate([values[:1] - np.tensordot(self._centre, values, 1), values[1:]])

    @property
    def has_derived_rows(self) -> bool:
        return self._is_correlated and (bool(self._centre.any()) or len(self.slopes) > 2)

    def derived_rows(self, term: Any, values: Sequence[Array]) -> dict[str, Array]:
        """The SDs and correlations of the coefficients as written."""
        root = self._as_written(term._root(*values))
        sds = np.linalg.norm(root, axis=1)
        found = {self.row(f"{j}.sd"): sd for j, sd in enumerate(sds)}
        for i, j in itertools.combinations(range(len(sds)), 2):
            shared = (root[i] * root[j]).sum(axis=0)
            found[self.row(f"{i}.{j}.correlation")] = shared / sds[i] / sds[j]
        return found

    def overlap(self, term: Any) -> tuple[Matrix, str] | None:
        is_learnt = self._is_plain and not isinstance(term.sd, float)
        return (term._design(), self.row("sd")) if is_learnt else None

    def drawn(self, term: Any, coefficients: Array, at_data: Matrix) -> Drawn:
        if self._varies_by_level:
            return super().drawn(term, coefficients, at_data)
        by_slope = coefficients.reshape(len(term.levels), len(self.slopes), -1).transpose(1, 0, 2)
        return {self.title(j): (v.T, term.levels) for j, v in enumerate(self._as_written(by_slope))}

    def panels(self, term: Any, canvas: Canvas, owner: str = "") -> list[Panel]:
        picks = self._as_written(np.eye(len(self.slopes)))
        each = sparse.eye_array(len(term.levels))
        return [
            canvas.coefficients(
                owner + self.name,
                sparse.kron(each, pick[None], format="csr"),
                term.levels,
                owner + self.title(j),
            )
            for j, pick in enumerate(() if self._varies_by_level else picks)
        ]
