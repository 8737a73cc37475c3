"""Lays a weight out as `products.h` reads it, once for all blocks of steps in a call."""

import contextlib
import struct
from collections.abc import Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

from torch import Tensor

from flexsn.backends.cpu.launch import num_threads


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


def packed(driver: Any, weight: Tensor) -> Panels:
    """Of a stack of matrices."""
    views = _known.get({}).get(weight.untyped_storage().data_ptr(), {})
    view = (weight.data_ptr(), weight.dtype, weight.shape, weight.stride())
    if view not in views:
        (blocks, inner, outer), columns = weight.shape, driver.panel_columns()
        memory = weight.new_empty(blocks, -(-outer // columns), inner, columns)
        pointers = memory.data_ptr(), weight.data_ptr()
        finite = driver.pack_stack(*pointers, *weight.shape, *weight.stride(), num_threads())
        described = struct.pack("P3q", pointers[0], inner, outer, finite)
        views[view] = Panels(memory, described, bool(finite))
    return views[view]
