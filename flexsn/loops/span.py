"""`Span`: a run of a loop's steps that are all alike, as one scan."""

import functools
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from flexsn.dispatch.driver import Aliased
from flexsn.errors import Unfusable
from flexsn.host.devices import default_device, device_of
from flexsn.host.private_torch import has_a_free_size
from flexsn.loops import aliasing, stores
from flexsn.loops.access_pattern import AccessPattern, Cell
from flexsn.loops.aliasing import positions_in
from flexsn.loops.references import Names, Reference
from flexsn.loops.split import VIEW, Split
from flexsn.loops.step import (
    EDITS_AND_ASSIGNS,
    Carry,
    CellLayout,
    Inputs,
    Layout,
    Outputs,
    step,
)
from flexsn.loops.stores import Results, appends_of
from flexsn.scanning.core import sealed
from flexsn.scanning.kernels import Options, ReadyScan, Rival, Scanner, Shape
from flexsn.scanning.surroundings import is_recorded
from flexsn.stepping.trees import containers_in, tensors_in


def _default_device(owner: Any) -> torch.device:
    """For a loop that names no tensor."""
    parameters = owner.parameters() if isinstance(owner, nn.Module) else ()
    return next((each.device for each in parameters), None) or default_device()


class WriteBack:
    """Where the results of a span go: to names, lists and rows. It follows from the trace.

    Making it raises Unfusable if a scan could not leave there what the loop would.
    """

    def __init__(self, span: "Span", ready: ReadyScan) -> None:
        shape = ready.shape
        self.outputs: Outputs = shape.outputs
        self._next: Carry = shape.next_carry
        split = span.split
        self.appends = [*appends_of(self.outputs.emitted, split.emits, split.outline.stacked)]
        self._listed = self._positions_in_lists(span)
        self._check_written_rows(span, shape)
        aliasing.check_listed(shape, self._listed, span.has_peeled)
        self.last_steps_in_python = self._last_steps_in_python(span, ready)

    def _positions_in_lists(self, span: "Span") -> list[int]:
        """Those of the outputs that become items of lists."""
        items = [each.value for each in self.appends if not each.is_stacked]
        for number, written in self.outputs.written.items():
            if span.cells[number].store not in span.written_tensors:
                items.append(written)
        return positions_in(items)

    def _check_written_rows(self, span: "Span", shape: Shape) -> None:
        lines, cells = self._next.lines, span.cells
        if any(shape.sharing.written[each - shape.first_next] for each in positions_in(lines)):
            cause = "it reads back what it wrote, and changes that in place"
            raise Unfusable(cause, advice="Change a clone() of it.")
        numbers = [i for i, cell in enumerate(cells) if cell.store in span.written_tensors]
        if not numbers:
            return
        in_lines = positions_in([lines.get(number) for number in numbers])
        rows = positions_in([self.outputs.written.get(number) for number in numbers])
        rows += [position - shape.first_next for position in in_lines]
        escaping = positions_in([self._next.names, self.outputs.emitted])
        escaping += [*shape.attribute_positions, *self._listed]
        reads_ahead = any(not (cells[i].is_written or cells[i].tap) for i in numbers)
        aliasing.check_rows_stay_inside(shape, rows, escaping, reads_ahead)

    def _last_steps_in_python(self, span: "Span", ready: ReadyScan) -> int:
        seen = {name: tree for name, tree in self._next.names.items() if name in span.needed}
        places = ready.attributes.place_of_each() if ready.attributes else []
        pairs = zip(ready.shape.attribute_positions, places, strict=True)
        kept = [*positions_in(seen), *(position for position, place in pairs if not place.in_place)]
        # The scan builds a new list or dictionary, and another name may stand for the old one.
        rebuilt = [seen[name] for name in seen if name not in self.outputs.same_containers]
        least = 1 if containers_in(tuple(rebuilt)) else 0
        return max(least, aliasing.last_steps_in_python(ready.shape, kept, self._listed))


