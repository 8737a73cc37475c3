"""The emit loop that the backends share: a statement per node, under the user's source line."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from string import Formatter
from typing import Any

import torch

from flexsn.ir.program import Node
from flexsn.plan.kernel import Kernel, comment

C_TYPES = {
    torch.bool: "mask",
    torch.uint8: "u8",
    torch.int8: "i8",
    torch.int16: "i16",
    torch.int32: "i32",
    torch.int64: "i64",
    torch.float16: "f16",
    torch.bfloat16: "bf16",
    torch.float32: "f32",
    torch.float64: "f64",
}


def by_name(table: Mapping[Any, str]) -> dict[str, str]:
    return {op.__name__: template for op, template in table.items()}


def arities(table: Mapping[Any, str]) -> dict[str, int]:
    return {
        name: len({field for _, field, _, _ in Formatter().parse(row) if field and field.isdigit()})
        for name, row in by_name(table).items()
    }


def statements(
    kernel: Kernel, body: Iterable[int], marker: str, emit: Callable[[str, Node, list[str]], str]
) -> Iterator[str]:
    """`emit` gets a node's name, the node and the names of its operands."""
    shown = ""
    for index in body:
        node, source = kernel.nodes[index], kernel.sources[index]
        if node.args and source and source != shown:
            shown = source
            yield f"{marker} {comment(source)}"
        yield emit(kernel.names[index], node, [kernel.names[arg] for arg in node.args])


def indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]
