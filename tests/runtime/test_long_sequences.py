"""Sequences that run in blocks and chunks: their results, and the memory that they take."""

import copy
import re

import pytest
import torch
import torch.nn.functional as F
from allocations import allocations, peak_bytes
from cores import currents, fire, gradients, lif, plain_loop, slow
from dividing import divided, priority, set_block_bytes
from torch import nn
from torch.testing import assert_close

import flexsn
from bench import long_sequences, timing
from bench.memory import saved_bytes
from flexsn import FlexSN, FlexSNKernel, functional, neuron
from flexsn.backends.cpu import products
from flexsn.plan.division import PRIORITIES, Division
from flexsn.plan.residuals import Policy

EXACTLY = {"rtol": 0, "atol": 0, "equal_nan": True}
DIVISIONS = {
    "tapes": Division(3),
    "dear": Division(2, 4, Policy.EXPENSIVE),
    "noise": Division(1, 3, Policy.NOISE),
}


def dense(width=24, layer=lambda _: neuron.LIFNode()):
    net = nn.Sequential(nn.Linear(6, width), layer(width), nn.Linear(width, width), layer(width))
    for linear in net[::2]:
        linear.weight.data *= 5
    return net.append(nn.Linear(width, 3)).append(neuron.LINode())


def convolutional():
    first = [nn.Conv2d(2, 8, 3, padding=1), nn.BatchNorm2d(8), neuron.LIFNode(), nn.MaxPool2d(2)]
    second = [nn.Conv2d(8, 4, 3, padding=1), neuron.IFNode(), nn.MaxPool2d(3, 2, 1)]
    return nn.Sequential(*first, *second, nn.Flatten(), nn.Dropout(0.3), nn.Linear(16, 3))


# Each has the shape of one step.
NETWORKS = {
    "dense": (dense, (4, 6)),
    "recurrent": (lambda: dense(layer=lambda n: neuron.Recurrent(neuron.LIFNode(), n)), (4, 6)),
    "convolutional": (convolutional, (3, 2, 6, 7)),
}


def looped(net, x):
    return torch.stack([net(step) for step in x])


def fused(net, x):
    return functional.multi_step_forward(x, net, strict=True)


def two_iterations(run, net, x):
    """The outputs and gradients, and the states, statistics and generator that they leave."""
    found, x = [], x.clone().requires_grad_()
    torch.manual_seed(1)
    for _ in range(2):
        y = run(net, x)
        found += [y, gradients(y, x, *net.parameters())]
        found += [[each.v for each in net.modules() if isinstance(each, neuron.BaseNode)]]
        functional.detach_net(net)
    with torch.no_grad():
        return found, run(net, x), net.state_dict(), torch.rand(())


def assert_like_the_loop(name, run=fused, steps=11):
    make, shape = NETWORKS[name]
    net, x = make().double(), torch.randn(steps, *shape, dtype=torch.float64) * 2
    plain = copy.deepcopy(net)
    functional.set_backend(plain, "torch")
    assert_close(two_iterations(run, net, x), two_iterations(looped, plain, x))


@slow(unless=["recurrent-dear", "convolutional-dear", "dense-tapes", "convolutional-noise"])
@pytest.mark.parametrize("division", DIVISIONS)
@pytest.mark.parametrize("name", NETWORKS)
def test_a_network_gives_the_loops_results_however_it_is_divided(name, division, monkeypatch):
    with divided(DIVISIONS[division]):
        assert_like_the_loop(name)


COMPILERS = {
    "flexsn.compile": lambda: flexsn.compile(looped, strict=True),
    "torch.compile": lambda: torch.compile(fused),
    # The first step runs outside the kernels, and Inductor would draw its noise in its own way.
    "aot_eager": lambda: torch.compile(fused, fullgraph=True, backend="aot_eager"),
}


@slow(unless=["dense-flexsn.compile"])
@pytest.mark.parametrize(
    ("name", "compiler"),
    [
        *((name, "flexsn.compile") for name in NETWORKS),
        ("dense", "torch.compile"),
        ("convolutional", "aot_eager"),
    ],
)
def test_so_does_a_compiled_network(name, compiler, monkeypatch):
    set_block_bytes(monkeypatch, 6000)
    with priority("memory"):
        assert_like_the_loop(name, COMPILERS[compiler](), steps=23)


@slow(unless=["cpu-dear"])
@pytest.mark.parametrize("division", DIVISIONS)
def test_noise_and_a_state_that_starts_from_other_values_than_spikes(
    division, backend, monkeypatch
):
    w = (torch.randn(5, 5) * 0.4).requires_grad_()

    def core(x, v, s, delayed):
        v = 0.8 * v * (1 - s) + F.dropout(x, 0.3) + delayed @ w + 0.1 * torch.randn_like(v)
        return v, v, fire(v - 1), s

    args, runs = [currents(9, 3, 5), *(currents(3, 5) for _ in range(3))], []
    for name in (backend, "torch"):
        torch.manual_seed(1)
        with divided(DIVISIONS[division]):
            ys = FlexSNKernel(core, backend=name, strict=True, store_state_seqs=False)(*args)
        runs.append((ys, gradients(ys[0] + ys[-1], w, *args), torch.rand(())))
    assert_close(*runs, rtol=1e-4, atol=1e-4)


