"""A row's several linear predictors, and the curve that joins them.

A curve is arithmetic, held as nested tuples so that it is saved as plain data. The first item of
each says what it is: ("input", k), ("fitted",), ("constant", value), ("rows", array),
("own", function, arguments, options) for a function of the user's, or (operation, *arguments).
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from boss_asktell._base.types import Array, Indices

from ._checks import Matrix, to_dense

_SMALL = 2**16  # entries of a design, up to which it is quicker to hold it dense
Tree = tuple[Any, ...]
Inputs = list[Array]
OPERATIONS: dict[str, Callable[..., Any]] = {  # besides NumPy's ufuncs
    "hinge": lambda x, knot: np.maximum(x - knot, 0.0),
    "step": lambda x, knot: 1.0 * (x >= knot),
    "ifelse": np.where,
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "pmax": lambda *values: functools.reduce(np.maximum, values),
    "pmin": lambda *values: functools.reduce(np.minimum, values),
    "I": lambda x: 1.0 * x,
}


def _own(function: Any, arguments: list[Any], options: dict[str, Any], inputs: Inputs) -> Array:
    """The user's function sees vectors of one length, as it does on the data."""
    shape = inputs[0].shape

    def flat(part: Any) -> Any:
        value = part(inputs)
        is_by_row = isinstance(value, np.ndarray) and not hasattr(part, "is_constant")
        return np.broadcast_to(value, shape).flatten() if is_by_row else value

    found = function(*map(flat, arguments), **{key: flat(part) for key, part in options.items()})
    return np.asarray(found, dtype=float).reshape(shape)


def _compiled(tree: Tree) -> Callable[[Inputs], Any]:
    kind, *rest = tree
    if kind in ("input", "fitted"):
        place = rest[0] if rest else -1
        return lambda inputs: inputs[place]
    if kind in ("constant", "rows"):

        def known(inputs: Inputs) -> Any:
            return rest[0]

        vars(known).update({"is_constant": True} if kind == "constant" else {})
        return known
    if kind == "own":
        options = {key: _compiled(part) for key, part in rest[2].items()}
        return functools.partial(_own, rest[0], list(map(_compiled, rest[1])), options)
    operation = OPERATIONS[kind] if isinstance(kind, str) else kind
    parts = list(map(_compiled, rest))
    if len(parts) == 2:
        left, right = parts
        return lambda inputs: operation(left(inputs), right(inputs))
    return lambda inputs: operation(*[part(inputs) for part in parts])


def _at(tree: Any, rows: Indices) -> Any:
    kind, *rest = tree
    if kind in ("input", "fitted", "constant"):
        return tree
    if kind == "rows":
        return kind, rest[0][rows]
    if kind == "own":
        options = {key: _at(part, rows) for key, part in rest[2].items()}
        return kind, rest[0], [_at(part, rows) for part in rest[1]], options
    return kind, *(_at(part, rows) for part in rest)


@attrs.frozen(eq=False, slots=False)
class Curve:
    """From K linear predictors to the likelihood's eta, and to the log of a factor on its `sd`.

    Input k is centres[k] plus its predictor; or times the exponential of it, if `logged[k]`.
    """

    centres: tuple[float, ...]
    logged: tuple[bool, ...]
    mean: Tree
    spread: Tree | None = None

    def plain(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False)

    @cached_property
    def _functions(self) -> tuple[Any, Any]:
        return _compiled(self.mean), self.spread and _compiled(self.spread)

    def __call__(self, predictors: Array, inverse_link: Callable[[Array], Array]) -> Array:
        """From (K, ..., n) to (1, ..., n); or (2, ..., n), if there is a spread."""
        parts = zip(self.centres, self.logged, predictors, strict=True)
        inputs = [centre * np.exp(x) if logged else centre + x for centre, logged, x in parts]
        return self.joined(inputs, inverse_link)

    def joined(self, inputs: Inputs, inverse_link: Callable[[Array], Array]) -> Array:
        """Likewise, from the inputs themselves."""
        mean, spread = self._functions
        eta = mean(inputs)
        return (
            eta[None] if spread is None else np.array([eta, spread([*inputs, inverse_link(eta)])])
        )

    def linearised(
        self, predictors: Array, steps: Array, inverse_link: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """The (outputs, ..., n) values, and their (outputs, k, ..., n) slopes.

        Those are across the (K,) steps either way, in the k predictors whose step is not 0.
        """
        moving, inputs = np.flatnonzero(steps), []
        shape = (-1, *[1] * (predictors.ndim - 1))
        moves = np.diag(steps)[:, moving]
        for centre, logged, x, own in zip(
            self.centres, self.logged, predictors, moves, strict=True
        ):
            sides = np.concatenate([[0.0], own, -own]).reshape(shape)
            inputs.append(centre * np.exp(x) * np.exp(sides) if logged else x + (centre + sides))
        found, k = self.joined(inputs, inverse_link), len(moving)
        slopes = found[:, 1 : k + 1] - found[:, k + 1 :]
        slopes /= 2 * steps[moving].reshape(shape)
        return found[:, 0], slopes

    def at(self, rows: Indices) -> Curve:
        spread = self.spread and _at(self.spread, rows)
        return attrs.evolve(self, mean=_at(self.mean, rows), spread=spread)


@attrs.frozen(eq=False)
class Predictors:
    """Predictor k is the sum of designs[k][name] @ (that term's coefficients)."""

    curve: Curve
    designs: tuple[Mapping[str, Matrix], ...]
    n_rows: int
    steps: Array  # (K,): across which the curve's slopes are taken

    def plain(self) -> dict[str, Any]:
        return attrs.asdict(self, recurse=False) | {"curve": self.curve.plain()}

    @classmethod
    def from_plain(cls, fields: dict[str, Any]) -> Predictors:
        return cls(Curve(**fields["curve"]), fields["designs"], fields["n_rows"], fields["steps"])

    def stacked(self) -> dict[str, Matrix]:
        """Each term's design, with the predictors' rows one below another: (K n, its width)."""
        n, found = self.n_rows, {}
        for name, one in {k: v for own in self.designs for k, v in own.items()}.items():
            blocks = [own.get(name) for own in self.designs]
            is_sparse = sparse.issparse(one) and one.shape[1] * n * len(blocks) > _SMALL
            if is_sparse:
                parts = (sparse.csr_array((n, one.shape[1]) if b is None else b) for b in blocks)
                found[name] = sparse.vstack(list(parts), format="csr")
            else:
                zeros = np.zeros((n, one.shape[1]))
                found[name] = np.vstack([zeros if b is None else to_dense(b) for b in blocks])
        return found
