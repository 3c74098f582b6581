"""What the optimisers are given."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyro
import torch

from ..engine import Ranks
from ..generators import seeded
from ..levels import at_level
from ..program import Call, ParameterScope, private_copy, whole_plates

Model = Callable[..., Any]


@dataclass(frozen=True)
class Options:
    """The checked arguments of `fit` that steer an optimiser; a guide of one's own is "user"."""

    guide: str
    loss: Any
    init: dict[str, Any]
    starts: int | None
    ranks: Ranks | None = None


@dataclass(frozen=True, eq=False)
class Problem:
    """What a fit is a fit of. It never changes: whoever learns more of it returns a new one.

    Attributes:
        guide: A private copy of the user's guide; None with a built-in one.
        coords: The user's labels for each dimension; ``dims`` names each site's dimensions.
        whole: Whether results use all the rows of the plates that the model subsamples.
        batched: Whether the arguments are only the first of several batches.
        level: The solver level of the results, if it is not the model's default.
    """

    model: Model
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    guide: Model | None
    scope: ParameterScope
    coords: Mapping[str, Sequence[Any]] | None = None
    dims: Mapping[str, Sequence[str]] | None = None
    whole: bool = False
    batched: bool = False
    level: int | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        args: Sequence[Any],
        kwargs: Mapping[str, Any] | None,
        guide: Any,
        **known: Any,
    ) -> "Problem":
        """Return the problem for the user's arguments, with a parameter scope of its own."""
        if not callable(model):
            raise TypeError(f"model must be a Pyro model, a callable, but it is {model!r}.")
        guide = private_copy(guide) if callable(guide) else None
        scope = ParameterScope(model, guide)
        return cls(model, tuple(args), dict(kwargs or {}), guide, scope, **known)

    def on(self, call: Call) -> "Problem":
        """Return the same problem on other arguments."""
        return replace(self, args=call.args, kwargs=call.kwargs)

    def thunk(self, program: Model) -> Callable[[], Any]:
        """Return the function that runs ``program`` on the model's arguments."""
        return lambda: program(*self.args, **self.kwargs)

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
