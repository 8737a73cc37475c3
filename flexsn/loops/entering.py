"""What rewritten code calls: to begin a compiled call, and to offer a loop inside one.

Dynamo traces the functions that decide. It breaks its graph for those that do the work.
"""

import contextlib
import functools
from builtins import locals
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn

from flexsn.capture.pausing import profiled_by
from flexsn.errors import FusionError, Unfusable
from flexsn.host import private_script
from flexsn.host.private_torch import (
    enter_in_graph,
    entered_in_graph,
    is_dynamo_active,
    may_break_graph,
    not_compiled_alone,
    unseen_by_dynamo,
)
from flexsn.loops.calls import MARK, Call, Model, inside, switch_to, thread
from flexsn.loops.finding import ENTRIES, Search, Watch, can_watch, functions_in, report_script
from flexsn.loops.loop import Loop, is_tracing_a_loop
from flexsn.loops.resting import Rest
from flexsn.loops.rewriting import by_key, rewrite
from flexsn.loops.stacking import joined
from flexsn.scanning.surroundings import is_disabled, is_tracing

__all__ = ["joined", "locals"]


class Entrance:
    """A module or a function by which the calls of a compiled model may come in."""

    def __init__(self, model: Model, is_root: bool) -> None:
        self.model, self.is_root = model, is_root  # The root is what `compile` was given.
        self.watched: set[Any] = set()  # The kinds of call that need no more watching.


@not_compiled_alone
def starts_a_call(key: str, owner: Any) -> bool:
    """Whether this call of a method begins a compiled call."""
    if not torch.compiler.is_dynamo_compiling() and thread.is_resting:
        return False
    entrance = getattr(owner, MARK, None) if isinstance(owner, nn.Module) else None
    return entrance is not None and hasattr(by_key, key) and must_enter(entrance)


@not_compiled_alone
def must_enter(entrance: Entrance) -> bool:
    if not torch.compiler.is_dynamo_compiling():
        call, model = thread.call, entrance.model
        if thread.is_resting or (call is not None and call.model is model) or is_tracing():
            return False
        return model.rest is not None or not is_disabled()  # `run` asks when a rest has ended.
    if is_disabled():
        return False
    if not may_break_graph():
        enter_in_graph(entrance.model.strict)
    return may_break_graph() and not thread.is_in_a_call


@not_compiled_alone
def is_in_a_call() -> bool:
    if (not torch.compiler.is_dynamo_compiling() and thread.is_resting) or is_disabled():
        return False
    if torch.compiler.is_dynamo_compiling():
        return thread.is_in_a_call or entered_in_graph() is not None
    return is_tracing_a_loop() if is_tracing() else thread.is_in_a_call


@not_compiled_alone
def offered_to(key: str) -> Loop | None:
    """An inner function may outlive the call that made it, and even its `Loop`."""
    reference = getattr(by_key, key, None)
    return reference() if reference is not None and is_in_a_call() else None


@not_compiled_alone
def is_noting(key: str) -> bool:
    return not torch.compiler.is_dynamo_compiling() and offered_to(key) is not None


def noted(key: str, owner: Any, sources: tuple[Any, ...], values: Any) -> Iterable[Any]:
    """The items of a comprehension that cannot be compiled, which warns if it is a time loop."""
    loop = getattr(by_key, key)()
    items, _ = loop.run(owner, sources, dict(values))
    return loop.items(sources) if items is None else items


