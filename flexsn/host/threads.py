"""Plain threads. An executor would refuse work once the main thread has ended."""

import contextlib
import contextvars
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from queue import SimpleQueue
from types import FrameType
from typing import Any
from weakref import WeakSet

# They go by name, since some systems cannot import multiprocessing's.
_REENTRANT = {("_thread", "RLock"), ("threading", "_RLock"), ("threading", "Condition")}
_REENTRANT |= {("multiprocessing.synchronize", "RLock")}
_BRIEF_HOLD = 0.05  # A lock that stays taken for so many seconds may be the caller's.
# In a worker, this is the thread that waits for the present job.
_caller: contextvars.ContextVar[int | None] = contextvars.ContextVar("caller", default=None)
_job: contextvars.ContextVar[Future[Any] | None] = contextvars.ContextVar("job", default=None)
_interrupted: WeakSet[Future[Any]] = WeakSet()


class HeldByCaller(BaseException):
    """A job needs a lock that only its caller can take. No `except Exception` may swallow this."""


class Interrupted(BaseException):
    """It unwinds a job whose caller has been interrupted, as by Ctrl-C."""


def start(function: Callable[[], Any]) -> bool:
    """False if Python starts no more threads, as some releases do while they shut down."""
    try:
        threading.Thread(target=function, name="flexsn", daemon=True).start()
    except RuntimeError:
        return False
    return True


class Worker:
    """One thread that lasts, since torch can keep pointers to the memory of one that has traced."""

    def __init__(self) -> None:
        self._restart()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._restart)

    def _restart(self) -> None:
        self._jobs: SimpleQueue[Any] = SimpleQueue()
        self._running, self._starting = False, threading.Lock()

    def submit(self, function: Callable[[], Any]) -> Future[Any] | None:
        with self._starting:
            self._running = self._running or start(self._work)
        if not self._running:
            return None
        context, future = contextvars.copy_context(), Future[Any]()
        context.run(_caller.set, threading.get_ident())
        context.run(_job.set, future)
        self._jobs.put((context, function, future))
        return future

    def _work(self) -> None:
        while True:
            _settle(*self._jobs.get())


def _settle(context: contextvars.Context, function: Callable[[], Any], future: Future[Any]) -> None:
    try:
        future.set_result(context.run(function))
    except BaseException as error:
        future.set_exception(error)


def result_of(job: Future[Any]) -> Any:
    """An interrupt waits until the job has unwound, since that has the user's objects in use."""
    try:
        job.exception()
    except BaseException:
        _interrupted.add(job)
        job.exception()  # A second interrupt gives up on it.
        raise
    return job.result()


def check_interrupt() -> None:
    """A job calls this where it can be stopped."""
    if _interrupted and _job.get() in _interrupted:
        raise Interrupted


def side_by_side(functions: Iterable[Callable[[], Any]], count: int) -> None:
    """Call them on so many threads, the caller's among them. Their results and errors are dropped.

    It is for work that a later call would repeat if it had failed.
    """
    pending, ended = deque(functions), threading.Semaphore(0)

    def work() -> None:
        while pending:
            with contextlib.suppress(Exception):
                pending.popleft()()

    def help_out() -> None:
        try:
            work()
        finally:
            ended.release()

    helpers = sum(start(help_out) for _ in range(min(count, len(pending)) - 1))
    try:
        work()
    finally:
        pending.clear()  # After an interrupt, the others stop too.
    for _ in range(helpers):
        ended.acquire()


def is_alone() -> bool:
    """Whether there is no thread but flexsn's own and the one that has called flexsn."""
    ours = {thread.ident for thread in threading.enumerate() if thread.name == "flexsn"}
    return sys._current_frames().keys() <= {*ours, threading.get_ident(), _caller.get()}


def check_locks(values: Iterable[Any]) -> None:
    """Raises HeldByCaller in a worker that would wait for one of these in vain."""
    if _caller.get():
        for value in values:
            if (type(value).__module__, type(value).__name__) in _REENTRANT:
                if not value.acquire(timeout=_BRIEF_HOLD):
                    raise HeldByCaller("a lock that its caller may hold")
                value.release()


def check_import(frame: FrameType) -> None:
    """Likewise, if this frame is about to wait for a module that the caller is still importing."""
    if frame.f_code.co_name == "acquire" and "importlib" in frame.f_code.co_filename:
        lock, caller = frame.f_locals.get("self"), _caller.get()
        if caller and getattr(lock, "owner", None) == caller:
            raise HeldByCaller("a module that its caller is still importing")
