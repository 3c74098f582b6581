"""``python -m mlmcvi``, the same as the ``mlmcvi`` command."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
