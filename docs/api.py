"""Write docs/api.md from the public names. With --pin, print the signatures that tests pin."""

from __future__ import annotations

import importlib
import inspect
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs

MODULES = [
    "boss_asktell",
    "boss_asktell.paper",
    "boss_asktell.testing",
    "boss_backends",
    "boss_backends.lgm",
]
# The library makes these. Their members are public, but not their constructors.
RESULTS = {
    "AveragedFit",
    "Candidates",
    "Contrast",
    "Diagnostics",
    "Estimate",
    "Fit",
    "KnownPosterior",
    "Marginal",
    "NewObservations",
    "NormalMixture",
    "Posterior",
    "RegressionFit",
    "SurvivalCurves",
}
HEADING = """# API reference

Every public name. All else is private and may change. A class that is shown without arguments is
one that the library returns or raises. `python docs/api.py` writes this page.
"""


class _Named(str):
    __repr__ = str.__str__


def arguments(function: Any) -> str:
    shown = []
    for parameter in inspect.signature(function).parameters.values():
        default = (
            _Named(parameter.default.__name__)
            if inspect.isfunction(parameter.default)
            else parameter.default
        )
        if parameter.name != "self":
            shown.append(parameter.replace(annotation=parameter.empty, default=default))
    return str(inspect.Signature(shown))


def members(cls: type) -> Iterator[tuple[str, str]]:
    """The signature and docstring of each field, property and method."""
    fields = [field.name for field in attrs.fields(cls)] if attrs.has(cls) else []
    likelihood = importlib.import_module("boss_backends.lgm").Likelihood
    shared = vars(likelihood) if issubclass(cls, likelihood) and cls is not likelihood else ()
    owners = [owner for owner in cls.__mro__ if owner.__module__.startswith("boss_")]
    for name in dict.fromkeys([*fields, *(name for owner in owners for name in vars(owner))]):
        if name in fields and not name.startswith("_"):
            yield name, ""
        elif not name.startswith("_") and name not in shared:
            member = getattr(cls, name)
            yield (
                name + (arguments(member) if callable(member) else ""),
                inspect.getdoc(member) or "",
            )


def public() -> Iterator[tuple[str, str, Any, list[tuple[str, str]]]]:
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing = getattr(module, name)
            is_class = inspect.isclass(thing)
            bare = is_class and (
                name in RESULTS or issubclass(thing, Exception) or inspect.isabstract(thing)
            )
            yield (
                module.__name__,
                name + ("" if bare else arguments(thing)),
                thing,
                list(members(thing)) if is_class else [],
            )


def signatures() -> list[str]:
    lines = []
    for module, signature, thing, parts in public():
        lines += [
            f"{module}.{signature}",
            *(f"{module}.{thing.__name__}.{part}" for part, _ in parts),
        ]
    return sorted(lines)


def prose(docstring: str) -> str:
    """Markdown from a docstring: its parameters become a list, and its examples are left out."""
    text, _, parameters = docstring.partition("\n\nExamples\n")[0].partition(
        "Parameters\n----------\n"
    )
    return text + re.sub(r"(?m)^(\w.*)\n    ", r"- `\1`: ", parameters)


def page() -> str:
    pieces, last = [HEADING], None
    for module, signature, thing, parts in public():
        if module != last:
            pieces.append(f"## {module}\n")
        last = module
        pieces.append(
            f"### {thing.__name__}\n\n`{signature}`\n\n{prose(inspect.getdoc(thing) or '')}\n"
        )
        plain = [f"`{part}`" for part, text in parts if not text]
        listed = [f"- `{part}`: {' '.join(text.split())}" for part, text in parts if text]
        if parts:
            pieces.append("\n".join([f"- {', '.join(plain)}"] * bool(plain) + listed) + "\n")
    return "\n".join(pieces)


if __name__ == "__main__":
    if "--pin" in sys.argv:
        print("\n".join(signatures()))
    else:
        Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
