"""What odeint computes, against closed forms, SciPy and torchdiffeq; and what it refuses."""

import math

import numpy as np
import pytest
import torch
import torchdiffeq
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from torch.func import vmap

from mlmcvi import MlmcviWarning, NonFiniteError, at_level, odeint
from mlmcvi.levels import error_control
from tests.ode.support import tensor

BACKENDS = ["auto", "recorded", "unrolled"]
ORDERS = {"euler": 1, "midpoint": 2, "implicit": 3, "rk4": 4}
TIMES = tensor(0.0, 0.3, 0.4, 1.1, 2.0)


def logistic(rate):
    return lambda t, y: rate * torch.cos(t) * y * (1 - y)


def exact_logistic(rate, y0, t):
    return torch.sigmoid(torch.logit(y0) + rate * (t.sin() - t[0].sin())[:, None])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("method", ORDERS)
def test_solution_and_gradient_converge_at_the_order_of_the_method(method, backend):
    rate, y0 = tensor(1.5).requires_grad_(), tensor(0.2)
    exact = exact_logistic(rate, y0, TIMES)
    (slope,) = torch.autograd.grad(exact.sum(), rate)
    errors, levels = [], (5, 6) if method == "implicit" else (3, 4, 5)
    for level in levels:
        with at_level(level):
            path = odeint(logistic(rate), y0, TIMES, method=method, backend=backend)
        (found,) = torch.autograd.grad(path.sum(), rate)
        errors.append([(path - exact).abs().max().item(), abs(found - slope).item()])
    orders = -np.polyfit(levels, np.log2(errors), 1)[0]
    assert orders == pytest.approx([ORDERS[method]] * 2, abs=0.15)


def predator_prey(t, z):
    return torch.stack([z[0] * (1.1 - 0.4 * z[1]), z[1] * (0.4 * z[0] - 1) + 0.1 * t])


def test_it_agrees_with_scipy():
    def f(t, z):
        return predator_prey(tensor(t)[0], tensor(*z)).numpy()

    expected = solve_ivp(f, (0, 2), [3.0, 1.0], t_eval=TIMES, rtol=1e-11, atol=1e-12).y.T
    path = odeint(predator_prey, tensor(3.0, 1.0), TIMES, default_level=7)
    np.testing.assert_allclose(path, expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("method", "error"), [("euler", 1e-12), ("midpoint", 1e-12), ("rk4", 1e-6)]
)
def test_it_agrees_with_torchdiffeq_on_the_same_grid(method, error):
    # torchdiffeq's rk4 is the 3/8 rule, another method of the same order.
    y0, t = tensor(3.0, 1.0).requires_grad_(), tensor(0.0, 0.5, 2.0)
    grid = torch.cat(
        [torch.linspace(0, 0.5, 49, dtype=t.dtype), torch.linspace(0.5, 2, 49, dtype=t.dtype)[1:]]
    )
    ours = odeint(predator_prey, y0, t, method=method, substeps=3)
    theirs = torchdiffeq.odeint(predator_prey, y0, grid, method=method)[::48]
    torch.testing.assert_close(ours, theirs, rtol=error, atol=error)
    gradients = [torch.autograd.grad(x.square().sum(), y0) for x in (ours, theirs)]
    torch.testing.assert_close(*gradients, rtol=error, atol=error)


@given(
    st.lists(st.floats(0, 1), min_size=1, max_size=4),
    st.sampled_from([1, -1]),
    st.integers(1, 3),
    st.integers(0, 3),
)
def test_steps_land_on_the_times_and_follow_the_level(gaps, direction, substeps, level):
    t = direction * tensor(0.5, *gaps).cumsum(0)
    steps = substeps * 2**level
    with at_level(level), error_control():
        growth = odeint(lambda t, y: y, tensor(1.0), t, method="euler", substeps=substeps)
        cubic = odeint(lambda t, y: 4 * t**3 + 0 * y, t[:1] ** 4, t, substeps=substeps)
    torch.testing.assert_close(growth[1:, 0], ((1 + t.diff() / steps) ** steps).cumprod(0))
    torch.testing.assert_close(cubic[:, 0], t**4)  # RK4 integrates a cubic exactly


def test_a_long_solve_is_cut_into_segments_without_changing_it():
    rate, y0 = tensor(1.5).requires_grad_(), tensor(0.2)
    path = odeint(logistic(rate), y0, TIMES, substeps=3, default_level=11)
    exact = exact_logistic(rate, y0, TIMES)
    torch.testing.assert_close(path, exact, rtol=1e-11, atol=0)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), rate) for x in (path, exact)))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("shape", [(), (2, 3)])
def test_the_result_has_the_shape_and_type_of_the_state(shape, backend):
    rate = tensor(2.0)[0]
    path = odeint(lambda t, y: -rate * y, torch.ones(shape), [0, 1], backend=backend)
    assert (path.shape, path.dtype) == ((2, *shape), torch.float32)
    torch.testing.assert_close(path[1], torch.full(shape, math.exp(-2)))
    assert odeint(lambda t, y: y, torch.ones(shape), [3.0], backend=backend).shape == (1, *shape)


