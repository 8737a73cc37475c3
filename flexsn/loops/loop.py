"""`Loop`: one loop of a rewritten function. That function calls it when the loop is reached.

It runs as many steps as it can, as scans or one at a time, and leaves the function's own `for`
statement the rest. So between any two steps, all names and objects are as Python would have them.
"""

import itertools
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from flexsn.errors import CoreFailure, Unfusable
from flexsn.loops.header import INDEX
from flexsn.loops.judging import judge
from flexsn.loops.log import Log, Outcome, Scanned, log_of
from flexsn.loops.outline import Outline
from flexsn.loops.references import Names
from flexsn.loops.span import Span
from flexsn.loops.split import Split
from flexsn.loops.step import LONGEST_INNER, HoldsTheTimeLoop
from flexsn.loops.timetable import timetable
from flexsn.scanning.core import Unsettled
from flexsn.scanning.kernels import Options, Scanner
from flexsn.scanning.surroundings import is_tracing, must_unroll, report_fallback, wants_python

_MAX_SPLITS = 16
_WAY_OUT = "Move that out of the loop, or write the step for flexsn.scan."
_thread = threading.local()


@contextmanager
def _inside_a_time_loop() -> Iterator[None]:
    """The loops that a step runs are not the ones over time."""
    outer, _thread.is_inside = getattr(_thread, "is_inside", False), True
    try:
        yield
    finally:
        _thread.is_inside = outer


class Reported:
    """What `explain()` lists: a loop, or a function whose loops cannot be rewritten."""

    def __init__(self, name: str, line: str, strict: bool) -> None:
        # The attributes are private, since a guard follows those that the user's code names.
        self._name, self._line, self._strict, self._log = name, line, strict, Log()

    def heading(self) -> str:
        return self._line

    def log_for(self, owner: Any) -> Log:
        return log_of(owner) if isinstance(owner, nn.Module) else self._log

    def report(self, owner: Any, refusal: Unfusable, outcome: Outcome) -> None:
        refusal = Unfusable(refusal.cause, refusal.source or self._line, refusal.advice or _WAY_OUT)
        log = self.log_for(owner)
        log.outcomes[self] = outcome._replace(reason=str(refusal))
        report_fallback(self._name, self._strict, refusal, log.warn)


class Loop(Reported):
    def __init__(self, outline: Outline, strict: bool) -> None:
        source, number = outline.source, outline.loop.lineno
        super().__init__(f"The loop at {source.place(number)}", source.line(number), strict)
        self._outline, self._scanner = outline, Scanner(self._name)
        self._namespace = source.function.__globals__
        self._splits: list[Split] = []

    def is_offered(self, owner: Any, sources: tuple[Any, ...], values: dict[str, Any]) -> bool:
        """Whether `run` should get the loop. Dynamo traces this, and breaks its graph for `run`."""
        if not torch.compiler.is_dynamo_compiling():
            return True
        names = Names(values, self._namespace, self._outline.own)
        is_time_loop = not judge(self._outline, sources, names).why_not
        return is_time_loop and not must_unroll(self._name, self._strict)

    @torch.compiler.disable
    def run(
        self, owner: Any, sources: tuple[Any, ...], values: dict[str, Any]
    ) -> tuple[Iterable[Any] | None, dict[str, Any]]:
        """The items that are left for the `for` statement, and the names' values before them.

        The first is None if the loop should run as if it had not been rewritten.
        """
        outline, names = self._outline, Names(values, self._namespace, self._outline.own)
        if getattr(_thread, "is_inside", False) and not is_tracing():
            return None, values
        verdict = judge(outline, sources, names)
        if is_tracing():
            if not verdict.why_not and (verdict.length or 0) > LONGEST_INNER:
                raise HoldsTheTimeLoop
            return None, values
        if verdict.why_not or wants_python():
            reason = (
                verdict.why_not or "torch.func, forward-mode gradients or jit.trace ask for that"
            )
            self.log_for(owner).outcomes[self] = Outcome(0, (), reason, not verdict.why_not)
            return None, values
        obstacle = outline.obstacle or (verdict.obstacle and outline.refusal(*verdict.obstacle))
        if obstacle:
            self.report(owner, obstacle, Outcome())
            return (self._rest(sources, 0) if outline.header else None), values
        return self._scan(owner, sources, names, int(verdict.length)), values

    def _scan(self, owner: Any, sources: tuple[Any, ...], names: Names, length: int) -> Any:
        assert self._outline.header is not None
        columns = zip(self._outline.columns, self._outline.header.columns, sources, strict=True)
        names.local.update({name: column.values(source) for name, column, source in columns})
        parameters = owner.parameters() if isinstance(owner, nn.Module) else ()
        device = next((each.device for each in parameters), torch.get_default_device())
        progress = _Progress(self, names, length, Options("auto", self._strict, device, False))
        try:
            with _inside_a_time_loop():
                while progress.done < length:
                    progress.advance()
        except Unfusable as error:
            refusal = error.anew()
        else:
            self.log_for(owner).outcomes[self] = progress.outcome()
            return ()
        if isinstance(refusal, HoldsTheTimeLoop):
            self.log_for(owner).outcomes[self] = Outcome(0, (), refusal.cause, False)
            return itertools.islice(self._outline.iterable(sources), progress.done, None)
        rest = self._rest(sources, progress.done)
        if isinstance(refusal, CoreFailure):
            return self._unless_it_fails(rest, owner, refusal, progress.outcome())
        self.report(owner, refusal, progress.outcome())
        return rest

    def _rest(self, sources: tuple[Any, ...], done: int) -> Iterator[Any]:
        """Python closes this generator when the `for` statement ends, in whatever way."""
        with _inside_a_time_loop():
            yield from itertools.islice(self._outline.iterable(sources), done, None)

    def _unless_it_fails(
        self, rest: Iterator[Any], owner: Any, refusal: Unfusable, outcome: Outcome
    ) -> Iterator[Any]:
        """If the fault is in the user's code, the loop raises it, and nothing else is said."""
        try:
            yield from rest
        except GeneratorExit:
            self._scanner.forget()
            raise
        self.report(owner, refusal, outcome)

    def split_for(self, names: Names) -> Split:
        for split in self._splits:
            if split.holds_for(names):
                return split
        split = Split(self._outline, names)
        self._splits = [split, *self._splits[: _MAX_SPLITS - 1]]
        return split


