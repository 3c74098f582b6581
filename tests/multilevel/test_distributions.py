import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from mlmcvi.multilevel import geometric, polynomial
from mlmcvi.multilevel.distributions import as_distribution

bounds = st.none() | st.integers(0, 12)
laws = st.one_of(
    st.builds(geometric, st.floats(0.3, 4), max_level=bounds),
    st.builds(polynomial, st.floats(1.5, 5), max_level=bounds),
    st.lists(st.floats(0, 1), max_size=6).map(lambda head: as_distribution([*head, 0.1])),
)


@given(laws, st.integers(0, 3))
def test_tails_are_sums_of_probabilities(law, first):
    law = law.over(first, None) if law.max_level is None or law.max_level >= first else law
    levels = torch.arange(100)
    assert law.tail(0) == 1
    torch.testing.assert_close(law.tail(levels) - law.tail(levels + 1), law.prob(levels))


@given(laws, st.integers(1, 500))
def test_stratified_counts_are_within_one_of_their_means(law, n):
    counts = law.sample(n, stratified=True).bincount(minlength=20)[:20]
    assert (counts - n * law.prob(torch.arange(20))).abs().max() < 1 + 1e-9


def test_probabilities_match_closed_forms():
    assert geometric(1.5).prob(2) == pytest.approx((1 - 2**-1.5) / 8)
    assert geometric(1, max_level=2).prob(0) == pytest.approx(4 / 7)
    assert polynomial(2).prob(1) == pytest.approx(6 / math.pi**2 / 4)
    assert geometric(1, max_level=2).prob(3) == 0


@pytest.mark.parametrize("law", [geometric(0.05), polynomial(1.5), as_distribution([2, 0, 1])])
def test_samples_follow_the_law(law):
    n, cuts = 40_000, torch.tensor([1, 2, 3, 10, 100, 1000])
    seen, tail = (law.sample(n)[:, None] >= cuts).double().mean(0), law.tail(cuts)
    assert ((seen - tail).abs() <= 4 * (tail * (1 - tail) / n).sqrt()).all()


def test_one_stratified_draw_is_still_random():
    law = geometric(1)
    seen = sum(int(law.sample(1, stratified=True)) == 0 for _ in range(400))
    assert abs(seen - 200) < 4 * 10


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: geometric(0), "rate"),
        (lambda: polynomial(1), "power"),
        (lambda: geometric(1, max_level=-1), "max_level"),
        (lambda: as_distribution([0.5, 0.5, 0]), "biased"),
        (lambda: as_distribution([-1, 2]), "negative"),
        (lambda: as_distribution([math.nan, 1]), "finite"),
        (lambda: as_distribution(1.5), "geometric"),
        (lambda: as_distribution([]), "each level"),
    ],
)
def test_bad_laws_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
