"""`Scanner`: runs a scan as kernels, or says why not before it has changed anything.

Its callers each have a Python loop of their own, with which they peel off steps and fall back. So
what the kernels leave behind must be what that loop would leave, down to tensors that are written
in place.
"""

import functools
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.utils.hooks import unserializable_hook

from flexsn.dispatch import route
from flexsn.dispatch.autograd import gathered, generator_state, rows_of, set_generator_state
from flexsn.dispatch.call import CompiledStep, Prepared, as_refusal, kernel_backend
from flexsn.dispatch.driver import Aliased, Unsettled
from flexsn.errors import CoreFailure, FusionError, Unfusable
from flexsn.host.private_torch import (
    backward_pass,
    differentiated_tensors,
    has_a_free_size,
    hook_table_of,
    set_hook_table,
    tree_leaves,
)
from flexsn.runtime.description import Description, PieceReport, times_traced
from flexsn.runtime.prospects import Rival
from flexsn.scanning.core import TreeSpecs, TreeStep
from flexsn.specialize.cache import Cache, report_fallback
from flexsn.specialize.entry import Entry, Specialization
from flexsn.stepping.attributes import Attributes, State
from flexsn.stepping.effects import Effects
from flexsn.stepping.plain_loop import Results
from flexsn.stepping.trees import spec_of, tree_of
from flexsn.trace.sharing import BORROWED
from flexsn.trace.tracer import summary

# Refuses to show a part of a gradient as if it were the whole. In a Python loop, a voltage lies on
# the gradient's path through time, and a hook on it sees and may change all that passes. A kernel
# keeps that path inside, and gives out only copies of the values.


def _refuse(what: str) -> NoReturn:
    raise FusionError(
        f"{what} a tensor that a compiled loop made, and used for more of its work. The gradient "
        "through that work stays inside the kernels. Run the forward pass under flexsn.disable(), "
        "or call retain_grad() on the tensor in the loop's body, which makes it run in Python."
    )


class _NoHooks(OrderedDict[Any, Any]):
    """It has one hook of flexsn's own, and takes no other."""

    def __init__(self) -> None:
        super().__setitem__(-1, _check_it_is_not_wanted)

    def __setitem__(self, key: Any, hook: Any) -> None:
        _refuse("register_hook() was called on")


@functools.lru_cache(maxsize=1)
def _wants_one(backward_pass_number: int) -> bool:
    """The answer holds for all tensors of that pass."""
    return any(isinstance(hook_table_of(each), _NoHooks) for each in differentiated_tensors())


@unserializable_hook
def _check_it_is_not_wanted(_: Any) -> None:
    if _wants_one(backward_pass()):
        _refuse("torch.autograd.grad() or backward() was asked for the gradient of")


def forbid_watching(source: Tensor, tensors: Iterable[Tensor]) -> None:
    """`source` is a result of the kernels, and the `tensors` are it or copies of its rows."""
    if source.grad_fn is None:
        return
    references = []
    for tensor in tensors:
        set_hook_table(tensor, _NoHooks())
        references.append(weakref.ref(tensor))

    def check(_: Any) -> None:
        if any(getattr(each(), "retains_grad", False) for each in references):
            _refuse("retain_grad() was called on")

    source.grad_fn.register_prehook(check)


__all__ = [
    "BORROWED",
    "Options",
    "PieceReport",
    "Position",
    "ReadyScan",
    "Rival",
    "Scanner",
    "Shape",
    "gathered",
    "times_traced",
]

_TRACES_PER_SHAPE = 16  # One piece of code may serve many layers, and many ranges of steps.


class Options(NamedTuple):
    backend: str
    strict: bool  # This is for a backward kernel that fails to build.
    device: torch.device
    has_peeled: bool = False  # The step before these was one like them, and ran in Python.
    owner: Any = None  # The module that has the loop.
    rival: Rival | None = None  # As in `CompiledStep`.

    def check_device(self) -> None:
        """Raises Unfusable. It comes before any tensor is made, since the device may refuse one."""
        kernel_backend(self.backend, self.device)


@dataclass(frozen=True)
class Position:
    """It stands for a tensor in a tree. See `Sharing` for how positions are counted."""

    index: int


