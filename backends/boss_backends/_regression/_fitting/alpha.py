"""The parameters alpha: their priors, and what the sampler is told of them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy import special

from boss_asktell._base.checks import as_floats
from boss_asktell._base.types import Array

from .._columns.column import Kind
from .._columns.times import Clock, kind_of
from .._priors import Priors, describe
from .distributions import Law, Uniform, is_distribution

MOST_PARAMETERS = 10


def _pair(value: Any, what: str, clock: Clock) -> tuple[float, float]:
    if isinstance(value, str) or not np.iterable(value) or len(list(value)) != 2:
        raise ValueError(
            f"{what} must be (low, high), as numbers, dates or durations, or a distribution of "
            f"scipy.stats; got {value!r:.80}."
        )
    low, high = as_floats([clock.days(end) for end in value], what).tolist()
    if not low < high:
        raise ValueError(f"{what} must have low < high; got {value!r:.80}.")
    return low, high


@attrs.frozen(eq=False, slots=False)
class Parameter:
    name: str
    bounds: tuple[float, float]
    prior: Law | None  # cut to the bounds; None is flat on an infinite range
    plausible: tuple[float, float] | None
    kind: Kind
    clock: Clock
    integer: bool
    is_stated: bool  # whether the user gave the prior
    # If it only cuts the data in two: the ends of the stretches between their values.
    edges: Array | None = None
    first: int = 0  # the sampler's number for the first of them
    is_periodic: bool = False

    @classmethod
    def read(
        cls, name: str, given: Any, hint: Any, priors: Priors, clock: Clock, *, integer: bool
    ) -> Parameter:
        what, stated = f"alpha[{name!r}]", priors.stated(name)
        prior = None if stated is None else Law.read(stated, f"priors[{name!r}]")
        if is_distribution(given):
            if prior is not None:
                raise ValueError(f"{what} is a prior, and so is priors[{name!r}]. Make it bounds.")
            prior = Law.read(given, what)
            given = prior.support
        (low, high), kinds = _pair(given, what, clock), set(map(kind_of, given)) - {"number"}
        if len(kinds) > 1:
            raise ValueError(f"{what} has a date and a duration. Give two of one kind.")
        if kinds == {"date"} and not clock.zones:
            clock = Clock(tuple(filter(None, (getattr(end, "tzinfo", None) for end in given)))[:1])
        if prior is not None:
            low, high = max(low, prior.support[0]), min(high, prior.support[1])
            integer |= prior.is_discrete
        low, high = (float(np.ceil(low)), float(np.floor(high))) if integer else (low, high)
        hint = None if hint is None else _pair(hint, f"plausible[{name!r}]", clock)
        found = cls(
            name,
            (low, high),
            prior,
            hint,
            next(iter(kinds), "number"),
            clock,
            integer,
            prior is not None,
        )
        priors.note(name, found._in_words())
        if prior is None and np.isfinite(high - low):
            found = attrs.evolve(found, prior=Law(Uniform(*found._ends)))
        if found.prior is None and hint is None:
            raise ValueError(
                f"{what} is unbounded. Give it a prior, or plausible={{{name!r}: (0, 1)}}."
            )
        if found.prior is not None and not low < high:
            raise ValueError(f"{what} leaves its prior no room. Widen it.")
        is_endless = prior is not None and np.isinf(high - low) and prior.repeats
        if is_endless or (found.prior is not None and not np.isfinite(found._log_total)):
            raise ValueError(f"{what} leaves its prior no mass, or no end. Give it other bounds.")
        if hint is None and np.isinf(high - low):
            start, end = found.quantile(np.array([0.025, 0.975])).tolist()
            return attrs.evolve(found, plausible=(start, max(end, start + integer)))
        return found

    def _in_words(self) -> str:
        ends = [f"{end:.10g}" + " days" * (self.kind == "duration") for end in self.bounds]
        for i, end in enumerate(self.bounds):
            if self.kind == "date" and np.isfinite(end):
                ends[i] = str(np.datetime_as_string(self.clock.on_the_wall(end), "auto"))
        plain = "flat" if np.isinf(np.ptp(self.bounds)) else "uniform"
        law = plain if self.prior is None else describe(self.prior.given)
        return f"{law} on {'the whole numbers of ' * self.integer}[{', '.join(ends)}]"

    @property
    def _ends(self) -> tuple[float, float]:
        """A whole number reaches half a unit either way."""
        return self.bounds[0] - self.integer / 2, self.bounds[1] + self.integer / 2

    @property
    def period(self) -> float:
        """0 unless it is periodic."""
        return self._ends[1] - self._ends[0] if self.is_periodic else 0.0

    @property
    def _law(self) -> Law:
        assert self.prior is not None
        return self.prior

    @cached_property
    def _log_total(self) -> float:
        return float(self._law.log_mass(*self._ends))

    @property
    def hard(self) -> str | None:
        """The sides at which a prior of the user's ends by itself."""
        if not self.is_stated:
            return None
        ends = np.isfinite(self.bounds) & np.equal(self.bounds, self._law.support)
        return (None, "lower", "upper", "both")[ends @ [1, 2]]

    def cdf(self, x: Any) -> Array:
        return np.exp(self._law.log_mass(self._ends[0], np.clip(x, *self._ends)) - self._log_total)

    def quantile(self, q: Any) -> Array:
        if self.prior is None:
            values = np.interp(q, (0, 1), self.plausible or ())
        else:
            values = self.prior.quantile(q, *self._ends)
        return np.asarray(np.clip(np.round(values) if self.integer else values, *self.bounds))

    def log_prior(self, x: Any) -> Any:
        inside = (x >= self.bounds[0]) & (x <= self.bounds[1]) & ~(self.integer & (x % 1 > 0))
        if self.prior is None:
            return np.where(inside, 0.0, -np.inf)
        is_rounded = self.integer and not self.prior.is_discrete
        value = self.prior.log_mass(x - 0.5, x + 0.5) if is_rounded else self.prior.log_density(x)
        return np.where(inside, value - self._log_total, -np.inf)

    def surprise(self, x: float) -> float:
        """The prior's probability of a value whose density is no higher than there."""
        levels = special.expit(np.linspace(-25, 25, 401))
        densities = self.log_prior(self.quantile((levels[1:] + levels[:-1]) / 2))
        return float(np.diff(levels) @ (densities <= self.log_prior(np.float64(x)) + 1e-9))

    def edges_among(self, values: Array) -> Array:
        """The ends of the stretches into which those values cut its range."""
        if self.prior is None:
            raise ValueError(f"alpha[{self.name!r}] places a step, so it needs bounds or a prior.")
        edges = np.unique(np.clip(np.append(values, self.bounds), *self.bounds))
        # A stretch with no mass joins a neighbour.
        starts = np.flatnonzero(self.prior.log_mass(edges[:-1], edges[1:]) > -np.inf)
        if len(starts) < 2:
            raise ValueError(
                f"alpha[{self.name!r}] places a step, but no data lie within its bounds."
            )
        return np.asarray(edges[[0, *starts[1:], -1]])

    @cached_property
    def _middles(self) -> Array:
        assert self.edges is not None
        return self._law.quantile(0.5, self.edges[:-1], self.edges[1:])

    @cached_property
    def _log_masses(self) -> Array:
        assert self.edges is not None
        return self._law.log_mass(self.edges[:-1], self.edges[1:]) - self._log_total

    def value(self, searched: Any, within: Any = 0.5) -> Any:
        """From the sampler's number, which for a step counts stretches. `within` is in [0, 1]."""
        if self.edges is None:
            return searched
        searched = searched - self.first
        if np.ndim(within) == 0 and within == 0.5:
            return self._middles[np.asarray(searched, dtype=int)]
        place = np.clip(np.floor(searched + within), 0, len(self.edges) - 2).astype(int)
        return self._law.quantile(
            searched + within - place, self.edges[place], self.edges[place + 1]
        )[()]

    def stretch(self, searched: Array) -> tuple[Array, Array]:
        """The ends of the stretches that the sampler's numbers count."""
        assert self.edges is not None
        places = np.asarray(searched, dtype=int) - self.first
        return self.edges[places], self.edges[places + 1]

    def searched(self, value: Any) -> Any:
        """The inverse of `value`."""
        return (
            value if self.edges is None else self.first + np.searchsorted(self.edges[1:-1], value)
        )

    def log_mass(self, searched: Any) -> Any:
        """The log prior of the sampler's number."""
        if self.edges is None:
            return self.log_prior(searched)
        return self._log_masses[np.asarray(searched, dtype=int) - self.first]


def samples(parameters: Sequence[Parameter]) -> list[dict[str, float]]:
    """Across the prior, with the most central first."""
    # A rank-1 lattice over the prior, on which columns are sized. Its offset avoids round numbers.
    n_samples, strides, offset = 17, (1, 5, 7, 3, 11, 2, 13, 4, 6, 8), 0.4812
    levels = (
        np.outer(range(n_samples), strides[: len(parameters)]) % n_samples + offset
    ) / n_samples
    levels = levels[np.argsort(((levels - 0.5) ** 2).sum(axis=1), kind="stable")]
    values = {p.name: p.quantile(levels[:, j]) for j, p in enumerate(parameters)}
    return [
        {name: float(v[i]) for name, v in values.items()} for i in range(n_samples if values else 1)
    ]
