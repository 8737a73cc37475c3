"""Steps that mix neurons: how each cycle runs, and that it gives what the loop gives."""

from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from allocations import allocations
from cores import BACKENDS, currents, cycles_in, fire, gradients, lif, plain_loop, slow
from inference import assert_core_infers, assert_infers_alike
from torch import nn
from torch.profiler import profile
from torch.testing import assert_close

from flexsn import FlexSN, FlexSNKernel, FusionError, neuron
from flexsn.backends import registry
from flexsn.backends.cpu import event_products, launch, products
from flexsn.backends.triton import launch as triton_launch
from flexsn.runtime.pool import POOL
from flexsn.testing import assert_matches_reference, laid_out

INSIDE, OVER_ROWS, STEPPED = "products", "rows", "stepped"
INF, NAN = float("inf"), float("nan")
EXACTLY = {"rtol": 0, "atol": 0, "equal_nan": True}


def weight(*shape, dtype=torch.float32):
    return nn.Parameter(torch.randn(shape, dtype=dtype) / shape[0] ** 0.5)


def on_grid(*shape):
    """Sums of these are exact in any order."""
    return nn.Parameter(torch.randint(-8, 9, shape) / 64)


def recurrent_lif(w):
    def core(x, v, s):
        v = 0.9 * v * (1 - s) + x + s @ w
        s = fire(v - 1)
        return s, v, s

    return core


def rnn(feedback):
    return lambda x, h: (torch.tanh(x + feedback(h)),) * 2


def twice(how, backend):
    """The backend "cuda" has no products of its own."""
    return [STEPPED if backend == "cuda" else how] * 2


def cycles(layer):
    """How the cycles that are more than element-wise run, forward and then backward."""
    return cycles_in(layer.explain())


def check(core, x, *weights, backend="cpu", how=INSIDE, tolerance=2e-5):
    """All sequences and gradients, from states that are not zero."""
    states = [torch.rand_like(x[0]).requires_grad_() for _ in range(core.__code__.co_argcount - 1)]
    kernel = FlexSNKernel(core, backend=backend, strict=True)
    results = []
    for ys in (kernel(x, *states), plain_loop(core, x, states=states)):
        joined = torch.cat([y.flatten() for y in ys])
        results.append((list(ys), gradients(joined, x, *states, *weights)))
    assert_close(*results, rtol=tolerance, atol=tolerance)
    assert how is None or cycles(kernel) == twice(how, backend)
    assert_core_infers(core, x, states=states, backend=backend, rtol=tolerance, atol=tolerance)


# The feedback, and the shapes of its weights, for 12 neurons.
PRODUCTS = {
    "matmul": (lambda h, w: h @ w, (12, 12)),
    "linear": (F.linear, (12, 12), (12,)),
    "addmm": (lambda h, w, b: torch.addmm(b, h, w), (12, 12), (12,)),
    "in a row": (lambda h, a, b: (h @ a).tanh() @ b, (12, 7), (7, 12)),
    "side by side": (lambda h, a, b: (h @ a).sigmoid() * (h @ b), (12, 12), (12, 12)),
    "one weight twice": (lambda h, w: (h @ w).tanh() @ w.T, (12, 5)),
    "joined": (lambda h, w: torch.cat([h.sin(), h], 1) @ w, (24, 12)),
    "gates": (lambda h, w: torch.mul(*(h @ w).chunk(2, 1)), (12, 24)),
    "on the left": (lambda h, w: (w @ h.T).T, (12, 12)),
    "no diagonal": (lambda h, w: h @ w.clone().fill_diagonal_(0), (12, 12)),
    "blocks": (
        lambda h, w: torch.einsum("bki,kio->bko", h.view(-1, 3, 4), w).flatten(1),
        (3, 4, 4),
    ),
}


@slow(unless=["cpu-linear", "cpu-in a row", "cpu-blocks", "triton-on the left"])
@pytest.mark.parametrize("name", PRODUCTS)
def test_products_run_inside_the_kernel(name, backend):
    feedback, *shapes = PRODUCTS[name]
    weights = [weight(*shape) for shape in shapes]
    check(rnn(lambda h: feedback(h, *weights)), currents(3, 5, 12), *weights, backend=backend)


