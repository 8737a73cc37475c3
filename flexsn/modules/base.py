"""`ScanModule`: what every layer has. That is a backend, a cache of traces, and maybe states."""

from __future__ import annotations

import copy
from collections.abc import Callable
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling, is_exporting
from torch.nn.utils.parametrize import type_before_parametrizations

from flexsn.capture.stateful import Role, Roles
from flexsn.dispatch import rewinding
from flexsn.dispatch.call import ALL_BACKENDS, CompiledStep, StepOwner
from flexsn.dispatch.staging import stage_for_dynamo
from flexsn.errors import DeviceError
from flexsn.host.private_torch import EXPORT_RESTORES, restore_after_export, size_hint
from flexsn.modules import report
from flexsn.specialize.cache import Cache
from flexsn.stepping.places import Place
from flexsn.stepping.step import HALF_TYPES, Step
from flexsn.stepping.trees import mapped
from flexsn.trace.setting import Setting
from flexsn.trace.tracer import is_tracing

PICKLE_FORMAT = 2
BACKENDS_BY_MODE = {"s": ("auto", "torch"), "m": ALL_BACKENDS}
IN_ANY_MODE = ("auto", "cupy")  # Old code names "cupy" first, and sets the mode later.
_LATEST_CALL = ("_stepped", "_fed")

StepShapes = list[tuple[int, ...]]  # The shape of one step of each input.


