"""`Guard.check` as straight-line Python, which is faster."""

import math
import operator
import re
from collections.abc import Callable, Sequence
from keyword import iskeyword
from typing import Any

from torch import Tensor

from flexsn.capture import guard
from flexsn.capture.guard import Guard, Lookup
from flexsn.host.generated import Source
from flexsn.host.private_torch import (
    GLOBAL_HOOKS,
    MODULE_HOOKS,
    global_hooks,
    tensor_guard,
)

Check = Callable[[Any], list[Any] | None]
_MAX_LOOKUPS = 2000  # Python takes long to compile more.

_GETTERS: dict[Any, str] = {
    operator.getitem: "{parent}[{key}]",
    guard.get_free: "{parent}.__closure__[{key}].cell_contents",
    guard.lacks: "{key}.isdisjoint({parent}.__dict__)",
    global_hooks: "{hooks}.get('_global{name}', ())",
}
_TESTS: dict[Any, str] = {
    None: "{value} is {earlier}",
    isinstance: "isinstance({value}, {expected})",
    guard.same_type: "type({value}) is {expected}",
    guard.same_code: "{value}.__code__ is {expected}",
    guard.same_keys: "tuple({value}) == {expected}",
    guard.same_length: "type({value}) is {expected}[0] and len({value}) == {literal[1]}",
    guard.same_float: "type({value}) is float and repr({value}) == {expected}",
}
_TYPED_BY_PYTHON = ("__globals__", "__bases__")  # They are always a dictionary and a tuple.
_ATTRIBUTE = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_ANY_GETTER = "{get}({parent}, {key})"
_ANY_TEST = "{value} is {expected} or {same}({value}, {expected})"


def _getter(lookup: Lookup) -> str:
    if lookup.get is getattr and _ATTRIBUTE.fullmatch(lookup.key) and not iskeyword(lookup.key):
        return "{parent}.{name}"
    if lookup.get is operator.getitem and type(lookup.key) in (int, str):
        return "{parent}[{name!r}]"
    return _GETTERS.get(lookup.get, _ANY_GETTER)


def _test(lookup: Lookup) -> str:
    """It is empty if the value cannot fail."""
    if lookup.same is guard.same_keys and not lookup.expected:
        is_hooks = lookup.get in (getattr, global_hooks) and lookup.key in MODULE_HOOKS
        return "not {value}" if is_hooks else "len({value}) == 0"
    if lookup.same is isinstance and lookup.get is getattr and lookup.key in _TYPED_BY_PYTHON:
        return ""
    if lookup.same is guard.same_float and 0 < abs(float(lookup.expected)) < math.inf:
        return "type({value}) is float and {value} == {literal}"  # Only it has this text.
    return _TESTS.get(lookup.same, _ANY_TEST)


def alike_in(source: Source, names: Sequence[str], tensors: Sequence[Tensor | None]) -> str:
    """An expression for whether the named values are like the tensors, or None as they are."""
    tests = (
        f"{name} is None"
        if tensor is None
        else f"{source.constant('alike', tensor_guard(tensor))}({name})"
        for name, tensor in zip(names, tensors, strict=True)
    )
    return " and ".join(tests) or "True"


def guard_on(tensors: Sequence[Tensor | None]) -> Callable[..., bool]:
    source, names = Source("are_alike"), [f"tensor{i}" for i in range(len(tensors))]
    source.lines.append(f"return {alike_in(source, names, tensors)}")
    return source.function(names)


def unrolled(checked: Guard, without_tensors: bool = False) -> Check:
    """`without_tensors` leaves it to the caller to check the kinds of the tensors that are read."""
    if len(checked.lookups) > _MAX_LOOKUPS:
        return checked.check
    source, lines = Source("check"), list[str]()
    values = [f"v{i}" for i in range(len(checked.lookups) + 1)]
    hooks = source.constant("hooks", GLOBAL_HOOKS)
    lacking: dict[int, set[str]] = {}  # By object: the attributes that it must not have of its own.
    for index, lookup in enumerate(checked.lookups, 1):
        if lookup.get is guard.owns and lookup.expected is False:
            lacking.setdefault(lookup.parent, set()).add(lookup.key)
            values[index] = "False"
            continue
        if lookup.get is global_hooks and lookup.same is None:  # Each module has asked for them.
            values[index] = values[lookup.expected]
            continue
        # The code names each field of the lookup, or has the key or the expected value spelt out.
        names = {field: source.constant(field, value) for field, value in lookup._asdict().items()}
        names |= {"parent": values[lookup.parent], "value": values[index], "hooks": hooks}
        names |= {"earlier": values[lookup.expected]} if lookup.same is None else {}
        lines.append(f"v{index} = {_getter(lookup).format(name=lookup.key, **names)}")
        is_left = (
            without_tensors and lookup.same is guard.same_tensor_kind and index in checked.tensors
        )
        if not is_left and (test := _test(lookup).format(literal=lookup.expected, **names)):
            lines.append(f"if not ({test}): return None")
    for index, keys in lacking.items():
        names_of_own = f"{values[index]}.__dict__.keys()"
        lines.append(
            f"if not {names_of_own}.isdisjoint({source.constant('own', keys)}): return None"
        )
    for group in checked.distinct:
        identities = ", ".join(f"id({values[index]})" for index in group)
        lines.append(f"if len({{{identities}}}) < {len(group)}: return None")
    symbols = ", ".join(values[index] for index in checked.symbols)
    for assumption in checked.assumptions:
        lines.append(f"if not {source.constant('holds', assumption)}([{symbols}]): return None")
    kept = ("None" if index in checked.unread else name for index, name in enumerate(values))
    lines.append(f"return [{', '.join(kept)}]")
    errors = source.constant("errors", guard.ERRORS)
    source.lines = ["try:", *(f"    {line}" for line in lines), f"except {errors}: return None"]
    return source.function(["v0"])
