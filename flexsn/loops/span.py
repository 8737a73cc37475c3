"""`Span`: a run of a loop's steps that are all alike, as one scan."""

import functools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from flexsn.errors import Unfusable
from flexsn.loops import aliasing, stores
from flexsn.loops.aliasing import positions_in
from flexsn.loops.outline import Outline
from flexsn.loops.references import MISSING, Names, Reference
from flexsn.loops.split import VIEW, Split
from flexsn.loops.stacking import Rows
from flexsn.loops.step import Carry, CellLayout, Inputs, Layout, Outputs, containers_in, step
from flexsn.loops.timetable import Cell, Timetable
from flexsn.scanning.core import Unsettled, sealed
from flexsn.scanning.kernels import Options, Position, Scanner
from flexsn.scanning.numbers import DTYPES
from flexsn.stepping.trees import form_of, tensors_of


def _replaced(tree: Any, value_of: Any) -> Any:
    """A new tree, with a value for each `Position`."""
    if isinstance(tree, Position):
        return value_of(tree.index)
    if isinstance(tree, dict):
        return type(tree)((key, _replaced(part, value_of)) for key, part in tree.items())
    if isinstance(tree, (list, tuple)):
        parts = [_replaced(part, value_of) for part in tree]
        return type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)
    return tree


def _tensors_in(tree: Any) -> list[Tensor]:
    form = form_of(tree)
    return tensors_of(form, tree) if form else []


