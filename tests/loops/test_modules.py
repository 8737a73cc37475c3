"""A compiled module is the module that it was, to its user and to all of torch."""

import copy
import gc
import io
import math
import pickle
import re
import weakref

import norse.torch
import pytest
import snntorch
import torch
from cores import ROOT, TRACES_GUARDS, assert_trains_alike, currents, slow
from loop_models import Classifier, Net
from loop_oracle import compare, fused_steps, without_c
from spikingjelly.activation_based import neuron as jelly
from torch import distributed, nn
from torch.nn.utils import parametrizations, parametrize
from torch.utils.checkpoint import checkpoint

import flexsn
from flexsn import FusionError, neuron
from flexsn.functional import multi_step_forward

T = 6


def data(steps=T, batch=2):
    return currents(batch, steps, 3)


def pair(kind=Classifier):
    plain = kind()
    return flexsn.compile(copy.deepcopy(plain), strict=True), plain


def test_it_trains_as_the_plain_model_does():
    net, plain = pair()
    optimisers = [torch.optim.SGD(each.parameters(), 0.1) for each in (net, plain)]
    for steps, batch in ((T, 2), (9, 2), (T, 3)):
        x = data(steps, batch)
        for model, optimiser in zip((net, plain), optimisers, strict=True):
            optimiser.zero_grad()
            model(x).square().sum().backward()
            optimiser.step()
        torch.testing.assert_close(net.state_dict(), plain.state_dict())
    with torch.inference_mode():
        torch.testing.assert_close(net(x), plain(x))
    report = flexsn.explain(net)
    found = [(loop.module, loop.fused_steps, loop.reason) for loop in report.loops]
    assert found == [("", 0, "it goes through modules"), ("", T, None), ("after.0", T - 1, None)]
    assert "for t in range(x.shape[1]):" in report and "with the products inside" in report


def test_the_class_and_other_instances_are_untouched(traces):
    class Registered(Net):
        def __init_subclass__(cls):
            raise AssertionError("The class has noticed.")

    before, net, other = dict(vars(Net)), Registered(), Registered()
    names = {*vars(net)}
    assert flexsn.compile(net) is net and type(net) is Registered
    assert {*vars(net)} - names == {"_flexsn_mark"} and not net._forward_hooks
    assert repr(net) == repr(other) and dict(vars(Net)) == before
    other(data())
    assert not traces and "no compiled loop" in flexsn.explain(other)


