"""`Step`: how a core is called. The loop and the tracer both go through it, so they agree."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from flexsn.errors import ArgumentError, ShapeError, SideEffect
from flexsn.stepping.attributes import Attributes, Move
from flexsn.stepping.substitution import Substitution
from flexsn.stepping.trees import TreeSpec


class Signature(NamedTuple):
    name: str
    arguments: tuple[str, ...]
    required: int
    allowed: float  # Infinite if the core takes *args, or does not say.

    def names(self, count: int) -> list[str]:
        return [*self.arguments[:count], *(f"arg{i}" for i in range(len(self.arguments), count))]


def _parameters_of(core: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    function = core.forward if isinstance(core, nn.Module) else core
    if (schema := getattr(function, "schema", None)) is None:
        return inspect.signature(function).parameters
    # It is TorchScript, whose methods list `self` although they are bound.
    kind, arguments = inspect.Parameter.POSITIONAL_OR_KEYWORD, schema.arguments
    defaults = {each.name: each.default_value for each in arguments if each.has_default_value()}
    names = [each.name for each in arguments[hasattr(function, "owner") :]]
    empty = inspect.Parameter.empty
    return {
        name: inspect.Parameter(name, kind, default=defaults.get(name, empty)) for name in names
    }


def signature_of(core: Callable[..., Any]) -> Signature:
    named = core.func if isinstance(core, functools.partial) else core
    name = getattr(named, "__name__", type(named).__name__)
    try:
        parameters = _parameters_of(core).values()
    except (TypeError, ValueError):
        return Signature(name, (), 0, math.inf)
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    variadic = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    return Signature(
        name,
        tuple(p.name for p in positional),
        sum(p.default is p.empty for p in positional),
        math.inf if variadic else len(positional),
    )


def optional_state(core: Callable[..., Any], position: int) -> str | None:
    """The name of the argument at a position, if it defaults to None as states often do."""
    names = signature_of(core).arguments[position:]
    unset = names and _parameters_of(core)[names[0]].default is None
    return names[0] if unset else None


HALF_TYPES = (torch.float16, torch.bfloat16)


def check_tensors(tensors: Sequence[Any], what: str) -> None:
    for position, tensor in enumerate(tensors):
        if not isinstance(tensor, Tensor):
            raise ArgumentError(
                f"Expected tensors, but {what} {position} is of type {type(tensor).__name__}."
            )


def check_inputs(inputs: Sequence[Any], timed: bool, expected: int | None = None) -> None:
    if not inputs or len(inputs) != (expected or len(inputs)):
        raise ArgumentError(f"Expected {expected or 'at least 1'} input(s), but got {len(inputs)}.")
    check_tensors(inputs, "input")
    if timed:
        for x in inputs:
            if x.dim() == 0 or x.shape[0] != inputs[0].shape[0]:
                raise ShapeError(
                    "Expected inputs of shape [T, ...] that all have the same length T, but got "
                    f"the shapes {[tuple(x.shape) for x in inputs]}."
                )


def widened(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.dtype in HALF_TYPES else tensor


def float_type(inputs: Sequence[Tensor]) -> torch.dtype:
    """The floating-point type that the inputs have together; float32 for spikes and counts."""
    if len(inputs) == 1 and inputs[0].dtype.is_floating_point:
        return inputs[0].dtype
    dtypes = [x.dtype for x in inputs if x.dtype.is_floating_point or x.dtype.is_complex]
    return reduce(torch.promote_types, dtypes) if dtypes else torch.float32


def state_type(inputs: Sequence[Tensor]) -> torch.dtype:
    dtype = float_type(inputs)
    return torch.float32 if dtype in HALF_TYPES else dtype


class WithSpec(NamedTuple):
    """What a core returns if its outputs are a tree. Kernels give only the tensors."""

    results: list[Tensor]
    spec: TreeSpec


class Step(NamedTuple):
    core: Callable[..., Any]
    signature: Signature
    statics: tuple[Tensor, ...] = ()
    num_outputs: int | None = None
    requires_grad: tuple[bool, ...] | None = None
    emitted: int | None = 0  # So many next states also follow the outputs. None is all of them.
    swaps: tuple[tuple[Tensor, Tensor], ...] = ()  # Where the core reads the one, use the other.
    holder: Any = None  # A module whose attributes the core uses for its states.
    attributes: Attributes | None = None  # Where the core keeps the last of its states.
    widens: bool = True  # Half types are computed in float32.
    specs: list[TreeSpec] | None = None  # It collects those of a core that returns `WithSpec`.
    # The caller stands in for a Python loop whose tensors the user holds. So no output is copied
    # to keep it apart from a state, and that caller must look at the trace's `Sharing`.
    is_a_loop_body: bool = False
    moves: list[Move] | None = None  # What a call does to the pointers of ring buffers is put here.

    def root(self) -> tuple[Any, ...]:
        """Where everything that a trace depends on can be reached from."""
        holders = self.attributes.holders if self.attributes else ()
        return self.core, self.statics, self.num_outputs, self.requires_grad, self.emitted, holders

    def widened(self, tensor: Tensor) -> Tensor:
        return widened(tensor) if self.widens and self.attributes is None else tensor

    def on(self, attributes: Attributes | None) -> Step:
        """Not by `_replace`, which Dynamo 2.7 cannot trace."""
        return Step(
            self.core,
            self.signature,
            self.statics,
            self.num_outputs,
            self.requires_grad,
            self.emitted,
            self.swaps,
            self.holder,
            attributes,
            self.widens,
            self.specs,
            self.is_a_loop_body,
            self.moves,
        )

    def plain(self, states: Sequence[Tensor]) -> tuple[Step, Sequence[Tensor]]:
        """The step as it was written, and the states that it is passed."""
        own = len(states) - (self.attributes.count() if self.attributes else 0)
        return self.on(None), states[:own]

    def swapped(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The tensors that are used where the core reads these."""
        used = list(tensors)
        for old, new in self.swaps:
            used = [new if tensor is old else tensor for tensor in used]
        return used

    def apply(
        self, inputs: Sequence[Tensor], states: Sequence[Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        """One time step: the outputs and the next states."""
        if self.attributes is not None:
            return self._on_attributes(self.attributes, inputs, states)
        if self.swaps:
            with Substitution(self.swaps) as substitution:
                return substitution.swap(self._replace(swaps=()).apply(inputs, states))
        args = [self.widened(tensor) for tensor in (*inputs, *states, *self.statics)]
        for index, flag in enumerate(self.requires_grad or ()):
            if not flag:
                args[index] = args[index].detach()
        results = self._checked(self.core(*args), len(states))
        split = len(results) - len(states)
        outputs, states = results[:split], [self.widened(state) for state in results[split:]]
        dtype = float_type(inputs)
        if dtype in HALF_TYPES and self.widens:
            outputs = [y.to(dtype) if y.dtype is torch.float32 else y for y in outputs]
        outputs = outputs + states[: self.emitted]
        if self.is_a_loop_body:
            return outputs, states
        # A core that updates a state in place must not thereby rewrite an earlier output.
        return [y.clone() if any(y is s for s in states) else y for y in outputs], states

    def _on_attributes(
        self, attributes: Attributes, inputs: Sequence[Tensor], states: Sequence[Tensor]
    ) -> tuple[list[Tensor], list[Tensor]]:
        step, own = self.plain(states)
        pairs = zip(attributes.places, attributes.holding(states[len(own) :]), strict=True)
        with attributes.undo_log():
            attributes.assign(
                [value if place.tracked else value.detach() for place, value in pairs]
            )
            outputs, nexts = step.apply(inputs, own)
            held = attributes.afterwards().tensors()
            if self.moves is not None and held is not None:
                self.moves.extend(attributes.moves())
        if held is None:
            raise SideEffect("what its attributes hold, besides tensors")
        if attributes.starts():
            return outputs + [tensor.clone() for tensor in held], [*nexts, *states[len(own) :]]
        return outputs, nexts + held

    def _checked(self, returned: Any, num_states: int) -> list[Tensor]:
        if isinstance(returned, WithSpec):
            if self.specs is not None:
                self.specs.append(returned.spec)
            return returned.results
        results = list(returned) if isinstance(returned, (tuple, list)) else [returned]
        for position, result in enumerate(results):
            if not isinstance(result, Tensor):
                raise ArgumentError(
                    "Expected the core to return tensors, as (*outputs, *states), but result "
                    f"{position} is of type {type(result).__name__}."
                )
        if self.num_outputs is not None and len(results) != self.num_outputs + num_states:
            raise ArgumentError(
                f"Expected the core to return {self.num_outputs + num_states} tensors (num_outputs="
                f"{self.num_outputs}, then num_states={num_states}), but got {len(results)}."
            )
        if len(results) < max(num_states, 1):
            raise ArgumentError(
                f"Expected the core to return its outputs and then {num_states} state(s), but got "
                f"{len(results)} tensor(s). Return every state, or correct num_states."
            )
        return results
