import subprocess
import sys
from pathlib import Path

import pyro
import pytest
import torch
from pyro import optim

from mlmcvi import SVI, CheckpointError, MLMCTraceELBO, MlmcviWarning, RQMCTraceELBO
from tests.pyro_programs import CASES
from tests.support import flat_parameters, normal_guide, normal_model, normalised_regression

Y = torch.tensor([1.0, 2.0, 0.5])
OPTIMISERS = {
    "adam": lambda: optim.Adam({"lr": 0.003}),
    "clipped": lambda: optim.ClippedAdam({"lr": 0.01, "lrd": 0.9}),
    "scheduler": lambda: optim.MultiStepLR(
        {"optimizer": torch.optim.RMSprop, "optim_args": {"lr": 0.003}, "milestones": [1, 2]}
    ),
}


def fresh(name, optimiser="adam", seed=0):
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    case = CASES[name]()
    return SVI(
        case.model,
        case.guide,
        OPTIMISERS[optimiser](),
        MLMCTraceELBO(8, decay=0.3, min_particles=2),
    ), case.args


def go_on(svi, args):
    losses = svi.run(4, *args, progress=False).losses
    getattr(svi.optim, "step", lambda: None)()
    return [*losses, svi.step(*args)], flat_parameters().tolist(), svi.steps, svi.evaluations


@pytest.mark.filterwarnings("ignore:The weights of")
@pytest.mark.parametrize("with_arguments", [False, True])
@pytest.mark.parametrize(
    ("name", "optimiser"),
    [
        ("nested_plates", "adam"),
        ("module_with_dropout", "clipped"),
        ("subsampled_latents", "scheduler"),
        ("discrete_branch", "adam"),
    ],
)
def test_a_restored_run_continues_bit_for_bit(name, optimiser, with_arguments, tmp_path):
    svi, args = fresh(name, optimiser)
    go_on(svi, args)
    svi.save(tmp_path / "run")
    expected = go_on(svi, args)
    svi.restore(tmp_path / "run")
    assert go_on(svi, args) == expected
    svi, args = fresh(name, optimiser, seed=99)
    svi.restore(tmp_path / "run", *(args if with_arguments else ()))
    assert go_on(svi, args) == expected


def test_a_periodic_checkpoint_continues_in_a_new_process(tmp_path):
    svi, args = fresh("nested_plates")
    svi.run(6, *args, progress=False, checkpoint=tmp_path / "run", checkpoint_every=4)
    code = (
        "import sys; from tests.svi.test_saving import fresh, go_on;"
        "svi, args = fresh('nested_plates', seed=5); svi.restore(sys.argv[1]);"
        "print(go_on(svi, args))"
    )
    root = Path(__file__).parents[2]
    output = subprocess.check_output([sys.executable, "-c", code, tmp_path / "run"], cwd=root)
    assert output.decode().strip() == str(go_on(svi, args))


def test_restored_values_are_visible_before_any_step(tmp_path):
    svi, args = fresh("parameters_in_model")
    go_on(svi, args)
    svi.save(tmp_path / "run")
    noise = pyro.param("noise").item()
    fresh("parameters_in_model")[0].restore(tmp_path / "run")
    assert pyro.param("noise").item() == noise != 0.8


@pytest.mark.parametrize("stepped", [False, True])
def test_another_models_file_changes_nothing(stepped, tmp_path):
    svi, args = fresh("parameters_in_model")
    go_on(svi, args)
    svi.save(tmp_path / "run")

    def finish(try_restoring):
        svi, args = fresh("matmul_model")
        if stepped:
            svi.step(*args)
        if try_restoring:
            with pytest.raises(CheckpointError, match="parameter 'noise'"):
                svi.restore(tmp_path / "run")
                svi.step(*args)
        return go_on(svi, args)

    assert finish(True) == finish(False)


@pytest.mark.parametrize(
    ("optimiser", "elbo", "message"),
    [
        (optim.SGD({"lr": 0.1}), MLMCTraceELBO(), "optimiser is Adam"),
        (optim.Adam({}), RQMCTraceELBO(), "loss is MLMCTraceELBO"),
        (optim.Adam({}), MLMCTraceELBO.as_published(4), "as_published"),
    ],
)
def test_another_optimiser_or_loss_is_refused_at_once(optimiser, elbo, message):
    with pytest.raises(CheckpointError, match=message):
        SVI(normal_model, normal_guide, optimiser, elbo).restore(
            Path(__file__).with_name("svi-v1.safetensors")
        )
    assert not list(pyro.get_param_store())


@pytest.mark.parametrize("loss", [lambda: MLMCTraceELBO(2), pyro.infer.Trace_ELBO])
def test_running_statistics_are_restored_and_continue(loss, tmp_path):
    def make():
        pyro.clear_param_store()
        net, model, args = normalised_regression()
        return net, SVI(model, lambda x, y: None, optim.Adam({"lr": 0.05}), loss()), args

    def state(net):
        return {name: x.tolist() for name, x in net.state_dict().items()}

    net, svi, args = make()
    svi.run(3, *args, progress=False)
    svi.save(tmp_path / "run")
    saved, _, later = state(net), svi.step(*args), state(net)
    assert saved["0.running_mean"] != later["0.running_mean"]
    net, svi, args = make()
    svi.restore(tmp_path / "run", *args)
    assert state(net) == saved
    net, svi, args = make()
    with pytest.warns(MlmcviWarning, match="Sequential module.*pass the model's arguments"):
        svi.restore(tmp_path / "run")
    svi.step(*args)
    assert state(net) == later


def test_a_version_1_file_still_continues_its_run():
    def make():
        pyro.clear_param_store()
        return SVI(normal_model, normal_guide, optim.Adam({"lr": 0.01}), MLMCTraceELBO(8, seed=0))

    expected = make().run(15, Y, progress=False).losses[10:]
    svi = make()
    svi.restore(Path(__file__).with_name("svi-v1.safetensors"))  # saved after 10 such steps
    assert svi.run(5, Y, progress=False).losses == pytest.approx(expected, rel=1e-5)


@pytest.mark.filterwarnings("ignore:A step was skipped")
def test_the_count_of_skipped_steps_is_restored(tmp_path):
    def make():
        return SVI(normal_model, normal_guide, optim.Adam({}), RQMCTraceELBO(2))

    svi = make()
    for y in (Y, 1e30 * Y, 1e30 * Y):
        svi.step(y)
    svi.save(tmp_path / "run")
    svi = make()
    svi.restore(tmp_path / "run", Y)
    assert (svi.steps, svi.skipped, svi.elbo.skipped) == (3, 2, 2)
