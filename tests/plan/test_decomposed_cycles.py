"""Norms, gathers and delay lines on a cycle run inside its kernel, wherever the batch's axis is."""

import copy

import pytest
import torch
import torch.nn.functional as F
from cores import currents, cycles_in, fire, gradients, kinds_in, plain_loop, slow
from dividing import divided
from torch import nn
from torch.testing import assert_close

from flexsn import FlexSN, FlexSNKernel
from flexsn.backends.cpu import products
from flexsn.plan.division import Division
from flexsn.plan.residuals import Policy

STEPS, BATCH, WIDTH = 5, 6, 12


def check(core, states, *weights, backend="cpu", dtype=torch.float32, tolerance=1e-4):
    """It gives how the cycles have run, after comparing all sequences and gradients."""
    x = currents(STEPS, BATCH, WIDTH).detach().to(dtype).requires_grad_()
    states = [torch.rand(shape, dtype=dtype).requires_grad_() for shape in states]
    kernel, results = FlexSNKernel(core, backend=backend, strict=True), []
    for ys in (kernel(x, *states), plain_loop(core, x, states=states)):
        joined = torch.cat([y.flatten() for y in ys])
        results.append((list(ys), gradients(joined, x, *states, *weights)))
    assert_close(*results, rtol=tolerance, atol=tolerance)
    return cycles_in(kernel.explain())


LAGS = [3, 0, 11, 11, 5, 2, 7, 1, 0, 9, 4, 6]
WITHIN_ROWS = {
    "layer norm": lambda u, g: F.layer_norm(u, (WIDTH,), g, g.flip(0)),
    "bare layer norm": lambda u, g: F.layer_norm(u.view(-1, 3, 4), (3, 4)).flatten(1) * g,
    "softmax": lambda u, g: g * u.softmax(1),
    "softmax of groups": lambda u, g: g * u.view(-1, 3, 4).softmax(1).flatten(1),
    "log_softmax": lambda u, g: g * u.log_softmax(-1),
    "length": lambda u, g: g * u / torch.linalg.norm(u, dim=1, keepdim=True),
    "sum of sizes": lambda u, g: g * F.normalize(u, 1),
    "deviation": lambda u, g: g * (u - u.mean(1)[:, None]) / u.std(1, keepdim=True),
    "roll": lambda u, g: g * u.roll(-5, 1),
    "pad": lambda u, g: g * F.pad(u, (2, -2), value=0.5),
}
ONLY_ON_A_CPU = {
    "gather": lambda u, g: g * u.gather(1, torch.tensor(LAGS).expand(BATCH, -1)),
    "index_select": lambda u, g: g * u.index_select(1, torch.tensor(LAGS)),
    "batch norm": lambda u, g: F.batch_norm(u, None, None, g, g.flip(0), training=True),
    "mean of the batch": lambda u, g: g * (u - u.mean(0)),
    "peak of all": lambda u, g: g * u / u.abs().amax((0, 1)),
}


@slow(unless=["cpu-layer norm", "cpu-softmax", "cpu-gather", "cpu-batch norm", "triton-softmax"])
@pytest.mark.parametrize("name", WITHIN_ROWS | ONLY_ON_A_CPU)
def test_an_operator_runs_inside_the_kernel(name, backend):
    w, gain = nn.Parameter(torch.randn(WIDTH, WIDTH) / 4), nn.Parameter(torch.rand(WIDTH) + 0.5)
    function = (WITHIN_ROWS | ONLY_ON_A_CPU)[name]
    core = lambda x, h: (torch.tanh(function(x + h @ w, gain)),) * 2  # noqa: E731
    is_inside = backend == "cpu" or (backend != "cuda" and name in WITHIN_ROWS)
    how = "products" if is_inside else "stepped"
    assert check(core, [(BATCH, WIDTH)], w, gain, backend=backend) == [how] * 2


@slow(unless=["0-6-roll", "2-4-cat"])
@pytest.mark.parametrize("shift", ["cat", "roll"])
@pytest.mark.parametrize("delays", [4, BATCH])
@pytest.mark.parametrize("axis", range(3))
def test_a_delay_line_has_the_batch_on_any_axis(axis, delays, shift):
    w, lags = nn.Parameter(torch.randn(WIDTH, WIDTH) / 4), torch.tensor(LAGS) % delays

    def core(x, line):
        late = line.gather(axis, lags.expand(BATCH, -1).unsqueeze(axis)).squeeze(axis)
        h = torch.tanh(x + (late + line.mean(axis)) @ w)
        if shift == "cat":
            return h, torch.cat([h.unsqueeze(axis), line.narrow(axis, 0, delays - 1)], axis)
        line = line.roll(1, axis)
        line.select(axis, 0).copy_(h)
        return h, line

    shape = [BATCH, WIDTH]
    shape.insert(axis, delays)
    assert check(core, [shape], w) == ["products"] * 2


