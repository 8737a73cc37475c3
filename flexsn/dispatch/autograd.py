"""The eager path through autograd. It costs a third less per call than the custom operator."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import networkx as nx
import torch
from torch import Tensor

from flexsn.capture.unrolled import guard_on
from flexsn.dispatch.rerun import Rerun, waiting_for
from flexsn.errors import Unfusable
from flexsn.host.private_torch import (
    bare_apply,
    foreach_copy,
    is_plain,
    keeps_graph,
    times_written,
    without_vmap,
)
from flexsn.ir.program import Program
from flexsn.runtime.executable import Passes, distribute
from flexsn.runtime.schedule import Bound
from flexsn.specialize.entry import Entry
from flexsn.stepping.step import Step


class Part(NamedTuple):
    """Some results of a scan, which get a node of their own in autograd's graph.

    Layers that learn from local losses are cut apart by `detach`, and each loss has a backward pass
    of its own. With one node for all, the first pass would free what the second needs.
    """

    results: tuple[int, ...]
    operands: frozenset[int]  # Those that its gradients go to.


def _parts_of(passes: Passes) -> list[Part]:
    """Two results are in one part if their gradients pass through a common state."""
    program, flags = passes.program, passes.plan.differentiable
    graph = nx.Graph()
    for result in (result for result, flag in enumerate(flags) if flag):
        states = map(program.next_state_of, program.reaches[result])
        graph.add_node(result)
        graph.add_edges_from((result, s) for s in states if s is not None and flags[s])
    return [
        Part(tuple(sorted(group)), frozenset(i for each in group for i in program.reaches[each]))
        for group in nx.connected_components(graph)
    ]


def _copy_of(tensor: Tensor) -> Tensor:
    """A step that `expand` has repeated is copied once."""
    is_repeated = tensor.dim() and tensor.stride(0) == 0 and not tensor.requires_grad
    return tensor[:1].clone().expand(tensor.shape) if is_repeated else tensor.clone()


_ORIGIN = "_flexsn_origin"
_WORTH_GATHERING_AGAIN = 4 << 20  # Bytes.


def gathered(rows: Tensor, numbers: Tensor) -> Tensor:
    """A copy of some rows. A scan does not keep a large one for backward, but gathers it again."""
    sequence = rows.index_select(0, numbers)
    is_safe = rows.untyped_storage().resizable() and not rows.is_inference()
    if is_safe and sequence.nbytes >= _WORTH_GATHERING_AGAIN:
        setattr(sequence, _ORIGIN, (rows, numbers))
    return sequence


class Training:
    """What the calls of one bound scan have in common when autograd records them."""

    def __init__(
        self,
        passes: Passes,
        forward: Bound,
        entry: Entry,
        operands: Sequence[Tensor],
        in_parts: bool,
        report: Callable[[Unfusable], None],
    ) -> None:
        """`report` is for a backward kernel that cannot be built."""
        trace, plan = entry.trace, passes.plan
        self.passes, self.report, self._forward = passes, report, forward
        self.num_operands, self.num_results = len(operands), len(plan.differentiable)
        self.untracked = plan.untracked[operands[0].shape[0]]
        if not len(operands[0]):  # Each state then ends as it began.
            nexts = (plan.program.next_state_of(i) for i, need in enumerate(plan.needs) if not need)
            self.untracked = (*{*self.untracked, *(i for i in nexts if i is not None)},)
        self._trace, self._guard, self._waiting = trace, entry.guard, waiting_for(entry)
        self._parts = parts if in_parts and len(parts := _parts_of(passes)) > 1 else []
        self._of_inference = [i for i, tensor in enumerate(operands) if tensor.is_inference()]
        # Backward computes from these statics, and `.data` may change them. Only a remat loop
        # multiplies by a weight again, and the loop's backward reads a weight as it then is.
        self._exposed = trace.borrowed if plan.rematerialises else trace.borrowed - trace.weights
        self.latest_backward: _Backward | None = None

    def run(
        self,
        step: Step,
        values: list[Any],
        captured: list[Tensor],
        given: list[Tensor],
        label: str | None,
    ) -> list[Tensor]:
        """Backward computes from the inputs again, so it gets a copy of one in foreign memory."""
        program, copied, leaves, origins = self.passes.program, self._of_inference, {}, {}
        rerun = Rerun(step, self._guard, values, self._waiting)
        for position in range(program.num_inputs):
            if not (x := given[position]).untyped_storage().resizable():  # NumPy can write to it.
                copied = [*copied, position]
            elif hasattr(x, _ORIGIN):
                origins[position] = getattr(x, _ORIGIN)
            elif x.is_leaf:
                leaves[position] = x
        operands, forward = given, self._forward
        if copied:
            operands = [_copy_of(t) if i in copied else t for i, t in enumerate(given)]
            forward = self.passes.forward.bind(operands)
        generator = generator_state(given[0].device) if program.draws else None
        versions = (
            [(t, times_written(t)) for t in captured if not t.is_inference()] if captured else []
        )
        call = Invocation(self, forward, rerun, label, generator, versions, leaves, origins)
        if self._parts:
            return self._in_parts(call, operands, captured)
        return [*_fused_scan(call, *operands, *map(captured.__getitem__, self._trace.learnable))]

    def _in_parts(
        self, call: "Invocation", operands: list[Tensor], captured: list[Tensor]
    ) -> list[Tensor]:
        with torch.no_grad():
            made = call.forward.run(*operands)
        results = made[: self.num_results]
        for part in self._parts:
            own = [t if i in part.operands else t.detach() for i, t in enumerate(operands)]
            sources = {source for i in part.operands for source in self._trace.sources.get(i, ())}
            learnable = [captured[index] for index in sorted(sources)]
            tracked = _part_of_scan(call, part, made, *own, *learnable)
            for result, tensor in zip(part.results, tracked, strict=True):
                results[result] = tensor
        return results

    def save(
        self, ctx: Any, call: "Invocation", tensors: Sequence[Tensor], made: list[Tensor]
    ) -> None:
        """The tensors are the operands, and then the learnable ones, for `_through_loop`."""
        operands = tensors[: self.num_operands]
        saved = [*self.passes.to_save(operands)]
        for position in call.leaves:
            saved[position] = saved[position].detach()
        for position in call.origins:
            saved[position] = call.origins[position][0]
        if self._exposed and (shared := [i for i in self._exposed if saved[i] is operands[i]]):
            for index in shared:
                saved[index] = torch.empty_like(operands[index])
            foreach_copy([saved[i] for i in shared], [operands[i] for i in shared])  # One launch.
        ctx.call, ctx.learnable = call, tensors[self.num_operands :]
        ctx.save_for_backward(*saved, *made[self.num_results :])
        ctx.set_materialize_grads(False)


class _Backward:
    """A backward pass for saved tensors and gradients that are like those of its first call."""

    def __init__(
        self, passes: Passes, saved: Sequence[Tensor], grads: Sequence[Tensor | None]
    ) -> None:
        arriving = tuple(grad is not None for grad in grads)
        self._schedule = passes.backward(arriving)
        self._unreached = passes.plan.unreached(arriving)[saved[0].shape[0]]
        self._num_operands = len(passes.plan.needs)
        self.takes = guard_on([*saved, *grads])
        # A hook may have compressed a tensor, or the model may have been converted since.
        pairs = enumerate(zip(saved, self._schedule.given, strict=False))
        self._casts = [(i, buffer.dtype) for i, (t, buffer) in pairs if t.dtype is not buffer.dtype]
        self._bound: Bound | None = None

    @property
    def source(self) -> str:
        return self._bound.source if self._bound else ""

    def run(self, saved: Sequence[Tensor], grads: Sequence[Tensor | None]) -> list[Tensor | None]:
        given = [*saved, *[grad for grad in grads if grad is not None]]
        for position, dtype in self._casts:
            given[position] = given[position].to(dtype)
        self._bound = self._bound or self._schedule.bind(given)
        made = self._bound.run(*given)
        return distribute(self._schedule, made, given[: self._num_operands], self._unreached)


class Invocation(NamedTuple):
    """What the backward pass needs to know of one call."""

    training: Training
    forward: Bound
    rerun: Rerun
    label: str | None  # Its name in a profile, if one is being taken.
    generator: Tensor | None  # Its state before the call, if the core draws from it.
    versions: list[tuple[Tensor, int]]  # The captured tensors, and how often each had been written.
    leaves: dict[int, Tensor]  # The inputs whose `data` may be replaced. Aliases are saved.
    origins: dict[int, tuple[Tensor, Tensor]]  # For the inputs that `gathered` has made.


class FusedScan(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: Invocation, *tensors: Tensor) -> tuple[Tensor, ...]:
        training = call.training
        made = call.forward.run(*tensors[: training.num_operands])
        training.save(ctx, call, tensors, made)
        if training.untracked:
            ctx.mark_non_differentiable(*(made[result] for result in training.untracked))
        return tuple(made[: training.num_results])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *gradients_of(ctx, grads)


class _PartOfScan(torch.autograd.Function):
    """The kernels have already run, and `made` has their results and what they kept."""

    @staticmethod
    def forward(
        ctx: Any, call: Invocation, part: Part, made: list[Tensor], *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        call.training.save(ctx, call, tensors, made)
        ctx.part, ctx.num_results = part, call.training.num_results
        ctx.mark_non_differentiable(
            *(made[i] for i in part.results if i in call.training.untracked)
        )
        return tuple([made[result] for result in part.results])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        arrived = dict(zip(ctx.part.results, grads, strict=True))
        return None, None, None, *gradients_of(ctx, [*map(arrived.get, range(ctx.num_results))])


_fused_scan, _part_of_scan = bare_apply(FusedScan), bare_apply(_PartOfScan)


def gradients_of(ctx: Any, grads: Sequence[Tensor | None]) -> list[Tensor | None]:
    """For each operand and each learnable tensor, from the gradients of all results."""
    saved, call, learnable = ctx.saved_tensors, ctx.call, ctx.learnable
    call.rerun.note_backward()
    for position in call.origins:
        sequence = saved[position].index_select(0, call.origins[position][1])
        saved = (*saved[:position], sequence, *saved[position + 1 :])
    if not keeps_graph():
        ctx.call = ctx.learnable = None  # The layer holds the graph, so this may be a cycle.
    try:
        if call.label is None:
            return _gradients(call, saved, learnable, grads)
        with torch.profiler.record_function(f"{call.label}, backward"):
            return _gradients(call, saved, learnable, grads)
    finally:
        call.rerun.unused.clear()


def rows_of(sequence: Tensor) -> tuple[Tensor, ...]:
    """An output's steps. Its scan learns which of them get no gradient, which is unlike a zero."""
    rows, node, position = sequence.unbind(), sequence.grad_fn, sequence.output_nr
    while node is not None and not hasattr(node, "call"):  # It has been laid out anew.
        node, position = node.next_functions[0]
    if node is not None and rows:
        scan: Any = node
        output = scan.part.results[position] if hasattr(scan, "part") else position

        def note(grads: Sequence[Tensor | None]) -> None:
            if scan.call and (unused := {t for t, grad in enumerate(grads) if grad is None}):
                scan.call.rerun.unused[output] = unused

        rows[0].grad_fn.register_prehook(note)  # type: ignore[union-attr]
    return rows


