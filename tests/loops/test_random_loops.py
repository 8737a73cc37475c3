"""Loops from a grammar give what running them gives, also where memory is shared."""

import itertools
import linecache
import math
import os

import torch
from cores import fire, slow
from hypothesis import given, settings
from hypothesis import strategies as st
from loop_oracle import assert_same, fused_steps, outcome, without_c

import flexsn

# A longer search sets this.
EXAMPLES = int(os.environ.get("LOOPS", "80"))
NUMBERS = itertools.count()

# `x` is [T, 2, 3], and `first` is the same with the batch first.
HEADERS = {
    "for t in range(T):": [],
    "for t in range(1, T):": [],
    "for t in range(0, T, 2):": [],
    "for t in reversed(range(T)):": [],
    "for t in range(T - 1, 0, -1):": [],
    "for t, now in enumerate(x):": ["now"],
    "for t, (now, other) in enumerate(zip(first.unbind(1), reversed(x))):": ["now", "other"],
}
STARTS = {
    "a": ["torch.zeros(2, 3)", "torch.rand(2, 3)", "x[0] * 2"],
    "b": ["torch.ones(2, 3)", "0", "0.5", "torch.zeros(3)"],
    "out": ["torch.zeros(T, 2, 3)", "x * 2"],
    "rows": ["[]", "[torch.ones(2, 3), torch.zeros(2, 3)]"],
}
SHARED_STARTS = {
    "a": ["y[1]", "ring[0]"],
    "b": ["a", "a[:]", "states[0]"],
    "out": ["y"],
    "rows": ["[a, a]"],
}
READS = ["a", "a", "b", "x[t]", "first[:, t]", "x[t - 1]", "x[t // 2]", "y[t]", "y[0]", "states[0]"]
READS += ["out[t - 1]", "out[t]", "ring[t % 3]", "ring[(t + 1) % 3]", "states[1]"]
READS += ["(rows[-1] if rows else a)", "(rows[-2] if len(rows) > 1 else x[t])"]
EXPRESSIONS = ["0.5 * {} + {} + x[t]", "fire({} - 0.5 + x[t]) * {}", "({} + x[t]) @ w - {}"]
EXPRESSIONS += ["({} + x[t]) / (t + 1) + {}", "{} * math.cos(t) + {} + torch.randn(2, 3)"]
SHARED_EXPRESSIONS = ["{}", "{}", "({} + x[t]).detach()", "a[:]"]
WRITES = ["a = {}", "a = {}", "b = {}", "b = {}", "c = {}", "rows.append({})", "rows.append({})"]
WRITES += ["out[t] = {}", "ring[t % 3] = {}", "states[0] = {}", "a = b = {}", "b += {}"]
SHARED_WRITES = ["a += {}", "a.mul_(0.5).add_({})", "out[t] += {}", "ring[(t + 2) % 3] += {}"]
SHARED_WRITES += ["states[1] += {}", "a, b = {}, a", "rows.append(a := {})", "out[t].copy_({})"]
TESTS = ["t > 2", "t == 0", "t < T - 1", "t in (1, 2, 3)", "a.dim() == 2", "len(rows) > 2"]
RESULTS = ["a", "b", "t", "out", "ring", "states", "y", "c"]
LISTS = ["rows", "torch.stack(rows)", "torch.stack(rows, 1)", "torch.cat(rows, dim=-1)", "None"]


@st.composite
def sources(draw):
    """Half of the loops may make one name stand for the memory of another."""
    shares, header = draw(st.booleans()), draw(st.sampled_from(list(HEADERS)))

    def choose(plain, shared=()):
        return draw(st.sampled_from([*plain, *(shared if shares else ())]))

    def statement():
        reads = [choose([*READS, *HEADERS[header]]) for _ in range(2)]
        return choose(WRITES, SHARED_WRITES).format(
            choose(EXPRESSIONS, SHARED_EXPRESSIONS).format(*reads)
        )

    body = []
    for _ in range(draw(st.integers(1, 4))):
        if draw(st.integers(0, 4)) < 4:
            body.append(statement())
        else:
            body += [f"if {choose(TESTS)}:", f"    {statement()}"]
            body += choose([[], ["else:", f"    {statement()}"], ["    continue"]])
    results = draw(st.lists(st.sampled_from(RESULTS), min_size=1, max_size=4, unique=True))
    lines = [
        "T, first, y, c = len(x), x.transpose(0, 1), x * 1, None",
        "ring, states = torch.rand(3, 2, 3), [torch.zeros(2, 3), torch.ones(2, 3)]",
        *(f"{name} = {choose(STARTS[name], SHARED_STARTS[name])}" for name in STARTS),
        header,
        *(f"    {line}" for line in body),
        f"return {choose(LISTS)}, {', '.join(results)}",
    ]
    return "def model(x, w):\n" + "".join(f"    {line}\n" for line in lines)


def defined(source):
    """As a notebook defines a function."""
    name, namespace = f"<cell {next(NUMBERS)}>", {"torch": torch, "math": math, "fire": fire}
    linecache.cache[name] = len(source), None, source.splitlines(True), name
    exec(compile(source, name, "exec"), namespace)
    return namespace["model"]


def search(examples):
    """Gives the share of the loops that ran as scans, of those that Python can run."""
    fused = []

    @settings(max_examples=examples)
    @given(sources(), st.booleans(), st.sampled_from([7, 10]))
    def check(source, trains, steps):
        torch.manual_seed(0)
        plain, inputs = defined(source), (torch.randn(steps, 2, 3), torch.randn(3, 3) / 2)
        compiled = flexsn.compile(plain)
        try:
            want = outcome(plain, inputs, [], trains, probes_memory=True)
        except (
            RuntimeError,
            TypeError,
            ValueError,
        ):  # As when autograd's tensors were overwritten.
            return
        for _ in range(2):
            assert_same(outcome(compiled, inputs, [], trains, probes_memory=True), want)
        fused.append(fused_steps(compiled) > 0)

    check()
    assert len(fused) > examples / 2
    return sum(fused) / len(fused)


def test_a_few_random_loops(monkeypatch):
    without_c(monkeypatch)
    assert search(12) > 0.5


@slow
def test_more_random_loops(monkeypatch):
    without_c(monkeypatch)
    assert search(EXAMPLES) > 0.6
