"""A network of single-step modules as the core of a scan, for `multi_step_forward`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from flexsn.dispatch import route
from flexsn.dispatch.call import CompiledStep
from flexsn.dispatch.refusal import fall_back
from flexsn.dispatch.staging import stage_for_dynamo
from flexsn.host.private_torch import RELEASE
from flexsn.modules.base import ScanModule
from flexsn.specialize.cache import Cache
from flexsn.stepping.step import Signature, Step, WithSpec
from flexsn.stepping.trees import flat_outputs, one_spec, tree_of

Stage = Callable[..., Any]
_FUNCTION_STAGE = (
    "under torch.compile, its step is a function and not a module",
    "Pass the module itself, or make the function the `forward` of one.",
)

# By a network's first module, or a function's code: people make a new list or lambda for each call.
_caches: "WeakKeyDictionary[Any, Cache]" = WeakKeyDictionary()


def _cache_of(stages: Sequence[Stage]) -> Cache:
    first = getattr(stages[0], "__self__", stages[0]) if stages else None
    while isinstance(first, nn.Module) and (child := next(first.children(), None)) is not None:
        first = child
    key = first if isinstance(first, nn.Module) else getattr(first, "__code__", type(first))
    if key not in _caches:
        _caches[key] = Cache(entries_per_key=8)
    return _caches[key]


def _through(stages: tuple[Stage, ...], x: Any) -> Any:
    for stage in stages:
        x = stage(x)
    if isinstance(x, Tensor) or _is_flat(x):
        return x
    spec, outputs = flat_outputs(x)
    return WithSpec(outputs, spec)


def _is_flat(outputs: Any) -> bool:
    """Such outputs are returned as a plain tuple, or as a tensor if there is just one."""
    if not isinstance(outputs, (tuple, list)):
        return False
    keeps_its_names = hasattr(outputs, "_fields") and len(outputs) > 1
    return not keeps_its_names and all([isinstance(y, Tensor) for y in outputs])  # noqa: C419


def _modules_in(stages: Sequence[Stage]) -> list[nn.Module]:
    return [module for net in stages if isinstance(net, nn.Module) for module in net.modules()]


@torch.compiler.assume_constant_result
def _stage_from(strict: bool, args: tuple[Any, ...], *stages: Stage) -> str:
    return stage_for_dynamo(_compiled(stages, _modules_in(stages), strict), *args)


def _stage(stages: tuple[Stage, ...], strict: bool, *args: Any) -> str:
    """Dynamo gives a function the real modules only if they are arguments of their own."""
    return _stage_from(strict, args, *stages)


def _compiled(stages: tuple[Stage, ...], modules: list[nn.Module], strict: bool) -> CompiledStep:
    signature = Signature("multi_step_forward", ("x",), 1, 1)
    step = Step(functools.partial(_through, stages), signature, widens=False, specs=[])
    compiling = torch.compiler.is_dynamo_compiling()
    looped = any([isinstance(m, ScanModule) and m._backend == "torch" for m in modules])  # noqa: C419
    backend = "torch" if looped or (compiling and RELEASE < (2, 13)) else "auto"
    cache: Any = None if compiling else _cache_of(stages)  # Nothing that Dynamo traces uses it.
    stage = functools.partial(_stage, stages, strict)
    return CompiledStep(
        step, backend, strict, cache, stages, stage, functools.partial(_cache_of, stages)
    )


def run_network(stages: tuple[Stage, ...], x_seq: Tensor, strict: bool) -> Any:
    """The output sequences of the stages, which are called in turn at each step."""
    modules = _modules_in(stages)
    compiled = _compiled(stages, modules, strict)
    for layer in () if torch.compiler.is_compiling() else modules:
        if getattr(layer, "step_mode", "s") == "m":
            compiled.cache.warn(
                f"multi_step_forward feeds single steps to a {type(layer).__name__} with "
                "step_mode='m', which takes their first dimension for time. Set step_mode='s'."
            )
    # Dynamo hands out real modules to trace, but a function may exist only in its own trace.
    is_fused_by_dynamo = torch.compiler.is_dynamo_compiling() and compiled.backend != "torch"
    if is_fused_by_dynamo and not all([isinstance(stage, nn.Module) for stage in stages]):  # noqa: C419
        outputs = fall_back(compiled, [x_seq], [], _FUNCTION_STAGE)[0]
    else:
        outputs = (route.replay(compiled, [x_seq], []) or route.run(compiled, [x_seq], []))[0]
    if compiled.step.specs:
        return tree_of(one_spec(compiled.step.specs), outputs)
    return outputs[0] if len(outputs) == 1 else tuple(outputs)
