"""`assert_matches_reference`."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.capture.walk import walk_of
from flexsn.errors import FusionError
from flexsn.host.devices import default_device
from flexsn.ir.program import Program
from flexsn.kernel import FlexSNKernel
from flexsn.modules.attribute_module import AttributeModule
from flexsn.modules.core_module import Core
from flexsn.specialize.state_shapes import infer
from flexsn.stepping.plain_loop import own_copies
from flexsn.stepping.step import state_type, widened
from flexsn.testing import forced
from flexsn.testing.tolerance import MAX_FLIPPED, NUDGES, Tolerance, check_kinds, describe, is_exact
from flexsn.trace.setting import Setting


def _program_of(kernel: FlexSNKernel) -> Program | None:
    """What the latest call ran. A sole step that changes a state's type runs in the loop."""
    assert kernel._cache.last_call is not None
    trace = kernel._compiled().find(*kernel._cache.last_call).entry.specialization.trace
    return trace.program if trace else None


class _Comparison:
    def __init__(self, kernel: FlexSNKernel, args: list[Tensor], tolerance: Tolerance) -> None:
        self.kernel, self.args = kernel, args
        self.got = kernel(*args)
        backend, kernel.backend = kernel.backend, "torch"
        self.want = kernel(*args)
        kernel.backend = backend
        self.split = kernel._counts()[0]
        self.names = kernel._binding.signature.names(len(args))
        outputs = len(self.want) - len(args) + self.split
        self.labels = [f"output {index}" for index in range(outputs)]
        self.labels += [f"state `{name}`" for name in self.names[self.split :]]
        program = _program_of(kernel)
        self.exact, self.tolerance = is_exact(program), tolerance.of(program)
        self.flipped = torch.zeros(self.want[0].shape[1:], dtype=torch.bool, device=args[0].device)

    def _nearby_steps(self, t: int) -> Iterator[list[Tensor]]:
        """The loop's step `t`, from arguments that differ by no more than rounding can."""
        split, step = self.split, self.kernel._step()
        earlier = self.got[len(self.got) - len(self.args) + split :]
        args = [widened(x[t]) for x in self.args[:split]]
        args += [sequence[t - 1] for sequence in earlier] if t else self.args[split:]
        for ulps, (position, x) in itertools.product(NUDGES, enumerate(args)):
            nudged = list(args)
            if x.is_floating_point():
                nudged[position] = x + ulps * torch.finfo(x.dtype).eps * x.abs().clamp(min=1)
            yield step.apply(nudged[:split], own_copies(nudged[split:]))[0]

    @torch.no_grad()
    def check_values(self) -> None:
        check_kinds(self.labels, self.got, self.want)
        tolerance = Tolerance(0, 0) if self.exact else self.tolerance
        wrong = torch.stack(
            [tolerance.exceeded(*pair) for pair in zip(self.got, self.want, strict=True)]
        )
        for t in range(wrong.shape[1]):
            faulty = wrong[:, t].any(0) & ~self.flipped
            if faulty.any() and not self.exact:
                for results in self._nearby_steps(t):
                    pairs = zip(self.got, results, strict=True)
                    off = [tolerance.exceeded(got[t], y.to(got.dtype)) for got, y in pairs]
                    self.flipped |= faulty & ~torch.stack(off).any(0)
            if (faulty := faulty & ~self.flipped).any():
                which, *neuron = (wrong[:, t] & faulty).nonzero()[0].tolist()
                pair = self.got[which], self.want[which]
                why = "this core must match exactly" if self.exact else "no rounding explains it"
                text = describe(self.labels[which], *pair, [t, *neuron], timed=True)
                raise AssertionError(f"{text} This is a real fault: {why}.")
        flips = int(self.flipped.sum())
        if flips > max(1, MAX_FLIPPED * self.flipped.numel()):
            raise AssertionError(
                f"{flips} of {self.flipped.numel()} neurons leave the loop's path at a threshold. "
                "Each could be a rounding flip, but not so many. Move the inputs off it."
            )

    def _gradients(self, leaves: list[Tensor], seed: int) -> Iterator[Sequence[Tensor]]:
        """The kernel's and then the loop's, of one random weighting of all results."""
        used = [index for index, y in enumerate(self.want) if y.requires_grad and len(y)]
        generator, weights = torch.Generator().manual_seed(seed), []
        for index in used:
            if not self.got[index].requires_grad:
                raise AssertionError(f"{self.labels[index]} has a gradient in the loop only.")
            weight = torch.randn(self.want[index].shape, generator=generator, device="cpu")
            weights.append(weight.to(self.want[index]) * ~self.flipped)
        if used:
            for results in (self.got, self.want):
                ends = [results[index] for index in used]
                yield torch.autograd.grad(ends, leaves, weights, True, materialize_grads=True)

    def check_gradients(self, seed: int) -> None:
        walk = walk_of(self.kernel._step())
        named = [*zip(self.names, self.args, strict=True)]
        named += [(walk.name_of(index), walk.values[index]) for index in walk.tensors.values()]
        leaves = [(position, *pair) for position, pair in enumerate(named) if pair[1].requires_grad]
        gradients = self._gradients([leaf for _, _, leaf in leaves], seed)
        for (position, name, _), *pair in zip(leaves, *gradients, strict=False):
            if not pair:
                return
            got, want = pair
            timed = position < self.split
            # The error of a sum grows with the root of its number of terms.
            terms = self.want[0].numel() / max(want.numel(), 1)
            wrong = self.tolerance.exceeded(got, want, timed, max(terms, 1) ** 0.5)
            if wrong.any():
                index = wrong.nonzero()[-1 if timed else 0].tolist()  # Backward starts at the end.
                text = describe(f"The gradient of `{name}`", got, want, index, timed)
                raise AssertionError(f"{text} This is a real fault.")


