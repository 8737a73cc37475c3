import copy
from collections import namedtuple

import pytest
import torch
from cores import Learnable, assert_trains_alike, currents, fire, gradients, lif, plain_loop, slow
from inference import assert_core_infers, assert_matches_in_every_mode
from spared import operators_in
from torch import nn

from flexsn import FlexSN
from flexsn.testing import laid_out

pytestmark = pytest.mark.usefixtures("not_unrolled")


@slow(unless=["cpu-(4, 1, 1)-channels_last", "triton-(3, 1, 5, 1)-channels_last"])
@pytest.mark.parametrize("layout", ["contiguous", "channels_last"])
@pytest.mark.parametrize(
    "shape", [(), (1,), (6,), (4, 1, 1), (3, 1, 5, 1), (4, 5, 6), (3, 4, 5, 6)], ids=str
)
def test_parameters_of_any_shape_that_broadcasts(shape, layout, backend):
    x = laid_out(torch.randn(3, 3, 4, 5, 6) + 1, layout)
    assert_matches_in_every_mode(Learnable(*shape), x, states=[x[0] * 0], backend=backend)


@slow(unless=["cpu"])
def test_parameters_get_gradients_when_the_input_needs_none(backend):
    core, x = Learnable(7), currents(40, 3, 7).detach()
    got = FlexSN(core, backend=backend, strict=True)(x)
    assert_trains_alike(got, plain_loop(core, x)[0], *core.parameters())


def test_work_on_parameters_alone_is_done_once_by_torch():
    layer, x = FlexSN(Learnable(7), strict=True), currents(9, 7)
    layer(x)
    assert operators_in(lambda: layer(x))["sigmoid"] == 1
    assert "aten.sigmoid" not in layer.explain()


class RoundThrough(torch.autograd.Function):
    @staticmethod
    def forward(ctx, w):
        return (w * 4).round() / 4

    @staticmethod
    def backward(ctx, grad):
        return grad


def halved_in_place(w):
    decay = w + 1
    decay *= 0.5
    return decay


PREPARATIONS = {
    "view": lambda w: w[0].view(-1, 1),
    "index": lambda w: w[0, 1] + w[2, :, None],
    "reshape": lambda w: w.t().reshape(-1)[:4],
    "reduce": lambda w: w.softmax(0).mean(1) + (w @ w).sum(),
    "unbind": lambda w: w.unbind()[1] * w.max(0).values,
    "both": lambda w: w.exp() * w + w.detach(),
    "table": lambda w: w * torch.tensor([1.0, 2, 3, 4]) + torch.arange(4),
    "function": RoundThrough.apply,
    "in place": halved_in_place,
}


@slow(unless=["cpu-view", "cpu-index", "cpu-function"])
@pytest.mark.parametrize("prepare", PREPARATIONS.values(), ids=PREPARATIONS)
def test_any_work_on_parameters_alone_fuses(prepare, backend):
    w, x = nn.Parameter(torch.rand(4, 4)), currents(3, 2, 4, 4)
    assert_matches_in_every_mode(
        lambda x, v: lif(x * prepare(w), v), x, states=[x[0] * 0], backend=backend
    )


def learnable_width(reduce):
    class Spike(torch.autograd.Function):
        @staticmethod
        def forward(ctx, u, width):
            ctx.save_for_backward(u, width)
            return (u > 0).float()

        @staticmethod
        def backward(ctx, grad):
            u, width = ctx.saved_tensors
            bump = grad * torch.exp(-((u / width) ** 2))
            return bump / width, reduce(bump * u, width)

    return Spike.apply


@slow(unless=["cpu-summed", "cpu-clamped"])
@pytest.mark.parametrize(
    ("shape", "reduce", "elementwise"),
    [
        ((), lambda g, w: -g.sum() / w**2, True),
        ((3, 1), lambda g, w: g, True),
        ((3, 1), lambda g, w: g.sum((0, 2)).view(-1, 1) * w, True),
        ((3,), lambda g, w: g.sum((0, 2)), False),
        ((), lambda g, w: g.sum().clamp(-0.1, 0.1), False),
        ((), lambda g, w: g.sum() + w, False),
        ((), lambda g, w: g.mean(), False),
    ],
    ids=["summed", "not summed", "by channel", "misaligned", "clamped", "shifted", "averaged"],
)
def test_a_function_with_a_learnable_width(shape, reduce, elementwise, backend):
    width, spike, x = (
        nn.Parameter(torch.rand(shape) + 0.5),
        learnable_width(reduce),
        currents(4, 2, 3, 3),
    )

    def core(x, v):
        s = spike(v + x - 1, width)
        return s, (v + x) * (1 - s)

    layer = FlexSN(core, backend=backend, strict=True)
    assert_trains_alike(layer(x), plain_loop(core, x)[0], x, width)
    assert ("runs fused in pieces" not in layer.explain()) == elementwise
    assert_core_infers(core, x, states=[x[0] * 0], backend=backend, rtol=1e-6, atol=1e-6)


