"""Makes a core, which takes and gives flat lists of tensors, of a step that works on trees."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from flexsn.dispatch.driver import Unsettled
from flexsn.errors import Unfusable
from flexsn.host.generated import Source
from flexsn.stepping.step import Signature, Step, WithSpec
from flexsn.stepping.trees import TreeSpec, count, gather, spec_of, tensors_of, tree_of

TreeStep = Callable[[Any, Any], tuple[Any, Any]]


class Sealed:
    """Plain data that a guard compares as a whole, where it would walk through a tuple."""

    __slots__ = ("_value",)

    def __init__(self, value: Any) -> None:
        self._value = value

    def open(self) -> Any:
        return self._value


@functools.lru_cache(maxsize=1024)
def _sealed(value: Any, text: str) -> Sealed:
    return Sealed(value)


def sealed(value: Any) -> Sealed:
    """The same object for equal values. Their text tells 1 from 1.0 and from True."""
    return _sealed(value, repr(value))


def _core(step: TreeStep, specs: Sealed, *tensors: Tensor) -> WithSpec:
    carry_spec, x_spec = specs.open()
    states = tensors[len(tensors) - count(carry_spec) :]
    carry, y = step(tree_of(carry_spec, states), tree_of(x_spec, tensors))
    nexts: list[Tensor] = []
    if not gather(carry_spec, carry, nexts):
        raise Unsettled(
            "what it carries from step to step keeps changing its structure, or a number in it",
            advice="Carry only tensors, in containers that keep their length.",
        )
    if (spec := spec_of(y)) is None:
        raise Unfusable("it puts out something other than tensors", advice="Put out tensors.")
    outputs = tensors_of(spec, y)
    if not outputs and not nexts:  # A kernel needs a result, and the treespec will ignore this one.
        outputs.append(torch.zeros_like(tensors[0]))
    return WithSpec([*outputs, *nexts], spec)


def _names(spec: TreeSpec, name: str) -> Iterator[str]:
    """A name for each tensor, for the generated code."""
    if len(spec) == 1:
        yield name
    elif len(spec) == 3:
        kind, keys, specs = spec
        for key, part in zip(getattr(kind, "_fields", ()) or keys, specs, strict=True):
            is_name = isinstance(key, str) and key.isidentifier()
            yield from _names(part, key.strip("_") or name if is_name else name)


def _signature(name: str, specs: Sealed) -> Signature:
    carry_spec, x_spec = specs.open()
    names = (*([*_names(x_spec, "x")] or ["x"]), *_names(carry_spec, "carry"))
    return Signature(name, names, len(names), len(names))


def _spelt(spec: TreeSpec, source: Source, leaves: Iterator[str]) -> str:
    """An expression that makes a tree of this treespec."""
    if len(spec) < 3:
        return next(leaves) if len(spec) == 1 else source.constant("value", spec[1])
    kind, keys, specs = spec
    make, parts = source.constant("kind", kind), [_spelt(part, source, leaves) for part in specs]
    if issubclass(kind, dict):
        pairs = (
            f"{source.constant('key', k)}: {part}" for k, part in zip(keys, parts, strict=True)
        )
        return f"{make}({{{', '.join(pairs)}}})"
    return (
        f"{make}({', '.join(parts)})"
        if hasattr(kind, "_fields")
        else f"{make}([{', '.join(parts)}])"
    )


def _taken_apart(spec: TreeSpec, source: Source, name: str) -> Iterator[str]:
    """Add lines that return None unless a variable has this treespec, and name its tensors."""
    if len(spec) == 1:
        source.lines.append(
            f"if not isinstance({name}, {source.constant('kind', Tensor)}): return None"
        )
        yield name
    elif len(spec) == 2:
        kind, value = (
            source.constant("kind", type(spec[1])),
            source.constant("value", repr(spec[1])),
        )
        source.lines.append(
            f"if type({name}) is not {kind} or repr({name}) != {value}: return None"
        )
    else:
        kind, keys = source.constant("kind", spec[0]), source.constant("keys", spec[1])
        differs = (
            f"tuple({name}) != {keys}"
            if issubclass(spec[0], dict)
            else f"len({name}) != {len(spec[1])}"
        )
        source.lines.append(f"if type({name}) is not {kind} or {differs}: return None")
        for position, part in enumerate(spec[2]):
            source.lines.append(f"{(item := source.fresh('item'))} = {name}[{keys}[{position}]]")
            yield from _taken_apart(part, source, item)


class TreeSpecs:
    """Those of a scan's carry and inputs, with straight-line code that flattens and builds them."""

    def __init__(self, name: str, carry_spec: TreeSpec, x_spec: TreeSpec) -> None:
        self.carry_spec, self._sealed = carry_spec, sealed((carry_spec, x_spec))
        self._signature = _signature(name, self._sealed)
        source = Source("flatten")
        carry, x = (
            ", ".join(_taken_apart(*each))
            for each in ((carry_spec, source, "carry"), (x_spec, source, "x"))
        )
        source.lines.append(f"return [{carry}], [{x}]")
        # From the two trees to their tensors, or to None if they have other treespecs.
        self.flatten = source.function(["carry", "x"])
        source, leaves = Source("build"), (f"tensors[{i}]" for i in itertools.count())
        source.lines.append(f"return {_spelt(carry_spec, source, leaves)}")
        self.build_carry = source.function(["tensors"])

    def as_step(self, step: TreeStep) -> Step:
        """If `x` holds no tensor, the core still takes one input, which it ignores."""
        core = functools.partial(_core, step, self._sealed)
        return Step(core, self._signature, widens=False, is_a_loop_body=True)
