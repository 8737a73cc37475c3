"""`MemoryModule`: a module whose time step reads and assigns its own attributes."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from flexsn.errors import ArgumentError
from flexsn.module import check_sequences, check_tensors
from flexsn.signature import Signature, signature_of
from flexsn.stateful import StatefulModule, uniform_state
from flexsn.step import Step, state_type

Constant = float | Tensor


def _as_core(
    module: nn.Module, names: tuple[str, ...], method: Callable[..., Any], *args: Tensor
) -> tuple[Any, ...]:
    """The method as a pure function of the inputs and the memories."""
    split, before = len(args) - len(names), [getattr(module, name) for name in names]
    if torch.compiler.is_dynamo_compiling():  # The scan operator forbids even a passing change.
        module, original = object.__new__(type(module)), module
        for name, value in original.__dict__.items():
            object.__setattr__(module, name, value)
        method = module.single_step_forward  # type: ignore[assignment]
    try:
        for name, state in zip(names, args[split:], strict=True):
            setattr(module, name, state)
        outputs = method(*args[:split])
        states = [getattr(module, name) for name in names]
    finally:
        for name, value in zip(names, before, strict=True):
            setattr(module, name, value)
    return (*outputs, *states) if isinstance(outputs, tuple) else (outputs, *states)


class MemoryModule(StatefulModule):
    """The first memory is the one that `store_v_seq` records."""

    _memories: tuple[str, ...] = ()
    _inputs: tuple[str, ...] = ()

    def __init__(self, step_mode: str, store_v_seq: bool, backend: str, strict: bool) -> None:
        super().__init__(strict)
        self.step_mode = step_mode
        self.backend = backend
        self.store_v_seq = store_v_seq
        self.v_seq: Tensor | None = None
        self._inputs = signature_of(self.single_step_forward).arguments

    if TYPE_CHECKING:  # Constants and memories are set by name.

        def __getattr__(self, name: str) -> Any: ...

    def single_step_forward(self, x: Tensor) -> Any:
        raise NotImplementedError

    def register_memory(self, name: str, value: Constant) -> None:
        """Add a state, which is `value` before the first call and after `reset()`."""
        if not isinstance(value, (int, float, Tensor)):
            raise ArgumentError(
                f"Expected a number or a tensor for the memory {name!r}, but got {value!r}."
            )
        if name not in self._memories:
            if hasattr(self, name):
                raise ArgumentError(f"The name {name!r} is taken. Choose another for the memory.")
            self._memories = (*self._memories, name)
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(f"initial_{name}", value, persistent=False)
        else:
            setattr(self, f"initial_{name}", value)
        setattr(self, name, value)

    def _initial(self, name: str) -> Constant:
        return getattr(self, f"initial_{name}")

    def _set_constants(self, **constants: Constant | None) -> None:
        """Parameters are registered as parameters, and other tensors as buffers."""
        for name, value in constants.items():
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)

    def reset(self) -> None:
        """Put the memories back to their initial values."""
        for name in self._memories:
            setattr(self, name, self._initial(name))
        self.v_seq = self._fed = None

    def _transient(self) -> Sequence[str]:
        return (*self._memories, "v_seq")

    def _counts(self) -> tuple[int, int]:
        return len(self._inputs) or 1, len(self._memories)

    def _step(self) -> Step:
        core = functools.partial(_as_core, self, self._memories, self.single_step_forward)
        names = (*self._inputs, *self._memories)
        signature = Signature(type(self).__name__, names, len(names), len(names))
        emitted = 1 if self.store_v_seq and self._step_mode == "m" else 0
        return Step(core, signature, emitted=emitted, holder=self)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        fresh = [name for name in self._memories if getattr(self, name) is self._initial(name)]
        super()._apply(fn, recurse)
        for name in fresh:
            setattr(self, name, self._initial(name))
        return self

    def _starting_states(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        shape, device, dtype = self._step_shapes(inputs)[0], inputs[0].device, state_type(inputs)
        states, live = [], []
        for name in self._memories:
            value = getattr(self, name)
            if not isinstance(value, Tensor):
                kind = torch.bool if isinstance(value, bool) else dtype
                value = uniform_state(value, shape, kind, inputs[0])
            elif value is self._initial(name):
                value = value.to(device, dtype if value.is_floating_point() else value.dtype)
                value = value.expand(torch.broadcast_shapes(value.shape, shape))
            else:
                live.append(value)
            states.append(value)
        self._check_live(live, inputs)
        return states

    def forward(self, *inputs: Tensor) -> Tensor | tuple[Tensor, ...]:
        if not inputs:
            raise ArgumentError("Expected at least 1 input, but got 0.")
        check_tensors(inputs, "input")
        if self._step_mode == "m":
            check_sequences(inputs)
        outputs, states = self._advance(inputs, self._starting_states(inputs))
        for name, state in zip(self._memories, states, strict=True):
            setattr(self, name, state)
        self.v_seq = outputs.pop() if self.store_v_seq and self._step_mode == "m" else None
        return outputs[0] if len(outputs) == 1 else tuple(outputs)
