"""`SideEffectTracker`: which of the user's code runs in this thread, and what it changes.

A call that would change something is stopped before it does. An assignment cannot be stopped, and
is taken back afterwards, unless it may be another thread's. The tracker joins these parts:

- `frame_watcher` is the thread's profile function, and drives the next three.
- `growing_walk` finds the values that the code which has run can reach.
- `known` lists the library code that may run, and `refusals` gives the reason for any other.
- `change_log` saves those values, and takes back this thread's changes to them.
- `pausing` lets the tracer turn the profile function off during its own work.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from types import CellType
from typing import Any

from flexsn.capture.change_log import ChangeLog, is_traced
from flexsn.capture.frame_watcher import FrameWatcher, GrowingWalk
from flexsn.capture.pausing import profiled_by
from flexsn.capture.stand_ins import noting_names
from flexsn.capture.walk import Scope, Walk, within_reach
from flexsn.errors import Assignment, SideEffect
from flexsn.host.private_torch import without_function_modes
from flexsn.stepping.places import LISTS, Change


class SideEffectTracker:
    """A context that raises Unfusable if the core has a side effect, and leaves no mark.

    Without `stops`, the core runs to its end, and its changes are taken back in silence.
    """

    def __init__(
        self, root: tuple[Any, ...], holder: Any, scope: Scope, stops: bool = True
    ) -> None:
        self.scope = scope
        # These two say what was taken back, once the context has ended.
        self.saw_changes = False
        self.assigned_names: frozenset[Any] = frozenset()

        self._stops = stops
        self._profiling = contextlib.ExitStack()  # It is closed before changes are taken back.
        self._cleanup = contextlib.ExitStack()  # It is closed after that.
        self._walk = GrowingWalk(root, holder, scope, self._cleanup)
        self._changes = ChangeLog(scope)
        self._watcher = FrameWatcher(self._walk, self._changes, stops, self._cleanup)

    @property
    def walk(self) -> Walk:
        """What the code that has run so far can reach."""
        return self._walk.latest

    def is_current(self, walk: Walk) -> bool:
        """Whether no other thread has changed a number while the core may have been reading it."""
        return self._walk.has_same_atoms(walk)

    def seek_states(self) -> None:
        """Let the core go on when it changes a list that could hold states."""
        self._watcher.seeks_states = True

    def describe(self, holder: Any) -> str:
        """How a message refers to an object that the core has changed."""
        return self._changes.describe(holder)

    def describe_name(self, name: Any, how: str = "") -> str:
        return self._changes.describe_name(name, how)

    def assignments(self) -> Iterator[tuple[Any, Any, Any]]:
        """The holder, the key and the old value of what this thread has assigned so far."""
        for assigned in (*self._changes.own_assignments(), *self._changes.own_list_changes()):
            yield assigned.place.holder, assigned.place.key, assigned.old

    def __enter__(self) -> SideEffectTracker:
        with without_function_modes():
            self._changes.start(within_reach(self._walk.root, self._walk.holder, self.scope))
        try:
            self._watcher.grow_walk()
        except BaseException:
            self._cleanup.close()
            raise
        self._cleanup.enter_context(self._watcher.collector.installed())
        self._profiling.enter_context(noting_names(self._watcher.note_name))
        self._profiling.enter_context(profiled_by(self._watcher.on_event))
        return self

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> None:
        self._profiling.close()
        self._watcher.release_frames()
        with self._cleanup:
            assignments = self._changes.own_assignments()
            may_be_states = self._may_be_states(assignments)
            reassigned = self._changes.undo_assignments(assignments)
            mutated = self._changes.undo_mutations()
        changes = [*reassigned, *map(self.describe, mutated)]
        self.saw_changes = bool(changes)
        self.assigned_names = frozenset(assigned.place.key for assigned in assignments)
        if self._watcher.refusal:
            raise self._watcher.refusal from None
        # What stopped the core is the obstacle, and the changes before it may well be states.
        if changes and self._stops and error is None:
            only_lists = all(isinstance(holder, LISTS) for holder in mutated)
            kind = Assignment if may_be_states and only_lists else SideEffect
            raise kind(changes[0])

    def _may_be_states(self, assignments: list[Change]) -> bool:
        """A state is a traced tensor in an object or a container, not in a global or a closure."""
        for assigned in assignments:
            if type(assigned.place.holder) is CellType or self._changes.is_namespace(
                assigned.place.holder
            ):
                return False
        if self._watcher.seeks_states:  # The states may all be tensors that it writes to.
            return True
        return any(is_traced(assigned.place.get()) for assigned in assignments)
