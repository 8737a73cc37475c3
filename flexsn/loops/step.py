"""The step that a loop is lowered to. It is traced, and so works on one step's tensors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from flexsn.errors import Unfusable
from flexsn.loops.access_pattern import Tap
from flexsn.loops.split import VIEW, Access, Emit
from flexsn.scanning.core import Sealed
from flexsn.scanning.numbers import StepNumber
from flexsn.stepping.trees import containers_in

LONGEST_INNER = 32  # Steps. A loop that holds a longer one is not the one over time.
EDITS_AND_ASSIGNS = (
    "it changes a list or a dictionary in place, and also assigns its name",
    "",
    "Make a new one at each step.",
)


class HoldsTheTimeLoop(Unfusable):
    def __init__(self) -> None:
        super().__init__(f"it holds a loop of more than {LONGEST_INNER} steps")


class CellLayout(NamedTuple):
    accesses: tuple[int, ...]
    dim: int
    is_written: bool
    needs_value: bool
    tap: Tap | None
    # The rest is for a tensor that the loop writes to. It has a shape if the loop reads it too.
    dtype: torch.dtype | None = None
    device: torch.device | None = None
    shape: tuple[int | None, ...] | None = None


class Layout(NamedTuple):
    """All that a trace depends on, apart from the user's values. It is the same for any length."""

    cells: tuple[CellLayout, ...]
    accesses: tuple[Access, ...]
    emits: tuple[Emit, ...]
    carried: tuple[str, ...]


class Carry(NamedTuple):
    names: dict[str, Any]
    lines: dict[int, tuple[Any, ...]]  # By cell: its last values, the oldest first.


class Inputs(NamedTuple):
    input: dict[int, Any]  # The rows, by cell. Messages and kernels have this name for them.
    numbers: dict[int, Tensor]  # By term.


class Emitted(NamedTuple):
    emit: int
    keys: tuple[Any, ...]
    value: Any


class Outputs(NamedTuple):
    written: dict[int, Any]  # By cell.
    emitted: list[Emitted]
    same_containers: tuple[str, ...]  # These names still stand for the list or dict that they did.
    edits_and_drops: bool  # It changes a list or a dictionary that it gets, and hands on a new one.


