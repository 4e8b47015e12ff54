"""Read a formula into its response, its products of expressions, its calls and its groups."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterator, Sequence

import attrs

from . import expansion
from .expression import Expression, Vocabulary
from .grammar import parse_terms, split
from .names import composed, unreadable

Product = tuple[Expression, ...]  # an interaction; the intercept is the empty one
Expand = Callable[[str, Sequence[str]], list[expansion.Term]]  # from text, and a dot's columns


def name_of(product: Product) -> str:
    return ":".join(factor.text for factor in product) or "Intercept"


@attrs.frozen
class Calls:
    """The functions that mean something only in their own place."""

    responses: Collection[str]
    additions: Collection[str]
    terms: Collection[str]


@attrs.frozen(eq=False)
class Grouped:
    """(products | group)"""

    products: list[Product]
    group: Product
    correlated: bool

    @property
    def name(self) -> str:
        names = [name_of(product) for product in self.products if product]
        return (
            f"{' + '.join(['1' if () in self.products else '0', *names])} | {name_of(self.group)}"
        )

    @property
    def expressions(self) -> list[Expression]:
        return [e for product in (*self.products, self.group) for e in product]


@attrs.frozen(eq=False)
class Formula:
    response: Expression
    additions: list[Expression]  # y | trials(n)
    fixed: list[Product]
    special: list[Expression]  # smooths and the like, offsets and strata
    grouped: list[Grouped]

    @property
    def predictors(self) -> list[Expression]:
        fixed = dict.fromkeys(e for product in self.fixed for e in product)
        return [*self.special, *fixed, *(e for g in self.grouped for e in g.expressions)]

    @property
    def expressions(self) -> list[Expression]:
        return [self.response, *self.additions, *self.predictors]

    @property
    def columns(self) -> set[str]:
        return set().union(*(e.columns for e in self.expressions))


def _expand(text: str, dot: Sequence[str]) -> list[expansion.Term]:
    return expansion.expand(parse_terms(text, dot))


def _grouped(text: str, known: Vocabulary, expand: Expand) -> Iterator[Grouped]:
    left, *middle, right = split(text[1:-1], "|")
    read = functools.cache(lambda leaf: Expression.of(leaf, known))
    slopes, groups = (
        [tuple(map(read, term)) for term in expand(side, ())] for side in (left, right)
    )
    if middle not in ([], [""]) or not slopes or not any(groups):
        raise unreadable(text, "write groups as (1 | g), (x | g) or (x || g)")
    for group in filter(None, groups):
        if middle and slopes[0] == () and len(slopes) > 1:
            yield Grouped([()], group, False)
            yield Grouped(slopes[1:], group, False)
        else:
            yield Grouped(slopes, group, not middle)


def read_formula(text: str, known: Vocabulary, calls: Calls, expand: Expand = _expand) -> Formula:
    if not isinstance(text, str):
        raise TypeError(f"formula must be text, such as 'y ~ x'; got {type(text).__name__}.")
    sides = split(composed(text), "~")
    if len(sides) != 2 or not all(sides):
        raise ValueError(f"formula must be a response, one ~, and terms; got {text!r}.")
    response, *added = split(sides[0], "|")
    additions = [Expression.of(e, known, calls.additions) for a in added for e in split(a, "+")]
    if any(addition.function not in calls.additions for addition in additions):
        allowed = ", ".join(f"{name}()" for name in calls.additions)
        raise unreadable(sides[0], f"only {allowed} may follow the |")
    found = Formula(Expression.of(response, known, calls.responses), additions, [], [], [])
    on_left = found.columns
    read = functools.cache(lambda leaf: Expression.of(leaf, known, calls.terms))
    for term in expand(
        sides[1], [name for name in known.dot or known.columns if name not in on_left]
    ):
        alone = [leaf for leaf in term if leaf[0] == "(" or read(leaf).function in calls.terms]
        if alone and len(term) > 1:
            raise unreadable(":".join(term), f"{alone[0]} cannot be part of an interaction")
        if not alone:
            found.fixed.append(tuple(map(read, term)))
        elif alone[0][0] == "(":
            found.grouped.extend(_grouped(alone[0], known, expand))
        else:
            found.special.append(read(alone[0]))
    return found
