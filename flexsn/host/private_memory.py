"""Torch's private interfaces that tell which memory a tensor lies in, also for a traced tensor."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.host.private_checkpoint import _guard_names
from flexsn.host.private_torch import _install_guard, dynamo_graph, is_plain

# A device and a range of addresses on it. A tensor without memory has its storage's number instead.
Span = tuple[str, int, int]


def memory_of(tensor: Tensor) -> int:
    """A number that is the same for all tensors of one storage, also if they are fake."""
    return tensor.untyped_storage()._cdata if tensor.layout is torch.strided else id(tensor)


def _storage_span(tensor: Tensor) -> Span:
    if tensor.layout is not torch.strided:
        return "none", 0, 0
    storage = tensor.untyped_storage()
    if tensor.is_meta or not is_plain(tensor):
        return "traced", storage._cdata, storage._cdata + 1
    if tensor._base is None and tensor.is_contiguous():
        # DataParallel puts many such tensors in one storage. Views also share a count of writes.
        return tensor.device.type, tensor.data_ptr(), tensor.data_ptr() + tensor.nbytes
    return tensor.device.type, storage.data_ptr(), storage.data_ptr() + storage.nbytes()


@torch.compiler.assume_constant_result
def _span_of_local() -> Span:
    """Dynamo's fake tensors share storages as the real ones do."""
    variable: Any = dynamo_graph().current_tx.symbolic_locals["tensor"].realize()
    return _storage_span(variable.as_proxy().node.meta["example_value"])


def _span_of(tensor: Tensor) -> Span:
    """A tensor's memory, and for a view, that of the whole storage."""
    return _span_of_local() if torch.compiler.is_dynamo_compiling() else _storage_span(tensor)


def _are_apart(spans: Sequence[Span], num_written: int) -> bool:
    for index, (device, start, stop) in enumerate(spans[:num_written]):
        for other in spans[index + 1 :]:
            if other[1] < stop and start < other[2] and other[0] == device:
                return False
    return True


@torch.compiler.assume_constant_result
def _guard_apart(spans: tuple[Span, ...], num_written: int) -> bool:
    """Dynamo would not notice if two inputs of its graph came to share memory at a later call."""
    graph = dynamo_graph()
    inputs = [each for each in graph.tracked_fakes if isinstance(each.fake, Tensor)]
    sources = {_storage_span(each.fake): each.source for each in inputs}
    written = [sources[span] for span in spans[:num_written] if span in sources]
    read = [sources[span] for span in spans[num_written:] if span in sources]
    if graph.export or not written:
        return True

    def holds(*tensors: Tensor) -> bool:
        return _are_apart([*map(_storage_span, tensors)], len(written))

    def build(builder: Any, _: Any) -> None:
        arguments = [builder.arg_ref(source.make_guard(build)) for source in (*written, *read)]
        code, names = f"flexsn_apart({', '.join(arguments)})", {"flexsn_apart": holds}
        builder.add_python_lambda_leaf_guard_to_root(
            [code], [code], closure_vars={**_guard_names(), **names}
        )

    _install_guard(written[0].make_guard(build))
    return True


def are_apart(written: Sequence[Tensor], read: Sequence[Tensor]) -> bool:
    """Whether no written tensor shares memory with another, or with one that is read."""
    spans = tuple([_span_of(tensor) for tensor in (*written, *read)])
    if not _are_apart(spans, len(written)):
        return False
    return not torch.compiler.is_dynamo_compiling() or _guard_apart(spans, len(written))
