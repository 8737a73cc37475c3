"""Puts a recording together into a `Program` and its `Prelude`."""

from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import torch

from flexsn.errors import Unfusable, shared_state
from flexsn.host.private_torch import tree_leaves
from flexsn.ir.draws import is_random
from flexsn.ir.evaluate import order_of
from flexsn.ir.ops import AtenCall, Product, View
from flexsn.ir.program import Program, ancestors
from flexsn.trace.elementwise import Shape, as_elementwise
from flexsn.trace.hoisting import Hoisted
from flexsn.trace.leaves import Leaf
from flexsn.trace.lowering import Lowering
from flexsn.trace.prelude import Prelude
from flexsn.trace.setting import Setting
from flexsn.trace.tracer import Recording


class Trace(NamedTuple):
    program: Program
    prelude: Prelude
    static_shapes: tuple[Shape, ...]
    backward_refusal: Unfusable | None  # If set, the program has no gradients.
    learnable: tuple[int, ...]  # The captured tensors that get a gradient.
    sources: dict[int, frozenset[int]]  # By operand: those of them that its gradient goes on to.
    reads_memory: bool = False  # It sees how values lie in memory, as `as_strided` does.
    checks: tuple[str, ...] = ()  # The message for each of the last outputs, if that is ever false.
    borrowed: frozenset[int] = frozenset()  # The statics that lie in a captured tensor's memory.
    weights: frozenset[int] = frozenset()  # The operands that no element-wise work reads.
    hoisted: Hoisted = Hoisted()

    @property
    def follows_layout(self) -> bool:
        """Whether other strides than the traced ones would give the loop other results."""
        return self.reads_memory or bool(self.program.draws)


def assemble(recording: Recording, setting: Setting, operators: Container[str]) -> Trace:
    """Raises Unfusable if the forward pass cannot be lowered."""
    if recording.selects and recording.sized:
        raise Unfusable("aten.index selects by a mask, and the core also asks for a size")
    _check_state_layouts(recording, setting)
    _check_generators(recording, setting.device)
    cotangents = [leaf for leaf in recording.cotangents if leaf]
    lowering = Lowering([*recording.arguments, *recording.statics, *cotangents], operators)
    results = _lower_forward(recording, setting, lowering)
    draws = tuple(lowering.calls.draws)
    gradients, backward_refusal = dict[Leaf, int](), recording.backward_refusal
    try:
        gradients = {} if backward_refusal else _lower_backward(recording, lowering)
    except Unfusable as refusal:
        backward_refusal = refusal

    builder = lowering.builder
    live = set(ancestors(builder.nodes, [*results, *draws, *gradients.values()]))
    linked = {leaf for reach in recording.reaches for leaf in reach}
    statics = [
        leaf
        for leaf in recording.statics
        if leaf in linked or (lowering.has_argument(leaf) and lowering.argument(leaf) in live)
    ]
    operands = [*recording.arguments, *statics]
    # A kernel can take a number from the host, but cannot leave one there.
    on_device = [leaf.tensor for leaf in operands if leaf.tensor.dim() or not leaf.tensor.is_cpu]
    _check_devices([*on_device, *recording.results], setting.device)
    operand_nodes = tuple(map(lowering.argument, operands))
    program = Program(
        nodes=tuple(builder.nodes),
        sources=tuple(builder.sources),
        num_inputs=setting.num_inputs,
        num_states=len(recording.arguments) - setting.num_inputs,
        operands=operand_nodes,
        names=tuple(leaf.name for leaf in operands),
        gradients=tuple(map(gradients.get, operands)),
        results=results,
        cotangents=tuple(
            lowering.argument(leaf) if leaf else None for leaf in recording.cotangents
        ),
        reaches=tuple(tuple(map(operands.index, reach)) for reach in recording.reaches),
        shape_specialised=True,
        draws=draws,
    ).pruned()
    if not lowering.has_rearranged:
        program = as_elementwise(program) or program
    return Trace(
        program,
        Prelude(tuple(recording.hoisting.calls), tuple(leaf.position for leaf in statics)),
        tuple(tuple(static.tensor.shape) for static in statics),
        backward_refusal and backward_refusal.anew(),
        tuple(sorted({source for leaf in statics if leaf in linked for source in leaf.sources})),
        {index: leaf.sources for index, leaf in enumerate(operands) if leaf in linked},
        recording.hoisting.layout_use.reads_memory,
        recording.checks,
        frozenset(i for i, leaf in enumerate(operands) if leaf.shared and leaf.position >= 0),
        _weights_of(program),
        recording.hoisting.hoisted,
    )


