"""The trials of `python -m flexsn --check`. Each compares a backend with the loop, on this machine.

A trial raises if the two differ. Any times that it reports are of a forward and a backward pass.
"""

import contextlib
import copy
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

import flexsn
from flexsn import functional, neuron
from flexsn.backends.gpu.card import card_of
from flexsn.backends.registry import BACKENDS
from flexsn.layer import FlexSN
from flexsn.testing.models import Looped, NoisyCell, fire, on_grid
from flexsn.testing.reference import assert_matches_reference

_SHAPE = (32, 16, 128)
_REPEATS = 7
_LARGE = (8, 64, 32, 32)  # A GPU's thread takes four neurons of such a layer.


def _currents(device: torch.device) -> Tensor:
    return on_grid(_SHAPE, -64, 256).to(device).requires_grad_()


def _train(layer: Any, x: Tensor) -> list[Tensor]:
    """The output, and the gradients of the input and the parameters."""
    functional.reset_net(layer)
    y = layer(x)
    return [y.detach(), *torch.autograd.grad(y.sum(), [x, *layer.parameters()])]


def seconds(run: Callable[[], object], device: torch.device) -> float:
    """The median of some runs, the first of which may build kernels."""
    times = []
    for _ in range(_REPEATS):
        start = time.perf_counter()
        run()
        torch.get_device_module(device).synchronize()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def _times(layer: Any, loop: Any, x: Tensor) -> str:
    ours = 1e3 * seconds(lambda: _train(layer, x), x.device)
    theirs = 1e3 * seconds(lambda: _train(loop, x), x.device)
    return f"{ours:.2f} ms, the loop {theirs:.2f} ms"


def _with_loop(layer: Any, backend: str, device: torch.device) -> tuple[Any, Any]:
    loop = copy.deepcopy(layer.to(device))
    layer.backend, loop.backend = backend, "torch"
    return layer, loop


def _assert_alike(got: Sequence[Tensor], want: Sequence[Tensor]) -> None:
    torch.testing.assert_close(got, want, rtol=1e-4, atol=1e-4)


def _seeded(seed: int, run: Callable[..., list[Tensor]], *args: Any) -> list[Tensor]:
    """The results, and then numbers that show where the generator was left."""
    torch.manual_seed(seed)
    results = run(*args)
    return [*results, torch.rand(8, device=results[0].device)]


def stock(make: Callable[..., nn.Module], backend: str, device: torch.device) -> str:
    layer, loop = _with_loop(make(step_mode="m", strict=True), backend, device)
    x = _currents(device)
    flipped = sum(assert_matches_reference(layer, each, backend=backend) for each in (x[:4], x))
    return _times(layer, loop, x) + f", {flipped} rounding flips" * bool(flipped)


def _recurrent_layer(width: int) -> nn.Module:
    layer = neuron.Recurrent(neuron.LIFNode(), width, step_mode="m", strict=True)
    layer.weight.data = on_grid(layer.weight.shape, -8, 9)
    return layer


def recurrent(backend: str, device: torch.device) -> str:
    (layer, loop), x = _with_loop(_recurrent_layer(_SHAPE[-1]), backend, device), _currents(device)
    _assert_alike(_train(layer, x), _train(loop, x))
    return _times(layer, loop, x)


def rows_to_a_block(height: int, backend: str, device: torch.device) -> str:
    """The batch leaves the last block short of a row."""
    batch = height * card_of(device).multiprocessors - 1
    layer, loop = _with_loop(_recurrent_layer(_SHAPE[-1]), backend, device)
    x = on_grid((_SHAPE[0], batch, _SHAPE[-1]), -64, 256).to(device).requires_grad_()
    got, want = _train(layer, x), _train(loop, x)
    sources = [each.sources[0] for each in layer.explain().pieces if each.kind == "products"]
    if [f"HEIGHT: tl.constexpr = {height}" in source for source in sources] != [True, True]:
        raise AssertionError(f"The kernels of a batch of {batch} have no blocks of {height} rows.")
    # The weight's gradient is a sum over all rows and steps, with the error of its largest terms.
    _assert_alike([*got[:2], got[2] / batch], [*want[:2], want[2] / batch])
    return f"a batch of {batch}: {_times(layer, loop, x)}"


def wide_accesses(backend: str, device: torch.device) -> str:
    """Backward rematerialises the shorter sequence in registers."""
    node = neuron.ParametricLIFNode(step_mode="m", strict=True)
    layer, loop = _with_loop(node, backend, device)
    x = on_grid((9, *_LARGE), -64, 256).to(device).requires_grad_()
    for each in (x[:3], x):
        assert_matches_reference(layer, each, backend=backend)
    return _times(layer, loop, x)


def compiled_loop(_: str, device: torch.device) -> str:
    loop, x = Looped(_SHAPE[-1]).to(device), _currents(device)
    net = flexsn.compile(copy.deepcopy(loop), strict=True)
    _assert_alike(_train(net, x), _train(loop, x))
    if [report.fused_steps for report in flexsn.explain(net).loops] != [len(x)]:
        raise AssertionError(f"Not all steps were compiled. {flexsn.explain(net)}")
    if device.type == "cuda":
        _capture_and_replay(net, loop, device)
    return _times(net, loop, x)


