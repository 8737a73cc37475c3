"""Each thing that flexsn does to its process still works, and is undone where it should be.

These effects rest on interfaces that torch, Python or SpikingJelly may change. flexsn often goes on
without a missing interface, so these tests are where such a change shows. None builds a kernel.
"""

import _thread
import atexit
import contextlib
import functools
import gc
import importlib
import importlib.util
import inspect
import linecache
import logging
import operator
import os
import random
import re
import runpy
import sys
import threading
import time
import warnings
from types import SimpleNamespace

import pytest
import torch
from cores import lif
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.autograd import Function
from torch.utils.checkpoint import checkpoint

from flexsn import FlexSN, neuron
from flexsn.backends.cpu import launch as cpu_launch
from flexsn.backends.triton import launch as triton_launch
from flexsn.capture.pausing import profiled_by, unwatched, watched
from flexsn.capture.side_effects import SideEffectTracker
from flexsn.capture.walk import Scope, Walk
from flexsn.errors import SideEffect
from flexsn.host import private_torch, threads
from flexsn.host.imports import when_imported
from flexsn.host.private_checkpoint import around_second_runs
from flexsn.runtime.pool import Pool
from flexsn.stepping.substitution import Substitution
from flexsn.trace import numbers, symbols, tracer
from flexsn.trace.setting import Setting

PATIENCE = 60  # Seconds. Only a hang should reach this.


def tracker_of(core, stops=True):
    return SideEffectTracker((core,), None, Scope(set(), {}, set(), set(), set(), set()), stops)


def in_a_new_thread(function):
    results = []
    thread = threading.Thread(target=lambda: results.append(function()))
    thread.start()
    thread.join(PATIENCE)
    return results[0]


def in_the_tracing_thread(function):
    return tracer.isolated(function, Setting(0, (), torch.device("cpu"), grad=False))


# `Function.apply`.


class Doubled(Function):
    @staticmethod
    def forward(ctx, x):
        return x * 2

    @staticmethod
    def backward(ctx, grad):
        return grad * 2


def definitions_of_apply():
    return [vars(cls).get("apply") for cls in Function.__mro__]


def test_apply_gets_the_stand_in_only_in_the_substituting_thread():
    original, stand_in = torch.ones(1, requires_grad=True), torch.zeros(1, requires_grad=True)
    with Substitution([(original, stand_in)]):
        here, elsewhere = Doubled.apply(original), in_a_new_thread(lambda: Doubled.apply(original))
    assert here.grad_fn.next_functions[0][0].variable is stand_in
    assert elsewhere.grad_fn.next_functions[0][0].variable is original


def test_apply_is_put_back_when_the_last_substitution_ends():
    before = definitions_of_apply()
    with pytest.raises(KeyError), Substitution([]):
        with Substitution([]):
            pass
        assert definitions_of_apply() != before
        raise KeyError
    assert definitions_of_apply() == before


def test_a_stored_apply_is_intercepted_and_put_back():
    holder = SimpleNamespace(double=(stored := Doubled.apply))
    original, stand_in = torch.ones(1, requires_grad=True), torch.zeros(1, requires_grad=True)

    def core():
        return holder.double(original)

    with tracker_of(core), Substitution([(original, stand_in)]):
        result = core()
    assert result.grad_fn.next_functions[0][0].variable is stand_in
    assert holder.double is stored


# Symbols in the user's objects.


def test_a_float_is_a_symbol_only_while_it_is_traced():
    holder = SimpleNamespace(gain=(gain := 1.5))
    walk = Walk((lambda: holder.gain,))
    (index,) = (index for index, value in enumerate(walk.values) if value is gain)
    with pytest.raises(KeyError), numbers.symbolic(walk, {index: gain}, symbols.Uses(False), False):
        assert symbols.is_symbol(holder.gain)
        raise KeyError
    assert holder.gain is gain


# Import hooks.


@pytest.fixture
def awaited(tmp_path, monkeypatch):
    """A module that can be imported, and the modules on which a hook for it has acted."""
    module = SimpleNamespace(name="awaited_module", file=tmp_path / "awaited_module.py", acted=[])
    module.file.write_text("VALUE = 1")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "meta_path", [*sys.meta_path])
    yield module
    sys.modules.pop(module.name, None)


def test_an_import_hook_acts_once_and_leaves(awaited):
    finders = [*sys.meta_path]
    when_imported(awaited.name, lambda module: awaited.acted.append(module.VALUE))
    assert importlib.util.find_spec(awaited.name) and awaited.acted == []
    module = importlib.import_module(awaited.name)
    assert awaited.acted == [1] and sys.meta_path == finders
    assert "flexsn" not in type(module.__loader__).__module__
    assert module.__spec__.loader is module.__loader__


