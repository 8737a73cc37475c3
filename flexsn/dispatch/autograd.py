"""The eager path through autograd. It costs a third less per call than the custom operator."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flexsn.dispatch.replay import Replay
from flexsn.host.private_torch import (
    bare_apply,
    foreach_copy,
    is_plain,
    keeps_graph,
    times_written,
    without_vmap,
)
from flexsn.ir.program import Program
from flexsn.runtime.executable import Passes, distribute
from flexsn.runtime.runner import FallBack


class Invocation(NamedTuple):
    executable: Passes
    fall_back: FallBack
    replay: Replay
    label: str | None  # Its name in a profile, if one is being taken.
    generator: Tensor | None  # Its state before the call, if the core draws from it.
    versions: list[tuple[Tensor, int]]  # The captured tensors, and how often each had been written.
    exposed: frozenset[int]  # The statics that backward computes from, and that `.data` may change.

    def to_save(self, operands: Sequence[Tensor]) -> list[Tensor]:
        """What backward should get as the operands. One launch makes all the copies."""
        saved = list(self.executable.to_save(operands))
        if shared := [index for index in self.exposed if saved[index] is operands[index]]:
            for index in shared:
                saved[index] = torch.empty_like(operands[index])
            foreach_copy([saved[i] for i in shared], [operands[i] for i in shared])
        return saved


class FusedScan(torch.autograd.Function):
    """Takes the operands, and then the learnable captured tensors, for `_through_loop`."""

    @staticmethod
    def forward(ctx: Any, call: Invocation, *tensors: Tensor) -> tuple[Tensor, ...]:
        plan = call.executable.plan
        count, flags = len(plan.needs), plan.differentiable
        made = call.executable.forward(tensors[:count], call.fall_back)
        results = made[: len(flags)]
        ctx.call, ctx.learnable = call, tensors[count:]
        ctx.save_for_backward(*call.to_save(tensors[:count]), *made[len(flags) :])
        ctx.set_materialize_grads(False)
        if untracked := plan.untracked[tensors[0].shape[0]]:
            ctx.mark_non_differentiable(*(results[result] for result in untracked))
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *gradients_of(ctx, grads)


def gradients_of(ctx: Any, grads: Sequence[Tensor | None]) -> list[Tensor | None]:
    """For each operand and each learnable tensor, from the gradients of all results."""
    saved, call, learnable = ctx.saved_tensors, ctx.call, ctx.learnable
    call.replay.note_backward()
    if not keeps_graph():
        ctx.call = ctx.learnable = None  # The layer holds the graph, so this may be a cycle.
    try:
        if call.label is None:
            return _gradients(call, saved, learnable, grads)
        with torch.profiler.record_function(f"{call.label}, backward"):
            return _gradients(call, saved, learnable, grads)
    finally:
        call.replay.unused.clear()


def rows_of(sequence: Tensor) -> tuple[Tensor, ...]:
    """An output's steps. Its scan learns which of them get no gradient, which is unlike a zero."""
    rows, node, position = sequence.unbind(), sequence.grad_fn, sequence.output_nr
    while node is not None and not hasattr(node, "call"):  # It has been laid out anew.
        node, position = node.next_functions[0]
    if node is not None and rows:
        scan: Any = node
        output = scan.part.results[position] if hasattr(scan, "part") else position

        def note(grads: Sequence[Tensor | None]) -> None:
            if scan.call and (unused := {t for t, grad in enumerate(grads) if grad is None}):
                scan.call.replay.unused[output] = unused

        rows[0].grad_fn.register_prehook(note)  # type: ignore[union-attr]
    return rows


def _has_nan(gradients: Sequence[Tensor | None], program: Program) -> bool:
    """Asking a GPU makes the host wait, so that takes a reason. A CUDA graph cannot ask at all."""
    found = [each for each in gradients if each is not None]
    if not found:
        return False
    if found[0].is_cuda and (torch.cuda.is_current_stream_capturing() or not program.is_singular):
        return False
    first, *others = (each.sum() for each in found)
    return bool(sum(others, first).isnan())


