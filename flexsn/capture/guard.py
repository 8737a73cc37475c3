"""`Guard`: the paths from a core to what it reads, and what was at their ends when it was traced.

`check` runs at every call, so it is kept short. Under `torch.compile` Dynamo traces it, which
turns each check into a guard and each tensor into an input of the graph.
"""

import logging
import operator
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from types import MethodType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flexsn.host.private_torch import FakeTensor, has_a_free_size
from flexsn.stepping.places import Place, UndoLog
from flexsn.stepping.substitution import interceptable

ERRORS = (AttributeError, LookupError, TypeError, ValueError)  # A path that now leads nowhere.


def same_type(value: Any, expected: type) -> bool:
    return type(value) is expected


def same_atom(value: Any, expected: Any) -> bool:
    return type(value) is type(expected) and value == expected


def same_float(value: Any, expected: str) -> bool:
    """By its text, which tells -0.0 from 0.0 and makes NaN equal to itself."""
    return type(value) is float and repr(value) == expected


def same_range(value: Any, expected: tuple[int, int, int]) -> bool:
    return type(value) is range and (value.start, value.stop, value.step) == expected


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


def is_buffer(value: Any) -> bool:
    """Whether C keeps its numbers, as for an `array` or for a value that processes share."""
    try:
        memoryview(value).release()
    except (TypeError, ValueError):
        return False
    return True


def same_bytes(value: Any, expected: tuple[type, bytes]) -> bool:
    return (type(value), bytes(memoryview(value))) == expected


def tensor_kind(value: Tensor) -> tuple[Any, ...]:
    return value.dtype, value.shape, value.device, value.requires_grad, value.layout


def same_tensor_kind(value: Any, expected: tuple[Any, ...]) -> bool:
    if type(value) is FakeTensor and has_a_free_size(value):
        return False  # Comparing a size that export has left free would fix it.
    return isinstance(value, Tensor) and tensor_kind(value) == expected


def alike_but_for_sizes(value: Any, expected: tuple[Any, ...]) -> bool:
    """Only a size of 0 or 1 must stay, since it broadcasts otherwise."""
    return isinstance(value, Tensor) and rough_kind(value) == expected


def alike_beside_the_batch(value: Any, expected: tuple[int, Any]) -> bool:
    return isinstance(value, Tensor) and kind_beside(value, expected[0]) == expected[1]


def kind_beside(value: Tensor, batch: int) -> tuple[Any, ...]:
    """Of its first size, it tells only whether that is the batch's."""
    return rough_kind(value), value.shape[1:], value.shape[:1] == (batch,)


def rough_kind(value: Tensor) -> tuple[Any, ...]:
    return value.dtype, [min(size, 2) for size in value.shape], *tensor_kind(value)[2:]


def tensor_values(value: Tensor) -> tuple[Any, ...]:
    return tensor_kind(value), repr(value.tolist())


def same_tensor_values(value: Any, expected: tuple[Any, ...]) -> bool:
    return same_tensor_kind(value, expected[0]) and tensor_values(value) == expected


def strides_of(tensor: Tensor, _: None) -> tuple[int, ...]:
    return tensor.stride()


def is_parameter(tensor: Tensor, _: None) -> bool:
    return isinstance(tensor, torch.nn.Parameter)


def maxlen_of(line: Any, _: None) -> int | None:
    return line.maxlen


def name_of(function: Any, _: None) -> tuple[str]:
    return (function.__name__,)


def in_environment(_: Any, name: str) -> str | None:
    return os.environ.get(name)


def is_logged(_: Any, request: tuple[logging.Logger, int]) -> bool:
    return request[0].isEnabledFor(request[1])


def imported(_: Any, name: str) -> Any:
    return sys.modules[name]


def are_distinct(values: Sequence[Any]) -> bool:
    """Not by `id`, which would tie the code that Dynamo compiles to these very objects."""
    for index, value in enumerate(values):
        for earlier in values[:index]:
            if value is earlier:
                return False
    return True


