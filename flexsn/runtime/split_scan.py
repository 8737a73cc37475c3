"""`SplitScan`: the pieces of one scan, bound to a batch size and a device."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from flexsn.backends.registry import Rows
from flexsn.plan.passes import ready_to_split
from flexsn.plan.scan import Kind, Scan
from flexsn.plan.split import split
from flexsn.runtime import noise
from flexsn.runtime.pieces import Context, Values, runnable, runs_over_rows
from flexsn.runtime.runner import FallBack, Places


class SplitScan:
    def __init__(
        self,
        scan: Scan,
        batch: int,
        backend: str,
        device: torch.device,
        rows: Rows | None,
        channels_last: bool = False,
    ) -> None:
        self.scan = scan = ready_to_split(scan, batch, functools.partial(runs_over_rows, rows))
        self._varying, self._device = scan.varying(), device
        context = Context(scan, self._varying, backend, device, rows, channels_last)
        pieces = split(scan)
        self.pieces = [runnable(context, piece) for piece in pieces]
        # Per piece: the sequences that nothing reads after it.
        last_reader = {index: turn for turn, piece in enumerate(pieces) for index in piece.reads}
        dropped = self._varying.intersection(last_reader).difference(end.node for end in scan.made)
        self._spent = [
            [i for i in dropped if last_reader[i] == turn] for turn in range(len(pieces))
        ]

    def _values(self, given: Sequence[Tensor], steps: int) -> Values:
        values, scan = Values(), self.scan
        for (index, buffer), tensor in zip(scan.given, given, strict=True):
            shape = (steps,) * (buffer.kind is Kind.SEQUENCE) + scan.nodes[index].shape
            if tensor.shape != shape or tensor.dtype is not buffer.dtype:
                raise ValueError(
                    f"This flexsn program expects a tensor of {buffer.dtype} and shape {shape}, "
                    f"but got one of {tensor.dtype} and shape {tuple(tensor.shape)}."
                )
            values[index] = tensor.detach().to(self._device)
        if scan.drawn:
            drawn = noise.draw([scan.nodes[index] for index in scan.drawn], steps, self._device)
            values.update(zip(scan.drawn, drawn, strict=True))
        return values

    def __call__(
        self, given: Sequence[Tensor], fall_back: FallBack, into: Places = ()
    ) -> list[Tensor]:
        steps, made = len(given[0]), []
        values = self._values(given, steps)
        values.places = {end.node: place for end, place in zip(self.scan.made, into, strict=False)}
        for piece, spent in zip(self.pieces, self._spent, strict=True):
            piece(values, steps, fall_back)
            for index in spent:
                del values[index]
        for index, buffer in self.scan.made:
            value = values[index]
            is_repeated = buffer.kind is Kind.SEQUENCE and index not in self._varying
            made.append(value.expand(steps, *value.shape) if is_repeated else value)
        return made