@slow(unless=["cpu"])
def test_a_linear_module_and_an_input_of_another_width(backend):
    project, back = nn.Linear(7, 12), nn.Linear(12, 12, bias=False)

    def core(x, h):
        return (torch.tanh(project(x) + back(h)),) * 2

    layer, x = FlexSN(core, backend=backend, strict=True), currents(3, 5, 7)
    runs = layer(x), plain_loop(core, x, states=[torch.zeros(5, 12)])[0]
    assert_close(*((y, gradients(y, x, project.weight, project.bias, back.weight)) for y in runs))
    assert cycles(layer) == twice(INSIDE, backend)
    assert_infers_alike(
        lambda x: FlexSN(core, backend=backend, strict=True)(x), lambda x: runs[1], x
    )


@slow
def test_the_feedback_of_a_single_neuron_is_element_wise(backend):
    core = rnn(lambda h: h @ w)
    check(core, x := currents(3, 3, 1), w := weight(1, 1), backend=backend, how=None)
    layer = FlexSN(core, backend=backend, strict=True)
    layer(x)
    assert cycles(layer) == []


SHAPES = [(3, 2), (1, 17), (19, 65), (5, 130), (17,), (2, 3, 17)]


@slow(unless=["(19, 65)-cpu", "(17,)-cpu"])
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_any_width_and_rank(shape, backend):
    w = weight(shape[-1], shape[-1])
    check(rnn(lambda h: h @ w), currents(3, *shape), w, backend=backend)


@slow(unless=["cpu"])
@pytest.mark.parametrize(("backend", "how"), [("cpu", INSIDE), ("triton", STEPPED)])
def test_float64(backend, how):
    w, x = weight(17, 17, dtype=torch.float64), currents(3, 5, 17, dtype=torch.float64)
    check(rnn(lambda h: h @ w), x, w, backend=backend, how=how, tolerance=1e-12)


@slow(unless=["torch.bfloat16-cpu"])
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_half_inputs_are_computed_in_float32(dtype, backend):
    core, x = recurrent_lif(w := on_grid(17, 17)), currents(5, 3, 17, dtype=dtype)
    layer = FlexSN(core, backend=backend, strict=True)
    got, (want, v, _) = layer(x), plain_loop(core, x.float(), states=2)
    assert_close((got, layer.states[0]), (want.to(dtype), v[-1]), **EXACTLY)
    assert_close(*(torch.autograd.grad(y.sum(), (x, w)) for y in (got, want)))
    assert cycles(layer) == twice(INSIDE, backend)


# The sums of these are exact in float32, and have more bits than a half type holds.
HALF_PRODUCTS = {
    "matmul": lambda s, w, b: s @ w,
    "linear": F.linear,
    "joined": lambda s, w, b: F.linear(torch.cat([s, s * 2], 1), w.repeat(1, 2), b),
    "blocks": lambda s, w, b: torch.baddbmm(b, s[None], w[None])[0],
}


@slow(unless=["linear-torch.bfloat16-cpu", "linear-torch.float16-compiled_triton"])
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("name", HALF_PRODUCTS)
def test_autocast_rounds_the_product_inside_the_kernel_as_the_loop_does(name, dtype, backend):
    w, b = (nn.Parameter(torch.randint(-4096, 4096, s) / 8192) for s in [(17, 17), (17,)])

    def core(x, v, s):
        v = 0.9 * v * (1 - s) + x + HALF_PRODUCTS[name](s, w, b)
        s = fire(v - 1)
        return v, v, s

    layer, x = FlexSN(core, backend=backend, strict=True), currents(4, 3, 17)
    with torch.autocast(x.device.type, dtype):
        got, want = layer(x), plain_loop(core, x, states=2)[0]
    assert_close(got, want, **EXACTLY)
    assert not torch.equal(want, plain_loop(core, x, states=2)[0])
    assert_close(gradients(got, x, w), gradients(want, x, w), rtol=3e-2, atol=3e-2)
    assert cycles(layer) == twice(INSIDE, backend)


