"""The library code that a step may call. Whatever is not listed here makes the step fall back.

A guard covers what the user's Python reads, but it does not look into a library. So a library's
function may stand in a trace only if its result follows from its arguments, and it changes nothing
that the tracker would not see.
"""

import functools
import operator
import types
from typing import Any

import numpy as np
import torch
from torch import nn

from flexsn.capture.origin import is_library
from flexsn.host.private_script import is_scripted
from flexsn.host.private_torch import NATIVE_FUNCTIONS

# The functions of these modules and their submodules are known, in Python and in C.
_MODULES = (
    *("flexsn", "triton", "numpy", "math", "cmath", "numbers", "fractions", "statistics"),
    *("operator", "functools", "itertools", "collections", "bisect", "heapq", "re", "string"),
    *("abc", "typing", "types", "enum", "dataclasses", "copy", "copyreg", "inspect", "argparse"),
    *("contextlib", "contextvars", "weakref", "weakrefset", "struct", "builtins"),
    *("importlib", "frozen_importlib", "frozen_importlib_external", "warnings", "py_warnings"),
    *("torch.nn", "torch.autograd", "torch.functional", "torch.distributions", "torch.func"),
    *("torch.linalg", "torch.special", "torch.fft", "torch.signal", "torch.sparse", "torch.masked"),
    *("torch.amp", "torch.cpu.amp", "torch.cuda.amp", "torch.ao", "torch.overrides", "torch.fx"),
    *("torch.jit", "torch.compiler", "torch.library", "torch.return_types", "torch.onnx"),
    *("torch.utils.checkpoint", "torch.utils.weak"),
)
# These parts of them are not.
_EXCEPTIONS = ("numpy.random", "numpy.lib._npyio_impl", "numpy.lib.npyio", "torch.nn.parallel")
_UNKNOWN_FUNCTIONS = {
    "builtins": {"print", "input", "open", "breakpoint", "eval", "exec", "globals"},
    "numpy": {"fromfile"},
}
# In other modules, these functions are known.
_FUNCTIONS = {
    "torch": {
        *("is_tensor", "typename", "get_default_device", "__getattr__"),
        *("sym_int", "sym_float", "sym_max", "sym_min", "sym_not", "sym_ite", "sym_sum"),
    },
    "torch._C": {
        *("is_grad_enabled", "get_default_dtype", "is_anomaly_enabled", "is_autocast_enabled"),
        *("get_autocast_dtype", "get_autocast_gpu_dtype", "get_autocast_cpu_dtype"),
        "is_autocast_cpu_enabled",
    },
    "torch.cuda": {"is_available", "current_device", "device_count"},
    "threading": {"__enter__", "__exit__", "acquire", "release", "RLock"},
    "_thread": {"allocate_lock"},
    "logging": {"getLogger"},
    "os": {"getenv"},
    "time": {"sleep"},
    "gc": {"collect"},
    "sys": {"exc_info", "exception"},
}
# The public methods of `nn.Module` that read its parts, or assign attributes in the usual way.
_MODULE_METHODS = {
    *("parameters", "buffers", "children", "modules", "train", "eval", "apply", "register_buffer"),
    *("named_parameters", "named_buffers", "named_children", "named_modules"),
    *("get_parameter", "get_buffer", "get_submodule"),
}
# Python reports no event for a call of these, which is harmless.
_PURE_KINDS = (
    *(np.ufunc, type(np.sum), type(functools.cache(len)), type(np.ndarray.sum)),
    *(operator.itemgetter, operator.attrgetter, operator.methodcaller, types.GenericAlias),
    *(types.WrapperDescriptorType, types.MethodWrapperType, types.MethodDescriptorType),
    *(types.ClassMethodDescriptorType, staticmethod),
)


def _lies_in(module: str, packages: tuple[str, ...]) -> bool:
    return any(module == each or module.startswith(f"{each}.") for each in packages)


@functools.cache
def is_known(module: str, name: str) -> bool:
    """Whether a library's function of this name is known. Of a method, give its class's module."""
    if name in _FUNCTIONS.get(module, ()):
        return True
    if module == "torch.nn.modules.module" and name in vars(nn.Module):
        return name.startswith("_") or name in _MODULE_METHODS
    if module in ("torch", "torch._C"):  # What is private there serves an operator.
        return name.startswith(("_", "<")) and not name.startswith("_set_")
    if module.startswith(("torch._", "torch.utils._")):
        return True
    module = module.removeprefix("_")  # That is the C part of one of Python's modules.
    is_excepted = name in _UNKNOWN_FUNCTIONS.get(module.partition(".")[0], ())
    return _lies_in(module, _MODULES) and not (is_excepted or _lies_in(module, _EXCEPTIONS))


def home_of(function: Any) -> tuple[str, type | None]:
    """The module of a function in C, and the class that defines it if it is a method."""
    owner = getattr(function, "__self__", None)
    if isinstance(owner, types.ModuleType):
        return owner.__name__, None
    kinds = (*(owner.__mro__ if isinstance(owner, type) else ()), *type(owner).__mro__)
    kind = next((each for each in kinds if function.__name__ in vars(each)), None)
    return (str(function.__module__), None) if kind is None else (kind.__module__, kind)


def is_known_builtin(function: Any) -> bool:
    module, kind = home_of(function)
    if kind is not None and module.partition(".")[0] == "torch":
        return not issubclass(kind, (torch.Generator, torch.Stream))
    if getattr(NATIVE_FUNCTIONS, function.__name__, None) is function:
        return True
    is_a_lock = kind is not None and module == "_thread"
    return is_a_lock or (module == "None" and kind is None) or is_known(module, function.__name__)


def hides_its_calls(value: Any) -> bool:
    """Whether it is unknown code that could run without an event, as Cython's or ctypes' does."""
    if isinstance(value, functools.partial):  # C calls what is inside.
        return isinstance(value.func, types.BuiltinFunctionType) and not is_known_builtin(
            value.func
        )
    if not callable(value) or isinstance(value, (*_PURE_KINDS, type, types.MethodType)):
        return False
    if isinstance(value, (types.FunctionType, types.BuiltinFunctionType)) or is_scripted(value):
        return False
    module = getattr(value, "__module__", None)
    if is_library(module) and is_known(str(module), getattr(value, "__name__", "")):
        return False
    return not isinstance(type(value).__call__, types.FunctionType)