@not_compiled_alone
def run_call(key: str, owner: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
    function = getattr(by_key, key)().function
    return run(getattr(owner, MARK), function, (owner, *args), kwargs)


@not_compiled_alone
def run(entrance: Entrance, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    """Call a function inside a compiled call. Dynamo compiles that function, but not this one."""
    if torch.compiler.is_dynamo_compiling():
        return _run_between_graphs(entrance, function, args, kwargs)
    model, under_dynamo = entrance.model, is_dynamo_active()
    if (rest := model.rest) is not None:
        if not under_dynamo and thread.call is None and rest.covers(function, args, kwargs):
            thread.is_resting = True
            try:
                return function(*args, **kwargs)
            finally:
                thread.is_resting = False
        model.rest = None
        if is_disabled():
            return function(*args, **kwargs)
    module = _module_in(args)
    if not (under_dynamo or model.runs_scripts) and _kind_of(function, module) in entrance.watched:
        declined, accepted = thread.declined, thread.accepted
        before = switch_to(Call(model, module, thread.call))
        try:
            return function(*args, **kwargs)
        finally:
            switch_to(before)
            may_rest = thread.declined > declined and thread.accepted == accepted
            model.rest = Rest(function, args, kwargs) if may_rest else None
    end = _begin(entrance, function, args, kwargs, under_dynamo)
    try:
        result = function(*args, **kwargs)
    except BaseException:
        end(False)
        raise
    end(True)
    return result


@torch.compiler.disable(recursive=False)
def _run_between_graphs(*args: Any) -> Any:
    return run(*args)


def _module_in(args: Any) -> nn.Module | None:
    return args[0] if args and isinstance(args[0], nn.Module) else None


def _kind_of(function: Any, module: nn.Module | None, under_dynamo: bool = False) -> Any:
    """The first call of each kind is watched."""
    training = module is not None and module.training
    return function.__code__, training, torch.is_grad_enabled(), under_dynamo


@unseen_by_dynamo
def _begin(
    entrance: Entrance, function: Any, args: Any, kwargs: Any, under_dynamo: bool
) -> Callable[[bool], None]:
    """It gives the function that ends the call, which is told whether the call has returned."""
    module = _module_in(args)
    call, watch = Call(entrance.model, module, thread.call), None
    kind = _kind_of(function, module, under_dynamo)
    stack, is_new = contextlib.ExitStack(), kind not in entrance.watched
    if is_new:
        search = Search()
        search.from_call(function, [*args, *kwargs.values()])
        if can_watch() and not (under_dynamo or torch.compiler.is_compiling()):
            watch = Watch(call, search)
    stack.enter_context(inside(call))
    if not under_dynamo and (is_new or call.model.runs_scripts):
        stack.enter_context(private_script.intercepted(functools.partial(_run_script, call)))
    if watch is not None:
        stack.enter_context(profiled_by(watch.on_event))

    def end(has_returned: bool) -> None:
        stack.close()
        if has_returned and watch is not None:
            watch.report()
            call.model.was_late = watch.was_late
            if entrance.is_root and not watch.was_late and _is_whole(entrance, module, function):
                check_time_was_met(call.model, getattr(function, "__qualname__", "The model"))
        if has_returned and not (watch is not None and watch.was_late):
            entrance.watched.add(kind)

    return unseen_by_dynamo(end) if under_dynamo else end


def _is_whole(entrance: Entrance, module: nn.Module | None, function: Any) -> bool:
    """Whether the function is the model itself, and not a method such as `reset`."""
    if getattr(module, MARK, None) is not entrance:
        return True
    return any(function in functions_in(getattr(module, name)) for name in ENTRIES)


def check_time_was_met(model: Model, name: str) -> None:
    if model.has_met_time:
        return
    refusal = Unfusable(
        f"{name} ran without any time loop or flexsn layer, so nothing was compiled",
        advice="If the loop over time is outside, as in the training script, put it in a function "
        "and compile that. flexsn.explain() lists the loops that were not taken for time loops.",
    )
    if model.strict:
        raise FusionError(f"With strict=True: {refusal}")
    model.warn(str(refusal))


def _run_script(
    call: Call, script: Any, proceed: Callable[..., Any], args: Any, kwargs: Any
) -> Any:
    """A scripted function with a loop runs as the Python that it was made from."""
    if not private_script.has_a_scripted_loop(script):
        return proceed(args, kwargs)
    call.model.runs_scripts = True
    python = private_script.source_of(script)
    rewriting = python and rewrite(private_script.scripted_from(script))
    if python and rewriting and rewriting.refusal is None:
        return python(*args, **kwargs)
    report_script(call, script.name, None)
    return proceed(args, kwargs)
