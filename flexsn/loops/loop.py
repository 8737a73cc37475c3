"""`Loop`: one loop of a rewritten function. That function calls it when the loop is reached.

It runs as many steps as it can, as scans or one at a time, and leaves the function's own `for`
statement the rest. So between any two steps, all names and objects are as Python would have them.
"""

import contextlib
import functools
import itertools
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, MappingView
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from flexsn.capture.origin import is_installed
from flexsn.capture.pausing import unwatched
from flexsn.dispatch.call import Reason, as_refusal
from flexsn.dispatch.driver import Obstacle, drive, obstacle_of, reporting
from flexsn.errors import CoreFailure, NoGain, Unfusable
from flexsn.host.lru import LRU
from flexsn.host.private_checkpoint import is_repeated, repeat_in_second_runs
from flexsn.host.private_torch import entered_in_graph, is_dynamo_active, unseen_by_dynamo
from flexsn.loops.access_pattern import AccessPattern, access_pattern, period_of
from flexsn.loops.calls import Call, inside, thread
from flexsn.loops.header import INDEX
from flexsn.loops.judging import (
    FEWEST_STEPS,
    MOST_LAYERS,
    Verdict,
    evidence,
    is_a_number,
    judge,
    shapes_in,
)
from flexsn.loops.log import Listed, Outcome, Scanned
from flexsn.loops.outline import Outline
from flexsn.loops.references import Names
from flexsn.loops.resting import resting, sizes_of
from flexsn.loops.span import SpanCall, span_of
from flexsn.loops.split import Split, Splits
from flexsn.loops.step import LONGEST_INNER, HoldsTheTimeLoop
from flexsn.loops.stores import copied_bytes, most_steps, steps_while_held
from flexsn.scanning.kernels import Rival, Scanner
from flexsn.scanning.surroundings import is_recorded, is_tracing, must_unroll, wants_python

# `Progress` is one run of a loop, which goes on by a scan or by a single step in Python. A step in
# Python may change anything. So each advance looks at the loop's values afresh.


_UNLIKE_THE_REST = "the step is unlike the rest", ""  # Such a step is always peeled off.
_FEWEST_PERIODS = 4


class Progress:
    def __init__(
        self, splits: Splits, scanner: Scanner, names: Names, length: int, strict: bool, owner: Any
    ) -> None:
        """`owner` is the first argument of the function that has the loop."""
        self._splits, self._outline, self._scanner = splits, splits.outline, scanner
        self._names, self._length, self._strict, self._owner = names, length, strict, owner
        self.done, self._most_steps = 0, length
        self._period = 1  # So many of the loop's steps are one of a scan.
        # Why the other steps are left to the `for` statement.
        self.refusal: Unfusable | None = None
        self._scans: list[Scanned] = []

    def outcome(self) -> Outcome:
        return Outcome(self._length, tuple(self._scans))

    def is_done(self) -> bool:
        return self.done == self._length

    def scan(self, has_peeled: bool) -> "Progress | Obstacle":
        left = 0
        if self._length - self.done < 2 * self._period:
            return Obstacle(_UNLIKE_THE_REST, self._length, is_like_the_next=False)
        try:
            split = self._splits.for_kinds_of(self._names)
            pattern = self._pattern(split)
            left = len(pattern.steps)
            span = (
                None if self._starts_from_numbers(split) else self._span(split, pattern, has_peeled)
            )
            if span is None:
                return Obstacle(_UNLIKE_THE_REST, self._length, is_like_the_next=left > 1)
            span.run()
        except Unfusable as error:
            return obstacle_of(error, left)
        start, self.done = self.done, self.done + len(span.steps) * self._period
        self._scans.append(Scanned(range(start, self.done), span.ready.describer()))
        return self

    def _pattern(self, split: Split) -> AccessPattern:
        """For as many of the next steps as one scan should take."""
        names, steps = self._names, range(self.done, self._length - self._period + 1, self._period)
        if len(steps) > self._most_steps + 1:  # One step alone would be left to Python.
            steps = steps[: self._most_steps]
        pattern = access_pattern(split, names, steps)
        if not pattern.may_copy or is_recorded():
            return pattern
        count = steps_while_held(pattern, names)
        if (most := most_steps(pattern, names)) < len(pattern.steps) - 1:
            self._most_steps, count = most, min(count, most)
        return (
            access_pattern(split, names, steps[:count]) if count < len(pattern.steps) else pattern
        )

    def _starts_from_numbers(self, split: Split) -> bool:
        """A state that starts as a number or None will be a tensor, so a trace would be wasted."""
        local = self._names.local
        if self.done == 0:
            for name in split.carried:
                if isinstance(local.get(name, Tensor), (int, float, type(None))):
                    return True
        return False

    def _span(self, split: Split, pattern: AccessPattern, has_peeled: bool) -> SpanCall | None:
        """It leaves out the last steps if they must run in Python, and is None for too few."""
        names, is_last = self._names, pattern.steps[-1] + self._period == self._length
        steps = pattern.steps
        spared = 1 if is_last and split.left else 0
        while True:
            needed = self._outline.wanted if is_last and not spared else self._outline.carried
            if spared:
                pattern = access_pattern(split, names, steps, spared)
            if len(pattern.steps) < 2:
                return None
            span = span_of(split, pattern, names, needed, has_peeled)
            how = self._strict, self._owner, self._rival(pattern)
            call = SpanCall(span, pattern, names, self._scanner, *how)
            if call.write_back.last_steps_in_python <= spared:
                return call
            spared = call.write_back.last_steps_in_python

    def _rival(self, pattern: AccessPattern) -> Rival | None:
        """None if the kernels must run, or if these steps do not tell what the whole loop gains."""
        steps, is_a_part = len(pattern.steps) * self._period, self._most_steps < self._length
        if self._strict or self._scans or not (is_a_part or 2 * steps >= self._length):
            return None
        copied = copied_bytes(pattern, self._names) if pattern.may_copy else 0
        return None if is_dynamo_active() else Rival(steps < self._length and not is_a_part, copied)

    def fall_back(self, reason: Reason) -> "Progress":
        """Steps that are not alike may yet repeat. Any refusal is that of the loop as written."""
        if self.refusal is None or isinstance(reason, NoGain):
            self.refusal = as_refusal(reason)
        if self._period == 1 and not isinstance(reason, (NoGain, HoldsTheTimeLoop)):
            with contextlib.suppress(Unfusable):
                split, steps = (
                    self._splits.for_kinds_of(self._names),
                    range(self.done, self._length),
                )
                if not is_recorded() and (period := period_of(split, self._names, steps)):
                    self._splits, self._period = self._splits.repeated(*period), period.steps
                    scans = len(self._scans)
                    if len(steps) >= _FEWEST_PERIODS * period.steps and drive(self).is_done():
                        self.refusal = None if len(self._scans) > scans else self.refusal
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


