"""What the timings share: the argument that makes them small, and the best of several runs."""

from __future__ import annotations

import argparse
import timeit
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import polars as pl
from replicate import print_row


def timing_parser(description: str) -> argparse.ArgumentParser:
    """Make a parser that has `--shrink`, to which a script may add its own arguments."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--shrink", type=_divisor, default=1, metavar="K", help="divide the numbers of rows by K"
    )
    return parser


def _divisor(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number of 1 or more, not {text}")
    return int(text)


def best_seconds(repeats: int, *jobs: Callable[[], Any]) -> list[float]:
    """Each job's best time. They take turns, so that a busy spell slows them all."""
    rounds = [[timeit.timeit(job, number=1) for job in jobs] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def print_scaling(
    name: str, fit: Callable[[pl.DataFrame], Any], small: pl.DataFrame, large: pl.DataFrame
) -> None:
    """Print the best times on two tables, their ratio, and the arrays' peak in bytes a row."""
    warnings.simplefilter("ignore")
    first, second = best_seconds(4, partial(fit, small), partial(fit, large))
    peak = peak_bytes(partial(fit, large)) / large.height
    print_row(name, f"{first:.2f}", f"{second:.2f}", f"{second / first:.1f}×", f"{peak:.0f}")


def peak_bytes(job: Callable[[], Any]) -> int:
    """Measure the most memory that a job's Python objects and NumPy arrays hold at once."""
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
