"""Specialises the vector-Jacobian product to the gradients that arrive.

Autograd skips what no gradient reaches. Running it on zeros instead is not the same, because
zero times an infinite derivative is NaN. So what is never reached is removed. What is reached
at some steps only, as a state is when its final value is unused, is masked by a flag.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import and_, not_, or_
from typing import Any

import torch

from flexsn.ir.ops import ADD, ARGUMENT, CAST, WHERE, Pointwise
from flexsn.ir.program import Node, Program, ancestors
from flexsn.plan.graph import GraphBuilder
from flexsn.plan.scan import ByLength, Carry, until_it_repeats

_LOGIC: dict[str, Callable[..., bool]] = {
    "bitwise_and": and_,
    "bitwise_or": or_,
    "bitwise_not": not_,
}


def _bits(flags: Sequence[bool]) -> int:
    return sum(flag << position for position, flag in enumerate(flags))


def _feeders(program: Program) -> list[int]:
    """Per node: the set of results whose gradients flow into it, as bits."""
    own = {node: 1 << result for result, node in enumerate(program.cotangents)}
    feeders: list[int] = []
    for index, node in enumerate(program.nodes):
        feeders.append(reduce(or_, (feeders[arg] for arg in node.args), own.get(index, 0)))
    return feeders


def _state_gradient(program: Program, result: int) -> int | None:
    return program.gradients[result - program.num_outputs + program.num_inputs]


def _one_step_back(program: Program, feeders: Sequence[int], live: int) -> int:
    """From the results that get a gradient at one step, to those that do at the step before."""
    earlier = live & ((1 << program.num_outputs) - 1)
    for result in range(program.num_outputs, len(program.results)):
        node = _state_gradient(program, result)
        if node is not None and (feeders[node] & live or not feeders[node]):
            earlier |= (program.cotangents[result] is not None) << result
    return earlier


def _going_back(program: Program, feeders: Sequence[int], live: int) -> tuple[list[int], int]:
    return until_it_repeats(live, partial(_one_step_back, program, feeders))


def arriving_after(program: Program, arriving: Sequence[bool], steps: int) -> tuple[bool, ...]:
    """Per result: whether it gets a gradient, so many steps before those that are `arriving`."""
    lives, start = _going_back(program, _feeders(program), _bits(arriving))
    live = lives[steps if steps < start else start + (steps - start) % (len(lives) - start)]
    return tuple(bool(live >> result & 1) for result in range(len(arriving)))


def unreached_operands(
    program: Program, needs: Sequence[bool], arriving: Sequence[bool]
) -> ByLength[tuple[int, ...]]:
    """Those to which the loop gives no gradient. An optimiser treats that unlike one of zeros."""
    feeders = _feeders(program)

    def advance(results: tuple[int, int]) -> tuple[int, int]:
        """They are the results that get a gradient at the first step, and at any step."""
        earlier = _one_step_back(program, feeders, results[0])
        return earlier, results[1] | earlier

    def unreached(results: tuple[int, int]) -> tuple[int, ...]:
        at_first, at_any = results
        return tuple(
            operand
            for operand, node in enumerate(program.gradients)
            if needs[operand]
            and node is not None
            and feeders[node]
            and not feeders[node] & (at_any if program.next_state_of(operand) is None else at_first)
        )

    return ByLength((), (_bits(arriving), _bits(arriving)), advance, unreached)


def steps_before(nodes: Sequence[Node], flags: Sequence[Carry], condition: int) -> int:
    """For how many steps a condition on the flags is false, before it holds for good.

    The result is 0 for any other condition.
    """
    carried = [flag.node for flag in flags]
    ends = [condition, *(flag.next for flag in flags)]
    body = sorted({*ancestors(nodes, ends, carried)}.difference(carried))
    if not all(nodes[index].is_constant or nodes[index].op.name in _LOGIC for index in body):
        return 0

    def values_from(state: tuple[bool, ...]) -> dict[int, bool]:
        values = dict(zip(carried, state, strict=True))
        for index in body:
            node, args = nodes[index], [values[arg] for arg in nodes[index].args]
            values[index] = bool(node.value) if node.is_constant else _LOGIC[node.op.name](*args)
        return values

    def advance(state: tuple[bool, ...]) -> tuple[bool, ...]:
        values = values_from(state)
        return tuple(values[flag.next] for flag in flags)

    states, start = until_it_repeats((False,) * len(flags), advance)
    holds = [values_from(state)[condition] for state in states]
    idle = holds.count(False)
    return idle if all(holds[idle:]) and idle <= start else 0


class Liveness:
    def __init__(
        self, graph: GraphBuilder, program: Program, moved: Sequence[int], arriving: Sequence[bool]
    ) -> None:
        self._graph, self._program = graph, program
        self._feeders = _feeders(program)
        self._first = _bits(arriving)
        lives, _ = _going_back(program, self._feeders, self._first)
        # The results that get a gradient at some step, and those that do at every step.
        self._ever, self._always = reduce(or_, lives), reduce(and_, lives)
        self._flags: dict[int, int] = {}
        self._moved: list[int | None] = list(moved)
        for index, node in enumerate(program.nodes):
            if self._feeders[index]:
                self._moved[index] = self._rebuilt(index, node)

    def _rebuilt(self, index: int, node: Node) -> int | None:
        feeders = self._feeders[index] & self._ever
        if not feeders:
            return None
        if node.op == ARGUMENT:
            return self._moved[index]
        args = [
            self._moved[arg] if self._feeders[arg] & self._ever == feeders else self.masked(arg)
            for arg in node.args
        ]
        if node.op == ADD and None in args:
            term: Any = args[1] if args[0] is None else args[0]
            return self._graph.add(node._replace(op=CAST, args=(term,))) if node.shape else term
        filled = tuple(
            self._zero(old) if new is None else new
            for old, new in zip(node.args, args, strict=True)
        )
        return self._graph.add(node._replace(args=filled), self._program.sources[index])

    def _zero(self, index: int) -> int:
        return self._graph.zeros(self._program.nodes[index])

    def _is_live(self, feeders: int) -> int:
        """The node that tells whether any of some results has a gradient at this step."""
        if feeders & self._always or not feeders & self._ever:
            return self._graph.constant(bool(feeders & self._always), torch.bool)
        results = (r for r in range(feeders.bit_length()) if (feeders & self._ever) >> r & 1)
        flags = []
        for result in results:
            if result not in self._flags:
                self._flags[result] = self._graph.add(Node(ARGUMENT, torch.bool))
            flags.append(self._as_first(self._flags[result], result))
        return reduce(
            lambda a, b: self._graph.add(Node(Pointwise("bitwise_or"), torch.bool, (a, b))), flags
        )

    def _as_first(self, flag: int, result: int) -> int:
        """Carries start from zero, so a flag that starts true is carried inverted."""
        inverted = self._first >> result & 1
        return (
            self._graph.add(Node(Pointwise("bitwise_not"), torch.bool, (flag,)))
            if inverted
            else flag
        )

    def masked(self, index: int | None) -> int | None:
        """A node's value, with zero at the steps where autograd would not compute it."""
        if index is None or (new := self._moved[index]) is None:
            return None
        node, feeders = self._program.nodes[index], self._feeders[index]
        if not feeders or feeders & self._always or node.op == ARGUMENT:
            return new
        args = (self._is_live(feeders), new, self._zero(index))
        return self._graph.add(Node(WHERE, node.dtype, args, node.shape))

    def flags(self) -> dict[int, Carry]:
        """By result: the carries for the flags that `masked` has used."""
        carries: dict[int, Carry] = {}
        while pending := self._flags.keys() - carries.keys():
            result = min(pending)
            node = _state_gradient(self._program, result)
            if node is None or not self._feeders[node]:
                following = self._graph.constant(node is not None, torch.bool)
            else:
                following = self._is_live(self._feeders[node])
            following = self._as_first(following, result)
            carries[result] = Carry(
                self._flags[result],
                following,
                self._graph.constant(False, torch.bool),
                uniform=True,
            )
        return carries