def _weights_of(program: Program) -> frozenset[int]:
    read = set[int]()
    for index in reversed(ancestors(program.nodes, program.results)):
        op, _, args, _ = program.nodes[index]
        is_passed_on = isinstance(op, View) and index not in read and index not in program.results
        if not (isinstance(op, (Product, AtenCall)) or is_passed_on):
            read.update(args)
    return frozenset(i for i, node in enumerate(program.operands) if node not in read)


def _lower(recording: Recording, lowering: Lowering, backward: bool) -> Sequence[Any]:
    """Lower the nodes of one pass, and give the graph's results or its gradients."""
    *nodes, output = recording.module.graph.nodes
    for node in nodes:
        if bool(node.meta.get("backward")) == backward:
            lowering.add(recording.module, node)
    ends, split = output.args[0], len(recording.results)
    return ends[split:] if backward else ends[:split]


def _lower_forward(recording: Recording, setting: Setting, lowering: Lowering) -> tuple[int, ...]:
    ends = _lower(recording, lowering, backward=False)
    results = tuple(lowering.result(end).index for end in ends)
    _check_state_updates(recording, setting, lowering, ends)
    return results


def _lower_backward(recording: Recording, lowering: Lowering) -> dict[Leaf, int]:
    pairs = zip(recording.differentiated, _lower(recording, lowering, backward=True), strict=True)
    return {
        leaf: lowering.result(end).to(leaf.tensor.dtype).index
        for leaf, end in pairs
        if end is not None
    }


def _may_have_gaps(tensor: torch.Tensor, recording: Recording) -> bool:
    """A view of an input or of a captured tensor lies in memory as the caller left it."""
    leaf = recording.hoisting.leaf_behind(tensor)
    return not tensor.is_contiguous() or (leaf is not None and leaf.shared)


def _check_state_layouts(recording: Recording, setting: Setting) -> None:
    """The step was traced on contiguous states, but in the loop the next step gets these."""
    count, use = len(recording.arguments) - setting.num_inputs, recording.hoisting.layout_use
    for state in recording.results[len(recording.results) - count :]:
        if (
            (use.by_noise and order_of(state) != sorted(order_of(state)))
            or (use.reads_memory and not state.is_contiguous())
            or (use.by_dropout_of_a_state and _may_have_gaps(state, recording))
        ):
            cause = "it draws noise or calls as_strided, and leaves a state with other strides"
            raise Unfusable(cause, advice="Return a contiguous() clone of that state.")


def _check_state_updates(
    recording: Recording, setting: Setting, lowering: Lowering, ends: Sequence[torch.fx.Node]
) -> None:
    """An in-place update of a state is harmless, unless the state shares its memory."""
    before = [lowering.memory_of(state) for state in recording.arguments[setting.num_inputs :]]
    written = [index for index, memory in enumerate(before) if memory.written]
    if not written:
        return
    results = [lowering.memory_of(end) for end in ends]
    after = results[len(results) - len(before) :]
    for index in written:  # The list grows by the states that move to a place that is written.
        memory = after[index]
        if results.count(memory) > 1 or (memory.leaf is not None and memory.leaf.shared):
            raise shared_state()
        if memory in before and before.index(memory) not in written:
            written.append(before.index(memory))
    if (attributes := recording.attributes) is None or attributes.starts():
        return
    # The caller can see a tensor in an attribute. If the step writes to it, it must stay there,
    # or be replaced for good by a first step that runs in Python.
    for index, place in enumerate(attributes.place_of_each(), len(before) - attributes.count()):
        stays, is_replaced = after[index] is before[index], after[index] not in before
        is_harmless = index not in written or (is_replaced and attributes.peels)
        is_row = place.pointer is not None  # The rows of a ring buffer turn, and all remain in it.
        if not ((stays or is_row) if place.in_place else is_harmless):
            raise shared_state()


def _check_devices(tensors: Sequence[torch.Tensor], device: torch.device) -> None:
    for tensor in tensors:
        if tensor.device != device:
            advice = f"Keep all that it reads and gives on {device}."
            raise Unfusable(f"it uses tensors on both {device} and {tensor.device}", advice=advice)


def _check_generators(recording: Recording, device: torch.device) -> None:
    """A program draws on its own device, and another device has another generator."""
    for node in recording.module.graph.nodes:
        if is_random(node.target):
            drawn = tree_leaves(node.meta["val"])[0]
            if drawn.device != device:
                cause = f"it draws random numbers on {drawn.device}, and computes on {device}"
                advice = "Draw them with `device=`, or with `rand_like` or `randn_like`."
                raise Unfusable(cause, node.meta.get("source", ""), advice)
