"""`Executable`: a program's forward and backward passes on one backend, built when first run."""

import functools
import threading
from collections.abc import Container, Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.backends.gpu.tiling import SHORT, steps_in_registers
from flexsn.backends.registry import BACKENDS
from flexsn.errors import Unfusable
from flexsn.ir.program import Program
from flexsn.plan import division as dividing
from flexsn.plan.chunks import ChunkPlan
from flexsn.plan.division import Division, Job, Sizes, StepBytes, size_of
from flexsn.plan.planner import Plan
from flexsn.plan.residuals import Policy
from flexsn.plan.scan import Scan
from flexsn.plan.split import cycles_of
from flexsn.runtime import priority
from flexsn.runtime.blocks import BackwardInBlocks, Blocks, ForwardInBlocks
from flexsn.runtime.packing import Packer
from flexsn.runtime.runner import Cycles, Target
from flexsn.runtime.schedule import Pass, Schedule, batch_of

_MAX_CALLS = 256
# Training in blocks packs its residuals. For fewer blocks than this, that costs more than it saves.
_WORTH_DIVIDING = 4 / 3


class Passes:
    """How a call runs, which is a block of steps at a time.

    Without `blocks`, the whole sequence is one block. Its schedules are then the passes themselves.
    """

    def __init__(self, executable: "Executable", blocks: Blocks | None = None) -> None:
        self.program, self.plan, self.trains = (
            executable.program,
            executable.plan,
            executable.trains,
        )
        self.target, self.blocks, self._backward = executable.target, blocks, executable.backward
        self.forward: Pass = executable.forward if blocks is None else ForwardInBlocks(blocks)

    def backward(self, arriving: tuple[bool, ...]) -> Pass:
        whole = self._backward(arriving)
        return whole if self.blocks is None else BackwardInBlocks(self.blocks, whole, arriving)

    def to_save(self, operands: Sequence[Tensor]) -> Sequence[Tensor]:
        """A remat loop reads parameters that the loop's backward would not, and users may edit."""
        if self.blocks is None or self.blocks.remat is None:
            return operands
        count = self.program.num_inputs + self.program.num_states
        return [*operands[:count], *(static.clone() for static in operands[count:])]


class _Backwards(dict[tuple[bool, ...], Schedule]):
    """A plan's backward schedules, by the gradients that arrive."""

    def __init__(self, plan: Plan, target: Target, lock: Any) -> None:
        self._plan, self._target, self._lock = plan, target, lock

    def __missing__(self, arriving: tuple[bool, ...]) -> Schedule:
        with self._lock:
            schedule = Schedule(self._plan.backward(arriving), self._plan.program, self._target)
            return self.setdefault(arriving, schedule)


