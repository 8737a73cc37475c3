"""Any other ATen operator in a step: torch exports it as a model, whose nodes are then copied."""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import onnx_ir as ir
import torch
from onnx_ir import Value
from onnx_ir.passes.common import InlinePass
from torch import Tensor, nn
from torch.nn import functional as F

from flexsn.interop.onnx.writer import NoCounterpart, NodeWriter, fresh
from flexsn.ir.batch import sized, with_sizes
from flexsn.ir.evaluate import filled_in
from flexsn.ir.ops import AtenCall
from flexsn.ir.program import Node


def _for_each_dim(sizes: int | Sequence[int], dims: int) -> list[int]:
    listed = [sizes] if isinstance(sizes, int) else list(sizes)
    return listed * (dims // len(listed))


def _overhang(size: int, kernel: int, stride: int, padding: int) -> int:
    """How far the last window of ceil_mode passes the padding. It must start before that."""
    overhang = -(size + 2 * padding - kernel) % stride
    return overhang if padding + overhang < kernel else 0


def _average_pool(
    dims: int,
    x: Tensor,
    kernel_size: Sequence[int],
    stride: Sequence[int] = (),
    padding: int | Sequence[int] = 0,
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> Tensor:
    """ONNX's pooling has no divisor, and runtimes disagree on it for windows that overhang."""
    kernel, strides, pads = (
        _for_each_dim(sizes, dims) for sizes in (kernel_size, stride or kernel_size, padding)
    )
    if divisor_override is None and not ceil_mode:
        pool: Any = {2: F.avg_pool2d, 3: F.avg_pool3d}[dims]
        return pool(x, kernel, strides, pads, False, count_include_pad)
    sizes = x.shape[-dims:]
    overhangs = map(_overhang, sizes, kernel, strides, pads) if ceil_mode else [0] * dims
    # F.pad takes the last dimension first.
    around = [pad for pad in reversed(pads) for _ in range(2)]
    behind = [pad for overhang in reversed(list(overhangs)) for pad in (0, overhang)]

    def window_sums(planes: Tensor, pad_with: float) -> Tensor:
        padded = F.pad(F.pad(planes, around, value=pad_with), behind)
        convolve: Any = {2: F.conv2d, 3: F.conv3d}[dims]
        return convolve(padded, x.new_ones(1, 1, *kernel), stride=strides)

    sums = window_sums(x.reshape(-1, 1, *sizes), 0.0)
    divisor = divisor_override or window_sums(x.new_ones(1, 1, *sizes), float(count_include_pad))
    return (sums / divisor).reshape(*x.shape[:-dims], *sums.shape[-dims:])


REWRITES: dict[Any, Callable[..., Tensor]] = {
    torch.ops.aten.avg_pool2d.default: functools.partial(_average_pool, 2),
    torch.ops.aten.avg_pool3d.default: functools.partial(_average_pool, 3),
}


# Runs torch's translation of one operator against the operator itself. Torch's exporter drops some
# arguments in silence, and which ones changes from release to release.


# The trial's indices are all 0, and these leave open which of several writes to one place stays.
_OVERWRITING = {"index_put", "index_copy", "put", "scatter", "max_unpool2d", "max_unpool3d"}
# Relative to the largest result. It is far above rounding, and far below a dropped argument.
_TOLERANCES = {torch.float16: 3e-2, torch.float32: 1e-3, torch.float64: 1e-3}
# By a part of the operator's name.
_ADVICE = {
    "_aa": "Resize with antialias=False.",
    "upsample": "Give interpolate a size, or recompute_scale_factor=True.",
    "": "Write the step without it, or with other arguments.",
}


def advice_for(op: AtenCall) -> str:
    return next(text for part, text in _ADVICE.items() if part in op.name)


def samples(shapes: Sequence[Sequence[int]], dtypes: Sequence[torch.dtype]) -> list[Tensor]:
    """Floats differ and lie between 0 and 1, and integers are 0, so most operators take them."""
    generator, tensors = torch.Generator().manual_seed(0), []
    for shape, dtype in zip(shapes, dtypes, strict=True):
        count = math.prod(shape)
        values = (torch.randperm(count, generator=generator).view(shape) + 1) / (count + 1)
        tensors.append(values > 0.5 if dtype is torch.bool else values.to(dtype))
    return tensors


def _run(model: ir.Model, inputs: Sequence[Tensor]) -> list[Tensor]:
    proto = ir.serde.serialize_model(model)
    try:
        import onnxruntime
    except ImportError:  # The extra does not bring it. The evaluator of onnx itself is slower.
        from onnx.reference import ReferenceEvaluator

        session: Any = ReferenceEvaluator(proto)
    else:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        # The translation is on trial, and not the optimiser, which crashes on some graphs.
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        providers = ["CPUExecutionProvider"]
        session = onnxruntime.InferenceSession(proto.SerializeToString(), options, providers)
    feed = {value.name: x.numpy() for value, x in zip(model.graph.inputs, inputs, strict=True)}
    return [torch.from_numpy(np.array(result)) for result in session.run(None, feed)]


def _agree(got: Tensor, want: Tensor, may_tie: bool) -> bool:
    if got.shape != want.shape:
        return False
    if not want.is_floating_point():  # Among equal values, any index is right.
        return may_tie or torch.equal(got.to(want.dtype), want)
    largest = want.nan_to_num(0, 0, 0).abs().max().item() if want.numel() else 0.0
    limit = _TOLERANCES[want.dtype] * max(largest, 0.1)
    return torch.allclose(got.to(want.dtype), want, rtol=0, atol=limit, equal_nan=True)


def differs(
    op: AtenCall,
    model: ir.Model,
    call: Callable[[], Any],
    inputs: Sequence[Tensor],
    used: Collection[int],
) -> bool:
    """Whether a result at one of the `used` positions is not what torch's `call` gives."""
    if op.name in _OVERWRITING:
        return False
    try:
        wanted, got = call(), _run(model, inputs)
    except Exception:  # Torch refuses the samples, or the runtime lacks a kernel and says so later.
        return False
    wanted = [wanted] if isinstance(wanted, Tensor) else wanted
    may_tie = any(x.dtype not in (torch.float32, torch.float64) for x in inputs)
    return not all(i < len(got) and _agree(got[i], wanted[i], may_tie) for i in used)


_EXAMPLE_BATCH = 7


class _Call(nn.Module):
    def __init__(self, call: AtenCall, function: Any) -> None:
        super().__init__()
        self.call, self.function = call, function

    def forward(self, rows: Tensor, tensors: list[Tensor]) -> Any:
        """The length of `rows` is the batch size."""
        given = with_sizes((self.call.args, self.call.keywords), rows.shape[0])
        args, keywords = filled_in(given, tensors, rows.device)
        return self.function(*args, **dict(keywords))


def _exported(
    op: AtenCall, operands: Sequence[Node], used: Collection[int], opset: int
) -> ir.Model:
    shapes = [sized(x.shape, _EXAMPLE_BATCH) for x in operands]
    rows, tensors = torch.zeros(_EXAMPLE_BATCH), samples(shapes, [x.dtype for x in operands])
    operator = op.operator
    free = torch.export.Dim.AUTO
    dims = [{dim: free for dim, size in enumerate(x.shape) if size < 0} for x in operands]
    try:
        program: Any = torch.onnx.export(
            _Call(op, REWRITES.get(operator, operator)).eval(),
            (rows, tensors),
            dynamic_shapes=({0: free}, dims),
            opset_version=opset,
            dynamo=True,
            optimize=False,
            verbose=False,
        )
    except torch.onnx.OnnxExporterError as error:
        raise NoCounterpart(str(operator)) from error
    for value, varying in zip(program.model.graph.inputs, [{0: free}, *dims], strict=True):
        if any(isinstance(value.shape[dim], int) for dim in varying):
            raise NoCounterpart(f"{operator} for every batch size")
    model, original = InlinePass()(program.model).model, _Call(op, operator)
    if differs(op, model, lambda: original(rows, tensors), [rows, *tensors], used):
        what = f"{operator} with these arguments, since torch's translation gives other values"
        raise NoCounterpart(what, advice_for(op))
    return model


def call(
    g: NodeWriter,
    op: AtenCall,
    operands: Sequence[Node],
    args: Sequence[Value],
    batch: Value,
    used: Collection[int],
) -> list[Value]:
    """The operator's results, of which the step reads those at the `used` positions."""
    graph = _exported(op, operands, used, g.opset).graph
    given = [g.Expand(g.of(torch.float32).constant(0), batch), *args]
    inner = dict(zip(graph.inputs, given, strict=True))
    inner |= {x: g.Constant(value=x.const_value) for x in graph.initializers.values()}
    for each in ir.traversal.RecursiveGraphIterator(graph):
        each.name = fresh(each.op_type)
        for position, value in enumerate(each.inputs):
            if value in inner:
                each.replace_input_with(position, inner[value])
        for value in each.outputs:  # Its sizes are named by the symbols of another export.
            value.name, value.shape = fresh(each.op_type), None
    results, nodes = [inner.get(value, value) for value in graph.outputs], list(graph)
    graph.outputs.clear()
    graph.remove(nodes)
    g.nodes.extend(nodes)
    return results
