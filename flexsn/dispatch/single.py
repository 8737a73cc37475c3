"""The path of a single step, which takes a kernel only where that pays and nothing else changes.

One that is trained stays plain. Its spike lies on autograd's path to its next state, where hooks
and `retain_grad` see the gradient of the reset, and one node for the whole step would hide that.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from flexsn.dispatch import bound, route
from flexsn.dispatch.call import CompiledStep
from flexsn.dispatch.layouts import PERMUTED, layout_of
from flexsn.errors import Unfusable
from flexsn.host.private_torch import unseen_by_dynamo
from flexsn.ir.program import Program
from flexsn.specialize.cache import SINGLE_STEPS
from flexsn.stepping.plain_loop import Results
from flexsn.stepping.step import widened
from flexsn.trace.tracer import is_tracing

SMALLEST = 1 << 15  # Elements. On fewer, a few plain operators can cost less than a layer's checks.
_SMALL = f"it has fewer than {SMALLEST:,} elements"
_TRAINED = "its gradients are recorded"


def run(
    compiled: CompiledStep, inputs: Sequence[Tensor], states: Sequence[Tensor]
) -> Results | None:
    """None if the plain step should run, as it does under torch.compile, which fuses it itself."""
    if torch.compiler.is_compiling():
        return None
    outcome = _SMALL if inputs[0].numel() < SMALLEST else _attempt(compiled, inputs, states)
    if not is_tracing():
        compiled.cache.plain_step_reason = outcome if isinstance(outcome, str) else None
    return None if isinstance(outcome, str) else outcome


def _is_tracked(tensors: Sequence[Tensor]) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def _aliases(program: Program) -> bool:
    """Whether the plain step returns one of its arguments, or one tensor twice."""
    groups = program.results[: program.num_outputs], program.results[program.num_outputs :]
    return any(len({*group} - {*program.operands}) < len(group) for group in groups)


@unseen_by_dynamo
def _attempt(
    compiled: CompiledStep, inputs: Sequence[Tensor], states: Sequence[Tensor]
) -> Results | str:
    """The results, or why there are none."""
    if not route.is_eager(compiled.backend, inputs[0]):
        return "the backend or one of torch's modes asks for that"
    if (obstacle := route.obstacle_among(inputs, states)) is not None:
        return obstacle[0]
    if _is_tracked([*inputs, *states]):
        return _TRAINED
    inputs, states = [x[None] for x in inputs], [widened(s) for s in states]
    try:
        scan, values, captured = bound.find(compiled, inputs, states, SINGLE_STEPS)
        program = scan.entry.trace.program
        if _is_tracked(captured):
            return _TRAINED
        if program.shape_specialised:
            return "it mixes neurons, draws noise, or has an operator that kernels lack"
        if _aliases(program):
            return "it returns one of its arguments, or one tensor twice"
        if layout_of(inputs, [*states, *captured]) == PERMUTED:
            return "a tensor is permuted, as with channels last, and a kernel would keep that order"
        launch = scan.launcher(compiled, [*inputs, *states], values, captured)
    except Unfusable as refusal:
        return str(refusal)
    outputs, states = launch()
    return [y.squeeze_(0) for y in outputs], states
