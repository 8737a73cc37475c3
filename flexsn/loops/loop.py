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
from torch import nn

from flexsn.errors import CoreFailure, Unfusable
from flexsn.host.devices import default_device, device_of
from flexsn.loops.judging import judge
from flexsn.loops.log import Outcome, Reported
from flexsn.loops.outline import Outline
from flexsn.loops.progress import Progress
from flexsn.loops.references import Names
from flexsn.loops.split import Splits
from flexsn.loops.step import LONGEST_INNER, HoldsTheTimeLoop
from flexsn.scanning.kernels import Options, Scanner
from flexsn.scanning.surroundings import is_tracing, must_unroll, wants_python

_TRANSFORMED = "it is under torch.func, forward-mode gradients or torch.jit.trace"
_thread = threading.local()


@contextmanager
def _inside_a_time_loop() -> Iterator[None]:
    """The loops that a step runs are not the ones over time."""
    outer, _thread.is_inside = getattr(_thread, "is_inside", False), True
    try:
        yield
    finally:
        _thread.is_inside = outer


class Loop(Reported):
    def __init__(self, outline: Outline, strict: bool) -> None:
        source, number = outline.source, outline.loop.lineno
        super().__init__(f"The loop at {source.place(number)}", source, number, strict)
        self._outline, self._scanner = outline, Scanner(self._name)
        self._namespace = source.function.__globals__
        self._splits = Splits(outline)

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
            reason = verdict.why_not or _TRANSFORMED
            self.log_for(owner).outcomes[self] = Outcome(0, (), reason, not verdict.why_not)
            return None, values
        obstacle = outline.obstacle or (verdict.obstacle and outline.refusal(*verdict.obstacle))
        if obstacle:
            self.report(owner, obstacle, Outcome(max(verdict.length or 0, 0)))
            return (self._rest(sources, 0) if outline.header else None), values
        return self._scan(owner, sources, names, int(verdict.length)), values

    def _scan(self, owner: Any, sources: tuple[Any, ...], names: Names, length: int) -> Any:
        assert self._outline.header is not None
        columns = zip(self._outline.columns, self._outline.header.columns, sources, strict=True)
        names.local.update({name: column.values(source) for name, column, source in columns})
        parameters = owner.parameters() if isinstance(owner, nn.Module) else ()
        device = device_of(parameters) or default_device()
        options = Options("auto", self._strict, device)
        progress = Progress(self._splits, self._scanner, names, length, options)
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
