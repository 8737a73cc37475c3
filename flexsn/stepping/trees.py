"""Trees of tensors: lists, tuples and dictionaries that hold tensors and constants.

A tree is its treespec and a flat list of its tensors. Dynamo traces this file, also in torch 2.7.
Torch's pytree would not do: it takes a subclass of `dict` or `list` for a leaf, tensors and all.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from flexsn.errors import ArgumentError

_CONSTANTS = (bool, int, float, str, type(None), torch.Size)
# One of ("tensor",), ("constant", value) and (type, keys, treespecs). It is plain data, so that
# Dynamo can pass it on.
TreeSpec = tuple[Any, ...]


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
    parts = [mapped(function, part) for part in (tree.values() if isinstance(tree, dict) else tree)]
    if isinstance(tree, tuple) or type(tree) in (list, dict):
        return _made(type(tree), tree, parts)
    twin = copy.copy(tree)  # A subclass, such as `defaultdict`, is made from other arguments.
    for key, part in zip(tree if isinstance(tree, dict) else range(len(tree)), parts, strict=True):
        twin[key] = part
    return twin


def spec_of(value: Any) -> TreeSpec | None:
    """None for anything but tensors and constants, in lists, tuples and dictionaries."""
    if isinstance(value, Tensor):
        return ("tensor",)
    if type(value) in _CONSTANTS:
        return "constant", value
    if not isinstance(value, (list, tuple, dict)):
        return None
    keys = tuple(value) if isinstance(value, dict) else tuple(range(len(value)))
    specs = tuple([spec_of(value[key]) for key in keys])
    return None if any([spec is None for spec in specs]) else (type(value), keys, specs)  # noqa: C419


def count(spec: TreeSpec) -> int:
    """How many tensors a tree of this treespec holds."""
    return sum([count(part) for part in spec[2]]) if len(spec) == 3 else int(len(spec) == 1)


def gather(spec: TreeSpec, value: Any, found: list[Tensor]) -> bool:
    """Add the value's tensors to `found`, and tell whether it has this treespec."""
    if len(spec) == 1:
        found.append(value)
        return isinstance(value, Tensor)
    if len(spec) == 2:
        return type(value) is type(spec[1]) and value == spec[1]
    kind, keys, specs = spec
    if type(value) is not kind or len(value) != len(keys):
        return False
    if isinstance(value, dict) and not all([key in value for key in keys]):  # noqa: C419
        return False
    return all([gather(part, value[key], found) for key, part in zip(keys, specs, strict=True)])  # noqa: C419


def tensors_of(spec: TreeSpec, value: Any) -> list[Tensor]:
    """The tensors of a value that is known to have this treespec."""
    found: list[Tensor] = []
    gather(spec, value, found)
    return found


def built(spec: TreeSpec, tensors: Iterator[Any]) -> Any:
    """A tree of this treespec, which takes as many of the tensors as it needs."""
    if len(spec) < 3:
        return next(tensors) if len(spec) == 1 else spec[1]
    kind, keys, specs = spec
    return _made(kind, keys, [built(part, tensors) for part in specs])


@torch.compiler.assume_constant_result
def _is_a_named_tuple(kind: type) -> bool:
    """Dynamo 2.7 cannot trace `hasattr` of a class."""
    return hasattr(kind, "_fields")


def tree_of(spec: TreeSpec, tensors: Sequence[Any]) -> Any:
    return built(spec, iter(tensors))


# Outputs. Each of their tensors is stacked over time, and None stays as it is.


def check_tree(tree: Any, what: str) -> None:
    if strays := [
        leaf for leaf in leaves_of(tree) if not (leaf is None or isinstance(leaf, Tensor))
    ]:
        raise ArgumentError(
            f"Expected {what} to be tensors or None, in tuples, lists and dictionaries, but got "
            f"a value of type {type(strays[0]).__name__}. Make it a tensor."
        )


def flat_outputs(outputs: Any) -> tuple[TreeSpec, list[Tensor]]:
    check_tree(outputs, "the outputs of a step")
    spec = spec_of(outputs)
    assert spec is not None
    return spec, tensors_of(spec, outputs)


def one_spec(specs: Sequence[TreeSpec]) -> TreeSpec:
    """The treespec that the outputs of all steps have."""
    for spec in specs:
        if spec != specs[0]:
            raise ArgumentError(
                "Expected the outputs of all steps to be trees of one structure, with the same "
                "keys in the same order and None in the same places, but they differ."
            )
    return specs[0]
