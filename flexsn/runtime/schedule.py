"""`Schedule`: the forward or the backward pass of a program, as pieces that run in order."""

import functools
from collections.abc import Callable, Sequence
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from flexsn.backends.registry import BACKENDS, Rows
from flexsn.host import threads
from flexsn.host.lru import LRU
from flexsn.host.private_memory import memory_of
from flexsn.host.private_torch import under_any_autocast
from flexsn.ir.batch import sized
from flexsn.ir.program import Program
from flexsn.plan.fusing import whole_kernel
from flexsn.plan.passes import ready_to_split
from flexsn.plan.scan import Buffer, Direction, End, Kind, Scan
from flexsn.plan.split import split
from flexsn.runtime import noise
from flexsn.runtime.images import after_time, order_for, suits_channels_last
from flexsn.runtime.pieces import Context, Frame, runnable, runs_over_rows
from flexsn.runtime.pool import Allocation
from flexsn.runtime.runner import Cycles, Places, ProgramRunner, Target
from flexsn.runtime.wrapper import Binding, Bindings, Variable, Wrapper

_MAX_BATCH_SIZES = 256


def batch_of(sequence: Tensor) -> int:
    return sequence.shape[1] if sequence.dim() > 1 else 1


def is_aligned(tensor: Tensor) -> bool:
    """As a fresh tensor is. A library's sums may be added in another order if it is not."""
    return tensor.data_ptr() % 64 == 0


class Bound(Protocol):
    """A pass for tensors of one layout."""

    @property
    def source(self) -> str:
        """That of its wrapper, if it has one and that has been recorded."""

    @property
    def run(self) -> Callable[..., list[Tensor]]: ...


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

    def bind(self, given: Sequence[Tensor]) -> Bound:
        """For tensors that are laid out as these. The tensors that it makes are its own."""
        raise NotImplementedError

    def __call__(self, given: Sequence[Tensor]) -> list[Tensor]:
        return self.bind(given).run(*given)


class SplitScan:
    """The pieces of one scan, for a batch size and a device."""

    def __init__(
        self,
        scan: Scan,
        batch: int,
        target: Target,
        device: torch.device,
        rows: Rows | None,
        channels_last: bool = False,
    ) -> None:
        rows = None if target.cycles is Cycles.STEPPED else rows
        merges = target.cycles is Cycles.MERGED
        runs_as_kernel = functools.partial(runs_over_rows, rows, device)
        self.scan = scan = ready_to_split(scan, batch, runs_as_kernel)
        self._varying, self._device = scan.varying(), device
        self._backend, self._has_built = target.backend, False
        context = Context(scan, self._varying, target, device, rows, channels_last)
        self.pieces = [runnable(context, piece) for piece in split(scan, merges)]
        if merges and any(piece.kind == "stepped" for piece in self.pieces):
            self.pieces = [runnable(context, piece) for piece in split(scan)]

    def build_ahead(self) -> None:
        """Build the distinct kernels side by side. A failure shows when its piece runs."""
        if not self._has_built and BACKENDS[self._backend].builds_side_by_side:
            distinct = {(*piece.sources(),): piece.build for piece in self.pieces}
            builds = [build for sources, build in distinct.items() if sources]
            threads.side_by_side(builds if builds[1:] else (), torch.get_num_threads())
        self._has_built = True

    def _taken(self, wrapper: Wrapper, end: End, given: Variable, steps: int) -> Variable:
        """A kernel trusts its pointers, and a hook on saved tensors may have changed one."""
        tensor, device, (name, kind, dtype, _) = given.value, self._device, end.buffer
        shape = (*[steps] * (kind is Kind.SEQUENCE), *self.scan.nodes[end.node].shape)
        if tensor.shape != shape or tensor.dtype is not dtype:
            raise ValueError(
                f"This flexsn program expects a tensor of {dtype} and shape {shape}, "
                f"but got one of {tensor.dtype} and shape {tuple(tensor.shape)}."
            )
        if tensor.device != device and (tensor.dim() or not tensor.is_cpu):
            raise ValueError(
                f"This flexsn program has got tensors on both {device} and "
                f"{tensor.device}. A hook must unpack a saved tensor to its own device."
            )
        taken = wrapper.view(name, Tensor.detach, given)
        if end.node in self.scan.invariant:
            return wrapper.view(name, lambda sequence: sequence[0], taken)
        return (
            taken if tensor.device == device else wrapper.view(name, lambda y: y.to(device), taken)
        )

    def _draw(self, frame: Frame) -> None:
        nodes = [self.scan.nodes[index] for index in self.scan.drawn]
        draw = functools.partial(noise.draw, nodes, frame.steps, self._device)
        drawn = frame.wrapper.call("draws", draw)
        for position, index in enumerate(self.scan.drawn):
            frame.variables[index] = frame.wrapper.call("noise", itemgetter(position), drawn)

    def write(
        self, wrapper: Wrapper, given: Sequence[Variable], into: Places = ()
    ) -> list[Variable]:
        self.build_ahead()
        scan, steps = self.scan, len(given[0].value)
        pairs = zip(scan.given, given, strict=True)
        variables = {end.node: self._taken(wrapper, end, each, steps) for end, each in pairs}
        places = {end.node: place for end, place in zip(scan.made, into, strict=False)}
        frame = Frame(wrapper, steps, variables, places)
        if scan.drawn:
            self._draw(frame)
        last_readers = {index: each for each in self.pieces for index in each.piece.reads}
        dropped = self._varying.difference(end.node for end in scan.made)
        for each in self.pieces:
            each.write(frame)
            for index in dropped.intersection(each.piece.reads):
                if last_readers[index] is each:
                    del variables[index]
        made = []
        for index, (name, kind, _, _) in scan.made:
            made.append(variables[index])
            if kind is Kind.SEQUENCE and index not in self._varying:
                made[-1] = wrapper.view(name, lambda y: y.expand(steps, *y.shape), made[-1])
        return made


