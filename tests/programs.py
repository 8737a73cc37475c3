"""A Hypothesis strategy for whole cores, as source text so that a failing one can be read."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from cores import fire, gradients
from hypothesis import strategies as st
from inference import assert_matches_in_every_mode
from rows import assigned

from flexsn import FlexSNKernel, testing

# The operands may be of any dtype and size. Whatever could grow without bound, or has a pole, is
# tamed, since a difference in the last bit would grow with it.
EXACT = """
    {0} + {1}; {0} * {1}; f({0}) - f({1}); {0} / (f({1}).abs() + 1); -f({0}); {0} * {c}
    {c} - f({0}); f({0}) / {c}; {0} + {c}; f({0}).abs(); f({0}).relu(); f({0}).sign()
    f({0}) ** 2; {0}.detach()
    torch.maximum({0}, {1}); torch.minimum({0}, {1}); {0}.clamp(-0.5, 1.5); F.leaky_relu(f({0}))
    torch.where({0} > {1}, {2}, {1}); torch.where({0} <= {c}, {c}, {1}); {0}.masked_fill({0} > 0, 1)
    {0} >= {1}; {0} != {c}; ({0} > 0) & ({1} < 1); torch.logical_or({0}, {1}); fire(f({0}) - {c})
    f({0}).floor(); f({0}).round(); f({0}) % 1.5; {0}.double(); {0}.float(); {0}.half().float()
    {0}.bfloat16().float(); f({0}).clamp(-9, 9).long(); f({0}).clamp(0, 9).to(torch.uint8)
    torch.zeros_like({0}); torch.full_like({0}, 2); f({0}).clone().mul_({c}); {0}.clone()
    assigned(wide({0}), wide({1}) > 0, 1); torch.add(f({0}), {1}, alpha=2)
"""
SMOOTH = """
    {0} + {1}; {0} * {c}; f({0}) - f({1}); {0}.tanh() * {1}; {0}.sigmoid(); {0}.sin(); {0}.cos()
    {0}.atan(); {0}.erf(); (-f({0}) ** 2).exp(); (f({0}) ** 2 + 1).log(); (f({0}) ** 2).log1p()
    {0}.tanh().expm1(); (f({0}) ** 2 + 1).sqrt(); (f({0}) ** 2 + 1).rsqrt(); F.softplus(f({0}))
    F.gelu(f({0})); F.silu(f({0})); ({0}.sigmoid() + 0.5) ** {1}.tanh(); {0}.detach(); {0}.asinh()
    torch.lerp(f({0}), f({1}).to(f({0})), 0.3); torch.addcmul(f({0}), {1}.tanh(), {2}.sin())
"""
HALF = """
    {0}.{h}() * {c}; {0}.{h}() + {c}; {c} - {0}.{h}(); {0}.{h}() / {c}; {0}.{h}() * {1}.{h}()
    {0}.{h}() + {1}.{h}(); {0}.{h}() > {c}; {0}.{h}().clamp(max={c}); {0}.{h}() * {1}
"""
# Every value has the shape of a step, whose last size is n. The matrices are m (n by n), up (n by
# 3), down (3 by n) and tall (2n by n).
SHAPED = """
    {0} + {1}; {0} * {c}; {0}.tanh() * {1}; fire({0} - {c}); {0}.detach(); {0}.tanh(); {0} - {1}
    torch.where({0} > {c}, {1}, {2}); {0} * (1 - fire({1} - {c})); {0}.double().float().to({0})
    {0} @ m; {0} @ m.T + {1}; fire({0} - {c}) @ m; F.linear({0}, m, m[0]); ({0} @ up).tanh() @ down
    torch.cat([{0}, {1}], -1) @ tall; (m @ {0}.reshape(-1, n).T).T.flatten().view({0}.shape)
    {0} @ (m * m.T); {0} @ m.clone().fill_diagonal_(0); ({0} @ m[0])[..., None] + {1}
    ({0} @ tall.T)[..., n:]; {0} * ({0} @ tall.T).chunk(2, -1)[0].sigmoid(); {0} * m[-1]
    {0} - {1}.mean({d}, keepdim=True); {0} + {1}.sum({d}, keepdim=True) / 8; {0} * {1}.mean()
    {0} - {1}.amax({d}, keepdim=True); {0} + {1}.min({d}, keepdim=True).values; {0}.softmax({d})
    {0}.cumsum({d}) / 8; {0}.logsumexp({d}, keepdim=True).expand_as({0})
    {0}.sum({d}).unsqueeze({d}).tanh() * {1}
    {0}.roll(1, {d}); {0}.flip({d}); torch.cat([{0}[..., 1:], {1}[..., :1]], -1)
    {0}[..., -1:] * {1}
    torch.cat([{0}[:1], {1}[:-1]]); torch.cat([{0}[..., ::2], {1}[..., 1::2]], -1); {0}[0] + {1}
    torch.stack([{0}, {1}], {d}).sum({d}); torch.stack([{0}, {1}]).unbind()[1]; {0}[None][0]
    {0}.transpose(0, -1).reshape({0}.shape); {0}.flatten().tanh().view({0}.shape)
    F.pad({0}, (1, 0))[..., :-1]; {0}.repeat_interleave(2, -1)[..., :n]
    put({0}, (..., slice(1, 3)), {1}); put({0}, 0, {c}); put({0}, (..., slice(0, None, 2)), {1})
    scaled({0}, (..., -1), {c}); scaled({0}, slice(1, None), {c})
    {0} + torch.randn_like({0}) * {c}; {0} * torch.rand(n); F.dropout({0}, 0.3)
    {0} + torch.randn(()); torch.bernoulli({0}.sigmoid()) * {1}
    torch.normal({0}.detach(), 0.5) + {1}
    {0} + torch.empty_like({0}).uniform_(-1, 1)
