"""Tells from a job's sizes whether its kernels can be expected to beat a loop on a CPU.

The rates were fitted to the models of `python -m bench.search`. They are not measured at run time,
since the choice sets the order of sums.
"""

import math
import operator
from typing import NamedTuple

import torch

from flexsn.backends.registry import BACKENDS
from flexsn.ir.ops import PRODUCT, Item, View, calls, is_elementwise
from flexsn.plan.division import Job, weights_in, working_nodes
from flexsn.plan.encoding import Contents, contents_of
from flexsn.plan.scan import Scan
from flexsn.runtime.executable import Executable
from flexsn.runtime.pieces import Stepped
from flexsn.trace.hoisting import Hoisted

_CONVOLUTION = torch.ops.aten.convolution.default
_MARGIN = 0.9  # Kernels must be expected to take less than this share of the loop's time.
# Beside a step in Python, which has gradients of its own, training holds so many more copies.
_COPIES_OF_WEIGHTS = 2.5


class Work(NamedTuple):
    """What one step does. Or else, the microseconds that one of each takes."""

    operators: float
    elements: float  # Those that element-wise operators give.
    others: float  # Those of any other operators, but products and convolutions.
    dense: float  # Multiplications.
    sparse: float  # Those of spikes.
    weights: float  # Their elements.

    def time(self, rates: "Work") -> float:
        return sum(map(operator.mul, self, rates))


class Overheads(NamedTuple):
    """The microseconds that kernels take for each of these, beside their steps' work."""

    call: float
    lookup: float  # Of the guard.
    piece: float
    weight: float  # An element.
    launch: float  # In a step of a stepped cycle.
    copy: float  # Of a byte.


# Each table is by whether the call trains, and then covers both passes.
_OF_THE_LOOP = {
    False: Work(8.1, 4.2e-4, 1.2e-3, 1.8e-5, 1.6e-5, 2.7e-4),
    True: Work(24.0, 1.2e-3, 1.0e-2, 3.7e-5, 3.7e-5, 1.5e-3),
}
_OF_KERNELS = {
    False: Work(0.0, 1.1e-4, 1.5e-3, 2.0e-5, 6.3e-6, 4.7e-5),
    True: Work(0.0, 4.6e-4, 5.8e-3, 4.9e-5, 2.4e-5, 1.1e-4),
}
_OVERHEADS = {
    False: Overheads(150, 2.1, 17, 8.8e-4, 11, 2e-4),
    True: Overheads(265, 4.5, 64, 4e-3, 20, 4e-4),
}


class Rival(NamedTuple):
    """What a scan costs the Python loop whose place it takes, beside its program."""

    has_steps_in_python: bool
    copied_bytes: int  # For each step.


def _multiplications(scan: Scan, index: int, size: int) -> int:
    op, _, args, _ = scan.nodes[index]
    if op == PRODUCT:
        return size * abs(scan.nodes[args[0]].shape[-1])
    return size * math.prod(scan.nodes[args[1]].shape[1:]) if calls(op, _CONVOLUTION) else 0


def _work_of(executable: Executable, size: int, nodes: set[int]) -> Work:
    scan, sizes = executable.forward.direction.scans[0], executable.sizes(size)
    operators = elements = others = dense = sparse = 0
    for index in nodes:
        op, _, args, _ = scan.nodes[index]
        operators += bool(args) and not isinstance(op, Item)
        if terms := _multiplications(scan, index, sizes.elements(index)):
            takes_spikes = Contents.SPARSE in contents_of(scan, args[0])
            dense, sparse = dense + terms * (not takes_spikes), sparse + terms * takes_spikes
        elif args and is_elementwise(op):
            elements += sizes.elements(index)
        elif args and not isinstance(op, View):
            others += sizes.elements(index)
    return Work(operators, elements, others, dense, sparse, weights_in(scan))


def why_the_loop_wins(
    executable: Executable, job: Job, rival: Rival, lookups: int, hoisted: Hoisted
) -> str | None:
    """The guard has so many `lookups`. The loop does at every step what has been `hoisted`."""
    scan, trains = executable.forward.direction.scans[0], executable.trains
    work = _work_of(executable, job.size, varying := scan.live() & scan.varying())
    invariant = _work_of(executable, job.size, scan.live() - varying)
    operators, elements, multiplications = hoisted
    once = Work(operators, elements, 0, multiplications + invariant.dense + invariant.sparse, 0, 0)
    loop = job.steps * (work.time(_OF_THE_LOOP[trains]) + once.time(_OF_THE_LOOP[trains]))

    pieces, each = [], _OVERHEADS[trains]
    if executable.program.shape_specialised:
        pieces = executable.forward.splits(job.size, job.device)[0].pieces
    launches = sum(len(piece.piece.phases) for piece in pieces if isinstance(piece, Stepped))
    kernels = (each.call + each.lookup * lookups) * (1 + rival.has_steps_in_python)
    kernels += (
        each.piece * len(pieces) + each.weight * work.weights + once.time(_OF_THE_LOOP[trains])
    )
    kernels += job.steps * (work.time(_OF_KERNELS[trains]) + each.launch * launches)
    kernels += job.steps * each.copy * rival.copied_bytes
    if kernels > _MARGIN * loop:
        return "at these sizes, kernels are not expected to be faster"

    if trains and rival.has_steps_in_python:
        sizes, block = executable.sizes(job.size), BACKENDS[executable.backend].block_bytes
        spared = job.steps * sizes.of_values(executable.plan.saved_by_the_loop)
        copies = _COPIES_OF_WEIGHTS * work.weights * torch.float32.itemsize
        working = min(2 * job.steps * sizes.of_nodes(working_nodes(scan)), block)
        if copies + working - spared / 2 > block and copies > block / 2:
            return "with so few steps, kernels would need more memory for the weights' gradients"
    return None
