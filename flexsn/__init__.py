"""flexsn compiles the time loop of a spiking network into fused forward and backward kernels."""

import importlib
from types import ModuleType

from flexsn import functional, neuron, surrogate, testing
from flexsn.backends.cpu.table import FX_TO_C
from flexsn.backends.cuda.table import FX_TO_CUDA
from flexsn.backends.triton.table import FX_TO_TRITON
from flexsn.dispatch.disabling import disable
from flexsn.errors import FusionError
from flexsn.interop import onnx
from flexsn.interop.spikingjelly import memory_module
from flexsn.kernel import FlexSNKernel
from flexsn.layer import FlexSN
from flexsn.loops.compiling import compile
from flexsn.loops.explaining import explain
from flexsn.modules import attribute_module
from flexsn.runtime.priority import set_priority
from flexsn.scanning.function import scan

onnx.register()
memory_module.join(FlexSN, attribute_module.AttributeModule)
del attribute_module, memory_module, onnx

__version__ = "0.2.0"
__all__ = [
    "FX_TO_C",
    "FX_TO_CUDA",
    "FX_TO_TRITON",
    "FlexSN",
    "FlexSNKernel",
    "FusionError",
    "compile",
    "disable",
    "explain",
    "functional",
    "neuron",
    "scan",
    "set_priority",
    "surrogate",
    "testing",
]


def __getattr__(name: str) -> ModuleType:
    """These are imported on first use, since they need an extra."""
    if name not in ("nir", "visualizing"):
        raise AttributeError(f"module 'flexsn' has no attribute {name!r}")
    return importlib.import_module(f"flexsn.{name}")
