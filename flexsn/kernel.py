"""`FlexSNKernel`: the stateless form."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from flexsn.core_module import Core, CoreModule
from flexsn.errors import ArgumentError
from flexsn.module import check_sequences, check_tensors
from flexsn.runtime import dispatch


class FlexSNKernel(CoreModule):
    """Runs a core over time: `(*input_seqs, *initial_states) -> (*output_seqs, *state_seqs)`.

    It takes one input unless `num_inputs` or `num_states` says otherwise. With
    `store_state_seqs=False` it returns the final states in place of their sequences. The other
    arguments are those of `FlexSN`.
    """

    def __init__(
        self,
        core: Core,
        num_inputs: int | None = None,
        num_states: int | None = None,
        num_outputs: int | None = None,
        example_inputs: Sequence[Tensor] | None = None,
        requires_grad: Sequence[bool] | None = None,
        *,
        backend: str = "auto",
        strict: bool = False,
        store_state_seqs: bool = True,
        static_inputs: Sequence[Tensor] = (),
    ) -> None:
        counts = (num_inputs, num_states, num_outputs)
        super().__init__(core, counts, example_inputs, requires_grad, static_inputs, strict)
        self.backend = backend
        self.store_state_seqs = store_state_seqs
        if num_inputs is None:
            self._num_inputs = 1 if num_states is None else self._counts()[0]
        if example_inputs is not None:
            self._rehearse(example_inputs)

    def _emits_states(self) -> bool:
        return self.store_state_seqs

    def forward(self, *args: Tensor) -> tuple[Tensor, ...]:
        split = self._num_inputs or 1
        num_states = self._count_states(split, max(len(args) - split, 0))
        if len(args) != split + num_states:
            raise ArgumentError(
                f"Expected {split + num_states} tensors, {split} input sequence(s) and then "
                f"{num_states} initial state(s), but got {len(args)}."
            )
        check_tensors(args, "argument")
        check_sequences(args[:split])
        sequences, finals = dispatch.run(self, args[:split], args[split:])
        self._note_counts(split, num_states, len(sequences))
        return tuple(sequences) if self.store_state_seqs else (*sequences, *finals)
