import copy
import json
import pickle
import re

import pytest
import torch
from cores import (
    EXPORT_MODES,
    READS_ARCHIVES,
    ROOT,
    Learnable,
    Unfused,
    assert_trains_alike,
    currents,
    gradients,
    lif,
    plain_loop,
    python,
    python_path,
    slow,
)
from torch import nn

from flexsn import FlexSN, FlexSNKernel, functional, neuron
from flexsn.ir import serialize
from flexsn.runtime import ops


def network():
    return nn.Sequential(
        nn.Linear(4, 5), FlexSN(Learnable(5), strict=True), neuron.LIFNode(1.2, step_mode="m")
    )


def looped(net, x):
    functional.reset_net(net)
    functional.set_backend(net, "torch")
    return net(x)


@slow(unless=["False"])
@pytest.mark.parametrize("strict", EXPORT_MODES)
def test_an_exported_model_takes_any_length_and_batch_and_trains(strict):
    net, auto = network(), torch.export.Dim.DYNAMIC
    with torch.no_grad():
        program = torch.export.export(
            net, (torch.randn(6, 3, 4),), dynamic_shapes=({0: auto, 1: auto},), strict=strict
        )
    assert str(program.graph).count("flexsn.scan") == 2
    x = currents(40, 7, 4)
    assert_trains_alike(program.module()(x * 3), looped(net, x * 3), x)


def test_export_leaves_the_layer_as_it_was():
    net, x = network(), currents(6, 3, 4)
    torch.export.export(net, (x,), strict=False)
    assert net[1].states is None and net[2].v == 0.0
    assert torch.equal(net(x), looped(net, x))


@pytest.mark.parametrize("nested", [False, True])
def test_states_carry_between_the_calls_of_one_export_and_no_further(nested):
    class Twice(neuron.LIFNode):
        def forward(self, x):
            return super().forward(x) + super().forward(x)

    node, x = Twice(step_mode="m"), currents(6, 3, 4)
    net = nn.Sequential(node) if nested else node
    program = torch.export.export(net, (x,), strict=False)
    assert node.v == 0.0
    assert torch.equal(program.module()(x), looped(net, x))


def peeled():
    layer = FlexSN(lif, strict=True)
    layer.states = [torch.zeros(())]
    return layer


UNROLLED = {"fallback": lambda: FlexSN(Unfused(5)), "peeled": peeled, "single": neuron.LIFNode}


@slow(unless=["peeled-False"])
@pytest.mark.parametrize("strict", EXPORT_MODES)
@pytest.mark.parametrize("name", UNROLLED)
def test_a_step_that_is_exported_unrolled_keeps_its_surrogates_gradient(name, strict):
    layer, x = UNROLLED[name](), currents(4, 2, 5)
    reference = copy.deepcopy(layer)
    reference.backend = "torch"
    program = torch.export.export(layer, (x.detach(),), strict=strict)
    assert ("flexsn.scan" in str(program.graph)) == (name == "peeled")
    extreme = torch.tensor([torch.inf, -1e-30, torch.nan, 3e38, 2.0]).expand_as(x)
    for module in (program.module(), program.run_decompositions().module()):
        assert_trains_alike(module(x), copy.deepcopy(reference)(x), x)
        assert torch.equal(module(extreme), copy.deepcopy(reference)(extreme))


LOAD = """
import sys, torch, flexsn
x, want, grad = torch.load(sys.argv[1] + "/expected.pt")
y = torch.export.load(sys.argv[1] + "/model.pt2").module()(x.requires_grad_())
torch.testing.assert_close((y, torch.autograd.grad(y.sum(), x)[0]), (want, grad))
"""


@slow
@pytest.mark.parametrize("compiler", [None, "no-such-compiler"])
def test_a_saved_program_runs_in_a_new_process(tmp_path, compiler):
    net, x = network(), currents(40, 3, 4)
    torch.export.save(torch.export.export(net, (x,), strict=False), tmp_path / "model.pt2")
    y = looped(net, x)
    torch.save((x, y, *torch.autograd.grad(y.sum(), x)), tmp_path / "expected.pt")
    python("-c", LOAD, tmp_path, cwd=tmp_path, PYTHONPATH=python_path([ROOT]), CC=compiler)


@pytest.mark.parametrize("version", [1, 2])
def test_files_of_each_format_still_open(version):
    stored = ROOT / f"tests/stored/format-{version}"
    x, want, grad = torch.load(stored / "expected.pt")
    pickled = torch.load(stored / "model.pt", weights_only=False)
    reloaded = pickle.loads(pickle.dumps(pickled))
    reloaded.load_state_dict(torch.load(stored / "state_dict.pt"))
    exported = [torch.export.load(stored / "model.pt2").module()] if READS_ARCHIVES else []
    for model in (*exported, pickled, reloaded):
        y = model(x.requires_grad_())
        torch.testing.assert_close((y, *torch.autograd.grad(y.sum(), x)), (want, grad))