_TRANSFORMED = "it is under torch.func, forward-mode gradients or torch.jit.trace"
_UNKNOWN_ITEMS = (
    "its steps come from something other than a range, a tensor or a list of tensors",
    "Stack them in one tensor, and iterate over that.",
)
_NOT_STEPS = (DataLoader, Mapping, MappingView)
# The loops that a step runs are not the ones over time.
# The thread that traces a step gets the context of the one that runs the loop.
_is_inside = ContextVar("is_inside", default=False)


def is_tracing_a_loop() -> bool:
    return is_tracing() and _is_inside.get()


class Loop(Listed):
    def __init__(self, outline: Outline) -> None:
        source, number = outline.source, outline.loop.lineno
        name = f"The loop at {source.place(number)}"
        super().__init__(name, source.line(number), is_installed(source.code))
        self._outline, self.scanner = outline, Scanner(self.name)
        self.function, self._namespace = source.function, source.function.__globals__
        self._splits, self.is_spelt_as_time = Splits(outline), outline.is_spelt_as_time
        self._time_loops = LRU[Any, Verdict]()
        self._declined = LRU[
            Any, tuple[Any, Outcome]
        ]()  # Each with a weak reference to its module.

    def is_offered(self, owner: Any, sources: tuple[Any, ...], values: dict[str, Any]) -> bool:
        """Whether `run` should get the loop. Dynamo traces this, and breaks its graph for `run`."""
        if not torch.compiler.is_dynamo_compiling():
            return True
        names = Names(values, self._namespace, self._outline.own)
        is_time_loop = not judge(self._outline, sources, names).why_not
        strict = thread.is_strict or entered_in_graph() is True
        return is_time_loop and not must_unroll(self.name, strict)

    def items(self, sources: tuple[Any, ...], done: int = 0) -> Iterable[Any]:
        """What is left for the `for` statement after so many steps."""
        items = self._outline.iterable(sources)
        return itertools.islice(items, done, None) if done else items

    @unseen_by_dynamo
    def run(
        self, owner: Any, sources: tuple[Any, ...], values: dict[str, Any]
    ) -> tuple[Iterable[Any] | None, dict[str, Any]]:
        """The items that are left for the `for` statement, and the names' values before them.

        The first is None if the loop should run as if it had not been rewritten.
        """
        outline, names = self._outline, Names(values, self._namespace, self._outline.own)
        if is_tracing():
            verdict = judge(outline, sources, names)
            if not verdict.why_not and (verdict.length or 0) > LONGEST_INNER:
                raise HoldsTheTimeLoop
            return None, values
        if (call := thread.call) is None or _is_inside.get() or not is_repeated(self):
            return None, values
        if self._declined and (items := self._if_declined(call, owner, sources, values)):
            return items, values
        verdict = self._verdict(sources, names)
        if verdict.may_be_longer and not self.is_installed:  # A library may loop over one step.
            call.note_time()
        if verdict.why_not or wants_python():
            reason = verdict.why_not or _TRANSFORMED
            call.record(self, owner, Outcome(0, (), reason, not verdict.why_not))
            is_data = any(isinstance(source, _NOT_STEPS) for source in sources)
            if not verdict.depends_on_items or is_data or wants_python():
                return None, values
            if outline.header is None:
                return self._turns(call, owner), values
            return self._watched(call, owner, self.items(sources), verdict.has_tensors), values
        # A checkpoint's second run may begin at a function, when the compiled call has long ended.
        repeat_in_second_runs(self, functools.partial(inside, call))
        obstacle = outline.obstacle or (verdict.obstacle and outline.refusal(*verdict.obstacle))
        report = functools.partial(self._report, call, owner, verdict.is_doubtful)
        if obstacle:
            report(obstacle, Outcome(max(verdict.length or 0, 0)))
            return None, values
        with unwatched():
            return self._scan(call, owner, sources, names, int(verdict.length), report), values

    def _if_declined(
        self, call: Call, owner: Any, sources: tuple[Any, ...], values: dict[str, Any]
    ) -> Iterable[Any] | None:
        """The items, if such a call was found to be faster in Python."""
        module, outcome = self._declined.find(sizes_of(owner, (*sources, *values.values()))) or (
            None,
            None,
        )
        if outcome is None or (module and module() is not owner):
            return None
        if call.model.strict or is_dynamo_active() or is_recorded():
            return None
        call.record(self, owner, outcome)
        return resting(self.items(sources))

    def _verdict(self, sources: tuple[Any, ...], names: Names) -> Verdict:
        """A plain time loop stays one while its length and the types of its values stay."""
        if is_recorded():  # Its length may be a symbol.
            return judge(self._outline, sources, names)
        key = evidence(self._outline, sources, names)
        verdict = self._time_loops.find(key) or judge(self._outline, sources, names)
        is_plain = not (verdict.why_not or verdict.obstacle or verdict.is_doubtful)
        return self._time_loops.keep(key, verdict) if is_plain else verdict

    def _report(
        self, call: Call, owner: Any, is_doubtful: bool, refusal: Unfusable, outcome: Outcome
    ) -> None:
        if is_doubtful:
            call.record(
                self, owner, Outcome(0, (), f"nothing shows time in it, and {refusal.cause}", False)
            )
        else:
            call.report(self, owner, refusal, outcome)

    def _watched(
        self, call: Call, owner: Any, items: Iterable[Any], has_tensors: bool
    ) -> Iterator[Any]:
        """The items, with a warning if the first few turn out to be the steps of a sequence."""
        shapes = set()
        for count, item in enumerate(items, 1):
            if count <= FEWEST_STEPS:
                shapes.add(shapes_in(item, self._outline))
            are_steps = count == FEWEST_STEPS and len(shapes) == 1 and all(shapes)
            if are_steps or (count == MOST_LAYERS + 1 and has_tensors and is_a_number(item)):
                call.report(self, owner, self._outline.refusal(*_UNKNOWN_ITEMS), Outcome())
            yield item

    def _turns(self, call: Call, owner: Any) -> Iterator[None]:
        """An item for each turn of a `while` loop, with a warning once there are many."""
        assert self._outline.obstacle is not None
        yield from itertools.repeat(None, MOST_LAYERS)
        call.report(self, owner, self._outline.obstacle, Outcome())
        yield from itertools.repeat(None)

    def _scan(
        self,
        call: Call,
        owner: Any,
        sources: tuple[Any, ...],
        names: Names,
        length: int,
        report: Callable[[Unfusable, Outcome], None],
    ) -> Iterable[Any]:
        assert self._outline.header is not None
        given = dict(names.local)
        columns = zip(self._outline.columns, self._outline.header.columns, sources, strict=True)
        names.local.update({name: column.values(source) for name, column, source in columns})
        progress = Progress(self._splits, self.scanner, names, length, call.model.strict, owner)
        token = _is_inside.set(True)
        try:
            refusal = drive(progress).refusal
        finally:
            _is_inside.reset(token)
        if refusal is None:
            call.record(self, owner, progress.outcome())
            return ()
        rest = self.items(sources, progress.done)
        if isinstance(refusal, HoldsTheTimeLoop):
            call.record(self, owner, Outcome(0, (), refusal.cause, False))
            return rest
        outcome = progress.outcome()
        if isinstance(refusal, NoGain):
            call.record(
                self, owner, outcome := outcome._replace(reason=refusal.cause, is_declined=True)
            )
            module = weakref.ref(owner) if isinstance(owner, nn.Module) else None
            self._declined.keep(sizes_of(owner, (*sources, *given.values())), (module, outcome))
            return resting(rest)
        if not isinstance(refusal, CoreFailure):  # Dynamo can trace these items, and no generator.
            report(refusal, outcome)
            return rest
        return _within(reporting(refusal, lambda r: report(r, outcome), self.scanner.forget), rest)


def _within(context: AbstractContextManager[None], items: Iterable[Any]) -> Iterator[Any]:
    """Python closes this generator when the `for` statement ends, in whatever way."""
    with context:
        yield from items
