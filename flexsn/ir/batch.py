"""Makes a shape-specialised program serve every batch size.

A size that is k times the batch size is -k in a shape, and `PerBatch(k)` in an operator.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

from flexsn.ir.ops import AtenCall, Noise, Operand, PerBatch, Slice
from flexsn.ir.program import Node, Program

_HOLD_SIZES = (AtenCall, Noise, Slice, Operand)


class _Unlike(Exception):
    """Two programs differ by more than their batch sizes."""


def _factor(a: int, b: int, batches: Sequence[int]) -> int:
    if a <= 0 or a % batches[0] or a * batches[1] != b * batches[0]:
        raise _Unlike
    return a // batches[0]


def _merged(a: Any, b: Any, batches: Sequence[int]) -> Any:
    """One operator, or one of its arguments, for both batch sizes."""
    if repr(a) == repr(b):
        return a
    if type(a) is type(b) is int:
        return PerBatch(_factor(a, b, batches))
    if type(a) is type(b) in (tuple, list) and len(a) == len(b):
        return type(a)(_merged(*pair, batches) for pair in zip(a, b, strict=True))
    if type(a) is type(b) and isinstance(a, _HOLD_SIZES):
        names = (field.name for field in fields(a))
        return replace(a, **{n: _merged(getattr(a, n), getattr(b, n), batches) for n in names})
    raise _Unlike


def _merged_node(a: Node, b: Node, batches: Sequence[int]) -> Node:
    if (a.dtype, a.args, len(a.shape)) != (b.dtype, b.args, len(b.shape)):
        raise _Unlike
    pairs = zip(a.shape, b.shape, strict=True)
    shape = tuple(m if m == n else -_factor(m, n, batches) for m, n in pairs)
    return a._replace(op=_merged(a.op, b.op, batches), shape=shape)


def generalised(a: Program, b: Program, batches: Sequence[int]) -> Program | None:
    """One program for both, if they differ only by multiples of their batch sizes."""
    if len(a.nodes) != len(b.nodes) or replace(a, nodes=b.nodes) != b:
        return None
    try:
        nodes = tuple(_merged_node(*pair, batches) for pair in zip(a.nodes, b.nodes, strict=True))
    except _Unlike:
        return None
    return replace(a, nodes=nodes)


def merged_arguments(a: Any, b: Any, batches: Sequence[int]) -> Any:
    """Those of two calls, for both batch sizes. None if they differ in more."""
    try:
        return _merged(a, b, batches)
    except _Unlike:
        return None


def sized(shape: Sequence[int], batch: Any) -> tuple[Any, ...]:
    return tuple(size if size >= 0 else -size * batch for size in shape)


def with_sizes(value: Any, batch: Any) -> Any:
    """An operator, or one of its arguments, for one batch size."""
    if isinstance(value, PerBatch):
        return value.factor * batch
    if type(value) in (tuple, list):
        return type(value)(with_sizes(item, batch) for item in value)
    if isinstance(value, _HOLD_SIZES):
        names = (field.name for field in fields(value))
        return replace(value, **{name: with_sizes(getattr(value, name), batch) for name in names})
    return value


def for_batch(node: Node, batch: int) -> Node:
    return node._replace(op=with_sizes(node.op, batch), shape=sized(node.shape, batch))
