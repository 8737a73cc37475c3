"""`ChunkPlan`: the scans that run a long sequence a part at a time, and what lasts between them.

All pieces run over one block of steps before the next block begins, so that no value between two
pieces exists for all steps. The backward pass takes the blocks from the last to the first. For each
it needs the residuals: the values that the forward pass stores for those steps. Forward either
keeps all residuals, or keeps the states before each chunk of blocks, from which backward makes them
again.
"""

import functools
import operator
from typing import NamedTuple

from flexsn.plan.encoding import Encoding, encoding_of
from flexsn.plan.liveness import arriving_after
from flexsn.plan.planner import Plan
from flexsn.plan.residuals import Policy, not_recomputed
from flexsn.plan.scan import Direction, End, Kind


class Residual(NamedTuple):
    end: End  # It is a sequence, or it holds a state's checkpoints.
    encoding: Encoding | None
    operand: int | None = None  # For checkpoints: the state.


class Scans(NamedTuple):
    """They serve one block."""

    forward: Direction  # It makes the results, and then the `sequences`.
    sequences: tuple[Residual, ...]
    checkpoints: tuple[Residual, ...] = ()
    # From the operands and `sequences`, to the next states for `checkpoints` and the residuals.
    remat: Direction | None = None


class ChunkPlan:
    def __init__(self, whole: Plan, policy: Policy) -> None:
        """`policy` is how the backend gets the residuals of an element-wise program."""
        program, needs, tracked = whole.program, list(whole.needs), whole.differentiable
        results = map(program.next_state_of, range(len(needs)))
        # Each block hands the gradients of its first states to the block before it.
        handed_on = [result is not None and tracked[result] for result in results]
        needs = [own or handed for own, handed in zip(needs, handed_on, strict=True)]
        policy = Policy.EVERYTHING if program.shape_specialised else policy
        self.plan = Plan(program, needs, policy, whole.invariant, packs=True)
        self.bare = self.plan.forward(residuals=()).scans[0]
        self.scans = functools.cache(self._scans)
        self.handed_on = functools.lru_cache(maxsize=64)(self._handed_on)

    def _handed_on(self, arriving: tuple[bool, ...], steps: int) -> tuple[bool, ...]:
        """Per result: whether a gradient arrives at the block before one of so many steps."""
        reached = arriving_after(self.plan.program, arriving, steps)
        return tuple(map(operator.and_, reached, self.plan.differentiable))

    def _residual(self, end: End) -> Residual:
        return Residual(end, encoding_of(self.bare, end.node))

    def _scans(self, policy: Policy) -> Scans:
        plan, bare = self.plan, self.bare
        if policy is Policy.EVERYTHING:
            return Scans(plan.forward(), tuple(map(self._residual, plan.residuals)))
        saved = sorted(not_recomputed(bare, policy))
        offered = [plan.end(node, "given", Kind.SEQUENCE) for node in saved]
        read = plan.remat(offered, ()).scans[0].live()
        given = [end for end in offered if end.node in read]
        carries = [carry for carry in bare.carries if carry.node in read]
        operands = {end.node: position for position, end in enumerate(plan.operands)}
        checkpoints = [
            self._residual(plan.end(carry.node, "checkpoints", Kind.CHECKPOINTS))._replace(
                operand=operands[carry.first]
            )
            for carry in carries
        ]
        remat = plan.remat(given, [carry.node for carry in carries])
        return Scans(
            plan.forward(given), tuple(map(self._residual, given)), tuple(checkpoints), remat
        )
