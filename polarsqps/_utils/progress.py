"""The progress bar."""

from __future__ import annotations

import sys
import time
import warnings
from typing import Any

with warnings.catch_warnings(action="ignore"):  # in a notebook without ipywidgets, text will do
    from tqdm.auto import tqdm

# Seconds before a run counts as long.
PATIENCE = 1.0


class Progress:
    """A progress bar that appears only when it is wanted.

    `show=True` always draws it, and False never does. None draws it in a terminal or notebook, once
    the run has lasted `PATIENCE` seconds.
    """

    def __init__(
        self, total: int, show: bool | None, name: str = "qps", unit: str = "rows"
    ) -> None:
        watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._wanted = watched if show is None else show
        self._due = time.monotonic() + (0 if show else PATIENCE)
        self._total, self._done, self._name, self._unit = total, 0.0, name, unit
        self._bar: Any = None

    def advance(self, rows: float) -> None:
        """Count more work as done. A fraction stands for some of a row's draws."""
        self._done += rows
        if self._bar is not None:
            self._bar.update(round(self._done) - self._bar.n)
        elif self._wanted and time.monotonic() >= self._due:
            self._bar = tqdm(
                total=self._total,
                initial=round(self._done),
                desc=self._name,
                unit=f" {self._unit}",
                unit_scale=True,
            )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
