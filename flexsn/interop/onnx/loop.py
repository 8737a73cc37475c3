"""The `Scan` or the `Loop` around a step.

Compilers of ONNX to C unroll a `Scan`, and take no `Loop`. But only a `Loop` can run no steps, as
after a peeled one at T = 1, so that serves a length that is left free.
"""

import itertools
from collections.abc import Sequence

import onnx_ir as ir
import torch
from onnx_ir import Value

from flexsn.host.private_onnx import recording
from flexsn.interop.onnx.step import step
from flexsn.interop.onnx.writer import NodeWriter, Sizes, argument, fresh, typed
from flexsn.ir.program import Program, ancestors


def _sizes(value: Value) -> Sizes:
    assert value.shape is not None
    return tuple(size if isinstance(size, int) else None for size in value.shape)


def _common_shape(
    g: NodeWriter, program: Program, operands: Sequence[Value]
) -> tuple[Value, Sizes]:
    """What the operands of an element-wise step broadcast to, and what is known of that now."""
    shapes = [_sizes(each)[i < program.num_inputs :] for i, each in enumerate(operands)]
    columns = itertools.zip_longest(*(shape[::-1] for shape in shapes), fillvalue=1)
    sizes = tuple(next((n for n in column if n != 1), 1) for column in columns)[::-1]
    if None not in sizes:
        return g.constant(sizes), sizes
    spread = g.of(torch.bool).constant(False)
    for position, operand in enumerate(operands):
        spread = g.Expand(spread, g.Shape(operand, start=int(position < program.num_inputs)))
    return g.Shape(spread), sizes


def _node_shape(
    g: NodeWriter, shape: Sequence[int], batch: Value, known: int | None
) -> tuple[Value, Sizes]:
    """A shaped program's node. `known` is the batch size, unless that is left free."""
    sizes = tuple(size if size >= 0 else known and -size * known for size in shape)
    return g.sizes(shape, batch) if None in sizes else g.constant(sizes), sizes


def _scalars(g: NodeWriter, program: Program, operands: Sequence[Value]) -> dict[int, Value]:
    """The floats that are the same for all neurons and steps, by node.

    The loop carries these, which hides their values. Torch's exporter would otherwise drop
    `+ 1e-9` and `* 0.999999`, and ONNX Runtime would regroup the arithmetic around them.
    """
    statics = [*zip(program.operands, operands, strict=True)]
    statics = statics[program.num_inputs + program.num_states :]
    scalars = {index: value for index, value in statics if not _sizes(value)}
    live = [(i, program.nodes[i]) for i in ancestors(program.nodes, program.results)]
    return {
        index: g.of(node.dtype).constant(node.value) if node.is_constant else scalars[index]
        for index, node in live
        if node.dtype.is_floating_point and (node.is_constant or index in scalars)
    }


def loop(program: Program, operands: Sequence[Value]) -> list[Value]:
    """The output sequences and the final states."""
    g, nodes, split = NodeWriter(*recording()), program.nodes, program.num_outputs
    inputs, given = program.num_inputs, dict(zip(program.operands, operands, strict=True))
    states = program.operands[inputs : inputs + program.num_states]
    # Sizes that are fixed are written as constants, since compilers of ONNX to C need them all.
    length, known, *_ = *_sizes(operands[0]), 1
    steps = g.Shape(operands[0], end=1) if length is None else g.constant([length])
    batch = g.Shape(operands[0], start=1, end=2) if known is None else g.constant([known])
    if program.shaped:
        shapes = [_node_shape(g, nodes[i].shape, batch, known) for i in program.results]
    else:
        shapes = [_common_shape(g, program, operands)] * len(program.results)
    firsts = {i: g.Expand(given[i], shapes[split + k][0]) for k, i in enumerate(states)}
    state_sizes = {i: shapes[split + k][1] for k, i in enumerate(states)}
    scalars = _scalars(g, program, operands)
    firsts |= scalars

    body, t = NodeWriter([], g.opset), argument("t", torch.int64, ())
    carried = {i: argument("carried", nodes[i].dtype, state_sizes.get(i, ())) for i in firsts}
    timed = {i: given[i] for i in program.operands[:inputs]}
    if length:
        rows = {i: argument("row", nodes[i].dtype, _sizes(x)[1:]) for i, x in timed.items()}
    else:
        rows = {i: body.Gather(x, t, axis=0) for i, x in timed.items()}
    results, ends = step(body, program, given | rows | carried, batch), []
    for index, value, (shape, sizes) in zip(program.results, results, shapes, strict=True):
        whole = not program.shaped and set(states).intersection(ancestors(nodes, [index]))
        end = body.Identity(value) if whole else body.Expand(value, shape)
        if program.shaped:  # ONNX infers too large a size after pooling with `ceil_mode`.
            end = body.Reshape(end, shape, allowzero=1)
        ends.append(typed(end, nodes[index].dtype, sizes))
    kept = [typed(body.Identity(carried[i]), nodes[i].dtype, ()) for i in scalars]
    outputs = [*ends[split:], *kept, *ends[:split]]
    if length:
        arguments = [*carried.values(), *rows.values()]
        graph = ir.Graph(arguments, outputs, nodes=body.nodes, name=fresh("step"))
        given_to_it = [*firsts.values(), *timed.values()]
        made = g.node("Scan", given_to_it, len(outputs), body=graph, num_scan_inputs=inputs)
    else:
        going = argument("on", torch.bool, ())
        still_going = typed(body.Identity(going), torch.bool, ())
        arguments = [t, going, *carried.values()]
        graph = ir.Graph(arguments, [still_going, *outputs], nodes=body.nodes, name=fresh("step"))
        limits = [g.Squeeze(steps), g.of(torch.bool).constant(True)]
        made = g.node("Loop", [*limits, *firsts.values()], len(outputs), body=graph)
    for position, (value, end) in enumerate(zip(made, outputs, strict=True)):
        time = [length] if position >= len(firsts) else []
        value.type, value.shape = end.type, ir.Shape([*time, *_sizes(end)])
    sequences = [  # After no steps, the loop does not know their sizes.
        g.Reshape(sequence, g.Concat(steps, shape, axis=0), allowzero=1)
        for sequence, (shape, _) in zip(made[len(firsts) :], shapes, strict=False)
    ]
    return [*sequences, *made[: len(states)]]
