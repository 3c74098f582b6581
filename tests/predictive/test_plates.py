"""Which latents a prediction keeps, over plate layouts and containers, against closed forms."""

import functools
import types
import warnings
from collections import namedtuple

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from mlmcvi import MlmcviWarning, fit
from tests.fitting.models import per_row

N = dist.Normal
DRAWS, SPREAD, NOISE = 400, 3.0, 0.3
Fields = namedtuple("Fields", "age time dose y")
PACKS = {
    "dict": dict,
    "namedtuple": lambda data: Fields(**data),
    "object": lambda data: types.SimpleNamespace(**data),
    "numpy": lambda data: {k: x if x is None else x.double().numpy() for k, x in data.items()},
    "lists": lambda data: {k: x if x is None else x.tolist() for k, x in data.items()},
}


def panel(data, subjects_last):
    """Subjects and visits each have an effect and a covariate, and each cell has a dose."""
    get = data.get if isinstance(data, dict) else functools.partial(getattr, data)
    age, time, dose, y = (
        None if get(name) is None else torch.as_tensor(get(name), dtype=torch.float32)
        for name in Fields._fields
    )
    subjects = pyro.plate("subjects", len(age), dim=-1 if subjects_last else -2)
    visits = pyro.plate("visits", len(time), dim=-2 if subjects_last else -1)
    with subjects:
        u = pyro.sample("u", N(0.0, SPREAD))
    with visits:
        v = pyro.sample("v", N(0.0, SPREAD))
    turn = torch.t if subjects_last else torch.clone
    with subjects, visits:
        mean = u + v + turn(age[:, None] + time + dose)
        pyro.sample("y", N(mean, NOISE), obs=None if y is None else turn(y))


@functools.cache
def fitted(subjects, visits, subjects_last):
    """Return the data, their fit, and the exact posterior of the subjects' and visits' effects."""
    torch.manual_seed(subjects + 10 * visits)
    data = {"age": torch.randn(subjects), "time": torch.randn(visits)}
    data["dose"] = torch.randn(subjects, visits)
    rest = SPREAD * (torch.randn(subjects, 1) + torch.randn(visits))
    data["y"] = data["age"][:, None] + data["time"] + data["dose"] + rest
    design = design_of(subjects, visits)
    covariance = (design.T @ design / NOISE**2 + torch.eye(subjects + visits) / SPREAD**2).inverse()
    mean = covariance @ design.T @ rest.double().flatten() / NOISE**2
    return data, fit(panel, data, subjects_last, seed=0), mean, covariance


def design_of(subjects, visits):
    cells = torch.eye(subjects).repeat_interleave(visits, 0), torch.eye(visits).repeat(subjects, 1)
    return torch.cat(cells, 1).double()


@settings(max_examples=60)
@given(
    st.sampled_from([(6, 3, True), (3, 6, True), (4, 4, True), (4, 4, False), (2, 5, False)]),
    st.sampled_from([None, 1, 2, 4, 6]),
    st.sampled_from([None, 1, 3, 4]),
    st.sampled_from(sorted(PACKS)),
    st.booleans(),
)
def test_each_plate_keeps_its_effects_unless_its_members_are_new(
    layout, subjects, visits, container, by_keyword
):
    data, result, mean, covariance = fitted(*layout)
    torch.manual_seed(1)
    new = {
        "age": data["age"].clone(),
        "time": data["time"].clone(),
        "dose": data["dose"],
        "y": None,
    }
    parts, means, sizes = [], [], layout[:2]
    for name, size, kept in zip(
        ("age", "time"), (subjects, visits), torch.arange(sum(sizes)).split(sizes), strict=True
    ):
        if size:
            new[name] = torch.randn(size)
        parts.append(SPREAD**2 * torch.eye(size).double() if size else covariance[kept][:, kept])
        means.append(torch.zeros(size).double() if size else mean[kept])
    shape = len(new["age"]), len(new["time"])
    if subjects or visits:
        new["dose"], covariance = torch.randn(shape), torch.block_diag(*parts)
    design = design_of(*shape)
    centre = (design @ torch.cat(means)).reshape(shape) + new["age"][:, None] + new["time"]
    sd = (((design @ covariance) * design).sum(1) + NOISE**2).sqrt().reshape(shape)

    call = {"data": PACKS[container](new), "subjects_last": layout[2]}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        args, kwargs = ((), call) if by_keyword else (call.values(), {})
        found = result.predict(*args, model_kwargs=kwargs, num_samples=DRAWS, seed=0)
    assert set(found) == {"y"} | {name for name, size in (("u", subjects), ("v", visits)) if size}
    y = found["y"].mT if layout[2] else found["y"]
    assert ((y.mean(0) - centre - new["dose"]) / sd).abs().max() < 4.5 / DRAWS**0.5
    assert (y.std(0) / sd - 1).abs().max() < 4.5 / (2 * DRAWS) ** 0.5


@pytest.mark.parametrize(
    ("change", "doubt"),
    [
        (lambda data: {"dose": data["dose"] + 1}, r"data\['dose'\] has changed.*redraw=\['u'\]"),
        (lambda data: {k: data[k][:2] for k in ("age", "dose")}, "repeats fitted members' values"),
    ],
)
def test_what_the_data_cannot_settle_is_a_warning_that_names_redraw(change, doubt):
    data, result, *_ = fitted(6, 3, True)
    with pytest.warns(MlmcviWarning) as seen:
        result.predict({**data, "y": None, **change(data)}, True, num_samples=2)
    assert any(pd.Series([str(x.message) for x in seen]).str.contains(doubt))


