"""Helpers for comparing gradient estimators with an independent truth."""

import functools
import warnings

import pyro
import pyro.distributions as dist
import torch
from scipy import stats

from tests.pyro_programs import CASES


def leaves():
    return dict(sorted(pyro.get_param_store().named_parameters()))


def flat_parameters():
    return torch.cat([leaf.detach().flatten() for leaf in leaves().values()])


def set_parameters(flat):
    parts = flat.split([leaf.numel() for leaf in leaves().values()])
    for leaf, part in zip(leaves().values(), parts, strict=True):
        leaf.detach().copy_(part.view_as(leaf))


def loss_and_gradient(elbo, case):
    """Return ``[loss, *gradient]`` from one call through Pyro's interface."""
    for leaf in leaves().values():
        leaf.grad = None
    loss = elbo.loss_and_grads(case.model, case.guide, *case.args, **case.kwargs)
    parts = [torch.zeros_like(x) if x.grad is None else x.grad for x in leaves().values()]
    return torch.cat([torch.tensor([loss]).double(), *(x.double().flatten() for x in parts)])


def build(name):
    """Return a fresh case whose parameters all exist."""
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    case = CASES[name]()
    pyro.infer.Trace_ELBO(3).loss(case.model, case.guide, *case.args, **case.kwargs)
    return case


def replicates(elbo, case, count, reset=False):
    rows = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "backend=")
        for _ in range(count):
            if reset:
                elbo.reset()
            rows.append(loss_and_gradient(elbo, case))
    return torch.stack(rows)


@functools.cache
def pyro_replicates(name, count):
    case = build(name)
    with pyro.validation_enabled(False):
        return replicates(pyro.infer.Trace_ELBO(), case, count)


def same_mean(a, b, level=1e-4):
    """Test that two samples of rows have one mean, in every column and in the sum of the columns.

    ``b`` may be a single exact row. The threshold is Student's, corrected for the many columns.
    """
    b = b if b.dim() == 2 else b.expand(len(a), -1)
    a, b = (torch.cat([x, x[:, 1:].sum(1, keepdim=True)], 1).double() for x in (a, b))
    error = (a.var(0) / len(a) + b.var(0) / len(b)).sqrt()
    threshold = stats.t.isf(level / 2 / a.shape[1], min(len(a), len(b)) - 1)
    rounding = 1e-5 * (1 + b.mean(0).abs())
    return bool(((a.mean(0) - b.mean(0)).abs() <= threshold * error + rounding).all())


def normal_guide(*args, size=(), **kwargs):
    loc = pyro.param("loc", torch.zeros(size))
    scale = pyro.param("scale", torch.ones(size), constraint=dist.constraints.positive)
    pyro.sample("z", dist.Normal(loc, scale).to_event(len(size)))


def normal_model(y):
    """With n observations the posterior is Normal(sum(y) / (n + 1), 1 / sqrt(n + 1))."""
    z = pyro.sample("z", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(z, 1.0), obs=y)


def normalised_regression():
    """Return a network with running statistics, a model that holds it in a closure, and data."""
    net = torch.nn.Sequential(torch.nn.BatchNorm1d(1), torch.nn.Linear(1, 1))
    x = torch.linspace(40, 60, 16)[:, None]

    def model(x, y):
        pyro.module("net", net)
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(net(x)[:, 0], 0.1), obs=y)

    return net, model, (x, (x[:, 0] - 50) / 10)


COUNTS = torch.arange(40.0) % 5


def counts_model(y):
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Poisson(pyro.sample("z", dist.Normal(0.0, 1.0)).exp()), obs=y)


def counts_gap(guide):
    """Return how far an AutoNormal is from its best ELBO on `COUNTS`, which has a closed form."""

    def loss(m, s):
        return ((m + s**2 / 2).exp() - COUNTS * m + (m**2 + s**2) / 2 - s.log()).sum()

    m, s = guide.locs.z.detach().double(), guide.scales.z.detach().double()
    found = loss(m, s)
    for _ in range(200):
        rate = (m + s**2 / 2).exp()
        m, s = m + 0.5 * (COUNTS - rate - m) / (1 + rate), (1 + rate).rsqrt()
    return found - loss(m, s)
