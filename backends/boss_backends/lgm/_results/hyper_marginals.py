"""The marginal posterior of one hyperparameter. It is traced only where the nodes leave doubt."""

from __future__ import annotations

import functools
from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator

from boss_asktell import Marginal
from boss_asktell._base.doubts import Doubt, issue
from boss_asktell._base.marginal import tabulate
from boss_asktell._base.types import Array

from .._algebra.layout import Hyperparameters
from .._inference.integration import Nodes, log_responsibilities
from .._inference.protocol import Conditional, Engine
from .._inference.search import attempt
from .._inference.specification import Specification
from .._priors import Prior
from .departure import TRUSTED, Departure
from .ridge import Ridge

_DEPTH = 8.0  # how far below its top a tail is followed
_STRIDE = 0.8  # in theta. A variance's wall rises e-fold in 1.
_SLACK = 0.003  # in a value along the line
_SHALLOW = 4.0  # depths under this are interpolated nearly as they are
_CURVED = 0.3  # in log density: the change in the others' shape at which a line no longer does
_LOOSE = 0.4  # an SD in theta. With less, a straight tail starts too deep to matter.
_ACCURATE = 0.015  # the doubt about a density, as a share of its top, that needs no evaluation

Curve = tuple[float, Array, Array]  # a weight, some theta[j], and the log marginal there
Step = Callable[[float], float | None]  # from theta[j] to the log marginal; None if that fails


def _march(walker: Callable[[], Step], centre: float, sd: float) -> tuple[Array, Array]:
    """Some theta[j] on each side of a mode, down to the tails, and the log marginal at each."""
    places: list[float] = []
    values: list[float] = []
    for side in (1, -1):
        value_at, step = walker(), min(0.7 * sd, _STRIDE)
        held, last = centre + side * step / 2, None
        for _ in range(40):
            if (value := value_at(held)) is None:
                break
            places.append(held)
            values.append(value)
            if (depth := max(values) - value) > _DEPTH:
                break
            if last is not None:  # stride along a flat or a deep tail, and slow down at a wall
                fall, drop = abs(last - value), 1.2 if depth < _DEPTH / 2 else depth
                longest = _STRIDE + 2 * depth * (fall < 0.7 * step)
                step = min(step * np.clip(drop / (fall + 0.1), 0.6, 1.8), longest)
            held, last = held + side * step, value
    order = np.argsort(places)
    return np.array(places)[order], np.array(values)[order]


def _is_whole(values: Array) -> bool:
    return len(values) > 2 and max(values[0], values[-1]) < values.max() - _DEPTH / 2


