"""Fits and estimates of formats 1 to 3."""

from __future__ import annotations

import sys
import types
from typing import Any

from boss_asktell._base.doubts import doubt_of


class _Fields:
    """Stands in for a private class that format 1 names. It only holds the attributes."""


for _module, _name in (("_integration", "Nodes"), ("_estimate", "Readout")):
    _stand_in = types.ModuleType(f"boss_backends.lgm.{_module}")
    setattr(_stand_in, _name, _Fields)
    sys.modules[_stand_in.__name__] = _stand_in


def _plain(part: Any) -> dict[str, Any]:
    return part if isinstance(part, dict) else vars(part)


def of_fit(fields: dict[str, Any], version: int) -> dict[str, Any]:
    if version < 3:  # it kept only the text of its warnings
        fields = fields | {"_doubts": [doubt_of(text).plain() for text in fields["warnings"]]}
    return fields | {"_nodes": _plain(fields["_nodes"])}


def of_estimate(fields: dict[str, Any]) -> dict[str, Any]:
    readouts = map(_plain, fields["_readouts"])
    return fields | {"_readouts": [own | {"nodes": _plain(own["nodes"])} for own in readouts]}


def of_regression(fields: dict[str, Any], version: int) -> dict[str, Any]:
    return fields | {"_heard": []} if version < 3 else fields
