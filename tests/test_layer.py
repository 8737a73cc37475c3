"""The interface of FlexSN and FlexSNKernel."""

import functools

import pytest
import torch
from cores import (
    HAS_GPU,
    Learnable,
    assert_trains_alike,
    currents,
    device_of,
    fire,
    gradients,
    lif,
    plain_loop,
    slow,
    two_input,
)
from torch import nn

from flexsn import FlexSN, FlexSNKernel


def test_lif_is_bit_identical_with_gradients_for_inputs_and_initial_states(backend):
    x, v = currents(40, 3, 37), currents(3, 37)
    got = FlexSNKernel(lif, backend=backend, strict=True)(x, v)
    want = plain_loop(lif, x, states=[v])
    assert all(map(torch.equal, got, want))
    assert_trains_alike(got[0] + got[1], want[0] + want[1], x, v)


@slow(unless=["cpu"])
def test_two_input_neuron(backend):
    drawn = (torch.randn(16, 3, 32, 32, device="cpu") for _ in range(2))  # The means are for these.
    x, y = (each.to(device_of(backend)).requires_grad_() for each in drawn)
    layer = FlexSN(two_input, backend=backend, store_state_seqs=True, strict=True)
    got, want = [*layer(x, y), *layer.state_seqs], plain_loop(two_input, x, y, states=2)
    means = [sequence.mean().item() for sequence in got]
    assert means == pytest.approx([0.082, 0.149, -0.275, 0.484], abs=0.015)
    torch.testing.assert_close(got, want, rtol=1e-6, atol=1e-6)
    pair = [gradients(s1 + s2, x, y) for s1, s2, *_ in (got, want)]
    torch.testing.assert_close(*pair, rtol=1e-6, atol=1e-6)


def with_decay(x, v, decay=0.5):
    return lif(x, v * decay)


@pytest.mark.parametrize(
    "core",
    [
        lambda x, v: lif(x, v),
        functools.partial(with_decay, decay=0.3),
        with_decay,
        Learnable(),
        Learnable().forward,
    ],
    ids=["lambda", "partial", "default", "module", "method"],
)
def test_any_callable_is_a_core_and_the_counts_are_inferred(core):
    layer, x = FlexSN(core, strict=True), currents(4, 9)
    assert_trains_alike(layer(x), plain_loop(core, x)[0], x)
    assert (layer.num_inputs, layer.num_states, layer.num_outputs) == (1, 1, 1)


def test_variadic_cores_need_their_states_counted():
    x = currents(4, 9)
    with pytest.raises(ValueError, match="Give num_states"):
        FlexSN(lambda *args: lif(*args))(x)
    assert torch.equal(FlexSN(lambda *args: lif(*args), num_states=1)(x), plain_loop(lif, x)[0])


@slow(unless=["cpu"])
def test_chunks_give_the_values_and_gradients_of_the_whole(backend):
    core, x = Learnable(7), currents(12, 3, 7)
    layer = FlexSN(core, backend=backend, strict=True)
    got = torch.cat([layer(chunk) for chunk in x.split([5, 0, 1, 6])])
    assert_trains_alike(got, plain_loop(core, x)[0], x, *core.parameters())


def test_reset_and_detach():
    layer, x = FlexSN(lif, store_state_seqs=True), currents(4, 9)
    first = layer(x)
    v = layer.states[0]
    layer.detach()
    assert torch.equal(layer.states[0], v)
    assert v.requires_grad and not layer.states[0].requires_grad
    assert not layer.state_dict()
    layer.reset()
    assert layer.states is None and layer.state_seqs is None
    assert torch.equal(layer(x), first)


def test_single_steps_and_sequences_continue_each_other():
    layer, x = FlexSN(lif, step_mode="s"), currents(6, 9)
    assert layer.supported_backends == ("auto", "torch")
    head = torch.stack([layer(step) for step in x[:3]])
    layer.step_mode = "m"
    layer.backend = "cpu"
    assert_trains_alike(torch.cat([head, layer(x[3:])]), plain_loop(lif, x)[0], x)
    with pytest.raises(ValueError, match=r"step_mode='s' needs a backend among .* 'cpu'"):
        layer.step_mode = "s"
    assert layer.step_mode == "m"


def test_init_states_can_be_overridden_and_states_assigned():
    class Primed(FlexSN):
        @staticmethod
        def init_states(num_states, step_mode, *args):
            return [torch.full_like(args[0][0], 0.9)]

    layer, x = Primed(lif, strict=True), currents(4, 9)
    assert torch.equal(layer(x), plain_loop(lif, x, states=[torch.full((9,), 0.9)])[0])
    layer.states = [v := currents(9)]
    assert_trains_alike(layer(x), plain_loop(lif, x, states=[v])[0], x, v)


@pytest.mark.parametrize("name", ["cpu", "triton", "torch"])
def test_requires_grad_false_detaches_at_every_step(name, use_device_of):
    use_device_of(name)
    x = currents(5, 9)
    got = FlexSN(lif, requires_grad=[True, False], backend=name, strict=True)(x)
    assert_trains_alike(got, plain_loop(lambda x, v: lif(x, v.detach()), x)[0], x)


