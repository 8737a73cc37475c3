"""What cannot compile runs as it is written, with one warning if it is a time loop."""

import functools
import importlib.util
import inspect
import linecache
import re
import traceback

import pytest
import torch
from cores import slow
from loop_oracle import compare, fused_steps, without_c
from spared import operators_in
from torch import nn

import flexsn
from flexsn import FusionError
from flexsn.dispatch import call as compiled_step

T = 6
LAYERS = nn.ModuleList(nn.Linear(3, 3) for _ in range(T)).requires_grad_(False)
REFUSED, QUIET = {}, {}


def refused(cause):
    return lambda function: REFUSED.setdefault(function.__name__, (function, cause))[0]


def quiet(function):
    return QUIET.setdefault(function.__name__, function)


@refused("`break`")
def breaks(x):
    for t in range(T):
        if (v := x[t].sum()) > 1:
            break
    return v, t


@refused("`return`")
def returns(x):
    for now in x:
        return now


@refused("item")
def reads_a_value(x):
    v = 0
    for now in x:
        v = v + now * now.max().item()
    return v


@refused("a module for each step")
def has_modules(x):
    v = x[0]
    for t in range(T):
        v = v + LAYERS[t](x[t])
    return v


@refused("a module for each step")
def threads_its_modules(x):
    v = x[0]
    for t in range(T):
        v = LAYERS[t](v + x[t])
    return v


@refused("a module for each step")
def has_modules_and_one_input(x):
    v = 0
    for i in range(T):
        v = v + LAYERS[i](x)
    return v


@refused("`while`")
def counts_over_one_input(x):
    t, v = 0, 0
    while t < T:
        v, t = 0.5 * v + x, t + 1
    return v


@refused("a comprehension or a generator")
def takes_a_maximum(x):
    return max(x[t].sum() for t in range(T))


@refused("a comprehension or a generator")
def has_two_generators(x):
    return [x[t] * k for t in range(T) for k in (1, 2)]


@refused("`while`")
def counts(x):
    t, v = 0, 0
    while t < T:
        v, t = v + x[t], t + 1
    return v


@refused("not known beforehand")
def iterates(x):
    return [x[t] * 2 for t in iter(range(T))]


@refused("reaches in another way")
def reads_an_alias(x):
    out = torch.zeros_like(x)
    same = out.view(T, 2, 3)
    for t in range(1, T):
        out[t] = same[t - 1] + x[t]
    return out


@refused("reaches in another way")
def counts_by_an_alias(x):
    rows = same = []
    for now in x:
        rows.append(now * 2 if len(same) < 4 else -now)
    return rows


@refused("reaches in another way")
def indexes_what_it_appended(x):
    rows = [x * 1]
    for t in range(T):
        rows.append(x * rows[-1][t])
    return rows


@refused("shares its memory")
def sums_into_its_input(x):
    x = x.clone()
    total = x[2]
    for now in x:
        total += now
    return x


@refused("shares its memory")
def sums_into_a_row_that_it_reads_again(x):
    ring = x[:3].clone()
    total = ring[0]
    for t in range(T):
        total += ring[t % 3]
    return total


@refused("a view of a state")
def writes_through_a_new_view(x):
    first = v = torch.zeros(2, 3)
    for now in x:
        v = v[:]
        v += now
    return first, v


@refused("shares memory")
def collects_what_it_edits(x):
    v, rows = torch.zeros(2, 3), []
    for now in x:
        v += now
        rows.append(v)
    return torch.stack(rows)


@refused("keeps a view")
def collects_views_of_a_ring(x):
    ring, rows = torch.zeros(2, 2, 3), []
    for t in range(T):
        ring[t % 2] = x[t]
        rows.append(ring[t % 2])
    return torch.stack(rows)


@refused("from name to name")
def swaps(x):
    a, b, v = x[0] * 2, x[1] * 2, x[0]
    first = a
    for now in x:
        a, b, v = b, a, v + a * now
    return v, a, first


@refused("closes over")
def closes_over_a_state(x):
    def doubled():
        return 2 * v

    v = x[0]
    for now in x:
        v = doubled() + now
    return v