def test_under_autocast_other_products_stay_in_the_half_type_and_take_all_steps_at_once():
    first, back = nn.Linear(6, 6), nn.Linear(6, 6)

    def core(x, h):
        return (torch.tanh(first(x) + back(h).softmax(1)).float(),) * 2

    layer, x = FlexSN(core, strict=True), currents(5, 3, 6)
    with torch.autocast("cpu"), profile(record_shapes=True) as profiler:
        got = layer(x)
    with torch.autocast("cpu"):
        assert_close(got, plain_loop(core, x)[0], rtol=2e-2, atol=2e-2)
    calls = [event for event in profiler.events() if event.name == "aten::addmm"]
    assert [call.input_shapes[1] for call in calls][-6:] == [[15, 6]] + [[3, 6]] * 5


@slow(unless=["cpu"])
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("drive", [-1.5, 0, 2], ids=["sparse", "mixed", "dense"])
def test_whole_runs_have_the_loops_bits_on_a_grid(drive, backend):
    core = recurrent_lif(w := on_grid(70, 70))
    x = currents(30 if backend == "cpu" else 6, 6, 70) + drive
    zeros = torch.zeros(2, 6, 70)
    got = FlexSNKernel(core, backend=backend, strict=True)(x, *zeros)
    assert_close(list(got), want := plain_loop(core, x, states=2), **EXACTLY)
    assert_close(gradients(got[0], x, w), gradients(want[0], x, w), rtol=1e-4, atol=1e-4)


@slow(unless=["cpu"])
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("value", [INF, NAN])
def test_silent_neurons_still_meet_a_weight_that_is_not_finite(value, backend):
    w, x = on_grid(70, 70).detach(), currents(2, 3, 70).detach() - 3
    w[69, 68] = value
    got = FlexSNKernel(recurrent_lif(w), backend=backend, strict=True)(x, *torch.zeros(2, 3, 70))
    assert_close(list(got), plain_loop(recurrent_lif(w), x, states=2), **EXACTLY)
    assert got[1][0, :, 68].isnan().all()


@slow(unless=["weight-1.0-0", "weight-nan-0.05"])
@pytest.mark.parametrize("rate", [0, 0.05, 0.6])
@pytest.mark.parametrize("value", [1.0, INF, NAN])
@pytest.mark.parametrize("where", ["weight", "gradient"])
def test_large_products_of_spikes_go_by_events(where, value, rate, driven, monkeypatch):
    monkeypatch.setattr(event_products, "blas_is_slow", lambda: False)
    x, w = (torch.rand(21, 33, 131) < rate).float(), on_grid(131, 67)
    arriving = on_grid(21, 33, 67).detach()
    (w.data if where == "weight" else arriving[-1])[-1, -1] = value
    assert x.numel() * 67 > event_products._SPARSE_WORK

    def core(x, v):
        return (x @ w + v.detach() * 0.5,) * 2

    runs = FlexSN(core, strict=True)(x), plain_loop(core, x, states=[torch.zeros(33, 67)])[0]
    assert_close(*((y, torch.autograd.grad(y, w, arriving)) for y in runs), **EXACTLY)
    assert (driven["spread"], driven["collect"]) == (rate < 0.2,) * 2


@pytest.mark.parametrize("value", [1.0, INF, NAN])
def test_a_large_recurrent_weights_gradient_goes_by_events(value, driven):
    core, x = recurrent_lif(w := on_grid(130, 130)), currents(12, 33, 130) - 1.5
    arriving = torch.randn_like(x)
    arriving[1, 2, 3] = value
    runs = FlexSN(core, strict=True)(x), plain_loop(core, x, states=2)[0]
    got, want = (torch.autograd.grad(y, (x, w), arriving) for y in runs)
    assert_close(got, want, rtol=1e-4, atol=1e-4, equal_nan=True)
    assert driven["collect"] == 1


@slow(unless=["mixed"])
@pytest.mark.parametrize("drive", [-1.5, 0], ids=["sparse", "mixed"])
def test_the_number_of_threads_changes_no_bit(drive, driven):
    core, x = recurrent_lif(w := weight(130, 130)), currents(20, 37, 130) + drive
    results = []
    for threads in (1, 2, 3):
        with mock.patch.object(products, "num_threads", return_value=threads) as asked:
            y = FlexSN(core, strict=True)(x)
            results.append((y, gradients(y, x, w)))
        assert asked.call_count >= 2
    assert_close(results[1:], results[:1] * 2, **EXACTLY)