"""
FAMILIES = {"exact": EXACT, "smooth": SMOOTH, "half": HALF}


def put(x, index, value):
    x = x.clone()
    x[index] = value[index] if isinstance(value, torch.Tensor) else value
    return x


def scaled(x, index, factor):
    x = x.clone()
    x[index] *= factor
    return x


def rows_of(family):
    return [row.strip() for line in family.strip().splitlines() for row in line.split(";")]


class Case(NamedTuple):
    source: str
    shape: tuple[int, ...]
    inputs: list[tuple[torch.dtype, str]]
    states: list[torch.dtype]
    parameters: list[tuple[tuple[int, ...], torch.dtype]]

    def check(self, backend):
        torch.manual_seed(0)

        def tensor(shape, dtype):
            x = torch.randn(shape) + 0.3
            return (x if dtype.is_floating_point else x.abs().round()).to(dtype)

        zero = torch.zeros(self.shape[1:], dtype=torch.bool)
        names = {"torch": torch, "F": F, "fire": fire, "assigned": assigned}
        names["f"] = lambda x: x if x.is_floating_point() else x.float()
        names["wide"] = lambda x: x + zero
        for index, (shape, dtype) in enumerate(self.parameters):
            names[f"w{index}"] = tensor(shape, dtype).requires_grad_()
        exec(self.source, names)
        inputs = [testing.laid_out(tensor(self.shape, t), layout) for t, layout in self.inputs]
        states = [tensor(self.shape[1:], dtype) for dtype in self.states]
        # A gradient through a half type is rounded to it, at another place in a sum.
        coarse = 3e-2 if any(word in self.source for word in ("half", "bfloat16")) else None
        assert_matches_in_every_mode(
            names["core"], *inputs, states=states, backend=backend, rtol=coarse, atol=coarse
        )


@st.composite
def cases(draw):
    family = draw(st.sampled_from(["exact", "exact", "exact", "smooth", "smooth", "half"]))
    rows = rows_of(FAMILIES[family])
    floats = st.sampled_from([torch.float32, torch.float32, torch.float64])
    shape = draw(testing.shapes(min_steps=1, max_steps=7))
    rows = [row for row in rows if shape[1:] or "assigned" not in row]  # torch reads a 0-d mask.
    inputs = draw(st.lists(st.tuples(testing.dtypes(), testing.layouts()), min_size=1, max_size=2))
    wholes = st.sampled_from([torch.bool, torch.int32]) if family == "exact" else floats
    states = draw(st.lists(floats | wholes, max_size=3))
    broadcast = st.tuples(*(st.sampled_from([1, size]) for size in shape[1:]))
    trailing = st.builds(lambda sizes, skip: sizes[skip:], broadcast, st.integers(0, 2))
    parameters = draw(st.lists(st.tuples(trailing, floats), max_size=2))

    arguments = [f"x{i}" for i in range(len(inputs))] + [f"v{i}" for i in range(len(states))]
    values, lines = [*arguments, *(f"w{i}" for i in range(len(parameters)))], []
    for index in range(draw(st.integers(1, 10))):
        # Counting from the end makes the simplest choice the latest value, so chains are long.
        operands = [values[-1 - draw(st.integers(0, len(values) - 1))] for _ in range(3)]
        number = draw(st.sampled_from([0.3, 1.0, 2.0, -0.7, 3]))
        half = draw(st.sampled_from(["half", "bfloat16"]))
        lines.append(
            f"t{index} = {draw(st.sampled_from(rows)).format(*operands, c=number, h=half)}"
        )
        values.append(f"t{index}")
    latest = st.sampled_from(values[::-1])
    results = [f"wide({draw(latest)})" for _ in range(draw(st.integers(1, 2)))]
    results += [f"wide({draw(latest)}).clamp(-2, 2.0).to({dtype})" for dtype in states]
    body = "".join(f"    {line}\n" for line in [*lines, f"return {', '.join(results)}"])
    return Case(f"def core({', '.join(arguments)}):\n{body}", shape, inputs, states, parameters)


class ShapedCase(NamedTuple):
    source: str
    shape: tuple[int, ...]
    dtype: torch.dtype = torch.float32
    layout: str = "contiguous"

    def check(self, backend):
        torch.manual_seed(0)
        n = self.shape[-1]
        names = {"torch": torch, "F": F, "fire": fire, "put": put, "scaled": scaled, "n": n}
        for name, size in {"m": (n, n), "up": (n, 3), "down": (3, n), "tall": (2 * n, n)}.items():
            names[name] = (torch.randn(size, dtype=self.dtype) / size[0] ** 0.5).requires_grad_()
        exec(self.source, names)
        count = names["core"].__code__.co_argcount
        x = testing.laid_out(torch.randn(self.shape, dtype=self.dtype) + 0.3, self.layout)
        states = [torch.randn(self.shape[1:], dtype=self.dtype) for _ in range(count - 1)]
        assert_matches_in_every_mode(names["core"], x, states=states, backend=backend)
        if self.dtype is torch.float64 and "float()" not in self.source:  # Then nothing flips.
            weights = [names[name] for name in ("m", "up", "down", "tall")]
            self.check_whole_runs(names["core"], x, states, weights, backend)

    def check_whole_runs(self, core, x, states, weights, backend):
        """Without the states' sequences, with a gradient for one result, at two batch sizes."""
        layers = [
            FlexSNKernel(core, backend=name, strict=True, store_state_seqs=False)
            for name in (backend, "torch")
        ]
        wider = [torch.cat([x, x * 0.9], 1), *(torch.cat([s, -s]) for s in states)]
        for used, args in [(0, [x, *states]), (-1, wider if x.dim() > 2 else [x, *states])]:
            args, results = [arg.detach().requires_grad_() for arg in args], []
            for layer in layers:
                torch.manual_seed(1)
                ys = layer(*args)
                y = ys[used] + 0 * args[0].sum()
                results.append((ys, gradients(y, *args, *weights, materialize_grads=True)))
            torch.testing.assert_close(*results)


