"""The terms of a formula that have hyperparameters: smooths, series, fields, maps and groups."""

from __future__ import annotations

import abc
import copy
import inspect
import itertools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from boss_asktell._base.checks import positive
from boss_asktell._base.types import Array

from .. import lgm
from ..lgm._checks import Matrix, refuse, vector
from ..lgm._priors import ANY_CORRELATION, ANY_PROPORTION
from ..lgm._terms.protocol import Term
from .coding import Coding, evaluate, tidy
from .data import in_days
from .expressions import Expression, Scope, across, blaming
from .formula import Grouped, name_of
from .functions import Factor, arguments
from .priors import (
    HORIZON,
    Priors,
    Scale,
    coefficient_sd,
    field_range,
    root_mean_square,
    term_sd,
    typical,
)

_UNEVEN = 0.15  # of a step in time, which lets months count as equal
_CELLS, _MARGIN = 25, 1 / 3  # across a field's extent; and the share of it added on each side


class Effect(abc.ABC):
    is_centred: ClassVar[bool] = False  # whether its level is reported with the intercept

    def __init__(self, name: str, expressions: Sequence[Expression], priors: Priors) -> None:
        self.name, self.priors = name, priors
        self.columns = set().union(*(e.columns for e in expressions))
        self.varies = any(e.parameters for e in expressions)

    def row(self, hyperparameter: str) -> str:
        """Its name in the table."""
        short = {"correlation": "cor", "predictive_sd": "sd"}.get(hyperparameter, hyperparameter)
        return f"{short}({self.name})"

    def prior(self, hyperparameter: str, default: Any, remark: str = "") -> Any:
        return self.priors.choose(self.row(hyperparameter), default, remark)

    @abc.abstractmethod
    def term(self, scope: Scope, scale: Scale) -> Term: ...

    @abc.abstractmethod
    def rows(self, term: Any, scope: Scope) -> tuple[Term, Matrix]:
        """The term, with more coefficients if these rows need them; and its design at them."""


class _Called(Effect):
    """Written as a call, whose first arguments are its covariates and the rest its options."""

    def __init__(self, call: Expression, scopes: Sequence[Scope], priors: Priors) -> None:
        super().__init__(call.text, [call], priors)
        self._call = call
        with blaming(self.name):
            self._learn([x for x, _ in across(self._read, scopes, self.varies)])

    def _read(self, scope: Scope) -> tuple[Any, tuple[tuple[Any, ...], dict[str, Any]]]:
        values, options = self._call(scope, {self._call.function or "": arguments})
        if "sd" in options:
            raise ValueError(f"give its SD or its prior as priors={{{self.row('sd')!r}: ...}}.")
        x, rest = self._covariates(*values)
        return x, (rest, options)

    def _covariates(self, x: Any, *rest: Any) -> tuple[Any, tuple[Any, ...]]:
        return vector(x, "x"), rest

    def _learn(self, samples: list[Any]) -> None:
        self._extent = typical(np.ptp(x, axis=0).max() for x in samples)

    def term(self, scope: Scope, scale: Scale) -> Term:
        with blaming(self.name):
            x, (rest, options) = self._read(scope)
            known = list(inspect.signature(self.options).parameters)[2:]
            if unknown := set(options) - set(known):
                raise ValueError(f"it has no option {unknown.pop()!r}, only {', '.join(known)}.")
            return self.options(x, scale, *rest, **options)

    def rows(self, term: Any, scope: Scope) -> tuple[Term, Matrix]:
        with blaming(self.name):
            return self._rows(term, self._read(scope)[0], scope)

    def _rows(self, term: Any, x: Any, scope: Scope) -> tuple[Term, Matrix]:
        return term, term._design(x)

    options: Callable[..., Term]


