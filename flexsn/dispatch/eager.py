"""The path of an ordinary call, which goes straight to the kernels."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from flexsn.dispatch import rewinding
from flexsn.dispatch.autograd import Invocation, fused_scan, generator_state
from flexsn.dispatch.call import Prepared, captured_tensors, operands_of
from flexsn.dispatch.compiled_step import CompiledStep
from flexsn.dispatch.layouts import check_layout, layout_of
from flexsn.dispatch.parts import parts_of, scan_in_parts
from flexsn.dispatch.refusal import refused
from flexsn.errors import Unfusable
from flexsn.host.private_torch import is_plain, times_written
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
    needs = tuple([t.requires_grad for t in operands]) if grad else (False,) * len(operands)
    still = still_among(inputs)
    executable = hit.entry.executable(needs, still).for_call(operands)
    compiled.cache.last_steps, compiled.cache.last_still = x.shape[0], still

    def launch() -> Results:
        if executable.trains:
            generator = generator_state(device) if program.draws else None
            versions = [(t, times_written(t)) for t in captured if not t.is_inference()]
            call = Invocation(executable, compiled.reporter(), step, hit, generator, versions)
            kept = [t.clone() if t.is_inference() else t for t in operands]
            if step.is_a_loop_body and len(parts := parts_of(executable)) > 1:
                results = scan_in_parts(call, parts, kept, captured)
            else:
                results = [*fused_scan(call, *kept, *[captured[i] for i in trace.learnable])]
        else:
            results = executable.forward(operands, compiled.report)
        return results[: program.num_outputs], results[program.num_outputs :]

    return launch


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
