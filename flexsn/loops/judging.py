"""Tells a loop over time from one over layers, branches or a few substeps.

A wrong answer costs time or a needless warning, and never a result. Dynamo traces this file, so
that a loop over layers does not break its graph.
"""

from collections import deque
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from flexsn.host.private_torch import tree_leaves
from flexsn.loops.header import Column
from flexsn.loops.outline import Outline
from flexsn.loops.references import Names

# A loop that reads a tensor by the step is taken for time from two steps on, and any other from
# so many. So is one whose length is a literal.
FEWEST_STEPS = 4
MOST_LAYERS = 8
_ADVICE = "Stack the parameters of the steps in one tensor, and index that."
_MODULE_FOR_EACH_STEP = "it has a module for each step", _ADVICE


class Verdict(NamedTuple):
    length: Any  # It is None if the loop's columns do not tell it.
    why_not: str = ""  # Why it is no time loop.
    obstacle: tuple[str, str] | None = None  # Why it cannot be a scan, and the way out.
    may_be_longer: bool = False  # It is too short, but another input may make it a time loop.
    depends_on_items: bool = False  # Only its items, or the number of its turns, can tell.
    is_doubtful: bool = False  # It is worth compiling, but too short or plain to warn about.
    has_tensors: bool = False  # Its body reaches some, so even plain numbers may be its steps.


