"""What a family provides, and what it is given of the left of a formula."""

from __future__ import annotations

import abc
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import attrs
import numpy as np
from scipy import special, stats

from boss_asktell._base.types import Array

from ...lgm import Likelihood
from ...lgm._checks import vector
from ...lgm._likelihoods.links import LINKS
from ...lgm._likelihoods.repeatable import frequencies
from ...lgm._priors import DEFAULT_SD
from .._columns.column import Column
from .._columns.spans import root_mean_square
from .._priors import Scale, term_sd, typical
from .censoring import cens
from .outcomes import successes

Data = dict[str, Any]  # a likelihood's arguments, but for its priors
Reader = Callable[..., Data]  # from a call's arguments. Its signature says what the call takes.


@attrs.frozen(eq=False)
class Left:
    """The left of a formula, on the data."""

    response: Column | None  # None if it is a call such as Surv(...)
    form: str | None  # that call
    additions: frozenset[str]
    chosen: Callable[[str, Callable[[], Any]], Any]  # as `Scope.chosen`
    link: str | None = None


def numbers(value: Column, name: str) -> Array:
    return vector(value.numbers, name)


def freq(n: Column) -> Data:
    return {"freq": frequencies(numbers(n, "freq"), len(n))}


# Additions that are for the data's rows alone.
FOR_EVERY_FAMILY: Mapping[str, Reader] = {"freq": freq, "cens": cens}


class Family(abc.ABC):
    name: ClassVar[str]
    aliases: ClassVar[tuple[str, ...]] = ()
    # Calls by name: those that the response may be, that may follow a |, and that may stand on the
    # right. A reader gets each argument that has no default as a Column.
    forms: ClassVar[Mapping[str, Reader]] = {}
    additions: ClassVar[Mapping[str, Reader]] = {}
    on_right: ClassVar[Mapping[str, Reader]] = {}
    links: ClassVar[tuple[str, ...]] = ()  # the default first
    is_identity: bool = False  # whether the predictor is in the response's units
    is_relative: ClassVar[bool] = False  # whether only differences between predictors matter
    mean_needs_dispersion: ClassVar[bool] = False

    def __init__(self, left: Left) -> None:
        self._left = left

    @classmethod
    def claims(cls, left: Left) -> bool:
        """Whether it is the default for such a response."""
        return left.form in cls.forms

    @property
    def link(self) -> str:
        return self._left.link or self.links[0]

    @property
    def categories(self) -> tuple[str, ...]:
        """If thresholds between them take the intercept's place."""
        return ()

    @property
    def title(self) -> str:
        events = ", ".join(map(repr, self._successes))
        link = f", {self.link} link" if self.link != self.links[0] else ""
        return self.name + link + f", for {events}" * bool(events)

    @cached_property
    def _successes(self) -> list[Any]:
        """The labels that count as 1, if the response is labels."""
        return self._left.chosen("successes", self._successes_in_data)

    def _successes_in_data(self) -> list[Any]:
        if (y := self._left.response) is None or not (y.is_factor or y.kind == "flag"):
            return []
        is_numeric = y.is_factor and all(isinstance(v, int | float) for v in y.present)
        is_counted = not self.claims(self._left) or "trials" in self._left.additions
        if is_numeric and is_counted:
            return []
        return successes(y) or [True]

    def read(self, response: Column) -> Data:
        if events := self._successes:
            return {"y": np.array([label in events for label in response.labels], dtype=float)}
        return {"y": numbers(response, "it")}

    def blank(self, n_rows: int) -> Data:
        """A harmless response for new rows, which have none."""
        return {"y": np.zeros(n_rows)}

    def strata(self, data: Data) -> Sequence[Any] | None:
        """Labels of the rows, if only differences within each label's matter."""
        return None

    @abc.abstractmethod
    def scale(self, data: Data, offsets: Sequence[Array]) -> Scale:
        """Of the predictor, less the offset. There is one offset for each of some alphas."""

    def working(self, data: Data) -> Array:
        """(n,): the response on about the predictor's scale, for a rough fit by least squares."""
        y = next(value for value in data.values() if isinstance(value, np.ndarray))
        return np.asarray(stats.norm.ppf((stats.rankdata(y) - 0.5) / len(y)))

    def priors(self, data: Data, scale: Scale) -> dict[str, tuple[str, Any]]:
        """For each hyperparameter: its row in the table, and its default prior."""
        return {}

    @abc.abstractmethod
    def likelihood(self, data: Data, priors: Mapping[str, Any]) -> Likelihood: ...

    def observations(self, data: Data, priors: Mapping[str, Any]) -> Any:
        """The likelihood, with its frequencies."""
        own = {key: value for key, value in data.items() if key not in FOR_EVERY_FAMILY}
        found: Any = self.likelihood(own, priors)
        return found.repeated(data["freq"]) if "freq" in data else found

    def censoring(self, data: Data) -> tuple[Array, Any] | None:
        """As `cens` reads it, if there is any."""
        return data.get("cens")

    def observed(self, likelihood: Any) -> Array | None:
        """The response on the scale of its mean, if it has one."""
        return likelihood.y

    def totals(self, likelihood: Any) -> Array:
        """By which the mean response is multiplied to give that of an observation."""
        return np.ones(likelihood.n_rows)


