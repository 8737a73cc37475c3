"""The environment of a run. `harness.py` has the fixtures, and chooses the cases."""

import ctypes
import os
import tempfile
from pathlib import Path

import pytest
from chosen import CHOSEN

if "STANDIN" in os.environ:  # The stand-in takes the place of any real card.
    from standin.native import library

    os.environ["CUDA_VISIBLE_DEVICES"] = ""
    # The driver that is loaded first serves the process, and a CUDA build of torch loads another.
    library("libcuda.c", "libcuda.so.1")
    ctypes.CDLL("libcuda.so.1", ctypes.RTLD_GLOBAL)
os.environ.setdefault("MPLBACKEND", "Agg")
if "FLEXSN_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="flexsn-tests-")
    os.environ["FLEXSN_CACHE_DIR"] = _cache.name
# The workers and the processes that tests start all share the run's caches. The stand-in's
# binaries are PTX, as are those of the null GPU with values, so each kind of GPU has its own.
_gpu = "standin" if "STANDIN" in os.environ else os.environ.get("NULL_GPU", "real")
_caches = os.path.join(os.environ["FLEXSN_CACHE_DIR"], _gpu)
os.environ["TRITON_CACHE_DIR"] = os.path.join(_caches, "triton")
os.environ["TORCHINDUCTOR_CACHE_DIR"] = os.path.join(_caches, "inductor")
# Inductor would start a pool of processes, and one more to try out each set of vector instructions.
os.environ.setdefault("TORCHINDUCTOR_COMPILE_THREADS", "1")
os.environ.setdefault("TORCHINDUCTOR_VEC_ISA_OK", "1")

collect_ignore = [] if "STANDIN" in os.environ else ["gpu"]
collect_ignore += [] if os.environ.get("NULL_GPU") == "null" else ["on_null_gpu"]


def _choose_how_triton_runs():
    """Triton reads this when it is first imported, which importing flexsn may cause."""
    import torch

    if "STANDIN" in os.environ or torch.cuda.is_available():
        os.environ["TRITON_INTERPRET"] = "0"  # Its interpreter would accept CPU tensors.
    os.environ.setdefault("TRITON_INTERPRET", "1")


def pytest_addoption(parser):
    parser.addoption(
        "--gpu", action="store_true", help="run only the cases in tests/chosen.py, on the GPU"
    )


def _collect_only_the_chosen_files(config):
    """Others may import packages that a machine with a GPU lacks."""
    if config.args_source == pytest.Config.ArgsSource.ARGS:
        raise pytest.UsageError("--gpu chooses its own files. Use -k to run fewer of their cases.")
    import torch

    if not torch.cuda.is_available():
        cause = "STANDIN hides it" if "STANDIN" in os.environ else "it sees none"
        raise pytest.UsageError(
            f"--gpu needs a GPU for torch {torch.__version__}, but {cause}. To simulate one, run "
            "`python tests/nullgpu/run.py --compute -m pytest --gpu`."
        )
    config.args = [str(Path(__file__).parent / file) for file in CHOSEN]
    config.option.markexpr = ""


def pytest_configure(config):
    if config.getoption("gpu"):
        _collect_only_the_chosen_files(config)
    # Test files are then named by their whole path, so two folders may use the same file name.
    config.option.importmode = "importlib"
    # A process that only hands tests to workers need not spend seconds on importing torch.
    if hasattr(config, "workerinput") or not config.getoption("numprocesses", None):
        _choose_how_triton_runs()
        config.pluginmanager.import_plugin("harness")
