"""The rows, each of which is one training step, and their shrunken forms."""

from typing import NamedTuple

import torch

from bench.models import FOR_A_GPU, MODELS, Model, recurrent_model, vision_model
from bench.workloads import Workload, lif

# The contestants that have a form of each kind of row, besides flexsn and the loop. Where there are
# too few cores for all, they are set up in this order, so the slowest builds come last.
_ON_A_LAYER = ("copy", "SpikingJelly", "JAX", "torch.compile")
_ON_SEQUENCES = ("JAX", "compiled step")
_ON_FRAMES = ("SpikingJelly", "compiled step", "torch.compile")


class Row(NamedTuple):
    work: Workload | Model
    peers: tuple[str, ...]
    share: float  # Its claim on the run's time, most of which goes into the peers' builds.
    # The bytes of the card that one contestant may need, if all together would not fit.
    room: float = 0
    is_random: bool = False  # Each contestant draws its own noise.


def _layer(*shape: int) -> Workload:
    return Workload(lif, shape, dtype=torch.float16)


# The most telling come first, since a run that is short of time drops the last.
ROWS = {
    "LIF, T = 8": Row(_layer(8, 64, 65536), _ON_A_LAYER, 50),
    "recurrent": Row(FOR_A_GPU["recurrent"], _ON_SEQUENCES, 35),
    "small images": Row(FOR_A_GPU["small images"], _ON_FRAMES, 70),
    "gestures": Row(FOR_A_GPU["gestures"], _ON_FRAMES, 125, room=18e9),
    "LIF, T = 32": Row(_layer(32, 64, 65536), _ON_A_LAYER, 65),
    "recurrent, 1,024 wide": Row(FOR_A_GPU["recurrent, 1,024 wide"], _ON_SEQUENCES, 35),
    "recurrent with dropout": Row(
        FOR_A_GPU["recurrent with dropout"], _ON_SEQUENCES, 35, is_random=True
    ),
    "branches": Row(MODELS["branches"], _ON_SEQUENCES, 55),
}

_SMALL_WORK = {
    "LIF, T = 8": _layer(4, 2, 128),
    "recurrent": recurrent_model(16)._replace(steps=6, batch=2),
    "small images": vision_model(1, 4, 8, steps=3, batch=2),
    "gestures": vision_model(2, 4, 8, steps=2, batch=2),
    "LIF, T = 32": _layer(10, 2, 128),
    "recurrent, 1,024 wide": recurrent_model(40)._replace(steps=6, batch=2),
    "recurrent with dropout": recurrent_model(16, dropout=0.01)._replace(steps=16, batch=8),
    "branches": MODELS["branches"]._replace(steps=6, batch=2),
}
SMALL_ROWS = {name: row._replace(work=_SMALL_WORK[name]) for name, row in ROWS.items()}
