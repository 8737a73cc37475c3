"""States that a step writes to, or keeps in the items of a list."""

from functools import partial

import pytest
import torch
from cores import currents, slow
from stateful import (
    Net,
    as_layer,
    assert_falls_back,
    assert_like_the_loop,
    compiled,
    fused,
    lenient,
    looped,
    ones,
)

from flexsn import FusionError


def items(net, x):
    for layer in range(2):
        x = net.states[layer] = net.states[layer] * net.gain + x
    return x


def nested_items(net, x):
    net.states[0][1] = net.states[0][1] * net.gain + x
    v, w = net.states[1]
    net.states[1] = (w + net.states[0][1], v * 0.5)
    return v + net.states[0][0]


def late_list(net, x):
    if net.states is None:
        net.states = [torch.zeros_like(x), torch.ones_like(x)]
    return items(net, x)


def methods(net, x):
    net.v.mul_(0.5).add_(x * net.gain)
    return net.v * 2


def operator(net, x):
    net.v += x * net.gain
    return net.v * 2


def late_tensor(net, x):
    if net.v is None or net.v.shape != x.shape:
        net.v = torch.zeros_like(x)
    return methods(net, x)


def views(net, x):
    net.v[0] = x[1] + net.v[1]
    net.v[1].add_(x[0])
    return net.v + x


def untracked(net, x):
    with torch.no_grad():
        net.v.mul_(0.5).add_(x)
    net.v.data.add_(x.detach())
    return net.v + x * net.gain


def written_items(net, x):
    net.states[0].add_(x)
    net.states[1] += net.states[0] * 0.5
    return net.states[1] * 2


def written_tuple(net, x):
    v, w = net.states
    return w.add_(v.add_(x)) * 2


def previous(net, x):
    change, net.previous = x - net.previous, x
    return change * net.gain


def two_back(net, x):
    table = net.table
    y, table["older"], table["old"] = table["older"], table["old"], x * net.gain
    return y + x


def closed_over():
    states, total = [ones(), ones()], ones()

    def step(net, x):
        states[0] = states[0] * net.gain + x
        return total.add_(states[0]) + states[1]

    return Net(step, states=states, total=total)


def local_variables():
    def body(names, net, x):
        states = names["states"]
        states[0] = states[0] * net.gain + x
        states[1][0] = states[1][0] * 0.5 + states[0]
        states[2] = (states[2][1], states[1][0])
        names["total"].add_(states[2][0])
        return states[0]

    names = {"states": [ones(), [ones(2.0)], (ones(3.0), ones(4.0))], "total": ones()}
    return Net(partial(body, names), names=names)


NETS = {
    "local variables": local_variables,
    "methods": lambda: Net(methods, v=ones()),
    "previous": lambda: Net(previous, previous=ones()),
    "items": lambda: Net(items, states=[ones()] * 2),
    "nested items": lambda: Net(nested_items, states=[[ones(), ones()], (ones(), ones(2.0))]),
    "late list": lambda: Net(late_list, states=None),
    "operator": lambda: Net(operator, v=ones()),
    "late tensor": lambda: Net(late_tensor, v=None),
    "untracked": lambda: Net(untracked, v=ones()),
    "views": lambda: Net(views, v=ones()),
    "written items": lambda: Net(written_items, states=[ones(), ones()]),
    "written tuple": lambda: Net(written_tuple, states=(ones(), ones())),
    "dictionary": lambda: Net(two_back, table={"older": ones(), "old": ones(2.0)}),
    "closure": closed_over,
}


@slow(unless=["local variables", "methods", "previous"])
@pytest.mark.parametrize("name", NETS)
def test_a_state_that_is_changed_in_place_fuses(name):
    assert_like_the_loop(NETS[name])


@slow
@pytest.mark.parametrize("wrap", [as_layer, compiled])
@pytest.mark.parametrize("name", ["late list", "methods"])
def test_it_fuses_in_a_layer_and_under_compile(name, wrap):
    assert_like_the_loop(NETS[name], wrap, [(5, 2, 3)] * 2, grads=[wrap is as_layer])


def noted_batch(net, x):
    if net.batch != len(x):
        net.batch, net.v = len(x), torch.zeros_like(x)
    net.v = net.v * net.gain + x
    return net.v


def constant_for_batch(net, x):
    if net.bias.shape != x.shape:
        net.bias, net.v = torch.ones_like(x), torch.zeros_like(x)
    net.v = net.v * net.gain + x + net.bias
    return net.v


REMADE = {
    "written": lambda: Net(late_tensor, v=ones()),
    "number": lambda: Net(noted_batch, batch=0, v=None),
    "constant": lambda: Net(constant_for_batch, bias=ones(), v=ones()),
}


@slow(unless=["written"])
@pytest.mark.parametrize("name", REMADE)
def test_an_attribute_is_made_anew_for_another_batch(name):
    assert_like_the_loop(REMADE[name], shapes=[(4, n, 3) for n in (2, 4, 2)], grads=[False])


def reads_another(net, x):
    return methods(net, x) + net.other


def carries_another(net, x):
    y = methods(net, x)
    net.other = net.other + y
    return y


def returns_the_state(net, x):
    return net.v.add_(x)


def swaps(net, x):
    net.v.add_(x)
    net.v, net.other = net.other, net.v
    return net.v * 2


def sharing(step):
    v = ones()
    return Net(step, v=v, other=v[:])


SHARED = {
    "read": partial(sharing, reads_another),
    "state": partial(sharing, carries_another),
    "output": lambda: Net(returns_the_state, v=ones()),
    "swapped": lambda: Net(swaps, v=ones(), other=ones(2.0)),
}


@slow(unless=["output"])
@pytest.mark.parametrize("name", SHARED)
def test_a_written_state_that_shares_memory_takes_the_loop(name):
    assert_falls_back(SHARED[name], "shares memory", grads=[False])


def share_with_tensor(net, x):
    net.other = net.v[:]


def share_with_input(net, x):
    net.v = x[3]


def share_list(net, x):
    net.others = net.states


def reads_other_list(net, x):
    return items(net, x) + net.others[0]


def after_sharing(step, share, wrap):
    torch.manual_seed(0)
    net = Net(step, v=ones(), other=ones(), states=[ones(), ones()], others=[ones(), ones()])
    run, x = wrap(net), currents(5, 2, 3).detach()
    with torch.no_grad():
        first = run(x)
        share(net, x)
        return first, run(x), net.v, net.states


@slow(unless=["share_with_tensor"])
@pytest.mark.parametrize("share", [share_with_tensor, share_with_input])
def test_memory_that_is_shared_only_at_a_later_call_is_seen(share):
    run = partial(after_sharing, reads_another, share)
    torch.testing.assert_close(run(lenient), run(looped))
    with pytest.raises(FusionError, match="shares memory"):
        run(fused)


@slow
@pytest.mark.parametrize("share", [share_with_tensor, share_with_input])
def test_compiled_code_sees_it_too(share):
    run = partial(after_sharing, reads_another, share)
    got = run(lambda net: torch.compile(lenient(net), backend="eager", fullgraph=True))
    torch.testing.assert_close(got, run(looped))


@slow
def test_two_lists_that_become_one_are_seen():
    run = partial(after_sharing, reads_other_list, share_list)
    torch.testing.assert_close(run(fused), run(looped))
