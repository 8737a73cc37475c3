"""Loops from a grammar give what running them gives, also where memory is shared."""

import argparse
import itertools
import linecache
import logging
import math
import os
from logging.handlers import BufferingHandler
from unittest import mock

import numpy as np
import torch
from cores import fire, idle_thread, slow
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
# Python around the numbers, which a trace could misread. `knobs` changes between two calls.
HABITS = ["({0} if type(b) == torch.Tensor else 2 * {0})", "({0} * (2 if a.requires_grad else 3))"]
HABITS += ["{} * getattr(knobs, f'gain_{{T % 2}}')", "{} * float(os.environ['GAIN_OF_A_TEST'])"]
HABITS += [
    "({} + npr.normal())",
    "{} * caught(t)",
    "logged({})",
    "{} * knobs.schedule.get_last_lr()[0]",
]
HABITS += ["({0} if a.__class__ is torch.Tensor else -{0})", "({} + forked())", "scheduled({})"]
HABITS += ["sum(each[t] for each in both) * {}", "({} + torch.bernoulli(x[t].sigmoid()))"]
PRELUDE = """
def caught(t):
    try:
        return [2.0, 3.0][t]
    except Exception:
        return 1.0
def logged(y):
    knobs.logger.warning("%s", y.shape)
    return y
def forked():
    with torch.random.fork_rng(devices=[]):
        return torch.rand(2, 3)
def scheduled(y):
    knobs.schedule.step()
    return y
"""
TESTS = ["t > 2", "t == 0", "t < T - 1", "t in (1, 2, 3)", "a.dim() == 2", "len(rows) > 2"]
RESULTS = ["a", "b", "t", "out", "ring", "states", "y", "c"]
LISTS = ["rows", "torch.stack(rows)", "torch.stack(rows, 1)", "torch.cat(rows, dim=-1)", "None"]


@st.composite
def sources(draw, has_habits):
    """Half of the loops may make one name stand for the memory of another."""
    shares, header = draw(st.booleans()), draw(st.sampled_from(list(HEADERS)))

    def choose(plain, shared=()):
        return draw(st.sampled_from([*plain, *(shared if shares else ())]))

    def statement():
        reads = [choose([*READS, *HEADERS[header]]) for _ in range(2)]
        value = choose(EXPRESSIONS, SHARED_EXPRESSIONS).format(*reads)
        if has_habits and draw(st.booleans()):
            value = choose(HABITS).format(f"({value})")
        return choose(WRITES, SHARED_WRITES).format(value)

    body = []
    for _ in range(draw(st.integers(1, 4))):
        if draw(st.integers(0, 4)) < 4:
            body.append(statement())
        else:
            body += [f"if {choose(TESTS)}:", f"    {statement()}"]
            body += choose([[], ["else:", f"    {statement()}"], ["    continue"]])
    results = draw(st.lists(st.sampled_from(RESULTS), min_size=1, max_size=4, unique=True))
    lines = [
        "T, first, y, c, both = len(x), x.transpose(0, 1), x * 1, None, (x, -x)",
        "ring, states = torch.rand(3, 2, 3), [torch.zeros(2, 3), torch.ones(2, 3)]",
        *(f"{name} = {choose(STARTS[name], SHARED_STARTS[name])}" for name in STARTS),
        header,
        *(f"    {line}" for line in body),
        f"return {choose(LISTS)}, {', '.join(results)}",
    ]
    return f"{PRELUDE}def model(x, w):\n" + "".join(f"    {line}\n" for line in lines)


def defined(source):
    """As a notebook defines a function."""
    name, namespace = f"<cell {next(NUMBERS)}>", {"torch": torch, "math": math, "fire": fire}
    namespace |= {"os": os, "npr": np.random}
    linecache.cache[name] = len(source), None, source.splitlines(True), name
    exec(compile(source, name, "exec"), namespace)
    return namespace["model"]


def history(run, namespace, inputs, trains):
    """Two calls, between which all that the habits read changes."""
    optimiser = torch.optim.SGD([torch.zeros(1, requires_grad=True)], 1.0)
    optimiser.step()
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.9)
    logger, records = logging.Logger("of a loop"), BufferingHandler(10_000)
    logger.addHandler(records)
    namespace["knobs"] = knobs = argparse.Namespace(schedule=schedule, logger=logger)
    np.random.seed(0)
    outcomes = []
    for gain in (0.5, 0.75):
        knobs.gain_0 = knobs.gain_1 = gain
        with mock.patch.dict(os.environ, GAIN_OF_A_TEST=str(gain)):
            outcomes.append(outcome(run, inputs, [], trains, probes_memory=True))
        schedule.step()
    return outcomes, (schedule.get_last_lr(), len(records.buffer), np.random.rand())


def search(examples, has_habits=False):
    """Gives the share of the loops that ran as scans, of those that Python can run."""
    fused = []

    @settings(max_examples=examples)
    @given(sources(has_habits), st.booleans(), st.sampled_from([7, 10]))
    def check(source, trains, steps):
        torch.manual_seed(0)
        plain, inputs = defined(source), (torch.randn(steps, 2, 3), torch.randn(3, 3) / 2)
        compiled = flexsn.compile(plain)
        try:
            want = history(plain, plain.__globals__, inputs, trains)
        except (
            RuntimeError,
            TypeError,
            ValueError,
        ):  # As when autograd's tensors were overwritten.
            return
        got = history(compiled, plain.__globals__, inputs, trains)
        for pair in zip(got[0], want[0], strict=True):
            assert_same(*pair)
        assert got[1] == want[1]
        fused.append(fused_steps(compiled) > 0)

    with idle_thread():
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


@slow
def test_random_loops_with_python_that_a_trace_could_misread(monkeypatch):
    without_c(monkeypatch)
    assert search(EXAMPLES, has_habits=True) > 0.3
