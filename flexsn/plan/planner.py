"""`Plan`: the forward and backward scans of a program, given which operands need gradients."""

import functools
import re
from collections.abc import Container, Iterable, Sequence

from flexsn.ir.ops import FINAL, Noise
from flexsn.ir.program import Node, Program, ancestors
from flexsn.plan.encoding import bits_of
from flexsn.plan.graph import GraphBuilder
from flexsn.plan.kernel import Namer
from flexsn.plan.liveness import Liveness, unreached_operands
from flexsn.plan.residuals import (
    Policy,
    choose_stored,
    is_cheap_to_rematerialise,
    saved_by_the_loop,
)
from flexsn.plan.scan import Buffer, ByLength, Carry, Direction, End, Kind, Scan, untracked_results

_ASSIGNMENT = re.compile(r":\d+ +(?:self\.)?(\w+) = ")


class Plan:
    def __init__(
        self,
        program: Program,
        needs: Sequence[bool],
        policy: Policy,
        invariant: Sequence[int] = (),
        packs: bool = False,
    ) -> None:
        """A shape-specialised program has no checkpoints, and rematerialises only if that is cheap.

        The inputs at the positions in `invariant` have one value at all steps.
        With `packs`, a value counts with the bits that it needs, and not with those of its type.
        """
        self.program, self.needs, self.invariant = program, tuple(needs), tuple(invariant)
        self._packs = packs and program.shape_specialised
        self.differentiable = program.differentiable(needs)
        self.unreached = functools.cache(functools.partial(unreached_operands, program, self.needs))
        self._graph, self._namer = GraphBuilder(), Namer()
        self._moved: list[int] = []  # From a position in the program to that in the graph.
        for node, source in zip(program.nodes, program.sources, strict=True):
            moved = node._replace(args=tuple(self._moved[arg] for arg in node.args))
            self._moved.append(self._graph.add(moved, source))
        self._names: dict[int, str] = {}
        self._gradient_names: dict[int, str] = {}
        self._declare_operands()
        self._name_assigned_values()
        self._declare_results()

        plain = self._forward(residuals=())
        if program.shape_specialised and policy is not Policy.EVERYTHING:
            policy = Policy.NOISE if is_cheap_to_rematerialise(plain) else Policy.EVERYTHING
        self.rematerialises = policy is not Policy.EVERYTHING
        self._stored = self._choose_stored(plain) if any(self.differentiable) else ()
        self.residuals = self._choose_residuals(policy) if self._stored else ()

    @functools.cached_property
    def untracked(self) -> ByLength[tuple[int, ...]]:
        """The results that require no gradient. `differentiable` holds for any length instead."""
        return untracked_results(self.program, self.needs)

    def _end(self, node: int, wish: str, kind: Kind) -> End:
        return End(node, Buffer(self._namer.fresh(wish), kind, self._graph.nodes[node].dtype))

    def _argument(self, node: int, wish: str, kind: Kind, is_carried: bool) -> End:
        """A carried node has a value of its own at each step, so the end is a further node."""
        end = self._end(self._graph.argument(node) if is_carried else node, wish, kind)
        self._names[node] = end.buffer.name
        return end

    def _final(self, carried: int) -> int:
        return self._graph.add(self._graph.nodes[carried]._replace(op=FINAL, args=(carried,)))

    def _stays(self, operand: int) -> bool:
        """Whether it is a state that each step hands on as it is. That does not vary with time."""
        program, result = self.program, self.program.next_state_of(operand)
        is_same = result is not None and program.results[result] == program.operands[operand]
        return is_same and program.shape_specialised

    def _declare_operands(self) -> None:
        program, moved = self.program, self._moved
        operands, carries = [], []
        for position, (name, node) in enumerate(zip(program.names, program.operands, strict=True)):
            kind = Kind.SEQUENCE if position < program.num_inputs else Kind.STEP
            result = program.next_state_of(position)
            is_carried = result is not None and not self._stays(position)
            operands.append(self._argument(moved[node], name, kind, is_carried))
            if result is not None and is_carried:
                following = moved[program.results[result]]
                carries.append(Carry(moved[node], following, operands[-1].node))
        self.operands, self._carries = tuple(operands), tuple(carries)
        self._draws = tuple(moved[node] for node in program.draws)

    def _name_assigned_values(self) -> None:
        """The last value on a line such as `h = ...` gets that name in generated code."""
        graph = self._graph
        forward = ancestors(graph.nodes, [self._moved[node] for node in self.program.results])
        last_on_line = {graph.sources[node]: node for node in forward}
        for source, node in last_on_line.items():
            if (match := _ASSIGNMENT.search(source)) and graph.nodes[node].args:
                self._names[node] = self._namer.fresh(match[1])

    def _declare_results(self) -> None:
        program, moved = self.program, self._moved
        outputs = [f"out{position}" for position in range(program.num_outputs)]
        held = program.operands[program.num_inputs :][: program.num_states]
        states, carried = [self._names[moved[n]] for n in held], {c.node for c in self._carries}
        results = [
            self._end(moved[node], label, Kind.SEQUENCE)
            for label, node in zip(outputs, program.results, strict=False)
        ]
        for label, state in zip(states, map(moved.__getitem__, held), strict=True):
            last = self._final(state) if state in carried else state
            results.append(self._end(last, f"{label}_final", Kind.STEP))
        self._results = tuple(results)
        self._cotangents: dict[int, End] = {}  # By result.
        for result, (label, node) in enumerate(
            zip(outputs + states, program.cotangents, strict=True)
        ):
            if node is not None:
                kind, is_state = results[result].buffer.kind, result >= program.num_outputs
                self._cotangents[result] = self._argument(
                    moved[node], f"grad_{label}", kind, is_state
                )

    def _scan(
        self, name: str, given: Iterable[End], carries: Iterable[Carry], made: Iterable[End]
    ) -> Scan:
        nodes, sources = tuple(self._graph.nodes), tuple(self._graph.sources)
        ends = tuple(given), tuple(carries), tuple(made)
        invariant = tuple(self.operands[position].node for position in self.invariant)
        return Scan(name, nodes, sources, self._names, *ends, invariant=invariant)

    def _forward(self, residuals: Sequence[End]) -> Scan:
        scan = self._scan("forward", self.operands, self._carries, (*self._results, *residuals))
        if all(isinstance(scan.nodes[draw].op, Noise) for draw in self._draws):
            return scan._replace(drawn=self._draws)
        return scan._replace(ordered=self._draws)

    def _fullest_backward(self) -> tuple[Scan, list[int]]:
        """That for every gradient, since forward cannot know which will arrive, and their nodes."""
        states = [self._sequence(carry.node) for carry in self._carries]
        cotangents = [end.node for end in self._cotangents.values()]
        return self._backward(self.differentiable, states), cotangents

    @functools.cached_property
    def saved_by_the_loop(self) -> list[Node]:
        return saved_by_the_loop(self._forward(residuals=()), *self._fullest_backward())

    def _choose_stored(self, forward: Scan) -> tuple[End, ...]:
        (backward, cotangents), shape_specialised = (
            self._fullest_backward(),
            self.program.shape_specialised,
        )

        def bits(node: int) -> int:
            is_packed = self._packs and node < len(forward.nodes)
            return bits_of(forward, node) if is_packed else 8 * backward.nodes[node].dtype.itemsize

        in_scratch = self.rematerialises and not shape_specialised
        chosen = choose_stored(forward, backward, cotangents, shape_specialised, in_scratch, bits)
        return tuple(self.end(node, "residual", Kind.SEQUENCE) for node in chosen)

    def end(self, node: int, purpose: str, kind: Kind) -> End:
        """A further end, which is named for the node and its purpose."""
        return self._end(node, f"{self._label(node)}_{purpose}", kind)

    def _sequence(self, node: int) -> End:
        return End(node, Buffer(self._label(node), Kind.SEQUENCE, self._graph.nodes[node].dtype))

    def _label(self, node: int) -> str:
        return self._names.get(node, f"t{node}")

    def _choose_residuals(self, policy: Policy) -> tuple[End, ...]:
        if policy is Policy.EVERYTHING:
            return self._stored
        residuals = [self._end(draw, "noise", Kind.SEQUENCE) for draw in self._draws]
        if policy is Policy.CHECKPOINTS:
            recomputed = self._scan("remat", self.operands, self._carries, self._stored).live()
            carried = (carry.node for carry in self._carries if carry.node in recomputed)
            residuals += [self.end(node, "checkpoints", Kind.CHECKPOINTS) for node in carried]
        return tuple(residuals)

    def _gradient(self, operand: int, node: int, kind: Kind) -> End:
        if operand not in self._gradient_names:
            wish = f"grad_{self.operands[operand].buffer.name}" + "_initial" * (kind is Kind.STEP)
            self._gradient_names[operand] = self._namer.fresh(wish)
        dtype = self._graph.nodes[node].dtype
        return End(node, Buffer(self._gradient_names[operand], kind, dtype, operand))

    def _gradient_carry(self, operand: int, gradient: int | None, arrives: bool) -> Carry:
        """A state's gradient, which each step hands to the one before it."""
        graph, program = self._graph, self.program
        state, result = self._moved[program.operands[operand]], program.next_state_of(operand)
        assert result is not None
        zero, cotangent = graph.zeros(graph.nodes[state]), program.cotangents[result]
        # If no gradient flows into the next state, the initial one may still get its own.
        node = graph.argument(state) if cotangent is None else self._moved[cotangent]
        first = self._cotangents[result].node if arrives else zero
        return Carry(node, zero if gradient is None else gradient, first)

    def _arrived(self, arriving: Sequence[bool]) -> list[End]:
        return [end for result, end in self._cotangents.items() if arriving[result]]

    def _backward(self, arriving: Sequence[bool], stored: Sequence[End]) -> Scan:
        program, liveness = self.program, Liveness(self._graph, self.program, self._moved, arriving)
        carries, gradients, initial_gradients = [], [], []
        for operand, is_needed in enumerate(self.needs):
            gradient = liveness.masked(program.gradients[operand])
            if (result := program.next_state_of(operand)) is not None:
                carries.append(carry := self._gradient_carry(operand, gradient, arriving[result]))
                if is_needed and (gradient is not None or arriving[result]):
                    last = self._final(carry.node)
                    initial_gradients.append(self._gradient(operand, last, Kind.STEP))
            elif is_needed and gradient is not None:
                kind = Kind.SEQUENCE if operand < program.num_inputs else Kind.SUM
                gradients.append(self._gradient(operand, gradient, kind))
        flags = liveness.flags()
        given = (*self.operands, *stored, *self._arrived(arriving))
        scan = self._scan(
            "backward", given, [*carries, *flags.values()], gradients + initial_gradients
        )
        names = {flag.node: f"{self._cotangents[r].buffer.name}_flag" for r, flag in flags.items()}
        return scan._replace(names=self._names | names)

    def forward(self, residuals: Sequence[End] | None = None) -> Direction:
        """From the operands to the results, and then what is kept: by default, for `backward`."""
        return Direction(
            (self._forward(self.residuals if residuals is None else residuals),), self.operands
        )

    def remat(self, given: Sequence[End], carried: Container[int]) -> Direction:
        """From the operands and some values, to the last values of some states and what is kept.

        It draws nothing, so any noise that it needs must be among those values.
        """
        nodes, finals = self._graph.nodes, self._results[self.program.num_outputs :]
        made = [end for end in finals if any(arg in carried for arg in nodes[end.node].args)]
        made += self.residuals
        given = (*self.operands, *given)
        return Direction((self._scan("forward", given, self._carries, made),), given)

    def backward(self, arriving: Sequence[bool]) -> Direction:
        """From the operands, what was kept and the arriving gradients, to the operands' own."""
        backward = self._backward(arriving, self._stored)
        live = backward.live()
        unread = {end for end in self._stored if end.node not in live}
        backward = backward._replace(
            given=tuple(end for end in backward.given if end not in unread)
        )
        given = (*self.operands, *self.residuals, *self._arrived(arriving))
        if not self.rematerialises or len(unread) == len(self._stored):
            return Direction((backward,), given)
        read = (end for end in self._stored if end not in unread)
        remat = self._scan("remat", (*self.operands, *self.residuals), self._carries, read)
        return Direction((remat, backward), given)
