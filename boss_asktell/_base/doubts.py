"""A doubt is data until it is shown. The layer that the user called puts it in its own terms."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any, TypeVar

import attrs

from .checks import BossWarning

Problem = TypeVar("Problem", bound=Exception)


def _as_tuple(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(names)


@attrs.frozen
class Doubt:
    """`finding` and `mend` are in the terms of the layer that found it.

    The names in `about` take the place of "{about}" in the finding. `figures` are for other
    layers' mends.
    """

    kind: str
    finding: str
    mend: str = ""
    about: tuple[str, ...] = attrs.field(default=(), converter=_as_tuple)
    figures: dict[str, Any] = attrs.field(factory=dict, eq=False)

    def __str__(self) -> str:
        finding = self.finding.replace("{about}", ", ".join(self.about))
        return f"{finding} {self.mend}".strip()

    def plain(self) -> dict[str, Any]:
        """For a pickle. `Doubt(**plain)` gives it back."""
        return attrs.asdict(self, recurse=False)

    def carried_by(self, kind: type[Problem]) -> Problem:
        """An error or a warning, from which `doubt_of` gets it back."""
        problem = kind(str(self))
        vars(problem)["_doubt"] = self.plain()
        return problem


def doubt_of(problem: BaseException | str) -> Doubt:
    carried = getattr(problem, "_doubt", None)
    return Doubt("text", str(problem)) if carried is None else Doubt(**carried)


def texts(doubts: Iterable[Doubt]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(str, doubts)))


@attrs.frozen
class Voice:
    """A layer's own mends, by kind, and its names for what doubts are about."""

    mends: Mapping[str, str] = attrs.Factory(dict)
    names: Mapping[str, str] = attrs.Factory(dict)

    def __call__(self, doubt: Doubt) -> Doubt:
        own = self.mends.get(doubt.kind)
        return attrs.evolve(
            doubt,
            mend=doubt.mend if own is None else own.format(**doubt.figures),
            about=[self.names.get(name, name) for name in doubt.about],
        )


Listener = Callable[[Doubt], Any]
_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextlib.contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Hand it the doubts issued in this thread, unshown. With None they are warnings again."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def issue(*doubts: Doubt, stacklevel: int = 2) -> None:
    """`stacklevel` counts as in `warnings.warn`."""
    for doubt in doubts:
        if (listener := _listener.get()) is None:
            warnings.warn(doubt.carried_by(BossWarning), stacklevel=stacklevel + 1)
        else:
            with listening(None):
                listener(doubt)