@refused("it changes `v`")
def shares_a_state_with_a_function(x):
    def integrate(now):
        nonlocal v
        v = v + now

    v, rows = x[0], []
    for now in x:
        integrate(now)
        rows.append(v * 2)
    return torch.stack(rows)


@refused("keeps changing")
def grows(x):
    x = x.repeat(2, 1, 1)
    out = x[:0]
    for now in x:
        out = torch.cat([out, now[None]])
    return out


@refused("the same branches")
def alternates(x):
    v = x[0]
    for t in range(4 * T):
        if int(t**1.5) % 2:  # It has no period.
            v = v * 0.5 + x[0]
    return v


@refused("whether gradients are recorded")
def turns_gradients_over(x):
    v, before = x[0], torch.is_grad_enabled()
    for now in x:
        torch.set_grad_enabled(not before)
        v = v + now
    after = torch.is_grad_enabled()
    torch.set_grad_enabled(before)
    return v, after


def is_late(t):
    return t > 2


@refused("needs its value")
def hides_a_branch(x):
    return torch.stack([x[t] if is_late(t) else -x[t] for t in range(T)])


@slow(unless=["breaks", "reads_a_value", "has_modules", "reads_an_alias"])
@pytest.mark.parametrize(("function", "cause"), REFUSED.values(), ids=REFUSED)
def test_it_runs_as_it_is_written(function, cause, warnings_logged, monkeypatch):
    without_c(monkeypatch)
    x = torch.randn(T, 2, 3)
    compiled = compare(function, x, strict=False, trains=False, probes_memory=True)
    compare(function, x, compiled=compiled, trains=False)
    lines, first = inspect.getsourcelines(function)
    number = first + next(
        i for i, text in enumerate(lines) if re.search("for .* in |while t", text)
    )
    (warning,) = warnings_logged()
    assert warning.startswith(f"The loop at test_staying_in_python.py:{number} runs as a Python")
    assert cause in warning and cause in flexsn.explain(compiled)
    assert len(warning.splitlines()) >= 3  # The cause, the line and the way out.
    with pytest.raises(FusionError, match=cause):
        flexsn.compile(function, strict=True)(x)


@quiet
def layers(x):
    for layer in LAYERS:
        x = layer(x)
    return x


@quiet
def layers_with_their_states(x):
    h = x[0]
    for number in range(T):
        h = LAYERS[number](h + x[number])
    return h


@quiet
def layers_by_name(x):
    for number in range(T):
        x = getattr(LAYERS, f"{number}")(x)
    return x


@quiet
def statistics(x):
    return [each.mean().item() for each in list(x)]


@quiet
def substeps(x):
    for _ in range(2):
        x = x + 0.5 * x.sin()
    return x


@quiet
def first_states(x):
    return [x.new_zeros(size) for size in (1, 2, 3, 4)], [torch.zeros_like(x) for _ in range(T)]


@pytest.mark.parametrize("function", QUIET.values(), ids=QUIET)
def test_it_is_no_time_loop(function, traces, warnings_logged):
    compiled = compare(function, torch.randn(T, 2, 3), strict=False)
    assert not traces and "no time loop" in flexsn.explain(compiled)
    (warning,) = warnings_logged()
    assert "ran without any time loop" in warning


def test_a_loop_around_a_long_one_leaves_that_to_be_compiled(monkeypatch):
    def repeats(x):
        for _ in range(4):
            v, rows = torch.zeros(2), []
            for now in x:
                v = 0.5 * v + now
                rows.append(v)
            x = torch.stack(rows).tanh()
        return x

    without_c(monkeypatch)
    compiled = compare(repeats, torch.randn(40, 2))
    assert [loop.fused_steps for loop in flexsn.explain(compiled).loops] == [0, 40]


@pytest.mark.parametrize("first", [0.0, torch.zeros(2)], ids=["peeled", "traced"])
def test_a_traceback_shows_the_users_line(first, warnings_logged):
    @flexsn.compile
    def misfit(x, v):
        for now in x:
            v = v + now @ torch.ones(5)
        return v

    with pytest.raises(RuntimeError, match="size") as raised:
        misfit(torch.ones(T, 2), first)
    last = traceback.extract_tb(raised.tb)[-1]
    assert (last.filename, last.name) == (__file__, "misfit")
    assert last.line == "v = v + now @ torch.ones(5)"
    assert warnings_logged() == []


