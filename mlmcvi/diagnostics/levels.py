"""Measure a Pyro program level by level."""

import contextlib
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from .. import multilevel
from ..elbo import Ladder, ProgramLevels, Settings
from ..errors import ModelError, NonFiniteError, check_int
from ..levels import error_control
from ..noise import MAX_DRAWS
from ..program import Call, Program


@error_control()
def level_report(
    model: Callable[..., Any],
    guide: Callable[..., Any],
    *args: Any,
    max_level: int = 6,
    min_level: int = 0,
    num_particles: int = 16,
    replicates: int = 30,
    cost: Callable[[int], float] | None = None,
    model_kwargs: Mapping[str, Any] | None = None,
    seed: int | None = None,
) -> multilevel.LevelReport:
    """Measure how the loss and its gradient change from each level to the next.

    Parameters and their ``.grad`` are left alone. The differences depend on where the guide is,
    so look again after fitting.

    Args:
        model, guide, *args, model_kwargs: A program that calls `current_level` or `odeint`.
        max_level: The finest level to measure.
        min_level: The coarsest.
        num_particles: Independent draws in each gradient.
        replicates: Gradients at each level.
        cost: ``cost(level)``; by default ``2**level``.
        seed: Fixes the draws; None follows ``pyro.set_rng_seed``.

    Returns:
        A report with a ``table`` (for one draw), the fitted ``rates``, a ``plot()``, and a
        ``scheme`` to pass to a `TelescopeELBO` with the same levels.
    """
    num_particles = check_int("num_particles", num_particles, 1, MAX_DRAWS)
    ladder = Ladder(Program(model, guide), Settings(max_level, min_level, cost=cost), Counter())
    call = Call(args, model_kwargs)
    survey = ladder.survey(call)
    if not survey.parameters.leaves:
        raise ModelError(
            "Neither the model nor the guide has a parameter, so there is no gradient."
        )
    levels = ProgramLevels(ladder, call, survey, survey.parameters.read())
    for level in range(min_level, max_level):  # so that no level's time includes its survey
        with contextlib.suppress(NonFiniteError):
            ladder.engine(level).attempt(call, lambda survey: survey)
    return multilevel.level_report(
        levels, levels.theta, replicates=replicates, batch_size=num_particles, seed=seed
    )
