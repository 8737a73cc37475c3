"""Triton's binaries, and its choice of device. The folder gpu executes what it compiles."""

from unittest import mock

import pytest
import torch
from cores import python, slow
from targets import TARGETS

from flexsn import neuron
from flexsn.backends.triton import launch

COMPILE = """
import sys, torch
from targets import compiling_for
from cores import Learnable, Recurrent, currents, lif, refractory
from flexsn import FlexSN
from rows import ROWS

def of_rows(rows):
    return lambda a, b: [row(*(a, b, a)[: row.__code__.co_argcount]) for row in rows]

target = sys.argv[1]
with compiling_for(target) as binaries:
    for core, shape in [(lif, (1, 1)), (Learnable(3, 1), (5, 2, 3, 8)), (Learnable(), (5, 7))]:
        x = currents(*shape).half().transpose(0, 1)
        FlexSN(core, backend="triton", strict=True)(x).sum().backward()
    layer = FlexSN(refractory, backend="triton", strict=True)
    layer.states = [torch.zeros(9), torch.zeros(9, dtype=torch.uint8)]
    layer(currents(3, 9).bfloat16())[0].sum().backward()
    rows = list(ROWS.values())
    jobs = [(rows[start::6], torch.float32) for start in range(6)]
    jobs += [([ROWS[n] for n in ("div", "sqrt", "sigmoid", "lerp", "round")], torch.float64)]
    for some, dtype in jobs:
        with torch.no_grad():  # With more than one step, the kernel would hold each row four times.
            FlexSN(of_rows(some), backend="triton", strict=True)(*torch.ones(2, 1, 5, dtype=dtype))
    before = len(binaries)
    FlexSN(Recurrent(128), backend="triton", strict=True)(currents(3, 20, 128)).sum().backward()
cycles = [binary for binary in binaries[before:] if binary.name == "cycle"]
assert len(cycles) >= 2 and not any("tf32" in binary.asm.get("ptx", "") for binary in cycles)
for binary in binaries:
    assert binary.asm["hsaco" if target.startswith("gfx") else "cubin"][:4] == b"\\x7fELF"
print(before)
"""


@slow
@pytest.mark.parametrize("target", TARGETS)
def test_the_source_compiles_to_a_binary(target):
    assert int(python("-c", COMPILE, target, TRITON_INTERPRET=None)) == 17


ON_AMD = """
import re, torch
from cores import lif
from flexsn import FlexSN
from targets import compiling_for
from triton.backends import backends

amd = backends["amd"].compiler
amd.hash, amd.make_hsaco = lambda _: "", lambda *_: b""  # Triton 3.3 has no linker.
x = torch.empty(9, 1000, 1001, requires_grad=True)
with compiling_for("gfx942") as binaries:
    FlexSN(lif, backend="triton", strict=True)(x).backward(x.detach())
for binary in binaries:
    found = re.findall(r"(?:global|buffer)_(?:load|store)_(\\w+)", binary.asm["amdgcn"])
    print(found.count("dwordx4") >= 12, len(found) - found.count("dwordx4") <= 1)
"""


@slow
def test_gfx942_gets_128_bit_accesses_for_all_but_the_uniform_initial_state(tmp_path):
    assert (
        python("-c", ON_AMD, TRITON_INTERPRET=None, TRITON_CACHE_DIR=tmp_path).split()
        == ["True"] * 4
    )


def test_it_launches_on_the_tensors_own_device():
    function, module, entered = mock.MagicMock(), mock.MagicMock(), []
    guard = module.device.return_value
    function[(1,)].side_effect = lambda *a, **k: entered.append(
        guard.__enter__.call_count - guard.__exit__.call_count
    )
    with mock.patch.object(torch, "get_device_module", lambda device: module):
        launch.Starter(function, torch.device("cuda:3"), 1)([])
    module.device.assert_called_with(torch.device("cuda:3"))
    assert entered == [1]


WITHOUT = """
import sys
if sys.argv[1] == "absent":
    sys.modules["triton"] = None
import torch, pytest
from cores import lif
from flexsn import FlexSN
assert FlexSN(lif, strict=True)(torch.full((2, 3), 3.0)).all()
with pytest.raises(ValueError, match="'auto'.*'torch'.*TRITON_INTERPRET=1"):
    FlexSN(lif, backend="triton")(torch.ones(2, 3))
"""


@slow
@pytest.mark.parametrize("triton", ["absent", "present"])
def test_cpu_tensors_without_the_interpreter_get_the_choices(triton):
    python("-c", WITHOUT, triton, TRITON_INTERPRET=None)


def test_a_gpu_layer_is_explained_after_a_call_on_meta_tensors():
    node = neuron.LIFNode(step_mode="m", backend="cuda")
    assert "not been called" in node.explain()
    node(torch.empty(9, 5, device="meta"))
    assert "KERNEL forward(" in node.explain()
