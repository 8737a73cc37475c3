"""Facts about a scan that depend on its number of steps, and settle after a few."""

import itertools
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from flexsn.ir.program import Program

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
