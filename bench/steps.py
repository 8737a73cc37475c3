"""Steps that are more than element-wise, against their own loops: `python -m bench.steps`."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from bench.contestants import flexsn_layer, ours
from bench.memory import kept_bytes, peak_bytes
from bench.timing import DEVICE, race, unless_missing
from bench.workloads import RECURRENT, Lib, Workload
from flexsn import functional


def noisy_lif(lib: Lib, x: Tensor, v: Tensor) -> tuple[Tensor, ...]:
    h = 0.9 * v + x + 0.1 * torch.randn_like(v)
    s = lib.fire(h - 1.0)
    return s, h * (1.0 - s)


def winner_take_all(lib: Lib, x: Tensor, v: Tensor) -> tuple[Tensor, ...]:
    h = 0.9 * v + x
    s = lib.fire(h - 1.0) * (h == h.amax(-1, keepdim=True))
    return s, h * (1.0 - s) - 0.2 * s.sum(-1, keepdim=True)


def _loop_over_ours(jobs: dict[str, Callable[[], Tensor]], rounds: int) -> float:
    results = []
    for job in jobs.values():
        torch.manual_seed(0)
        results.append(job())
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-3)
    timings = race(jobs, rounds)
    return timings["torch"].ms / timings["auto"].ms


def against_the_loop(rounds: int) -> dict[str, float]:
    found = {}
    for name, equation in (("noisy LIF", noisy_lif), ("winner-take-all", winner_take_all)):
        work = Workload(equation, (200, 32, 256))
        (x,), _, (grad,) = work.tensors(DEVICE)

        def job(
            backend: str, trains: bool, work: Workload = work, x: Tensor = x, grad: Tensor = grad
        ) -> Callable[[], Tensor]:
            layer, x = flexsn_layer(work, backend=backend), x.detach().requires_grad_(trains)

            def run() -> Tensor:
                layer.reset()
                with torch.set_grad_enabled(trains):
                    return torch.autograd.grad(layer(x), x, grad)[0] if trains else layer(x)

            return run

        for label, trains in (("training", True), ("inference", False)):
            jobs = {backend: job(backend, trains) for backend in ("auto", "torch")}
            found[f"{name}, {label}"] = _loop_over_ours(jobs, rounds)
    return found


def snntorch_network(rounds: int) -> dict[str, float]:
    """784-256-256-10 on spikes, T = 50, batch 64: its own loop over `multi_step_forward`."""
    import snntorch

    torch.manual_seed(0)
    x, stages = (torch.rand(50, 64, 784, device=DEVICE) < 0.1).float(), []
    for inputs, outputs in ((784, 256), (256, 256), (256, 10)):
        stages += [linear := nn.Linear(inputs, outputs), snntorch.Leaky(0.9, init_hidden=True)]
        for parameter in linear.parameters():  # On a grid, so that both fire alike.
            parameter.data = (parameter.data * 256).round() / 128
    net = nn.Sequential(*stages).to(DEVICE)

    def job(forward: Callable[[], Tensor]) -> Callable[[], Tensor]:
        def run() -> Tensor:
            for neurons in net[1::2]:
                neurons.reset_mem()
            return torch.autograd.grad(forward().mean(), list(net.parameters()))[0]

        return run

    jobs = {
        "auto": job(lambda: functional.multi_step_forward(x, net, strict=True)),
        "torch": job(lambda: torch.stack([net(step) for step in x])),
    }
    return {"training": _loop_over_ours(jobs, rounds)}


def recurrent_memory(rounds: int) -> dict[str, float]:
    work = RECURRENT["recurrent 256"]
    found = {"kept, over the loop's": kept_bytes(work) / kept_bytes(work, "torch")}
    longer = work._replace(shape=(10 * work.shape[0], *work.shape[1:]))
    jobs = {each.shape[0]: ours(each, *each.tensors(DEVICE)).train for each in (work, longer)}
    short, long = race({str(steps): job for steps, job in jobs.items()}, rounds).values()
    found["time, 10x the steps"] = long.ms / short.ms
    if DEVICE == "cpu":
        low, high = map(peak_bytes, jobs.values())
        found["peak memory, 10x the steps"] = high / low
    return found


STUDIES = {
    "The loop over flexsn, [200, 32, 256]": against_the_loop,
    "snnTorch network, its loop over flexsn": snntorch_network,
    "Recurrent LIF": recurrent_memory,
}

if __name__ == "__main__":
    for title, study in STUDIES.items():
        found = unless_missing(study, 5)
        print(
            title, {name: round(value, 2) for name, value in found.items()} if found else "missing"
        )