def test_a_leaving_hook_does_not_disturb_an_import_that_is_under_way(awaited):
    finders = [*sys.meta_path]
    when_imported(awaited.name, awaited.acted.append)
    under_way = iter(sys.meta_path)
    next(under_way)
    importlib.import_module(awaited.name)
    assert [*under_way] == finders


def test_an_import_hook_outlasts_an_import_that_fails(awaited):
    when_imported(awaited.name, awaited.acted.append)
    awaited.file.write_text("raise ImportError")
    with pytest.raises(ImportError):
        importlib.import_module(awaited.name)
    awaited.file.write_text("VALUE = 1")
    assert [importlib.import_module(awaited.name)] == awaited.acted


def test_no_hook_is_installed_for_a_module_that_is_already_imported(awaited):
    finders, module = [*sys.meta_path], importlib.import_module(awaited.name)
    when_imported(awaited.name, awaited.acted.append)
    assert awaited.acted == [module] and sys.meta_path == finders


def test_the_layers_become_spikingjellys_memory_modules():
    from spikingjelly.activation_based import base

    node = neuron.LIFNode()
    assert isinstance(node, base.MemoryModule) and isinstance(FlexSN(lif), base.MemoryModule)
    (bridge,) = (cls for cls in type(node).__mro__ if base.MemoryModule in cls.__bases__)
    for name in vars(base.MemoryModule).keys() & vars(nn.Module).keys():
        if inspect.isfunction(getattr(nn.Module, name)):
            # Dynamo wraps two of nn.Module's methods when it first runs, so this goes by origin.
            assert getattr(bridge, name).__module__.startswith("torch."), name
    # The bridge's `functional_forward` calls these two.
    base.load_memories(node, [v := torch.ones(2)])
    assert [*map(id, base.extract_memories(node))] == [id(v)]


def test_the_onnx_exporter_gets_one_translation():
    from torch.onnx._internal.exporter._torchlib._torchlib_registry import get_torchlib_ops

    targets = [translation.fx_target for translation in get_torchlib_ops()]
    assert targets.count(torch.ops.flexsn.scan.default) == 1


# The frames and the objects of `checkpoint`.


@pytest.mark.parametrize("reentrant", [False, True])
def test_both_runs_of_a_checkpoint_are_found_and_only_that_one_is_changed(reentrant):
    seen, events = [], []

    @contextlib.contextmanager
    def second_run():
        events.append("context")
        yield

    def function(x, wraps):
        assert private_torch.may_be_in_checkpoint()
        events.append("function")
        seen.append(private_torch.checkpoints())
        firsts, _ = seen[-1]
        if firsts and wraps:
            around_second_runs(firsts[0], second_run)
        return x.sin()

    x = torch.ones(2, requires_grad=True)
    checkpoint(function, x, True, use_reentrant=reentrant).sum().backward()
    (firsts, outer), (later_firsts, second) = seen
    assert {*map(id, firsts)} == {id(second)} and outer is None and later_firsts == []
    assert private_torch.is_reentrant(second) == reentrant
    assert events == ["function", "context", "function"]

    events.clear()
    checkpoint(function, x, False, use_reentrant=reentrant).sum().backward()
    assert events == ["function", "function"]
    assert private_torch.checkpoints() == ([], None)


# The profile function and the garbage collector's callbacks.


@pytest.mark.parametrize("has_side_effect", [False, True])
def test_the_tracker_puts_back_the_profile_function_and_the_gc_callbacks(has_side_effect):
    log, callbacks = [], [*gc.callbacks]

    def core():
        if has_side_effect:
            log.append(0)

    def users_profiler(*_):
        pass

    outcome = pytest.raises(SideEffect) if has_side_effect else contextlib.nullcontext()
    with profiled_by(users_profiler):
        with outcome, tracker_of(core) as tracker:
            core()
        assert sys.getprofile() is users_profiler
    assert core.__code__ in tracker.scope.ran
    assert log == [] and gc.callbacks == callbacks


def test_changes_are_taken_back_without_the_profile_function():
    profiles = []

    class Table(dict):
        def __setitem__(self, key, value):
            profiles.append(sys.getprofile())
            dict.__setitem__(self, key, value)

    table = Table(count=0)

    def core():
        table.update(count=1)
        table.count = 1  # The tracker takes a name that the code assigns for this thread's.

    with profiled_by(None), tracker_of(core, stops=False):
        core()
    assert profiles == [None] and table == {"count": 0}


