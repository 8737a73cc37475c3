"""Views and aliases, in a program that has only values. Views that cancel are dropped."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import torch

from flexsn.ir.ops import CAST, PRODUCT, RESHAPE, Cat, Op, Permute, Slice
from flexsn.ir.program import Node
from flexsn.trace.leaves import Leaf
from flexsn.trace.terms import Term


def _node(op: Op, args: Sequence[Term], shape: Sequence[int]) -> Term:
    indices = tuple(arg.index for arg in args)
    return args[0].builder.append(Node(op, args[0].dtype, indices, tuple(shape)))


def _resized(shape: Sequence[int], dim: int, size: int) -> list[int]:
    return [*shape[:dim], size, *shape[dim + 1 :]]


def expand(x: Term, shape: Sequence[int]) -> Term:
    return x if x.shape == tuple(shape) else _node(CAST, [x], shape)


def zeros(like: Term, shape: Sequence[int]) -> Term:
    return expand(like.builder.constant(0, like.dtype), shape)


def reshape(x: Term, shape: Sequence[int]) -> Term:
    x = x.args[0] if x.node.op == RESHAPE else x
    return expand(x, shape) if x.shape in ((), tuple(shape)) else _node(RESHAPE, [x], shape)


def permute(x: Term, dims: Sequence[int]) -> Term:
    if isinstance(x.node.op, Permute):
        return permute(x.args[0], [x.node.op.dims[dim] for dim in dims])
    shape, moved = [x.shape[dim] for dim in dims], [dim for dim in dims if x.shape[dim] != 1]
    return reshape(x, shape) if moved == sorted(moved) else _node(Permute(tuple(dims)), [x], shape)


def transpose(x: Term) -> Term:
    last = len(x.shape) - 1
    return permute(x, [*range(last - 1), last, last - 1])


def _bounds(joined: Term, dim: int) -> list[tuple[Term, int, int]]:
    sizes = [part.shape[dim] for part in joined.args]
    ends = zip(joined.args, sizes, accumulate(sizes), strict=True)
    return [(part, end - size, end) for part, size, end in ends]


def narrow(x: Term, dim: int, start: int, stop: int, step: int = 1) -> Term:
    size = len(range(start, stop, step))
    if size == x.shape[dim]:
        return x
    if x.node.op == Cat(dim) and step == 1 and size:
        parts = [(p, a, b) for p, a, b in _bounds(x, dim) if a < stop and start < b]
        return cat([narrow(p, dim, max(start, a) - a, min(stop, b) - a) for p, a, b in parts], dim)
    # The gradients of a product's joined operands are then computed where each is needed.
    if x.node.op == PRODUCT and dim == len(x.shape) - 1:
        return product(x.args[0], narrow(x.args[1], dim, start, stop, step))
    return _node(Slice(dim, start, stop, step), [x], _resized(x.shape, dim, size))


def cat(parts: Sequence[Term], dim: int) -> Term:
    parts = [part for part in parts if part.shape[dim]] or parts[:1]
    size = sum(part.shape[dim] for part in parts)
    return _node(Cat(dim), parts, _resized(parts[0].shape, dim, size)) if parts[1:] else parts[0]


def replaced(x: Term, part: Term, dim: int, start: int) -> Term:
    stop = start + part.shape[dim]
    return cat([narrow(x, dim, 0, start), part, narrow(x, dim, stop, x.shape[dim])], dim)


def product(a: Term, b: Term) -> Term:
    """`cat([x, s]) @ w` is two products, of which one may lie on no cycle."""
    last = len(a.shape) - 1
    if a.node.op == Cat(last) and a.dtype in (torch.float32, torch.float64):
        first, *rest = (
            product(p, narrow(b, last - 1, start, end)) for p, start, end in _bounds(a, last)
        )
        return sum(rest, first)
    return _node(PRODUCT, [a, b], (*a.shape[:-1], b.shape[-1]))


# Tensors that share memory, in a program that has only values. A tensor is a storage seen through
# some lenses. A write to it makes a new value of the storage.


class Lens(NamedTuple):
    get: Callable[[Term], Term]  # From the whole to the part.
    put: Callable[[Term, Term], Term] | None  # From the whole and a new part to the new whole.


@dataclass(eq=False)
class Storage:
    term: Term
    leaf: Leaf | None = None
    written: bool = False
    # A selection such as `v[mask]` is held for all elements, and exists only where this holds.
    mask: Term | None = None


class Alias(NamedTuple):
    storage: Storage
    lenses: tuple[Lens, ...] = ()

    def read(self) -> Term:
        term = self.storage.term
        for lens in self.lenses:
            term = lens.get(term)
        return term

    def through(self, *lenses: Lens) -> Alias:
        return Alias(self.storage, (*self.lenses, *lenses))

    @property
    def is_writable(self) -> bool:
        return all(lens.put is not None for lens in self.lenses)

    def write(self, new: Term) -> None:
        for depth, lens in reversed([*enumerate(self.lenses)]):
            assert lens.put is not None
            new = lens.put(Alias(self.storage, self.lenses[:depth]).read(), new)
        self.storage.term, self.storage.written = new, True


def fresh(term: Term, mask: Term | None = None) -> Alias:
    """A tensor with memory of its own."""
    return Alias(Storage(term, mask=mask))


def reshaping(shape: Sequence[int]) -> Lens:
    return Lens(lambda x: reshape(x, shape), lambda x, new: reshape(new, x.shape))


def expanding(shape: Sequence[int]) -> Lens:
    return Lens(lambda x: expand(x, shape), None)


def permuting(dims: Sequence[int]) -> Lens:
    inverse = sorted(range(len(dims)), key=dims.__getitem__)
    return Lens(lambda x: permute(x, dims), lambda _, new: permute(new, inverse))


def narrowing(dim: int, start: int, size: int) -> Lens:
    return Lens(
        lambda x: narrow(x, dim, start, start + size),
        lambda x, new: replaced(x, new, dim, start),
    )
