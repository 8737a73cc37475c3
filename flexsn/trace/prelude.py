"""`Prelude`: a core's work on captured tensors alone, which torch does once per call.

Leaving it to torch keeps it bit-identical to the loop, lets it use any operator, and lets
autograd carry the kernel's gradients on to the parameters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor


@dataclass(frozen=True)
class Ref:
    """A position among the captured tensors, which the result of each call follows."""

    index: int


class Call(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


def _resolved(arg: Any, values: list[Any]) -> Any:
    if isinstance(arg, Ref):
        return values[arg.index]
    return [_resolved(item, values) for item in arg] if isinstance(arg, list) else arg


class Prelude(NamedTuple):
    calls: tuple[Call, ...]
    statics: tuple[int, ...]  # The positions that the kernel reads.

    def run(self, captured: Sequence[Tensor]) -> list[Tensor]:
        values = list(captured)
        for function, args, kwargs in self.calls:
            named = {name: _resolved(arg, values) for name, arg in kwargs.items()}
            values.append(function(*[_resolved(arg, values) for arg in args], **named))
        return [values[index] for index in self.statics]
