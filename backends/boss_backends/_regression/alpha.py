"""The parameters alpha: their priors, and what the sampler is told of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy import stats

from boss_asktell._base.checks import as_floats
from boss_asktell._base.types import Array

from .data import as_dates, in_days, is_date
from .priors import Priors, describe

# A rank-1 lattice over the prior, on which columns are sized. Its offset avoids round numbers.
_N_SAMPLES, _STRIDES, _OFFSET = 17, (1, 5, 7, 3, 11, 2, 13, 4, 6, 8), 0.4812


def _is_distribution(value: Any) -> bool:
    return hasattr(value, "support") and hasattr(value, "cdf")


def _pair(value: Any, what: str) -> tuple[float, float]:
    if isinstance(value, str) or not np.iterable(value) or len(list(value)) != 2:
        raise ValueError(
            f"{what} must be (low, high), as numbers or dates, or a distribution of scipy.stats; "
            f"got {value!r:.80}."
        )
    low, high = as_floats([in_days(end) for end in value], what).tolist()
    if not low < high:
        raise ValueError(f"{what} must have low < high; got {value!r:.80}.")
    return low, high


@attrs.frozen(eq=False, slots=False)
class Parameter:
    name: str
    bounds: tuple[float, float]
    prior: Any  # cut to the bounds; None is flat on an infinite range
    plausible: tuple[float, float] | None
    is_date: bool
    integer: bool
    is_stated: bool  # whether the user gave the prior
    # If it only cuts the data in two: the prior's CDF at the ends of the stretches between values.
    stretches: Array | None = None

    @classmethod
    def read(cls, name: str, given: Any, hint: Any, priors: Priors, *, integer: bool) -> Parameter:
        what, prior = f"alpha[{name!r}]", priors.stated(name)
        if _is_distribution(given) and prior is not None:
            raise ValueError(f"{what} is a prior, and so is priors[{name!r}]. Make it bounds.")
        if _is_distribution(given):
            if isinstance(given, stats.rv_continuous | stats.rv_discrete):
                raise ValueError(f"{what} needs its parameters, as in stats.norm(0, 1).")
            prior, given = given, given.support()
        elif not (prior is None or _is_distribution(prior)):
            raise ValueError(f"priors[{name!r}] must be a distribution of scipy.stats.")
        (low, high), dated = _pair(given, what), any(map(is_date, given))
        if prior is not None:
            low, high = max(low, float(prior.support()[0])), min(high, float(prior.support()[1]))
        integer |= isinstance(getattr(prior, "dist", None), stats.rv_discrete)
        low, high = (float(np.ceil(low)), float(np.floor(high))) if integer else (low, high)
        ends = (
            np.datetime_as_string(as_dates([low, high]), "auto")
            if dated
            else (f"{v:.10g}" for v in (low, high))
        )
        kind = ("flat" if np.isinf(high - low) else "uniform") if prior is None else describe(prior)
        priors.note(name, f"{kind} on {'the whole numbers of ' * integer}[{', '.join(ends)}]")
        is_stated = prior is not None
        if prior is None and np.isfinite(high - low):
            prior = stats.randint(low, high + 1) if integer else stats.uniform(low, high - low)
        hint = None if hint is None else _pair(hint, f"plausible[{name!r}]")
        found = cls(name, (low, high), prior, hint, dated, integer, is_stated)
        if prior is None and hint is None:
            raise ValueError(
                f"{what} is unbounded. Give it a prior, or plausible={{{name!r}: (0, 1)}}."
            )
        if prior is not None and not (low < high and found._mass > 0):
            raise ValueError(f"{what} leaves its prior no room. Widen it.")
        if hint is None and np.isinf(high - low):
            start, end = found.quantile(np.array([0.025, 0.975])).tolist()
            return attrs.evolve(found, plausible=(start, max(end, start + integer)))
        return found

    @cached_property
    def _below(self) -> float:
        return float(self.prior.cdf(self.bounds[0] - self.integer / 2))

    @cached_property
    def _mass(self) -> float:
        return float(self.prior.cdf(self.bounds[1] + self.integer / 2)) - self._below

    @property
    def hard(self) -> str | None:
        """The sides at which a prior of the user's ends by itself."""
        if not self.is_stated:
            return None
        ends = np.isfinite(self.bounds) & np.equal(self.bounds, self.prior.support())
        return (None, "lower", "upper", "both")[ends @ [1, 2]]

    def cdf(self, x: Any) -> Array:
        return np.asarray((self.prior.cdf(x) - self._below) / self._mass).clip(0, 1)

    def quantile(self, q: Any) -> Array:
        if self.prior is None:
            values = np.interp(q, (0, 1), self.plausible or ())
        else:
            inverse = getattr(self.prior, "ppf", None) or self.prior.icdf
            values = inverse(np.clip(self._below + q * self._mass, 1e-15, 1 - 1e-15))
        return np.clip(np.round(values) if self.integer else values, *self.bounds)

    def log_prior(self, x: Any) -> Any:
        inside = (x >= self.bounds[0]) & (x <= self.bounds[1]) & ~(self.integer & (x % 1 > 0))
        if self.prior is None:
            return np.where(inside, 0.0, -np.inf)
        if isinstance(getattr(self.prior, "dist", None), stats.rv_discrete):
            value = self.prior.logpmf(x)
        elif self.integer:
            with np.errstate(divide="ignore"):
                value = np.log(self.prior.cdf(x + 0.5) - self.prior.cdf(x - 0.5))
        else:
            value = self.prior.logpdf(x)
        return np.where(inside, value - np.log(self._mass), -np.inf)

    def cut_at(self, values: Array) -> Parameter:
        if self.prior is None:
            raise ValueError(f"alpha[{self.name!r}] places a step, so it needs bounds or a prior.")
        levels = np.unique(np.append(self.cdf(np.unique(values)), [0, 1]))
        levels = np.append(levels[:-1][np.diff(levels) > 1e-13], 1)
        if len(levels) < 3:
            raise ValueError(
                f"alpha[{self.name!r}] places a step, but no data lie within its bounds."
            )
        return attrs.evolve(self, stretches=levels)

    def value(self, searched: Any, within: Any = 0.5) -> Any:
        """From the sampler's number, which for a step counts stretches. `within` is in [0, 1]."""
        if self.stretches is None:
            return searched
        return self.quantile(
            np.interp(searched + within, range(len(self.stretches)), self.stretches)
        )

    def log_mass(self, searched: Any) -> Any:
        """The log prior of the sampler's number."""
        if self.stretches is None:
            return self.log_prior(searched)
        return np.log(np.diff(self.stretches))[np.asarray(searched, dtype=int)]


