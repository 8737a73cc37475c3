"""`Schedule`: the forward or the backward pass of a program, as pieces that run in order."""

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor

from flexsn.backends.registry import BACKENDS
from flexsn.host.memo import remembered
from flexsn.host.private_torch import under_any_autocast
from flexsn.ir.batch import sized
from flexsn.ir.program import Program
from flexsn.plan.fusing import whole_kernel
from flexsn.plan.scan import Buffer, Direction, End, Kind
from flexsn.runtime.images import after_time, order_for, suits_channels_last
from flexsn.runtime.pool import Allocation
from flexsn.runtime.runner import FallBack, Places, ProgramRunner
from flexsn.runtime.split_scan import SplitScan

_MAX_BATCH_SIZES = 32
_AS_IT_IS = contextlib.nullcontext()


def batch_of(sequence: Tensor) -> int:
    return sequence.shape[1] if sequence.dim() > 1 else 1


def is_aligned(tensor: Tensor) -> bool:
    """As a fresh tensor is. A library's sums may be added in another order if it is not."""
    return tensor.data_ptr() % 64 == 0


class Pass:
    """The forward or the backward pass, as a function from tensors to tensors."""

    given: list[Buffer]
    made: list[Buffer]

    def build(self, batch: int, device: torch.device) -> None:
        """Build the kernels now, and not at the first call. Raises Unfusable."""

    def allocations(self, given: Sequence[Tensor]) -> list[Allocation]:
        """Those of what a call makes. Only the operands are looked at, and only their sizes."""
        raise NotImplementedError

    def empty(self, given: Sequence[Tensor]) -> list[Tensor]:
        """What a call would make, for tensors that have no memory behind them."""
        return [
            torch.empty_strided(size, strides, dtype=dtype, device=given[0].device)
            for size, strides, dtype in self.allocations(given)
        ]

    def __call__(self, given: Sequence[Tensor], fall_back: FallBack) -> list[Tensor]:
        """The tensors that it makes are its own."""
        raise NotImplementedError


