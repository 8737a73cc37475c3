"""Lists that a function only ever stacks. A scan's outputs go through them without a copy."""

import ast
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from flexsn.loops import syntax
from flexsn.loops.outline import Liveness
from flexsn.loops.plain_forms import JOINS, assigned, is_new_list
from flexsn.scanning.surroundings import as_stacked, is_permuted


class Rows:
    """The outputs of some steps, as one item of a list."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor


def joined(join: Callable[..., Tensor], rows: list[Any], *args: Any, **kwargs: Any) -> Tensor:
    """What `join` would give if each `Rows` were an item for each step. Dynamo traces this."""
    blocks = [row.tensor for row in rows if isinstance(row, Rows)]
    if not blocks:
        return join(rows, *args, **kwargs)
    options = [*args, *kwargs.values()]
    dim = options[0] if options else 0
    rank = blocks[0].dim() - (0 if join is torch.stack else 1)  # That of the result.
    is_plain = join in JOINS and len(options) <= 1 and "out" not in kwargs and -rank <= dim < rank
    are_permuted = any([is_permuted(block) for block in blocks])  # noqa: C419
    if is_plain and are_permuted and join is torch.stack and dim == 0:
        return as_stacked([row.tensor if isinstance(row, Rows) else row[None] for row in rows])
    if not is_plain or are_permuted:
        groups = [row.tensor.unbind() if isinstance(row, Rows) else [row] for row in rows]
        return join([row for group in groups for row in group], *args, **kwargs)
    dim %= rank
    if join is torch.stack:
        parts = [_time_to(dim, r.tensor) if isinstance(r, Rows) else r.unsqueeze(dim) for r in rows]
    else:
        parts = [_end_to_end(row.tensor, dim) if isinstance(row, Rows) else row for row in rows]
    return (parts[0] if len(parts) == 1 else torch.cat(parts, dim)).contiguous()


def _time_to(dim: int, rows: Tensor) -> Tensor:
    return rows.movedim(0, dim) if dim else rows


def _end_to_end(rows: Tensor, dim: int) -> Tensor:
    return _time_to(dim, rows).flatten(dim, dim + 1)


def _way_to(block: list[ast.stmt], loop: ast.stmt) -> list[tuple[list[ast.stmt], int]]:
    """The blocks that hold a loop and its position in each, from its own out to the next loop's."""
    for position, statement in enumerate(block):
        if statement is loop:
            return [(block, position)]
        for inner in syntax.blocks_of(statement):
            if way := _way_to(inner, loop):
                is_repeated = any(_is_a_body_of_a_loop(block, each) for each, _ in way)
                return way if is_repeated else [*way, (block, position)]
    return []


def _is_a_body_of_a_loop(block: list[ast.stmt], inner: list[ast.stmt]) -> bool:
    return any(isinstance(n, syntax.LOOPS) and n.body is inner for n in syntax.walk(block))


def _may_write(statement: ast.stmt) -> bool:
    """Whether it may change a tensor in place, which the list may hold a view of."""
    return any(syntax.edited([statement]))


def joins_after(
    function: ast.FunctionDef, loop: ast.stmt, resolve: Callable[[ast.expr], Any]
) -> Iterator[tuple[str, ast.Call]]:
    """The lists that are made before a loop and joined once after it, and see no other use."""
    way = _way_to(function.body, loop)
    before = [each for block, position in way for each in reversed(block[:position])]
    after = [each for block, position in way for each in block[position + 1 :]]
    for name in sorted(syntax.mentioned([loop]) - syntax.bound([loop])):
        last = next((each for each in before if name in syntax.mentioned([each])), None)
        if last is None or not any(n == name and is_new_list(v) for n, v in assigned(last)):
            continue
        for statement in after:
            uses = [n for n in syntax.walk([statement]) if getattr(n, "id", "") == name]
            calls = syntax.walk(
                [statement], (*syntax.LOOPS, *syntax.SCOPES, *syntax.COMPREHENSIONS)
            )
            joins = [c for c in calls if isinstance(c, ast.Call) and c.args and c.args[0] in uses]
            if joins and any(resolve(joins[0].func) is join for join in JOINS):
                is_only_use = (
                    name not in Liveness(function, joins[0].args[:1]).around[loop].afterwards
                )
                if is_only_use and not _may_write_before(statement):
                    yield name, joins[0]
            if uses or _may_write(statement):
                break


def _may_write_before(statement: ast.stmt) -> bool:
    """A simple statement stores its result only after the join."""
    return any(map(_may_write, (each for block in syntax.blocks_of(statement) for each in block)))