def _has_nan(gradients: Sequence[Tensor | None], program: Program) -> bool:
    """Asking a GPU makes the host wait, so that takes a reason. A CUDA graph cannot ask at all."""
    found = [each for each in gradients if each is not None]
    if not found:
        return False
    if found[0].is_cuda and (torch.cuda.is_current_stream_capturing() or not program.is_singular):
        return False
    first, *others = (each.sum() for each in found)
    return bool(sum(others, first).isnan())


def _gradients(
    call: Invocation,
    saved: Any,
    learnable: Sequence[Tensor],
    grads: Sequence[Tensor | None],
) -> list[Tensor | None]:
    training, backward = call.training, call.training.latest_backward
    if torch.is_grad_enabled() or call.rerun.has_changed_for_backward():
        return _through_loop(call, saved, learnable, grads)
    if backward is None or not backward.takes(*saved, *grads):
        if not all(is_plain(grad) for grad in grads if grad is not None):
            return _through_loop(call, saved, learnable, grads)
        backward = training.latest_backward = _Backward(training.passes, saved, grads)
    gradients = backward.run(saved, grads)
    if failures := training.passes.target.failures:
        training.report(failures[0])
    # The kernels have multiplied zeros by slopes that the loop leaves alone, and one was infinite.
    if call.rerun.unused and _has_nan(gradients, training.passes.program):
        return _through_loop(call, saved, learnable, grads)
    return gradients + [None] * len(learnable)


