"""The ``mlmcvi`` command: ``fit``, ``compare`` and ``demo``."""

import io
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from ..errors import CheckpointError, MlmcviWarning, ModelError, NonFiniteError, ReplayError
from .errors import UsageError
from .options import parser

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status: 0, 1 if inference failed, 2 for bad input."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    options = parser().parse_args(argv)
    import torch  # Only now, so that --help answers at once.

    dtype = torch.get_default_dtype()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", MlmcviWarning)
            warnings.showwarning = _show_warning
            import_module(f".{options.command}", __name__).run(options)
    except (UsageError, ModelError, CheckpointError) as error:
        return _fail(str(error), 2)
    except (NonFiniteError, ReplayError) as error:
        return _fail(str(error), 1)
    except ValueError as error:
        if ".py" in getattr(options, "model", ""):
            raise  # The traceback shows the line of the user's own code.
        return _fail(str(error).partition("\n")[0], 2)
    except BrokenPipeError:
        return 141
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}." if error.filename else str(error), 2)
    except KeyboardInterrupt:
        return _fail("interrupted.", 130)
    finally:
        torch.set_default_dtype(dtype)  # A table may have raised it.
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"mlmcvi: warning: {message}", file=sys.stderr)


def _fail(message: str, status: int) -> int:
    print(f"mlmcvi: error: {message}", file=sys.stderr)
    return status