def _contents(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _check_kept(value: Any, is_new: bool = False) -> None:
    """A list keeps the very object that it is given, and would show later changes to that."""
    if any(not (is_new and each is value) for each in containers_in(value)):
        cause = "it collects a list or a dictionary, which a later step may change"
        raise Unfusable(cause, advice="Collect a tuple.")


class _Cell:
    """For a tensor's row, `value` is a tensor that is read and written as that row would be."""

    def __init__(self, layout: CellLayout, value: Any) -> None:
        self.layout = layout
        self.value = value.clone() if layout.dtype and layout.needs_value else value

    def overwrite(self, value: Any) -> None:
        dtype, device, shape = self.layout.dtype, self.layout.device, self.layout.shape
        if dtype is None:
            _check_kept(value)
            self.value = value
        elif shape is not None:
            known = [1 if size is None else size for size in shape]
            row, value = torch.empty(known, dtype=dtype, device=device), self.tensor(value)
            if None in shape:  # Export has left a size free, and only the value has that.
                row = torch.empty_like(torch.broadcast_tensors(row, value)[0])
            self.value = row.copy_(value)
        else:  # It is broadcast when all steps are stored.
            self.value = self.tensor(value).to(dtype, copy=True)

    def tensor(self, value: Any) -> Tensor:
        if type(value) is StepNumber:
            return value.tensor
        if isinstance(value, Tensor):
            return value.to(self.layout.device) if value.is_cpu and not value.dim() else value
        return torch.full((), value, dtype=self.layout.dtype, device=self.layout.device)


class _Row:
    """It stands for one subscript's slot, and is given the rest of that subscript."""

    def __init__(self, cell: _Cell, access: Access) -> None:
        self._cell, self._access = cell, access

    def _whole(self, rest: tuple[Any, ...]) -> Any:
        """The dimension was worked out with one dimension for each part that is not spelt out."""
        fillers = sum(part is None or part is Ellipsis for part in rest)
        masks = [p for p in rest if isinstance(p, Tensor) and p.dtype in (torch.bool, torch.uint8)]
        is_odd = any(isinstance(part, (bool, tuple, list)) for part in rest)
        if fillers != self._access.fillers or masks or is_odd:
            cause = "it picks a step and applies a mask or a list in one subscript"
            raise Unfusable(cause, advice="Pick the step first, as in `x[t][mask]`.")
        cell = self._cell
        is_narrowed = self._access.is_window and cell.layout.shape is not None
        return cell.value.unsqueeze(cell.layout.dim) if is_narrowed else cell.value

    def __getitem__(self, rest: tuple[Any, ...]) -> Any:
        return self._whole(rest)[rest] if rest else self._whole(rest)

    def __setitem__(self, rest: tuple[Any, ...], value: Any) -> None:
        cell = self._cell
        is_first = cell.value is None and not cell.layout.needs_value
        if cell.layout.dtype is None or is_first:
            cell.overwrite(value)
        elif rest or value is not cell.value:
            self._whole(rest)[rest] = cell.tensor(value)


class StepView:
    """What the rewritten body uses in place of the step's number."""

    def __init__(self, layout: Layout, constants: dict[Any, Any], carry: Carry, x: Inputs) -> None:
        self._layout = layout
        self.terms = constants | {term: StepNumber(number) for term, number in x.numbers.items()}
        self.cells: list[_Cell] = []
        self.rows: dict[int, _Row] = {}
        self.emitted: list[Emitted] = []
        for number, each in enumerate(layout.cells):
            tap = each.tap
            cell = _Cell(each, carry.lines[tap.cell][-tap.delay] if tap else x.input.get(number))
            self.cells.append(cell)
            self.rows |= {access: _Row(cell, layout.accesses[access]) for access in each.accesses}

    def emit(self, number: int, keys: tuple[Any, ...], value: Any) -> None:
        self.emitted.append(Emitted(number, keys, value))

    def tensor(self, make: Callable[..., Tensor], number: Any, **options: Any) -> Tensor:
        """For `torch.tensor(t)`, which would ask the number for its value."""
        is_known = make in (torch.tensor, torch.as_tensor) and options.keys() <= {"dtype", "device"}
        if type(number) is not StepNumber or not is_known:
            return make(number, **options)
        default = torch.get_default_dtype() if isinstance(number, float) else number.tensor.dtype
        device = options.get("device") or torch.get_default_device()
        return number.tensor.to(device, options.get("dtype") or default, copy=True)

    def inner(self, items: Any) -> Any:
        if isinstance(items, (range, Tensor)) and len(items) > LONGEST_INNER:
            raise HoldsTheTimeLoop
        return items


def step(
    body: Callable[..., dict[str, Any]],
    sealed_layout: Sealed,
    captured: dict[str, Any],
    constants: dict[Any, Any],
    carry: Carry,
    x: Inputs,
) -> tuple[Carry, Outputs]:
    layout: Layout = sealed_layout.open()
    view = StepView(layout, constants, carry, x)
    contents = [(each, _contents(each)) for each in containers_in(tuple(carry.names.values()))]
    after = body(locals, **{VIEW: view}, **captured, **carry.names)

    names = {name: after[name] for name in layout.carried if name in after}
    same = [name for name, old in carry.names.items() if names.get(name) is old]
    same = [name for name in same if isinstance(names[name], (list, dict))]
    edited = [each for each, old in contents if [*map(id, old)] != [*map(id, _contents(each))]]
    dropped = [each for each in edited if not any(each is names[name] for name in same)]
    handed_on = [id(each) for each in containers_in(tuple(names.values()))]
    if dropped and (len({*handed_on}) < len(handed_on) or {*map(id, dropped)} & {*handed_on}):
        raise Unfusable(*EDITS_AND_ASSIGNS)
    for each in view.emitted:
        _check_kept(each.value, layout.emits[each.emit].is_new)
    written = {i: cell.value for i, cell in enumerate(view.cells) if cell.layout.is_written}
    lines = {cell: (*line[1:], written[cell]) for cell, line in carry.lines.items()}
    return Carry(names, lines), Outputs(written, view.emitted, tuple(same), bool(dropped))