def _gradients(
    call: Invocation,
    saved: Any,
    learnable: Sequence[Tensor],
    grads: Sequence[Tensor | None],
) -> list[Tensor | None]:
    arrived = [grad for grad in grads if grad is not None]
    is_plain_pass = not torch.is_grad_enabled() and all(map(is_plain, arrived))
    if not is_plain_pass or call.replay.has_changed_for_backward():
        return _through_loop(call, saved, learnable, grads)
    schedule = call.executable.backward(arriving := tuple([grad is not None for grad in grads]))
    # A hook may have compressed a tensor, or the model may have been converted since.
    pairs = zip(saved, schedule.given, strict=False)
    given = [t if t.dtype is buffer.dtype else t.to(buffer.dtype) for t, buffer in pairs]
    made = schedule(given + arrived, call.fall_back)
    # The kernels have multiplied zeros by slopes that the loop leaves alone, and one was infinite.
    if call.replay.unused and _has_nan(made, call.executable.program):
        return _through_loop(call, saved, learnable, grads)
    plan = call.executable.plan
    operands, unreached = given[: len(plan.needs)], plan.unreached(arriving)[saved[0].shape[0]]
    return distribute(schedule, made, operands, unreached) + [None] * len(learnable)


fused_scan = bare_apply(FusedScan)


def generator_state(device: torch.device) -> Tensor | None:
    """None while a CUDA graph is captured. Each replay draws anew, and torch may forbid asking."""
    if device.type == "cpu":
        return torch.get_rng_state()
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        return None
    return torch.get_device_module(device).get_rng_state(device)


def set_generator_state(state: Tensor, device: torch.device) -> None:
    if device.type == "cpu":
        torch.set_rng_state(state)
    else:
        torch.get_device_module(device).set_rng_state(state, device)


@contextlib.contextmanager
def _rewound(state: Tensor | None, device: torch.device) -> Iterator[None]:
    devices = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(
        devices, state is not None, device_type=devices[0].type if devices else "cuda"
    ):
        if state is not None:
            set_generator_state(state, device)
        yield


def _through_loop(
    call: Invocation,
    saved: Sequence[Tensor],
    learnable: Sequence[Tensor],
    grads: Sequence[Tensor | None],
) -> list[Tensor | None]:
    """Gradients that can be differentiated again: run the loop as it would have run."""
    program, create_graph = call.executable.program, torch.is_grad_enabled()
    if any(times_written(tensor) != version for tensor, version in call.versions):
        raise RuntimeError(
            "This gradient runs the core again, but a tensor that it reads has been modified by an "
            "inplace operation since. Replace the tensor instead, or use backend='torch'."
        )
    if program.draws and call.generator is None:
        raise RuntimeError(
            "This gradient runs the core again, but the noise that it drew inside a CUDA graph "
            "cannot be drawn again. Use backend='torch' for second derivatives in such a graph."
        )
    split, count = program.num_inputs, program.num_inputs + program.num_states
    with torch.enable_grad(), without_vmap(), _rewound(call.generator, saved[0].device):
        # Aliases, so that what one argument owes to another is not counted twice.
        aliases = [tensor.view_as(tensor) for tensor in (*saved[:count], *learnable)]
        alias_of = dict(zip(map(id, learnable), aliases[count:], strict=True))
        outputs, states = call.replay.run(aliases[:split], aliases[split:count], alias_of)
    grads = [*grads[: len(outputs)], *grads[program.num_outputs :]]  # Checks lie between them.
    pairs: list[Any] = []
    for position, (y, grad) in enumerate(zip([*outputs, *states], grads, strict=True)):
        if isinstance(y, tuple) and grad is not None:
            unused = call.replay.unused.get(position, ())
            pairs += [(row, grad[t]) for t, row in enumerate(y) if t not in unused]
        else:
            pairs.append((y, grad))
    ends = [(y, grad) for y, grad in pairs if grad is not None and y.requires_grad]
    wanted = [alias for alias in aliases if alias.requires_grad]
    found = iter(
        torch.autograd.grad(
            [y for y, _ in ends], wanted, [grad for _, grad in ends], None, create_graph, True, True
        )
    )
    gradients = [next(found) if alias.requires_grad else None for alias in aliases]
    return [*gradients[:count], *[None] * (len(program.operands) - count), *gradients[count:]]
