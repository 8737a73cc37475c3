"""Makes the stateful layers count as SpikingJelly's `MemoryModule`, once the user imports that.

Its tools find states by `isinstance`, and its class takes no virtual subclasses. So it becomes a
real base, behind a class that gives every method of `nn.Module` back to `nn.Module`.
"""

import copy
from collections.abc import Iterator, MutableMapping
from types import ModuleType
from typing import Any

from torch import nn

from flexsn.host.imports import when_imported

# SpikingJelly's tables `_memories` and `_memories_rv`, which its tools and subclasses use. Here
# they are views: reading or writing one reads or writes the layer.


# SpikingJelly 0.12 keeps these among the memories too. They can be looked up, and are not listed.
_CONSTANTS = ("v_threshold", "v_reset")
_UNLISTED = (*_CONSTANTS, "v_seq")


class _Table(MutableMapping[str, Any]):
    """A copy of it is an ordinary dictionary."""

    def __init__(self, layer: Any) -> None:
        self._layer = layer

    def __iter__(self) -> Iterator[str]:
        return iter(self._layer._memory_names())

    def __len__(self) -> int:
        return len(self._layer._memory_names())

    def __contains__(self, name: Any) -> bool:
        layer = self._layer
        return name in layer._memory_names() or (name in _UNLISTED and hasattr(layer, name))

    def __delitem__(self, name: str) -> None:
        self._require(name)
        delattr(self._layer, name)

    def _require(self, name: str) -> None:
        if name not in self:
            raise KeyError(name)

    def copy(self) -> dict[str, Any]:
        return {name: self[name] for name in self._layer._memory_names()}

    __copy__ = copy

    def __deepcopy__(self, memo: dict[int, Any]) -> dict[str, Any]:
        return copy.deepcopy(self.copy(), memo)

    def __repr__(self) -> str:
        return repr(self.copy())


class Memories(_Table):
    """The present values."""

    def __getitem__(self, name: str) -> Any:
        self._require(name)
        return getattr(self._layer, name)

    def __setitem__(self, name: str, value: Any) -> None:
        layer = self._layer
        if name not in self:
            if not hasattr(layer, "_memories_rv"):  # A `FlexSN` has its states and no more.
                raise KeyError(f"Expected one of the memories {(*self,)}, but got {name!r}.")
            layer.register_memory(name, value)
        elif name in _CONSTANTS and name not in layer._memory_names():
            layer.set_reset_value(name, getattr(layer, name))  # As `reset()` undoes this in 0.12.
        setattr(layer, name, value)


class ResetValues(_Table):
    """What `reset()` gives each."""

    def __getitem__(self, name: str) -> Any:
        self._require(name)
        return self._layer.get_reset_value(name)

    def __setitem__(self, name: str, value: Any) -> None:
        if hasattr(self._layer, name):
            self._layer.set_reset_value(name, value)
        else:
            self._layer.register_memory(name, value)


def _as_attribute(table: type[_Table]) -> Any:
    return property(lambda layer: table(layer), lambda layer, values: table(layer).update(values))


MEMORIES, RESET_VALUES = _as_attribute(Memories), _as_attribute(ResetValues)


def _behind_bridge(base: Any) -> type:
    def functional_forward(self: Any, inputs: Any, states: Any, **options: Any) -> Any:
        before = base.extract_memories(self)
        base.load_memories(self, list(states))
        try:
            outputs = self.forward(*inputs, **options)
            following = tuple(base.extract_memories(self))
        finally:
            base.load_memories(self, before)
        return outputs if isinstance(outputs, tuple) else (outputs,), following

    theirs = [cls for cls in base.MemoryModule.__mro__ if cls not in nn.Module.__mro__]
    names = {name for cls in theirs for name, member in vars(cls).items() if callable(member)}
    members = {name: getattr(nn.Module, name) for name in names if hasattr(nn.Module, name)}
    members |= {"functional_forward": functional_forward, "__module__": __name__}
    bridge: Any = type("Bridge", (base.MemoryModule,), members)
    bridge._inert_bases = (bridge, *theirs)
    return bridge


def join(*layers: type) -> None:
    def add_base(base: ModuleType) -> None:
        if hasattr(base, "MemoryModule") and not hasattr(layers[0], "_inert_bases"):
            bridge = _behind_bridge(base)
            for layer in layers:
                layer.__bases__ += (bridge,)

    when_imported("spikingjelly.activation_based.base", add_base)
