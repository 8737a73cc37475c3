"""Runs a loop's induction for all steps, and keeps each term's values in arrays.

A loop may have millions of steps, so no Python object is kept for one.
"""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from flexsn.errors import CoreFailure
from flexsn.loops.induction import SKIPPED, TermRole
from flexsn.loops.references import Reference
from flexsn.loops.split import Access, Split

_STEPS_AT_A_TIME = 4096
_ARRAY_TYPES = {bool: np.bool_, int: np.int64, float: np.float64}
ROW, NO_SLOT = 0, -1  # The kinds of an index that is no window. A window's kind is its width.


class Column(NamedTuple):
    """One term at each step."""

    kinds: np.ndarray  # One scan can run the steps at which these are equal.
    values: np.ndarray  # For an index, that is its first slot.


def _failure(steps: Any, error: Exception) -> CoreFailure:
    """The loop itself will tell whether it comes to this."""
    return CoreFailure(f"its indices cannot be worked out for step {steps}: {error}")


def _slot(access: Access, index: Any, size: int, grows: bool) -> tuple[int, int]:
    """Its kind and its number."""
    if index is SKIPPED:
        return NO_SLOT, 0
    if access.is_window:
        window = range(size)[slice(*index)]
        return len(window), window.start
    index, size = index if grows else (index, size)
    if isinstance(index, bool):
        raise TypeError("an index is a truth value")
    return ROW, range(size)[operator.index(index)]


class Ticks:
    """Raises CoreFailure if the induction raises, or an index is out of range."""

    def __init__(
        self,
        split: Split,
        steps: range,
        operands: Sequence[Any],
        state: tuple[Any, ...],
        sizes: dict[Reference, tuple[int, ...]],
    ) -> None:
        self._split, self._steps, self._operands, self._sizes = split, steps, operands, sizes
        self._states: list[tuple[Any, ...]] = []  # Before each part of the steps.
        self._kinds: dict[Any, int] = {}
        accesses, parts = {access.term: access for access in split.accesses}, []
        for start in range(0, len(steps), _STEPS_AT_A_TIME):
            self._states.append(state)
            columns, results = self._run(part := steps[start : start + _STEPS_AT_A_TIME], state)
            state = results[: len(state)]
            parts.append(
                [
                    self._slots(accesses[term], values, part)
                    if term in accesses
                    else self._numbers(split.induction.roles[term], values)
                    for term, values in enumerate(columns)
                ]
            )
        self.columns = [_joined(each) for each in zip(*parts, strict=True)]

    def _run(self, steps: range, state: tuple[Any, ...]) -> tuple[list[list[Any]], Any]:
        """The values of each term, and what the induction returns at the last."""
        tick, operands, count = self._split.induction.tick, self._operands, len(state)
        blank, results = [SKIPPED] * len(self._split.induction.roles), state
        values: list[Any] = []  # A list for each step would keep the garbage collector busy.
        try:
            for step in steps:
                results = tick(terms := blank.copy(), step, *operands, *results[:count])
                values += terms
        except Exception as error:
            raise _failure(step, error) from None
        return [values[term :: len(blank)] for term in range(len(blank))], results

    def kept_after(self, count: int) -> tuple[Any, ...]:
        """What the induction's names hold after so many steps."""
        if not self._split.induction.kept:
            return ()
        part = (count - 1) // _STEPS_AT_A_TIME
        _, results = self._run(self._steps[part * _STEPS_AT_A_TIME : count], self._states[part])
        return results[len(self._split.induction.growing) :]

    def _slots(self, access: Access, indices: Sequence[Any], steps: range) -> Column:
        sizes, found = self._sizes[access.store], list[tuple[int, int]]()
        size = sizes[access.dim] if -len(sizes) <= access.dim < len(sizes) else 0
        if {*map(type, indices)} == {int} and -size <= min(indices) and max(indices) < size:
            return Column(np.full(len(steps), ROW, np.int32), np.array(indices, np.int64) % size)
        grows = access.store in self._split.induction.growing
        try:
            for index in indices:
                found.append(_slot(access, index, size, grows))
        except Exception as error:
            raise _failure(steps[len(found)], error) from None
        kinds, slots = np.array(found, np.int64).T
        return Column(kinds.astype(np.int32), slots)

    def _numbers(self, role: TermRole, values: Sequence[Any]) -> Column:
        numbers = (int, float, bool) if role is TermRole.OPERAND else (int, float)
        if role is TermRole.OPERAND and not {*map(type, values)} <= {*numbers}:
            # Beside a tensor, NumPy's numbers act as Python's.
            values = [v.item() if isinstance(v, (np.floating, np.integer)) else v for v in values]
        kind, *others = {*map(type, values)}
        likenesses = (type(v) if type(v) in numbers else (type(v), v) for v in values)
        if not others and kind in numbers:
            kinds = np.full(len(values), self._number_of(kind), np.int32)
        else:
            kinds = np.fromiter(map(self._number_of, likenesses), np.int32)
        fits = kind is not int or others or -(2**63) <= min(values) <= max(values) < 2**63
        dtype = _ARRAY_TYPES.get(kind, object) if fits and not others else object
        return Column(kinds, np.fromiter(values, dtype))

    def _number_of(self, likeness: Any) -> int:
        return self._kinds.setdefault(likeness, len(self._kinds))


def _joined(parts: Sequence[Column]) -> Column:
    """NumPy would turn integers into floats."""
    is_mixed = len({part.values.dtype for part in parts}) > 1
    values = [part.values.astype(object) if is_mixed else part.values for part in parts]
    return Column(np.concatenate([part.kinds for part in parts]), np.concatenate(values))
