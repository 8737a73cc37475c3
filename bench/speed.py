"""Races flexsn against its peers on some workloads: `python -m bench.speed medium tiny`."""

import argparse
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch

from bench.contestants import CONTESTANTS, Entry, NotApplicable
from bench.timing import DEVICE, race, seconds
from bench.workloads import WORKLOADS, Workload


def _array(result: Any) -> np.ndarray:
    return np.asarray(result.detach().cpu() if isinstance(result, torch.Tensor) else result)


def _agrees(entry: Entry, expected: Sequence[np.ndarray]) -> bool:
    """Peers round differently, so a spike in a few thousand may flip."""
    for got, want in (
        list(zip(entry.train(), expected, strict=True))[: entry.checked]
        if entry.checked != 0
        else ()
    ):
        close = np.isclose(_array(got), want, rtol=1e-2, atol=1e-2 * np.abs(want).mean())
        if close.mean() < (0.999 if want.size > 4096 else 0.9):
            return False
    return True


def compete(
    work: Workload, names: Iterable[str], rounds: int, infer: bool = True
) -> dict[str, Any]:
    tensors = work.tensors(DEVICE)
    expected = [_array(result) for result in CONTESTANTS["eager"](work, *tensors).train()]
    entries, absent, first_call = {}, {}, {}
    for name in names:
        try:
            entry = CONTESTANTS[name](work, *tensors)
        except (ImportError, NotApplicable) as reason:
            absent[name] = "missing" if isinstance(reason, ImportError) else str(reason)
            continue
        first_call[name] = seconds(entry.train)
        if not _agrees(entry, expected):
            raise SystemExit(f"{name} disagrees with the eager loop on the shape {work.shape}.")
        entries[name] = entry
    return {
        "train": race({name: entry.train for name, entry in entries.items()}, rounds),
        "infer": race({name: entry.infer for name, entry in entries.items() if infer}, rounds),
        "first_call_s": first_call,
        "absent": absent,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="+", choices=WORKLOADS)
    parser.add_argument("--against", nargs="*", choices=CONTESTANTS, default=["eager"])
    parser.add_argument("--rounds", type=int, default=11)
    args = parser.parse_args()
    for workload in args.workloads:
        result = compete(WORKLOADS[workload], ["flexsn", *args.against], args.rounds)
        for job in ("train", "infer"):
            for name, (ms, spread) in result[job].items():
                ratio = ms / result[job]["flexsn"].ms
                print(f"{workload:10}{job:6}{name:20}{ms:9.3f} ms ±{spread:4.0%}{ratio:7.2f}x")


if __name__ == "__main__":
    main()
