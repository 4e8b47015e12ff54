"""The saved form of a sampler: versioned plain data, the same in JSON files and in pickles.

docs/checkpoints.md specifies it. To change it, raise VERSION and migrate in `_legacy`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import attrs

from .. import paper
from .._base.checks import as_gaps
from .._base.pickling import VERSION, PublicName
from .._base.types import T
from .._legacy.checkpoints import migrated_checkpoint
from ..paper import PaperStrategy
from .box import Axis, Box, Pair
from .extras import clean_extras, decoded, encoded
from .guide import CheckedGuide
from .state import MAX_EVALUATIONS, Evaluation, Point, State

FORMAT = "boss-asktell"

_FLAGS = ("log_scale", "integer", "periodic")
BUILT_IN: dict[str, dict[str, Any]] = {
    "kernel": {f.__name__: f for f in (paper.squared_exponential, paper.matern52)},
    "acquisition": {
        f.__name__: f
        for f in (paper.upper_confidence_bound, paper.expected_improvement, paper.thompson_sampling)
    },
}


class CheckpointError(ValueError, metaclass=PublicName):
    """A checkpoint cannot be used. The message says why; the file is left as it was."""


def own_functions(state: State) -> dict[str, Any]:
    """The user's kernel or acquisition, which plain data cannot hold."""
    if state.strategy is None:
        return {}
    chosen = {role: getattr(state.strategy, role) for role in BUILT_IN}
    return {
        role: f
        for role, f in chosen.items()
        if not any(f is known for known in BUILT_IN[role].values())
    }


def _bounds(bounds: tuple[Pair, ...]) -> list[list[float | str]]:
    return [[end if math.isfinite(end) else repr(end) for end in pair] for pair in bounds]


def to_document(state: State) -> dict[str, Any]:
    strategy: dict[str, Any] = {"name": "default"}
    if state.strategy is not None:
        own = own_functions(state)
        functions = {
            role: "custom" if role in own else getattr(state.strategy, role).__name__
            for role in BUILT_IN
        }
        strategy = {
            "name": "paper",
            **functions,
            "nugget": float(state.strategy.nugget),
            "refit_every": int(state.strategy.refit_every),
            "delta": float(state.strategy.delta),
        }
    return {
        "format": FORMAT,
        "version": VERSION,
        "names": list(state.box.names),
        "bounds": _bounds(state.box.bounds),
        **{key: state.box.each(key).tolist() for key in _FLAGS},
        "plausible": [list(p.plausible or ()) for p in state.box.parameters],
        "hard_bounds": state.box.each("hard").tolist(),
        "ordered": [list(chain) for chain in state.box.ordered],
        "gaps": list(state.box.gaps),
        "guided": state.is_guided,
        "guide_fault": state.guide_fault,
        "checks": [[list(point) for point in ends] for ends in state.checks],
        "n_searched": state.n_searched,
        "former_bounds": [_bounds(bounds) for bounds in state.former_bounds],
        "strategy": strategy,
        "seed": str(state.seed),  # other languages' JSON readers would round it
        "tolerance": state.tolerance,
        "thoroughness": state.thoroughness,
        "n_initial": state.n_initial,
        "n_asked": state.n_asked,
        "queued": [list(point) for point in state.queued],
        "pending": [list(point) for point in state.pending],
        "evaluations": [
            {
                "alpha": list(e.point),
                "logpost": "failed"
                if e.logpost is None
                else "-inf"
                if e.logpost == -math.inf
                else e.logpost,
                "noise_sd": e.noise_sd,
                **({"gradient": list(e.gradient)} if e.gradient else {}),
                "asked": e.asked,
                "attempts": e.attempts,
                "message": e.message,
                "extras": {key: encoded(value) for key, value in e.extras.items()},
            }
            for e in state.evaluations
        ],
        "warm_start": {name: list(values) for name, values in state.warm_start.items()},
    }


@attrs.frozen
class _Entry:
    """A value in a document, which knows its path and so can name itself in an error."""

    value: Any
    path: str

    def wrong(self, expected: str) -> CheckpointError:
        shown = (
            f"a {type(self.value).__name__}"
            if isinstance(self.value, list | dict)
            else f"{self.value!r:.40}"
        )
        return CheckpointError(f"is damaged: {self.path} must be {expected}, but is {shown}")

    def of_type(self, kind: type[T], expected: str) -> T:
        if type(self.value) is not kind:
            raise self.wrong(expected)
        return self.value

    def __getitem__(self, key: str) -> _Entry:
        path = f"{self.path}.{key}".lstrip(".")
        if key not in self.of_type(dict, "an object"):
            raise CheckpointError(f"is damaged: the field {path} is missing")
        return _Entry(self.value[key], path)

    def text(self) -> str:
        return self.of_type(str, "text")

    def flag(self) -> bool:
        return self.of_type(bool, "true or false")

    def number(
        self, low: float = -1.7976931348623157e308, high: float = 1.7976931348623157e308
    ) -> float:
        if type(self.value) not in (int, float) or not low <= self.value <= high:
            raise self.wrong(
                "a finite number" + (f" from {low:g} to {high:g}" if high < 1e308 else "")
            )
        return float(self.value)

    def count(self, low: int = 0, high: int = 2**31) -> int:
        if type(self.value) is not int or not low <= self.value <= high:
            raise self.wrong(f"a whole number from {low} to {high}")
        return self.value

    def each(self, read: Callable[[_Entry], T], length: int | None = None) -> tuple[T, ...]:
        items = self.of_type(list, "a list")
        if len(items) > MAX_EVALUATIONS or length not in (None, len(items)):
            raise self.wrong(f"a list of {length or f'at most {MAX_EVALUATIONS}'} items")
        return tuple(read(_Entry(item, f"{self.path}[{i}]")) for i, item in enumerate(items))

    def bound(self) -> float:
        return float(self.value) if self.value in ("inf", "-inf") else self.number()

    def bounds(self, dimension: int) -> tuple[tuple[float, float], ...]:
        return tuple(
            (low, high)
            for low, high in self.each(lambda pair: pair.each(_Entry.bound, 2), dimension)
        )

    def point(self, box: Box) -> Point:
        point = self.each(_Entry.number, box.dimension)
        ends = zip(point, box.parameters, strict=True)
        if not all(p.bounds[0] <= x <= p.bounds[1] and not (p.integer and x % 1) for x, p in ends):
            raise self.wrong("a point in the box")
        return point