@attrs.frozen(eq=False)
class Tracer:
    """Of one fit, which has the given weight in an average."""

    model: Specification
    nodes: Nodes
    weight: float

    @cached_property
    def _engine(self) -> Engine:
        return self.model._engine(self.nodes.approximation)

    @cached_property
    def _departure(self) -> Departure | None:
        nodes = self.nodes
        if nodes.heights is None or len(nodes.centres) > 1 or len(nodes.theta) < 3:
            return None
        standard = np.linalg.solve(nodes.roots[0], (nodes.theta - nodes.centres[0]).T).T
        return Departure(standard, nodes.heights, np.linalg.norm(nodes.roots[0], axis=0))

    def _latent_near(self, theta: Array) -> Array:
        return np.asarray(
            self.nodes.latent[np.argmin(np.abs(self.nodes.theta - theta).sum(axis=1))]
        )

    def _along_line(self, departure: Departure, j: int) -> Callable[[], Step] | None:
        """Where the others' conditional mean lies, if they are Gaussian enough about it."""
        centre, root = self.nodes.centres[0], self.nodes.roots[0]
        direction = root[j] / (sd := np.linalg.norm(root[j]))
        distances, volumes, change = departure.across(direction)
        if not change < _CURVED or not np.isfinite(volumes).all():
            return None
        volume = CubicSpline(distances, volumes)
        is_loose = sd > _LOOSE and not self.nodes.keeps_numbers

        def walker() -> Step:
            last: Conditional | None = None
            passed: list[tuple[float, float]] = []

            def value_at(held: float) -> float | None:
                nonlocal last
                distance = (held - centre[j]) / sd
                height, doubt = departure.height(distance * direction)
                if len(passed) > 1 and abs(distance) > TRUSTED and is_loose:
                    # Out here a polynomial may plunge, and be sure, where a tail goes straight.
                    (before, higher), (nearer, lower) = passed[-2:]
                    straight = lower + (lower - higher) * (distance - nearer) / (nearer - before)
                    doubt = max(doubt, straight - height)
                if np.exp(min(height + doubt, 0)) * doubt * self.weight**0.5 > _ACCURATE:
                    theta = centre + root @ (distance * direction)
                    start = (
                        (last.mode, last.variances) if last else (self._latent_near(theta), None)
                    )
                    if (last := attempt(self._engine, theta, *start, slack=_SLACK)) is None:
                        return None
                    height = last.log_joint - self.nodes.top
                passed.append((distance, height))
                return height + float(volume(np.clip(distance, distances[0], distances[-1])))

            return value_at

        return walker

    def _along_ridge(self, i: int, j: int) -> Step:
        """From mode i outwards. The ridge may pass through the other modes, which count apart."""
        nodes, centre = self.nodes, self.nodes.centres[i]
        root = None if nodes.keeps_numbers else nodes.roots[i]
        ridge = Ridge(self._engine, j, centre, root, self._latent_near(centre))

        def value_at(held: float) -> float | None:
            if (value := ridge.advance(held)) is None:
                return None
            own = log_responsibilities(nodes.centres, nodes.roots, nodes.shares, ridge.theta[None])
            return value + float(own[i, 0])

        return value_at

    def _strays(self, j: int, places: Array, values: Array) -> bool:
        """Whether a long tail carries the line so far that the others' true ridge has left it."""
        root = self.nodes.roots[0]
        sd = np.linalg.norm(root[j])
        shared = np.sqrt(max(1 - 1 / (sd * np.linalg.norm(np.linalg.inv(root)[:, j])) ** 2, 0))
        beyond = np.abs(places - self.nodes.centres[0, j]) / sd - TRUSTED
        return bool((values[shared * beyond > 2 * _CURVED] > values.max() - _DEPTH / 2).any())

    @property
    def is_straight(self) -> bool:
        """Whether the nodes suggest that lines will do, which is quick."""
        axes, departure = range(self.nodes.theta.shape[1]), self._departure
        return departure is not None and all(self._along_line(departure, j) for j in axes)

    def curves(self, j: int) -> list[Curve]:
        """One for each mode."""
        name, nodes = Hyperparameters(self.model.likelihood, self.model.terms).names[j], self.nodes
        starts = list(
            zip(nodes.centres[:, j], np.linalg.norm(nodes.roots[:, j], axis=1), strict=True)
        )
        if self._departure and (line := self._along_line(self._departure, j)):
            curve = _march(line, *starts[0])
            if _is_whole(curve[1]) and not self._strays(j, *curve):
                return [(self.weight, *curve)]
        curves = [
            (self.weight * share, *_march(functools.partial(self._along_ridge, i, j), *starts[i]))
            for i, share in enumerate(nodes.shares.tolist())
        ]
        if min(len(values) for _, _, values in curves) < 3:
            raise np.linalg.LinAlgError(
                "The fit fails beside the mode, so there is no marginal. Use firmer priors."
            )
        if not all(_is_whole(values) for _, _, values in curves):
            finding = "The marginal of {about} is cut short: a tail could not be followed."
            issue(Doubt("cut short", finding, "Use a firmer prior.", [name]))
        return curves


def mix_curves(curves: list[Curve], prior: Prior) -> Marginal:
    """Their mixture, on the hyperparameter's own scale."""
    edges = np.unique(
        np.concatenate([np.linspace(theta[0], theta[-1], 400) for _, theta, _ in curves])
    )
    centres, masses = (edges[1:] + edges[:-1]) / 2, np.zeros(len(edges) - 1)
    for weight, theta, values in curves:
        # A wall is straight in the log of the depth. A spline is the more exact there, but it can
        # ring, so the monotone curve bounds it.
        depths = np.log(_SHALLOW + values.max() - values)
        bound = PchipInterpolator(theta, depths, extrapolate=False)(centres)
        smooth = _SHALLOW - np.exp(
            np.clip(CubicSpline(theta, depths)(centres), bound - 0.1, bound + 0.1)
        )
        part = np.nan_to_num(np.exp(smooth)) * np.diff(edges)
        masses += weight * part / part.sum()
    natural = prior._natural(edges)
    return (
        tabulate(natural, masses)
        if natural[0] < natural[-1]
        else tabulate(natural[::-1], masses[::-1])
    )
