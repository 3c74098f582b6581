"""What all schemes share: from a plan of terms to a gradient in ``.grad``."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from ..errors import CheckpointError, NonFiniteError, check_int
from ..generators import choose_seed
from .hierarchy import Hierarchy, Term

Gradient = tuple[float, list[Tensor]]
"""A loss, and its gradient for each parameter."""


class Scheme(ABC):
    """A rule that chooses levels and weights so as to estimate a hierarchy's loss and gradient.

    Attributes:
        steps: The number of gradients computed so far.
        spent: The cost of everything evaluated so far, in the hierarchy's unit.
        lr_factor: What to multiply an SGD learning rate by, if it was chosen for the finest
            level. It is 1 unless the scheme is `Adaptive`.
    """

    def __init__(self, seed: int | None) -> None:
        self.seed = None if seed is None else check_int("seed", seed, 0)
        self.steps = 0
        self.spent = 0.0
        self.lr_factor = 1.0
        self._calls = 0

    @abstractmethod
    def plan(self, hierarchy: Hierarchy, generator: Generator) -> list[Term]:
        """Choose the terms of one estimate."""

    @abstractmethod
    def target(self, hierarchy: Hierarchy) -> int | None:
        """Return the level for which the scheme is unbiased; None stands for the limit."""

    @abstractmethod
    def expected_cost(self, hierarchy: Hierarchy) -> float:
        """Return the mean cost of one estimate."""

    def estimate(self, hierarchy: Hierarchy, *, generator: Generator | None = None) -> Tensor:
        """Return one estimate of the loss, as a differentiable scalar.

        Pass a ``generator`` on the right device if the hierarchy does not run on the CPU.
        """
        generator = generator or self._generator(getattr(hierarchy, "device", "cpu"))
        terms = self.plan(hierarchy, generator)
        self.spent += sum(term.cost(hierarchy) for term in terms)
        parts = [_evaluate(hierarchy, group, generator) for group in _groups(hierarchy, terms)]
        return torch.stack(parts).sum() if parts else torch.zeros((), device=generator.device)

    def backward(
        self,
        hierarchy: Hierarchy,
        parameters: Tensor | Iterable[Tensor],
        *,
        generator: Generator | None = None,
    ) -> float:
        """Add an estimate of the gradient to each parameter's ``.grad``, and return the loss.

        Raises:
            NonFiniteError: If the estimate is NaN or infinite. No ``.grad`` has then changed.
        """
        parameters = as_parameters(parameters)
        loss, gradients = self.gradient(hierarchy, parameters, generator=generator)
        for parameter, gradient in zip(parameters, gradients, strict=True):
            if parameter.grad is None:
                parameter.grad = gradient.clone()  # autograd may return views or shared tensors
            else:
                parameter.grad.add_(gradient)
        return loss

    def gradient(
        self,
        hierarchy: Hierarchy,
        parameters: Tensor | Iterable[Tensor],
        *,
        generator: Generator | None = None,
    ) -> Gradient:
        """Return the loss and the gradients that `backward` would add, leaving ``.grad`` alone."""
        parameters = as_parameters(parameters)
        generator = generator or self._generator(parameters[0].device)
        result = self._gradient(hierarchy, parameters, generator)
        self.steps += 1
        return result

    def _gradient(
        self, hierarchy: Hierarchy, parameters: list[Tensor], generator: Generator
    ) -> Gradient:
        return self._sum(hierarchy, self.plan(hierarchy, generator), parameters, generator)

    def _sum(
        self,
        hierarchy: Hierarchy,
        terms: list[Term],
        parameters: list[Tensor],
        generator: Generator,
    ) -> Gradient:
        """Differentiate group by group, so that only one graph is alive at a time."""
        loss = 0.0
        total: list[Tensor] = []
        for group in _groups(hierarchy, terms):
            self.spent += sum(term.cost(hierarchy) for term in group)
            with torch.enable_grad():
                value = _evaluate(hierarchy, group, generator)
            levels = sorted({level for term in group for level in term.levels})
            number, gradients = differentiate(value, parameters, levels)
            loss += number
            total = [a + b for a, b in zip(total, gradients, strict=True)] if total else gradients
        return loss, total or [torch.zeros_like(parameter) for parameter in parameters]

    def _generator(self, device: torch.device | str) -> Generator:
        self._calls += 1
        return make_generator(self.seed, device, self._calls)

    def state_dict(self) -> dict[str, Any]:
        """Return everything that changes as the scheme runs, as plain numbers and tensors."""
        return {
            "kind": type(self).__name__,
            "steps": self.steps,
            "spent": self.spent,
            "calls": self._calls,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict` of a scheme that was built with the same arguments."""
        if state.get("kind") != type(self).__name__:
            raise CheckpointError(
                f"The saved state is of a {state.get('kind')} scheme, "
                f"but this one is {type(self).__name__}."
            )
        self.steps, self.spent = int(state["steps"]), float(state["spent"])
        self._calls = int(state["calls"])

    def reset(self) -> None:
        """Forget all counts and anything learnt."""
        self.steps, self.spent, self._calls = 0, 0.0, 0