@slow(unless=["recurrent"])
@pytest.mark.parametrize("name", NETWORKS)
def test_no_priority_and_no_chunk_changes_a_bit(name, monkeypatch):
    set_block_bytes(monkeypatch, 8000)
    make, shape = NETWORKS[name]
    net, x, runs, chunks = make(), torch.randn(90, *shape) * 2, [], set()
    net(x[0])
    functional.detach_net(net)
    for choice in PRIORITIES:
        with priority(choice):
            layer = FlexSN(copy.deepcopy(net), strict=True)
            torch.manual_seed(1)
            runs.append((y := layer(x), gradients(y, *layer.parameters())))
            chunks.add(layer.explain().chunk)
    assert len(chunks) > 1 and max(chunks) < len(x)
    assert_close([y for y, _ in runs], [runs[0][0]] * 3, **EXACTLY)
    assert_close(runs[1:], runs[:1] * 2, rtol=1e-5, atol=1e-5)


def test_an_unknown_priority_is_refused_and_changes_nothing():
    with pytest.raises(ValueError, match="'balanced', 'memory', 'time'"):
        flexsn.set_priority("speed")
    assert flexsn.set_priority("balanced") == "balanced"


def test_a_weight_is_packed_once_in_a_call_and_again_after_it_has_changed(monkeypatch):
    w, made, pack = torch.randn(9, 9) * 0.3, [], products.packed
    monkeypatch.setattr(products, "packed", lambda *a: made.append(pack(*a)) or made[-1])

    def core(x, h):
        return (torch.tanh(x + h @ w),) * 2

    x, layer = torch.randn(8, 2, 9), FlexSN(core, strict=True)
    with divided(Division(2)):
        for calls in (1, 2):
            assert_close(layer(x), plain_loop(core, x)[0])
            assert (len(made), len({id(each) for each in made})) == (4 * calls, calls)
            layer.reset()
            w.data.neg_()


def training(run, net, x):
    def call():
        functional.reset_net(net)
        run(net, x).sum().backward()

    call()
    return call


def test_the_peak_grows_with_the_root_of_the_length(monkeypatch):
    set_block_bytes(monkeypatch, 200_000)
    net, x = dense(128), torch.randn(2560, 16, 6)
    short, long = (peak_bytes(training(fused, net, x[:steps])) for steps in (256, 2560))
    functional.set_backend(net, "torch")
    assert long < 4 * short < peak_bytes(training(looped, net, x[:256])) / 2


@slow
@pytest.mark.parametrize(
    ("name", "steps", "limits"),
    [("recurrent", 300, (100e6, 50e6)), ("convolutional", 20, (330e6, 80e6))],
    ids=["recurrent", "convolutional"],
)
def test_the_default_blocks_suit_the_benchmarks_networks(name, steps, limits, monkeypatch):
    monkeypatch.setattr(timing, "DEVICE", "cpu")  # The benchmarks prefer a GPU.
    for trains, limit in zip((True, False), limits, strict=True):
        call = long_sequences.job(name, "flexsn.compile", trains, steps)
        call()
        assert peak_bytes(call) < limit


class Counter(nn.Module):
    """It takes events as they are stored, and gives a running sum and a last state."""

    def __init__(self):
        super().__init__()
        self.input = nn.Linear(64, 32)

    def forward(self, x):
        v = total = torch.zeros(len(x), 32)
        for t in range(x.shape[1]):
            s, v = lif(self.input(x[:, t].float()) * 4, v)
            total = total + s
        return total, v


@slow(unless=["uint8"])
@pytest.mark.parametrize("dtype", [torch.uint8, torch.bool], ids=["uint8", "bool"])
def test_no_sum_and_no_converted_input_exists_for_all_steps(dtype, monkeypatch):
    set_block_bytes(monkeypatch, 50_000)
    plain, x = Counter(), (torch.rand(8, 1000, 64) < 0.1).to(dtype)
    plain.input.weight.data = (plain.input.weight.data * 64).round() / 64  # Its sums are exact.
    net = flexsn.compile(copy.deepcopy(plain), strict=True)

    def train(each):
        total, v = each(x)
        return total, v, gradients(total + v, *each.parameters())

    assert_close(train(net), train(plain), rtol=1e-4, atol=1e-3)
    for job in (lambda: train(net), torch.no_grad()(lambda: net(x))):
        job()
        assert max(allocations(job)) < x.nbytes / 4
    (loop,) = flexsn.explain(net).loops
    assert loop.chunk < 10 and loop.kept_total == 0


