"""The wrapper around a pass's kernels: straight-line Python that allocates, launches and frees.

It is recorded during the first call with each layout of the tensors. That call makes every
decision and builds every kernel, and later ones only repeat its lines.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from flexsn.host.generated import Source
from flexsn.host.lru import LRU
from flexsn.host.private_memory import memory_of
from flexsn.ir.evaluate import laid_out
from flexsn.runtime.pool import Allocation


class Variable(NamedTuple):
    name: str
    value: Any  # What it holds in the first call, whose memory lasts as long as this does.
    address: str  # A variable whose tensor starts where this one's does, and may be cheaper to get.
    is_fresh: bool = False  # The wrapper has allocated it.


class _Line(NamedTuple):
    target: str  # It is empty for a launch.
    text: str
    reads: tuple[str, ...]
    is_pure: bool = False  # The line is left out if nothing reads its target.


def _conformed(tensor: Tensor, shape: Sequence[int], strides: Sequence[int]) -> Tensor:
    if tensor.shape != shape:
        raise ValueError(f"Expected a result of shape {(*shape,)}, but got {(*tensor.shape,)}.")
    return laid_out(tensor, strides)


def _starts_alike(a: Tensor, b: Tensor) -> bool:
    return memory_of(a) == memory_of(b) and a.storage_offset() == b.storage_offset()


class Wrapper:
    """Each method does something now, and records a line that will do it again."""

    def __init__(self, name: str) -> None:
        self._source, self._lines = Source(name), list[_Line]()
        self._parameters: list[str] = []

    def argument(self, name: str, value: Any) -> Variable:
        self._parameters.append(name := self._source.fresh(name))
        return Variable(name, value, name)

    def _assign(
        self,
        name: str,
        function: Callable[..., Any],
        args: Sequence[Variable],
        is_pure: bool,
        verb: str = "compute",
    ) -> Variable:
        value, reads = function(*[arg.value for arg in args]), tuple(arg.name for arg in args)
        target, callee = self._source.fresh(name), self._source.constant(f"{verb}_{name}", function)
        text = f"{target} = {callee}({', '.join(reads)})"
        self._lines.append(_Line(target, text, reads, is_pure))
        return Variable(target, value, target)

    def empty(self, name: str, allocation: Allocation, device: Any) -> Variable:
        return self._assign(name, allocation.maker(device), (), True, "allocate")._replace(
            is_fresh=True
        )

    def view(self, name: str, function: Callable[..., Tensor], *args: Variable) -> Variable:
        """For a function that has no effect, and whose result's layout follows from its operands'.

        If that is a view which only kernels read, later calls do without it.
        """
        view = self._assign(name, function, args, is_pure=True)
        is_alias = len(args) == 1 and _starts_alike(view.value, args[0].value)
        return view._replace(address=args[0].address) if is_alias else view

    def call(self, name: str, function: Callable[..., Any], *args: Variable) -> Variable:
        """For any other function. Kernels trust its result to lie as it does now."""
        result = self._assign(name, function, args, is_pure=False)
        if isinstance(tensor := result.value, Tensor):
            layout = self._source.constant("layout", (tensor.shape, tensor.stride()))
            conform, name = self._source.constant("conform", _conformed), result.name
            test = f"({name}.shape, {name}.stride()) != {layout}"
            self._lines.append(
                _Line("", f"if {test}: {name} = {conform}({name}, *{layout})", (name,))
            )
        return result

    def effect(self, name: str, function: Callable[..., Any], *args: Variable) -> None:
        """For a function that is called for what it writes."""
        self._statement(name, function, args, tuple(arg.name for arg in args))

    def launch(self, name: str, function: Callable[..., Any], args: Sequence[Variable]) -> None:
        """For a function that has been bound to the tensors' layouts, and takes their addresses."""
        self._statement(f"launch_{name}", function, args, tuple(arg.address for arg in args))

    def _statement(
        self,
        name: str,
        function: Callable[..., Any],
        args: Sequence[Variable],
        reads: tuple[str, ...],
    ) -> None:
        function(*[arg.value for arg in args])
        callee = self._source.constant(name, function)
        self._lines.append(_Line("", f"{callee}({', '.join(reads)})", reads))

    def finished(self, results: Sequence[Variable]) -> tuple[Callable[..., list[Tensor]], str]:
        """The function and its text. It drops each tensor after the last line that reads it."""
        names = [result.name for result in results]
        live, lines = {*names, *self._parameters}, [f"return [{', '.join(names)}]"]
        for target, text, reads, is_pure in reversed(self._lines):
            if target in live or not is_pure:
                if spent := [name for name in dict.fromkeys(reads) if name not in live]:
                    lines.append(f"del {', '.join(spent)}")
                live.update(reads)
                lines.append(text)
        self._source.lines = lines[::-1]
        return self._source.function(self._parameters), self._source.text(self._parameters)


# It does a job on the variables for a call's tensors, and gives those of the results.
Writer = Callable[[Wrapper, list[Variable]], Sequence[Variable]]


class Binding:
    """A job for tensors of one layout. `run` takes the tensors, and gives a list of the results."""

    def __init__(self, name: str, parameters: Sequence[str], write: Writer) -> None:
        self._name, self._parameters, self._write = name, parameters, write
        self.run: Callable[..., list[Tensor]] = self._record
        self.source = ""  # The wrapper's, once it has been recorded.

    def _record(self, *tensors: Tensor | None) -> list[Tensor]:
        wrapper = Wrapper(self._name)
        given = [wrapper.argument(*each) for each in zip(self._parameters, tensors, strict=False)]
        results = self._write(wrapper, given)
        self.run, self.source = wrapper.finished(results)
        return [result.value for result in results]


class Bindings:
    """A job for tensors of any layout. Some of them may be None."""

    def __init__(self, name: str, parameters: Sequence[str], write: Writer) -> None:
        self._job, self._by_layout = (name, parameters, write), LRU[Any, Binding]()

    def of(self, tensors: Sequence[Tensor | None]) -> Binding:
        key = tuple([t if t is None else (t.shape, t.stride(), t.dtype, t.device) for t in tensors])
        return self._by_layout.find(key) or self._by_layout.keep(key, Binding(*self._job))

    def __call__(self, *tensors: Tensor | None) -> list[Tensor]:
        return self.of(tensors).run(*tensors)
