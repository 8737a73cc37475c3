"""Rewrites a `Guard` into one that Dynamo can trace, and so turn into guards."""

import gc
import inspect
import logging
import operator
from collections.abc import Callable, Iterable, Sequence
from types import CellType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from torch.nn import Module

from flexsn.capture.guard import (
    Guard,
    Lookup,
    get_free,
    is_logged,
    lacks,
    maxlen_of,
    same_atom,
    same_float,
    same_tensor_kind,
    same_tensor_values,
)
from flexsn.capture.origin import is_library
from flexsn.host.private_torch import RELEASE, add_global_guard, add_guard, guard_scalar

# Dynamo takes these for tensors, and cannot guard their values.
NUMPY = (np.ndarray, np.generic)
# Dynamo stops specialising on a float once it has seen two values at the end of the same path.
# So what it cannot reach from the core gets a lasting name here.
_anchors = SimpleNamespace()


def _anchored(owner: object, way_in: object) -> str:
    name = f"anchor{id(owner)}"
    vars(_anchors).setdefault(name, (owner, way_in))
    return name


def _reader(cell: CellType) -> Callable[[], Any]:
    """Once Dynamo has seen a cell as an object, it can no longer inline a function that has it."""
    return FunctionType((lambda: cell).__code__, globals(), closure=(cell,))


def _free(function: FunctionType, place: tuple[int, str]) -> Any:
    if id(function) != place[0]:
        raise LookupError
    return getattr(_anchors, place[1])[1]()


def _held(_: Any, place: tuple[str, Any, Any]) -> Any:
    way_in = getattr(_anchors, place[0])[1]
    return way_in() if place[1] is get_free else place[1](way_in, place[2])


def _class_entry(_: Any, place: tuple[str, str]) -> Any:
    return getattr(_anchors, place[0])[1][place[1]]


def _inherited(tables: Sequence[Any], name: str) -> Any:
    """A class's attribute. Dynamo in torch 2.7 cannot read that of an `autograd.Function`."""
    for table in tables:
        if name in table:
            return table[name]
    raise LookupError


def _itself(_: Any, value: Any) -> Any:
    return value


def _unchecked(value: Any, _: Any) -> bool:
    return True


def _looked_at(value: Any, _: Any) -> bool:
    id(value)  # This is what makes Dynamo guard an identity. `is` does not.
    return True


def _identical(value: Any, expected: Any) -> bool:
    return _looked_at(value, expected) and value is expected


def _guarded_float(value: Any, expected: str) -> bool:
    """Negated, because `guard_scalar` refuses the lazy form in which Dynamo may hold a float.

    And negated back before it is guarded, because a symbolic zero has no sign.
    """
    return type(value) is float and same_float(guard_scalar(operator.neg(-value)), expected)


def _is_opaque(value: Any) -> bool:
    """Dynamo can guard the identity of these, but cannot compare them all."""
    if isinstance(value, FunctionType):
        return is_library(value.__module__)
    if inspect.isroutine(value):
        return isinstance(getattr(value, "__self__", None), (type, ModuleType, type(None)))
    return isinstance(value, (type, ModuleType, logging.Logger))


def _rerouted(lookup: Lookup, holder: Any, value: Any) -> Lookup:
    """The lookup with another way to its value, if Dynamo cannot look into its holder."""
    if lookup.get is get_free:
        cell = holder.__closure__[lookup.key]
        return lookup._replace(get=_free, key=(id(holder), _anchored(cell, _reader(cell))))
    if isinstance(holder, type) and vars(holder).get(lookup.key) is value:
        # The dictionary itself, as Dynamo refuses its proxy once any dictionary has been changed.
        (table,) = gc.get_referents(vars(holder))
        return lookup._replace(get=_class_entry, key=(_anchored(holder, table), lookup.key))
    # Dynamo takes the one for None, and refuses the other.
    if lookup.get in (maxlen_of, is_logged):
        return lookup._replace(get=_itself, key=value)
    if _is_opaque(holder) and not isinstance(holder, ModuleType):
        return lookup._replace(get=_itself, key=value)
    return lookup


def _rechecked(lookup: Lookup, value: Any) -> Lookup:
    """The lookup with a check that Dynamo can make a guard of, or with none."""
    if isinstance(value, NUMPY) or (lookup.get is _itself and _is_opaque(value)):
        return Lookup(0, _itself, value if isinstance(value, ModuleType) else None, _unchecked, 0)
    if _is_opaque(value):
        return lookup._replace(same=_looked_at, expected=0)
    if lookup.same is same_tensor_values:
        return lookup._replace(same=same_tensor_kind, expected=lookup.expected[0])
    if lookup.same is same_float:
        return lookup._replace(same=_guarded_float)
    return lookup._replace(same=_identical) if lookup.same is operator.is_ else lookup


def traceable(
    guard: Guard, values: Sequence[Any], root_of: Callable[[Any], Any], kept: Iterable[int]
) -> Guard:
    """`values` are what the guard reads now, and `root_of` gives a layer's root.

    The values at `kept` are used by the caller.
    """
    if RELEASE >= (2, 13):
        # Dynamo cannot guard these itself.
        apart = [
            (each, values[each.parent] if each.get is lacks else None)
            for each in guard.lookups
            if each.get in (is_logged, lacks)
        ]
        if apart:
            add_global_guard(
                lambda: all(each.get(holder, each.key) == each.expected for each, holder in apart)
            )
        pairs = zip(guard.lookups, values[1:], strict=True)
        checks = (_rechecked(_rerouted(lookup, values[lookup.parent], v), v) for lookup, v in pairs)
        return guard._replace(lookups=tuple(checks))
    # Before that, Dynamo cannot look into code. So the guard runs as it is before each call, and
    # only the last step to each tensor, symbol and module's number is traced.
    lookups, holders = list(guard.lookups), {}
    for index, lookup in enumerate(guard.lookups, 1):
        holder, plain = values[lookup.parent], lookup.same in (same_atom, same_float)
        if lookup.parent == 0 and lookup.key == 1:  # The static inputs.
            continue
        if not (
            index in (*guard.tensors, *guard.symbols) or (plain and isinstance(holder, Module))
        ):
            lookups[index - 1] = Lookup(0, _itself, None, _unchecked, 0)
        elif holder is not values[0][1]:
            free = lookup.get is get_free
            way_in = _reader(holder.__closure__[lookup.key]) if free else holder
            name, holders[lookup.parent] = _anchored(way_in, way_in), holder
            if isinstance(holder, type) and lookup.get is getattr:
                name = _anchored(holder.__mro__, tuple(map(vars, holder.__mro__)))
                lookup = lookup._replace(get=_inherited)
            lookups[index - 1] = lookup._replace(
                parent=0, get=_held, key=(name, lookup.get, lookup.key)
            )
            lookups[index - 1] = _rechecked(lookups[index - 1], values[index])
    for index in kept:
        name, holders[index] = _anchored(anchor := [values[index]], anchor), values[index]
        lookups[index - 1] = Lookup(0, _held, (name, operator.getitem, 0), _unchecked, 0)

    def holds(layer: Any) -> bool:
        now = guard.check(root_of(layer))
        return now is not None and all(now[index] is holder for index, holder in holders.items())

    add_guard("owner", holds)
    return guard._replace(lookups=tuple(lookups), distinct=())
