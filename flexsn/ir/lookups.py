"""The operators that read a table at some indices, and those that give the table's gradient.

One call can serve all steps, if it gets the indices of all.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from flexsn.ir.ops import AtenCall

aten = torch.ops.aten


class Put(NamedTuple):
    """The positions of two operands. All others are indices."""

    terms: int
    base: int | None  # They are added to this, or else to zeros.


TAKES = (aten.embedding.default, aten.index.Tensor, aten.index_select.default, aten.gather.default)
PUTS: dict[Any, Put] = {
    aten.embedding_dense_backward.default: Put(0, None),
    aten.index_put.default: Put(-1, 0),
    aten.index_add.default: Put(-1, 0),
    aten.scatter_add.default: Put(-1, 0),
}


def picks(call: AtenCall, timed: Sequence[bool]) -> bool:
    """Whether it is one of those, on a constant table. `timed` tells which operands vary."""
    if (
        call.operator is aten.embedding_dense_backward.default
    ):  # Or it scales by each step's counts.
        return all(timed) and not call.args[4]
    if call.operator is aten.index_put.default and call.args[3:4] != (True,):
        return False  # It assigns, and does not add.
    if call.operator in PUTS:
        return not timed[0] and timed[-1] and any(timed[1:-1])
    return call.operator in TAKES and not timed[0]
