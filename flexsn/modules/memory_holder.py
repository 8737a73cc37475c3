"""`MemoryHolder`: a module whose memories are read and assigned as if they were attributes.

A memory that has been neither stepped nor assigned has no value of its own. It is looked up by
name at each call, so it follows whatever PyTorch does to the tensor that it starts from.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from flexsn.capture.stateful import Role, Roles, StatePaths
from flexsn.dispatch import rewinding
from flexsn.errors import ArgumentError
from flexsn.modules.base import detached
from flexsn.modules.states import StateHolder, uniform_state
from flexsn.stepping.places import Place
from flexsn.stepping.step import state_type


def _without_name(names: tuple[str, ...], name: str) -> tuple[str, ...]:
    return tuple([other for other in names if other != name])


def _without_key(table: dict[str, Any], name: str) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key != name}


class Declarations(NamedTuple):
    """A memory is either a state of the scan, or an ordinary attribute that `reset()` assigns.

    Shallow copies of a neuron share this record, so each method returns a new one. None of them
    uses `_replace`, which Dynamo cannot trace in torch 2.7.
    """

    names: tuple[str, ...]  # The states of the scan, in the order of the carry.
    sources: dict[str, str]  # The attribute that a state starts from, if not `initial_<name>`.
    untried: tuple[str, ...]  # The integer states, which a step may turn out to need as numbers.
    resets: dict[str, Any]  # What `reset()` gives each ordinary attribute.

    def all_names(self) -> tuple[str, ...]:
        return (*self.names, *self.resets)

    def source_of(self, name: str) -> str:
        return self.sources.get(name, f"initial_{name}")

    def without(self, name: str) -> Declarations:
        return Declarations(
            _without_name(self.names, name),
            _without_key(self.sources, name),
            _without_name(self.untried, name),
            _without_key(self.resets, name),
        )

    def with_state(self, name: str, is_integer: bool) -> Declarations:
        """A state that is declared again keeps its position. A new `v` comes first."""
        names, others = self.names, self.without(name)
        if name not in names:
            names = (name, *names) if name == "v" else (*names, name)
        untried = (*others.untried, name) if is_integer else others.untried
        return Declarations(names, others.sources, untried, others.resets)

    def with_source(self, name: str, source: str) -> Declarations:
        return Declarations(self.names, {**self.sources, name: source}, self.untried, self.resets)

    def with_reset(self, name: str, value: Any) -> Declarations:
        return Declarations(self.names, self.sources, self.untried, {**self.resets, name: value})

    def with_all_tried(self) -> Declarations:
        return Declarations(self.names, self.sources, (), self.resets)


NO_MEMORIES = Declarations(names=(), sources={}, untried=(), resets={})


def _flatten_for_pickle(state: dict[str, Any]) -> None:
    """Replace the declarations among a neuron's attributes by the entries of format 2."""
    declared = state.pop("_declared")
    state["_names"] = declared.names
    state["_sources"] = declared.sources
    state["_untried"] = declared.untried
    state["_resets"] = declared.resets


def _rebuild_from_pickle(state: dict[str, Any]) -> None:
    """Undo `flatten`. An earlier release may have left out the entries that were empty."""
    state["_declared"] = Declarations(
        names=state.pop("_names", ()),
        sources=state.pop("_sources", {}),
        untried=state.pop("_untried", ()),
        resets=state.pop("_resets", {}),
    )


def _upgrade_pickle(state: dict[str, Any]) -> None:
    """Turn format 1 into format 2.

    Format 1 has each memory as an attribute, which is its initial value until a call.
    """
    known = {**state, **state["_parameters"], **state["_buffers"]}
    names, sources, live = state.pop("_memories"), {}, {}
    for name, source in (("v", "v_reset"), ("w", "w_rest")):
        initial = known.get(f"initial_{name}", ())
        if initial is None or (source == "w_rest" and initial is known.get(source)):
            sources[name] = source
    for name in names:
        value, initial = state.pop(name), known[sources.get(name, f"initial_{name}")]
        initial = 0.0 if initial is None else initial
        if value is not initial and (isinstance(value, Tensor) or value != initial):
            live[name] = value
    stepped = any(isinstance(value, Tensor) for value in live.values())
    state.update(_names=names, _sources=sources, _live=live, _lent={}, _stepped=stepped)