def owns(holder: Any, name: str) -> bool:
    return name in holder.__dict__


def lacks(cls: type, names: frozenset[str]) -> bool:
    return names.isdisjoint(cls.__dict__)


def get_free(function: Any, position: int) -> Any:
    """A variable that a function closes over."""
    return function.__closure__[position].cell_contents


_ASSIGNABLE = (getattr, operator.getitem, get_free)


class Lookup(NamedTuple):
    """The value `get(values[parent], key)`, and the check that it must pass."""

    parent: int
    get: Callable[[Any, Any], Any]
    key: Any
    same: Callable[[Any, Any], bool] | None  # None: it is the very object `values[expected]`.
    expected: Any

    def replace(self, holder: Any, value: Any, log: UndoLog) -> None:
        """Put a value where this finds one, if that can be done, until the log is undone."""
        is_fixed = isinstance(holder, (tuple, dict) if self.get is getattr else tuple)
        if self.get in _ASSIGNABLE and not is_fixed and self.get(holder, self.key) is not value:
            log.assign(Place(holder, self.key), value)


class Guard(NamedTuple):
    lookups: tuple[Lookup, ...]
    tensors: tuple[int, ...]  # The positions among the values of those that the core reads.
    symbols: tuple[int, ...] = ()  # Those of the numbers that may have other values.
    unread: tuple[int, ...] = ()  # Those of the other tensors, which `check` does not keep alive.
    # For a core that compares identities: groups of positions, each of which has its own object.
    distinct: tuple[tuple[int, ...], ...] = ()
    late: tuple[int, ...] = ()  # The numbers and texts that a surrogate's `backward` may read.
    assumptions: tuple[Any, ...] = ()  # Each is a `trace.symbols.Assumption`.

    def check(self, root: Any) -> list[Any] | None:
        """The root and the value of every lookup, or None if a trace may be out of date."""
        values, eager = [root], not torch.compiler.is_dynamo_compiling()
        try:
            for parent, get, key, same, expected in self.lookups:
                value = get(values[parent], key)
                if same is None:
                    if value is not values[expected]:
                        return None
                elif not ((eager and value is expected) or same(value, expected)):
                    return None
                values.append(value)
        except ERRORS:
            return None
        for group in self.distinct:
            if not are_distinct([values[index] for index in group]):
                return None
        if self.assumptions and self.failed_assumptions(values):
            return None
        return self.without_unread(values)

    def failed_assumptions(self, values: Sequence[Any]) -> list[Any]:
        symbols = [values[index] for index in self.symbols]
        return [assumption for assumption in self.assumptions if not assumption(symbols)]

    def differences(self, root: Any) -> Iterator[int]:
        """The positions of the values that fail their checks. It does not look behind those."""
        values, failed = [root], set[int]()
        for index, (parent, get, key, same, expected) in enumerate(self.lookups, 1):
            value, holds = None, False
            if parent not in failed and not (same is None and expected in failed):
                with suppress(*ERRORS):
                    value = get(values[parent], key)
                    holds = value is values[expected] if same is None else same(value, expected)
                if not holds:
                    yield index
            values.append(value)
            failed.update(() if holds else [index])
        for assumption in () if failed else self.failed_assumptions(values):
            yield from (self.symbols[each] for each in sorted(assumption.formula.positions()))

    def without_unread(self, values: list[Any]) -> list[Any]:
        for index in self.unread:
            values[index] = None
        return values

    @contextmanager
    def reinstated(self, values: Sequence[Any]) -> Iterator[None]:
        """Put back, for a while, what an earlier `check` found, ready for a `Substitution`."""
        with UndoLog() as log:
            for index, (lookup, value) in enumerate(zip(self.lookups, values[1:], strict=True), 1):
                is_unread = index in self.unread or lookup.parent in self.unread
                if not (isinstance(value, MethodType) or is_unread):
                    lookup.replace(values[lookup.parent], interceptable(value), log)
            yield
