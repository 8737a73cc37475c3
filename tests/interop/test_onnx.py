"""`torch.onnx.export` gives a layer one `Loop` or `Scan`, with the plain loop's results."""

import copy
import functools
import inspect
import itertools
import sys

import nir
import numpy as np
import onnx
import onnx_ir
import onnxruntime
import pytest
import torch
import torch.nn.functional as F
from cores import Learnable, Recurrent, lif, plain_loop, python, slow, two_input
from rows import EXACT, ON_INTEGERS, ROWS, SPECIAL, operands
from torch import nn

from flexsn import FX_TO_C, FlexSN, FlexSNKernel, functional, neuron, surrogate
from flexsn.backends.statements import arities
from flexsn.host.private_torch import EXPORT_RESTORES
from flexsn.interop.onnx import calls
from flexsn.interop.onnx.calls import REWRITES
from flexsn.interop.onnx.control_flow import step
from flexsn.interop.onnx.writer import NodeWriter, argument, typed
from flexsn.ir import serialize
from flexsn.ir.ops import AtenCall
from flexsn.nir import from_nir

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FREE = torch.export.Dim.DYNAMIC
SIZES = [(5, 3), (1, 1), (1, 4), (40, 2)]


class Model(nn.Module):
    def __init__(self, function, *modules):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(modules)

    def forward(self, inputs):
        return self.function(*self.parts, *inputs)


def called(layer):
    return Model(lambda layer, *inputs: layer(*inputs), layer)


def exported(model, inputs, dims=(0, 1), free=FREE, **options):
    shapes = ([dict.fromkeys(dims, free) for _ in inputs],)
    options |= {"dynamic_shapes": shapes, "dynamo": True, "verbose": False}
    return torch.onnx.export(model.eval(), (list(inputs),), **options).model_proto


