"""Each form of loop fuses on a GPU as on a CPU, leaves the host free, and can be captured."""

import gc

import pytest
import torch
from cores import currents, lif
from loop_forms import FORMS, T
from loop_oracle import fused_steps, leaves
from nullgpu.counting import count
from nullgpu.fusion import fusion
from nullgpu.graphs import captured, graphed, without_collecting
from stateful import Net, fused, ones
from torch import nn

import flexsn
from flexsn import FlexSN

pytestmark = pytest.mark.usefixtures("not_unrolled")


def total_of(results):
    return sum(y.sum() for y in leaves(results) if getattr(y, "requires_grad", False))


def assert_stays_on_the_device(loss, inputs, parameters=()):
    """`loss` is a function of the inputs, and has not been called."""

    def step():
        return torch.autograd.grad(loss(*inputs), [*inputs, *parameters], allow_unused=True)

    with without_collecting():
        step()
        captured(step)
    warm = count(step)
    assert warm.launches and not warm.waits and not warm.transfers
    graphed(loss, inputs, parameters)(*inputs).backward()


@pytest.mark.parametrize("name", FORMS)
def test_a_form(name):
    on_cpu, on_gpu = (flexsn.compile(FORMS[name][0], strict=True) for _ in range(2))
    with fusion() as expected:
        total_of(on_cpu(currents(T, 2, 3), currents(3, 3))).backward()
    with torch.device("cuda"), fusion() as found:
        inputs = currents(T, 2, 3), currents(3, 3)
        assert_stays_on_the_device(lambda x, w: total_of(on_gpu(x, w)), inputs)
    assert (found, fused_steps(on_gpu)) == (expected, fused_steps(on_cpu))


def test_a_first_call_leaves_no_tensor_for_the_collector():
    inputs = [currents(*shape).cuda() for shape in ((T, 2, 3), (3, 3))]
    compiled = flexsn.compile(FORMS["arithmetic"][0], strict=True)
    with without_collecting(), torch.device("cuda"):
        total_of(compiled(*inputs)).backward()
        gc.set_debug(gc.DEBUG_SAVEALL)
        try:
            gc.collect()
            garbage = [each for each in gc.garbage if type(each) is torch.Tensor]
        finally:
            gc.set_debug(0)
            gc.garbage.clear()
    assert [tensor for tensor in garbage if tensor.is_cuda] == []


def turns(net, x):
    delayed = net.ring[net.pointer].clone()
    net.ring[net.pointer] = x * net.gain
    net.pointer = (net.pointer + 1) % 3
    return delayed


def shifts(net, x):
    net.line.append(x * net.gain)
    return net.line.pop(0)


@pytest.mark.parametrize("step", [turns, shifts])
def test_a_delay_line_in_attributes(step):
    with torch.device("cuda"):
        net, x = Net(step, pointer=0), currents(T, 2, 3)

        def loss(x):
            net.ring, net.line = torch.zeros(3, 2, 3), [ones(), ones()]
            total = fused(net)(x).sum()
            del net.ring, net.line
            return total

        assert_stays_on_the_device(loss, [x], [net.gain])


def test_scan():
    def step(v, x):
        return lif(x, v)[::-1]

    def loss(x):
        return flexsn.scan(step, x.new_zeros(2, 3), x, dim=1, reverse=True, strict=True)[1].sum()

    assert_stays_on_the_device(loss, [currents(2, T, 3).cuda().detach().requires_grad_()])


class Ramp(nn.Module):
    gain = 1.0

    def forward(self, x):
        return torch.stack([x[t] * (self.gain * t) for t in range(len(x))]).sum()


def test_step_numbers_that_change_between_calls_cost_no_wait():
    net, x = flexsn.compile(Ramp(), strict=True), currents(T, 2, 3).cuda().detach()
    x.requires_grad_()
    for net.gain in (0.5, 0.6, 0.7):
        latest = count(lambda: torch.autograd.grad(net(x), x))
    assert not latest.waits


class Annealed(nn.Module):
    tau, longest = 2.0, 3

    def forward(self, x, v, wait):
        s, v = lif(x / self.tau, v * (wait == 0))
        return s, v, torch.where(s > 0, self.longest, (wait - 1).clamp(min=0))


def test_numbers_that_change_cost_no_wait_and_a_divisor_no_trace(traces):
    layer, x = FlexSN(Annealed(), strict=True), currents(T, 2, 3).cuda()

    def step():
        layer.states = [x.new_zeros(2, 3), x.new_zeros(2, 3, dtype=torch.int64)]
        torch.autograd.grad(layer(x).sum(), x)

    for layer.core.tau in (2.0, 2.1, 2.2, 2.3):
        step()
    assert len(traces) == 2
    for layer.core.longest in (4, 5):
        step()
    warm = count(step)
    assert not warm.waits and not warm.transfers
