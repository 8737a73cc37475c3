"""`Scanner`: runs a scan as kernels, or says why not before it has changed anything.

Its callers each have a Python loop of their own, with which they peel off steps and fall back. So
what the kernels leave behind must be what that loop would leave, down to tensors that are written
in place.
"""

import functools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from flexsn.dispatch import route
from flexsn.dispatch.autograd import generator_state, rows_of, set_generator_state
from flexsn.dispatch.call import CompiledStep, Prepared, as_refusal, kernel_backend
from flexsn.dispatch.driver import Aliased, Unsettled
from flexsn.errors import CoreFailure, FusionError, Unfusable
from flexsn.host.private_memory import memory_of
from flexsn.host.private_torch import has_a_free_size, tree_leaves
from flexsn.runtime.description import Description, PieceReport
from flexsn.runtime.executable import still_among
from flexsn.scanning.core import TreeStep, as_step
from flexsn.scanning.watching import forbid_watching
from flexsn.specialize.cache import Cache, report_fallback
from flexsn.stepping.loop import Results
from flexsn.stepping.places import Attributes
from flexsn.stepping.state import State
from flexsn.stepping.trees import Form, form_of, tensors_of, tree_of
from flexsn.trace.setting import shapes_of
from flexsn.trace.sharing import BORROWED
from flexsn.trace.tracer import summary

__all__ = ["BORROWED", "Options", "PieceReport", "Position", "ReadyScan", "Scanner"]

_TRACES_PER_SHAPE = 16  # One piece of code may serve many layers, and many ranges of steps.


class Options(NamedTuple):
    backend: str
    strict: bool  # This is for a backward kernel that fails to build.
    device: torch.device
    has_peeled: bool = False  # The step before these was one like them, and ran in Python.
    owner: Any = None  # The module that has the loop.

    def check_device(self) -> None:
        """Raises Unfusable. It comes before any tensor is made, since the device may refuse one."""
        kernel_backend(self.backend, self.device)


class Position(NamedTuple):
    """It stands for a tensor in a tree. See `Sharing` for how positions are counted."""

    index: int  # type: ignore[assignment]


class ReadyScan:
    """A scan whose kernels are built. The attributes say what it will do when it is run."""

    def __init__(
        self, prepared: Prepared, state: State, form: Form, inputs: list[Tensor], own: list[Tensor]
    ) -> None:
        """`own` has the tensors of the caller's carry, of which the kernels get copies."""
        specialization = prepared.specialization
        assert specialization is not None and specialization.sharing is not None
        assert specialization.form is not None
        self._prepared, self._state, self._inputs = prepared, state, inputs
        self._form, self._output_form, self._num_own = form, specialization.form, len(own)
        self.sharing, self._moves = specialization.sharing, specialization.moves
        self.attributes: Attributes | None = state.attributes  # The step keeps states in these.
        self.reached = prepared.values  # The tensors that it reads, and all that it names.
        self.states = [*own, *((self.attributes and self.attributes.tensors()) or ())]
        self.first_next = len(self.sharing.objects) - len(self.states)  # As a position.

    def _positions(self, form: Form, start: int) -> Any:
        return tree_of(form, [Position(i) for i in range(start, len(self.sharing.objects))])

    def outputs(self) -> Any:
        """One step's `y`, with a `Position` for each tensor."""
        return self._positions(self._output_form, len(self.states))

    def next_carry(self) -> Any:
        """The carry that a step returns, with a `Position` for each tensor."""
        return self._positions(self._form, self.first_next)

    def attribute_positions(self) -> range:
        """Those of the next states that go to attributes."""
        return range(self.first_next + self._num_own, len(self.sharing.objects))

    def stays(self, state: int) -> bool:
        """Whether the step returns this state as the very object that it got."""
        return self.sharing.objects[self.first_next + state] == state

    def check_views(self) -> None:
        """The loop's last state would lie in the memory of its first, and a kernel's does not."""
        for state in range(self._num_own):
            if self.sharing.memories[self.first_next + state] == state and not self.stays(state):
                cause = (
                    "it hands on a view of a state, or the state detached, in place of that state"
                )
                raise Unfusable(cause, advice="Hand on a clone() of it.")

    def check_writes(self, has_peeled: bool, others: Sequence[Tensor] = ()) -> None:
        """Raises Aliased if the step would see a write to a state through another tensor.

        The inputs are copies of the `others`.
        """
        written = [state for state, flag in enumerate(self.sharing.written) if flag]
        if not written:
            return
        read = [value for value in self.reached if isinstance(value, Tensor)]
        own = Counter(map(memory_of, (*self.states[: self._num_own], *others)))
        users = own + Counter(map(memory_of, (*self.states[self._num_own :], *self._inputs, *read)))
        for state in written:
            memory = memory_of(self.states[state])
            if state < self._num_own:
                # Python would write to the caller's tensor at the first step, and to no other.
                is_seen = users[memory] > 1 or not (has_peeled or self.stays(state))
            else:  # Dispatch has checked an attribute against all but what it got copies of.
                is_seen = memory in own
            if is_seen:
                cause = "it writes in place to a tensor that shares its memory with another"
                raise Aliased(cause, advice="Give it a clone(), or do not write in place.")

    def _launch(self) -> Results:
        """Only the loop can stop at the step that fails, and leave what the earlier ones did."""
        assert self._prepared.run is not None
        entry, device = self._prepared.entry, self._inputs[0].device
        generator = generator_state(device) if entry and entry.trace.program.draws else None
        try:
            return self._prepared.run()
        except (RuntimeError, IndexError, ValueError) as error:
            if entry is None or isinstance(error, FusionError):
                raise
            failure = CoreFailure(f"its kernels failed: {summary(error)}")
        if generator is not None:
            set_generator_state(generator, device)
        raise failure

    def run(self) -> tuple[Any, dict[int, Tensor]]:
        """The last carry, and by position the outputs of all steps and the last states.

        Raises CoreFailure if a step fails, and has then changed nothing.
        """
        outputs, finals = self._launch()
        made = dict(enumerate([*outputs, *finals], len(self.states)))
        by_object: dict[int, Tensor] = {}
        for state, original in enumerate(self.states):
            position = self.first_next + state
            if state < self._num_own and self.stays(state):
                written = self.sharing.written[state]
                made[position] = original.copy_(made[position]) if written else original
            made[position] = by_object.setdefault(self.sharing.objects[position], made[position])
        for position in self.sharing.interior:
            if position >= self.first_next and not self.stays(position - self.first_next):
                self.forbid_watching(made[position], [made[position]])
        carry = [made[position] for position in sorted(made) if position >= self.first_next]
        passed = self._state.take_back(carry, self._moves, self._inputs[0].shape[0])
        return tree_of(self._form, passed), made

    def forbid_watching(self, source: Tensor, tensors: Sequence[Tensor]) -> None:
        """These come from a result whose gradient stays inside the kernels, in part."""
        if self._prepared.entry is not None:  # A recorded graph has no hooks.
            forbid_watching(source, tensors)

    def rows_of(self, sequence: Tensor) -> tuple[Tensor, ...]:
        return sequence.unbind() if self._prepared.entry is None else rows_of(sequence)

    def output_tree(self, tensors: Sequence[Tensor]) -> Any:
        return tree_of(self._output_form, tensors)

    def describer(self) -> Callable[[], Description] | None:
        """For `explain()`. It keeps no tensor alive, and a recorded call has none."""
        entry, x = self._prepared.entry, self._inputs[0]
        if entry is None:
            return None
        shapes = shapes_of(self._inputs, self.states)
        still = still_among(self._inputs)
        return functools.partial(entry.description, len(x), still, shapes, x.device)


