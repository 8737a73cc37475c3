"""Finds the OpenMP runtime that torch has loaded, for `threads.h`.

None is ever loaded here: a second copy of LLVM's or Intel's would end the process.
"""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import torch

_COMMON = ("omp_get_thread_num", "omp_get_num_threads")
_GNU = ("GOMP_parallel",)
# LLVM's and Intel's runtimes offer GNU's interface too, but not on Windows.
_LLVM = ("__kmpc_global_thread_num", "__kmpc_push_num_threads", "__kmpc_fork_call")
ENTRY_POINTS = (*_COMMON, *_GNU, *_LLVM)
_DLLS = ("libiomp5md.dll", "libomp140.x86_64.dll", "libomp140.aarch64.dll", "libomp.dll")


def _libraries() -> Iterator[ctypes.CDLL]:
    """Where torch's own calls may lead, in the loader's order."""
    if sys.platform == "win32":
        loaded = ctypes.WinDLL("kernel32").GetModuleHandleW
        loaded.argtypes, loaded.restype = [ctypes.c_wchar_p], ctypes.c_void_p
        yield from (ctypes.CDLL(name, handle=handle) for name in _DLLS if (handle := loaded(name)))
    else:
        if sys.platform != "darwin":
            yield ctypes.CDLL(None)  # A preloaded runtime replaces the one that torch brings.
        name = "libtorch_cpu.dylib" if sys.platform == "darwin" else "libtorch_cpu.so"
        with contextlib.suppress(OSError):  # A search in it covers what it depends on.
            yield ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / name), os.RTLD_NOLOAD)


def entry_points() -> list[int | None]:
    """The address of each of `ENTRY_POINTS` that is to be used."""
    if torch.backends.openmp.is_available():
        for library in _libraries():
            for names in (_COMMON + _GNU, _COMMON + _LLVM):
                with contextlib.suppress(AttributeError):
                    found = {
                        name: ctypes.cast(library[name], ctypes.c_void_p).value for name in names
                    }
                    return [found.get(name) for name in ENTRY_POINTS]
    return [None] * len(ENTRY_POINTS)


def connect(driver: ctypes.CDLL) -> str:
    """Has a driver run on torch's threads if it can, and says whose it runs on."""
    addresses = entry_points()
    driver.use_openmp((ctypes.c_void_p * len(addresses))(*addresses))
    return "torch's OpenMP" if any(addresses) else "its own threads"
