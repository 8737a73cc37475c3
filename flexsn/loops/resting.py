"""Spares a loop that is faster in Python the cost of finding that out again.

While a thread rests, no loop is offered and no compiled call begins. A rest that is out of date
costs no result, since the code then runs as it is written.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from flexsn.loops.calls import thread

_CALLS_IN_A_REST = 256  # A length may come from a place that no key looks at, such as a global.


def _size(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.shape if value.is_cpu and not value.is_nested else None
    if type(value) is tuple:
        return (*map(_size, value),)
    if type(value) in (list, range):
        return len(value)
    return value if type(value) in (int, bool) else None


def sizes_of(owner: Any, values: Iterable[Any]) -> tuple[Any, ...]:
    """What mostly decides how fast a loop or a call runs."""
    module = (id(owner), owner.training) if isinstance(owner, nn.Module) else None
    return module, torch.is_grad_enabled(), *map(_size, values)


def resting(items: Iterable[Any]) -> Iterator[Any]:
    """For the steps of a loop. The loops inside would otherwise be offered at each."""
    before, thread.is_resting = thread.is_resting, True
    try:
        yield from items
    finally:
        thread.is_resting = before


class Rest:
    """The latest call of a model, if all its time loops were faster in Python."""

    def __init__(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        own = vars(args[0]) if args and isinstance(args[0], nn.Module) else {}
        self._counts = [
            name for name, each in own.items() if type(each) is int or name == "training"
        ]
        self._key, self._calls_left = self._key_of(function, args, kwargs), _CALLS_IN_A_REST

    def _key_of(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Any]:
        """A short call is all that this serves, so it is spelt for speed."""
        key = [function.__code__, torch.is_grad_enabled()]
        for each in (*args, *kwargs.values()):
            if type(each) is Tensor and each.is_cpu and not each.is_nested:
                key.append(each.shape)
            elif isinstance(each, nn.Module):
                key += id(each), *map(repr, map(each.__dict__.get, self._counts))
            else:
                key.append(_size(each))
        return key

    def covers(self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
        self._calls_left -= 1
        return self._calls_left >= 0 and self._key == self._key_of(function, args, kwargs)