@slow
def test_a_delay_line_in_front_of_the_batch_on_each_backend(backend):
    w = nn.Parameter(torch.randn(WIDTH, WIDTH) / 4)

    def core(x, line):
        h = torch.tanh(x + line.mean(0) @ w)
        return h, torch.cat([h[None], line[:-1]])

    how = "stepped" if backend == "cuda" else "products"
    assert check(core, [(3, BATCH, WIDTH)], w, backend=backend) == [how] * 2


@slow
def test_fast_weights():
    def core(x, h, fast):
        h = torch.tanh(x + torch.bmm(fast, h[:, :, None])[:, :, 0] / WIDTH)
        return h, h, 0.9 * fast + torch.bmm(h[:, :, None], h[:, None])

    states = [(BATCH, WIDTH), (BATCH, WIDTH, WIDTH)]
    assert check(core, states, dtype=torch.float64, tolerance=1e-10) == ["rows"] * 2


@slow
def test_a_state_that_the_whole_batch_shares():
    def core(x, v, inhibition):
        v = torch.tanh(x + 0.5 * v - inhibition)
        return v, v, 0.9 * inhibition + v.mean(0)

    assert check(core, [(BATCH, WIDTH), (WIDTH,)]) == ["rows"] * 2


class Normed(nn.Module):
    def __init__(self):
        super().__init__()
        self.recurrent, self.norm = nn.Linear(WIDTH, WIDTH, bias=False), nn.BatchNorm1d(WIDTH)

    def forward(self, x, h):
        return (torch.tanh(self.norm(x + self.recurrent(h))),) * 2


def test_threads_that_meet_give_the_same_bits_for_any_number_of_them(monkeypatch):
    monkeypatch.setattr(products, "THREAD_WORK", 0)
    monkeypatch.setattr(products, "_WORK_BETWEEN_MEETINGS", 1)
    cell, x, runs = Normed(), currents(40, 7, WIDTH), []
    for threads in (1, 2, 3):
        monkeypatch.setattr(products, "num_threads", lambda threads=threads: threads)
        layer = FlexSN(twin := copy.deepcopy(cell), strict=True)
        runs.append((y := layer(x), gradients(y, x, *twin.parameters()), [*twin.buffers()]))
        assert cycles_in(layer.explain()) == ["products"] * 2
    assert_close(runs[1:], runs[:1] * 2, rtol=0, atol=0)
    y = plain_loop(cell, x)[0]
    want = y, gradients(y, x, *cell.parameters()), [*cell.buffers()]
    assert_close(runs[0], want, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("lag", [-1, WIDTH])
def test_an_index_out_of_bounds_is_an_error(lag):
    lags = torch.tensor([*LAGS[1:], lag]).expand(BATCH, -1)
    with pytest.raises(RuntimeError, match="out of bounds"):
        FlexSN(lambda x, h: (x + h.gather(1, lags),) * 2, strict=True)(currents(3, BATCH, WIDTH))


@pytest.mark.parametrize("division", [None, Division(2), Division(2, 2, Policy.EXPENSIVE)], ids=str)
def test_a_state_that_stays_is_a_weight(division):
    def core(x, v, w):
        v = 0.5 * v + x + fire(v - 1) @ w / 4
        return v, v, w

    with divided(division):
        assert check(core, [(BATCH, WIDTH), (WIDTH, WIDTH)]) == ["products"] * 2


def test_a_short_job_does_not_lay_out_large_weights(small_jobs):
    w = torch.randn(1024, 1024) / 32
    core = lambda x, h: (torch.tanh(x + h @ w),) * 2  # noqa: E731
    for steps, how in ((4, "stepped"), (16, "products")):
        layer, x = FlexSN(core, strict=True), torch.randn(steps, 1, 1024)
        assert_close(layer(x), plain_loop(core, x)[0], rtol=1e-4, atol=1e-4)
        assert kinds_in(layer.explain(), "forward") == [how]
