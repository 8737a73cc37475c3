"""Makes a scan agree with the loop on how tensors lie in memory, on the way in and on the way out.

A step is traced on contiguous inputs and states. Noise is drawn in the order of memory, and
`as_strided` reads memory as it lies. On CUDA, dropout draws another mask for a tensor with gaps.
So a trace with any of these holds for some layouts only.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.dispatch.call import CompiledStep
from flexsn.errors import Unfusable
from flexsn.ir.evaluate import order_of
from flexsn.specialize.entry import Entry
from flexsn.specialize.specializer import result_orders
from flexsn.stepping.plain_loop import follows_the_input
from flexsn.trace.assembly import Trace
from flexsn.trace.setting import Orders, Setting, shapes_of

# They are plain text, so that Dynamo can pass them on.
CONTIGUOUS = "contiguous"
SPACED = "spaced"  # The dimensions are in order, with gaps or repeats, as in a batch-first step.
PERMUTED = "permuted"  # The dimensions lie in another order, as with channels last.


def layout_of(
    inputs: Sequence[Tensor], states: Sequence[Tensor], hint: Callable[[Any], int] = int
) -> str:
    """The least regular among the layouts of one step's tensors."""
    layout = CONTIGUOUS
    for position, tensor in enumerate((*inputs, *states)):
        is_input, extent, inner = position < len(inputs), 1, 0
        for dim in range(tensor.dim() - 1, int(is_input) - 1, -1):
            size, stride = hint(tensor.shape[dim]), hint(tensor.stride(dim))
            if size != 1 and 0 < stride < inner:
                return PERMUTED
            if size != 1 and is_input and stride != extent:  # The loop clones its states.
                layout = SPACED
            extent, inner = extent * size, stride if size != 1 and stride else inner
    return layout


def has_permuted(inputs: Sequence[Tensor], states: Sequence[Tensor]) -> bool:
    """As `layout_of`, but quick for the usual tensors."""
    are_contiguous = all(map(Tensor.is_contiguous, (*inputs, *states)))
    return not are_contiguous and layout_of(inputs, states) == PERMUTED


def check_layout(trace: Trace, layout: str) -> None:
    advice = "Make them contiguous()."
    if trace.program.draws and layout == PERMUTED:
        cause = "it draws noise, which the loop lays out as its permuted input or state"
        raise Unfusable(cause, advice=advice)
    if trace.reads_memory and layout != CONTIGUOUS:
        cause = (
            "it calls as_strided, asks for a layout, or calls CUDA's dropout on an input, and its "
            "inputs or states are not contiguous"
        )
        raise Unfusable(cause, advice=advice)


# Lays a scan's results out in memory as the loop's are, since `view` and `dropout` can tell. A
# kernel writes in the order of its input. Torch's operators each have rules of their own, which
# only a trace with the call's layouts can follow.


_MOST_TRACES = 4  # The states' layouts settle within a step or two.
# By the rank of a sequence: the one other layout that `torch.stack` takes over from its steps.
_CHANNELS_LAST = {5: torch.channels_last, 6: torch.channels_last_3d}


def orders_for(
    compiled: CompiledStep,
    entry: Entry,
    inputs: Sequence[Tensor],
    states: Sequence[Tensor],
    setting: Setting,
) -> Orders | None:
    """Those of one step's results. It is None if all tensors have their dimensions in order."""
    if not (entry.specialization.permutes or has_permuted(inputs, states)):
        return None
    is_a_layer = not compiled.step.is_a_loop_body
    fresh = [is_a_layer and follows_the_input(state, inputs[0]) for state in states]
    if is_a_layer and all(fresh) and len(inputs) == 1 and not entry.trace.program.shape_specialised:
        return None  # All results follow the one input, as the kernel's do.
    rows = [tuple(dim - 1 for dim in order_of(x) if dim) for x in inputs]
    pairs = zip(states, fresh, strict=True)
    given = (*rows, *(rows[0] if is_fresh else tuple(order_of(s)) for s, is_fresh in pairs))
    if given not in entry.orders:
        shapes, arguments, found = shapes_of(inputs, states), given, None
        for _ in range(_MOST_TRACES):
            found = result_orders(compiled.step, shapes, setting, entry.backend, arguments)
            if found is None or arguments == (then := (*rows, *found[len(found) - len(states) :])):
                break
            arguments = then
        entry.orders[given] = found
    return entry.orders[given]


def in_order(tensor: Tensor, order: Sequence[int]) -> Tensor:
    """The tensor, or a copy whose last dimensions lie in this order. Time may lie anywhere."""
    lead = tensor.dim() - len(order)
    if [dim - lead for dim in order_of(tensor) if dim >= lead] == [*order]:
        return tensor
    whole = [*range(lead), *(lead + dim for dim in order)]
    return tensor.permute(whole).contiguous().permute([*map(whole.index, range(len(whole)))])


def _has_channels_last(sequence: Tensor) -> bool:
    kept = _CHANNELS_LAST.get(sequence.dim())
    if kept is None or sequence.is_contiguous() or sequence.shape[0] == 0:
        return False
    return sequence[0].is_contiguous(memory_format=kept)


def as_stacked(parts: Sequence[Tensor]) -> Tensor:
    """Runs of an output's steps, joined and laid out as `torch.stack` would do with the steps."""
    if parts[0].layout != torch.strided:
        return torch.cat(list(parts))
    if not all([_has_channels_last(part) for part in parts]):  # noqa: C419
        return (parts[0] if len(parts) == 1 else torch.cat(list(parts))).contiguous()
    if len(parts) == 1:
        return parts[0]
    return torch.cat([part.flatten(0, 1) for part in parts]).unflatten(0, (-1, parts[0].shape[1]))
