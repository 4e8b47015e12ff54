"""Terms as the release of format 2 expanded them, for the models that it saved.

A term's order counted in a removal. A sum times itself was that sum. A sum nested in a sum fell
apart into its variables. And a 0 reached no further than its own brackets.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from .._regression._language.expansion import Term
from .._regression._language.grammar import Chain, Leaf, Power, Tree, parse_terms


def _merged(*terms: Term) -> Term:
    return tuple(dict.fromkeys(itertools.chain(*terms)))


def _added(terms: list[Term], more: list[Term]) -> list[Term]:
    return terms + [term for term in dict.fromkeys(more) if term not in terms]


def _terms(tree: Tree) -> list[Term]:
    if isinstance(tree, int):
        return [()] * tree
    if isinstance(tree, Leaf):
        return [(tree.text,)]
    if isinstance(tree, Power):
        base = _terms(tree.base)
        sets = (itertools.combinations(base, k) for k in range(2, min(tree.degree, len(base)) + 1))
        return _added(base, [_merged(*terms) for terms in itertools.chain(*sets)])
    left, is_sum = list[Term](), False
    for i, (sign, operand) in enumerate(tree.links):
        right: list[Term] = [()] if operand == 0 else _terms(operand)
        pairs = [_merged(a, b) for a in left for b in right] if sign not in "+-" else []
        if sign == "-" or operand == 0:
            for term in right:
                if term in left and not (sign == "-" and operand == 0):
                    left.remove(term)
        elif sign == "+":
            left = _added(left, right) if i else right
        elif sign == ":":
            left = pairs
        elif sign == "*":
            left = left if set(left) == set(right) else _added(left + right, pairs)
        else:
            inner = [(v,) for t in right for v in t] if is_sum and _is_sum(operand) else right
            left = _added(left, [_merged(*left, term) for term in inner])
        is_sum = is_sum or _is_sum(operand) or (i > 0 and sign != ":" and len(left) != 1)
    return left


def _is_sum(tree: Tree) -> bool:
    if isinstance(tree, Chain):
        return len(_terms(tree)) != 1 or any(_is_sum(operand) for _, operand in tree.links)
    return isinstance(tree, Power) and _is_sum(tree.base)


def expand(text: str, dot: Sequence[str]) -> list[Term]:
    """The intercept went in front of the text, and not of its tree. There was no dot."""
    terms = _terms(parse_terms(f"1 + {text}"))
    first = {frozenset(term): term for term in reversed(terms)}
    return sorted(
        (term for term in dict.fromkeys(terms) if first[frozenset(term)] == term), key=len
    )
