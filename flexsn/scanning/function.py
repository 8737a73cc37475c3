"""`scan`: a loop over time as a function."""

import functools
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from flexsn.dispatch.call import ALL_BACKENDS, Reason, as_refusal
from flexsn.dispatch.driver import Obstacle, drive, obstacle_of, reporting
from flexsn.errors import ArgumentError, ShapeError, Unfusable
from flexsn.fallback.eager import rehearse
from flexsn.host.devices import default_device, device_of
from flexsn.host.private_torch import unseen_by_dynamo
from flexsn.scanning.core import TreeStep
from flexsn.scanning.kernels import Options, Scanner
from flexsn.scanning.surroundings import as_stacked, is_permuted, must_unroll, wants_python
from flexsn.stepping.step import Signature, Step, WithSpec, signature_of
from flexsn.stepping.trees import (
    TreeSpec,
    check_tree,
    flat_outputs,
    one_spec,
    spec_of,
    tensors_of,
    tree_of,
)

# By the step's code or class: people make a new closure for each call.
_scanners: "WeakKeyDictionary[Any, Scanner]" = WeakKeyDictionary()


def _scanner_of(step: Any) -> Scanner:
    inner = step
    while isinstance(inner, functools.partial):
        inner = inner.func
    key = getattr(inner, "__code__", type(inner))
    if key not in _scanners:
        _scanners[key] = Scanner(signature_of(step).name)
    return _scanners[key]


def _checked(step: TreeStep, carry: Any, x: Any) -> tuple[Any, Any]:
    """One step. It gets containers of its own, and so may change them."""
    spec = spec_of(carry)
    returned = step(carry if spec is None else tree_of(spec, tensors_of(spec, carry)), x)
    if not isinstance(returned, (tuple, list)) or len(returned) != 2:
        got = "tensor" if isinstance(returned, Tensor) else type(returned).__name__
        got += f" of {len(returned)}" if isinstance(returned, (tuple, list)) else ""
        raise ArgumentError(
            f"Expected the step to return a pair (carry, y), but got a {got}. Return None for a "
            "part that it does not have."
        )
    check_tree(returned[1], "the outputs of a step")
    return returned[0], returned[1]


def _outputs_of(step: TreeStep, carry: Any, x_spec: TreeSpec, *inputs: Tensor) -> WithSpec:
    spec, outputs = flat_outputs(_checked(step, carry, tree_of(x_spec, inputs))[1])
    return WithSpec(outputs, spec)


class _ScanRun:
    """A scan that is under way. Time is the first dimension here, and runs forward."""

    def __init__(
        self, step: TreeStep, carry: Any, xs: Any, length: int, backend: str, strict: bool
    ) -> None:
        self.backend, self.strict = backend, strict
        self.step, self.carry, self.length, self.done = step, carry, length, 0
        self.x_spec, self.inputs = flat_outputs(xs)
        self.specs: list[TreeSpec] = []
        self.parts: list[list[Tensor]] = []  # Each has the outputs of some steps.

    def in_python(self, stop: int) -> None:
        # One step needs no `unbind`, and many would have a quadratic backward pass without it.
        many = stop - self.done > 1
        rows: Any = [x.unbind() for x in self.inputs] if many else self.inputs
        steps = []
        for t in range(self.done, stop):
            self.carry, y = _checked(
                self.step, self.carry, tree_of(self.x_spec, [x[t] for x in rows])
            )
            spec, outputs = flat_outputs(y)
            self.specs.append(spec)
            steps.append(outputs)
        one_spec(self.specs)
        self.parts.append([torch.stack(column) for column in zip(*steps)])  # noqa: B905
        self.done = stop

    def is_done(self) -> bool:
        return self.done == self.length

    def scan(self, has_peeled: bool) -> "_ScanRun | Obstacle":
        xs = tree_of(self.x_spec, [x[self.done :] if self.done else x for x in self.inputs])
        step, left = functools.partial(_checked, self.step), self.length - self.done
        spec = spec_of(self.carry)
        tensors = [*self.inputs, *(tensors_of(spec, self.carry) if spec else [])]
        options = Options(
            self.backend, self.strict, device_of(tensors) or default_device(), has_peeled
        )
        try:
            options.check_device()
            ready = _scanner_of(self.step).prepare(step, self.carry, xs, left, options)
            self.carry, made = ready.run()
        except Unfusable as error:
            return obstacle_of(error, left)
        spec, outputs = flat_outputs(tree_of(ready.shape.output_spec, list(made.values())))
        self.specs.append(spec)
        self.parts.append(outputs)
        self.done = self.length
        return self

    def peel(self) -> "_ScanRun":
        self.in_python(self.done + 1)
        return self

    def fall_back(self, reason: Reason) -> "_ScanRun":
        scanner = _scanner_of(self.step)
        report = functools.partial(scanner.report, strict=self.strict)
        with reporting(as_refusal(reason), report, scanner.forget):
            self.in_python(self.length)
        return self

    def without_steps(self) -> None:
        """Only a step on zeros can tell the shapes of the outputs."""
        core = functools.partial(_outputs_of, self.step, self.carry, self.x_spec)
        zeros = [x.sum(0, dtype=x.dtype) for x in self.inputs] or [torch.zeros(())]
        once = Step(core, Signature("step", (), 0, 0), widens=False, specs=self.specs)
        self.parts.append([y[None][:0] for y in rehearse(once, zeros, [])])

    def outputs(self) -> tuple[TreeSpec, list[Tensor]]:
        spec, columns = one_spec(self.specs), zip(*self.parts)  # noqa: B905
        return spec, [parts[0] if len(parts) == 1 else torch.cat(parts) for parts in columns]


