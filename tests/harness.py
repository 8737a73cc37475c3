"""The plugin of each process that runs tests: its settings, choice of cases and fixtures."""

import contextlib
import functools
import gc
import logging
from collections import Counter
from unittest import mock

import pytest
import torch
from chosen import CHOSEN, WHOLE
from compilers import skip_or_fail
from cores import BACKENDS, GPU_BACKENDS, HAS_GPU, ROOT, STANDIN, device_of
from hypothesis import HealthCheck, settings
from torch._inductor import config as inductor_config

from flexsn.backends import registry
from flexsn.backends.cpu import products
from flexsn.backends.gpu import row_cost, tiling
from flexsn.errors import Unfusable
from flexsn.loops import rewriting
from flexsn.loops.loop import Loop
from flexsn.runtime import executable
from flexsn.runtime.runner import Runner
from flexsn.specialize import shared
from flexsn.specialize.shared import SHARED
from flexsn.specialize.specializer import Specializer

if not hasattr(torch.jit, "script"):  # Norse asks for it when it is imported, and can do without.
    with mock.patch.multiple(torch.jit, create=True, script=lambda f: f, ignore=lambda f: f):
        import norse.torch  # noqa: F401

# Inductor's own kernels build in half the time without its vector classes. Its graphs are the same.
inductor_config.cpp.simdlen = 1

# Importing and tracing make many objects that last, which the collector would keep visiting.
gc.set_threshold(50_000, 20, 20)

# pytest gives a handler to each logger that does not propagate. Torch then logs all its graphs.
logging.getLogger("torch.__trace").propagate = True

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Most tests have tiny tensors that stand for large ones, and must be split as those are.
SMALL_JOB, SHORT_JOB = registry.BACKENDS["cpu"].small_job, registry.BACKENDS["cpu"].short_job
registry.BACKENDS["cpu"] = registry.BACKENDS["cpu"]._replace(
    small_job=None, short_job=None, knows_its_speed=False
)

GPU_HEIGHT = row_cost._height
ONLY_IN_THE_OTHER_RUN = {"cpu", "triton"} if STANDIN else {"compiled_triton", "cuda"}
if STANDIN:
    from standin import driver

    driver.install()
elif not HAS_GPU:  # Triton's interpreter runs block after block. A GPU has a block for each row.
    row_cost._height = lambda rows, multiprocessors: GPU_HEIGHT(rows, 1)


def pytest_make_parametrize_id(val, argname):
    """The ordinary run interprets Triton, and `slow` must be able to tell the two apart."""
    if STANDIN and argname == "backend" and val == "triton":
        return "compiled_triton"


def _with_id(part, cases):
    """The cases whose id has this between its dashes."""
    return [case for case in cases if f"-{part}-" in f"-{case.callspec.id}-"]


def pytest_ignore_collect(collection_path):
    if collection_path.name == "on_gpu" and not HAS_GPU:
        return True


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem():
    """Takes the marker off the cases that `@slow(unless=[...])` names."""
    cases = yield
    if not isinstance(cases, list) or not cases:
        return cases
    marker = cases[0].get_closest_marker("slow")
    for name in marker.kwargs.get("unless", []) if marker else []:
        kept = _with_id(name.replace("compiled_triton", "triton") if HAS_GPU else name, cases)
        if not kept and not ONLY_IN_THE_OTHER_RUN.intersection(name.split("-")):
            raise ValueError(f"{cases[0].originalname} has no case {name!r} for `slow` to spare.")
        for case in kept:
            case.own_markers = [mark for mark in case.own_markers if mark is not marker]
    return cases


def _backend_of(item):
    return item.callspec.params.get("backend") if hasattr(item, "callspec") else None


def _chosen_among(items):
    """An entry that no longer names a case is an error, since its kernel would go untested."""
    for file, tests in CHOSEN.items():
        own = [item for item in items if item.path == ROOT / "tests" / file]
        if tests is WHOLE:
            yield from own
            continue
        for name, parts in tests.items():
            cases = [c for c in own if c.originalname == name and _backend_of(c) in GPU_BACKENDS]
            for named in [_with_id(part, cases) for part in parts] or [cases]:
                if own and not named:  # A file that could not be imported has its own error.
                    raise pytest.UsageError(f"tests/chosen.py names a case that {name} lacks.")
                yield from named


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """On the stand-in, the tests of kernels run again, for the backends that it executes.

    A slow case for Triton runs only there and on a GPU. Interpreting the same source would prove
    nothing more.
    """

    def belongs_to_this_run(item):
        backend = _backend_of(item)
        if STANDIN:
            return item.path.parent.name == "gpu" or backend in BACKENDS
        return HAS_GPU or backend != "triton" or item.get_closest_marker("slow") is None

    if config.getoption("gpu"):
        items[:] = list(dict.fromkeys(_chosen_among(items)))
    items[:] = filter(belongs_to_this_run, items)
    # If a test that takes minutes came last, the other workers would wait for it.
    items.sort(key=lambda item: not any(m.kwargs.get("first") for m in item.iter_markers("slow")))


