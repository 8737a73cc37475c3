"""`FrameWatcher`: the profile function that follows the core's frames as they run.

Before a function runs for the first time, the watcher grows the walk by what that function names.
It stops a call that would change something, and tells the `ChangeLog` what this thread has done.

Python reports no event for `items[key] = value`, or when C calls a built-in. So while a frame that
may do that is running, the watcher holds a snapshot of all containers, and compares them at the
next call or return. A change within that short stretch counts as this thread's.

A list may hold states. A change to one stops the core with `Assignment`, unless the list is known
to hold states, or the tracker is looking for them.
"""

import contextlib
import dis
import gc
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import ExitStack
from types import FrameType
from typing import Any

import numpy as np

from flexsn.capture import refusals
from flexsn.capture.bytecode import facts_of
from flexsn.capture.change_log import TRUSTED_PACKAGES, ChangeLog, holds_tensors, is_traced
from flexsn.capture.origin import hook_among, is_library, user_line
from flexsn.capture.pausing import Watcher, unwatched
from flexsn.capture.snapshot import GENERATORS, Contents
from flexsn.capture.stand_ins import standing_in
from flexsn.capture.walk import Scope, Walk
from flexsn.errors import Assignment, SideEffect, Unfusable
from flexsn.host import threads
from flexsn.host.private_torch import (
    MODULE_CALL,
    backward_pass,
    behind_proxy,
    without_function_modes,
)
from flexsn.stepping.places import LISTS, UndoLog
from flexsn.stepping.substitution import interceptable

# Tells when the garbage collector is running in this thread. The collector runs finalizers and
# callbacks in the middle of the core. They are not the core's code, so the tracker must not follow
# them.


class CollectorMonitor(threading.local):
    """Within `installed`, `is_collecting` says whether a collection is running in this thread."""

    is_collecting = False

    def _note_start(self, phase: str, _: Any) -> None:
        if phase == "start":
            self.is_collecting = True

    def _note_stop(self, phase: str, _: Any) -> None:
        if phase == "stop":
            self.is_collecting = False

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        # One callback goes first and one last, so that all the others count as the collection.
        gc.callbacks.insert(0, self._note_start)
        gc.callbacks.append(self._note_stop)
        try:
            yield
        finally:
            gc.callbacks.remove(self._note_start)
            gc.callbacks.remove(self._note_stop)


# `GrowingWalk` is the walk from a core, which is made again whenever more of its code has run. It
# follows only the names in code that has run, so code that never runs plays no part.


class GrowingWalk:
    """`latest` is the walk within the scope as it was at the last call of `grow`."""

    def __init__(
        self, root: tuple[Any, ...], holder: Any, scope: Scope, cleanup: contextlib.ExitStack
    ) -> None:
        """Closing `cleanup` puts back the values that `grow` has replaced."""
        self.root, self.holder, self.scope = root, holder, scope
        self.latest: Walk
        self._cleanup = cleanup
        self._atoms_when_reached: dict[Any, str] = {}  # This has the form of `Walk.atoms`.

    def grow(self) -> Walk:
        """Walk again, and make what is found ready for the core to use."""
        with without_function_modes():  # Looking at a tensor here is not the core's use.
            self.latest = walk = Walk(self.root, self.holder, self.scope)
        threads.check_locks(walk.values)
        self._intercept_stored_applies(walk)
        self._atoms_when_reached = {**walk.atoms(), **self._atoms_when_reached}
        return walk

    def _intercept_stored_applies(self, walk: Walk) -> None:
        """An alias such as `spike = Spike.apply` would bypass the `apply` that tracing installs."""
        for lookup, value in zip(walk.lookups, walk.values[1:], strict=True):
            if (replacement := interceptable(value)) is not value:
                lookup.replace(
                    walk.values[lookup.parent], replacement, self._cleanup.enter_context(UndoLog())
                )

    def has_same_atoms(self, other: Walk) -> bool:
        """Whether each number and text in another walk is what it was when first reached here."""
        first = self._atoms_when_reached
        return all(first.get(place, text) == text for place, text in other.atoms().items())


# `_on_call` looks at these library functions wherever they are called from: a class's own
# `__setattr__`, the wait for an import lock, and the call of an `nn.Module`.
_LIBRARY_NAMES_OF_INTEREST = ("__setattr__", "acquire", getattr(MODULE_CALL, "co_name", ""))
# These instructions may drop the last reference to an object, and so run its finalizer.
_RELEASING = {
    code for name, code in dis.opmap.items() if name.startswith(("STORE_", "DELETE_", "POP_TOP"))
}


