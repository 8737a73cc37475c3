"""The record of a traced step's calls, with which `witness` compares a second run."""

from typing import Any, NamedTuple

from torch import Tensor

from flexsn.host.private_torch import tree_leaves


class Exchange(NamedTuple):
    """One call that the core has made, and what it got back."""

    func: Any
    arguments: Any
    result: Any
    is_users: bool  # It comes straight from the user's code.

    @property
    def changes_the_thread(self) -> bool:
        """Whether it is a call such as the one by which `no_grad` begins."""
        return self.result is None and not any(
            isinstance(a, Tensor) for a in tree_leaves(self.arguments)
        )


def plain_attribute(func: Any) -> str:
    """The name of a tensor's attribute that this function reads, if that only describes it."""
    name = func.__self__.__name__ if getattr(func, "__name__", "") == "__get__" else ""
    return "" if name in ("T", "mT", "H", "mH", "real", "imag", "data", "requires_grad") else name