def generator_state(device: torch.device) -> Tensor | None:
    """None while a CUDA graph is captured. Each replay draws anew, and torch may forbid asking."""
    if device.type == "cpu":
        return torch.get_rng_state()
    if device.type == "cuda" and torch.cuda.is_current_stream_capturing():
        return None
    return torch.get_device_module(device).get_rng_state(device)


def set_generator_state(state: Tensor, device: torch.device) -> None:
    if device.type == "cpu":
        torch.set_rng_state(state)
    else:
        torch.get_device_module(device).set_rng_state(state, device)


@contextlib.contextmanager
def _rewound(state: Tensor | None, device: torch.device) -> Iterator[None]:
    devices = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(
        devices, state is not None, device_type=devices[0].type if devices else "cuda"
    ):
        if state is not None:
            set_generator_state(state, device)
        yield


def _with_graph_of(leaf: Tensor, values: Tensor) -> Tensor:
    """A tensor with these values, whose gradient goes to the leaf."""
    if leaf.is_set_to(values):
        return leaf
    twin = leaf.clone()
    twin.detach().copy_(values)
    return twin


def _through_loop(
    call: Invocation,
    saved: Sequence[Tensor],
    learnable: Sequence[Tensor],
    grads: Sequence[Tensor | None],
) -> list[Tensor | None]:
    """Gradients that can be differentiated again: run the loop as it would have run."""
    program, create_graph = call.training.passes.program, torch.is_grad_enabled()
    if any(times_written(tensor) != version for tensor, version in call.versions):
        raise RuntimeError(
            "This gradient runs the core again, but a tensor that it reads has been modified by an "
            "inplace operation since. Replace the tensor instead, or use backend='torch'."
        )
    if program.draws and call.generator is None:
        raise RuntimeError(
            "This gradient runs the core again, but the noise that it drew inside a CUDA graph "
            "cannot be drawn again. Use backend='torch' for second derivatives in such a graph."
        )
    split, count = program.num_inputs, program.num_inputs + program.num_states
    with torch.enable_grad(), without_vmap(), _rewound(call.generator, saved[0].device):
        saved = [*saved]
        for position, leaf in call.leaves.items():
            if leaf.requires_grad:
                saved[position] = _with_graph_of(leaf, saved[position])
        # Aliases, so that what one argument owes to another is not counted twice.
        aliases = [tensor.view_as(tensor) for tensor in (*saved[:count], *learnable)]
        alias_of = dict(zip(map(id, learnable), aliases[count:], strict=True))
        outputs, states = call.rerun.run(aliases[:split], aliases[split:count], alias_of)
    grads = [*grads[: len(outputs)], *grads[program.num_outputs :]]  # Checks lie between them.
    pairs: list[Any] = []
    for position, (y, grad) in enumerate(zip([*outputs, *states], grads, strict=True)):
        if isinstance(y, tuple) and grad is not None:
            unused = call.rerun.unused.get(position, ())
            pairs += [(row, grad[t]) for t, row in enumerate(y) if t not in unused]
        else:
            pairs.append((y, grad))
    ends = [(y, grad) for y, grad in pairs if grad is not None and y.requires_grad]
    wanted = [alias for alias in aliases if alias.requires_grad]
    found = iter(
        torch.autograd.grad(
            [y for y, _ in ends], wanted, [grad for _, grad in ends], None, create_graph, True, True
        )
    )
    gradients = [next(found) if alias.requires_grad else None for alias in aliases]
    return [*gradients[:count], *[None] * (len(program.operands) - count), *gradients[count:]]