class Span:
    """What has been decided for an access pattern's steps. It has none of the user's objects."""

    def __init__(
        self,
        split: Split,
        pattern: AccessPattern,
        names: Names,
        needed: frozenset[str],
        has_peeled: bool,
    ) -> None:
        """`needed` has the names that are read after these steps."""
        self.split, self.cells, self.needed, self.has_peeled = (
            split,
            pattern.cells,
            needed,
            has_peeled,
        )
        found = {each: names.look_up(each) for each in split.written}
        self.written_tensors = {each for each in split.written if isinstance(found[each], Tensor)}
        if any(isinstance(store, (tuple, range)) for store in found.values()):
            raise Unfusable("it assigns to an item of a tuple")
        # A name that is unbound now cannot be read before the step assigns it.
        carried = tuple(name for name in split.carried if name in names.local or name in needed)
        # A captured tensor has fixed sizes. One whose size export leaves free is passed as a state.
        free = tuple(name for name in split.captured if has_a_free_size(names.local.get(name)))
        self.carried = [name for name in carried + free if name in names.local]
        self.captured = [
            name for name in split.captured if name in names.local and name not in free
        ]
        cells = tuple(self._cell_layout(cell, found.get(cell.store)) for cell in pattern.cells)
        self.layout = sealed(Layout(cells, (*split.accesses,), (*split.emits,), carried + free))
        self.body = split.outline.function(split.body, (VIEW, *self.captured, *self.carried))
        self.inputs = [(i, c) for i, c in enumerate(pattern.cells) if c.needs_value and not c.tap]
        self.lines = [(number, cell) for number, cell in enumerate(pattern.cells) if cell.line]
        # The backward pass keeps what a scan reads, which must stay as it is until then. So a copy
        # stands for a tensor that is edited later, unless the step itself may edit that.
        later = {Reference(name) for name in split.outline.edited_later}
        self.edited_later = later.intersection(split.stores)
        self.copied = [
            n for n in self.captured if Reference(n) in later and n not in split.passed_on
        ]
        lengths = {
            each.then("length") for each in split.stores if each not in split.induction.growing
        }
        self.operands = [each for each in split.induction.operands if each not in lengths]
        self.roots = [*split.stores, *(each.root for each in split.emits)]
        self._write_backs: WeakKeyDictionary[Shape, WriteBack] = WeakKeyDictionary()

    def _cell_layout(self, cell: Cell, store: Any) -> CellLayout:
        layout = CellLayout(cell.accesses, cell.dim, cell.is_written, cell.needs_value, cell.tap)
        if cell.store not in self.written_tensors:
            return layout
        if cell.needs_value or cell.line or len(cell.accesses) > 1:
            shape = (*store.shape[: cell.dim], *store.shape[cell.dim + 1 :])
            layout = layout._replace(shape=tuple(n if type(n) is int else None for n in shape))
        if cell.is_written:
            layout = layout._replace(dtype=store.dtype, device=store.device)
        return layout

    def write_back(self, ready: ReadyScan) -> WriteBack:
        """Raises Unfusable."""
        if (found := self._write_backs.get(ready.shape)) is None:
            found = self._write_backs[ready.shape] = WriteBack(self, ready)
        return found


def span_of(
    split: Split, pattern: AccessPattern, names: Names, needed: frozenset[str], has_peeled: bool
) -> Span:
    """An access pattern keeps its spans, by all else that they depend on."""
    if is_recorded():  # Sizes may be symbols.
        return Span(split, pattern, names, needed, has_peeled)
    written = map(names.look_up, split.written)
    facts = [(s.shape, s.dtype, s.device) if isinstance(s, Tensor) else type(s) for s in written]
    key = needed, has_peeled, *names.local, *facts
    found = pattern.spans.find(key)
    return found or pattern.spans.keep(key, Span(split, pattern, names, needed, has_peeled))


