"""Repeated passes over the kept rows, through steps that are done once if the rows are few."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain
from typing import Any, Generic, TypeVar

from polarsqps.sources.overlap import KeepRule
from polarsqps.sources.request import KeptRows, ScoredRows

T = TypeVar("T")
R = TypeVar("R")
Step = Callable[[Any], Iterable[Any]]


@dataclass(frozen=True)
class Passes(Generic[T]):
    """Pieces that are made afresh from the kept rows at each pass, unless they are held in memory.

    In the first case every step and piece of work may be sent to other machines.
    """

    source: KeptRows | None  # None if the pieces exist only in memory
    steps: tuple[Step, ...] = ()
    thread_safe: bool = True
    pieces: list[T] | None = None

    @staticmethod
    def over(kept: KeptRows, rule: KeepRule) -> Passes[ScoredRows]:
        """The rows that the rule keeps."""
        return Passes[ScoredRows](kept).kept_by(rule)

    def kept_by(self: Passes[ScoredRows], rule: KeepRule) -> Passes[ScoredRows]:
        return self.then(partial(_kept_by, rule))

    def then(self, step: Callable[[T], Iterable[R]], thread_safe: bool = True) -> Passes[R]:
        """The pieces that `step` makes from these, any number from each."""
        made = None if self.pieces is None else [new for one in self.pieces for new in step(one)]
        return Passes(self.source, (*self.steps, step), self.thread_safe and thread_safe, made)

    def map(self, work: Callable[[T], R]) -> Iterator[R]:
        """Apply `work` to each piece, and give the results in order."""
        if self.pieces is not None:
            return map(work, self.pieces)
        assert self.source is not None
        on_part = partial(_through, self.steps, work)
        return chain.from_iterable(self.source.map(on_part, self.thread_safe))

    def total(self, work: Callable[[T], Any]) -> Any:
        """The sum of `work` over the pieces, or 0 if there are none."""
        return sum(self.map(work))

    def held(self) -> Passes[T]:
        """Hold the pieces in memory."""
        return replace(self, pieces=list(self.map(_itself)))

    def released(self) -> Passes[T]:
        """Let go of the pieces in memory, if they can be made again from the kept rows."""
        return self if self.source is None else replace(self, pieces=None)

    @contextmanager
    def revisited(self) -> Iterator[Passes[T]]:
        """Give the same pieces again, after the block in which their rows were selected."""
        with nullcontext() if self.source is None else self.source.revisited() as source:
            yield replace(self, source=source)

    def joined(self: Passes[ScoredRows]) -> Passes[ScoredRows]:
        """Hold the rows in memory, as one piece."""
        pieces = list(self.map(_itself))
        return Passes(None, pieces=[ScoredRows.concat(pieces)] if pieces else [])


def _itself(piece: T) -> T:
    return piece


def _kept_by(rule: KeepRule, part: ScoredRows) -> list[ScoredRows]:
    kept = part.kept_by(rule)
    return [kept] if len(kept) else []


def _through(steps: tuple[Step, ...], work: Callable[[Any], R], part: ScoredRows) -> list[R]:
    def apply(pieces: Iterable[Any], step: Step) -> Iterable[Any]:
        return chain.from_iterable(map(step, pieces))

    first: Iterable[Any] = [part]
    return list(map(work, reduce(apply, steps, first)))