@unseen_by_dynamo
def _finished(run: _ScanRun) -> tuple[Any, TreeSpec, list[Tensor]]:
    if run.length == 0:
        run.without_steps()
    elif wants_python(run.backend):
        run.in_python(run.length)
    else:
        drive(run)
    return run.carry, *run.outputs()


def _length_of(inputs: list[Tensor], length: int | None, dim: int) -> int:
    shapes = [tuple(x.shape) for x in inputs]
    if any([not -len(shape) <= dim < len(shape) for shape in shapes]):  # noqa: C419
        raise ShapeError(f"Expected xs to have a dimension {dim}, but got the shapes {shapes}.")
    lengths = [shape[dim] for shape in shapes] + ([] if length is None else [length])
    if not lengths:
        raise ArgumentError("Expected xs or length, to tell the number of steps.")
    if length is not None and (isinstance(length, float) or length < 0):
        raise ArgumentError(f"Expected length to be a number of steps, but got {length!r}.")
    if any([each != lengths[0] for each in lengths]):  # noqa: C419
        raise ShapeError(
            f"Expected one number of steps along dimension {dim}, but got xs of the shapes "
            f"{shapes} and length={length}."
        )
    return lengths[0]


def _time_to(dim: int, y: Tensor) -> Tensor:
    if not -y.dim() <= dim < y.dim():
        raise ShapeError(
            f"Expected outputs that can be stacked along dimension {dim}, but a step gives one "
            f"of shape {tuple(y.shape[1:])}. Use unsqueeze() on it, or scan with dim=0."
        )
    if is_permuted(y) and len(y):
        return torch.stack(y.unbind(), dim) if dim else as_stacked([y])
    return (y.movedim(0, dim) if dim else y).contiguous()


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    init: Any,
    xs: Any = None,
    *,
    length: int | None = None,
    dim: int = 0,
    reverse: bool = False,
    backend: str = "auto",
    strict: bool = False,
) -> tuple[Any, Any]:
    """Run `step(carry, x) -> (carry, y)` over time, as fused kernels. It gives what this gives:

        carry, ys = init, []
        for x in xs.unbind(dim):
            carry, y = step(carry, x)
            ys.append(y)
        return carry, torch.stack(ys, dim)

    `init`, `xs` and `y` may be tensors or None, in tuples, named tuples, lists and dictionaries.

    Args:
        step: It gets new lists and dictionaries, and the tensors themselves.
        init: The first carry. It may also hold numbers. If the first step changes the carry's
            structure, shapes or types, that step runs in Python.
        xs: The sequences. Without them, `x` is None.
        length: The number of steps, which is needed if there is no `xs`.
        dim: The dimension of time, in `xs` and in the stacked outputs.
        reverse: The last step runs first. Each `y` still lies at the position of its `x`.
        backend: As for `FlexSN`, but "hop" is the plain loop.
        strict: Raise `FusionError` where the step would fall back to a loop.
    """
    if backend not in ALL_BACKENDS:
        raise ValueError(f"Expected a backend among {ALL_BACKENDS}, but got {backend!r}.")
    if not callable(step):
        raise ArgumentError(f"Expected the step to be callable, but got {type(step).__name__}.")
    check_tree(xs, "xs")
    x_spec, inputs = flat_outputs(xs)
    length = _length_of(inputs, length, dim)
    inputs = [x if dim == 0 else x.movedim(dim, 0) for x in inputs]
    inputs = [x.flip(0) for x in inputs] if reverse else inputs
    run = _ScanRun(step, init, tree_of(x_spec, inputs), length, backend, strict)
    if torch.compiler.is_dynamo_compiling() and (
        backend == "torch" or must_unroll("A scan", strict)
    ):
        run.in_python(length)
        carry, (spec, outputs) = run.carry, run.outputs()
    else:
        carry, spec, outputs = _finished(run)
    outputs = [y.flip(0) for y in outputs] if reverse else outputs
    return carry, tree_of(spec, [_time_to(dim, y) for y in outputs])