@st.composite
def shaped_cases(draw):
    batch = draw(st.sampled_from([(3,), (2,), (5,), (1,), (), (2, 3)]))
    shape = (draw(st.sampled_from([3, 7, 1])), *batch, draw(st.sampled_from([5, 3, 17, 1, 16])))
    states = [f"v{i}" for i in range(draw(st.sampled_from([1, 2, 3, 0])))]
    values, lines = ["x", *states], []
    for index in range(draw(st.integers(2, 8))):
        operands = [values[-1 - draw(st.integers(0, len(values) - 1))] for _ in range(3)]
        number, dim = draw(st.sampled_from([0.3, 1.1, -0.7])), draw(st.sampled_from([-1, -1, 0]))
        row = draw(st.sampled_from(rows_of(SHAPED)))
        lines.append(f"t{index} = {row.format(*operands, c=number, d=dim)}")
        values.append(f"t{index}")
    latest = st.sampled_from(values[::-1])
    results = [draw(latest) for _ in range(draw(st.integers(1, 2)))]
    tamed = st.sampled_from(["{}.tanh() + x", "{}", "fire({} + x)"])
    results += [draw(tamed).format(draw(latest)) for _ in states]
    body = "".join(f"    {line}\n" for line in [*lines, f"return {', '.join(results)}"])
    source = f"def core({', '.join(['x', *states])}):\n{body}"
    # Noise in the order of a permuted input falls back.
    noisy = any(word in source for word in ("rand", "dropout", "bernoulli", "normal", "uniform"))
    layout = "contiguous" if noisy else draw(testing.layouts())
    return ShapedCase(source, shape, draw(st.sampled_from([torch.float32, torch.float64])), layout)
