"""Torch's private interfaces to the functions that `torch.jit.script` has compiled."""

import contextlib
import dis
import functools
import threading
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType
from typing import Any

from torch import Tensor

from flexsn.host.private_torch import ScriptModule, _find, tree_map_only

_ScriptFunction: Any = _find("_C:ScriptFunction")
_CALL = _ScriptFunction and vars(_ScriptFunction).get("__call__")
_SCRIPTED = _find("jit._state:_jit_caching_layer", {})  # By Python function: its script's name.
_HAS_A_LOOP = "_flexsn_has_a_loop"
_CONSTANT_PACKAGES = ("torch", "math")


# It gets the scripted function, a function of `args` and `kwargs` that goes on, and those two.
Handler = Callable[[Any, Callable[[Any, Any], Any], Any, Any], Any]
_lock = threading.Lock()
_handlers: list[tuple[int, Handler]] = []  # With the thread that each is active in.


def _handled(script: Any, handlers: list[Handler], args: Any, kwargs: Any) -> Any:
    if not handlers:
        return _CALL(script, *args, **kwargs)
    return handlers[-1](script, functools.partial(_handled, script, handlers[:-1]), args, kwargs)


def _call(script: Any, /, *args: Any, **kwargs: Any) -> Any:
    own = [handler for thread, handler in _handlers if thread == threading.get_ident()]
    return _handled(script, own, args, kwargs)


@contextlib.contextmanager
def intercepted(handler: Handler) -> Iterator[None]:
    """Give a handler this thread's calls of scripted functions, which no function mode sees."""
    entry = threading.get_ident(), handler
    with _lock:
        _handlers.append(entry)
        if _CALL is not None:
            _ScriptFunction.__call__ = _call
    try:
        yield
    finally:
        with _lock:
            _handlers.remove(entry)
            if _CALL is not None and not _handlers:
                _ScriptFunction.__call__ = _CALL


def is_scripted(value: Any) -> bool:
    return type(value) is _ScriptFunction


def has_a_scripted_loop(value: Any) -> bool:
    """Whether it is a scripted function or module with a loop."""
    if not isinstance(value, (_ScriptFunction or (), ScriptModule)):
        return False
    if _HAS_A_LOOP not in vars(value):
        graph = getattr(value, "inlined_graph", None)
        vars(value)[_HAS_A_LOOP] = graph is not None and bool(graph.findNode("prim::Loop"))
    return vars(value)[_HAS_A_LOOP]


def scripted_from(value: Any) -> Any:
    """The Python function that a scripted one was made from. For anything else it is None."""
    source = vars(value).get("_torchdynamo_inline") if is_scripted(value) else None
    return source if isinstance(source, FunctionType) else None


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
    source = scripted_from(function)
    if source is None or _SCRIPTED.get(source) != function.qualified_name:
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