@slow(unless=["cpu", "triton"])
def test_static_inputs(backend):
    def core(x, v, gain, bias):
        return lif(x * gain + bias, v)

    gain, bias, x = nn.Parameter(torch.rand(9) + 1), torch.rand(()), currents(5, 2, 9)
    layer = FlexSN(core, static_inputs=(gain, bias), backend=backend, strict=True)
    assert list(layer.parameters()) == [gain] and list(layer.buffers()) == [bias]
    assert_trains_alike(layer(x), plain_loop(lambda x, v: core(x, v, gain, bias), x)[0], x, gain)


def test_examples_trace_at_construction_and_restrict_nothing():
    examples = (torch.zeros(1), torch.zeros(1))
    with pytest.raises(ValueError, match=r"return 3 tensors .* got 2"):
        FlexSN(lif, 1, 1, 2, examples)
    with pytest.raises(RuntimeError, match="branches on"):
        FlexSN(lambda x, v: (x if x.sum() > 0 else -x, v), example_inputs=examples, strict=True)
    core, x = Learnable(5), currents(3, 2, 5, dtype=torch.float64)
    assert torch.equal(FlexSN(core, 1, 1, 1, examples, strict=True)(x), plain_loop(core, x)[0])


def test_example_outputs_shape_an_empty_result():
    layer = FlexSN(lif, example_outputs=[torch.zeros(2, 5, dtype=torch.float64)])
    y = layer(torch.zeros(0, 2, 5))
    assert (y.shape, y.dtype) == ((0, 2, 5), torch.float64)


@slow(unless=["cpu", "triton"])
def test_kernel_returns_final_states_in_place_of_their_sequences(backend):
    x, y, v, rho = currents(5, 9), currents(5, 9), currents(9), currents(9)
    kernel = FlexSNKernel(two_input, 2, backend=backend, strict=True, store_state_seqs=False)
    s1, _, last_v, last_rho = kernel(x, y, v, rho)
    want = plain_loop(two_input, x, y, states=[v, rho])
    assert_trains_alike(s1 + last_v * last_rho, want[0] + want[2][-1] * want[3][-1], x, y, v, rho)
    with pytest.raises(ValueError, match=r"Expected 4 tensors.* got 3"):
        kernel(x, y, v)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ([torch.ones(4, 2, 3)], r"Expected 2 input\(s\), but got 1"),
        ([torch.ones(4, 2, 3), 1.0], "input 1 is of type float"),
        ([torch.ones(4, 2, 3), torch.ones(5, 2, 3)], r"same length.*\(4, 2, 3\), \(5, 2, 3\)"),
        ([torch.ones(4, 7, 3)] * 2, r"\(2, 3\).*\(7, 3\).*reset\(\)"),
        ([torch.ones(4, 1, 3)] * 2, r"\(2, 3\).*\(1, 3\).*reset\(\)"),
    ],
)
def test_a_bad_call_says_why_and_leaves_the_state(inputs, message):
    layer = FlexSN(two_input)
    layer(torch.ones(4, 2, 3), torch.ones(4, 2, 3))
    before = layer.states
    with pytest.raises(ValueError, match=message):
        layer(*inputs)
    assert layer.states is before


@pytest.mark.parametrize("name", ["auto", "torch"])
@pytest.mark.parametrize(
    ("core", "options", "message"),
    [
        (lif, {"num_states": 2}, r"Expected 2 argument\(s\) for lif, but got 3"),
        (lif, {"num_outputs": 2}, r"return 3 tensors .* got 2"),
        (lif, {"num_inputs": 0}, "num_inputs .* from 1, but got 0"),
        (lif, {"requires_grad": [True]}, "Expected 2 entries in requires_grad.* got 1"),
        (lif, {"step_mode": "x"}, "'s' or 'm', but got 'x'"),
        (lambda x, v: (x, 0.5), {}, "result 1 is of type float"),
        (lambda x, v: None, {}, "result 0 is of type NoneType"),
        (lambda x, v, w: x, {}, r"2 state\(s\), but got 1"),
    ],
)
def test_a_bad_core_or_count_says_what_was_expected(core, options, message, name):
    with pytest.raises(ValueError, match=message):
        FlexSN(core, backend=name, **options)(torch.ones(3, 2))


def test_an_unknown_backend_lists_the_known_ones():
    layer = FlexSN(lif, backend="cupy")
    with pytest.raises(ValueError, match=r"'auto', 'cpu', 'triton'.* got 'gpu'"):
        layer.backend = "gpu"
    assert layer.backend == "cupy"
    # Before a call the report is for CPU tensors, which Triton takes only in its interpreter.
    assert layer.explain().backend == ("cpu" if HAS_GPU else "triton")


@slow(unless=["cpu", "triton"])
def test_a_hard_threshold_has_no_gradient(backend):
    layer = FlexSN(lambda x, v: ((x + v > 1).float(), fire(x), x + v), backend=backend, strict=True)
    hard, soft = layer(currents(3, 4))
    assert soft.requires_grad and not hard.requires_grad


@pytest.mark.parametrize(("name", "kept"), [("cpu", 4.125), ("triton", 8)])
def test_explain(name, kept, use_device_of):
    use_device_of(name)
    layer = FlexSN(lif, backend=name)
    layer(currents(3, 4))
    report = layer.explain()
    assert (report.backend, report.reason, report.kept_bytes) == (name, None, kept)
    for part in ("aten.ge", "forward(", "backward(", "grad_v", "h = v + (x - v) / 2.0", "bytes"):
        assert part in repr(report)