class Executable:
    """A program's schedules for some needed gradients. `for_call` chooses how a call uses them."""

    def __init__(
        self,
        program: Program,
        backend: str,
        needs: Sequence[bool],
        policy: Policy | None = None,
        invariant: Sequence[int] = (),
        cycles: Cycles = Cycles.APART,
    ) -> None:
        self.program, self.backend, self.target = program, backend, Target(backend, [], cycles)
        policy = BACKENDS[backend].policy if policy is None else policy
        self.plan = Plan(program, needs, policy, invariant)
        self.forward = Schedule(self.plan.forward(), program, self.target)
        self.trains = any(self.plan.differentiable)
        self._lock = threading.RLock()  # A plan's graph grows with each scan that is asked of it.
        self._backwards = _Backwards(self.plan, self.target, self._lock)
        self._num_arguments = program.num_inputs + program.num_states
        self.step_bytes = functools.lru_cache(_MAX_CALLS)(self._step_bytes)
        self._variants: dict[Cycles, Executable] = {}
        self.build_failure: Unfusable | None = None

    def backward(self, arriving: tuple[bool, ...]) -> Schedule:
        return self._backwards[arriving]

    @functools.cached_property
    def _short(self) -> tuple["Executable", int]:
        """The one that keeps nothing, and the most steps that its registers hold."""
        short = Executable(self.program, self.backend, self.plan.needs, Policy.NOISE)
        whole = short.backward(tuple(short.plan.differentiable)).whole
        assert whole is not None
        return short, steps_in_registers(whole.kernel)

    def for_steps(self, steps: int) -> "Executable":
        """On a GPU, a short sequence is computed again in registers, and not stored."""
        if (
            self.plan.rematerialises
            or self.program.shape_specialised
            or not (self.plan.residuals and 0 < steps <= SHORT)
        ):
            return self
        short, most = self._short
        return short if steps <= most else self

    def _with(self, cycles: Cycles) -> "Executable":
        """It rematerialises nothing, which might be split otherwise and then round otherwise."""
        if cycles not in self._variants:
            needs, invariant = self.plan.needs, self.plan.invariant
            self._variants[cycles] = Executable(
                self.program, self.backend, needs, Policy.EVERYTHING, invariant, cycles
            )
        return self._variants[cycles]

    def for_job(self, job: Job) -> "Executable":
        """Launches take a small job's time, and laying out large weights a short one's."""
        backend, scan = BACKENDS[self.backend], self.forward.direction.scans[0]
        if not self.program.shape_specialised:
            return self
        small, short, weights = backend.small_job, backend.short_job, dividing.weights_in(scan)
        if small and 0 < weights <= small.weights:
            is_small = job.steps * job.size * weights <= small.multiplications
            return self._with(Cycles.MERGED) if is_small else self
        if short and job.steps < short.steps and weights >= short.weights:
            cyclic = {index for cycle in cycles_of(scan) for index in cycle}
            if dividing.weights_in(scan, cyclic) >= short.weights:
                return self._with(Cycles.STEPPED)
        return self

    @functools.cached_property
    def chunked(self) -> "_Chunked":
        return _Chunked(self, self._lock)

    def sizes(self, size: int) -> Sizes:
        return Sizes(self.forward.direction.scans[0], self.program.shape_specialised, size)

    def _step_bytes(self, size: int) -> float:
        """What one step adds to a call's memory, beside the inputs and outputs."""
        sizes = self.sizes(size)
        if not self.program.shape_specialised:
            return sizes.of_ends(self.plan.residuals)
        forward, backward = self._working
        of_backward = dividing.backward_bytes(backward, size) if backward else 0
        return max(sizes.of_nodes(forward), of_backward)

    @functools.cached_property
    def _working(self) -> tuple[set[int], Scan | None]:
        with self._lock:
            backward = self.plan.backward(self.plan.differentiable) if self.trains else None
            forward = self.plan.forward(residuals=())
        return dividing.working_nodes(forward.scans[0]), backward and backward.scans[-1]

    def _steps_in_a_block(self, job: Job) -> int:
        backend = BACKENDS[self.backend]
        if not (step_bytes := self.for_steps(job.steps).step_bytes(job.size)):
            return job.steps
        steps = max(int(backend.block_bytes // step_bytes), 1)
        if steps >= job.steps or not self.trains:
            return steps
        if backend.preferred_steps is None:
            return job.steps if job.steps <= steps * _WORTH_DIVIDING else steps
        sizes, scans = self.chunked.sizes(job.size), self.chunked.plan.scans(Policy.EVERYTHING)
        by_the_loop = sizes.of_values(self.plan.saved_by_the_loop)
        step = StepBytes(step_bytes, sizes.of_residuals(scans.sequences), by_the_loop)
        return max(steps, backend.preferred_steps(job, step))

    def division(self, job: Job, chosen: str) -> Division | None:
        """For a job under a priority. None if its steps run as a whole."""
        with self._lock:
            if (block := self._steps_in_a_block(job)) >= job.steps:
                return None
            if not self.trains:
                return Division(block)
            plan, sizes = self.chunked.plan, self.chunked.sizes(job.size)
            return dividing.for_training(plan, sizes, job.steps, block, chosen)

    def divided(self, division: Division | None, steps: int) -> Passes:
        """`steps` is their number, or 0 if that is not known."""
        if division is None:
            return Passes(self.for_steps(steps))
        return self.chunked.divided(division if self.trains else Division(division.block))

    def job_of(self, operands: Sequence[Tensor]) -> Job:
        count, steps = self.program.num_inputs, len(operands[0])
        shapes = [t.shape[i < count :] for i, t in enumerate(operands[: self._num_arguments])]
        return Job(steps, size_of(self.program.shape_specialised, shapes), operands[0].device)

    def chosen_for(self, operands: Sequence[Tensor]) -> Passes:
        steps = (job := self.job_of(operands)).steps
        if (division := self.division(job, priority.current)) is None:
            return self.for_job(job).divided(None, steps)
        return self.divided(division, steps)

    def build(self, passes: Passes, batch: int, device: torch.device) -> None:
        """Build the forward kernels. Raises Unfusable, and then does not try again."""
        if self.build_failure is None:
            try:
                return passes.forward.build(batch, device)
            except Unfusable as refusal:
                self.build_failure = refusal.anew()
        raise self.build_failure.anew()

    def for_call(self, operands: Sequence[Tensor]) -> Passes:
        """As `chosen_for`, with the forward kernels built. Raises Unfusable."""
        found = self.chosen_for(operands)
        self.build(found, batch_of(operands[0]), operands[0].device)
        return found


class _Chunked:
    """The schedules for one block, which all divisions of an executable share."""

    def __init__(self, whole: Executable, lock: Any) -> None:
        self._whole, self._lock = whole, lock
        self.plan = ChunkPlan(whole.plan, BACKENDS[whole.backend].policy)
        self._backwards = _Backwards(self.plan.plan, whole.target, lock)
        self._packer = Packer(whole.target)
        self._schedules = functools.cache(self._make_schedules)
        self.divided = functools.lru_cache(maxsize=_MAX_CALLS)(self._divided)

    def sizes(self, size: int) -> Sizes:
        return Sizes(self.plan.plan.forward().scans[0], self._whole.program.shape_specialised, size)

    def _make_schedules(self, policy: Policy) -> tuple[Schedule, Schedule | None]:
        program, target, scans = self._whole.program, self._whole.target, self.plan.scans(policy)
        remat = scans.remat and Schedule(scans.remat, program, target)
        return Schedule(scans.forward, program, target), remat

    def _divided(self, division: Division) -> Passes:
        with self._lock:
            scans, schedules = self.plan.scans(division.policy), self._schedules(division.policy)
        whole, backward = self._whole, (self._backwards.__getitem__, self.plan.handed_on)
        blocks = Blocks(
            whole.program, whole.backend, division, scans, *schedules, *backward, self._packer
        )
        return Passes(whole, blocks)


def invariant_among(inputs: Sequence[Tensor]) -> tuple[int, ...]:
    """The positions of the sequences that repeat one step, as `expand` makes them."""
    return tuple([position for position, x in enumerate(inputs) if x.stride(0) == 0])


def distribute(
    backward: Pass, made: Sequence[Tensor], operands: Sequence[Tensor], unreached: Container[int]
) -> list[Tensor | None]:
    """What a backward pass made, as a gradient or None for each operand."""
    gradients: list[Tensor | None] = [None] * len(operands)
    for buffer, gradient in zip(backward.made, made, strict=True):
        assert buffer.operand is not None
        if buffer.operand in unreached:
            continue
        shape = operands[buffer.operand].shape
        if gradient.shape != shape:  # An input that was broadcast.
            padding = [1] * (gradient.dim() - len(shape))
            gradient = gradient.sum_to_size(shape[0], *padding, *shape[1:]).reshape(shape)
        gradients[buffer.operand] = gradient
    return gradients
