"""Rebuilds a posterior from what `Posterior.saved` gave."""

from collections.abc import Mapping
from typing import Any

from ...density import survey_pair
from ...program import Run
from .. import auto
from ..families import FAMILIES
from ..problem import Problem
from .base import Posterior
from .chains import ChainPosterior
from .gaussian import GaussianPosterior
from .guided import GuidedPosterior


class SavedPosterior:
    """Two steps, between which the caller assigns the saved parameters.

    Raises:
        KeyError: ``tree`` lacks an entry, or names a family that does not exist.
    """

    def __init__(self, problem: Problem, family: str, tree: Mapping[str, Any]) -> None:
        self._problem, self._guide = problem, problem.guide
        self._family = None if family == "user" else FAMILIES[family]
        self._gaussian, self._chains = None, tree["chains"]["z"] if "chains" in tree else None
        if self._family and tree["gaussian"] is not None:
            self._gaussian = self._family.restored(tree["gaussian"])

    def first_run(self) -> Run:
        """Run the model, and a Pyro guide if there is one, so that all their parameters exist."""
        problem = self._problem
        if self._family:
            trial = auto.trial_run(problem, {})
            if self._gaussian:
                return trial.run
            self._guide = auto.pyro_guide(problem, trial, self._family)
        assert self._guide is not None
        return survey_pair(problem.call, problem.thunk(self._guide))[0]

    def rebuilt(self) -> Posterior:
        """Return the posterior; call it inside `Problem.reading`."""
        if self._gaussian:
            density = auto.frozen_density(self._problem, {})
            start: Posterior = GaussianPosterior(density, self._gaussian)
        else:
            assert self._guide is not None
            start = GuidedPosterior(self._problem, self._guide)
        if self._chains is None:
            return start
        density = density if self._gaussian else auto.frozen_density(self._problem, {})
        return ChainPosterior(density, self._chains, start)
