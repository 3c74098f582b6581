"""Plain Monte Carlo."""

from typing import Any

from .sampled import SampledELBO


class MCTraceELBO(SampledELBO):
    """The estimator of Pyro's ``Trace_ELBO``: the mean gradient over independent draws.

    Args:
        num_particles: Draws for each step.
        stick_the_landing: Leave out the score of log q wherever that is unbiased. It lowers the
            variance as the guide nears the posterior.
        backend: ``"auto"``, ``"loop"``, ``"vmap"``, ``"graph"`` or ``"compiled"``. The last two
            record at once, and even a program that uses what cannot be guarded.
        seed: Seeds the draws. With None they follow ``pyro.set_rng_seed``.
        **options: Those of ``Trace_ELBO``. Draws are batched whatever ``vectorize_particles`` is;
            it also allows Pyro's plate of particles, for a program that vmap cannot run.
    """

    def __init__(
        self,
        num_particles: int = 1,
        *,
        stick_the_landing: bool = False,
        backend: str = "auto",
        seed: int | None = None,
        **options: Any,
    ) -> None:
        super().__init__(
            num_particles, "iid", stick_the_landing, backend=backend, seed=seed, **options
        )
