"""What the command says, and how it writes a point."""

from __future__ import annotations

import sys
from collections.abc import Iterable

from .._base.doubts import Voice, doubt_of
from .._base.programs import as_argument
from .._history.box import Box

DONE, ERROR, MISUSE, CONVERGED, STOPPED_SHORT = range(5)

# The library's advice, in the command's terms.
VOICE = Voice(
    {
        "cut": "Use boss-asktell widen and go on; or, if the prior ends there, declare it with "
        "init --hard-bound.",
        "outside": "Leave it out, or use boss-asktell widen first.",
        "another box": "Use another file, or boss-asktell widen.",
        "staircase": "If a parameter is rounded, declare it with init --integer.",
        "unbounded": "Give one, as in --plausible {name}=1:10.",
        "not pending": "See boss-asktell summary for those that are.",
        "evaluations": "(See boss-asktell export FILE history.)",
        "told again": "If evaluations are noisy, pass --noise-sd and both are kept.",
        "near failures": "Mend and tell them again, or tell -inf there if the density is zero.",
        "integral": "",
        "lost guide": "Only Python can pass it again.",
        "all failed": "{cause}",
    }
)


def say(kind: str, message: BaseException | str) -> None:
    text = str(VOICE(doubt_of(message)))
    print(f"boss-asktell: {kind}: {' '.join(text.split())}", file=sys.stderr)


def as_words(box: Box, point: Iterable[float]) -> list[str]:
    return [
        f"{x:.0f}" if whole else as_argument(x) for x, whole in zip(point, box.integer, strict=True)
    ]
