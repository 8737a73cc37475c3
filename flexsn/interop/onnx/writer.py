"""`NodeWriter`: writes ONNX nodes, as in `g.Add(a, b)`."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import onnx_ir as ir
import torch
from onnx_ir import Value

TYPES = {
    torch.bool: ir.DataType.BOOL,
    torch.uint8: ir.DataType.UINT8,
    torch.int8: ir.DataType.INT8,
    torch.int16: ir.DataType.INT16,
    torch.int32: ir.DataType.INT32,
    torch.int64: ir.DataType.INT64,
    torch.uint64: ir.DataType.UINT64,
    torch.float16: ir.DataType.FLOAT16,
    torch.bfloat16: ir.DataType.BFLOAT16,
    torch.float32: ir.DataType.FLOAT,
    torch.float64: ir.DataType.DOUBLE,
}
_numbers = itertools.count()


class NoCounterpart(Exception):
    def __init__(self, what: str, advice: str = "Write the step without it.") -> None:
        super().__init__(what, advice)
        self.what, self.advice = what, advice


def fresh(stem: str) -> str:
    """A name in a subgraph must differ from all in the graphs around it."""
    return f"flexsn_{stem}_{next(_numbers)}"


Sizes = tuple[int | None, ...]  # None is a size that is only known when the model runs.


def typed(value: Value, dtype: torch.dtype, sizes: Sizes | None = None) -> Value:
    value.dtype = TYPES[dtype]
    value.shape = None if sizes is None else ir.Shape(sizes)
    return value


def argument(stem: str, dtype: torch.dtype, sizes: Sizes | None = None) -> Value:
    return typed(Value(name=fresh(stem)), dtype, sizes)


class NodeWriter:
    """A Python number among a node's operands becomes a constant of `dtype`."""

    def __init__(self, nodes: list[ir.Node], opset: int, dtype: torch.dtype = torch.int64) -> None:
        self.nodes, self.opset, self.dtype = nodes, opset, dtype

    def of(self, dtype: torch.dtype) -> "NodeWriter":
        return NodeWriter(self.nodes, self.opset, dtype)

    def node(self, op: str, args: Sequence[Any], count: int, **attributes: Any) -> list[Value]:
        inputs = [arg if isinstance(arg, Value) else self.constant(arg) for arg in args]
        outputs = [Value(name=fresh(op)) for _ in range(count)]
        converted = ir.convenience.convert_attributes(attributes)
        self.nodes.append(
            ir.Node("", op, inputs, converted, outputs=outputs, version=self.opset, name=fresh(op))
        )
        return outputs

    def _single(self, op: str, *args: Any, **attributes: Any) -> Value:
        return self.node(op, args, 1, **attributes)[0]

    def __getattr__(self, op: str) -> Callable[..., Value]:
        return functools.partial(self._single, op)

    def constant(self, value: Any) -> Value:
        return self.Constant(value=ir.tensor(torch.tensor(value, dtype=self.dtype)))

    def cast(self, value: Value, source: torch.dtype, target: torch.dtype) -> Value:
        """By torch's ways: to a half type through float32, and to a narrow one through int64."""
        if source is target:
            return value
        if source.is_floating_point and target in (torch.uint8, torch.int8, torch.int16):
            value = self.Cast(value, to=TYPES[torch.int64])
        elif source is not torch.float32 and target in (torch.float16, torch.bfloat16):
            value = self.Cast(value, to=TYPES[torch.float32])
        return self.Cast(value, to=TYPES[target])

    def sizes(self, shape: Sequence[int], batch: Value) -> Value:
        """A program's shape, in which -k is k times the batch size."""
        fixed = self.constant([max(size, 0) for size in shape])
        if min(shape, default=0) >= 0:
            return fixed
        return self.Add(fixed, self.Mul([max(-size, 0) for size in shape], batch))
