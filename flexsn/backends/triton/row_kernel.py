"""A cycle with products as one Triton function. A block takes a few rows through all steps.

The phases of a step hand their values on through memory, with a barrier between them.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from flexsn.backends.gpu.launch import unaligned_among
from flexsn.backends.gpu.row_cost import Grid, grid_of
from flexsn.backends.statements import indented
from flexsn.backends.triton import launch
from flexsn.backends.triton.emit import HEADER, one_step
from flexsn.plan.row_plan import REDUCTIONS, Copy, Map, Product, Reduce, Role, RowPlan

# This is all that a thread can have. Left to choose, the assembler spills to fit in more blocks.
_REGISTERS = 255
_IMPORTS = (
    "from flexsn.backends.triton.row_support import cells, copy_columns, multiply, reduce_runs"
)


def _call(function: str, plan: RowPlan, phase: Copy | Product | Reduce, *rest: object) -> str:
    names = (plan.slots[slot].buffer.name for slot in (phase.target, phase.source))
    ends = ", ".join(f"{name}_now, {name}_layout" for name in names)
    return f"{function}({ends}, first, rows, HEIGHT, {', '.join(map(str, rest))})"


def _map(plan: RowPlan, phase: Map, grid: Grid) -> Iterator[str]:
    loop, count = plan.kernel.loops[phase.loop], grid.span(grid.height * phase.width)
    yield f"for start in range(0, HEIGHT * {phase.width}, {count}):"
    body = [f"row, column, inside = cells(start, first, rows, {phase.width}, HEIGHT, {count})"]
    for name in dict.fromkeys(buffer.name for _, buffer in loop.reads + loop.writes):
        body.append(f"{name}_ptr = {name}_now + row * {name}_layout[1] + column * {name}_layout[2]")
    yield from indented([*body, *one_step(plan.kernel, loop)])


def _copy(plan: RowPlan, phase: Copy, grid: Grid) -> Iterator[str]:
    columns = phase.to, phase.start, phase.length, phase.stride, phase.repeats, phase.distance
    count = grid.span(grid.height * phase.repeats * phase.length)
    yield _call("copy_columns", plan, phase, *columns, count)


def _pitch(columns: int) -> int:
    """The length to which a weight's rows are padded, so that a thread can load 128 bits."""
    return columns + -columns % 4


def _product(plan: RowPlan, phase: Product, grid: Grid) -> Iterator[str]:
    tensors = f"weight{phase.weight}", f"totals{phase.weight}", "events"
    sizes = phase.blocks, phase.inner, phase.outer, _pitch(phase.outer)
    tiles = grid.span(phase.inner), *grid.product_tile(phase)
    yield _call("multiply", plan, phase, *tensors, *sizes, *tiles)


def _reduce(plan: RowPlan, phase: Reduce, grid: Grid) -> Iterator[str]:
    how, width = REDUCTIONS[phase.how].overloadpacket.__name__, plan.slots[phase.target].width
    runs, terms = grid.reduction_tile(grid.height * width, phase.length)
    sizes = width, phase.length, phase.spacing, runs, terms
    yield _call("reduce_runs", plan, phase, repr(how), *sizes)


_PHASES: dict[type, Callable[..., Iterator[str]]] = {
    Map: _map,
    Copy: _copy,
    Product: _product,
    Reduce: _reduce,
}


def lacks(plan: RowPlan) -> str:
    if any(slot.layout.is_shared for slot in plan.slots):
        return "it mixes the rows of the batch, whose blocks cannot wait for each other"
    return "" if _PHASES.keys() >= {*map(type, plan.phases)} else "only torch can compute gather"


def _most_events(plan: RowPlan) -> int:
    return max((phase.inner for phase in plan.phases if isinstance(phase, Product)), default=1)


def emit(plan: RowPlan, device: torch.device) -> str:
    slots, grid = [slot.buffer.name for slot in plan.slots], grid_of(plan, device)
    step = [f"time = tl.cast({'steps - 1 - t' if plan.reverse else 't'}, tl.int64)"]
    # If the compiler saw that the rows stay the same, it would hold every address in registers.
    step.append("first = block * HEIGHT + (t & zero)")
    step += [f"{name}_now = {name} + time * {name}_layout[0]" for name in slots]
    for phase in plan.phases:
        step += [*_PHASES[type(phase)](plan, phase, grid), "tl.debug_barrier()"]
    body = [
        f"HEIGHT: tl.constexpr = {grid.height}",
        "block = tl.program_id(0).to(tl.int64)",
        f"events += block * {_most_events(plan)}",
        "for t in range(steps):",
        *indented(step),
    ]
    parameters = [f"{name}, {name}_layout," for name in slots]
    parameters += [f"weight{index}, totals{index}," for index in range(len(plan.weights))]
    lines = [
        "def cycle(",
        *indented([*parameters, "events, steps, rows, zero,"]),
        "):",
        *indented(body),
    ]
    return "\n".join([HEADER.rstrip(), _IMPORTS, "", "", *lines, ""])


class Launcher:
    takes_first_states = False

    def __init__(self, plan: RowPlan, device: torch.device) -> None:
        self.plan, self.function = plan, launch.jitted(emit(plan, device), "cycle")
        self._grid = grid_of(plan, device)

    def bind(
        self, steps: int, tensors: Sequence[Tensor], weights: Sequence[Tensor]
    ) -> Callable[..., None]:
        plan, device, blocks = self.plan, tensors[0].device, self._grid.blocks
        strides, stacks = [t.stride() for t in tensors], [(w.shape, w.stride()) for w in weights]
        sizes, most_events = (
            [launch.load_target().loop_bound(steps), plan.rows, 0],
            _most_events(plan),
        )
        start = launch.Starter(self.function, device, blocks, _REGISTERS, self._grid.threads)

        def run(*addressed: Tensor) -> None:
            like, args, given = addressed[0], list[Any](), zip(addressed, strides, strict=False)
            for slot in plan.slots:
                if slot.role is Role.SCRATCH:
                    scratch = like.new_empty(plan.rows, slot.width, dtype=slot.buffer.dtype)
                    args += [scratch, (0, slot.width, 1)]
                else:
                    args += next(given)
            for tensor, stack in zip(addressed[len(strides) :], stacks, strict=True):
                weight = tensor.detach().as_strided(*stack)
                missing = _pitch(weight.shape[-1]) - weight.shape[-1]
                padded = (functional.pad(weight, (0, missing)) if missing else weight).contiguous()
                args += [padded, padded.sum(-1)]
            events = like.new_empty(blocks, most_events, dtype=torch.int32)
            start([*args, events, *sizes], unaligned_among(addressed))

        return run
