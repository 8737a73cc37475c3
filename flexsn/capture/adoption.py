"""Makes the parameters that a core closes over into parameters of its layer."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterable
from types import FrameType
from typing import Any

from torch import nn

from flexsn.capture.walk import Walk
from flexsn.errors import Unfusable


def _under_construction() -> set[int]:
    """The objects whose `__init__` is running."""
    found = set()
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        if frame.f_code.co_name == "__init__" and frame.f_code.co_argcount:
            found.add(id(frame.f_locals.get(frame.f_code.co_varnames[0])))
        frame = frame.f_back
    return found


def loose_parameters(
    core: Callable[..., Any], owned: Iterable[nn.Parameter]
) -> dict[str, nn.Parameter]:
    """By name, the parameters that a core reads and that are not `owned`.

    A module that is building the layer, to run one of its own methods say, keeps what is its own.
    """
    try:
        walk = Walk((core,))
    except Unfusable:
        return {}
    taken, building = {id(parameter) for parameter in owned}, _under_construction()
    for value in walk.values:
        if isinstance(value, nn.Module) and id(value) in building:
            taken |= {id(parameter) for parameter in value.parameters()}
    found: dict[str, nn.Parameter] = {}
    for index in walk.tensors:
        if isinstance(walk.values[index], nn.Parameter) and id(walk.values[index]) not in taken:
            name = re.sub(r"\W", "_", walk.name_of(index))
            while name in found or hasattr(nn.Module(), name):
                name += "_"
            found[name] = walk.values[index]
    return found
