"""Regression on features that are seen only through noise (Hu, Chen and He; Goda and Kitade).

The objective is ``E loss(b, E[η | a] · x)`` with ``η ~ Normal(a, noise²)``. Putting one noisy η in
place of its mean shrinks the coefficients ``x`` towards zero.
"""

import torch
from torch import Generator, Tensor
from torch.nn.functional import softplus

from mlmcvi.multilevel import NestedExpectation

Rows = tuple[Tensor, Tensor]

LOSSES = {
    "logistic": lambda b, prediction: softplus(-b * prediction),
    "squared": lambda b, prediction: (prediction - b).square(),
    "absolute": lambda b, prediction: (prediction - b).abs(),
}


def hierarchy(
    x: Tensor, a: Tensor, b: Tensor, loss: str = "logistic", *, noise: float = 1.0
) -> NestedExpectation:
    """Return the objective for coefficients ``x``, over rows drawn from ``(a, b)``."""
    if loss not in LOSSES:
        raise ValueError(f"loss must be one of {list(LOSSES)}, but it is {loss!r}.")

    def outer(n: int, generator: Generator) -> Rows:
        rows = torch.randint(len(a), (n,), generator=generator, device=a.device)
        return a[rows], b[rows]

    def inner(xi: Rows, m: int, generator: Generator) -> Tensor:
        features = xi[0][:, None]
        blur = features.new_empty(len(features), m, len(x)).normal_(generator=generator)
        return (features + noise * blur) @ x

    return NestedExpectation(outer, inner, lambda xi, mean: LOSSES[loss](xi[1], mean))


def objective(x: Tensor, a: Tensor, b: Tensor, loss: str = "logistic") -> Tensor:
    """Return the exact objective, which uses the clean features."""
    return LOSSES[loss](b, a @ x).mean()


def simulate(
    loss: str = "logistic", rows: int = 2000, features: int = 10, *, seed: int = 0
) -> tuple[Tensor, Tensor]:
    """Return standard normal features ``a`` and their labels ``b``.

    For the logistic loss ``b`` is the sign of ``a · (1, 2, ...)``. For the others it is ``a · x``
    for a standard normal ``x``.
    """
    generator = torch.Generator().manual_seed(seed)
    a = torch.randn(rows, features, generator=generator)
    if loss == "logistic":
        return a, (a @ torch.arange(1.0, features + 1)).sign()
    return a, a @ torch.randn(features, generator=generator)