def _without_the_first_input(step: TreeStep, carry: Any, xs: Any) -> tuple[Any, Any]:
    return step(carry, xs[1])


def _with_the_batch_first(step: TreeStep, carry: Any, xs: Any, length: int) -> tuple[TreeStep, Any]:
    """A program takes a free batch size from its first input. If that lacks one, another leads."""
    first = next((x for x in tree_leaves(xs) if isinstance(x, Tensor)), None)
    state = next((s for s in tree_leaves(carry) if isinstance(s, Tensor) and s.dim()), None)
    if state is None or type(state.shape[0]) is int or has_a_free_size(first):
        return step, xs
    leader = state.new_zeros(()).expand(length, state.shape[0])
    return functools.partial(_without_the_first_input, step), (leader, xs)


def _never_staged(*_: Any) -> str:
    raise AssertionError("Dynamo does not trace a scanner.")


class Scanner:
    """It has the traces of one step's code. `name` is what messages call that step."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._cache = Cache(entries_per_key=_TRACES_PER_SHAPE)

    def forget(self) -> None:
        """After an error in the step, whose cause may lie outside what a guard sees."""
        self._cache = Cache(entries_per_key=_TRACES_PER_SHAPE)

    def report(self, refusal: Unfusable, strict: bool) -> None:
        report_fallback(self.name, strict, refusal, self._cache.warn)

    def prepare(
        self, step: TreeStep, carry: Any, xs: Any, length: int, options: Options
    ) -> ReadyScan:
        """Raises Unsettled if a step in Python must come first, and otherwise Unfusable."""
        if torch.compiler.is_compiling():
            step, xs = _with_the_batch_first(step, carry, xs, length)
        carry_form, x_form = form_of(carry), form_of(xs)
        if carry_form is None or x_form is None:
            raise Unfusable(
                "it carries something other than tensors and numbers from step to step",
                advice="Carry tensors, in tuples, lists and dictionaries.",
            )
        own, inputs = tensors_of(carry_form, carry), tensors_of(x_form, xs)
        inputs = inputs or [torch.zeros((), device=options.device).expand(length)]
        flat = as_step(self.name, step, carry_form, x_form)
        compiled = CompiledStep(
            flat, options.backend, options.strict, self._cache, options.owner, _never_staged
        )
        # The backward pass keeps the first states, and the caller may write to its own.
        copies = [tensor.clone() for tensor in own]
        prepared, state = route.prepare(compiled, inputs, copies, options.has_peeled)
        if prepared.run is None:
            assert prepared.reason is not None
            if not prepared.may_settle:
                raise as_refusal(prepared.reason)
            unsettled = Unsettled(
                "a state keeps changing its shape, its type or its form",
                advice="Keep each state alike from step to step, and collect outputs in a list.",
            )
            unsettled.patience = route.patience_for(prepared, state)
            raise unsettled
        ready = ReadyScan(prepared, state, carry_form, inputs, own)
        if edit := ready.sharing.graph_edit:
            cause = f"it calls {edit[0]}() on a tensor that the step has not made"
            raise Unfusable(cause, edit[1], "Call that outside the loop, or on a new tensor.")
        assert prepared.specialization is not None
        if prepared.specialization.tells_parameters and nn.Parameter in map(type, own):
            raise Aliased("it asks for the class of a state, which is a parameter")
        ready.check_views()
        ready.check_writes(options.has_peeled)
        return ready
