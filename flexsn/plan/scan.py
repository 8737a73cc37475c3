"""`Scan`: one loop over time. Planning makes scans of a program, and passes rewrite them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from enum import Enum, auto
from typing import Generic, NamedTuple, TypeVar

import torch

from flexsn.ir.ops import FINAL, is_after_the_scan
from flexsn.ir.program import Node, Program

Fact = TypeVar("Fact")
State = TypeVar("State", bound=Hashable)


def until_it_repeats(first: State, advance: Callable[[State], State]) -> tuple[list[State], int]:
    """The distinct states in their order, and the position of the one that follows the last."""
    positions: dict[State, int] = {}
    state = first
    while state not in positions:
        positions[state] = len(positions)
        state = advance(state)
    return [*positions], positions[state]


class ByLength(Generic[Fact]):
    def __init__(
        self,
        without_steps: Fact,
        after_one: State,
        advance: Callable[[State], State],
        fact_of: Callable[[State], Fact],
    ) -> None:
        states, start = until_it_repeats(after_one, advance)
        facts = [*map(fact_of, states)]
        self._settled_from, self._cycle = start + 1, facts[start:]
        self._alternates = any(fact != self._cycle[0] for fact in self._cycle)
        # Each earlier fact, with the greatest length for which it holds.
        pairs = enumerate(itertools.pairwise([without_steps, *facts[: start + 1]]))
        self._earlier = [
            (length, fact) for length, (fact, then) in pairs if fact != then or self._alternates
        ]

    def __getitem__(self, steps: int) -> Fact:
        """A symbolic length is compared only where that matters, since each answer is guarded."""
        for length, fact in self._earlier:
            if steps <= length:
                return fact
        turn = (steps - self._settled_from) % len(self._cycle) if self._alternates else 0
        return self._cycle[turn]


def untracked_results(program: Program, needs: tuple[bool, ...]) -> ByLength[tuple[int, ...]]:
    """Those that require no gradient in the loop, as when an input has not yet reached them.

    Without steps, they are those that require none at any length.
    """
    given = {operand for operand, needed in enumerate(needs) if needed}
    states = {operand: program.next_state_of(operand) for operand in range(len(needs))}
    states = {operand: result for operand, result in states.items() if result is not None}

    def reached_by(operands: set[int]) -> frozenset[int]:
        return frozenset(r for r, reach in enumerate(program.reaches) if operands & {*reach})

    def advance(tracked: frozenset[int]) -> frozenset[int]:
        carried = {operand for operand, result in states.items() if result in tracked}
        outputs = {result for result in tracked if result < program.num_outputs}
        return reached_by(given - states.keys() | carried) | outputs

    def others(tracked: frozenset[int]) -> tuple[int, ...]:
        return tuple(result for result in range(len(program.results)) if result not in tracked)

    never = tuple(result for result, flag in enumerate(program.differentiable(needs)) if not flag)
    return ByLength(never, reached_by(given), advance, others)


CHUNK = 32  # Steps between checkpoints.


class Kind(Enum):
    SEQUENCE = auto()  # A value for each step.
    STEP = auto()  # One value.
    SUM = auto()  # Added up over all steps, and over the neurons that share a static's element.
    CHECKPOINTS = auto()  # A carry's value before every chunk of steps but the first.
    SCRATCH = auto()  # A sequence that exists only within a kernel, a chunk at a time.


class Buffer(NamedTuple):
    name: str
    kind: Kind
    dtype: torch.dtype
    operand: int | None = None  # For a gradient: whose it is.


class End(NamedTuple):
    """A tensor that a scan is given or makes, and the node whose values it holds."""

    node: int
    buffer: Buffer


class Carry(NamedTuple):
    """A value that one step hands to the next. The fields are nodes."""

    node: int
    next: int
    first: int
    uniform: bool = False  # It is the same for all neurons.


class Scan(NamedTuple):
    """It computes what it makes from what it is given, and no other of its nodes."""

    name: str  # "forward", "remat" or "backward". Backward runs from the last step to the first.
    nodes: tuple[Node, ...]
    sources: tuple[str, ...]  # Per node: the user's line of code.
    names: Mapping[int, str]  # For the nodes that the user has a name for.
    given: tuple[End, ...]
    carries: tuple[Carry, ...]
    made: tuple[End, ...]
    drawn: tuple[int, ...] = ()  # Noise that is drawn beforehand, for all steps.
    ordered: tuple[int, ...] = ()  # Or else the draws, which take their turns within each step.
    invariant: tuple[int, ...] = ()  # The given sequences that have one value at all steps.

    @property
    def reverse(self) -> bool:
        return self.name == "backward"

    def inputs_of(self) -> Callable[[int], Sequence[int]]:
        """A function from a node to those that it is computed from, at this step or before."""
        given = {end.node for end in self.given if end.buffer.kind is not Kind.CHECKPOINTS}
        given |= {*self.drawn}
        carried = {carry.node: (carry.next, carry.first) for carry in self.carries}
        return lambda node: () if node in given else carried.get(node, self.nodes[node].args)

    def live(self) -> set[int]:
        """The nodes that it must compute or read."""
        found, inputs_of = set[int](), self.inputs_of()
        pending = [*(end.node for end in self.made), *self.ordered]
        while pending:
            if (node := pending.pop()) not in found:
                found.add(node)
                pending += inputs_of(node)
        return found

    def varying(self) -> set[int]:
        """The nodes that vary with time."""
        timed = (end.node for end in self.given if end.buffer.kind is Kind.SEQUENCE)
        timed = (node for node in timed if node not in self.invariant)
        carried = (carry.node for carry in self.carries)
        return descendants(self.nodes, [*timed, *carried, *self.drawn, *self.ordered])

    def final_of(self, end: End) -> int | None:
        """The carry whose last value an end holds, if it holds one."""
        node = self.nodes[end.node]
        return node.args[0] if node.op == FINAL else None


class Direction(NamedTuple):
    """The forward or the backward pass. Each scan is given what those before it have made, too."""

    scans: tuple[Scan, ...]
    given: tuple[End, ...]  # It starts with the program's operands.

    @property
    def made(self) -> tuple[End, ...]:
        return self.scans[-1].made


def descendants(nodes: Sequence[Node], sources: Iterable[int]) -> set[int]:
    """The sources, and all that is computed from them before the scan has ended."""
    found = set(sources)
    for index, node in enumerate(nodes):
        if not is_after_the_scan(node.op) and not found.isdisjoint(node.args):
            found.add(index)
    return found
