"""All that differs between a GPU and Triton's interpreter. The generated source is the same."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from triton.errors import TritonError as TritonError
from triton.language.extra import libdevice as _libdevice
from triton.runtime.interpreter import InterpretedFunction, InterpreterBuilder, TensorHandle

from flexsn.backends.gpu.tiling import REGISTERS, THREADS
from flexsn.errors import Unfusable

EXACT = {"enable_fp_fusion": False, "enable_reflect_ftz": False}  # Older releases lack the second.
_OLDEST = 70

# Triton decides this for its own functions when it is imported.
INTERPRETED = isinstance(tl.zeros, InterpretedFunction)
if INTERPRETED and not hasattr(InterpreterBuilder, "get_int1_ty"):  # Triton 3.3 forgot this type.
    _all_ones = InterpreterBuilder.get_all_ones_value
    InterpreterBuilder.get_int1_ty = lambda _: tl.int1
    InterpreterBuilder.get_all_ones_value = lambda self, kind: (
        self.get_int1(True) if kind.scalar == tl.int1 else _all_ones(self, kind)
    )


def jit(function: Any, **options: Any) -> Any:
    wrapper = InterpretedFunction if INTERPRETED else triton.JITFunction
    return wrapper(function, **options)


def _on_host(function: Callable[..., torch.Tensor]) -> Callable[..., Any]:
    def apply(*args: Any) -> Any:
        result = function(*(torch.from_numpy(np.array(arg.handle.data)) for arg in args))
        return tl.tensor(TensorHandle(result.numpy(), args[0].handle.dtype), args[0].type)

    return apply


class _HostLibdevice:
    """The interpreter has no libdevice, so torch's functions take its place."""

    fma = staticmethod(_on_host(lambda a, b, addend: torch.addcmul(addend, a, b)))
    fmod = staticmethod(_on_host(lambda a, b: torch.from_numpy(np.fmod(a.numpy(), b.numpy()))))
    nearbyint = staticmethod(_on_host(torch.round))

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return _on_host(getattr(torch, name))


def _host_cast(x: Any, dtype: Any) -> Any:
    """The interpreter truncates to bfloat16, where a GPU rounds, and misreads its subnormals."""
    if tl.bfloat16 not in (x.dtype, dtype) or x.dtype == dtype:
        return x.to(dtype)
    if dtype == tl.bfloat16:
        data = torch.from_numpy(np.array(x.handle.data)).bfloat16().view(torch.uint16).numpy()
    else:
        data = (x.handle.data.astype(np.uint32) << 16).view(np.float32)
    return tl.tensor(TensorHandle(data, dtype), tl.block_type(dtype, x.shape))


def _device_cast(x: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    return x.to(dtype)


libdevice: Any = _HostLibdevice() if INTERPRETED else _libdevice
cast: Any = _host_cast if INTERPRETED else jit(_device_cast)


def loop_bound(steps: int) -> Any:
    """Some releases of the interpreter cannot loop up to a tensor under NumPy 2.4."""
    return tl.constexpr(steps) if INTERPRETED else steps


def launch_options() -> dict[str, Any]:
    """For the current device. No fused multiply-add, and subnormal numbers kept, as in torch."""
    if INTERPRETED:
        return {}
    target = triton.runtime.driver.active.get_current_target()
    warps = THREADS // getattr(target, "warp_size", 32)
    if target.backend != "cuda":
        return {"num_warps": warps, "enable_fp_fusion": False}
    if target.arch < _OLDEST:
        raise Unfusable(f"Triton does not support the GPU, which is of the kind sm_{target.arch}")
    from triton.backends.nvidia.compiler import CUDAOptions

    return {"num_warps": warps, "maxnreg": REGISTERS} | {
        k: v for k, v in EXACT.items() if hasattr(CUDAOptions, k)
    }
