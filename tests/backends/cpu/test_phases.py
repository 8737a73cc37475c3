"""A kernel over rows hands carries on by swapping their memory, and reads long slices in place."""

import pytest
import torch
from cores import currents, fire, gradients, plain_loop, slow
from spared import on_grid
from torch.testing import assert_close

from flexsn import FlexSNKernel
from flexsn.backends.cpu import phases, products

WIDTH = 128


@pytest.fixture
def kinds(monkeypatch):
    """The kinds of phases in the kernels that the test builds."""
    seen = set()

    def spy(plan):
        seen.update(map(type, found := phases.phases_of(plan)))
        return found

    monkeypatch.setattr(products, "phases_of", spy)
    return seen


def check(core, x, w, shapes):
    states = [on_grid(*shape) for shape in shapes]
    before = [state.detach().clone() for state in states]
    got = FlexSNKernel(core, num_states=len(states), strict=True, store_state_seqs=False)(
        x, *states
    )
    y, *sequences = plain_loop(core, x, states=states)
    results = []
    for each in (got, [y, *(sequence[-1] for sequence in sequences)]):
        joined = torch.cat([tensor.flatten() for tensor in each])
        results.append((joined, gradients(joined, x, w, *states)))
    assert_close(*results, rtol=1e-4, atol=1e-4)
    assert_close(states, before, rtol=0, atol=0)


HANDED_ON = {
    "a line": lambda s, a, b, c: (s, a, b),
    "a ring": lambda s, a, b, c: (b, c, a * 0.5 + s),
    "an exchange": lambda s, a, b, c: (b, a, s),
    "a state to two": lambda s, a, b, c: (s, a, a),
    "a result to two": lambda s, a, b, c: (s, s, b),
    "one that stays": lambda s, a, b, c: (a, s, b),
}


@slow(unless=["a line-7-5", "a state to two-7-32"])
@pytest.mark.parametrize("width", [5, 32])
@pytest.mark.parametrize("steps", [1, 2, 7])
@pytest.mark.parametrize("kind", HANDED_ON)
def test_carries_that_take_one_anothers_values(kind, steps, width, kinds):
    w = on_grid(width, width)

    def core(x, a, b, c):
        s = fire(x + (a + 2 * b - c) @ w - 1)
        return s, *HANDED_ON[kind](s, a, b, c)

    check(core, currents(steps, 3, width), w, [(3, width)] * 3)
    assert phases.Swap in kinds


@slow(unless=["128-3"])
@pytest.mark.parametrize("batch", [1, 3, 70])
@pytest.mark.parametrize("width", [96, WIDTH, WIDTH + 8, WIDTH + 32])
def test_a_line_that_shifts_is_read_where_it_lies(width, batch, kinds):
    w, spread = on_grid(width, width), on_grid(5, width).detach()

    def core(x, line):
        s = fire(x + line[:, 0] @ w / 8 - 1)
        return s, torch.cat([line[:, 1:], line[:, :1] * 0], 1) + spread * s[:, None]

    check(core, currents(6, batch, width), w, [(batch, 5, width)])
    assert phases.Part in kinds or width not in (WIDTH, WIDTH + 32)


@slow
def test_slices_that_are_cut_at_different_places_in_one_map(kinds):
    w = on_grid(3 * WIDTH, 3 * WIDTH)

    def core(x, v):
        h = fire(v) @ w / 8
        v = 0.5 * torch.cat([v[:, WIDTH:], h[:, :WIDTH]], 1)
        v = v + torch.cat([h[:, -WIDTH:], h[:, :-WIDTH]], 1) * (x > 1) + x
        return v, v

    check(core, currents(4, 3, 3 * WIDTH), w, [(3, 3 * WIDTH)])
    assert phases.Part in kinds
