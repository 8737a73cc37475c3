"""Ordinary loops must cost neither trace after trace, nor more memory than Python needs."""

import copy
import functools
import math

import numpy as np
import pytest
import torch
from allocations import peak_bytes
from cores import slow
from loop_oracle import compare, fused_steps
from torch import nn

import flexsn
from bench import pitfall_models as models
from bench import random_models
from bench.pitfalls import infer, train
from flexsn.dispatch import autograd
from flexsn.loops import resting, stores, ticking
from flexsn.plan import columns, passes
from flexsn.specialize.cache import SEQUENCES

WIDTH = 8


def traces_of(compiled):
    return sum(loop.traces for loop in flexsn.explain(compiled).loops if loop.steps)


def assert_settles(plain, calls, after=3):
    """All calls are right and fused, and none but the first few is traced."""
    compiled, counts = flexsn.compile(copy.deepcopy(plain), strict=True), []
    for changes, x in calls:
        for net in (plain, compiled):
            vars(net).update(changes)
        compare(plain, x, compiled=compiled)
        assert fused_steps(compiled) >= len(x) - 1
        counts.append(traces_of(compiled))
    assert counts[0] > 0 and counts[after - 1] == counts[-1]


class Scaled(nn.Module):
    def __init__(self, scale):
        super().__init__()
        self.scale, self.count, self.tau = scale, 1, 2.0

    def forward(self, x):
        v = torch.zeros_like(x[0])
        for t in range(len(x)):
            v = self.scale(self, v) + x[t]
        return v


