"""What a formula may call. Each refuses what its signature does not take.

Some also ask for `clock`, to read dates by; for `seen`, their first argument on the data; or for
`series`, which says where a new series starts.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from scipy import special

from boss_asktell._base.checks import whole_number
from boss_asktell._base.doubts import Doubt, issue
from boss_asktell._base.memory import require_memory
from boss_asktell._base.types import Array

from .._language.expression import RANGE
from .._language.names import within_limit
from .column import Column, as_number, objects, of_numbers, tidy
from .earlier import OF_EARLIER_ROWS, as_rows
from .foreign import unknown_rows
from .operators import elementwise, numeric
from .reading import matched
from .times import DAY, EPOCH, Clock, as_stamp, kind_of

SUPPLIED = ("clock", "seen", "series")


@functools.cache
def supplied_to(function: Callable[..., Any]) -> frozenset[str]:
    return frozenset(SUPPLIED).intersection(inspect.signature(function).parameters)


def check_call(
    function: Callable[..., Any], values: Sequence[Any], options: Mapping[str, Any]
) -> None:
    """Against its signature, less what we supply ourselves."""
    own = [p for p in inspect.signature(function).parameters.values() if p.name not in SUPPLIED]
    try:
        inspect.Signature(own).bind(*values, **options)
    except TypeError as error:
        names = ", ".join("..." if p.kind is p.VAR_POSITIONAL else p.name for p in own)
        raise ValueError(f"{error}. Its arguments are ({names}).") from None


def _vector(x: Any) -> Array:
    if as_rows(x).values.size != len(x):
        raise ValueError("it takes one column, and not several.")
    return np.asarray(x.numbers.ravel())


def _block(values: Array, names: Any) -> Column:
    return Column("number", values, names=tuple(map(str, names)))


def _width(count: int, x: Column) -> None:
    within_limit(count, "it has {} columns", "Ask for fewer.")
    require_memory(6.0 * count * len(x), f"A term of {count:,} columns", "Ask for fewer.")


def as_factor(
    x: Any, reference: Any = None, *, levels: Any = None, labels: Any = None, ordered: bool = False
) -> Column:
    """A list in second place is the levels, as in R."""
    if isinstance(reference, list | tuple | np.ndarray) and levels is None:
        reference, levels = None, reference
    order, values = as_rows(x).levels or (), objects(x.labels)
    if levels is not None:
        order = tuple(matched(map(tidy, levels), x.present).values())
        if left_out := [label for label in x.present if label not in order]:
            raise ValueError(f"levels lacks {left_out[0]!r}. Add it, or drop such rows.")
    if labels is not None:
        if levels is None or len(labels) != len(order):
            raise ValueError("labels needs levels, and one label for each.")
        values = x.mapped(dict(zip(order, labels, strict=True)))
        order = tuple(dict.fromkeys(labels))
    if reference is not None:
        (reference,) = matched([tidy(reference)], x.present).values()
        order = tuple(dict.fromkeys([reference, *order]))
    is_ordered = ordered or (x.kind == "ordered" and reference is None)
    return Column("ordered" if is_ordered else "factor", values, levels=order, reference=reference)


def factor(
    x: Any,
    reference: Any = None,
    *,
    levels: Any = None,
    labels: Any = None,
    ordered: bool = False,
    seen: Any,
) -> Column:
    """Without the levels that the data lack, unless they are named, as in R."""
    if getattr(x, "levels", None) and isinstance(seen, Column):
        x = attrs.evolve(x, levels=seen.present)
    return as_factor(x, reference, levels=levels, labels=labels, ordered=ordered)


def relevel(x: Any, ref: Any, *, seen: Column) -> Column:
    """A whole number is a position among the levels, as in R."""
    if not isinstance(ref, str | bool) and whole_number(ref, "ref", -(2**63)) in range(
        1, len(seen.present) + 1
    ):
        level = seen.present[ref - 1]
        if level != ref and ref in seen.present:
            raise ValueError(
                f"R takes ref={ref} for the level {level!r}. Write ref='{ref}' or ref='{level}'."
            )
        ref = level
    return as_factor(x, ref)


def as_numeric(x: Any, *, seen: Any, clock: Clock) -> Any:
    """Of a category, the place of each level from 1, as in R; but numbers stay what they are."""
    if not getattr(x, "is_factor", False):
        return (
            x if getattr(x, "exact", None) is not None else elementwise(np.positive, x, clock=clock)
        )
    order = tuple(dict.fromkeys([*(seen.levels or ()), *seen.present]))
    places = {level: i + 1 for i, level in enumerate(order)}
    if None not in (own := {level: as_number(level) for level in order}).values():
        if seen.levels is not None and own != places:
            finding = "as.numeric gives a category's own numbers, where R would count its levels."
            issue(Doubt("level numbers", finding, "Make the one that you mean a column."))
        places = {label: as_number(label) for label in x.present}  # type: ignore[misc]
    elif seen.levels is None:
        raise ValueError("it is text. To count its levels, write as.numeric(factor(...)).")
    if unknown := [label for label in x.present if places.get(label) is None]:
        raise ValueError(f"it has the unknown level {unknown[0]!r}.")
    return of_numbers(x.mapped(places), x.missing)


def hinge(x: Any, knot: Any, *, clock: Clock) -> Any:
    return elementwise(lambda x, knot: np.maximum(x - knot, 0.0), x, knot, clock=clock)


def step(x: Any, knot: Any, *, clock: Clock) -> Any:
    return elementwise(lambda x, knot: 1.0 * (x >= knot), x, knot, clock=clock)


def waves(x: Any, period: Any, k: int = 1, *, clock: Clock) -> Column:
    multiples, periods = range(1, whole_number(k, "k") + 1), numeric(period, clock)
    _width(2 * k, as_rows(x))
    if np.any((periods <= 0) | np.isinf(periods)):
        raise ValueError(f"period must be a positive, finite number; got {np.min(periods):g}.")
    angles = np.reshape(2 * np.pi / periods, (-1, 1)) * np.outer(_vector(x), multiples)
    values = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(angles), -1)
    return _block(values, (f"{wave}{j}" for j in multiples for wave in ("cos", "sin")))


def harmonics(x: Any, period: Any, k: int = 1, *, clock: Clock) -> Column:
    """The sine of half a cycle a step is 0, and its rounding must not pass for a column."""
    found = waves(x, period, k, clock=clock)
    rounding = 1e-13  # of an angle: a wave that is never larger is 0 at every row
    if np.ndim(period) == 0:
        largest = 2 * np.pi * k * np.nanmax(np.abs(x.numbers), initial=0) / numeric(period, clock)
        found.values[:, np.nanmax(np.abs(found.values), axis=0, initial=0) < rounding * largest] = 0
    return found


def center(x: Any, *, seen: Column) -> Column:
    return scale(x, scale=False, seen=seen)


def scale(x: Any, center: Any = True, scale: Any = True, *, seen: Column) -> Column:
    """Each of its columns. `center` and `scale` may be the numbers to use, as in R."""
    old = as_rows(seen).numbers
    middle = old.mean(axis=0) if center is True else float(center)
    size = (
        np.sqrt(((old - middle) ** 2).sum(axis=0) / (len(old) - 1))
        if scale is True
        else float(scale or 1)
    )
    return _block((x.numbers - middle) / size, x.names)


def poly(x: Any, degree: int = 1, *, raw: bool = False, seen: Column) -> Column:
    """Orthonormal on the data, as R's is."""
    _width(whole_number(degree, "degree"), as_rows(x))
    if raw:
        return _block(
            np.vander(_vector(x), degree + 1, increasing=True)[:, 1:], range(1, degree + 1)
        )
    if degree >= len(np.unique(seen.numbers)):
        raise ValueError("degree must be less than the number of distinct values.")
    new, old = (
        np.vander(_vector(scale(v, seen=seen)), degree + 1, increasing=True) for v in (x, seen)
    )
    root = np.linalg.qr(old).R
    values = new @ np.linalg.inv(root) * np.sign(root.diagonal())
    return _block(values[:, 1:], range(1, degree + 1))


