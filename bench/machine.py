"""The hardware and the versions that a result comes from."""

import contextlib
import importlib.metadata
import platform
import re
from pathlib import Path
from typing import Any

import torch

from bench.timing import DEVICE


def machine() -> dict[str, Any]:
    facts: dict[str, Any] = {"device": platform.processor(), "threads": torch.get_num_threads()}
    with contextlib.suppress(OSError, IndexError):
        facts["device"] = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    facts["vectors"] = torch.backends.cpu.get_cpu_capability()
    if DEVICE == "cuda":
        facts |= {"device": torch.cuda.get_device_name(), "CUDA": torch.version.cuda}
    for package in ("torch", "triton", "jax", "spikingjelly", "snntorch", "norse"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            facts[package] = importlib.metadata.version(package)
    return facts
