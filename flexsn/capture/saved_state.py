"""`SavedState`: what an attribute held at one time, safe from what is done to it later."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from flexsn.capture.stateful import Role
from flexsn.capture.walk import ATOMS
from flexsn.host.private_torch import tree_leaves, tree_map_only, without_modes
from flexsn.stepping.places import ABSENT, Place


@dataclass
class _Copy:
    """It has no graph. That graph could lead back to whatever keeps the copy."""

    values: Tensor
    requires_grad: bool


def _is_learnt(tensor: Tensor) -> bool:
    return isinstance(tensor, torch.nn.Parameter) or (tensor.is_leaf and tensor.requires_grad)


def _saved(leaf: Any) -> Any:
    if isinstance(leaf, Tensor):
        return leaf if _is_learnt(leaf) else _Copy(leaf.detach().clone(), leaf.requires_grad)
    return leaf if leaf is ABSENT or isinstance(leaf, ATOMS) else _copied_object(leaf)


def _copied_object(value: Any) -> Any:
    """A memory may be any object, and torch refuses to copy the tensors in it that have a graph."""

    class Detaching(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            if func is Tensor.__deepcopy__ and not args[0].is_leaf:
                return args[0].detach().requires_grad_().clone()
            return func(*args, **kwargs or {})

    with torch.enable_grad(), Detaching():
        return copy.deepcopy(value)


def _is_alike(saved: Any, present: Any) -> bool:
    """Tensors may differ by rounding, since a GPU need not compute the same bits twice."""
    if not isinstance(saved, (_Copy, Tensor)):
        if type(saved) is not type(present):
            return False
        return saved is present or not isinstance(saved, ATOMS) or bool(saved == present)
    values = saved.values if isinstance(saved, _Copy) else saved.detach()
    if not isinstance(present, Tensor):
        return False
    if (values.shape, values.dtype) != (present.shape, present.dtype):
        return False
    return values.is_meta or torch.allclose(values, present.detach(), equal_nan=True)


class SavedState:
    """The caller's dispatch modes see none of this, as a selective checkpoint counts operators."""

    def __init__(self, place: Place, role: Role) -> None:
        self._place, self._role, self._value = place, role, place.get()
        if role is not Role.KEPT:
            with without_modes():
                self._value = tree_map_only(object, _saved, self._value)

    def is_present(self) -> bool:
        """Whether the attribute holds these tensors and numbers now."""
        saved, present = tree_leaves(self._value), tree_leaves(self._place.get())
        with without_modes():
            return len(saved) == len(present) and all(map(_is_alike, saved, present))

    def load(self, on_gradient: Callable[[Tensor | None], None] | None = None) -> None:
        """Give the attribute a copy. `on_gradient` is a hook for the tensors that are carried."""
        hook = on_gradient if self._role is Role.CARRIED else None

        def loaded(leaf: Any) -> Any:
            if not isinstance(leaf, _Copy):
                return _saved(leaf)
            tensor = leaf.values.clone() if leaf.values.is_inference() else leaf.values.detach()
            if hook and (tensor.is_floating_point() or tensor.is_complex()):
                tensor.requires_grad_().register_hook(hook)
            else:
                tensor.requires_grad_(leaf.requires_grad)
            return tensor.clone()

        if self._role is Role.KEPT:
            self._place.set(self._value)
            return
        with without_modes(), torch.inference_mode(False), torch.enable_grad():
            self._place.set(tree_map_only(object, loaded, self._value))
