"""The peak memory of whole networks on long sequences: `python -m bench.peaks`.

Each figure comes from a process of its own, by default on the stock allocator. It needs Linux.
"""

import ctypes
import itertools
import tempfile
from typing import Any

from tqdm import tqdm

from bench import render, timing
from bench.long_sequences import NETWORKS, PLAIN_WAYS, job
from bench.memory import peak_bytes

MODES = {"training": True, "inference": False}
_COMPARED = ("loop", "flexsn", "flexsn.compile", "torch.compile")
_PRIORITIES = ("least memory", "least time")
_LENGTHS = (125, 500, 2000)
_M_MMAP_THRESHOLD = -3


def megabytes(name: str, way: str, trains: bool, steps: int = 0, tuned: bool = False) -> float:
    """The growth during a second call. The first loads libraries, traces and builds.

    A tuned malloc gives each tensor's memory back when it is freed, and so leaves no holes.
    """
    if tuned:
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 64 << 10)
    call = job(name, way, trains, steps)
    (job(name, way, trains, steps=2) if way in PLAIN_WAYS else call)()
    return peak_bytes(call) / 1e6


def _over_the_loop(name: str, trains: bool, rounds: int) -> dict[str, float]:
    ways = ("loop", "flexsn", *(_PRIORITIES if trains else ()))
    timings = timing.race({way: job(name, way, trains) for way in ways}, rounds)
    return {way: timings[way].ms / timings["loop"].ms for way in ways[1:]}


def measure(rounds: int) -> dict[str, Any]:
    """The megabytes and the times of each network, and the dense one's megabytes by length."""
    found: dict[str, Any] = {"megabytes": {}, "time": {}, "by length": {}}
    with tempfile.TemporaryDirectory() as cache:

        def measured(*args: object) -> float | None:
            call = f"megabytes{args}"
            return timing.unless_missing(timing.in_new_process, __spec__.name, call, cache=cache)

        for name, mode in tqdm([*itertools.product(NETWORKS, MODES)], "peaks"):
            trains, row = MODES[mode], f"{name}, {mode}"
            ways = (*_COMPARED, *(_PRIORITIES if trains else ()))
            found["megabytes"][row] = {way: measured(name, way, trains) for way in ways}
            found["time"][row] = _over_the_loop(name, trains, rounds)
        lengths = found["by length"]
        lengths["flexsn"] = {t: measured("dense", "flexsn", True, t) for t in (*_LENGTHS, 20_000)}
        for way, tuned in tqdm([*itertools.product(PLAIN_WAYS, (False, True))], "lengths"):
            row = {t: measured("dense", way, True, t, tuned) for t in _LENGTHS}
            lengths[way + ", tuned malloc" * tuned] = row
    return found


def main() -> None:
    args = timing.options(__doc__, rounds=3).parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    print(render.peak_tables(peaks := measure(args.rounds)))
    render.plot_peaks(peaks, args.out / "memory.png")


if __name__ == "__main__":
    main()