def _mapped(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """Apply a function to live states. A parameter that a state starts from is not one."""

    def of_leaf(leaf: Any) -> Any:
        is_live = isinstance(leaf, Tensor) and not isinstance(leaf, nn.Parameter)
        return function(leaf) if is_live else leaf

    return mapped(of_leaf, value)


def detached(state: Tensor) -> Tensor:
    return state.detach() if state.requires_grad else state


class ScanModule(StepOwner, nn.Module):
    _own_backend: str | None = None  # A name that only a subclass knows.
    _is_replica = False  # DataParallel sets it.
    _step_mode = "m"

    # The attributes with tensors that calls leave behind. A layer with states lists `_live` here.
    _transient: tuple[str, ...] = ()
    # The states that the next call goes on from. `StateHolder` manages these three attributes.
    _live: Any = None
    # The other two cannot share a record with the states. When a core assigns a layer's states,
    # its trace expects every constant in that attribute to stay as it was, and these two change
    # whenever the layer is called or reset outside the core.
    _stepped = False  # The states' shapes come from a call, and not from the user.
    _fed: StepShapes | None = None  # The shapes of that call's inputs, if the states' differ.

    def __init__(self, strict: bool) -> None:
        super().__init__()
        self.strict = strict
        self._backend = "auto"
        self._cache = Cache()

    def _step(self) -> Step:
        raise NotImplementedError

    def _counts(self) -> tuple[int, int]:
        """The numbers of inputs and states, as far as they are known."""
        raise NotImplementedError

    def _compiled(self) -> CompiledStep:
        return CompiledStep(
            self._step(), self._backend, self.strict, self._cache, self, self._stage
        )

    @torch.compiler.assume_constant_result
    def _stage(self, *args: Any) -> str:
        """It is a method, since a function would tie the compiled code to this one layer."""
        return stage_for_dynamo(self._compiled(), *args)

    @property
    def supported_backends(self) -> tuple[str, ...]:
        """The backends that are valid in the present step mode."""
        return BACKENDS_BY_MODE[self._step_mode]

    @property
    def backend(self) -> str:
        """A subclass that lists its own backends, without "auto", sees its word for the default."""
        unlisted = self._backend == "auto" and "auto" not in self.supported_backends
        return self._own_backend or ("torch" if unlisted else self._backend)

    @backend.setter
    def backend(self, name: str) -> None:
        if name not in self.supported_backends and name not in IN_ANY_MODE:
            hint = " It needs step_mode='m'." * (name in ALL_BACKENDS and self._step_mode == "s")
            raise ValueError(
                f"Expected a backend among {self.supported_backends}, but got {name!r}.{hint}"
            )
        self._backend, self._own_backend = (name, None) if name in ALL_BACKENDS else ("auto", name)

    def explain(self) -> report.Report:
        """How the latest call ran, or before the first, how one on float32 CPU tensors would."""
        if self._step_mode == "s" and (reason := self._cache.plain_step_reason):
            return report.unfused(
                f"With step_mode='s' it runs as one plain step: {reason}.", reason
            )
        if self._cache.last_call is not None:
            return report.explain(self._compiled(), *self._cache.last_call)
        inputs, states = self._counts()
        setting = Setting(inputs, (torch.float32,) * (inputs + states), torch.device("cpu"), True)
        try:
            return report.explain(self._compiled(), ((1,),) * (inputs + states), setting)
        except DeviceError:
            reason = "it has not been called yet. Call it first, on GPU tensors or on meta tensors"
            return report.unfused(f"The layer has no GPU kernels to show: {reason}.", reason)

    def __setattr__(self, name: str, value: Any) -> None:
        """A state is never registered, and `nn.Module` would take microseconds to find that out."""
        if name in self._transient or name in _LATEST_CALL:
            if not EXPORT_RESTORES:
                self._undo_after_export()
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def _set_states(self, **values: Any) -> None:
        """Assign attributes that hold live states, without the cost of `__setattr__` for each."""
        if not EXPORT_RESTORES:
            self._undo_after_export()
        if is_dynamo_compiling():  # It cannot trace the quicker way.
            for name in values:
                object.__setattr__(self, name, values[name])
        else:
            self.__dict__.update(values)

    def _undo_after_export(self) -> None:
        """Before torch 2.10, an export would leave its fake states in the layer."""
        if not is_dynamo_compiling() and is_exporting() and not is_tracing():
            restore_after_export(self, (*self._transient, *_LATEST_CALL))

    def _set_constants(self, **constants: Any) -> None:
        """Parameters are registered as parameters, and other tensors as buffers."""
        for name, value in constants.items():
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value)
            else:
                setattr(self, name, value)

    def _held(self) -> tuple[str, ...]:
        """The attributes that may hold live tensors."""
        return self._transient

    def _state_attributes(self) -> Roles:
        if not self._transient:
            return {}
        roles = dict.fromkeys((*self._transient, *_LATEST_CALL), Role.KEPT)
        for name in self._held():
            if name == "_live" or name not in self._transient:
                roles[name] = Role.CARRIED
        return {Place(self, name): role for name, role in roles.items()}

    def _map_states(self, function: Callable[[Tensor], Tensor]) -> None:
        rewinding.before_change(self)
        for name in self._held():
            setattr(self, name, _mapped(function, getattr(self, name)))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def moved(state: Tensor) -> Tensor:
            result = fn(state)
            return state.to(result.device, torch.float32) if result.dtype in HALF_TYPES else result

        self._map_states(moved)
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        """Traces are left behind, and so is the graph that live states hang on."""
        state = {**super().__getstate__(), "_format": PICKLE_FORMAT}
        del state["_cache"]
        if self._fed is not None:  # An export with a free batch leaves symbolic sizes in it.
            state["_fed"] = [tuple(map(size_hint, shape)) for shape in self._fed]
        return state | {name: _mapped(detached, state[name]) for name in self._held()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {**state, "_cache": Cache()}
        if (version := state.pop("_format")) not in (1, PICKLE_FORMAT):
            raise ValueError(
                f"This layer was saved in format {version}, and this release of flexsn reads "
                f"formats up to {PICKLE_FORMAT}. Upgrade flexsn."
            )
        if version == 1:
            self._upgrade(state)
        super().__setstate__(state)

    def _upgrade(self, state: dict[str, Any]) -> None:
        """Bring the attributes of format 1 up to date."""
        raise NotImplementedError

    def __deepcopy__(self, memo: dict[int, Any]) -> ScanModule:
        """As pickling does it, which torch forbids a module with parametrizations."""
        kind: Any = type_before_parametrizations(self)
        twin = memo[id(self)] = type(self).__new__(type(self))
        # The memo may hold a core that closes over the copy of its owner. From Python 3.14 on,
        # deepcopy returns a function as it is, without looking there.
        state = {
            name: memo.get(id(value), value) if isinstance(value, FunctionType) else value
            for name, value in kind.__getstate__(self).items()
        }
        twin.__setstate__(copy.deepcopy(state, memo))
        return twin
