"""Sees each ATen operator just before `make_fx` records it.

It refuses what no trace can represent, notes the user's source line, and reduces in-place
operators to `copy_` and indexing by a mask to `where`.
"""

from contextlib import nullcontext
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from flexsn.capture.origin import user_line
from flexsn.capture.pausing import unwatched
from flexsn.errors import Unfusable, not_dense
from flexsn.host import private_torch
from flexsn.host.private_torch import FakeTensor, overload_name, schema, tree_leaves
from flexsn.trace import cuda_batch_norm, noise
from flexsn.trace.cuda_operators import LIBRARY_CALLS
from flexsn.trace.hoisting import HoistingMode, VariesWithTime
from flexsn.trace.wording import reading_values

aten = torch.ops.aten

MAX_OPERATORS = 3000
_DEVICE_QUERY = torch.ops.prim.device.default
_ASSIGNMENTS = (aten.index_put, aten.index_put_, aten._index_put_impl_)
_NEED_WORKSPACE = {"mkldnn_rnn_layer_backward", "_cudnn_rnn_backward", "miopen_rnn_backward"}
_UNSHAPED = (torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape)


def _sole_mask(tensor: Tensor, indices: list[Tensor | None]) -> Tensor | None:
    mask = indices[0] if len(indices) == 1 else None
    fits = mask is not None and mask.dtype is torch.bool and mask.shape == tensor.shape
    return mask if fits else None


def _functional(op: Any) -> Any:
    name = op.overloadpacket.__name__
    if op is aten.copy_.default or torch.Tag.inplace_view in op.tags:
        return None
    if name.startswith("__i"):
        name = "__" + name[3:]
    elif name.endswith("_") and not name.endswith("__"):
        name = name[:-1]
    else:
        return None
    overloads = {"pow": {"Scalar": "Tensor_Scalar", "Tensor": "Tensor_Tensor"}}.get(name, {})
    overload = overloads.get(overload_name(op), overload_name(op))
    return getattr(getattr(aten, name, None), overload, None)


def _updates_statistics(op: Any, args: Any) -> bool:
    """Its schema does not say so."""
    return op is aten.native_batch_norm.default and args[5] and args[3] is not None


def _screen_results(op: Any, results: Any, source: str) -> None:
    for tensor in (leaf for leaf in tree_leaves(results) if isinstance(leaf, Tensor)):
        if tensor.layout is not torch.strided:
            raise not_dense(source)
        if private_torch.has_a_free_size(tensor):
            cause = f"{op.overloadpacket} gives a number of values that varies"
            raise Unfusable(cause, source, "Choose per neuron with torch.where.")


