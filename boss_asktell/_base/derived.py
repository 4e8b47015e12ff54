"""A table of functions of joint draws."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from .checks import fraction, optional_import
from .circle import circular_mean, wrapped
from .doubts import Doubt, issue
from .tables import interval_labels

N_DRAWS = 20_000  # which put an interval's end within about 0.02 SDs


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence on what may have been meant."""
    names = {other.casefold(): other for other in known}
    found = difflib.get_close_matches(name.casefold(), names, 1, 0)
    return f"The nearest is {names[found[0]]!r}." if found else ""


def requested(functions: Any, named: dict[str, Any]) -> tuple[dict[str, Any], float]:
    """The functions and the level, from the arguments of a `derive`."""
    level = 0.95 if callable(named.get("level")) else named.pop("level", 0.95)
    if not isinstance(functions, Mapping | None) or not (functions or named):
        raise TypeError("Name each function, as in derive(double=lambda v: 2 * v['x']).")
    return {**(functions or {}), **named}, fraction(level, "level")


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}{list(index) or ''}" for index in np.ndindex(shape)]


def _evaluated(name: str, function: Callable[[Any], Any], draws: Any, n: int) -> Any:
    """A frame, with a column for each element of the function's value."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of the draws, as in lambda v: 2 * v['x'].")
    try:
        with np.errstate(all="ignore"):  # what is not finite is refused below
            values = function(draws.copy())
    except KeyError as error:
        raise ValueError(
            f"{name} asks for {error}, which is not a row of the table. "
            f"{nearest(str(error.args[0]), draws)} The rows are {list(draws)}."
        ) from error
    if (shape := np.shape(values))[:1] != (n,):
        raise ValueError(
            f"{name} must give one value for each of the {n:,} draws; got shape {shape}."
        )
    values = optional_import("pandas", "pandas").DataFrame(
        values if len(shape) == 1 else np.reshape(np.asarray(values), (n, -1))
    )
    values.columns = element_names(name, shape[1:])
    is_time = values.dtypes.iloc[0].kind in "mM"
    if n_bad := int(
        (values.isna() if is_time else ~np.isfinite(values.astype(float))).any(axis=1).sum()
    ):
        raise ValueError(
            f"{name} is not finite in {n_bad:,} of {n:,} draws. Define it for every draw, "
            "as with np.where."
        )
    return values if is_time else values.astype(float)


def _varying(values: Any) -> Any:
    """Which columns are numbers, with more values than a condition has."""
    if values.dtypes.iloc[0].kind != "f":
        return np.zeros(values.shape[1], dtype=bool)
    x = values.to_numpy()
    return ((x > x.min(axis=0)) & (x < x.max(axis=0))).any(axis=0)


def _doubt_the_tails(name: str, values: Any) -> None:
    judged_from = 500  # draws
    if len(values) < judged_from or not (varying := _varying(values)).any():
        return
    squares = (values - values.mean()).to_numpy()[:, varying] ** 2
    wild_share = 0.2  # of the variance, in one draw. Among 1,000 normal ones the most has 0.01.
    if (squares.max(axis=0) > wild_share * squares.sum(axis=0)).any():
        finding = (
            "The mean and SD of {about} rest on a few wild draws, as when a ratio's denominator "
            "may be near 0."
        )
        issue(Doubt("wild draws", finding, "Report its interval.", [name]))


def _unwrapped(draws: Any, circles: Mapping[str, float]) -> Iterator[tuple[str, Any]]:
    """For each periodic alpha with draws on both sides of its seam: all of them, on one side."""
    for name, period in circles.items():
        if (x := np.asarray(draws[name])).dtype.kind == "f":
            centre = circular_mean(x, np.full(len(x), 1 / len(x)), period)
            whole = wrapped(
                x, centre + period * np.round((np.median(x) - centre) / period) - period / 2, period
            )
            if whole.std() < 0.9 * x.std():
                others = draws.copy()
                others[name] = whole
                yield name, others


def _doubt_the_seam(name: str, values: Any, alpha: str, unwrapped: Any) -> None:
    """A condition is read as it was written, and a periodic function does not feel the seam."""
    if _varying(values).any() and not np.allclose(np.ravel(values), np.ravel(unwrapped)):
        finding = (
            f"{alpha} is periodic, and its draws lie on both sides of where it wraps round. {name} "
            "jumps there, so its mean, SD and interval mix the two ends."
        )
        mend = f"Use a periodic function of {alpha}, or move its bounds away from its mass."
        issue(Doubt("seam", finding, mend))


def derived(
    functions: Mapping[str, Any], draws: Any, level: float, circles: Mapping[str, float]
) -> Any:
    """`draws` is a frame, or a mapping with `copy`. `circles` has each periodic alpha's period."""
    rows: dict[str, Any] = {}
    seams, n = list(_unwrapped(draws, circles)), len(draws[next(iter(draws))])
    for name, function in functions.items():
        _doubt_the_tails(name, values := _evaluated(name, function, draws, n))
        for alpha, others in seams:
            with np.errstate(all="ignore"):
                _doubt_the_seam(name, values, alpha, function(others.copy()))
        ends = values.quantile([0.5 - level / 2, 0.5 + level / 2])
        figures = zip(values.mean(), values.std(), ends.iloc[0], ends.iloc[1], strict=True)
        rows |= dict(zip(values.columns, figures, strict=True))
    return optional_import("pandas", "pandas").DataFrame.from_dict(
        rows, orient="index", columns=["mean", "sd", *interval_labels(level)]
    )
