"""Walks from a core to everything that its code can name."""

import functools
import inspect
import operator
import sys
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar, copy_context
from enum import Enum
from types import (
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn.utils import parametrize

from flexsn.capture import guard
from flexsn.capture.bytecode import facts_of, imported_by, names_in
from flexsn.capture.guard import Lookup
from flexsn.capture.origin import ancestry, is_library
from flexsn.capture.stand_ins import is_a_stand_in
from flexsn.capture.stateful import Stateful, StatePaths
from flexsn.errors import Unfusable
from flexsn.host.private_torch import (
    MODULE_HOOKS,
    MODULE_TABLES,
    behind_proxy,
    caches_parametrizations,
    global_hooks,
)
from flexsn.stepping.places import ITEMS
from flexsn.stepping.step import Step

MAX_LOOKUPS = 50_000
ATOMS = (bool, int, float, complex, str, bytes, type(None), np.generic, torch.dtype, torch.device)
_CONTAINERS = (tuple, list, deque)
# Python and torch look these up without the user's code spelling them out.
_IMPLICIT = {"forward", "backward", "setup_context", "training", "parametrizations"}
_IMPLICIT |= {"data", "maps"}  # `UserDict`, `UserList` and `ChainMap` keep their items there.
_IMPLICIT |= {f"__{n}__" for n in ("call", "getattr", "getitem", "iter", "float", "bool", "enter")}
_IMPLICIT |= {f"__{r}{n}__" for r in ("", "r") for n in ("add", "sub", "mul", "truediv")}
_IMPLICIT |= {"__post_init__", "__wrapped__"}


class Scope(NamedTuple):
    """What a step has been seen to do. A walk keeps within it."""

    ran: set[CodeType]
    called: dict[int, nn.Module]  # By id, as are the tensors.
    names: set[str]  # Those that it has given to `getattr`.
    optional: set[str]  # Those of them that an object has lacked, or has not held itself.
    late: set[str]  # The names in the code that has run in its backward pass.
    questions: set[
        tuple[Any, Any]
    ]  # What it has asked of the process, as a lookup's getter and key.
    read: dict[int, Tensor] | None = None  # None while that is not yet known.
    states: frozenset[tuple[int, Any]] = frozenset()  # The places of attributes to pass over.


def _context_value(variable: ContextVar[Any], _: Any) -> Any:
    return copy_context().get(variable)


def _is_data(name: str, value: Any) -> bool:
    return isinstance(value, (*ATOMS, *_CONTAINERS, Tensor)) and not name.startswith("__")


def _check_for(value: Any) -> tuple[Callable[[Any, Any], bool], Any]:
    """Objects are compared by what they hold, so that a copy of a layer matches too."""
    if type(value) is float:
        return guard.same_float, repr(value)
    is_a_plain_slice = type(value) is slice and all(
        type(end) in (int, type(None)) for end in (value.start, value.stop, value.step)
    )
    if isinstance(value, ATOMS) or is_a_plain_slice:
        return guard.same_atom, value
    if type(value) is range:
        return guard.same_range, (value.start, value.stop, value.step)
    if isinstance(value, Tensor):
        return guard.same_tensor_kind, guard.tensor_kind(value)
    if isinstance(value, _CONTAINERS):
        return guard.same_length, (type(value), len(value))
    if isinstance(value, (dict, set)):
        return guard.same_keys, tuple(value)
    if isinstance(value, np.ndarray):
        return guard.same_array, guard.array_state(value)
    if guard.is_buffer(value):
        return guard.same_bytes, (type(value), bytes(memoryview(value)))
    if isinstance(value, FunctionType) and not is_library(value.__module__):
        return guard.same_code, value.__code__
    if isinstance(value, (MethodType, functools.partial, nn.Module)):
        return guard.same_type, type(value)
    if is_library(type(value).__module__) or isinstance(value, (type, Enum)):
        return operator.is_, value
    return guard.same_type, type(value)


def name_among(labels: Sequence[str], lookups: Sequence[Lookup], index: int) -> str:
    """The last name on the path to a value, with any positions that follow it."""
    found: list[str] = []
    while index and all(label.isdigit() for label in found):
        found += filter(None, labels[index : index + 1])
        index = lookups[index - 1].parent
    return "_".join(reversed(found)) or "self"


class Walk:
    """`values[i + 1]` is what `lookups[i]` leads to, and `values[0]` is the root.

    Only attributes whose names occur in the code are followed. Otherwise a method of a large
    network would make the whole network count as read. Without a scope, all reachable code counts.
    """

    def __init__(
        self, root: tuple[Any, ...], holder: Any = None, scope: Scope | None = None
    ) -> None:
        """The attributes in which a `holder` keeps its live states are passed over."""
        self._holder, self._scope = behind_proxy(holder), scope
        self.optional = set(scope.optional if scope else ())  # These attributes may not exist.
        self.names = _IMPLICIT | (scope.names if scope else set())
        self.codes: set[CodeType] = set()  # Of the functions that were reached.
        self._reflecting: set[Any] = set()  # Methods that reflect on `self`. None is on anything.
        self._attribute_tables: set[int] = set()
        self.namespaces: set[int] = set()  # The ids of their globals.
        if scope:
            for code in scope.ran:
                self.names |= facts_of(code).names
        known = -1
        while known != self._amount_learnt():
            known = self._amount_learnt()
            self.values: list[Any] = [root]
            self.lookups: list[Lookup] = []
            self.labels = [""]
            self._seen: dict[int, int] = {}
            self._pending = deque([0])
            for get, key in sorted(scope.questions if scope else (), key=repr):
                self._follow(0, get, key, "")
            while self._pending:
                self._enter(self._pending.popleft())
        self.tensors = {
            key: index
            for key, index in self._seen.items()
            if isinstance(self.values[index], Tensor)
        }

    def _amount_learnt(self) -> int:
        """A pass that adds to this may have gone by something that it should have entered."""
        return len(self.names) + len(self._reflecting) + len(self._attribute_tables)

    @staticmethod
    def hooks_of(module: nn.Module) -> list[Any]:
        return [getattr(module, name) or global_hooks(None, name) for name in MODULE_HOOKS]

    def place(self, index: int) -> tuple[int, Any]:
        """Where a value is held, in terms that another walk shares."""
        lookup = self.lookups[index - 1]
        return id(self.values[lookup.parent]), lookup.key

    def atoms(self) -> dict[Any, str]:
        """By place: the numbers and texts that can be assigned."""
        return {
            self.place(index): repr(value)
            for index, value in enumerate(self.values)
            if type(value) in ATOMS
            and type(self.values[self.lookups[index - 1].parent]) is not tuple
        }

    def lineage(self, index: int) -> Iterator[int]:
        """The positions on the path from a value back to the root."""
        while index:
            yield index
            index = self.lookups[index - 1].parent

    def path(self, index: int) -> tuple[str, ...]:
        return tuple(self.labels[i] or str(self.lookups[i - 1].key) for i in self.lineage(index))

    def name_of(self, index: int) -> str:
        return name_among(self.labels, self.lookups, index)

    def _record(self, lookup: Lookup, value: Any, label: str) -> int:
        if len(self.lookups) == MAX_LOOKUPS:
            advice = "Keep long lists in tensors, or out of the core's reach."
            raise Unfusable(f"it can reach more than {MAX_LOOKUPS:,} Python values", advice=advice)
        self.lookups.append(lookup)
        self.values.append(value)
        self.labels.append(label)
        return len(self.lookups)

    def _is_state(self, parent: int, key: Any) -> bool:
        """Whether the step keeps states in this place, which a guard then leaves alone."""
        return self._scope is not None and (id(self.values[parent]), key) in self._scope.states

    def _is_delay_line(self, value: Any) -> bool:
        """Whether all items of this list are states, so that even their number is left alone."""
        return self._scope is not None and (id(value), ITEMS) in self._scope.states

    def _follow(self, parent: int, get: Any, key: Any, label: str | None = None) -> None:
        if self._is_state(parent, key):
            return
        try:
            value = behind_proxy(get(self.values[parent], key))
        except (AttributeError, LookupError, ValueError):  # An empty cell or an unset slot.
            return
        label = str(key) if label is None else label
        read = self._scope and self._scope.read
        if isinstance(value, Tensor) and id(value) not in (read or ()):
            index = self._record(Lookup(parent, get, key, isinstance, Tensor), value, label)
            if read is None:
                self._seen.setdefault(id(value), index)
            if id(value) not in (id(self.values[i]) for i in self.lineage(parent)):
                self._pending.append(index)
            return
        if id(value) in self._seen:
            self._record(Lookup(parent, get, key, None, self._seen[id(value)]), value, label)
            return
        check = (guard.same_type, type(value)) if self._is_delay_line(value) else _check_for(value)
        index = self._record(Lookup(parent, get, key, *check), value, label)
        if not isinstance(value, ATOMS):
            self._pending.append(index)
            if not isinstance(value, (tuple, MethodType)):
                self._seen[id(value)] = index

    def _attributes(self, parent: int, names: Iterable[str]) -> None:
        for name in names:
            self._follow(parent, getattr, name, "" if name.startswith("__") else name)

    def _items(self, parent: int, table: str, keys: Iterable[Any]) -> None:
        """Follow some entries of a table that belongs to the parent, and not the rest."""
        keys = list(keys)
        if keys:
            value = getattr(self.values[parent], table)
            index = self._record(Lookup(parent, getattr, table, isinstance, type(value)), value, "")
            for key in keys:
                self._follow(index, operator.getitem, key)

    def _path(self, parent: int, path: tuple[str, ...]) -> None:
        """Follow a chain of attributes to its end, and nothing else that lies on the way."""
        for name in path[:-1]:
            if self._is_state(parent, name):
                return
            value = getattr(self.values[parent], name)
            parent = self._record(Lookup(parent, getattr, name, isinstance, type(value)), value, "")
        self._attributes(parent, path[-1:])

    def _state_paths_of(self, value: Any) -> StatePaths:
        if isinstance(value, Stateful):
            return value._state_paths(self.names, value is self._holder)
        return StatePaths()

    def _note_attribute_tables(self, own: dict[str, Any]) -> None:
        """Find the tables that only `__getattr__` and its like name, as SpikingJelly's memories.

        A list in one that the step does not name is out of reach, so a loop may append to it.
        """
        if self._scope:
            for name, table in [*own.items()]:
                ran = self._scope.ran if self._scope and type(table) is dict else ()
                naming = {code.co_name for code in ran if name in names_in(code)}
                if naming and naming <= {"__getattr__", "__setattr__"}:
                    self._attribute_tables.add(id(table))

    def _enter(self, index: int) -> None:
        value = self.values[index]
        if isinstance(value, (Tensor, np.ndarray)):
            self._attributes(index, sorted(self.names & getattr(value, "__dict__", {}).keys()))
        elif isinstance(value, (*_CONTAINERS, dict)):
            keys: Sequence[Any] = list(value) if isinstance(value, dict) else range(len(value))
            keys = () if self._is_delay_line(value) else keys
            if id(value) in self._attribute_tables:
                keys = [key for key in keys if key in self.names or type(value[key]) is not list]
            if isinstance(value, deque):
                self._follow(index, guard.maxlen_of, None, "")
            labels = getattr(type(value), "_fields", keys) if index else [""] * len(keys)
            for key, label in zip(keys, labels, strict=True):
                self._follow(index, operator.getitem, key, str(label))
            if not is_library(type(value).__module__):
                self._attributes(index, ["__class__"])
        elif isinstance(value, FunctionType):
            self._enter_function(index, value)
        elif isinstance(value, MethodType):
            self._attributes(index, ["__func__", "__self__"])
        elif isinstance(value, functools.partial):
            for name in ("func", "args", "keywords"):
                self._follow(index, getattr, name, "")
        elif isinstance(value, ContextVar):
            self._follow(index, _context_value, None, "")
        elif isinstance(value, property):
            self._attributes(index, ["fget"])
        elif isinstance(value, (type, ModuleType)):
            self._enter_namespace(index, value)
        elif inspect.isroutine(value) and hasattr(value, "__self__"):
            self.names.add(value.__name__)
            if not isinstance(value.__self__, (ModuleType, type(None))):
                self._attributes(index, ["__self__"])
        else:
            self._enter_instance(index, value)

    def _enter_function(self, index: int, function: FunctionType) -> None:
        if is_library(function.__globals__.get("__name__")):
            self._attributes(index, ["__wrapped__"])
            return
        facts = facts_of(function.__code__)
        self.codes |= facts.codes
        self._attributes(index, sorted(self.names & vars(function).keys()))
        if "__name__" in self.names:  # In a tuple, it is not taken for a private attribute's name.
            own = guard.name_of(function, None)
            self._record(Lookup(index, guard.name_of, None, guard.same_atom, own), own, "")
        if self._scope is not None and function.__code__ not in self._scope.ran:
            return
        self.names |= facts.names
        if facts.reflects_on:
            self._reflecting.add(function if facts.reflects_on == {"self"} else None)
            self.names |= facts.strings
            self.optional |= facts.strings
        self.namespaces.add(id(function.__globals__))
        named = sorted(facts.globals & function.__globals__.keys())
        named = [name for name in named if not is_a_stand_in(function.__globals__.get(name))]
        self._items(index, "__globals__", named)
        for position, name in enumerate(function.__code__.co_freevars):
            self._follow(index, guard.get_free, position, name)
        if self._scope:
            for name in imported_by(function.__code__, function.__globals__):
                if not is_library(name):
                    self._follow(index, guard.imported, name)
        defaults = ("__defaults__", "__kwdefaults__")
        self._attributes(index, [name for name in defaults if getattr(function, name)])

    def _enter_namespace(self, index: int, value: type | ModuleType) -> None:
        if value is sys:
            self._attributes(index, ["argv"] if "argv" in self.names else [])
        if is_library(value.__module__ if isinstance(value, type) else value.__name__):
            return
        names = self.names
        if isinstance(value, type):
            # A class that is only the type of something is not being instantiated.
            path = ((self.lookups[i - 1].key, self.labels[i]) for i in self.lineage(index))
            as_type = any("__class__" in step for step in path)
            names = names - {"__init__"} if as_type else names | {"__init__"}
            bases = enumerate(value.__bases__)
            self._items(index, "__bases__", (i for i, b in bases if not is_library(b.__module__)))
            # A member that the class gets later would hide the one that the core has found.
            self._follow(index, guard.lacks, frozenset(names - vars(value).keys()), "")
        if None in self._reflecting and self.names & {"vars", "__dict__"}:
            names = names | {key for key, each in [*vars(value).items()] if _is_data(key, each)}
        self._attributes(index, sorted((names - {"__dict__"}) & vars(value).keys()))
        if self._scope:
            for name in sorted(self._scope.optional - vars(value).keys()):
                self._follow(index, hasattr, name)

    def _enter_instance(self, index: int, value: Any) -> None:
        own = getattr(value, "__dict__", {})
        classes = [cls for cls in ancestry(type(value)) if not is_library(cls.__module__)]
        inherited = {name: member for cls in classes for name, member in vars(cls).copy().items()}
        is_module = isinstance(value, nn.Module)
        if "__getattr__" in inherited:
            self._note_attribute_tables(own)
        # A library's code is not walked, so what it reads and calls is not among the names.
        bases = (cls for cls in ancestry(type(value)) if cls not in (*classes, nn.Module))
        bases = (c for c in bases if value is not self._holder or "flexsn." not in c.__module__)
        is_a_record = isinstance(value, (SimpleNamespace, Namespace))
        stock = any(issubclass(cls, (nn.Module, Distribution)) for cls in bases)
        if stock:
            self.names |= {name for name in inherited if not name.startswith("_")}
        members = (m for cls in classes for m in vars(cls).copy().values())
        methods = (m.fget if isinstance(m, property) else m for m in members)
        reflected = {None, *(inspect.unwrap(m) for m in methods if isinstance(m, FunctionType))}
        # Pruning and weight_norm have hooks that make up the names of the tensors that they read.
        hooks = own.get("_forward_pre_hooks", {}).values() if is_module else ()
        hooked = any(type(hook).__module__.startswith("torch.nn.utils") for hook in hooks)
        everything = (
            stock
            or hooked
            or bool((classes or is_module or is_a_record) and self._reflecting & reflected)
        )

        def named(keys: Iterable[str]) -> list[str]:
            return [key for key in keys if key in self.names or (everything and key[:1] != "_")]

        slotted = [n for n, member in inherited.items() if type(member) is MemberDescriptorType]
        states = self._state_paths_of(value)
        skipped = (*MODULE_TABLES, *states.skipped)
        self._attributes(index, [n for n in named([*own, *slotted]) if n not in skipped])
        for path in states.followed:
            self._path(index, path)
        if is_module:
            self._enter_module(index, value, list if everything else named)
            for table in (t for t in MODULE_TABLES if everything and isinstance(own.get(t), dict)):
                self._record(Lookup(index, getattr, table, *_check_for(own[table])), own[table], "")
        if classes:
            self._attributes(index, ["__class__"])
        for name in sorted((self.names & inherited.keys()) - own.keys()):
            if not hasattr(inherited[name], "__get__"):
                self._follow(index, getattr, name)
            elif own:  # The instance may later get its own.
                self._follow(index, guard.owns, name)
        if hasattr(value, "__dict__"):
            for name in sorted(self.optional - own.keys() - inherited.keys()):
                self._follow(index, hasattr, name)

    def _enter_module(
        self, index: int, module: nn.Module, named: Callable[[Iterable[str]], list[str]]
    ) -> None:
        for table in MODULE_TABLES:
            self._items(index, table, named(key for key, _ in vars(module).get(table, {}).items()))
        if "forward" not in vars(module):
            self._follow(index, guard.owns, "forward")
        if parametrize.is_parametrized(module):
            self._follow(index, caches_parametrizations, None, "")
            if caches_parametrizations():  # The cached tensor is then what the core reads.
                self._attributes(index, named(module.parametrizations.keys()))  # type: ignore[operator, union-attr]
        if id(module) in self._scope.called if self._scope else module is not self._holder:
            self._attributes(index, MODULE_HOOKS)
            if self._scope:
                for name in MODULE_HOOKS:
                    self._follow(0, global_hooks, name, "")


def scope_of(step: Step, ran: set[CodeType]) -> Scope:
    """The scope of a step that has run this code. The attributes with its states are left out."""
    scope = Scope(ran, {}, set(), set(), set(), set())
    if step.attributes is None:
        return scope
    pairs = zip(step.attributes.holders, step.attributes.places, strict=True)
    return scope._replace(states=frozenset((id(holder), place.key) for holder, place in pairs))


def walk_of(step: Step, scope: Scope | None = None) -> Walk:
    return Walk(step.root(), step.holder, scope)


def within_reach(root: tuple[Any, ...], holder: Any, scope: Scope) -> list[Any]:
    """What a core can come to, whichever of its code runs, with all parts of its modules."""
    try:
        values = Walk(root, holder).values
    except Unfusable:  # There are too many, but the code that runs may name fewer.
        values = Walk(root, holder, scope).values
    nets = [value for value in values if isinstance(value, nn.Module)]
    modules = [*nn.ModuleList(nets).modules()]
    tables = [vars(module).get(table) for module in modules for table in MODULE_TABLES]
    return [v for v in (*values, *modules, *tables) if not isinstance(v, (*ATOMS, tuple, Tensor))]
