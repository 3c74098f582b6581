"""A model whose two latents can be sampled in either order."""

import pyro
import torch
from pyro.distributions import Normal


def pair(order, a=None):
    priors = {"a": a or Normal(0.0, 10.0), "b": Normal(0.0, 10.0)}

    def model(y):
        found = {name: pyro.sample(name, priors[name]) for name in order}
        pyro.sample("y", Normal(torch.stack([found["a"], found["b"]]), 0.1).to_event(1), obs=y)

    return model
