"""The path of an ordinary call, which goes straight to the kernels."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from flexsn.dispatch import rewinding
from flexsn.dispatch.autograd import Invocation, fused_scan, generator_state
from flexsn.dispatch.call import Prepared, captured_tensors, checked, operands_of
from flexsn.dispatch.compiled_step import CompiledStep
from flexsn.dispatch.layouts import check_layout, layout_of
from flexsn.dispatch.orders import in_order, orders_for
from flexsn.dispatch.parts import parts_of, scan_in_parts
from flexsn.dispatch.refusal import refused
from flexsn.dispatch.replay import Replay
from flexsn.errors import Unfusable
from flexsn.host.private_torch import is_plain, is_profiling, times_written
from flexsn.ir.program import Program
from flexsn.runtime.constants import on_device
from flexsn.runtime.executable import still_among
from flexsn.specialize.discovery import attributes_of
from flexsn.specialize.entry import Hit
from flexsn.stepping.loop import Results
from flexsn.stepping.written_states import obstacle_to_writing
from flexsn.trace.setting import Setting, setting_of, shapes_of


def launcher(
    compiled: CompiledStep,
    hit: Hit,
    inputs: Sequence[Tensor],
    states: Sequence[Tensor],
    setting: Setting,
) -> Callable[[], Results]:
    """A function that launches the entry's kernels on these tensors. Raises Unfusable."""
    step = compiled.step
    trace, operands, x = hit.entry.trace, [*inputs, *states], inputs[0]
    program, device, grad = trace.program, setting.device, setting.grad
    captured = captured_tensors(step, hit.guard, hit.values) if hit.guard.tensors else []
    if step.attributes and (why := obstacle_to_writing(step, operands + captured, hit.values)):
        raise Unfusable(why[0], advice=why[1])
    operands = operands_of(trace.prelude, program.linked, operands, captured, hit.guard, hit.values)
    if not all(map(is_plain, operands)):
        raise Unfusable("it gets a sparse or lazy tensor, or one of a subclass")
    if trace.follows_layout:
        check_layout(trace, layout_of(inputs, states))
    if not operands[0].is_cpu:
        operands = on_device(operands, device)
    passing = _only_passed_on(program, operands, x.shape[0]) if grad and program.waits else {}
    needs = tuple([t.requires_grad for t in operands]) if grad else (False,) * len(operands)
    still = still_among(inputs)
    executable = hit.entry.executable(needs, still).for_call(operands)
    compiled.cache.last_steps, compiled.cache.last_still = x.shape[0], still
    orders = orders_for(compiled, hit.entry, inputs, states, setting)
    label = compiled.label() if is_profiling() else None

    def train() -> list[Tensor]:
        generator = generator_state(device) if program.draws else None
        versions = [(t, times_written(t)) for t in captured if not t.is_inference()]
        # Only a replay multiplies by a weight again. The loop's backward reads it as it then is.
        exposed = trace.borrowed if executable.plan.replays else trace.borrowed - trace.weights
        replay, kept = Replay(step, hit), _for_backward(operands, program.num_inputs)
        call = Invocation(
            executable, compiled.reporter(), replay, label, generator, versions, exposed
        )
        if step.is_a_loop_body and len(parts := parts_of(executable)) > 1:
            return scan_in_parts(call, parts, kept, captured, trace)
        return [*fused_scan(call, *kept, *[captured[i] for i in trace.learnable])]

    def launch() -> Results:
        results = train() if executable.trains else executable.forward(operands, compiled.report)
        for position, state in passing.items():
            results[position] = state.clone()
        if orders is not None:
            results = [*map(in_order, results, orders)]
        outputs = results[: program.num_outputs]
        outputs = checked(outputs, trace.checks) if trace.checks else outputs
        return outputs, results[program.num_outputs :]

    return launch if label is None else torch.profiler.record_function(label)(launch)


def _for_backward(operands: list[Tensor], num_inputs: int) -> list[Tensor]:
    """Backward computes from the inputs again, so it gets a copy of one that NumPy can write to.

    It gets an alias of any other leaf, whose `data` may be replaced meanwhile.
    """
    kept = []
    for position, tensor in enumerate(operands):
        is_input = position < num_inputs
        if tensor.is_inference() or (is_input and not tensor.untyped_storage().resizable()):
            tensor = _copy_of(tensor)
        elif is_input and tensor.is_leaf:
            tensor = tensor[...]
        kept.append(tensor)
    return kept


def _copy_of(tensor: Tensor) -> Tensor:
    """A step that `expand` has repeated is copied once."""
    is_repeated = tensor.dim() and tensor.stride(0) == 0 and not tensor.requires_grad
    return tensor[:1].clone().expand(tensor.shape) if is_repeated else tensor.clone()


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


def prepare(
    compiled: CompiledStep, inputs: Sequence[Tensor], states: Sequence[Tensor], may_peel: bool
) -> Prepared:
    setting = setting_of(inputs, states, torch.is_grad_enabled())
    try:
        hit = rewinding.find(compiled, shapes_of(inputs, states), setting)
        specialization = hit.entry.specialization
        if discovery := specialization.discovery:
            return Prepared(attributes=attributes_of(discovery, hit.values))
        if specialization.peeled and may_peel:
            return Prepared()
        launch = launcher(compiled, hit, inputs, states, setting)
        return Prepared(launch, None, specialization, hit.values, hit.entry)
    except Unfusable as refusal:
        return refused(compiled, inputs, states, refusal.anew())