class _Wiener(_Called):
    """x is measured in a unit that makes the SD that of a forecast `HORIZON` ahead."""

    def _build(
        self, make: Callable[..., Any], x: Array, scale: Scale, domain: Any, power: float
    ) -> Term:
        horizon = HORIZON * self._extent
        unit = make(x, 1.0, 1.0, None)._predictive_sd(horizon) ** (1 / power)
        stated = getattr(self.priors.stated(self.row("sd")), "horizon", None)
        sd = self.prior("sd", term_sd(scale), "" if stated else f", {horizon:.3g} ahead")
        sd = attrs.evolve(sd, horizon=stated / unit) if stated else sd
        ends = None if domain is None else [in_days(end) for end in domain]
        term = make(x / unit, unit, sd, None if ends is None else np.divide(ends, unit))
        vars(term)["_unit"] = unit
        return term

    def _rows(self, term: Any, x: Any, scope: Scope) -> tuple[Term, Matrix]:
        (low, high), u = term.domain, x / term._unit
        beyond = np.abs(u - (low + high) / 2) > (high - low) * (0.5 + 1e-9)
        refuse(beyond, x, "x", "That is beyond the data: fit with a wider domain=(low, high).")
        return term, term._design(u)


class _Smooth(_Wiener):
    is_centred = True

    def options(
        self, x: Array, scale: Scale, order: int = 2, *, knots: int = 30, domain: Any = None
    ) -> Term:
        def make(u: Array, unit: float, sd: Any, ends: Any) -> Term:
            slope = coefficient_sd(scale) * unit / (self._extent / 12**0.5)
            return lgm.IWP(u, sd, order=order, knots=knots, domain=ends, boundary_variance=slope**2)

        return self._build(make, x, scale, domain, order - 0.5)


class _Seasonal(_Wiener):
    def options(
        self,
        x: Array,
        scale: Scale,
        period: float,
        *,
        harmonics: int = 1,
        splines: int = 30,
        domain: Any = None,
    ) -> Term:
        def make(u: Array, unit: float, sd: Any, ends: Any) -> Term:
            sizes = {"harmonics": harmonics, "splines": splines}
            start = coefficient_sd(scale) ** 2
            return lgm.Seasonal(
                u, sd, period=period / unit, domain=ends, boundary_variance=start, **sizes
            )

        return self._build(make, x, scale, domain, 1.5)


class _Cyclic(_Called):
    def options(self, x: Array, scale: Scale, period: float, *, knots: int = 30) -> Term:
        # The knots start with the data, so that the origin of x cannot matter.
        term = lgm.Cyclic(x - x.min(), self.prior("sd", term_sd(scale)), period=period, knots=knots)
        vars(term)["_origin"] = x.min()
        return term

    def _rows(self, term: Any, x: Any, scope: Scope) -> tuple[Term, Matrix]:
        return term, term._design(x - term._origin)


class _Series(_Called):
    """Its step is the usual least gap in time, unless that is given."""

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
        if (ahead := int((steps := self._steps(x)).max() - term.time.max())) > 0:
            term = lgm.AR1(term.time, term.sd, correlation=term.correlation, ahead=ahead)
        return term, term._design(steps)


class _Field(_Called):
    def _covariates(self, x: Any, y: Any = None, *rest: Any) -> tuple[Any, tuple[Any, ...]]:
        return np.column_stack([vector(x, "x"), vector(y, "y")]), rest

    def options(
        self,
        places: Array,
        scale: Scale,
        *,
        spacing: float | None = None,
        margin: float | None = None,
        mesh: Any = None,
    ) -> Term:
        if mesh is None:
            spacing = self._extent / _CELLS if spacing is None else spacing
            mesh = lgm.Mesh.lattice(
                places, spacing=spacing, margin=self._extent * _MARGIN if margin is None else margin
            )
        distance = self.prior("range", field_range(self._extent))
        return lgm.Matern(places, mesh, self.prior("sd", term_sd(scale)), range=distance)


class Areas(_Called):
    def _covariates(self, x: Any, *rest: Any) -> tuple[Any, tuple[Any, ...]]:
        return tidy(x), rest

    def _learn(self, samples: list[Any]) -> None:
        pass

    def options(self, areas: Any, scale: Scale, neighbours: Any) -> Term:
        sd = self.prior("sd", term_sd(scale))
        if self._call.function == "besag":
            return lgm.Besag(areas, neighbours, sd)
        return lgm.BYM2(areas, neighbours, sd, mixing=self.prior("mixing", ANY_PROPORTION))


CALLED: dict[str, type[_Called]] = {
    "s": _Smooth,
    "seasonal": _Seasonal,
    "cyclic": _Cyclic,
    "ar1": _Series,
    "matern": _Field,
    "besag": Areas,
    "bym2": Areas,
}


