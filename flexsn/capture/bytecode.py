"""What can be told of a piece of code without running it."""

import contextlib
import dis
import functools
import importlib.util
import itertools
import re
import sys
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple

from flexsn.capture.origin import is_library

_STORES = {
    f"{verb}_{place}" for verb in ("STORE", "DELETE") for place in ("ATTR", "GLOBAL", "DEREF")
}
_ITEM_STORES = ("STORE_SUBSCR", "DELETE_SUBSCR", "STORE_SLICE", "INPLACE_")
# With one of these, code can reach attributes that it does not name.
_REFLECTIVE = {"getattr", "hasattr", "vars", "__dict__", "attrgetter", "asdict", "astuple"}
_REFLECTIVE |= {p + n for p in ("", "named_") for n in ("parameters", "buffers", "children")}
_REFLECTIVE |= {"_memories", "_memories_rv", "memories", "named_memories", "get_reset_value"}
_FIELD_ATTRIBUTE = re.compile(r"\.([A-Za-z_]\w*)(?=[^{]*})")
_TYPE_TESTS = ("isinstance", "type", "is_tensor")


class Facts(NamedTuple):
    """They cover the functions that the code defines, too."""

    codes: frozenset[CodeType]
    names: frozenset[str]  # Globals and attributes.
    globals: frozenset[str]
    strings: frozenset[str]  # Those that could be names.
    stored: frozenset[str]  # The attributes, globals and cells that it assigns.
    stores_items: bool
    shortens_lists: bool  # It has `pop`, `popleft` or `del items[...]`.
    reflects_on: frozenset[str]  # "self" and "anything", if it computes names of their attributes.
    type_tested: frozenset[str]  # The attributes of `self` whose type it tests.
    imports: frozenset[str]  # The modules that it imports. A relative name starts with dots.
    compares_identities: bool  # It uses `is` on two values of which neither is a constant.


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _nested(inner)


@functools.lru_cache(maxsize=4096)
def names_in(code: CodeType) -> frozenset[str]:
    """The globals and attributes that it names, and its texts, which `getattr` may take."""
    codes = list(_nested(code))
    texts = (constant for each in codes for constant in each.co_consts if type(constant) is str)
    return frozenset([*(name for each in codes for name in each.co_names), *texts])


def _spelling(steps: list[dis.Instruction]) -> list[tuple[str, str]]:
    """The names that are loaded and stored, in order, however a release packs its instructions."""
    words = []
    for step in steps:
        verbs = [word for word in step.opname.split("_") if word in ("LOAD", "STORE")]
        names = step.argval if isinstance(step.argval, tuple) else (step.argval,)
        words += [pair for pair in zip(verbs, names, strict=False) if isinstance(pair[1], str)]
        words += [("CALL", "")] * ("CALL" in step.opname)
    return words


def _type_tested(words: list[tuple[str, str]]) -> Iterator[str]:
    """`isinstance(self.v, ...)`, or the same of a local that was assigned `self.v`."""
    triples = list(zip(words, words[1:], words[2:], strict=False))
    aliases = {c[1]: b[1] for a, b, c in triples if a == ("LOAD", "self") and c[0] == "STORE"}
    for (_, test), (_, subject), (_, attribute) in triples:
        if test in _TYPE_TESTS:
            yield attribute if subject == "self" else aliases.get(subject, "")


def _imports(steps: list[dis.Instruction]) -> Iterator[str]:
    """An import's level and the names that it takes are loaded just before it."""
    steps = [step for step in steps if step.opname != "EXTENDED_ARG"]
    for level, _, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            yield "." * level.argval + step.argval


def imported_by(code: CodeType, namespace: dict[str, Any]) -> Iterator[str]:
    """The full names of the modules that it imports and that are loaded, with their packages."""
    if dis.opmap["IMPORT_NAME"] in code.co_code[::2]:
        for name in facts_of(code).imports:
            with contextlib.suppress(ImportError):
                full = importlib.util.resolve_name(name, namespace.get("__package__"))
                yield from sorted({full, full.partition(".")[0]} & sys.modules.keys())


def _unspelt_names(code: CodeType) -> Iterator[str]:
    """The attributes that a pattern or a format reads, as in `case Options(k=1)` or "{0.k}"."""
    matches = dis.opmap["MATCH_CLASS"] in code.co_code[::2]
    for constant in code.co_consts:
        if matches and type(constant) is tuple:
            yield from (name for name in constant if type(name) is str)
        if type(constant) is str and "format" in code.co_names:
            yield from _FIELD_ATTRIBUTE.findall(constant)


@functools.lru_cache(maxsize=4096)
def facts_of(code: CodeType) -> Facts:
    codes = list(_nested(code))
    steps = [step for each in codes for step in dis.get_instructions(each)]
    words = _spelling(steps)
    constants = (constant for each in codes for constant in each.co_consts)
    return Facts(
        frozenset(codes),
        frozenset(name for each in codes for name in (*each.co_names, *_unspelt_names(each))),
        frozenset(s.argval for s in steps if s.opname.endswith(("GLOBAL", "_NAME"))),
        frozenset(c for c in constants if isinstance(c, str) and c.isidentifier()),
        frozenset(step.argval for step in steps if step.opname in _STORES),
        any(
            s.opname.startswith(_ITEM_STORES) or (s.opname == "BINARY_OP" and "=" in s.argrepr)
            for s in steps
        ),
        any(s.opname == "DELETE_SUBSCR" or s.argval in ("pop", "popleft") for s in steps),
        frozenset(
            "self" if name in ("getattr", "hasattr") and subject == "self" else "anything"
            for (_, name), (_, subject) in zip(words, [*words[1:], ("", "")], strict=False)
            if name in _REFLECTIVE
        )
        # A pattern such as `case Options(tau)` reads the attributes that its class lists.
        | {"anything" for step in steps if step.opname == "MATCH_CLASS" and step.arg},
        frozenset(_type_tested(words)),
        frozenset(name for name in _imports(steps) if not name.startswith("flexsn.")),
        any(b.opname == "IS_OP" and a.opname != "LOAD_CONST" for a, b in itertools.pairwise(steps)),
    )


def overwrites(code: CodeType, attribute: str) -> bool:
    """Whether its first mention of an attribute is to assign it."""
    words = _spelling(list(dis.get_instructions(code)))
    return next((verb for verb, name in words if name == attribute), "") == "STORE"


def is_raised_by_hand(error: BaseException) -> bool:
    """Whether it comes from a `raise` in the user's code."""
    last = error.__traceback__
    while last and last.tb_next:
        last = last.tb_next
    if last is None or is_library(last.tb_frame.f_globals.get("__name__")):
        return False
    return dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"
