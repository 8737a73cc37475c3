"""Bounds the dictionaries that remember what a call has worked out."""

from typing import TypeVar

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


def remembered(memo: dict[_Key, _Value], key: _Key, value: _Value, limit: int = 256) -> _Value:
    """Enter a value unless the key has one, and give that. A full memo starts again empty."""
    if len(memo) >= limit and key not in memo:
        memo.clear()
    return memo.setdefault(key, value)
