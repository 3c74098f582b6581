import itertools
import math
import random
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mlmcvi.errors import CheckpointError, MlmcviWarning, NonFiniteError
from mlmcvi.multilevel import (
    Adaptive,
    AllLevels,
    FixedLevel,
    Levels,
    RussianRoulette,
    SingleTerm,
    geometric,
    polynomial,
)
from tests.multilevel.sequences import Chains, Pairs, gradients, z_score

KINDS = [SingleTerm, RussianRoulette]


@st.composite
def problems(draw):
    count, first = draw(st.integers(1, 5)), draw(st.integers(0, 2))
    row = st.lists(st.floats(-5, 5), min_size=2, max_size=2)
    rows = draw(st.lists(row, min_size=count, max_size=count))
    kind = draw(st.sampled_from([Pairs, Chains]))
    weight = st.floats(0.01, 1)
    head = st.lists(st.just(0.0) | weight, min_size=count - 1, max_size=count - 1)
    probs = st.one_of(
        st.builds(lambda a, b: [*a, b], head, weight),
        st.builds(geometric, st.floats(0.1, 3)),
        st.builds(polynomial, st.floats(1.1, 3)),
    )
    return kind(rows, reuse=draw(st.booleans()), min_level=first), draw(probs)


def enumerate_outcomes(scheme, hierarchy):
    """Return the exact mean, second moment and cost, over every batch of levels."""
    law = scheme.distribution(hierarchy)
    mean, moment, cost = 0.0, 0.0, 0.0
    for batch in itertools.product(law.support(law.max_level), repeat=scheme.batch_size):
        hierarchy.paid, prob = 0.0, math.prod(map(law.prob, batch))
        terms = scheme.terms(hierarchy, Counter(batch))
        total = sum(term.evaluate(hierarchy, None) for term in terms)
        (gradient,) = torch.autograd.grad(total, hierarchy.x)
        mean, cost = mean + prob * gradient, cost + prob * hierarchy.paid
        moment += prob * float(gradient.square().sum())
    return mean, moment, cost


@pytest.mark.parametrize("kind", KINDS)
@given(problems(), st.integers(1, 2))
def test_enumeration_gives_the_finest_gradient_and_the_predictions(kind, problem, batch_size):
    hierarchy, probs = problem
    scheme = kind(probs, batch_size=batch_size)
    mean, moment, cost = enumerate_outcomes(scheme, hierarchy)
    torch.testing.assert_close(mean, hierarchy.rows[-1])
    assert scheme.target(hierarchy) == hierarchy.max_level
    assert scheme.expected_cost(hierarchy) == pytest.approx(cost)
    single, square = scheme.second_moment(hierarchy, hierarchy.distances()), float(mean @ mean)
    assert square + (single - square) / batch_size == pytest.approx(moment, abs=1e-8)


def test_enumeration_rejects_roulette_with_single_term_weights():
    class Wrong(RussianRoulette):
        def distribution(self, hierarchy):
            law = super().distribution(hierarchy)
            law.tail = law.prob
            return law

    hierarchy = Chains([[1.0], [2.0], [4.0]])
    assert abs(enumerate_outcomes(Wrong([3, 2, 1]), hierarchy)[0] - 4) > 1


@given(problems(), st.integers(1, 3))
def test_fixed_schemes_give_their_targets_at_the_predicted_cost(problem, size):
    hierarchy, _ = problem
    for index, row in enumerate(hierarchy.rows):
        level = hierarchy.min_level + index
        for scheme in FixedLevel(level, batch_size=size), AllLevels([size] * index + [1]):
            hierarchy.paid = 0.0
            torch.testing.assert_close(scheme.gradient(hierarchy, hierarchy.x)[1][0], row)
            assert scheme.target(hierarchy) == level
            assert scheme.spent == scheme.expected_cost(hierarchy) == hierarchy.paid


