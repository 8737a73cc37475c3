"""`explain`: each loop of a compiled module or function, and how it last ran."""

import inspect
import itertools
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from torch import nn

from flexsn.errors import ArgumentError, Unfusable
from flexsn.loops.calls import MARK
from flexsn.loops.finding import functions_in, modules_in
from flexsn.loops.log import Listed, Log, Outcome, Scanned, log_of
from flexsn.loops.loop import Loop
from flexsn.loops.rewriting import rewriting_of
from flexsn.scanning.kernels import PieceReport, times_traced

_NO_LOOPS = (
    "It has no compiled loop. Pass it through flexsn.compile first, or it has no loop to compile. "
    "A flexsn layer has an explain() of its own."
)


class LoopReport(NamedTuple):
    """How one loop of one module last ran.

    Attributes:
        line: The loop's file, line number and text.
        module: The submodule's name, which is empty for the target itself.
        steps: How many steps it had, if it is a time loop.
        fused_steps: How many of those ran as kernels.
        reason: Why it stayed in Python, if it did.
        chunk: The most steps that its kernels' backward pass takes at a time.
        kept_total: The bytes that they keep for that pass, beside their inputs.
        pieces: Those of both passes, for one run of steps after the other.
        traces: How often its step has been traced, in all modules that share its code.
    """

    line: str
    module: str
    steps: int
    fused_steps: int
    reason: str | None
    chunk: int | None = None
    kept_total: int | None = None
    pieces: tuple[PieceReport, ...] = ()
    traces: int = 0


class Explanation(str):
    """Text that prints as it is, in a notebook too. `loops` has its main facts."""

    loops: list[LoopReport]

    def __repr__(self) -> str:
        return str(self)


def _written_in(members: Iterable[Any], log: Log) -> dict[Listed, Outcome | None]:
    """The loops of these functions, which may not have run, and then the log's other loops."""
    rewritings = (rewriting_of(function) for member in members for function in functions_in(member))
    loops = (loop for each in rewritings if each for loop in each.loops)
    return {**dict.fromkeys(loops), **log}


def _loops_in(target: Any) -> Iterator[tuple[str, Listed, Outcome | None]]:
    """Each loop, with the name of its module and how it last ran there."""
    if not isinstance(target, nn.Module):
        if entrance := getattr(target, MARK, None):
            yield from (("", *item) for item in _written_in([target], entrance.model.log).items())
        return
    listed = set[Listed]()
    for name, module in modules_in(target):
        members = [each for cls in type(module).__mro__ for each in vars(cls).values()]
        if MARK not in vars(module):  # A method may have been compiled by itself.
            members = [each for each in members if inspect.isfunction(each) and MARK in vars(each)]
        found = _written_in(members, log_of(module))
        listed |= found.keys()
        yield from ((name, *item) for item in found.items())
    if (entrance := vars(target).get(MARK)) and entrance.is_root:  # It may call other modules.
        yield from (
            ("", loop, last) for loop, last in entrance.model.log.items() if loop not in listed
        )


def _is_stale(loop: Listed) -> bool:
    """Whether its function has been given other code since."""
    return isinstance(loop, Loop) and loop not in getattr(rewriting_of(loop.function), "loops", ())


def _worth_listing(target: Any) -> Iterator[tuple[str, Listed, Outcome | None]]:
    """Once a time loop is found, the other loops of helpers in other files are left out."""
    found = [each for each in _loops_in(target) if not _is_stale(each[1])]
    timed = [loop for _, loop, outcome in found if outcome and outcome.is_time_loop]
    files = {loop.function.__module__ for loop in timed if isinstance(loop, Loop)}
    for name, loop, outcome in found:
        if outcome and outcome.is_time_loop:
            yield name, loop, outcome
        elif isinstance(loop, Loop) and not loop.is_installed:
            is_near = loop.function.__module__ in files or not (timed and outcome)
            if is_near or loop.function.__name__ == "forward":
                yield name, loop, outcome


def _description(scan: Scanned) -> Any:
    try:
        return scan.describe and scan.describe()
    except Unfusable:  # The kernels that train it cannot be built, and were not needed.
        return None


def _with_texts(scans: Iterable[Scanned]) -> Iterator[tuple[range, str, int]]:
    """The steps of each scan, its description, and how many steps had run in Python before it."""
    fused = 0
    for scan in scans:
        found = _description(scan)
        text = f"{found.sections[0]}\n{found.on_memory}" if found else ""
        yield scan.steps, text, scan.steps.start - fused
        fused += len(scan.steps)


def _sentences(outcome: Outcome | None) -> Iterator[str]:
    if outcome is None:
        yield "It has not run by itself. It was not reached, or lies in another loop or a graph."
        return
    if not outcome.is_time_loop:
        yield f"It is no time loop, and stays as it is: {outcome.reason}."
        return
    for (text, _), group in itertools.groupby(_with_texts(outcome.scans), lambda each: each[1:]):
        steps = [each[0] for each in group]
        parts = f", in {len(steps)} parts like this" * (len(steps) > 1)
        yield f"Steps {steps[0].start} to {steps[-1].stop - 1} ran as compiled kernels{parts}."
        yield textwrap.indent(text, "  ")
    others = outcome.length - sum(len(scan.steps) for scan in outcome.scans)
    if outcome.reason:
        subject = "The other steps" if outcome.scans else "It"
        yield f"{subject} ran in Python: {outcome.reason}"
    elif others:
        yield f"{others} of its {outcome.length} steps ran in Python, being unlike the rest."


def explain(target: Any) -> Explanation:
    """List each loop that `compile` found, and how it last ran or why it stayed in Python.

    `target` is what `compile` returned. The result is a string, whose attribute `loops` has a
    `LoopReport` for each loop in each module. Calls under `disable` do not count.
    """
    if not callable(target):
        raise ArgumentError(
            f"Expected what flexsn.compile returned, but got a {type(target).__name__}."
        )
    reports, modules = [], dict[tuple[str, str], list[str]]()
    for name, loop, outcome in _worth_listing(target):
        traces = loop.scanner.traces if isinstance(loop, Loop) else 0
        text = "\n".join(filter(None, [*_sentences(outcome), times_traced(traces)]))
        modules.setdefault((loop.heading, text), []).append(name)
        outcome = outcome or Outcome(reason="it has not run")
        fused = sum(len(scan.steps) for scan in outcome.scans)
        report = LoopReport(
            loop.heading, name, outcome.length, fused, outcome.reason, traces=traces
        )
        if described := [*filter(None, map(_description, outcome.scans))]:
            chunk, kept = max(d.chunk for d in described), sum(d.kept_total for d in described)
            pieces = tuple(piece for each in described for piece in each.pieces)
            report = report._replace(chunk=chunk, kept_total=kept, pieces=pieces)
        reports.append(report)
    sections = []
    for (heading, text), names in modules.items():
        where = f"\n  In {', '.join(name or 'the model' for name in names)}." if any(names) else ""
        sections.append(f"{heading}{where}\n{textwrap.indent(text, '  ')}")
    explanation = Explanation("\n\n".join(sections) or _NO_LOOPS)
    explanation.loops = reports
    return explanation