class Span:
    """Making one raises Unfusable and changes nothing. `run` then does what its steps would do."""

    def __init__(
        self,
        outline: Outline,
        split: Split,
        table: Timetable,
        names: Names,
        scanner: Scanner,
        options: Options,
        is_last: bool,
    ) -> None:
        self._outline, self._split, self._table, self._names = outline, split, table, names
        self.steps = table.steps
        self._stores = {each: names.look_up(each) for each in split.stores}
        values = names.local
        # A name that is unbound now cannot be read before the step assigns it.
        needed = outline.wanted if is_last else outline.carried
        carried = tuple(name for name in split.carried if name in values or name in needed)
        self._carry = Carry(
            {name: values[name] for name in carried if name in values},
            {i: stores.line_of(self._stores[c.store], c) for i, c in self._cells() if c.line},
        )
        captured = {name: values[name] for name in split.captured if name in values}
        rows = {i: self._sequence(c) for i, c in self._cells() if c.needs_value and not c.tap}
        tensors = _tensors_in((rows, self._carry)) or [
            t for v in values.values() for t in _tensors_in(v)
        ]
        device = tensors[0].device if tensors else options.device
        numbers = {
            term: torch.tensor(each, dtype=DTYPES[type(each[0])], device=device)
            for term, each in table.numbers.items()
        }
        cells = tuple(map(self._cell_layout, table.cells))
        layout = Layout(cells, tuple(split.accesses), tuple(split.emits), carried)
        body = outline.function(split.body, (VIEW, *captured, *self._carry.names))
        bound = functools.partial(step, body, sealed(layout), captured, table.constants)
        options = options._replace(device=device)
        self.ready = scanner.prepare(
            bound, self._carry, Inputs(rows, numbers), len(table.steps), options
        )

        self._outputs: Outputs = self.ready.outputs()
        self._lists = [self._list_of(each.emit, each.keys) for each in self._outputs.emitted]
        self._check(options.has_peeled)
        self.needs_python_last = self._needs_python_last(needed)

    def _cells(self) -> Iterator[tuple[int, Cell]]:
        return enumerate(self._table.cells)

    def _is_written_tensor(self, store: Reference) -> bool:
        return store in self._split.written and isinstance(self._stores[store], Tensor)

    def _sequence(self, cell: Cell) -> Any:
        rows = stores.sequence_of(self._stores[cell.store], cell)
        # The backward pass keeps its inputs, and this store is written before that runs.
        return rows.clone() if self._is_written_tensor(cell.store) else rows

    def _cell_layout(self, cell: Cell) -> CellLayout:
        layout = CellLayout(cell.accesses, cell.dim, cell.is_written, cell.needs_value, cell.tap)
        if not self._is_written_tensor(cell.store):
            return layout
        store = self._stores[cell.store]
        if cell.needs_value or cell.line or len(cell.accesses) > 1:
            shape = (*store.shape[: cell.dim], *store.shape[cell.dim + 1 :])
            layout = layout._replace(shape=tuple(map(int, shape)))
        return (
            layout._replace(dtype=store.dtype, device=store.device) if cell.is_written else layout
        )

    def _list_of(self, emit: int, keys: tuple[Any, ...]) -> list[Any]:
        reference = self._split.emits[emit].root
        for key in keys:
            reference = reference.then("item", key)
        if type(found := self._names.look_up(reference)) is not list:
            # A `defaultdict` makes the list at the first step.
            kind = Unsettled if found is MISSING else Unfusable
            raise kind("it appends to something that is not a list", advice="Append to a list.")
        return found

    def _is_stacked(self, number: int) -> bool:
        """Whether what this `append` collects can stay one tensor."""
        emitted, target = self._outputs.emitted[number], self._lists[number]
        root = self._split.emits[emitted.emit].root
        is_direct = root.root in self._outline.stacked and not (root.path or emitted.keys)
        is_alone = sum(each is target for each in self._lists) == 1
        return is_direct and is_alone and isinstance(emitted.value, Position)

    @functools.cached_property
    def _listed(self) -> list[int]:
        """The positions of the outputs that become items of lists."""
        emitted, written = self._outputs.emitted, self._outputs.written
        items = [each.value for i, each in enumerate(emitted) if not self._is_stacked(i)]
        items += [
            y for i, y in written.items() if not self._is_written_tensor(self._table.cells[i].store)
        ]
        return positions_in(items)

    def _check(self, has_peeled: bool) -> None:
        ready, split, outputs = self.ready, self._split, self._outputs
        references = (*split.stores, *split.clock.operands, *(each.root for each in split.emits))
        aliasing.check_left_alone(references, self._names, ready)

        same = [self._carry.names[name] for name in outputs.same_containers]
        lists = {id(each): each for each in self._lists}.values()
        written = [*(self._stores[each] for each in split.written), *lists, *same]
        if any(isinstance(store, (tuple, range)) for store in written):
            raise Unfusable("it assigns to an item of a tuple")
        read = [store for each, store in self._stores.items() if each not in split.written]
        carried = [self._carry.names[name] for name in self._carry.names]
        containers = [c for tree in carried for c in containers_in(tree)]
        for each in same:  # It has been counted once already.
            del containers[[id(container) for container in containers].index(id(each))]
        num_named = len(positions_in(ready.next_carry().names))
        num_own = len(positions_in(ready.next_carry()))
        states = [*ready.states[:num_named], *ready.states[num_own:]]
        items = [t for store in read if not isinstance(store, Tensor) for t in _tensors_in(store)]
        tables = map(self._names.look_up, split.clock.operands)
        aliasing.check_reached_once(written, [*read, *items, *containers, *states, *tables], ready)
        if any(ready.sharing.written[num_named:num_own]):
            cause = "it reads back what it wrote, and changes that in place"
            raise Unfusable(cause, advice="Change a clone() of it.")
        ready.check_writes(has_peeled, items)

        if cells := [(i, c) for i, c in self._cells() if self._is_written_tensor(c.store)]:
            lines = ready.next_carry().lines
            rows = positions_in([(outputs.written.get(i), lines.get(i)) for i, _ in cells])
            rows += [
                position - ready.first_next
                for i, _ in cells
                for position in positions_in(lines.get(i))
            ]
            escaping = positions_in([ready.next_carry().names, outputs.emitted])
            escaping += [*ready.attribute_positions(), *self._listed]
            reads_ahead = any(not (c.is_written or c.tap) for _, c in cells)
            aliasing.check_rows_stay_inside(ready, rows, escaping, reads_ahead)
        aliasing.check_listed(ready, self._listed, has_peeled)

    def _needs_python_last(self, needed: frozenset[str]) -> bool:
        carry = self.ready.next_carry().names
        seen = {name: carry[name] for name in carry if name in needed}
        rebuilt = [tree for name, tree in seen.items() if name not in self._outputs.same_containers]
        if any(True for _ in containers_in(tuple(rebuilt))):  # Another name may stand for it too.
            return True
        kept = [*positions_in(seen), *self.ready.attribute_positions()]
        return aliasing.ends_in_views(self.ready, kept, self._listed)

    def run(self) -> None:
        values, table, outputs = self._names.local, self._table, self._outputs
        carry, made = self.ready.run()
        for name, value in carry.names.items():
            if name not in outputs.same_containers:
                values[name] = value
            elif isinstance(value, dict):
                values[name].update(value)
            else:
                values[name][:] = value
        values.update(table.clock_values)

        rows = _ListedRows(self.ready, made, len(table.steps))
        for number, written in outputs.written.items():
            cell = table.cells[number]
            store = self._stores[cell.store]
            if not isinstance(store, Tensor):
                for index in cell.lasting:
                    stores.write_item(store, cell.slots[index], rows.at(written, index))
            elif cell.lasting:
                stores.write_rows(store, cell, made[written.index])
        listed = []
        for number, (target, emitted) in enumerate(zip(self._lists, outputs.emitted, strict=True)):
            if self._is_stacked(number):
                target.append(Rows(made[emitted.value.index]))
            else:
                listed.append((target, emitted.value))
        for index in range(len(table.steps)) if listed else ():
            for target, value in listed:
                target.append(rows.at(value, index))


class _ListedRows:
    """Gives each step's outputs as tensors of their own, which are one object where Python's are."""

    def __init__(self, ready: Any, made: dict[int, Tensor], length: int) -> None:
        self._ready, self._made, self._length = ready, made, length
        self._rows: dict[int, list[Tensor]] = {}

    def at(self, tree: Any, index: int) -> Any:
        return _replaced(tree, lambda position: self._of(position)[index])

    def _of(self, position: int) -> list[Tensor]:
        ready, objects = self._ready, self._ready.sharing.objects
        if (first := objects[position]) in self._rows:
            return self._rows[first]
        is_state = first < len(ready.states)
        if is_state and ready.stays(first):
            rows = [ready.states[first]] * self._length
        else:
            rows = [row.clone() for row in self._made[position].unbind()]
            if is_state:
                rows[0] = ready.states[first]
            elif first in objects[ready.first_next :]:
                rows[-1] = self._made[objects.index(first, ready.first_next)]
        self._rows[first] = rows
        return rows
