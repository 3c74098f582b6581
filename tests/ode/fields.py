"""Vector fields in the styles that people write them. Each takes ``p[4]`` and has ``y[3]``."""

import torch
from torch.nn import functional

MATRIX = [[-1.0, 0.3, 0.0], [0.2, -0.5, 0.1], [0.0, 0.4, -0.7]]


def unpacked(p):
    a, b, c, d = p

    def f(t, y):
        u, v, w = y
        return torch.stack([a * u - b * u * v, c * u * v - d * v, 0.5 - w / 3])

    return f


def buffered(p):
    def f(t, y):
        dy = torch.zeros_like(y)
        dy[0] = -p[0] * y[0]
        dy[1:] = p[1:3] * y[:2]
        dy[..., 2] -= p[3] * y[2] ** 2
        return dy

    return f


def fresh_buffer(p):
    def f(t, y):
        dy = torch.empty(3, dtype=y.dtype)
        dy[0], dy[1], dy[2] = y[1], -p[0] * y[0], 1.0
        return dy

    return f


def linear(p):
    matrix = p.new_tensor(MATRIX) * p[0]
    return lambda t, y: matrix @ y + (y @ y) * 0.01 - y.mean() + y[None].mm(matrix.T)[0]


def network(p):
    weight = p[:3, None] * p.new_tensor(MATRIX)

    def f(t, y):
        hidden = functional.linear(y, weight, p[1:]).tanh()
        return hidden.sigmoid() - functional.softplus(hidden) + (hidden - 0.3).relu()

    return f


def forced(p):
    return lambda t, y: p[0] * torch.sin(p[1] * t) - torch.exp(-p[2] * t) * y.cos() + t


def switched(p):
    mask = torch.tensor([True, False, True])

    def f(t, y):
        dose = torch.where((t > 0.35) & ~(t >= 0.9), p[0], 0.0)
        return dose * mask - y.clamp(0.7, 0.9) + torch.maximum(y, p[1]) - (y - 1).abs() * (t < 0.5)

    return f


def hill(p):
    return lambda t, y: y ** p[0] / (p[1] ** 2 + y**3) - y.sqrt().log1p() + 2**-y + 1 / (1 + y)


def shuffled(p):
    def f(t, y):
        padded = functional.pad(y, (1, 1), value=0.5)
        return p[0] * (y.roll(1) - y.flip(0)) + padded.diff(n=2) + torch.cat([y[1:], p[3:]])

    return f


def orbiting(p):
    return lambda t, y: (t - 0.5) % 0.37 - p[0] * y / y.norm() ** 3


def detached(p):
    return lambda t, y: -p[0] * y.detach() * y


def detached_buffer(p):
    def f(t, y):
        dy = -p[0] * y
        dy[0] = dy[0] * y[1].detach()
        return dy

    return f


def constant(p):
    return lambda t, y: p[:3] * 2


def identity(p):
    return lambda t, y: y


def aliased(p):
    q = p * 2
    return lambda t, y: -p[0] * y + (y * q[:3]).sin() * p[:3] - (p * y[0]).sum() / 9


def solved(p):
    mass = torch.eye(3, dtype=p.dtype) + 0.2 * p.new_tensor(MATRIX)
    return lambda t, y: torch.linalg.solve(mass + torch.diag(y) * p[0], -y)


def interpolated(p):
    knots = torch.linspace(-0.01, 2.0, 4, dtype=p.dtype)
    return lambda t, y: p.gather(0, torch.searchsorted(knots, t[None])) - y


def indexed(p):
    order = torch.tensor([2, 0, 0])
    return lambda t, y: -p[0] * y[order] + y.softmax(0)


COMPILABLE = [unpacked, buffered, fresh_buffer, linear, network, forced, switched, hill, shuffled]
COMPILABLE += [detached, detached_buffer, orbiting, constant, identity, aliased]
RECORDABLE = [solved, interpolated, indexed]


def robertson(k):
    def f(t, y):
        made, paired, undone = k[0] * y[0], k[1] * y[1] ** 2, k[2] * y[1] * y[2]
        return torch.stack([undone - made, made - paired - undone, paired])

    return f