def runner(proto):
    onnx.checker.check_model(proto, full_check=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    session = onnxruntime.InferenceSession(
        proto.SerializeToString(), options, providers=["CPUExecutionProvider"]
    )

    def run(*inputs):
        feed = {i.name: x.numpy() for i, x in zip(session.get_inputs(), inputs, strict=True)}
        return [torch.from_numpy(y) for y in session.run(None, feed)]

    return run


def looped(model, inputs):
    model = copy.deepcopy(model)
    functional.reset_net(model)
    functional.set_backend(model, "torch")
    with torch.no_grad():
        results = model(inputs)
    return [results] if isinstance(results, torch.Tensor) else list(results)


def drive(*shape, dtype=torch.float32):
    return torch.randn(shape, dtype=dtype) * 1.5 + 0.7


def kinds(graph):
    inner = [a.g for node in graph.node for a in node.attribute if a.HasField("g")]
    return [node.op_type for node in graph.node] + [kind for g in inner for kind in kinds(g)]


def assert_exports(model, *shapes, dtype=torch.float32, loops=1, oracle=None, **options):
    """Each shape is that of an input, without the length and the batch."""
    example = [drive(6, 3, *shape, dtype=dtype) for shape in shapes]
    for dims, sizes in (((0, 1), SIZES), ((1,), [(6, 2)])):
        proto = exported(model, example, dims, **options)
        found = kinds(proto.graph)
        assert found.count("Loop") + found.count("Scan") == loops
        assert ("Loop" in found) == (0 in dims)
        if not EXPORT_RESTORES:
            functional.reset_net(model)
        run = runner(proto)
        for size in sizes:
            inputs = [drive(*size, *shape, dtype=dtype) for shape in shapes]
            want = oracle(*inputs) if oracle else looped(model, inputs)
            torch.testing.assert_close(run(*inputs), want)
        assert all(y.any() for y in want)


def refusal(model, *inputs):
    with pytest.raises(torch.onnx.OnnxExporterError) as caught:
        exported(model, inputs)
    error = caught.value
    while not isinstance(error, NotImplementedError):
        error = error.__cause__
        assert error is not None, caught.value
    assert str(error) in str(caught.value)
    return str(error)


def test_a_network_exports_with_no_options_and_its_size_does_not_depend_on_the_length():
    net = nn.Sequential(nn.Linear(4, 8), neuron.LIFNode(step_mode="m"), FlexSN(lif)).eval()
    graphs = []
    for x in (drive(3, 2, 4) * 9, drive(300, 2, 4) * 9):
        proto = torch.onnx.export(net, (x,), dynamo=True).model_proto
        torch.testing.assert_close(runner(proto)(x), looped(called(net), [x]), rtol=0, atol=0)
        graphs.append(kinds(proto.graph))
    assert graphs[0] == graphs[1] and graphs[0].count("Scan") == 2


@slow
def test_stock_neurons():
    names = [name for name in neuron.__all__ if name.endswith("Node") and name != "BaseNode"]
    layers = [getattr(neuron, name)(step_mode="m") for name in names]
    model = Model(lambda *args: [layer(args[-1] * 9) for layer in args[:-1]], *layers)
    assert_exports(model, (7,), loops=len(layers))


@slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_recurrent_layers_and_parameters(dtype):
    net = nn.Sequential(
        nn.Linear(4, 8),
        neuron.Recurrent(neuron.LIFNode(v_threshold=0.3, step_mode="m"), 8),
        FlexSN(Recurrent(8), strict=True),
        FlexSN(Learnable(8), strict=True),
    )
    assert_exports(called(net.to(dtype)), (4,), dtype=dtype, loops=4)  # See docs/onnx.md.


@slow
def test_several_inputs_states_and_outputs():
    def forward(kernel, x, y):
        return kernel(x, y, torch.zeros_like(x[0]), x[0] * 0.1)

    assert_exports(Model(forward, FlexSNKernel(two_input, 2, 2, strict=True)), (5,), (5,))


@slow
def test_inputs_and_states_that_broadcast():
    kernel = FlexSNKernel(lambda x, y, v: (y * 2 + 0 * x, v * 0.5 + x + y), 2, 1, strict=True)
    model = Model(lambda kernel, x, y: kernel(x, y, torch.ones(5)), kernel)
    run = runner(exported(model, [drive(6, 3, 5), drive(6, 3, 1)], dims=[0]))
    for steps in (1, 9):
        inputs = [drive(steps, 3, 5), drive(steps, 3, 1)]
        torch.testing.assert_close(run(*inputs), looped(model, inputs))


def refractory(x, v, wait, fired):
    v = torch.where(fired, 0.0, v) + x.masked_fill(wait > 0, 0.0)
    fired = v >= 1.0
    return fired, v, torch.where(fired, 3, wait - (wait > 0).to(wait.dtype)), fired


@slow
@pytest.mark.parametrize("dtype", [torch.uint8, torch.int64], ids=str)
def test_integer_and_boolean_states(dtype):
    def forward(kernel, x):
        zeros = [torch.zeros_like(x[0], dtype=each) for each in (x.dtype, dtype, torch.bool)]
        return kernel(x, *zeros)

    assert_exports(Model(forward, FlexSNKernel(refractory, strict=True)), (9,))


@slow
def test_a_first_step_that_changes_the_type_of_a_state():
    layer = FlexSN(lambda x, count: (x * count, count.int() + (x > 0)), strict=True)
    assert_exports(called(layer), (4,))


@slow
def test_half_inputs():
    assert_exports(called(FlexSN(lif, strict=True)), (64,), dtype=torch.float16)


@slow
@pytest.mark.parametrize("dims", [(0, 1), ()], ids=["free", "fixed"])
def test_numbers_next_to_zero_and_one_survive_the_optimiser(dims):
    leak = torch.tensor(0.999999)
    core = lambda x: (x + 1e-9, x * 0.999998, x * leak, x / 1.000002, 1 / (x + 3) * x)  # noqa: E731
    x = drive(2, 3, 50) * 1e-8
    got = runner(exported(called(FlexSNKernel(core, strict=True)), [x], dims))(x)
    torch.testing.assert_close(got, core(x), rtol=0, atol=0)


class Cell(nn.Module):
    def __init__(self, step, module=None):
        super().__init__()
        self.step, self.module = step, module

    def forward(self, x, h, c):
        return self.step(self.module, x, h, c)


def gru(cell, x, h, c):
    return (h := cell(x, h)), h, c


def lstm(cell, x, h, c):
    h, c = cell(x, (h, c))
    return h, h, c


def views(_, x, h, c):
    h = torch.cat([h[:, 2:], x[:, :2]], 1) * 0.5 + x.reshape(-1, 2, 3).transpose(1, 2).flatten(1)
    return h[:, 1], h, c + 1


def reductions(_, x, h, c):
    h = (x + h).softmax(1) - h.sum(0) * 0.1 + c.max(1, keepdim=True).values * 0.1
    return h.sum() + h.var(1), h, x[:, ::2].repeat(1, 2)


def convolution(conv, x, h, c):
    h = torch.tanh(conv(h) + x)
    return F.max_pool2d(h, 2), h, c


SHAPED = {
    "gru": lambda: (Cell(gru, nn.GRUCell(6, 6)), (6,)),
    "lstm": lambda: (Cell(lstm, nn.LSTMCell(6, 6)), (6,)),
    "views": lambda: (Cell(views), (6,)),
    "reductions": lambda: (Cell(reductions), (6,)),
    "convolution": lambda: (Cell(convolution, nn.Conv2d(2, 2, 3, padding=1)), (2, 4, 4)),
}


@slow
@pytest.mark.parametrize("name", SHAPED)
def test_steps_that_mix_neurons(name):
    core, shape = SHAPED[name]()
    layer = FlexSN(core, 1, 2, strict=True)
    assert_exports(called(layer), shape, oracle=lambda x: plain_loop(core, x, states=2)[:1])


POOLS = {
    "divisor": [lambda x: F.avg_pool2d(x, (3, 2), 2, 1, True, divisor_override=3)],
    "others": [
        lambda x: F.avg_pool2d(x, 3, 2, 1, ceil_mode=True),
        lambda x: F.avg_pool2d(x, 3, 2, 1, count_include_pad=False),
        lambda x: F.avg_pool1d(x[:, 0], 2, 2, 1, True, False),
        lambda x: F.avg_pool3d(x[:, None], 2, (1, 2, 3), divisor_override=1),
        lambda x: F.max_pool2d(x, 2, 2, 1, ceil_mode=True),
        lambda x: F.interpolate(x, scale_factor=2, mode="bilinear"),
    ],
}


@slow
@pytest.mark.parametrize("name", POOLS)
def test_pooling_keeps_its_arguments(name):
    def core(x, v):
        v = v + x
        return *[pool(v) for pool in POOLS[name]], v

    assert_exports(called(FlexSN(core, strict=True)), (2, 6, 5))


@pytest.mark.parametrize("dims", [2, 3])
def test_the_rewritten_pooling_is_torchs(dims):
    pool = getattr(torch.ops.aten, f"avg_pool{dims}d").default
    x, flags = drive(2, *(7, 4, 5)[:dims]), [False, True]
    kernels = [[2], [3], [4, 2, 3][:dims]]
    for args in itertools.product(
        kernels, [[], [1], [2], [3]], [[0], [1]], flags, flags, [None, -3]
    ):
        torch.testing.assert_close(REWRITES[pool](x, *args), pool(x, *args))


def pooling_graph():
    """Sum pooling, a delay for each channel, and neurons without leak."""

    def full(value):
        return np.full((2, 2, 2), value)

    nodes = {
        "input": nir.Input(np.array([2, 4, 6])),
        "pool": nir.SumPool2d(np.array([2, 3]), np.array([2, 3]), np.array([0, 0])),
        "delay": nir.Delay(full(1.0) * [[[0]], [[2]]]),
        "lif": nir.LIF(full(np.inf), full(np.inf), full(0.0), full(6.0)),
        "output": nir.Output(np.array([2, 2, 2])),
    }
    names = list(nodes)
    return nir.NIRGraph(nodes, list(zip(names, names[1:], strict=False)), type_check=False)


@slow
def test_a_nir_graph_with_sum_pooling():
    model, twin = (called(from_nir(pooling_graph(), dt=1, strict=True)) for _ in range(2))
    assert_exports(model, (2, 4, 6), oracle=lambda x: looped(twin, [x]))


@slow
def test_layers_that_share_a_module_stay_loops_and_can_be_copied_afterwards():
    """The neurons of an import share their spike function too."""
    ones, fire = np.ones(3), surrogate.ATan()
    nodes = [nir.Linear(np.eye(3, 4)), nir.IF(ones, ones), nir.Threshold(ones / 2)]
    stock = [neuron.IFNode(surrogate_function=fire, step_mode="m", strict=True) for _ in range(2)]
    net = nn.Sequential(from_nir(nir.NIRGraph.from_list(*nodes), dt=1, strict=True), *stock)
    assert_exports(called(net), (4,), loops=3)


@slow(unless=["False"])
@pytest.mark.parametrize("dynamo", [False, True])
def test_nirs_sum_pooling_holds_when_torch_unrolls_it(dynamo, tmp_path):
    model, x = called(from_nir(pooling_graph(), dt=1)), drive(3, 2, 2, 4, 6)
    functional.set_backend(model, "torch")
    want, path = looped(model, [x]), str(tmp_path / "net.onnx")
    torch.onnx.export(model.eval(), ([x],), path, dynamo=dynamo)
    assert want[0].any()
    torch.testing.assert_close(runner(onnx.load(path))(x), want)


MISTRANSLATED = {
    "scale": lambda x: F.interpolate(x, scale_factor=1.7, mode="bilinear"),
    "antialias": lambda x: F.interpolate(x, (2, 3), mode="bilinear", antialias=True),
    "mean": lambda x: x.scatter_reduce(2, torch.zeros_like(x, dtype=torch.long), x, "mean"),
}


@slow
@pytest.mark.parametrize(
    ("name", "has_runtime"), [*((name, True) for name in MISTRANSLATED), ("scale", False)]
)
def test_an_argument_that_torch_drops_gives_no_wrong_model(name, has_runtime, monkeypatch):
    """Torch 2.13 drops each of these. A release that keeps one may export it."""
    if not has_runtime:
        monkeypatch.setitem(sys.modules, "onnxruntime", None)
    function, x = MISTRANSLATED[name], drive(3, 2, 2, 4, 7)
    model = called(FlexSNKernel(lambda x: (function(x),), 1, 0, strict=True))
    try:
        proto = exported(model, [x], dims=[0])
    except torch.onnx.OnnxExporterError as error:
        assert "torch's translation gives other values.\n  test_onnx.py:" in str(error)
    else:
        torch.testing.assert_close(runner(proto)(x), looped(model, [x]))


def test_the_trial_finds_a_dropped_divisor():
    """The model averages, as torch's translation does whatever the divisor."""
    g, x = NodeWriter([], 18), argument("x", torch.float32, (None,) * 4)
    y = typed(g.AveragePool(x, kernel_shape=[2, 2], strides=[2, 2]), torch.float32, (None,) * 4)
    graph = onnx_ir.Graph([x], [y], nodes=g.nodes, opset_imports={"": 18}, name="pool")
    model, node = (
        onnx_ir.Model(graph, ir_version=10),
        AtenCall(torch.ops.aten.avg_pool2d.default),
    )
    inputs = calls.samples([(2, 1, 4, 4)], [torch.float32])
    for divisor in (None, 1, 4):
        pool = functools.partial(F.avg_pool2d, *inputs, 2, divisor_override=divisor)
        assert calls.differs(node, model, pool, inputs, [0]) == (divisor == 1)


@slow
def test_a_convolution_exports_without_onnx_runtime(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    core, shape = SHAPED["convolution"]()
    assert_exports(called(FlexSN(core, 1, 2, strict=True)), shape)


@slow
def test_multi_step_forward():
    net = nn.Sequential(nn.Linear(4, 8), neuron.IFNode(), nn.Linear(8, 3), neuron.LINode())
    model = Model(lambda net, x: functional.multi_step_forward(x, net, strict=True), net)

    def oracle(x):
        functional.reset_net(twin := copy.deepcopy(net))
        return [torch.stack([twin(row) for row in x])]

    assert_exports(model, (4,), loops=2, oracle=oracle)


@slow
def test_a_saved_program_and_a_later_operator_set(tmp_path):
    model, x = called(FlexSN(Recurrent(4), strict=True)), drive(6, 3, 4)
    program = torch.export.export(
        model, ([x],), dynamic_shapes=([{0: FREE, 1: FREE}],), strict=False
    )
    torch.export.save(program, tmp_path / "net.pt2")
    loaded = torch.export.load(tmp_path / "net.pt2")
    run = runner(torch.onnx.export(loaded, dynamo=True, opset_version=21).model_proto)
    torch.testing.assert_close(run(x := drive(9, 2, 4)), looped(model, [x]))


# The rows that are refused, and the operator that the error names.
REFUSED = {name: name for name in ("nextafter", "gcd", "erfc", "erfinv", "lgamma")}
REFUSED |= {"lcm": "gcd", "integer power": "pow"}
SINGLE_ONLY = "tan asin acos atan sinh cosh asinh acosh atanh erf atan2"
REFUSED_DOUBLES = REFUSED | {name: name for name in SINGLE_ONLY.split()} | {"gelu": "erf"}


def row(name, *values):
    given = dict(zip("abpu", values, strict=True))
    return ROWS[name](*(given[each] for each in inspect.signature(ROWS[name]).parameters))


def rows_model(names):
    core = lambda a, b, p, u: tuple(row(name, a, b, p, u) for name in names)  # noqa: E731
    return called(FlexSNKernel(core, 4, 0, strict=True))


def ordinary(dtype):
    shape = (1, len(SPECIAL) ** 2)
    return [*operands("addcmul", shape, dtype), *operands("asin", shape, dtype)]


@slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("part", range(3))
def test_every_other_row_is_right(part, dtype):
    names = [n for n in ROWS if n not in (REFUSED if dtype is torch.float32 else REFUSED_DOUBLES)]
    names = names[part::3]
    run = runner(exported(rows_model(names), inputs := ordinary(dtype), dims=()))
    i, j = torch.cartesian_prod(*[torch.arange(len(SPECIAL))] * 2).T[:, None]
    special = [torch.tensor(SPECIAL, dtype=dtype)[k % len(SPECIAL)] for k in (i, j, i + j, i - j)]
    for given in (inputs, special):
        # Torch's vector fmod gives NaN where the quotient overflows, and its scalar one not.
        strided = [torch.stack([x, x], -1)[..., 0] for x in given]
        for name, got in zip(names, run(*given), strict=True):
            if given is inputs or name not in ON_INTEGERS:
                error = 0 if name in EXACT else 16 * torch.finfo(got.dtype).eps
                limits = {"rtol": error, "atol": error, "equal_nan": True}
                torch.testing.assert_close({name: got}, {name: row(name, *strided)}, **limits)


@slow
def test_small_results_keep_their_digits_and_whole_logarithms_are_exact():
    def core(x, n):
        return x.expm1(), x.log1p(), torch.sigmoid(-n), (2**n).log2().floor(), n.exp2()

    inputs = [torch.logspace(-30, 1, 60)[None], torch.arange(60.0)[None]]
    got = runner(exported(called(FlexSNKernel(core, 2, 0, strict=True)), inputs, dims=()))(*inputs)
    torch.testing.assert_close(got, core(*inputs), rtol=1e-6, atol=0)


@slow
@pytest.mark.parametrize("name", REFUSED_DOUBLES)
def test_a_refused_row_is_named(name):
    inputs = ordinary(torch.float32 if name in REFUSED else torch.float64)
    graph = torch.export.export(rows_model([name]), (inputs,), strict=False).graph
    (scan,) = graph.find_nodes(op="call_function", target=torch.ops.flexsn.scan.default)
    program = serialize.loads(scan.args[0], arities(FX_TO_C))
    given = {index: argument("x", inputs[0].dtype) for index in program.operands}
    with pytest.raises(NotImplementedError, match=rf"aten.{REFUSED_DOUBLES[name]}\b.*\n  rows.py:"):
        step(NodeWriter([], 18), program, given, argument("batch", torch.int64))


LACKING = {
    "aten.lgamma": lambda x, v: (v, torch.lgamma(x.detach()) + v),
    "aten.normal_": lambda x, v: (v, torch.randn_like(x) + v),
    "aten.special_zeta": lambda x, v: (v, torch.special.zeta(x.detach(), 2.0) + v),
}


@slow
@pytest.mark.parametrize("name", LACKING)
def test_an_error_names_the_operator_and_the_line(name):
    message = refusal(called(FlexSN(LACKING[name], strict=True)), drive(3, 2, 4))
    assert name in message and "test_onnx.py:" in message and f'"{name}": lambda' in message


def assert_only_its_own_length(proto, model, steps):
    run = runner(proto)
    torch.testing.assert_close(run(x := drive(steps, 3, 4)), looped(model, [x]))
    for other in (steps - 1, steps + 1, 2 * steps):
        with pytest.raises(Exception, match="ONNXRuntimeError"):
            run(drive(other, 3, 4))


def counting(x, v):
    counting.calls = getattr(counting, "calls", 0) + 1
    return lif(x, v)


@slow
@pytest.mark.parametrize("backend_name", ["auto", "torch"])
def test_a_core_that_falls_back_is_unrolled_for_one_length(backend_name):
    model = called(FlexSN(counting, backend=backend_name))
    proto = exported(model, [drive(4, 3, 4)], free=torch.export.Dim.AUTO)
    assert {"Loop", "Scan"}.isdisjoint(kinds(proto.graph))
    assert_only_its_own_length(proto, model, 4)


@slow
def test_a_masked_division_by_zero():
    def core(x, v):
        n, d = (x * 9).int(), x.int()
        n[d != 0] = n[d != 0] // d[d != 0]
        return n, v

    assert_exports(called(FlexSN(core, strict=True)), (8,))


@slow
def test_a_core_that_asks_for_the_batch_size_refuses_any_other():
    model = called(FlexSN(lambda x, v: (v, v + x / len(x)), strict=True))
    run = runner(exported(model, [drive(4, 3, 4)], free=torch.export.Dim.AUTO))
    torch.testing.assert_close(run(x := drive(9, 3, 4)), looped(model, [x]))
    with pytest.raises(Exception, match="ONNXRuntimeError"):
        run(drive(9, 5, 4))


@pytest.mark.parametrize("steps", [1, 4])
def test_the_older_exporter_unrolls_for_one_length(steps, tmp_path):
    model, path = called(FlexSN(lif)), str(tmp_path / "net.onnx")
    options = {"input_names": ["x"], "dynamic_axes": {"x": {0: "T"}}, "dynamo": False}
    torch.onnx.export(model, ([drive(steps, 3, 4)],), path, **options)
    assert_only_its_own_length(onnx.load(path), model, steps)


@slow
def test_importing_flexsn_imports_nothing_of_onnx():
    assert (
        python("-c", "import sys, flexsn; print(*(m for m in sys.modules if m[:4] == 'onnx'))")
        == "\n"
    )
