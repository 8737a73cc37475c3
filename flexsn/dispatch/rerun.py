"""`Rerun`: all that it takes to run a call again as the plain loop, during its backward pass.

That is how second derivatives are found. Autograd's graph holds it, while the user's objects that
it refers to may hold that graph, and no collector can break such a cycle. So a rerun takes copies
of those objects once its backward pass seems not to be coming: when more calls with its trace wait
for that pass than training has shown to be usual, or at a full collection. So training copies
only in its first step.
"""

import contextlib
import gc
import weakref
from collections import deque
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.capture.copying import Copier
from flexsn.capture.guard import ERRORS, Guard
from flexsn.fallback.eager import repeat
from flexsn.host.private_torch import not_compiled_alone, num_dispatch_modes
from flexsn.specialize.entry import Entry
from flexsn.stepping.plain_loop import plain_steps
from flexsn.stepping.step import Step

_FULL_COLLECTION = 2  # The oldest generation.


class Waiting:
    """The reruns of one cache entry that still have the user's own objects, the oldest first."""

    def __init__(self) -> None:
        self.reruns: deque[weakref.ref[Rerun]] = deque()
        self.usual = 0  # So many earlier calls may wait while another is made.

    def limit_to(self, count: int) -> None:
        while len(self.reruns) > count:
            try:
                rerun = self.reruns.popleft()()
            except IndexError:  # Another thread has taken the last.
                return
            if rerun is not None:
                rerun.take_copies()


_waiting: "weakref.WeakKeyDictionary[Entry, Waiting]" = weakref.WeakKeyDictionary()


def waiting_for(entry: Entry) -> Waiting:
    return _waiting.setdefault(entry, Waiting())


class Rerun:
    def __init__(self, step: Step, guard: Guard, values: list[Any], waiting: Waiting) -> None:
        """Make it before the kernels allocate, since an earlier call's memory may become free."""
        self._guard, self._call = guard, (step, values)
        # By position: how to get the user's object that holds a value which backward code reads.
        self._originals: dict[int, Any] = {}
        # By output: the steps whose rows, in a list of the user's, get no gradient in this pass.
        self.unused: dict[int, set[int]] = {}
        self._waiting, self._has_copies = waiting, False
        waiting.limit_to(waiting.usual)
        waiting.reruns.append(weakref.ref(self))

    def note_backward(self) -> None:
        """If it has taken copies, that was too early."""
        self._waiting.usual += self._has_copies
        self._has_copies = False

    @torch.compiler.disable
    def take_copies(self) -> None:
        step, values = self._call
        copier = Copier(self._guard, values)
        copies = [*map(copier.copy, values)]
        for parent in (self._guard.lookups[index - 1].parent for index in self._guard.late):
            if copies[parent] is not values[parent]:
                with contextlib.suppress(TypeError):  # Python has no weak reference to a list.
                    self._originals.setdefault(parent, weakref.ref(values[parent]))
        self._call, self._has_copies = (copier.copy(step), copies), True

    def _late_values(self) -> list[Any]:
        """Those that a surrogate's `backward` may read, as they are now."""
        values, found = self._call[1], []
        for index in self._guard.late:
            lookup = self._guard.lookups[index - 1]
            holder = self._originals[lookup.parent]() if lookup.parent in self._originals else None
            try:
                found.append(
                    lookup.get(values[lookup.parent] if holder is None else holder, lookup.key)
                )
            except ERRORS:
                found.append(values[index])
        return found

    def has_changed_for_backward(self) -> bool:
        """The loop's backward pass would see such a change, and the kernels have the old value."""
        if not self._guard.late:
            return False
        for new, index in zip(self._late_values(), self._guard.late, strict=True):
            if new is not (old := self._call[1][index]) and repr(new) != repr(old):
                return True
        return False

    def run(
        self, inputs: Sequence[Tensor], states: Sequence[Tensor], stand_ins: dict[int, Tensor]
    ) -> tuple[Sequence[Any], list[Tensor]]:
        """`stand_ins` take the places of some captured tensors, whose ids are the keys.

        While some rows are `unused`, an output is a tuple with a tensor for each step.
        """
        step, values = self._call
        for index, value in zip(self._guard.late, self._late_values(), strict=True):
            if (lookup := self._guard.lookups[index - 1]).parent in self._originals:
                vars(values[lookup.parent]).update(
                    {lookup.key: value} if lookup.get is getattr else {}
                )
        read = [values[index] for index in self._guard.tensors]
        used = [stand_ins.get(id(tensor), tensor) for tensor in step.swapped(read)]
        with self._guard.reinstated(values):
            step = step._replace(swaps=tuple(zip(read, used, strict=True)))
            return (
                plain_steps(step, inputs, states) if self.unused else repeat(step, states, inputs)
            )


@not_compiled_alone
def _before_a_collection(phase: str, facts: dict[str, int]) -> None:
    """A dispatch mode would take the copying for the work of the code that it is watching."""
    if phase == "start" and facts["generation"] == _FULL_COLLECTION and not num_dispatch_modes():
        for waiting in [*_waiting.values()]:
            waiting.limit_to(0)


gc.callbacks.append(_before_a_collection)
