"""Outputs that are trees. Each tensor is stacked over time, and None stays as it is."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from flexsn.errors import ArgumentError
from flexsn.stepping.trees import Form, form_of, tensors_of


def _strays(tree: Any) -> list[Any]:
    """What a tree holds besides tensors and None."""
    if isinstance(tree, (list, tuple, dict)):
        parts = tree.values() if isinstance(tree, dict) else tree
        return [stray for part in parts for stray in _strays(part)]
    return [] if tree is None or isinstance(tree, Tensor) else [tree]


def check_tree(tree: Any, what: str) -> None:
    if strays := _strays(tree):
        raise ArgumentError(
            f"Expected {what} to be tensors or None, in tuples, lists and dictionaries, but got "
            f"a value of type {type(strays[0]).__name__}. Make it a tensor."
        )


def flat_outputs(outputs: Any) -> tuple[Form, list[Tensor]]:
    check_tree(outputs, "the outputs of a step")
    form = form_of(outputs)
    assert form is not None
    return form, tensors_of(form, outputs)


def one_form(forms: Sequence[Form]) -> Form:
    """The form that the outputs of all steps have."""
    for form in forms:
        if form != forms[0]:
            raise ArgumentError(
                "Expected the outputs of all steps to be trees of the same form, with the same "
                "keys in the same order and None in the same places, but they differ."
            )
    return forms[0]