def linear_scale(y: Array, offsets: Sequence[Array], freq: Array | None) -> Scale:
    if not np.ptp(y if freq is None else y[freq > 0]):
        raise ValueError("it is the same in every row.")
    location = float(np.median([np.average(y - offset, weights=freq) for offset in offsets]))
    roots = 1 if freq is None else np.sqrt(freq / freq.mean())
    return Scale(location, typical(root_mean_square(roots * (y - o - location)) for o in offsets))


class Linear(Family):
    """The response is the predictor plus noise."""

    is_identity, links = True, ("identity",)

    def scale(self, data: Data, offsets: Sequence[Array]) -> Scale:
        return linear_scale(data["y"], offsets, data.get("freq"))

    def working(self, data: Data) -> Array:
        return np.asarray(data["y"])

    def priors(self, data: Data, scale: Scale) -> dict[str, tuple[str, Any]]:
        weight = np.exp(np.log(np.abs(data.get("weights", 1)) + 1e-300).mean())
        return {"sd": ("sigma", term_sd(scale, weight**-0.5))}


class Chance(Family):
    """The predictor gives a probability."""

    links = tuple(LINKS)

    def _scale_at(self, share: float, offsets: Sequence[Array]) -> Scale:
        level = LINKS[self.link].of(np.array(share))
        return Scale(float(level - np.median([offset.mean() for offset in offsets])))


class LogLinear(Family):
    """The predictor is the log of the mean."""

    links = ("log",)
    kind: ClassVar[Callable[..., Likelihood]]
    spread: ClassVar[str | None] = None  # the table's name for its SD, if it has one
    _PRIOR_COUNT: ClassVar[float] = 0.5  # which keeps the log of no events finite

    def scale(self, data: Data, offsets: Sequence[Array]) -> Scale:
        self.observations(data, {})  # which refuses what has no logarithm
        times = data.get("freq", 1)
        exposure = np.median([special.logsumexp(offset, b=times) for offset in offsets])
        return Scale(float(np.log(np.sum(times * data["y"]) + self._PRIOR_COUNT) - exposure))

    def working(self, data: Data) -> Array:
        y = np.maximum(data["y"], 0)
        return np.asarray(np.log(y + self._PRIOR_COUNT * (not y.all())))

    def priors(self, data: Data, scale: Scale) -> dict[str, tuple[str, Any]]:
        return {} if self.spread is None else {"sd": (self.spread, DEFAULT_SD)}

    def likelihood(self, data: Data, priors: Mapping[str, Any]) -> Likelihood:
        return type(self).kind(**data, **priors)
