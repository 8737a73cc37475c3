"""What small layers, single steps and many layers cost: `python -m bench.overheads`."""

import copy
import functools
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn

import flexsn
from bench.models import FOR_A_GPU, fire
from bench.timing import DEVICE, in_new_process, race
from bench.whole_models import jobs_of
from flexsn import FlexSN, functional, neuron, surrogate


def tiny_layer(rounds: int) -> dict[str, float]:
    x, grad = torch.randn(2, 8, 1024, device=DEVICE)
    node, x = neuron.LIFNode(step_mode="m", strict=True), x.requires_grad_()

    def ours() -> object:
        node.reset()
        return torch.autograd.grad(node(x), x, grad)

    times = race({"LIF": ours, "x * 2": lambda: torch.autograd.grad(x * 2, x, grad)}, 3 * rounds)
    return {"forward + backward": times["LIF"].ms / times["x * 2"].ms}


def _stepping(backend: str, steps: Tensor) -> Callable[[], object]:
    node = neuron.LIFNode(backend=backend)

    @torch.no_grad()
    def run() -> object:
        node.reset()
        return [node(x) for x in steps]

    return run


def single_steps(rounds: int) -> dict[str, float]:
    """Sixteen calls of a stock LIF. The middle size is the smallest that takes a kernel."""
    found = {}
    for shape in ([128, 1000], [32, 1024], [8, 100]):
        steps = torch.randn(16, *shape, device=DEVICE)
        jobs = {backend: _stepping(backend, steps) for backend in ("auto", "torch")}
        torch.testing.assert_close(*(run() for run in jobs.values()))
        times = race(jobs, 3 * rounds)
        found[str(shape)] = times["torch"].ms / times["auto"].ms
    return found


class _Short(nn.Module):
    """A 20-40 recurrent layer with its own loop."""

    def __init__(self) -> None:
        super().__init__()
        self.input, self.recurrent = nn.Linear(20, 40), nn.Linear(40, 40, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        v = s = x.new_zeros(x.shape[1], 40)
        spikes = []
        for t in range(len(x)):
            v = 0.9 * v * (1 - s) + self.input(x[t]) + self.recurrent(s)
            s = fire(v - 1)
            spikes.append(s)
        return torch.stack(spikes)


def short_jobs() -> dict[str, dict[str, Callable[[], object]]]:
    torch.manual_seed(0)
    plain, x = _Short().to(DEVICE), 3 * torch.randn(5, 2, 20, device=DEVICE)
    nets = {"auto": flexsn.compile(copy.deepcopy(plain)), "torch": plain}

    def training(net: nn.Module) -> Callable[[], object]:
        parameters = [*net.parameters()]
        return lambda: torch.autograd.grad(net(x).sum(), parameters)

    return {
        "training": {name: training(net) for name, net in nets.items()},
        "inference": {name: functools.partial(net, x) for name, net in nets.items()},
    }


def short_loop(rounds: int) -> dict[str, float]:
    """Five steps at a batch of 2, under `flexsn.compile`."""
    found = {}
    for name, jobs in short_jobs().items():
        with torch.set_grad_enabled(name == "training"):
            torch.testing.assert_close(*(run() for run in jobs.values()), rtol=1e-4, atol=1e-4)
            times = race(jobs, 3 * rounds)
        found[name] = times["torch"].ms / times["auto"].ms
    return found


class _Stream(nn.Module):
    """A 64-128-10 recurrent network, which gets its steps one by one."""

    def __init__(self) -> None:
        super().__init__()
        self.input, self.recurrent = nn.Linear(64, 128), nn.Linear(128, 128)
        self.readout, self.fire = nn.Linear(128, 10), surrogate.ATan()

    def forward(self, x: Tensor, v: Tensor, s: Tensor, out: Tensor) -> tuple[Tensor, ...]:
        v = 0.9 * v * (1 - s) + self.input(x) + self.recurrent(s)
        s = self.fire(v - 1)
        out = 0.9 * out + self.readout(s)
        return out, v, s, out


def stream_jobs() -> dict[str, Callable[[], object]]:
    cell, x = _Stream().to(DEVICE), torch.randn(1, 1, 64, device=DEVICE)
    layer, step = FlexSN(cell, strict=True), x[0]
    states = [x.new_zeros(1, width) for width in (128, 128, 10)]
    layer.states = [*states]

    def plain() -> Tensor:
        out, *states[:] = cell(step, *states)
        return out

    return {"auto": lambda: layer(x)[0], "torch": plain}


@torch.no_grad()
def streaming(rounds: int) -> dict[str, float]:
    jobs = stream_jobs()
    torch.testing.assert_close(*(run() for run in jobs.values()))
    times = race(jobs, 3 * rounds)
    return {"inference": times["torch"].ms / times["auto"].ms}


def recurrent_network(rounds: int) -> dict[str, float]:
    """A training step of the GPU benchmark's network. The null GPU gives the host's share."""
    model = FOR_A_GPU["recurrent"]
    net = flexsn.compile(model.make().to(DEVICE), strict=True)
    return {"ms": race({"auto": jobs_of(net, model)["train"]}, rounds)["auto"].ms}


def first_call_of(layers: int) -> float:
    net = nn.Sequential(*(neuron.LIFNode(step_mode="m", strict=True) for _ in range(layers)))
    x, start = torch.randn(8, 1024, device=DEVICE, requires_grad=True), time.perf_counter()
    net(x).sum().backward()
    return time.perf_counter() - start


def equal_layers(_: int) -> dict[str, float]:
    calls = {f"{n} layer(s)": f"first_call_of({n})" for n in (1, 50)}
    return {name: in_new_process(__spec__.name, call) for name, call in calls.items()}


_FUNCTIONS = {
    torch.float32: "tan asin acos sinh cosh asinh acosh atanh erfc erfinv lgamma "
    "atan2 hypot pow nextafter fmod",
    torch.float64: "pow tanh log",
}
_BINARY = ("atan2", "hypot", "pow", "nextafter", "fmod")


def _driven(name: str, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    h = 0.5 * v + getattr(torch, name)(x + (name == "acosh"), *[v + 1] * (name in _BINARY))
    s = (h >= 1).to(h.dtype)
    return s, h * (1 - s)


def library_functions(rounds: int) -> dict[str, float]:
    """Inference of a LIF on `[50, 16384]`, whose input goes through the function."""
    found = {}
    for dtype, names in _FUNCTIONS.items():
        x = torch.rand(50, 16384, dtype=dtype, device=DEVICE) * 0.98 + 0.01
        for name in names.split():
            core = functools.partial(_driven, name)
            layers = {b: FlexSN(core, backend=b, strict=True) for b in ("auto", "torch")}
            jobs = {
                backend: lambda layer=layer, x=x: (functional.reset_net(layer), layer(x))
                for backend, layer in layers.items()
            }
            times = race(jobs, rounds)
            found[name + ", float64" * (dtype is torch.float64)] = (
                times["torch"].ms / times["auto"].ms
            )
    return found


STUDIES = {
    "A stock LIF on tiny over `x * 2`": tiny_layer,
    'Single steps in inference, `"torch"` over `"auto"`': single_steps,
    "Five steps of a small recurrent net, its loop over flexsn": short_loop,
    "Streaming one step a call, the plain step over flexsn": streaming,
    "First training call of equal layers, seconds": equal_layers,
    "The loop over flexsn, by function": library_functions,
}

if __name__ == "__main__":
    for title, study in STUDIES.items():
        print(title, {name: round(value, 2) for name, value in study(3).items()})
