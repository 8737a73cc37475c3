"""`Split`: a loop's body as an induction and a step, for the present types of its names.

In the step, whatever depends on the step's number has become a use of a `StepView`:

    x[:, t]            view.rows[0][:, ]
    if t > 10          if view.terms[1]
    spikes.append(s)   view.emit(0, (), s)
"""

import ast
import copy
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from flexsn.host.lru import LRU
from flexsn.loops import syntax
from flexsn.loops.induction import InductionBuilder, TermRole
from flexsn.loops.outline import Outline
from flexsn.loops.plain_forms import assigned
from flexsn.loops.references import Kind, Names, Reference, kind_of
from flexsn.loops.unrolling import Unroller

VIEW = f"{syntax.PREFIX}view"
_MAX_SPLITS = 16
_NEW_CONTAINERS = (ast.List, ast.Dict, ast.ListComp, ast.DictComp)
# What lies in these may run any number of times in a step.
_UNCERTAIN = (*syntax.LOOPS, *syntax.COMPREHENSIONS, ast.BoolOp, ast.Compare, ast.Match, ast.Assert)


class Access(NamedTuple):
    """A subscript that picks a slot of a store, which is a row of a tensor or an item of a list."""

    store: Reference
    term: int  # Its index. That is a slice for a window, and has the length too for a growing list.
    dim: int = 0
    is_window: bool = False
    writes: bool = False
    overwrites: bool = False  # It is sure to replace all that the slot held.
    fillers: int = 0  # How many None and `...` the rest of the subscript has.


class Emit(NamedTuple):
    """An `append` to a list that the loop never reads. Further keys may lead to that list."""

    root: Reference
    is_new: bool  # If the value is a list or a dictionary, the step has just made it.


class _Reconsider(Exception):
    """A guess about the body has been corrected, and the work must start again."""


class _Guesses:
    """They start from the most that the syntax allows, and only ever give that up."""

    def __init__(self, outline: Outline, names: Names) -> None:
        self._names = names
        self.kinds: dict[Reference, Kind] = {}  # All that the split depends on.
        self.induction_names = {
            name
            for name in outline.assigned
            if name not in outline.carried or self.kind_of(Reference(name)) is Kind.PLAIN
        }
        self.varying = set(outline.carried)
        self.emitted = set[Reference]()  # The lists that it appends to, and does not read.
        self.growing = set[Reference]()  # Those that it also reads.
        for node in syntax.walk(outline.body, syntax.SCOPES):
            if (target := _appended_to(node)) and (found := _path_in(target, outline)):
                root, keys = found
                is_list = self.kind_of(root) in (Kind.LIST, Kind.TABLE)
                if is_list or keys or (root.path and root.path[-1][0] == "item"):
                    self.emitted.add(root)

    def kind_of(self, reference: Reference) -> Kind:
        if reference not in self.kinds:
            self.kinds[reference] = kind_of(self._names.look_up(reference))
        return self.kinds[reference]


def _appended_to(node: ast.AST) -> ast.expr | None:
    match node:
        case ast.Expr(ast.Call(ast.Attribute(target, "append"), [value], [])):
            return None if isinstance(value, ast.Starred) else target
    return None


def _path_in(target: ast.expr, outline: Outline) -> tuple[Reference, list[ast.expr]] | None:
    """An expression such as `records[layer]`, as a reference and the keys that follow it."""
    if reference := outline.reference(target):
        return reference, []
    if isinstance(target, ast.Subscript) and not isinstance(target.slice, ast.Slice):
        found = _path_in(target.value, outline)
        return found and (found[0], [*found[1], target.slice])
    return None


def _is_filler(part: ast.expr) -> bool:
    return isinstance(part, ast.Constant) and part.value in (None, Ellipsis)


def _is_whole(part: ast.expr) -> bool:
    is_colon = isinstance(part, ast.Slice) and not (part.lower or part.upper or part.step)
    return is_colon or getattr(part, "value", None) is Ellipsis


def _dim_of(parts: list[ast.expr], position: int) -> int:
    before, after = parts[:position], parts[position + 1 :]
    if any(getattr(part, "value", None) is Ellipsis for part in before):
        return -1 - sum(not _is_filler(part) for part in after)
    return sum(not _is_filler(part) for part in before)