class Schedule(Pass):
    """An element-wise program is one piece for all sizes. Any other is split per batch size."""

    def __init__(self, direction: Direction, program: Program, backend: str) -> None:
        self.direction, self._backend = direction, backend
        self.given = [end.buffer for end in direction.given]
        self.made = [end.buffer for end in direction.made]
        self.whole: ProgramRunner | None = None
        if not program.shaped:
            self.whole = ProgramRunner(whole_kernel(direction), backend, program)
        is_faster = BACKENDS[backend].has_fast_channels_last
        self.channels_last = is_faster and suits_channels_last(program)
        # The caller sees the results and the gradients, and not what is kept after the results.
        self._num_seen = len(self.made if direction.scans[-1].reverse else program.results)
        self._splits: dict[tuple[int, torch.device], list[SplitScan]] = {}
        self._allocations: dict[torch.Size, list[Allocation]] = {}  # By the steps and the batch.

    def splits(self, batch: int, device: torch.device) -> list[SplitScan]:
        """One for each scan of a shaped program."""
        if (found := self._splits.get((batch, device))) is None:
            target = self._backend, device, BACKENDS[self._backend].rows, self.channels_last
            found = [SplitScan(scan, batch, *target) for scan in self.direction.scans]
            remembered(self._splits, (batch, device), found, _MAX_BATCH_SIZES)
        return found

    def build(self, batch: int, device: torch.device) -> None:
        if self.whole is not None:
            self.whole.build()
            return
        for split in self.splits(batch, device):
            split.build_ahead()
            for piece in split.pieces:
                piece.build()

    def allocations(self, given: Sequence[Tensor]) -> list[Allocation]:
        if self.whole is not None:
            return self.whole.allocations(given)
        first, nodes = given[0], self.direction.scans[-1].nodes

        def allocation(position: int, end: End) -> Allocation:
            shape = sized(nodes[end.node].shape, batch_of(first))
            if end.buffer.kind is not Kind.SEQUENCE:
                return Allocation.dense(shape, end.buffer.dtype)
            order = order_for(shape, self.channels_last and position >= self._num_seen)
            return Allocation.ordered((first.shape[0], *shape), after_time(order), end.buffer.dtype)

        return [allocation(*each) for each in enumerate(self.direction.made)]

    def __call__(self, given: Sequence[Tensor], fall_back: FallBack) -> list[Tensor]:
        if self.whole is not None:
            return self.whole.run(given, fall_back)
        with torch.no_grad():
            if len(given[0]) == 0:
                return self._no_steps(given)
            if (allocations := self._allocations.get(sizes := given[0].shape[:2])) is None:
                allocations = remembered(self._allocations, sizes, self.allocations(given))
            return _owned(self._in_pieces(given, fall_back, ()), allocations, given)

    def run(self, given: Sequence[Tensor], fall_back: FallBack, into: Places = ()) -> list[Tensor]:
        """For a block of steps. A result that has no place in `into` may be a view of anything."""
        direct = [place if place is not None and is_aligned(place) else None for place in into]
        if self.whole is not None:
            made = self.whole.run(given, fall_back, into=direct)
        else:
            made = self._in_pieces(given, fall_back, direct)
        for place, tensor in zip(into, made, strict=False):
            if place is not None and place is not tensor:
                place.copy_(tensor)
        return made

    def _in_pieces(
        self, given: Sequence[Tensor], fall_back: FallBack, into: Places
    ) -> list[Tensor]:
        device, splits = given[0].device, self.splits(batch_of(given[0]), given[0].device)
        tensors = {buffer.name: tensor for buffer, tensor in zip(self.given, given, strict=True)}
        # The program has the casts that autocast made.
        with torch.autocast(device.type, enabled=False) if under_any_autocast() else _AS_IT_IS:
            for split in splits:
                read = [tensors[end.buffer.name] for end in split.scan.given]
                made = split(read, fall_back, into if split is splits[-1] else ())
                if split is not splits[-1]:
                    names = (end.buffer.name for end in split.scan.made)
                    tensors.update(zip(names, made, strict=True))
        return made

    def _no_steps(self, given: Sequence[Tensor]) -> list[Tensor]:
        """Each carry ends as it began, and all else is zero."""
        scan, made = self.direction.scans[-1], [tensor.zero_() for tensor in self.empty(given)]
        values = {end.node: tensor for end, tensor in zip(self.direction.given, given, strict=True)}
        firsts = {carry.node: values.get(carry.first) for carry in scan.carries}
        for end, tensor in zip(scan.made, made, strict=True):
            carried = scan.final_of(end)
            if carried is not None and (first := firsts[carried]) is not None:
                tensor.copy_(first)
        return made


def _lies_as(tensor: Tensor, allocation: Allocation) -> bool:
    """Whether it fills its storage, in that order. The stride of a size of one means nothing."""
    if tensor.untyped_storage().nbytes() != tensor.nbytes or tensor.dim() == 0:
        return False
    strides = [*tensor.stride()]
    dims = zip(allocation.size, strides, allocation.strides, strict=True)
    return strides == allocation.strides or all(n == 1 or a == b for n, a, b in dims)


def _owned(
    made: Sequence[Tensor], allocations: Sequence[Allocation], given: Sequence[Tensor]
) -> list[Tensor]:
    """Tensors that lie as they should and share no memory, as an operator's results must."""
    taken, owned = {tensor.untyped_storage().data_ptr() for tensor in given}, []
    for tensor, allocation in zip(made, allocations, strict=True):
        storage, (size, strides, _) = tensor.untyped_storage(), allocation
        if storage.data_ptr() not in taken and _lies_as(tensor, allocation):
            # Not a view, or autograd would forbid editing it in place.
            owned.append(tensor.new_empty(0).set_(storage, 0, size, strides))
        else:
            owned.append(tensor.new_empty_strided(size, strides).copy_(tensor))
        taken.add(storage.data_ptr())
    return owned
