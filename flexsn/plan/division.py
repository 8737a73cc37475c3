"""Chooses how a call's steps are divided into blocks and chunks, and what training keeps."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch

from flexsn.ir.batch import sized
from flexsn.ir.ops import PRODUCT, Cat, View, is_elementwise
from flexsn.ir.program import Node
from flexsn.plan.chunks import ChunkPlan, Kept
from flexsn.plan.residuals import Policy
from flexsn.plan.scan import CHUNK, End, Kind, Scan

PRIORITIES = ("balanced", "memory", "time")
_WORTH_A_REPLAY = 0.75  # It must bring the memory below this share.
_STEPS_SHARE = {Kind.SEQUENCE: 1, Kind.CHECKPOINTS: 1 / CHUNK, Kind.STEP: 0}


class Job(NamedTuple):
    steps: int
    size: int  # The batch size of a shaped program, or the neurons of an element-wise one.
    device: torch.device


def size_of(shaped: bool, shapes: Sequence[Sequence[int]]) -> int:
    """That of a job, from the shapes of one step of each input, and of the states."""
    return (*shapes[0], 1)[0] if shaped else math.prod(torch.broadcast_shapes(*shapes))


class StepBytes(NamedTuple):
    """The memory of one step in training."""

    working: float  # Its values, while its block runs.
    kept: float  # Its tape, packed. A replay can only lower that.
    kept_by_the_loop: float


class Division(NamedTuple):
    block: int  # Steps.
    chunk: int = 0  # The steps between checkpoints, in whole blocks, unless all tapes are kept.
    policy: Policy = Policy.EVERYTHING


class Sizes(NamedTuple):
    """Counts the bytes of one step."""

    scan: Scan
    shaped: bool
    size: int  # As in `Job`.

    def _elements_of(self, value: Node) -> int:
        return math.prod(sized(value.shape, self.size)) if self.shaped else self.size

    def elements(self, node: int) -> int:
        return self._elements_of(self.scan.nodes[node])

    def of_values(self, values: Iterable[Node]) -> int:
        return sum(self._elements_of(value) * value.dtype.itemsize for value in values)

    def of_nodes(self, nodes: Iterable[int]) -> int:
        return self.of_values(self.scan.nodes[node] for node in nodes)

    def of_ends(self, ends: Iterable[End]) -> float:
        return sum(self.of_nodes([node]) * _STEPS_SHARE[buffer.kind] for node, buffer in ends)

    def of_kept(self, kept: Iterable[Kept]) -> float:
        return sum(
            self.elements(end.node) * (encoding.bits / 8 if encoding else end.buffer.dtype.itemsize)
            for end, encoding, _ in kept
        )


def working_nodes(forward: Scan) -> set[int]:
    """The values of a shaped program that may exist as sequences between its pieces.

    They come from the program alone. So the block is the same whatever is kept, and torch's
    operators, whose rounding can depend on their sizes, give the same bits.
    """
    nodes, varying = forward.nodes, forward.varying() & forward.live()
    views = {i for i in varying if isinstance(nodes[i].op, View) and type(nodes[i].op) is not Cat}
    by_torch = {index for index in varying if not is_elementwise(nodes[index].op)}
    found = by_torch.union(*(nodes[index].args for index in by_torch))
    found |= {carry.node for carry in forward.carries}
    return (found & varying) - views


def weights_in(forward: Scan) -> int:
    """The elements of the constant factors of a step's products."""
    nodes, varying = forward.nodes, forward.varying()
    products = (nodes[index] for index in forward.live() & varying if nodes[index].op == PRODUCT)
    factors = (nodes[arg] for product in products for arg in product.args if arg not in varying)
    return sum(abs(math.prod(factor.shape)) for factor in factors)


def kept_bytes(plan: ChunkPlan, sizes: Sizes, steps: int, division: Division) -> float:
    """From the end of the forward pass until the backward pass, beside the operands."""
    scans = plan.scans(division.policy)
    count = (steps - 1) // division.chunk if division.chunk else 0
    return steps * sizes.of_kept(scans.sequences) + count * sizes.of_kept(scans.checkpoints)


def _with_replay(plan: ChunkPlan, sizes: Sizes, steps: int, block: int, policy: Policy) -> Division:
    """The checkpoints and one chunk's tapes take the least memory when they take the same."""
    tape, states = sizes.of_ends(plan.plan.kept), sizes.of_kept(plan.scans(policy).checkpoints)
    best = math.sqrt(steps * states / tape)
    if not sizes.shaped:  # Its one kernel gives the same bits for any block, and likes long ones.
        block = max(block, round(best))
    return Division(block, block * max(round(best / block), 1), policy)


def for_training(
    plan: ChunkPlan, sizes: Sizes, steps: int, block: int, priority: str
) -> Division | None:
    """None if the steps should run as a whole."""
    tape = sizes.of_ends(plan.plan.kept)
    without_replay = Division(block) if sizes.shaped else None
    outputs = sizes.of_ends(plan.bare.made)
    # A replay adds much to the time of a lone kernel, and cannot halve what its caller holds.
    is_modest = not sizes.shaped and tape <= outputs
    if priority == "time" or not tape or (priority == "balanced" and is_modest):
        return without_replay

    def peak(division: Division) -> float:
        return kept_bytes(plan, sizes, steps, division) + min(division.chunk, steps) * tape

    ways = [Policy.EXPENSIVE, Policy.NOISE] if priority == "memory" else [Policy.EXPENSIVE]
    best = min((_with_replay(plan, sizes, steps, block, way) for way in ways), key=peak)
    all_tapes = steps * tape if without_replay is None else peak(without_replay)
    share = 1 if priority == "memory" else _WORTH_A_REPLAY
    return best if peak(best) < share * all_tapes else without_replay
