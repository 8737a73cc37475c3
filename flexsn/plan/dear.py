"""Tells the work that is too dear to run again from that which is cheaper than keeping it."""

import math
from collections.abc import Collection

import torch

from flexsn.ir.layouts import ALONG_DIMENSIONS
from flexsn.ir.ops import CAST, DIV, MUL, PRODUCT, AtenCall, Item, View, calls, is_elementwise
from flexsn.plan.encoding import encoding_of, is_packed_pooling
from flexsn.plan.scan import Scan
from flexsn.plan.split import cycles_of

aten = torch.ops.aten
# A sum of so few products costs about as much as writing its result to memory and reading it back.
_FEW_TERMS = 64
# An operator with one of these in its name does a little work for each element.
_LIGHT = ("pool", "norm", "upsample", "pad", "embedding", "index_select", "as_strided")


def is_mostly_zero(scan: Scan, index: int) -> bool:
    """Whether a value is made of spikes, which may have been scaled, pooled or delayed."""
    following = {carry.node: carry.next for carry in scan.carries}
    pending, seen = [index], set[int]()
    while pending:
        if (index := pending.pop()) in seen:
            continue
        seen.add(index)
        op, dtype, args, shape = scan.nodes[index]
        if isinstance(op, Item) or (isinstance(op, AtenCall) and "pool" in op.name):
            pending += args[:1] if not isinstance(op, Item) or op.position == 0 else ()
        elif not dtype.is_floating_point and shape:
            return True
        elif index in following:
            pending.append(following[index])
        elif op in (CAST, MUL, DIV) or isinstance(op, View):
            pending += args[:1] if op == DIV else args
    return False


def _is_dear(scan: Scan, index: int) -> bool:
    op, _, args, _ = scan.nodes[index]
    if op == PRODUCT or calls(op, aten.addmm.default, aten.baddbmm.default):
        terms = scan.nodes[args[-2]].shape[-1]
        return not (0 <= terms <= _FEW_TERMS or any(is_mostly_zero(scan, a) for a in args[-2:]))
    if calls(op, aten.convolution.default):
        return math.prod(scan.nodes[args[1]].shape[1:]) > _FEW_TERMS
    # This is light work, but its results take a few bits, or less than what it spares keeping.
    if is_packed_pooling(scan, index):
        return encoding_of(scan, args[0]) is not None or _is_dear(scan, args[0])
    if not isinstance(op, AtenCall) or torch.Tag.pointwise in op.operator.tags:
        return False
    # On a GPU `scatter_add` adds in any order, and so might not give the same bits again.
    is_named = op.name in ALONG_DIMENSIONS - {"scatter_add"} | {"index"}
    return not (is_named or any(word in op.name for word in _LIGHT))


def dear_nodes(forward: Scan) -> set[int]:
    return {index for index in forward.live() & forward.varying() if _is_dear(forward, index)}


def drawn_masks(forward: Scan) -> set[int]:
    """The comparisons of noise, as in rate coding. With their bits, a replay needs no noise."""
    nodes, drawn = forward.nodes, set(forward.drawn)
    masks = (index for index in forward.live() if nodes[index].dtype is torch.bool)
    return {i for i in masks if is_elementwise(nodes[i].op) and drawn.intersection(nodes[i].args)}


def results_of(forward: Scan, spared: Collection[int]) -> set[int]:
    """What a replay must be given, so that it runs none of the `spared` nodes again.

    Giving it a value on a cycle opens that cycle. The other products and calls on it would then run
    for many steps at once, and might round otherwise than they did. So those are spared too.
    """
    nodes, found = forward.nodes, set(spared)
    for cycle in cycles_of(forward):
        if found.intersection(cycle):
            found |= {i for i in cycle if nodes[i].op == PRODUCT or type(nodes[i].op) is AtenCall}
    items = {i: node.args[0] for i, node in enumerate(nodes) if isinstance(node.op, Item)}
    return found.difference(items.values()) | {i for i, call in items.items() if call in found}
