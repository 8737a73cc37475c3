"""The work that a whole model is spared, as counts. Each case is also compared with its loop."""

import copy
import threading

import pytest
import torch
import torch.nn.functional as F
from allocations import allocations
from cores import currents, fire, gradients, kinds_in, lif, plain_loop, slow
from dividing import divided
from spared import on_grid, operators_in, spikes, training
from torch.testing import assert_close

import flexsn
from bench import whole_models
from bench.memory import saved_bytes
from flexsn import FlexSN
from flexsn.backends.cpu.toolchain import Compiler
from flexsn.host import threads
from flexsn.plan.division import Division
from flexsn.plan.residuals import Policy
from flexsn.runtime import images
from flexsn.runtime.pool import POOL


@slow(unless=["delays"])
@pytest.mark.parametrize("name", whole_models.EVERY_MODEL)
def test_each_model_of_the_benchmarks_compiles_and_gives_its_own_results(name, monkeypatch):
    monkeypatch.setattr(whole_models, "DEVICE", "cpu")  # The benchmarks prefer a GPU.
    plain, runs = whole_models.EVERY_MODEL[name].make(), []
    compiled = flexsn.compile(copy.deepcopy(plain), strict=True)
    for net in (compiled, plain):
        torch.manual_seed(1)
        jobs = whole_models.jobs(net, name, batch=3, steps=20)
        runs.append((jobs["train"](), jobs["infer"]()))
    assert_close(*runs, rtol=1e-4, atol=1e-5)
    assert all(loop.fused_steps >= 19 for loop in flexsn.explain(compiled).loops)


def convolving(pool):
    first, second, bias = on_grid(6, 1, 3, 3), on_grid(5, 6, 3, 3), on_grid(6)

    def core(x, u, v):
        s, u = lif(pool(F.conv2d(x, first, bias, padding=1)) * 4, u)
        s, v = lif(F.conv2d(s, second, padding=1) * 4, v)
        return s, u, v

    return core, first, second, bias


POOLS = {
    "max": lambda x: F.max_pool2d(x, 2),
    "average": lambda x: F.avg_pool2d(x, 2),
    "adaptive": lambda x: F.adaptive_avg_pool2d(x, (4, 3)),
}
DIVISIONS = {"whole": None, "tapes": Division(2), "chunks": Division(1, 2, Policy.EXPENSIVE)}


@slow(unless=["max-whole", "max-chunks"])
@pytest.mark.parametrize("division", DIVISIONS)
@pytest.mark.parametrize("pool", POOLS)
def test_convolutions_run_with_channels_last_and_hide_it(pool, division, monkeypatch):
    (core, *weights), results = convolving(POOLS[pool]), []
    x, call = on_grid(5, 2, 1, 8, 6), images.bare_call

    def spy(op, device):
        return lambda *args: results.append((op.name, y := call(op, device)(*args))) or y

    monkeypatch.setattr(images, "bare_call", spy)
    states = [torch.zeros(2, channels, 4, 3) for channels in (6, 5)]
    with divided(DIVISIONS[division]):
        layer = FlexSN(core, strict=True)
        layer.states = states
        got = (y := layer(x)), gradients(y, x, *weights)
    want = plain_loop(core, x, states=states)[0]
    assert_close(got, (want, gradients(want, x, *weights)), rtol=1e-4, atol=1e-4)
    assert all(each.is_contiguous() for each in (y, *got[1], *layer.states))
    convolved = [y for name, y in results if name == "convolution"]
    assert convolved and all(y.stride(1) == 1 for y in convolved)


RARE = {
    "a padded 1 x 1": ((18, 4, 1, 1), {"stride": 2, "padding": 1}),
    "groups": ((18, 2, 3, 3), {"groups": 2}),
    "dilation": ((18, 4, 2, 2), {"dilation": 2}),
}


@slow(unless=["groups"])
@pytest.mark.parametrize("kind", RARE)
def test_a_rare_convolution_keeps_its_layout_also_for_one_step_of_one_sample(kind, monkeypatch):
    (shape, options), x = RARE[kind], on_grid(1, 7, 6, 1, 4).permute(3, 0, 4, 1, 2)
    weight = on_grid(*shape)
    monkeypatch.setattr(images, "bare_call", None)
    training(lambda x: F.conv2d(x, weight, **options), x, weight, x)


def test_a_rare_convolutions_gradient_that_a_step_computes_keeps_its_layout_too(monkeypatch):
    weight, x = on_grid(4, 2, 3, 3).detach(), on_grid(3, 2, 2, 7, 7).detach()

    def core(x):
        return torch.nn.grad.conv2d_weight(x, (4, 2, 2, 2), F.conv2d(x, weight), dilation=2)

    monkeypatch.setattr(images, "bare_call", None)
    assert_close(FlexSN(core, strict=True)(x), torch.stack([*map(core, x)]))


