"""A `Program` as text, which is how exported models hold it.

The text is JSON: `{"format": 1, "checksum": ..., "program": {...}}`, where the program has the
fields of the class and a node is `[name, dtype, args, literal]`, as `op_text` spells its operator.
Format 2 is for shape-specialised programs: it adds `shaped`, `draws`, and each node's shape. The
text may come from anywhere, so nothing in it reaches a code generator unchecked.
"""

import json
import zlib
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from flexsn.ir.batch import for_batch
from flexsn.ir.op_text import parsed, spelt
from flexsn.ir.ops import ARGUMENT, is_elementwise
from flexsn.ir.program import TYPES_BY_NAME, Node, Program, constant, is_well_typed, type_name

FORMAT = 2
_KEYS = {"shape_specialised": "shaped"}  # The fields that the format has under other names.


def _stored(node: Node, shaped: bool) -> tuple[Any, ...]:
    name, literal = spelt(node.op)
    return name, type_name(node.dtype), node.args, literal, *([node.shape] if shaped else [])


def _restored(name: str, type_name: str, args: Any, literal: str, shape: Any = ()) -> Node:
    dtype = TYPES_BY_NAME[type_name]
    node = Node(parsed(name, literal, dtype), dtype, args, shape)
    if node.is_constant:
        exact = node == constant(node.value, dtype) and repr(node.value) == literal
        _require(exact, f"{literal!r} is not a constant")
    return node


def dumps(program: Program) -> str:
    body = {_KEYS.get(f.name, f.name): getattr(program, f.name) for f in fields(program)}
    body["nodes"] = [_stored(node, program.shape_specialised) for node in program.nodes]
    if not program.shape_specialised:
        del body["shaped"], body["draws"]
    document = {
        "format": 1 + program.shape_specialised,
        "checksum": checksum(body),
        "program": body,
    }
    return json.dumps(document, separators=(",", ":"))


def checksum(body: object) -> int:
    return zlib.crc32(json.dumps(body).encode())


def loads(text: str, arities: Mapping[str, int]) -> Program:
    """Read a program whose operators are all among `arities`, or raise ValueError."""
    try:
        document = json.loads(text)
        version, body = document["format"], document["program"]
        _require(version in (1, 2), f"it has format {version!r}, and the newest here is {FORMAT}")
        _require(body.get("shaped", False) is (version == 2), f"it is not of format {version}")
        _require(document["checksum"] == checksum(body), "its checksum is wrong")
        values = {name: _frozen(value) for name, value in body.items()}
        values["shape_specialised"] = values.pop("shaped", False)
        values["nodes"] = tuple(_restored(*node) for node in values["nodes"])
        program = Program(**values)
        for index in range(len(program.nodes)):
            node = for_batch(program.nodes[index], 2)
            _require(
                _below(node.shape, 1 << 62 if program.shape_specialised else 0), "a shape is wrong"
            )
            _require(_below(node.args, index), f"node {index} has wrong operands")
            if not is_elementwise(node.op):  # Torch runs it, and checks its operands.
                _require(program.shape_specialised, f"the operator {node.op.name!r} is unknown")
            elif not node.is_constant:
                _check_node(program.nodes, index, arities)
        _check_ends(program)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise ValueError(
            f"This is not a valid flexsn program: {error}. The file is damaged or altered, or "
            "comes from a newer flexsn. Export the model again, or upgrade flexsn."
        ) from None
    return program


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _below(indices: Any, limit: int) -> bool:
    return all(type(index) is int and 0 <= index < limit for index in indices)


def _check_node(nodes: tuple[Node, ...], index: int, arities: Mapping[str, int]) -> None:
    """An element-wise node becomes generated code."""
    node, name = nodes[index], nodes[index].op.name
    _require(node.op == ARGUMENT or name in arities, f"the operator {name!r} is unknown")
    _require(len(node.args) == arities.get(name, 0), f"node {index} has wrong operands for {name}")
    _require(is_well_typed(node, nodes), f"node {index} has wrong types for {name}")


def _check_ends(program: Program) -> None:
    nodes, operands, results = program.nodes, program.operands, program.results
    counts = (program.num_inputs - 1, program.num_states, program.num_inputs + program.num_states)
    _require(
        _below(counts, len(operands) + 1)
        and program.num_outputs >= 0
        and len(operands) == len(program.names) == len(program.gradients)
        and len(results) == len(program.cotangents) == len(program.reaches)
        and len(nodes) == len(program.sources),
        "its counts disagree",
    )
    _require(all(type(s) is str for s in program.names + program.sources), "a name is not text")
    cotangents = [index for index in program.cotangents if index is not None]
    gradients = [index for index in program.gradients if index is not None]
    _require(
        _below([*operands, *results, *cotangents, *gradients, *program.draws], len(nodes))
        and all(_below(reach, len(operands)) for reach in program.reaches),
        "it refers to a node that does not exist",
    )
    arguments = [index for index, node in enumerate(nodes) if node.op == ARGUMENT]
    _require(arguments == sorted([*operands, *cotangents]), "its arguments disagree")
    states = zip(operands[program.num_inputs :], results[program.num_outputs :], strict=False)
    _require(all(nodes[a].dtype is nodes[b].dtype for a, b in states), "a state changes its type")