def saved_and_loaded(net):
    torch.save(net, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def replica(net):
    twin = net._replicate_for_data_parallel()
    twin.input = copy.deepcopy(net.input)
    return twin


COPIES = {
    "deep": copy.deepcopy,
    "shallow": copy.copy,
    "saved": saved_and_loaded,
    "replica": replica,
}


@pytest.mark.parametrize("copied", COPIES.values(), ids=COPIES)
def test_a_copy_is_compiled_and_uses_its_own_parts(copied, monkeypatch):
    without_c(monkeypatch)
    net, plain = pair(Net)
    twin, x = copied(net), data()
    twin._modules = {**twin._modules, "input": nn.Linear(3, 4)}
    plain.input = twin.input
    assert_trains_alike(twin(x), plain(x), x)
    assert fused_steps(twin) == T


def test_a_pickle_names_the_users_class_and_one_module_of_flexsn():
    text = pickle.dumps(flexsn.compile(Net()), protocol=0)
    assert set(re.findall(rb"flexsn\.[\w.]+", text)) == {b"flexsn.formats.compiled"}


def test_hooks(warnings_logged, monkeypatch):
    without_c(monkeypatch)
    plain, seen = Net(), []
    plain.register_forward_hook(lambda _, __, y: y * 2)
    plain.input.register_forward_hook(lambda _, __, y: y + 1)
    net = compare(plain, data(), strict=False)
    assert fused_steps(net) == T and not warnings_logged()
    net.recurrent.register_forward_hook(lambda *_: seen.append(0))
    net(data())
    assert len(seen) == T and "side effect" in warnings_logged()[0]


def test_it_keeps_no_model_alive(monkeypatch):
    without_c(monkeypatch)
    net = flexsn.compile(Classifier())
    net(data()).sum().backward()
    parts = [weakref.ref(each) for each in (net, net.input.weight, net.after[0].node)]
    del net
    gc.collect()
    assert [part() for part in parts] == [None] * 3


class OldStyle(Net):
    def forward(self, x):
        return Net.forward(self, x) + doubled(x)


def doubled(x):
    total = torch.zeros_like(x[:, 0, :1])
    for t in range(x.shape[1]):
        total = total + 2 * x[:, t, :1]
    return total[:, None]


class Decorated(nn.Module):
    @flexsn.compile
    def forward(self, x):
        return torch.stack([now.sin() for now in x.unbind(1)])


@slow
def test_other_ways_to_a_loop(monkeypatch):
    without_c(monkeypatch)
    assert fused_steps(compare(OldStyle(), data())) == 2 * T
    net, x = Decorated(), data()
    assert_trains_alike(net(x), x.sin().transpose(0, 1), x)
    assert fused_steps(net) == T
    plain = Net()
    method = flexsn.compile(plain.forward, strict=True)
    assert_trains_alike(method(x), plain(x), x)
    assert fused_steps(method) == T and type(plain) is Net


@slow
def test_parametrizations_come_and_go(monkeypatch):
    class Scaled(Net):
        def __init__(self):
            super().__init__()
            self.weight = nn.Parameter(torch.ones(2, 2))
            parametrizations.weight_norm(self)
            parametrizations.weight_norm(self.recurrent)

    without_c(monkeypatch)
    net = compare(Scaled(), data())
    parametrize.remove_parametrizations(net, "weight")
    net(data(5))
    assert fused_steps(net) == 5


class Snn(nn.Module):
    def __init__(self):
        super().__init__()
        self.fc, self.lif = nn.Linear(3, 4), snntorch.Leaky(0.9, learn_beta=True)

    def forward(self, x):
        mem, spk_rec, mem_rec = self.lif.init_leaky(), [], []
        for step in range(x.size(1)):
            spk, mem = self.lif(self.fc(x[:, step]), mem)
            spk_rec.append(spk)
            mem_rec.append(mem)
        return torch.stack(spk_rec, dim=0), torch.stack(mem_rec, dim=0)


class Stateful(nn.Module):
    def __init__(self, node):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), node, nn.Dropout(0.3))

    def forward(self, x):
        self.body[2].reset()
        total = 0.0
        for t in range(x.shape[1]):
            total += self.body(x[:, t])
        return total / x.shape[1]


