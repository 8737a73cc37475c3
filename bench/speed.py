"""Races flexsn against its peers on some workloads: `python -m bench.speed medium tiny`.

Each contestant has a process of its own. In a shared one, whether a large tensor gets warm
memory or fresh pages depends on what the others have freed, and that alone can double a time.
Each peer has a second one with a warm malloc, and counts with the faster of the two.
"""

import argparse
import contextlib
import ctypes
import math
import platform
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from bench.contestants import EVERYONE, PEERS, RECURRENT_PEERS
from bench.processes import Absent, Jobs, Process
from bench.timing import DEVICE, Timing, interleave, seconds
from bench.workloads import RECURRENT, WORKLOADS, Workload

_CHECKED = 1 << 18  # Elements of each result, evenly spread.
_HAS_MALLOPT = DEVICE == "cpu" and platform.libc_ver()[0] == "glibc"


def excerpt(result: Any) -> np.ndarray:
    values = result.detach() if isinstance(result, torch.Tensor) else np.asarray(result)
    values = values.reshape(-1)[:: math.prod(values.shape) // _CHECKED | 1]
    return np.array(values.cpu().numpy() if isinstance(values, torch.Tensor) else values)


def keep_freed_memory() -> None:
    """This spares a process the page faults that flexsn's pool spares it."""
    mmap_max, trim_threshold = -4, -1
    if _HAS_MALLOPT:
        ctypes.CDLL(None).mallopt(mmap_max, 0)
        ctypes.CDLL(None).mallopt(trim_threshold, -1)


def _set_up(name: str, warm: bool, work: Workload) -> tuple[Jobs, tuple[float, list[np.ndarray]]]:
    """It reports the seconds of the first call, and the results to compare."""
    if warm:
        keep_freed_memory()
    entry = EVERYONE[name](work, *work.tensors(DEVICE))
    jobs, first_call = {"train": entry.train, "infer": entry.infer}, seconds(entry.train)
    if work.drive is not None:  # With feedback, one flipped spike soon changes all the others.
        short = work._replace(shape=(12, *work.shape[1:]))
        entry = EVERYONE[name](short, *short.tensors(DEVICE))
    return jobs, (first_call, [excerpt(result) for result in entry.train()[: entry.checked]])


def agrees(got: np.ndarray, want: np.ndarray) -> bool:
    """Peers round differently, so a spike in a few thousand may flip, and move a sum."""
    close = np.isclose(got, want, rtol=1e-2, atol=1e-2 * np.abs(want).mean())
    return close.mean() >= (0.999 if want.size > 4096 else 0.9)


def compete(
    work: Workload, names: Iterable[str], rounds: int, jobs: Iterable[str] = ("train", "infer")
) -> dict[str, Any]:
    processes, absent, first_call, results = {}, {}, {}, {}
    with contextlib.ExitStack() as stack:
        for name in dict.fromkeys(["flexsn", "eager", *names]):
            for warm in (False, True)[: 1 + (_HAS_MALLOPT and name in PEERS | RECURRENT_PEERS)]:
                process = stack.enter_context(Process())
                try:
                    first, results[name, warm] = process.enter(_set_up, name, warm, work)
                except Absent as reason:
                    if name in ("flexsn", "eager"):
                        raise SystemExit(f"{name} {reason}\n{reason.details}") from None
                    absent[name] = str(reason)
                    break
                processes[name, warm] = process
                first_call.setdefault(name, first)
        for (name, _), excerpts in results.items():
            if not all(map(agrees, excerpts, results["eager", False])):
                raise SystemExit(f"{name} disagrees with the eager loop on the shape {work.shape}.")
        best: dict[str, dict[str, Timing]] = {job: {} for job in jobs}
        for job, timings in best.items():
            samplers = {key: process.sampler(job) for key, process in processes.items()}
            for (name, _), timing in interleave(samplers, rounds).items():
                timings[name] = min(timing, timings.get(name, timing))
    return {**best, "first_call_s": first_call, "absent": absent}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="+", choices=WORKLOADS | RECURRENT)
    parser.add_argument("--against", nargs="*", choices=EVERYONE, default=[])
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()
    for workload in args.workloads:
        result = compete((WORKLOADS | RECURRENT)[workload], args.against, args.rounds)
        for job in ("train", "infer"):
            for name, (ms, spread) in result[job].items():
                ratio = ms / result[job]["flexsn"].ms
                print(f"{workload:15}{job:6}{name:20}{ms:9.3f} ms ±{spread:4.0%}{ratio:7.2f}x")
        for name, reason in result["absent"].items():
            print(f"{workload:21}{name:20}{reason}")


if __name__ == "__main__":
    main()