class SpanCall:
    """Making one changes nothing, and may raise Unfusable. `run` does what its steps would do."""

    def __init__(
        self,
        span: Span,
        pattern: AccessPattern,
        names: Names,
        scanner: Scanner,
        strict: bool,
        owner: Any,
        rival: Rival | None,
    ) -> None:
        self._span, self._pattern, self._names, self.steps = span, pattern, names, pattern.steps
        self._stores = found = {each: names.look_up(each) for each in span.split.stores}
        lines = {i: stores.line_of(found[cell.store], cell) for i, cell in span.lines}
        self._carry = Carry({name: names.local[name] for name in span.carried}, lines)
        captured = {name: names.local[name] for name in span.captured}
        read = [found[cell.store] for cell in pattern.cells if cell.needs_value]
        trees = (*read, self._carry, captured)
        device = device_of(t for tree in trees for t in tensors_in(tree)) or _default_device(owner)
        options = Options("auto", strict, device, span.has_peeled, owner, rival)
        options.check_device()
        self._copied: list[Tensor] = []
        if torch.is_grad_enabled():
            for name in span.copied:
                if isinstance(captured[name], Tensor):
                    self._copied.append(captured[name])
                    captured[name] = captured[name].clone()
        numbers = {term: values.on(device) for term, values in pattern.numbers.items()}
        xs = Inputs({number: self._rows(cell) for number, cell in span.inputs}, numbers)
        bound = functools.partial(step, span.body, span.layout, captured, pattern.constants)
        self.ready = scanner.prepare(bound, self._carry, xs, len(self.steps), options)
        self.write_back = span.write_back(self.ready)
        self._lists = [each.list_in(names) for each in self.write_back.appends]
        self._check_stores()
        if self.write_back.outputs.edits_and_drops:
            self._check_dropped_containers()

    def _rows(self, cell: Cell) -> Any:
        span, store = self._span, self._stores[cell.store]
        rows = stores.sequence_of(store, cell)
        is_edited = cell.store in span.edited_later and isinstance(store, Tensor)
        if cell.store in span.written_tensors or (is_edited and torch.is_grad_enabled()):
            return rows.clone()
        return rows

    # No guard sees which objects and memories are the same, so each call checks that.

    def _containers_on_the_way(self) -> list[Any]:
        """These were looked into once for all steps, and so must stay as they are."""
        trails = [self._names.trail(each) for each in self._span.operands]
        trails += [self._names.trail(each)[:-1] for each in self._span.roots if each.path]
        return [value for trail in trails for value in trail if isinstance(value, (list, dict))]

    def _check_stores(self) -> None:
        ready, split, carried = self.ready, self._span.split, self._carry.names
        same = self.write_back.outputs.same_containers
        if ready.attributes is not None:
            references = [*self._span.roots, *split.induction.operands]
            aliasing.check_left_alone(references, self._names, ready)
        # `run` changes these tensors, lists and dictionaries once the kernels have ended.
        written = [self._stores[each] for each in split.written]
        written += [*{id(each): each for each in self._lists}.values(), *map(carried.get, same)]
        if not (written or ready.shape.written):
            return
        read = [store for each, store in self._stores.items() if each not in split.written]
        others = [*read, *self._containers_on_the_way()]
        if ready.shape.written or self._span.written_tensors:
            items = [*tensors_in(read), *self._copied]  # The scan may get copies of these.
            ready.check_writes(self._span.has_peeled, items)
            others += [*items, *tensors_in([carried]), *ready.states[ready.shape.num_own :]]
        for name, tree in carried.items():
            if not isinstance(tree, Tensor):  # One that stays the same is among the written ones.
                others += containers_in(tree)[name in same :]
        aliasing.check_reached_once(written, others, ready)

    def _check_dropped_containers(self) -> None:
        """A scan changes none of them. That goes unseen if a step in Python has just made them."""
        attributes = self.ready.attributes.values() if self.ready.attributes else ()
        others = {*map(id, self.ready.reached), *map(id, containers_in(tuple(attributes)))}
        own = map(id, containers_in(tuple(self._carry.names.values())))
        if not self._span.has_peeled or not others.isdisjoint(own):
            raise Aliased(*EDITS_AND_ASSIGNS)

    def run(self) -> None:
        (carry, made), outputs = self.ready.run(), self.write_back.outputs
        values = self._names.local
        for name, value in carry.names.items():
            if name not in outputs.same_containers:
                values[name] = value
            elif isinstance(value, dict):
                values[name].update(value)
            else:
                values[name][:] = value
        values.update(self._pattern.induction_values)
        results = Results(self.ready, made, len(self.steps))
        for number, written in outputs.written.items():
            cell = self._pattern.cells[number]
            store = self._stores[cell.store]
            if not isinstance(store, Tensor):
                for index in cell.lasting:
                    stores.write_item(store, cell.slots[index], results.at(written, index))
            elif cell.lasting:
                stores.write_rows(store, cell, made[written.index])
        results.append(self.write_back.appends, self._lists)