def labels_of(product: Sequence[Expression], scope: Scope) -> list[Any]:
    """Of each row's group. Numbers are labels too."""
    values = [evaluate(expression, scope) for expression in product]
    each = [v.labels if isinstance(v, Factor) else tidy(v.values[:, 0]) for v in values]
    return (
        each[0]
        if len(each) == 1
        else [":".join(map(repr, parts)).replace("'", "") for parts in zip(*each, strict=True)]
    )


class Groups(Effect):
    """Default priors are for the slopes' columns centred; a stated one is for them as written."""

    def __init__(self, grouped: Grouped, scopes: Sequence[Scope], priors: Priors) -> None:
        super().__init__(grouped.name, [*itertools.chain(*grouped.products, grouped.group)], priors)
        self.grouped, self.coding = grouped, Coding(grouped.products, scopes)
        self.slopes = [
            "1" if v == "Intercept" else v for labels in self.coding.labels for v in labels
        ]
        self.varies_by_level = any(expression.parameters for expression in grouped.group)
        self.is_plain, q = self.slopes == ["1"], len(self.slopes)
        self.is_correlated = grouped.correlated and q > 1
        keys = [f"{j}.sd" for j in range(q)] + ["correlation"] * self.is_correlated
        stated = [priors.stated(self.row(key)) is not None for key in keys]
        samples, self.centre = across(self.coding.columns, scopes, self.varies), np.zeros(q)
        if self.is_correlated and self.slopes[0] == "1" and not (stated[0] or stated[-1]):
            self.centre[1:] = np.median([columns.mean(axis=0) for columns in samples], axis=0)[1:]
        self._sizes = list(
            map(typical, np.transpose([root_mean_square(c - self.centre, 0) for c in samples]))
        )

    def row(self, hyperparameter: str) -> str:
        *places, kind = hyperparameter.split(".")
        slopes = [self.slopes[int(j)] for j in places] or self.slopes
        short = "sd" if kind == "sd" else "cor"
        return f"{short}({', '.join(slopes)} | {name_of(self.grouped.group)})"

    def _labels(self, scope: Scope) -> list[Any]:
        return scope.once(
            (self, "labels"), self.varies_by_level, lambda: labels_of(self.grouped.group, scope)
        )

    def term(self, scope: Scope, scale: Scale) -> Term:
        remark = ", at the mean covariates" * bool(self.centre.any())
        sds = [
            self.prior(f"{j}.sd", term_sd(scale, size), remark * (j == 0))
            for j, size in enumerate(self._sizes)
        ]
        with blaming(f"({self.name})"):
            if self.is_plain:
                return lgm.IID(self._labels(scope), sds[0])
            correlation = (
                self.prior("correlation", ANY_CORRELATION, remark) if self.is_correlated else 0
            )
            design = self.coding.columns(scope) - self.centre
            return lgm.RandomSlopes(self._labels(scope), design, sds, correlation=correlation)

    def rows(self, term: Any, scope: Scope) -> tuple[Term, Matrix]:
        labels, known = self._labels(scope), set(term.levels)
        if new := [label for label in dict.fromkeys(labels) if label not in known]:
            term = copy.copy(term)
            vars(term)["levels"] = (*term.levels, *new)
        at = labels if self.is_plain else (labels, self.coding.columns(scope) - self.centre)
        return term, term._design(at)

    def as_written(self, values: Array) -> Array:
        """From coefficients of the centred columns, on the first axis, to those of the user's."""
        return np.concatenate([values[:1] - np.tensordot(self.centre, values, 1), values[1:]])

    def covariance_rows(self, term: Any, values: dict[str, float]) -> dict[str, float]:
        """The SDs and correlations of the coefficients as written, from the hyperparameters."""
        root = self.as_written(term._root(*values.values()))
        sds = np.linalg.norm(root, axis=1)
        found = {self.row(f"{j}.sd"): sd for j, sd in enumerate(sds)}
        for i, j in itertools.combinations(range(len(sds)), 2):
            found[self.row(f"{i}.{j}.correlation")] = root[i] @ root[j] / sds[i] / sds[j]
        return found
