"""Lists, deques and ring buffers that hold the last few steps."""

from collections import deque

import pytest
from cores import slow
from spikingjelly.activation_based import layer as sj_layer
from stateful import Net, as_layer, assert_falls_back, assert_like_the_loop, compiled, ones
from torch import nn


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


@slow
@pytest.mark.parametrize(
    ("name", "wrap"), [("list", as_layer), ("list", compiled), ("maxlen", compiled)]
)
def test_it_fuses_in_a_layer_and_under_compile(name, wrap):
    assert_like_the_loop(LINES[name], wrap, [(5, 2, 3)] * 2, grads=[True])


def grows_by_one(net, x):
    net.line += [x, x]
    return net.line.pop()


@slow(unless=["appends"])
@pytest.mark.parametrize("step", [appends, grows_by_one])
def test_a_list_that_grows_for_ever_takes_the_loop(step):
    assert_falls_back(lambda: Net(step, line=[]), "it changes `line`\\.", grads=[False])
