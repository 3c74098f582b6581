import math
from collections import namedtuple

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mlmcvi.multilevel import (
    Adaptive,
    AllLevels,
    FixedLevel,
    NestedExpectation,
    RussianRoulette,
    SingleTerm,
    geometric,
    level_report,
    squared_loss,
)
from mlmcvi.multilevel.hierarchy import Term
from tests.multilevel.sequences import gradients, z_score


def normal(n, generator):
    return torch.randn(n, generator=generator)


def squared(x, **options):
    """ξ ~ N(0, 1), η ~ N(ξ, 1), g = xη, u = 2ξ: the gradient is -2(2 - x), with bias 2x/M."""
    return NestedExpectation(
        normal,
        lambda xi, m, generator: x * (xi[:, None] + normal((len(xi), m), generator)),
        lambda xi, mean: (2 * xi - mean) ** 2,
        **options,
    )


def evidence(theta, through_proposal=True, **options):
    """z ~ N(θ, 1), y = 1 ~ N(z, 1), proposal the prior: at θ = 0 the gradient is 1/2."""

    def log_weights(y, m, generator):
        z = theta + normal((len(y), m), generator)
        if through_proposal:
            return -((y[:, None] - z) ** 2) / 2
        prior = -((z.detach() - theta) ** 2) / 2
        return prior - prior.detach() - (y[:, None] - z.detach()) ** 2 / 2

    return NestedExpectation(
        lambda n, _: torch.ones(n), log_weights, lambda y, log: log, log=True, **options
    )


@pytest.fixture
def x():
    return torch.ones((), requires_grad=True)


@pytest.mark.parametrize("kind", [SingleTerm, RussianRoulette])
@pytest.mark.parametrize("stratified", [False, True])
def test_unbounded_schemes_remove_the_bias(x, kind, stratified):
    scheme = kind(geometric(1.5), batch_size=4000, stratified=stratified)
    samples = gradients(scheme, squared(x), x, 60)
    assert z_score(samples, -2) < 4 < z_score(samples, -2 + 2 / 16)


@pytest.mark.parametrize(
    "scheme",
    [
        FixedLevel(2, batch_size=1000),
        AllLevels([1000, 400, 150]),
        SingleTerm([2, 0, 1], batch_size=1000),
        Adaptive(max_level=2, batch_size=1000),
    ],
)
def test_bounded_schemes_have_the_plug_in_bias(x, scheme):
    samples = gradients(scheme, squared(x), x, 60)
    assert z_score(samples, -2 + 2 / 4) < 4 < z_score(samples, -2)


def test_antithetic_differences_have_their_known_second_moment():
    n, generator = 40_000, torch.Generator().manual_seed(0)
    x = torch.ones(n, 1, requires_grad=True)  # a copy for each outer draw
    for level in 1, 2, 4:
        total = n * squared(x, chunk_size=2**20).difference(level, level - 1, n, generator)
        assert z_score(torch.autograd.grad(total, x)[0] ** 2, 12 * 4.0**-level) < 4


@pytest.mark.parametrize(
    ("through_proposal", "plug_in"),
    [(True, [1, 0.693, 0.573, 0.532]), (False, [0, 0.306, 0.426, 0.468])],
)
def test_the_evidence_gradient_is_unbiased_and_the_bounds_are_not(through_proposal, plug_in):
    theta = torch.zeros((), requires_grad=True)
    hierarchy = evidence(theta, through_proposal)
    for level, expected in enumerate(plug_in):
        samples = gradients(FixedLevel(level, batch_size=1000), hierarchy, theta, 30)
        assert z_score(samples, expected) < 4 < z_score(samples, 0.5)
    samples = gradients(SingleTerm(geometric(1.5), batch_size=8000), hierarchy, theta, 60)
    assert z_score(samples, 0.5) < 4 < z_score(samples, plug_in[-1])


Pair = namedtuple("Pair", ["row", "extra"])


def counting(x, log, **options):
    """Inner draws are consecutive numbers, so every way of batching them must agree exactly."""
    state = {"outer": 0, "inner": 0}

    def take(kind, count):
        state[kind] += count
        return torch.arange(state[kind] - count, state[kind], dtype=torch.float64)

    def outer(n, generator):
        rows = take("outer", n)
        return Pair(rows.cos(), {"scale": 2 + rows.sin()})

    def inner(xi, m, generator):
        noise = take("inner", len(xi.row) * m).sin().view(-1, m, 1)
        return (xi.row[:, None, None] + noise) * x

    def f(xi, mean):
        return xi.extra["scale"] * mean.prod(-1).sin()

    return NestedExpectation(outer, inner, f, log=log, **options), state


@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2), st.integers(1, 4)), min_size=1),
    st.booleans(),
    st.integers(1, 3),
)
def test_merged_terms_equal_separate_ones(specs, log, num_inner):
    x = torch.tensor([0.7, -1.2], dtype=torch.float64, requires_grad=True)
    terms = [Term.step(k + gap, k if gap else None, size, 1 + k) for k, gap, size in specs]
    hierarchy, state = counting(x, log, num_inner=num_inner)
    hierarchy.combine(terms, torch.Generator())
    state.update(outer=0, inner=0)
    merged = hierarchy.combine(terms, torch.Generator())
    state.update(outer=0, inner=0)
    separate = sum(term.evaluate(hierarchy, None) for term in terms)
    torch.testing.assert_close(merged, separate)
    torch.testing.assert_close(*(torch.autograd.grad(value, x) for value in (merged, separate)))


