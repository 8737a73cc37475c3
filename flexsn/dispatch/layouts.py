"""Refuses a call whose tensors lie in memory so that the loop would give other results.

A step is traced on contiguous inputs and states. Noise is drawn in the order of memory, and
`as_strided` reads memory as it lies. On CUDA, dropout draws another mask for a tensor with gaps.
So a trace with any of these holds for some layouts only.
"""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from flexsn.errors import Unfusable
from flexsn.trace.assembly import Trace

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
