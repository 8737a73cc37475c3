"""Which cycles a GPU runs as one kernel, by the cost model that `docs/gpu-design.md` states."""

import pytest
import torch
from cores import Recurrent, cycles_in, fire, slow
from harness import GPU_HEIGHT

from flexsn import FlexSN
from flexsn.backends.gpu import row_cost

KERNEL, STEPPED = "products", "stepped"


@pytest.fixture(autouse=True)
def _as_on_a_gpu(monkeypatch):
    """For Triton's interpreter, the harness has made every block as high as it can be."""
    monkeypatch.setattr(row_cost, "_height", GPU_HEIGHT)


def cycles(layer, *shape):
    """How the cycles run, forward and backward."""
    layer.to("meta")(torch.empty(3, *shape, device="meta"))
    return cycles_in(layer.explain())


@slow(unless=["256-32", "2048-32"])
@pytest.mark.parametrize(
    ("width", "batch", "expected"),
    [
        (128, 1024, [KERNEL, KERNEL]),
        (256, 32, [KERNEL, KERNEL]),
        (256, 2048, [KERNEL, KERNEL]),
        (256, 16384, [STEPPED, STEPPED]),
        (1024, 32, [KERNEL, KERNEL]),
        (2048, 32, [KERNEL, STEPPED]),
        (4096, 32, [STEPPED, STEPPED]),
    ],
)
def test_a_recurrent_layer(width, batch, expected):
    assert cycles(FlexSN(Recurrent(width), backend="triton", strict=True), batch, width) == expected


def test_no_block_gets_a_whole_image():
    def packed(x, state):
        v, threshold = state.chunk(2, 1)
        s = fire(v + x - threshold)
        return s, torch.cat([(v + x) * (1 - s), 0.9 * threshold + s], 1)

    layer = FlexSN(packed, backend="triton", strict=True)
    layer.states = [torch.zeros(16, 128, 32, 32, device="meta")]
    assert cycles(layer, 16, 64, 32, 32) == [STEPPED] * 2
