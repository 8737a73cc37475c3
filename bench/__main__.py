"""Runs every benchmark, and writes tables and JSON as each part ends, and plots."""

import functools
import sys
from typing import Any

from tqdm import tqdm

from bench import (
    against_jax,
    hodgkin_huxley,
    overheads,
    peaks,
    pitfalls,
    render,
    steps,
    studies,
    whole_models,
)
from bench.contestants import CONTESTANTS, RECURRENT_PEERS
from bench.machine import machine
from bench.memory import kept_by_peers, kept_bytes
from bench.speed import compete
from bench.timing import DEVICE, in_new_process, options, unless_missing
from bench.workloads import RECURRENT, WORKLOADS, wide


def sweep(rounds: int) -> dict[str, float]:
    races = {t: compete(wide(t), [], rounds, ["train"]) for t in (2, 4, 8, 16, 32)}
    return {f"T = {t}": r["train"]["eager"].ms / r["train"]["flexsn"].ms for t, r in races.items()}


def main() -> None:
    args = options(__doc__, rounds=7).parse_args()
    few = max(args.rounds - 2, 3)
    jobs = {
        "Whole networks, JAX over flexsn": lambda: against_jax.networks(args.rounds),
        "Hodgkin-Huxley, JAX over flexsn": lambda: hodgkin_huxley.against_jax(args.rounds),
        "Pitfalls: the loop over flexsn, or megabytes": lambda: pitfalls.figures(few),
        "Eager over flexsn, wide": lambda: sweep(few),
        "Digit network": lambda: studies.network(args.rounds),
        "Convolutional network": lambda: {
            "SpikingJelly over flexsn": in_new_process(
                "bench.conv_net", f"against_spikingjelly({args.rounds})"
            )
        },
        "First call, seconds": studies.first_call,
        "Kept for backward, bytes": lambda: {
            n: kept_bytes(WORKLOADS[n]) for n in ("tiny", "long", "two-input")
        },
        "Kept by peers on tiny, bytes": lambda: kept_by_peers(WORKLOADS["tiny"]),
        "Scaling": lambda: studies.scaling(few),
        "Time over contiguous float32": lambda: studies.types_and_layouts(args.rounds),
        "Subnormal states, silent over active": lambda: studies.subnormals(few),
        **{
            title: functools.partial(study, few)
            for title, study in (steps.STUDIES | overheads.STUDIES).items()
        },
    }
    results: dict[str, Any] = {"machine": machine(), "studies": {}}

    def record(**parts: Any) -> None:
        results.update(parts)
        render.write(results, render.tables(results), args.out / "results")

    record(models=whole_models.measure(few))
    for title, job in tqdm(jobs.items(), "studies"):
        record(studies={**results["studies"], title: unless_missing(job)})
    record(
        races={n: compete(w, CONTESTANTS, args.rounds) for n, w in tqdm(WORKLOADS.items(), "races")}
    )
    render.plot(results, args.out / "speed.png")
    record(
        recurrent={
            n: compete(w, RECURRENT_PEERS, few) for n, w in tqdm(RECURRENT.items(), "recurrent")
        }
    )
    if DEVICE == "cpu" and sys.platform == "linux":
        record(peaks=peaks.measure(rounds=3))
        render.plot_peaks(results["peaks"], args.out / "memory.png")
    print(f"{render.tables(results)}\nThe table, the JSON and the plots are in {args.out}.")


if __name__ == "__main__":
    main()
