"""A contestant in a process of its own, which may be missing, crash or hang without harm."""

import contextlib
import functools
import math
import multiprocessing
import os
import signal
import threading
import time
import traceback
from collections.abc import Callable, Mapping
from multiprocessing.connection import Connection
from typing import Any

from bench.timing import Sampler, seconds

Jobs = Mapping[str, Callable[[], Any]]


class Absent(Exception):
    """A contestant has no figure. The message says why, and fits into the cell of a table."""

    def __init__(self, reason: str, details: str = "") -> None:
        super().__init__(reason)
        self.details = details


class NotApplicable(Absent):
    """A peer has no such neuron, or cannot run it."""


class Missing(Absent):
    """A package that the contestant needs cannot be imported."""


class Crashed(Absent):
    """The contestant raised an error, or its process died."""


class TooSlow(Absent):
    """The contestant was killed at its time limit."""


def _as_absence(error: Exception) -> Absent:
    if isinstance(error, Absent):
        return error
    if isinstance(error, ImportError):
        return Missing("missing", str(error))
    message = str(error).strip().partition("\n")[0][:120]
    return Crashed(f"crashed with {type(error).__name__}: {message}", traceback.format_exc())


def _end_with_the_parent() -> None:
    multiprocessing.parent_process().join()
    os.killpg(0, signal.SIGKILL)


def _serve(pipe: Connection) -> None:
    os.setsid()  # The compilers that it starts are then in one group, and can be killed with it.
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    jobs: dict[str, Callable[[], Any]] = {}
    with contextlib.suppress(EOFError):
        while True:
            request = pipe.recv()
            try:
                pipe.send(request(jobs))
            except Exception as error:
                pipe.send(_as_absence(error))


def _enter(set_up: Callable[[], tuple[Jobs, Any]], jobs: dict[str, Any]) -> Any:
    own, report = set_up()
    jobs.update(own)
    return report


def _run(job: str, jobs: Jobs) -> Any:
    return jobs[job]()


def _sample(job: str, calls: int, jobs: Jobs) -> float:
    return seconds(jobs[job], calls)


class Process:
    """Each request may take `limit` seconds, and must end by `deadline` on the monotonic clock.

    A request that fails kills the process with its children, and raises `Absent`.
    """

    def __init__(self, limit: float = math.inf, deadline: float = math.inf) -> None:
        self.limit, self.deadline = limit, deadline
        context = multiprocessing.get_context("forkserver")
        # Neither starts CUDA, which would not survive the fork.
        context.set_forkserver_preload(["torch", "torch._dynamo"])
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs,))
        self._process.start()
        theirs.close()

    def __enter__(self) -> "Process":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def enter(self, set_up: Callable[..., tuple[Jobs, Any]], *args: Any) -> Any:
        """`set_up` runs there, and gives jobs by name, which stay, and a report, which returns."""
        return self._ask(functools.partial(_enter, functools.partial(set_up, *args)))

    def run(self, job: str) -> Any:
        return self._ask(functools.partial(_run, job))

    def sampler(self, job: str) -> Sampler:
        return lambda calls: self._ask(functools.partial(_sample, job, calls))

    def close(self, patience: float = 1.0) -> None:
        """The process has `patience` seconds to end by itself, and to free what it shares."""
        if self._pipe.closed:
            return
        self._pipe.close()
        self._process.join(patience)
        self._process.kill()  # It may not have made its group yet.
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.join()

    def _ask(self, request: Callable[[Any], Any]) -> Any:
        allowed = max(min(self.limit, self.deadline - time.monotonic()), 0)
        try:
            self._pipe.send(request)
            if self._pipe.poll(None if math.isinf(allowed) else allowed):
                answer = self._pipe.recv()
            else:
                answer = TooSlow(f"over {allowed:.0f} s")
        except (EOFError, OSError):
            self._process.join(timeout=5)
            answer = Crashed(f"crashed with exit code {self._process.exitcode}")
        if isinstance(answer, Absent):
            self.close(patience=0)
            raise answer
        return answer
