"""`CoreModule`: a layer that runs a core which the user has given it, as `FlexSN` does."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor, nn

from flexsn.capture.adoption import loose_parameters, rebound, replica_swaps
from flexsn.errors import ArgumentError, CoreFailure, DeviceError, Unfusable
from flexsn.modules.base import ScanModule
from flexsn.modules.binding import COUNT_NAMES, Binding, Counts, check_counts
from flexsn.stepping.step import (
    Signature,
    Step,
    check_tensors,
    optional_state,
    signature_of,
    widened,
)
from flexsn.trace.setting import setting_of

Core = Callable[..., Any]


class CoreModule(ScanModule):
    core: Core
    _binding: Binding

    def _bind(
        self,
        core: Core,
        counts: Counts,
        examples: Sequence[Tensor] | None,
        flags: Sequence[bool] | None,
        statics: Sequence[Tensor],
    ) -> None:
        """Make a core and the tensors that it reads the layer's own."""
        if not callable(core):
            raise ArgumentError(f"Expected the core to be callable, but got {type(core).__name__}.")
        check_counts(counts)
        self.core = core
        statics = (statics,) if isinstance(statics, Tensor) else tuple(statics)
        check_tensors(statics, "static input")
        names = tuple(f"_static_input_{index}" for index in range(len(statics)))
        self._set_constants(**dict(zip(names, statics, strict=True)))
        self._binding = Binding(
            signature_of(core),
            counts,
            None if flags is None else tuple(map(bool, flags)),
            len(examples) if examples else None,
            names,
        )
        self._adopt_loose_parameters()
        self._binding.check_given_counts()
        if counts.states is None and examples is None:
            self._warn_of_an_uncounted_state()

    def _adopt_loose_parameters(self) -> None:
        self._binding.originals = originals = loose_parameters(self.core, self.parameters())
        if originals:
            self.captured = nn.Module()
            for name, parameter in originals.items():
                self.captured.register_parameter(name, parameter)

    def _warn_of_an_uncounted_state(self) -> None:
        signature, num_inputs = self._binding.signature, self._binding.counts.inputs
        if state := optional_state(self.core, max(signature.required, num_inputs or 1)):
            self._cache.warn(
                f"`{state}` of {signature.name} defaults to None, so it is not counted as a "
                "state, and is None at every step. Give num_states to say how many there are."
            )

    def _trace_examples(self, examples: Sequence[Tensor]) -> None:
        """Trace at construction, to report at once what does not depend on the real shapes."""
        check_tensors(examples, "example input")
        split, compiled, counts = self._counts()[0], self._compiled(), self._binding.counts
        if counts.inputs is None and counts.states is None:
            split = len(examples)
            compiled = compiled._replace(step=compiled.step._replace(num_outputs=None))
        states = [widened(example) for example in examples[split:]]
        shapes = tuple(tuple(example.shape) for example in examples)
        setting = setting_of(examples[:split], states, grad=True)
        try:
            refusal = compiled.find(shapes, setting).entry.specialization.refusal
        except (Unfusable, DeviceError):
            return
        if split == len(examples):
            self._cache.last_call = None
        if refusal is None or not refusal.source or isinstance(refusal, CoreFailure):
            return  # The real tensors may do better.
        if self.strict and self._backend not in ("torch", "hop"):
            compiled.report(refusal)

    @property
    def num_inputs(self) -> int | None:
        return self._binding.known_counts().inputs

    @property
    def num_states(self) -> int | None:
        return self._binding.known_counts().states

    @property
    def num_outputs(self) -> int | None:
        return self._binding.known_counts().outputs

    @property
    def static_inputs(self) -> tuple[Tensor, ...]:
        return tuple([getattr(self, name) for name in self._binding.static_names])

    def _emits_states(self) -> bool:
        """Whether the states of every step follow the outputs."""
        raise NotImplementedError

    def _counts(self) -> tuple[int, int]:
        return self._binding.likely_counts()

    def _step(self) -> Step:
        binding = self._binding
        return Step(
            self.core,
            binding.signature,
            self.static_inputs if binding.static_names else (),
            binding.counts.outputs,
            binding.flags,
            None if self._emits_states() else 0,
            self._swaps() if binding.originals or self._is_replica else (),
        )

    def _swaps(self) -> tuple[tuple[Tensor, Tensor], ...]:
        originals = self._binding.originals
        pairs = [(old, getattr(self.captured, name)) for name, old in originals.items()]
        replicated = replica_swaps(self, self.core) if self._is_replica else []
        return tuple([(old, new) for old, new in (*pairs, *replicated) if old is not new])

    def __getstate__(self) -> dict[str, Any]:
        """A pickle names none of flexsn's own classes but the layer's."""
        binding = self._binding
        plain: dict[str, Any] = {
            "signature": tuple(binding.signature),
            "counts": tuple(binding.counts),
            "seen": binding.seen and tuple(binding.seen),
            "originals": {},
        }
        return {**super().__getstate__(), "_binding": vars(binding) | plain}

    def _upgrade(self, state: dict[str, Any]) -> None:
        names = ("signature", "flags", "num_examples", "static_names", "seen")
        state["_binding"] = {name: state.pop(f"_{name}") for name in names}
        state["_binding"]["counts"] = tuple(state.pop(f"_{name}") for name in COUNT_NAMES)
        state["_stepped"] = state.get("_states") is not None

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        stored: Any = self._binding
        adopted = self._modules.get("captured")
        found = loose_parameters(self.core, ()) if adopted is not None else {}
        typed = {
            "signature": Signature(*stored["signature"]),
            "counts": Counts(*stored["counts"]),
            "seen": stored["seen"] and Counts(*stored["seen"]),
            "originals": {name: old for name, old in found.items() if hasattr(adopted, name)},
        }
        self._binding = Binding(**stored | typed)

    def __deepcopy__(self, memo: dict[int, Any]) -> ScanModule:
        if (core := rebound(self.core, memo)) is not self.core:
            memo.setdefault(id(self.core), core)
        return super().__deepcopy__(memo)
