"""Published recurrent and noisy models, written from their equations."""

import torch
import torch.nn.functional as F
from cores import fire
from torch import nn

INPUTS, N, BRANCHES, HEADS = 6, 12, 8, 3


class Model(nn.Module):
    """Has a parameter of each given shape. Matrices are weights, and vectors lie in (0.5, 0.9)."""

    def __init__(self, **shapes):
        super().__init__()
        for name, shape in shapes.items():
            value = torch.randn(shape) * 0.5 if len(shape) > 1 else torch.rand(shape) * 0.4 + 0.5
            setattr(self, name, nn.Parameter(value))


class RadLIF(Model):
    """Bittar and Garner."""

    def __init__(self):
        super().__init__(V=(N, N), alpha=(N,), beta=(N,), a=(N,), b=(N,))

    def forward(self, x, u, w, s):
        V = self.V.clone().fill_diagonal_(0)
        w = self.beta * w + self.a * u + self.b * s
        u = self.alpha * (u - s) + (1 - self.alpha) * (x + s @ V - w)
        s = fire(u - 1)
        return s, u, w, s


class SEadLIF(Model):
    """Baronig et al."""

    def __init__(self):
        super().__init__(W=(N, INPUTS), R=(N, N), c=(N,), alpha=(N,), beta=(N,), a=(N,), b=(N,))

    def forward(self, x, u, w, z):
        current = F.linear(x, self.W, self.c) + F.linear(z, self.R)
        u = self.alpha * u + (1 - self.alpha) * (current - w)
        z = fire(u - 1)
        u = u * (1 - z.detach())
        return z, u, self.beta * w + (1 - self.beta) * (self.a * u + self.b * z), z


class ALIF(Model):
    """Yin et al."""

    def __init__(self):
        super().__init__(alpha=(N,), rho=(N,))
        self.dense, self.recurrent = nn.Linear(INPUTS, N), nn.Linear(N, N, bias=False)

    def forward(self, x, u, b, s):
        b = self.rho * b + (1 - self.rho) * s
        threshold = 0.01 + 1.8 * b
        u = self.alpha * u + (1 - self.alpha) * (self.dense(x) + self.recurrent(s)) - threshold * s
        s = fire(u - threshold)
        return s, u, b, s


class BRF(Model):
    """Higuchi et al."""

    def __init__(self):
        super().__init__(W=(N, INPUTS + N), omega=(N,), offset=(N,))

    def forward(self, x, u, v, q, z):
        delta, omega = 0.2, self.omega
        current = F.linear(torch.cat([x, z], dim=1), self.W)
        b = (torch.sqrt(1 - (delta * omega) ** 2) - 1) / delta - self.offset - q
        u, v = u + delta * (b * u - omega * v + current), v + delta * (omega * u + b * v)
        z = fire(u - 1 - q)
        return z, u, v, 0.9 * q + z, z


class DHSRNN(Model):
    """Zheng et al."""

    def __init__(self):
        super().__init__(alpha=(N,), tau=(N, BRANCHES))
        self.dense = nn.Linear(INPUTS + N, N * BRANCHES)

    def forward(self, x, d, u, s):
        beta = self.tau.sigmoid()
        d = beta * d + (1 - beta) * self.dense(torch.cat([x, s], 1)).reshape(-1, N, BRANCHES)
        u = self.alpha * u + (1 - self.alpha) * d.sum(2) - 0.5 * s
        s = fire(u - 0.5)
        return s, d, u, s


class SLSTM(Model):
    """Beck et al."""

    def __init__(self):
        super().__init__(R=(HEADS, N // HEADS, 4, N // HEADS), b=(4 * N,))

    def forward(self, x, c, n, m, y):
        fed = torch.einsum("bhi,higo->bgho", y.view(-1, HEADS, N // HEADS), self.R)
        i, f, z, o = (x + fed.reshape(-1, 4 * N) + self.b).view(-1, 4, N).unbind(1)
        forget = m + F.logsigmoid(f)
        m = torch.maximum(i, forget)
        i, f = torch.exp(i - m), torch.exp(forget - m)
        c, n = f * c + i * torch.tanh(z), f * n + i
        y = torch.sigmoid(o) * c / n
        return y, c, n, m, y


class NoisySpike(torch.autograd.Function):
    @staticmethod
    def forward(ctx, excess, sigma):
        ctx.save_for_backward(excess)
        ctx.sigma = sigma
        return torch.bernoulli(0.5 * (1 + torch.erf(excess / (sigma * 2**0.5))))

    @staticmethod
    def backward(ctx, grad):
        density = torch.exp(-0.5 * (ctx.saved_tensors[0] / ctx.sigma) ** 2)
        return grad * density / (ctx.sigma * (2 * torch.pi) ** 0.5), None


class NoisyLIF(Model):
    """Ma et al."""

    def forward(self, x, u):
        h = u / 2 + x - torch.normal(torch.zeros_like(x), 0.3)
        s = NoisySpike.apply(h - 1, 0.3)
        return s, h * (1 - s)


# The shapes of one row of the input and of each state, and whether the cycle has products.
MODELS = {
    RadLIF: ((N,), [(N,)] * 3, True),
    SEadLIF: ((INPUTS,), [(N,)] * 3, True),
    ALIF: ((INPUTS,), [(N,)] * 3, True),
    BRF: ((INPUTS,), [(N,)] * 4, True),
    DHSRNN: ((INPUTS,), [(N, BRANCHES), (N,), (N,)], True),
    SLSTM: ((4 * N,), [(N,)] * 4, True),
    NoisyLIF: ((2, 3, 3), [(2, 3, 3)], False),
}