@contextlib.contextmanager
def _in_small_blocks(backend: str, priority: str) -> Iterator[None]:
    """A small job then runs as one does that would fill the machine's memory."""
    usual, before = BACKENDS[backend], flexsn.set_priority(priority)
    BACKENDS[backend] = usual._replace(block_bytes=8 << 10, preferred_steps=None)
    try:
        yield
    finally:
        BACKENDS[backend] = usual
        flexsn.set_priority(before)


def _in_blocks(layer: Any, loop: Any, x: Tensor, priority: str) -> Any:
    """The layer's report, once it has trained as the loop does."""
    with _in_small_blocks(layer.backend, priority):
        _assert_alike(_seeded(0, _train, layer, x), _seeded(0, _train, loop, x))
        return layer.explain()


def chunks(backend: str, device: torch.device) -> str:
    x = on_grid((40, 4, 32), -64, 256).to(device).requires_grad_()
    report = _in_blocks(*_with_loop(_recurrent_layer(32), backend, device), x, "memory")
    if report.kept_total >= x.nbytes:  # Without chunks, it keeps several values of every step.
        raise AssertionError(f"It has kept {report.kept_total} bytes, and so has run no chunks.")
    return f"{len(x)} steps in chunks of {report.chunk}"


def packing(backend: str, device: torch.device) -> str:
    """What it keeps of each window is a spike, an index of two bits, and dropout's mask."""
    net = nn.Sequential(fire, nn.MaxPool2d(2), nn.Dropout(0.5), nn.Flatten(), nn.Linear(72, 3))
    x = on_grid((9, 3, 2, 12, 12), -256, 64).to(device).requires_grad_()
    report = _in_blocks(*_with_loop(FlexSN(net, strict=True), backend, device), x, "time")
    if (bits := 8 * report.kept_total / (x.numel() / 4)) != 4:
        raise AssertionError(f"It has kept {bits} bits for each window, and not four.")
    return "kept spikes, masks and pooling indices in their own bits"


def under_autocast(dtype: torch.dtype, backend: str, device: torch.device) -> str:
    if device.type == "cuda" and dtype is torch.bfloat16 and not torch.cuda.is_bf16_supported():
        return "not tried, as this GPU lacks the type"
    (layer, loop), x = _with_loop(_recurrent_layer(_SHAPE[-1]), backend, device), _currents(device)
    # With its cache, the loop would add up the steps of the weight's gradient in the half type.
    autocast = torch.autocast(device.type, dtype, cache_enabled=False)
    layer.forward, loop.forward = autocast(layer.forward), autocast(loop.forward)
    for got, want in zip(_train(layer, x), _train(loop, x), strict=True):
        # A gradient's terms are rounded to the half type and then cancel. So an error is measured
        # against the largest element.
        bound = 4 * torch.finfo(dtype).eps * max(want.abs().max().item(), 1)
        torch.testing.assert_close(got, want, rtol=0, atol=bound)
    return _times(layer, loop, x)


def whole_network(backend: str, device: torch.device) -> str:
    """It is small, so that batch norm's rounding is most unlikely to flip a spike."""
    first = nn.Conv2d(2, 4, 3, bias=False), nn.BatchNorm2d(4), neuron.LIFNode(v_threshold=0.5)
    net = nn.Sequential(*first, nn.Dropout(0.3), nn.Flatten(), nn.Linear(64, 5), neuron.LINode())
    layer, loop = _with_loop(FlexSN(net, strict=True), backend, device)
    x = on_grid((6, 4, 2, 6, 6), 0, 256).to(device).requires_grad_()
    # In TF32 a convolution of all steps need not round as that of one step does.
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        for seed in range(2):
            got, want = (_seeded(seed, _train, each, x) for each in (layer, loop))
            _assert_alike([*got, *layer.buffers()], [*want, *loop.buffers()])
        return _times(layer, loop, x)


def _noisy_layers(backend: str, device: torch.device) -> tuple[Any, Any]:
    return _with_loop(FlexSN(NoisyCell(_SHAPE[-1]), strict=True), backend, device)


def cuda_graph(backend: str, device: torch.device) -> str:
    plain = _with_loop(neuron.LIFNode(step_mode="m", strict=True), backend, device)
    for layer, loop in (plain, _noisy_layers(backend, device)):
        _capture_and_replay(layer, loop, device)
    return "captured a LIF and a noisy recurrent layer, and replayed them on new inputs"


def _capture_and_replay(layer: Any, loop: Any, device: torch.device) -> None:
    x, graph, side = _currents(device), torch.cuda.CUDAGraph(), torch.cuda.Stream(device)
    side.wait_stream(torch.cuda.current_stream(device))
    with torch.cuda.stream(side):  # Kernels are built before the capture.
        _train(layer, x)
    functional.reset_net(layer)
    with torch.cuda.graph(graph, stream=side):
        results = _train(layer, x)

    def replay() -> list[Tensor]:
        graph.replay()
        return results

    for seed in range(2):
        fresh = _currents(device)
        x.detach().copy_(fresh.detach())
        _assert_alike(_seeded(seed, replay), _seeded(seed, _train, loop, fresh))


def reduce_overhead(backend: str, device: torch.device) -> str:
    layer, loop = _noisy_layers(backend, device)
    layer.compile(mode="reduce-overhead", fullgraph=True)
    for seed in range(4):  # Torch warms up, records, and only then replays.
        torch.compiler.cudagraph_mark_step_begin()
        x = _currents(device)
        _assert_alike(_seeded(seed, _train, layer, x), _seeded(seed, _train, loop, x))
    return "trained a noisy recurrent layer for four iterations"
