"""Every estimator, on every backend, has the mean loss and gradient of Pyro's Trace_ELBO."""

import pyro
import pytest
import torch

from mlmcvi import MCTraceELBO, MLMCTraceELBO, RQMCTraceELBO
from mlmcvi.elbo import rules
from mlmcvi.program import feed, weight
from tests.pyro_programs import CASES
from tests.support import (
    build,
    flat_parameters,
    loss_and_gradient,
    pyro_replicates,
    replicates,
    same_mean,
    set_parameters,
)

BRANCHING = {"discrete_branch", "branch_on_value"}
SMOOTH = sorted(set(CASES) - BRANCHING - {"point_estimate"})
ESTIMATORS = {
    "mc": lambda **options: MCTraceELBO(8, **options),
    "rqmc": lambda **options: RQMCTraceELBO(8, **options),
    "mlmc": lambda **options: MLMCTraceELBO(4, **options),
}
pytestmark = pytest.mark.filterwarnings("ignore:backend=")


def truth(name):
    return pyro_replicates(name, {"beyond_sobol_limit": 60, "discrete_branch": 3000}.get(name, 400))


def path(start, step, points=4):
    direction = torch.randn(len(start), generator=torch.Generator().manual_seed(1)).to(start)
    return [start + k * step * direction for k in reversed(range(points))]


def along(elbo, case, points):
    """Return the last loss and gradient of a fresh recursion along the points."""
    elbo.reset()
    for point in points:
        set_parameters(point)
        result = loss_and_gradient(elbo, case)
    return result


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("name", CASES)
def test_mean_agrees_with_pyro(name, estimator):
    expected, case = truth(name), build(name)
    elbo = ESTIMATORS[estimator](seed=1)
    assert same_mean(replicates(elbo, case, 40, reset=True), expected)
    assert elbo.explain().startswith("Backend: loop" if name in BRANCHING else "Backend: vmap")


def assert_same_on_same_noise(name, estimator, backends):
    results = []
    for backend in backends:
        case, elbo = build(name), ESTIMATORS[estimator](seed=2, backend=backend)
        results.append(along(elbo, case, path(flat_parameters(), 0.002, 3)))
        assert elbo.explain().startswith(f"Backend: {'loop' if name in BRANCHING else backend}")
    for result in results[1:]:
        torch.testing.assert_close(
            result, results[0], rtol=2e-4, atol=1e-4 * results[0][1:].abs().max()
        )


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("name", CASES)
def test_backends_agree_on_the_same_noise(name, estimator):
    assert_same_on_same_noise(name, estimator, ["loop", "vmap", "graph"])


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("name", CASES)
def test_compiled_agrees_on_the_same_noise(name, estimator):
    assert_same_on_same_noise(name, estimator, ["loop", "compiled"])


@pytest.mark.parametrize(
    "make",
    [lambda **k: MLMCTraceELBO(4, **k), lambda **k: MLMCTraceELBO.as_published(4, **k)],
    ids=["default", "published"],
)
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in BRANCHING)) for n in CASES]
)
def test_recursion_is_unbiased_along_a_path(name, make, monkeypatch):
    assert ends_unbiased(name, make, monkeypatch)


def ends_unbiased(name, make, monkeypatch):
    """The path is long enough for a stale gradient to show, and coupled all the way."""
    monkeypatch.setattr(rules, "_MOVE_TO_VARIANCE", 0.0)
    expected, case = truth(name), build(name)
    points, elbo = path(flat_parameters(), 0.15), make(seed=3, backend="graph")
    return same_mean(torch.stack([along(elbo, case, points) for _ in range(40)]), expected)


@pytest.mark.parametrize("name", SMOOTH)
def test_variance_of_the_correction_scales_as_the_squared_step(name):
    case = build(name)
    start = flat_parameters()

    def variance(step):
        elbo, corrections = MLMCTraceELBO.as_published(4, seed=4, backend="graph"), []
        for _ in range(12):
            first, second = path(start, step, 2)
            before = along(elbo, case, [first])
            set_parameters(second)
            corrections.append(loss_and_gradient(elbo, case) - before)
        return torch.stack(corrections)[:, 1:].var(0).sum()

    assert variance(0.02) / variance(0.002) == pytest.approx(100, rel=0.2)


def test_the_comparison_rejects_noise_that_is_too_narrow(monkeypatch):
    expected, case = truth("matmul_model"), build("matmul_model")
    exact = feed._transform
    monkeypatch.setattr(feed, "_transform", lambda *args: 0.5 * exact(*args))
    assert not same_mean(replicates(RQMCTraceELBO(8, seed=1), case, 40), expected)


def test_the_comparison_rejects_a_missing_score_term(monkeypatch):
    expected, case = truth("discrete_branch"), build("discrete_branch")
    monkeypatch.setattr(weight, "_gradient_only", lambda term: torch.zeros(()))
    assert not same_mean(replicates(MCTraceELBO(8, seed=1), case, 40), expected)


@pytest.mark.parametrize("rule", [rules.Published, rules.Forgetting])
@pytest.mark.parametrize("name", ["nested_plates", "matmul_model", "point_estimate"])
def test_the_comparison_rejects_a_recursion_without_its_correction(name, rule, monkeypatch):
    right = rule.plan
    monkeypatch.setattr(
        rule,
        "plan",
        lambda self, theta, *rest: (theta.expand(2, -1), *right(self, theta, *rest)[1:]),
    )
    make = MLMCTraceELBO.as_published if rule is rules.Published else MLMCTraceELBO
    assert not ends_unbiased(name, lambda **options: make(4, **options), monkeypatch)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_parameter_that_appears_late_is_trained(estimator):
    case = CASES["late_parameter"]()
    svi = pyro.infer.SVI(
        case.model, case.guide, pyro.optim.SGD({"lr": 0.01}), ESTIMATORS[estimator]()
    )
    for _ in range(4):
        svi.step(*case.args)
    assert pyro.param("shift") > 0.05