def test_a_pause_turns_off_only_a_trackers_profile_function():
    with profiled_by(users_profiler := lambda *_: None), unwatched():
        assert sys.getprofile() is users_profiler
    with tracker_of(lif):
        trackers, resumed = sys.getprofile(), watched(sys.getprofile)
        with unwatched():
            in_the_pause = sys.getprofile(), resumed(), sys.getprofile()
        afterwards = sys.getprofile()
    assert in_the_pause == (None, trackers, None) and afterwards is trackers


def test_the_tracker_does_not_follow_the_garbage_collector():
    phases = []

    def callback(phase, _):
        phases.append(phase)

    def core():
        gc.collect(0)

    gc.callbacks.append(callback)
    try:
        with tracker_of(core) as tracker:
            core()
    finally:
        gc.callbacks.remove(callback)
    assert "start" in phases and tracker.scope.ran == {core.__code__}


def test_a_rehearsal_leaves_pythons_random_generator_as_it_was():
    state = random.getstate()
    layer = FlexSN(lambda x, v: lif(x + random.random(), v), backend="torch")
    assert layer(torch.ones(0, 3)).shape == (0, 3)
    assert random.getstate() == state


# Other threads.


@pytest.fixture
def _only_new_threads(monkeypatch):
    """Hide the threads that pytest and earlier tests have started."""
    current_frames = sys._current_frames
    earlier = current_frames().keys() - {threading.get_ident()}

    def later_frames():
        return {ident: frame for ident, frame in current_frames().items() if ident not in earlier}

    monkeypatch.setattr(sys, "_current_frames", later_frames)


@contextlib.contextmanager
def a_waiting_thread(start):
    started, released = threading.Event(), threading.Event()
    before = set(sys._current_frames())
    start(lambda: (started.set(), released.wait(PATIENCE)))
    try:
        assert started.wait(PATIENCE)
        yield
    finally:
        released.set()
        deadline = time.monotonic() + PATIENCE
        while sys._current_frames().keys() - before and time.monotonic() < deadline:
            time.sleep(0.001)


STARTERS = {
    "flexsn's": (threads.start, True),
    "the user's": (lambda function: threading.Thread(target=function).start(), False),
    "one that threading does not know": (
        lambda function: _thread.start_new_thread(function, ()),
        False,
    ),
}


@pytest.mark.usefixtures("_only_new_threads")
@pytest.mark.parametrize(("start", "is_alone"), STARTERS.values(), ids=STARTERS)
def test_any_thread_but_flexsns_own_counts_as_another(start, is_alone):
    assert threads.is_alone()
    with a_waiting_thread(start):
        assert threads.is_alone() == is_alone


@pytest.mark.usefixtures("_only_new_threads")
def test_a_change_of_unknown_origin_is_taken_back_if_no_other_thread_exists():
    log = []

    def core():
        # Python reports no event for this call of `append`, and the code does not name it.
        sorted([0], key=getattr(log, "APPEND".lower()))

    with pytest.raises(SideEffect), tracker_of(core):
        core()
    assert log == []


def through_a_partial(make):
    def core_for(log):
        call = make(log)
        return lambda: call()

    return core_for


UNREPORTED = {
    "method": through_a_partial(lambda log: functools.partial(log.append, 0)),
    "unbound": through_a_partial(lambda log: functools.partial(list.append, log, 0)),
    "function": through_a_partial(lambda log: functools.partial(operator.iadd, log, [0])),
    "map": lambda log: lambda: [*map(log.append, [0])],
    "key": lambda log: lambda: sorted([0], key=log.append),
    "stored key": lambda log: lambda note=log.append: max([0], key=note),
}


@pytest.mark.parametrize("core_for", UNREPORTED.values(), ids=UNREPORTED)
def test_a_change_through_c_is_refused_beside_another_thread(core_for):
    log = []
    core, (start, _) = core_for(log), next(s for s in STARTERS.values() if not s[1])
    with a_waiting_thread(start), pytest.raises(SideEffect), tracker_of(core):
        core()
    assert log == []


def test_a_change_by_another_thread_is_left_alone():
    log, asked, done = [], threading.Event(), threading.Event()

    def core():
        return len(log)

    thread = threading.Thread(target=lambda: (asked.wait(PATIENCE), log.append(0), done.set()))
    thread.start()
    with tracker_of(core):
        core()
        asked.set()
        done.wait(PATIENCE)
    thread.join(PATIENCE)
    assert log == [0]


# flexsn's own threads, and forks.


def test_traces_share_one_thread_that_does_not_keep_python_from_ending():
    first, second = (in_the_tracing_thread(threading.current_thread) for _ in range(2))
    assert first is second is not threading.current_thread()
    assert first.daemon and first.name == "flexsn"


