import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mlmcvi.errors import NonFiniteError
from mlmcvi.multilevel import Adaptive, Levels, RussianRoulette, SingleTerm
from mlmcvi.multilevel.tuning import best_design, design
from tests.multilevel.sequences import Chains, Pairs, gradients, z_score
from tests.multilevel.test_schemes import KINDS, enumerate_outcomes, limit_problem, problems

CONVERGING = [[1 - 8.0**-level / 2, 1.0] for level in range(5)]


@pytest.mark.parametrize("kind", KINDS)
@given(problems())
def test_the_tuned_scheme_is_unbiased_and_no_worse_than_the_finest_level(kind, problem):
    hierarchy, _ = problem
    adaptive = Adaptive(kind)
    finest = hierarchy.rows[-1]
    torch.testing.assert_close(adaptive.gradient(hierarchy, hierarchy.x)[1][0], finest)
    assert adaptive.spent == hierarchy.paid
    probs = dict(zip(adaptive.levels, adaptive.probs, strict=True))
    levels = range(hierarchy.min_level, hierarchy.max_level + 1)
    mean, moment, cost = enumerate_outcomes(kind([probs.get(k, 0) for k in levels]), hierarchy)
    torch.testing.assert_close(mean, finest)
    assert cost == pytest.approx(adaptive.expected_cost(hierarchy))
    if (square := float(finest @ finest)) > 1e-6:
        assert adaptive.lr_factor == pytest.approx(square / moment)
        assert cost * moment <= hierarchy.cost(hierarchy.max_level) * square * (1 + 1e-9)


