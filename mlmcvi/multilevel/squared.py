"""Unbiased estimators of the nested squared loss E|u - E[g | ξ]|², which needs no levels.

The plug-in estimate |u - ḡ|² is too large by the variance of ḡ, which pulls the parameters towards
small variance. Goda and Kitade give three ways to remove that term.
"""

from torch import Tensor

from ..errors import check_choice


def squared_loss(draws: Tensor, target: Tensor, *, estimator: str = "corrected") -> Tensor:
    """Return an unbiased estimate of E|u - E[g | ξ]|², whose gradient is unbiased too.

    Args:
        draws: g, of shape ``[n, m, ...]``: ``m ≥ 2`` independent draws for each outer draw.
        target: u, of shape ``[n, ...]``.
        estimator: In order of falling variance for the same draws:

            - ``"split"``: the residual of one half of the draws, times the gradient of the other.
            - ``"symmetric"``: the average of that and its mirror image.
            - ``"corrected"``: the plug-in estimate, less the sample variance of ḡ.

    Returns:
        The mean over rows, summed over any further dimensions. It can be negative.
    """
    check_choice("estimator", estimator, ("corrected", "symmetric", "split"))
    if draws.ndim < 2 or not len(draws) or target.shape != draws.shape[:1] + draws.shape[2:]:
        raise ValueError(
            "draws must have shape [n, m, ...] and target [n, ...], with n at least 1, but their "
            f"shapes are {list(draws.shape)} and {list(target.shape)}."
        )
    n, m = draws.shape[:2]
    if m < 2:
        raise ValueError(f"draws needs at least 2 inner draws in each row, but it has {m}.")
    if estimator == "corrected":
        return ((target - draws.mean(1)).square() - draws.var(1) / m).sum() / n
    first, second = (target - half.mean(1) for half in draws.tensor_split(2, 1))
    if estimator == "split":
        first, second = first.detach(), 2 * second - second.detach()
    return (first * second).sum() / n
