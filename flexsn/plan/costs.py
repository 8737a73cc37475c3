"""What it costs to compute a node again. Every choice of residuals is made from this one table."""

import math
from enum import IntEnum

import torch

from flexsn.ir.layouts import ALONG_DIMENSIONS
from flexsn.ir.ops import PRODUCT, AtenCall, Item, calls
from flexsn.plan.encoding import Contents, contents_of, encoding_of, is_packed_pooling
from flexsn.plan.scan import Scan

aten = torch.ops.aten
# A sum of so few products costs about as much as writing its result to memory and reading it back.
_FEW_TERMS = 64


class Cost(IntEnum):
    TRIVIAL = 0  # On a CPU it is cheaper to compute again than to store and load.
    ELEMENTWISE = 1  # It fuses into the kernel that reads it, as a view does.
    BY_EVENTS = 2  # A product of spikes, which costs a CPU little.
    LIGHT = 3  # It takes a pass of its own, with a little work for each element.
    EXPENSIVE = 4


_TRIVIAL = """
    add sub mul neg abs addcmul minimum maximum where _to_copy eq ne lt le gt ge
    bitwise_and bitwise_or bitwise_not
"""
_LIGHT = """
    avg_pool2d avg_pool3d _adaptive_avg_pool2d _adaptive_avg_pool3d adaptive_max_pool2d
    adaptive_max_pool3d max_pool2d_with_indices max_pool3d_with_indices max_unpool2d max_unpool3d
    native_batch_norm _native_batch_norm_legit _native_batch_norm_legit_functional
    _native_batch_norm_legit_no_training native_group_norm native_layer_norm _fused_rms_norm norm
    renorm _weight_norm_interface
    upsample_nearest1d upsample_nearest2d upsample_nearest3d upsample_linear1d upsample_bilinear2d
    upsample_bicubic2d upsample_trilinear3d
    constant_pad_nd reflection_pad1d reflection_pad2d reflection_pad3d replication_pad1d
    replication_pad2d replication_pad3d
    embedding index index_select as_strided as_strided_scatter
"""
# By name. Any other operator of a kernel is element-wise, and any other call of torch expensive.
_COSTS = {
    **dict.fromkeys(_TRIVIAL.split(), Cost.TRIVIAL),
    **dict.fromkeys((*_LIGHT.split(), *ALONG_DIMENSIONS), Cost.LIGHT),
    # A GPU adds in any order, and might not give the same bits again.
    "scatter_add": Cost.EXPENSIVE,
}


def _of_a_product(scan: Scan, index: int) -> Cost:
    op, _, args, _ = scan.nodes[index]
    if op == PRODUCT and Contents.SPIKES in contents_of(scan, args[0]):
        return Cost.BY_EVENTS
    is_sparse = any(Contents.SPARSE in contents_of(scan, arg) for arg in args[-2:])
    is_short = 0 <= scan.nodes[args[-2]].shape[-1] <= _FEW_TERMS
    return Cost.LIGHT if is_sparse or is_short else Cost.EXPENSIVE


def cost_of(scan: Scan, index: int) -> Cost:
    op, _, args, _ = scan.nodes[index]
    if op == PRODUCT or calls(op, aten.addmm.default, aten.baddbmm.default):
        return _of_a_product(scan, index)
    if isinstance(op, Item):  # Its call has the cost.
        return Cost.LIGHT
    if not isinstance(op, AtenCall):
        return min(_COSTS.get(op.name, Cost.ELEMENTWISE), Cost.ELEMENTWISE)
    if op.operator is aten.convolution.default:
        is_thin = math.prod(scan.nodes[args[1]].shape[1:]) <= _FEW_TERMS
        return Cost.LIGHT if is_thin else Cost.EXPENSIVE
    # Pooling is light, but its results take a few bits, or less than what it spares saving.
    if is_packed_pooling(scan, index) and (
        encoding_of(scan, args[0]) is not None or cost_of(scan, args[0]) is Cost.EXPENSIVE
    ):
        return Cost.EXPENSIVE
    if torch.Tag.pointwise in op.operator.tags:
        return Cost.LIGHT
    return max(_COSTS.get(op.name, Cost.EXPENSIVE), Cost.LIGHT)