class Shape:
    """What the results of a scan are, as far as that follows from its trace."""

    def __init__(
        self, specialization: Specialization, specs: TreeSpecs, num_own: int, num_states: int
    ) -> None:
        """The first `num_own` states are the caller's carry. Raises Unfusable."""
        assert specialization.sharing is not None and specialization.spec is not None
        self.sharing = sharing = specialization.sharing
        self.output_spec, self.num_own, self.num_states = specialization.spec, num_own, num_states
        self.first_next = len(sharing.objects) - num_states  # As a position.
        # One step's `y` and the carry that it returns, with a `Position` for each tensor.
        positions = [*map(Position, range(len(sharing.objects)))]
        self.outputs = tree_of(self.output_spec, positions[num_states:])
        self.next_carry = tree_of(specs.carry_spec, positions[self.first_next :])
        # Those of the next states that go to attributes.
        self.attribute_positions = range(self.first_next + num_own, len(sharing.objects))
        self.written = [state for state, flag in enumerate(sharing.written) if flag]
        self.staying = [state for state in range(num_own) if self.stays(state)]
        nexts = sharing.objects[self.first_next :]
        # For each next state that is one object with an earlier one: the two.
        self.twins = [
            (i, nexts.index(each)) for i, each in enumerate(nexts) if nexts.index(each) < i
        ]
        inner = (position - self.first_next for position in sorted(sharing.interior))
        self.interior = [state for state in inner if state >= 0 and not self.stays(state)]
        self._check()

    def stays(self, state: int) -> bool:
        """Whether the step returns this state as the very object that it got."""
        return self.sharing.objects[self.first_next + state] == state

    def _check(self) -> None:
        if edit := self.sharing.graph_edit:
            cause = f"it calls {edit[0]}() on a tensor that the step has not made"
            raise Unfusable(cause, edit[1], "Call that outside the loop, or on a new tensor.")
        # The loop's last state would lie in the memory of its first, and a kernel's does not.
        for state in range(self.num_own):
            if self.sharing.memories[self.first_next + state] == state and not self.stays(state):
                cause = (
                    "it hands on a view of a state, or the state detached, in place of that state"
                )
                raise Unfusable(cause, advice="Hand on a clone() of it.")


