"""Ring buffers: a tensor or a list that a step indexes with an integer that it advances.

Seen from its pointer, such a buffer is a delay line. So the carry has its rows in the order in
which the pointer will come to them. The step gets stand-ins for the buffer and the pointer, which
allow only what means the same wherever the pointer is. Each step moves it alike, so the host can
tell where it ends without asking the device.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from flexsn.errors import SideEffect
from flexsn.stepping.attributes import Attributes, Move, StatePlace
from flexsn.stepping.trees import gather


class Pointer:
    """The integer `(start + offset) % modulus + shift`, or without a modulus, `start + shift`."""

    def __init__(
        self, name: Any, start: object, offset: int = 0, modulus: int = 0, shift: int = 0
    ) -> None:
        """`start` stands for the pointer's value before the step, and only its identity counts."""
        self.name, self.start = name, start
        self.offset, self.modulus, self.shift = offset, modulus, shift

    def __add__(self, other: Any) -> Pointer:
        if type(other) is not int:
            self.refuse()
        return Pointer(self.name, self.start, self.offset, self.modulus, self.shift + other)

    def __sub__(self, other: Any) -> Pointer:
        return self + -other

    def __mod__(self, other: Any) -> Pointer:
        if type(other) is not int or other < 1 or self.modulus not in (0, other):
            self.refuse()
        return Pointer(self.name, self.start, (self.offset + self.shift) % other, other)

    def refuse(self, *_: Any) -> NoReturn:
        raise SideEffect(f"`{self.name}` at every step")

    __radd__ = __add__
    __eq__ = __lt__ = __le__ = __gt__ = __ge__ = refuse
    __mul__ = __rmul__ = __rsub__ = __truediv__ = __rtruediv__ = __floordiv__ = __neg__ = refuse
    __bool__ = __index__ = __hash__ = __repr__ = refuse
    __class__ = property(lambda _: int)  # type: ignore[assignment]


class Ring:
    """Row 0 is the one that the pointer is at when the step starts."""

    def __init__(self, place: StatePlace, rows: Sequence[Tensor], pointer: Pointer) -> None:
        self._place, self._rows, self._pointer = place, [*rows], pointer
        self._needs_wrapping = False  # An index is within bounds only if the pointer is.

    def _row(self, index: Any) -> tuple[int, tuple[Any, ...]]:
        """The row that an index picks, and the rest of the index."""
        first, *rest = index if type(index) is tuple and self._place.in_place else (index,)
        is_own = type(first) is Pointer and first.start is self._pointer.start
        if not (is_own and first.modulus in (0, len(self)) and -len(self) <= first.shift <= 0):
            self._pointer.refuse()
        self._needs_wrapping |= not first.modulus
        return (first.offset + first.shift) % len(self), tuple(rest)

    def __getitem__(self, index: Any) -> Tensor:
        row, rest = self._row(index)
        return self._rows[row][rest] if rest else self._rows[row]

    def __setitem__(self, index: Any, value: Any) -> None:
        row, rest = self._row(index)
        if self._place.in_place:
            self._rows[row][rest or ...] = value
        else:
            self._rows[row] = value

    def __len__(self) -> int:
        return len(self._rows)

    def __getattr__(self, name: str) -> Any:
        if not self._place.in_place or name not in ("dtype", "device", "shape", "size"):
            self._pointer.refuse()
        return getattr(self._rows[0].expand(len(self), *self._rows[0].shape), name)

    def _refuse(self, *_: Any) -> NoReturn:
        self._pointer.refuse()

    def seen_from(self, place: StatePlace, pointer: Any) -> tuple[Tensor, ...] | None:
        """The rows for the next step, if the step has left this ring and this pointer."""
        if type(pointer) is not Pointer or pointer.start is not self._pointer.start:
            return None
        wraps = pointer.modulus == len(self) and not pointer.shift
        if place != self._place or not (wraps or not (pointer.modulus or self._needs_wrapping)):
            return None
        return _turned(self._rows, pointer.offset + pointer.shift)

    __eq__ = __repr__ = _refuse
    __class__ = property(_refuse)  # type: ignore[assignment]


def _turned(rows: Sequence[Tensor], by: int) -> tuple[Tensor, ...]:
    by %= max(len(rows), 1)
    return *rows[by:], *rows[:by]


def _rows_of(place: StatePlace, buffer: Any, pointer: Any) -> tuple[Tensor, ...] | None:
    if type(buffer) is Ring:
        return buffer.seen_from(place, pointer)
    is_buffer = (
        isinstance(buffer, Tensor) and buffer.dim() if place.in_place else type(buffer) is list
    )
    return _turned([*buffer], pointer) if is_buffer and type(pointer) is int else None


class RingAttributes(Attributes):
    """Attributes of which some are ring buffers. Their pointers come last."""

    def tensors(self) -> list[Tensor] | None:
        values, found = self.values(), list[Tensor]()
        for position, (place, value) in enumerate(zip(self.places, values, strict=True)):
            if place.pointer == position:
                continue
            if place.pointer is not None:
                value = _rows_of(place, value, values[place.pointer])
            if not gather(place.spec, value, found):
                return None
        return found

    def holding(self, tensors: Sequence[Tensor]) -> list[Any]:
        values = super().holding(tensors)
        for position, place in reversed([*enumerate(self.places)]):
            if place.pointer == position:
                values[position] = Pointer(place.key, object())
            elif place.pointer is not None:
                values[position] = Ring(place, values[position], values[place.pointer])
        return values

    def moves(self) -> list[Move]:
        pointers = ((i, value) for i, value in enumerate(self.values()) if type(value) is Pointer)
        return [Move(i, pointer.offset + pointer.shift, pointer.modulus) for i, pointer in pointers]

    def fill(self, tensors: Sequence[Tensor], moves: Sequence[Move], steps: int) -> None:
        values, olds = super().holding(tensors), self.values()
        for move in moves:
            values[move.place] = move.after(steps, olds[move.place])
        for position, place in enumerate(self.places):
            if place.pointer is not None and place.pointer != position:
                rows = _turned(values[position], -values[place.pointer])
                if place.in_place:
                    values[position] = olds[position].copy_(torch.stack(rows))
                else:
                    values[position] = [*rows]
        self._leave(values)