def test_a_tuple_of_states_gives_a_tuple_of_paths():
    start = (tensor(1.0)[0], tensor(0.0, 0.0))
    x, v = odeint(lambda t, y: (y[1][0], -y[0].expand(2)), start, TIMES, default_level=6)
    torch.testing.assert_close(x, TIMES.cos())
    torch.testing.assert_close(v, -TIMES.sin()[:, None].expand(-1, 2))
    with pytest.raises(ValueError, match=r"shaped like y0's: \[\(\), \(2,\)\]"):
        odeint(lambda t, y: (y[1], y[0]), start, TIMES)


def test_large_double_precision_times_keep_their_gaps():
    path = odeint(lambda t, y: -y, torch.ones(()), 1.7e9 + TIMES)
    torch.testing.assert_close(path, (-TIMES).exp().float())


@pytest.mark.parametrize("backend", BACKENDS)
def test_f_sees_the_times_in_their_own_precision(backend):
    t = 1.7e9 + tensor(0, 60, 120)
    path = odeint(lambda s, u: (s - 1.7e9) / 3600 + 0 * u, torch.zeros(1), t, backend=backend)
    torch.testing.assert_close(path[:, 0], torch.tensor([0, 0.5, 2]))


def test_a_layer_that_refuses_fine_times_gets_rounded_ones():
    weight = torch.tensor([[0.0, 2.0]])

    def f(t, y):
        return weight @ torch.cat([y, t[None]])

    torch.testing.assert_close(odeint(f, torch.zeros(1), [0, 3])[1], torch.tensor([9.0]))
    with pytest.warns(MlmcviWarning, match="rounds the times"):
        odeint(f, torch.zeros(1), [1.7e9, 1.7e9 + 3])


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_field_that_jumps_at_one_of_the_times_is_seen_from_inside(backend, dtype):
    t = torch.tensor([0.0, 0.35, 0.7, 1.0], dtype=dtype)
    options = {"default_level": 0, "backend": backend}
    path = odeint(lambda t, y: ((t >= 0.35) & (t <= 0.7)) + 0 * y, t[:1], t, **options)
    torch.testing.assert_close(path[:, 0], t.new_tensor([0, 0, 0.35, 0.35]))


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_overflow_names_the_level_and_the_time(backend):
    with (
        at_level(3),
        pytest.raises(NonFiniteError, match=r"level 3: .* t = 2, 8 steps after t = 0.5"),
    ):
        odeint(lambda t, y: y * y, torch.ones(1), [0, 0.25, 0.5, 2, 3], backend=backend)
    with pytest.raises(NonFiniteError, match="y0 is not finite"):
        odeint(lambda t, y: y, tensor(math.nan), TIMES, default_level=0, backend=backend)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_draw_that_overflows_spoils_no_other(backend):
    y0 = tensor(-1.0, 9.0, 0.1).requires_grad_()
    ends = vmap(lambda y: odeint(lambda t, y: y * y, y, [0, 1], backend=backend)[1])(y0)
    (gradient,) = torch.autograd.grad(ends.sum(), y0)
    assert not ends[1].isfinite()
    torch.testing.assert_close(gradient[::2], (1 - y0[::2]) ** -2, rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"method": "dopri5"}, ValueError, "'rk4', 'midpoint', 'euler'"),
        ({"backend": "c"}, ValueError, "backend must be one of"),
        ({"substeps": 0}, ValueError, "substeps must be at least 1"),
        ({"default_level": 1.5}, TypeError, "default_level must be an integer"),
        ({"default_level": 10**9}, ValueError, "limit of 16,777,216 steps"),
        ({"t": []}, ValueError, "one or more times"),
        ({"t": torch.zeros(2, 2)}, ValueError, r"\(2, 2\)"),
        ({"t": [0, 2, 1]}, ValueError, r"t\[2\] = 1 turns back"),
        ({"t": [0, math.nan]}, ValueError, r"t\[1\] is not"),
        (
            {"t": [[0, 0], [1, 1], [2, 0]], "y0": torch.ones(2, 1)},
            ValueError,
            r"t\[2, 1\] = 0 turns",
        ),
        ({"jumps": torch.ones(2)}, ValueError, r"shape of the result, \(2, 2\)"),
        ({"jumps": [1.0, 2.0]}, TypeError, "jumps must be a tensor"),
        ({"grading": 0.5}, ValueError, "grading must be finite and at least 1"),
        ({"y0": 1j * torch.ones(2), "method": "implicit"}, TypeError, "needs a real y0"),
        ({"y0": [1.0, 2.0]}, TypeError, "not a list"),
        ({"y0": torch.tensor([1, 2])}, TypeError, "torch.int64"),
        ({"y0": ()}, ValueError, "at least one tensor"),
        ({"f": None}, TypeError, "f must be a function"),
        ({"f": lambda t, y: [y[0], y[1]]}, TypeError, "torch.stack"),
        ({"f": lambda t, y: y[0]}, ValueError, r"shape of y0, \(2,\), but it returned \(\)"),
        ({"f": lambda t, y: y[0], "backend": "recorded"}, ValueError, "shape of y0"),
        ({"f": lambda t, y: y[5]}, IndexError, "out of bounds"),
    ],
)
def test_bad_arguments_are_named(change, error, message):
    with pytest.raises(error, match=message):
        odeint(**{"f": lambda t, y: -y, "y0": torch.ones(2), "t": [0, 1], **change})
