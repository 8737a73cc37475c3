"""Lists, deques and ring buffers that hold the last few steps."""

from collections import deque

import pytest
import torch
from cores import TRACES_GUARDS, slow
from spikingjelly.activation_based import layer as sj_layer
from stateful import Net, as_layer, assert_falls_back, assert_like_the_loop, compiled, fused, ones
from torch import nn

from flexsn import FusionError


def pops_first(net, x):
    net.line.append(x * net.gain + net.line[1] * 0.5)
    return net.line.pop(0)


def pops_left(net, x):
    y = net.line.popleft()
    net.line.append(x * net.gain + y)
    return y


def pops_last(net, x):
    net.line.insert(0, x * net.gain)
    return net.line.pop() + x


def appends(net, x):
    net.line.append(x * net.gain)
    return net.line[0] + x


def fills_up(net, x):
    net.line.append(x * net.gain)
    if len(net.line) > 6:
        del net.line[0]
    return sum(net.line)


def shifts(net, x):
    net.line[1:] = net.line[:-1]
    net.line[0] = x * net.gain
    return net.line[-1] + x


LINES = {
    "list": lambda: Net(pops_first, line=[ones()] * 3),
    "maxlen": lambda: Net(appends, line=deque(maxlen=3)),
    "deque": lambda: Net(pops_left, line=deque([ones(), ones(2.0)])),
    "insert": lambda: Net(pops_last, line=[ones(), ones(2.0)]),
    "fills up": lambda: Net(fills_up, line=[]),
    "slices": lambda: Net(shifts, line=[ones()] * 3),
    "SpikingJelly": lambda: nn.Sequential(sj_layer.Delay(2)),
}


@slow(unless=["list", "maxlen"])
@pytest.mark.parametrize("name", LINES)
def test_a_delay_line_fuses(name):
    assert_like_the_loop(LINES[name], shapes=[(2, 2, 3), (7, 2, 3), (1, 2, 3)])


# Where torch unrolls a network itself, the result is its own. Torch 2.7 ignores `maxlen`.
UNLESS_UNROLLED = pytest.mark.skipif(not TRACES_GUARDS, reason="This torch unrolls the network.")


@slow
@pytest.mark.parametrize(
    ("name", "wrap"),
    [
        ("list", as_layer),
        ("list", compiled),
        pytest.param("maxlen", compiled, marks=UNLESS_UNROLLED),
    ],
)
def test_it_fuses_in_a_layer_and_under_compile(name, wrap):
    assert_like_the_loop(LINES[name], wrap, [(5, 2, 3)] * 2, grads=[True])


def turns(net, x):
    y = net.ring[net.pointer].clone() + net.ring[net.pointer - 1] * 0.5
    net.ring[net.pointer] = x * net.gain + y
    net.pointer = (net.pointer + 1) % len(net.ring)
    return y


def counts(net, x):
    size = net.ring.shape[0]
    net.ring[(net.pointer + 2) % size] += x * net.gain
    y = net.ring[net.pointer % size] + x
    net.ring[net.pointer % size].zero_()
    net.pointer += 1
    return y


def late_ring(net, x):
    if net.ring is None:
        net.ring = net.make(x)
    return turns(net, x)


def ring(step=turns, pointer=1):
    return Net(step, ring=torch.rand(3, 2, 3), pointer=pointer)


RINGS = {
    "tensor": ring,
    "list": lambda: Net(turns, ring=[ones()] * 4, pointer=-1),
    "counter": lambda: ring(counts),
    "two": lambda: nn.Sequential(ring(), ring(pointer=2)),
    "late list": lambda: Net(late_ring, ring=None, pointer=0, make=lambda x: [x] * 2),
    "late tensor": lambda: Net(late_ring, ring=None, pointer=0, make=lambda x: x.repeat(3, 1, 1)),
}


@slow(unless=["tensor"])
@pytest.mark.parametrize("name", RINGS)
def test_a_ring_buffer_fuses(name):
    assert_like_the_loop(RINGS[name], shapes=[(8, 2, 3), (3, 2, 3)])


MISUSES = {
    "fixed row": lambda net, x: turns(net, x) + net.ring[0],
    "whole": lambda net, x: turns(net, x) + torch.sum(net.ring, 0),
    "branch": lambda net, x: turns(net, x) * (2 if net.pointer == 1 else 1),
    "arithmetic": lambda net, x: turns(net, x) * net.pointer,
}


@slow(unless=["fixed row"])
@pytest.mark.parametrize("name", MISUSES)
def test_a_step_that_depends_on_where_the_pointer_is_takes_the_loop(name):
    assert_falls_back(lambda: ring(MISUSES[name]), "`pointer` at every step", grads=[False])


@slow
def test_a_refused_call_leaves_a_ring_buffer_as_it_was():
    net = ring(MISUSES["fixed row"])
    before = net.ring.clone()
    with pytest.raises(FusionError):
        fused(net)(torch.ones(5, 2, 3))
    assert torch.equal(net.ring, before) and net.pointer == 1


@slow
def test_a_ring_buffer_with_a_second_name_takes_the_loop():
    def make():
        rows = [ones()] * 3
        return Net(lambda net, x: turns(net, x) + rows[0], ring=rows, pointer=0)

    assert_falls_back(make, "two names", grads=[False])


def grows_by_one(net, x):
    net.line += [x, x]
    return net.line.pop()


@slow(unless=["appends"])
@pytest.mark.parametrize("step", [appends, grows_by_one])
def test_a_list_that_grows_for_ever_takes_the_loop(step):
    assert_falls_back(lambda: Net(step, line=[]), "it changes `line`\\.", grads=[False])