class Norse(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = norse.torch.LIFRecurrentCell(3, 4)

    def forward(self, x):
        state, spikes = None, []
        for now in x.transpose(0, 1):
            z, state = self.cell(now * 20, state)
            spikes.append(z)
        return torch.stack(spikes), state


LIBRARIES = {
    "snnTorch": Snn,
    "flexsn": lambda: Stateful(neuron.LIFNode()),
    "SpikingJelly": lambda: Stateful(jelly.LIFNode()),
    "Norse": Norse,
}


@slow(unless=["snnTorch"])
@pytest.mark.parametrize("make", LIBRARIES.values(), ids=LIBRARIES)
def test_cells_of_a_library(make, monkeypatch):
    without_c(monkeypatch)
    plain = make()
    torch.manual_seed(0)  # A copy would lack the hooks on Norse's weights.
    net = flexsn.compile(make(), strict=True)
    for trains in (True, True, False):
        compare(plain, data(batch=3), compiled=net, trains=trains)
        assert fused_steps(net) >= T - 2
        torch.testing.assert_close(net.state_dict(), plain.state_dict())


@slow
@pytest.mark.parametrize("use_reentrant", [False, True])
def test_in_a_checkpoint(use_reentrant, monkeypatch):
    without_c(monkeypatch)
    x, gradients = data(), []
    for net in pair():
        checkpoint(net, x, use_reentrant=use_reentrant).square().sum().backward()
        gradients.append([each.grad for each in net.parameters()])
    torch.testing.assert_close(*gradients)


@slow
def test_second_derivatives_and_torch_func(monkeypatch):
    without_c(monkeypatch)
    x, found = data(), []
    for net in pair(Net):
        (slope,) = torch.autograd.grad(net(x).sum(), x, create_graph=True)
        by_func = torch.func.grad(lambda x, net=net: net(x).sum())(x)
        found.append([by_func, *torch.autograd.grad(slope.square().sum(), net.input.weight)])
    torch.testing.assert_close(*found)


@slow(unless=["eager"])
@pytest.mark.parametrize("compiler", ["eager", "inductor"])
def test_under_torch_compile(compiler):
    net, plain = pair()
    compiled = torch.compile(net, backend=compiler)
    for steps in (T, 7):
        x = data(steps)
        assert_trains_alike(compiled(x), plain(x), x)
        assert fused_steps(net) == 2 * steps - 1


@slow
def test_one_whole_graph_is_unrolled(warnings_logged):
    plain, x = Net(), data(4)
    net = flexsn.compile(copy.deepcopy(plain))
    assert_trains_alike(torch.compile(net, backend="eager", fullgraph=True)(x), plain(x), x)
    (warning,) = warnings_logged()
    assert "fullgraph=True" in warning
    with pytest.raises(Exception, match="unrolls it" if TRACES_GUARDS else None):
        torch.compile(flexsn.compile(plain, strict=True), backend="eager", fullgraph=True)(x)


def test_export():
    net, plain = pair(Net)
    free = {"x": {0: torch.export.Dim("batch")}}
    program = torch.export.export(net, (data().detach(),), dynamic_shapes=free, strict=False)
    assert str(program.graph).count("flexsn.scan") == 1
    x = data(batch=5)
    assert_trains_alike(program.module()(x), plain(x), x)


@slow
def test_onnx():
    import onnxruntime

    net, plain = pair()
    x = data().detach()
    model = torch.onnx.export(net.eval(), (x,), dynamo=True, verbose=False).model_proto
    assert [node.op_type for node in model.graph.node].count("Scan") == 2
    (y,) = onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"x": x.numpy()})
    torch.testing.assert_close(torch.from_numpy(y), plain(x))


def test_compiling_again_sets_strict():
    class Unfusable(nn.Module):
        def forward(self, x):
            return [now.item() for now in x]

    net = flexsn.compile(flexsn.compile(Unfusable(), strict=True))
    assert net(torch.ones(4)) == [1] * 4
    with pytest.raises(FusionError):
        flexsn.compile(net, strict=True)(torch.ones(4))


@pytest.mark.parametrize("file", ["net", "marked", "function"])
def test_a_stored_model_opens_compiled(file, monkeypatch):
    """The first is from flexsn 0.1, and the others from 0.2."""
    without_c(monkeypatch)
    net, x, y = torch.load(ROOT / f"tests/stored/compiled/{file}.pt", weights_only=False)
    torch.testing.assert_close(net(x), y)
    assert fused_steps(net) == T


@slow
def test_distributed_data_parallel(monkeypatch):
    without_c(monkeypatch)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    net, plain = pair()
    distributed.init_process_group("gloo", store=distributed.HashStore(), rank=0, world_size=1)
    try:
        parallel = nn.parallel.DistributedDataParallel(net)
        for x in (data(), data()):
            for model in (parallel, plain):
                model(x).square().sum().backward()
    finally:
        parallel = model = None  # DDP must not outlive the group.
        gc.collect()
        distributed.destroy_process_group()
    torch.testing.assert_close(*([p.grad for p in each.parameters()] for each in (net, plain)))
    assert fused_steps(net) == 2 * T - 1


class Exported(nn.Module):
    def __init__(self):
        super().__init__()
        self.input, self.recurrent = nn.Linear(3, 4), nn.Linear(4, 4)


class Buffered(Exported):
    def __init__(self):
        super().__init__()
        self.register_buffer("v", torch.zeros(2, 4))

    def forward(self, x):
        for t in range(x.shape[1]):
            self.v = 0.5 * self.v + self.input(x[:, t])
        return self.v * 2


class Masked(Exported):
    def forward(self, x, lengths):
        v = x.new_zeros(x.shape[0], 4)
        for t in range(x.shape[1]):
            following = self.input(x[:, t]) + self.recurrent(v).tanh()
            v = torch.where((t < lengths)[:, None], following, v)
        return v


class OneInput(Exported):
    def forward(self, x):
        current = self.input(x)
        v = torch.zeros_like(current)
        for _ in range(T):
            v = current + self.recurrent(v).tanh()
        return v