def test_the_pools_thread_ends_when_the_pool_is_empty():
    pool, others = Pool(1 << 20, seconds=0.01), set(threading.enumerate())
    pool.empty([1 << 20], [1], torch.uint8)
    for sweeper in set(threading.enumerate()) - others:
        assert sweeper.daemon
        sweeper.join(PATIENCE)
    assert set(threading.enumerate()) <= others and pool._blocks == []


def test_the_pool_is_emptied_at_exit(monkeypatch):
    """A second copy of the pool's module gives its hooks to this test instead of Python."""
    hooks = []
    monkeypatch.delenv("FLEXSN_POOL", raising=False)
    monkeypatch.setattr(atexit, "register", hooks.append)
    monkeypatch.setattr(os, "register_at_fork", lambda **_: None, raising=False)
    monkeypatch.setattr(threads, "start", lambda _: True)
    pool = runpy.run_path(inspect.getfile(Pool))["POOL"]
    pool.empty([1 << 20], [1], torch.uint8)
    assert len(pool._blocks) == 1
    for hook in hooks:
        hook()
    assert pool._blocks == []


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system cannot fork.")
def test_the_fork_hooks_forget_the_parents_threads(monkeypatch):
    """The hooks are called here as they would be in a child."""
    hooks, started = [], []
    monkeypatch.setattr(os, "register_at_fork", lambda after_in_child: hooks.append(after_in_child))
    monkeypatch.setattr(threads, "start", lambda function: started.append(function) or True)
    worker = threads.Worker()
    worker.submit(int), worker.submit(int)
    assert len(started) == 1
    (restart_worker,) = hooks
    restart_worker()
    worker.submit(int)
    assert len(started) == 2

    lock = threading.Lock()  # The tracer's lock is of this type, and its hook is this method.
    lock.acquire()
    lock._at_fork_reinit()
    assert not lock.locked()

    monkeypatch.setattr(cpu_launch, "_forked", False)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    cpu_launch._note_fork()
    assert cpu_launch.num_threads() == 1


# Warnings, logs and sources.


def test_a_trace_silences_torch_in_its_own_thread_and_no_longer_than_it_runs():
    logger = logging.getLogger(private_torch.FAKE_TENSOR_LOGGER)
    assert inspect.getmodule(FakeTensorMode).log is logger

    def warn(text, module):
        warnings.warn_explicit(text, UserWarning, "file.py", 1, module)
        return bool(logger.filter(logging.makeLogRecord({})))

    def trace():
        warn("the user's", "model")
        logs_here = warn("torch's, in the trace", "torch.nn")
        return logs_here, in_a_new_thread(lambda: warn("torch's, elsewhere", "torch.nn"))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = [*warnings.filters], [*logger.filters]
        assert in_the_tracing_thread(trace) == (False, True)
        assert (warnings.filters, logger.filters) == before
    assert [str(each.message) for each in caught] == ["the user's", "torch's, elsewhere"]


def test_inspect_finds_the_source_of_a_triton_kernel(monkeypatch):
    target = SimpleNamespace(jit=lambda function, **_: function)
    monkeypatch.setattr(triton_launch, "load_target", lambda: target)
    monkeypatch.setattr(linecache, "cache", {})
    source = "def kernel(x):\n    return x\n"
    assert inspect.getsource(triton_launch.jitted.__wrapped__(source, "kernel")) == source


# The fake GPU.

INSTALLS_FAKE_GPU = "_ensureCUDADeviceGuardSet"


def test_fake_tensors_install_a_fake_gpu_by_the_function_that_flexsn_replaces():
    source = inspect.getsource(inspect.getmodule(FakeTensorMode))
    called = re.findall(r"torch\._C\.(\w*CUDA\w*Guard\w*)\(", source)
    assert called == [INSTALLS_FAKE_GPU] * hasattr(torch._C, INSTALLS_FAKE_GPU)


def test_the_fake_gpu_is_held_off_only_for_a_while(monkeypatch):
    calls = []
    monkeypatch.setattr(torch._C, INSTALLS_FAKE_GPU, lambda: calls.append(0), raising=False)
    install = getattr(torch._C, INSTALLS_FAKE_GPU)
    with private_torch.without_fake_gpu(), FakeTensorMode():
        pass
    assert calls == [] and getattr(torch._C, INSTALLS_FAKE_GPU) is install


def test_a_release_without_a_fake_gpu_is_left_as_it_is(monkeypatch):
    monkeypatch.delattr(torch._C, INSTALLS_FAKE_GPU, raising=False)
    with private_torch.without_fake_gpu():
        pass
    assert not hasattr(torch._C, INSTALLS_FAKE_GPU)