Constant = float | Tensor
_IMMUTABLE = (type(None), bool, int, float, str)
_READERS_OF_RESETS = {"_memories_rv", "get_reset_value"}


def _spread(value: Tensor, shape: Sequence[int]) -> Tensor:
    """Broadcast a value against one step. A state of another width stays as it is."""
    sizes = [*zip(value.shape[::-1], shape[::-1], strict=False)]
    if value.dim() >= len(shape) and all(a == b for a, b in sizes):
        return value  # Even an idle `expand` would tie a trace to these sizes.
    fits = all(a == b or a == 1 or b == 1 for a, b in sizes)
    return value.expand(torch.broadcast_shapes(value.shape, shape)) if fits else value


class MemoryHolder(StateHolder):
    _transient = ("_live", "_lent", "v_seq")
    _declared: Declarations = NO_MEMORIES
    _type_tested: frozenset[str] = frozenset()  # The attributes whose type the step asks for.
    # Shallow copies share these dictionaries, so they are replaced and never changed.
    _live: dict[str, Any] = {}  # noqa: RUF012
    # For each initial tensor that was read: the copy that was handed out, and how that started.
    # It is apart from `_live`, since a mere read assigns it and no step carries it on.
    _lent: dict[str, list[Tensor]] = {}  # noqa: RUF012

    def __init__(self, strict: bool) -> None:
        super().__init__(strict)
        self._declared = Declarations(names=(), sources={}, untried=(), resets={})
        self._live, self._lent = {}, {}
        self.v_seq: Tensor | None = None

    # Reading and assigning.

    def __getattr__(self, name: str) -> Any:
        if name not in self._declared.names:
            return super().__getattr__(name)
        if name in self._live:
            return self._live[name]
        edited = self._edited(name)
        if edited is not None:
            return edited
        initial = self._initial(name)
        return self._lend(name, initial) if isinstance(initial, Tensor) else initial

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._declared.names:
            # After `node.v *= 2` it is too late to save the state.
            if torch.compiler.is_dynamo_compiling() or value is not self._live.get(name):
                rewinding.before_change(self)
            name, value = "_live", {**self._live, name: value}
        elif name in self._declared.resets:
            rewinding.before_change(self)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if name not in self._declared.names:
            super().__delattr__(name)
        if name in self._memory_names():
            self._discard_values(name)
            self._declared = self._declared.without(name)

    def _initial(self, name: str) -> Constant:
        """What a state is before the first call and after `reset()`."""
        value = getattr(self, self._declared.source_of(name))
        return 0.0 if value is None else value

    def _tests_type(self, name: str) -> bool:
        """Whether the step may ask if this memory is still a number."""
        return name in self._type_tested or "_memories" in self._type_tested

    def _lend(self, name: str, initial: Tensor) -> Tensor:
        """Hand out a copy, or `node.v += 1` would change what the memory starts from."""
        lent = initial.clone()
        self._lent = {**self._lent, name: [lent, initial.detach().clone()]}
        return lent

    def _edited(self, name: str) -> Tensor | None:
        """The copy that was lent, if it has been changed in place."""
        if name not in self._lent:
            return None
        lent, original = self._lent[name]
        if torch.compiler.is_compiling():  # A graph cannot branch on values.
            return torch.where(lent == original, self._initial(name), lent)
        return None if lent.is_meta or torch.equal(lent, original) else lent

    def reset(self) -> None:
        """Put the memories back to their initial values."""
        declared = self._declared
        rewinding.before_change(self)
        self._set_states(_live={}, _stepped=False, _fed=None, _lent={}, v_seq=None)
        for name in declared.resets:
            value = declared.resets[name]
            setattr(self, name, value if type(value) in _IMMUTABLE else copy.deepcopy(value))

    def detach(self) -> None:
        """Keep the values of the memories, and cut the graph behind them."""
        self._map_states(detached)

    # Starting a call.

    def _looks_initial(self, name: str, value: Tensor) -> bool:
        """Whether a live value may have been read before the first call, and assigned later."""
        initial = self._initial(name)
        return isinstance(initial, Tensor) and initial.shape == value.shape

    def _starting_values(
        self, inputs: Sequence[Tensor], timed: bool
    ) -> tuple[dict[str, Tensor], dict[str, float]]:
        """The tensors that memories start from, and the numbers that stand in for some of them.

        Only the first step sees those numbers, and only if its code asks for a memory's type. A
        memory that goes on from an earlier call is in neither dictionary.
        """
        x, dtype = inputs[0], state_type(inputs)
        shape = x.shape[timed:]
        tensors, numbers = {}, {}
        for name in self._declared.names:
            is_live = name in self._live
            value = self._live[name] if is_live else self._edited(name)
            if value is None:
                value = self._initial(name)
            if not isinstance(value, Tensor):
                if self._tests_type(name):
                    numbers[name] = value
                kind = torch.bool if type(value) is bool else dtype
                tensors[name] = uniform_state(value, shape, kind, x)
            elif not is_live or (value.dim() < len(shape) and self._looks_initial(name, value)):
                moved = value.to(x.device, dtype if value.is_floating_point() else None)
                tensors[name] = _spread(moved, shape)
            elif not self._stepped:  # The user has assigned it.
                tensors[name] = _spread(value, shape)
        return tensors, numbers

    # Declaring.

    def register_memory(self, name: str, value: Any) -> None:
        """Add a state, which is `value` before the first call and after `reset()`."""
        if name == "v_seq" and value is None:  # Every neuron has that already.
            return
        if name not in self._memory_names() and hasattr(self, name):
            raise ArgumentError(f"The name {name!r} is taken. Choose another for the memory.")
        if isinstance(value, (int, float, Tensor)):
            self._register_state(name, value)
        else:
            self._register_plain(name, value)

    def _register_state(self, name: str, initial: Constant) -> None:
        """Declare a state of the scan."""
        self._discard_values(name)
        self._declared = self._declared.with_state(name, type(initial) is int)
        if isinstance(initial, Tensor) and not isinstance(initial, nn.Parameter):
            self.register_buffer(f"initial_{name}", initial, persistent=False)
        else:
            setattr(self, f"initial_{name}", initial)

    def _register_plain(self, name: str, value: Any) -> None:
        """Declare an ordinary attribute. If a step keeps tensors in it, tracing finds that out."""
        self._discard_values(name)
        self._declared = self._declared.without(name).with_reset(name, copy.deepcopy(value))
        setattr(self, name, value)

    def _start_from(self, name: str, source: str) -> None:
        """Let a state start from another attribute, until it is registered again."""
        self._declared = self._declared.with_source(name, source)

    def _discard_values(self, name: str) -> None:
        """Drop the initial and the present value of a memory, but not its declaration."""
        if name in self._declared.names and hasattr(self, f"initial_{name}"):
            delattr(self, f"initial_{name}")
        self.__dict__.pop(name, None)
        self._live = {key: value for key, value in self._live.items() if key != name}
        self._lent = {key: value for key, value in self._lent.items() if key != name}

    def _memory_names(self) -> tuple[str, ...]:
        return self._declared.all_names()

    # What copies, checkpoints and guards need to know.

    def _held(self) -> tuple[str, ...]:
        """Parameters and buffers are left out, since torch moves and saves those itself."""
        plain = [name for name in self._declared.resets if name in self.__dict__]
        return (*self._transient, *plain)

    def _state_attributes(self) -> Roles:
        attributes = super()._state_attributes() | {Place(self, "_lent"): Role.EDITED}
        # The first call may also turn integer states into ordinary attributes.
        if untried := self._declared.untried:
            names = ("_declared", *untried, *[f"initial_{name}" for name in untried])
            attributes |= {Place(self, name): Role.KEPT for name in names}
        return attributes

    def _state_paths(self, names: set[str], is_holder: bool) -> StatePaths:
        """Tell `capture.walk` where a core that has these names in its code finds the memories."""
        resets = [("_declared", "resets")] if names & _READERS_OF_RESETS else []
        if is_holder:  # Its memories are arguments of the step.
            return StatePaths(followed=resets, skipped=self._transient)
        return StatePaths(followed=[("_live",), ("_lent",), *resets])

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        _flatten_for_pickle(state)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _rebuild_from_pickle(self.__dict__)

    def _upgrade(self, state: dict[str, Any]) -> None:
        _upgrade_pickle(state)
