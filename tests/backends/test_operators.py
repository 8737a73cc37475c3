import pytest
import torch
from cores import ROOT, assert_trains_alike, currents, plain_loop, slow
from rows import EXACT, FORWARD_ONLY, FUSED, ON_INTEGERS, ROUNDED, ROWS, SPECIAL, operands, together

import flexsn
from flexsn import FlexSN, FlexSNKernel
from flexsn.testing import assert_matches_reference
from flexsn.trace.composites import COMPOSITES, decompositions

pytestmark = pytest.mark.usefixtures("not_unrolled")

aten = torch.ops.aten
# torch's own vector and scalar code disagree on the sign of a zero from these.
ZERO_OF_EITHER_SIGN = {"minimum", "maximum", "fmin", "fmax", "clamp tensors", "softshrink"}
# On CUDA these take a maximum with 0.0, and the GPU's instruction ranks that above -0.0.
ZERO_OF_EITHER_SIGN_ON_CUDA = ZERO_OF_EITHER_SIGN | {"relu", "relu6"}


def batches(names, size=12):
    names = list(names)
    groups = [names[start : start + size] for start in range(0, len(names), size)]
    if len(groups[-1]) < size:  # Triton takes longer over a few rows than over a dozen.
        groups[-2:] = [groups[-2] + groups[-1]]
    return [pytest.param(group, id=f"{group[0]} to {group[-1]}") for group in groups]


@slow(unless=["float32-add alpha to tanh", "cpu-float32-where to update a selection"])
@pytest.mark.parametrize(
    "names", batches(n for n in EXACT if n not in FORWARD_ONLY) + batches(FUSED | ROUNDED)
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["float32", "float64"])
def test_rows_forward_and_backward(names, dtype, backend):
    inputs = [x for name in names for x in operands(name, dtype=dtype)]
    assert assert_matches_reference(together(names), *inputs, states=[], backend=backend) == 0


@slow(unless=["cpu-masked_fill to cos"])
@pytest.mark.parametrize("names", batches((n for n in ROWS if n not in ON_INTEGERS), 24))
def test_rows_on_special_values(names, backend):
    grid = torch.cartesian_prod(torch.tensor(SPECIAL), torch.tensor(SPECIAL)).T[:, None]
    inputs = [grid[i % 2] for name in names for i in range(ROWS[name].__code__.co_argcount)]
    kernel = FlexSNKernel(together(names), len(inputs), 0, backend=backend, strict=True)
    either_sign = ZERO_OF_EITHER_SIGN_ON_CUDA if grid.is_cuda else ZERO_OF_EITHER_SIGN
    for name, got, want in zip(names, kernel(*inputs), together(names)(*inputs), strict=True):
        tolerance = 0 if name in EXACT else 1e-5
        if name in ("fmod", "remainder", "floor division"):
            # torch's vector fmod gives NaN where the quotient overflows, and its scalar one not.
            want = ROWS[name](*torch.stack(tuple(grid), -1).unbind(-1))  # Strided, so scalar.
        torch.testing.assert_close(
            got,
            want,
            rtol=tolerance,
            atol=tolerance / 10,
            equal_nan=True,
            msg=lambda m: f"{name}: {m}",  # noqa: B023
        )
        if name in EXACT and name not in either_sign:
            zeros = want == 0
            assert torch.equal(got.signbit()[zeros], want.signbit()[zeros]), name


@slow(unless=["cpu"])
def test_rows_that_round_once_are_bit_identical(backend):
    inputs = [x for name in FUSED for x in operands(name, (2, 256))]
    kernel = FlexSNKernel(together(list(FUSED)), len(inputs), 0, backend=backend, strict=True)
    torch.testing.assert_close(kernel(*inputs), together(list(FUSED))(*inputs), rtol=0, atol=0)


@slow
def test_the_tables_have_the_same_keys_and_every_key_has_a_row():
    assert flexsn.FX_TO_C.keys() == flexsn.FX_TO_TRITON.keys() == flexsn.FX_TO_CUDA.keys()
    inputs = [x for name in ROWS for x in operands(name)]
    kernel = FlexSNKernel(together(list(ROWS)), len(inputs), 0, strict=True)
    with torch.no_grad():
        kernel(*inputs)
    ((program, _),) = kernel._cache._executables
    assert {op.__name__ for op in flexsn.FX_TO_C} <= {node.op.name for node in program.nodes}


def test_every_pointwise_operator_is_covered_or_listed_as_left_out():
    covered = {*flexsn.FX_TO_C, *COMPOSITES, *(op.overloadpacket for op in decompositions())}
    fused, left_out = (ROOT / "docs/operators.md").read_text().split("## Between the kernels")
    for full_name in torch._C._dispatch_get_all_op_names():
        namespace, _, rest = full_name.partition("::")
        name, _, overload = rest.partition(".")
        if (
            namespace != "aten"
            or name.startswith(("special_", "_"))
            or name.endswith(("_", "_backward"))
        ):
            continue
        op = getattr(getattr(aten, name), overload or "default")
        if torch.Tag.pointwise in op.tags and not op._schema.is_mutable:
            composite = torch._C._dispatch_has_kernel_for_dispatch_key(
                full_name, "CompositeImplicitAutograd"
            )
            if f"`{name}`" not in left_out:
                assert op.overloadpacket in covered or composite or name == "clone", name
                assert f"`{name}`" in fused, name


@pytest.mark.parametrize("mixes", [False, True])
def test_the_zero_gradient_of_sgn_passes_through_other_operators(mixes):
    def core(x, v):
        h = (v.flip(-1) if mixes else v) * 0.5 + x
        return (h * h - 1).sgn() + h, h

    x = currents(4, 2, 5)
    assert_trains_alike(FlexSN(core, strict=True)(x), plain_loop(core, x)[0], x)
