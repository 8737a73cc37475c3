"""Runs Python on the null GPU, as in `python tests/nullgpu/run.py -m flexsn --check`.

With `--compute` as the first argument, tensors on it get their values. `make null-gpu` installs the
packages that it needs, in the folder `null-gpu` of the environment. NULL_GPU_SITE names another.
"""

import os
import sys
from pathlib import Path

from build import SOURCES, build

TESTS = Path(__file__).resolve().parent.parent
SITE = Path(os.environ.get("NULL_GPU_SITE", Path(sys.prefix, "null-gpu"))).resolve()


def _libraries():
    folder = SITE / "libraries"
    stamp = folder / "built"
    if not stamp.exists() or any(s.stat().st_mtime > stamp.stat().st_mtime for s in SOURCES):
        build(SITE, folder)
        stamp.touch()
    return folder


def _as_an_extension():
    """A folder on whose account `import torch` loads `computing`, in every process."""
    metadata = SITE / "computing" / "nullgpu-0.dist-info"
    metadata.mkdir(parents=True, exist_ok=True)
    (metadata / "METADATA").write_text("Name: nullgpu\nVersion: 0\n")
    (metadata / "entry_points.txt").write_text("[torch.backends]\nnull = nullgpu.computing:load\n")
    return metadata.parent


def _before(variable, *folders):
    return os.pathsep.join([*map(str, folders), *filter(None, [os.environ.get(variable)])])


def main(arguments):
    if not (SITE / "torch").exists():
        sys.exit(f"{SITE} has no CUDA build of torch. Install it with `make null-gpu`.")
    computes = arguments[:1] == ["--compute"]
    libraries, mode = _libraries(), "computing" if computes else "null"
    environment = {
        # What is built for it must not get into a cache that a real card reads.
        "TRITON_CACHE_DIR": SITE / "caches" / mode / "triton",
        "TORCHINDUCTOR_CACHE_DIR": SITE / "caches" / mode / "inductor",
        **os.environ,
        "NULL_GPU": mode,
        "PYTHONPATH": _before("PYTHONPATH", SITE, TESTS, *[_as_an_extension()] * computes),
        "LD_LIBRARY_PATH": _before("LD_LIBRARY_PATH", libraries),
        "TRITON_LIBCUDA_PATH": libraries,
        "TORCH_CUDNN_V8_API_DISABLED": 1,  # The older interface asks far fewer questions.
    }
    command = [sys.executable, *arguments[computes:]]
    os.execve(sys.executable, command, {name: str(value) for name, value in environment.items()})


if __name__ == "__main__":
    main(sys.argv[1:])
