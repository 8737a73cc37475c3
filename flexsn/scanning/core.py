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
from flexsn.stepping.step import Formed, Signature, Step
from flexsn.stepping.trees import Form, count, form_of, gather, tensors_of, tree_of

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


def _core(step: TreeStep, forms: Sealed, *tensors: Tensor) -> Formed:
    carry_form, x_form = forms.open()
    states = tensors[len(tensors) - count(carry_form) :]
    carry, y = step(tree_of(carry_form, states), tree_of(x_form, tensors))
    nexts: list[Tensor] = []
    if not gather(carry_form, carry, nexts):
        raise Unsettled(
            "what it carries from step to step keeps changing its form, or a number in it",
            advice="Carry only tensors, in containers that keep their length.",
        )
    if (form := form_of(y)) is None:
        raise Unfusable("it puts out something other than tensors", advice="Put out tensors.")
    outputs = tensors_of(form, y)
    if not outputs and not nexts:  # A kernel needs a result, and the form will ignore this one.
        outputs.append(torch.zeros_like(tensors[0]))
    return Formed([*outputs, *nexts], form)


def _names(form: Form, name: str) -> Iterator[str]:
    """A name for each tensor, for the generated code."""
    if len(form) == 1:
        yield name
    elif len(form) == 3:
        kind, keys, forms = form
        for key, part in zip(getattr(kind, "_fields", ()) or keys, forms, strict=True):
            is_name = isinstance(key, str) and key.isidentifier()
            yield from _names(part, key.strip("_") or name if is_name else name)


def _signature(name: str, forms: Sealed) -> Signature:
    carry_form, x_form = forms.open()
    names = (*([*_names(x_form, "x")] or ["x"]), *_names(carry_form, "carry"))
    return Signature(name, names, len(names), len(names))


def _spelt(form: Form, source: Source, leaves: Iterator[str]) -> str:
    """An expression that makes a tree of this form."""
    if len(form) < 3:
        return next(leaves) if len(form) == 1 else source.constant("value", form[1])
    kind, keys, forms = form
    make, parts = source.constant("kind", kind), [_spelt(part, source, leaves) for part in forms]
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


def _taken_apart(form: Form, source: Source, name: str) -> Iterator[str]:
    """Add lines that return None unless a variable has this form, and give its tensors' names."""
    if len(form) == 1:
        source.lines.append(
            f"if not isinstance({name}, {source.constant('kind', Tensor)}): return None"
        )
        yield name
    elif len(form) == 2:
        kind, value = (
            source.constant("kind", type(form[1])),
            source.constant("value", repr(form[1])),
        )
        source.lines.append(
            f"if type({name}) is not {kind} or repr({name}) != {value}: return None"
        )
    else:
        kind, keys = source.constant("kind", form[0]), source.constant("keys", form[1])
        differs = (
            f"tuple({name}) != {keys}"
            if issubclass(form[0], dict)
            else f"len({name}) != {len(form[1])}"
        )
        source.lines.append(f"if type({name}) is not {kind} or {differs}: return None")
        for position, part in enumerate(form[2]):
            source.lines.append(f"{(item := source.fresh('item'))} = {name}[{keys}[{position}]]")
            yield from _taken_apart(part, source, item)


class Forms:
    """Those of a scan's carry and inputs, with straight-line code that flattens and builds them."""

    def __init__(self, name: str, carry_form: Form, x_form: Form) -> None:
        self.carry_form, self._sealed = carry_form, sealed((carry_form, x_form))
        self._signature = _signature(name, self._sealed)
        source = Source("flatten")
        carry, x = (
            ", ".join(_taken_apart(*each))
            for each in ((carry_form, source, "carry"), (x_form, source, "x"))
        )
        source.lines.append(f"return [{carry}], [{x}]")
        # From the two trees to their tensors, or to None if they have other forms.
        self.flatten = source.function(["carry", "x"])
        source, leaves = Source("build"), (f"tensors[{i}]" for i in itertools.count())
        source.lines.append(f"return {_spelt(carry_form, source, leaves)}")
        self.build_carry = source.function(["tensors"])

    def as_step(self, step: TreeStep) -> Step:
        """If `x` holds no tensor, the core still takes one input, which it ignores."""
        core = functools.partial(_core, step, self._sealed)
        return Step(core, self._signature, widens=False, is_a_loop_body=True)
