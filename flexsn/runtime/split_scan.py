"""`SplitScan`: the pieces of one scan, bound to a batch size and a device."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from flexsn.backends.registry import BACKENDS, Rows
from flexsn.host import threads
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
        runs_as_kernel = functools.partial(runs_over_rows, rows, device)
        self.scan = scan = ready_to_split(scan, batch, runs_as_kernel)
        self._varying, self._device = scan.varying(), device
        self._backend, self._has_built = backend, False
        context = Context(scan, self._varying, backend, device, rows, channels_last)
        pieces = split(scan)
        self.pieces = [runnable(context, piece) for piece in pieces]
        self._given = [
            (index, buffer.kind is Kind.SEQUENCE, scan.nodes[index].shape, buffer.dtype)
            for index, buffer in scan.given
        ]
        # Per piece: the sequences that nothing reads after it.
        last_reader = {index: turn for turn, piece in enumerate(pieces) for index in piece.reads}
        dropped = self._varying.intersection(last_reader).difference(end.node for end in scan.made)
        self._spent = [
            [i for i in dropped if last_reader[i] == turn] for turn in range(len(pieces))
        ]

    def build_ahead(self) -> None:
        """Build the distinct kernels side by side. A failure shows when its piece runs."""
        if not self._has_built and BACKENDS[self._backend].builds_side_by_side:
            distinct = {(*piece.sources(),): piece.build for piece in self.pieces}
            builds = [build for sources, build in distinct.items() if sources]
            threads.side_by_side(builds if builds[1:] else (), torch.get_num_threads())
        self._has_built = True

    def _values(self, given: Sequence[Tensor], steps: int) -> Values:
        values, scan = Values(), self.scan
        for (index, is_sequence, own, dtype), tensor in zip(self._given, given, strict=True):
            shape = (steps, *own) if is_sequence else own
            if tensor.shape != shape or tensor.dtype is not dtype:
                raise ValueError(
                    f"This flexsn program expects a tensor of {dtype} and shape {shape}, "
                    f"but got one of {tensor.dtype} and shape {tuple(tensor.shape)}."
                )
            # A hook on saved tensors may have left one elsewhere, and a kernel trusts its pointers.
            if tensor.device != self._device and (tensor.dim() or not tensor.is_cpu):
                raise ValueError(
                    f"This flexsn program has got tensors on both {self._device} and "
                    f"{tensor.device}. A hook must unpack a saved tensor to its own device."
                )
            tensor = tensor[0] if index in scan.still else tensor
            tensor = tensor.detach() if tensor.requires_grad else tensor
            values[index] = tensor if tensor.device == self._device else tensor.to(self._device)
        if scan.drawn:
            drawn = noise.draw([scan.nodes[index] for index in scan.drawn], steps, self._device)
            values.update(zip(scan.drawn, drawn, strict=True))
        return values

    def __call__(
        self, given: Sequence[Tensor], fall_back: FallBack, into: Places = ()
    ) -> list[Tensor]:
        self.build_ahead()
        steps, made = len(given[0]), []
        values = self._values(given, steps)
        if into:
            values.places = {end.node: y for end, y in zip(self.scan.made, into, strict=False)}
        for piece, spent in zip(self.pieces, self._spent, strict=True):
            piece(values, steps, fall_back)
            for index in spent:
                del values[index]
        for index, buffer in self.scan.made:
            value = values[index]
            is_repeated = buffer.kind is Kind.SEQUENCE and index not in self._varying
            made.append(value.expand(steps, *value.shape) if is_repeated else value)
        return made
