"""Labels in summaries, plots and files, and how a large fit shows itself."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from matplotlib import pyplot

from mlmcvi import MlmcviWarning, fit, load

N = dist.Normal
TOWNS = ["Aitkin", "<b>", "$x_{$"]
LABELS = {
    "coords": {"town": TOWNS, "feature": np.array(["floor", "age"])},
    "dims": {"b": ["feature"]},
}


def model(towns=3):
    with pyro.plate("town", towns):
        level = pyro.sample("level", N(torch.arange(float(towns)), 0.1))
        pyro.deterministic("doubled", 2 * level)
        pyro.sample("b", N(torch.tensor([5.0, 7.0]), 0.1).to_event(1))
    pyro.deterministic("constant", torch.ones(()))
    pyro.sample("mu", N(0.0, 1.0))


def test_labels_reach_summaries_plots_and_files(tmp_path):
    result = fit(model, **LABELS)
    means = result.summary()["mean"].round(1)
    assert list(means.index[:3]) == ["constant", "mu", "level[Aitkin]"]
    assert (means["level[<b>]"], means["doubled[$x_{$]"], means["b[Aitkin, age]"]) == (1, 4, 7)
    assert "level[&lt;b&gt;]" in result._repr_html_()
    figure = result.plot("marginals")
    figure.canvas.draw()
    assert [ax.get_title() for ax in figure.axes] == ["mu", "level", "doubled", "b"]
    assert [text.get_text() for text in figure.axes[1].get_yticklabels()][:2] == TOWNS[:2]
    np.testing.assert_allclose(figure.axes[1].lines[0].get_xdata(), [0, 1, 2], atol=0.02)
    pyplot.close("all")
    result.save(tmp_path / "fit")
    assert load(tmp_path / "fit", model).summary().equals(result.summary())
    days = pd.date_range("2024-03-01", periods=3)
    load(tmp_path / "fit", model, coords={"town": days}).save(tmp_path / "fit")
    assert load(tmp_path / "fit", model).summary("b").index[0] == "b[2024-03-01, floor]"


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"coords": {"town": "abc"}}, r"coords\['town'\] must list a label"),
        ({"coords": {"town": set(TOWNS)}}, "in order"),
        ({"coords": {"town": ["a", "b", "a"]}}, "'a' more than once"),
        ({"coords": {"town": ["a", "b"]}}, "2 labels, but the site 'level' has 3 entries"),
        ({"dims": {"beta": ["feature"]}}, "dims names 'beta'"),
        ({"dims": {"b": ["p", "q", "r"]}}, r"has shape \(3, 2\)"),
    ],
)
def test_bad_labels_fail_before_the_fit(labels, message):
    calls = []
    with pytest.raises((TypeError, ValueError), match=message):
        fit(lambda: calls.append(model()), **labels)
    assert len(calls) <= 1


def test_labels_for_no_dimension_are_reported():
    with pytest.warns(MlmcviWarning, match=r"coords labels 'towns'.*\['town'\]"):
        fit(model, coords={"towns": TOWNS})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mlmcvi.MlmcviWarning")
def test_ten_thousand_latents_leave_the_globals_and_the_warnings_in_view():
    result = fit(model, 3400, starts=1, max_steps=1)
    lines = repr(result).splitlines()
    rows = [line.split()[0] for line in lines[3 + len(result.warnings) : -1]]
    assert rows[:3] == ["constant", "mu", "level[0]"] and "b[0," in rows and len(rows) == 30
    assert "13,572 more rows" in lines[-1]
    assert result._repr_html_().count('role="alert"') == len(result.warnings) > 0
    figure = result.plot("marginals")
    assert len(figure.axes) == 4 and len(figure.axes[1].get_yticklabels()) <= 30
    pyplot.close("all")
