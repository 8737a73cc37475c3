"""Tensors that share memory, in a program that has only values.

A tensor is a storage seen through some lenses. A write to it makes a new value of the storage.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from flexsn.trace import views
from flexsn.trace.leaves import Leaf
from flexsn.trace.terms import Term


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
    return Lens(lambda x: views.reshape(x, shape), lambda x, new: views.reshape(new, x.shape))


def expanding(shape: Sequence[int]) -> Lens:
    return Lens(lambda x: views.expand(x, shape), None)


def permuting(dims: Sequence[int]) -> Lens:
    inverse = sorted(range(len(dims)), key=dims.__getitem__)
    return Lens(lambda x: views.permute(x, dims), lambda _, new: views.permute(new, inverse))


def narrowing(dim: int, start: int, size: int) -> Lens:
    return Lens(
        lambda x: views.narrow(x, dim, start, start + size),
        lambda x, new: views.replaced(x, new, dim, start),
    )
