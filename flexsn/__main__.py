"""What is installed, and which backends work on this machine."""

import argparse
import importlib.metadata
import itertools
import platform
import shlex
import sys
from collections.abc import Iterator

import torch
from torch import Tensor

import flexsn
from flexsn.backends.cpu.launch import driver
from flexsn.backends.cpu.toolchain import find_compiler
from flexsn.backends.registry import BACKENDS
from flexsn.backends.store import cache_folder
from flexsn.errors import DeviceError, Unfusable
from flexsn.testing import machine

_fire = flexsn.surrogate.Sigmoid()


def _lif(x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    h = v + (x - v) / 2.0
    s = _fire(h - 1.0)
    return s, h * (1.0 - s)


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _compiler() -> str:
    try:
        compiler = find_compiler()
        _, whose = driver(compiler)
    except Unfusable as refusal:
        return str(refusal)
    threads = f"{torch.get_num_threads()} thread(s), on {whose}"
    return f"{shlex.join(compiler.command)}: {compiler.version}; {threads}"


def _train(backend: str, device: str) -> tuple[Tensor, Tensor]:
    x = torch.linspace(0, 3, 4 * 37, device=device).view(4, 37).requires_grad_()
    layer = flexsn.FlexSN(_lif, backend=backend, strict=True)
    spikes = (
        torch.compile(layer, fullgraph=True, backend="aot_eager") if backend == "hop" else layer
    )(x)
    return spikes, *torch.autograd.grad(spikes.sum(), x)  # type: ignore[return-value]


def _trial(backend: str, device: str) -> str:
    try:
        torch.testing.assert_close(_train(backend, device), _train("torch", device))
    except DeviceError:
        return "unavailable: torch sees no GPU for it"
    except Exception as error:
        return f"unavailable: {error}"
    interpreted = backend == "triton" and device == "cpu"
    return "works, in Triton's interpreter" if interpreted else f"works on {device}"


def _facts(device: torch.device) -> Iterator[tuple[str, str]]:
    yield "flexsn", flexsn.__version__
    yield "python", f"{platform.python_version()} on {platform.system()} {platform.machine()}"
    packages = ("torch", "triton", "cuda-bindings", "numpy")
    yield from ((package, _version(package)) for package in packages)
    yield "compiler", _compiler()
    yield "cache", str(cache_folder())
    if device.type == "cuda":
        card, toolkit = (
            torch.cuda.get_device_properties(device),
            torch.version.hip or torch.version.cuda,
        )
        yield "gpu", f"{card.name}, capability {card.major}.{card.minor}, toolkit {toolkit}"
    else:
        yield "gpu", "none that torch can use"


def _backends(device: torch.device) -> Iterator[tuple[str, str]]:
    for backend in (*BACKENDS, "hop", "torch"):
        yield f"backend {backend}", _trial(backend, "cpu" if backend == "cpu" else device.type)


def main() -> int:
    parser = argparse.ArgumentParser("python -m flexsn", description=__doc__)
    parser.add_argument(
        "--check",
        action="store_true",
        help="compare and time neurons, recurrent layers and networks against the loop, on "
        "the GPU if torch sees one; the exit status is 1 if any fails",
    )
    trials, failed = machine.check if parser.parse_args().check else _backends, 0
    device = torch.device("cuda:0" if torch.cuda.is_available() else "cpu")
    for name, fact in itertools.chain(_facts(device), trials(device)):
        print(f"{name:26}  {' '.join(fact.split())}", flush=True)
        failed += fact.startswith(machine.FAILED)
    if trials is machine.check:
        where = "the CPU. No GPU was checked" if device.type == "cpu" else "the GPU"
        print(f"{failed or 'None'} failed on {where}.")
    return min(failed, 1)


if __name__ == "__main__":
    sys.exit(main())
