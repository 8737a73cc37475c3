"""A layer works wherever an nn.Module does."""

import copy
import gc
import io
import pickle
import weakref

import pytest
import torch
from cores import (
    Learnable,
    assert_trains_alike,
    currents,
    gradients,
    lif,
    needs_jit,
    plain_loop,
    slow,
    torchrun,
)
from torch import func, nn
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

from flexsn import FlexSN, FlexSNKernel, neuron


def saved_and_loaded(model):
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


LAYERS = {
    "core": lambda: FlexSN(Learnable(5), store_state_seqs=True, strict=True),
    "node": lambda: neuron.ParametricLIFNode(step_mode="m", store_v_seq=True, strict=True),
}


@pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), saved_and_loaded]
)
def test_a_copy_made_in_mid_training_carries_on_by_itself(clone, make):
    layer, x = make(), currents(4, 5)
    layer(x)
    twin = clone(layer)
    layer.detach()
    layer.backend = "torch"
    got, want = twin(x), layer(x)
    assert torch.equal(got, want)
    torch.testing.assert_close(
        gradients(got, *twin.parameters()), gradients(want, *layer.parameters())
    )


def test_load_state_dict_double_and_the_meta_device():
    source, x = FlexSN(Learnable(5), strict=True), currents(4, 5, dtype=torch.float64)
    with torch.device("meta"):
        layer = FlexSN(Learnable(5), strict=True)
        y = layer(torch.empty(4, 5))
    y.sum().backward()
    assert (y.shape, y.is_meta, layer.core.w.grad.shape) == ((4, 5), True, (5,))
    layer.reset()
    layer.to_empty(device="cpu").load_state_dict(source.state_dict())
    head = layer(x[:2].float())
    assert layer.double().states[0].dtype is torch.float64
    got = torch.cat([head, layer(x[2:])])
    assert_trains_alike(got, plain_loop(source.core.double(), x)[0], x)
    assert layer.half().states[0].dtype is torch.float32


def test_layers_that_share_a_core_keep_their_own_states():
    core, x = Learnable(5), currents(6, 5)
    a, b = FlexSN(core, strict=True), FlexSN(core, strict=True)
    got = torch.cat([b(a(chunk) * 3) for chunk in x.split(3)])
    assert_trains_alike(got, plain_loop(core, plain_loop(core, x)[0] * 3)[0], x, core.w)


@slow(unless=["cpu"])
def test_autocast(backend):
    linear, core, x = nn.Linear(5, 5), Learnable(5), currents(4, 2, 5)
    with torch.autocast(x.device.type, torch.bfloat16):
        h = linear(x)
        got = FlexSN(core, backend=backend, strict=True)(h)
    assert_trains_alike(got, plain_loop(core, h.float())[0].bfloat16(), core.w)


@slow(unless=["cpu"])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_inference_first_and_then_training(mode, backend):
    core, x = Learnable(5), currents(6, 5)
    layer = FlexSN(core, backend=backend, strict=True)
    with mode():
        assert not layer(x[:3]).requires_grad
    v = plain_loop(core, x[:3])[1][-1].detach()
    assert_trains_alike(layer(x[3:]), plain_loop(core, x[3:], states=[v])[0], x, core.w)


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(reentrant):
    core, x = Learnable(5), currents(40, 5)
    layer = FlexSN(core, strict=True)
    checkpoint(lambda x: layer.reset() or layer(x), x, use_reentrant=reentrant).sum().backward()
    want = torch.autograd.grad(plain_loop(core, x)[0].sum(), [x, core.w])
    torch.testing.assert_close((x.grad, core.w.grad), want, rtol=1e-5, atol=1e-5)


@slow(unless=["cpu"])
def test_saved_tensor_hooks_see_all_that_is_kept_and_may_change_its_layout(backend):
    x = currents(40, 3, 5).transpose(1, 2)
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: t.detach().contiguous().clone(), lambda t: t
    ):
        h = x * 1
        got = FlexSN(lif, backend=backend, strict=True)(h)
    want, gone = plain_loop(lif, x)[0], weakref.ref(h.untyped_storage())
    del h
    gc.collect()
    freed = gone() is None
    assert freed
    assert_trains_alike(got, want, x)


@slow(unless=["cpu", "triton"])
def test_retain_graph_and_outputs_edited_in_place(backend):
    x = currents(4, 5)
    layer = FlexSN(lambda x, v: (h := v * 0.5 + x.tanh(), h), backend=backend, strict=True)
    want = plain_loop(layer.core, x)[0]
    got = layer(x).mul_(2)
    torch.testing.assert_close(layer.states[0], want[-1])
    assert torch.equal(
        gradients(got, x, retain_graph=True)[0], gradients(got, x, retain_graph=True)[0]
    )
    assert_trains_alike(got, want * 2, x)


