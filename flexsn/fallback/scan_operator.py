"""PyTorch's `scan` operator: a prototype, so it is used only where it is known to be right."""

from collections.abc import Sequence

import torch
from torch import Tensor

from flexsn.host import private_torch
from flexsn.stepping.plain_loop import Results
from flexsn.stepping.step import Step, widened

# `scan` leans on torch's internals. Add a release once all of test_scan_operator.py passes on it.
_RELEASES = ("2.13.0", "2.14.1", "2.15.0", "2.16.0")

USABLE = torch.__version__.partition("+")[0] in _RELEASES and not private_torch.MISSING["scan"]

if USABLE:
    # Inductor may overwrite the saved tensors that are "donated" to a backward graph. It knows
    # them by position, and applies the same positions to the arguments of a loop's body. So the
    # body overwrites weights, or the zeros from which several layers sum their gradients.
    # Nothing is donated in a graph that has an operator with this tag. This one does nothing.
    _library = torch.library.Library("flexsn", "FRAGMENT")
    _library.define("forbid_donation(Tensor after) -> ()", tags=(torch.Tag.inplace_view,))
    _library.impl("forbid_donation", lambda after: None, "CompositeExplicitAutograd")
    torch.fx.node.has_side_effect(torch.ops.flexsn.forbid_donation.default)


def is_safe(device: torch.device, values: Sequence[object]) -> bool:
    """Whether `scan` may go into the graph that Dynamo is tracing. Call it outside that graph.

    Any backend may hand the graph on to Inductor, so the answer is the same for all of them.
    """
    if not USABLE or device.type != "cpu":
        return False
    graph = private_torch.dynamo_graph()
    return (
        # Inductor reads the loop's counter with item(), which takes `fullgraph` or
        # `capture_scalar_outputs`.
        graph.shape_env.allow_scalar_outputs
        # Inside another higher-order operator, `forbid_donation` may go unseen.
        and graph.is_root_tracer()
        # There is no telling how an exported program will be compiled.
        and not graph.export
        # It cannot take a symbolic float.
        and private_torch.symbolic_floats().isdisjoint(v for v in values if type(v) is float)
    )


@torch.compiler.assume_constant_result
def is_in_body() -> bool:
    """Whether Dynamo is tracing the body of a `scan`."""
    return USABLE and "scan" in private_torch.enclosing_operators()


def scan(
    step: Step, inputs: Sequence[Tensor], states: Sequence[Tensor], captured: Sequence[Tensor]
) -> Results:
    """The operator forbids aliases and in-place updates, and needs something to carry."""

    def fresh(tensors: Sequence[Tensor]) -> list[Tensor]:
        return [tensor.clone(memory_format=torch.contiguous_format) for tensor in tensors]

    def combine(carry: list[Tensor], step_inputs: list[Tensor]) -> Results:
        outputs, following = step.apply(step_inputs, fresh(carry[: len(states)]))
        return fresh(following or carry), fresh(outputs)

    initial = [widened(state) for state in states] or [torch.zeros((), device=inputs[0].device)]
    tracked = [tensor for tensor in (*inputs, *states, *captured) if tensor.requires_grad]
    if tracked and torch.is_grad_enabled():
        # Dynamo drops the backward of an autograd.Function on a carry that needs no gradient
        # at the first step, and says nothing. Taking off this zero makes every carry need one.
        zero = tracked[0][None][:0].sum()
        initial = [state - zero.to(state) for state in initial]
    finals, outputs = private_torch.scan(combine, fresh(initial), list(inputs))
    if torch.is_grad_enabled():
        # Right after the operator, so that both stay in one piece when DDP splits the graph.
        torch.ops.flexsn.forbid_donation.default(finals[0].detach())
    return list(outputs), list(finals[: len(states)])