def test_spikes_masks_and_pooling_indices_are_kept_in_their_own_bits(monkeypatch):
    w = torch.randn(32, 3, requires_grad=True)

    def core(x):
        return F.dropout(F.max_pool2d(fire(x), 2).flatten(1), 0.5) @ w

    x, layer = currents(12, 4, 2, 8, 8), FlexSN(core, strict=True)
    with divided(Division(3)):
        kept, report = saved_bytes(lambda: layer(x)) - x.nbytes - w.nbytes, layer.explain()
    # For each window: two bits of an index, one of its maximum, and one of dropout's mask.
    assert kept == report.kept_total == x.numel() // 4 * 4 // 8


def test_rate_coding_keeps_its_spikes_and_not_its_noise(monkeypatch):
    w, x, runs = torch.randn(16, 4, requires_grad=True), torch.rand(12, 3, 16), []

    def core(x, v):
        return lif((torch.rand_like(x) < x).float() @ w, v)

    for name in ("torch", "cpu"):
        torch.manual_seed(1)
        with divided(Division(3, 12, Policy.NOISE)):
            layer = FlexSN(core, backend=name, strict=True)
            runs.append((y := layer(x), gradients(y, w)))
            report = layer.explain()
    assert_close(*runs)
    assert report.kept_total == x.numel() // 8


def test_a_replay_does_not_see_a_bias_that_was_edited_after_forward(monkeypatch):
    net, x, runs = dense().double(), torch.randn(12, 4, 6, dtype=torch.float64), []
    for run, each in ((fused, copy.deepcopy(net)), (looped, net)):
        with divided(DIVISIONS["dear"]):
            y = run(each, x)
        each[0].bias.data.add_(0.5)
        runs.append(gradients(y, *each.parameters()))
    assert_close(*runs)


def test_explain_gives_the_chunk_and_the_bytes_that_are_kept(monkeypatch):
    set_block_bytes(monkeypatch, 20_000)
    net, x, totals = dense(64), torch.randn(200, 4, 6), {}
    net(x[0])
    layer, states = FlexSN(net, strict=True), [each.v for each in net[1::2]]
    operands = sum(each.nbytes for each in (x, *states, *net.parameters()))
    for choice in PRIORITIES:
        with priority(choice):
            functional.detach_net(net)
            saved, report = saved_bytes(lambda: layer(x)), layer.explain()
        assert saved - operands == pytest.approx(report.kept_total, abs=64)
        assert re.search(rf"200 steps run in chunks of {report.chunk}\b", report)
        totals[choice] = report.kept_total
    assert totals["memory"] <= totals["balanced"] < totals["time"] / 4


@pytest.mark.parametrize("choice", PRIORITIES)
def test_a_small_job_is_one_chunk(choice):
    layer = FlexSN(dense(), strict=True)
    with priority(choice):
        layer.core(torch.randn(4, 6))
        layer(torch.randn(100, 4, 6))
        assert layer.explain().chunk == 100 and "one chunk" in layer.explain()


@slow(unless=["cpu", "cuda"])
def test_the_bytes_and_the_launches_of_each_backend(backend, monkeypatch, launched):
    """A block of 4 steps costs three launches in training: forward, a remat loop and backward."""
    w = torch.randn(4, 32, requires_grad=True)
    set_block_bytes(monkeypatch, 4 * 4 * 2 * (4 + 3 * 32 + 1))

    def core(x, v):
        s, v = lif(x @ w, v)
        return s.sum(1), v

    x, found = torch.randn(64, 2, 4), {}
    layer = FlexSN(core, backend=backend, strict=True)

    def train():
        layer.reset()
        launched.clear()
        return gradients(layer(x), w)

    want = gradients(plain_loop(core, x, states=[torch.zeros(2, 32)])[0], w)
    for choice in ("balanced", "time"):
        with priority(choice):
            assert_close(train(), want, rtol=1e-4, atol=1e-4)
            found[choice] = sum(name == backend for name, _ in launched), layer.explain().kept_total
            layer.reset()
            assert saved_bytes(lambda: layer(x)) < found[choice][1] + x.nbytes + 2 * w.nbytes
    step, chunks = 2 * 32 * 4, 64 // 8
    assert found == {"balanced": (3 * 16, (chunks - 1) * step), "time": (2 * 16, 64 * step)}


@slow
def test_under_torch_compile_a_graph_serves_many_lengths_and_follows_the_priority(monkeypatch):
    set_block_bytes(monkeypatch, 20_000)
    net, graphs, kept = dense(64).double(), [], {}
    plain = copy.deepcopy(net)
    run = torch.compile(fused, backend=lambda g, _: graphs.append(g) or g, fullgraph=True)

    def check(steps):
        x, results = torch.randn(steps, 4, 6, dtype=torch.float64), []
        for each, way in ((net, run), (plain, looped)):
            functional.reset_net(each)
            results.append((y := way(each, x), gradients(y, *each.parameters())))
        assert_close(*results)
        functional.reset_net(net)
        return saved_bytes(lambda: run(net, x))

    for steps in (4, 200, 300):
        kept[steps] = check(steps)
    assert len(graphs) == 2
    with priority("time"):
        assert check(300) > 3 * kept[300]
