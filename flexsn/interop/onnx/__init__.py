"""Writes the operator `flexsn::scan` as an ONNX `Scan` or `Loop`."""

from typing import Any

import torch

from flexsn.backends.registry import BACKENDS
from flexsn.backends.statements import arities
from flexsn.host.private_onnx import add_translation
from flexsn.ir import serialize


def _translate(
    program: str, backend: str, operands: list[Any], needs: list[bool], fixed_steps: int = 0
) -> list[Any]:
    """Only the results, since nothing in an ONNX model reads what backward needs."""
    from flexsn.interop.onnx.control_flow import (
        loop,  # It needs the packages that the exporter needs.
    )

    return loop(serialize.loads(program, arities(BACKENDS["cpu"].table)), operands)


def register() -> None:
    """Teach the operator to torch's exporter, whenever that is imported."""
    add_translation(torch.ops.flexsn.scan.default, _translate)
