"""A formula that is written with one break, and from it the model with any number of them."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.types import Array

from .._fitting.alpha import Parameter
from .._fitting.distributions import is_distribution
from .._fitting.specification import Specification
from .._language.expansion import expand
from .._language.expression import Expression
from .._language.grammar import parse_terms, split
from .._language.names import NAME, NUMBER, QUOTED, composed
from ..model import Regression

_WORD = re.compile(rf"({QUOTED}|{NUMBER}|{NAME})(?![\w.])(\s*(?:\(|=(?!=)))?")
# Rows in a segment, by default. Fewer would let an outlier pass for two breaks; an SD needs more.
# And a short run of all yes or all no is common by chance, yet fits perfectly.
_FEWEST, _FEWEST_FOR_NOISE, _FEWEST_BINARY = 3, 5, 10


def _renamed(text: str, old: str, new: str) -> str:
    """Wherever that is a variable, and not a function or an argument's name."""

    def swap(word: re.Match[str]) -> str:
        is_old = word[1] in (old, f"`{old}`") and not word[2]
        return word[1].replace(old, new) if is_old else word[0]

    return _WORD.sub(swap, text)


def _axes(model: Regression, name: str) -> Iterator[Expression]:
    """What a parameter cuts in two, in a step, a comparison or a hinge."""
    for whole in model._parsed.predictors:
        yield from whole.thresholds(name) or ()
        for part in (part for part in whole.walk() if part.function == "hinge"):
            x, knot = part.argument(0, "x"), part.argument(1, "knot")
            if x and knot and knot.variable == name and not x.parameters:
                yield x


