"""What a saved fit holds, and the checks that it belongs to the model it is loaded for."""

import contextlib
import math
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch

from ... import checkpoint
from ...errors import CheckpointError
from ...generators import seeded
from ...program import Run, Values
from ..posterior import Posterior, SavedPosterior
from ..problem import Problem
from ..trust import Verdict
from .conditioning import log_density_at

Path = str | os.PathLike[str]


@dataclass(frozen=True)
class Record:
    """What is known of a fit besides its parameters."""

    method: str
    seed: int
    verdict: Verdict
    history: list[tuple[int, float, int, float]]
    family: str
    """The name of a built-in family, or ``"user"``."""


def save(path: Path, problem: Problem, posterior: Posterior, record: Record) -> None:
    """Write a fit."""
    with problem.reading(record.seed):
        example = posterior.example()
        witness = {k: x["value"] for k, x in example.sites.items() if not x["is_observed"]}
        tree = {
            **asdict(record),
            "whole": problem.whole,
            "batched": problem.batched,
            "level": problem.level,
            "witness": witness,
            "log_density": _log_density(problem, witness)[1],
            "params": problem.scope.values(),
            **posterior.saved(),
        }
    checkpoint.write(path, "fit", tree)


def restore(path: Path, problem: Problem, strict: bool) -> tuple[Problem, Posterior, Record]:
    """Read a fit into ``problem``'s own parameters; return the problem as it was fitted."""
    tree = checkpoint.read(path, "fit")
    try:
        fields = {name: tree[name] for name in ("method", "seed", "history", "family")}
        record = Record(verdict=Verdict(**tree["verdict"]), **fields)
        problem = replace(problem, **{name: tree[name] for name in ("whole", "batched", "level")})
        witness, log_density = tree["witness"], tree["log_density"]
        params, saved = tree["params"], SavedPosterior(problem, record.family, tree)
    except (KeyError, TypeError) as error:
        raise CheckpointError(f"{path} lacks part of a saved fit ({error}).") from error
    if (record.family == "user") != (problem.guide is not None):
        raise CheckpointError(
            f"{path} was fitted with a guide of your own; pass it as guide=."
            if record.family == "user"
            else f"{path} was fitted with the built-in {record.family} guide; leave guide= out."
        )
    with problem.scope.active(), problem.solver(), seeded(record.seed):
        with _as_another_models(path):
            seen = saved.first_run()
        if not problem.whole and record.family != "user":
            _require_same(path, "latent site", _shapes(witness), _latent_shapes(seen))
        _require_same(path, "parameter", _shapes(params), _shapes(problem.scope.values()))
        problem.scope.assign(params)
    with problem.reading(record.seed):
        with _as_another_models(path):
            posterior = saved.rebuilt()
            witness = {name: _beside(problem, value) for name, value in witness.items()}
            run, found = _log_density(problem, witness)
        _require_same(path, "latent site", _shapes(witness), _latent_shapes(run))
    if strict and not problem.batched and not _close(found, log_density):
        raise CheckpointError(
            f"{path} was fitted to another model or to other data: the log-density at a saved "
            f"draw was {log_density:.6g} and is now {found:.6g}. "
            "If you mean that, pass strict=False."
        )
    return problem, posterior, record


def _log_density(problem: Problem, witness: Values) -> tuple[Run, float]:
    with seeded(0):  # The same minibatch and dropout on saving and on loading.
        return log_density_at(problem.call, witness)


def _close(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=1e-5, abs_tol=1e-3) or (math.isnan(a) and math.isnan(b))


def _beside(problem: Problem, value: torch.Tensor) -> torch.Tensor:
    """Move a saved value to the device of the model's arguments."""
    tensors = [x for x in (*problem.args, *problem.kwargs.values()) if torch.is_tensor(x)]
    return value.to(tensors[0].device) if tensors else value


def _shapes(tensors: Values) -> dict[str, tuple[int, ...]]:
    return {name: tuple(x.shape) for name, x in tensors.items()}


def _latent_shapes(run: Run) -> dict[str, tuple[int, ...]]:
    return {k: tuple(x["fn"].shape()) for k, x in run.sites.items() if not x["is_observed"]}


def _require_same(path: Path, what: str, saved: dict[str, Any], found: dict[str, Any]) -> None:
    for name in saved | found:
        if saved.get(name) != found.get(name):
            was, now = (
                f"has shape {x[name]}" if name in x else "is absent" for x in (saved, found)
            )
            raise CheckpointError(
                f"{path} belongs to another model or guide: the {what} {name!r} {was} in the "
                f"file, but {now} here."
            )


@contextlib.contextmanager
def _as_another_models(path: Path) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError, IndexError) as error:
        raise CheckpointError(f"{path} does not go with this model and data: {error}") from error