def _strategy(field: _Entry, own: dict[str, Any]) -> PaperStrategy | None:
    if field["name"].text() == "default":
        return None
    if field["name"].text() != "paper":
        raise field["name"].wrong("'default' or 'paper'")
    functions = {}
    for role, known in BUILT_IN.items():
        name = field[role].text()
        if name == "custom" and role not in own:
            raise CheckpointError(
                f"was made with your own {role}, which a checkpoint cannot hold. Pass it again: "
                f"BossSampler.load(path, strategy=PaperStrategy({role}=...))"
            )
        if name != "custom" and name not in known:
            raise field[role].wrong(f"'custom' or one of {list(known)}")
        functions[role] = own[role] if name == "custom" else known[name]
    return PaperStrategy(
        **functions,
        nugget=field["nugget"].number(),
        refit_every=field["refit_every"].count(1),
        delta=field["delta"].number(),
    )


def _evaluation(field: _Entry, box: Box) -> Evaluation:
    told = field["logpost"]
    extras = {
        key: decoded(value) for key, value in field["extras"].of_type(dict, "an object").items()
    }
    return Evaluation(
        field["alpha"].point(box),
        None if told.value == "failed" else -math.inf if told.value == "-inf" else told.number(),
        field["noise_sd"].number(0, 1e100),
        field["attempts"].count(1),
        field["message"].text(),
        clean_extras(extras),
        field["asked"].flag(),
        field["gradient"].each(lambda f: None if f.value is None else f.number(), box.dimension)
        if "gradient" in field.value
        else (),
    )


def _box(root: _Entry) -> Box:
    d = len(names := root["names"].each(_Entry.text))
    log_scale, integer, periodic = (root[key].each(_Entry.flag, d) for key in _FLAGS)
    hints = root["plausible"].each(lambda f: None if f.value == [] else f.each(_Entry.number, 2), d)
    hard = root["hard_bounds"].each(lambda pair: pair.each(_Entry.flag, 2), d)
    columns: Any = (names, root["bounds"].bounds(d), log_scale, hints, integer, periodic, hard)
    ordered = root["ordered"].each(lambda chain: chain.each(lambda axis: axis.count(0, d - 1)))
    gaps = as_gaps(root["gaps"].each(_Entry.number, len(ordered)), len(ordered))
    return Box(tuple(map(Axis, *columns)), ordered, gaps)


def _state(root: _Entry, own: dict[str, Any]) -> State:
    box, seed, warm = _box(root), root["seed"], root["warm_start"]
    if not (seed.text().isascii() and seed.text().isdigit() and len(seed.text()) < 1000):
        raise seed.wrong("a whole number written as text")
    return State(
        box=box,
        strategy=_strategy(root["strategy"], own),
        seed=int(seed.text()),
        tolerance=root["tolerance"].number(5e-324, 1),
        thoroughness=root["thoroughness"].number(0, 1e300),
        n_initial=root["n_initial"].count(0, MAX_EVALUATIONS),
        queued=root["queued"].each(lambda point: point.point(box)),
        evaluations=root["evaluations"].each(lambda field: _evaluation(field, box)),
        pending=root["pending"].each(lambda point: point.point(box)),
        n_asked=root["n_asked"].count(),
        warm_start={
            name: list(warm[name].each(_Entry.number)) for name in warm.of_type(dict, "an object")
        },
        former_bounds=root["former_bounds"].each(lambda bounds: bounds.bounds(box.dimension)),
        is_guided=root["guided"].flag(),
        guide_fault=root["guide_fault"].text(),
        n_searched=root["n_searched"].count(0, MAX_EVALUATIONS),
        checks=tuple(
            (start, end)
            for start, end in root["checks"].each(lambda f: f.each(lambda p: p.point(box), 2))
        ),
    )


def from_document(document: Any, own: dict[str, Any], source: str) -> State:
    try:
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise CheckpointError(
                f'is not a boss-asktell checkpoint: it lacks "format": "{FORMAT}"'
            )
        root = _Entry(document, "")
        if (version := root["version"].count(1)) > VERSION:
            raise CheckpointError(
                f"is in format version {version}, newer than the {VERSION} that this release "
                "reads. Upgrade boss-asktell"
            )
        dimension = len(root["names"].each(_Entry.text))
        return _state(_Entry(migrated_checkpoint(document, version, dimension), ""), own)
    except CheckpointError as error:
        raise CheckpointError(f"{source} {error}.") from None
    except ValueError as error:
        raise CheckpointError(f"{source} is damaged: {error}") from None


def to_pickled(state: State) -> dict[str, Any]:
    """The document, and any functions of the user's, which only a pickle can carry."""
    own = own_functions(state)
    guide = {} if state.guide is None else {"guide": state.guide.pickled()}
    return to_document(state) | ({"functions": own} if own else {}) | guide


def from_pickled(saved: dict[str, Any]) -> State:
    state = from_document(saved, saved.get("functions", {}), "The pickle")
    return attrs.evolve(state, guide=CheckedGuide.unpickled(saved.get("guide"), state.box.names))
