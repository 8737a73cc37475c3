"""Whole single-step networks, states in attributes, and steps that only look more than they are."""

import copy
import pickle
from functools import partial

import norse.torch as norse
import pytest
import snntorch as snn
import torch
import torch.nn.functional as F
from cores import currents, device_of, fire, gradients, kinds_in, lif, plain_loop, slow
from inference import assert_core_infers, assert_infers_alike
from snntorch import utils as snn_utils
from spikingjelly.activation_based import functional as sj_functional
from spikingjelly.activation_based import layer as sj_layer
from spikingjelly.activation_based import neuron as sj
from torch import nn
from torch.nn.utils import prune

from flexsn import FlexSN, FusionError, functional, neuron
from flexsn.errors import ShapeError
from flexsn.stepping.step import Step

INSIDE = "products inside"
TOLERANCES = {"rtol": 1e-4, "atol": 1e-4}
HIDDEN = {"init_hidden": True}


def assert_close(got, want):
    torch.testing.assert_close(got, want, **TOLERANCES)


def looped(x, net):
    ys = [net(step) for step in x]
    if isinstance(ys[0], tuple):
        return tuple(map(torch.stack, zip(*ys, strict=True)))
    return torch.stack(ys)


def compiled(x, net):
    return functional.multi_step_forward(x, net, strict=True)


def pruned(module):
    return prune.l1_unstructured(module, "weight", 0.3)


def after_linear(*modules):
    return nn.Sequential(nn.Linear(6, 8), *modules)


class Own(nn.Module):
    """Makes its state at the first step, writes to it in place, and leaves scratch behind."""

    v = None

    def reset(self):
        self.v = None

    def forward(self, x):
        if self.v is None:
            self.v = torch.zeros_like(x)
        self.v += x
        self.out = self.v.tanh()
        self.v = self.v * 0.5
        return self.out


def reset_mem(net):
    for module in net.modules():
        getattr(module, "reset_mem", list)()


OURS, SJ = functional.reset_net, sj_functional.reset_net
NETS = {
    "ours": (OURS, lambda: [neuron.LIFNode(), nn.Linear(8, 7), neuron.ALIFNode(), neuron.LINode()]),
    "recurrent": (OURS, lambda: [neuron.Recurrent(neuron.ALIFNode(), 8)]),
    "batch norm": (OURS, lambda: [nn.BatchNorm1d(8), neuron.LIFNode(v_threshold=0.3)]),
    "pruned": (OURS, lambda: [neuron.LINode(), pruned(nn.Linear(8, 5))]),
    "own": (OURS, lambda: [Own()]),
    "Leaky": (
        snn_utils.reset,
        lambda: [
            snn.Synaptic(0.8, 0.9, **HIDDEN),
            nn.Linear(8, 3),
            snn.Leaky(0.9, output=True, learn_beta=True, **HIDDEN),
        ],
    ),
    "RLeaky": (snn_utils.reset, lambda: [snn.RLeaky(0.9, linear_features=8, **HIDDEN)]),
    "RSynaptic": (
        reset_mem,
        lambda: [snn.RSynaptic(0.8, 0.9, linear_features=8, reset_mechanism="zero", **HIDDEN)],
    ),
    "SpikingJelly": (
        SJ,
        lambda: [
            sj.LIFNode(),
            sj_layer.Dropout(0.2),
            sj_layer.LinearRecurrentContainer(sj.ParametricLIFNode(v_threshold=0.2), 8, 8),
        ],
    ),
}


def history(name, wrap, batches=(4, 3)):
    """All that shows of two chunks and a single step, before and after the library's reset."""
    reset, make = NETS[name]
    torch.manual_seed(0)
    net, seen = after_linear(*make()), []
    run = wrap(net)
    for batch in batches:
        reset(net)
        x = (torch.rand(9, batch, 6) * 4).requires_grad_()
        parts = [run(x), run(x[:5]), net(x[0])]
        ys = [y for part in parts for y in (part if isinstance(part, tuple) else [part])]
        loss = sum(y.sin().sum() for y in ys)
        grads = torch.autograd.grad(loss, [x, *net.parameters()], allow_unused=True)
        seen += [ys, grads, copy.deepcopy(net.state_dict()), torch.rand(1)]
    return seen


