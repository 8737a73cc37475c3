"""What `explain()` says of an executable: its work, what it keeps, and its generated code."""

from collections.abc import Iterator
from typing import NamedTuple

from flexsn.ir.ops import CAST, Argument, Constant, Final, Item, Op, View
from flexsn.ir.program import Program, type_name
from flexsn.plan.chunks import Keeping
from flexsn.plan.division import Division, Job, kept_bytes
from flexsn.plan.fusing import whole_kernel
from flexsn.plan.planner import Keep, Plan
from flexsn.plan.scan import Kind
from flexsn.runtime import priority
from flexsn.runtime.executable import Executable
from flexsn.runtime.schedule import Schedule
from flexsn.runtime.split_scan import SplitScan

_UNITS = {"GB": 10**9, "MB": 10**6, "kB": 10**3, "bytes": 1}
_RUN_AGAIN = {
    Keeping.TAPES: "Nothing runs again for backward.",
    Keeping.DEAR: "Backward runs the cheap work of each chunk again, from the states before it.",
    Keeping.NOISE: "Backward runs each chunk again, from the states before it.",
}


class Description(NamedTuple):
    how: str  # "fused" or "fused in pieces".
    sections: list[str]
    on_memory: str  # It is one of the sections.
    kept_bytes: float  # For each step and element of the first input, with the inputs.
    kept_total: int  # The bytes for all steps, without the operands.
    chunk: int  # The steps that backward takes at a time.


def _traced_step(program: Program) -> Iterator[str]:
    kernel = whole_kernel(Plan(program, [False] * len(program.operands), Keep.STEPS).forward())
    (loop,), nodes = kernel.loops, kernel.nodes

    def spelt(index: int) -> str:
        return repr(nodes[index].value) if nodes[index].is_constant else kernel.names[index]

    for index in (index for index in loop.body if not nodes[index].is_constant):
        op, dtype, args, _ = nodes[index]
        call = f"aten.{op.name}({', '.join(map(spelt, args))})"
        yield f"    {spelt(index)}: {type_name(dtype)} = {call}"
    ends = (*(index for index, _ in loop.writes), *(carry.next for carry in loop.carries))
    yield f"    return {', '.join(map(spelt, ends))}"


def _is_work(op: Op) -> bool:
    return op != CAST and not isinstance(op, (Argument, Constant, Item, Final, View))


def _pieces(split: SplitScan) -> Iterator[str]:
    """Each piece that computes something, with its operators and the user's lines."""
    scan, number = split.scan, 0
    listed = [("drawn beforehand, in the loop's order", "", scan.drawn)]
    listed += [(each.how, each.reason, each.piece.body) for each in split.pieces]
    for how, reason, body in listed:
        work = [index for index in body if _is_work(scan.nodes[index].op)]
        if not work and "kernel" not in how:
            continue
        number += 1
        names = dict.fromkeys(scan.nodes[index].op.name for index in work)
        yield f"  {number}. {how[0].upper()}{how[1:]}: {', '.join(names)}"
        lines = dict.fromkeys(scan.sources[index] for index in work)
        yield from (f"       {line}" for line in lines if line)
        if reason:
            yield f"     It is not a single kernel, because {reason}."


def _kept_per_step(executable: Executable, job: Job, division: Division | None) -> float:
    """Without the operands."""
    if not executable.trains:
        return 0.0
    if division is None:
        return executable.sizes(job.size).of_ends(executable.plan.kept)
    chunked = executable.chunked
    return kept_bytes(chunked.plan, chunked.sizes(job.size), job.steps, division) / job.steps


def _in_units(count: float) -> str:
    unit, size = next((u, n) for u, n in _UNITS.items() if count >= n or n == 1)
    return f"{count / size:.4g} {unit}"


def _on_memory(
    executable: Executable, job: Job, division: Division | None, replays: bool
) -> tuple[str, float, int]:
    """The section, and the figures `kept_bytes` and `kept_total`."""
    plan, sizes = executable.plan, executable.sizes(job.size)
    lines, per_element = ["Nothing is kept for backward."], 0.0
    per_step = _kept_per_step(executable, job, division)
    if executable.trains:
        inputs = sizes.of_ends(end for end in plan.operands if end.buffer.kind is Kind.SEQUENCE)
        per_element = (inputs + per_step) / max(sizes.elements(plan.operands[0].node), 1)
        total = _in_units(per_step * job.steps)
        unit = "input element" if plan.program.shaped else "neuron"
        lines = [f"Kept for backward: {per_element:.4g} bytes per {unit} and step."]
        lines[0] += " It runs the forward pass again first." * replays
        lines.append(f"Beside the inputs, that is {total} for {job.steps:,} steps.")
    if division is None:
        lines.append("Its steps run as one chunk.")
    else:
        chunk, block = division.chunk or division.block, division.block
        lines.append(f"Its {job.steps:,} steps run in chunks of {chunk:,}.")
        lines[-1] += f" Each piece above takes {block:,} steps at a time."
        lines += [_RUN_AGAIN[division.keeping]] * executable.trains
    return "\n".join(lines), per_element, round(per_step * job.steps)


def _schedules(executable: Executable, division: Division | None) -> dict[str, Schedule]:
    """Backward is shown for gradients of the outputs, or of the states if no output has any."""
    program, flags = executable.program, executable.plan.differentiable
    arriving = [flag and result < program.num_outputs for result, flag in enumerate(flags)]
    shown = tuple(arriving if any(arriving) else flags)
    passes = executable if division is None else executable.chunked.divided(division).blocks
    return {"Forward": passes.forward} | (
        {"Backward": passes.backward(shown)} if any(flags) else {}
    )


def describe(executable: Executable, job: Job) -> Description:
    """Under the present priority."""
    program, division = executable.program, executable.division(job, priority.current)
    schedules = _schedules(executable, division)
    if program.shaped:
        lists = {
            title: _pieces(each.splits(job.size, job.device)[-1])
            for title, each in schedules.items()
        }
    else:
        lists = {"Traced step": _traced_step(program)}
    sections = ["\n".join([f"{title}:", *lines]) for title, lines in lists.items()]
    replays = program.shaped and any(len(each.direction.scans) > 1 for each in schedules.values())
    on_memory, per_element, total = _on_memory(executable, job, division, replays)
    sections.append(on_memory)
    for title, schedule in schedules.items():
        sources = schedule.sources(job.size, job.device)
        sections += [f"{title} source:\n{text.rstrip()}" for text in sources]
    how = "fused in pieces" if program.shaped else "fused"
    chunk = job.steps if division is None else division.chunk or division.block
    return Description(how, sections, on_memory, per_element, total, chunk)