class _WithoutAutocast(NamedTuple):
    """The program has the casts that autocast made."""

    binding: Binding
    device: torch.device

    @property
    def source(self) -> str:
        return self.binding.source

    def run(self, *given: Tensor | None) -> list[Tensor]:
        with torch.autocast(self.device.type, enabled=False):
            return self.binding.run(*given)


class Schedule(Pass):
    """An element-wise program is one piece for all sizes. Any other is split per batch size."""

    def __init__(self, direction: Direction, program: Program, target: Target) -> None:
        self.direction, self._target, backend = direction, target, BACKENDS[target.backend]
        self.given = [end.buffer for end in direction.given]
        self.made = [end.buffer for end in direction.made]
        self.whole: ProgramRunner | None = None
        if not program.shape_specialised:
            self.whole = ProgramRunner(whole_kernel(direction), target, program)
        self.channels_last = backend.has_fast_channels_last and suits_channels_last(program)
        # The caller sees the results and the gradients, and not what is kept after the results.
        self._num_seen = len(self.made if direction.scans[-1].reverse else program.results)
        self._splits = LRU[tuple[int, torch.device], list[SplitScan]](_MAX_BATCH_SIZES)
        name, names = direction.scans[-1].name, [b.name for b in (*self.given, *self.made)]
        self._for_calls = Bindings(name, names, self._write_call)
        self._for_blocks = Bindings(name, names, self._write_block)

    def splits(self, batch: int, device: torch.device) -> list[SplitScan]:
        """One for each scan of a shape-specialised program."""
        if (found := self._splits.find((batch, device))) is None:
            how = self._target, device, BACKENDS[self._target.backend].rows, self.channels_last
            found = [SplitScan(scan, batch, *how) for scan in self.direction.scans]
        return self._splits.keep((batch, device), found)

    def build(self, batch: int, device: torch.device) -> None:
        if self.whole is not None:
            self.whole.build()
            return
        for each in self.splits(batch, device):
            each.build_ahead()
            for piece in each.pieces:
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

    def _bound(self, bindings: Bindings, given: Sequence[Any]) -> Bound:
        if self.whole is None and under_any_autocast():
            return _WithoutAutocast(bindings.of(given), given[0].device)
        return bindings.of(given)

    def bind(self, given: Sequence[Tensor]) -> Bound:
        return self._bound(self._for_calls, given)

    def run_block(
        self, given: Sequence[Tensor], into: Sequence[Tensor | None] = ()
    ) -> list[Tensor]:
        """For some of a call's steps. A result that has no place may be a view of anything."""
        direct = [place if place is not None and is_aligned(place) else None for place in into]
        made = self._bound(self._for_blocks, args := [*given, *direct]).run(*args)
        for place, tensor in zip(into, made, strict=False):
            if place is not None and place is not tensor:
                place.copy_(tensor)
        return made

    def _write_block(self, wrapper: Wrapper, args: list[Variable]) -> list[Variable]:
        given, places = args[: len(self.given)], args[len(self.given) :]
        into = [None if place.value is None else place for place in places]
        if self.whole is not None:
            return self.whole.write(wrapper, given, into=into)
        splits = self.splits(batch_of(given[0].value), given[0].value.device)
        known = {buffer.name: each for buffer, each in zip(self.given, given, strict=True)}
        for each in splits:
            read = [known[end.buffer.name] for end in each.scan.given]
            made = each.write(wrapper, read, into if each is splits[-1] else ())
            known.update(zip((end.buffer.name for end in each.scan.made), made, strict=True))
        return made

    def _write_call(self, wrapper: Wrapper, given: list[Variable]) -> list[Variable]:
        if len(given) != len(self.given):
            raise ValueError(
                f"This flexsn program takes {len(self.given)} tensors, not {len(given)}."
            )
        if self.whole is not None:
            return self.whole.write(wrapper, given)
        if len(given[0].value) == 0:
            made = wrapper.call("no_steps", self._no_steps, *given)
            return [wrapper.call(b.name, itemgetter(i), made) for i, b in enumerate(self.made)]
        allocations = self.allocations([each.value for each in given])
        return _owned(wrapper, self._write_block(wrapper, given), allocations, given)

    def _no_steps(self, *given: Tensor) -> list[Tensor]:
        """Each carry ends as it began, and all else is zero."""
        scan, made = self.direction.scans[-1], [tensor.zero_() for tensor in self.empty(given)]
        values = {end.node: tensor for end, tensor in zip(self.direction.given, given, strict=True)}
        firsts = {carry.node: values.get(carry.first) for carry in scan.carries}
        for end, tensor in zip(scan.made, made, strict=True):
            carried = scan.final_of(end)
            first = values.get(end.node) if carried is None else firsts[carried]
            if first is not None and end.buffer.kind is Kind.STEP:
                tensor.copy_(first.detach())
        return made


