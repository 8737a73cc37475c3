"""`explain`: each loop of a compiled module or function, and how it last ran."""

import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import nn

from flexsn.errors import ArgumentError, Unfusable
from flexsn.loops.log import Outcome, Reported, Scanned
from flexsn.loops.rewriting import loops_of

_NO_LOOPS = (
    "It has no compiled loop. Pass it through flexsn.compile first, or it has no loop to compile. "
    "A flexsn layer has an explain() of its own."
)


class LoopReport(NamedTuple):
    line: str  # The file, the number and the text.
    module: str  # The submodule's name, which is empty for the target itself.
    steps: int
    fused_steps: int
    reason: str | None  # Why it stayed in Python, if it did.
    chunk: int | None = None  # The most steps that its kernels' backward pass takes at a time.
    kept_total: int | None = None  # The bytes that they keep for it, beside their inputs.


class Explanation(str):
    """Text that prints as it is, in a notebook too. `loops` has its main facts."""

    loops: list[LoopReport]

    def __repr__(self) -> str:
        return str(self)


def _loops_in(target: Any) -> Iterator[tuple[str, Any, Reported]]:
    """Each loop, with the name of its module and that module."""
    if not isinstance(target, nn.Module):
        loops = loops_of(getattr(target, "__func__", target))
        yield from (("", getattr(target, "__self__", None), loop) for loop in dict.fromkeys(loops))
        return
    for name, module in target.named_modules():
        members = [each for cls in type(module).__mro__ for each in vars(cls).values()]
        members.append(vars(module).get("forward"))
        found = (loop for each in members for loop in loops_of(getattr(each, "__func__", each)))
        yield from ((name, module, loop) for loop in dict.fromkeys(found))


def _description(scan: Scanned) -> Any:
    try:
        return scan.describe and scan.describe()
    except Unfusable:  # The kernels that train it cannot be built, and were not needed.
        return None


def _sentences(outcome: Outcome | None) -> Iterator[str]:
    if outcome is None:
        yield "It has not run by itself. It was not reached, or lies in another loop or a graph."
        return
    if not outcome.is_time_loop:
        yield f"It is no time loop, and stays as it is: {outcome.reason}."
        return
    for scan in outcome.scans:
        yield f"Steps {scan.steps.start} to {scan.steps.stop - 1} ran as compiled kernels."
        if description := _description(scan):
            yield textwrap.indent(f"{description.sections[0]}\n{description.on_memory}", "  ")
    others = outcome.length - sum(len(scan.steps) for scan in outcome.scans)
    if outcome.reason:
        subject = "The other steps" if outcome.scans else "It"
        yield f"{subject} ran in Python: {outcome.reason}"
    elif others:
        yield f"{others} of its {outcome.length} steps ran in Python, being unlike the rest."


def explain(target: Any) -> Explanation:
    """List each loop that `compile` found, and how it last ran or why it stayed in Python."""
    if not callable(target):
        raise ArgumentError(
            f"Expected what flexsn.compile returned, but got a {type(target).__name__}."
        )
    reports, modules = [], dict[tuple[str, str], list[str]]()
    for name, owner, loop in _loops_in(target):
        outcome = loop.log_for(owner).outcomes.get(loop) or loop.log_for(None).outcomes.get(loop)
        if outcome is None and loop.is_installed():
            continue
        text = "\n".join(filter(None, _sentences(outcome)))
        modules.setdefault((loop.heading(), text), []).append(name)
        outcome = outcome or Outcome(reason="it has not run")
        fused = sum(len(scan.steps) for scan in outcome.scans)
        report = LoopReport(loop.heading(), name, outcome.length, fused, outcome.reason)
        if described := [*filter(None, map(_description, outcome.scans))]:
            chunk, kept = max(d.chunk for d in described), sum(d.kept_total for d in described)
            report = report._replace(chunk=chunk, kept_total=kept)
        reports.append(report)
    sections = []
    for (heading, text), names in modules.items():
        where = f"\n  In {', '.join(name or 'the model' for name in names)}." if any(names) else ""
        sections.append(f"{heading}{where}\n{textwrap.indent(text, '  ')}")
    explanation = Explanation("\n\n".join(sections) or _NO_LOOPS)
    explanation.loops = reports
    return explanation
