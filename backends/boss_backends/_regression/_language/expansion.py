"""From a tree to its terms, as R's terms() expands it."""

from __future__ import annotations

import math
from collections.abc import Iterable

from boss_asktell._base.doubts import Doubt, issue

from .grammar import Chain, Leaf, Power, Tree
from .names import MOST_COLUMNS, unreadable, within_limit

Term = tuple[str, ...]  # its leaves, in the order written; the intercept has none
Terms = dict[frozenset[str], Term]

_MEND = "Use fewer interactions, as in (a + b + c)^2."


def _distinct(terms: Iterable[Term]) -> Terms:
    found: Terms = {}
    for term in terms:
        if (key := frozenset(term)) not in found:
            found[key] = tuple(dict.fromkeys(term))
            within_limit(len(found), "formula has at least {} terms", _MEND)
    return found


def _interacted(left: Terms, right: Terms) -> Terms:
    pairs = len(left) * len(right)
    most_pairs = 500_000  # of terms in one product, which take a fifth of a second
    if pairs > most_pairs or not set().union(*left) & set().union(*right):
        within_limit(pairs, "formula has a product of {} terms", _MEND)
    return _distinct(a + b for a in left.values() for b in right.values())


def _joined(left: Terms, right: Terms) -> Terms:
    """It adds to the left in place, so that a long sum takes linear time."""
    for key, term in right.items():
        left.setdefault(key, term)
    within_limit(len(left), "formula has at least {} terms", _MEND)
    return left


def _powered(base: Terms, degree: int) -> Terms:
    degree = min(degree, len(base))
    if sum(map(len, base)) == len(set().union(*base)):  # then no two products are the same
        count = sum(math.comb(len(base), k) for k in range(1, min(degree, 64) + 1))
        within_limit(count, "formula has {} terms", _MEND, MOST_COLUMNS)
    found = base
    for _ in range(degree - 1):
        found, before = _interacted(base, found), len(found)
        if len(found) == before:
            break
    return found


class _Expansion:
    """The last 0 or 1 settles the intercept, wherever it stands. A minus turns it round."""

    def __init__(self) -> None:
        self.has_intercept = True

    def terms(self, tree: Tree, *, is_added: bool) -> Terms:
        if isinstance(tree, int):
            self.has_intercept = bool(tree) == is_added
            return {}
        if isinstance(tree, Leaf):
            return _distinct([(tree.text,)])
        if isinstance(tree, Power):
            base = self.terms(tree.base, is_added=is_added)
            if len(base) == 1 and tree.degree > 1:
                finding = "A power of the single term {about} is only that term, as in R."
                name = ":".join(*base.values())
                issue(Doubt("power", finding, "Put arithmetic in I(...).", [name]))
            return _powered(base, tree.degree)
        return self._chain(tree, is_added=is_added)

    def _chain(self, tree: Chain, *, is_added: bool) -> Terms:
        left: Terms = {}
        for sign, operand in tree.links:
            right = self.terms(operand, is_added=is_added != (sign == "-"))
            if sign == "+":
                left = _joined(left, right)
            elif sign == "-":
                for key, term in right.items():
                    if left.pop(key, None) is None and term[0].startswith("offset("):
                        raise unreadable(f"- {term[0]}", "write + offset(-...) to subtract it")
            elif sign == ":":
                left = _interacted(left, right)
            elif sign == "%in%":
                left = _distinct(term + sum(right.values(), ()) for term in left.values())
            elif not left:  # R drops the other side too
                continue
            elif sign == "*":
                both = _interacted(left, right)
                left = _joined(_joined(left, right), both)
            else:
                outer = tuple(dict.fromkeys(sum(left.values(), ())))
                left = _joined(left, _distinct(outer + term for term in right.values()))
        return left


def expand(tree: Tree) -> list[Term]:
    """The simplest first."""
    expansion = _Expansion()
    terms = expansion.terms(tree, is_added=True).values()
    return [()] * expansion.has_intercept + sorted(terms, key=len)
