"""Gives the null GPU's tensors their values, so that a test or a model can run on it to the end.

The stand-in interprets generated kernels. Each of torch's own kernels is launched as ever, for its
checks, its results' layouts and its use of the generator, and the CPU then computes its values.
So they have the CPU's rounding, but for the `substitutes`, and are not CUDA's random numbers.
"""

import contextlib
import ctypes
import functools
import numbers
import os
import threading
import warnings

import numpy as np
import torch
from torch.utils._pytree import tree_leaves, tree_map, tree_map_only

from nullgpu.substitutes import SUBSTITUTES

aten, CPU = torch.ops.aten, torch.device("cpu")
# These compute nothing, or work on the null GPU as they are.
_LEFT_ALONE = {"empty", "empty_strided", "resize_", "set_", "is_set_to", "record_stream"}
_LEFT_ALONE |= {"_local_scalar_dense", "_efficientzerotensor"}
# They have no kernel of their own for CUDA, and yet reach the device.
_COMPOSITES = (aten.copy_.default, aten.convolution.default, aten.convolution_backward.default)
_BY_VALUES = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}
# Torch's kernels call these and read the results: for a mask's size, and to check a spread.
_READ_BY_KERNELS = {aten.nonzero.default, aten.min.default, aten.ge.Scalar}

_thread = threading.local()
_captured = []  # The work of the capture that is under way.


def _alias(tensor, device):
    """A tensor on the same memory, which does not keep that memory alive."""
    if not tensor.is_cuda or tensor._is_zerotensor():
        return tensor
    own = tensor.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(own.data_ptr(), device, own.nbytes())
    place = tensor.storage_offset(), tensor.shape, tensor.stride()
    return torch.empty(0, dtype=tensor.dtype, device=device).set_(storage, *place)


def _on_host(value):
    if isinstance(value, torch.Tensor):
        return _alias(value, CPU)
    if isinstance(value, torch.Generator):
        return None
    return CPU if isinstance(value, torch.device) else value


def _store(results, values):
    for result, value in zip(tree_leaves(results), tree_leaves(values), strict=False):
        if isinstance(value, torch.Tensor) and result is not None and result.numel():
            target = _alias(result, CPU)
            if target.data_ptr() != value.data_ptr():
                target.copy_(value.reshape(target.shape))


@contextlib.contextmanager
def _drawing_as(generator):
    """The CPU draws from a seed that stands for the state in which CUDA's generator is."""
    state = torch.get_rng_state()
    torch.default_generator.manual_seed(hash((generator.initial_seed(), generator.get_offset())))
    try:
        yield
    finally:
        torch.set_rng_state(state)


def _can_launch(op):
    """A power of a number wraps that in a CUDA tensor, which torch cannot hand to Python."""
    needs_values = _BY_VALUES.intersection(op.tags) and op.overloadpacket is not aten.index
    return not needs_values and op is not aten.pow.Scalar


def _compute(op, launch, args, kwargs):
    on_host = SUBSTITUTES.get(op, op)
    if not torch._C._should_allow_numbers_as_tensors(op.overloadpacket.__name__):
        args = list(_as_the_schema_has_them(op, args))
    if not _can_launch(op):
        values = on_host(*tree_map(_on_host, args), **tree_map(_on_host, kwargs))
        return tree_map_only(torch.Tensor, _to_device, values)
    generator = kwargs.get("generator") or torch.cuda.default_generators[0]
    draws = torch.Tag.nondeterministic_seeded in op.tags
    with _drawing_as(generator) if draws else contextlib.nullcontext():
        results = launch()
        if op.overloadpacket in (aten.div, aten.div_) and on_host is not op:
            args = [a.item() if isinstance(a, torch.Tensor) and a.is_cpu else a for a in args]
        _store(results, on_host(*tree_map(_on_host, args), **tree_map(_on_host, kwargs)))
    return results


