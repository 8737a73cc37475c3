"""The ways of writing a time loop that the manual lists."""

import math
from collections import defaultdict, deque, namedtuple

import numpy as np
import torch
from cores import fire

T = 9
State = namedtuple("State", "v s")
FORMS = {}  # By name: a function of `x` of shape [T, 2, 3] and `w`, and how many steps it may peel.


def form(peeled=0):
    def register(function):
        FORMS[function.__name__] = function, peeled
        return function

    return register


def lif(x, v):
    h = 0.5 * v + x
    s = fire(h - 1)
    return s, h * (1 - s)


# Inputs.


@form()
def batch_first(x, w):
    x = x.transpose(0, 1)
    v = s = x.new_zeros(len(x), 3)
    spikes = []
    for t in range(x.shape[1]):
        v = 0.9 * v * (1 - s) + x[:, t] + s @ w
        s = fire(v - 1)
        spikes.append(s)
    return torch.stack(spikes, 1).view(-1), t, v


@form()
def time_last(x, w):
    x, v, rows = x.permute(1, 2, 0), torch.zeros(2, 3), []
    for t in range(x.size(-1)):
        s, v = lif(x[..., t], v)
        rows += [s]
    return torch.stack(rows, dim=-1)


@form()
def enumerate_and_zip(x, w):
    v, rows = torch.zeros(2, 3), []
    for t, (now, gate) in enumerate(zip(x, x.transpose(0, 1).unbind(1), strict=True), start=1):
        v = v + (now * gate.sigmoid() - v) / t
        rows.append(v)
    return torch.cat(rows, 1), t


@form()
def backwards(x, w):
    v = torch.zeros(2, 3)
    for t, now in zip(reversed(range(T)), reversed(x), strict=False):
        v = 0.5 * v + now * x[t]
    return v


