"""`Prelude`: a core's work on captured values alone, which torch does once per call.

Leaving it to torch keeps it bit-identical to the loop, lets it use any operator, and lets
autograd carry the kernel's gradients on to the parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from flexsn.host.generated import Source
from flexsn.host.private_torch import tree_leaves
from flexsn.ir.batch import merged_arguments, with_sizes


@dataclass(frozen=True)
class Ref:
    """The result of an earlier call."""

    index: int


@dataclass(frozen=True)
class Captured:
    """A tensor, by its position among those that the core reads."""

    index: int


SYMBOLS = object()  # As an argument, it stands for the values of the symbols.
# From the captured tensors and the values of the symbols to the statics.
PreludeFunction = Callable[[Sequence[Tensor], Sequence[float]], list[Tensor]]


class Call(NamedTuple):
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


def itself(tensor: Tensor) -> Tensor:
    return tensor


def _spelt(arg: Any, source: Source) -> str:
    if isinstance(arg, Ref):
        return f"result{arg.index}"
    if isinstance(arg, Captured):
        return f"captured[{arg.index}]"
    if arg is SYMBOLS:
        return "symbols"
    if type(arg) in (list, tuple):
        items = "".join(f"{_spelt(item, source)}, " for item in arg)
        return f"[{items}]" if type(arg) is list else f"({items})"
    return source.constant("literal", arg)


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

    def merged(self, other: "Prelude", batches: Sequence[int]) -> "Prelude | None":
        """One for two batch sizes, if they differ only by multiples of those."""
        if self.statics != other.statics or len(self.calls) != len(other.calls):
            return None
        calls = []
        for call, twin in zip(self.calls, other.calls, strict=True):
            args = merged_arguments(call.args, twin.args, batches)
            if args is None or repr(call._replace(args=())) != repr(twin._replace(args=())):
                return None
            calls.append(call._replace(args=args))
        return Prelude(tuple(calls), self.statics)

    def for_batch(self, batch: int) -> "Prelude":
        calls = (call._replace(args=with_sizes(call.args, batch)) for call in self.calls)
        return Prelude(tuple(calls), self.statics)

    def function(self) -> PreludeFunction:
        source = Source("prelude")
        for index, (function, args, kwargs) in enumerate(self.calls):
            given = [_spelt(arg, source) for arg in args]
            given += [f"{key}={_spelt(arg, source)}" for key, arg in kwargs.items()]
            call = f"{source.constant('call', function)}({', '.join(given)})"
            source.lines.append(f"result{index} = {given[0] if function is itself else call}")
        source.lines.append(f"return {_spelt([*map(Ref, self.statics)], source)}")
        return source.function(["captured", "symbols"])