class ScreeningMode(private_torch.DispatchMode):
    def __init__(self, hoisting: HoistingMode) -> None:
        super().__init__()
        self.hoisting = hoisting
        self.graph = private_torch.proxy_mode().tracer.graph
        self.backward = False
        self.selects = False
        self._anomaly: Tensor | None = None
        self._lines: dict[int | None, str] = {}  # By autograd's sequence number.

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # A `prim` operator only asks about a tensor, so it is answered and not screened. Most
        # calls ask for a fake tensor's device, and the test for that one runs no Python function.
        if op is _DEVICE_QUERY and type(args[0]) is FakeTensor:
            return args[0].device
        if (namespace := op.namespace) == "prim":
            with private_torch.without_function_modes(), unwatched():
                return op(*args, **(kwargs or {}))

        # Only a custom operator can lead back into the user's code from here.
        pause = unwatched() if namespace == "aten" else nullcontext()
        # In backward the hoisting mode is still active here, and this is below where it works.
        with private_torch.without_function_modes(), pause:
            return self._observe(op, args, kwargs or {})

    def _observe(self, op: Any, args: Any, kwargs: Any) -> Any:
        if self.hoisting.quiet:
            return op(*args, **kwargs)
        if op in LIBRARY_CALLS:
            return LIBRARY_CALLS[op](lambda other, *given: self._observe(other, given, {}), *args)
        if op is aten._local_scalar_dense.default and args[0] is self._anomaly:
            return False  # Anomaly mode, which is global, looks for NaN. A fake gradient has none.
        source, random = self._source(), noise.draws(op, args)
        if self.hoisting.recording is not None and (random or _updates_statistics(op, args)):
            raise VariesWithTime
        known = len(self.graph.nodes)
        try:
            self._screen(op, args, kwargs, source)
            if self.hoisting.recording is not None:
                result = self.hoisting.record(op, args, kwargs)
            else:
                result = (self._noise if random else self._rewritten)(op, args, kwargs)
            _screen_results(op, result, source)
            if (
                self.backward
                and op is aten._is_any_true.default
                and torch.is_anomaly_check_nan_enabled()
            ):
                self._anomaly = result
            return result
        finally:  # What a failing backward leaves behind must not pass for part of the step.
            for node in islice(reversed(self.graph.nodes), len(self.graph.nodes) - known):
                node.meta.update(source=source, origin=op.overloadpacket, backward=self.backward)

    def _source(self) -> str:
        line = user_line()
        if not self.backward:
            self._lines.setdefault(private_torch.next_node_number() - 1, line)
            return line
        return line or self._lines.get(private_torch.running_node_number(), "")

    def _screen(self, op: Any, args: Any, kwargs: Any, source: str) -> None:
        name = op.overloadpacket
        self.hoisting.operators += not self.backward and op is not aten.detach.default
        if self.hoisting.operators > MAX_OPERATORS:
            cause = f"one step has more than {MAX_OPERATORS:,} operators, the limit for a kernel"
            raise Unfusable(cause, source, "Split the core into several layers.")
        if self.backward and noise.draws(op, args):
            raise Unfusable(f"{name} draws random numbers in the backward pass", source)
        if name.__name__ in _NEED_WORKSPACE:
            advice = "Use the cell, such as nn.LSTMCell, or leave the layer outside the step."
            raise Unfusable(f"{name} reads a workspace that no trace can size", source, advice)
        tensors = [arg for arg in tree_leaves((args, kwargs)) if isinstance(arg, Tensor)]
        if op is not aten.lift_fresh.default and not all(type(t) is FakeTensor for t in tensors):
            advice = "Pass the tensor in static_inputs, or make it an attribute of the core."
            raise Unfusable(f"{name} reads a tensor that flexsn cannot find", source, advice)
        if name is not aten.index and any(tag in op.tags for tag in _UNSHAPED):
            advice = "Choose per neuron with torch.where, and keep numbers as tensors."
            raise Unfusable(reading_values(self.hoisting.called or f"{name}"), source, advice)
        written = args[3:5] if _updates_statistics(op, args) else args[: schema(op).is_mutable]
        for tensor in written:
            self.hoisting.note_write(tensor, self.hoisting.called or f"{name}", source)

    def _noise(self, op: Any, args: Any, kwargs: Any) -> Any:
        self.hoisting.layout_use.by_noise |= any(isinstance(arg, Tensor) for arg in args)
        if op is aten.native_dropout.default and args[0].is_cuda:
            self._note_dropout(args[0])
        with private_torch.without_recording():
            example = args[0] if schema(op).is_mutable else op(*args, **kwargs)
        return noise.rewritten(op, args, kwargs, example, self._source(), self.hoisting.checks)

    def _note_dropout(self, x: Tensor) -> None:
        """CUDA draws another mask for a tensor with gaps in memory, and a leaf never has any."""
        if (leaf := self.hoisting.leaf_behind(x)) is None:
            return
        if leaf.original is not None:
            with private_torch.without_modes():
                has_gaps = not leaf.original.is_contiguous()
            if has_gaps:
                cause = f"dropout draws noise for `{leaf.name}`, which is not contiguous"
                raise Unfusable(cause, self._source(), "Make it contiguous beforehand.")
        elif leaf.shared:  # It is an input.
            self.hoisting.layout_use.reads_memory = True
        else:
            self.hoisting.layout_use.by_dropout_of_a_state = True

    def _rewritten(self, op: Any, args: Any, kwargs: Any) -> Any:
        name = op.overloadpacket
        if name is aten.lift_fresh and args[0].numel() == 1:
            # make_fx would fold operators on such a constant, taking leaves for constants too.
            with private_torch.without_modes():
                number = args[0].item()
            return torch.full(args[0].shape, number, dtype=args[0].dtype, device=args[0].device)
        if op in cuda_batch_norm.FORMULAS and (results := cuda_batch_norm.FORMULAS[op](*args)):
            return results
        if _updates_statistics(op, args):
            *results, mean, variance = aten._native_batch_norm_legit_functional(*args)
            args[3].copy_(mean), args[4].copy_(variance)
            return tuple(results)
        if name is aten.index or name in _ASSIGNMENTS:
            mask = _sole_mask(args[0], args[1])
            if mask is not None:
                return self._masked(op, mask, *args)
        if not self.backward:
            sizes = (
                a for a, s in zip(args, schema(op).arguments, strict=False) if s.name == "size"
            )
            self.hoisting.sized |= any(sizes)
        functional = _functional(op) if schema(op).is_mutable else None
        if functional is not None:
            result = functional(*args, **kwargs)
            if torch.can_cast(result.dtype, args[0].dtype):
                return args[0].copy_(result)
        return op(*args, **kwargs)

    def _masked(self, op: Any, mask: Tensor, tensor: Tensor, _: Any, *rest: Any) -> Tensor:
        """A selection keeps its full shape. The lowering checks that nothing can tell."""
        if not rest:
            self.selects = True
            return torch.where(mask, tensor, tensor)
        values, accumulate = rest[0], rest[1:2] == (True,)
        result = torch.where(mask, values, tensor)
        next(iter(reversed(self.graph.nodes))).meta["accumulate"] = accumulate
        return tensor.copy_(result) if schema(op).is_mutable else result
