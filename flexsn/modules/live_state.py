"""`LiveState`: gives a call the tensors that it starts from, and takes the final ones back."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from flexsn.dispatch import rewinding
from flexsn.errors import ShapeError
from flexsn.modules.base import ScanModule, StepShapes


def _unlike_shapes(
    states: Sequence[Tensor], inputs: Sequence[Tensor], timed: bool
) -> StepShapes | None:
    """The shapes of one step of the inputs, or None if all states have the first input's shape."""
    shape = inputs[0].shape[timed:]
    for state in states:
        if state.shape != shape:
            return [tuple(x.shape[timed:]) for x in inputs]
    return None


class LiveState:
    """What a layer keeps from one call to the next.

    A neuron gives the `names` of its memories, and its `_live` is a dictionary of those that have
    a value. A `FlexSN` gives none, and its `_live` is a list, or None before the first call.

    This object is made when it is needed, and keeps nothing itself. The values lie in attributes
    of the layer, because that is where export, copies, checkpoints and tracing look for them.
    """

    def __init__(self, layer: ScanModule, names: tuple[str, ...] | None = None) -> None:
        self._layer = layer
        self._names = names

    def carry(
        self, inputs: Sequence[Tensor], timed: bool, starts: dict[str, Tensor] | None = None
    ) -> list[Tensor]:
        """The tensors that a call starts from, in the order in which the step takes them.

        The memories in `starts` begin with those tensors. All other states go on from their live
        values, and so the inputs must fit them.
        """
        layer = self._layer
        if self._names is None:
            carry = continued = layer._live
        else:
            carry, continued = [], []
            for name in self._names:
                if starts is not None and name in starts:
                    carry.append(starts[name])
                else:
                    carry.append(layer._live[name])
                    continued.append(layer._live[name])
        if continued and layer._stepped:
            shapes = _unlike_shapes(continued, inputs, timed)
            if shapes and shapes != layer._fed:
                raise ShapeError(
                    f"Expected steps that match the live states, of shape "
                    f"{', '.join(str(tuple(state.shape)) for state in continued)}, but got steps "
                    f"of shape {', '.join(map(str, shapes))}. Call reset() before a new sequence "
                    "or batch size."
                )
        return carry

    def take_back(
        self, finals: Sequence[Tensor], inputs: Sequence[Tensor], timed: bool, **others: Any
    ) -> None:
        """Keep the states that a call has ended with, and the `others` that it leaves behind."""
        layer, names = self._layer, self._names
        live = list(finals) if names is None else dict(zip(names, finals, strict=True))
        if shapes := _unlike_shapes(finals, inputs, timed):
            others["_fed"] = shapes
        layer._set_states(_live=live, _stepped=True, **others)

    def assign(self, states: Sequence[Tensor] | None) -> None:
        """Replace a list of states by the user's. If their shapes are new, any input may follow."""
        layer = self._layer
        rewinding.before_change(layer)
        if [state.shape for state in states or ()] != [state.shape for state in layer._live or ()]:
            layer._stepped = False
        layer._live = None if states is None else list(states)

    def clear(self, **others: Any) -> None:
        """Forget the states, so that the next call starts a new sequence.

        `others` has the empty values of the layer's other transient attributes.
        """
        rewinding.before_change(self._layer)
        empty: Any = None if self._names is None else {}
        self._layer._set_states(_live=empty, _stepped=False, _fed=None, **others)


def live_values(layer: ScanModule) -> list[Any]:
    """The states that a layer holds now. A neuron's may be numbers that the user has assigned."""
    live = layer._live
    return list(live.values() if isinstance(live, dict) else live or ())