def test_an_index_past_the_end_is_pythons_error():
    with pytest.raises(IndexError, match="out of bounds"):
        flexsn.compile(breaks)(torch.zeros(2, 1))

    @flexsn.compile(strict=True)
    def looks_ahead(x):
        return [x[t + 1] * 2 for t in range(len(x))]

    with pytest.raises(IndexError, match="out of bounds"):
        looks_ahead(torch.zeros(T, 1))


SOURCE = """
def total(x):
    v = x[0] * 0
    for t in range(len(x)):
        v = v + x[t] * 2
    return v
"""


def test_a_notebook_cell(monkeypatch):
    without_c(monkeypatch)
    name, namespace = "<ipython-input-3-5e1f>", {"__name__": "__main__"}
    monkeypatch.setitem(linecache.cache, name, (len(SOURCE), None, SOURCE.splitlines(True), name))
    exec(compile(SOURCE, name, "exec"), namespace)
    assert fused_steps(compare(namespace["total"], torch.randn(T, 2))) == T


def test_a_function_without_source(warnings_logged):
    exec(SOURCE, namespace := {})
    compiled = compare(namespace["total"], torch.randn(T, 2), strict=False)
    compiled(torch.randn(T, 2))
    (warning,) = warnings_logged()
    assert "source cannot be read" in warning and "flexsn.scan" in warning
    with pytest.raises(FusionError, match="source"):
        flexsn.compile(namespace["total"], strict=True)(torch.ones(T, 2))


def test_a_file_that_has_changed_since_it_was_imported(tmp_path, warnings_logged):
    (path := tmp_path / "edited.py").write_text(SOURCE)
    spec = importlib.util.spec_from_file_location("edited", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    path.write_text(SOURCE.replace("* 2", "* 3"))
    compare(module.total, torch.randn(T, 2), strict=False)
    assert "has changed" in warnings_logged()[0]


@pytest.mark.parametrize("target", [nn.Linear, 3])
def test_what_cannot_be_compiled_is_refused(target):
    with pytest.raises(TypeError, match="Expected a module, a function or a method"):
        flexsn.compile(target)


@slow
def test_under_torch_compile_it_stays_in_python_too(warnings_logged):
    compiled, x = torch.compile(flexsn.compile(breaks), backend="eager"), torch.randn(T, 2, 3)
    for scale in (1, -1):
        compare(breaks, x * scale, compiled=compiled)
    assert len(warnings_logged()) == 1


def test_a_function_that_looks_at_its_own_names(warnings_logged):
    def lists_its_names(x):
        for t in range(T):
            v = x[t] * 2
        return sorted(locals())

    assert flexsn.compile(lists_its_names)(torch.ones(T)) == ["t", "v", "x"]
    assert "calls `locals`" in warnings_logged()[0]


def with_numbers_and_indices(x):
    v = torch.zeros_like(x[0])
    for t in reversed(range(len(x))):
        v = v + x[t // 2] * 0.9**t
    return v


def with_a_scan(x):
    return flexsn.scan(lambda v, _: (v * 0.5, v), x[0], length=5)[1]


def test_on_a_device_without_kernels_a_loop_makes_no_tensor_of_its_own(
    monkeypatch, warnings_logged
):
    """Apple's `mps`, for one, would refuse the float64 tensor that holds `0.9**t`."""
    monkeypatch.setattr(compiled_step, "resolve", lambda name, device: None)
    x, compiled = torch.randn(6, 3), flexsn.compile(with_numbers_and_indices)
    got, want = (
        operators_in(functools.partial(f, x)) for f in (compiled, with_numbers_and_indices)
    )
    assert got == want
    assert not {"zeros", "clone"} & operators_in(lambda: with_a_scan(x)).keys()
    assert ["no kernels for cpu devices" in each for each in warnings_logged()] == [True] * 2
