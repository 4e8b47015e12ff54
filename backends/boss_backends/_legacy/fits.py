"""Fits and estimates of formats 1 to 3."""

from __future__ import annotations

import sys
import types
from typing import Any

import numpy as np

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
    nodes, model = _plain(fields["_nodes"]), fields["model"]
    fits = _fits(nodes)
    if nodes.get("heights") is not None:
        log_joints = nodes["top"] + nodes["heights"]
    else:  # format 1 did not keep them
        engine = model._engine(fits["approximation"])
        log_joints = np.array(
            [
                engine.condition(*at).log_joint
                for at in zip(fits["theta"], fits["latent"], strict=True)
            ]
        )
    if fits["means"] is None:  # then they are found again with the covariances
        fits |= {"means": fits["latent"][:, :0], "covariances": None}
    rule = fits | {key: nodes[key] for key in ("centres", "roots")} | {"log_joints": log_joints}
    return fields | {"_nodes": rule}


def _fits(nodes: dict[str, Any]) -> dict[str, Any]:
    """The fields of `ConditionalFits`. Format 1 had only Laplace's approximation."""
    absent = {"approximation": "laplace", "means": None, "covariances": None}
    return absent | {
        key: nodes[key] for key in ("theta", "weights", "latent", *absent) if key in nodes
    }


def of_estimate(fields: dict[str, Any]) -> dict[str, Any]:
    readouts = map(_plain, fields["_readouts"])
    return fields | {
        "_readouts": [own | {"nodes": _fits(_plain(own["nodes"]))} for own in readouts]
    }


def of_regression(fields: dict[str, Any], version: int) -> dict[str, Any]:
    """Its rule over alpha was fine enough to average over. A few of those fits start a sample."""
    weights = fields["_weights"]
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(8) + 0.5) / 8)
    kept, counts = np.unique(chosen, return_counts=True)
    return {
        "model": fields["model"],
        "_sampler": fields["_sampler"],
        "_points": fields["_points"][kept],
        "_weights": counts / counts.sum(),
        "_fits": tuple(fields["_fits"][i] for i in kept),
        "_heard": fields["_heard"] if version > 2 else [],
    }
