"""Torch's private interfaces to the functions that `torch.jit.script` has compiled."""

import dis
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

from torch import Tensor

from flexsn.host.private_torch import _find, tree_map_only

_ScriptFunction: Any = _find("_C:ScriptFunction")
_CALL = _ScriptFunction and vars(_ScriptFunction).get("__call__")
_SCRIPTED = _find("jit._state:_jit_caching_layer", {})  # By Python function: its script's name.
_CONSTANT_PACKAGES = ("torch", "math")


def run_script(function: Any, *args: Any, **kwargs: Any) -> Any:
    """Call it as torch does, whatever has replaced that."""
    return _CALL(function, *args, **kwargs)


def replace_script_call(replacement: Callable[..., Any] | None) -> None:
    """A function mode does not see these calls. None puts torch's own back."""
    if _CALL is not None:
        _ScriptFunction.__call__ = replacement or _CALL


def _is_constant(value: Any) -> bool:
    if isinstance(value, _ScriptFunction):
        return True
    module = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
    return str(module).partition(".")[0] in _CONSTANT_PACKAGES


def source_of(function: Any) -> Callable[..., Any] | None:
    """The Python function that was scripted, if it must still do what the script does.

    A script has the values that its global names had at the time, and a traced function has far
    more built in.
    """
    source = getattr(function, "_torchdynamo_inline", None)
    if not isinstance(source, FunctionType) or _SCRIPTED.get(source) != function.qualified_name:
        return None
    names = [step.argval for step in dis.get_instructions(source) if step.opname == "LOAD_GLOBAL"]
    named = [source.__globals__[name] for name in names if name in source.__globals__]
    named += [cell.cell_contents for cell in source.__closure__ or ()]
    if "is_scripting" in source.__code__.co_names or not all(map(_is_constant, named)):
        return None
    parameters = function.schema.arguments
    floats = {parameter.name for parameter in parameters if "float" in str(parameter.type)}

    def call(*args: Any, **kwargs: Any) -> Any:
        # A script gets its own copy of a list, and a float for an integer where it asks for one.
        given = {**dict(zip((each.name for each in parameters), args, strict=False)), **kwargs}
        given = tree_map_only(Tensor, lambda tensor: tensor, given)
        return source(**given | {n: tree_map_only(int, float, given[n]) for n in floats & {*given}})

    return call
