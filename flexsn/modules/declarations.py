"""`Declarations`: which memories a neuron has, and what each of them starts from."""

from __future__ import annotations

from typing import Any, NamedTuple


def _without_name(names: tuple[str, ...], name: str) -> tuple[str, ...]:
    return tuple([other for other in names if other != name])


def _without_key(table: dict[str, Any], name: str) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key != name}


class Declarations(NamedTuple):
    """A memory is either a state of the scan, or an ordinary attribute that `reset()` assigns.

    Shallow copies of a neuron share this record, so each method returns a new one. None of them
    uses `_replace`, which Dynamo cannot trace in torch 2.7.
    """

    names: tuple[str, ...]  # The states of the scan, in the order of the carry.
    sources: dict[str, str]  # The attribute that a state starts from, if not `initial_<name>`.
    untried: tuple[str, ...]  # The integer states, which a step may turn out to need as numbers.
    resets: dict[str, Any]  # What `reset()` gives each ordinary attribute.

    def all_names(self) -> tuple[str, ...]:
        return (*self.names, *self.resets)

    def source_of(self, name: str) -> str:
        return self.sources.get(name, f"initial_{name}")

    def without(self, name: str) -> Declarations:
        return Declarations(
            _without_name(self.names, name),
            _without_key(self.sources, name),
            _without_name(self.untried, name),
            _without_key(self.resets, name),
        )

    def with_state(self, name: str, is_integer: bool) -> Declarations:
        """A state that is declared again keeps its position. A new `v` comes first."""
        names, others = self.names, self.without(name)
        if name not in names:
            names = (name, *names) if name == "v" else (*names, name)
        untried = (*others.untried, name) if is_integer else others.untried
        return Declarations(names, others.sources, untried, others.resets)

    def with_source(self, name: str, source: str) -> Declarations:
        return Declarations(self.names, {**self.sources, name: source}, self.untried, self.resets)

    def with_reset(self, name: str, value: Any) -> Declarations:
        return Declarations(self.names, self.sources, self.untried, {**self.resets, name: value})

    def with_all_tried(self) -> Declarations:
        return Declarations(self.names, self.sources, (), self.resets)


NO_MEMORIES = Declarations(names=(), sources={}, untried=(), resets={})
