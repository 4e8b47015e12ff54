"""The fits with each number of breaks, and their average."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.doubts import Doubt, issue, listening, texts
from boss_asktell._base.pickling import Saved
from boss_asktell._base.plotting import literal, pyplot
from boss_asktell._base.tables import Report, table
from boss_asktell._base.types import Array
from boss_asktell._base.weights import normalised

from ...lgm import Estimate
from ...lgm._likelihoods.censored import uncensored
from ...lgm._results.averaging import mixed
from .._columns.times import pandas
from .._results.result import RegressionFit, in_words
from .._results.steps import label_x
from ..model import Regression
from .template import Template

NEGLIGIBLE = 0.002  # a number with a lower probability is left out of averages
_MOST_BARS = 150


@attrs.frozen(eq=False, slots=False, repr=False)
class Breaks(Saved):
    """What `find_breaks` gives. `found[k]` is the `RegressionFit` with k breaks."""

    _written: Regression  # with one break, as the user wrote it
    _fits: tuple[RegressionFit, ...]
    _log_prior: Array
    _changes: Array  # (numbers, 2), in the log evidence under narrower and wider priors
    _doubts: list[Doubt]

    @classmethod
    def _to_plain(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {"_doubts": [doubt.plain() for doubt in fields["_doubts"]]}

    @classmethod
    def _from_plain(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return fields | {"_doubts": [Doubt(**doubt) for doubt in fields["_doubts"]]}

    @cached_property
    def _template(self) -> Template:
        return Template(self._written)

    @cached_property
    def _table(self) -> Array:
        """(3, numbers): the probabilities under narrower, the fitted and wider priors."""
        logs = self._log_prior + [fit.log_evidence for fit in self._fits]
        return np.array(
            [normalised(logs + own) for own in np.insert(self._changes.T, 1, 0, axis=0)]
        )

    @property
    def probabilities(self) -> Any:
        """A Series, by the number of breaks from 0."""
        return self.table()["probability"]

    @property
    def likeliest(self) -> int:
        """The number of breaks with the highest probability."""
        return int(np.argmax(self._table[1]))

    def table(self) -> Any:
        """A DataFrame of each number's prior, log evidence and probability; and of that probability
        if the priors of the breaks' sizes were three times narrower, or three times wider.
        """
        narrower, own, wider = self._table
        columns = {
            "prior": normalised(self._log_prior),
            "log evidence": [fit.log_evidence for fit in self._fits],
            "probability": own,
            "narrower": narrower,
            "wider": wider,
        }
        return pandas().DataFrame(columns).rename_axis("breaks")

    @cached_property
    def _seen(self) -> set[int]:
        return set()

    def __getitem__(self, count: int) -> RegressionFit:
        """Its joint sample is drawn, and its own doubts are issued, when it is first asked for."""
        if not isinstance(count, int | np.integer) or count not in range(len(self)):
            raise IndexError(
                f"The number of breaks must be from 0 to {len(self) - 1}; got {count!r}."
            )
        fit = self._fits[count]
        if count not in self._seen:
            self._seen.add(count)
            issue(*map(fit._plan.voice, fit._heard), *fit._doubts)
        return fit

    def __len__(self) -> int:
        return len(self._fits)

    def __iter__(self) -> Iterator[RegressionFit]:
        return map(self.__getitem__, range(len(self)))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every doubt issued for it. Each number's fit has its own as well."""
        return texts([*self._written._doubts, *self._doubts])

    def predict(self, data: Any = None, **options: Any) -> Estimate:
        """As `RegressionFit.predict`, averaged over the number of breaks."""
        counts = np.flatnonzero(self._table[1] > NEGLIGIBLE)
        with listening((heard := list[Doubt]()).append):
            each = [self._fits[count].predict(data, **options) for count in counts]
        issue(*dict.fromkeys(heard))
        return mixed(each, self._table[1, counts])

    def _marginals(self, count: int) -> list[Any]:
        posterior: Any = self._fits[count].posterior
        return [posterior.marginal(name) for name in self._template.names(count)]

    def _chances(self, edges: Array) -> Array:
        """The expected number of breaks between each two edges: a probability, within a gap."""
        each = (
            chance * np.diff(marginal.cdf(edges))
            for count, chance in enumerate(self._table[1])
            for marginal in self._marginals(count)
        )
        return np.asarray(sum(each, np.zeros(len(edges) - 1)))

    def summary(self, level: float = 0.95) -> str:
        """The table, where the likeliest number of breaks lie, the priors and every warning."""
        rows = [["breaks", *(frame := self.table()).columns]]
        for count, (prior, evidence, *chances) in enumerate(frame.to_numpy()):
            rows.append(
                [str(count), f"{prior:.3f}", f"{evidence:.2f}", *(f"{p:.3f}" for p in chances)]
            )
        moved = np.abs(self._table - self._table[1]).max()
        lines = [
            "With priors on the breaks' sizes that are three times narrower or wider, a "
            "probability "
            f"moves by up to {moved:.2f}.",
            f"The likeliest number of breaks is {self.likeliest}.",
        ]
        names, own = self._template.names(self.likeliest), self._template.parameter
        for name, marginal in zip(names, self._marginals(self.likeliest), strict=True):
            places = (marginal.quantile(0.5), *marginal.interval(level))
            middle, low, high = (in_words(own, x, marginal.sd) for x in places)
            lines.append(
                f"{name} is at about {middle}; its {100 * level:g}% interval is {low} to {high}."
            )
        priors = self._fits[min(2, len(self) - 1)].model._prior_table
        doubts = "\n".join(f"Warning: {text}" for text in self.warnings)
        return Report(
            "\n\n".join(
                [self._written._heading, table(rows), "\n".join(lines), priors, doubts]
            ).rstrip()
        )

    def __repr__(self) -> str:
        return self.summary()

    def _draw_fit(self, ax: Any, x: Any, level: float) -> None:
        plan, order = self._written._plan, np.argsort(self._template.x, kind="stable")
        y = plan.response.family.observed(uncensored(self._fits[0]._fits[0].model.likelihood))
        if y is not None and not plan.response.is_transformed:
            ax.plot(x, y, ".", color="0.45", markersize=4)
        rows = [fit._plan.data for fit in self._fits]
        counts = np.flatnonzero(self._table[1] > NEGLIGIBLE)

        def averaged(**options: Any) -> Estimate:
            each = [self._fits[count].predict(rows[count], **options) for count in counts]
            return mixed(each, self._table[1, counts])

        fitted = averaged(groups=False)
        ax.fill_between(
            x[order], *np.array(fitted.interval(level))[:, order], alpha=0.3, linewidth=0
        )
        ax.plot(x[order], fitted.mean[order], linewidth=1.2, label="mean")
        if plan.variation is not None and y is not None:  # a break in the noise shows only so
            ends = np.array(averaged(kind="observation").interval(level))[:, order]
            ax.plot(x[order], ends.T, "--", color="C0", linewidth=0.8)
        ax.set_ylabel(literal(plan.response.expression.text) if y is not None else "fitted mean")

    def plot(self, *, level: float = 0.95, figure: Any = None) -> Any:
        """The data with the averaged fit; and below them, the probability of a break along the
        axis.

        Each bar is the chance of a break within it. Dashes bound new observations, if the noise
        varies.
        """
        own, values = self._template.parameter, np.unique(self._template.x)
        show: Any = own.clock.on_the_wall if own.kind == "date" else np.asarray
        figure = figure or pyplot().figure(figsize=(7, 5), layout="constrained")
        above, below = figure.subplots(2, sharex=True, height_ratios=[2, 1])
        self._draw_fit(above, show(self._template.x), level)
        is_even = np.ptp(np.diff(values)) < 0.2 * np.diff(values).min()
        edges = values[:: len(values) // _MOST_BARS + 1]
        edges = (
            np.union1d(edges, values[-1:]) if is_even else np.linspace(values[0], values[-1], 101)
        )
        below.fill_between(
            show(edges), np.append(self._chances(edges), 0), step="post", linewidth=0
        )
        below.set(ylabel="probability of a break", ylim=(0, None))
        label_x(below, self._template.label, own.kind)
        shown = [f"{count}: {p:.2f}" for count, p in enumerate(self._table[1]) if p >= 0.005]
        above.set_title(
            f"Probability of each number of breaks    {',  '.join(shown)}", fontsize="medium"
        )
        return figure
