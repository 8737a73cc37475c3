"""`Runner`: writes the lines of a wrapper that allocate what a kernel makes, and launch it."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor

from flexsn.backends import interpreter
from flexsn.backends.geometry import Geometry
from flexsn.backends.registry import BACKENDS, Launcher
from flexsn.errors import Unfusable
from flexsn.ir.program import Program
from flexsn.plan.kernel import Kernel
from flexsn.plan.scan import Kind
from flexsn.runtime.pool import Allocation
from flexsn.runtime.wrapper import Variable, Wrapper

Places = Sequence[Variable | None]  # For the first results: a tensor that it may be written into.


class Cycles(Enum):
    """How the cycles of a shape-specialised program run."""

    APART = auto()  # Each is a kernel over rows, where it can be.
    MERGED = auto()  # A whole step is one such kernel, where it can be.
    STEPPED = auto()


class Target(NamedTuple):
    """The backend that a program's kernels are built for."""

    backend: str
    # A kernel that cannot be built is replaced by torch's operators, and its refusal is put here.
    failures: list[Unfusable]
    cycles: Cycles = Cycles.APART


class Runner:
    def __init__(self, kernel: Kernel, target: Target) -> None:
        self.kernel, self.target = kernel, target
        self._launcher: Launcher | None = None

    def build(self) -> Launcher:
        """Raises Unfusable."""
        self._launcher = self._launcher or BACKENDS[self.target.backend].build(self.kernel)
        return self._launcher

    def source(self) -> str:
        return BACKENDS[self.target.backend].emit(self.kernel)

    def _checked(self, given: Sequence[Tensor], steps: int) -> tuple[Geometry, torch.device]:
        """A kernel trusts its pointers, and a graph or a saved tensor may have been altered."""
        raise NotImplementedError

    def _allocations(self, geometry: Geometry, given: Sequence[Tensor]) -> list[Allocation]:
        return [Allocation(*geometry.allocation(b, given), b.dtype) for b in self.kernel.made]

    def write(
        self, wrapper: Wrapper, given: Sequence[Variable], steps: int = 1, into: Places = ()
    ) -> list[Variable]:
        tensors = [variable.value for variable in given]
        expected, got = [b.dtype for b in self.kernel.given], [tensor.dtype for tensor in tensors]
        if expected != got:
            raise ValueError(f"This flexsn kernel expects tensors of {expected}, but got {got}.")
        geometry, device = self._checked(tensors, steps)
        made = []
        for position, allocation in enumerate(self._allocations(geometry, tensors)):
            place = into[position] if position < len(into) else None
            if place is None or not allocation.describes(place.value):
                place = wrapper.empty(self.kernel.made[position].name, allocation, device)
            made.append(place)
        try:
            self._launch(wrapper, geometry, [*given, *made])
        except Unfusable as refusal:
            self.target.failures.append(refusal.anew())
            self._launcher = interpreter.Launcher(self.kernel)
            self._launch(wrapper, geometry, [*given, *made])
        return made

    def _launch(self, wrapper: Wrapper, geometry: Geometry, args: Sequence[Variable]) -> None:
        launch = self.build().bind(geometry, [arg.value for arg in args])
        wrapper.launch(self.kernel.loops[-1].name, launch, args)


class ProgramRunner(Runner):
    """For a whole element-wise program, whose operands give the sizes."""

    def __init__(self, kernel: Kernel, target: Target, program: Program) -> None:
        super().__init__(kernel, target)
        self._program = program

    def _geometry(self, given: Sequence[Tensor]) -> Geometry:
        return Geometry.of(given[: len(self._program.operands)], self._program.num_inputs)

    def allocations(self, given: Sequence[Tensor]) -> list[Allocation]:
        return self._allocations(self._geometry(given), given)

    def _checked(self, given: Sequence[Tensor], steps: int) -> tuple[Geometry, torch.device]:
        program, geometry, device = self._program, self._geometry(given), given[0].device
        for position, (buffer, tensor) in enumerate(zip(self.kernel.given, given, strict=True)):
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
    """For a piece of a shape-specialised program."""

    def __init__(
        self,
        kernel: Kernel,
        target: Target,
        shape: tuple[int, ...],
        order: tuple[int, ...],
        device: torch.device,
    ) -> None:
        """`order` has the dimensions of its results as they lie in memory, the outermost first."""
        super().__init__(kernel, target)
        self._shape, self._order, self._device = shape, order, device

    def _checked(self, given: Sequence[Tensor], steps: int) -> tuple[Geometry, torch.device]:
        for buffer, tensor in zip(self.kernel.given, given, strict=True):
            timed = buffer.kind is Kind.SEQUENCE
            fits = torch.broadcast_shapes(tensor.shape[timed:], self._shape) == self._shape
            if not fits or (timed and len(tensor) != steps) or tensor.device != self._device:
                raise ValueError(f"This flexsn kernel expects tensors of shape {self._shape}.")
        return Geometry(steps, self._shape, self._order[::-1]), self._device
