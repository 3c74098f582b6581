"""The table of a fit's marginals."""

from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    from pandas import DataFrame

COLUMNS = ("mean", "sd", "q05", "median", "q95")
_AT_ONCE = 1024


def labels(name: str, shape: Sequence[int]) -> list[str]:
    """Return a label such as ``w[0, 1]`` for each element of a site."""
    return [f"{name}{list(index)}" if index else name for index in np.ndindex(*shape)]


def select(names: Collection[str], sites: str | Sequence[str] | None) -> list[str]:
    """Return the wanted ``sites``, all of which must be among ``names``."""
    wanted = list(names) if sites is None else [sites] if isinstance(sites, str) else list(sites)
    if unknown := [name for name in wanted if name not in names]:
        raise ValueError(f"There is no site {unknown[0]!r}. Choose from {list(names)}.")
    return wanted


def table(draws: dict[str, Tensor]) -> "DataFrame":
    """Return a row of `COLUMNS` for each element of each site."""
    from pandas import DataFrame

    rows, index = [np.zeros((0, len(COLUMNS)))], []
    for name, value in draws.items():
        index += labels(name, value.shape[1:])
        if value.numel():
            rows += map(_moments, value.reshape(len(value), -1).split(_AT_ONCE, 1))
    return DataFrame(np.concatenate(rows), index=index, columns=list(COLUMNS))


def _moments(draws: Tensor) -> np.ndarray:
    x = draws.T.cpu().double().contiguous().numpy()
    mean, std, quantile = (
        (np.nanmean, np.nanstd, np.nanquantile)
        if np.isnan(x).any()
        else (np.mean, np.std, np.quantile)
    )
    return np.stack([mean(x, 1), std(x, 1), *quantile(x, [0.05, 0.5, 0.95], 1)], 1)