@attrs.frozen(eq=False, slots=False)
class Template:
    model: Regression

    @cached_property
    def name(self) -> str:
        """Of the break. If there is only one parameter, it may be in any term."""
        names = self.model.names
        found = [name for name in names if len(names) == 1 or any(_axes(self.model, name))]
        if len(found) != 1:
            raise ValueError(
                "formula must have exactly one break, as in 'y ~ step(t, tau)' or "
                f"'y ~ t + hinge(t, tau)', with its bounds in alpha=; it has {found or 'none'}."
            )
        parsed, name = self.model._parsed, found[0]
        if any(name in e.parameters for e in (parsed.response, *parsed.additions)) or any(
            own.parameter == name for own in parsed.varied
        ):
            raise ValueError(
                f"The break {name!r} must not be in the response, nor vary by varies=."
            )
        if any(name in chain for chain in self.model._given.kinds["ordered"]):
            raise ValueError(f"ordered must not name the break {name!r}, which is put in order.")
        if self.model._plan.parameters[names.index(name)].prior is None:
            raise ValueError(f"alpha[{name!r}] is flat, so no evidence counts it. Give it bounds.")
        return name

    @property
    def parameter(self) -> Parameter:
        return self.model._plan.parameters[self.model.names.index(self.name)]

    @cached_property
    def axis(self) -> Expression:
        """Along which the breaks lie."""
        holders = [e for e in self.model._parsed.predictors if self.name in e.parameters]
        columns = [p for e in holders for p in e.walk() if p.variable and p.columns]
        if not (found := [*_axes(self.model, self.name), *columns]):
            raise ValueError(
                f"The break {self.name!r} lies along no column. Use step() or hinge()."
            )
        return found[0]

    @property
    def label(self) -> str:
        return self.axis.variable or ast.unparse(self.axis.tree)

    @cached_property
    def x(self) -> Array:
        """(n,): the axis at the data's rows."""
        return self.model._plan.data.numbers(self.axis)

    def names(self, count: int) -> list[str]:
        names = [f"{self.name}{j + 1}" for j in range(count)]
        for name in set(names) & {*self.model.names, *self.model._columns, *self.model._given.env}:
            raise ValueError(
                f"A break would be called {name!r}, which is taken. Rename {self.name!r}."
            )
        return names

    def _default_spacing(self, most: int) -> tuple[float, Any]:
        """A gap that leaves a few rows between two breaks, and bounds that leave as many outside.

        In uneven data that is the widest span of so many rows, unless a hole would make it absurd.
        """
        varied = (e for own in self.model._parsed.varied for e in own.terms.predictors)
        rows = _FEWEST_FOR_NOISE if any(self.name in e.parameters for e in varied) else _FEWEST
        plan = self.model._plan
        if np.max(getattr(plan.model(plan.central).likelihood, "trials", 2)) == 1:
            rows = max(rows, _FEWEST_BINARY * len(np.unique(self.x)) // len(self.x))
        x, own, given = np.unique(self.x), self.parameter, self.model._given.alpha[self.name]
        rows = max(min(rows, len(x) // 3), 1)
        spans = x[rows:] - x[:-rows]
        gap = float(max(min(spans.max(), np.ptp(x) / (3 * most)), np.median(spans)))
        ends = np.clip(x[[rows - 1, -rows]], *own.bounds)
        if is_distribution(given) or not ends[0] < ends[1]:
            return gap, given
        return gap, tuple(own.clock.shown(ends, own.kind).tolist())

    def _repeated_terms(self, text: str, names: Sequence[str]) -> str:
        """Those of a right side, with each that holds the break once for every name."""
        left = self.model._parsed.response.columns.union(
            *(e.columns for e in self.model._parsed.additions)
        )
        terms = expand(
            parse_terms(text, [name for name in self.model._columns if name not in left])
        )
        written = [":".join(term) for term in terms if term]
        each = (_renamed(term, self.name, name) for name in names for term in written)
        steady = [term for term in written if _renamed(term, self.name, "") == term]
        return " + ".join(dict.fromkeys([*["0"] * (() not in terms), *steady, *each]))

    def _repeated_keys(self, entries: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in entries.items():
            if key == self.name:
                found |= dict.fromkeys(names, value)
            elif _renamed(key, self.name, "") == key:
                found[key] = value
            else:
                found |= {_renamed(key, self.name, name): value for name in names}
        return found

    def _with_breaks(self, count: int, gap: float, bounds: Any) -> Regression:
        model, names = self.model, self.names(count)
        given, kinds = model._given, dict(model._given.kinds)
        for key in ("integer", "periodic", "log_scale"):
            kinds[key] = list(self._repeated_keys(dict.fromkeys(kinds[key]), names))
        kinds["plausible"], kinds["breaks"] = self._repeated_keys(kinds["plausible"], names), names
        if count > 1:
            kinds["ordered"], kinds["gaps"] = [*kinds["ordered"], names], [*kinds["gaps"], gap]
        given = attrs.evolve(
            given,
            alpha=self._repeated_keys({**given.alpha, self.name: bounds}, names),
            priors=self._repeated_keys(given.priors, names),
            kinds=kinds,
        )
        varies = {
            key: terms
            for key, text in (model._varies or {}).items()
            if (terms := self._repeated_terms(composed(text).strip().removeprefix("~"), names))
        }
        left, right = split(composed(model.formula), "~")
        formula = f"{left.strip()} ~ {self._repeated_terms(right, names) or '1'}"
        return model._respecified(formula, given, varies)

    def first_break(self, model: Specification) -> Parameter:
        return model._plan.parameters[model.names.index(self.names(1)[0])]

    def models(self, most: int, gap: float | None) -> list[Regression]:
        """With 0 to `most` breaks, or as many as the bounds have room for."""
        bounds = self.model._given.alpha[self.name]
        gap, bounds = self._default_spacing(most) if gap is None else (gap, bounds)
        found = [self._with_breaks(count, gap, bounds) for count in (0, 1)]
        room = 0.999 * np.ptp(self.first_break(found[1]).bounds)
        counts = [count for count in range(2, most + 1) if (count - 1) * gap < room]
        return found + [self._with_breaks(count, gap, bounds) for count in counts]
