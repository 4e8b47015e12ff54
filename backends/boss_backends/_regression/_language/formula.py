"""Read a formula into its response, its products of expressions, its calls and its groups."""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Callable, Collection, Iterator, Sequence

import attrs

from . import expansion
from .expression import Expression, Vocabulary
from .grammar import parse_terms, split
from .names import composed, unreadable

FITTED = "fitted"  # in the terms of a dispersion, the row's mean response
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
    tag: str = ""  # the p of (1 | p | g): terms that share it are correlated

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
class Varied:
    """One entry of varies=."""

    parameter: str  # in alpha, or the row of the family's dispersion
    is_log: bool
    terms: Formula  # whose response is that of the whole
    of_fitted: list[Expression]  # its terms that hold the fitted mean

    @property
    def name(self) -> str:
        return f"log({self.parameter})" if self.is_log else self.parameter


@attrs.frozen(eq=False)
class Formula:
    response: Expression
    additions: list[Expression]  # y | trials(n)
    fixed: list[Product]
    special: list[Expression]  # smooths and the like, offsets and strata
    grouped: list[Grouped]
    varied: list[Varied] = attrs.Factory(list)

    @property
    def predictors(self) -> list[Expression]:
        fixed = dict.fromkeys(e for product in self.fixed for e in product)
        varied = (e for own in self.varied for e in own.terms.predictors)
        return [*self.special, *fixed, *(e for g in self.grouped for e in g.expressions), *varied]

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
    tag = middle.pop() if len(middle) == 1 and re.fullmatch(r"\w+", middle[0]) else ""
    if middle not in ([], [""]) or not slopes or not any(groups):
        raise unreadable(text, "write groups as (1 | g), (x | g) or (x || g)")
    for group in filter(None, groups):
        if middle and slopes[0] == () and len(slopes) > 1:
            yield Grouped([()], group, False)
            yield Grouped(slopes[1:], group, False)
        else:
            yield Grouped(slopes, group, not middle, tag)


def read_formula(
    text: str, known: Vocabulary, calls: Calls, expand: Expand = _expand, *, nonlinear: bool = False
) -> Formula:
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
    if nonlinear:  # the curve is an offset, beside which nothing is fitted
        curve = Expression.of(sides[1], known)
        assert isinstance(curve.tree, ast.expr)
        call = ast.Call(ast.Name("offset"), [curve.tree], [])
        found.special.append(Expression.of_tree(curve.text, call, curve.parameters, known.objects))
        return found
    return _with_terms(found, sides[1], known, calls, expand)


def read_varied(key: str, text: str, whole: Formula, known: Vocabulary, calls: Calls) -> Varied:
    """Its intercept is the parameter itself."""
    if not isinstance(key, str) or not isinstance(text, str):
        raise TypeError(
            f"varies must map names to text, as in {{'log(k)': '(1 | g)'}}; got {key!r}: {text!r}."
        )
    logged = re.fullmatch(r"\s*log\s*\((.*)\)\s*", key) if key not in known.parameters else None
    parameter = (logged[1] if logged else key).strip().strip("`")
    if parameter not in known.parameters and FITTED not in known.columns:
        known = attrs.evolve(known, parameters=[*known.parameters, FITTED])
    empty = Formula(whole.response, [], [], [], [])
    terms = _with_terms(empty, composed(text).strip().removeprefix("~"), known, calls, _expand)
    if () not in terms.fixed:
        raise unreadable(
            text, f"{parameter} is itself the intercept of its terms, so leave out the 0"
        )
    of_fitted = [p[0] for p in terms.fixed if len(p) == 1 and FITTED in p[0].parameters]
    terms.fixed[:] = [p for p in terms.fixed if not set(p) & set(of_fitted)]
    if any(FITTED in e.parameters for e in terms.predictors) or any(e.columns for e in of_fitted):
        raise unreadable(text, f"{FITTED} may only be in a term of its own, such as log({FITTED})")
    if len(terms.fixed) == 1 and not (terms.special or terms.grouped or of_fitted):
        raise ValueError(f"varies[{key!r}] has no term. Give it one, or leave it out.")
    return Varied(parameter, bool(logged), terms, of_fitted)


def _with_terms(
    found: Formula, text: str, known: Vocabulary, calls: Calls, expand: Expand
) -> Formula:
    on_left = found.columns
    read = functools.cache(lambda leaf: Expression.of(leaf, known, calls.terms))
    for term in expand(text, [name for name in known.dot or known.columns if name not in on_left]):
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
