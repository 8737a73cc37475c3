"""The path of an eager call: look up a key, check a guard, and run.

The first call of each kind makes a `BoundScan`, which holds all that it has decided. Later calls
only check that it holds for them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flexsn.backends.registry import BACKENDS
from flexsn.capture.unrolled import alike_in
from flexsn.dispatch import rewinding
from flexsn.dispatch.autograd import Training
from flexsn.dispatch.call import (
    CompiledStep,
    Prepared,
    as_refusal,
    captured_tensors,
    checked,
    note_spec,
    operands_of,
)
from flexsn.dispatch.layouts import as_stacked, check_layout, in_order, layout_of, orders_for
from flexsn.errors import NoGain, Unfusable
from flexsn.host.generated import Source
from flexsn.host.lru import put_first
from flexsn.host.private_torch import (
    is_plain,
    is_profiling,
    may_be_in_checkpoint,
)
from flexsn.ir.program import Program
from flexsn.runtime import priority
from flexsn.runtime.constants import on_device
from flexsn.runtime.description import Description
from flexsn.runtime.executable import Passes, invariant_among
from flexsn.runtime.prospects import Rival, why_the_loop_wins
from flexsn.runtime.schedule import Bound
from flexsn.specialize.cache import SEQUENCES, TraceLimit
from flexsn.specialize.discovery import attributes_of
from flexsn.specialize.entry import Entry, variant_of
from flexsn.stepping.effects import obstacle_to_writing
from flexsn.stepping.plain_loop import Results
from flexsn.stepping.step import Step
from flexsn.trace.setting import Orders, modes_of, setting_of, shapes_of

_MAX_PER_KEY = 32


class Kernels(NamedTuple):
    """How a bound scan runs."""

    passes: Passes
    forward: Bound
    training: Training | None
    orders: Orders | None  # Those that the results must be given, to lie as the loop's do.
    report: Callable[[Unfusable], None]  # For a kernel that has turned out not to build.


# From the step, the inputs and the states to the guard's values and the captured tensors, or None.
Matcher = Callable[..., tuple[list[Any], list[Tensor]] | None]


def _matcher(entry: Entry, step: Step, arguments: list[Tensor], captured: list[Tensor]) -> Matcher:
    """The guard of a bound scan. All tensors must be like these, but for values and addresses."""
    source, names = Source("match"), [f"tensor{i}" for i in range(len(arguments))]
    check = source.constant("check", entry.check if step.swaps else entry.check_all_but_tensors)
    read = f"[{', '.join(f'values[{index}]' for index in entry.guard.tensors)}]"
    used = [f"captured[{i}]" for i in range(len(captured))]
    source.lines += [
        f"if not ({alike_in(source, names, arguments)}): return None",
        f"if (values := {check}(step.root())) is None: return None",
        f"captured = step.swapped({read})" if step.swaps else f"captured = {read}",
        f"if not ({alike_in(source, used, captured)}): return None",
        "return values, captured",
    ]
    return source.function(["step", *names])


class BoundScan:
    """It holds for one setting, for tensors of one layout, and while the entry's guard passes.

    It has no tensor and none of the user's objects.
    """

    def __init__(self, entry: Entry, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> None:
        self.entry, self.steps, self.invariant = entry, inputs[0].shape[0], invariant_among(inputs)
        self.setting = setting_of(inputs, states, torch.is_grad_enabled())
        self.call = shapes_of(inputs, states), self.setting
        self.match: Matcher = lambda *_: None  # So it stays if it serves only one call.
        self.kernels: Kernels | None = None
        self._why_the_loop_wins: dict[Rival, str | None] = {}
        self._by_passing: dict[tuple[int, ...], Kernels] = {}
        trace, self._is_on_cpu = entry.specialization.trace, inputs[0].is_cpu
        self._linked = trace.program.linked if trace and self.setting.grad else ()
        self._checks = trace.checks if trace else ()

    def _bind(
        self, compiled: CompiledStep, arguments: list[Tensor], operands: list[Tensor]
    ) -> Kernels:
        """Make the decisions, and build the forward kernels. Raises Unfusable."""
        entry, trace, split = self.entry, self.entry.trace, self.setting.num_inputs
        inputs, states = arguments[:split], arguments[split:]
        if not all(map(is_plain, operands)):
            raise Unfusable("it gets a sparse or lazy tensor, or one of a subclass")
        if trace.follows_layout:
            check_layout(trace, layout_of(inputs, states))
        needs = tuple(self.setting.grad and tensor.requires_grad for tensor in operands)
        passes = entry.executable(needs, self.invariant).for_call(operands)
        forward, training = passes.forward.bind(operands), None
        if passes.trains:
            in_parts = compiled.step.is_a_loop_body
            training = Training(passes, forward, entry, operands, in_parts, compiled.reporter())
        orders = orders_for(compiled, entry, inputs, states, self.setting)
        return Kernels(passes, forward, training, orders, compiled.reporter())

    def _check_gain(self, operands: list[Tensor], rival: Rival) -> None:
        """Raises NoGain, before any kernel is built."""
        entry, verdicts = self.entry, self._why_the_loop_wins
        if rival not in verdicts and BACKENDS[entry.backend].knows_its_speed:
            needs = tuple(self.setting.grad and tensor.requires_grad for tensor in operands)
            executable = entry.executable(needs, self.invariant)
            job, around = (
                executable.job_of(operands),
                (len(entry.guard.lookups), entry.trace.hoisted),
            )
            verdicts[rival] = why_the_loop_wins(executable.for_job(job), job, rival, *around)
        if reason := verdicts.get(rival):
            raise NoGain(reason)

    def operands(
        self, arguments: list[Tensor], values: list[Any], captured: list[Tensor]
    ) -> list[Tensor]:
        entry = self.entry
        operands = operands_of(
            entry.prelude, self._linked, arguments, captured, entry.guard, values
        )
        return operands if self._is_on_cpu else on_device(operands, self.setting.device)

    def run(
        self,
        kernels: Kernels,
        step: Step,
        values: list[Any],
        captured: list[Tensor],
        operands: list[Tensor],
        label: str | None = None,
    ) -> Results:
        passes, forward, training, orders, report = kernels
        if training is None:
            results = forward.run(*operands)
        else:
            results = training.run(step, values, captured, operands, label)
        if passes.target.failures:
            report(passes.target.failures[0])
        if orders is not None:
            results = [*map(in_order, results, orders)]
        split = passes.program.num_outputs
        outputs = checked(results[:split], self._checks) if self._checks else results[:split]
        return outputs, results[split:]

    def launcher(
        self,
        compiled: CompiledStep,
        arguments: list[Tensor],
        values: list[Any],
        captured: list[Tensor],
    ) -> Callable[[], Results]:
        """A function that runs the call. Raises Unfusable, and has then changed nothing."""
        step, program = compiled.step, self.entry.trace.program
        if step.attributes and (why := obstacle_to_writing(step, arguments + captured, values)):
            raise as_refusal(why)
        operands = self.operands(arguments, values, captured)
        if compiled.rival is not None:
            self._check_gain(operands, compiled.rival)
        # Which states only pass through a short delay line depends on their graphs.
        may_pass = self.setting.grad and any(self.steps <= len(r) for r in program.waits.values())
        passing = _only_passed_on(program, operands, self.steps) if may_pass else {}
        kernels = self._by_passing.get(key := (*passing,)) or self._bind(
            compiled, arguments, operands
        )
        self._by_passing[key], self.kernels = kernels, None if may_pass else kernels
        label = compiled.label() if is_profiling() else None

        def launch() -> Results:
            outputs, finals = self.run(kernels, step, values, captured, operands, label)
            for position, state in passing.items():
                finals[position - program.num_outputs] = state.clone()
            return outputs, finals

        return launch if label is None else torch.profiler.record_function(label)(launch)

    def replay(self, step: Step, arguments: list[Tensor]) -> Results | None:
        """A warm call of a layer, which is guard and run. It is None if the guard fails."""
        if self.kernels is None or (found := self.match(step, *arguments)) is None:
            return None
        self.entry.tally.reuses += 1
        values, captured = found
        operands = self.operands(arguments, values, captured)
        outputs, finals = self.run(self.kernels, step, values, captured, operands)
        if not all(map(Tensor.is_contiguous, outputs)):
            outputs = [as_stacked([y]) for y in outputs]
        return outputs, finals

    def describe(self) -> Description:
        """Raises Unfusable."""
        return self.entry.description(
            self.steps, self.invariant, self.call[0], self.setting.device, True
        )

    def wrappers(self) -> list[str]:
        """The text of the functions that have launched its kernels, forward and then backward."""
        if (kernels := self.kernels) is None:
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


# A scan, the guard's values and the captured tensors.
Found = tuple[BoundScan, list[Any], list[Tensor]]


def _key_of(compiled: CompiledStep, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Any:
    x, step = inputs[0], compiled.step
    variant = variant_of(step) if step.swaps or step.attributes else None
    how = compiled.backend, compiled.strict, priority.current, torch.is_grad_enabled()
    return x.shape, len(inputs), len(states), modes_of(x), how, variant


def _known(
    compiled: CompiledStep,
    inputs: Sequence[Tensor],
    states: Sequence[Tensor],
    entry: Entry | None = None,
) -> Found | None:
    """A scan that has been bound before and holds for the call. It may have to be of one entry."""
    for scan in compiled.cache.bound.find(_key_of(compiled, inputs, states)) or ():
        if entry in (None, scan.entry) and (found := scan.match(compiled.step, *inputs, *states)):
            scan.entry.tally.reuses += 1
            compiled.cache.note_call(scan, compiled.step.attributes is None)
            return scan, *found
    return None


def find(
    compiled: CompiledStep,
    inputs: Sequence[Tensor],
    states: Sequence[Tensor],
    limit: TraceLimit = SEQUENCES,
) -> Found:
    """The bound scan for a call, which may be new. Raises Unfusable if the core has no entry."""
    # A checkpoint's second run must get the entry that its first run took.
    if not may_be_in_checkpoint() and (found := _known(compiled, inputs, states)):
        return found
    setting = setting_of(inputs, states, torch.is_grad_enabled())
    entry, values = rewinding.find(compiled, shapes_of(inputs, states), setting, limit)
    if may_be_in_checkpoint() and (found := _known(compiled, inputs, states, entry)):
        return found
    scan, step, arguments = BoundScan(entry, inputs, states), compiled.step, [*inputs, *states]
    captured = captured_tensors(step, entry.guard, values)
    if entry.is_lasting and all(map(is_plain, arguments + captured)):
        scan.match = _matcher(entry, step, arguments, captured)
        put_first(compiled.cache.bound, _key_of(compiled, inputs, states), scan, _MAX_PER_KEY)
    compiled.cache.note_call(scan, step.attributes is None)
    return scan, values, captured


def prepare(compiled: CompiledStep, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Prepared:
    try:
        scan, values, captured = find(compiled, inputs, states)
        specialization = scan.entry.specialization
        if discovery := specialization.discovery:
            return Prepared(attributes=attributes_of(discovery, values))
        if specialization.peeled:
            return Prepared(reason=specialization.refusal, may_settle=True)
        launch = scan.launcher(compiled, [*inputs, *states], values, captured)
        return Prepared(launch, None, specialization, values, scan)
    except Unfusable as refusal:
        return Prepared(reason=refusal.anew())


def replay(
    compiled: CompiledStep, inputs: Sequence[Tensor], states: Sequence[Tensor]
) -> Results | None:
    """None if no bound scan has run such a call in one go."""
    for scan in compiled.cache.bound.find(_key_of(compiled, inputs, states)) or ():
        if results := scan.replay(compiled.step, [*inputs, *states]):
            compiled.cache.note_call(scan, is_as_written=True)
            note_spec(compiled.step, scan.entry.specialization)
            return results
    return None
