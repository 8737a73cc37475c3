"""Chooses which values of the forward pass the backward pass gets, and which it computes again."""

from collections.abc import Callable, Collection, Sequence

from flexsn.ir.ops import CAST, PRODUCT, AtenCall, Cat, Item, View, calls
from flexsn.ir.program import Node, ancestors
from flexsn.plan.cut import minimum_cut
from flexsn.plan.scan import Kind, Scan
from flexsn.trace.lowering import IGNORE_THEIR_INPUT

# On a CPU these are cheaper to compute again than to store and load.
_CHEAP = {"add", "sub", "mul", "neg", "abs", "addcmul", "minimum", "maximum", "where", "_to_copy"}
_CHEAP |= {"eq", "ne", "lt", "le", "gt", "ge", "bitwise_and", "bitwise_or", "bitwise_not"}


def _is_costly(node: Node) -> bool:
    return node.op == PRODUCT or isinstance(node.op, (AtenCall, Item))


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


def choose_stored(
    forward: Scan,
    backward: Scan,
    cotangents: Collection[int],
    shaped: bool,
    on_tape: bool,
    bits_of: Callable[[int], int],
) -> list[int]:
    """The nodes to store. `backward` is given the states, and has all nodes of `forward` too.

    A tape is written by a replay in the same kernel, so what is dear there is not computed twice.
    """
    nodes, needed = backward.nodes, _read_by(backward, cotangents)
    computed, varying = _computed_by(forward), forward.varying()
    if shaped:  # Work that only backward needs would be a further piece of the forward pass.
        needed = computed.intersection(ancestors(nodes, needed, computed))
    fixed = {*(carry.node for carry in forward.carries), *forward.drawn, *forward.ordered}
    fixed |= {index for index in computed & varying if _is_costly(nodes[index])}
    if on_tape:
        replayed = ancestors(nodes, [carry.next for carry in forward.carries])
        fixed |= {i for i in replayed if nodes[i].args and nodes[i].op.name not in _CHEAP}
    inputs = [end.node for end in forward.given if end.buffer.kind is Kind.SEQUENCE]
    return minimum_cut(nodes, needed, inputs, fixed, bits_of)


def is_cheap_to_replay(forward: Scan) -> bool:
    """Whether a network's only costly work is products that take spikes.

    On a CPU those cost little, and everything else that it could keep is as large as its input.
    """
    nodes, varying = forward.nodes, forward.varying()
    costly = [nodes[i] for i in _computed_by(forward) & varying if _is_costly(nodes[i])]
    takes_spikes = (node.op == PRODUCT and forward.is_spike(node.args[0]) for node in costly)
    return not forward.ordered and bool(costly) and all(takes_spikes)
