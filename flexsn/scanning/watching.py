"""Refuses to show a part of a gradient as if it were the whole.

In a Python loop, a voltage lies on the gradient's path through time, and a hook on it sees and may
change all that passes. A kernel keeps that path inside, and gives out only copies of the values.
"""

import weakref
from collections import OrderedDict
from collections.abc import Iterable
from typing import Any, NoReturn

from torch import Tensor

from flexsn.errors import FusionError
from flexsn.host.private_torch import set_hook_table


def _refuse(what: str) -> NoReturn:
    raise FusionError(
        f"{what} was called on a tensor that a compiled loop made, and used for more of its work. "
        "The gradient through that work stays inside the kernels. Call retain_grad() on the tensor "
        "in the loop's body, which makes the loop run in Python, or leave the model uncompiled."
    )


class _NoHooks(OrderedDict[Any, Any]):
    def __setitem__(self, key: Any, hook: Any) -> None:
        _refuse("register_hook()")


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
            _refuse("retain_grad()")

    source.grad_fn.register_prehook(check)
