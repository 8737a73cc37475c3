"""Moves calls whose tensors do not vary with time out of the traced step, into the prelude."""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from torch.nn import functional

from flexsn.capture.origin import hook_among, is_called_by_user, user_line
from flexsn.capture.pausing import unwatched
from flexsn.errors import Assignment, SideEffect, TrackingRequest, Unfusable
from flexsn.host.private_torch import (
    is_alias_of,
    is_plain,
    schema,
    size_hint,
    tree_leaves,
    tree_map_only,
    without_function_modes,
    without_modes,
    without_recording,
)
from flexsn.ir.draws import FILLS
from flexsn.ir.evaluate import laid_out, order_of, sees_memory, takes_any_strides
from flexsn.stepping.step import HALF_TYPES
from flexsn.stepping.substitution import Substitution
from flexsn.trace.checks import Checks
from flexsn.trace.leaves import Leaf, has_own_backward, reached
from flexsn.trace.numbers import number_operand, operand_kind
from flexsn.trace.prelude import SYMBOLS, Call, Captured, Prelude, Ref, itself
from flexsn.trace.rewrites import REWRITES
from flexsn.trace.symbols import BATCH, Formula, Sizes, Symbol, Uses, is_symbol, symbol
from flexsn.trace.transcript import Exchange, plain_attribute
from flexsn.trace.wording import reading_values, running_frames, spelling_of

aten = torch.ops.aten

_SIZE_QUERIES = {"shape", "size", "numel", "nelement", "__len__", "stride", "nbytes"}
_SIZE_QUERIES |= {"is_same_size"}
_VALUE_READS = {"__repr__", "__format__", "numpy", "__array__", "data_ptr", "untyped_storage"}
_LAYOUT_QUERIES = {"is_contiguous", "stride"}
_GRAPH_QUERIES = {"is_leaf", "grad_fn", "grad", "retains_grad"}  # A traced tensor has its own.
_GRAPH_QUERIES |= {"storage_offset", "_base", "_version", "is_inference"}
# A step's own gradients are worked out inside the kernel, where Python cannot get at them.
_GRAPH_USES = {"retain_grad", "backward"}
_GRAPH_EDITS = {"register_hook", "register_post_accumulate_grad_hook", "requires_grad_", "detach_"}
_NUMBER_READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__"}
_MAX_NUMBERS = 64  # In a captured tensor whose values a guard compares.
_SEQUENCES = {torch.arange, torch.linspace, torch.logspace}
_FACTORIES = {torch.zeros, torch.ones, torch.full}  # They take a tensor for a size or a value.
_IN_PLACE = {"__setitem__", "__iand__", "__ior__", "__ixor__", "__ipow__", "__imod__"}
_IN_PLACE |= {f"__i{name}__" for name in ("add", "sub", "mul", "div", "truediv", "floordiv")}
# A reshape is seen as a view, which a later call's tensor with other strides may refuse.
_ANY_LAYOUT = {aten.view.default: aten.reshape.default}
# By id: the tensors that a hoisted call has made, with their positions in the prelude.
_Made = dict[int, tuple[Tensor, int]]
# For a tensor that the core can reach, its name and the tensor that is used in its place.
Describe = Callable[[Tensor], tuple[str, Tensor] | None]


def _is_users_question(name: str) -> bool:
    """Whether a call asks for a size. That of `len` always comes by way of torch's own Python."""
    return name == "__len__" or (name in _SIZE_QUERIES and is_called_by_user())


class VariesWithTime(Exception):
    """A call on statics alone cannot be hoisted, as when it gives something else at each step."""


class Hoisted(NamedTuple):
    """How much work the prelude does."""

    operators: int = 0
    elements: int = 0
    multiplications: int = 0

    def with_call(self, op: Any, args: Any, result: Tensor) -> "Hoisted":
        size, terms = 0 if op.is_view else result.numel(), 0
        if op in (aten.mm.default, aten.addmm.default, aten.bmm.default):
            terms = args[-1].shape[-2]
        elif op is aten.convolution.default:
            terms = args[1].shape[1:].numel()
        return Hoisted(
            self.operators + 1, self.elements + size, self.multiplications + size * terms
        )