def is_missing(x: Any) -> Column:
    return Column("flag", unknown_rows(as_rows(x)))


def ifelse(test: Any, yes: Any, no: Any, *, clock: Clock) -> Any:
    """A value that is missing in the branch not taken does no harm."""
    if not isinstance(found := _chosen(test, yes, no, clock), Column):
        return found
    truth = np.reshape(
        numeric(test, clock) != 0, (len(test), -1) if isinstance(test, Column) else (1, 1)
    )
    gaps = (
        side.missing & taken.any(axis=1)
        for side, taken in ((yes, truth), (no, ~truth))
        if getattr(side, "missing", None) is not None
    )
    return found.lacking(getattr(test, "missing", None), *gaps)


def _chosen(test: Any, yes: Any, no: Any, clock: Clock) -> Any:
    if any(isinstance(v, str) or getattr(v, "is_factor", False) for v in (yes, no)):
        sides = (
            objects(v.labels) if isinstance(v, Column) else objects([tidy(v)]) for v in (yes, no)
        )
        chosen = np.where(_vector(test) != 0, *sides)
        return Column("factor", chosen, levels=getattr(yes, "levels", getattr(no, "levels", None)))
    found = elementwise(np.where, test, yes, no, clock=clock)
    if isinstance(found, Column) and all(
        isinstance(v, bool) or getattr(v, "kind", "") == "flag" for v in (yes, no)
    ):
        return attrs.evolve(found, kind="flag", values=found.values == 1)
    return found


def _over_all(function: np.ufunc) -> Callable[..., Any]:
    def reduced(x: Any, y: Any, *others: Any, clock: Clock) -> Any:
        return elementwise(lambda *v: functools.reduce(function, v), x, y, *others, clock=clock)

    return reduced


