"""What `explain()` says of an executable: its work, what it keeps, and its generated code."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from flexsn.ir.ops import CAST, Argument, Constant, Final, Item, Op, View
from flexsn.ir.program import Program, type_name
from flexsn.plan.division import Division, Job, kept_bytes
from flexsn.plan.fusing import whole_kernel
from flexsn.plan.kernel import Kernel
from flexsn.plan.planner import Plan
from flexsn.plan.residuals import Policy
from flexsn.plan.scan import Kind, Scan
from flexsn.runtime import priority
from flexsn.runtime.executable import Executable
from flexsn.runtime.pieces import PieceKind
from flexsn.runtime.schedule import Schedule

_UNITS = {"GB": 10**9, "MB": 10**6, "kB": 10**3, "bytes": 1}
_RUN_AGAIN = {
    Policy.EVERYTHING: "Nothing runs again for backward.",
    Policy.EXPENSIVE: "Backward runs each chunk's cheap work again, from the states before it.",
    Policy.NOISE: "Backward runs each chunk again, from the states before it.",
}


_PHRASES: dict[PieceKind, str] = {
    "draws": "Drawn beforehand, in the loop's order",
    "once": "By torch, once per call",
    "batched": "By torch, once for all steps",
    "shifted": "A copy, one step later",
    "elementwise": "One element-wise kernel",
    "products": "One kernel with the products inside",
    "rows": "One kernel over the rows",
    "stepped": "Stepped, with torch's operators between element-wise kernels",
}


class PieceReport(NamedTuple):
    """A part of the forward or the backward pass that runs over all steps in one way.

    Attributes:
        direction: It is "forward" or "backward".
        kind: One kernel is "elementwise", "products" if it has products inside, or "rows" if it
            only has sums and copies. Torch computes the kinds "once", "batched", "shifted" and
            "draws". A piece that is "stepped" runs step by step.
        operators: The names of its operators.
        lines: The user's lines that those come from.
        reason: Why a stepped piece is not a single kernel.
        sources: The generated code of its kernels.
    """

    direction: str
    kind: PieceKind
    operators: tuple[str, ...]
    lines: tuple[str, ...]
    reason: str | None = None
    sources: tuple[str, ...] = ()


class Description(NamedTuple):
    how: str  # "fused" or "fused in pieces".
    pieces: list[PieceReport]
    sections: list[str]
    on_memory: str  # It is one of the sections.
    kept_bytes: float  # For each step and element of the first input, with the inputs.
    kept_total: int  # The bytes for all steps, without the operands.
    chunk: int  # The steps that backward takes at a time.


def times_traced(count: int) -> str:
    return f"Its step has been traced {'once' if count == 1 else f'{count} times'}." * bool(count)


def _traced_step(program: Program) -> Iterator[str]:
    kernel = whole_kernel(
        Plan(program, [False] * len(program.operands), Policy.EVERYTHING).forward()
    )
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


def _piece(
    direction: str, kind: PieceKind, code: Scan | Kernel, body: Iterable[int]
) -> PieceReport:
    work = [index for index in body if _is_work(code.nodes[index].op)]
    operators = dict.fromkeys(code.nodes[index].op.name for index in work)
    lines = dict.fromkeys(code.sources[index] for index in work if code.sources[index])
    return PieceReport(direction, kind, tuple(operators), tuple(lines))


def _pieces(direction: str, schedule: Schedule, job: Job) -> Iterator[PieceReport]:
    """Those that compute something. Rematerialisation that has pieces of its own is left out."""
    if schedule.whole is not None:
        kernel = schedule.whole.kernel
        whole = _piece(direction, "elementwise", kernel, kernel.loops[-1].body)
        yield whole._replace(sources=(schedule.whole.source(),))
        return
    split = schedule.splits(job.size, job.device)[-1]
    if split.scan.drawn:
        yield _piece(direction, "draws", split.scan, split.scan.drawn)
    for each in split.pieces:
        report = _piece(direction, each.kind, split.scan, each.piece.body)
        sources = tuple(each.sources())
        if report.operators or sources:
            yield report._replace(reason=each.reason or None, sources=sources)


def _listed(pieces: Iterable[PieceReport]) -> Iterator[str]:
    for number, piece in enumerate(pieces, 1):
        yield f"  {number}. {_PHRASES[piece.kind]}: {', '.join(piece.operators)}"
        yield from (f"       {line}" for line in piece.lines)
        if piece.reason:
            yield f"     It is not a single kernel, because {piece.reason}."


def _kept_per_step(executable: Executable, job: Job, division: Division | None) -> float:
    """Without the operands."""
    if not executable.trains:
        return 0.0
    if division is None:
        return executable.sizes(job.size).of_ends(executable.plan.residuals)
    chunked = executable.chunked
    return kept_bytes(chunked.plan, chunked.sizes(job.size), job.steps, division) / job.steps


def _in_units(count: float) -> str:
    unit, size = next((u, n) for u, n in _UNITS.items() if count >= n or n == 1)
    return f"{count / size:.4g} {unit}"


def _on_memory(
    executable: Executable, job: Job, division: Division | None, rematerialises: bool
) -> tuple[str, float, int]:
    """The section, and the figures `kept_bytes` and `kept_total`."""
    plan, sizes = executable.plan, executable.sizes(job.size)
    lines, per_element = ["Nothing is kept for backward."], 0.0
    per_step = _kept_per_step(executable, job, division)
    if executable.trains:
        inputs = sizes.of_ends(end for end in plan.operands if end.buffer.kind is Kind.SEQUENCE)
        per_element = (inputs + per_step) / max(sizes.elements(plan.operands[0].node), 1)
        total = _in_units(per_step * job.steps)
        unit = "input element" if plan.program.shape_specialised else "neuron"
        lines = [f"Kept for backward: {per_element:.4g} bytes per {unit} and step."]
        lines[0] += " It runs the forward pass again first." * rematerialises
        lines.append(f"Beside the inputs, that is {total} for {job.steps:,} steps.")
    if division is None:
        lines.append("Its steps run as one chunk.")
    else:
        chunk, block = division.chunk or division.block, division.block
        lines.append(f"Its {job.steps:,} steps run in chunks of {chunk:,}.")
        lines[-1] += f" Each piece above takes {block:,} steps at a time."
        lines += [_RUN_AGAIN[division.policy]] * executable.trains
    return "\n".join(lines), per_element, round(per_step * job.steps)


def _schedules(executable: Executable, division: Division | None) -> dict[str, Schedule]:
    """Backward is shown for gradients of the outputs, or of the states if no output has any."""
    program, flags = executable.program, executable.plan.differentiable
    arriving = [flag and result < program.num_outputs for result, flag in enumerate(flags)]
    shown = tuple(arriving if any(arriving) else flags)
    passes = executable.divided(division, 0).blocks or executable
    return {"forward": passes.forward} | (
        {"backward": passes.backward(shown)} if any(flags) else {}
    )


def describe(executable: Executable, job: Job) -> Description:
    """Under the present priority."""
    program, division = executable.program, executable.division(job, priority.current)
    schedules = _schedules(executable, division)
    pieces = {name: [*_pieces(name, schedule, job)] for name, schedule in schedules.items()}
    if program.shape_specialised:
        lists = {name.title(): _listed(own) for name, own in pieces.items()}
    else:
        lists = {"Traced step": _traced_step(program)}
    sections = ["\n".join([f"{title}:", *lines]) for title, lines in lists.items()]
    rematerialises = program.shape_specialised and any(
        len(each.direction.scans) > 1 for each in schedules.values()
    )
    on_memory, per_element, total = _on_memory(executable, job, division, rematerialises)
    sections.append(on_memory)
    everything = [piece for own in pieces.values() for piece in own]
    for piece in everything:
        title = f"{piece.direction.title()} source:"
        sections += [f"{title}\n{text.rstrip()}" for text in piece.sources]
    how = "fused in pieces" if program.shape_specialised else "fused"
    chunk = job.steps if division is None else division.chunk or division.block
    return Description(how, everything, sections, on_memory, per_element, total, chunk)