@slow(unless=["SpikingJelly"])
@pytest.mark.parametrize("name", NETS)
def test_a_network_runs_unchanged(name):
    got = history(name, lambda net: lambda x: compiled(x, net))
    assert_close(got, history(name, lambda net: lambda x: looped(x, net)))


@slow
@pytest.mark.parametrize("name", NETS)
def test_a_network_infers_unchanged(name):
    reset, make = NETS[name]

    def infer(run, x):
        with torch.inference_mode(False):  # As in real use, the network is older than the mode.
            net = after_linear(*make())
        reset(net)
        return run(x, net), run(x[:5], net), net(x[0]), net.state_dict()

    x = torch.rand(9, 4, 6) * 4
    assert_infers_alike(partial(infer, compiled), partial(infer, looped), x, **TOLERANCES)


@slow(unless=["RLeaky"])
@pytest.mark.parametrize("name", NETS)
def test_a_network_is_a_core(name):
    layers = []

    def wrap(net):
        layers.append(FlexSN(net, strict=True))
        return layers[0]

    got = history(name, wrap, [4])
    assert_close(got, history(name, lambda net: lambda x: looped(x, net), [4]))
    recurrent = name in ("recurrent", "RLeaky", "RSynaptic", "SpikingJelly")
    assert (INSIDE in layers[0].explain()) == recurrent


@slow(unless=["ours"])
@pytest.mark.parametrize("name", NETS)
def test_python_runs_for_the_first_steps_at_most(name, monkeypatch):
    reset, make = NETS[name]
    net, x, steps, apply = after_linear(*make()), torch.rand(20, 4, 6), [], Step.apply
    for _ in range(2):
        reset(net)
        compiled(x, net)
    monkeypatch.setattr(Step, "apply", lambda *a, **k: steps.append(a[0]) or apply(*a, **k))
    reset(net)
    compiled(x, net)
    assert sum(step.signature.name == "multi_step_forward" for step in steps) <= 1


def test_attributes_hold_what_the_loop_leaves_there():
    own, twin, x = Own(), Own(), currents(5, 2, 3)
    assert_close((compiled(x, own), own.v, own.out), (looped(x, twin), twin.v, twin.out))
    assert_close(gradients(own.out + own.v, x), gradients(twin.out + twin.v, x))


class Branching(nn.Module):
    def forward(self, x):
        return x if x.sum() > 0 else -x


FAILURES = {
    "width": (lambda: nn.Linear(7, 2), ShapeError),
    "strict": (Branching, FusionError),
}


@slow(unless=["strict-fresh"])
@pytest.mark.parametrize("warm", [False, True], ids=["fresh", "warm"])
@pytest.mark.parametrize("failure", FAILURES)
def test_a_call_that_fails_leaves_the_attributes_as_they_were(failure, warm):
    make, error = FAILURES[failure]
    net, x = after_linear(neuron.LIFNode(), snn.Leaky(0.9, **HIDDEN), Own()), currents(5, 2, 6)
    if warm:
        compiled(x, net)
    before = [net[1].v, net[2].mem, net[3].v]
    values = [v.detach().clone() if isinstance(v, torch.Tensor) else v for v in before]
    with pytest.raises(error):
        compiled(x, [net, make()])
    after = [net[1].v, net[2].mem, net[3].v]
    assert all(a is b for a, b in zip(after, before, strict=True))
    assert_close(after, values)


def test_a_call_that_fails_takes_back_a_change_in_place():
    own, x = Own(), torch.ones(5, 2, 6)
    own.v = before = torch.full((2, 6), 3.0)
    with pytest.raises(ShapeError):
        compiled(x, [own, nn.Linear(7, 2)])
    assert own.v is before and before.eq(3).all() and not hasattr(own, "out")


def one_state(cell):
    return lambda x, h: (h := cell(x, h), h)


def lstm(cell):
    return lambda x, h, c: ((new := cell(x, (h, c)))[0], *new)


def norse_lif(cell):
    def core(x, z, v, i):
        z, state = cell(x * 9, norse.LIFState(z, v, i))
        return z, *state

    return core


