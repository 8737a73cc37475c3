"""`Guard.check` as straight-line Python, which is faster."""

import math
import operator
import re
from collections.abc import Callable
from keyword import iskeyword
from typing import Any

from flexsn.capture import guard
from flexsn.capture.guard import Guard, Slot
from flexsn.host.private_torch import GLOBAL_HOOKS, MODULE_HOOKS, global_hooks

Check = Callable[[Any], list[Any] | None]
_MAX_SLOTS = 2000  # Python takes long to compile more.

_GETTERS: dict[Any, str] = {
    operator.getitem: "{parent}[{key}]",
    guard.get_free: "{parent}.__closure__[{key}].cell_contents",
    global_hooks: "GLOBAL_HOOKS.get('_global{name}', ())",
}
_TESTS: dict[Any, str] = {
    None: "{value} is v{literal}",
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


def _getter(slot: Slot) -> str:
    if slot.get is getattr and _ATTRIBUTE.fullmatch(slot.key) and not iskeyword(slot.key):
        return "{parent}.{name}"
    if slot.get is operator.getitem and type(slot.key) in (int, str):
        return "{parent}[{name!r}]"
    return _GETTERS.get(slot.get, _ANY_GETTER)


def _test(slot: Slot) -> str:
    """It is empty if the value cannot fail."""
    if slot.same is guard.same_keys and not slot.expected:
        is_hooks = slot.get in (getattr, global_hooks) and slot.key in MODULE_HOOKS
        return "not {value}" if is_hooks else "len({value}) == 0"
    if slot.same is isinstance and slot.get is getattr and slot.key in _TYPED_BY_PYTHON:
        return ""
    if slot.same is guard.same_float and 0 < abs(float(slot.expected)) < math.inf:
        return "type({value}) is float and {value} == {literal}"  # Only it has this text.
    return _TESTS.get(slot.same, _ANY_TEST)


def unrolled(checked: Guard) -> Check:
    if len(checked.slots) > _MAX_SLOTS:
        return checked.check
    lines, namespace = [], dict[str, Any](ERRORS=guard.ERRORS, GLOBAL_HOOKS=GLOBAL_HOOKS)
    values = ["None" if i in checked.unread else f"v{i}" for i in range(len(checked.slots) + 1)]
    lacking: dict[int, set[str]] = {}  # By object: the attributes that it must not have of its own.
    for index, slot in enumerate(checked.slots, 1):
        if slot.get is guard.owns and slot.expected is False:
            lacking.setdefault(slot.parent, set()).add(slot.key)
            values[index] = "False"
            continue
        # The code names each field of the slot, or has the key or the expected value spelt out.
        names = {field: f"{field}{index}" for field in slot._fields}
        namespace.update(zip(names.values(), slot, strict=True))
        names |= {"parent": f"v{slot.parent}", "value": f"v{index}"}
        lines.append(f"v{index} = {_getter(slot).format(name=slot.key, **names)}")
        if test := _test(slot).format(literal=slot.expected, **names):
            lines.append(f"if not ({test}): return None")
    for index, keys in lacking.items():
        namespace[f"lacking{index}"] = frozenset(keys)
        lines.append(f"if not v{index}.__dict__.keys().isdisjoint(lacking{index}): return None")
    for group in checked.distinct:
        identities = ", ".join(f"id(v{index})" for index in group)
        lines.append(f"if len({{{identities}}}) < {len(group)}: return None")
    body = "\n        ".join([*lines, f"return [{', '.join(values)}]"])
    exec(
        f"def check(v0):\n    try:\n        {body}\n    except ERRORS:\n        return None",
        namespace,
    )
    return namespace["check"]
