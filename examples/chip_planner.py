"""Partitions a layered network into runs of a BrainScaleS-2 chip: `chip_planner.py 784 256 10`."""

import argparse
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

CIRCUITS = 512  # Neuron circuits on a chip.
SYNAPSES = 128  # Signed inputs of a circuit. Circuits are joined to give a neuron more.


class Part(NamedTuple):
    """Some neurons of one layer. Layer 0 is the first after the input."""

    layer: int
    neurons: range
    circuits_each: int

    def __str__(self) -> str:
        span = f"{self.neurons[0]}-{self.neurons[-1]}"
        return f"layer {self.layer}, neurons {span}, {self.circuits_each} circuit(s) each"


Run = list[Part]


def plan(sizes: Sequence[int]) -> list[Run]:
    """The runs, in order, for a fully connected network. `sizes` starts with the input's."""
    if len(sizes) < 2 or any(not isinstance(size, int) or size < 1 for size in sizes):
        raise ValueError(f"Expected two or more whole sizes from 1, but got {list(sizes)}.")
    runs: list[Run] = []
    free = 0  # Circuits left in the last run, if it holds whole layers only.
    for layer, (fan_in, size) in enumerate(itertools.pairwise(sizes)):
        # A power of two makes the mapping simpler.
        each = 1 << (math.ceil(fan_in / SYNAPSES) - 1).bit_length()
        if each > CIRCUITS:
            raise ValueError(
                f"Layer {layer} has a fan-in of {fan_in}, and a whole chip gives one neuron only "
                f"{CIRCUITS * SYNAPSES} inputs. Make the layer before it smaller."
            )
        held = CIRCUITS // each
        parts = [
            Part(layer, range(size)[start : start + held], each) for start in range(0, size, held)
        ]
        if size * each <= free:
            runs[-1] += parts
            free -= size * each
        else:
            runs += [[part] for part in parts]
            free = max(CIRCUITS - size * each, 0)
    return runs


def describe(runs: Sequence[Run]) -> str:
    return "\n".join(f"run {n}: {'; '.join(map(str, run))}" for n, run in enumerate(runs, 1))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", type=int, nargs="+")
    try:
        print(describe(plan(parser.parse_args().sizes)))
    except ValueError as error:
        parser.error(str(error))
