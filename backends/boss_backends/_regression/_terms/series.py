"""ar1(t): a first-order autoregression."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from boss_asktell._base.checks import positive
from boss_asktell._base.types import Array, Indices

from ... import lgm
from ...lgm._checks import Matrix, refuse
from ...lgm._levels import encode, in_order
from ...lgm._priors import ANY_CORRELATION
from ...lgm._terms.protocol import Term
from .._columns.scope import Scope
from .._language.expression import Expression
from .._priors import Priors, Scale, term_sd
from .protocol import Called

_UNEVEN = 0.15  # of a step in time, which lets months count as equal


class SeriesEffect(Called):
    """Its step is the usual least gap in time, unless that is given."""

    takes_by = True

    def __init__(self, call: Expression, scopes: Sequence[Scope], priors: Priors) -> None:
        super().__init__(call, scopes, priors)
        self.is_by_group = self._is_by_level

    def _are_levels(self, by: Any) -> bool:
        """Series are mostly numbered."""
        return super()._are_levels(by) or not (by.numbers % 1).any()

    def _for_each(self, term: Any, labels: Any) -> Term:
        return lgm.PanelAR1(labels, term.time, term.sd, correlation=term.correlation)

    def _learn(self, samples: list[Any]) -> None:
        gaps = np.diff(np.unique(samples[0]))
        gaps, self._start, self._step = gaps[gaps > 1e-9 * gaps.sum()], samples[0].min(), 1.0
        if len(gaps):
            rough = gaps[gaps < (1 + _UNEVEN) * gaps.min()].mean()
            self._step = gaps.sum() / np.round(gaps / rough).sum()

    def _steps(self, time: Array) -> Array:
        steps = (time - self._start) / self._step
        mend = f"Times must go in steps of {self._step:g} from the first. Pass step=, or count."
        refuse((np.abs(steps - np.round(steps)) > _UNEVEN) | (steps < -0.5), time, "time", mend)
        return np.round(steps)

    def options(self, time: Array, scale: Scale, *, step: float | None = None) -> Term:
        self._step = self._step if step is None else positive(step, "step")
        correlation = self.prior("correlation", ANY_CORRELATION, f", over {self._step:.6g}")
        return lgm.AR1(self._steps(time), self.prior("sd", term_sd(scale)), correlation=correlation)

    def _rows(self, term: Any, x: Any, scope: Scope) -> tuple[Term, Matrix]:
        if isinstance(term, lgm.PanelAR1):
            at = self._by_values(scope), self._steps(x)
            return (term := term._reaching(*at)), term._design(at)
        if (ahead := int((steps := self._steps(x)).max() - term.time.max())) > 0:
            term = lgm.AR1(term.time, term.sd, correlation=term.correlation, ahead=ahead)
        return term, term._design(steps)

    def series(self, term: Any) -> Indices:
        if not isinstance(term, lgm.PanelAR1):
            return np.argsort(getattr(term, "term", term).time, kind="stable")
        labels, time = zip(*term._rows, strict=True)
        return np.lexsort((time, encode(labels, in_order(labels), "by", "")))

    def grid(self, term: Any, x: Array) -> Array:
        return np.unique(x)
