"""`FlexSNKernel`: the stateless form."""

from collections.abc import Sequence

from torch import Tensor

from flexsn.dispatch import route
from flexsn.errors import ArgumentError
from flexsn.modules.binding import Counts
from flexsn.modules.core_module import Core, CoreModule
from flexsn.stepping.step import check_inputs, check_tensors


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
        super().__init__(strict)
        counts = Counts(num_inputs, num_states, num_outputs)
        self._bind(core, counts, example_inputs, requires_grad, static_inputs)
        self.backend = backend
        self.store_state_seqs = store_state_seqs
        if num_inputs is None:
            inferred = 1 if num_states is None else self._counts()[0]
            self._binding.counts = Counts(inferred, num_states, num_outputs)
        if example_inputs is not None:
            self._trace_examples(example_inputs)

    def _emits_states(self) -> bool:
        return self.store_state_seqs

    def forward(self, *args: Tensor) -> tuple[Tensor, ...]:
        split = self._binding.counts.inputs or 1
        num_states = self._binding.count_states(split, max(len(args) - split, 0))
        if len(args) != split + num_states:
            raise ArgumentError(
                f"Expected {split + num_states} tensors, {split} input sequence(s) and then "
                f"{num_states} initial state(s), but got {len(args)}."
            )
        check_tensors(args, "argument")
        check_inputs(args[:split], timed=True)
        call = self._compiled(), args[:split], args[split:]
        sequences, finals = route.replay(*call) or route.run(*call)
        emitted = num_states if self.store_state_seqs else 0
        self._binding.note(split, num_states, len(sequences) - emitted)
        return tuple(sequences) if self.store_state_seqs else (*sequences, *finals)

    def extra_repr(self) -> str:
        return f"{self._binding.signature.name}, backend={self._backend!r}"
