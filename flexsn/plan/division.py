"""Chooses how a call's steps are divided into blocks and chunks, and what training keeps."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch

from flexsn.ir.batch import for_batch, sized
from flexsn.ir.ops import PRODUCT, Cat, View, is_elementwise
from flexsn.ir.program import Node
from flexsn.plan.chunks import ChunkPlan, Residual
from flexsn.plan.contractions import contracted_in
from flexsn.plan.residuals import Policy
from flexsn.plan.scan import CHUNK, End, Kind, Scan
from flexsn.plan.totals import with_totals

PRIORITIES = ("balanced", "memory", "time")
_WORTH_REMATERIALISING = 0.75  # It must bring the memory below this share.
_STEPS_SHARE = {Kind.SEQUENCE: 1, Kind.CHECKPOINTS: 1 / CHUNK, Kind.STEP: 0}


class Job(NamedTuple):
    steps: int
    size: (
        int  # The batch size of a shape-specialised program, or the neurons of an element-wise one.
    )
    device: torch.device


def size_of(shape_specialised: bool, shapes: Sequence[Sequence[int]]) -> int:
    """That of a job, from the shapes of one step of each input, and of the states."""
    return (*shapes[0], 1)[0] if shape_specialised else math.prod(torch.broadcast_shapes(*shapes))


class StepBytes(NamedTuple):
    """The memory of one step in training."""

    working: float  # Its values, while its block runs.
    residuals: float  # Its residuals, packed. Rematerialisation can only lower that.
    saved_by_the_loop: float


class Division(NamedTuple):
    block: int  # Steps.
    chunk: int = 0  # The steps between checkpoints, in whole blocks, unless all residuals are kept.
    policy: Policy = Policy.EVERYTHING


class Sizes(NamedTuple):
    """Counts the bytes of one step."""

    scan: Scan
    shape_specialised: bool
    size: int  # As in `Job`.

    def _elements_of(self, value: Node) -> int:
        return math.prod(sized(value.shape, self.size)) if self.shape_specialised else self.size

    def elements(self, node: int) -> int:
        return self._elements_of(self.scan.nodes[node])

    def of_values(self, values: Iterable[Node]) -> int:
        return sum(self._elements_of(value) * value.dtype.itemsize for value in values)

    def of_nodes(self, nodes: Iterable[int]) -> int:
        return self.of_values(self.scan.nodes[node] for node in nodes)

    def of_ends(self, ends: Iterable[End]) -> float:
        return sum(self.of_nodes([node]) * _STEPS_SHARE[buffer.kind] for node, buffer in ends)

    def of_residuals(self, residuals: Iterable[Residual]) -> float:
        return sum(
            self.elements(end.node) * (encoding.bits / 8 if encoding else end.buffer.dtype.itemsize)
            for end, encoding, _ in residuals
        )


def working_nodes(forward: Scan) -> set[int]:
    """The values of a shape-specialised program that may exist as sequences between its pieces.

    They come from the program alone. So the block is the same whatever is kept, and torch's
    operators, whose rounding can depend on their sizes, give the same bits.
    """
    nodes, varying = forward.nodes, forward.varying() & forward.live()
    views = {i for i in varying if isinstance(nodes[i].op, View) and type(nodes[i].op) is not Cat}
    by_torch = {index for index in varying if not is_elementwise(nodes[index].op)}
    found = by_torch.union(*(nodes[index].args for index in by_torch))
    found |= {carry.node for carry in forward.carries}
    return (found & varying) - views - {*contracted_in(forward).values()}


def backward_bytes(backward: Scan, size: int) -> int:
    """What the values between backward's pieces take in one step, beside those that it is given."""
    scan = with_totals(backward._replace(nodes=tuple(for_batch(n, size) for n in backward.nodes)))
    sums = {carry.node for carry in scan.carries[len(backward.carries) :]}
    own = working_nodes(scan) - sums - {end.node for end in scan.given}
    return Sizes(scan, True, size).of_nodes(own)


def weights_in(forward: Scan, among: set[int] | None = None) -> int:
    """The elements of the constant factors of a step's products, or of those among some nodes."""
    nodes, varying = forward.nodes, forward.varying()
    among = forward.live() & varying if among is None else among
    products = (nodes[index] for index in among if nodes[index].op == PRODUCT)
    factors = (nodes[arg] for product in products for arg in product.args if arg not in varying)
    return sum(abs(math.prod(factor.shape)) for factor in factors)


def kept_bytes(plan: ChunkPlan, sizes: Sizes, steps: int, division: Division) -> float:
    """From the end of the forward pass until the backward pass, beside the operands."""
    scans = plan.scans(division.policy)
    count = (steps - 1) // division.chunk if division.chunk else 0
    return steps * sizes.of_residuals(scans.sequences) + count * sizes.of_residuals(
        scans.checkpoints
    )


def _with_remat(plan: ChunkPlan, sizes: Sizes, steps: int, block: int, policy: Policy) -> Division:
    """The checkpoints and one chunk's residuals take the least memory when they take the same."""
    per_step, states = (
        sizes.of_ends(plan.plan.residuals),
        sizes.of_residuals(plan.scans(policy).checkpoints),
    )
    best = math.sqrt(steps * states / per_step)
    if (
        not sizes.shape_specialised
    ):  # Its one kernel gives the same bits for any block, and likes long ones.
        block = max(block, round(best))
    return Division(block, block * max(round(best / block), 1), policy)


def for_training(
    plan: ChunkPlan, sizes: Sizes, steps: int, block: int, priority: str
) -> Division | None:
    """None if the steps should run as a whole."""
    per_step = sizes.of_ends(plan.plan.residuals)
    without_remat = Division(block) if sizes.shape_specialised else None
    outputs = sizes.of_ends(plan.bare.made)
    # Rematerialising slows a lone kernel much, and cannot halve what its caller holds.
    is_modest = not sizes.shape_specialised and per_step <= outputs
    if priority == "time" or not per_step or (priority == "balanced" and is_modest):
        return without_remat

    def peak(division: Division) -> float:
        return kept_bytes(plan, sizes, steps, division) + min(division.chunk, steps) * per_step

    ways = [Policy.EXPENSIVE, Policy.NOISE] if priority == "memory" else [Policy.EXPENSIVE]
    best = min((_with_remat(plan, sizes, steps, block, way) for way in ways), key=peak)
    all_steps = steps * per_step if without_remat is None else peak(without_remat)
    share = 1 if priority == "memory" else _WORTH_REMATERIALISING
    return best if peak(best) < share * all_steps else without_remat