def norse_lsnn(cell):
    def core(x, z, v, i, b):
        z, state = cell(x * 30, norse.LSNNState(z, v, i, b))
        return z, *state

    return core


def layers(net):
    def core(x, v, s, u):
        v = 0.9 * v + net[0](x) + net[1](s)
        s = fire(v - 1)
        u = 0.8 * u + net[2](s)
        return u, v - s, s, u

    return core


def convolutions(net):
    def core(x, v, u):
        s, v = lif(net[0](x) * 4, v)
        u = 0.8 * u + net[1](F.max_pool2d(s, 2).flatten(1))
        return u, v, u

    return core


def convolutional_feedback(net):
    return lambda x, v: (v := 0.5 * v + net[0](x) + net[1](fire(v)), v)


def listed(*modules):
    return nn.ModuleList(modules)


# The modules, the core, the shapes of one row of the input and of the states, and how it runs.
CELLS = {
    "RNNCell": (lambda: nn.RNNCell(6, 10), one_state, (6,), [(10,)], INSIDE),
    "GRUCell": (lambda: nn.GRUCell(6, 10), one_state, (6,), [(10,)], INSIDE),
    "LSTMCell": (lambda: nn.LSTMCell(6, 10), lstm, (6,), [(10,)] * 2, INSIDE),
    "Norse LIF": (lambda: norse.LIFRecurrentCell(6, 9), norse_lif, (6,), [(9,)] * 3, INSIDE),
    "Norse LSNN": (lambda: norse.LSNNRecurrentCell(6, 9), norse_lsnn, (6,), [(9,)] * 4, INSIDE),
    "layers": (
        lambda: listed(nn.Linear(6, 8), nn.Linear(8, 8), nn.Linear(8, 3)),
        layers,
        (6,),
        [(8,), (8,), (3,)],
        INSIDE,
    ),
    "convolutions": (
        lambda: listed(nn.Conv2d(2, 5, 3), nn.Linear(20, 7)),
        convolutions,
        (2, 6, 6),
        [(5, 4, 4), (7,)],
        "element-wise kernel",
    ),
    "convolutional feedback": (
        lambda: listed(nn.Conv2d(2, 5, 3, padding=1), nn.Conv2d(5, 5, 3, padding=1)),
        convolutional_feedback,
        (2, 4, 4),
        [(5, 4, 4)],
        "Stepped",
    ),
}


@slow(unless=["GRUCell"])
@pytest.mark.parametrize("name", CELLS)
def test_cells_compile_and_the_sizes_of_their_states_are_inferred(name):
    make, wrap, row, rows, how = CELLS[name]
    module, x = make(), currents(7, 3, *row)
    layer, leaves = FlexSN(wrap(module), strict=True), [x, *module.parameters()]
    got = layer(x)
    want, *states = plain_loop(wrap(module), x, states=[torch.zeros(3, *r) for r in rows])
    assert_close([got, *layer.states], [want, *(state[-1] for state in states)])
    assert_close(gradients(got, *leaves), gradients(want, *leaves))
    assert how in layer.explain()
    assert_infers_alike(
        lambda x: FlexSN(wrap(module), strict=True)(x), lambda x: want, x, **TOLERANCES
    )


MISFITS = {
    "product": lambda w: FlexSN(lambda x, s: (s := fire(x + s @ w), s)),
    "projection": lambda w: FlexSN(lambda x, v: lif(F.linear(x, w), v)),
    "network": lambda w: lambda x: compiled(x, [nn.Linear(8, 8), neuron.LIFNode()]),
    "Recurrent": lambda w: neuron.Recurrent(neuron.LIFNode(step_mode="m"), 8),
}


@pytest.mark.parametrize("make", MISFITS.values(), ids=MISFITS)
def test_a_width_that_does_not_fit_gives_both_shapes(make):
    with pytest.raises((RuntimeError, ValueError)) as caught:
        make(nn.Parameter(torch.randn(8, 8)))(currents(4, 3, 5))
    message = str(caught.value).replace(", ", "x")
    assert "3x5" in message and "8x8" in message


NODES = {
    name: getattr(neuron, name)
    for name in neuron.__all__
    if name not in ("BaseNode", "FlexSN", "Recurrent")
}
NODES |= {
    "FlexSN": lambda: FlexSN(lif),
    "snnTorch": lambda: snn.Leaky(0.9, **HIDDEN),
    "SpikingJelly": sj.LIFNode,
}


