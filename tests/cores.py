"""Neurons that several test files use, and an oracle that shares no code with flexsn."""

import contextlib
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import torch
from torch import nn

from flexsn import surrogate
from flexsn.fallback.scan_operator import USABLE
from flexsn.host.private_torch import RELEASE

ROOT = Path(__file__).parent.parent
# `make test` leaves out a test with `@slow`. With `@slow(unless=["cpu", "lif-triton"])` it keeps
# the cases whose id has one of these between its dashes.
slow = pytest.mark.slow
# Triton either interprets or compiles. Without a GPU, compiled kernels get a run of their own.
STANDIN = "STANDIN" in os.environ
HAS_GPU = not STANDIN and torch.cuda.is_available()
GPU_BACKENDS = ["triton", "cuda"] if STANDIN or HAS_GPU else ["triton"]
BACKENDS = GPU_BACKENDS if STANDIN else ["cpu", *GPU_BACKENDS]
# What docs/installing.md lists as missing in some releases of torch.
HAS_SCAN = USABLE
TRACES_GUARDS = RELEASE >= (2, 13)
EXPORT_MODES = [False, True] if RELEASE >= (2, 8) else [False]
HAS_SHORTCUT = hasattr(torch._C._autograd, "_top_saved_tensors_default_hooks")
READS_ARCHIVES = RELEASE >= (2, 8)
needs_jit = pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="torch.jit is gone.")
fire = surrogate.Sigmoid()
fire_atan = surrogate.ATan()

STOCK_SURROGATES = [n for n in surrogate.__all__ if hasattr(getattr(surrogate, n), "derivative")]


def device_of(backend):
    """Where the tests of a backend compute."""
    return torch.device("cuda:0" if HAS_GPU and backend in GPU_BACKENDS else "cpu")


def in_pairs(first, second, third):
    """Cases in which any two choices meet. Of the three lists, the first must be the shortest."""
    return [
        (first[(i + j) % len(first)], b, c)
        for i, b in enumerate(second)
        for j, c in enumerate(third)
    ]


def lif(x, v):
    h = v + (x - v) / 2.0
    s = fire(h - 1.0)
    return s, h * (1.0 - s)


def scaled_lif(x, v, gain, bias):
    """The pickled model in stored/ refers to this by name."""
    return lif(x * gain + bias, v)


def two_input(x, y, v, rho):
    h = 0.5 * v + x
    s1 = fire_atan(h - (rho + 1.0))
    s2 = fire_atan(h - 1.0)
    m = torch.sigmoid(y)
    return s1, s2, h * (1.0 - s1) * m + (h - s2) * (1.0 - m), 0.9 * rho + s1


def refractory(x, v, wait):
    h = torch.where(wait > 0, v, v + x)
    s = fire(h - 1)
    return s, s > 0, h * (1 - s), torch.where(s > 0, 2, (wait - 1).clamp(min=0))


class Learnable(nn.Module):
    def __init__(self, *shape):
        super().__init__()
        self.w = nn.Parameter(torch.randn(shape) * 0.3)
        self.threshold = nn.Parameter(torch.rand(shape) * 0.5 + 0.5)

    def forward(self, x, v):
        h = v + (x - v) * torch.sigmoid(self.w)
        s = fire(h - self.threshold)
        return s, h * (1.0 - s)


class Recurrent(nn.Module):
    def __init__(self, size):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(size, size) * 0.3)

    def forward(self, x, v, s):
        h = 0.5 * v + x + s @ self.weight
        s = fire(h - 1.0)
        return s, h * (1.0 - s), s


class Unfused(Recurrent):
    """No program holds a complex number, but torch's `scan` operator takes one."""

    def forward(self, x, v, s):
        return super().forward(x * (x.detach().cfloat().abs() >= 0), v, s)


def kinds_in(report, direction=None):
    """Those of the pieces in a layer's or a loop's report, in order."""
    return [piece.kind for piece in report.pieces if direction in (None, piece.direction)]


def cycles_in(report, direction=None):
    """The kinds of the cycles that are more than element-wise."""
    return [kind for kind in kinds_in(report, direction) if kind in ("products", "rows", "stepped")]


def currents(*shape, dtype=torch.float32):
    return (torch.randn(shape, dtype=dtype) * 1.5 + 0.7).requires_grad_()


def plain_loop(core, *inputs, states=1):
    """The output sequences and then the state sequences."""
    if isinstance(states, int):
        states = [torch.zeros_like(inputs[0][0]) for _ in range(states)]
    rows = []
    for step in zip(*(x.unbind() for x in inputs), strict=True):
        rows.append(core(*step, *states))
        states = rows[-1][len(rows[-1]) - len(states) :]
    return [torch.stack(column) for column in zip(*rows, strict=True)]


def gradients(y, *leaves, **options):
    weights = torch.arange(y.numel(), dtype=y.dtype, device=y.device).view(y.shape).cos()
    return torch.autograd.grad(y, leaves, weights, **options)


def assert_trains_alike(got, want, *leaves):
    torch.testing.assert_close(got, want, rtol=1e-6, atol=1e-6)
    expected = gradients(want, *leaves, retain_graph=True)
    torch.testing.assert_close(gradients(got, *leaves), expected, rtol=1e-5, atol=1e-5)


def torchrun(*args):
    """Run a script as two ranks that talk over the loopback interface, and see no GPU."""
    launcher = "-m torch.distributed.run --standalone --local-addr=127.0.0.1 --nproc-per-node=2"
    return python(*launcher.split(), *args, GLOO_SOCKET_IFNAME="lo", CUDA_VISIBLE_DEVICES="")


def python_path(folders=(ROOT, ROOT / "tests")):
    """For a new process. What this one was given may decide which torch it imports."""
    inherited = filter(None, [os.environ.get("PYTHONPATH")])
    return os.pathsep.join([*map(str, folders), *inherited])


def python(*args, cwd=None, **environment):
    """Run Python in a new process, where None unsets a variable. Gives what it printed."""
    merged = {**os.environ, "PYTHONPATH": python_path(), **environment}
    done = subprocess.run(
        [sys.executable, *map(str, args)],
        env={name: str(value) for name, value in merged.items() if value is not None},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=1200,  # Only a hang should reach this, on a slow machine too.
    )
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[:1000] + done.stderr[-4000:]
    return done.stdout


@contextlib.contextmanager
def idle_thread():
    """As a notebook or a progress bar has. A change can then no longer be taken for this one's."""
    thread = threading.Thread(target=(ended := threading.Event()).wait)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
