import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints
from torch.autograd.function import once_differentiable

from mlmcvi import ModelError, current_level
from mlmcvi.smc.particles import ParticleDensity

Z = torch.linspace(-1, 1, 5)[:, None]


class Square(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return x**2

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)

    @staticmethod
    @once_differentiable
    def backward(ctx, grad):
        return 2 * ctx.saved_tensors[0] * grad


def target(model, **options):
    return ParticleDensity(model, (), None, level=0, cost_rate=1.0, **options)


@pytest.mark.parametrize("square", [torch.square, Square.apply])
def test_scores_are_for_each_particle_and_in_the_constrained_value(square):
    def model():
        a = pyro.param("a", torch.tensor(2.0), constraints.positive)
        b = pyro.param("b", torch.tensor([1.0, 3.0]))
        u = pyro.sample("u", dist.Normal(0.0, 1.0))
        pyro.factor("f", square(a) * u + pyro.param("a") + current_level(0) * (b * u**2).sum())

    scores = target(model, params={"a": 3.0}).scores(Z, 2)[2]
    assert torch.allclose(scores.float(), torch.cat([6 * Z + 1, 2 * Z**2, 2 * Z**2], 1))


def test_a_module_gets_the_given_values_and_keeps_its_own():
    layer = torch.nn.Linear(1, 1, bias=False)
    own = layer.weight.detach().clone()

    def model():
        pyro.module("layer", layer)
        pyro.factor("f", layer(pyro.sample("u", dist.Normal(0.0, 1.0))[None]).square().sum())

    _, likelihood, scores = target(model, params={"layer$$$weight": [[3.0]]}).scores(Z, 0)
    assert torch.allclose(likelihood.float(), 9 * Z[:, 0] ** 2)
    assert torch.allclose(scores.float(), 6 * Z**2)
    assert torch.equal(layer.weight, own) and not list(pyro.get_param_store())


def test_impossible_particles_do_not_spoil_the_others():
    def model():
        a, u = pyro.param("a", torch.tensor(2.0)), pyro.sample("u", dist.Normal(0.0, 1.0))
        pyro.factor("f", (a * (u + 0.25).clamp(min=0)).log())

    assert target(model).scores(Z, 0)[2].flatten().tolist() == pytest.approx([0, 0, 0.5, 0.5, 0.5])


def test_a_parameter_that_appears_at_a_finer_level_is_refused():
    def model():
        pyro.sample("u", dist.Normal(0.0, 1.0))
        if current_level(0):
            pyro.param("late", torch.tensor(1.0))

    with pytest.raises(ModelError, match="'late' appears at level 1"):
        target(model).log_parts(Z, 1)
