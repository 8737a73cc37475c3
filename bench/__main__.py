"""Runs every benchmark, and writes a table, JSON and a plot."""

import contextlib
import functools
import importlib.metadata
import json
import platform
import re
import sys
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from bench import against_jax, overheads, peaks, render, steps, studies, whole_models
from bench.contestants import CONTESTANTS, RECURRENT_PEERS
from bench.memory import kept_by_peers, kept_bytes
from bench.speed import compete
from bench.timing import DEVICE, in_new_process, options
from bench.workloads import RECURRENT, WORKLOADS, wide


def machine() -> dict[str, Any]:
    facts: dict[str, Any] = {"device": platform.processor(), "threads": torch.get_num_threads()}
    with contextlib.suppress(OSError, IndexError):
        facts["device"] = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    facts["vectors"] = torch.backends.cpu.get_cpu_capability()
    if DEVICE == "cuda":
        facts["device"] = torch.cuda.get_device_name()
    for package in ("torch", "triton", "jax", "spikingjelly", "snntorch", "norse"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            facts[package] = importlib.metadata.version(package)
    return facts


def sweep(rounds: int) -> dict[str, float]:
    races = {t: compete(wide(t), [], rounds, ["train"]) for t in (2, 4, 8, 16, 32)}
    return {f"T = {t}": r["train"]["eager"].ms / r["train"]["flexsn"].ms for t, r in races.items()}


def main() -> None:
    args = options(__doc__, rounds=7)
    few = max(args.rounds - 2, 3)
    jobs = {
        "Whole networks, JAX over flexsn": lambda: against_jax.networks(args.rounds),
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
    results = {
        "machine": machine(),
        "models": whole_models.measure(few),
        "studies": {title: job() for title, job in tqdm(jobs.items(), "studies")},
        "races": {
            n: compete(w, CONTESTANTS, args.rounds) for n, w in tqdm(WORKLOADS.items(), "races")
        },
        "recurrent": {
            n: compete(w, RECURRENT_PEERS, few) for n, w in tqdm(RECURRENT.items(), "recurrent")
        },
    }
    if DEVICE == "cpu" and sys.platform == "linux":
        results["peaks"] = peaks.measure(rounds=3)
        render.plot_peaks(results["peaks"], args.out / "memory.png")
    (args.out / "results.json").write_text(json.dumps(results, indent=1))
    (args.out / "results.md").write_text(table := render.tables(results), encoding="utf-8")
    render.plot(results, args.out / "speed.png")
    print(f"{table}\nThe table, the JSON and the plots are in {args.out}.")


if __name__ == "__main__":
    main()