@slow(unless=["(4, 0, 5)-cpu"])
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("shape", [(0, 3, 5), (1, 3, 5), (4, 0, 5)], ids=str)
def test_no_steps_one_step_and_no_rows(shape, backend):
    core, x = recurrent_lif(w := on_grid(5, 5)), currents(*shape)
    states, results = [torch.rand(shape[1:]).round().requires_grad_() for _ in range(2)], []
    for name in (backend, "torch"):
        ys = FlexSNKernel(core, backend=name, strict=True, store_state_seqs=False)(x, *states)
        loss = sum(y.sum() for y in ys)
        results.append((ys, torch.autograd.grad(loss, (x, w, *states), materialize_grads=True)))
    assert_close(*results)


@slow(unless=["cpu"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_chunks_equal_the_whole(backend):
    core, x = recurrent_lif(w := weight(17, 17)), currents(7, 3, 17)
    whole, parts = (FlexSN(core, backend=backend, strict=True) for _ in range(2))
    got, want = torch.cat([parts(chunk) for chunk in x.split([3, 0, 1, 3])]), whole(x)
    assert_close((got, parts.states), (want, whole.states), **EXACTLY)
    assert_close(gradients(got, x, w), gradients(want, x, w))


@slow(unless=["batch_first-cpu"])
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("layout", ["sliced", "batch_first", "expanded", "transposed"])
def test_strided_inputs_and_weights(layout, backend):
    x, w = torch.randn(3, 4, 17), weight(34, 20)
    others = {"expanded": x[:1, :, :1].expand_as(x), "transposed": x.mT.contiguous().mT}
    x = others[layout] if layout in others else laid_out(x, layout)
    check(rnn(lambda h: h @ w[::2, 3:].T), x.requires_grad_(), w, backend=backend)


@slow(unless=["cpu"])
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("used", ["output", "state"])
def test_a_gradient_that_does_not_arrive_is_not_zero_times_infinity(used, backend):
    w, x = weight(5, 5), currents(4, 3, 5)

    def core(x, h, side):
        h = torch.tanh(x + h @ w)
        return h, (h @ w * 0).sqrt(), h, side @ w + (h * 0).sqrt()

    layer, want = FlexSN(core, backend=backend, strict=True), plain_loop(core, x, states=2)
    pair = (layer(x)[0], want[0])
    got, want = (
        gradients(y, x, w) for y in (pair if used == "output" else (layer.states[0], want[2][-1]))
    )
    assert_close(got, want)
    assert all(each.isfinite().all() for each in got)


@slow(unless=["cpu"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_second_derivatives(backend):
    w, x = weight(5, 5), currents(4, 3, 5)
    core, results = rnn(lambda h: h @ w), []
    for y in (FlexSN(core, backend=backend, strict=True)(x), plain_loop(core, x)[0]):
        penalty = sum(g.square().sum() for g in gradients(y, x, w, create_graph=True))
        results.append(torch.autograd.grad(penalty, (x, w)))
    assert_close(*results)


@slow(unless=["cpu"])
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", ["spikes", "tanh"])
def test_results_can_be_edited_in_place(kind, backend):
    w, x = on_grid(5, 5), currents(4, 3, 5)
    core = recurrent_lif(w) if kind == "spikes" else rnn(lambda h: h @ w)
    layer = FlexSN(core, backend=backend, strict=True)
    got, want = layer(x).mul_(2), plain_loop(core, x, states=len(layer.states))
    assert_close(layer.states[-1].add_(1), want[-1][-1] + 1)
    assert_close(*((y, gradients(y, x, w)) for y in (got, want[0] * 2)))


def late_spike(w):
    return lambda x, v, s: (s * 1, 0.9 * v + x + s @ w, fire(v - 1))


@slow(unless=["recurrent_lif-state"])
@pytest.mark.parametrize("used", ["output", "state"])
@pytest.mark.parametrize("model", [recurrent_lif, late_spike])
def test_a_weights_gradient_needs_no_matrix_for_each_step(model, used, monkeypatch):
    monkeypatch.setattr(type(POOL), "takes", lambda *_: False)  # The profiler cannot see into it.
    core, x = model(w := on_grid(96, 96)), currents(50, 2, 96)
    layer, want = FlexSN(core, strict=True), plain_loop(core, x, states=2)
    pair = (layer(x), want[0])
    got, want = pair if used == "output" else (layer.states[0], want[1][-1])
    assert_close(gradients(got, w, retain_graph=True), gradients(want, w), rtol=1e-4, atol=1e-4)
    assert max(allocations(lambda: gradients(got, w))) <= 2 * max(x.nbytes, w.nbytes)


def test_at_most_half_of_the_loops_memory_is_kept():
    core, x = recurrent_lif(weight(32, 32)), currents(50, 8, 32)

    def kept(run):
        storages = {}

        def pack(tensor):
            storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            run(x)
        return sum(storage.nbytes() for storage in storages.values())

    assert 0 < kept(FlexSN(core, strict=True)) <= kept(lambda x: plain_loop(core, x, states=2)) / 2


@pytest.mark.parametrize("steps", [2, 9])
def test_triton_launches_once_for_a_cycle_and_direction(steps, use_device_of):
    use_device_of("triton")
    a, launched = weight(128, 128), []
    layer, x = FlexSN(rnn(lambda h: h @ a), backend="triton", strict=True), currents(steps, 20, 128)
    with mock.patch.object(
        triton_launch.Starter, "__call__", lambda s, *_: launched.append(s.function)
    ):
        y = layer(x)
        forward = len(launched)
        y.sum().backward()
    inside = [kernel.fn.__name__ == "cycle" for kernel in launched]
    assert inside[:forward] == [True] and sum(inside[forward:]) == 1 and len(inside) <= 3


def winner(h):
    values, indices = h.max(1, keepdim=True)
    return torch.zeros_like(h).scatter(1, indices, values)


# The feedback, and how it runs.
OTHERS = {
    "cumsum": (lambda h, w: (h * w[0, 0, 0, 0]).cumsum(1), STEPPED),
    "convolution": (lambda h, w: F.conv2d(h, w, padding=1), STEPPED),
    "max with indices": (lambda h, w: winner(h * w.sum()), STEPPED),
    "across the batch": (lambda h, w: h.flip(0) * w[0, 0, 0, 0], STEPPED),
    "sum": (lambda h, w: h.sum(1, keepdim=True) * w[0, 0, 0, 0], OVER_ROWS),
}


@slow(unless=["convolution-cpu", "sum-cpu"])
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", OTHERS)
def test_other_cycles(name, backend):
    (feedback, how), w = OTHERS[name], weight(3, 3, 3, 3)
    check(rnn(lambda h: feedback(h, w)), currents(3, 2, 3, 4, 4), w, backend=backend, how=how)


@slow(unless=["amin-5-triton"])
@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("length", [5, 1030])
@pytest.mark.parametrize("name", ["sum", "amax", "amin"])
def test_reductions_keep_infinities_and_nan(name, length, backend):
    def core(x, h):
        return (x + getattr(torch, name)(h, 2, keepdim=True) / 4,) * 2

    x = on_grid(3, 2, 3, length).detach() + (-1 if name == "amax" else 1)
    x[0, 0, :, -1] = torch.tensor([INF, -INF, NAN])
    layer = FlexSN(core, backend=backend, strict=True)
    assert_close(layer(x), plain_loop(core, x)[0], equal_nan=True)
    assert cycles(layer)[0] == twice(OVER_ROWS, backend)[0]


def test_without_a_compiler(monkeypatch, warnings_logged):
    monkeypatch.setenv("CC", "no-such-compiler")
    core, x = recurrent_lif(w := on_grid(5, 5)), currents(4, 3, 5)
    runs = FlexSN(core)(x), plain_loop(core, x, states=2)[0]
    assert_close(*((y, gradients(y, x, w)) for y in runs))
    (message,) = warnings_logged()
    assert "Install gcc or clang" in message
    with pytest.raises(FusionError, match="not found"):
        FlexSN(core, strict=True)(x)


OBSTACLES = {
    "only torch can compute cumsum": lambda x, v: lif(x + v.cumsum(1) / 8, v),
    "it mixes or reorders the rows": lambda x, v: lif(
        x + torch.cat([v[1:], v[:1]]) @ torch.eye(5), v
    ),
}


@pytest.mark.parametrize("reason", OBSTACLES)
def test_the_report_says_why_a_cycle_is_stepped(reason):
    layer, x = FlexSN(OBSTACLES[reason], strict=True), currents(4, 3, 5).detach()
    assert_close(layer(x), plain_loop(OBSTACLES[reason], x)[0])
    assert any(reason in (piece.reason or "") for piece in layer.explain().pieces)
    assert f"It is not a single kernel, because {reason}" in layer.explain()


@pytest.mark.parametrize("failing", ["forward", "backward"])
def test_a_failed_build(failing, monkeypatch, warnings_logged):
    core, x = recurrent_lif(w := on_grid(5, 5)), currents(4, 3, 5)

    def train(strict):
        with monkeypatch.context() as patch:
            y = FlexSN(core, strict=strict)(x) if failing == "backward" else None
            patch.setattr(launch, "emit", lambda kernel: "#error no\n")
            y = FlexSN(core, strict=strict)(x) if y is None else y
            return y, gradients(y, x, w)

    want = plain_loop(core, x, states=2)[0]
    assert_close(train(strict=False), (want, gradients(want, x, w)))
    assert len(warnings_logged()) == 1
    with pytest.raises(FusionError):
        train(strict=True)


@slow
@pytest.mark.parametrize("backend", BACKENDS)
def test_the_reference_check_takes_a_recurrent_neuron(backend):
    layer = neuron.Recurrent(neuron.ParametricLIFNode(), 37)
    assert assert_matches_reference(layer, backend=backend) == 0
    assert layer.s == layer.node.v == 0.0 and layer.weight.grad is None


def test_the_reference_check_finds_the_shapes_of_the_states():
    a, w, before = weight(37, 5), weight(5, 5), torch.get_rng_state()
    assert_matches_reference(lambda x, h: (h.sum(), torch.tanh(x @ a + h @ w + torch.rand_like(h))))
    assert torch.equal(torch.get_rng_state(), before)


def test_the_reference_check_fails_when_a_recurrent_core_fell_back():
    w = weight(37, 37)
    with pytest.raises(AssertionError, match=r"fell back.*branches"):
        assert_matches_reference(rnn(lambda h: h @ w if h.sum() > 0 else h))


WRONG = {"forward": r"state `v` .* step 1.*no rounding explains", "backward": "gradient of `x`"}


@slow(unless=["neuron-backward"])
@pytest.mark.parametrize("direction", WRONG)
@pytest.mark.parametrize("kind", ["core", "neuron"])
def test_the_reference_check_catches_a_wrong_product(kind, direction, monkeypatch):
    bind = products.Launcher.bind

    def wrong(self, steps, tensors, weights):
        factor = 1.01 if self.plan.reverse == (direction == "backward") else 1
        launch, split = bind(self, steps, tensors, weights), len(tensors)
        return lambda *args: launch(*args[:split], *(w * factor for w in args[split:]))

    monkeypatch.setattr(products.Launcher, "bind", wrong)
    layer = neuron.Recurrent(neuron.LIFNode(), 37)
    core, match = (
        (recurrent_lif(layer.weight), WRONG[direction]) if kind == "core" else (layer, "real fault")
    )
    with pytest.raises(AssertionError, match=match):
        assert_matches_reference(core)


def test_the_reference_check_catches_a_wrong_gradient_of_the_weight_alone(monkeypatch):
    w, backends = weight(37, 37), registry.BACKENDS
    wrong = backends["cpu"]._replace(sum_products=lambda a, b: (a.mT @ b).sum(0) * 1.01)
    monkeypatch.setitem(backends, "cpu", wrong)
    with pytest.raises(AssertionError, match=r"gradient of `.*w`"):
        assert_matches_reference(recurrent_lif(w))


@slow(unless=["rows apart"])
@pytest.mark.parametrize(("mixing", "left_out"), [(0, 1), (1, 4)], ids=["rows apart", "rows meet"])
def test_the_reference_check_leaves_out_a_row_that_flips(mixing, left_out):
    x, w = torch.rand(1, 4, 256).expand(2, -1, -1), on_grid(256, 256)
    ours = FlexSN(lambda x: x.tanh(), strict=True)(x)
    place = tuple((ours != x.tanh()).nonzero()[0])
    threshold = max(ours[place], x.tanh()[place]).item()
    x = torch.stack([x[0], x[1] * 0])

    def core(x, v, s):
        v = 0.5 * v + (s.roll(1, 0) if mixing else s) @ w
        s = fire(x.tanh() - threshold + v)
        return s, v, s

    with pytest.warns(UserWarning, match="row.*rounding flip"):
        assert assert_matches_reference(core, x) == left_out
