"""A Hypothesis strategy for whole cores, as source text so that a failing one can be read."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from cores import fire
from hypothesis import strategies as st
from rows import assigned

from flexsn import testing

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
FAMILIES = {"exact": EXACT, "smooth": SMOOTH, "half": HALF}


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
        testing.assert_matches_reference(
            names["core"], *inputs, states=states, backend=backend, rtol=coarse, atol=coarse
        )


@st.composite
def cases(draw):
    family = draw(st.sampled_from(["exact", "exact", "exact", "smooth", "smooth", "half"]))
    rows = [
        row.strip() for line in FAMILIES[family].strip().splitlines() for row in line.split(";")
    ]
    floats = st.sampled_from([torch.float32, torch.float32, torch.float64])
    shape = draw(testing.shapes(min_steps=1, max_steps=4))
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
