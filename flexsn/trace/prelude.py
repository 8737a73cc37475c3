"""`Prelude`: a core's work on captured values alone, which torch does once per call.

Leaving it to torch keeps it bit-identical to the loop, lets it use any operator, and lets
autograd carry the kernel's gradients on to the parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from flexsn.host.private_torch import tree_leaves


@dataclass(frozen=True)
class Ref:
    """The result of an earlier call."""

    index: int


@dataclass(frozen=True)
class Captured:
    """A tensor, by its position among those that the core reads."""

    index: int


SYMBOLS = object()  # As an argument, it stands for the values of the symbolic floats.


class Call(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


def itself(tensor: Tensor) -> Tensor:
    return tensor


def _resolved(arg: Any, values: list[Any], captured: Sequence[Any], symbols: Sequence[Any]) -> Any:
    if isinstance(arg, (Ref, Captured)):
        return (values if isinstance(arg, Ref) else captured)[arg.index]
    if arg is SYMBOLS:
        return symbols
    if type(arg) in (list, tuple):
        return type(arg)([_resolved(item, values, captured, symbols) for item in arg])
    return arg


class Prelude(NamedTuple):
    calls: tuple[Call, ...]
    statics: tuple[int, ...]  # The calls whose results the kernel reads.

    def pruned(self) -> "Prelude":
        """With only the calls that the statics need, and those that edit a result in place."""
        needed, calls = set(self.statics), list(self.calls)
        for index, call in reversed([*enumerate(calls)]):
            refs = [arg.index for arg in tree_leaves(call[1:]) if isinstance(arg, Ref)]
            name = getattr(call.function, "__name__", "").partition(".")[0]
            if index in needed or name.endswith("_"):
                needed.update(refs)
            else:
                calls[index] = Call(itself, (None,), {})
        return Prelude(tuple(calls), self.statics)

    def is_spelt_like(self, other: "Prelude") -> bool:
        """Whether both make the same calls. A literal tensor counts by its shape alone."""

        def spelling(prelude: Prelude) -> list[str]:
            leaves = tree_leaves(prelude)
            return [repr(leaf.shape if isinstance(leaf, Tensor) else leaf) for leaf in leaves]

        return spelling(self) == spelling(other)

    def run(self, captured: Sequence[Tensor], symbols: Sequence[float]) -> list[Tensor]:
        values: list[Any] = []
        for function, args, kwargs in self.calls:
            given = [_resolved(arg, values, captured, symbols) for arg in args]
            named = {key: _resolved(arg, values, captured, symbols) for key, arg in kwargs.items()}
            values.append(function(*given, **named))
        return [values[index] for index in self.statics]
