"""Files that the command writes."""

import os
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from .errors import UsageError

_IMAGES = (".png", ".pdf", ".svg")


def check_paths(options: Namespace, *names: str) -> None:
    """Refuse, before any work, an output that cannot be written or would replace an input."""
    taken = {}
    if data := getattr(options, "data", None):
        taken[data.resolve()] = "--data"
    if ".py" in (model := getattr(options, "model", "")):
        taken[Path(model.rpartition(".py")[0] + ".py").resolve()] = "MODEL"
    for name in names:
        if (path := getattr(options, name)) is None:
            continue
        if other := taken.get(path.resolve()):
            raise UsageError(f"--{name} and {other} are the same file, {path}. Choose another.")
        taken[path.resolve()] = f"--{name}"
        if path.is_dir():
            raise UsageError(f"--{name} {path} is a folder. Name a file.")
        if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise UsageError(f"--{name} {path}: {path.parent} is not a folder you can write to.")
        if name == "plot" and path.suffix.lower() not in _IMAGES:
            raise UsageError(f"--plot {path} must end in one of {', '.join(_IMAGES)}.")


def shows_progress(options: Namespace) -> bool:
    """Tell whether to draw a progress bar, which would only clutter a log."""
    return not options.quiet and sys.stderr.isatty()


def as_text(label: object) -> str:
    """Return ``label`` in a form that a spreadsheet will not run as a formula."""
    text = str(label)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def write_csv(frame: pd.DataFrame, path: Path, *, index: bool = True) -> None:
    """Write ``frame`` as UTF-8, with its row and column labels as text."""
    frame = frame.rename(columns=as_text, index=as_text if index else None)
    frame.to_csv(path, index=index, encoding="utf-8")
    print(f"Wrote {path}")


def write_plot(figure: Any, path: Path) -> None:
    """Write and close ``figure``."""
    from matplotlib import pyplot

    figure.savefig(path, dpi=150)
    pyplot.close(figure)
    print(f"Wrote {path}")