def test_noise_shared_between_rows_is_not_merged(x):
    hierarchy = squared(x)
    hierarchy.inner = lambda xi, m, generator: x * (xi[:, None] + normal(m, generator))
    samples = gradients(AllLevels([50, 50, 50]), hierarchy, x, 400)
    assert z_score(samples, -2 + 2 / 4) < 4 < z_score(samples, 0)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(("size", "fine", "coarse"), [(1, 11, 10), (70, 4, 0), (3, 9, 2)])
def test_deep_levels_are_drawn_in_pieces_that_are_not_kept(log, size, fine, coarse):
    x = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    sizes, saved = [], []

    def inner(xi, m, generator):
        sizes.append(len(xi) * m)
        noise = torch.rand(len(xi), m, 8, generator=generator, dtype=x.dtype)
        return (x * noise).sin().sum(-1)

    def run(chunk_size):
        hierarchy = NestedExpectation(
            lambda n, _: torch.zeros(n), inner, lambda _, g: g**3, log=log, chunk_size=chunk_size
        )
        sizes.clear(), saved.clear()
        with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
            value = hierarchy.difference(fine, coarse, size, torch.Generator().manual_seed(0))
        return value, torch.autograd.grad(value, x)[0], sum(t.numel() for t in saved)

    whole, pieces = run(2**16), run(100)
    assert max(sizes) <= 100
    torch.testing.assert_close(pieces[:2], whole[:2])
    assert pieces[2] < whole[2] / (3 if coarse == 0 else 10)


def test_the_log_form_survives_huge_and_zero_weights(x):
    def inner(xi, m, generator):
        return x * 1e4 + torch.tensor([0.0, -math.inf]).repeat(len(xi), m // 2)

    hierarchy = NestedExpectation(normal, inner, lambda _, log: log, log=True, num_inner=2)
    loss, (gradient,) = AllLevels([2, 1]).gradient(hierarchy, x)
    assert (loss, float(gradient)) == pytest.approx((1e4 - math.log(2), 1e4))


def test_the_report_finds_the_antithetic_rate(x):
    report = level_report(squared(x), x, replicates=150, batch_size=20)
    assert report.rates == pytest.approx((1, 2, 1), abs=0.2)
    assert report.unbounded_is_safe


@pytest.mark.parametrize(
    ("part", "function", "message"),
    [
        ("outer", lambda n, _: torch.zeros(n + 1), "3 rows"),
        ("outer", lambda n, _: list(range(n)), "tensor"),
        ("inner", lambda xi, m, _: torch.zeros(m, len(xi)), r"shape \[3, 2, ...\]"),
        ("f", lambda xi, mean: mean.sum(), r"each row, of shape \[3\]"),
    ],
)
def test_wrong_shapes_are_named(x, part, function, message):
    hierarchy = squared(x)
    setattr(hierarchy, part, function)
    with pytest.raises((TypeError, ValueError), match=message):
        FixedLevel(1, batch_size=3).backward(hierarchy, x)


def test_squared_losses_are_unbiased_with_the_known_variances():
    n = 400_000
    x, xi = torch.ones(n, 1, requires_grad=True), torch.randn(n)
    draws = x * (xi[:, None] + torch.randn(n, 4))
    variances = {"split": 13, "symmetric": 9, "corrected": 26 / 3}
    for estimator, variance in variances.items():
        loss = squared_loss(draws, 2 * xi, estimator=estimator)
        (gradient,) = torch.autograd.grad(n * loss, x, retain_graph=True)
        assert loss.item() == pytest.approx(1, abs=4 * math.sqrt(4.25 / n))
        assert z_score(gradient, -2) < 4
        assert z_score((gradient + 2) ** 2, variance) < 4
        assert all(z_score((gradient + 2) ** 2, v) > 4 for v in variances.values() if v != variance)
    (plug_in,) = torch.autograd.grad((2 * xi - draws.mean(1)).square().sum(), x)
    assert z_score(plug_in, -2 + 2 / 4) < 4 < z_score(plug_in, -2)


@pytest.mark.parametrize("estimator", ["split", "symmetric", "corrected"])
def test_a_vector_squared_loss_is_the_sum_over_coordinates(estimator):
    draws, target = torch.randn(5, 3, 2), torch.randn(5, 2)
    parts = [squared_loss(draws[..., i], target[:, i], estimator=estimator) for i in range(2)]
    torch.testing.assert_close(squared_loss(draws, target, estimator=estimator), sum(parts))


def test_squared_loss_names_mistakes():
    with pytest.raises(ValueError, match="at least 2"):
        squared_loss(torch.zeros(3, 1), torch.zeros(3))
    with pytest.raises(ValueError, match="shapes"):
        squared_loss(torch.zeros(3, 2), torch.zeros(3, 1))
    with pytest.raises(ValueError, match="'corrected'"):
        squared_loss(torch.zeros(3, 2), torch.zeros(3), estimator="third")