def _length_of(column: Column, source: Any) -> Any:
    if column.kind == "range":
        if not 1 <= len(source) <= 3 or (len(source) == 3 and source[2] == 0):
            return None
        start, stop, stride = (0, source[0], 1) if len(source) == 1 else (*source, 1)[:3]
        is_whole = all([hasattr(type(n), "__index__") for n in source])  # noqa: C419
        return -((start - stop) // stride) if is_whole else None
    tensor, dim = source if column.kind == "unbind" else (source, 0)
    if isinstance(tensor, Tensor):
        return tensor.shape[dim] if -tensor.dim() <= dim < tensor.dim() else None
    is_sized = isinstance(source, (list, tuple, range, nn.ModuleList, nn.Sequential))
    is_sized = is_sized or (isinstance(source, np.ndarray) and source.ndim == 1)
    return len(source) if is_sized and column.kind == "items" else None


def _holds_modules(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return len(value) > 0 and (callable(value[0]) or isinstance(value[0], nn.Parameter))
    return isinstance(value, nn.Module)


def _holds_steps(value: Any) -> bool:
    """Whether it is a list of tensors that are all alike."""
    if not isinstance(value, (list, tuple)) or len(value) < FEWEST_STEPS:
        return False
    return all([isinstance(y, Tensor) and y.shape == value[0].shape for y in value])  # noqa: C419


def _has_a_tensor(value: Any) -> bool:
    if isinstance(value, (list, tuple, deque)):
        return len(value) > 0 and _has_a_tensor(value[0])
    return isinstance(value, Tensor)


def evidence(outline: Outline, sources: tuple[Any, ...], names: Names) -> tuple[Any, ...]:
    """The lengths of a loop's columns, and the types of all that it takes or indexes."""
    lengths = map(_length_of, outline.header.columns if outline.header else (), sources)
    indexed = [names.look_up(each.reference) for each in outline.indexed]
    return *lengths, *map(type, (*sources, *names.local.values(), *indexed))


def judge(outline: Outline, sources: tuple[Any, ...], names: Names) -> Verdict:
    columns = outline.header.columns if outline.header else []
    lengths, local = [], dict(names.local)
    for name, column, source in zip(outline.columns, columns, sources, strict=True):
        if column.kind != "count":
            lengths.append(_length_of(column, source))
        local[name] = source[0] if column.kind == "unbind" else source
        if column.kind == "range":
            local[name] = None
    is_known = len(lengths) > 0 and all([each is not None for each in lengths])  # noqa: C419
    length: Any = min(lengths) if is_known else None
    names = Names(local, names.namespace, names.own)

    reads_tensor = reads_local_tensor = reads_list = has_modules = threads = False
    for indexed in outline.indexed:
        value = names.look_up(indexed.reference)
        if isinstance(value, Tensor):
            reads_tensor = True
            reads_local_tensor = reads_local_tensor or not indexed.reference.path
        elif _holds_modules(value):
            has_modules, threads = True, threads or indexed.takes_a_carry
        else:
            reads_list = reads_list or _holds_steps(value)

    is_short = length is not None and length < FEWEST_STEPS
    has_modules = has_modules or outline.spells_names
    # The values of a loop over layers can be just like those of one over time. Only names differ.
    is_timed = reads_local_tensor or (outline.is_spelt_as_time and not outline.spells_names)
    if has_modules and (is_short or not (outline.counts_time or (is_timed and not threads))):
        return Verdict(length, "it goes through modules")
    if is_short and (length < 2 or outline.is_literal or not reads_tensor):
        why_not = f"it has fewer than {2 if length < 2 else FEWEST_STEPS} steps"
        return Verdict(length, why_not, may_be_longer=is_timed and not outline.is_literal)
    if outline.trains and not reads_tensor:
        return Verdict(length, "it is a training loop")
    has_tensors = any([_has_a_tensor(value) for value in names.local.values()])  # noqa: C419
    callees = [names.look_up(each) for each in outline.callees]
    has_tensors = has_tensors or _calls_into_a_module(callees)  # That may hold them all.
    steps_something = _steps_something(outline, callees)
    may_step = (
        (len(columns) > 0 or has_tensors)
        and not (has_modules or reads_local_tensor)
        and steps_something
    )
    if length is None and not (reads_local_tensor or outline.is_spelt_as_time):
        why_not = "it goes through neither a range nor a tensor"
        return Verdict(length, why_not, depends_on_items=may_step, has_tensors=has_tensors)
    is_counted = all([_counts(*each) for each in zip(columns, sources, strict=True)])  # noqa: C419
    could_be_time = reads_list or ((is_counted or outline.is_spelt_as_time) and has_tensors)
    if not (reads_tensor or (could_be_time and (has_modules or steps_something))):
        why_not = "it reads no tensor by the step, and carries none"
        may_step = may_step and not is_counted
        return Verdict(length, why_not, depends_on_items=may_step, has_tensors=has_tensors)
    if length is None:
        cause = "the number of its steps is not known beforehand"
        return Verdict(length, "", (cause, "Iterate over a range, a tensor or a list."))
    if outline.header and outline.header.is_strict and length != max(lengths):
        return Verdict(length, "", ("it zips sequences of different lengths", ""))
    is_evident = reads_tensor or reads_list or outline.is_spelt_as_time or length > MOST_LAYERS
    # Counted turns that do not depend on each other may as well be over samples or classes.
    is_recurrent = has_modules or steps_something or outline.has_memory
    is_evident = is_evident and (is_recurrent or outline.is_spelt_as_time or _has_rows(sources))
    obstacle = _MODULE_FOR_EACH_STEP if has_modules else None
    return Verdict(length, "", obstacle, is_doubtful=not is_evident)


def is_a_number(item: Any) -> bool:
    return isinstance(item, (int, float, np.number))


def shapes_in(item: Any, outline: Outline) -> tuple[Any, ...]:
    """Those of an item's data. A time loop's items all have the same, and at least one."""
    leaves = [leaf for leaf in tree_leaves(item) if not isinstance(leaf, nn.Parameter)]
    is_a_step = outline.has_time_as_target and is_a_number(item)
    return (
        ((),)
        if is_a_step
        else tuple(y.shape for y in leaves if isinstance(y, (Tensor, np.ndarray)))
    )


def _counts(column: Column, source: Any) -> bool:
    is_numbers = isinstance(source, range) or (isinstance(source, np.ndarray) and source.ndim == 1)
    return column.kind != "items" or is_numbers


def _has_rows(sources: tuple[Any, ...]) -> bool:
    return any([_has_a_tensor(source) for source in sources])  # noqa: C419


def _calls_into_a_module(callees: list[Any]) -> bool:
    owners = [each.__self__ if isinstance(each, MethodType) else each for each in callees]
    return any([isinstance(each, nn.Module) for each in owners])  # noqa: C419


def _steps_something(outline: Outline, callees: list[Any]) -> bool:
    """Whether it carries a value, or calls a module or a function of the user's."""
    calls = any([isinstance(f, (nn.Module, FunctionType, MethodType)) for f in callees])  # noqa: C419
    return calls or (len(outline.carried) > 0 and not outline.is_a_sum)