@slow(unless=["LIFNode"])
@pytest.mark.parametrize("name", NODES)
def test_recurrent_feeds_back_the_spikes_of_any_neuron(name):
    node, x = NODES[name](), currents(7, 3, 5)
    layer = neuron.Recurrent(NODES[name](), 5, step_mode="m", strict=True)
    functional.set_step_mode(node, "s")
    want = plain_loop(lambda x, s: (s := node(x + s @ layer.weight.T), s), x)[0]
    expected = gradients(want, x, layer.weight)
    for _ in range(2):
        got = torch.cat([layer(x[:4]), layer(x[4:])])
        assert_close((got, gradients(got, x, layer.weight)), (want, expected))
        assert INSIDE in layer.explain()
        functional.reset_net(layer)

    def infer(backend, x):
        with torch.inference_mode(False):  # As in real use, the layer is older than the mode.
            layer = neuron.Recurrent(NODES[name](), 5, step_mode="m", backend=backend, strict=True)
        return layer(x)

    assert_infers_alike(partial(infer, "cpu"), partial(infer, "torch"), x, **TOLERANCES)


def recurrent():
    return neuron.Recurrent(neuron.LIFNode(step_mode="m", strict=True), 5)


@slow(unless=["pickle"])
@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))], ids=["copy", "pickle"]
)
def test_a_copy_of_recurrent_goes_on_by_itself(duplicate):
    layer, x = recurrent(), currents(7, 3, 5)
    layer(x)
    twin = duplicate(layer)
    assert torch.equal(twin(x), layer(x)) and INSIDE in twin.explain()
    assert list(twin.state_dict()) == ["weight"] and twin.weight is not layer.weight


@slow
def test_recurrent_follows_the_settings_of_its_network():
    layer, x = recurrent(), currents(7, 3, 5)
    net, want = nn.Sequential(layer), layer(x)
    for mode, backend in [("s", "auto"), ("m", "torch"), ("m", "triton"), ("m", "cpu")]:
        net, x, want = (each.to(device_of(backend)) for each in (net, x, want))
        functional.reset_net(net)
        functional.set_step_mode(net, mode)
        functional.set_backend(net, backend)
        assert torch.equal(net(x) if mode == "m" else looped(x, net), want)
        assert (INSIDE in layer.explain()) == (mode == "m" and backend != "torch")
    functional.detach_net(net)
    assert not layer.s.requires_grad and not layer.node.v.requires_grad


@pytest.mark.parametrize("arguments", [(lif, 5), (nn.Tanh(), 0), (nn.Tanh(), 2.0)])
def test_recurrent_checks_its_arguments(arguments):
    with pytest.raises(ValueError, match="number of features"):
        neuron.Recurrent(*arguments)


class SavedWidth(torch.autograd.Function):
    @staticmethod
    def forward(ctx, u, width):
        ctx.save_for_backward(u, torch.tensor([width]))
        return (u > 0).float()

    @staticmethod
    def backward(ctx, grad):
        u, width = ctx.saved_tensors
        return grad * (1 - u.abs() / width[0].item()).clamp(min=0), None


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(4, 1, 1))

    def forward(self, x):
        return x * self.weight


