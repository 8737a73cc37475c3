"""Refuses to show a part of a gradient as if it were the whole.

In a Python loop, a voltage lies on the gradient's path through time, and a hook on it sees and may
change all that passes. A kernel keeps that path inside, and gives out only copies of the values.
"""

import functools
import weakref
from collections import OrderedDict
from collections.abc import Iterable
from typing import Any, NoReturn

from torch import Tensor
from torch.utils.hooks import unserializable_hook

from flexsn.errors import FusionError
from flexsn.host.private_torch import (
    backward_pass,
    differentiated_tensors,
    hook_table_of,
    set_hook_table,
)


def _refuse(what: str) -> NoReturn:
    raise FusionError(
        f"{what} a tensor that a compiled loop made, and used for more of its work. The gradient "
        "through that work stays inside the kernels. Run the forward pass under flexsn.disable(), "
        "or call retain_grad() on the tensor in the loop's body, which makes it run in Python."
    )


class _NoHooks(OrderedDict[Any, Any]):
    """It has one hook of flexsn's own, and takes no other."""

    def __init__(self) -> None:
        super().__setitem__(-1, _check_it_is_not_wanted)

    def __setitem__(self, key: Any, hook: Any) -> None:
        _refuse("register_hook() was called on")


@functools.lru_cache(maxsize=1)
def _wants_one(backward_pass_number: int) -> bool:
    """The answer holds for all tensors of that pass."""
    return any(isinstance(hook_table_of(each), _NoHooks) for each in differentiated_tensors())


@unserializable_hook
def _check_it_is_not_wanted(_: Any) -> None:
    if _wants_one(backward_pass()):
        _refuse("torch.autograd.grad() or backward() was asked for the gradient of")


def forbid_watching(source: Tensor, tensors: Iterable[Tensor]) -> None:
    """`source` is a result of the kernels, and the `tensors` are it or copies of its rows."""
    if source.grad_fn is None:
        return
    references = []
    for tensor in tensors:
        set_hook_table(tensor, _NoHooks())
        references.append(weakref.ref(tensor))

    def check(_: Any) -> None:
        if any(getattr(each(), "retains_grad", False) for each in references):
            _refuse("retain_grad() was called on")

    source.grad_fn.register_prehook(check)
