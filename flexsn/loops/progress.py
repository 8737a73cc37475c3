"""`Progress`: one run of a loop, which goes on by a scan or by a single step in Python.

A step in Python may change anything. So each advance looks at the loop's values afresh.
"""

from typing import Any

from torch import Tensor

from flexsn.dispatch.call import Reason, as_refusal
from flexsn.dispatch.driver import Obstacle, obstacle_of
from flexsn.errors import Unfusable
from flexsn.loops.header import INDEX
from flexsn.loops.log import Outcome, Scanned
from flexsn.loops.references import Names
from flexsn.loops.span import SpanCall, span_of
from flexsn.loops.split import Split, Splits
from flexsn.loops.timetable import Timetable, timetable
from flexsn.scanning.kernels import Scanner

_UNLIKE_THE_REST = "the step is unlike the rest", ""  # Such a step is always peeled off.


class Progress:
    def __init__(
        self, splits: Splits, scanner: Scanner, names: Names, length: int, strict: bool, owner: Any
    ) -> None:
        """`owner` is the first argument of the function that has the loop."""
        self._splits, self._outline, self._scanner = splits, splits.outline, scanner
        self._names, self._length, self._strict, self._owner = names, length, strict, owner
        self.done = 0
        # Why the other steps are left to the `for` statement.
        self.refusal: Unfusable | None = None
        self._scans: list[Scanned] = []

    def outcome(self) -> Outcome:
        return Outcome(self._length, tuple(self._scans))

    def is_done(self) -> bool:
        return self.done == self._length

    def scan(self, has_peeled: bool) -> "Progress | Obstacle":
        left = 0
        try:
            split = self._splits.for_kinds_of(self._names)
            table = timetable(split, self._names, range(self.done, self._length))
            left = len(table.steps)
            span = (
                None if self._starts_from_numbers(split) else self._span(split, table, has_peeled)
            )
            if span is None:
                return Obstacle(_UNLIKE_THE_REST, self._length, is_like_the_next=left > 1)
            span.run()
        except Unfusable as error:
            return obstacle_of(error, left)
        self._scans.append(Scanned(span.steps, span.ready.describer()))
        self.done = span.steps.stop
        return self

    def _starts_from_numbers(self, split: Split) -> bool:
        """A state that starts as a number or None will be a tensor, so a trace would be wasted."""
        local = self._names.local
        for name in split.carried if self.done == 0 else ():
            if isinstance(local.get(name, Tensor), (int, float, type(None))):
                return True
        return False

    def _span(self, split: Split, table: Timetable, has_peeled: bool) -> SpanCall | None:
        """It leaves out the last steps if they must run in Python, and is None for too few."""
        names, is_last = self._names, table.steps.stop == self._length
        spared = 1 if is_last and split.left else 0
        while True:
            needed = self._outline.wanted if is_last and not spared else self._outline.carried
            if spared:
                table = timetable(split, names, range(self.done, self._length), spared)
            if len(table.steps) < 2:
                return None
            span = span_of(split, table, names, needed, has_peeled)
            call = SpanCall(span, table, names, self._scanner, self._strict, self._owner)
            if call.write_back.last_steps_in_python <= spared:
                return call
            spared = call.write_back.last_steps_in_python

    def fall_back(self, reason: Reason) -> "Progress":
        self.refusal = as_refusal(reason)
        return self

    def peel(self) -> "Progress":
        outline, values = self._outline, self._names.local
        given = {name: values[name] for name in values.keys() & {*outline.given, *outline.columns}}
        body = outline.function(outline.body, (INDEX, *given))
        after = body(locals, **{INDEX: self.done}, **given)
        for name in (outline.carried | outline.wanted) & after.keys():
            values[name] = after[name]
        self.done += 1
        return self
