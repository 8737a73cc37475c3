"""Runs a program over a long sequence, a block of steps at a time. `plan.chunks` has the idea."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flexsn.backends.geometry import CHECKPOINT_PADDING
from flexsn.backends.registry import BACKENDS
from flexsn.ir.batch import sized
from flexsn.ir.program import COMPUTE_TYPE, Program
from flexsn.plan.chunks import Residual, Scans
from flexsn.plan.division import Division
from flexsn.plan.scan import Buffer, Kind
from flexsn.runtime.images import after_time, order_for
from flexsn.runtime.packing import Packer, packed_size
from flexsn.runtime.pool import Allocation
from flexsn.runtime.schedule import Bound, Pass, Schedule, batch_of, is_aligned

# `ResidualBuffer` is the one tensor that keeps a value of all steps, or a state before all chunks.
# Each is allocated before the first block runs. Small tensors that were made along the way and
# lasted would pin the large ones that are freed between them, and malloc could not reuse those.


def buffer_of(residual: Residual) -> Buffer:
    return (
        residual.end.buffer._replace(dtype=torch.uint8)
        if residual.encoding
        else residual.end.buffer
    )


class ResidualBuffer(NamedTuple):
    """Rows are read in the same ranges as they were written, since those are packed together."""

    residual: Residual
    packer: Packer
    shape: Sequence[int]  # Of the value at one step.
    order: Sequence[int]  # Its dimensions as they lie in memory, the outermost first.
    count: int  # type: ignore[assignment]
    chunk: int = 0  # For checkpoints: row i has the state before the step (i + 1) * chunk.

    def _all_rows(self) -> Allocation:
        encoding, dtype = self.residual.encoding, buffer_of(self.residual).dtype
        if encoding is None:
            return Allocation.ordered([self.count, *self.shape], after_time(self.order), dtype)
        row = packed_size(math.prod(self.shape), encoding.bits)
        return Allocation.dense([self.count, row], dtype)

    def allocation(self) -> Allocation:
        rows = self._all_rows()
        if not self.chunk:
            return rows
        return Allocation.dense([math.prod(rows.size) + CHECKPOINT_PADDING], rows.dtype)

    def _rows(self, tensor: Tensor, rows: range) -> Tensor:
        if self.chunk:  # A hook on saved tensors may have given it other strides.
            size, strides, _ = self._all_rows()
            tensor = tensor.contiguous().as_strided(size, strides)
        return tensor[rows.start : rows.stop]

    def place(self, tensor: Tensor, rows: range) -> Tensor | None:
        """Where a kernel can write these rows as they are, unless they must be packed."""
        return None if self.residual.encoding else self._rows(tensor, rows)

    def write(self, tensor: Tensor, rows: range, values: Tensor) -> None:
        if (encoding := self.residual.encoding) is None:
            self._rows(tensor, rows).copy_(values)
        else:
            self.packer.pack(values, encoding, self.order, self._rows(tensor, rows))

    def read(self, tensor: Tensor, rows: range, operands: Sequence[Tensor]) -> Tensor:
        stored, encoding = self._rows(tensor, rows), self.residual.encoding
        if encoding is None:
            return stored if is_aligned(stored) else stored.clone()
        dtype = self.residual.end.buffer.dtype
        values = self.packer.unpack(stored, encoding, self.shape, self.order, dtype)
        first_step = (rows.start + 1) * self.chunk if self.chunk else rows.start
        for row, origin in zip(values, encoding.origins[first_step:], strict=False):
            row.copy_(operands[origin])
        return values


Filled = tuple[ResidualBuffer, Tensor]


class Blocks(NamedTuple):
    """What both directions need to run a block."""

    program: Program
    backend: str
    division: Division
    scans: Scans
    forward: Schedule
    remat: Schedule | None
    backward: Callable[[tuple[bool, ...]], Schedule]  # By the gradients that arrive.
    # From those, and a number of steps, to the gradients that arrive at the block before.
    handed_on: Callable[[tuple[bool, ...], int], tuple[bool, ...]]
    packer: Packer

    def buffers(self, operands: Sequence[Tensor]) -> list[ResidualBuffer]:
        """Those of the sequences, and then those of the checkpoints."""
        steps, batch, chunk = operands[0].shape[0], batch_of(operands[0]), self.division.chunk
        nodes, buffers = self.scans.forward.scans[0].nodes, []
        channels_last = self.forward.channels_last
        for residual in self.scans.sequences:
            shape = sized(nodes[residual.end.node].shape, batch)
            order = order_for(shape, channels_last)
            buffers.append(ResidualBuffer(residual, self.packer, shape, order, steps))
        for residual in self.scans.checkpoints:
            assert residual.operand is not None
            count = torch.sym_max(steps - 1, 0) // chunk
            shape = operands[residual.operand].shape
            order = order_for(shape, channels_last)
            buffers.append(ResidualBuffer(residual, self.packer, shape, order, count, chunk))
        return buffers

    def filled(
        self, operands: Sequence[Tensor], residuals: Sequence[Tensor]
    ) -> tuple[list[Filled], dict[int, Filled]]:
        """The buffers with their tensors: the sequences, and the checkpoints by their operands."""
        pairs = [*zip(self.buffers(operands), residuals, strict=True)]
        states = {
            each.residual.operand: (each, y)
            for each, y in pairs
            if each.residual.operand is not None
        }
        return pairs[: len(self.scans.sequences)], states

    def running(self, operands: Sequence[Tensor]) -> AbstractContextManager[Any]:
        """The context for all blocks of a call, which share its statics."""
        statics = operands[self.program.num_inputs + self.program.num_states :]
        return BACKENDS[self.backend].unchanging(statics)

    def of(self, operands: Sequence[Tensor], steps: range) -> list[Tensor]:
        """The operands, with the inputs cut to some steps."""
        count = self.program.num_inputs
        return [*(_cut(x, steps) for x in operands[:count]), *operands[count:]]


def _cut(sequence: Tensor, steps: range) -> Tensor:
    return sequence[steps.start : steps.stop]


def _parts(steps: range, length: int) -> list[range]:
    return [steps[start : start + length] for start in range(0, len(steps), length)]


class _InBlocks(Pass):
    """It serves any layout, since each block is bound by itself."""

    source = ""

    def bind(self, given: Sequence[Tensor]) -> Bound:
        return self

    def run(self, *given: Tensor) -> list[Tensor]:
        raise NotImplementedError


class ForwardInBlocks(_InBlocks):
    def __init__(self, blocks: Blocks) -> None:
        self._blocks, scans = blocks, blocks.scans
        self._num_results = len(blocks.program.results)
        self.given = blocks.forward.given
        self.made = blocks.forward.made[: self._num_results]
        self.made += map(buffer_of, (*scans.sequences, *scans.checkpoints))

    def build(self, batch: int, device: torch.device) -> None:
        self._blocks.forward.build(batch, device)

    def allocations(self, given: Sequence[Tensor]) -> list[Allocation]:
        results = self._blocks.forward.allocations(given)[: self._num_results]
        return results + [buffer.allocation() for buffer in self._blocks.buffers(given)]

    def run(self, *given: Tensor) -> list[Tensor]:
        allocations, device = self.allocations(given), given[0].device
        num_outputs = self._blocks.program.num_outputs
        outputs = [each.make(device) for each in allocations[:num_outputs]]
        residuals = [each.make(device) for each in allocations[self._num_results :]]
        with torch.no_grad(), self._blocks.running(given):
            states = self._fill(outputs, residuals, given)
            # These take their memory only now, when the blocks have given theirs back.
            finals = zip(allocations[num_outputs : self._num_results], states, strict=True)
            return [
                *outputs,
                *(each.make(device).copy_(state) for each, state in finals),
                *residuals,
            ]

    def _fill(
        self,
        outputs: list[Tensor],
        residuals: list[Tensor],
        given: Sequence[Tensor],
    ) -> list[Tensor]:
        """Returns the states after the last step."""
        blocks, program, steps = self._blocks, self._blocks.program, len(given[0])
        sequences, checkpoints = blocks.filled(given, residuals)
        operands, num_states = list(given), self._num_results - len(outputs)
        states = slice(program.num_inputs, program.num_inputs + num_states)
        for block in _parts(range(steps), blocks.division.block):
            for operand, (buffer, tensor) in checkpoints.items():
                if block.start and block.start % buffer.chunk == 0:
                    row = block.start // buffer.chunk - 1
                    buffer.write(tensor, range(row, row + 1), operands[operand][None])
            places = [*(_cut(y, block) for y in outputs), *[None] * num_states]
            places += [buffer.place(tensor, block) for buffer, tensor in sequences]
            results = blocks.forward.run_block(blocks.of(operands, block), places)
            operands[states] = results[len(outputs) : self._num_results]
            for position, (buffer, tensor) in enumerate(sequences, self._num_results):
                if places[position] is None:
                    buffer.write(tensor, block, results[position])
            del results  # The next block can then have the same memory.
        return operands[states]


class BackwardInBlocks(_InBlocks):
    def __init__(self, blocks: Blocks, whole: Schedule, arriving: tuple[bool, ...]) -> None:
        """It makes the gradients that `whole` would make for all steps at once."""
        self._blocks, self._whole, self._arriving = blocks, whole, arriving
        residuals = [*map(buffer_of, (*blocks.scans.sequences, *blocks.scans.checkpoints))]
        self.given = [
            *blocks.forward.given,
            *residuals,
            *whole.given[len(whole.given) - sum(arriving) :],
        ]
        self.made = whole.made

    def allocations(self, given: Sequence[Tensor]) -> list[Allocation]:
        return self._whole.allocations(given)

    def _with_residuals(
        self, operands: Sequence[Tensor], residuals: Sequence[Tensor]
    ) -> Iterator[tuple[range, list[Tensor]]]:
        """For each block from the last: its steps, and its operands followed by its residuals."""
        blocks, (block_steps, chunk_steps, _) = self._blocks, self._blocks.division
        sequences, states = blocks.filled(operands, residuals)
        chunks = _parts(range(len(operands[0])), chunk_steps or block_steps)
        for number in reversed(range(len(chunks))):
            now, pending = list(operands), []
            if number:
                for operand, (buffer, tensor) in states.items():
                    row = range(number - 1, number)
                    now[operand] = buffer.read(tensor, row, operands)[0]
            for block in _parts(chunks[number], block_steps):
                given = blocks.of(now, block)
                values = [each.read(tensor, block, operands) for each, tensor in sequences]
                if blocks.remat is not None:
                    values = blocks.remat.run_block(given + values)
                    for operand in states:
                        now[operand] = values.pop(0)
                pending.append((block, given + values))
                del given, values
            while pending:
                yield pending.pop()

    @torch.no_grad()
    def run(self, *given: Tensor) -> list[Tensor]:
        program, split = self._blocks.program, len(given) - sum(self._arriving)
        operands, residuals = given[: len(program.operands)], given[len(program.operands) : split]
        made = [each.make(given[0].device) for each in self.allocations(given)]
        by_operand = {b.operand: tensor for b, tensor in zip(self.made, made, strict=True)}
        results = (result for result, flag in enumerate(self._arriving) if flag)
        flow = _Flow(self._blocks, dict(zip(results, given[split:], strict=True)), by_operand)
        with self._blocks.running(operands):
            for block, tensors in self._with_residuals(operands, residuals):
                flow.through(block, tensors)
                del tensors  # The next chunk's residuals can then have the same memory.
        flow.finish()
        return made


class _Flow:
    """The gradients on their way back through the blocks."""

    def __init__(
        self, blocks: Blocks, arrived: dict[int, Tensor], wanted: dict[int | None, Tensor]
    ) -> None:
        """`arrived` is by result. `wanted` has a tensor to fill for each operand's gradient."""
        self._blocks, self._arrived, self._wanted = blocks, arrived, wanted
        inputs = range(blocks.program.num_inputs)
        self._sequences = {operand: y for operand, y in wanted.items() if operand in inputs}
        self._of_states: dict[Any, Tensor] = {}  # Before the latest block, by operand.
        self._sums: dict[int | None, Tensor] = {}  # By operand.

    def through(self, block: range, given: list[Tensor]) -> None:
        program, arrived = self._blocks.program, self._arrived
        arriving = tuple(result in arrived for result in range(len(program.results)))
        self._of_states, reached = {}, set()
        if arrived:
            schedule = self._blocks.backward(arriving)
            gradients = [
                _cut(gradient, block) if result < program.num_outputs else gradient
                for result, gradient in sorted(arrived.items())
            ]
            wholes = [self._sequences.get(buffer.operand) for buffer in schedule.made]
            places = [None if whole is None else _cut(whole, block) for whole in wholes]
            made = schedule.run_block(given + gradients, places)
            for buffer, gradient in zip(schedule.made, made, strict=True):
                reached.add(buffer.operand)
                if buffer.kind is Kind.STEP:
                    self._of_states[buffer.operand] = gradient
                elif buffer.kind is Kind.SUM:
                    self._add(buffer.operand, gradient)
        for operand in self._sequences.keys() - reached:
            _cut(self._sequences[operand], block).zero_()
        self._hand_on(self._blocks.handed_on(arriving, len(block)))

    def _add(self, operand: int | None, gradient: Tensor) -> None:
        if operand in self._sums:
            self._sums[operand] += gradient
        else:
            self._sums[operand] = gradient.to(COMPUTE_TYPE[gradient.dtype], copy=True)

    def _hand_on(self, arriving: Sequence[bool]) -> None:
        """Where autograd would have no gradient, none is handed on. Zeros could turn into NaN."""
        program = self._blocks.program
        self._arrived = {r: g for r, g in self._arrived.items() if r < program.num_outputs}
        for operand, gradient in self._of_states.items():
            result = program.next_state_of(operand)
            if result is not None and arriving[result]:
                self._arrived[result] = gradient

    def finish(self) -> None:
        found = self._sums | self._of_states
        for operand in self._wanted.keys() - self._sequences.keys():
            if operand in found:
                self._wanted[operand].copy_(found[operand])
            else:
                self._wanted[operand].zero_()