def pytest_collection_finish():
    gc.freeze()  # The modules that have been imported stay, so no collection need look at them.


@pytest.fixture(autouse=True)
def _isolated(request):
    torch.manual_seed(0)
    torch.set_num_threads(1)  # The suite runs a process per core.
    torch.compiler.reset()
    SHARED.clear()  # The traces of earlier tests would outlive them.
    for reference in [*vars(rewriting.by_key).values()]:
        if isinstance(loop := reference(), Loop):
            loop.scanner.restart()
    # A patch may change how kernels are built, which no guard sees. So the next layer must not find
    # the kernels of one that is gone, unless the test is there to count traces.
    patches = "monkeypatch" in request.fixturenames and "traces" not in request.fixturenames
    with mock.patch.object(shared, "MAX_KEPT", 0 if patches else shared.MAX_KEPT):
        yield


@pytest.fixture
def small_jobs(monkeypatch):
    """As for users, a small job has a whole step in one kernel, and a short one is stepped."""
    cpu = registry.BACKENDS["cpu"]._replace(small_job=SMALL_JOB, short_job=SHORT_JOB)
    monkeypatch.setitem(registry.BACKENDS, "cpu", cpu)


@pytest.fixture
def declining(monkeypatch, small_jobs):
    """A loop stays in Python where that is expected to be faster, as it does for users."""
    cpu = registry.BACKENDS["cpu"]._replace(knows_its_speed=True)
    monkeypatch.setitem(registry.BACKENDS, "cpu", cpu)


@contextlib.contextmanager
def _computing_on(device):
    """cuDNN would otherwise multiply in TF32, and add up in another order at each call."""
    with torch.backends.cudnn.flags(enabled=True, deterministic=True, allow_tf32=False):
        torch.set_default_device(device)
        try:
            yield
        finally:
            torch.set_default_device(None)


@pytest.fixture(autouse=True)
def use_device_of(request):
    """Makes a backend's device the default one for the rest of the test.

    A case with the parameter `backend` need not call it. Where there is a GPU, its backends refuse
    CPU tensors, so one that is left behind is an error.
    """
    with contextlib.ExitStack() as stack:

        def use(backend):
            if (device := device_of(backend)).type == "cpu":
                return
            try:
                registry.check(backend, device)
            except Unfusable as refusal:
                skip_or_fail(f"The backend {backend!r} cannot run on this GPU. {refusal}")
            stack.enter_context(_computing_on(device))

        if request.path.parent.name != "on_null_gpu":  # Those tests place their own tensors.
            use(_backend_of(request.node))
        yield use


@pytest.fixture(params=BACKENDS)
def backend(request):
    return request.param


@pytest.fixture
def not_unrolled(monkeypatch):
    """GPU kernels hold one copy of the step, and so build in about half the time.

    It is for tests of what a step computes. Those of the time loop, and random programs, unroll.
    """
    monkeypatch.setattr(tiling, "AHEAD", 1)
    monkeypatch.setattr(executable, "SHORT", 0)


@pytest.fixture
def warnings_logged(caplog):
    return lambda: [
        record.getMessage()
        for record in caplog.records
        if record.name.startswith("flexsn") and record.levelno == logging.WARNING
    ]


@pytest.fixture
def builds(monkeypatch):
    """The distinct sources that kernels are built from during the test."""
    sources = set()
    for name, entry in registry.BACKENDS.items():

        def build(kernel, entry=entry):
            sources.add(entry.emit(kernel))
            return entry.build(kernel)

        monkeypatch.setitem(registry.BACKENDS, name, entry._replace(build=build))
    return sources


@pytest.fixture
def launched(monkeypatch):
    """The backend and the name of each element-wise kernel that is launched during the test."""
    found, launch = [], Runner._launch

    def spying(runner, wrapper, *args):
        note = functools.partial(
            found.append, (runner.target.backend, runner.kernel.loops[-1].name)
        )
        launch(runner, wrapper, *args)
        wrapper.effect("note", note)

    monkeypatch.setattr(Runner, "_launch", spying)
    return found


@pytest.fixture
def traces(monkeypatch):
    """An entry for each time that a core is traced during the test."""
    made, specialize = [], Specializer.specialize
    monkeypatch.setattr(Specializer, "specialize", lambda *a: made.append(0) or specialize(*a))
    return made


@pytest.fixture
def driven(monkeypatch):
    """How often each function of rows.c is called."""
    counts, load = Counter(), products.driver_of

    class Spy:
        def __init__(self, *args):
            self.library = load(*args)

        def __getattr__(self, name):
            counts[name] += 1
            return getattr(self.library, name)

    monkeypatch.setattr(products, "driver_of", Spy)
    return counts
