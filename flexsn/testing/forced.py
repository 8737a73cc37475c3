"""Compares a step that mixes neurons with the loop, which is forced onto the kernel's states.

Sums may round otherwise in a kernel, and one flipped spike would then change all that follow.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.capture.walk import walk_of
from flexsn.dispatch import bound
from flexsn.dispatch.call import as_refusal
from flexsn.errors import FusionError, Unfusable
from flexsn.fallback.eager import loop
from flexsn.ir.program import Program
from flexsn.kernel import FlexSNKernel
from flexsn.modules.report import steady_entry
from flexsn.specialize.discovery import attributes_of
from flexsn.stepping.attributes import Attributes
from flexsn.stepping.plain_loop import own_copies
from flexsn.stepping.step import Step, widened
from flexsn.testing.tolerance import MAX_FLIPPED, NUDGES, Tolerance, check_kinds, describe, is_exact
from flexsn.trace.setting import setting_of, shapes_of

_PRIMING_STEPS = 4


class _Emitting(Step):
    """The states in attributes follow the others among the outputs."""

    def _on_attributes(
        self, attributes: Attributes, inputs: Sequence[Tensor], states: Sequence[Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        outputs, nexts = super()._on_attributes(attributes, inputs, states)
        return outputs + [s.clone() for s in nexts[len(nexts) - attributes.count() :]], nexts


class _Forced(torch.autograd.Function):
    """The kernel's value, whose gradient goes to the loop's."""

    @staticmethod
    def forward(ctx: Any, own: Tensor, value: Tensor) -> Tensor:
        ctx.set_materialize_grads(False)
        return torch.empty_like(own).copy_(value)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        return gradient, None


def _generators(device: torch.device) -> list[Tensor]:
    others = [] if device.type == "cpu" else [torch.get_device_module(device).get_rng_state(device)]
    return [torch.get_rng_state(), *others]


def _rewind(device: torch.device, states: Sequence[Tensor]) -> None:
    torch.set_rng_state(states[0])
    for state in states[1:]:
        torch.get_device_module(device).set_rng_state(state, device)


class _Comparison:
    def __init__(
        self,
        step: Step,
        named: list[tuple[str, Tensor]],
        split: int,
        program: Program,
        tolerance: Tolerance,
    ) -> None:
        self.step, self.named, self.split = step, named, split
        self.inputs, self.states = [x for _, x in named[:split]], [s for _, s in named[split:]]
        self.exact, self.tolerance = is_exact(program), tolerance.of(program)
        self.device = self.inputs[0].device

    def check_values(self, run: Callable[[], Sequence[Tensor]]) -> None:
        start, self.got, end = _generators(self.device), run(), _generators(self.device)
        outputs = len(self.got) - len(self.states)
        self.labels = [f"output {index}" for index in range(outputs)]
        self.labels += [f"state `{name}`" for name, _ in self.named[self.split :]]
        x = self.inputs[0]
        batched = x.dim() > 2 and all(y.shape[1:2] == x.shape[1:2] for y in self.got)
        self.rows = x.shape[1] if batched else 1
        self.flipped = torch.zeros(self.rows, dtype=torch.bool, device=self.device)
        _rewind(self.device, start)
        steps, states, flips = [], self.states, 0
        for t in range(len(x)):
            args, before = [*(x[t] for x in self.inputs), *states], _generators(self.device)
            results, nexts = self._apply(args)
            flips += self._check_step(t, results, args, before)
            steps.append(results)
            pairs = zip(nexts, self.got[outputs:], strict=True)
            states = [_Forced.apply(own, sequence[t].detach()) for own, sequence in pairs]
        self.want = [torch.stack(column) for column in zip(*steps, strict=True)]
        self.want = self.want or loop(self.step, self.inputs, self.states)[0]
        check_kinds(self.labels, self.got, self.want)
        if not flips and not all(map(torch.equal, end, _generators(self.device))):
            raise AssertionError("The kernel leaves the generator in another state than the loop.")
        if flips > max(1, MAX_FLIPPED * self.rows * len(x)):
            raise AssertionError(
                f"Rows leave the loop's path at a threshold {flips} times in {len(x)} steps. "
                "Each could be a rounding flip, but not so many. Move the inputs off it."
            )

    def _apply(self, args: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        states = [self.step.widened(state).clone() for state in args[self.split :]]
        return self.step.apply(args[: self.split], states)

    def _nearby(self, args: Sequence[Tensor], before: Sequence[Tensor]) -> Iterator[list[Tensor]]:
        """The step, from arguments that differ by no more than rounding can."""
        after, generator = _generators(self.device), torch.Generator().manual_seed(0)
        args = [self.step.widened(x) for x in args]
        # A tie between neurons is broken only if they move apart.
        for ulps, apart, (position, x) in itertools.product(NUDGES[1:], (0, 1, 1), enumerate(args)):
            if x.is_floating_point():
                bits = torch.randint(2, x.shape, generator=generator, device="cpu")
                signs = 1 - 2 * apart * bits.to(x)
                nudge = ulps * torch.finfo(x.dtype).eps * x.abs().clamp(min=1) * signs
                _rewind(self.device, before)
                yield self._apply([*args[:position], x + nudge, *args[position + 1 :]])[0]
        _rewind(self.device, after)

    @torch.no_grad()
    def _check_step(
        self, t: int, want: Sequence[Tensor], args: Sequence[Tensor], before: Sequence[Tensor]
    ) -> int:
        """The number of rows that flip."""
        got = [y[t] for y in self.got]
        check_kinds(self.labels, got, [y.to(g.dtype) for g, y in zip(got, want, strict=True)])
        tolerance = Tolerance(0, 0) if self.exact else self.tolerance

        def off(results: Sequence[Tensor]) -> list[Tensor]:
            return [tolerance.exceeded(g, y.to(g.dtype)) for g, y in zip(got, results, strict=True)]

        faulty = wrong = off(want)
        if not any(each.any() for each in wrong):
            return 0
        for results in () if self.exact else self._nearby(args, before):
            faulty = [a & b for a, b in zip(faulty, off(results), strict=True)]
        for label, each, ours, theirs in zip(self.labels, faulty, got, want, strict=True):
            if each.any():
                pair = (y.expand(t + 1, *y.shape) for y in (ours, theirs))
                text = describe(
                    label, next(pair), next(pair), [t, *each.nonzero()[0].tolist()], True
                )
                why = "this core must match exactly" if self.exact else "no rounding explains it"
                raise AssertionError(f"{text} This is a real fault: {why}.")
        rows = torch.cat([each.reshape(self.rows, -1) for each in wrong], 1).any(1)
        self.flipped |= rows
        return int(rows.sum())

    def _gradients(self, leaves: Sequence[Tensor], seed: int) -> list[Sequence[Tensor]]:
        """The kernel's and the loop's, of one random weighting of the rows that did not flip."""
        used = [index for index, y in enumerate(self.want) if y.requires_grad and y.numel()]
        generator, weights = torch.Generator().manual_seed(seed), []
        for index in used:
            if not self.got[index].requires_grad:
                raise AssertionError(f"{self.labels[index]} has a gradient in the loop only.")
            y = self.want[index]
            weight = torch.randn(y.shape, generator=generator, device="cpu")
            weight = weight.to(y).view(len(y), self.rows, -1)
            weights.append((weight * ~self.flipped[:, None]).view(y.shape))
        return [
            torch.autograd.grad(
                [ys[i] for i in used], leaves, weights, True, materialize_grads=True
            )
            for ys in ((self.got, self.want) if used else ())
        ]

    def check_gradients(self, seed: int) -> None:
        walk = walk_of(self.step)
        captured = [(walk.name_of(index), walk.values[index]) for index in walk.tensors.values()]
        named = enumerate(self.named + captured)
        leaves = [(position, name, x) for position, (name, x) in named if x.requires_grad]
        if not (gradients := self._gradients([leaf for _, _, leaf in leaves], seed)):
            return
        for (position, _, _), want in zip(leaves, gradients[1], strict=True):
            stepwise = want if position < self.split else want[None]
            batched = position < len(self.named) and stepwise.shape[1:2] == (self.rows,)
            if batched and stepwise[:, self.flipped].any():  # The other rows depend on these.
                self.flipped[:] = True
                return
        for (position, name, _), got, want in zip(leaves, *gradients, strict=True):
            # Each is a sum across neurons, with the error of its largest terms.
            slack = max(self.inputs[0].numel() / max(want.numel(), 1), 1) ** 0.5
            wrong = self.tolerance.exceeded(got.flatten(), want.flatten(), True, slack)
            if wrong.any():
                timed = position < self.split
                index = wrong.view(want.shape).nonzero()[-1 if timed else 0].tolist()
                text = describe(f"The gradient of `{name}`", got, want, index, timed)
                raise AssertionError(f"{text} This is a real fault.")


@torch.no_grad()
def _primed(step: Step, attributes: Attributes, args: Sequence[Tensor], split: int) -> list[Tensor]:
    """The tensors that the attributes hold once the first steps have made them."""
    attributes.assign([v.clone() if isinstance(v, Tensor) else v for v in attributes.values()])
    for _ in range(_PRIMING_STEPS):
        step.apply([x[0] for x in args[:split]], own_copies(args[split:]))
        if (held := attributes.tensors()) is not None:
            return [tensor.detach().clone() for tensor in held]
    raise AssertionError("The core's attributes never settle, so no kernel was checked.")


def compare(
    kernel: FlexSNKernel, args: list[Tensor], tolerance: Tolerance, seed: int
) -> Tensor | None:
    """Which rows had a rounding flip. None if the core is not for this comparison."""
    compiled, split, device = kernel._compiled(), kernel._counts()[0], args[0].device
    step = compiled.step
    inputs, states = args[:split], [widened(state) for state in args[split:]]
    shapes, setting = shapes_of(inputs, states), setting_of(inputs, states, True)
    try:
        hit = compiled.find(shapes, setting)
        program = steady_entry(compiled, shapes, setting)[0].trace.program
    except Unfusable:
        return None
    discovery = hit.entry.specialization.discovery if len(args[0]) else None
    if not (discovery or program.shape_specialised):
        return None
    attributes = attributes_of(discovery, hit.values) if discovery else Attributes((), ())
    named = [*zip(kernel._binding.signature.names(len(args)), args, strict=True)]
    values, generators = attributes.values(), _generators(device)

    def run() -> Sequence[Tensor]:
        if not discovery:
            return kernel(*args)
        held = [tensor for _, tensor in named[len(args) :]]
        prepared = bound.prepare(compiled._replace(step=step), inputs, states + held)
        if prepared.run is None:
            assert prepared.reason is not None
            raise FusionError(str(as_refusal(prepared.reason)))
        return prepared.run()[0]

    try:
        seeded = (torch.Generator(each).manual_seed(seed + 2) for each in ("cpu", device))
        _rewind(device, [each.get_state() for each in seeded][: len(generators)])
        if discovery:
            held = _primed(step, attributes, args, split)
            places = [p for p in attributes.places for _ in range(Attributes((p,), ()).count())]
            named += [
                (
                    str(place.key),
                    tensor.requires_grad_(place.tracked and tensor.is_floating_point()),
                )
                for place, tensor in zip(places, held, strict=True)
            ]
            step = _Emitting(*step._replace(attributes=attributes))
            kernel._cache.forget(step)  # What was traced for the attributes does not emit them.
        comparison = _Comparison(step, named, split, program, tolerance)
        comparison.check_values(run)
        comparison.check_gradients(seed)
    finally:
        attributes.assign(values)
        _rewind(device, generators)
    return comparison.flipped
