"""What a core's signature tells: its name, the names of its arguments, and how many it takes."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import nn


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
