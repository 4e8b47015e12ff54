"""Pickles that outlive a refactoring: public names, and versioned plain data.

The path of `PublicName` is itself kept for good, as cloudpickle names it for a user's subclass.
"""

from __future__ import annotations

import abc
import copyreg
import importlib
import pickle
import pkgutil
import sys
from functools import cached_property
from typing import Any, Self

import attrs

VERSION = 4


class PublicName(abc.ABCMeta):
    """A class of this kind is pickled by its public path, wherever it is defined."""


def _by_public_path(cls: type) -> Any:
    package = cls.__module__.partition("._")[0]
    ours = package.startswith(("boss_asktell", "boss_backends"))
    if ours and getattr(sys.modules[package], cls.__name__, None) is cls:
        return pkgutil.resolve_name, (f"{package}:{cls.__name__}",)
    return cls.__qualname__


copyreg.pickle(PublicName, _by_public_path)


class Saved(metaclass=PublicName):
    """An attrs class that is pickled as (VERSION, its fields), without its caches.

    The fields of an older format go through its package's `_legacy.pickles` as they are loaded,
    and one that they lack takes its default.
    """

    @classmethod
    def _to_plain(cls, fields: dict[str, Any]) -> dict[str, Any]:
        """Replace any private objects by plain data."""
        return fields

    @classmethod
    def _from_plain(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return fields

    def _uncached(self, fields: dict[str, Any]) -> dict[str, Any]:
        return {
            name: value
            for name, value in fields.items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }

    def _with(self, **fields: Any) -> Self:
        """A copy with other values in some fields, unchecked."""
        changed = object.__new__(type(self))
        vars(changed).update(self._uncached(vars(self)) | fields)
        return changed

    def __getstate__(self) -> Any:
        return VERSION, self._to_plain(self._uncached(vars(self)))

    def __setstate__(self, saved: Any) -> None:
        version, fields = (1, saved) if isinstance(saved, dict) else saved
        if version > VERSION:
            raise pickle.UnpicklingError(
                f"This {type(self).__name__} is in format {version}, newer than the {VERSION} that "
                "this release reads. Upgrade boss-asktell."
            )
        declared = attrs.fields(type(self))  # type: ignore[arg-type]
        defaults = {f.name: f.default for f in declared if f.default is not attrs.NOTHING}
        if version < VERSION:
            fields = _migrated(type(self), defaults | fields, version)
        vars(self).update(self._from_plain(defaults | self._uncached(fields)))


def _migrated(cls: type, fields: dict[str, Any], version: int) -> dict[str, Any]:
    """A user's subclass is migrated by the package of the class that it extends."""
    packages = (base.__module__.partition(".")[0] for base in cls.__mro__)
    package = next(name for name in packages if name in ("boss_asktell", "boss_backends"))
    return dict(
        importlib.import_module(f"{package}._legacy.pickles").migrated(cls, fields, version)
    )
