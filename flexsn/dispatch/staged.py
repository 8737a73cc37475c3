"""The path of a call that is recorded into a graph, as by `torch.compile` and `torch.export`.

Dynamo traces this file, and turns its checks into guards. `staging` does the work that it cannot.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from flexsn.backends.registry import BACKENDS
from flexsn.capture.guard import Guard
from flexsn.dispatch import rewinding
from flexsn.dispatch.call import CompiledStep, Prepared, captured_tensors, checked, operands_of
from flexsn.dispatch.layouts import layout_of
from flexsn.dispatch.refusal import CHANGED_BY_GRAPH, loop, pinned
from flexsn.dispatch.staging import Request, Staging, collect, stage
from flexsn.fallback import scan_operator
from flexsn.host.private_torch import (
    CONSTANT_FLOATS,
    behind_proxy,
    buffers_of,
    is_exporting,
    is_unbounded,
    size_hint,
    statically_known_true,
)
from flexsn.plan.division import Job, size_of
from flexsn.runtime import ops, priority
from flexsn.specialize.discovery import attributes_of
from flexsn.stepping.effects import obstacle_to_writing
from flexsn.stepping.plain_loop import Results
from flexsn.stepping.step import Step
from flexsn.trace.setting import setting_of, shapes_of

# Divides the steps of a recorded call, whose graph must know which tensors training keeps. Dynamo
# traces this file. A division is right for any sizes, but suits only those near its own.


_RANGE = 16  # One graph serves long jobs until they have grown by this factor.


@torch.compiler.assume_constant_result
def _choose(
    program: str,
    backend: str,
    device: torch.device,
    needs: tuple[bool, ...],
    steps: int,
    shapes: tuple[tuple[int, ...], ...],
    chosen: str,
) -> tuple[int, ...]:
    """The bounds on the first input's elements for which a division is made, and its fields."""
    executable = ops.executable_of(program, backend, device, needs)
    job = Job(steps, size_of(executable.program.shape_specialised, shapes), device)
    job_bytes = job.steps * executable.step_bytes(job.size)
    if not executable.trains or not job_bytes:
        return ()
    elements = steps * size_of(False, shapes[:1])
    least, most = 0, int(elements * BACKENDS[executable.backend].block_bytes / job_bytes)
    while most < elements:
        least, most = most, max(most, 1) * _RANGE
    return (least, most, *map(int, executable.division(job, chosen) or ()))


def division_of(
    program: str,
    backend: str,
    inputs: Sequence[Tensor],
    states: Sequence[Tensor],
    needs: Sequence[bool],
) -> list[int]:
    """The fields of the division, or none if the steps run as a whole."""
    x = inputs[0]
    shapes = [*[each.shape[1:] for each in inputs], *[each.shape for each in states]]
    hints = tuple([tuple([size_hint(size) for size in shape]) for shape in shapes])
    steps = size_hint(x.shape[0])
    found = _choose(program, backend, x.device, tuple(needs), steps, hints, priority.current)
    if found and torch.compiler.is_dynamo_compiling():
        elements = 1
        for size in x.shape:  # A guard must not narrow a range that the user has declared.
            elements = elements * (size if is_unbounded(size) else size_hint(size))
        _guard(elements, found[0], found[1])
    return list(found[2:])


def _guard(elements: int, least: int, most: int) -> bool:
    """Dynamo compiles again when a branch would be taken otherwise."""
    if least > 0 and elements <= least:
        return False
    return True if elements <= most else False  # noqa: SIM210