class Parts(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.pruned = nn.Parameter(torch.randn(4)), pruned(Scaled())
        self.norm = nn.BatchNorm2d(4).eval()
        for tensor in (*self.norm.parameters(), self.norm.running_mean, self.norm.running_var):
            tensor.data.uniform_(0.5, 2)


def edited_clone(m, x, v):
    gain = m.gain.clone()
    gain[0] = 0
    return x * gain.mul_(2).clamp_(-1, 1).view(4, 1, 1) + v


ELEMENTWISE = {
    "batch norm": lambda m, x, v: m.norm(x + v),
    "views that cancel": lambda m, x, v: x.unsqueeze(0)[0] + v.flatten(1).view_as(x).mT.mT,
    "indexed gain": lambda m, x, v: x * m.gain[None, :, None, None] + v,
    "chunk": lambda m, x, v: torch.mul(*x.chunk(2, 1)).repeat(1, 2, 1, 1) + v,
    "saved width": lambda m, x, v: SavedWidth.apply(x + v - 1, 0.7) + v,
    "edited clone": edited_clone,
    "fake quantisation": lambda m, x, v: torch.fake_quantize_per_tensor_affine(
        x + v, 0.1, 3, 0, 30
    ),
    "pruned": lambda m, x, v: m.pruned(x + v),
}


@slow(unless=["batch norm", "edited clone"])
@pytest.mark.parametrize("charge", ELEMENTWISE.values(), ids=ELEMENTWISE)
def test_an_elementwise_step_has_a_kernel_however_it_is_written(charge):
    parts, x = Parts(), currents(5, 2, 4, 3, 3)

    def core(x, v):
        h = charge(parts, x, v)
        return h, 0.5 * h * (1 - fire(h - 1))

    layer, leaves = FlexSN(core, strict=True), [x, *parts.parameters()]
    got, want = [
        (y, gradients(y, *leaves, allow_unused=True)) for y in (layer(x), plain_loop(core, x)[0])
    ]
    assert_close(got, want)
    assert "stepped" not in kinds_in(layer.explain())
    assert_core_infers(core, x, states=[x[0] * 0], **TOLERANCES)


@slow
def test_two_recurrent_layers_of_different_widths_need_no_sizes():
    first, back, second, again = (nn.Linear(*n) for n in ((6, 8), (8, 8), (8, 4), (4, 4)))

    def core(x, v, s, u, z):
        v = 0.9 * v * (1 - s) + first(x) + back(s)
        u = 0.8 * u - z + second(s := fire(v - 1)) + again(z)
        return u, v, s, u, fire(u - 1)

    layer, x = FlexSN(core, strict=True), currents(6, 3, 6)
    assert_close(layer(x), plain_loop(core, x, states=[torch.zeros(3, n) for n in (8, 8, 4, 4)])[0])


@slow
def test_a_tensor_that_only_the_first_step_makes_is_no_state():
    class Late(neuron.LIFNode):
        gain = None

        def neuronal_charge(self, x):
            if self.gain is None:
                self.gain = torch.ones_like(x[0]) * 2
            super().neuronal_charge(x * self.gain)

    net, x = nn.Sequential(Late()), currents(6, 3, 6)
    assert_close(compiled(x, net), looped(x, nn.Sequential(Late())))
    gain = net[0].gain
    compiled(x, net)
    assert net[0].gain is gain


@slow
def test_one_networks_side_effect_does_not_hold_back_another():
    noisy, x, seen = after_linear(neuron.LIFNode()), currents(3, 2, 6), []
    noisy[1].register_forward_hook(lambda *args: seen.append(0))
    for _ in range(8):
        functional.multi_step_forward(x, noisy)
    assert len(seen) == 24 and compiled(x, after_linear(neuron.LIFNode())).shape == (3, 2, 8)


def test_recurrent_records_the_voltages_of_its_node():
    layer = neuron.Recurrent(neuron.LIFNode(step_mode="m", store_v_seq=True, strict=True), 6)
    twin, x = copy.deepcopy(layer), currents(5, 3, 6)
    twin.step_mode = "s"
    for _ in range(2):
        spikes, rows = layer(x), [(twin(step), twin.node.v) for step in x]
        assert_close([spikes, layer.node.v_seq], [torch.stack(c) for c in zip(*rows, strict=True)])


def test_recurrent_detaches_and_explains_a_neuron_of_snntorch():
    layer = neuron.Recurrent(snn.Leaky(0.9, **HIDDEN), 6, strict=True)
    for _ in range(2):
        layer(currents(5, 3, 6)).sum().backward()
        layer.detach()
    assert not layer.node.mem.requires_grad
    with pytest.raises(ValueError, match="init_hidden"):
        neuron.Recurrent(snn.Leaky(0.9), 6)(currents(5, 3, 6))


def test_spectral_norm_compiles_in_evaluation():
    net = nn.Sequential(nn.utils.parametrizations.spectral_norm(nn.Linear(6, 8)), neuron.LINode())
    twin, x = copy.deepcopy(net.eval()), currents(5, 3, 6)
    assert_close(compiled(x, net), looped(x, twin))
