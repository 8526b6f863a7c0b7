"""Kept rows, in memory while they are few and in temporary Parquet files once they are many."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import TypeVar

import polars as pl

from polarsqps.scratch import Scratch
from polarsqps.simulation.threads import ahead

R = TypeVar("R")

# Rows in one part, or fewer if they are wide.
PART_ROWS = 1 << 17
PART_VALUES = 1 << 21


class Spill(Scratch):
    def __init__(self) -> None:
        super().__init__()
        self._paths: list[Path] = []
        self._rest: pl.DataFrame | None = None

    def append(self, piece: pl.DataFrame) -> None:
        rest = piece if self._rest is None else pl.concat([self._rest, piece], rechunk=False)
        size = max(1, min(PART_ROWS, PART_VALUES // rest.width))
        while rest.height > size:
            self._paths.append(self.write(str(len(self._paths)), rest.head(size)))
            rest = rest.slice(size)
        self._rest = rest

    def map(self, work: Callable[[pl.DataFrame], R], thread_safe: bool = False) -> Iterator[R]:
        def load(part: Path | pl.DataFrame) -> R:
            return work(pl.read_parquet(part, glob=False) if isinstance(part, Path) else part)

        parts: list[Path | pl.DataFrame] = [
            *self._paths,
            *([] if self._rest is None else [self._rest]),
        ]
        if thread_safe:
            with closing(ahead(load, parts, 2)) as results:
                yield from results
        else:
            yield from map(load, parts)
