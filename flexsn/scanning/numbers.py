"""`StepNumber`: a Python number that differs from step to step, as the traced step sees it."""

import operator
from collections.abc import Callable
from typing import Any, NoReturn

import torch
from torch import Tensor

from flexsn.capture.origin import user_line
from flexsn.errors import Unfusable
from flexsn.host.private_torch import register_tree_node
from flexsn.trace.cuda_rounding import reciprocal_of_number

DTYPES = {bool: torch.bool, int: torch.int64, float: torch.float64}
_TYPES = {dtype: kind for kind, dtype in DTYPES.items()}
_ARITHMETIC = (operator.add, operator.sub, operator.mul, operator.truediv, operator.pow)
_COMPARISONS = (operator.eq, operator.ne, operator.lt, operator.le, operator.gt, operator.ge)
# These torch functions give for a tensor with no dimensions what they give for a number.
_ALIKE = {function.__name__ for function in (*_ARITHMETIC, *_COMPARISONS)} | {"div", "where"}
_ALIKE |= {"masked_fill", *(f"i{name}" for name in _ALIKE)}
# Half types take a number unrounded, and small integers compare with one that they cannot hold.
_PARTNERS = (torch.float32, torch.float64, torch.int64, torch.bool)
# Python needs the value itself for these.
_VALUE_USES: tuple[str, ...] = (
    "bool",
    "index",
    "int",
    "float",
    "hash",
    "repr",
    "str",
    "format",
    "round",
    "abs",
)
_VALUE_USES += ("array", "pos", "invert", "trunc", "floor", "ceil", "complex", "reduce_ex")
_BITS_AND_REMAINDERS = ("floordiv", "mod", "divmod", "and", "or", "xor", "lshift", "rshift")
_VALUE_USES += tuple(side + name for name in _BITS_AND_REMAINDERS for side in ("", "r"))


def _refuse(use: str) -> NoReturn:
    raise Unfusable(
        f"it uses a number that changes with the step in a way that needs its value, with `{use}`",
        user_line(),
        "Compute a tensor for all steps before the loop, and read it as `name[t]` in the body. "
        "No branch of the body may assign to a name that is indexed so.",
    )


class StepNumber:
    """It holds the number in a tensor, and takes the type that torch would give the number."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor = tensor

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that `isinstance` takes the branch that it takes in the loop."""
        return _TYPES[self.tensor.dtype]

    def __getattr__(self, name: str) -> Any:
        getattr(self.__class__, name)  # Asking for what a number lacks gives nothing away.
        _refuse(name)

    def beside(self, partner: Tensor, name: str) -> Tensor:
        """The tensor that acts as the number does, when this function gets it and the partner."""
        if partner.dtype not in _PARTNERS:
            _refuse(f"{name} with a tensor of {partner.dtype}")
        if partner.dtype.is_floating_point:
            return self.tensor.to(partner.dtype)
        is_float = self.tensor.dtype.is_floating_point
        return self.tensor.to(torch.get_default_dtype()) if is_float else self.tensor

    def dividing(self, dividend: Tensor, in_place: bool = False) -> Tensor:
        """CUDA divides by a number through its reciprocal, and by a tensor exactly."""
        dtype = dividend.dtype if dividend.is_floating_point() else torch.get_default_dtype()
        inverse = StepNumber(reciprocal_of_number(self.tensor, dtype)).beside(dividend, "div")
        return dividend.mul_(inverse) if in_place else dividend * inverse

    def __neg__(self) -> "StepNumber":
        return _among_numbers(operator.mul, self, -1)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        operands = args[1:] if func is torch.where else args[:1]
        partners = [operand for operand in operands if isinstance(operand, Tensor)]
        if name not in _ALIKE or kwargs or not partners:
            _refuse(name)
        if "div" in name and partners[0].is_cuda and type(args[1]) is cls:
            in_place = name.startswith("i") or func is Tensor.div_
            return args[1].dividing(partners[0], in_place)
        return func(*[a.beside(partners[0], name) if type(a) is cls else a for a in args])


def _among_numbers(function: Callable[[Any, Any], Any], left: Any, right: Any) -> StepNumber:
    """Python's own arithmetic, which is that of int64 and float64."""
    divides = function is operator.truediv and type(right) is not StepNumber and right != 0
    if not (function in _ARITHMETIC[:3] or divides):
        _refuse(function.__name__)
    is_float = divides or isinstance(left, float) or isinstance(right, float)
    dtype = torch.float64 if is_float else torch.int64
    operands = [
        each.tensor.to(dtype) if type(each) is StepNumber else each for each in (left, right)
    ]
    if divides:  # By a tensor, since a GPU would multiply by a number's reciprocal.
        operands[1] = torch.full_like(operands[0], right)
    return StepNumber(function(*operands))


def _binary(function: Callable[[Any, Any], Any], reflected: bool) -> Callable[[Any, Any], Any]:
    def method(number: StepNumber, other: Any) -> Any:
        if isinstance(other, (int, float)):
            return _among_numbers(function, *((other, number) if reflected else (number, other)))
        if not isinstance(other, Tensor):
            _refuse(function.__name__)
        if function is operator.truediv and not reflected:  # That is how torch divides a number.
            other = other.reciprocal()
            return other * number.beside(other, "mul")
        if function is operator.truediv and other.is_cuda:
            return number.dividing(other)
        own = number.beside(other, function.__name__)
        return function(other, own) if reflected else function(own, other)

    return method


def _needing_the_value(use: str) -> Callable[..., NoReturn]:
    return lambda *_, **__: _refuse(use)


# Python looks these up on the class.
for _function in (*_ARITHMETIC, *_COMPARISONS):
    setattr(StepNumber, f"__{_function.__name__}__", _binary(_function, reflected=False))
for _function in _ARITHMETIC:
    setattr(StepNumber, f"__r{_function.__name__}__", _binary(_function, reflected=True))
for _use in _VALUE_USES:
    setattr(StepNumber, f"__{_use}__", _needing_the_value(_use))
# The tracer then sees the tensor among a call's arguments, and so knows that the call varies.
register_tree_node(StepNumber, lambda n: ([n.tensor], None), lambda parts, _: StepNumber(*parts))
