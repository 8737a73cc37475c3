"""flexsn and its peers. Each takes a workload, and gives a function for training and inference."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import flexsn
from bench import workloads
from bench.processes import NotApplicable
from bench.timing import DEVICE
from bench.workloads import Lib, Workload

Tensors = list[Tensor]


class Entry(NamedTuple):
    train: Callable[[], Sequence[Any]]  # Gives the outputs, and then the gradients.
    infer: Callable[[], Sequence[Any]] | None
    checked: int | None = None  # How many of `train`'s results must agree. None is all.
    peak: Callable[[], int] | None = None  # The bytes that training takes, if torch cannot tell.
    reload: Callable[[], object] = lambda: None  # Renews its copies of the weights, if it has any.


class _SigmoidSpike(torch.autograd.Function):
    """Without `setup_context`, which would cost the eager loop time at every step."""

    @staticmethod
    def forward(ctx: Any, u: Tensor) -> Tensor:
        ctx.save_for_backward(u)
        return (u >= 0).to(u.dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return torch.ops.aten.sigmoid_backward(grad * 4.0, (ctx.saved_tensors[0] * 4.0).sigmoid_())


class _ATanSpike(_SigmoidSpike):
    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad / (ctx.saved_tensors[0] * math.pi).square_().add_(1.0)


PLAIN = Lib(
    fire=_SigmoidSpike.apply, fire_atan=_ATanSpike.apply, sigmoid=torch.sigmoid, tanh=torch.tanh
)
STOCK = Lib(
    fire=flexsn.surrogate.Sigmoid(),
    fire_atan=flexsn.surrogate.ATan(),
    sigmoid=torch.sigmoid,
    tanh=torch.tanh,
)


def _tracked(tensors: Tensors) -> Tensors:
    return [tensor.detach().requires_grad_() for tensor in tensors]


def _entry(
    forward: Callable[..., Any], inputs: Tensors, parameters: Tensors, grads: Tensors
) -> Entry:
    inputs = _tracked(inputs)

    def outputs() -> Sequence[Tensor]:
        result = forward(*inputs)
        return (result,) if isinstance(result, Tensor) else result

    def train() -> Sequence[Tensor]:
        results = outputs()
        return (*results, *torch.autograd.grad(results, inputs + parameters, grads))

    return Entry(train, torch.no_grad()(outputs))


def _resetting(layer: Any) -> Callable[..., Any]:
    def forward(*inputs: Tensor) -> Any:
        layer.reset()
        return layer(*inputs)

    return forward


def flexsn_layer(
    work: Workload, parameters: Sequence[Tensor] = (), **options: Any
) -> flexsn.FlexSN:
    core = functools.partial(work.equation, STOCK)
    statics = [nn.Parameter(parameter) for parameter in parameters]
    return flexsn.FlexSN(core, work.inputs, static_inputs=statics, strict=True, **options)


def ours(work: Workload, inputs: Tensors, parameters: Tensors, grads: Tensors) -> Entry:
    layer = flexsn_layer(work, parameters)
    return _entry(_resetting(layer), inputs, list(layer.parameters()), grads)


def _loop(work: Workload, parameters: Tensors) -> Callable[..., Any]:
    def forward(*inputs: Tensor) -> Tensors:
        states, rows = [torch.zeros_like(inputs[0][0])] * work.states, []
        for step in zip(*[x.unbind() for x in inputs], strict=True):
            results = work.equation(PLAIN, *step, *states, *parameters)
            rows.append(results[: work.outputs])
            states = list(results[work.outputs :])
        return [torch.stack(column) for column in zip(*rows, strict=True)]

    return forward


def eager(work: Workload, inputs: Tensors, parameters: Tensors, grads: Tensors) -> Entry:
    parameters = _tracked(parameters)
    return _entry(_loop(work, parameters), inputs, parameters, grads)


def compiled(work: Workload, inputs: Tensors, parameters: Tensors, grads: Tensors) -> Entry:
    if work.shape[0] > 32:
        raise NotApplicable("too long to unroll")
    torch.compiler.reset()
    parameters = _tracked(parameters)
    forward = torch.compile(_loop(work, parameters), fullgraph=True, dynamic=False)
    return _entry(forward, inputs, parameters, grads)


def compiled_step(work: Workload, inputs: Tensors, parameters: Tensors, grads: Tensors) -> Entry:
    step = torch.compile(work.equation, fullgraph=True, dynamic=False)
    return eager(work._replace(equation=step), inputs, parameters, grads)


def torch_gru(work: Workload, inputs: Tensors, parameters: Tensors, grads: Tensors) -> Entry:
    if work.equation is not workloads.gru:
        raise NotApplicable("it has no such neuron")
    layer = nn.GRU(work.shape[-1], work.shape[-1], bias=False, device=inputs[0].device)
    for own, given in zip(layer.parameters(), parameters, strict=True):
        own.data.copy_(given.T)
    return _entry(lambda x: layer(x)[0], inputs, [*layer.parameters()], grads)._replace(checked=2)


def jax_spike(slope: Callable[[Any], Any], fires: Callable[[Any], Any] = lambda u: u >= 0) -> Any:
    import jax

    step = jax.custom_vjp(lambda u: fires(u).astype(u.dtype))
    step.defvjp(lambda u: (step(u), u), lambda u, grad: (grad * slope(u),))
    return step


def jax_lib() -> Lib:
    import jax
    from jax import numpy as jnp

    return Lib(
        fire=jax_spike(lambda u: 4.0 * (y := jax.nn.sigmoid(4.0 * u)) * (1.0 - y)),
        fire_atan=jax_spike(lambda u: 1.0 / (1.0 + (math.pi * u) ** 2)),
        sigmoid=jax.nn.sigmoid,
        tanh=jnp.tanh,
    )


def to_jax(tensors: Any) -> Any:
    """A tree of tensors as one of arrays, on the same kind of device."""
    import jax

    if (DEVICE == "cuda") != (jax.default_backend() == "gpu"):
        raise NotApplicable("JAX has no GPU" if DEVICE == "cuda" else "torch has no GPU")
    return jax.tree.map(lambda t: jax.numpy.array(t.detach().cpu().numpy()), tensors)


def jitted(function: Callable[..., Any], *args: Any) -> tuple[Callable[[], Any], Callable[[], int]]:
    """The call of a JAX function, and a function for the bytes that it takes."""
    import jax

    built = jax.jit(function)

    def call() -> Any:
        # On a GPU, calls queue up as torch's do, and `seconds` waits for the last.
        return built(*args) if DEVICE == "cuda" else jax.block_until_ready(built(*args))

    def peak() -> int:
        memory = built.lower(*args).compile().memory_analysis()
        return memory.temp_size_in_bytes + memory.output_size_in_bytes

    return call, peak


def jax_scan(work: Workload, inputs: Tensors, parameters: Tensors, grads: Tensors) -> Entry:
    import jax
    from jax import numpy as jnp

    lib = jax_lib()

    def forward(xs: Any, statics: Any) -> Any:
        def step(states: Any, x: Any) -> Any:
            results = work.equation(lib, *x, *states, *statics)
            return results[work.outputs :], results[: work.outputs]

        return jax.lax.scan(step, (jnp.zeros_like(xs[0][0]),) * work.states, xs)[1]

    def both(xs: Any, statics: Any, cotangents: Any) -> Any:
        outputs, pullback = jax.vjp(forward, xs, statics)
        return jax.tree.leaves((outputs, pullback(cotangents)))

    args = to_jax([tuple(tensors) for tensors in (inputs, parameters, grads)])
    (train, peak), (infer, _) = jitted(both, *args), jitted(forward, *args[:2])
    return Entry(train, infer, peak=peak)


def spikingjelly_node(work: Workload, inputs: Tensors, _: Tensors, grads: Tensors) -> Entry:
    from spikingjelly.activation_based import neuron

    nodes = {workloads.integrate_and_fire: neuron.IFNode, workloads.lif: neuron.LIFNode}
    if work.equation not in nodes:
        raise NotApplicable("it has no such neuron")
    node = nodes[work.equation](step_mode="m")
    if work.dtype is torch.float16:  # Unless it is told of this type, it takes its Python loop.
        from spikingjelly.activation_based import precision

        half = precision.PrecisionConfig("fp16", neuron_storage="fp16")
        node = precision.prepare_model_for_precision(node, DEVICE, half).model
    return _entry(_resetting(node), inputs, [], grads)


def spikingjelly_flexsn(
    work: Workload, inputs: Tensors, parameters: Tensors, grads: Tensors
) -> Entry:
    from spikingjelly.activation_based import neuron, surrogate

    lib = Lib(
        fire=surrogate.Sigmoid(), fire_atan=surrogate.ATan(), sigmoid=torch.sigmoid, tanh=torch.tanh
    )
    statics = [nn.Parameter(parameter) for parameter in parameters]
    # It takes static inputs of one element or of the full size only.
    full = [static.expand(work.shape[1:]) for static in statics]
    layer = neuron.FlexSN(functools.partial(work.equation, lib), work.states, static_inputs=full)
    return _entry(_resetting(layer), inputs, statics, grads)


def snntorch_leaky(work: Workload, inputs: Tensors, weights: Tensors, grads: Tensors) -> Entry:
    """Its reset is always detached, which is less work, so only its spikes are compared."""
    import snntorch

    equations = workloads.integrate_and_fire, workloads.lif, workloads.recurrent_lif
    beta = dict(zip(equations, (1.0, 0.5, 0.9), strict=True)).get(work.equation)
    if beta is None:
        raise NotApplicable("it has no such neuron")
    spike, weights = snntorch.surrogate.sigmoid(4), _tracked(weights)
    cell = snntorch.Leaky(beta, spike_grad=spike, reset_mechanism="zero").to(inputs[0].device)

    def forward(x: Tensor) -> Tensor:
        cell.reset_mem()
        spikes = [torch.zeros_like(x[0])]
        # RLeaky has another equation: it drops the input of the step after a spike.
        for step in (x * beta if work.equation is workloads.lif else x).unbind():
            spikes.append(cell(torch.addmm(step, spikes[-1], *weights) if weights else step)[0])
        return torch.stack(spikes[1:])

    return _entry(forward, inputs, weights, grads)._replace(checked=1)


def norse_box(work: Workload, inputs: Tensors, _: Tensors, grads: Tensors) -> Entry:
    """It has no sigmoid surrogate, so only its spikes are compared."""
    import norse.torch as norse

    if work.equation is not workloads.lif:
        raise NotApplicable("it has no such neuron")
    cell = norse.LIFBoxCell(norse.LIFBoxParameters(tau_mem_inv=torch.tensor(0.5)), dt=1.0)

    def forward(x: Tensor) -> Tensor:
        spikes, state = [], None
        for step in x.unbind():
            spike, state = cell(step, state)
            spikes.append(spike)
        return torch.stack(spikes)

    return _entry(forward, inputs, [], grads)._replace(checked=1)


def warm_floor(_: Workload, inputs: Tensors, __: Tensors, grads: Tensors) -> Entry:
    """Reads and writes as much as the job must, into tensors that it reuses."""
    outs = [torch.zeros_like(x) for x in inputs * 2]

    def infer() -> Tensors:
        return [torch.neg(x, out=out) for x, out in zip(inputs, outs, strict=False)]

    def train() -> Tensors:
        pairs = zip(inputs, grads, outs[len(inputs) :], strict=True)
        return infer() + [torch.add(x, grad, out=out) for x, grad, out in pairs]

    return Entry(train, infer, checked=0)


PEERS = {
    "eager": eager,
    "torch.compile": compiled,
    "JAX": jax_scan,
    "SpikingJelly": spikingjelly_node,
    "SpikingJelly FlexSN": spikingjelly_flexsn,
    "snnTorch": snntorch_leaky,
    "Norse": norse_box,
}
RECURRENT_PEERS = {
    **{name: PEERS[name] for name in ("eager", "JAX", "snnTorch")},
    "compiled step": compiled_step,
    "nn.GRU": torch_gru,
}
CONTESTANTS = {"flexsn": ours, **PEERS, "warm floor": warm_floor}
EVERYONE = CONTESTANTS | RECURRENT_PEERS
