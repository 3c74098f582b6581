"""A model's density in learnt coordinates, as the `Target` of Hamiltonian chains."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...density import Density, Noncentred, PseudoObservations
from ...program import NUMERICAL
from ...sampling import State
from ...tracing import Outlook, Replay

Tick = Callable[[], None]
"""Called before each evaluation, to count it; it raises when time is up."""

_OUTLOOK = Outlook(ahead=500, seal=True)


class NoncentredTarget:
    """States hold ``u`` as doubles, and carry the model's own unconstrained latents as an extra.

    The pseudo-observations are inputs of the recording, so one recording serves a whole run.
    """

    def __init__(self, density: Density, tick: Tick) -> None:
        self._tick = tick
        self.density, self.noncentred = density, Noncentred(density)
        self.seen = self.noncentred.prior_only()
        self.replay = Replay()

    def __call__(self, z: Tensor, *, gradient: bool) -> State:
        self._tick()
        log_prob, slope, latents = self._evaluate(z.to(self.density.dtype))
        return State(z, log_prob.double(), slope.double(), (latents,))

    def at(self, latents: Tensor) -> State:
        """Return the state at rows of the model's own latents."""
        return self.at_scores(self.noncentred.scores(latents, self.seen))

    def at_scores(self, u: Tensor) -> State:
        """Evaluate any number of rows, outside the recording."""
        pieces = [self._eager(rows, *self.seen) for rows in u.split(self.density.chunk)]
        log_prob, slope, latents = map(torch.cat, zip(*pieces, strict=True))
        return State(u.double(), log_prob.double(), slope.double(), (latents,))

    def learn(self, u: Tensor) -> None:
        """Change the coordinates to suit posterior draws, given in the present ones."""
        self.seen = self.noncentred.learn(u.to(self.density.dtype), self.seen)

    def _evaluate(self, u: Tensor) -> list[Tensor]:
        density = self.density
        if density.fallback or len(u) > density.chunk:
            pieces = [self._eager(rows, *self.seen) for rows in u.split(density.chunk)]
            return list(map(torch.cat, zip(*pieces, strict=True)))
        try:
            return self.replay(self._eager, [u, *self.seen], roots=density.roots, outlook=_OUTLOOK)
        except NUMERICAL:  # One chain has failed a factorisation; only the model can say which.
            return self._eager(u, *self.seen)

    def _eager(self, u: Tensor, precision: Tensor, centre: Tensor) -> list[Tensor]:
        with torch.enable_grad():
            u = u.detach().requires_grad_()
            log_prob, z = self.noncentred.log_prob(u, PseudoObservations(precision, centre))
            if not log_prob.requires_grad:
                return [log_prob, torch.zeros_like(u), z.detach()]
            (slope,) = torch.autograd.grad(log_prob.sum(), u, materialize_grads=True)
        return [log_prob.detach(), slope, z.detach()]
