"""Batched replicates against the estimators themselves, run one at a time."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from mlmcvi import MLMCTraceELBO, RQMCTraceELBO
from mlmcvi.diagnostics.statistics import variance
from mlmcvi.elbo.replicates import Shadow, fresh, next_steps
from mlmcvi.program.call import Call

SIZE, CALL = 200, Call()


def model():
    pyro.sample("z", dist.StudentT(4.0, torch.zeros(SIZE), 0.5).to_event(1))


def guide():
    pyro.sample("z", dist.Normal(pyro.param("m", torch.zeros(SIZE)), 1.0).to_event(1))


def follow(elbo, path, look=lambda step: None):
    """Step along ``path`` and return the last gradient."""
    guide()
    for step, mean in enumerate(path):
        pyro.param("m").unconstrained().detach().fill_(mean)
        look(step)
        gradient = elbo.estimate(model, guide, CALL).gradient
    return gradient


def agree(a, b):
    return abs(a.value - b.value) < 4 * (a.se**2 + b.se**2) ** 0.5


SMOOTH = [0.004 * step for step in range(14)]
WITH_A_LEAP = [*SMOOTH[:11], 1.0, 1.004, 1.008]


@pytest.mark.parametrize(
    ("make", "path", "looks"),
    [
        (lambda: MLMCTraceELBO(8, decay=0.3, min_particles=2), SMOOTH, (5, 13)),
        (lambda: MLMCTraceELBO(4, noise="iid", decay=0.0), WITH_A_LEAP, (0, 13)),
        (lambda: MLMCTraceELBO.as_published(4, decay=0.0), WITH_A_LEAP, (5, 13)),
    ],
    ids=["decaying", "restarted", "published"],
)
def test_a_shadow_has_the_variance_of_separate_runs(make, path, looks):
    alone = make()
    separate = torch.stack([alone.reset() or follow(alone, path) for _ in range(12)])
    elbo, seen = make(), {}
    shadow = Shadow(elbo, model, guide, CALL, 32)

    def look(step):
        if step in looks:
            seen["whole"] = shadow.gradients()[1]
            seen["newest"] = next_steps(elbo, model, guide, CALL, 32)[1][:, 1:]

    follow(elbo, path, look)
    assert agree(variance(seen["whole"]), variance(separate))
    assert not agree(variance(seen["newest"]), variance(separate))


def test_measuring_does_not_advance_the_estimator():
    plain, measured = MLMCTraceELBO(8, seed=1), MLMCTraceELBO(8, seed=1)
    shadow = Shadow(measured, model, guide, CALL, 4)
    last = follow(measured, SMOOTH[:4], lambda _: shadow.gradients())
    assert torch.equal(last, follow(plain, SMOOTH[:4]))
    assert measured.evaluations == plain.evaluations


def test_a_recorded_batch_gives_what_the_eager_one_does():
    rows = []
    for backend in ("auto", "vmap"):
        pyro.set_rng_seed(0)
        guide()
        elbo = RQMCTraceELBO(256, backend=backend)
        rows.append(next_steps(elbo, model, guide, CALL, 24)[1])
    torch.testing.assert_close(*rows, atol=1e-4, rtol=1e-4)


def test_a_fresh_copy_of_a_seeded_estimator_is_independent():
    elbo = RQMCTraceELBO(4, seed=3)
    assert not torch.equal(follow(fresh(elbo), [0.0]), follow(fresh(elbo), [0.0]))
