"""The right of a formula as a tree. Names, calls and (x | g) are its leaves."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence

import attrs

from .names import NAME, NUMBER, QUOTED, FormulaError, unreadable

_TOKEN = re.compile(rf"\s*(`[^`]*`|{NUMBER}|(?:{NAME}\s*)?\(|\{{|{NAME}|\*\*|%in%|\S)")
_MEND = (
    "join terms with +, put arithmetic in I(...), groups in brackets as in (1 | g), and a name "
    "with spaces or signs in backticks"
)


@attrs.frozen
class Leaf:
    text: str


@attrs.frozen
class Chain:
    """Operands joined from the left. The first sign is "+"."""

    links: tuple[tuple[str, Tree], ...]


@attrs.frozen
class Power:
    base: Tree
    degree: int


Tree = Leaf | Chain | Power | int  # the numbers are 0 and 1


def _outside(text: str) -> Iterator[tuple[int, str]]:
    """The characters in no bracket and no quotation, and each outermost closing bracket."""
    depth = 0
    for match in re.finditer(rf"{QUOTED}|.", text, re.DOTALL):
        token = match.group()
        depth += (token in "([{") - (token in ")]}")
        if depth == 0 and len(token) == 1:
            yield match.start(), token


def split(text: str, sign: str) -> list[str]:
    cuts = [-1, *(i for i, token in _outside(text) if token == sign), len(text)]
    return [text[start + 1 : end].strip() for start, end in itertools.pairwise(cuts)]


def _tokens(text: str) -> Iterator[str | Leaf]:
    """Leaves that differ only in spaces or backticks are one, under the first spelling."""
    position, spellings = 0, dict[str, Leaf]()
    while match := _TOKEN.match(text, position):
        token, start = match.group(1), match.start(1)
        if token[-1] in "({":
            rest = text[start:]
            if (end := next((i for i, c in _outside(rest) if c in ")}"), None)) is None:
                raise unreadable(rest, "a bracket is not closed")
            if token != "(" or len(split(rest[1:end], "|")) > 1:
                token = rest[: end + 1]
        position = start + len(token)
        if re.match(rf"`[^`]*`|{NAME}|[({{].", token, re.DOTALL):
            atom = f"I({token[1:-1]})" if token[0] == "{" else token
            key = re.sub(rf"`({NAME})`|({QUOTED})|\s", lambda m: m[1] or m[2] or "", atom)
            yield spellings.setdefault(key, Leaf(atom))
        else:
            yield "^" if token == "**" else token


class _Parser:
    def __init__(self, text: str, dot: Sequence[str]) -> None:
        self._text, self._tokens, self._depth = text, list(_tokens(text))[::-1], 0
        typed = {t.text.strip("`"): t for t in self._tokens if isinstance(t, Leaf)}
        self._dot = Chain(tuple(("+", typed.get(name, Leaf(f"`{name}`"))) for name in dot))

    def _mistake(self) -> FormulaError:
        return unreadable(self._text, _MEND)

    def _take(self, signs: Sequence[str]) -> str | None:
        return str(self._tokens.pop()) if self._tokens and self._tokens[-1] in signs else None

    def whole(self) -> Tree:
        tree = self._chain(0)
        if self._tokens:
            raise self._mistake()
        return tree

    def _chain(self, level: int) -> Tree:
        levels = (("+", "-"), ("*", "/"), ("%in%",), (":",))  # the loosest first, as in R
        if level == len(levels):
            return self._signed()
        links = [("+", self._chain(level + 1))]
        while sign := self._take(levels[level]):
            links.append((sign, self._chain(level + 1)))
        if len(links) == 1:
            return links[0][1]
        if level and any(isinstance(operand, int) for _, operand in links):
            raise self._mistake()  # R takes 1 / x for nothing
        return Chain(tuple(links))

    def _signed(self) -> Tree:
        is_negative = False
        while sign := self._take(("+", "-")):
            is_negative ^= sign == "-"
        is_bracketed = self._tokens[-1:] in (["("], ["."])
        tree = self._operand()
        if self._take(("^",)):
            degree = self._tokens.pop() if self._tokens else ""
            if not (is_bracketed and isinstance(degree, str) and re.fullmatch(r"[1-9]\d*", degree)):
                raise self._mistake()  # R takes x^2 for x
            tree = Power(tree, int(degree))
        if is_negative:
            return 1 - tree if isinstance(tree, int) else Chain((("-", tree),))
        return tree

    def _operand(self) -> Tree:
        token = self._tokens.pop() if self._tokens else ""
        if isinstance(token, Leaf):
            return token
        if token == ".":
            return self._dot
        if re.fullmatch(NUMBER, token) and float(token) in (0, 1):
            return int(float(token))
        self._depth += 1
        deepest = 50  # brackets, which keeps the recursion within Python's limit
        if token != "(" or self._depth > deepest:
            raise self._mistake()
        tree = self._chain(0)
        if not self._take((")",)):
            raise self._mistake()
        self._depth -= 1
        return tree


def parse_terms(text: str, dot: Sequence[str] = ()) -> Tree:
    """`dot` are the columns that a full stop stands for."""
    return _Parser(text, dot).whole()
