"""`Span`: a run of a loop's steps that are all alike, as one scan."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from flexsn.dispatch.driver import Aliased
from flexsn.errors import Unfusable
from flexsn.host.devices import device_of
from flexsn.host.private_torch import has_a_free_size
from flexsn.loops import aliasing, stores
from flexsn.loops.aliasing import positions_in
from flexsn.loops.collecting import Results, appends_of
from flexsn.loops.references import Names, Reference
from flexsn.loops.split import VIEW, Split
from flexsn.loops.step import (
    EDITS_AND_ASSIGNS,
    Carry,
    CellLayout,
    Inputs,
    Layout,
    Outputs,
    containers_in,
    step,
)
from flexsn.loops.timetable import Cell, Timetable
from flexsn.scanning.core import sealed
from flexsn.scanning.kernels import Options, ReadyScan, Scanner


def _tensors_in(trees: Iterable[Any]) -> Iterator[Tensor]:
    for tree in trees:
        if isinstance(tree, (list, tuple, dict)):
            yield from _tensors_in(tree.values() if isinstance(tree, dict) else tree)
        elif isinstance(tree, Tensor):
            yield tree


class Span:
    """Making one changes nothing, and may raise Unfusable. `run` does what its steps would do."""

    def __init__(
        self,
        split: Split,
        table: Timetable,
        names: Names,
        needed: frozenset[str],
        scanner: Scanner,
        options: Options,
    ) -> None:
        """`needed` has the names that are read after these steps."""
        self._split, self._table, self._names, self.steps = split, table, names, table.steps
        self._stores = {each: names.look_up(each) for each in split.stores}
        self._written_tensors = {s for s in split.written if isinstance(self._stores[s], Tensor)}
        # A name that is unbound now cannot be read before the step assigns it.
        carried = tuple(name for name in split.carried if name in names.local or name in needed)
        # A captured tensor has fixed sizes. One whose size export leaves free is passed as a state.
        self._free = tuple(n for n in split.captured if has_a_free_size(names.local.get(n)))
        carried += self._free
        self._carry = Carry(self._bound(carried), self._lines())
        self._copied: list[Tensor] = []
        options = options._replace(device=self._device(options.device))
        options.check_device()
        self.ready = self._prepared(carried, scanner, options)

        self._outputs: Outputs = self.ready.outputs()
        self._next: Carry = self.ready.next_carry()
        emitted, stacked = self._outputs.emitted, split.outline.stacked
        self._appends = list(appends_of(emitted, split.emits, names, stacked))
        self._listed = self._positions_in_lists()
        self._check_stores(options.has_peeled)
        self._check_dropped_containers(options.has_peeled)
        self._check_written_rows()
        aliasing.check_listed(self.ready, self._listed, options.has_peeled)
        self.last_steps_in_python = self._last_steps_in_python(needed)

    # What the scan is given.

    def _bound(self, names: Iterable[str]) -> dict[str, Any]:
        return {name: self._names.local[name] for name in names if name in self._names.local}

    def _device(self, default: torch.device) -> torch.device:
        read = [self._stores[cell.store] for cell in self._table.cells if cell.needs_value]
        tensors = _tensors_in((read, self._carry, self._bound(self._split.captured)))
        return device_of(tensors) or default

    def _lines(self) -> dict[int, tuple[Any, ...]]:
        cells = enumerate(self._table.cells)
        return {i: stores.line_of(self._stores[cell.store], cell) for i, cell in cells if cell.line}

    def _rows(self) -> dict[int, Any]:
        rows = {}
        for number, cell in enumerate(self._table.cells):
            if cell.needs_value and not cell.tap:
                rows[number] = stores.sequence_of(self._stores[cell.store], cell)
                # The backward pass keeps its inputs, which must stay as they are until then.
                if cell.store in self._written_tensors or self._is_edited_later(cell.store):
                    rows[number] = rows[number].clone()
        return rows

    def _is_edited_later(self, reference: Reference) -> bool:
        is_named = reference.root in self._split.outline.edited_later and not reference.path
        is_tensor = is_named and isinstance(self._names.look_up(reference), Tensor)
        return is_tensor and torch.is_grad_enabled()

    def _captured(self) -> dict[str, Any]:
        """A copy stands for a tensor that is edited later, unless the step itself may edit that."""
        captured = self._bound(name for name in self._split.captured if name not in self._free)
        for name in captured:
            if self._is_edited_later(Reference(name)) and name not in self._split.passed_on:
                self._copied.append(captured[name])
                captured[name] = captured[name].clone()
        return captured

    def _cell_layout(self, cell: Cell) -> CellLayout:
        layout = CellLayout(cell.accesses, cell.dim, cell.is_written, cell.needs_value, cell.tap)
        if cell.store not in self._written_tensors:
            return layout
        store = self._stores[cell.store]
        if cell.needs_value or cell.line or len(cell.accesses) > 1:
            shape = (*store.shape[: cell.dim], *store.shape[cell.dim + 1 :])
            layout = layout._replace(shape=tuple(n if type(n) is int else None for n in shape))
        if cell.is_written:
            layout = layout._replace(dtype=store.dtype, device=store.device)
        return layout

    def _prepared(self, carried: tuple[str, ...], scanner: Scanner, options: Options) -> ReadyScan:
        split, table, rows = self._split, self._table, self._rows()
        captured = self._captured()
        numbers = {term: values.on(options.device) for term, values in table.numbers.items()}
        cells = tuple(map(self._cell_layout, table.cells))
        layout = Layout(cells, tuple(split.accesses), tuple(split.emits), carried)
        body = split.outline.function(split.body, (VIEW, *captured, *self._carry.names))
        bound = functools.partial(step, body, sealed(layout), captured, table.constants)
        return scanner.prepare(bound, self._carry, Inputs(rows, numbers), len(self.steps), options)

    # Whether it leaves what the loop would.

    def _positions_in_lists(self) -> list[int]:
        """Those of the outputs that become items of lists."""
        items = [each.value for each in self._appends if not each.is_stacked]
        for number, written in self._outputs.written.items():
            if self._table.cells[number].store not in self._written_tensors:
                items.append(written)
        return positions_in(items)

    def _written_afterwards(self) -> list[Any]:
        """The tensors, lists and dictionaries that `run` changes once the kernels have ended."""
        written = [self._stores[each] for each in self._split.written]
        if any(isinstance(store, (tuple, range)) for store in written):
            raise Unfusable("it assigns to an item of a tuple")
        lists = {id(each.target): each.target for each in self._appends}
        same = [self._carry.names[name] for name in self._outputs.same_containers]
        return [*written, *lists.values(), *same]

    def _containers_on_the_way(self) -> Iterator[Any]:
        """These were looked into once for all steps, and so must stay as they are."""
        split = self._split
        fixed_lengths = {s.then("length") for s in split.stores if s not in split.clock.growing}
        trails = [self._names.trail(r) for r in split.clock.operands if r not in fixed_lengths]
        trails += [
            self._names.trail(r)[:-1] for r in (*split.stores, *(e.root for e in split.emits))
        ]
        return (value for trail in trails for value in trail if isinstance(value, (list, dict)))

    def _check_stores(self, has_peeled: bool) -> None:
        ready, split, carried = self.ready, self._split, self._carry.names
        roots: list[Reference] = [each.root for each in split.emits]
        aliasing.check_left_alone(
            [*split.stores, *split.clock.operands, *roots], self._names, ready
        )

        read = [store for each, store in self._stores.items() if each not in split.written]
        items = [*_tensors_in(read), *self._copied]  # The scan may get copies of these.
        ready.check_writes(has_peeled, items)
        others = [*read, *items, *self._containers_on_the_way()]
        for name, tree in carried.items():
            is_counted = name in self._outputs.same_containers  # It is among the written ones.
            others += [*_tensors_in([tree]), *list(containers_in(tree))[is_counted:]]
        others += [ready.states[each - ready.first_next] for each in ready.attribute_positions()]
        aliasing.check_reached_once(self._written_afterwards(), others, ready)

    def _check_dropped_containers(self, has_peeled: bool) -> None:
        """A scan changes none of them. That goes unseen if a step in Python has just made them."""
        if not self._outputs.edits_and_drops:
            return
        attributes = self.ready.attributes.values() if self.ready.attributes else ()
        others = {*map(id, self.ready.reached), *map(id, containers_in(tuple(attributes)))}
        own = map(id, containers_in(tuple(self._carry.names.values())))
        if not has_peeled or not others.isdisjoint(own):
            raise Aliased(*EDITS_AND_ASSIGNS)

    def _check_written_rows(self) -> None:
        ready, lines, cells = self.ready, self._next.lines, self._table.cells
        if any(ready.sharing.written[each - ready.first_next] for each in positions_in(lines)):
            cause = "it reads back what it wrote, and changes that in place"
            raise Unfusable(cause, advice="Change a clone() of it.")
        numbers = [i for i, cell in enumerate(cells) if cell.store in self._written_tensors]
        if not numbers:
            return
        in_lines = positions_in([lines.get(number) for number in numbers])
        rows = positions_in([self._outputs.written.get(number) for number in numbers])
        rows += [position - ready.first_next for position in in_lines]
        escaping = positions_in([self._next.names, self._outputs.emitted])
        escaping += [*ready.attribute_positions(), *self._listed]
        reads_ahead = any(not (cells[i].is_written or cells[i].tap) for i in numbers)
        aliasing.check_rows_stay_inside(ready, rows, escaping, reads_ahead)

    def _last_steps_in_python(self, needed: frozenset[str]) -> int:
        seen = {name: tree for name, tree in self._next.names.items() if name in needed}
        attributes = self.ready.attributes
        places = attributes.place_of_each() if attributes else []
        pairs = zip(self.ready.attribute_positions(), places, strict=True)
        kept = [*positions_in(seen), *(position for position, place in pairs if not place.in_place)]
        # The scan builds a new list or dictionary, and another name may stand for the old one.
        rebuilt = [seen[name] for name in seen if name not in self._outputs.same_containers]
        least = 1 if list(containers_in(tuple(rebuilt))) else 0
        return max(least, aliasing.last_steps_in_python(self.ready, kept, self._listed))

    # Running it.

    def run(self) -> None:
        carry, made = self.ready.run()
        self._assign(carry.names)
        results = Results(self.ready, made, len(self.steps))
        for number, written in self._outputs.written.items():
            cell = self._table.cells[number]
            store = self._stores[cell.store]
            if not isinstance(store, Tensor):
                for index in cell.lasting:
                    stores.write_item(store, cell.slots[index], results.at(written, index))
            elif cell.lasting:
                stores.write_rows(store, cell, made[written.index])
        results.append(self._appends)

    def _assign(self, carried: dict[str, Any]) -> None:
        values = self._names.local
        for name, value in carried.items():
            if name not in self._outputs.same_containers:
                values[name] = value
            elif isinstance(value, dict):
                values[name].update(value)
            else:
                values[name][:] = value
        values.update(self._table.clock_values)
