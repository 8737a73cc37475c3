"""The spellings of SpikingJelly 0.0.0.0.12 and 0.0.0.0.14, which most published code is in."""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from flexsn.errors import ArgumentError
from flexsn.interop.spikingjelly.memory_module import MEMORIES, RESET_VALUES
from flexsn.modules.attribute_module import AttributeModule
from flexsn.modules.memory_holder import Constant
from flexsn.modules.subclassing import Helper

Init = TypeVar("Init", bound=Callable[..., None])
_AFTER_STEP_MODE = 5  # The position of `store_v_seq`, where 0.14 has `backend`.

INFERENCE = Helper(r"jit_eval_\w+", "neuronal_charge, neuronal_fire and neuronal_reset")
CHARGING = Helper(r"neuronal_charge_(no_)?decay_input(_reset0)?", "neuronal_charge")
ADAPTING = Helper("jit_neuronal_adaptation", "neuronal_adaptation")


def _moved(args: tuple[Any, ...], names: tuple[str, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """The keywords, with these arguments among them."""
    if len(args) > len(names):
        raise ArgumentError(f"Expected no argument after {names[-1]}, but got {args[-1]!r}.")
    moved = dict(zip(names, args, strict=False))
    if twice := moved.keys() & kwargs.keys():
        raise ArgumentError(f"Got {min(twice)} both by position and as a keyword.")
    return moved | kwargs


def either_order(init: Init) -> Init:
    """Lets `backend` come before `store_v_seq` too, and drops 0.12's `cupy_fp32_inference`.

    That flag stands where later releases have `step_mode`.
    """

    @functools.wraps(init)
    def reordered(self: Any, *args: Any, cupy_fp32_inference: bool = False, **kwargs: Any) -> None:
        first, last = args[:_AFTER_STEP_MODE], args[_AFTER_STEP_MODE:]
        if len(args) == _AFTER_STEP_MODE and isinstance(args[-1], bool):
            args = args[:-1]
        elif last and isinstance(last[0], str):
            args, kwargs = first, _moved(last, ("backend", "store_v_seq"), kwargs)
        init(self, *args, **kwargs)

    return reordered  # type: ignore[return-value]


def _make_tensor(node: AttributeModule, name: str, x: Tensor) -> None:
    if not isinstance(value := getattr(node, name), Tensor):
        setattr(node, name, torch.full_like(x, value))


class Spelt(AttributeModule):
    """What subclasses of their neurons call or override."""

    v: Tensor
    _memories, _memories_rv = MEMORIES, RESET_VALUES

    @staticmethod
    def jit_hard_reset(v: Tensor, spike: Tensor, v_reset: Constant) -> Tensor:
        return v_reset * spike + (1.0 - spike) * v

    @staticmethod
    def jit_soft_reset(v: Tensor, spike: Tensor, v_threshold: Constant) -> Tensor:
        return v - spike * v_threshold

    apply_hard_reset, apply_soft_reset = jit_hard_reset, jit_soft_reset

    def v_float_to_tensor(self, x: Tensor) -> None:
        """An override runs before each step, and sees a number in the first after a reset."""
        _make_tensor(self, "v", x)

    def w_float_to_tensor(self, x: Tensor) -> None:
        """The same for the adaptation current, in the neurons that have one."""
        _make_tensor(self, "w", x)

    def _converts_v(self) -> bool:
        """Whether the method is overridden. Otherwise `v` is a tensor before the step begins."""
        return type(self).v_float_to_tensor is not _STOCK_V or "v_float_to_tensor" in self.__dict__

    def _converts_w(self) -> bool:
        return type(self).w_float_to_tensor is not _STOCK_W or "w_float_to_tensor" in self.__dict__

    def _tests_type(self, name: str) -> bool:
        converts = self._converts_v() if name == "v" else name == "w" and self._converts_w()
        return converts or super()._tests_type(name)

    def _deciding_attributes(self, is_fresh: bool) -> Sequence[str] | None:
        names = super()._deciding_attributes(is_fresh)
        if names is None or self._converts_v() or self._converts_w():
            return None
        return [*names, "v_float_to_tensor.__func__", "w_float_to_tensor.__func__"]

    def supported_step_mode(self) -> tuple[str, ...]:
        return ("s", "m")

    def get_reset_value(self, name: str) -> Any:
        if name in self._declared.names:
            return self._initial(name)
        return None if name == "v_seq" else self._declared.resets.get(name, getattr(self, name))

    def set_reset_value(self, name: str, value: Any) -> None:
        """What `reset()` gives a memory, or any other attribute. Its present value stays."""
        present = getattr(self, name)
        if name in self._declared.names:
            self.register_memory(name, value)
            setattr(self, name, present)
        else:
            self._declared = self._declared.with_reset(name, copy.deepcopy(value))

    def named_memories(self) -> Iterator[tuple[str, Any]]:
        return iter(self._memories.items())

    def memories(self) -> Iterator[Any]:
        return iter(self._memories.values())


_STOCK_V, _STOCK_W = Spelt.v_float_to_tensor, Spelt.w_float_to_tensor


class MultiStep:
    """0.12's neurons for sequences. `backend` follows `detach_reset`, and `v_seq` is kept."""

    _leading: int  # The number of arguments before `backend`.

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        kwargs = _moved(args[self._leading :], ("backend", "lava_s_cale"), kwargs)
        kwargs.pop("lava_s_cale", None)
        defaults = {"step_mode": "m", "store_v_seq": True}
        super().__init__(*args[: self._leading], **defaults | kwargs)
