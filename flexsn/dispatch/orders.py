"""Lays a scan's results out in memory as the loop's are, since `view` and `dropout` can tell.

A kernel writes in the order of its input. Torch's operators each have rules of their own, which
only a trace with the call's layouts can follow.
"""

from collections.abc import Sequence

from torch import Tensor

from flexsn.dispatch.compiled_step import CompiledStep
from flexsn.dispatch.layouts import has_permuted
from flexsn.ir.layouts import order_of
from flexsn.specialize.entry import Entry
from flexsn.specialize.specializer import result_orders
from flexsn.trace.setting import Orders, Setting, shapes_of

_MOST_TRACES = 4  # The states' layouts settle within a step or two.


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
    if not compiled.step.is_a_loop_body and not any(any(state.stride()) for state in states):
        return None  # A layer's fresh states are one number each, and so follow its input.
    rows = [tuple(dim - 1 for dim in order_of(x) if dim) for x in inputs]
    given = (*rows, *(tuple(order_of(state)) for state in states))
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
