"""What the optimisers are given, and what they return."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pyro
import torch

from ..engine import Ranks
from ..generators import seeded
from ..levels import at_level
from ..program import ParameterScope, private_copy, whole_plates

if TYPE_CHECKING:
    from .posterior import Posterior

Model = Callable[..., Any]


@dataclass(frozen=True)
class Options:
    """The checked arguments of `fit` that steer an optimiser; a guide of one's own is "user"."""

    guide: str
    loss: Any
    init: dict[str, Any]
    starts: int | None
    ranks: Ranks | None = None


@dataclass(frozen=True)
class Convergence:
    """How an optimisation ended.

    Attributes:
        trouble: Why it did not converge and what to try, or None if it did.
        rivals: For each other optimum, the site where it differs most and its ELBO's shortfall.
    """

    trouble: str | None
    rivals: list[tuple[str, float]] = field(default_factory=list)


@dataclass(frozen=True)
class Fitted:
    """An optimiser's result. ``minibatch_weights`` stand in where no draw sees all the data."""

    posterior: "Posterior"
    outcome: Convergence
    family: str
    method: str
    minibatch_weights: torch.Tensor | None = None


class Problem:
    """What a fit is a fit of.

    Attributes:
        guide: A private copy of the user's guide; None with a built-in one.
        whole: Whether results use all the rows of the plates that the model subsamples.
        level: The level that the loss aims at, if it is not the model's default.
        batched: Whether the arguments are only the first of several batches.
    """

    def __init__(
        self, model: Model, args: Sequence[Any], kwargs: Mapping[str, Any] | None, guide: Any
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be a Pyro model, a callable, but it is {model!r}.")
        self.model, self.args, self.kwargs = model, tuple(args), dict(kwargs or {})
        self.guide: Model | None = private_copy(guide) if callable(guide) else None
        self.scope = ParameterScope(model, self.guide)
        self.whole = self.batched = False
        self.level: int | None = None

    def call(self) -> Any:
        """Run the model on its arguments."""
        return self.model(*self.args, **self.kwargs)

    def solver(self) -> contextlib.AbstractContextManager[Any]:
        """Return the handler that sets `level`."""
        return contextlib.nullcontext() if self.level is None else at_level(self.level)

    def bind(self, program: Model) -> Model:
        """Return ``program`` running at the fit's parameters and level."""

        def bound(*args: Any, **kwargs: Any) -> Any:
            with self.scope.active(lending=True), self.solver():
                return program(*args, **kwargs)

        return bound

    @contextlib.contextmanager
    def reading(self, seed: int | None, *, whole: bool = True) -> Iterator[None]:
        """Set everything up for drawing from the fitted posterior."""
        plates = whole_plates() if whole and self.whole else contextlib.nullcontext()
        unchecked = pyro.validation_enabled(False)
        with self.scope.active(), seeded(seed), torch.no_grad(), plates, unchecked, self.solver():
            yield
