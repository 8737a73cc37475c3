"""Rewrites a `Watch` into one that Dynamo can trace, and so turn into guards."""

from __future__ import annotations

import inspect
import logging
import operator
from collections.abc import Mapping, Sequence
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from flexsn.capture.origin import is_library
from flexsn.capture.watch import Slot, Watch

# Dynamo takes these for tensors, and cannot guard their values.
NUMPY = (np.ndarray, np.generic)


def _itself(_: Any, value: Any) -> Any:
    return value


def _entry(_: Any, place: tuple[Mapping[str, Any], str]) -> Any:
    return place[0][place[1]]


def _unchecked(value: Any, _: Any) -> bool:
    return True


def _looked_at(value: Any, _: Any) -> bool:
    id(value)  # This is what makes Dynamo guard an identity. `is` does not.
    return True


def _identical(value: Any, expected: Any) -> bool:
    return _looked_at(value, expected) and value is expected


def _is_opaque(value: Any) -> bool:
    """Dynamo can guard the identity of these, but cannot compare them all."""
    if isinstance(value, FunctionType):
        return is_library(value.__module__)
    if inspect.isroutine(value):
        return isinstance(getattr(value, "__self__", None), (type, ModuleType, type(None)))
    return isinstance(value, (type, ModuleType, logging.Logger))


def traceable(watch: Watch, values: Sequence[Any]) -> Watch:
    """`values` are what the watch reads now."""
    slots = []
    for slot, value in zip(watch.slots, values[1:], strict=True):
        holder = values[slot.parent]
        # Nor can it look into all of them, so what they hold is reached by another way.
        if _is_opaque(holder) and not isinstance(holder, ModuleType):
            if isinstance(holder, type) and vars(holder).get(slot.key) is value:
                slot = slot._replace(get=_entry, key=(vars(holder), slot.key))
            else:
                slot = slot._replace(get=_itself, key=value)
        if _is_opaque(value):
            slot = slot._replace(same=_looked_at, expected=0)
        elif slot.same is operator.is_:
            slot = slot._replace(same=_identical)
        if isinstance(value, NUMPY) or (slot.get is _itself and slot.same is _looked_at):
            slot = Slot(0, _itself, value if isinstance(value, ModuleType) else None, _unchecked, 0)
        slots.append(slot)
    return watch._replace(slots=tuple(slots))