def _lies_as(tensor: Tensor, allocation: Allocation) -> bool:
    """Whether it fills its storage, in that order. The stride of a size of one means nothing."""
    if tensor.untyped_storage().nbytes() != tensor.nbytes or tensor.dim() == 0:
        return False
    strides = [*tensor.stride()]
    dims = zip(allocation.size, strides, allocation.strides, strict=True)
    return strides == allocation.strides or all(n == 1 or a == b for n, a, b in dims)


def _rewrapped(allocation: Allocation, tensor: Tensor) -> Tensor:
    """A tensor in the same memory that is not a view, or autograd would forbid editing it."""
    return tensor.as_strided(allocation.size, allocation.strides).data


def _owned(
    wrapper: Wrapper,
    made: Sequence[Variable],
    allocations: Sequence[Allocation],
    given: Sequence[Variable],
) -> list[Variable]:
    """Tensors that lie as they should and share no memory, as an operator's results must."""
    taken, owned = {memory_of(each.value) for each in given}, []
    for result, allocation in zip(made, allocations, strict=True):
        tensor = result.value
        is_free = memory_of(tensor) not in taken
        taken.add(memory_of(tensor))
        if is_free and result.is_fresh and allocation.describes(tensor):
            owned.append(result)
        elif is_free and _lies_as(tensor, allocation):
            is_alike = allocation.describes(tensor)
            rewrap = attrgetter("data") if is_alike else functools.partial(_rewrapped, allocation)
            owned.append(wrapper.view("result", rewrap, result))
        else:
            owned.append(wrapper.empty("result", allocation, tensor.device))
            wrapper.effect("copy", Tensor.copy_, owned[-1], result)
    return owned
