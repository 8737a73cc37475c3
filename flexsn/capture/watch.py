"""`Watch`: the paths from a core to what it reads, and what was at their ends when it was traced.

`read` runs at every call, so it is kept short. Under `torch.compile` Dynamo traces it, which
turns each check into a guard and each tensor into an input of the graph.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from types import CellType, FunctionType, MethodType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fx.experimental.symbolic_shapes import guard_scalar

from flexsn.capture.substitution import interceptable


def same_type(value: Any, expected: type) -> bool:
    return type(value) is expected


def same_atom(value: Any, expected: Any) -> bool:
    return type(value) is type(expected) and value == expected


def same_float(value: Any, expected: str) -> bool:
    """By its text, which tells -0.0 from 0.0 and makes NaN equal to itself."""
    return type(value) is float and repr(guard_scalar(value)) == expected


def same_length(value: Any, expected: tuple[Any, int]) -> bool:
    return type(value) is expected[0] and len(value) == expected[1]


def same_keys(value: Any, expected: tuple[Any, ...]) -> bool:
    return tuple(value) == expected


def same_code(value: Any, expected: Any) -> bool:
    return value.__code__ is expected


def array_state(value: Any) -> tuple[Any, ...]:
    return value.dtype, value.shape, value.tobytes()


def same_array(value: Any, expected: tuple[Any, ...]) -> bool:
    return array_state(value) == expected


def tensor_kind(value: Tensor) -> tuple[Any, ...]:
    return value.dtype, value.shape, value.device, value.requires_grad


def same_tensor_kind(value: Any, expected: tuple[Any, ...]) -> bool:
    return isinstance(value, Tensor) and tensor_kind(value) == expected


def owns(holder: Any, name: str) -> bool:
    return name in holder.__dict__


class FreeVariable(NamedTuple):
    """A variable that a function closes over."""

    position: int
    function_id: int
    read: Callable[[], Any]  # A function that closes over the same cell.

    @staticmethod
    def of(function: FunctionType, position: int) -> FreeVariable:
        def read() -> Any:
            return position

        cell = _cell(function, position)
        return FreeVariable(
            position, id(function), FunctionType(read.__code__, globals(), closure=(cell,))
        )


def _cell(function: Any, position: int) -> CellType:
    return function.__closure__[position]


def get_free(function: FunctionType, variable: FreeVariable) -> Any:
    if not torch.compiler.is_dynamo_compiling():
        return _cell(function, variable.position).cell_contents
    # Once Dynamo has seen a cell as an object, it can no longer inline a function that has it.
    if id(function) != variable.function_id:
        raise LookupError
    return variable.read()


def _set_free(function: FunctionType, variable: FreeVariable, value: Any) -> None:
    _cell(function, variable.position).cell_contents = value


_SETTERS: dict[Any, Any] = {
    getattr: setattr,
    operator.getitem: operator.setitem,
    get_free: _set_free,
}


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
        values, eager = [root], not torch.compiler.is_dynamo_compiling()
        try:
            for parent, get, key, same, expected in self.slots:
                value = get(values[parent], key)
                if same is None:
                    if value is not values[expected]:
                        return None
                elif not ((eager and value is expected) or same(value, expected)):
                    return None
                values.append(value)
        except (AttributeError, LookupError, TypeError, ValueError):
            return None
        return values

    @contextmanager
    def reinstated(self, values: Sequence[Any]) -> Iterator[None]:
        """Put back, for a while, what an earlier `read` found, ready for a `Substitution`."""
        with ExitStack() as undo:
            for slot, value in zip(self.slots, values[1:], strict=True):
                holder = values[slot.parent]
                if slot.get in _SETTERS and not isinstance(value, MethodType):
                    present = slot.get(holder, slot.key)
                    wanted = value if isinstance(holder, tuple) else interceptable(value)
                    if present is not wanted:
                        _SETTERS[slot.get](holder, slot.key, wanted)
                        undo.callback(_SETTERS[slot.get], holder, slot.key, present)
            yield
