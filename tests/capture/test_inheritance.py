"""A class may later get a member that hides the one which a trace has used."""

import pytest
import torch
from cores import slow
from torch import nn

import flexsn
from flexsn import FlexSN, neuron


def family():
    class Base(nn.Module):
        def act(self, v):
            return v

    class Mixin:
        pass

    class Cell(Mixin, Base):
        def __init__(self):
            super().__init__()
            self.gain, self.inner = 1.0, nn.Identity()

        def forward(self, x, v):
            v = self.inner(self.act(v + x)) * self.gain
            return v, v

    return Mixin, Cell


MEMBERS = {
    "act": lambda self, v: v * 2,
    "gain": property(lambda self: 2.0),
    "inner": lambda self, v: v * 2,
}


def last_of(layer, call=None):
    layer.reset()
    return (layer if call is None else call)(torch.ones(3, 1))[-1].item()


@pytest.mark.parametrize("name", MEMBERS)
@pytest.mark.parametrize("which", ["mixin", "own"])
def test_a_new_member_is_noticed(which, name):
    mixin, cell = family()
    layer, other = FlexSN(cell(), strict=True), FlexSN(cell(), strict=True)
    assert [last_of(layer) for _ in range(3)] == [3] * 3
    setattr(mixin if which == "mixin" else cell, name, MEMBERS[name])
    assert last_of(layer) == last_of(other) == 14


def test_a_compiled_loop_notices_it():
    _, cell = family()

    @flexsn.compile(strict=True)
    def last(step, x):
        v = torch.zeros_like(x[0])
        for now in x:
            _, v = step(now, v)
        return v

    step, x = cell(), torch.ones(4, 1)
    assert last(step, x) == 4
    cell.act = MEMBERS["act"]
    assert last(step, x) == 30


@slow
def test_torch_compile_notices_it():
    _, cell = family()
    compiled = torch.compile(layer := FlexSN(cell(), strict=True), backend="eager", fullgraph=True)
    assert last_of(layer, compiled) == 3
    cell.act = MEMBERS["act"]
    assert last_of(layer, compiled) == 14


OVERRIDES = {
    "neuronal_fire": lambda self: self.v * 0 + 7,
    "single_step_forward": lambda self, x: x * 7,
    "multi_step_forward": lambda self, x: x * 7,
}


@pytest.mark.parametrize("name", OVERRIDES)
def test_a_neuron_notices_a_new_override(name):
    class Mine(neuron.LIFNode):
        pass

    node = Mine(step_mode="m", strict=True)
    assert [last_of(node) for _ in range(3)] == [0] * 3
    setattr(Mine, name, OVERRIDES[name])
    assert last_of(node) == 7
