"""`Specializer`: a layer's verdicts, and the check at each call of which one still holds."""

from __future__ import annotations

import logging
from typing import Any, NamedTuple

from flexsn.backends.registry import BACKENDS
from flexsn.capture.effects import SideEffect
from flexsn.capture.walk import Walk
from flexsn.capture.watch import Watch, tensor_kind
from flexsn.errors import FusionError, Unfusable
from flexsn.ir import Program
from flexsn.runtime.executable import Executable
from flexsn.runtime.lifting import Drift, equation_of, lifted
from flexsn.runtime.verdict import Shapes, Verdict, judge
from flexsn.step import Step
from flexsn.trace.assembly import Trace
from flexsn.trace.tracer import Setting
from flexsn.trace.variable import Escape

logger = logging.getLogger("flexsn")

_MAX_WATCHES = 4
_MAX_ENTRIES = 64
_MAX_PAUSE = 256  # Calls.
Key = tuple[Shapes, Setting, str, Any]  # Then the backend, and the kinds of any swapped tensors.


class Case:
    """A verdict, with the kernels that have been built for it."""

    def __init__(self, verdict: Verdict, backend: str, executables: dict[Any, Any]) -> None:
        self.verdict, self.backend, self._executables = verdict, backend, executables

    @property
    def trace(self) -> Trace:
        """Raises Unfusable if there is none to build kernels from."""
        if self.verdict.refusal is not None:
            raise self.verdict.refusal.with_traceback(None)
        assert self.verdict.trace is not None
        return self.verdict.trace

    def executable(self, needs: tuple[bool, ...]) -> Executable:
        """With its forward kernel built. Raises Unfusable."""
        if needs not in self._executables:
            trace = self.trace
            try:
                if trace.backward_refusal and any(trace.program.differentiable(needs)):
                    raise trace.backward_refusal
                executable = Executable(trace.program, self.backend, needs)
                executable.forward.build()
                self._executables[needs] = executable
            except Unfusable as refusal:
                self._executables[needs] = refusal
        found = self._executables[needs]
        if isinstance(found, Unfusable):
            raise found.with_traceback(None)
        return found


class Found(NamedTuple):
    case: Case
    watch: Watch
    values: list[Any]  # What the watch reads now.


def _remember(memo: dict[Any, Any], key: Any, value: Any) -> Any:
    if len(memo) >= _MAX_ENTRIES and key not in memo:
        memo.clear()
    return memo.setdefault(key, value)


class Specializer:
    def __init__(self) -> None:
        self._watches: list[tuple[Watch, dict[Key, Case]]] = []  # The newest first.
        self._executables: dict[tuple[Program, str], dict[Any, Any]] = {}
        self._literals: dict[Program, dict[int, str | None]] = {}
        self._drift = Drift()
        self._warned: set[str] = set()
        # A core that changes what it reads never matches a watch. It is traced ever more rarely.
        self._restless: Found | None = None
        self._failures = self._pause = 0
        self.last: tuple[Shapes, Setting] | None = None  # Of the latest call.

    def find(self, step: Step, shapes: Shapes, setting: Setting, backend: str) -> Found:
        root = step.root
        swapped = step.swaps and tuple(tensor_kind(new) for _, new in step.swaps)
        key = (shapes, setting, backend, swapped)
        for watch, cases in self._watches:
            if (values := watch.read(root)) is None:
                continue
            try:
                return Found(cases.get(key) or self._extend(step, watch, cases, key), watch, values)
            except Escape:  # In this setting the core looks at the value of a variable.
                self._watches = [entry for entry in self._watches if entry[0] is not watch]
        if self._pause and self._restless:
            self._pause -= 1
            return self._restless
        return self._discover(step, key)

    def _extend(self, step: Step, watch: Watch, cases: dict[Key, Case], key: Key) -> Case:
        alike = (case for known, case in list(cases.items()) if known[1:] == key[1:])
        case = next((case for case in alike if case.verdict.fits(key[0])), None)
        return _remember(cases, key, case or self._judge(step, step.walk(), watch.variables, key))

    def _watch(self, step: Step, walk: Walk, key: Key) -> Found:
        while True:
            variables = self._drift.variables(walk)
            try:
                case = self._judge(step, walk, variables, key)
            except Escape as escape:
                self._drift.pin(walk, escape.indices)
            else:
                return Found(case, walk.watch().relaxed(variables), walk.values)

    def _discover(self, step: Step, key: Key) -> Found:
        try:
            walk = step.walk()
        except Unfusable as refusal:
            found = Found(Case(Verdict(key[0], refusal=refusal), key[2], {}), Watch((), ()), [])
        else:
            found = self._watch(step, walk, key)
            self._watches = [(found.watch, {key: found.case}), *self._watches[: _MAX_WATCHES - 1]]
        restless = not found.values or isinstance(found.case.verdict.refusal, SideEffect)
        self._restless = found._replace(watch=Watch((), ()), values=[]) if restless else None
        self._failures = self._failures + 1 if restless else 0
        self._pause = min(2 ** max(self._failures - 2, 0) - 1, _MAX_PAUSE)
        return found

    def _judge(self, step: Step, walk: Walk, variables: tuple[int, ...], key: Key) -> Case:
        shapes, setting, name, _ = key
        verdict = judge(step, walk, variables, shapes, setting, name)
        if verdict.trace is None:
            return Case(verdict, name, {})
        try:
            BACKENDS[name].check()
        except Unfusable as refusal:
            return Case(verdict._replace(refusal=refusal), name, {})
        steady = _remember(self._literals, equation_of(verdict.trace.program), {})
        trace = lifted(verdict.trace, steady, setting.device)
        executables = _remember(self._executables, (trace.program, name), {})
        return Case(verdict._replace(trace=trace), name, executables)

    def complain(self, step: Step, strict: bool, refusal: Unfusable) -> None:
        """Raise if `strict`, and otherwise warn once for each cause."""
        if strict:
            message = f"{step.signature.name} cannot be fused, and strict=True: {refusal}"
            raise FusionError(message) from None
        if (text := str(refusal)) not in self._warned:
            self._warned.add(text)
            logger.warning("%s runs as a Python loop: %s", step.signature.name, text)