def make_generator(
    seed: int | None, device: torch.device | str = "cpu", stream: int = 0
) -> Generator:
    """Return a generator for ``seed`` and ``stream``, or seeded by torch's own if that is None."""
    if seed is None:
        number = choose_seed(None)
    else:
        entropy = np.random.SeedSequence([check_int("seed", seed, 0), stream])
        number = int(entropy.generate_state(1, np.uint64)[0])
    return Generator(device).manual_seed(number)


def as_parameters(parameters: Tensor | Iterable[Tensor]) -> list[Tensor]:
    """Return the distinct tensors among ``parameters`` that require gradients."""
    listed = [parameters] if isinstance(parameters, Tensor) else list(parameters)
    for item in listed:
        if not isinstance(item, Tensor):
            raise TypeError(f"parameters must hold tensors, but it holds a {type(item).__name__}.")
    trainable = list({id(item): item for item in listed if item.requires_grad}.values())
    if not trainable:
        raise ValueError(
            "parameters holds no tensor with requires_grad=True. If it is an iterator such as "
            "module.parameters(), it is empty after one use: make it a list."
        )
    return trainable


def differentiate(
    value: Tensor, parameters: Sequence[Tensor], levels: Sequence[int], *, keep: bool = False
) -> Gradient:
    """Return ``value`` as a number, and its gradients, after checking that all are finite."""
    where = f"level {levels[0]}" if len(levels) == 1 else f"levels {list(levels)}"
    if not value.requires_grad:
        raise ValueError(
            f"The loss at {where} does not depend on any tensor that requires gradients. "
            "Look for detach(), item() or torch.no_grad() in the objective."
        )
    found = torch.autograd.grad(value, parameters, allow_unused=True, retain_graph=keep)
    if all(gradient is None for gradient in found):
        raise ValueError(f"The loss at {where} depends on none of the given parameters.")
    gradients = [
        torch.zeros_like(parameter) if gradient is None else gradient
        for parameter, gradient in zip(parameters, found, strict=True)
    ]
    number = value.item()
    if not math.isfinite(number) or not all(map(_finite, gradients)):
        what = "gradient" if math.isfinite(number) else "loss"
        raise NonFiniteError(
            f"The {what} is not finite at {where}. If coarse levels are unstable, raise "
            "min_level or use Adaptive; otherwise lower the learning rate."
        )
    return number, gradients


def _finite(gradient: Tensor) -> bool:
    values = gradient.coalesce().values() if gradient.is_sparse else gradient
    return math.isfinite(values.sum().abs()) or bool(values.isfinite().all())  # sums can overflow


def _groups(hierarchy: Hierarchy, terms: list[Term]) -> list[list[Term]]:
    if terms and hasattr(hierarchy, "combine"):
        return [terms]
    return [[term] for term in terms]


def _evaluate(hierarchy: Any, group: list[Term], generator: Generator) -> Tensor:
    if len(group) == 1:
        return group[0].evaluate(hierarchy, generator)
    return hierarchy.combine(group, generator)
