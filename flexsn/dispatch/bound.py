"""The path of an eager call: look up a key, check a guard, and run.

The first call of each kind makes a `BoundScan`, which holds all that it has decided. Later calls
only check that it holds for them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flexsn.dispatch import rewinding
from flexsn.dispatch.autograd import Invocation, Training, generator_state
from flexsn.dispatch.call import CompiledStep, Prepared, captured_tensors, checked, operands_of
from flexsn.dispatch.layouts import check_layout, layout_of
from flexsn.dispatch.orders import in_order, orders_for
from flexsn.dispatch.replay import Replay
from flexsn.errors import Unfusable
from flexsn.host.generated import Source
from flexsn.host.private_torch import (
    is_plain,
    is_profiling,
    may_be_in_checkpoint,
    tensor_guard,
    times_written,
)
from flexsn.ir.program import Program
from flexsn.runtime import priority
from flexsn.runtime.constants import on_device
from flexsn.runtime.executable import Passes, still_among
from flexsn.runtime.schedule import Bound
from flexsn.specialize.cache import SEQUENCES, TraceLimit
from flexsn.specialize.discovery import attributes_of
from flexsn.specialize.entry import Entry, variant_of
from flexsn.stepping.loop import Results
from flexsn.stepping.written_states import obstacle_to_writing
from flexsn.trace.setting import Orders, Setting, setting_of, shapes_of

_MAX_PER_KEY = 32


def _guard_on(tensors: Sequence[Tensor]) -> Callable[..., bool]:
    """Whether some tensors are like these in all but their values and addresses."""
    source, names = Source("are_alike"), [f"tensor{i}" for i in range(len(tensors))]
    guards = (source.constant("guard", tensor_guard(tensor)) for tensor in tensors)
    source.lines.append(f"return {' and '.join(map('{}({})'.format, guards, names)) or True}")
    return source.function(names)


class Kernels(NamedTuple):
    """How a bound scan runs."""

    passes: Passes
    forward: Bound
    training: Training | None
    orders: Orders | None  # Those that the results must be given, to lie as the loop's do.


class Call(NamedTuple):
    """One call of a bound scan."""

    compiled: CompiledStep
    inputs: Sequence[Tensor]
    states: Sequence[Tensor]
    values: list[Any]  # What the guard reads now.
    captured: list[Tensor]


class BoundScan:
    """It holds for one setting, for tensors of one layout, and while the entry's guard passes.

    It has no tensor and none of the user's objects.
    """

    def __init__(self, entry: Entry, setting: Setting, call: Call) -> None:
        self.entry, self.setting = entry, setting
        self.shapes, self.still = shapes_of(call.inputs, call.states), still_among(call.inputs)
        self.steps = call.inputs[0].shape[0]
        self._kernels: Kernels | None = None
        self.is_lasting = entry.is_lasting and all(
            map(is_plain, (*call.inputs, *call.states, *call.captured))
        )
        if self.is_lasting:
            self.takes = _guard_on([*call.inputs, *call.states])
            self.reads = _guard_on(call.captured)

    def _bind(self, call: Call, operands: list[Tensor]) -> Kernels:
        """Make the decisions, and build the forward kernels. Raises Unfusable."""
        entry, trace, (compiled, inputs, states, *_) = self.entry, self.entry.trace, call
        if not all(map(is_plain, operands)):
            raise Unfusable("it gets a sparse or lazy tensor, or one of a subclass")
        if trace.follows_layout:
            check_layout(trace, layout_of(inputs, states))
        needs = tuple(self.setting.grad and tensor.requires_grad for tensor in operands)
        passes = entry.executable(needs, self.still).for_call(operands)
        training = None
        if passes.trains:
            training = Training(passes, trace, operands, compiled.step.is_a_loop_body)
        orders = orders_for(compiled, entry, inputs, states, self.setting)
        return Kernels(passes, passes.forward.bind(operands), training, orders)

    def launcher(self, call: Call) -> Callable[[], Results]:
        """A function that runs the call. Raises Unfusable, and has then changed nothing."""
        entry, step, arguments = self.entry, call.compiled.step, [*call.inputs, *call.states]
        program, read = entry.trace.program, (call.captured, entry.guard, call.values)
        if step.attributes and (why := obstacle_to_writing(step, arguments + read[0], call.values)):
            raise Unfusable(why[0], advice=why[1])
        operands = operands_of(entry.prelude, program.linked, arguments, *read)
        if not operands[0].is_cpu:
            operands = on_device(operands, self.setting.device)
        if self.setting.grad and (passing := _only_passed_on(program, operands, self.steps)):
            launch = functools.partial(
                self._launch, self._bind(call, operands), call, operands, passing
            )
        else:
            self._kernels = self._kernels or self._bind(call, operands)
            launch = functools.partial(self._launch, self._kernels, call, operands, {})
        if is_profiling():
            return torch.profiler.record_function(call.compiled.label())(launch)
        return launch

    def _launch(
        self, kernels: Kernels, call: Call, operands: list[Tensor], passing: dict[int, Tensor]
    ) -> Results:
        trace = self.entry.trace
        if kernels.training is None:
            results = kernels.forward.run(*operands)
        else:
            results = kernels.training.run(self._invocation(kernels, call), operands, call.captured)
        if kernels.passes.target.failures:
            call.compiled.report(kernels.passes.target.failures[0])
        for position, state in passing.items():
            results[position] = state.clone()
        if kernels.orders is not None:
            results = [*map(in_order, results, kernels.orders)]
        split = trace.program.num_outputs
        outputs = checked(results[:split], trace.checks) if trace.checks else results[:split]
        return outputs, results[split:]

    def _invocation(self, kernels: Kernels, call: Call) -> Invocation:
        assert kernels.training is not None
        compiled, draws = call.compiled, kernels.passes.program.draws
        return Invocation(
            kernels.training,
            kernels.forward,
            compiled.reporter(),
            Replay(compiled.step, self.entry, call.values),
            compiled.label() if is_profiling() else None,
            generator_state(self.setting.device) if draws else None,
            [(t, times_written(t)) for t in call.captured if not t.is_inference()],
        )

    def wrappers(self) -> list[str]:
        """The text of the functions that have launched its kernels, forward and then backward."""
        if (kernels := self._kernels) is None:
            return []
        passes = kernels.forward, kernels.training and kernels.training.latest_backward
        return [each.source for each in passes if each and each.source]


def _only_passed_on(program: Program, operands: list[Tensor], steps: int) -> dict[int, Tensor]:
    """By result: the first states that wait in a delay line throughout. They leave `operands`.

    Autograd would otherwise run the nodes that made them without a gradient, and a surrogate among
    those would make that one of zeros. An optimiser treats that unlike none.
    """
    passing = {}
    for operand, results in program.waits.items():
        if 0 < steps <= len(results) and operands[operand].grad_fn is not None:
            passing[results[steps - 1]] = operands[operand]
            operands[operand] = operands[operand].detach()
    return passing


def find(
    compiled: CompiledStep,
    inputs: Sequence[Tensor],
    states: Sequence[Tensor],
    limit: TraceLimit = SEQUENCES,
) -> tuple[BoundScan, Call]:
    """Raises Unfusable if the core has no entry."""
    step, cache = compiled.step, compiled.cache
    setting = setting_of(inputs, states, torch.is_grad_enabled())
    key = inputs[0].shape, setting, compiled.backend, variant_of(step), priority.current
    candidates = cache.bound.find(key) or ()
    # A checkpoint's second run must get the entry that its first run took.
    hit = None
    if not candidates or may_be_in_checkpoint():
        hit = rewinding.find(compiled, shapes_of(inputs, states), setting, limit)
    root = step.root()
    for scan in candidates:
        if scan.takes(*inputs, *states) and (hit is None or hit.entry is scan.entry):
            values = scan.entry.check(root) if hit is None else hit.values
            if values is not None:
                captured = captured_tensors(step, scan.entry.guard, values)
                if scan.reads(*captured):
                    scan.entry.tally.reuses += 1
                    return _noted(scan, compiled), Call(compiled, inputs, states, values, captured)
    entry, values = hit or rewinding.find(compiled, shapes_of(inputs, states), setting, limit)
    call = Call(compiled, inputs, states, values, captured_tensors(step, entry.guard, values))
    if (scan := BoundScan(entry, setting, call)).is_lasting:
        cache.bound.keep(key, [])[:] = [scan, *candidates[: _MAX_PER_KEY - 1]]
    return _noted(scan, compiled), call


def _noted(scan: BoundScan, compiled: CompiledStep) -> BoundScan:
    """`explain()` describes the latest call, and starts from the step as it was written."""
    cache = compiled.cache
    cache.last_bound, cache.last_steps, cache.last_fallback_reason = scan, scan.steps, None
    if compiled.step.attributes is None:
        cache.last_call = scan.shapes, scan.setting
    return scan


def prepare(compiled: CompiledStep, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Prepared:
    try:
        scan, call = find(compiled, inputs, states)
        specialization = scan.entry.specialization
        if discovery := specialization.discovery:
            return Prepared(attributes=attributes_of(discovery, call.values))
        if specialization.peeled:
            return Prepared(reason=specialization.refusal, may_settle=True)
        return Prepared(scan.launcher(call), None, specialization, call.values, scan.entry)
    except Unfusable as refusal:
        return Prepared(reason=refusal.anew())
