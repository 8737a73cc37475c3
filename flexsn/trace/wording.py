"""Names the torch function that a step is in as the user wrote it, for the cause of a refusal."""

import sys
import traceback
from collections.abc import Iterator
from types import FrameType

_SPELLINGS = {
    "__bool__": "an `if`, an `assert` or a like test",
    **{f"__{name}__": f"{name}()" for name in ("float", "int", "format")},
    "__index__": "a tensor where a whole number is needed",
    "__repr__": "a tensor's text",
    "__array__": "a conversion to NumPy",
    "__setitem__": "an assignment to items",
    "__getitem__": "a subscript",
}


def running_frames() -> Iterator[FrameType]:
    return (frame for frame, _ in traceback.walk_stack(sys._getframe()))


def spelling_of(name: str) -> str:
    return _SPELLINGS.get(name, f"{name}()")


def reading_values(called: str) -> str:
    """The cause when a call, which is spelt so, needs a tensor's values."""
    if any(frame.f_code.co_name == "tolist" for frame in running_frames()):
        called = "tolist()"  # A traced tensor's own method calls `item`, and no mode sees it.
    if called == _SPELLINGS["__bool__"]:
        return f"it branches on a tensor's values, with {called}"
    verb = "calls" if called.endswith("()") else "has"
    return f"it {verb} {called}, which reads a tensor's values"