def samples(parameters: Sequence[Parameter]) -> list[dict[str, float]]:
    """Across the prior, with the most central first."""
    levels = (
        np.outer(range(_N_SAMPLES), _STRIDES[: len(parameters)]) % _N_SAMPLES + _OFFSET
    ) / _N_SAMPLES
    levels = levels[np.argsort(((levels - 0.5) ** 2).sum(axis=1), kind="stable")]
    values = {p.name: p.quantile(levels[:, j]) for j, p in enumerate(parameters)}
    return [
        {name: float(v[i]) for name, v in values.items()}
        for i in range(_N_SAMPLES if values else 1)
    ]


def sampler_options(parameters: Sequence[Parameter], kinds: Mapping[str, Any]) -> dict[str, Any]:
    smooth = [p for p in parameters if p.stretches is None]
    return {
        "bounds": {
            p.name: p.bounds if p.stretches is None else (0, len(p.stretches) - 2)
            for p in parameters
        },
        "plausible": {p.name: p.plausible for p in smooth if p.plausible},
        "integer": [p.name for p in parameters if p.integer or p.stretches is not None],
        "periodic": kinds["periodic"],
        "log_scale": [p.name for p in smooth if p.name in kinds["log_scale"]],
        "hard_bounds": {
            p.name: p.hard for p in parameters if p.hard and p.name not in kinds["periodic"]
        },
    }
