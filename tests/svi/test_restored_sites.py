"""`SVI.restore` refuses saved parameters that would mean something else in this program."""

from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import AutoMultivariateNormal, AutoNormal

from mlmcvi import SVI, CheckpointError, MCTraceELBO, MLMCTraceELBO, MlmcviWarning, checkpoint
from tests.fitting.pairs import pair

Y = torch.tensor([3.0, -3.0])


def make(model, guide):
    pyro.clear_param_store()
    return SVI(model, guide(model), pyro.optim.Adam({"lr": 0.2}), MCTraceELBO(1))


@pytest.mark.parametrize("guide", [AutoNormal, AutoMultivariateNormal])
def test_another_order_or_support_is_matched_by_name_or_refused(tmp_path, guide):
    svi, path, old = make(pair("ab"), guide), tmp_path / "run", tmp_path / "version 1"
    for _ in range(120):
        svi.step(Y)
    svi.save(path)
    checkpoint.write(
        old, "svi", {k: x for k, x in checkpoint.read(path, "svi").items() if k != "sites"}
    )
    expected = svi.guide.median()["a"].item()
    for file in path, old:
        for order in ("ab", "ba"):
            svi = make(pair(order), guide)
            if order == "ba" and guide is AutoMultivariateNormal:
                with pytest.raises(CheckpointError, match=r"'a' (was )?sampled before 'b'"):
                    svi.restore(file, Y)
            else:
                svi.restore(file, Y)
                assert svi.guide.median()["a"].item() == expected
    with pytest.raises(CheckpointError, match=r"'a' has the support Real\(\) in the file"):
        make(pair("ab", dist.HalfNormal(1.0)), guide).restore(path, Y)


def test_a_version_1_file_from_early_in_a_run_still_opens(tmp_path):
    svi, path = make(pair("ab"), AutoMultivariateNormal), tmp_path / "run"
    svi.step(Y)
    svi.guide.loc.data.copy_(torch.tensor([-6.0, 0.0]))
    svi.save(path)
    checkpoint.write(
        path, "svi", {k: x for k, x in checkpoint.read(path, "svi").items() if k != "sites"}
    )
    with pytest.warns(MlmcviWarning, match="Check that the sample statements"):
        (svi := make(pair("ab"), AutoMultivariateNormal)).restore(path, Y)
    assert svi.guide.loc.tolist() == [-6, 0]


def adaptive(order):
    pyro.clear_param_store()
    model = pair(order)
    return SVI(
        model, AutoMultivariateNormal(model), pyro.optim.Adam({"lr": 0.05}), MLMCTraceELBO(seed=0)
    )


def test_a_version_2_file_still_continues_its_run():
    path, svi = Path(__file__).with_name("svi-v2.safetensors"), adaptive("ab")
    svi.restore(path, Y)  # saved after 600 such steps
    svi.run(3, Y, progress=False)
    assert svi.steps == 603 and svi.guide.loc.tolist() == pytest.approx(Y.tolist(), abs=0.1)
    with pytest.raises(CheckpointError, match="'a' was sampled before 'b'"):
        adaptive("ba").restore(path, Y)


def test_another_constraint_is_refused(tmp_path):
    def svi(constraint):
        def guide(y):
            scale = pyro.param("scale", torch.tensor(0.5), constraint=constraint)
            pyro.sample("a", dist.Normal(0.0, scale))
            pyro.sample("b", dist.Normal(0.0, scale))

        return make(pair("ab"), lambda _: guide)

    (first := svi(dist.constraints.positive)).step(Y)
    first.save(tmp_path / "run")
    with pytest.raises(CheckpointError, match="'scale' is constrained to GreaterThan"):
        svi(dist.constraints.unit_interval).restore(tmp_path / "run", Y)