SCHEDULES = {
    "integer": lambda m, v: v / (2 + m.count / 10),
    "integer beside a tensor": lambda m, v: v / m.count + (v > m.count),
    "remainder": lambda m, v: v * (m.count % 3 + m.count // 2) / 20,
    "exp": lambda m, v: v * math.exp(-1 / m.tau),
    "NumPy": lambda m, v: v * np.exp(-1 / m.tau),
    "float32": lambda m, v: v * 2 ** -np.exp(m.tau * np.float32(1)),
    "power": lambda m, v: v * 0.9**m.count,
    "bounds": lambda m, v: v * min(max(0.1, 1 / m.tau), 0.99),
    "round": lambda m, v: v * round(1 / m.tau, 2) * math.floor(m.tau) / 10,
}


@pytest.mark.parametrize("name", SCHEDULES)
def test_arithmetic_on_numbers_that_change_is_traced_once_more(name):
    calls = [({"count": n, "tau": 1.5 + n / 3}, torch.randn(5, 2, 3)) for n in range(1, 8)]
    assert_settles(Scaled(SCHEDULES[name]), calls, after=2)


@pytest.mark.parametrize(
    "scale",
    [
        lambda m, v: v / 2 if m.count > 4 else v / 4,
        lambda m, v: v * (0.5, 0.25)[m.count % 2],
        lambda m, v: v * max(0.2, 1 / m.count),
        lambda m, v: (v.long() + m.count).float() / 16,
    ],
    ids=["branch", "index", "bound", "integers"],
)
def test_a_trace_holds_only_while_its_numbers_take_the_same_way(scale):
    plain = Scaled(scale)
    compiled = flexsn.compile(copy.deepcopy(plain), strict=True)
    for plain.count in (1, 2, 3, 8, 9, 2, 7, 4, 5):
        compiled.count = plain.count
        compare(plain, torch.randn(5, 2, 3), compiled=compiled)


@pytest.mark.parametrize("value", [0.0, -1.0])
def test_a_number_that_makes_python_raise_still_does(value):
    compiled = flexsn.compile(Scaled(lambda m, v: v * math.log(m.tau)))
    for compiled.tau in (2.0, 2.5, 1.5):
        compiled(x := torch.randn(5, 2, 3))
    compiled.tau = value
    with pytest.raises(ValueError, match=r"math domain error|expected a positive input"):
        compiled(x)
    assert traces_of(compiled) >= 3


@pytest.mark.parametrize("model", [models.Flattening, models.MeanRate])
def test_lengths_that_the_body_uses(model):
    assert_settles(model(WIDTH), [({}, torch.randn(n, 3, WIDTH)) for n in range(5, 10)], after=2)


@slow(unless=["named", "snnTorch, still"])
@pytest.mark.parametrize("name", ["plain", "named", "flattening", "snnTorch", "snnTorch, still"])
def test_any_batch_once_it_has_changed(name):
    own = {"plain": models.Recurrent, "named": models.NamedBatch, "flattening": models.Flattening}
    plain = own[name](WIDTH) if name in own else models.SnnTorch(WIDTH, "still" in name)
    sizes = (3, 5, 6, 7, 2, 21, 4, 33)
    assert_settles(plain, [({}, 3 * torch.randn(5, n, WIDTH)) for n in sizes], after=4)


@pytest.mark.parametrize(
    "scale",
    [
        lambda _, v: v / 2 if v.shape[0] == 9 else v / 4,
        lambda _, v: v / 2 if 7 < len(v) < 12 else v / 4,
        lambda _, v: v / (2 + v.size(0) % 2),
        lambda _, v: v / 2 if v[1:].size(0) == 8 else v / 4,
        lambda _, v: v / v.size(0),
        lambda _, v: v / 2 + (torch.tensor([9, 4, 0]) == v.size(0)),
        lambda _, v: sum(v / 64 for _ in range(min(v.size(0), 9))),
    ],
    ids=["equal", "between", "odd", "of a slice", "divides", "compared", "counts"],
)
def test_a_step_that_depends_on_the_batch_size_is_right_for_each(scale):
    compiled = flexsn.compile(copy.deepcopy(plain := Scaled(scale)), strict=True)
    for batch in (14, 9, 4, 6, 15, 8):
        compare(plain, torch.randn(5, batch, 3), compiled=compiled, trains=False)


def test_sizes_one_by_one_may_start_with_the_batch():
    def scale(m, v):
        return v / 2 + torch.rand(m.count, 3) + v.new_ones(v.size(0), 1).expand(len(v), 3)

    calls = [({"count": n}, torch.randn(5, n, 3)) for n in (4, 6, 9, 2, 14)]
    assert_settles(Scaled(scale), calls, after=2)


def test_a_number_that_was_the_batch_size_need_not_stay_it():
    plain = Scaled(lambda m, v: v.view(m.count, -1).cumsum(1).view(v.shape) / 16)
    compiled = flexsn.compile(copy.deepcopy(plain), strict=True)
    for batch, plain.count in ((4, 4), (6, 6), (8, 8), (8, 4), (6, 2)):
        compiled.count = plain.count
        compare(plain, torch.randn(5, batch, 3), compiled=compiled, trains=False)


def test_an_empty_batch_does_not_speak_for_others():
    compiled = flexsn.compile(models.Normalised(WIDTH, "batch norm"), strict=True)
    for batch in (3, 0, 11):
        train(compiled, torch.rand(5, batch, WIDTH))
    assert fused_steps(compiled) == 5


def test_the_value_that_keeps_forcing_traces_is_named_once(warnings_logged):
    compiled = flexsn.compile(copy.deepcopy(plain := Scaled(lambda m, v: v / float(m.count))))
    for plain.count in range(2, SEQUENCES.traces + 10):
        compiled.count = plain.count
        compare(plain, torch.randn(5, 3), compiled=compiled, trains=False)
    (warning,) = warnings_logged()
    assert "`count` changes too often" in warning and fused_steps(compiled) == 0
    assert f"traced {SEQUENCES.traces + 1} times" in flexsn.explain(compiled)
    other = flexsn.compile(Scaled(plain.scale), strict=True)  # It has a limit of its own.
    other.count = 99
    other(torch.randn(5, 3))
    assert fused_steps(other) == 5


def test_a_refusal_is_not_traced_twice():
    seen = []
    for scale in (lambda _, v: v * v.sum().item(), lambda _, v: seen.append(1) or v):
        compiled = flexsn.compile(Scaled(scale))
        compiled(torch.rand(5, 2, 3) / 100)
        first = traces_of(compiled)
        for size in range(3, 8):
            compiled(torch.rand(size + 3, size, 3) / 100)
        assert fused_steps(compiled) == 0 and traces_of(compiled) == first > 0


# Memory.


class Picking(nn.Module):
    def __init__(self, pick):
        super().__init__()
        self.table, self.pick = nn.Parameter(torch.randn(500, 500)), pick

    def forward(self, x):
        v = torch.zeros(())
        for t in range(len(x)):
            v = torch.tanh(0.5 * v + self.pick(self.table, x[t]))
        return v


PICKS = {
    "embedding": lambda w, i: torch.nn.functional.embedding(i, w, padding_idx=1),
    "rows": lambda w, i: w[i],
    "columns": lambda w, i: w[:, i],
    "pairs": lambda w, i: w[i, i[0]],
    "apart": lambda w, i: w.view(500, 1, 500)[i[0], :, i[1]],
    "beside constants": lambda w, i: w[i, torch.arange(3)],
    "index_select": lambda w, i: w.index_select(1, i[0]),
    "gather": lambda w, i: w.gather(1, i),
}


@pytest.mark.parametrize("name", PICKS)
def test_a_table_gets_one_gradient_for_all_steps(name):
    x = torch.randint(4, (30, 2, 3))
    compiled = compare(Picking(PICKS[name]), x)
    assert fused_steps(compiled) >= 29
    assert peak_bytes(lambda: train(compiled, x)) < 5 * compiled.table.nbytes


def test_blocks_count_the_values_of_backward():
    plain = Picking(lambda w, i: (w * (i[0, 0] + 1) / 64)[i[0]])
    (loop,) = flexsn.explain(compare(plain, torch.randint(4, (200, 2, 3)))).loops
    assert loop.chunk < 100


class Reversed(models.Holding):
    def forward(self, x):
        v = x.new_zeros(x.shape[1], 16)
        for t in reversed(range(len(x))):
            v = torch.tanh(0.9 * v + self.readout(x[t]))
        return v


LARGE = {
    "out[t] = v": (models.Filling, (100, 8, 512)),
    "x[t // 25]": (functools.partial(models.Holding, 512), (4, 8, 512)),
    "reversed": (functools.partial(Reversed, 512), (100, 8, 512)),
    "window": (functools.partial(models.Window, 20, 1, 64), (120, 4, 64)),
}


@pytest.mark.parametrize("name", LARGE)
def test_what_a_loop_copies_takes_a_part_of_the_steps_at_a_time(name, monkeypatch):
    """The limits are a few hundred times smaller than they are for users, as are the tensors."""
    for module, limit in (
        (stores, "_COPIED_BYTES"),
        (stores, "_HELD_BYTES"),
        (autograd, "_WORTH_GATHERING_AGAIN"),
    ):
        monkeypatch.setattr(module, limit, getattr(module, limit) >> 8)
    monkeypatch.setattr("flexsn.runtime.contracting._TERM_BYTES", {True: 1 << 15})
    make, shape = LARGE[name]
    compiled = compare(plain := make(), x := torch.randn(shape) / 4)
    assert fused_steps(compiled) >= 96
    for run in (infer, train) if name != "out[t] = v" else (infer,):
        ours, loops = (peak_bytes(functools.partial(run, net, x)) for net in (compiled, plain))
        assert ours < loops + 400_000, run


def test_second_derivatives_reach_rows_that_are_gathered_again(monkeypatch):
    monkeypatch.setattr(autograd, "_WORTH_GATHERING_AGAIN", 0)
    plain, x, found = Reversed(WIDTH), torch.randn(6, 2, WIDTH, requires_grad=True), []
    for net in (flexsn.compile(copy.deepcopy(plain), strict=True), plain):
        (slope,) = torch.autograd.grad(net(x).sum(), x, create_graph=True)
        found.append(torch.autograd.grad(slope.square().sum(), [x, *net.parameters()]))
    torch.testing.assert_close(*found)


@pytest.mark.parametrize(
    "terms",
    [
        lambda w, x: (w * x[:, None]).sum(-1),
        lambda w, x: (x[:, :, None] * w).sum(1, keepdim=True)[:, 0],
        lambda w, x: (w * x[:, None] * x[:, :, None]).sum(2),
        lambda w, x: (x[:, None] * x[:, :, None]).sum((0, 1)) * w[0],
    ],
    ids=["product", "keepdim", "three factors", "over the batch"],
)
def test_sums_of_broadcast_products(terms):
    def run(x, w):
        v = torch.zeros_like(x[0])
        for t in range(len(x)):
            v = v / 2 + terms(w, x[t])
        return v

    assert fused_steps(compare(run, torch.randn(6, 3, WIDTH), torch.randn(WIDTH, WIDTH))) == 6


def test_the_induction_runs_in_parts(monkeypatch):
    def run(x):
        out, total = torch.zeros_like(x), 0
        for t in range(2, len(x)):
            total += t
            out[t] = out[t - 2] / 2 + x[t] * (t if t < 9 else 0.5) + total
        return out, total

    monkeypatch.setattr(ticking, "_STEPS_AT_A_TIME", 4)
    assert fused_steps(compare(run, torch.randn(23, 3))) == 21


@slow(unless=["Pointed"])
@pytest.mark.parametrize("name", ["Pointed", "Gathered"])
def test_a_ring_whose_pointer_repeats(name):
    plain = models.Pointed(WIDTH, 2) if name == "Pointed" else models.Gathered(WIDTH, 0, "", "", 3)
    assert fused_steps(compare(plain, 3 * torch.randn(17, 2, WIDTH))) >= 12


@slow(unless=[2])
@pytest.mark.parametrize("delays", [2, 4])
def test_the_columns_of_a_ring_are_kept_apart(delays, monkeypatch):
    joins, apart = [], passes.with_columns_apart

    def counting(scan):
        joins.append(len((cut := apart(scan)).carries) - len(scan.carries))
        return cut

    monkeypatch.setattr(passes, "with_columns_apart", counting)
    monkeypatch.setattr(columns, "_FEWEST_CUTS", 4)
    assert fused_steps(compare(models.Pointed(20, delays), 3 * torch.randn(27, 2, 20))) >= 24
    assert joins.count(delays) >= 2  # Forward and backward.


# Where kernels cannot win.


@pytest.mark.usefixtures("declining")
def test_a_loop_stays_in_python_where_that_is_faster(warnings_logged, builds):
    compiled = flexsn.compile(copy.deepcopy(plain := Scaled(lambda _, v: v / 2)))
    for _ in range(4):
        compare(plain, torch.randn(4, 3), compiled=compiled, trains=False)
    assert fused_steps(compiled) == 0 and not builds
    assert "kernels are not expected to be faster" in flexsn.explain(compiled)
    compare(plain, torch.randn(200, 3), compiled=compiled, trains=False)
    assert fused_steps(compiled) == 200 and not warnings_logged()
    assert fused_steps(compare(plain, torch.randn(4, 3), strict=True)) == 4


@pytest.mark.usefixtures("declining")
def test_a_length_that_no_key_sees_ends_a_rest():
    lengths = [4]

    @flexsn.compile
    def run(v):
        for _ in range(lengths[0]):
            v = v / 2 + 1
        return v

    for lengths[0] in [4] * 3 + [300] * (resting._CALLS_IN_A_REST + 1):
        assert run(torch.zeros(3)).allclose(torch.tensor(2 - 2.0 ** (1 - lengths[0])))
    assert fused_steps(run) == 300


@slow
@pytest.mark.parametrize("seed", [3, 7, 8, 9, 22, 31])
def test_the_models_of_the_search_are_right(seed):
    plain = random_models.Model(random_models.recipe_of(seed))
    assert fused_steps(compare(plain, plain.example())) >= plain.steps - 1
