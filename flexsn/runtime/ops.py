"""The custom operators that stand for a fused scan in compiled and exported graphs.

Exported programs name them, so their schemas are a file format. `scan` takes a program's
operands, and gives its results and then what backward needs, for the operands in `needs`.
A graph that is guarded on the number of steps gives it as `fixed_steps`, and one that trains on
long sequences gives the fields of a `Division`. No exported graph has either.
"""

import functools
import logging
import weakref
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.backends.geometry import CHECKPOINT_PADDING
from flexsn.backends.registry import BACKENDS, NAMES, resolve
from flexsn.backends.statements import arities
from flexsn.errors import Unfusable
from flexsn.ir import serialize
from flexsn.plan.division import Division
from flexsn.plan.residuals import Policy
from flexsn.plan.scan import Buffer, Kind
from flexsn.runtime.executable import Executable, Passes, distribute
from flexsn.runtime.schedule import Pass

logger = logging.getLogger("flexsn")


@functools.lru_cache(maxsize=256)
def _load(program: str, backend: str, needs: tuple[bool, ...]) -> Executable:
    loaded = serialize.loads(program, arities(BACKENDS[backend].table))
    if len(needs) != len(loaded.operands):
        raise ValueError(f"Expected {len(loaded.operands)} flags in needs, but got {len(needs)}.")
    return Executable(loaded, backend, needs)


def executable_of(
    program: str, backend: str, device: torch.device, needs: Sequence[bool]
) -> Executable:
    kernel = resolve(backend, device) if backend in NAMES else None
    if kernel is None:
        raise ValueError(f"flexsn has no backend {backend!r} for tensors on {device}.")
    return _load(program, kernel, tuple(needs))


def _passes(
    program: str,
    backend: str,
    first: Tensor,
    needs: Sequence[bool],
    fixed_steps: int = 0,
    division: Sequence[int] | None = None,
) -> Passes:
    chosen = Division(division[0], division[1], Policy(division[2])) if division else None
    return executable_of(program, backend, first.device, needs).divided(chosen, fixed_steps)


_reported: weakref.WeakSet[Unfusable] = weakref.WeakSet()


def _run(passes: Passes, direction: Pass, given: Sequence[Tensor]) -> list[Tensor]:
    made = direction(_as_declared(given, direction.given))
    for refusal in passes.target.failures:
        if refusal not in _reported:
            _reported.add(refusal)
            logger.warning("A compiled or exported neuron runs step by step: %s", refusal)
    return made


def _as_declared(tensors: Sequence[Tensor], buffers: Sequence[Buffer]) -> list[Tensor]:
    """Inductor copies the host's numbers to a CUDA graph together, in their widest type."""
    pairs = zip(tensors, buffers, strict=False)
    return [t if t.dim() else t.to(b.dtype) for t, b in pairs] + [*tensors[len(buffers) :]]


@torch.library.custom_op("flexsn::scan", mutates_args=())
def scan(
    program: str,
    backend: str,
    operands: list[Tensor],
    needs: list[bool],
    *,
    fixed_steps: int = 0,
    division: list[int] | None = None,
) -> list[Tensor]:
    executable = executable_of(program, backend, operands[0].device, needs)
    if executable.trains:
        passes = _passes(program, backend, operands[0], needs, fixed_steps, division)
    else:  # It keeps nothing, so the graph need not know how its steps are divided.
        passes = executable.chosen_for(operands)
    made = _run(passes, passes.forward, operands)
    for buffer, tensor in zip(passes.forward.made, made, strict=True):
        if buffer.kind is Kind.CHECKPOINTS:
            tensor[-CHECKPOINT_PADDING:] = 0  # An operator's results must be repeatable.
    return made


@scan.register_fake
def _(
    program: str, backend: str, operands: list[Tensor], needs: list[bool], **options: Any
) -> list[Tensor]:
    return _passes(program, backend, operands[0], needs, **options).forward.empty(operands)


@torch.library.custom_op("flexsn::scan_backward", mutates_args=())
def scan_backward(
    program: str,
    backend: str,
    given: list[Tensor],
    needs: list[bool],
    arriving: list[bool],
    *,
    fixed_steps: int = 0,
    division: list[int] | None = None,
) -> list[Tensor]:
    """`given` is the operands, what `scan` kept, and the gradients of the `arriving` results."""
    passes = _passes(program, backend, given[0], needs, fixed_steps, division)
    return _run(passes, passes.backward(tuple(arriving)), given)


@scan_backward.register_fake
def _(
    program: str,
    backend: str,
    given: list[Tensor],
    needs: list[bool],
    arriving: list[bool],
    **options: Any,
) -> list[Tensor]:
    passes = _passes(program, backend, given[0], needs, **options)
    return passes.backward(tuple(arriving)).empty(given)


def _setup_context(ctx: Any, inputs: Any, keyword_only_inputs: Any, output: list[Tensor]) -> None:
    ctx.options = dict(keyword_only_inputs)
    ctx.program, ctx.backend, operands, ctx.planned = inputs
    ctx.needs = [operand.requires_grad for operand in operands]
    passes = _passes(ctx.program, ctx.backend, operands[0], ctx.needs, **ctx.options)
    if passes.program.draws and ctx.needs != list(ctx.planned):  # It cannot be run again.
        ctx.needs = list(ctx.planned)
        passes = _passes(ctx.program, ctx.backend, operands[0], ctx.needs, **ctx.options)
    residuals = output[len(passes.program.results) :]
    # To compare a symbolic length would narrow the range that an exported program takes.
    steps = operands[0].shape[0]
    untracked = passes.plan.untracked[steps if isinstance(steps, int) else 0]
    ctx.save_for_backward(*operands, *residuals)
    ctx.mark_non_differentiable(*residuals, *(output[result] for result in untracked))
    ctx.set_materialize_grads(False)


def _backward(ctx: Any, grads: list[Tensor | None]) -> tuple[Any, ...]:
    program, backend, needs, saved = ctx.program, ctx.backend, ctx.needs, ctx.saved_tensors
    operands, residuals = list(saved[: len(needs)]), saved[len(needs) :]
    passes = _passes(program, backend, operands[0], needs, **ctx.options)
    flags = passes.plan.differentiable
    if needs != list(ctx.planned):  # An exported model is trained otherwise than it was exported.
        residuals = scan(program, backend, operands, needs, **ctx.options)[len(flags) :]
    arriving = [flag and grad is not None for grad, flag in zip(grads, flags, strict=False)]
    # A sparse gradient comes from an embedding or a gather that reads the results.
    pairs = zip(grads, flags, strict=False)
    arrived = [grad.to_dense() for grad, flag in pairs if flag and grad is not None]
    given = [*operands, *residuals, *arrived]
    made = scan_backward(program, backend, given, needs, arriving, **ctx.options)
    unreached = passes.plan.unreached(tuple(arriving))[operands[0].shape[0]]
    return None, None, distribute(passes.backward(tuple(arriving)), made, operands, unreached), None


scan.register_autograd(_backward, setup_context=_setup_context)