@form(peeled=5)
def start_and_step(x, w):
    v = torch.zeros(2, 3)
    for t in range(1, T, 2):
        before = t - 1
        v = 0.5 * v + x[t] - x[before] + x[t // 2, :, 0:1]
    else:
        v = -v
    return v, before


@form()
def windows(x, w):
    x, rows = x.movedim(0, 1), []
    for t in range(T):
        rows.append(x[:, t : t + 1] * 2)
    more = [x[:, t : t + 3].sum(1) for t in range(T - 2)]
    return torch.cat(rows, dim=1), torch.stack(more)


@form()
def the_same_input(x, w):
    image, v, count = x[0], torch.zeros(2, 3), torch.zeros(2, 3)
    alias = count
    for _ in range(T):
        s, v = lif(image @ w, v)
        count += s
    return count / T, alias is count


@form()
def an_output_that_is_wider_than_the_input(x, w):
    gains = x[:, 0, 0]
    return torch.stack([gain * w for gain in gains]), [ramp(w, t) for t in range(T)]


@form()
def a_list_of_inputs(x, w):
    v = torch.zeros(2, 3)
    for now in list(x):
        v = 0.5 * v + now
    return v


@form()
def a_comprehension(x, w):
    t, h = "kept", torch.zeros(2, 3)
    return h + torch.stack([h := torch.tanh(x[t] + h @ w) for t in range(len(x))]), h, t


@form()
def inputs_that_are_edited_afterwards(x, w):
    h, bias, v, rows = x @ w, x[0] * 2, torch.zeros(2, 3), []
    for t in range(T):
        v = torch.tanh(v + h.select(0, t) + bias)
        rows.append(v)
    y = torch.stack(rows)
    h += y
    bias.zero_()
    return h


# Outputs.


@form()
def rows_of_a_tensor(x, w):
    out, marks, v = torch.zeros(2, T, 3), torch.ones(T + 1, 2, 3).double(), torch.zeros(2, 3)
    for t in range(T):
        out[:, t, :], v = lif(x[t], v)
        marks[t + 1] = v[0]
    return out, marks


@form(peeled=1)
def rows_that_are_read_back(x, w):
    out = torch.zeros(T, 2, 3)
    for t in range(1, T):
        out[t] = 0.5 * out[t - 1] + x[t]
        out[t] += out[t - 3]
        out[t, 0].mul_(0.5)
    return out


@form()
def lists_that_are_returned(x, w):
    records, v = {"v": [], "both": []}, torch.zeros(2, 3)
    items = [None] * T
    for t in range(T):
        items[t], v = lif(x[t], v)
        records["v"].append(v)
        records["both"].append((v, v * 2))
    return records, items, v, records["v"][-1] is v


@form(peeled=1)
def a_defaultdict(x, w):
    records = defaultdict(list)
    for now in x:
        records["y"].append(now * 2)
    return records


@form(peeled=1)
def a_running_sum_from_a_number(x, w):
    total, v = 0, 0.0
    for now in x:
        s, v = lif(now, v)
        total += s
    return total


@form(peeled=1)
def the_last_output(x, w):
    v = torch.zeros(2, 3)
    for now in x:
        s, v = lif(now, v)
    return s, now


@form()
def fires_first(x, w):
    v, voltages = torch.zeros(2, 3), []
    for t in range(T):
        voltages.append(v)
        v = (0.9 * v + x[t]) * (1 - fire(v - 1).detach())
    voltages = torch.stack(voltages, dim=1)
    return voltages.sum(0)


@form()
def the_length_of_a_list(x, w):
    rows = []
    for now in x:
        rows.append(now * 2 if len(rows) < 4 else -now)
    return torch.stack(rows)


# The step's number.


@form(peeled=1)
def branches(x, w):
    total, warm_up = torch.zeros(2, 3), 3
    for t in range(T):
        if t == 0:  # noqa: SIM108
            v = x[t] * 2
        else:
            v = 0.5 * v + (x[t + 1] if t < 4 else x[t])
        if t <= warm_up:
            continue
        total = total + v
    return total


@form()
def arithmetic(x, w):
    v, last, gains, decay = torch.zeros(2, 3), torch.zeros(2, 3), [0.5, 2.0, 1.5], 1.0
    for t in range(T):
        decay *= 0.9
        v = v * (t % 2 == 0) + x[t] * math.exp(-t / 3) + gains[t % 3] * w[0] + decay * x[t]
        v = v + (t + 1) / (2 + v * v)
        v = v + np.cos(t) * x[t] + torch.tensor(t / 4).sin()
        last = torch.where(v > 0, t, last)
        last = last.masked_fill(v < -1, t - 1)
    return v, last, decay


def ramp(x, t):
    return x * (0.1 * t + 1)


@form()
def a_number_for_a_function(x, w):
    return torch.stack([ramp(x[t], t) for t in range(T)])


def share(x, t):
    return x * (t / T)


@form()
def divisions_by_the_step(x, w):
    mean, level, rows = torch.zeros_like(x[0]), torch.zeros_like(x[0, 0, 0]), []
    for t in range(T):
        mean = mean + (x[t] - mean) / (t + 1)
        level = level + x[t, 0, 0] / (0.7 * t + 1)
        scaled = torch.div(share(x[t], t), 1.1**t)
        scaled /= t + 3
        rows.append(scaled + (x[t] > 0).long() / (t + 0.3))
    return mean, level, torch.stack(rows)


# Delay lines.


@form(peeled=2)
def a_list_that_is_read_back(x, w):
    spikes, delay, v = [], 2, torch.zeros(2, 3)
    for t in range(T):
        s, v = lif(x[t] + (spikes[-delay] @ w if len(spikes) >= delay else 0), v)
        spikes.append(s)
    return torch.stack(spikes)


@form()
def a_ring(x, w):
    ring, rows, pointer = torch.rand(3, 2, 3), [], 1
    for t in range(T):
        rows.append(ring[pointer] * 2)
        ring[pointer] = 0
        ring[(pointer + 2) % 3] += x[t]
        pointer = (pointer + 1) % len(ring)
    return torch.stack(rows), ring, pointer


@form()
def a_view_of_a_ring_sees_the_write(x, w):
    ring, total = torch.zeros(2, 2, 3), torch.zeros(2, 3)
    for t in range(T):
        old = ring[t % 2]
        ring[t % 2] = x[t] + 0.5 * old
        total = total + old
    return total, ring


@form(peeled=4)
def a_deque_that_fills_up(x, w):
    line, v = deque(maxlen=3), torch.zeros(2, 3)
    for now in x:
        line.append(now * 2)
        v = 0.5 * v + line[0]
    return v, line


# States.


@form(peeled=1)
def a_tree_that_starts_as_none(x, w):
    state = None
    for now in x:
        state = state or State(torch.rand_like(now), torch.zeros_like(now))
        s, v = lif(now + state.s + 0.1 * torch.randn_like(now), state.v)
        state = State(v, s)
    return state


@form()
def layers_with_a_list_of_states(x, w):
    states, records = [torch.zeros(2, 3) for _ in range(2)], [[], []]
    for t in range(T):
        h = x[t]
        for layer in range(2):
            h = h @ w
            spikes, states[layer] = lif(h, states[layer])
            h = spikes  # This frees a tensor, just after the list has changed.
            records[layer].append(h)
    return [torch.stack(each) for each in records], states


def advanced(x, states):
    states[0], states[1] = states[1], states[0] + x
    return states


@form()
def a_list_that_a_cell_edits_and_returns(x, w):
    first = states = [torch.zeros(2, 3), torch.ones(2, 3)]
    for now in x:
        states = advanced(now, states)
    return first, first is states


@form(peeled=1)
def a_state_that_is_edited_and_replaced(x, w):
    first = v = torch.zeros(2, 3)
    for now in x:
        v += now
        v = v * 0.5
    return first, v


@form(peeled=1)
def the_previous_input(x, w):
    previous, rows = torch.zeros(2, 3), []
    for now in x:
        rows.append(now - previous)
        previous = now
    return torch.stack(rows), previous


@form(peeled=2)
def the_input_before_that(x, w):
    older = previous = v = torch.zeros(2, 3)
    for now in x:
        v = 0.5 * v + now - older
        older, previous = previous, now
    return v, older


@form()
def in_an_inner_function(x, w):
    def layer(inputs):
        v = torch.zeros(2, 3)
        for now in inputs:
            v = torch.tanh(v + now @ w)
        return v

    return layer(x)
