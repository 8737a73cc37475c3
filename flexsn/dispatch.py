"""Chooses how one call runs: as fused kernels, through the `scan` operator, or as the loop."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.fx.experimental.symbolic_shapes import optimization_hint

from flexsn import ops, serialize
from flexsn.backends.registry import resolve
from flexsn.capture.watch import Watch
from flexsn.errors import ArgumentError, DeviceError, FusionError, ShapeError, Unfusable
from flexsn.fallback import Results, higher_order_scan, loop
from flexsn.function import FusedScan, Invocation, is_plain
from flexsn.specializer import Found, Specializer, strict_message
from flexsn.step import Step, widened
from flexsn.trace.prelude import Prelude
from flexsn.trace.tracer import Setting, is_tracing
from flexsn.verdict import CoreFailure, Shapes, Verdict


class Owner(Protocol):
    strict: bool
    _backend: str
    _specializer: Specializer

    def _step(self) -> Step: ...


def run(owner: Owner, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Results:
    """The output sequences and the final states."""
    step, states = owner._step(), [widened(state) for state in states]
    dynamo = torch.compiler.is_dynamo_compiling()
    if _takes_the_loop(owner._backend, dynamo):
        return _checked_loop(step, inputs, states)
    heads: list[list[Tensor]] = []
    while True:
        may_peel = len(heads) <= len(states)
        path = _staged if dynamo or _is_observed(inputs[0]) else _eager
        results = path(owner, step, inputs, states, may_peel)
        if results is not None:
            break
        # The first step changes the type or shape of a state, so the scan starts after it.
        outputs, states = results = loop(step, [x[:1] for x in inputs], states)
        if inputs[0].shape[0] <= 1:
            break
        heads.append(outputs)
        inputs = [x[1:] for x in inputs]
    if not heads:
        return results
    return [torch.cat(parts) for parts in zip(*heads, results[0], strict=True)], results[1]


def _takes_the_loop(backend: str, dynamo: bool) -> bool:
    if backend == "torch" or torch._C._are_functorch_transforms_active():
        return True
    return not dynamo and (backend == "hop" or is_tracing() or forward_ad._current_level >= 0)


def _is_observed(x: Tensor) -> bool:
    """Whether something records the operators that run, or there is no memory behind `x`."""
    recorded = torch.compiler.is_exporting() or torch.jit.is_tracing()
    return recorded or torch._C._len_torch_dispatch_stack() > 0 or x.is_meta


def setting_of(inputs: Sequence[Tensor], states: Sequence[Tensor], grad: bool) -> Setting:
    device, autocast = inputs[0].device, None
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        autocast = torch.get_autocast_dtype(device.type)
    dtypes = tuple([tensor.dtype for tensor in (*inputs, *states)])
    return Setting(len(inputs), dtypes, device, grad, autocast)


def _shapes_of(inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Shapes:
    return (*[x.shape[1:] for x in inputs], *[state.shape for state in states])


def find(owner: Owner, step: Step, shapes: Shapes, setting: Setting) -> Found:
    """Raises Unfusable if no kernel runs on this device."""
    backend = "cpu" if owner._backend == "hop" else resolve(owner._backend, setting.device.type)
    if backend is None:
        raise Unfusable(f"there are no kernels for {setting.device.type} devices")
    return owner._specializer.find(step, shapes, setting, backend)


def _captured(step: Step, watch: Watch, values: Sequence[Tensor]) -> list[Tensor]:
    return step.swapped([values[index] for index in watch.tensors])


def _eager(
    owner: Owner, step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor], may_peel: bool
) -> Results | None:
    """None if the first step must run on its own."""
    shapes, grad = _shapes_of(inputs, states), torch.is_grad_enabled()
    setting, specializer = setting_of(inputs, states, grad), owner._specializer
    complain = functools.partial(specializer.complain, step, owner.strict)
    specializer.last = shapes, setting
    try:
        found = find(owner, step, shapes, setting)
        verdict = found.case.verdict
        if verdict.settled and may_peel:
            return None
        if verdict.refusal is not None or verdict.trace is None:
            raise verdict.refusal.with_traceback(None)  # type: ignore[union-attr]
        captured = _captured(step, found.watch, found.values)
        operands = [*inputs, *states, *verdict.trace.prelude.run(captured)]
        if not all(map(is_plain, operands)):
            raise Unfusable("it gets a sparse or lazy tensor, or one of a subclass")
        if any(t.device != setting.device for t in operands[1 : len(shapes)]):
            raise Unfusable("its inputs and states are on different devices")
        needs = tuple([grad and operand.requires_grad for operand in operands])
        executable = found.case.executable(needs)
    except Unfusable as refusal:
        reason = refusal
    else:
        if executable.trains:
            read = [found.values[index] for index in found.watch.tensors]
            pairs = [pair for pair in zip(read, captured, strict=True) if pair[1].requires_grad]
            call = Invocation(executable, complain, step, found, [old for old, _ in pairs])
            operands = [t.clone() if t.is_inference() else t for t in operands]
            results = list(FusedScan.apply(call, *operands, *[new for _, new in pairs]))
        else:
            results = executable.forward(operands, complain)
        split = executable.program.num_outputs
        return results[:split], results[split:]
    if not isinstance(reason, CoreFailure):
        complain(reason)
        return _checked_loop(step, inputs, states)
    looped = _checked_loop(step, inputs, states)  # If the fault is the user's, this raises it.
    complain(reason)
    return looped


def _checked_loop(step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor]) -> Results:
    if torch.compiler.is_dynamo_compiling():
        return loop(step, inputs, states)
    try:
        return loop(step, inputs, states)
    except RuntimeError as error:
        if "must match the size of tensor" in str(error):
            _name_the_misfit(step, tuple(inputs[0].shape[1:]), error)
        raise


def _name_the_misfit(step: Step, shape: tuple[int, ...], error: RuntimeError) -> None:
    """torch's message has the sizes of one dimension, and not which parameter is meant."""
    walk = step.walk()
    misfits = [
        f"`{walk.name_of(index)}` has the shape {tuple(walk.values[index].shape)}"
        for index in walk.tensors
        if any(
            size != own and 1 not in (size, own)
            for size, own in zip(shape[::-1], walk.values[index].shape[::-1], strict=False)
        )
    ]
    if misfits:
        raise ShapeError(
            f"A captured tensor must broadcast against one step, which has the shape {shape}, but "
            f"{' and '.join(misfits)}. For a value per channel of an image, use (C, 1, 1). {error}"
        ) from error