def _device_of(kernel: FlexSNKernel, states: Sequence[Tensor]) -> torch.device:
    """That of the states and the core's tensors. A number in a CPU tensor goes with any device."""
    walk = walk_of(kernel._step())
    tensors = [*states, *(walk.values[index] for index in walk.tensors.values())]
    devices = [tensor.device for tensor in tensors if tensor.dim() or not tensor.is_cpu]
    others = [device for device in devices if device.type != "cpu"]
    return next(iter(others + devices), default_device())


def _random_inputs(
    kernel: FlexSNKernel, shape: Sequence[int], device: torch.device, seed: int
) -> tuple[Tensor, ...]:
    """The CPU draws them, so that a seed gives the same values on every device."""
    generator, count = torch.Generator().manual_seed(seed), kernel._counts()[0]
    drawn = [torch.randn(*shape, generator=generator, device="cpu") for _ in range(count)]
    return tuple((x + 0.5).to(device) for x in drawn)


def _zero_states(kernel: FlexSNKernel, inputs: Sequence[Tensor], count: int) -> list[Tensor]:
    shapes, dtype = tuple(tuple(x.shape[1:]) for x in inputs), state_type(inputs)
    dtypes = (*(x.dtype for x in inputs), *[dtype] * count)
    setting = Setting(len(inputs), dtypes, inputs[0].device, False)
    found = infer(kernel._step(), shapes, setting) if count else None
    return [inputs[0].new_zeros(shape, dtype=dtype) for shape in found or shapes[:1] * count]


def assert_matches_reference(
    core: Core,
    *inputs: Tensor,
    states: Sequence[Tensor] | None = None,
    backend: str = "auto",
    shape: Sequence[int] = (8, 3, 37),
    rtol: float | None = None,
    atol: float | None = None,
    seed: int = 0,
    **options: Any,
) -> int:
    """Check a backend's outputs, states and gradients against the plain loop.

    A core of exact operators must give equal values. In any other, a neuron within rounding of a
    threshold may fire on one side only. Such neurons are left out, with a warning.

    A core that mixes neurons, draws noise or keeps states in attributes is compared one step at a
    time, each from the kernel's own states and under the same seed. There a flip leaves out the
    gradients of its row of the batch, or all of them if the rows meet. States in attributes start
    from what a first step leaves there, and the attributes are put back afterwards.

    Args:
        core: A core, or a neuron of `flexsn.neuron`.
        inputs: `[T, ...]` sequences. Without any, random ones of the given `shape` are used, on
            the device of the states and the core's tensors, or else on the default device.
        states: The initial states, by default zeros of the shapes that `FlexSN` finds.
        backend: The kernel backend to check.
        rtol: By default 1e-10, 1e-5, 4e-3 and 3e-2 for float64, float32, float16 and bfloat16.
        atol: It has the same defaults.
        seed: For the random inputs, the core's noise and the random gradients of the outputs.
        options: Further arguments of `FlexSNKernel`, such as `num_inputs` and `static_inputs`.

    Returns:
        The number of neurons, or of rows, that were left out.

    Raises:
        AssertionError: Naming the first step and neuron that differ, or why the core fell back.
    """
    if backend in ("torch", "hop"):
        raise ValueError(f"Expected a kernel backend to check, but {backend!r} is the loop itself.")
    if isinstance(core, AttributeModule):
        options = dict(zip(("num_inputs", "num_states"), core._counts(), strict=True)) | options
        signature, core = core._step().signature, core._step().core
    else:
        signature = None
    if inputs:
        options.setdefault("num_inputs", len(inputs))
    if states is not None:
        options.setdefault("num_states", len(states))
    kernel = FlexSNKernel(core, backend=backend, strict=True, **options)
    kernel._binding.signature = signature or kernel._binding.signature
    inputs = inputs or _random_inputs(kernel, shape, _device_of(kernel, states or ()), seed + 1)
    if states is None:
        states = _zero_states(kernel, inputs, kernel._counts()[1])
    args = [t.detach().requires_grad_(t.is_floating_point()) for t in (*inputs, *states)]
    try:
        with torch.enable_grad():
            flipped = forced.compare(kernel, args, Tolerance(rtol, atol), seed)
            unit = "neuron" if flipped is None else "row"
            if flipped is None:
                comparison = _Comparison(kernel, args, Tolerance(rtol, atol))
                comparison.check_values()
                comparison.check_gradients(seed)
                flipped = comparison.flipped
    except FusionError as error:
        raise AssertionError(f"The core fell back, so no kernel was checked. {error}") from None
    if flips := int(flipped.sum()):
        first = tuple(flipped.nonzero()[0].tolist())
        warnings.warn(
            f"{flips} {unit}(s), first {first}, had a rounding flip at a threshold. That is no "
            "fault, and they were left out of the comparison.",
            stacklevel=2,
        )
    return flips