class _Progress:
    """One run of a loop. Each step in Python may change anything, so it then looks afresh."""

    def __init__(self, loop: Loop, names: Names, length: int, options: Options) -> None:
        self._loop, self._outline, self._names = loop, loop._outline, names
        self._length, self._options = length, options
        self.done = 0
        self._peeled = 0  # How many steps like the next have just run in Python.
        self._scans: list[Scanned] = []

    def outcome(self) -> Outcome:
        return Outcome(self._length, tuple(self._scans))

    def advance(self) -> None:
        """Run the next steps as a scan, or else one step in Python. Raises Unfusable."""
        split, rest = self._loop.split_for(self._names), range(self.done, self._length)
        steps = timetable(split, self._names, rest).steps
        try:
            span = self._span(split, rest, steps) if self._is_worth_a_trace(split) else None
        except Unsettled as unsettled:
            if unsettled.is_final(self._peeled, len(steps)):
                raise
            span = None
        if span is None:
            self._step_in_python()
            self._peeled = self._peeled + 1 if self.done < steps.stop else 0
            return
        span.run()
        self._scans.append(Scanned(span.steps, span.ready.describer()))
        self.done, self._peeled = span.steps.stop, 0

    def _is_worth_a_trace(self, split: Split) -> bool:
        """A state that starts as a number or as None is sure to be a tensor after one step."""
        carried = (self._names.local.get(name, Tensor) for name in split.carried)
        return self.done > 0 or not any(isinstance(v, (int, float, type(None))) for v in carried)

    def _span(self, split: Split, rest: range, steps: range) -> Span | None:
        """None if too few steps are alike."""
        is_last = steps.stop == self._length
        options = self._options._replace(has_peeled=self._peeled > 0)
        for spares_last in (True,) if is_last and split.left else (False, True):
            table = timetable(split, self._names, rest, spares_last)
            if len(table.steps) < 2:
                return None
            is_final = is_last and not spares_last
            span = Span(
                self._outline, split, table, self._names, self._loop._scanner, options, is_final
            )
            if spares_last or not span.needs_python_last:
                break
        return span

    def _step_in_python(self) -> None:
        outline, values = self._outline, self._names.local
        given = {
            name: values[name] for name in (*outline.given, *outline.columns) if name in values
        }
        after = outline.function(outline.body, (INDEX, *given))(
            locals, **{INDEX: self.done}, **given
        )
        values.update(
            {name: after[name] for name in outline.carried | outline.wanted if name in after}
        )
        self.done += 1