def exported(net, *inputs, free=False):
    shapes = ({0: torch.export.Dim("batch")},) * len(inputs) if free else None
    program = torch.export.export(net, inputs, dynamic_shapes=shapes, strict=False)
    assert str(program.graph).count("flexsn.scan") == 1
    return program.module()


@slow
def test_an_exported_loop_assigns_its_buffer():
    (net, plain), x = pair(Buffered), data().detach()
    program = exported(net, x)
    with torch.no_grad():
        torch.testing.assert_close([program(x), program(x)], [plain(x), plain(x)])


@slow
def test_a_mask_of_lengths_exports_with_a_free_batch():
    net, plain = pair(Masked)
    program = exported(net, data(batch=3).detach(), torch.tensor([1, 6, 3]), free=True)
    inputs = data(batch=5), torch.tensor([2, 0, 6, 5, 4])
    torch.testing.assert_close(program(*inputs), plain(*inputs))


class Decaying(Exported):
    def forward(self, x):
        v = torch.zeros_like(x[:, 0])
        for t in range(x.shape[1]):
            v = 0.5 * v + x[:, t] * math.exp(-t / 3)
        return v


class GainsFirst(Exported):
    def forward(self, x):
        v, gains = torch.zeros_like(x[:, 0]), self.input.weight.repeat(T, 1)
        for t in range(x.shape[1]):
            v = 0.5 * v + gains[t] * x[:, t]
        return v


class Ring(Exported):
    def forward(self, x):
        ring, rows = x.new_zeros(3, x.shape[0], 3), []
        for t in range(x.shape[1]):
            rows.append(v := torch.tanh(ring[(t - 2) % 3] + x[:, t]))
            ring[t % 3] = v
        return torch.stack(rows)


@slow
@pytest.mark.parametrize("model", [Decaying, GainsFirst, Ring])
def test_values_without_a_batch_leave_the_batch_free(model):
    (net, plain), x = pair(model), data(batch=5)
    torch.testing.assert_close(exported(net, data(batch=4).detach(), free=True)(x), plain(x))


def step_by_step(net, x):
    return torch.stack([net(now) for now in x])


class TwoNames(nn.Module):
    """Export then shows each child through a proxy."""

    def __init__(self, run=step_by_step, mode="s"):
        super().__init__()
        self.run, self.input = run, nn.Linear(3, 4)
        self.net = nn.Sequential(self.input, neuron.LIFNode(v_threshold=0.2, step_mode=mode))

    def forward(self, x):
        return self.run(self.net, x)


TWO_NAMES = {
    "a loop": TwoNames,
    "multi_step_forward": lambda: TwoNames(lambda net, x: multi_step_forward(x, net)),
    "a layer": lambda: TwoNames(lambda net, x: net(x), "m"),
}


@slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("make", TWO_NAMES.values(), ids=TWO_NAMES)
def test_a_model_with_two_names_for_a_child_exports(make, warnings_logged):
    plain, x = make(), torch.randn(T, 2, 3)
    program = torch.export.export(flexsn.compile(copy.deepcopy(plain)), (x,), strict=False)
    with flexsn.disable():
        want = plain(x)
    assert torch.equal(program.module()(x), want) and want.any()
    assert "flexsn.scan" in str(program.graph) and not warnings_logged()


@slow
def test_an_export_of_fixed_sizes_leaves_a_later_one_free():
    (net, plain), x = pair(OneInput), torch.randn(5, 3)
    exported(net, x)
    torch.testing.assert_close(exported(net, x, free=True)(x[:3]), plain(x[:3]))


@slow
def test_an_onnx_scan_of_fixed_sizes_has_no_unknown_dimension():
    model = torch.onnx.export(pair()[0].eval(), (data().detach(),), dynamo=True, verbose=False)
    graph = model.model_proto.graph
    bodies = [node.attribute[0].g for node in graph.node if node.op_type == "Scan"]
    values = [v for g in (graph, *bodies) for v in (*g.input, *g.output, *g.value_info)]
    dims = [dim for value in values for dim in value.type.tensor_type.shape.dim]
    assert len(bodies) == 2 and all(dim.HasField("dim_value") for dim in dims)
