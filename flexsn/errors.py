"""The errors that flexsn raises, and the reasons it gives for not fusing a core."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

_made: ContextVar[list["Unfusable"] | None] = ContextVar("made", default=None)


class FusionError(RuntimeError):
    """A step or a loop would run in Python, and `strict=True` forbids that."""


class ArgumentError(ValueError, TypeError):
    """A count or a kind of value is not the expected one. Python uses both bases for this."""


class ShapeError(ValueError, RuntimeError):
    """Shapes do not fit. It is a RuntimeError too, since the plain loop raises that."""


class DeviceError(ValueError, RuntimeError):
    """The chosen backend cannot run tensors on the device that they are on."""


class Unfusable(Exception):
    """Why a core gets no kernel: the cause, the user's source line and the way out."""

    def __init__(self, cause: str, source: str = "", advice: str = "") -> None:
        super().__init__(cause, source, advice)
        self.cause, self.source, self.advice = cause, source, advice
        if (made := _made.get()) is not None:
            made.append(self)

    def __str__(self) -> str:
        lines = (f"{self.cause}.", self.source and f"  {self.source}", self.advice)
        return "\n".join(line for line in lines if line)

    def anew(self) -> "Unfusable":
        """A copy without a traceback, whose frames would keep the caller's model alive.

        This one lets go of its frames too. They often refer to it, and only the garbage collector
        would then free the caller's tensors, whose graph spoils a CUDA graph's capture until then.
        """
        self.__traceback__ = self.__context__ = self.__cause__ = None
        twin = Exception.__new__(type(self), *self.args)
        vars(twin).update(vars(self))
        return twin


@contextlib.contextmanager
def uncatchable() -> Iterator[None]:
    """Raises the first refusal that was raised inside, even if the user's code has caught it."""
    token = _made.set(made := list[Unfusable]())
    try:
        yield
    finally:
        _made.reset(token)
        raised = [refusal for refusal in made if refusal.__traceback__ is not None]
        made.clear()
        if raised:
            raise raised[0]


class SideEffect(Unfusable):
    def __init__(self, what: str, source: str = "") -> None:
        advice = "Make what changes from step to step a state, or change it between calls."
        super().__init__(f"it has a side effect: it changes {what}", source, advice)


class Assignment(SideEffect):
    """A side effect that may be a state, which the core keeps in an attribute."""


class TrackingRequest(Assignment):
    """The core sets a tensor's `requires_grad`, which a first step may do to a new state."""

    def __init__(self, source: str) -> None:
        Unfusable.__init__(self, "it assigns to an attribute of a tensor", source)


class NoGain(Unfusable):
    """Kernels could run the steps, but the loop is expected to do better. Nobody is warned."""


class CoreFailure(Unfusable):
    """The core raised an error. Only the loop can tell if it does so on real tensors too."""

    misfits: tuple[str, ...] = ()  # The captured tensors that the failing call could not broadcast.
    assigned: frozenset[object] = frozenset()  # The attributes that it had assigned by then.


def not_dense(source: str = "") -> Unfusable:
    advice = "Convert it with to_dense() before the call, and turn sparse gradients off."
    return Unfusable("it uses a sparse tensor, or another that is not dense", source, advice)


def shared_state() -> Unfusable:
    cause = "it updates a state in place, and a state shares memory with another tensor"
    return Unfusable(cause, advice="Return a clone() of that state.")