class _Splitter(ast.NodeTransformer):
    """One try. It returns the step's statements, and adds the induction's to the induction."""

    def __init__(self, outline: Outline, guesses: _Guesses) -> None:
        self._outline, self._guesses = outline, guesses
        self.induction = InductionBuilder(
            outline,
            guesses.kind_of,
            guesses.induction_names,
            guesses.varying,
            guesses.growing,
            guesses.emitted,
        )
        self.accesses: list[Access] = []
        self.emits: list[Emit] = []
        self._is_certain = True  # The induction knows how often the present node runs.
        self._updated: list[ast.AST] = []  # These are read and then written.
        self.operands: list[ast.AST] = []  # Those of arithmetic, which reads them and no more.

    @contextmanager
    def _uncertain(self, applies: bool = True) -> Iterator[None]:
        outer, self._is_certain = self._is_certain, self._is_certain and not applies
        yield
        self._is_certain = outer

    def block(self, block: list[ast.stmt]) -> list[ast.stmt]:
        return [self.visit(statement) for statement in block]

    def visit(self, node: ast.AST) -> Any:
        is_loaded = isinstance(getattr(node, "ctx", ast.Load()), ast.Load)
        is_value = isinstance(node, ast.expr) and is_loaded
        if is_value and self.induction.varies(node) and self.induction.computes(node):
            role = TermRole.OPERAND if node in self.operands else TermRole.VALUE
            return self._term(self.induction.term(role, "VALUE", node, VALUE=node), node)  # type: ignore[arg-type]
        if is_value and self.induction.is_better_outside(node):
            number = self.induction.term(TermRole.VALUE, "VALUE", node, VALUE=node)  # type: ignore[arg-type]
            self.induction.texts[number] = text = ast.unparse(node)
            return syntax.expression(node, f"{VIEW}.terms[{text!r}]")
        if isinstance(node, ast.Name) and not is_loaded:
            self._give_up(self._guesses.induction_names, node.id)
        if (reference := self._outline.reference(node)) is not None:
            self._give_up(self._guesses.growing, reference)
            if reference in self._guesses.emitted:
                self._guesses.growing.add(reference)
                self._give_up(self._guesses.emitted, reference)
        with self._uncertain(isinstance(node, _UNCERTAIN)):
            return super().visit(node)

    def _give_up(self, guessed: set[Any], item: Any) -> None:
        if item in guessed:
            guessed.remove(item)
            raise _Reconsider

    def _term(self, number: int, place: ast.AST) -> ast.expr:
        return syntax.expression(place, f"{VIEW}.terms[{number}]")

    # Assignments.

    def visit_Assign(self, node: ast.Assign) -> Any:
        target = node.targets[0] if len(node.targets) == 1 else None
        if step := self._as_induction(node, target):
            return step
        node.value = self.visit(node.value)  # Python evaluates this before the targets.
        node.targets = [self.visit(each) for each in node.targets]
        return node

    def visit_AugAssign(self, node: ast.AugAssign) -> Any:
        self._updated.append(node.target)
        self.operands.append(node.value)
        return self._as_induction(node, node.target) or self.generic_visit(node)

    def _as_induction(self, node: ast.Assign | ast.AugAssign, target: Any) -> ast.stmt | None:
        """What is left in the step of an assignment, if the induction makes it."""
        name, guesses = getattr(target, "id", None), self._guesses
        if name not in guesses.induction_names or not self._is_certain:
            return None
        if not self.induction.computes(node.value):
            return None
        varies = self.induction.varies(node.value) or self.induction.has_varying_test
        if varies and name not in guesses.varying:
            guesses.varying.add(name)
            raise _Reconsider
        self.induction.assign(node)
        return syntax.at(node, ast.Pass()) if name in guesses.varying else node

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        self.operands += [node.left, node.right]
        return self.generic_visit(node)

    # Branches and inner loops.

    def visit_If(self, node: ast.If | ast.IfExp) -> Any:
        test = node.test
        if not self.induction.computes(test, is_test=True):
            with self._uncertain():
                return self.generic_visit(node)
        term = self.induction.term(TermRole.TEST, "True if TEST else False", node, TEST=test)
        node.test = self._term(term, test)
        for outcome, field in ((True, "body"), (False, "orelse")):
            with self.induction.branch(test, term, outcome):
                part = getattr(node, field)
                setattr(
                    node, field, self.block(part) if isinstance(part, list) else self.visit(part)
                )
        return node

    visit_IfExp = visit_If

    def visit_For(self, node: ast.For | ast.comprehension) -> Any:
        self.generic_visit(node)
        node.iter = syntax.expression(node.iter, f"{VIEW}.inner(ITEMS)", ITEMS=node.iter)
        return node

    visit_comprehension = visit_SumLoop = visit_For

    # Stores.

    def visit_Call(self, node: ast.Call) -> Any:
        if isinstance(node.func, ast.Attribute) and syntax.edits_in_place(node.func.attr):
            self._updated.append(node.func.value)
        match node:
            case ast.Call(ast.Attribute(tensor, "select"), [ast.Constant(int(dim)), index], []):
                store = self._outline.reference(tensor)
                if store and self._picks(index) and self._guesses.kind_of(store) is Kind.TENSOR:
                    text = f"TENSOR[{':, ' * dim}INDEX]"
                    return self.visit(syntax.expression(node, text, TENSOR=tensor, INDEX=index))
            case ast.Call(ast.Attribute(_, "tensor" | "as_tensor"), [number]) if self._picks(
                number
            ):
                node.args.insert(0, node.func)
                node.func = syntax.expression(node, f"{VIEW}.tensor")
        return self.generic_visit(node)

    def visit_Expr(self, node: ast.Expr) -> Any:
        target, guesses = _appended_to(node), self._guesses
        found = target and _path_in(target, self._outline)
        if not found or found[0] not in (*guesses.emitted, *guesses.growing):
            return self.generic_visit(node)
        (root, keys), value = found, node.value.args[0]  # type: ignore[attr-defined]
        if root in guesses.emitted:
            self.emits.append(Emit(root, self._is_new(value)))
            text = f"{VIEW}.emit({len(self.emits) - 1}, KEYS, VALUE)"
            path = syntax.tuple_of(node, map(self.visit, keys))
            return syntax.statements(node, text, KEYS=path, VALUE=self.visit(value))[0]
        if keys or not self._is_certain or guesses.kind_of(root) is Kind.OTHER:
            self._give_up(guesses.growing, root)
        value, length = self.visit(value), self.induction.lengths[root]
        term = self.induction.term(TermRole.INDEX, f"{length}, {length} + 1", node)
        self.induction.grow(root, node)
        self.accesses.append(Access(root, term, writes=True, overwrites=True))
        text = f"{VIEW}.rows[{len(self.accesses) - 1}][()] = VALUE"
        return syntax.statements(node, text, VALUE=value)[0]

    def _is_new(self, value: ast.expr) -> bool:
        if not isinstance(value, ast.Name) or value.id in self._outline.carried:
            return isinstance(value, _NEW_CONTAINERS)
        nodes = list(syntax.walk(self._outline.body))
        values = [each for node in nodes for name, each in assigned(node) if name == value.id]
        stores = [n for n in nodes if getattr(n, "id", "") == value.id and type(n.ctx) is ast.Store]  # type: ignore[attr-defined]
        return 0 < len(values) == len(stores) and all(map(self._is_a_display, values))

    @staticmethod
    def _is_a_display(value: ast.expr) -> bool:
        is_hoisted = isinstance(value, ast.Name) and value.id.startswith(f"{syntax.PREFIX}rows")
        return is_hoisted or isinstance(value, _NEW_CONTAINERS)

    def _picks(self, part: ast.expr) -> bool:
        """Whether the induction computes this part of a subscript, and it varies."""
        ends = [part.lower, part.upper] if isinstance(part, ast.Slice) and not part.step else [part]
        given = [end for end in ends if end is not None]
        return any(map(self.induction.varies, given)) and all(map(self.induction.computes, given))

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        store, index = self._outline.reference(node.value), node.slice
        parts = list(index.elts) if isinstance(index, ast.Tuple) else [index]
        is_odd = isinstance(node.ctx, ast.Del) or any(isinstance(p, ast.Starred) for p in parts)
        if store is None or is_odd or store in (*self._guesses.emitted, *self._outline.whole):
            return self.generic_visit(node)
        if store in self._guesses.growing and self.induction.computes(index):
            text = f"INDEX, {self.induction.lengths[store]}"
            return self._row(
                node, Access(store, self.induction.term(TermRole.INDEX, text, node, INDEX=index))
            )
        positions = [position for position, part in enumerate(parts) if self._picks(part)]
        kind = self._guesses.kind_of(store) if len(positions) == 1 else Kind.OTHER
        if kind is Kind.TENSOR:
            return self._tensor_row(node, store, parts, positions[0])
        if kind in (Kind.LIST, Kind.TABLE) and not isinstance(index, (ast.Tuple, ast.Slice)):
            return self._row(
                node, Access(store, self.induction.term(TermRole.INDEX, "I", node, I=index))
            )
        return self.generic_visit(node)

    def _tensor_row(
        self, node: ast.Subscript, store: Reference, parts: list[ast.expr], position: int
    ) -> ast.expr:
        part, rest = parts[position], [*parts[:position], *parts[position + 1 :]]
        if isinstance(part, ast.Slice):
            none = syntax.expression(node, "None")
            ends = {"LOWER": part.lower or none, "UPPER": part.upper or none}
            term = self.induction.term(TermRole.INDEX, "LOWER, UPPER", node, **ends)
            rest.insert(position, syntax.at(node, ast.Slice()))
        else:
            term = self.induction.term(TermRole.INDEX, "INDEX", node, INDEX=part)
        rest = [] if all(map(_is_whole, rest)) else rest
        is_window, fillers = isinstance(part, ast.Slice), sum(map(_is_filler, rest))
        access = Access(store, term, _dim_of(parts, position), is_window, fillers=fillers)
        return self._row(node, access, [self.visit(each) for each in rest])

    def _row(self, node: ast.Subscript, access: Access, rest: Any = ()) -> ast.expr:
        is_updated, is_stored = node in self._updated, isinstance(node.ctx, ast.Store)
        is_whole = not (rest or is_updated or access.is_window)
        overwrites = is_stored and is_whole and self._is_certain
        self.accesses.append(access._replace(writes=is_stored or is_updated, overwrites=overwrites))
        row = syntax.expression(node, f"{VIEW}.rows[{len(self.accesses) - 1}]")
        return ast.copy_location(ast.Subscript(row, syntax.tuple_of(node, rest), node.ctx), node)


