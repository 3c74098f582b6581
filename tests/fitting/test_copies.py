"""A fit that is copied, pickled, lent or loaded is the same fit, or is refused."""

import copy
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuideList, AutoMultivariateNormal, AutoNormal
from pyro.nn import PyroModule, PyroParam, PyroSample
from torch import nn

from mlmcvi import CheckpointError, MlmcviWarning, checkpoint, fit, load
from tests.fitting.models import per_row
from tests.fitting.pairs import pair

pytestmark = pytest.mark.filterwarnings(
    "ignore:The fit did not converge", "ignore:The Pareto", "ignore:Importance sampling"
)
N = dist.Normal
X = torch.linspace(-1, 1, 20)
Y = 1 + 2 * X + 0.1 * torch.sin(50 * X)
LAYER = nn.Linear(1, 1, bias=False)


def line(x, y=None):
    slope = pyro.module("layer", LAYER)(x[:, None])[:, 0]
    noise = pyro.param("noise", torch.tensor(1.0), constraint=dist.constraints.positive)
    level = pyro.sample("level", N(0.0, 10.0))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", N(level + slope, noise), obs=y)


def line_guide(x, y=None):
    loc = pyro.param("loc", torch.tensor(0.0))
    pyro.deterministic("twice", 2 * pyro.sample("level", N(loc, 0.02)))


def listed():
    guide = AutoGuideList(line)
    guide.append(AutoNormal(line))
    return guide


def already_run():
    guide = AutoNormal(line)
    guide(X, Y)
    return guide


def copies(thing):
    cloudpickle = pytest.importorskip("cloudpickle")
    yield copy.deepcopy(thing)
    for module in pickle, cloudpickle:
        yield pickle.loads(module.dumps(thing))


@pytest.mark.parametrize("guide", [lambda: "auto", lambda: line_guide, listed, already_run])
def test_every_kind_of_copy_predicts_as_the_original(guide):
    result = fit(line, X, Y, guide=guide(), max_steps=60, coords={"rows": range(1, 21)})
    expected = result.predict(X[:2], seed=0)["y"]
    assert not torch.equal(result.params["layer$$$weight"], LAYER.weight)
    for found in [*copies(result), copy.deepcopy(copy.deepcopy(result)), result]:
        assert torch.equal(found.predict(X[:2], seed=0)["y"], expected)
        assert repr(found) == repr(result) and found.params["noise"] == result.params["noise"]
    for model in copies(result.model):
        assert poutine.trace(model).get_trace(X).nodes["noise"]["value"] == result.params["noise"]


class Estimator(PyroModule):
    """Holds its own fit, as an estimator of scikit-learn's would."""

    def __init__(self):
        super().__init__()
        self.noise = PyroParam(torch.tensor(3.0), dist.constraints.positive)
        self.line = PyroModule[nn.Linear](1, 1)
        self.line.weight = PyroSample(N(0.0, 10.0).expand([1, 1]).to_event(2))

    def forward(self, x, y=None):
        mean, noise = self.line(x[:, None])[:, 0], self.noise
        with pyro.plate("rows", len(x)):
            pyro.sample("y", N(mean, noise), obs=y)
        return mean


@pytest.mark.parametrize("local", [False, True])
def test_a_module_that_holds_its_fit_is_copied_and_lent_its_posterior(local):
    with pyro.settings.context(module_local_params=local):
        net = Estimator()
        net.result = fit(net, X, Y)
        assert net.result.params["noise"] == pytest.approx(0.07, abs=0.02)
        mean, sd = net.result.summary().iloc[0][["mean", "sd"]]
        for found in net, copy.deepcopy(net):
            with found.result.in_use():
                calls = torch.stack([found(torch.arange(2.0)).diff() for _ in range(100)])
                reads = torch.stack([found.line.weight for _ in range(100)])
            for slopes in calls, reads:
                assert abs(slopes.mean() - mean) < 0.4 * sd and abs(slopes.std() / sd - 1) < 0.3
        assert torch.stack([net.line.weight for _ in range(20)]).std() > 4


def test_in_use_leaves_a_guide_alone_and_warns_of_the_rows_latents():
    result = fit(line, X, Y, guide=line_guide, max_steps=60)
    with result.in_use():
        site = poutine.trace(line_guide).get_trace(X).nodes["level"]
    assert site["value"] not in result._lent[0]["level"]
    with fit(per_row, Y[:3]).in_use(), pytest.warns(MlmcviWarning, match="'local' is drawn from"):
        per_row(rows=3)


def test_a_guides_deterministic_sites_are_kept():
    result = fit(line, X, Y, guide=line_guide, max_steps=5)
    draws = result.sample(3)
    assert torch.equal(draws["twice"], 2 * draws["level"])
    assert list(result.summary().index) == ["level", "twice"] and set(result.predict()) == {"y"}


def fold(rows):
    return fit(line, X[rows], Y[rows], progress=False, seed=0)


@pytest.mark.slow
def test_folds_are_fitted_in_other_processes():
    joblib = pytest.importorskip("joblib")
    folds = [torch.arange(20) % 2 == k for k in range(2)]
    for result in joblib.Parallel(2)(map(joblib.delayed(fold), folds)):
        assert (result.predict(X)["y"].mean(0) - 1 - 2 * X).abs().max() < 0.1


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("guide", [None, AutoNormal, AutoMultivariateNormal])
def test_another_order_or_support_is_matched_by_name_or_refused(tmp_path, version, guide):
    y, path, model = torch.tensor([5.0, -2.0]), tmp_path / "fit", pair("ab")
    result = fit(model, y, guide=guide(model) if guide else "auto", max_steps=150)
    result.save(path)
    if version == 1:
        tree = checkpoint.read(path, "fit")
        added = ("labels", "supports", "constraints")
        checkpoint.write(path, "fit", {key: x for key, x in tree.items() if key not in added})

    def loaded(model):
        return load(path, model, y, guide=guide and guide(model), strict=False).summary()["mean"]

    assert loaded(pair("ab")).equals(result.summary()["mean"])
    if guide is AutoNormal:
        assert loaded(pair("ba"))["a"] == pytest.approx(result.summary()["mean"]["a"], abs=0.02)
    else:
        with pytest.raises(CheckpointError, match="'a' was sampled before 'b'"):
            loaded(pair("ba"))
    with pytest.raises(CheckpointError, match=r"site 'a' .*support"):
        loaded(pair("ab", dist.HalfNormal(10.0)))


def test_another_constraint_is_refused(tmp_path):
    def model(constraint):
        scale = pyro.param("scale", torch.tensor(0.5), constraint=constraint)
        pyro.sample("y", N(pyro.sample("m", N(0.0, 1.0)), scale).expand([20]).to_event(1), obs=Y)

    fit(model, dist.constraints.positive).save(tmp_path / "fit")
    with pytest.raises(CheckpointError, match=r"'scale' is constrained to GreaterThan\(0\)"):
        load(tmp_path / "fit", model, dist.constraints.unit_interval, strict=False)