class ReadyScan:
    """A call of a scan whose kernels are built."""

    def __init__(
        self,
        prepared: Prepared,
        state: State,
        shape: Shape,
        specs: TreeSpecs,
        inputs: list[Tensor],
        states: list[Tensor],
    ) -> None:
        """The kernels get copies of the `states` that are the caller's own."""
        self._prepared, self._state, self._specs, self._inputs = prepared, state, specs, inputs
        self.shape, self.states = shape, states
        self.attributes: Attributes | None = state.attributes  # The step keeps states in these.
        self.reached = prepared.values  # The tensors that it reads, and all that it names.

    def check_writes(self, has_peeled: bool, others: Sequence[Tensor] = ()) -> None:
        """Raises Aliased if the step would see a write to a state through another tensor.

        The inputs are copies of the `others`.
        """
        split = self.shape.num_own
        for state in self.shape.written:
            rest = [tensor for other, tensor in enumerate(self.states) if other != state]
            if state < split:
                read = [*rest, *others, *self._inputs, *self.reached]
            else:  # Dispatch has checked an attribute against all but what it got copies of.
                read = [*self.states[:split], *others]
            # Python would write to the caller's tensor at the first step, and to no other.
            is_first = state < split and not (has_peeled or self.shape.stays(state))
            if is_first or Effects([self.states[state]], read).has_shared_memory():
                cause = "it writes in place to a tensor that shares its memory with another"
                raise Aliased(cause, advice="Give it a clone(), or do not write in place.")

    def _launch(self) -> Results:
        """Only the loop can stop at the step that fails, and leave what the earlier ones did."""
        assert self._prepared.run is not None
        bound, device = self._prepared.bound, self._inputs[0].device
        generator = generator_state(device) if bound and bound.entry.specialization.draws else None
        try:
            return self._prepared.run()
        except (RuntimeError, IndexError, ValueError) as error:
            if bound is None or isinstance(error, FusionError):
                raise
            failure = CoreFailure(f"its kernels failed: {summary(error)}")
        if generator is not None:
            set_generator_state(generator, device)
        raise failure

    def run(self) -> tuple[Any, dict[int, Tensor]]:
        """The last carry, and by position the outputs of all steps and the last states.

        Raises CoreFailure if a step fails, and has then changed nothing.
        """
        shape, (outputs, finals) = self.shape, self._launch()
        for state in shape.staying:
            original = self.states[state]
            finals[state] = original.copy_(finals[state]) if state in shape.written else original
        for state, earlier in shape.twins:
            finals[state] = finals[earlier]
        for state in shape.interior:
            self.forbid_watching(finals[state], [finals[state]])
        made = dict(enumerate([*outputs, *finals], shape.num_states))
        if self.attributes is not None:
            assert self._prepared.specialization is not None
            moves = self._prepared.specialization.moves
            finals = self._state.take_back(finals, moves, self._inputs[0].shape[0])
        return self._specs.build_carry(finals), made

    def forbid_watching(self, source: Tensor, tensors: Sequence[Tensor]) -> None:
        """These come from a result whose gradient stays inside the kernels, in part."""
        if self._prepared.bound is not None:  # A recorded graph has no hooks.
            forbid_watching(source, tensors)

    def rows_of(self, sequence: Tensor) -> tuple[Tensor, ...]:
        return sequence.unbind() if self._prepared.bound is None else rows_of(sequence)

    def describer(self) -> Callable[[], Description] | None:
        """For `explain()`. It keeps no tensor alive, and a recorded call has none."""
        bound = self._prepared.bound
        return None if bound is None else bound.describe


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
        self.restart()

    def forget(self) -> None:
        """After an error in the step, whose cause may lie outside what a guard sees."""
        self._cache.clear()

    def restart(self) -> None:
        self._cache = Cache(entries_per_key=_TRACES_PER_SHAPE)
        self._specs: list[TreeSpecs] = []  # The latest comes first.
        self._shapes: WeakKeyDictionary[Entry, Shape] = WeakKeyDictionary()

    @property
    def traces(self) -> int:
        return self._cache.traces

    def report(self, refusal: Unfusable, strict: bool) -> None:
        report_fallback(self.name, strict, refusal, self._cache.warn)

    def _flattened(self, carry: Any, xs: Any) -> tuple[TreeSpecs, list[Tensor], list[Tensor]]:
        for specs in self._specs:
            if (tensors := specs.flatten(carry, xs)) is not None:
                return specs, tensors[0], tensors[1]
        carry_spec, x_spec = spec_of(carry), spec_of(xs)
        if carry_spec is None or x_spec is None:
            raise Unfusable(
                "it carries something other than tensors and numbers from step to step",
                advice="Carry tensors, in tuples, lists and dictionaries.",
            )
        specs = TreeSpecs(self.name, carry_spec, x_spec)
        self._specs = [specs, *self._specs[: _TRACES_PER_SHAPE - 1]]
        own, inputs = specs.flatten(carry, xs)
        return specs, own, inputs

    def prepare(
        self, step: TreeStep, carry: Any, xs: Any, length: int, options: Options
    ) -> ReadyScan:
        """Raises Unsettled if a step in Python must come first, and otherwise Unfusable."""
        if torch.compiler.is_compiling():
            step, xs = _with_the_batch_first(step, carry, xs, length)
        specs, own, inputs = self._flattened(carry, xs)
        if not inputs:  # A program takes its length and its batch size from its first input.
            like = own[0].shape if own and not torch.compiler.is_compiling() else ()
            inputs = [torch.zeros((), device=options.device).expand(length, *like)]
        backend, strict, _, has_peeled, owner, rival = options
        compiled = CompiledStep(
            specs.as_step(step), backend, strict, self._cache, owner, _never_staged, None, rival
        )
        # The backward pass keeps the first states, and the caller may write to its own.
        distinct = {id(tensor): tensor for tensor in own}
        clones = dict(zip(distinct, map(Tensor.clone, distinct.values()), strict=True))
        copies = [clones[id(tensor)] for tensor in own]
        prepared, state = route.prepare(compiled, inputs, copies, has_peeled)
        if (specialization := prepared.specialization) is None:
            raise _refusal_of(prepared, state)
        if specialization.tells_parameters and nn.Parameter in map(type, own):
            raise Aliased("it asks for the class of a state, which is a parameter")
        states = own if state.attributes is None else [*own, *(state.attributes.tensors() or ())]
        if prepared.bound is None or (shape := self._shapes.get(prepared.bound.entry)) is None:
            shape = Shape(specialization, specs, len(own), len(states))
            self._shapes.update({prepared.bound.entry: shape} if prepared.bound else {})
        ready = ReadyScan(prepared, state, shape, specs, inputs, states)
        ready.check_writes(has_peeled)
        return ready


def _refusal_of(prepared: Prepared, state: State) -> Unfusable:
    assert prepared.reason is not None
    if not prepared.may_settle:
        return as_refusal(prepared.reason)
    unsettled = Unsettled(
        "a state keeps changing its shape, its type or its structure",
        advice="Keep each state alike from step to step, and collect outputs in a list.",
    )
    unsettled.patience = route.patience_for(prepared, state)
    return unsettled
