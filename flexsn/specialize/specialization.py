"""`Specialization`: how a core can run in one setting, found by tracing it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from flexsn.capture.guard import Guard
from flexsn.errors import Unfusable
from flexsn.specialize.discovery import Discovery
from flexsn.stepping.attributes import Move
from flexsn.stepping.trees import Form
from flexsn.trace.assembly import Trace
from flexsn.trace.setting import Setting, Shapes
from flexsn.trace.sharing import Sharing

SMALLEST_BATCH = 2  # A batch of one broadcasts, and `squeeze` drops it, so it gets its own trace.


class Specialization(NamedTuple):
    sizes: tuple[tuple[int | None, ...], ...]  # The shapes it holds for. None is any one size.
    trace: Trace | None = None
    refusal: Unfusable | None = None
    # If the first step changes the type or shape of a state: what the second step starts from.
    peeled: tuple[Shapes, Setting] | None = None
    scannable: bool = False  # The `scan` operator can take the core.
    discovery: Discovery | None = None  # The core keeps states in attributes, which are these.
    asks_for_sizes: bool = False
    form: Form | None = None  # That of the outputs, if they are a tree.
    sharing: Sharing | None = None  # Only the body of a loop has this.
    largest_batch: int | None = None  # If given, it holds from `SMALLEST_BATCH` up to this alone.
    moves: tuple[Move, ...] = ()  # One for each pointer of a ring buffer.
    draws: bool = False  # The step draws random numbers.
    permutes: bool = False  # Though its arguments are contiguous, a result lies in another order.
    tells_parameters: bool = False  # The core may ask whether a tensor is an `nn.Parameter`.

    @property
    def obstacle(self) -> Unfusable | None:
        """What keeps the forward pass, or else the backward pass, from being fused."""
        return self.refusal or (self.trace.backward_refusal if self.trace else None)

    @property
    def works(self) -> bool:
        """Whether it leads to kernels, at once or after a first step."""
        return self.refusal is None or self.peeled is not None

    def fits(self, shapes: Sequence[Sequence[int]]) -> bool:
        if self.largest_batch and not (
            shapes[0] and SMALLEST_BATCH <= shapes[0][0] <= self.largest_batch
        ):
            return False
        for sizes, shape in zip(self.sizes, shapes, strict=True):
            if len(sizes) != len(shape):
                return False
            for dim, size in enumerate(sizes):
                if shape[dim] != (shapes[0][dim] if size is None else size):
                    return False
        return True


class Guarded(NamedTuple):
    specialization: Specialization
    guard: Guard  # It passes as long as the specialization holds.
    values: list[Any]  # What it reads now.
    lasting: bool = True  # False if the guard cannot be trusted beyond this call.
    general: bool = False  # It can be trusted for other layers too.
    unsettled: bool = False  # The core changes what it reads, so the guard may never pass again.


def with_batch(shapes: Shapes, batch: int | None) -> Any:
    """The shapes with another first size, wherever that is the first input's."""
    return tuple((batch, *s[1:]) if s and s[:1] == shapes[0][:1] else tuple(s) for s in shapes)


def for_any_sizes(shapes: Shapes, statics: Shapes) -> tuple[tuple[int | None, ...], ...]:
    """A core that never asks for a size behaves alike wherever its tensors broadcast alike."""
    whole = shapes[0]
    fixed = [*statics, *(shape for shape in shapes if shape != whole)]
    sizes: list[int | None] = [size if size <= 1 else None for size in whole]
    for shape in fixed:
        if len(shape) > len(whole):
            return shapes
        for dim in range(-len(shape), 0):
            if shape[dim] not in (1, whole[dim]):
                return shapes
            if shape[dim] != 1:
                sizes[dim] = shape[dim]
    return tuple(tuple(sizes) if shape == whole else shape for shape in shapes)
