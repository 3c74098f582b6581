"""An adaptive scheme whose every step is close to the finest level's, as Adam needs.

`Adaptive` minimises a second moment, which allows rare terms far larger than the gradient. One of
those throws Adam off and then stalls it. Here every step evaluates one coarse level c, and with
probability q also the finest level H on the same sample::

    G_c + (G_H - G_c) / q

q is kept large enough for that term to be the size of an ordinary gradient. If G_c is itself wild,
the step returns G_H. That choice depends on the sample alone, so it leaves no bias.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from ..errors import NonFiniteError
from .adaptive import Adaptive
from .hierarchy import Hierarchy, Term, coarsest
from .randomized import RussianRoulette
from .scheme import Gradient

_JOLT = 3.0  # the size of a rare term, in typical gradients
_WILD = 100.0  # a squared gradient this many times the typical one is not trusted
_SHRUNK = 100.0  # what was measured on squared gradients this much larger is out of date
_LEAST_SHARE = 0.01  # of the cost, for the finest level
_MEMORY = 0.9  # of the typical squared gradient, for each step
_FADING = 0.25  # of a level's worst error, for each tuning
_FIRST_WAIT, _GROWTH = 4, 3  # the first gap between tunings, in finest steps, and its growth
_STICKINESS = 0.8  # another level must cut the work to this share, since a change has its price


class Cautious(Adaptive):
    """The cheapest level whose error is small beside the gradient, rarely corrected by the finest.

    Errors are measured entry by entry against each entry's recent size, as Adam sees them. The
    hierarchy's ``value`` must give every level the same sample from the same generator state.
    """

    def __init__(self, *, seed: int | None = None) -> None:
        super().__init__(RussianRoulette, seed=seed)

    def reset(self) -> None:
        """Forget all counts and everything learnt about the levels."""
        super().reset()
        self._errors = np.zeros(0)  # by level: the mean of (G - G_H)² / typical
        self._typical = torch.zeros(0)  # each entry's recent squared gradient
        self._wait, self._tuned_at = 0, 0.0  # the latest gap between tunings; typical's sum then

    def _gradient(
        self, hierarchy: Hierarchy, parameters: list[Tensor], generator: Generator
    ) -> Gradient:
        if not (self._knows(hierarchy) and len(self._errors)):
            self._begin(coarsest(hierarchy), self.target(hierarchy))
            self._errors = np.zeros(len(self._failures))
        chance = float(torch.rand((), generator=generator, device=generator.device))
        start, found = generator.get_state(), dict[int, Gradient | None]()

        def at(level: int) -> Gradient | None:
            if level not in found:
                term, same = Term.step(level, None, 1), generator.set_state(start)
                try:
                    found[level] = self._sum(hierarchy, [term], parameters, same)
                except NonFiniteError:
                    if level == self.target(hierarchy):
                        raise
                    found[level] = None
            return found[level]

        self._until_tuning -= 1
        if self._until_tuning < 0 or (usual := at(self.levels[0])) is None:
            return self._retune(hierarchy, at)
        squares, total = _squares(usual), float(self._typical.sum())
        if squares.shape != self._typical.shape or squares.sum() > _WILD * total:
            return self._retune(hierarchy, at)
        self._typical = torch.lerp(squares, self._typical.to(squares), _MEMORY)
        if total * _SHRUNK < self._tuned_at:
            self._until_tuning = 0
        if len(self.levels) == 1 or chance >= (q := self.probs[1]):
            return usual
        finest = at(self.levels[1])
        assert finest is not None
        if self._error(usual, finest) > (2 * _JOLT * q) ** 2:
            self._until_tuning = 0
        pairs = zip(usual[1], finest[1], strict=True)
        return usual[0] + (finest[0] - usual[0]) / q, [a + (b - a) / q for a, b in pairs]

    def _retune(self, hierarchy: Hierarchy, at: Any) -> Gradient:
        """Measure the levels that could be the cheapest, and return the finest level's gradient."""
        last, left_out = self.target(hierarchy), self.left_out
        finest, dearest = at(last), hierarchy.cost(last)
        squares = _squares(finest)
        before = self._typical.to(squares) if squares.shape == self._typical.shape else squares
        self._typical = torch.lerp(squares, before, _MEMORY)
        self.tunings += 1
        current = self.levels[0] if self.levels else None
        best = dearest * (_STICKINESS if current == last else 1), last, 1.0
        for index, level in enumerate(range(self._first, last)):
            cost, favour = hierarchy.cost(level), _STICKINESS if level == current else 1
            if level in left_out or cost * favour >= best[0]:
                continue
            if (gradient := at(level)) is None:
                self._leave_out(level)
                continue
            error = max(self._error(gradient, finest), _FADING * self._errors[index])
            self._errors[index] = error = min(error, _WILD)
            share = cost / dearest
            q = max(math.sqrt(error * share), math.sqrt(error) / _JOLT, _LEAST_SHARE * share)
            if q < 1:
                best = min(best, (favour * (cost + q * dearest) * _noise(error, q), level, q))
        _, level, q = best
        self.levels, self.probs = (
            ((last,), (1.0,)) if level == last else ((level, last), (1 - q, q))
        )
        self.lr_factor = 1 if level == last else 1 / _noise(self._errors[level - self._first], q)
        earned = math.ceil(_FIRST_WAIT * dearest / (hierarchy.cost(level) + q * dearest))
        self._wait = max(_FIRST_WAIT, earned, min(_GROWTH * self._wait, 2 * self.steps))
        self._until_tuning, self._current = self._wait, None
        self._tuned_at = float(self._typical.sum())
        return finest

    def _error(self, gradient: Gradient, finest: Gradient) -> float:
        exact = _flat(finest)
        ratios = (_flat(gradient) - exact).square() / self._typical.maximum(exact.square())
        return float(ratios.nan_to_num(0.0).mean())

    def state_dict(self) -> dict[str, Any]:
        """Return everything that changes as the scheme runs, as plain numbers and tensors."""
        own = {"errors": torch.tensor(self._errors), "typical": self._typical}
        return {**super().state_dict(), **own, "wait": self._wait, "tuned_at": self._tuned_at}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict` of this scheme, or of an `Adaptive` by tuning anew."""
        if state.get("kind") == Adaptive.__name__:
            self.reset()
            super().load_state_dict({**state, "kind": type(self).__name__})
            return
        super().load_state_dict(state)
        self._errors, self._typical = state["errors"].cpu().numpy().copy(), state["typical"]
        self._wait, self._tuned_at = int(state["wait"]), float(state["tuned_at"])

    def __repr__(self) -> str:
        return "Cautious()"


def _flat(gradient: Gradient) -> Tensor:
    return torch.cat([x.to_dense().flatten() for x in gradient[1]])


def _squares(gradient: Gradient) -> Tensor:
    flat = _flat(gradient)
    return flat.square().clamp(max=torch.finfo(flat.dtype).max / 2)  # an infinity would never fade


def _noise(error: float, q: float) -> float:
    """Return the estimate's second moment, as a multiple of the finest level's."""
    return 1 + float(error) * (1 - q) / q
