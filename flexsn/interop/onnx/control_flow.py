"""The `Scan` or the `Loop` around a step.

Compilers of ONNX to C unroll a `Scan`, and take no `Loop`. But only a `Loop` can run no steps, as
after a peeled one at T = 1, so that serves a length that is left free.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import onnx_ir as ir
import torch
from onnx_ir import Value

from flexsn.host.private_onnx import recording
from flexsn.interop.onnx.calls import call
from flexsn.interop.onnx.table import row_of
from flexsn.interop.onnx.writer import NoCounterpart, NodeWriter, Sizes, argument, fresh, typed
from flexsn.ir.ops import (
    CAST,
    PRODUCT,
    RESHAPE,
    AtenCall,
    Cat,
    Item,
    Noise,
    PerBatch,
    Permute,
    Size,
    Slice,
    is_random,
)
from flexsn.ir.program import COMPUTE_TYPE, Node, Program, ancestors


def _elementwise(
    g: NodeWriter, node: Node, operands: Sequence[Node], args: Sequence[Value]
) -> Value:
    pairs = zip(args, operands, strict=True)
    wide = [g.cast(arg, x.dtype, COMPUTE_TYPE[x.dtype]) for arg, x in pairs]
    dtype = COMPUTE_TYPE[operands[-1].dtype]
    return row_of(node.op.name, dtype)(g.of(dtype), *wide)


def _index(g: NodeWriter, index: Size, batch: Value) -> Value:
    return g.Mul([index.factor], batch) if isinstance(index, PerBatch) else g.constant([index])


def _value(
    g: NodeWriter,
    node: Node,
    operands: Sequence[Node],
    args: list[Any],
    batch: Value,
    used: Sequence[int],
) -> Any:
    op = node.op
    if is_random(op):
        name = f"aten.{op.method if isinstance(op, Noise) else op.name}"
        advice = "Draw the noise outside the layer, and pass it as a further input."
        raise NoCounterpart(f"{name} with torch's random numbers", advice)
    if isinstance(op, AtenCall):
        results = call(g, op, operands, args, batch, used)
        return results if len(results) > 1 else results[0]
    if isinstance(op, Item):
        return args[0][op.position] if isinstance(args[0], list) else args[0]
    if node.is_constant:
        return g.of(node.dtype).constant(node.value)
    if node.op == CAST:
        value = g.cast(args[0], operands[0].dtype, node.dtype)
        spreads = node.shape != operands[0].shape
        return g.Expand(value, g.sizes(node.shape, batch)) if spreads else value
    if node.op == RESHAPE:
        return g.Reshape(args[0], g.sizes(node.shape, batch), allowzero=1)
    if isinstance(op, Permute):
        return g.Transpose(args[0], perm=list(op.dims))
    if isinstance(op, Slice):
        dim, start, stop, stride = (
            _index(g, index, batch) for index in (op.dim, op.start, op.stop, op.step)
        )
        return g.Slice(args[0], start, stop, dim, stride)
    if isinstance(op, Cat):
        return g.Concat(*args, axis=op.dim)
    if node.op == PRODUCT:
        wide = COMPUTE_TYPE[node.dtype]
        return g.cast(g.MatMul(*(g.cast(x, node.dtype, wide) for x in args)), wide, node.dtype)
    return _elementwise(g, node, operands, args)


def step(g: NodeWriter, program: Program, given: dict[int, Value], batch: Value) -> list[Value]:
    """The results, from the values of the operands and of any other nodes."""
    values, live = dict(given), list(ancestors(program.nodes, program.results))
    items = [
        (n.args[0], n.op.position)
        for n in (program.nodes[i] for i in live)
        if isinstance(n.op, Item)
    ]
    for index in live:
        if index in values:
            continue
        node, source = program.nodes[index], program.sources[index]
        operands, args = [program.nodes[i] for i in node.args], [values[i] for i in node.args]
        used = [position for whole, position in items if whole == index] or [0]
        try:
            values[index] = _value(g, node, operands, args, batch, used)
        except NoCounterpart as lack:
            cause = f"flexsn cannot export a step to ONNX: there is no counterpart of {lack.what}."
            lines = (cause, source and f"  {source}", lack.advice)
            raise NotImplementedError("\n".join(filter(None, lines))) from lack.__cause__
    return [values[index] for index in program.results]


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
    """A shape-specialised program's node. `known` is the batch size, unless that is left free."""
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
    if program.shape_specialised:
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
        whole = not program.shape_specialised and set(states).intersection(
            ancestors(nodes, [index])
        )
        end = body.Identity(value) if whole else body.Expand(value, shape)
        if (
            program.shape_specialised
        ):  # ONNX infers too large a size after pooling with `ceil_mode`.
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
