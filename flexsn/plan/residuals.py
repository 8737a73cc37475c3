"""Chooses the residuals: the values that forward saves for backward, which recomputes the rest."""

import math
from collections.abc import Callable, Collection, Container, Iterable, Sequence
from enum import IntEnum

import networkx as nx
import torch

from flexsn.ir.evaluate import ALONG_DIMENSIONS
from flexsn.ir.ops import CAST, PRODUCT, AtenCall, Cat, Item, View, calls, is_elementwise
from flexsn.ir.program import Node, ancestors
from flexsn.plan.encoding import Contents, contents_of, encoding_of, is_packed_pooling
from flexsn.plan.scan import Kind, Scan
from flexsn.plan.split import cycles_of
from flexsn.trace.lowering import IGNORE_THEIR_INPUT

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


class Policy(IntEnum):
    """What the forward pass saves of each step, besides the inputs."""

    EVERYTHING = 0  # All that backward reads, so that nothing runs again.
    EXPENSIVE = 1  # The noise, and the results of convolutions and dense products.
    NOISE = 2  # Only that, since drawing again would give other numbers.
    # The states every few steps. One kernel recomputes the steps between them, within the cache.
    CHECKPOINTS = 3


def _computed_by(forward: Scan) -> set[int]:
    """A call with several results has computed all of them."""
    live = forward.live() | {*forward.drawn}
    items = (i for i, node in enumerate(forward.nodes) if isinstance(node.op, Item))
    return live | {index for index in items if forward.nodes[index].args[0] in live}


def _read_by(backward: Scan, cotangents: Collection[int]) -> set[int]:
    """The values that no gradient flows into, and that a gradient meets or an end takes."""
    live, inputs_of = backward.live(), backward.inputs_of()
    flowing = {*cotangents, *(carry.node for carry in backward.carries)}
    met = {end.node for end in backward.made}
    for index in sorted(live):
        if index in flowing or not flowing.isdisjoint(inputs_of(index)):
            flowing.add(index)
            met.update(inputs_of(index))
    return met - flowing


def _owner_of(nodes: Sequence[Node], index: int) -> int:
    """The node whose memory this one has in the plain loop."""
    op, dtype, args, _ = nodes[index]
    is_view = isinstance(op, View) and not isinstance(op, Cat)
    is_expanded = op == CAST and nodes[args[0]].dtype is dtype
    return _owner_of(nodes, args[0]) if is_view or is_expanded else index


def saved_by_the_loop(forward: Scan, backward: Scan, cotangents: Collection[int]) -> list[Node]:
    """The tensors that autograd keeps of each step of the plain loop, beside the inputs."""
    nodes, computed = backward.nodes, _computed_by(forward)
    read = computed.intersection(ancestors(nodes, _read_by(backward, cotangents), computed))
    following = {carry.node: carry.next for carry in forward.carries}
    owners = {_owner_of(nodes, index) for index in read}
    owners = {_owner_of(nodes, following.get(index, index)) for index in owners}
    made = (owners & forward.varying()).difference(end.node for end in forward.given)
    # The program has a blank in the place of what pooling keeps and never looks at.
    poolings = (nodes[i] for i in backward.live() if calls(nodes[i].op, *IGNORE_THEIR_INPUT))
    return [*(nodes[index] for index in made), *(nodes[each.args[1]] for each in poolings)]


def _minimum_cut(
    nodes: Sequence[Node],
    needed: Iterable[int],
    inputs: Container[int],
    fixed: Container[int],
    bits_of: Callable[[int], int],
) -> list[int]:
    """The values to store, besides the inputs, from which all that is `needed` can be computed.

    An input only has to be read, and anything else written and then read. The values in `fixed`
    cannot be recomputed. Of equally cheap cuts, this is the one with least left to recompute.
    """
    needed = set(needed)
    network = nx.DiGraph()
    network.add_nodes_from(["forward", "backward"])
    varying = set()
    for index in ancestors(nodes, needed, fixed):
        node = nodes[index]
        tails = [(arg, "out") for arg in node.args if arg in varying]
        if index in inputs or index in fixed:
            network.add_edge("forward", (index, "in"))
        elif not tails:
            continue
        varying.add(index)
        network.add_edges_from((tail, (index, "in")) for tail in tails)
        cost = bits_of(index) * abs(math.prod(node.shape)) * (1 if index in inputs else 2)
        network.add_edge((index, "in"), (index, "out"), capacity=cost)
        if index in needed:
            network.add_edge((index, "out"), "backward")
    flow = nx.algorithms.flow.boykov_kolmogorov
    _, (before, after) = nx.minimum_cut(network, "forward", "backward", flow_func=flow)
    cut = (i for i in sorted(varying) if (i, "in") in before and (i, "out") in after)
    return [index for index in cut if index not in inputs]


def choose_stored(
    forward: Scan,
    backward: Scan,
    cotangents: Collection[int],
    shape_specialised: bool,
    in_scratch: bool,
    bits_of: Callable[[int], int],
) -> list[int]:
    """The nodes to store. `backward` is given the states, and has all nodes of `forward` too.

    Scratch is filled by a remat loop in the same kernel, so expensive work there is not done twice.
    """
    nodes, needed = backward.nodes, _read_by(backward, cotangents)
    computed, varying = _computed_by(forward), forward.varying()
    if (
        shape_specialised
    ):  # Work that only backward needs would be a further piece of the forward pass.
        needed = computed.intersection(ancestors(nodes, needed, computed))
    fixed = {*(carry.node for carry in forward.carries), *forward.drawn, *forward.ordered}
    fixed |= {index for index in computed & varying if cost_of(forward, index) > Cost.ELEMENTWISE}
    if in_scratch:
        recomputed = ancestors(nodes, [carry.next for carry in forward.carries])
        fixed |= {i for i in recomputed if nodes[i].args and cost_of(forward, i) > Cost.TRIVIAL}
    inputs = [end.node for end in forward.given if end.buffer.kind is Kind.SEQUENCE]
    return _minimum_cut(nodes, needed, inputs, fixed, bits_of)


def is_cheap_to_rematerialise(forward: Scan) -> bool:
    """Whether all that a network does besides element-wise work is products of spikes.

    Everything else that it could save is as large as its input.
    """
    costs = (cost_of(forward, index) for index in _computed_by(forward) & forward.varying())
    return not forward.ordered and max(costs, default=Cost.TRIVIAL) is Cost.BY_EVENTS


def not_recomputed(forward: Scan, policy: Policy) -> set[int]:
    """The values that the policy saves, for a scan that recomputes a block from them.

    Giving it a value on a cycle opens that cycle. The other products and calls on it would then run
    for many steps at once, and might round otherwise than they did. So those are saved too.
    """
    nodes, live, drawn = forward.nodes, forward.live(), set(forward.drawn)
    # With the bits of a comparison of noise, as in rate coding, the noise itself is not needed.
    masks = (i for i in live if nodes[i].dtype is torch.bool and is_elementwise(nodes[i].op))
    found = {*drawn, *forward.ordered, *(i for i in masks if drawn.intersection(nodes[i].args))}
    if policy is Policy.EXPENSIVE:
        found |= {i for i in live & forward.varying() if cost_of(forward, i) is Cost.EXPENSIVE}
    for cycle in cycles_of(forward):
        if found.intersection(cycle):
            found |= {i for i in cycle if nodes[i].op == PRODUCT or type(nodes[i].op) is AtenCall}
    items = {i: node.args[0] for i, node in enumerate(nodes) if isinstance(node.op, Item)}
    return found.difference(items.values()) | {i for i, call in items.items() if call in found}
