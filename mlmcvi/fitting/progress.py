"""A fit's limits, its progress bar, and the record of its steps."""

import math
import time
from typing import Any

from ..engine import Ranks
from ..progress import progress_bar

COLUMNS = ("step", "seconds", "draws", "elbo")
QUIET_SECONDS = 1.0
"""A fit that is over sooner than this shows no bar."""


class Progress:
    """Counts steps against the limits. ``rows`` has one entry of `COLUMNS` for each report."""

    def __init__(
        self, show: bool, max_steps: int, max_seconds: float | None, ranks: Ranks | None
    ) -> None:
        self.show, self.max_steps, self._ranks = (
            show and not (ranks and ranks.rank),
            max_steps,
            ranks,
        )
        self.max_seconds = math.inf if max_seconds is None else max_seconds
        self.steps, self.seconds = 0, 0.0
        self.rows: list[tuple[int, float, int, float]] = []
        self._started = time.perf_counter()
        self._bar: Any = None
        self._late = False

    @property
    def limit(self) -> str | None:
        """The limit that has been reached, in words, if one has."""
        if self.steps >= self.max_steps:
            return f"it reached max_steps={self.max_steps:,}. Raise that limit"
        if self._late:
            return f"it reached max_seconds={self.max_seconds:g}. Raise that limit"
        return None

    def report(self, draws: int, elbo: float, steps: int = 1) -> None:
        """Note that ``steps`` more steps are done."""
        self.steps += steps
        self.seconds = time.perf_counter() - self._started
        self._late = self.seconds >= self.max_seconds
        if self._ranks and self.max_seconds < math.inf:
            (self._late,) = self._ranks.any(self._late)
        self.rows.append((self.steps, self.seconds, draws, elbo))
        if self.show and self.seconds > QUIET_SECONDS:
            if self._bar is None:
                self._bar = progress_bar(None, True, desc="fit", initial=self.steps, leave=False)
            self._bar.set_postfix_str(f"ELBO {elbo:.6g}, {draws} draws", refresh=False)
            self._bar.update(self.steps - self._bar.n)

    def close(self) -> None:
        """Remove the bar."""
        if self._bar is not None:
            self._bar.close()