@slow(unless=["cpu", "triton"])
def test_second_derivatives(backend):
    core, x = Learnable(5), currents(6, 2, 5)

    def penalty(run):
        first = gradients(run(x * core.w), x, *core.parameters(), create_graph=True)
        return torch.autograd.grad(sum(g.square().sum() for g in first), [x, *core.parameters()])

    layer = FlexSN(core, backend=backend, strict=True)
    got = penalty(lambda x: torch.cat([layer(chunk) for chunk in x.split(3)]))
    torch.testing.assert_close(got, penalty(lambda x: plain_loop(core, x)[0]), rtol=1e-4, atol=1e-4)


def test_second_derivatives_see_the_values_of_the_forward_call():
    x, w = currents(6, 5), torch.tensor(0.3, requires_grad=True)
    found = []
    for name in ("cpu", "torch"):
        node = neuron.ParametricLIFNode(step_mode="m", backend=name, strict=True)
        y = func.functional_call(node, {"w": w * 2}, x)
        node.v_threshold, node.surrogate_function.alpha = 5.0, 1.0
        (first,) = gradients(y, w, create_graph=True)
        found.append((first, torch.autograd.grad(first, [w, x])))
    torch.testing.assert_close(*found)


def test_gradcheck():
    kernel = FlexSNKernel(lambda x, v: (v.sin() * x, torch.tanh(v + x)), strict=True)
    args = currents(3, 2, dtype=torch.float64), currents(2, dtype=torch.float64)
    assert torch.autograd.gradcheck(kernel, args, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(kernel, args)


def test_func_grad_and_vmap():
    core, xs = Learnable(5), currents(3, 4, 5).detach()
    layer = FlexSN(core, strict=True)

    def loss(parameters, x):
        layer.reset()
        return func.functional_call(layer, parameters, x).sum()

    got = func.vmap(func.grad(loss), (None, 0))(dict(layer.named_parameters()), xs)
    want = [torch.autograd.grad(plain_loop(core, x)[0].sum(), core.w)[0] for x in xs]
    torch.testing.assert_close(got["core.w"], torch.stack(want))
    layer.reset()
    assert torch.equal(layer(xs[0]), plain_loop(core, xs[0])[0])


def test_forward_mode():
    x = currents(4, 5).detach()
    with forward_ad.dual_level():
        y = FlexSN(lambda x, v: (v + x, v + x))(forward_ad.make_dual(x, torch.ones_like(x)))
        assert forward_ad.unpack_dual(y).tangent[:, 0].tolist() == [1, 2, 3, 4]


@needs_jit
def test_jit_trace():
    kernel, x, v = FlexSNKernel(Learnable(5), strict=True), currents(4, 5), currents(5)
    with pytest.warns():
        traced = torch.jit.trace(kernel, (x * 0, v), check_trace=False)
    assert_trains_alike(traced(x, v)[0], plain_loop(kernel.core, x, states=[v])[0], x, v)


@slow(unless=["core"])
@pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)
def test_a_dropped_layer_frees_its_graph(make):
    layer, x = make(), currents(4, 5) * 1
    layer(x).sum().backward()
    layer_gone, gone = weakref.ref(layer), weakref.ref(x.untyped_storage())
    del layer, x
    gc.collect()
    assert not any([layer_gone(), gone() is not None])


TWO_RANKS = """
import sys, torch
from torch import distributed, nn
from cores import Learnable, currents
from flexsn import FlexSN, functional

torch.manual_seed(0)
net, x = nn.Sequential(nn.Linear(4, 5), FlexSN(Learnable(5), strict=True)), currents(6, 8, 4)
distributed.init_process_group("gloo")
model = nn.parallel.DistributedDataParallel(net)
for _ in range(2):
    functional.reset_net(net)
    net.zero_grad()
    model(x.chunk(2, 1)[distributed.get_rank()]).mean().backward()
functional.reset_net(net)
functional.set_backend(net, "torch")
want = torch.autograd.grad(net(x).mean(), list(net.parameters()))
torch.testing.assert_close([p.grad for p in net.parameters()], list(want))
print("agreed", flush=True)
del model  # If it outlives the group, the process may never exit.
distributed.destroy_process_group()
"""


@slow
def test_two_gloo_ranks_get_the_gradients_of_one_process(tmp_path):
    (script := tmp_path / "ranks.py").write_text(TWO_RANKS)
    assert torchrun(script).count("agreed") == 2
