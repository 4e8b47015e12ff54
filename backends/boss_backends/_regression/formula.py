"""Read a formula into terms. formulae expands a * b, a / b, (a + b)**2 and the like."""

from __future__ import annotations

import ast
import functools
import itertools
import re
from collections.abc import Collection, Iterator

import attrs

from boss_asktell._base.checks import optional_import

from .data import composed
from .expressions import NAME, NUMBER, QUOTED, Expression, Vocabulary

Product = tuple[Expression, ...]  # an interaction; the intercept is the empty one

RESPONSES = ("Surv", "cbind")
ADDITIONS = ("trials", "weights", "se")


def name_of(product: Product) -> str:
    return ":".join(factor.text for factor in product) or "Intercept"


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


@attrs.frozen(eq=False)
class Formula:
    response: Expression
    additions: list[Expression]  # y | trials(n)
    fixed: list[Product]
    special: list[Expression]  # smooths and the like, offsets and strata
    grouped: list[Grouped]

    @property
    def expressions(self) -> list[Expression]:
        products = [*self.fixed, *(p for g in self.grouped for p in (*g.products, g.group))]
        return [self.response, *self.additions, *self.special, *(e for p in products for e in p)]


def _outside(text: str) -> Iterator[tuple[int, str]]:
    """The characters in no bracket and no quotation, and each outermost closing bracket."""
    depth = 0
    for match in re.finditer(rf"{QUOTED}|.", text, re.DOTALL):
        token = match.group()
        depth += (token in "([{") - (token in ")]}")
        if depth == 0 and len(token) == 1:
            yield match.start(), token


def _split(text: str, sign: str) -> list[str]:
    cuts = [-1, *(i for i, token in _outside(text) if token == sign), len(text)]
    return [text[start + 1 : end].strip() for start, end in itertools.pairwise(cuts)]


def _unreadable(text: str, why: str) -> ValueError:
    return ValueError(f"formula cannot be read at {text.strip()!r}: {why}.")


def _with_stand_ins(text: str) -> tuple[str, list[str]]:
    """Each name, call and (x | g) becomes v0, v1 and so on. Then what those stand for."""
    skeleton, atoms, rest = "", list[str](), text
    while match := re.search(rf"`[^`]*`|{NUMBER}|(?:{NAME}\s*)?\(|\{{|{NAME}", rest):
        token, skeleton, rest = (
            match.group(),
            skeleton + rest[: match.start()],
            rest[match.start() :],
        )
        if token[-1] in "({":
            if (end := next((i for i, c in _outside(rest) if c in ")}"), None)) is None:
                raise _unreadable(rest, "a bracket is not closed")
            if token != "(" or len(_split(rest[1:end], "|")) > 1:
                token = rest[: end + 1]
        rest = rest[len(token) :]
        if token != "(" and not re.fullmatch(NUMBER, token):
            atom = f"I({token[1:-1]})" if token[0] == "{" else token
            same = [i for i, other in enumerate(atoms) if _bare(other) == _bare(atom)]
            atoms += [] if same else [atom]
            token = f" v{same[0] if same else len(atoms) - 1} "
        skeleton += token
    return (skeleton + rest).replace("^", "**"), atoms


def _bare(atom: str) -> str:
    return re.sub(rf"({QUOTED})|\s", lambda match: match.group(1) or "", atom)


def _expand(text: str) -> list[tuple[str, ...]]:
    """Its products, the simplest first. The intercept is there unless it is taken out."""
    formulae, (skeleton, atoms) = optional_import("formulae", "formula"), _with_stand_ins(text)
    mend = (
        "join terms with +, put arithmetic in I(...), groups in brackets as in (1 | g), and a "
        "name with spaces or signs in backticks"
    )
    # formulae drops what follows a mistake, and takes x**2 for x.
    if re.search(r"v\d+ \s*\*\*|[^v\d\s+\-*/:()]", skeleton):
        raise _unreadable(text, mend)
    try:
        ast.parse(f"({skeleton.replace(':', '@')})")
        terms = formulae.model_description(f"y ~ {skeleton}").common_terms
        products = [
            tuple(
                atoms[int(part.name.removeprefix("v"))] for part in getattr(term, "components", ())
            )
            for term in terms
            if type(term).__name__ != "NegatedIntercept"
        ]
    except Exception as error:
        raise _unreadable(text, mend) from error
    distinct = {frozenset(product): product for product in reversed(products)}
    return sorted((p for p in dict.fromkeys(products) if p in distinct.values()), key=len)


def _grouped(text: str, known: Vocabulary) -> Iterator[Grouped]:
    left, *middle, right = _split(text[1:-1], "|")
    slopes, groups = (
        [tuple(Expression.of(atom, known) for atom in product) for product in _expand(side)]
        for side in (left, right)
    )
    if middle not in ([], [""]) or not slopes or not any(groups):
        raise _unreadable(text, "write groups as (1 | g), (x | g) or (x || g)")
    for group in filter(None, groups):
        if middle and slopes[0] == () and len(slopes) > 1:
            yield Grouped([()], group, False)
            yield Grouped(slopes[1:], group, False)
        else:
            yield Grouped(slopes, group, not middle)


def read_formula(text: str, known: Vocabulary, specials: Collection[str]) -> Formula:
    if not isinstance(text, str):
        raise TypeError(f"formula must be text, such as 'y ~ x'; got {type(text).__name__}.")
    sides = _split(composed(text), "~")
    if len(sides) != 2 or not all(sides):
        raise ValueError(f"formula must be a response, one ~, and terms; got {text!r}.")
    response, *added = _split(sides[0], "|")
    additions = [Expression.of(e, known, ADDITIONS) for part in added for e in _split(part, "+")]
    if any(addition.function not in ADDITIONS for addition in additions):
        raise _unreadable(sides[0], "only trials(n), weights(w) or se(s) may follow the |")
    found = Formula(Expression.of(response, known, RESPONSES), additions, [], [], [])
    read = functools.cache(lambda atom: Expression.of(atom, known, specials))
    for product in _expand(sides[1]):
        alone = [atom for atom in product if atom[0] == "(" or read(atom).function in specials]
        if alone and len(product) > 1:
            raise _unreadable(":".join(product), f"{alone[0]} cannot be part of an interaction")
        if not alone:
            found.fixed.append(tuple(map(read, product)))
        elif alone[0][0] == "(":
            found.grouped.extend(_grouped(alone[0], known))
        else:
            found.special.append(read(alone[0]))
    return found