def prepare(compiled: CompiledStep, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Prepared:
    staging, ticket = _staging_of(compiled, inputs, states)
    if staging.error is not None:
        kind, message = staging.error
        raise kind(message)
    if staging.refusal is not None:
        return Prepared(reason=staging.refusal)
    step, discovery = compiled.step, staging.specialization.discovery
    peels = staging.unsettled is not None
    unsettled = Prepared(
        reason=staging.unsettled, may_settle=True, draws=staging.specialization.draws
    )
    unrolled = Prepared(functools.partial(loop, step, inputs, states))
    # These are right for any sizes, and checking the sizes would fix an exported batch.
    if is_exporting() and (peels or staging.falls_back):
        return unsettled if peels else unrolled
    if staging.scannable and inputs[0].shape[0] > 0:
        return Prepared(functools.partial(_by_scan_operator, staging, step, inputs, states))
    values = _checked(staging, step, inputs, states)
    if values is not None and discovery is not None:
        attributes = attributes_of(discovery, values, ticket)
        if torch.compiler.is_dynamo_compiling():
            rewinding.watch_attributes(attributes)
        return Prepared(None, attributes, draws=staging.specialization.draws)
    if values is not None and peels:
        return unsettled
    if values is not None and staging.program is not None:
        read = [*inputs, *states, *captured_tensors(step, staging.guard, values)]
        if (obstacle := obstacle_to_writing(step, read, values)) is not None:
            return Prepared(reason=obstacle)
        run = functools.partial(_by_program, compiled, staging, values, inputs, states)
        return Prepared(run, None, staging.specialization, values, draws=staging.program.draws)
    return unrolled if staging.falls_back else Prepared(reason=CHANGED_BY_GRAPH)


def _has_guards() -> bool:
    """Only Dynamo's graphs have. Any other may later be trained, or be given another length."""
    return torch.compiler.is_dynamo_compiling() and not is_exporting()


def _staging_of(
    compiled: CompiledStep, inputs: Sequence[Tensor], states: Sequence[Tensor]
) -> tuple[Staging, str]:
    """The staging, and under Dynamo the ticket by which a later one can refer to it."""
    dynamo, exporting = torch.compiler.is_dynamo_compiling(), is_exporting()
    # After a graph break, Dynamo would compile `size_hint` by itself, and keep its first result.
    shapes = tuple(
        [
            tuple([size_hint(size) if dynamo or type(size) is not int else size for size in shape])
            for shape in shapes_of(inputs, states)
        ]
    )
    grad = torch.is_grad_enabled() or not _has_guards()
    setting = setting_of(inputs, states, grad, any_batch=True)
    trains = exporting or any([t.requires_grad for t in (*inputs, *states)])  # noqa: C419
    layout = layout_of(inputs, states, size_hint if dynamo or exporting else int)
    attributes = compiled.step.attributes
    found_by, starts = ("", ()) if attributes is None else (attributes.ticket, attributes.starts())
    steps = size_hint(inputs[0].shape[0])
    request = Request(trains, dynamo, layout, steps, found_by, starts)
    if not dynamo:
        return stage(compiled, shapes, setting, request), ""
    ticket = _for_real(compiled.owner, compiled.stage, shapes, tuple(setting), tuple(request))
    return collect(ticket), ticket


def _for_real(owner: Any, function: Callable[..., str], *args: Any) -> str:
    """Before torch 2.13, the guard is put on this frame's variable `owner`."""
    return function(*args)


def _by_program(
    compiled: CompiledStep,
    staging: Staging,
    values: Sequence[Any],
    inputs: Sequence[Tensor],
    states: Sequence[Tensor],
) -> Results:
    program, guard, device = staging.program, staging.guard, inputs[0].device
    assert program is not None
    if is_exporting():
        sizes = zip(inputs, staging.specialization.sizes, strict=False)
        inputs = [pinned(x, (None, *fixed)) for x, fixed in sizes]
    arguments, captured = [*inputs, *states], captured_tensors(compiled.step, guard, values)
    operands = operands_of(program.prelude, program.linked, arguments, captured, guard, values)
    # A CUDA graph would keep for good a value that the operator read on the host.
    operands = [tensor.to(device) if tensor.dim() == 0 else tensor for tensor in operands]
    needs = [torch.is_grad_enabled() and operand.requires_grad for operand in operands]
    if program.draws and not _has_guards():  # It cannot run again to keep more for backward.
        needs = list(program.linked)
    steps = inputs[0].shape[0]
    options: dict[str, Any] = {}
    if _has_guards() and statically_known_true(steps == (hint := size_hint(steps))):
        options["fixed_steps"] = hint
    if any(needs) and not is_exporting():
        division = division_of(program.text, compiled.backend, inputs, states, needs)
        if division:
            options["division"] = division
    made = ops.scan(program.text, compiled.backend, operands, needs, **options)
    split = program.num_outputs
    if is_exporting() and not torch.compiler.is_dynamo_compiling():
        _assign_buffers(compiled.step, values, made[split : split + len(states)])
    return checked(made[:split], program.checks), made[split : split + len(states)]


def _assign_buffers(step: Step, values: Sequence[Any], finals: Sequence[Tensor]) -> None:
    """Export learns of a buffer's new value only from an assignment to the module's attribute."""
    if (attributes := step.attributes) is None or attributes.starts():
        return
    modules = {id(buffers_of(each)): each for each in values if isinstance(each, nn.Module)}
    held = attributes.holding(finals[len(finals) - attributes.count() :])
    for holder, place, value in zip(attributes.holders, attributes.places, held, strict=True):
        if id(holder) in modules and not place.in_place:
            setattr(modules[id(holder)], place.key, value)


def _by_scan_operator(
    staging: Staging, step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor]
) -> Results:
    with CONSTANT_FLOATS:  # The operator cannot take a symbolic one.
        if (values := _checked(staging, step, inputs, states)) is not None:
            captured = captured_tensors(step, staging.guard, values)
            if step.specs is not None:  # The operator's body may not add to that list.
                step.specs.append(staging.specialization.spec or ())
                step = step._replace(specs=None)
            return scan_operator.scan(step, inputs, states, captured)
    return loop(step, inputs, states)


def _checked(
    staging: Staging, step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor]
) -> list[Any] | None:
    """What the core reads, or None if the graph itself has changed it. This makes the guards."""
    guard = staging.guard if torch.compiler.is_dynamo_compiling() else _past_proxies(staging.guard)
    values = guard.check(step.root())
    return values if staging.specialization.fits(shapes_of(inputs, states)) else None


def _past_proxies(guard: Guard) -> Guard:
    """The trace saw the modules themselves."""

    def past_a_proxy(get: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        return lambda holder, key: behind_proxy(get(holder, key))

    lookups = [lookup._replace(get=past_a_proxy(lookup.get)) for lookup in guard.lookups]
    return guard._replace(lookups=tuple(lookups))
