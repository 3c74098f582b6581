import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine

from mlmcvi import at_level, current_level


def model():
    level = current_level(4)
    pyro.sample("z", dist.Normal(float(level), 1.0))
    return level


def test_the_default_holds_under_plain_pyro():
    assert model() == 4
    trace = poutine.trace(model).get_trace()
    assert trace.nodes["_RETURN"]["value"] == 4
    assert list(trace.nodes) == ["_INPUT", "z", "_RETURN"]


@given(st.lists(st.integers(0, 30), min_size=1, max_size=5))
def test_the_innermost_handler_wins_and_is_undone(levels):
    def descend(rest, outer):
        if rest:
            with at_level(rest[0]):
                descend(rest[1:], rest[0])
        assert current_level(99) == outer

    descend(levels, 99)


def test_it_wraps_a_model_and_reaches_through_other_handlers():
    conditioned = poutine.condition(model, {"z": torch.tensor(0.0)})
    with at_level(2):
        trace = poutine.trace(conditioned).get_trace()
    assert trace.nodes["z"]["fn"].loc == 2
    assert at_level(0)(model)() == 0


def test_it_reaches_through_a_block_of_named_sites():
    with at_level(1):
        assert poutine.block(model, hide=["z"])() == 1


def test_asked_tells_which_handler_was_read():
    with at_level(1) as outer, at_level(2) as inner:
        assert not inner.asked
        model()
    assert inner.asked
    assert not outer.asked


def test_an_exception_leaves_no_level_behind():
    with pytest.raises(KeyError), at_level(1):
        raise KeyError
    assert current_level(4) == 4


@pytest.mark.parametrize(("bad", "error"), [(-1, ValueError), (1.5, TypeError), (True, TypeError)])
def test_bad_levels_are_named(bad, error):
    with pytest.raises(error, match="level must"):
        at_level(bad)
    with pytest.raises(error, match="default must"):
        current_level(bad)
