"""Puts the stand-in under both GPU backends, which then take CPU tensors."""

import contextlib
import ctypes
import functools
import os
from types import SimpleNamespace

import torch
from triton.backends import backends

from flexsn.backends import registry
from flexsn.backends.cuda import driver as cuda_driver
from flexsn.backends.cuda import nvrtc
from flexsn.backends.triton import launch as triton_launch
from standin.machine import Launch
from standin.native import FOLDER, library

STREAM = 0x5742
_LAUNCH_FAILED = 719
_watchers = []
_extents = set()  # Of the tensors whose addresses were taken since the last launch.
_faults = []


class _Config(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_uint * 3) for name in ("grid", "block")),
        ("shared", ctypes.c_uint),
        ("stream", ctypes.c_void_p),
    )


_Callback = ctypes.CFUNCTYPE(
    ctypes.c_int, *[ctypes.c_char_p] * 2, ctypes.POINTER(_Config), ctypes.POINTER(ctypes.c_void_p)
)


def _on_launch(submit, ignores, ptx, name, config, parameters):
    if ignores():
        return 0
    grid, block, shared = config[0].grid, config[0].block, config[0].shared
    try:
        assert grid[1:] == block[1:] == [1, 1]
        launch = Launch(ptx.decode(), name.decode(), grid[0], block[0], shared)
        for launches, _ in _watchers:
            launches.append(launch)
        if all(runs for _, runs in _watchers):
            sizes = enumerate(parameter.size for parameter in launch.parameters)
            arguments = [ctypes.string_at(parameters[i], size) for i, size in sizes]
            submit(functools.partial(launch.run, arguments, [*_extents]), config[0].stream)
    except Exception as fault:  # It cannot pass through C.
        _faults.append(fault)
    _extents.clear()
    return _LAUNCH_FAILED if _faults else 0


def _raising_faults(function):
    def call(*args):
        try:
            return function(*args)
        finally:
            if _faults:
                raise _faults.pop()

    return call


def _data_ptr(tensor, original=torch.Tensor.data_ptr):
    last = sum((n - 1) * stride for n, stride in zip(tensor.shape, tensor.stride(), strict=True))
    _extents.add((start := original(tensor), start + max(last + 1, 0) * tensor.itemsize))
    return start


@contextlib.contextmanager
def watching(run=True):
    """A list of the launches. Without `run`, their results are left as they were allocated."""
    _watchers.append((launches := [], run))
    try:
        yield launches
    finally:
        _watchers.pop()


def interpret_launches(libcuda, submit, ignores=lambda: False):
    """Both backends then build PTX, and `submit` gets a function that runs it, and the stream.

    While `ignores` gives true, a launch does nothing.
    """
    libcuda.callback = _Callback(functools.partial(_on_launch, submit, ignores))
    address = ctypes.cast(libcuda.callback, ctypes.c_void_p).value
    ctypes.c_void_p.in_dll(libcuda, "on_launch").value = address
    torch.Tensor.data_ptr = _data_ptr
    target_for = nvrtc.target_for
    nvrtc.target_for = lambda arch: target_for(arch).replace("sm_", "compute_")
    cuda_driver.Gpu.launch = _raising_faults(cuda_driver.Gpu.launch)
    triton_launch.Starter.__call__ = _raising_faults(triton_launch.Starter.__call__)
    backends["nvidia"].compiler.make_cubin = lambda self, ptx, *_: ptx.encode()


def _run_on_the_stream(run, stream):
    assert stream == STREAM
    run()


def load():
    """The driver alone."""
    libcuda = library("libcuda.c", "libcuda.so.1")
    os.symlink("libcuda.so.1", os.path.join(FOLDER.name, "libcuda.so"))  # For Triton 3.3.
    interpret_launches(libcuda, _run_on_the_stream)
    torch.cuda.get_device_capability = lambda device=None: (8, 0)
    torch.cuda.current_device = lambda: 0
    torch.cuda.current_stream = lambda device=None: SimpleNamespace(cuda_stream=STREAM)
    torch._C._cuda_getCurrentRawStream = lambda device: STREAM
    backends["nvidia"].driver.is_active = staticmethod(lambda: True)
    assert not triton_launch.is_interpreted()


def install():
    os.environ["TRITON_LIBCUDA_PATH"] = FOLDER.name
    load()
    registry.serves = lambda backend, device: device.type == "cpu"
