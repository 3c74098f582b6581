"""The progress bar of every long call."""

import warnings
from typing import Any


def progress_bar(total: int | None, show: bool, unit: str = "step", **options: Any) -> Any:
    """Return a tqdm bar: a widget in a notebook that has them, and text elsewhere."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tqdm complains of a notebook without widgets
        from tqdm.auto import tqdm

    return tqdm(total=total, disable=not show, unit=unit, **options)
