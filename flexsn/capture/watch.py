"""`Watch`: the paths from a core to what it reads, and what was at their ends when it was traced.

`read` runs at every call, so it is kept short. Under `torch.compile` Dynamo traces it, which
turns each check into a guard and each tensor into an input of the graph.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from types import MethodType
from typing import Any, NamedTuple

from torch import Tensor


def same_type(value: Any, expected: type) -> bool:
    return type(value) is expected


def same_atom(value: Any, expected: Any) -> bool:
    return type(value) is type(expected) and value == expected


def same_float(value: Any, expected: float) -> bool:
    if type(value) is not float:
        return False
    if value == expected:
        return value != 0 or math.copysign(1, value) == math.copysign(1, expected)
    return value != value and expected != expected


def same_length(value: Any, expected: tuple[type, int]) -> bool:
    return type(value) is expected[0] and len(value) == expected[1]


def same_keys(value: Any, expected: tuple[Any, ...]) -> bool:
    return tuple(value) == expected


def same_code(value: Any, expected: Any) -> bool:
    return value.__code__ is expected


def same_array(value: Any, expected: tuple[Any, ...]) -> bool:
    return (value.dtype, value.shape, value.tobytes()) == expected


def tensor_kind(value: Tensor) -> tuple[Any, ...]:
    return value.dtype, value.shape, value.device, value.requires_grad


def same_tensor_kind(value: Any, expected: tuple[Any, ...]) -> bool:
    return isinstance(value, Tensor) and tensor_kind(value) == expected


def owns(holder: Any, name: str) -> bool:
    return name in holder.__dict__


class Slot(NamedTuple):
    """The value `get(values[parent], key)`, and the check that it must pass."""

    parent: int
    get: Callable[[Any, Any], Any]
    key: Any
    same: Callable[[Any, Any], bool] | None  # None: it is the very object `values[expected]`.
    expected: Any


class Watch(NamedTuple):
    slots: tuple[Slot, ...]
    tensors: tuple[int, ...]  # Positions among the values.

    def read(self, root: Any) -> list[Any] | None:
        """The root and the value of every slot, or None if a trace may be out of date."""
        values = [root]
        try:
            for parent, get, key, same, expected in self.slots:
                value = get(values[parent], key)
                if not (value is values[expected] if same is None else same(value, expected)):
                    return None
                values.append(value)
        except (AttributeError, LookupError, TypeError, ValueError):
            return None
        return values

    @contextmanager
    def reinstated(self, values: Sequence[Any]) -> Iterator[None]:
        """Put back, for a while, what an earlier `read` found."""
        setters: dict[Any, Any] = {getattr: setattr, operator.getitem: operator.setitem}
        with ExitStack() as undo:
            for slot, value in zip(self.slots, values[1:], strict=True):
                holder = values[slot.parent]
                if slot.get in setters and not isinstance(value, MethodType):
                    present = slot.get(holder, slot.key)
                    if present is not value:
                        setters[slot.get](holder, slot.key, value)
                        undo.callback(setters[slot.get], holder, slot.key, present)
            yield