class _StopCore(BaseException):
    """Unwinds the core after a refusal. It is not an Exception, which the core might catch."""


class FrameWatcher(Watcher):
    """`on_event` is the profile function. Without `stops`, it lets side effects happen."""

    def __init__(
        self, walk: GrowingWalk, changes: ChangeLog, stops: bool, cleanup: ExitStack
    ) -> None:
        """Closing `cleanup` takes the stand-ins for built-ins out of the user's modules."""
        self._walk, self._changes, self._stops, self._cleanup = walk, changes, stops, cleanup
        self.seeks_states = False  # The core may then change the containers that could hold states.
        self._state_holders = {holder for holder, _ in walk.scope.states}
        self.collector = CollectorMonitor()
        self.refusal: Unfusable | None = None  # This is why the core was stopped, if it was.
        # These frames are running the core's code, or code that it has called and is not trusted.
        self._followed_frames: set[FrameType] = set()
        # A call from any other frame is looked at only if the function has one of these names.
        self._names_of_interest: set[str] = set()
        # This is None unless a frame that may mutate something unseen is running.
        self._snapshot: list[Contents] | None = None
        self._snapshot_frame: FrameType | None = None
        self._reaches_a_mutator = False  # Any code may then mutate something unseen.

    def grow_walk(self) -> None:
        """Take in what the code that has run so far can reach."""
        walk = self._walk.grow()
        self._changes.save_reached(walk)
        reached_functions = (code.co_name for code in walk.codes)
        self._names_of_interest = {*_LIBRARY_NAMES_OF_INTEREST, *reached_functions}
        self._reaches_a_mutator = refusals.reaches_numpys_generator(walk) or any(
            isinstance(value, (*GENERATORS, np.ndarray)) or refusals.is_mutator(value)
            for value in walk.values
        )
        if self._stops and (refusal := refusals.refusal_of_values(walk, self._walk.scope.ran)):
            raise refusal

    def note_name(self, name: str, is_own: bool) -> None:
        """The core is about to look up an attribute by a name that it may have computed."""
        scope = self._walk.scope
        if name not in (scope.names if is_own else scope.optional):
            scope.names.add(name)
            if not is_own:
                scope.optional.add(name)
            with unwatched():
                self.grow_walk()

    def release_frames(self) -> None:
        """Drop the frames that a stopped core never returned from, and with them their locals."""
        self._followed_frames.clear()
        self._snapshot_frame = None

    def on_event(self, frame: FrameType, event: str, arg: Any) -> None:
        # Nearly all events come from deep inside torch, and must cost as little as they can.
        followed = self._followed_frames
        near_core = self._snapshot is not None or frame in followed or frame.f_back in followed
        if not (near_core or (event == "call" and frame.f_code.co_name in self._names_of_interest)):
            return
        if self.collector.is_collecting:
            return
        try:
            if event == "call":
                self._check_snapshot()
                self._on_call(frame)
                self._snapshot_if_needed(frame)
            elif event == "return":
                if frame is self._snapshot_frame:  # It may have raised amid a store.
                    self._snapshot_frame = None
                self._check_snapshot()
                followed.discard(frame)
                self._snapshot_if_needed(frame.f_back)
            elif event != "c_call":  # A built-in has returned or raised.
                self._snapshot_if_needed(frame)
            elif frame in followed:
                self._on_builtin_call(arg, frame)
        except Unfusable as refusal:
            refusal.cause += hook_among(each for each, _ in traceback.walk_stack(frame))
            refusal.source = refusal.source or user_line()
            self.refusal = refusal
            raise _StopCore from None

    # Calls.

    def _on_call(self, frame: FrameType) -> None:
        """A Python function is about to run in this frame."""
        code = frame.f_code
        if code is MODULE_CALL:
            self._on_module_call(frame.f_locals["self"])
        threads.check_import(frame)
        threads.check_interrupt()
        if code.co_name == "__setattr__" and code.co_argcount > 1:
            name_parameter = code.co_varnames[1]
            self._changes.note_assignment(frame.f_locals[name_parameter])
        if code in self._walk.latest.codes:
            self._follow(frame)
        elif frame.f_back in self._followed_frames:
            if self._stops and (refusal := refusals.refusal_of_python_call(frame)):
                raise refusal
            if question := refusals.question_in(frame):
                self._walk.scope.questions.add(question)
            elif not _is_trusted(frame):
                self._follow(frame)

    def _on_module_call(self, module: Any) -> None:
        if self._stops and (refusal := refusals.refusal_of_module_call(module)):
            raise refusal
        called, module = self._walk.scope.called, behind_proxy(module)
        if id(module) not in called:
            called[id(module)] = module
            if any(Walk.hooks_of(module)):  # The walk enters the hooks of called modules only.
                self.grow_walk()

    def _follow(self, frame: FrameType) -> None:
        code, ran = frame.f_code, self._walk.scope.ran
        self._followed_frames.add(frame)
        self._changes.note_running(code, hook_among([frame]))
        if is_library(frame.f_globals.get("__name__")):
            return
        if backward_pass() >= 0:
            self._walk.scope.late.update(facts_of(code).names, code.co_freevars)
        self._cleanup.enter_context(standing_in(frame.f_globals, facts_of(code).globals))
        if code not in ran:
            ran.add(code)
            self.grow_walk()

    def _on_builtin_call(self, function: Any, frame: FrameType) -> None:
        """A followed frame is about to call this built-in."""
        owner = getattr(function, "__self__", None)
        if function is time.sleep or isinstance(owner, refusals.LOCKS):
            self._check_snapshot()  # What changes during a wait is another thread's doing.
        name, is_in_library = (
            self._changes.name_of(owner),
            is_library(frame.f_globals.get("__name__")),
        )
        refusal = refusals.refusal_of_builtin_call(function, owner, name, is_in_library)
        if refusal is None:
            return
        if self._stops and refusals.may_be_delay_line(owner, frame.f_code):
            if not self._may_change(owner):
                raise Assignment(self._changes.describe(owner))
            self._changes.note_list_change(owner, shifts=True)
        elif self._stops:
            raise refusal
        elif contents := Contents.of(owner):
            self._changes.note_mutation(contents)

    def _may_change(self, holder: Any) -> bool:
        """Whether the core goes on after it has changed this container."""
        return self.seeks_states or id(holder) in self._state_holders

    # Mutations for which Python reports no event.

    def _snapshot_if_needed(self, running: FrameType | None) -> None:
        """This frame runs next. Take a snapshot if it may mutate something unseen."""
        if running in self._followed_frames and self._snapshot is None:
            facts = facts_of(running.f_code)
            may_mutate = facts.stores_items or facts.names & refusals.MUTATING_NAMES
            if may_mutate or self._reaches_a_mutator:
                self._snapshot, self._snapshot_frame = self._changes.present_contents(), running

    def _check_snapshot(self) -> None:
        """Drop the snapshot, if there is one, and count what differs from it as this thread's."""
        frame = self._snapshot_frame
        if frame is not None and frame.f_code.co_code[frame.f_lasti] in _RELEASING:
            return  # A finalizer would swallow `_StopCore`, so this waits for a later event.
        snapshot, self._snapshot, self._snapshot_frame = self._snapshot, None, None
        # All are noted before the core is stopped, so that all are taken back.
        found = [self._on_mutation(contents) for contents in snapshot or () if contents.changed()]
        if refusal := next(filter(None, found), None):
            raise refusal

    def _on_mutation(self, before: Contents) -> Unfusable | None:
        holder, gained = before.holder, before.gained()
        if gained and (self._may_change(holder) or all(map(holds_tensors, gained.values()))):
            # A tensor that is put in a dictionary may be a state, and is an assignment.
            for key in (key for key, value in gained.items() if not is_traced(value)):
                self._changes.note_assignment(key)
            return None
        is_list = isinstance(holder, LISTS)
        if is_list and self._may_change(holder):
            self._changes.note_list_change(holder, shifts=False)
            return None
        self._changes.note_mutation(before)
        kind = Assignment if is_list and holds_tensors([*holder]) else SideEffect
        return kind(self._changes.describe(holder)) if self._stops else None


def _is_trusted(frame: FrameType) -> bool:
    """Whether the frame runs a trusted package's code, or the body of a module being imported."""
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    return package in TRUSTED_PACKAGES or frame.f_code.co_name == "<module>"
