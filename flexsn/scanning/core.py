"""Makes a core, which takes and gives flat lists of tensors, of a step that works on trees."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from flexsn.dispatch.driver import Unsettled
from flexsn.errors import Unfusable
from flexsn.stepping.signature import Signature
from flexsn.stepping.step import Formed, Step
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


@functools.lru_cache(maxsize=1024)
def _signature(name: str, forms: Sealed) -> Signature:
    carry_form, x_form = forms.open()
    names = (*([*_names(x_form, "x")] or ["x"]), *_names(carry_form, "carry"))
    return Signature(name, names, len(names), len(names))


def as_step(name: str, step: TreeStep, carry_form: Form, x_form: Form) -> Step:
    """If `x` holds no tensor, the core still takes one input, which it ignores."""
    forms = sealed((carry_form, x_form))
    core = functools.partial(_core, step, forms)
    return Step(core, _signature(name, forms), widens=False, is_a_loop_body=True)
