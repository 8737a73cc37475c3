"""Lays a weight out as `products.h` reads it, once for all blocks of steps in a call."""

import contextlib
import math
import struct
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

from torch import Tensor

from flexsn.backends.cpu.launch import num_threads


class Stack(NamedTuple):
    """How a stack of matrices lies in memory."""

    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @staticmethod
    def of(weight: Tensor) -> "Stack":
        return Stack(tuple(weight.shape), weight.stride())

    @property
    def elements(self) -> int:
        return math.prod(self.shape)


class Panels(NamedTuple):
    memory: Tensor
    struct: bytes  # The C code's `Packed`, which points into that memory.
    is_finite: bool


# For each unchanging storage, by its address: the panels of its views.
_known: ContextVar[dict[int, dict[Any, Panels]]] = ContextVar("panels")


@contextlib.contextmanager
def unchanging(tensors: Sequence[Tensor]) -> Iterator[None]:
    """The caller keeps these tensors alive and as they are, so each is packed only once."""
    token = _known.set({tensor.untyped_storage().data_ptr(): {} for tensor in tensors})
    try:
        yield
    finally:
        _known.reset(token)


def are_kept() -> bool:
    """Whether panels that are made now may serve again."""
    return _known.get(None) is not None


def packed(driver: Any, weight: Tensor, stack: Stack | None = None) -> Panels:
    """Of the stack that starts where the weight does, which by default is the weight itself."""
    stack = stack or Stack.of(weight)
    views = _known.get({}).get(weight.untyped_storage().data_ptr(), {})
    view = (weight.data_ptr(), weight.dtype, stack)
    if view not in views:
        (blocks, inner, outer), columns = stack.shape, driver.panel_columns()
        memory = weight.new_empty(blocks, -(-outer // columns), inner, columns)
        pointers = memory.data_ptr(), weight.data_ptr()
        finite = driver.pack_stack(*pointers, *stack.shape, *stack.strides, num_threads())
        described = struct.pack("P3q", pointers[0], inner, outer, finite)
        views[view] = Panels(memory, described, bool(finite))
    return views[view]
