"""Error control for chains, which reach tails where the guide's solver level may not do."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...density import Density
from ...levels import at_level
from ..discretisation import DRAWS, TOLERANCE, Discretisation, FinalLevel, with_outskirts


def at_fine_level(
    z: Tensor, density: Density, level: int, redraw: Callable[[Tensor], Tensor | None]
) -> tuple[Tensor, FinalLevel]:
    """Return ``z[chain, draw]``, drawn again at finer levels until its bias is small.

    ``redraw`` runs new chains from some starting draws, or returns None if it cannot.
    """
    assert density.default_level is not None
    while True:
        draws = z.flatten(0, 1)
        draws = draws[torch.randperm(len(draws))[: DRAWS * (8 if density.dim <= 32 else 2)]]

        def score(level: int, draws: Tensor = draws) -> Tensor:
            with at_level(level):
                return density.log_prob(with_outskirts(draws))

        measured = Discretisation(score, density.default_level, draws, density.precision)
        if measured.bias(level) < TOLERANCE or level >= measured.finest:
            return z, measured.report(level)
        with at_level(finer := measured.choose(level, level)):
            again = redraw(draws)
        if again is None:
            return z, measured.report(level)
        z, level = again, finer
