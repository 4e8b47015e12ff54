"""What the command says, and how it writes a point."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable

from .._base.programs import as_argument
from .._history.box import Box

DONE, ERROR, MISUSE, CONVERGED, STOPPED_SHORT = range(5)

# The library's advice, in the command's terms.
_ADVICE = {
    r"(?:Call sampler\.widen\(\.\.\.\)|call widen\(\))": "use boss-asktell widen",
    r"\. use boss": ". Use boss",
    r"declare it in hard_bounds": "declare it with init --hard-bound",
    r"integer=\[\.\.\.\]": "init --integer",
    r"plausible=\{'(.*?)': \(1, 10\)\}": r"--plausible \1=1:10",
    r"sampler\.pending": "boss-asktell summary",
    r"sampler\.history\['message'\]": "boss-asktell export FILE history",
    r"pass noise_sd": "pass --noise-sd",
    r"(?s)\nTraceback \(most recent call last\):.*?(?=\nEnd of stdout|\Z)": "",
}


def reworded(message: str) -> str:
    for pattern, advice in _ADVICE.items():
        message = re.sub(pattern, advice, message)
    return message


def say(kind: str, message: str) -> None:
    print(f"boss-asktell: {kind}: {' '.join(reworded(message).split())}", file=sys.stderr)


def as_words(box: Box, point: Iterable[float]) -> list[str]:
    return [
        f"{x:.0f}" if whole else as_argument(x) for x, whole in zip(point, box.integer, strict=True)
    ]