def test_tensors_are_read_afresh_wherever_they_are_held(builds):
    Constants = namedtuple("Constants", "gain")
    held = {"constants": Constants(torch.ones(5)), "module": Learnable(5)}

    def core(x, v):
        return held["module"](x * held["constants"].gain, v)

    layer, x = FlexSN(core, strict=True), currents(4, 5)
    for change in (
        lambda: held["constants"].gain.mul_(2),
        lambda: held.update(constants=Constants(torch.rand(5) * 3)),
        lambda: held.update(module=Learnable(5)),
        lambda: setattr(held["module"], "w", nn.Parameter(torch.ones(5))),
    ):
        change()
        layer.reset()
        assert_trains_alike(layer(x), plain_loop(core, x)[0], x, held["module"].w)
    assert len(builds) == 2


def test_a_captured_tensor_that_derives_from_another_is_counted_once():
    w, x = nn.Parameter(torch.rand(5)), currents(4, 5)
    double = w + w

    def core(x, v):
        return lif(x * w + double, v)

    assert_trains_alike(FlexSN(core, strict=True)(x), plain_loop(core, x)[0], w)


def test_tracing_fires_no_hook_of_a_parameter():
    core, seen = Learnable(5), []
    core.threshold.register_hook(seen.append)
    FlexSN(core, strict=True)(currents(4, 5)).sum().backward()
    assert len(seen) == 1


@pytest.mark.parametrize("name", ["cpu", "torch"])
def test_closed_over_parameters_belong_to_the_layer_and_a_copy_has_its_own(name):
    gain = nn.Parameter(torch.rand(5) + 1)
    layer = FlexSN(lambda x, v: lif(x * gain, v), backend=name, strict=True)
    assert list(layer.state_dict()) == ["captured.gain"]
    twin, x = copy.deepcopy(layer).double(), currents(4, 5, dtype=torch.float64)
    (own,) = twin.parameters()
    with torch.no_grad():
        own.mul_(2)
    assert_trains_alike(twin(x), plain_loop(lambda x, v: lif(x * own, v), x)[0], own)
    assert gain.dtype is torch.float32


def test_a_network_that_lends_a_method_keeps_its_own_parameters():
    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = nn.Parameter(torch.ones(5))
            self.neurons = FlexSN(self.step, strict=True)

        def step(self, x, v):
            return fire(x * self.gain + v - 1), v + x

    net, x = copy.deepcopy(Net()), currents(4, 5)
    assert list(net.state_dict()) == ["gain"]
    assert_trains_alike(net.neurons(x), plain_loop(net.step, x)[0], net.gain)


def test_results_do_not_depend_on_the_number_of_threads():
    core, x = Learnable(8, 1), currents(40, 7, 8, 301)
    runs = []
    for threads in (1, 2, 3):
        torch.set_num_threads(threads)
        y = FlexSN(core, strict=True)(x)
        runs.append((y, *torch.autograd.grad(y, [x, *core.parameters()], x.detach())))
    torch.testing.assert_close(runs[1:], [runs[0]] * 2, rtol=0, atol=0)
    want = gradients(plain_loop(core, x)[0], *core.parameters())
    got = gradients(FlexSN(core, strict=True)(x), *core.parameters())
    torch.testing.assert_close(got, want, rtol=1e-4, atol=1e-4)


def test_a_second_derivative_after_a_change_in_place_is_an_error():
    layer, x = FlexSN(Learnable(5), strict=True), currents(4, 5)
    y = layer(x)
    layer.core.w.detach().add_(1)
    with pytest.raises(RuntimeError, match=r"inplace operation.*backend='torch'"):
        torch.autograd.grad(y.sum(), x, create_graph=True)