def limit_problem(**options):
    """The gradient at level l is 1 - 2^-l - noise."""
    x = torch.tensor(1.0, requires_grad=True)
    return x, Levels(lambda level: (x - 2.0**-level - 0.3 * torch.randn(())) ** 2 / 2, **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("option", [{}, {"stratified": True}, {"shared_level": True}])
def test_unbounded_schemes_reach_the_limit(kind, option):
    x, hierarchy = limit_problem()
    samples = gradients(kind(geometric(1.5), batch_size=3, **option), hierarchy, x, 500)
    assert z_score(samples, 1.0) < 4
    assert z_score(samples, 0.5) > 4  # level 1


def test_a_bounded_law_on_an_unbounded_hierarchy_targets_its_own_last_level():
    x, hierarchy = limit_problem()
    scheme = SingleTerm(geometric(1, max_level=1))
    assert scheme.target(hierarchy) == 1
    assert z_score(gradients(scheme, hierarchy, x, 300), 0.5) < 4


@pytest.mark.parametrize("kind", KINDS)
def test_the_cap_warns_and_is_never_passed(kind):
    x, seen = torch.ones((), requires_grad=True), set()
    hierarchy = Levels(lambda ls: [seen.add(k) or x * (1 - 2.0**-k) for k in ls], reuse=True)
    scheme = kind(geometric(1.1), batch_size=64, stratified=True, max_cost=4)
    with pytest.warns(MlmcviWarning, match="cap of 4 .* beyond level 2"):
        samples = gradients(scheme, hierarchy, x, 30)
    assert max(seen) == scheme.deepest(hierarchy) == 2
    assert scheme.truncated > 0
    assert z_score(samples, 0.75) < 4


def test_infinite_cost_or_variance_is_refused():
    x, hierarchy = limit_problem(variance_rate=2)
    for probs in geometric(1), polynomial(5):
        with pytest.raises(ValueError, match=r"expected cost is infinite.*max_level"):
            SingleTerm(probs).backward(hierarchy, x)
    with pytest.raises(ValueError, match=r"variance is infinite.*max_level"):
        RussianRoulette(geometric(2)).backward(hierarchy, x)
    x, linear = limit_problem(cost=lambda level: level + 1)
    with pytest.raises(ValueError, match="expected cost is infinite"):
        SingleTerm(polynomial(2)).backward(linear, x)
    exact = math.pi**2 / 3 / 1.2020569 - 1  # (2 ζ(2) - ζ(3)) / ζ(3)
    assert SingleTerm(polynomial(3)).expected_cost(linear) == pytest.approx(exact, abs=1e-3)


def test_levels_share_and_restore_every_global_generator():
    x = torch.ones((), requires_grad=True)
    hierarchy = Levels(lambda level: x * (torch.rand(()) + np.random.rand() + random.random()))
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    generator = torch.Generator().manual_seed(1)
    assert hierarchy.difference(3, 0, 4, generator) == 0
    assert hierarchy.value(0, 1, generator) != hierarchy.value(0, 1, generator)
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()
    assert before[2] == random.getstate()


def test_a_batched_function_is_called_once_a_level():
    x, calls = torch.ones((), requires_grad=True), []
    hierarchy = Levels(lambda level, size: calls.append((level, size)) or x * level, batched=True)
    AllLevels([8, 2]).backward(hierarchy, x)
    assert calls == [(0, 8), (0, 2), (1, 2)]


def test_backward_adds_to_grad_and_returns_the_loss():
    x, y, unused = (torch.ones(2, requires_grad=True) for _ in range(3))
    hierarchy = Levels(lambda level: (x + y).sum())
    for _ in range(2):
        assert FixedLevel(0).backward(hierarchy, [x, y, x, unused, torch.ones(1)]) == 4
    assert x.grad.tolist() == y.grad.tolist() == [2, 2]
    assert unused.grad.tolist() == [0, 0]


def test_a_non_finite_estimate_names_the_level_and_leaves_grad_alone():
    x = torch.zeros((), requires_grad=True)
    hierarchy = Levels(lambda level: x.sqrt() if level == 2 else x)
    with pytest.raises(NonFiniteError, match=r"gradient is not finite at levels \[1, 2\]"):
        AllLevels([1, 1, 1]).backward(hierarchy, x)
    assert x.grad is None


@pytest.mark.parametrize(
    "make",
    [
        lambda: FixedLevel(1, seed=3),
        lambda: AllLevels([2, 1], seed=3),
        lambda: RussianRoulette(geometric(1), batch_size=2, seed=3),
        lambda: Adaptive(tune_every=1, seed=3),
    ],
)
def test_a_restored_scheme_goes_on_exactly(make):
    x, hierarchy = limit_problem(max_level=4)
    first, second = make(), make()
    start = gradients(first, hierarchy, x, 9)
    second.load_state_dict(first.state_dict())
    assert torch.equal(gradients(first, hierarchy, x, 25), gradients(second, hierarchy, x, 25))
    assert first.spent == second.spent
    first.reset()
    assert torch.equal(gradients(first, hierarchy, x, 9), start)
    with pytest.raises(CheckpointError, match="SingleTerm"):
        SingleTerm([1]).load_state_dict(first.state_dict())


def test_without_a_seed_the_global_one_decides():
    x, hierarchy = limit_problem()
    runs = []
    for seed in 1, 1, 2:
        torch.manual_seed(seed)
        runs.append(gradients(SingleTerm(geometric(1.5)), hierarchy, x, 5).tolist())
    assert runs[0] == runs[1] != runs[2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, h: FixedLevel(5).backward(h, x), "level 5.*0 to 3"),
        (lambda x, h: AllLevels([1] * 5).backward(h, x), "level 4"),
        (lambda x, h: SingleTerm([1] * 5).backward(h, x), "level 4"),
        (lambda x, h: AllLevels(4), "batch_sizes"),
        (lambda x, h: AllLevels([2, 0]), r"batch_sizes\[1\]"),
        (lambda x, h: FixedLevel(0).backward(h, iter([])), "make it a list"),
        (lambda x, h: FixedLevel(0).backward(h, x.detach().requires_grad_()), "none of the"),
        (lambda x, h: FixedLevel(0).backward(lambda level: x, x), "Levels"),
        (lambda x, h: FixedLevel(0).backward(Levels(lambda k: x.expand(2)), x), "scalar"),
        (lambda x, h: FixedLevel(0).backward(Levels(lambda k: x.detach()), x), "detach"),
        (lambda x, h: AllLevels([1, 1]).backward(Levels(lambda k: [x], reuse=True), x), "each"),
        (lambda x, h: FixedLevel(0).backward(Levels(lambda k: x, cost=lambda k: 0), x), "cost"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(*limit_problem(max_level=3))


@pytest.mark.slow
def test_the_package_imports_no_pyro():
    code = "import sys, mlmcvi.multilevel; sys.exit('pyro' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0
