"""What `explain()` says of an executable: its work, what it keeps, and its generated code."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch

from flexsn.ir.batch import sized
from flexsn.ir.ops import CAST, Argument, Constant, Final, Item, Op, View
from flexsn.ir.program import Program, type_name
from flexsn.plan.fusing import whole_kernel
from flexsn.plan.planner import Keep, Plan
from flexsn.plan.scan import CHUNK, Kind
from flexsn.runtime.executable import Executable
from flexsn.runtime.split_scan import SplitScan

_STEPS_SHARE = {Kind.SEQUENCE: 1, Kind.CHECKPOINTS: 1 / CHUNK, Kind.STEP: 0}


class Description(NamedTuple):
    how: str  # "fused" or "fused in pieces".
    sections: list[str]
    kept_bytes: float  # For each step and element of the first input.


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


def _kept_bytes(executable: Executable, batch: int) -> float:
    plan, nodes = executable.plan, executable.forward.direction.scans[0].nodes
    ends = (*plan.operands, *plan.kept)
    sizes = [math.prod(sized(nodes[end.node].shape, batch)) for end in ends]
    each = (_STEPS_SHARE[end.buffer.kind] * end.buffer.dtype.itemsize for end in ends)
    return sum(size * share for size, share in zip(sizes, each, strict=True)) / max(sizes[0], 1)


def describe(executable: Executable, batch: int, device: torch.device) -> Description:
    """Backward is shown for gradients of the outputs, or of the states if no output has any."""
    program, flags = executable.program, executable.plan.differentiable
    schedules, kept, keeping = {"Forward": executable.forward}, 0.0, "Nothing is kept for backward."
    if executable.trains:
        arriving = [flag and result < program.num_outputs for result, flag in enumerate(flags)]
        schedules["Backward"] = executable.backward(tuple(arriving if any(arriving) else flags))
        kept, unit = _kept_bytes(executable, batch), "input element" if program.shaped else "neuron"
        keeping = f"Kept for backward: {kept:.4g} bytes per {unit} and step."
        if program.shaped and len(schedules["Backward"].direction.scans) > 1:
            keeping += " It runs the forward pass again first."
    if program.shaped:
        lists = {
            title: _pieces(each.splits(batch, device)[-1]) for title, each in schedules.items()
        }
    else:
        lists = {"Traced step": _traced_step(program)}
    sections = ["\n".join([f"{title}:", *lines]) for title, lines in lists.items()]
    sections.append(keeping)
    for title, schedule in schedules.items():
        sections += [
            f"{title} source:\n{text.rstrip()}" for text in schedule.sources(batch, device)
        ]
    return Description("fused in pieces" if program.shaped else "fused", sections, kept)
