"""The work that the passes on scans spare. Each case is also compared with its loop."""

import pytest
import torch
import torch.nn.functional as F
from allocations import allocations
from cores import currents, fire, gradients, lif, plain_loop, slow
from dividing import divided
from spared import on_grid, operators_in, spikes, training
from torch.profiler import profile
from torch.testing import assert_close

from flexsn import FlexSN
from flexsn.plan.division import Division
from flexsn.plan.residuals import Policy
from flexsn.runtime.pool import POOL

# The shapes of a step's input and of the weight, and the layer.
LAYERS = {
    "product": ((3, 40), (40, 4), torch.matmul),
    "convolution": ((3, 8, 5, 5), (2, 8, 3, 3), F.conv2d),
}


def firing_first(layer, w):
    """The last step's input reaches only the final state, and so gets no gradient."""

    def core(x, v):
        s = fire(v - 0.25)
        return s, 0.5 * v * (1 - s) + layer(x, w)

    return core


@slow(unless=["product-1", "product-9"])
@pytest.mark.parametrize("steps", [1, 2, 9])
@pytest.mark.parametrize("kind", LAYERS)
def test_a_step_without_a_gradient_is_left_out_and_not_masked(kind, steps):
    shape, weight_shape, layer = LAYERS[kind]
    x, w = spikes(steps, *shape), on_grid(*weight_shape)
    core, v = firing_first(layer, w), on_grid(*layer(x[0], w).shape)
    x[-1] = float("inf")  # Zero times this would show in the weight's gradient.
    fused = FlexSN(core, strict=True)
    fused.states = [v]
    y, want = fused(x), plain_loop(core, x, states=[v])[0]
    options = {"materialize_grads": True, "retain_graph": True}
    assert_close((y, gradients(y, v, w, **options)), (want, gradients(want, v, w, **options)))
    if kind == "product" and steps > 2:
        POOL.clear()
        assert max(allocations(lambda: gradients(y, w))) < x.nbytes / 2


def sizes_given_to(names, function):
    """The number of elements in the largest operand of each call of these operators."""
    with profile(record_shapes=True) as profiler:
        function()
    calls = [event for event in profiler.events() if event.name.removeprefix("aten::") in names]
    return [max(torch.Size(shape).numel() for shape in call.input_shapes) for call in calls]


DIVISIONS = {"whole": None, "chunks": Division(2, 2, Policy.EXPENSIVE)}


@slow(unless=["product-False-whole", "convolution-True-chunks"])
@pytest.mark.parametrize("division", DIVISIONS)
@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("kind", LAYERS)
def test_an_input_that_is_the_same_at_all_steps_is_multiplied_once(kind, learns, division):
    shape, weight_shape, layer = LAYERS[kind]
    image, w = on_grid(*shape).requires_grad_(learns), on_grid(*weight_shape)
    leaves = (w, image) if learns else (w,)

    def core(x, v):
        return lif(layer(x, w), v)

    with divided(DIVISIONS[division]):
        train, fused = training(core, image.expand(9, *shape), *leaves)
        sizes = sizes_given_to({"mm", "convolution", "convolution_backward"}, train)
        assert learns or max(sizes) <= max(image.numel(), w.numel())

        fused.reset()
        x = on_grid(9, *shape)  # The same layer must not take these steps to be alike.
        want = plain_loop(core, x, states=[layer(x[0], w).detach() * 0])[0]
        assert_close((y := fused(x), gradients(y, x, w)), (want, gradients(want, x, w)))


def test_gates_are_cut_before_their_bias_is_added_and_one_input_needs_no_product():
    a, bias, w, x = on_grid(1, 32), on_grid(32), on_grid(8, 8), currents(30, 3, 1).detach()

    def core(x, h):
        keep, take, new, out = (x @ a + bias).chunk(4, 1)
        h = keep.sigmoid() * h + take.sigmoid() * (new + h @ w).tanh()
        return out * h, h

    _, layer = training(core, x, a, bias, w)
    with torch.no_grad():
        layer.reset()
        one_gate = layer(x).nbytes
        POOL.clear()
        assert max(allocations(lambda: layer(x))) == one_gate
        assert not operators_in(lambda: layer(x)).keys() & {"mm", "addmm", "bmm"}


GATES = {
    "side by side": (slice(0, 8), slice(8, 16), slice(16, 24)),
    "with gaps, out of order": (slice(14, 22), slice(1, 9)),
    "overlapping": (slice(0, 8), slice(4, 12), slice(16, 24)),
}


@slow(unless=["side by side"])
@pytest.mark.parametrize("name", GATES)
def test_the_gradients_of_slices_are_joined_and_not_padded_and_added(name):
    x, w = spikes(64, 4, 24), on_grid(24, 24)

    def core(x, v):
        gates = x @ w
        for columns in GATES[name]:
            v = torch.tanh(v + gates[:, columns])
        return v, v

    train, _ = training(core, x, w)
    POOL.clear()
    wholes = allocations(train).count(x.nbytes)
    assert wholes <= 1 or name == "overlapping"