def log(x: Any, base: Any = None, *, clock: Clock) -> Any:
    if base is None:
        return elementwise(np.log, x, clock=clock)
    return elementwise(lambda x, base: np.log(x) / np.log(base), x, base, clock=clock)


def _nearest(x: Any, digits: int) -> Any:
    """As R: the nearer of the two decimals as they are held, and the even one if neither is."""
    if not 0 < digits < 300:
        return np.round(x, digits)
    size, scale = np.abs(x), 10.0**digits
    whole = np.floor(size * scale)
    below, above = whole / scale, np.ceil(size * scale) / scale
    is_down = (size - below < above - size) | ((size - below == above - size) & (whole % 2 == 0))
    return np.where(size * scale < 1e15, np.copysign(np.where(is_down, below, above), x), x)[()]


def rounded(x: Any, digits: int = 0, *, clock: Clock) -> Any:
    if not isinstance(x, Column) and not digits:
        return round(x)  # a whole number, as an option may need
    return elementwise(lambda x: _nearest(x, int(digits)), x, clock=clock)


def instant(text: Any, *, clock: Clock) -> Any:
    if getattr(text, "is_factor", False):
        days = text.mapped({v: clock.days(v) for v in text.present}).astype(float)
        return Column("date", days, zone=clock.zone)
    return clock.days(text)


def date(text: Any, *, clock: Clock) -> Any:
    """Of a column, the day on which each stamp falls in its own zone."""
    if getattr(found := instant(text, clock=clock), "kind", None) != "date":
        return found
    wall = Clock.of([found]).on_the_wall(
        np.nan_to_num(found.numbers + 0.5e-6 / 86_400) - 0.5 / 86_400
    )
    days, places = np.unique(wall.astype("datetime64[D]"), return_inverse=True)
    starts = (days - EPOCH) / DAY if clock.zone is None else clock.days(days)
    return Column("date", starts[places], zone=clock.zone)


def as_date(text: Any, *, clock: Clock) -> Any:
    is_stamp = isinstance(text, str) and kind_of(text) == "date"
    return date(as_stamp(text, clock.quarters).normalize() if is_stamp else text, clock=clock)


def _is_vector(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1)


def combined(*values: Any) -> list[Any]:
    return [
        item.item() if isinstance(item, np.integer) else item
        for value in values
        for item in (value if _is_vector(value) else [value])
    ]


def sequence(first: Any, last: Any) -> Any:
    """R's first:last."""
    if isinstance(first, Column) or isinstance(last, Column):
        raise ValueError(
            "within a call, a:b is the numbers from a to b. For a product, write a * b."
        )
    within_limit(int(abs(last - first)), "it has a range of {} numbers", "Compare with its ends.")
    return first + np.arange(int(abs(last - first) + 1e-10) + 1) * (1 if last >= first else -1)


def our_twin(function: Any, values: Sequence[Any]) -> Callable[..., Any] | None:
    """For one of NumPy's that must see which values are missing."""
    if not any(getattr(value, "missing", None) is not None for value in values):
        return None
    if function is np.where and len(values) == 3:
        return ifelse
    return is_missing if function is np.isnan and len(values) == 1 else None


MIND_GAPS = *OF_EARLIER_ROWS, ifelse, is_missing  # these say themselves which rows have no value
_FROM_NUMPY = "log2 log10 log1p exp expm1 sqrt abs sign sin cos tan tanh floor ceil minimum maximum"
OURS: dict[str, Callable[..., Any]] = {
    **{
        f.__name__: f
        for f in (
            factor,
            relevel,
            hinge,
            step,
            harmonics,
            center,
            scale,
            poly,
            *OF_EARLIER_ROWS,
            ifelse,
            log,
            date,
        )
    },
    "C": factor,
    "plain harmonics": waves,  # no formula can spell this, but a saved model may hold it
    "plain factor": as_factor,  # likewise
    "as.factor": lambda x: as_factor(x),
    "ordered": lambda x, levels=None, labels=None: as_factor(
        x, levels=levels, labels=labels, ordered=True
    ),
    "as.numeric": as_numeric,
    "as.Date": as_date,
    "pmax": _over_all(np.maximum),
    "pmin": _over_all(np.minimum),
    "round": rounded,
    "c": combined,
    RANGE: sequence,
    "is.na": is_missing,
    "plain date": instant,  # likewise
    "I": lambda x: x,
}
MAKE_FACTORS = "C", "factor", "as.factor", "ordered", "relevel"
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in [*_FROM_NUMPY.split(), "where", "pi", "mean", "median"]},
    **OURS,
    "np": np,
    "expit": special.expit,
    "logit": special.logit,
    "ceiling": np.ceil,
    "sd": lambda x: np.std(x, ddof=1),
    "TRUE": True,
    "FALSE": False,
    "T": True,
    "F": False,
    "Inf": np.inf,
}