def test_the_gradient_of_a_bias_costs_no_convolution_and_pooling_keeps_no_input():
    weight, bias, x = on_grid(4, 2, 3, 3), on_grid(4), on_grid(5, 2, 2, 8, 8).detach()

    def core(x):
        return F.max_pool2d(F.conv2d(x, weight, bias, padding=1), 2)

    train, layer = training(core, x, weight, bias)
    assert operators_in(train)["convolution_backward"] == 1
    indices = 5 * 2 * 4 * 4 * 4 * 8
    assert saved_bytes(lambda: layer(x)) == x.nbytes + weight.nbytes + bias.nbytes + indices


@pytest.mark.parametrize("batch", [1, 40])
def test_batch_first_spikes_that_are_joined_to_a_state_are_not_copied(batch):
    w, x = on_grid(300 + 35, 35), spikes(batch, 480 // batch + 3, 300)[:, 3:].transpose(0, 1)

    def core(x, s):
        return (fire(torch.cat([x, s], 1) @ w - 1),) * 2

    train, _ = training(core, x, w)
    POOL.clear()
    assert max(allocations(train)) < x.nbytes / 4


@slow(unless=["10", "70"])
@pytest.mark.parametrize("columns", [1, 10, 20, 33, 70, 131])
def test_products_by_events_at_any_width(columns):
    w, x = on_grid(290, columns), spikes(13, 41, 300)[..., :290]
    train, _ = training(lambda x: x @ w, x, w)
    assert operators_in(train)["mm"] == (columns < 32)


@pytest.mark.parametrize("rate", [0.05, 1], ids=["by events", "dense"])
def test_a_products_result_reuses_the_memory_of_an_earlier_one(rate):
    w, x = on_grid(20, 700).detach(), (torch.rand(12, 40, 20) < rate).float()
    layer = FlexSN(lambda x: x @ w, strict=True)
    assert_close(layer(x), x @ w)
    assert max(allocations(lambda: layer(x)), default=0) < (x @ w).nbytes / 4


REDUCTIONS = {"sum": torch.sum, "amax": torch.amax, "amin": torch.amin}


@slow(unless=["cpu-sum-1"])
@pytest.mark.parametrize(
    ("how", "dims"),
    [("sum", 1), ("amax", 2), ("sum", 3), ("amin", (1, 2)), ("sum", (1, 3))],
    ids=str,
)
def test_a_cycle_reduces_any_dimensions_in_its_kernel(backend, how, dims):
    def core(x, v):
        v = 0.5 * v + x - 0.1 * REDUCTIONS[how](v, dims, keepdim=True)
        return v, v

    x = currents(3, 2, 3, 2, 11)
    _, layer = training(core, x, x, backend=backend)
    assert backend != "cpu" or "stepped" not in kinds_in(layer.explain())


def test_training_keeps_the_tap_of_a_delay_line_and_makes_no_sequence_of_the_line():
    w, spread, x = on_grid(8, 8), on_grid(16, 8).detach(), currents(30, 4, 8)

    def core(x, line):
        s = fire(x + line[:, 0] @ w - 1)
        return s, torch.cat([line[:, 1:], line[:, :1] * 0], 1) + spread * s[:, None]

    layer, rest = FlexSN(core, strict=True), [torch.zeros(4, 16, 8)]

    def forward():
        layer.states = rest
        return layer(x)

    want = plain_loop(core, x, states=rest)[0]
    assert_close((y := forward(), gradients(y, x, w)), (want, gradients(want, x, w)))
    assert max(allocations(forward)) == x.nbytes


def test_the_kernels_of_a_schedule_are_built_side_by_side(tmp_path, monkeypatch):
    w, builders, build = on_grid(5, 5), set(), Compiler.build
    met = threading.Barrier(2, timeout=60)

    def spy(compiler, source, *args):
        if "void forward" in source:
            builders.add(threading.get_ident())
            met.wait()  # Built one after the other, the first would wait in vain.
        build(compiler, source, *args)

    def core(x, u, v):
        s, u = lif(x, u)
        return (v := 0.5 * v + s @ w), u, v

    monkeypatch.setenv("FLEXSN_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(Compiler, "build", spy)
    torch.set_num_threads(2)
    x = currents(4, 2, 5)
    with torch.no_grad():
        assert_close(FlexSN(core, strict=True)(x), plain_loop(core, x, states=2)[0])
    assert len(builders) == 2


def test_work_side_by_side_goes_on_after_an_error():
    done = []
    threads.side_by_side([lambda: 1 / 0, *(lambda i=i: done.append(i) for i in range(9))], 3)
    assert sorted(done) == [*range(9)]