class _Staging(NamedTuple):
    """A verdict in plain values, which Dynamo can take as constants."""

    watch: Watch = Watch((), ())
    verdict: Verdict = Verdict(())
    program: str | None = None
    prelude: Prelude = Prelude((), ())
    outputs: int = 0
    error: tuple[type[Exception], str] | None = None


@torch.compiler.assume_constant_result
def _stage(owner: Owner, shapes: Shapes, fields: tuple, training: bool, may_peel: bool) -> _Staging:  # type: ignore[type-arg]
    """Under `torch.compile` this runs once, for real, while the caller is being traced."""
    step, setting = owner._step(), Setting(*fields)
    owner._specializer.last = shapes, setting
    try:
        case, watch, values = find(owner, step, shapes, setting)
    except (ArgumentError, DeviceError) as error:
        return _Staging(error=(type(error), str(error)))
    except Unfusable as missing:
        verdict, watch, values = Verdict(shapes, refusal=missing), Watch((), ()), []
    else:
        verdict = case.verdict
    trace, refusal = verdict.trace, verdict.refusal
    staging = _Staging(watch, verdict._replace(trace=None, refusal=None))
    if owner._backend == "hop" or (verdict.settled and may_peel):
        return staging
    if trace is not None and refusal is None:
        training |= any(tensor.requires_grad for tensor in _captured(step, watch, values))
        refusal = trace.backward_refusal if training and setting.grad else None
        if refusal is None:
            text, outputs = serialize.dumps(trace.program), trace.program.num_outputs
            return staging._replace(program=text, prelude=trace.prelude, outputs=outputs)
    assert refusal is not None
    if owner.strict:
        message = strict_message(step.signature.name, refusal)
        return staging._replace(error=(FusionError, message))
    owner._specializer.complain(step, False, refusal)
    return staging


def _hint(size: int | Tensor) -> int:
    """A size's present value, without a guard on it. `torch.jit.trace` gives sizes as tensors."""
    return int(size) if isinstance(size, Tensor) else optimization_hint(size)


def _staged(
    owner: Owner, step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor], may_peel: bool
) -> Results | None:
    """The path that ends up in a graph. None if the first step must run on its own."""
    dynamo, grad = torch.compiler.is_dynamo_compiling(), torch.is_grad_enabled()
    # A graph that is not Dynamo's has no guards, so it must be ready for any use.
    reusable = torch.compiler.is_exporting() or not dynamo
    shapes = _shapes_of(inputs, states)
    hints = tuple([tuple([_hint(n) for n in shape]) for shape in shapes])
    training = torch.compiler.is_exporting() or any(t.requires_grad for t in (*inputs, *states))
    setting = setting_of(inputs, states, grad or reusable)
    staging = _stage(owner, hints, tuple(setting), training, may_peel)
    if staging.error is not None and (owner.strict or staging.error[0] is not FusionError):
        raise staging.error[0](staging.error[1])
    # Dynamo makes guards of these two checks. They fail only if the graph itself has changed
    # something that the core reads.
    values = staging.watch.read(step.root)
    if values is None or not staging.verdict.fits(shapes):
        return loop(step, inputs, states)
    if staging.verdict.settled and may_peel:
        return None
    if staging.program is not None:
        statics = staging.prelude.run(_captured(step, staging.watch, values))
        operands = [*inputs, *states, *statics]
        needs = [grad and operand.requires_grad for operand in operands]
        made = ops.scan(staging.program, owner._backend, operands, needs)
        split = staging.outputs
        return made[:split], made[split : split + len(states)]
    if dynamo and staging.verdict.scannable and inputs[0].shape[0] > 0:
        return higher_order_scan(step, inputs, states)
    return _checked_loop(step, inputs, states)