def _to_device(value):
    result = torch.empty_like(value, device="cuda")
    _store(result, value)
    return result


def _record(op, results, args, kwargs):
    """A replay finds the tensors by their addresses, whatever has become of that memory."""
    results, args, kwargs = tree_map_only(
        torch.Tensor, lambda t: _alias(t, t.device), (results, args, kwargs)
    )
    _captured.append(lambda: _store(results, tree_map(_on_host, op(*args, **kwargs))))


def _as_the_schema_has_them(op, args):
    """Python gets a number where torch had wrapped one in a tensor."""
    tensors = [arg for arg in args if isinstance(arg, torch.Tensor)]
    for parameter, arg in zip(op._schema.arguments, args, strict=False):
        if isinstance(arg, numbers.Number) and isinstance(parameter.type, torch.TensorType):
            exact = torch.tensor(np.asarray(arg), device=CPU)
            arg = exact.to(torch.result_type(tensors[0], arg))
        yield arg


def _is_in_torchs_kernel():
    return getattr(_thread, "is_inside", False)


def _kernel(op, original, keys, *args, **kwargs):
    def launch():
        return original.call_boxed(keys, *_as_the_schema_has_them(op, args), **kwargs)

    if _is_in_torchs_kernel():
        return _compute(op, launch, args, kwargs) if op in _READ_BY_KERNELS else launch()
    _thread.is_inside = True
    try:
        with torch._C.DisableTorchFunction(), torch._C._DisableAutocast():
            if not torch.cuda.is_current_stream_capturing():
                return _compute(op, launch, args, kwargs)
            _record(op, results := launch(), args, kwargs)
            return results
    finally:
        _thread.is_inside = False


def _operators():
    """Those that compute on the device, and that the CPU has too."""
    yield from {*_COMPOSITES, *SUBSTITUTES}
    on_both = set.intersection(
        *(set(torch._C._dispatch_get_registrations_for_dispatch_key(k)) for k in ("CUDA", "CPU"))
    )
    lists = torch._C._dispatch_get_registrations_for_dispatch_key("CUDA")
    for full_name in on_both.union(name for name in lists if "::_foreach_" in name):
        namespace, _, name = full_name.partition("::")
        name, _, overload = name.partition(".")
        if namespace == "aten" and name not in _LEFT_ALONE:
            op = getattr(getattr(aten, name), overload or "default")
            if not (op.is_view or op in SUBSTITUTES):
                yield op


def _submit(run, _):
    if torch.cuda.is_current_stream_capturing():
        _captured.append(run)
    else:
        run()


def _replay_on_the_host():
    end = torch.cuda.CUDAGraph.capture_end

    def capture_end(graph):
        graph.work = _captured[:]
        _captured.clear()
        end(graph)

    @torch.no_grad()
    def replay(graph):
        for run in graph.work:
            run()

    torch.cuda.CUDAGraph.capture_end, torch.cuda.CUDAGraph.replay = capture_end, replay


@functools.cache
def _install():
    """It gives the two libraries, which undo their part once they are freed."""
    from standin.driver import interpret_launches

    # Torch builds some of its own kernels with NVRTC, and launches them as flexsn does.
    interpret_launches(gpu := ctypes.CDLL("libnullgpu.so"), _submit, ignores=_is_in_torchs_kernel)
    _replay_on_the_host()
    kernels = torch.library.Library("aten", "IMPL")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for op in _operators():
            kernel = functools.partial(_kernel, op, torch.library.get_kernel(op, "CUDA"))
            kernels.impl(op, kernel, "CUDA", with_keyset=True, allow_override=True)
    return gpu, kernels


def load():
    """`import torch` calls this. The work waits until the device is first used."""
    # The stand-in learns which memory a kernel may touch from Triton's own launcher.
    os.environ["TORCHINDUCTOR_USE_STATIC_CUDA_LAUNCHER"] = "0"
    torch.cuda._lazy_call(_install)