def test_a_pickle_from_a_newer_release_says_so():
    state = {**FlexSN(lif).__getstate__(), "_format": 99}
    with pytest.raises(ValueError, match=r"format 99.*Upgrade"):
        FlexSN.__new__(FlexSN).__setstate__(state)


@pytest.fixture(scope="module")
def text():
    layer = FlexSN(lif)
    layer(currents(3, 5))
    ((program, _),) = layer._cache._executables
    return serialize.dumps(program)


def altered(text, change):
    """As someone would who also mends the checksum."""
    document = json.loads(text)
    change(document["program"])
    return json.dumps({**document, "checksum": serialize.checksum(document["program"])})


def node(op, field, value):
    return lambda body: next(n for n in body["nodes"] if n[0] == op).__setitem__(field, value)


ALTERATIONS = {
    "operator": node("add", 0, "add(); system"),
    "dtype": node("add", 1, "float32; abort()"),
    "wrong dtype": node("add", 1, "int64"),
    "forward reference": node("add", 2, [0, 999]),
    "operand": node("add", 2, [0, "x"]),
    "arity": node("add", 2, [0]),
    "constant": node("constant", 3, "1.0f); abort(); (0"),
    "constant of another type": node("constant", 3, 1.0),
    "result": lambda body: body.update(results=[-1, 2]),
    "count": lambda body: body.update(num_states=7),
    "name": lambda body: body.update(names=[["x"], "v"]),
    "field": lambda body: body.pop("operands"),
}


@pytest.mark.parametrize("change", ALTERATIONS.values(), ids=ALTERATIONS)
def test_an_altered_program_is_refused_before_any_source_is_made(text, change, builds):
    with pytest.raises(ValueError, match="not a valid flexsn program"):
        ops.scan(altered(text, change), "cpu", [torch.ones(3, 5), torch.ones(5)], [False] * 2)
    assert not builds


def test_a_damaged_program_says_what_is_wrong(text):
    damages = {
        "Expecting|Unterminated": text[:-40],
        "checksum": text.replace('"2.0"', '"3.0"'),
        "format 3": text.replace('"format":1', '"format":3'),
        "not of format 2": text.replace('"format":1', '"format":2'),
    }
    for message, damaged in damages.items():
        with pytest.raises(ValueError, match=message):
            ops.scan(damaged, "cpu", [torch.ones(3, 5), torch.ones(5)], [False] * 2)


def test_tensors_that_do_not_fit_the_program_never_reach_a_kernel(text):
    x, v = torch.ones(3, 5), torch.ones(5)
    with pytest.raises(ValueError, match="expects tensors of"):
        ops.scan(text, "cpu", [x.half(), v], [False] * 2)
    kept = ops.scan(text, "cpu", [x, v], [True] * 2)[2:]
    with pytest.raises(ValueError, match="`grad_out0` is"):
        ops.scan_backward(text, "cpu", [x, v, *kept, x[:1]], [True] * 2, [True, False])


@slow(unless=["cpu", "triton"])
@pytest.mark.parametrize(
    "words",
    ['*/ BOOM\n#error BOOM\r"""\x00BOOM', "BOOM \\", "BOOM ??/", "ρ\u2028BOOM\x0cBOOM"],  # noqa: RUF001
    ids=repr,
)
def test_names_and_source_lines_stay_comments(text, words, backend, builds):
    def change(body):
        body.update(names=[words, words], sources=[words] * len(body["nodes"]))

    x, v = currents(3, 5), currents(5)
    got = ops.scan(altered(text, change), backend, [x, v], [True] * 2)[0]
    assert_trains_alike(got, plain_loop(lif, x, states=[v])[0], x, v)
    for source in builds:
        assert source.isascii() and "BOOM" not in re.sub(r"(?m)^ *(//|# ).*", "", source)


@slow(unless=["cpu", "triton"])
def test_arguments_may_be_named_like_anything_in_generated_code(backend):
    def core(t, j, float, tl, rows, cast, x_row, x, exp_f32, BLOCK, ρ):
        steps = (t + j * float - tl * rows + cast).exp() + x_row * x + exp_f32 * BLOCK
        return steps, ρ + steps

    args = [torch.rand(3, 5, requires_grad=True) for _ in range(10)]
    got = FlexSNKernel(core, 10, backend=backend, strict=True)(*args, torch.zeros(5))[1]
    want = plain_loop(core, *args)[1]
    torch.testing.assert_close((got, gradients(got, *args)), (want, gradients(want, *args)))
