"""Compiled calls. A loop is offered to the compiler only while its thread is inside one."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import nn

from flexsn.errors import Unfusable
from flexsn.loops.log import Listed, Log, Outcome, log_of
from flexsn.loops.syntax import PREFIX
from flexsn.scanning.surroundings import WarnOnce, report_fallback

MARK = f"{PREFIX}mark"  # A compiled module or function has its `Mark` in this attribute.
STORED = "flexsn.formats.compiled"  # Pickles name flexsn's functions and classes there.
_WAY_OUT = "Move that out of the loop, or write the step for flexsn.scan."


class Model:
    """What all parts of one compiled model share. A compiled function is a model too."""

    def __init__(self, strict: bool) -> None:
        self.strict = strict
        self.log = Log()
        self.has_met_time = False  # It has run a time loop, or one of flexsn's layers or scans.
        self.was_late = False  # Its latest watched call ran a loop before that was rewritten.
        self.runs_scripts = False  # It has called a scripted function that has a loop.
        self.warn = WarnOnce()
        self.rest: Any = None  # A `resting.Rest`.

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.strict,)


Model.__module__ = STORED


class Call(NamedTuple):
    model: Model
    module: nn.Module | None  # The one whose method was called.
    outer: Call | None  # Another model's call, from which this one was made.

    def note_time(self) -> None:
        self.model.has_met_time = True
        if self.outer is not None:
            self.outer.note_time()

    def record(self, listed: Listed, owner: Any, outcome: Outcome) -> None:
        """`owner` is the first argument of the function that has the loop."""
        module = owner if isinstance(owner, nn.Module) else self.module
        if module is not None:
            log_of(module)[listed] = outcome
        call: Call | None = self
        while call is not None:
            call.model.log[listed], call = outcome, call.outer
        if outcome.is_time_loop:
            self.note_time()
            thread.declined += outcome.is_declined
            thread.accepted += not outcome.is_declined

    def report(self, listed: Listed, owner: Any, refusal: Unfusable, outcome: Outcome) -> None:
        """Raise `FusionError` if the model is strict, and otherwise warn once for each cause."""
        source, advice = refusal.source or listed.heading, refusal.advice or _WAY_OUT
        refusal = Unfusable(refusal.cause, source, advice)
        self.record(listed, owner, outcome._replace(reason=str(refusal)))
        report_fallback(listed.name, self.model.strict, refusal, self.model.warn)


class _Thread(threading.local):
    def __init__(self) -> None:
        self.call: Call | None = None
        # Dynamo reads these two, and so one graph serves all models that are alike. It would not
        # notice a thread's own value beside a default in the class.
        self.is_in_a_call = self.is_strict = False
        self.is_resting = False  # See `resting`.
        self.declined = self.accepted = 0  # So many time loops were faster in Python, or were not.


thread = _Thread()


def switch_to(call: Call | None) -> Call | None:
    """Make it this thread's call, and give the one before."""
    before, thread.call = thread.call, call
    thread.is_in_a_call, thread.is_resting = call is not None, False
    thread.is_strict = call is not None and call.model.strict
    return before


@contextmanager
def inside(call: Call) -> Iterator[None]:
    before = switch_to(call)
    try:
        yield
    finally:
        switch_to(before)
