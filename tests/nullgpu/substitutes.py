"""What the CPU computes in place of a CUDA kernel that it lacks, or that rounds otherwise.

The roundings are those of PyTorch's sources. No GPU has confirmed them.
"""

import functools

import torch

aten = torch.ops.aten
_SIXTH = torch.tensor(1 / 6, dtype=torch.float32, device="cpu").item()


def _wide(x):
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _is_a_number(value):
    return isinstance(value, (int, float))


def _divide(x, divisor):
    if not (_is_a_number(divisor) and divisor):
        return x / divisor
    x = x.to(torch.result_type(x, 1.0))
    return (_wide(x) * (1 / divisor)).to(x.dtype)


def _with_an_unrounded_number(op, x, other, **options):
    """The CPU would first round the number to a half type."""
    if _is_a_number(other) and torch.is_tensor(x) and x.is_floating_point():
        return op(_wide(x), other, **options).to(x.dtype)
    return op(x, other, **options)


def _gate(x):
    return (_wide(x) + 3).clamp(0, 6)


def _addcmul(x, a, b, value=1):
    return torch.addcmul(x, a, b) if value == 1 else torch.add(x, _wide(a) * b, alpha=value)


def _batch_norm_backward(x, gradient, weight, *rest):
    *statistics, eps, _ = rest
    return aten.native_batch_norm_backward(gradient, x, weight, *statistics, True, eps, [True] * 3)


def _log_sigmoid_backward(gradient, x, _):
    """Only the CPU's forward pass fills the buffer."""
    return aten.log_sigmoid_backward(gradient, x, aten.log_sigmoid_forward(x)[1])


def _biased(gates, *biases):
    return sum((bias for bias in biases if bias is not None), _wide(gates))


def _lstm_cell(from_input, from_hidden, c, *biases):
    """The last result is what its backward pass needs."""
    i, f, g, o = _biased(_wide(from_input) + from_hidden, *biases).chunk(4, 1)
    i, f, g, o = i.sigmoid(), f.sigmoid(), g.tanh(), o.sigmoid()
    c = f * c + i * g
    return o * c.tanh(), c, torch.cat([i, f, g, o], 1)


def _lstm_cell_backward(grad_h, grad_c, c, next_c, kept, _):
    grad_h, grad_c = (0 if each is None else _wide(each) for each in (grad_h, grad_c))
    (i, f, g, o), squashed = _wide(kept).chunk(4, 1), _wide(next_c).tanh()
    grad_c = grad_h * o * (1 - squashed**2) + grad_c
    of_c = [grad_c * g * i * (1 - i), grad_c * c * f * (1 - f), grad_c * i * (1 - g**2)]
    gates = torch.cat([*of_c, grad_h * squashed * o * (1 - o)], 1)
    return gates, grad_c * f, gates.sum(0)


def _gru_cell(from_input, from_hidden, h, input_bias=None, hidden_bias=None):
    """The last result is what its backward pass needs."""
    r, z, _ = _biased(_wide(from_input) + from_hidden, input_bias, hidden_bias).chunk(3, 1)
    fed, recalled = (
        _biased(*pair).chunk(3, 1)[2]
        for pair in ((from_input, input_bias), (from_hidden, hidden_bias))
    )
    r, z = r.sigmoid(), z.sigmoid()
    n = (fed + r * recalled).tanh()
    return n + z * (h - n), torch.cat([r, z, n, h, recalled], 1)


def _gru_cell_backward(gradient, kept, _):
    r, z, n, h, recalled = _wide(kept).chunk(5, 1)
    grad_n = gradient * (1 - z) * (1 - n**2)
    gates = grad_n * recalled * r * (1 - r), gradient * (h - n) * z * (1 - z)
    to_input, to_hidden = torch.cat([*gates, grad_n], 1), torch.cat([*gates, grad_n * r], 1)
    return to_input, to_hidden, gradient * z, to_input.sum(0), to_hidden.sum(0)


def _dropout(x, p, train):
    """The share that is kept is rounded before it is inverted."""
    if train is False or p == 1:
        return aten.native_dropout(x, p, train)
    mask, wide = aten.native_dropout(x, p, train)[1], _wide(x)
    return wide * mask * (1 / wide.new_tensor(1 - p).item()), mask


def _in_place(function):
    return lambda x, *args, **kwargs: x.copy_(function(x, *args, **kwargs))


_POINTWISE = {
    aten.div.Tensor: _divide,
    aten.add.Tensor: functools.partial(_with_an_unrounded_number, aten.add.Tensor),
    aten.sub.Tensor: functools.partial(_with_an_unrounded_number, aten.sub.Tensor),
    aten.addcmul.default: _addcmul,
    aten.addcdiv.default: lambda x, a, b, value=1: torch.add(x, _wide(a) / b, alpha=value),
    aten.hardsigmoid.default: lambda x: _gate(x) * _SIXTH,
    aten.hardswish.default: lambda x: x * _gate(x) * _SIXTH,
}
SUBSTITUTES = {
    **_POINTWISE,
    **{
        getattr(getattr(aten, f"{op.overloadpacket.__name__}_"), op._overloadname): _in_place(f)
        for op, f in _POINTWISE.items()
    },
    aten.log_sigmoid_backward.default: _log_sigmoid_backward,
    aten.native_dropout.default: _dropout,
    aten._thnn_fused_lstm_cell.default: _lstm_cell,
    aten._thnn_fused_lstm_cell_backward_impl.default: _lstm_cell_backward,
    aten._thnn_fused_gru_cell.default: _gru_cell,
    aten._thnn_fused_gru_cell_backward.default: _gru_cell_backward,
    aten.cudnn_batch_norm.default: aten.native_batch_norm.default,
    aten.cudnn_batch_norm_backward.default: _batch_norm_backward,
}