class Split:
    def __init__(self, outline: Outline, names: Names) -> None:
        self.outline, guesses = outline, _Guesses(outline, names)
        unroller = Unroller(outline, names)
        body, self._lengths = unroller.block(copy.deepcopy(outline.body)), unroller.lengths
        while True:
            splitter = _Splitter(outline, guesses)
            try:
                self.body = splitter.block(copy.deepcopy(body))
                break
            except _Reconsider:
                continue
        self._kinds = guesses.kinds
        self.induction = splitter.induction.finished()
        self.accesses, self.emits = splitter.accesses, splitter.emits
        self.stores = list(dict.fromkeys(access.store for access in self.accesses))
        self.written = {access.store for access in self.accesses if access.writes}
        self.carried = sorted(outline.carried - self.induction.names)
        read = set[str]().union(*map(syntax.read, self.body))
        self.captured = sorted((read & outline.given) - outline.carried)
        # These are used in some other way than as an operand, and so may be edited or kept.
        operands = splitter.operands
        others = (node for node in syntax.walk(self.body) if node not in operands)
        self.passed_on = {node.id for node in others if isinstance(node, ast.Name)}
        # Only a last step in Python gives these names their values.
        self.left = outline.wanted - outline.carried - self.induction.names
        self.patterns = LRU[str, Any]()

    def holds_for(self, names: Names) -> bool:
        if [*map(names.look_up, self._lengths)] != [*self._lengths.values()]:
            return False
        return [*map(kind_of, map(names.look_up, self._kinds))] == [*self._kinds.values()]


class Splits:
    """The latest splits of one loop."""

    def __init__(self, outline: Outline) -> None:
        self.outline = outline
        self._splits: list[Split] = []
        self.repeated = functools.lru_cache(_MAX_SPLITS)(self._repeated)

    def _repeated(self, steps: int, whole: frozenset[Reference]) -> "Splits":
        return Splits(self.outline.repeated(steps, whole))

    def for_kinds_of(self, names: Names) -> Split:
        for split in self._splits:
            if split.holds_for(names):
                return split
        split = Split(self.outline, names)
        self._splits = [split, *self._splits[: _MAX_SPLITS - 1]]
        return split