class Write(NamedTuple):
    whole: Tensor  # The leaf that was written to, or the tensor itself if it is no view of one.
    part: Tensor


@dataclass
class LayoutUse:
    """The ways in which a core's results depend on where its tensors' values lie in memory."""

    reads_memory: bool = False  # It sees them as they lie, as `as_strided` does.
    by_noise: bool = False  # A draw fills a tensor that is laid out like another.
    by_dropout_of_a_state: bool = False  # CUDA's dropout gets a state as it lies.


class HoistingMode(Substitution):
    """Sees the core's calls above autograd, where a result can be made a leaf of its own."""

    inlines_scripts = True

    def __init__(self, describe: Describe, uses: Uses | None = None, probe: int = 0) -> None:
        """`uses` is for a trace with symbols. A `probe` is a batch size that is one of them."""
        super().__init__(())
        self.describe, self.uses, self.probe = describe, uses, probe
        self.sizes_seen: list[int] = []  # The answers to the user's questions about sizes.
        self.batches: dict[int, int] = {}  # By id: the captured tensors to give another first size.
        self.fake_mode: Any = None
        self.misfits: tuple[str, ...] = ()  # See `CoreFailure`.
        self.quiet = False  # The operators now running belong to the tracer, not the core.
        self.recording: _Made | None = None
        self.calls: list[Call] = []
        self.hoisted = Hoisted()
        self.statics: dict[int, Leaf] = {}
        self._leaves: list[Leaf] = []
        self._numbers: dict[str, Tensor] = {}
        self.operators = 0  # How many the present step has run.
        self.sized = False  # The trace holds for these sizes only.
        self.asked = False  # That is because the user's code asked for one.
        self.valued: set[int] = set()  # The captured tensors for whose values alone it holds.
        self.layout_use = LayoutUse()
        # A call that changes the autograd of a tensor from outside the step, and the user's line.
        self.graph_edit: tuple[str, str] | None = None
        self.written: list[Write] | None = None  # A list lets the core write to captured tensors.
        self.is_rehearsal = False  # This step will run in Python, and only its shapes matter.
        self.checks = Checks()
        self.transcript: list[Exchange] | None = None  # A list gets the core's calls.
        self.called = ""  # How a message names the torch function that the core is in.
        self.error: Unfusable | None = None  # One of those has raised, as it may not in the loop.
        # The loop's tensors may require no gradient where the traced ones do, and the reverse. This
        # is the user's line if the core has asked. With `contradicts`, it gets the other answer.
        self.doubted: str | None = None
        self.contradicts, self.trains = False, True

    @contextmanager
    def unrecorded(self) -> Iterator[None]:
        quiet, self.quiet = self.quiet, True
        try:
            with unwatched(), without_recording(), torch.enable_grad():
                yield
        finally:
            self.quiet = quiet

    def leaf(
        self, name: str, dtype: torch.dtype, shape: Any, device: Any, grad: bool, order: Any = None
    ) -> Leaf:
        """`order` has its dimensions as they lie in memory, the outermost first."""
        order = range(len(shape)) if order is None else order
        with self.unrecorded():
            blank = torch.empty_permuted(shape, [*order], dtype=dtype, device=device)
            # A clone, because autograd forbids in-place updates of its own leaves.
            tensor = blank.requires_grad_(grad).clone()
            self.fake_mode = tensor.fake_mode  # type: ignore[attr-defined]
            self._leaves.append(Leaf(tensor, get_gradient_edge(tensor) if grad else None, name))
            return self._leaves[-1]

    def leaf_behind(self, tensor: Tensor) -> Leaf | None:
        """The leaf that a tensor is, or is a view of."""
        return next((leaf for leaf in self._leaves if is_alias_of(leaf.tensor, tensor)), None)

    def _leaf_like(self, name: str, tensor: Tensor, grad: bool, batch: int = 0) -> Leaf:
        """A sparse tensor gets a dense one, on which the shapes of states can still be found."""
        with self.unrecorded():  # Export may have left sizes free, as symbols of its own graph.
            shape = [size_hint(size) for size in tensor.shape]
            shape = [batch, *shape[1:]] if batch else shape
            order = order_of(tensor) if tensor.layout is torch.strided else None
        leaf = self.leaf(name, tensor.dtype, shape, tensor.device, grad, order)
        leaf.original = tensor
        return leaf

    def swap(self, tree: Any) -> Any:
        with unwatched():
            return super().swap(tree)

    def stand_in(self, tensor: Tensor) -> Tensor:
        """A tensor is captured when the core first uses it, so no other takes part in the call."""
        with without_function_modes():
            known = id(tensor) in self.pairs or getattr(tensor, "fake_mode", 0) is self.fake_mode
            if not known and (described := self.describe(tensor)):
                ref = self._append(itself, Captured(len(self.pairs)))
                name, used = described
                leaf = self._leaf_like(
                    name, used, used.requires_grad, self.batches.get(id(tensor), 0)
                )
                leaf = self._static(leaf, ref.index)
                leaf.shared, leaf.sources = True, frozenset([len(self.pairs)])
                self.pairs[id(tensor)] = (tensor, leaf.tensor)
        return super().stand_in(tensor)

    def _static(self, leaf: Leaf, position: int) -> Leaf:
        leaf.position = position
        self.statics[id(leaf.tensor)] = leaf
        return leaf

    def _number(
        self, number: Symbol, dtype: torch.dtype, device: torch.device, hoisted: bool
    ) -> Tensor:
        """One that only the kernel reads is made on the host, to be moved with the others."""
        home = device if hoisted else torch.device("cpu")
        key = repr((number.formula, dtype, device, home))  # As numbers, 0.0 and -0.0 are equal.
        if key not in self._numbers:
            ref = self._append(number_operand, number.formula, SYMBOLS, dtype, home)
            leaf = self.leaf("number", dtype, (), device, False)
            self._numbers[key] = self._static(leaf, ref.index).tensor
        return self._numbers[key]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_cores = not (self.quiet or self.called or plain_attribute(func))
        result = super().__torch_function__(func, types, args, kwargs)
        if is_cores and self.transcript is not None:
            with unwatched():  # The core may go on to change a list that it has passed.
                arguments = tree_leaves((args, kwargs or {}))
                self.transcript.append(Exchange(func, arguments, result, is_called_by_user()))
        return result

    def _is_static(self, tensor: Tensor) -> bool:
        return id(tensor) in self.statics and self.statics[id(tensor)].intact()

    def call(self, func: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        if self.quiet:
            return func(*args, **kwargs)
        name, outer = getattr(func, "__name__", ""), self.called
        self.called = outer or spelling_of(name)
        try:
            result = self._call(func, name, args, kwargs)
            query = func.__self__.__name__ if name == "__get__" else name  # type: ignore[attr-defined]
            if outer or not _is_users_question(query):
                return result
            self.sizes_seen += result if isinstance(result, tuple) else [result]
            return self._in_batches(result) if self.probe else result
        except TypeError:  # Torch turns this into NotImplemented, and Python tries another way.
            raise
        except Unfusable as refusal:
            refusal.cause += "" if outer else hook_among(running_frames())
            raise
        except Exception:
            cause = f"it catches an error of {self.called}, which the loop may not raise"
            self.error = self.error or Unfusable(
                cause, user_line(), "Test for that case with `if`."
            )
            raise
        finally:
            self.called = outer

    def _requires_grad(self, tensor: Tensor) -> bool:
        answer = tensor.requires_grad
        may_differ = answer if self.trains else self.leaf_behind(tensor) is not None
        if self._is_static(tensor) or not (may_differ and tensor.is_floating_point()):
            return answer
        self.doubted = self.doubted or user_line()
        return answer != self.contradicts

    def _call(self, func: Callable[..., Any], name: str, args: Any, kwargs: Any) -> Any:
        if name == "__set__" and func.__self__.__name__ == "requires_grad":  # type: ignore[attr-defined]
            if self.is_rehearsal:
                return None
            raise TrackingRequest(user_line())
        if name == "__set__":
            raise Unfusable("it assigns to an attribute of a tensor", user_line())
        if name == "__get__":
            name = getattr(func.__self__, "__name__", "")  # type: ignore[attr-defined]
        if name in _VALUE_READS:
            raise Unfusable(reading_values(self.called), user_line())
        if name == "_is_all_true":  # A distribution raises unless its arguments pass this.
            self.checks.of_a_distribution(self.call(Tensor.all, args, {}))
            return True
        if name == "requires_grad" and is_called_by_user():
            return self._requires_grad(args[0])
        if name == "grad" or (name in _GRAPH_QUERIES and is_called_by_user()):
            raise Unfusable(f"it reads a tensor's `{name}`, which a trace cannot know", user_line())
        if name in _GRAPH_USES:
            raise Unfusable(f"it calls {name}()", user_line(), "Call that outside the time loop.")
        if name in _GRAPH_EDITS and any(leaf.tensor is args[0] for leaf in self._leaves):
            self.graph_edit = self.graph_edit or (name, user_line())
        if name in _LAYOUT_QUERIES and is_called_by_user():
            self._note_layout_query(name)
        if self.uses is not None:
            args, kwargs = self._without_symbols(name, args, kwargs)
        tensors = [arg for arg in tree_leaves((args, kwargs)) if isinstance(arg, Tensor)]
        if func in _FACTORIES and tensors and (numbers := self._with_numbers(args, tensors)):
            return self.call(func, numbers, kwargs)
        if tensors:
            static = all(self._is_static(tensor) for tensor in tensors)
        else:
            literal = func in (torch.tensor, torch.as_tensor) and args and np.ndim(args[0]) > 0
            static = bool(literal) or func in _SEQUENCES
        self.asked |= not static and _is_users_question(name)
        self.sized |= name in _SIZE_QUERIES and not static and bool(user_line())
        self.layout_use.reads_memory |= name.startswith("as_strided") and not static
        in_place = name in _IN_PLACE or (name.endswith("_") and not name.endswith("__"))
        read = [self.statics[id(tensor)] for tensor in tensors if id(tensor) in self.statics]
        if static and name in _NUMBER_READS and (value := self._value_of(read[0])) is not None:
            with without_modes():
                return func(value)
        if static and in_place and self._is_editable(name, read):
            self._append(func, *self._references(args), **self._references(kwargs))
            return None if name == "__setitem__" else args[0]
        if static and not (func is functional.one_hot or in_place or kwargs.get("inplace")):
            with suppress(VariesWithTime):
                return self._hoist(func, args, kwargs, read)
        elif func in REWRITES and (func is functional.batch_norm or not kwargs):
            with self:
                if (result := REWRITES[func](*args, **kwargs)) is not None:
                    return result
        for leaf in read:
            (leaf.base or leaf).used = True
        if func is functional.one_hot:
            self.checks.of_one_hot(*args, **kwargs)
        result = self._blaming(func, args, kwargs, tensors)
        if name in ("argmax", "argmin", "max", "min") and len(tensors) == 1:
            self.checks.note_rank(result, tensors[0])
        return result

    def _without_symbols(self, name: str, args: Any, kwargs: Any) -> tuple[Any, Any]:
        """Each becomes an operand where it can, and else its value."""
        known = [is_symbol(a) and BATCH not in a.formula.positions() for a in args]
        if any(known) and not kwargs and (kind := operand_kind(name, args)):
            hoisted = all(self._is_static(arg) for arg in args if isinstance(arg, Tensor))
            pairs = zip(args, known, strict=True)
            args = [self._number(arg, *kind, hoisted) if flag else arg for arg, flag in pairs]

        def plain(arg: Any) -> Any:
            if type(arg) in (Sizes, tuple, list):
                return (list if type(arg) is list else tuple)(map(plain, arg))
            if type(arg) is slice:
                return slice(*plain((arg.start, arg.stop, arg.step)))
            return arg.uses.for_torch(arg) if is_symbol(arg) else arg

        return plain(args), {key: plain(arg) for key, arg in kwargs.items()}

    def _in_batches(self, sizes: Any) -> Any:
        """The answer to a question about sizes, with a symbol for each multiple of the batch's."""
        if isinstance(sizes, tuple):
            return Sizes(map(self._in_batches, sizes))
        assert self.uses is not None
        batch, (factor, rest) = Formula(None, (BATCH,)), divmod(sizes, self.probe)
        if rest or not factor:
            return sizes
        return symbol(sizes, Formula(operator.mul, (batch, factor)), self.uses)

    def _note_layout_query(self, name: str) -> None:
        """The answer is the loop's only if all tensors lie in memory as they do in the trace."""
        self.layout_use.reads_memory = True
        with without_modes():
            has_gaps = any(real.stride() != fake.stride() for real, fake in self.pairs.values())
        if has_gaps:
            cause = f"it calls {name}(), and a tensor that it reads has gaps in memory"
            raise Unfusable(cause, user_line(), "Make that tensor contiguous.")

    def _value_of(self, leaf: Leaf) -> Tensor | None:
        """The real value, if it comes from constants and from small tensors that do not learn."""
        prelude = Prelude(tuple(self.calls), (leaf.position,)).pruned()
        captured, args = [pair[0] for pair in self.pairs.values()], tree_leaves(prelude.calls)
        needed = {arg.index for arg in args if isinstance(arg, Captured)}
        with without_modes(), torch.no_grad():
            for tensor in (captured[index] for index in needed):
                if tensor.requires_grad or tensor.numel() > _MAX_NUMBERS or not is_plain(tensor):
                    return None
            if any(arg is SYMBOLS for arg in args) or leaf.tensor.is_meta:
                return None
            if any(id(captured[index]) in self.batches for index in needed):
                return None
            self.valued |= needed
            return prelude.function()(captured, ())[0]

    def _with_numbers(self, args: Any, tensors: list[Tensor]) -> Any:
        """The arguments with numbers for their tensors, or None unless each is a known number."""
        numbers = {}
        for tensor in tensors:
            is_number = self._is_static(tensor) and tensor.dim() == 0
            if not is_number or (value := self._value_of(self.statics[id(tensor)])) is None:
                return None
            with without_modes():
                numbers[id(tensor)] = value.item()
        is_positional = numbers.keys() <= {*map(id, tree_leaves(args))}
        return tree_map_only(Tensor, lambda t: numbers[id(t)], args) if is_positional else None

    def _is_editable(self, name: str, read: list[Leaf]) -> bool:
        """Whether the prelude can edit a tensor of its own in place, before the kernel reads it."""
        base = read[0].base or read[0]
        own = self.calls[base.position].function is not itself and not base.used
        plain = name not in FILLS and name not in ("requires_grad_", "detach_")
        reshapes = name in ("t_", "transpose_", "squeeze_", "unsqueeze_", "resize_")
        tracked = torch.is_grad_enabled() and any(leaf.edge for leaf in read[1:])
        return own and plain and not (reshapes or tracked)

    def _references(self, args: Any) -> Any:
        def reference(tensor: Tensor) -> Ref:
            leaf = self.statics[id(tensor)]
            cut = leaf.edge and not torch.is_grad_enabled()
            return (
                self._append(aten.detach.default, Ref(leaf.position)) if cut else Ref(leaf.position)
            )

        return tree_map_only(Tensor, reference, args)

    def note_write(self, tensor: Tensor, op: str, source: str) -> None:
        leaf = self.statics.get(id(tensor)) or self.leaf_behind(tensor)
        whole = tensor if leaf is None else (leaf.base or leaf).tensor
        is_captured = any(fake is whole for _, fake in self.pairs.values())
        if leaf is not None and is_captured and self.written is None:
            raise Assignment(f"`{leaf.name}` with {op}", source)
        if leaf is not None and not is_captured and leaf.shared and id(tensor) in self.statics:
            raise SideEffect(f"`{leaf.name}` with {op}", source)
        if self.written is not None:
            self.written.append(Write(whole, tensor))

    def _blaming(self, func: Callable[..., Any], args: Any, kwargs: Any, read: list[Tensor]) -> Any:
        try:
            return func(*args, **kwargs)
        except RuntimeError as error:
            leaves = [self.statics[id(t)] for t in read if id(t) in self.statics and t.numel() > 1]
            if "broadcast" in str(error) or "must match the size" in str(error):
                self.misfits = tuple(
                    f"`{s.name}` has the shape {(*s.tensor.shape,)}" for s in leaves
                )
            raise

    def _hoist(self, func: Callable[..., Any], args: Any, kwargs: Any, read: list[Leaf]) -> Any:
        made: _Made = {}
        self.recording, known = made, len(self.calls)
        try:
            with without_recording():
                result = func(*args, **kwargs)
        except VariesWithTime:
            del self.calls[known:]
            raise
        finally:
            self.recording = None
        if has_own_backward(result, read):  # The prelude repeats operators, and would lose it.
            del self.calls[known:]
            raise VariesWithTime
        is_cast = [call.function for call in self.calls[known:]] == [aten._to_copy.default]
        if is_cast and result.dtype in HALF_TYPES and result.requires_grad:
            # The loop sums this gradient over time in the wider type, so the kernel must too.
            self.calls.pop()
            raise VariesWithTime
        return tree_map_only(Tensor, lambda tensor: self._as_leaf(tensor, made, read), result)

    def _as_leaf(self, tensor: Tensor, made: _Made, read: list[Leaf]) -> Tensor:
        if id(tensor) in self.statics:
            return tensor
        if id(tensor) not in made:
            raise Unfusable("it gets a tensor in a way that cannot be traced", user_line())
        name = read[0].name if read else "table"
        # A view that is taken under no_grad claims to require a gradient, but passes none on.
        tracked = tensor.requires_grad and tensor.grad_fn is not None
        leaf = self._leaf_like(name, tensor, tracked)
        if leaf.edge:
            ends = reached(get_gradient_edge(tensor).node, read)
            leaf.sources = leaf.sources.union(*(end.sources for end in ends))
        for source in read:
            if is_alias_of(source.tensor, tensor):
                source.shared = leaf.shared = True
                leaf.base = source.base or source
        return self._static(leaf, made[id(tensor)][1]).tensor

    def _append(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Ref:
        self.calls.append(Call(function, args, kwargs))
        return Ref(len(self.calls) - 1)

    def record(self, op: Any, args: Any, kwargs: Any) -> Any:
        """Run an ATen operator of a hoisted call, and add it to the prelude."""
        made = self.recording
        assert made is not None
        if schema(op).is_mutable and id(args[0]) not in made:
            raise Unfusable(f"{op} writes to a captured tensor", user_line())

        def reference(tensor: Tensor) -> Ref | Tensor:
            if op is aten.lift_fresh.default:
                return tensor
            return (
                self._references(tensor) if id(tensor) in self.statics else Ref(made[id(tensor)][1])
            )

        def as_traced(tensor: Tensor) -> Ref | Tensor:
            written = schema(op).is_mutable and tensor is args[0]
            if written or op.is_view or sees_memory(op) or takes_any_strides(op):
                return reference(tensor)
            return self._append(laid_out, reference(tensor), tensor.stride())

        refs, named = tree_map_only(Tensor, as_traced, (args, kwargs))
        function = aten.clone.default if op is aten.lift_fresh.default else _ANY_LAYOUT.get(op, op)
        ref = self._append(function, *refs, **named)
        result = op(*args, **kwargs)
        if isinstance(result, Tensor):
            made[id(result)] = (result, ref.index)
            self.hoisted = self.hoisted.with_call(op, args, result)
        elif isinstance(result, (tuple, list)):
            for position, item in enumerate(result):
                made[id(item)] = (item, self._append(operator.getitem, ref, position).index)
        return result