def test_zeros_in_place_of_the_outcome_are_no_change():
    data, result, *_ = fitted(4, 4, False)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert set(result.predict(data | {"y": torch.zeros(4, 4)}, False, num_samples=2)) == {"y"}


def test_visits_in_an_event_dimension_do_not_make_the_subjects_new():
    def model(dose, y=None):
        with pyro.plate("subjects", len(dose)):
            u = pyro.sample("u", N(0.0, 5.0))
            pyro.sample("y", N(u[:, None] + dose, NOISE).to_event(1), obs=y)

    dose = torch.randn(3, 2)
    result = fit(model, dose, dose + 4)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert set(result.predict(torch.cat([dose, dose], 1), num_samples=2)) == {"y"}
    with pytest.warns(MlmcviWarning, match=r"dose has another shape.*redraw=\['u'\]"):
        assert (result.predict(torch.zeros(3, 1))["y"].mean(0) - 4).abs().max() < 0.1


def test_an_array_that_only_has_a_plates_length_is_not_taken_as_its_own():
    def model(time, y=None):
        with pyro.plate("subjects", 3):
            u = pyro.sample("u", N(0.0, 5.0))
            pyro.sample("y", N(u[:, None] + time, NOISE).to_event(1), obs=y)

    result = fit(model, torch.arange(3.0), torch.randn(3, 3))
    with pytest.warns(MlmcviWarning, match=r"time has changed.*redraw=\[\]"):
        result.predict(torch.arange(3.0, 6.0), num_samples=2)


def test_a_number_that_picks_other_rows_is_noticed():
    series = torch.randn(6)
    result = fit(lambda start: per_row(series[start : start + 3]), 0)
    with pytest.warns(MlmcviWarning, match="'y' observes other values"):
        assert "local" in result.predict(3, num_samples=2)
    with pytest.warns(MlmcviWarning, match="rows has changed"):
        assert "local" in fit(per_row, series).predict(None, 6, num_samples=2)


def test_rows_whose_likelihood_is_a_factor_are_rows():
    def model(x):
        with pyro.plate("rows", len(x)):
            pyro.factor("y", -((pyro.sample("z", N(0.0, 1.0)) - x) ** 2))

    assert fit(model, torch.randn(3)).predict(torch.randn(5), num_samples=2)["z"].shape == (2, 5)


def grouped(frame, groups, scale=1.0):
    group, x = torch.tensor(frame["group"].to_numpy()), torch.tensor(frame["x"].to_numpy()).float()
    y = torch.tensor(frame["y"].to_numpy()).float() if "y" in frame else None
    with pyro.plate("groups", groups):
        level = pyro.sample("level", N(0.0, 10.0))
    with pyro.plate("rows", len(x)):
        own = pyro.sample("own", N(0.0, 0.1))
        pyro.sample("y", N(level[group] + own + x, 0.1 * scale), obs=y)


def test_groups_that_rows_refer_to_are_kept_by_position():
    frame = pd.DataFrame({"group": [0, 1, 2], "x": [0.3, -0.2, 0.1], "y": [5.3, -5.2, 9.1]})
    result = fit(grouped, frame, 3)
    new = pd.DataFrame({"group": [2, 2, 0], "x": [1.0, 2.0, 3.0]})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert set(result.predict(frame[["x", "group"]], 3, 2.0, num_samples=2)) == {"y"}
        found = result.predict(new, 3)
    assert set(found) == {"own", "y"}
    np.testing.assert_allclose(found["y"].mean(0), [10, 11, 8], atol=0.05)
    with pytest.warns(MlmcviWarning, match=r"size has gone from 3 to 4.*redraw=\['level', 'own'\]"):
        y = result.predict(new.assign(group=[2, 3, 0]), 4)["y"]
    np.testing.assert_allclose(y.std(0), [0.2, 10, 0.2], rtol=0.1)
    with pytest.warns(MlmcviWarning, match=r"frame\['x'\] has changed, but frame\['group'\]"):
        result.predict(frame[["group"]].assign(x=1.5), 3, num_samples=2)


@pytest.mark.parametrize("plated", [True, False])
def test_rows_in_a_loop_are_not_mistaken_for_the_fitted_ones(plated):
    def model(x, y=None):
        for i in pyro.plate("rows", len(x)) if plated else range(len(x)):
            z = pyro.sample(f"z_{i}", N(x[i], 1.0))
            pyro.sample(f"y_{i}", N(z, 0.1), obs=None if y is None else y[i])

    x = torch.arange(4.0)
    result = fit(model, x, x + 3)
    assert result.predict(x.clone())["y_0"].mean() == pytest.approx(3 / 1.01, abs=0.03)
    if plated:
        assert result.predict(x + 0.5)["y_0"].mean() == pytest.approx(0.5, abs=0.13)
    else:
        with pytest.warns(MlmcviWarning, match="'z_0' to 'z_3' keep their fitted.*redraw="):
            result.predict(x + 0.5)
