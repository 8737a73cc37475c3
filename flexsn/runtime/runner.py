"""Allocates what a kernel makes and launches it. The work for each layout is done once."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flexsn.backends import interpreter
from flexsn.backends.geometry import Geometry
from flexsn.backends.registry import BACKENDS, Launch, Launcher
from flexsn.errors import Unfusable
from flexsn.host.memo import remembered
from flexsn.ir.program import Program
from flexsn.plan.kernel import Kernel
from flexsn.plan.scan import Kind
from flexsn.runtime.pool import Allocation

FallBack = Callable[[Unfusable], None]
Maker = Callable[[], Tensor]
Places = Sequence[Tensor | None]  # For the first results: a tensor that it may be written into.


class _Binding(NamedTuple):
    makers: list[Maker]
    blanks: list[Tensor]  # They are laid out as the results, and have no memory.
    launch: Launch

    def results(self, into: Places) -> list[Tensor]:
        """The kernel was bound to the layouts of fresh results, and can write to no other."""
        places = [*into, *[None] * (len(self.makers) - len(into))]
        return [
            place if place is not None and _lie_alike(place, blank) else make()
            for place, blank, make in zip(places, self.blanks, self.makers, strict=True)
        ]


def _lie_alike(a: Tensor, b: Tensor) -> bool:
    return a.shape == b.shape and a.stride() == b.stride()


class Runner:
    def __init__(self, kernel: Kernel, backend: str) -> None:
        self.kernel, self.backend = kernel, backend
        self.given, self.made = kernel.given, kernel.made
        self._launcher: Launcher | None = None
        self._build_failure: Unfusable | None = None
        self._bindings: dict[Any, _Binding] = {}

    def build(self) -> Launcher:
        self._launcher = self._launcher or BACKENDS[self.backend].build(self.kernel)
        return self._launcher

    def source(self) -> str:
        return BACKENDS[self.backend].emit(self.kernel)

    def _checked(self, given: Sequence[Tensor], steps: int) -> tuple[Geometry, torch.device]:
        """A kernel trusts its pointers, and a graph or a saved tensor may have been altered."""
        raise NotImplementedError

    def _bind(self, given: Sequence[Tensor], steps: int) -> _Binding:
        expected, got = [buffer.dtype for buffer in self.given], [tensor.dtype for tensor in given]
        if expected != got:
            raise ValueError(f"This flexsn kernel expects tensors of {expected}, but got {got}.")
        geometry, device = self._checked(given, steps)
        allocations = self._allocations(geometry, given)
        blanks = [each.make(_META) for each in allocations]
        launch = self.build().bind(geometry, [*given, *blanks])
        return _Binding([each.maker(device) for each in allocations], blanks, launch)

    def _allocations(self, geometry: Geometry, given: Sequence[Tensor]) -> list[Allocation]:
        return [Allocation(*geometry.allocation(b, given), b.dtype) for b in self.made]

    def run(
        self, given: Sequence[Tensor], fall_back: FallBack, steps: int = 1, into: Places = ()
    ) -> list[Tensor]:
        """A kernel that cannot be built is interpreted, and every layer that runs it is told."""
        if self._build_failure is not None:
            fall_back(self._build_failure)
        key = (steps, *[(t.shape, t.stride(), t.dtype, t.device) for t in given])
        try:
            if (binding := self._bindings.get(key)) is None:
                binding = remembered(self._bindings, key, self._bind(given, steps))
            makers, _, launch = binding
            made = binding.results(into) if into else [make() for make in makers]
            launch([*given, *made])
            return made
        except Unfusable as refusal:
            self._build_failure = refusal.anew()
        self._launcher, self._bindings = interpreter.Launcher(self.kernel), {}
        return self.run(given, fall_back, steps, into)


_META = torch.device("meta")


class ProgramRunner(Runner):
    """For a whole element-wise program, whose operands give the sizes."""

    def __init__(self, kernel: Kernel, backend: str, program: Program) -> None:
        super().__init__(kernel, backend)
        self._program = program

    def _geometry(self, given: Sequence[Tensor]) -> Geometry:
        return Geometry.of(given[: len(self._program.operands)], self._program.num_inputs)

    def allocations(self, given: Sequence[Tensor]) -> list[Allocation]:
        return self._allocations(self._geometry(given), given)

    def _checked(self, given: Sequence[Tensor], steps: int) -> tuple[Geometry, torch.device]:
        program, geometry, device = self._program, self._geometry(given), given[0].device
        for position, (buffer, tensor) in enumerate(zip(self.given, given, strict=True)):
            if position < program.num_inputs:
                fits = tensor.shape[:1] == (geometry.steps,)
            else:
                size = tuple(geometry.allocation(buffer, given)[0])
                fits = position < len(program.operands) or tensor.shape == size
            if not fits or not (tensor.device == device or (tensor.is_cpu and tensor.dim() == 0)):
                raise ValueError(
                    f"This flexsn kernel runs {geometry.steps} steps of shape {geometry.shape} on "
                    f"{device}, but `{buffer.name}` is {tuple(tensor.shape)} on {tensor.device}."
                )
        return geometry, device


class PieceRunner(Runner):
    """For a piece of a shaped program."""

    def __init__(
        self,
        kernel: Kernel,
        backend: str,
        shape: tuple[int, ...],
        order: tuple[int, ...],
        device: torch.device,
    ) -> None:
        """`order` has the dimensions of its results as they lie in memory, the outermost first."""
        super().__init__(kernel, backend)
        self._shape, self._order, self._device = shape, order, device

    def _checked(self, given: Sequence[Tensor], steps: int) -> tuple[Geometry, torch.device]:
        for buffer, tensor in zip(self.given, given, strict=True):
            timed = buffer.kind is Kind.SEQUENCE
            fits = torch.broadcast_shapes(tensor.shape[timed:], self._shape) == self._shape
            if not fits or (timed and len(tensor) != steps) or tensor.device != self._device:
                raise ValueError(f"This flexsn kernel expects tensors of shape {self._shape}.")
        return Geometry(steps, self._shape, self._order[::-1]), self._device
