"""Estimates from replicated gradients, each with its standard error.

Gradients are rows of a ``[replicates, parameters]`` tensor. A variance or a squared error is
summed over the coordinates.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor


class Measurement(NamedTuple):
    """A measured value and its standard error."""

    value: float
    se: float


UNKNOWN = Measurement(math.nan, math.nan)


def mean_of(values: Tensor | Sequence[float]) -> Measurement:
    """Return the mean of independent ``values``; one value has no known error."""
    data = torch.as_tensor(values, dtype=torch.float64, device="cpu")
    se = float(data.std()) / math.sqrt(len(data)) if len(data) > 1 else math.nan
    return Measurement(float(data.mean()), se)


def _squared_distances(rows: Tensor, centre: Tensor) -> Tensor:
    return (rows - centre).square().sum(1)


def variance(gradients: Tensor) -> Measurement:
    """Return the unbiased variance, with its jackknife error."""
    count = len(gradients)
    spread = mean_of(_squared_distances(gradients, gradients.mean(0)))
    se = spread.se * count / (count - 2) if count > 2 else math.nan
    return Measurement(spread.value * count / (count - 1), se)


def _distance_from_truth(point: Tensor, blocks: Tensor) -> Measurement:
    """Estimate ``|point - E[block]|^2`` without bias, by removing the blocks' own noise."""
    count = len(blocks)
    gaps = blocks - point
    products = gaps @ gaps.T
    products.fill_diagonal_(0.0)
    total = products.sum()
    left_out = (total - 2 * products.sum(1)) / ((count - 1) * (count - 2))
    return Measurement(float(total) / (count * (count - 1)), mean_of(left_out).se * (count - 1))


def squared_error(gradients: Tensor, reference: Tensor) -> Measurement:
    """Return variance plus squared bias, where the rows of ``reference`` estimate the truth.

    The noise of the reference counts in the standard error, not in the value.
    """
    count = len(gradients)
    spread = variance(gradients).value
    distance = _distance_from_truth(gradients.mean(0), reference)
    squared_bias = max(distance.value - spread / count, 0.0)
    sampling = mean_of(_squared_distances(gradients, reference.mean(0))).se
    return Measurement(spread + squared_bias, math.hypot(sampling, distance.se))


def signal_to_noise(reference: Tensor, noise: Measurement) -> Measurement:
    """Return the squared length of the mean of ``reference``, over ``noise``."""
    signal = _distance_from_truth(torch.zeros_like(reference[0]), reference)
    if noise.value == 0:
        return Measurement(math.inf if signal.value > 0 else math.nan, math.nan)
    ratio = max(signal.value, 0.0) / noise.value
    return Measurement(ratio, math.hypot(signal.se, ratio * noise.se) / noise.value)


def product(a: Measurement, b: Measurement) -> Measurement:
    """Return the product of two independent estimates."""
    return Measurement(a.value * b.value, math.hypot(a.value * b.se, a.se * b.value))


def pool(runs: Sequence[Measurement]) -> Measurement:
    """Average over runs. The error is the spread between them, but no less than their own."""
    between = mean_of([run.value for run in runs])
    within = math.sqrt(sum(run.se**2 for run in runs)) / len(runs)
    return Measurement(between.value, float(np.fmax(between.se, within)))


def slope(sizes: Sequence[float], variances: Sequence[Measurement]) -> Measurement:
    """Return the least-squares slope of log variance against log size."""
    value, se = np.array(variances).T
    if len(set(sizes)) < 2 or not (value > 0).all():
        return UNKNOWN
    x = np.log(sizes) - np.log(sizes).mean()
    weights = x / (x @ x)
    return Measurement(float(weights @ np.log(value)), float(np.linalg.norm(weights * se / value)))
