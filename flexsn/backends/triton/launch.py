"""Turns generated source into Triton functions, and launches them."""

import contextlib
import functools
import hashlib
import importlib
import linecache
import subprocess
import threading
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flexsn.backends.gpu.launch import GpuLauncher, Start, blocks_of, unaligned_among
from flexsn.backends.gpu.tiling import REGISTERS, THREADS, Tiling
from flexsn.backends.triton.emit import emit
from flexsn.errors import Unfusable
from flexsn.host.private_torch import current_stream

_interpreter_lock = threading.Lock()  # The interpreter patches triton.language while it runs.
# How Triton fails to build its own launcher: for no compiler, no Python.h and no libcuda.
_SET_UP_ERRORS = (RuntimeError, subprocess.CalledProcessError, AssertionError, OSError, ImportError)
_SET_UP = (
    "Triton needs a C compiler (`apt install gcc`), Python's headers (`apt install python3-dev`) "
    "and libcuda.so.1 where ldconfig or TRITON_LIBCUDA_PATH finds it."
)


def load_target() -> ModuleType:
    try:
        return importlib.import_module("flexsn.backends.triton.target")
    except ImportError as error:
        advice = "Install it with `pip install triton`."
        raise Unfusable(f"Triton cannot be imported: {error}", advice=advice) from None


@functools.cache
def is_interpreted() -> bool:
    try:
        return load_target().INTERPRETED
    except Unfusable:
        return False


def _made_current(device: torch.device) -> Any:
    """Triton works on the current device, and on that device's current stream."""
    on_gpu = device.type not in ("cpu", "meta")
    return torch.get_device_module(device).device(device) if on_gpu else contextlib.nullcontext()


def _not_set_up(error: BaseException) -> Unfusable:
    failed_build = isinstance(error, subprocess.CalledProcessError)
    cause = "the C compiler failed on its launcher" if failed_build else str(error).strip()
    return Unfusable(f"Triton cannot run: {cause.splitlines()[0].rstrip('.!')}", advice=_SET_UP)


@functools.cache
def options_for(device: torch.device) -> dict[str, Any]:
    """Raises Unfusable if Triton cannot run there."""
    target = load_target()
    try:
        with _made_current(device):
            return target.launch_options()
    except _SET_UP_ERRORS as error:
        raise _not_set_up(error) from error


@functools.cache
def jitted(source: str, name: str) -> Any:
    jit = load_target().jit
    # Triton reads a function's source with `inspect`, which looks in linecache.
    file = f"flexsn_{hashlib.sha256(source.encode()).hexdigest()[:16]}.py"
    linecache.cache[file] = (len(source), None, source.splitlines(keepends=True), file)
    namespace: dict[str, Any] = {"__name__": __name__}
    exec(compile(source, file, "exec"), namespace)
    looping = "steps" not in namespace[name].__annotations__  # And not unrolled.
    return jit(namespace[name], do_not_specialize=["steps"] * looping)


class Starter:
    """Launches a function on arguments that differ only in the addresses of their tensors.

    Triton works out anew at each launch which binary suits the arguments. Here it is asked once
    for each way in which the tensors are aligned.
    """

    def __init__(
        self,
        function: Any,
        device: torch.device,
        blocks: int,
        registers: int | None = None,
        threads: int = THREADS,
    ) -> None:
        """`registers` is the most that a thread may have. Without it, the assembler chooses."""
        self.function, self._device, self._blocks = function, device, blocks
        self._registers, self._threads = registers, threads
        self._gpu = device.index if device.type == "cuda" else None
        self._by_alignment: dict[tuple[int, ...], Callable[..., None]] = {}

    def __call__(self, args: Sequence[Any], unaligned: tuple[int, ...] = ()) -> None:
        if (run := self._by_alignment.get(unaligned)) is not None:
            if self._gpu is None or torch.cuda.current_device() != self._gpu:
                with _made_current(self._device):
                    return run(*args)
            run(*args, stream=current_stream(self._gpu))
        elif (binary := self._by_triton(args)) is not None:
            self._by_alignment[unaligned] = binary[self._blocks, 1, 1]

    def _by_triton(self, args: Sequence[Any]) -> Any:
        """It gives the binary that it has launched, unless that was interpreted."""
        target, options = load_target(), options_for(self._device)
        if "num_warps" in options and self._threads != THREADS:
            options = {**options, "num_warps": options["num_warps"] * self._threads // THREADS}
        if "maxnreg" in options:
            options = {**options, "maxnreg": self._registers}
        try:
            with _made_current(self._device):
                if not target.INTERPRETED:
                    return self.function[(self._blocks,)](*args, **options)
                with _interpreter_lock, np.errstate(all="ignore"):
                    self.function[(self._blocks,)](*args)
                return None
        except target.TritonError as error:
            root: BaseException = error
            while root.__cause__ is not None:
                root = root.__cause__
            raise Unfusable(f"Triton could not build its kernel: {root}") from error
        except _SET_UP_ERRORS as error:  # Older releases build a launcher for each kernel.
            if "[CUDA]" in str(error) or "[HIP]" in str(error):
                raise
            raise _not_set_up(error) from error


class Launcher(GpuLauncher):
    def _function(self, name: str, tiling: Tiling) -> Any:
        return jitted(emit(self.kernel, tiling.ahead), name)

    def loop(self, tiling: Tiling, device: torch.device) -> Start:
        function, blocks = self._function(self.kernel.loops[-1].name, tiling), blocks_of(tiling)[0]
        described = [
            (tiling.sums[b].run,) if b in tiling.sums else tiling.accesses[b][::-1]
            for b in self.buffers
        ]
        unrolled = len(self.kernel.loops) > 1
        steps = tiling.steps if unrolled else load_target().loop_bound(tiling.steps)
        sizes = [steps, tiling.threads, tiling.width, tiling.wide]
        start = Starter(function, device, blocks, REGISTERS if tiling.capped else None)

        def run(tensors: Sequence[Tensor]) -> None:
            args = [arg for t, rest in zip(tensors, described, strict=True) for arg in (t, *rest)]
            start(args + sizes)

        return run

    def finish(self, tiling: Tiling, device: torch.device) -> Start:
        function, blocks = self._function("finish", tiling), blocks_of(tiling)[1]
        described = [(*each[2:], each.tile) for each in tiling.sums.values()]
        start = Starter(function, device, blocks)

        def run(tensors: Sequence[Tensor]) -> None:
            sums = zip(tensors[::2], tensors[1::2], described, strict=True)
            args = [arg for terms, total, rest in sums for arg in (terms, total, *rest)]
            start([*args, tiling.wide], unaligned_among(tensors))

        return run
