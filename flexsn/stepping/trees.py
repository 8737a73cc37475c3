"""Trees of tensors: lists, tuples and dictionaries that hold tensors and constants.

A tree is its form and a flat list of its tensors. Dynamo traces this file, also in torch 2.7.
Torch's pytree would not do: it takes a subclass of `dict` or `list` for a leaf, tensors and all.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.errors import ArgumentError

_CONSTANTS = (bool, int, float, str, type(None), torch.Size)
# One of ("tensor",), ("constant", value) and (type, keys, forms). It is plain data, so that Dynamo
# can pass it on.
Form = tuple[Any, ...]


def nodes_of(tree: Any) -> list[Any]:
    """A tree and all that lies in it, the outermost first."""
    nodes = [tree]
    if isinstance(tree, (list, tuple, dict)):
        for part in tree.values() if isinstance(tree, dict) else tree:
            nodes += nodes_of(part)
    return nodes


def leaves_of(tree: Any) -> list[Any]:
    return [node for node in nodes_of(tree) if not isinstance(node, (list, tuple, dict))]


def tensors_in(tree: Any) -> list[Tensor]:
    return [node for node in nodes_of(tree) if isinstance(node, Tensor)]


def containers_in(tree: Any) -> list[Any]:
    """Those that can be changed, the outermost first."""
    return [node for node in nodes_of(tree) if isinstance(node, (list, dict))]


def _made(kind: Any, keys: Any, parts: list[Any]) -> Any:
    if issubclass(kind, dict):
        return kind(zip(keys, parts, strict=True))
    return kind(*parts) if _is_a_named_tuple(kind) else kind(parts)


def mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    """A new tree, with the function's result for each leaf."""
    if not isinstance(tree, (list, tuple, dict)):
        return function(tree)
    parts = tree.values() if isinstance(tree, dict) else tree
    return _made(type(tree), tree, [mapped(function, part) for part in parts])


def form_of(value: Any) -> Form | None:
    """None for anything but tensors and constants, in lists, tuples and dictionaries."""
    if isinstance(value, Tensor):
        return ("tensor",)
    if type(value) in _CONSTANTS:
        return "constant", value
    if not isinstance(value, (list, tuple, dict)):
        return None
    keys = tuple(value) if isinstance(value, dict) else tuple(range(len(value)))
    forms = tuple([form_of(value[key]) for key in keys])
    return None if any([form is None for form in forms]) else (type(value), keys, forms)  # noqa: C419


def count(form: Form) -> int:
    """How many tensors a tree of this form holds."""
    return sum([count(part) for part in form[2]]) if len(form) == 3 else int(len(form) == 1)


def gather(form: Form, value: Any, found: list[Tensor]) -> bool:
    """Add the value's tensors to `found`, and tell whether it has this form."""
    if len(form) == 1:
        found.append(value)
        return isinstance(value, Tensor)
    if len(form) == 2:
        return type(value) is type(form[1]) and value == form[1]
    kind, keys, forms = form
    if type(value) is not kind or len(value) != len(keys):
        return False
    if isinstance(value, dict) and not all([key in value for key in keys]):  # noqa: C419
        return False
    return all([gather(part, value[key], found) for key, part in zip(keys, forms, strict=True)])  # noqa: C419


def tensors_of(form: Form, value: Any) -> list[Tensor]:
    """The tensors of a value that is known to have this form."""
    found: list[Tensor] = []
    gather(form, value, found)
    return found


def built(form: Form, tensors: Iterator[Any]) -> Any:
    """A tree of this form, which takes as many of the tensors as it needs."""
    if len(form) < 3:
        return next(tensors) if len(form) == 1 else form[1]
    kind, keys, forms = form
    return _made(kind, keys, [built(part, tensors) for part in forms])


@torch.compiler.assume_constant_result
def _is_a_named_tuple(kind: type) -> bool:
    """Dynamo 2.7 cannot trace `hasattr` of a class."""
    return hasattr(kind, "_fields")


def tree_of(form: Form, tensors: Sequence[Any]) -> Any:
    return built(form, iter(tensors))


# Outputs. Each of their tensors is stacked over time, and None stays as it is.


def check_tree(tree: Any, what: str) -> None:
    if strays := [
        leaf for leaf in leaves_of(tree) if not (leaf is None or isinstance(leaf, Tensor))
    ]:
        raise ArgumentError(
            f"Expected {what} to be tensors or None, in tuples, lists and dictionaries, but got "
            f"a value of type {type(strays[0]).__name__}. Make it a tensor."
        )


def flat_outputs(outputs: Any) -> tuple[Form, list[Tensor]]:
    check_tree(outputs, "the outputs of a step")
    form = form_of(outputs)
    assert form is not None
    return form, tensors_of(form, outputs)


def one_form(forms: Sequence[Form]) -> Form:
    """The form that the outputs of all steps have."""
    for form in forms:
        if form != forms[0]:
            raise ArgumentError(
                "Expected the outputs of all steps to be trees of the same form, with the same "
                "keys in the same order and None in the same places, but they differ."
            )
    return forms[0]
