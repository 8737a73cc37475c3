"""`LRU`: the one kind of bounded cache that flexsn has."""

from collections import OrderedDict
from typing import TypeVar

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class LRU(OrderedDict[_Key, _Value]):
    """When it is full, it drops the value that was used the longest ago. Threads may share it."""

    def __init__(self, size: int = 256) -> None:
        super().__init__()
        self.size = size

    def find(self, key: _Key) -> _Value | None:
        try:
            self.move_to_end(key)
            return self[key]
        except KeyError:
            return None

    def keep(self, key: _Key, value: _Value) -> _Value:
        """Enter a value, unless the key has one already, and give the one that it then has."""
        value = self.setdefault(key, value)
        if len(self) > self.size:
            self.popitem(last=False)
        return value

    def latest_first(self) -> list[tuple[_Key, _Value]]:
        """A copy of the items, which another thread cannot change."""
        return [*self.items()][::-1]


def put_first(table: LRU[_Key, list[_Value]], key: _Key, value: _Value, most: int) -> None:
    """For a key with several candidates, which are tried in order. The oldest makes room."""
    values = table.keep(key, [])
    values[:] = [value, *values[: most - 1]]
