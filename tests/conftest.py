"""The environment of a run. `harness.py` has the fixtures, and chooses the cases."""

import os
import tempfile

# Triton reads this when it is first imported, which importing flexsn may cause.
_compiles = "STANDIN" in os.environ or "NULL_GPU" in os.environ
os.environ.setdefault("TRITON_INTERPRET", "0" if _compiles else "1")
os.environ.setdefault("MPLBACKEND", "Agg")
if "FLEXSN_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="flexsn-tests-")
    os.environ["FLEXSN_CACHE_DIR"] = _cache.name
# The workers and the processes that tests start all share the run's caches. The stand-in's
# binaries are PTX, which must not get into a cache that real ones are read from.
os.environ["TRITON_CACHE_DIR"] = os.path.join(
    os.environ["FLEXSN_CACHE_DIR"], "triton-standin" if "STANDIN" in os.environ else "triton"
)
os.environ["TORCHINDUCTOR_CACHE_DIR"] = os.path.join(os.environ["FLEXSN_CACHE_DIR"], "inductor")
# Inductor would start a pool of processes, and one more to try out each set of vector instructions.
os.environ.setdefault("TORCHINDUCTOR_COMPILE_THREADS", "1")
os.environ.setdefault("TORCHINDUCTOR_VEC_ISA_OK", "1")

collect_ignore = [] if "STANDIN" in os.environ else ["gpu"]
collect_ignore += [] if os.environ.get("NULL_GPU") == "null" else ["on_null_gpu"]


def pytest_configure(config):
    # Test files are then named by their whole path, so two folders may use the same file name.
    config.option.importmode = "importlib"
    # A process that only hands tests to workers need not spend seconds on importing torch.
    if hasattr(config, "workerinput") or not config.getoption("numprocesses", None):
        config.pluginmanager.import_plugin("harness")
