"""Finds the values that are made of spikes, and those that can be saved in a few bits.

The latter are masks, spikes, and the indices that max pooling gives its backward pass.
"""

import functools
import math
import operator
from collections.abc import Sequence
from enum import Flag, auto
from typing import NamedTuple

import torch

from flexsn.ir.ops import CAST, DIV, MUL, SUB, WHERE, AtenCall, Constant, Item, Noise, View, calls
from flexsn.plan.scan import Scan

aten = torch.ops.aten
_POOLED_DIMENSIONS = {
    aten.max_pool2d_with_indices.default: 2,
    aten.max_pool3d_with_indices.default: 3,
}
_MAXIMA, _INDICES = Item(0), Item(1)
_ZEROS = (Constant(0), Constant(0.0))
_ONES = (Constant(1), Constant(1.0))
_FIELD_BITS = (1, 2, 4, 8)  # A field never straddles two bytes.


class Window(NamedTuple):
    """Of max pooling. Each field has a size for each pooled dimension."""

    plane: tuple[int, ...]  # That of the input.
    kernel: tuple[int, ...]
    stride: tuple[int, ...]
    padding: tuple[int, ...]


class Encoding(NamedTuple):
    bits: int  # For each element.
    # A state starts from any values. At its first steps it equals these operands, one for each.
    origins: tuple[int, ...] = ()
    window: Window | None = None  # An index is kept as a position in this.


def _pooling(scan: Scan, index: int, item: Item) -> int | None:
    """The call of max pooling, if the node is that item of one."""
    node = scan.nodes[index]
    is_pooled = node.op == item and calls(scan.nodes[node.args[0]].op, *_POOLED_DIMENSIONS)
    return node.args[0] if is_pooled else None


class Contents(Flag):
    """What is known of a value's elements, whatever the operands hold."""

    BINARY = auto()  # Each is 0 or 1, at every step.
    SPIKES = auto()  # It is a mask or integers, after any casts, views and delays.
    SPARSE = auto()  # It has spikes in it, which may have been scaled, pooled or delayed.


_UNKNOWN = Contents(0)
_POOLINGS = {"avg_pool2d", "avg_pool3d", "_adaptive_avg_pool2d", "_adaptive_avg_pool3d"}
_POOLINGS |= {"adaptive_max_pool2d", "max_pool2d_with_indices", "max_pool3d_with_indices"}


def contents_of(scan: Scan, index: int) -> Contents:
    following, found = {carry.node: carry.next for carry in scan.carries}, dict[int, Contents]()

    def of(index: int) -> Contents:
        if index not in found:
            found[index] = _UNKNOWN  # For a state that leads back to itself.
            found[index] = of_its_type(index) | of_its_operator(index)
        return found[index]

    def of_its_type(index: int) -> Contents:
        _, dtype, _, shape = scan.nodes[index]
        if dtype.is_floating_point:
            return _UNKNOWN
        known = Contents.SPIKES | (Contents.SPARSE if shape else _UNKNOWN)
        return known | (Contents.BINARY if dtype is torch.bool else _UNKNOWN)

    def in_all(args: Sequence[int]) -> Contents:
        return functools.reduce(operator.and_, map(of, args))

    def of_its_operator(index: int) -> Contents:
        op, _, args, _ = scan.nodes[index]
        if index in following:  # Its first value may be anything.
            return of(following[index]) & ~Contents.BINARY
        if op in (*_ZEROS, *_ONES) or (isinstance(op, Noise) and op.method == "bernoulli_"):
            return Contents.BINARY
        if op == WHERE or (op == SUB and scan.nodes[args[0]].op in _ONES):
            return in_all(args[1:]) & Contents.BINARY
        if (call := _pooling(scan, index, _MAXIMA)) is not None:
            return of(scan.nodes[call].args[0]) & ~Contents.SPIKES
        if op in (DIV, _MAXIMA) or (isinstance(op, AtenCall) and op.name in _POOLINGS):
            return of(args[0]) & Contents.SPARSE
        if op in (CAST, MUL) or isinstance(op, View):
            sparse = functools.reduce(operator.or_, map(of, args)) & Contents.SPARSE
            return sparse | (in_all(args) & Contents.BINARY if op == MUL else in_all(args))
        return _UNKNOWN

    return of(index)


def _window(scan: Scan, call: int) -> Window | None:
    op, source = scan.nodes[call].op, scan.nodes[scan.nodes[call].args[0]]
    assert isinstance(op, AtenCall)
    rank = _POOLED_DIMENSIONS[op.operator]
    given = dict(zip(("kernel_size", "stride", "padding", "dilation"), op.args[1:], strict=False))
    given |= dict(op.keywords)

    def sizes(name: str, default: tuple[int, ...]) -> tuple[int, ...]:
        value = given.get(name) or default
        value = value if isinstance(value, tuple) else (value,)
        return value * rank if len(value) == 1 else value

    kernel = sizes("kernel_size", ())
    window = Window(source.shape[-rank:], kernel, sizes("stride", kernel), sizes("padding", (0,)))
    is_fixed = all(type(size) is int and size >= 0 for field in window for size in field)
    # A dilated window may lie wholly in the padding, and its index then lies outside it.
    return window if is_fixed and set(sizes("dilation", (1,))) == {1} else None


def is_packed_pooling(scan: Scan, index: int) -> bool:
    """Whether it is a call of max pooling whose indices can be kept as positions in a window."""
    return calls(scan.nodes[index].op, *_POOLED_DIMENSIONS) and _window(scan, index) is not None


def _of_a_state(scan: Scan, index: int) -> Encoding | None:
    """A state holds spikes if its next value is one, or is another such state of a delay line."""
    carries = {carry.node: carry for carry in scan.carries}
    operands, origins = [end.node for end in scan.given], list[int]()
    while (carry := carries.pop(index, None)) is not None:
        origins.append(operands.index(carry.first))
        index = carry.next
    return Encoding(1, tuple(origins)) if Contents.BINARY in contents_of(scan, index) else None


def encoding_of(forward: Scan, index: int) -> Encoding | None:
    """None if the node needs all the bits of its type."""
    if Contents.BINARY in contents_of(forward, index):
        return Encoding(1)
    if (call := _pooling(forward, index, _INDICES)) is None:
        return _of_a_state(forward, index)
    if (window := _window(forward, call)) is None:
        return None
    enough = (bits for bits in _FIELD_BITS if math.prod(window.kernel) <= 1 << bits)
    return next((Encoding(bits, window=window) for bits in enough), None)


def bits_of(forward: Scan, index: int) -> int:
    encoding = encoding_of(forward, index)
    return 8 * forward.nodes[index].dtype.itemsize if encoding is None else encoding.bits