@pytest.mark.parametrize("kind", KINDS)
@given(st.lists(st.floats(0.5, 2), min_size=4, max_size=4))
def test_no_nearby_probabilities_do_better(kind, factors):
    # Orthogonal differences, for which the roulette's formula is exact too.
    hierarchy = Chains(torch.ones(4, 4).tril() * 0.7 ** torch.arange(4.0), reuse=True)
    best = design(kind, hierarchy, hierarchy.distances(), range(4))
    _, moment, cost = enumerate_outcomes(kind(np.multiply(best.probs, factors)), hierarchy)
    assert best.work <= cost * moment * (1 + 1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_the_search_finds_the_best_subsequence(kind):
    hierarchy = Chains([[9.0], [1.1], [-3.0], [1.01], [1.0]])
    subsets = (s for n in range(5) for s in itertools.combinations(range(4), n))
    every = [design(kind, hierarchy, hierarchy.distances(), [*s, 4]) for s in subsets]
    best = best_design(kind, hierarchy, hierarchy.distances(), range(5))
    assert best == min(every, key=lambda item: item.work)
    assert 1 in best.levels and 0 not in best.levels and 2 not in best.levels


def test_it_falls_back_to_the_finest_level_when_others_tell_nothing():
    hierarchy, adaptive = Pairs(torch.eye(3)), Adaptive()
    adaptive.backward(hierarchy, hierarchy.x)
    assert (adaptive.levels, adaptive.lr_factor) == ((2,), 1.0)


@pytest.mark.parametrize("kind", KINDS)
def test_it_saves_cost_and_keeps_the_mean(kind):
    x, hierarchy = limit_problem(max_level=7)
    adaptive = Adaptive(kind)
    samples = gradients(adaptive, hierarchy, x, 600)
    assert z_score(samples, 1 - 2**-7) < 4 < z_score(samples, 0.75)
    assert adaptive.spent < 600 * 2**7 / 5
    assert 0 < adaptive.lr_factor < 1


def test_it_follows_a_change_in_the_levels():
    hierarchy, adaptive = Chains(CONVERGING), Adaptive(tune_every=0.1)
    adaptive.backward(hierarchy, hierarchy.x)
    assert adaptive.levels[0] == 0
    hierarchy.rows[0] = -20
    gradients(adaptive, hierarchy, hierarchy.x, 30)
    assert adaptive.levels[0] == 1


@pytest.mark.parametrize("kind", [Pairs, Chains])
def test_a_level_that_overflows_is_left_out_until_it_recovers(kind):
    hierarchy, adaptive = kind(CONVERGING), Adaptive(tune_every=0.5)
    adaptive.backward(hierarchy, hierarchy.x)
    hierarchy.rows[0] = math.inf
    assert gradients(adaptive, hierarchy, hierarchy.x, 5).isfinite().all()
    assert adaptive.left_out == [0] and 0 not in adaptive.levels
    hierarchy.rows[0] = hierarchy.rows[1]
    gradients(adaptive, hierarchy, hierarchy.x, 200)
    assert adaptive.left_out == [] and 0 in adaptive.levels


def test_a_level_that_raises_is_left_out_but_the_finest_may_not():
    x, broken = torch.ones((), requires_grad=True), {0, 1}

    def loss(level):
        if level in broken:
            raise NonFiniteError(f"overflow at {level}")
        return x**2

    adaptive = Adaptive()
    assert adaptive.backward(Levels(loss, max_level=3), x) == 1
    assert adaptive.left_out == [0, 1]
    broken.add(3)
    with pytest.raises(NonFiniteError, match="overflow at 3"):
        Adaptive().backward(Levels(loss, max_level=3), x)


def test_an_estimate_without_gradients_does_not_tune():
    _, hierarchy = limit_problem(max_level=3)
    adaptive = Adaptive(RussianRoulette)
    with torch.no_grad():
        assert adaptive.estimate(hierarchy).isfinite()
    assert (adaptive.tunings, adaptive.steps) == (0, 0)


def test_mistakes_are_named():
    x, unbounded = limit_problem()
    with pytest.raises(ValueError, match="max_level"):
        Adaptive().backward(unbounded, x)
    with pytest.raises(ValueError, match="at most 32 levels"):
        Adaptive(max_level=100).backward(unbounded, x)
    with pytest.raises(TypeError, match="the class"):
        Adaptive(SingleTerm([1]))
    with pytest.raises(ValueError, match="smoothing"):
        Adaptive(smoothing=1)


def test_a_step_that_fails_is_tuned_on_the_noise_that_failed():
    x, seen = torch.ones((), requires_grad=True), []

    def loss(level):
        seen.append(noise := float(torch.rand(())))
        return x * (math.nan if level == 0 and noise < 0.1 and adaptive.tunings else 1.0)

    adaptive = Adaptive(tune_every=1e6)
    while adaptive.tunings < 2:
        seen.clear()
        adaptive.backward(Levels(loss, max_level=4), x)
    assert len(set(seen)) == 1 and adaptive.left_out == [0]


def test_one_wild_gradient_does_not_shut_its_level_out_for_long():
    hierarchy, adaptive = Chains(CONVERGING), Adaptive(tune_every=1e-6, smoothing=0.5)
    hierarchy.rows[0] = 1e12
    adaptive.backward(hierarchy, hierarchy.x)
    assert 0 not in adaptive.levels
    hierarchy.rows[0] = hierarchy.rows[1]
    gradients(adaptive, hierarchy, hierarchy.x, 50)
    assert 0 in adaptive.levels


def test_a_level_that_keeps_failing_is_tried_at_doubling_intervals():
    x, tried = torch.ones((), requires_grad=True), []

    def loss(level):
        tried.extend([adaptive.tunings] * (level == 0))
        return x * (1.0 if level else math.nan)

    adaptive = Adaptive(tune_every=1e-6)
    while adaptive.tunings < 20:
        adaptive.backward(Levels(loss, max_level=2), x)
    assert tried == [0, 3, 8, 17]


@pytest.mark.parametrize("kind", KINDS)
def test_a_difference_that_measured_zero_keeps_a_bounded_weight(kind):
    hierarchy = Chains([[1.0], [1.0]])
    probs = design(kind, hierarchy, hierarchy.distances(), range(2)).probs
    shares = probs * kind.draw_costs(hierarchy, range(2))
    assert shares[1] / shares.sum() == pytest.approx(0.01, rel=0.02)


def test_the_roulette_reaches_a_level_at_least_as_often_as_the_next():
    hierarchy = Chains([[1.0, 0.0, 0.0], [1.0, 0.01, 0.0], [1.0, 0.01, 0.5]], reuse=True)
    probs = RussianRoulette.best_probs(hierarchy.distances(), np.array([1.0, 2.0, 3.0]))
    np.testing.assert_allclose(probs, [0.5, 0.0, 0.5])
