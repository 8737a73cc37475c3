"""Loops on which a compiler easily loses: `python -m bench.pitfalls [part of a name ...]`.

A figure is the plain loop's time over flexsn's, or the megabytes of each.
"""

import copy
import functools
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

import flexsn
from bench import pitfall_models as models
from bench.memory import peak_bytes
from bench.timing import in_new_process, race

_WIDTH, _STEPS, _BATCH = 128, 100, 32
_WARM_UP = 4  # Calls, within which flexsn must have learnt what changes.


class Case(NamedTuple):
    model: Callable[[], nn.Module]
    shape: Sequence[int] = (_STEPS, _BATCH, _WIDTH)
    tokens: int = 0  # With any, the input is so many kinds of token.
    learns_input: bool = False

    def made(self) -> tuple[nn.Module, Tensor]:
        torch.manual_seed(0)
        x = torch.randint(self.tokens, (*self.shape,)) if self.tokens else torch.randn(*self.shape)
        return self.model(), x.requires_grad_(self.learns_input)


def of(model: Callable[..., nn.Module], *args: object) -> Case:
    return Case(functools.partial(model, _WIDTH, *args))


def train(net: nn.Module, x: Tensor) -> object:
    wanted = [each for each in (x, *net.parameters()) if each.requires_grad]
    return torch.autograd.grad(net(x).sum(), wanted, allow_unused=True)


@torch.no_grad()
def infer(net: nn.Module, x: Tensor) -> object:
    return net(x)


MODES = {"training": train, "inference": infer}
# Each case, and what differs between its calls besides `age` and `tau`.
CHANGING = {
    "constant": (of(models.Recurrent), "length"),
    "x.size(0)": (of(models.Flattening), "length"),
    "s / T": (of(models.MeanRate), "length"),
    "integer counter": (of(models.Ageing), ""),
    "math.exp": (of(models.Annealed), ""),
    "growing batch": (of(models.Recurrent), "batch"),
    "named batch": (of(models.NamedBatch), "batch"),
    "snnTorch": (of(models.SnnTorch), "batch"),
    "snnTorch, still": (of(models.SnnTorch, True), "batch"),
}
LARGE = {
    **{
        how: Case(functools.partial(models.Lookups, 10_000, 128, how), (60, 32), 10_000)
        for how in ("embedding", "index", "index_select")
    },
    "out[t] = v": Case(models.Filling, (24, 256, 4096), learns_input=True),
    "x[t // 25]": Case(functools.partial(models.Holding, 4096), (12, 64, 4096)),
    "window": Case(functools.partial(models.Window, 50, 1, 128), (450, 32, 128)),
    "window of a layer": Case(
        functools.partial(models.Window, 50, 1, 1), (450, 32, 128), learns_input=True
    ),
}
CYCLES = {
    **{
        f"delays on axis {axis}, {shift}, {read}": of(models.Delayed, axis, shift, read)
        for axis in range(3)
        for shift, read in (("cat", "last"), ("roll", "last"), ("cat", "gather"))
    },
    "ring": of(models.Ring),
    "ring, through slices": of(models.Pointed),
    "ring, gather": of(models.Gathered, 0, "", ""),
    **{norm: of(models.Normalised, norm) for norm in models.NORMS},
    "fast weights": Case(functools.partial(models.FastWeights, 64), (50, 32, 64)),
    "no branch": of(models.Recurrent),
    "plastic=False": of(models.NotPlastic),
    "4,096 wide": Case(functools.partial(models.Recurrent, 4096), (4, 1, 4096)),
    "(w * x[:, None]).sum(-1)": of(models.Broadcasting),
    "out[t] = conv(x[t])": Case(functools.partial(models.Framewise, 16), (8, 16, 16, 32, 32)),
}


def _varied(net: nn.Module, x: Tensor, axis: str, call: int) -> Tensor:
    net.age, net.tau = call, 10 - call / 10  # type: ignore[assignment]
    size = _BATCH // 4 + call
    return {"length": x[: _STEPS - call], "batch": x[:, :size].contiguous(), "": x}[axis]


def while_changing(name: str) -> float:
    """Over 20 training calls that each have new values, traces and all."""
    (case, axis), totals = CHANGING[name], [0.0, 0.0]
    plain, x = case.made()
    nets = plain, flexsn.compile(case.made()[0])
    for call in range(_WARM_UP + 20):
        for position, net in enumerate(nets):
            given, start = _varied(net, x, axis, call), time.perf_counter()
            train(net, given)
            totals[position] += (time.perf_counter() - start) * (call >= _WARM_UP)
    return totals[0] / totals[1]


def gains(plain: nn.Module, x: Tensor, rounds: int) -> dict[str, float]:
    nets, found = {"loop": plain, "flexsn": flexsn.compile(copy.deepcopy(plain))}, {}
    for mode, run in MODES.items():
        times = race({way: functools.partial(run, net, x) for way, net in nets.items()}, rounds)
        found[mode] = times["loop"].ms / times["flexsn"].ms
    return found


def megabytes(name: str, mode: str, compiles: bool) -> float:
    """The growth of the peak during a second call. It needs a process of its own."""
    net, x = LARGE[name].made()
    call = functools.partial(MODES[mode], flexsn.compile(net) if compiles else net, x)
    call()
    return peak_bytes(call) / 1e6


def first_long_call(what: str) -> float:
    """A million steps of four neurons, whose kernels a short call has built."""
    net, x = flexsn.compile(models.Leaking()), torch.randn(1_000_000, 4)
    infer(net, x[:100])
    start, peak = time.perf_counter(), peak_bytes(lambda: infer(net, x))
    return peak / 1e6 if what == "megabytes" else time.perf_counter() - start


def rows(rounds: int, only: Sequence[str] = ("",)) -> Iterator[tuple[str, dict[str, float]]]:
    def chosen(names: Sequence[str]) -> list[str]:
        return [name for name in names if any(part in name for part in only)]

    for name in chosen([*CHANGING]):
        yield name, {"training": while_changing(name)}
    for name in chosen([*CYCLES, *LARGE]):
        yield name, gains(*(CYCLES | LARGE)[name].made(), rounds)
    if sys.platform != "linux":
        return
    for name in chosen([*LARGE]):
        calls = {
            f"{mode}, {way}": f"megabytes{name, mode, way == 'flexsn'}"
            for mode in MODES
            for way in ("loop", "flexsn")
        }
        yield f"{name}, MB", {k: in_new_process("bench.pitfalls", c) for k, c in calls.items()}
    for name in chosen(["a million steps"]):
        calls = {what: f"first_long_call({what!r})" for what in ("megabytes", "seconds")}
        yield name, {what: in_new_process("bench.pitfalls", c) for what, c in calls.items()}


def figures(rounds: int) -> dict[str, float]:
    return {f"{row}: {what}": each for row, found in rows(rounds) for what, each in found.items()}


if __name__ == "__main__":
    for title, figures in rows(3, sys.argv[1:] or [""]):
        print(title, {name: round(value, 2) for name, value in figures.items()}, flush=True)
