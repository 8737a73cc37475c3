"""In which operands each operator is linear. A sum of its results can move into those."""

from collections.abc import Collection

import torch

from flexsn.ir.ops import PRODUCT, AtenCall, Pointwise, View
from flexsn.ir.program import Node

aten = torch.ops.aten

# Each row lists the groups of operands in which the operator is linear, when the rest are fixed.
_LINEAR: dict[object, tuple[tuple[int, ...], ...]] = {
    "_to_copy": ((0,),),
    "neg": ((0,),),
    "add": ((0, 1),),
    "sub": ((0, 1),),
    "mul": ((0,), (1,)),
    "div": ((0,),),
    "addcmul": ((0, 1), (0, 2)),
    "where": ((1, 2),),
    PRODUCT: ((0,), (1,)),
    aten.sum.dim_IntList: ((0,),),
    aten.mean.dim: ((0,),),
    aten.as_strided.default: ((0,),),
    aten.slice_scatter.default: ((0, 1),),
    aten.diagonal_scatter.default: ((0, 1),),
    aten.as_strided_scatter.default: ((0, 1),),
}


def linear_group(node: Node, moving: Collection[int]) -> tuple[int, ...]:
    """The positions of some operands in which a node is linear, among which are all of `moving`.

    It is empty if there are none. The operands must be floats, which the caller checks.
    """
    op = node.op
    if isinstance(op, View):
        return tuple(range(len(node.args)))
    key = op.row if isinstance(op, Pointwise) else op.operator if isinstance(op, AtenCall) else op
    return next((group for group in _LINEAR.get(key, ()) if {*group}.issuperset(moving)), ())
