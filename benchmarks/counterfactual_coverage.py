"""How often the interval of `counterfactual` covers the gain, when the effect varies.

python benchmarks/counterfactual_coverage.py [--samples N] [--shrink K] [WORD ...]

A design runs if its name has any of the words. Its true gain is the mean over a million rows, and
counts every change, even one that a sample leaves out as unsupported.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from replicate import print_row, replicate

import polarsqps as pq

POPULATION = 1_000_000
A, B, C = pl.col("a"), pl.col("b"), pl.col("c")
INCOME, POINTS, SIZE = pl.col("income"), pl.col("points"), pl.col("size")
UNTREATED = A + B * B / 2 + (2 * A).sin() / 2
GREEDY = pl.when(A + B >= 0).then(0.9).otherwise(0.1)


def people(rng: np.random.Generator, rows: int, sites: int) -> pl.DataFrame:
    """Draw the inputs, and the chance events of each row and of its site."""
    a, b, c, noise = rng.standard_normal((4, rows))
    site = rng.integers(sites, size=rows)
    size, shock = rng.standard_normal((2, sites))[:, site]
    return pl.DataFrame({"a": a, "b": b, "c": c, "site": site, "size": size}).with_columns(
        income=(10 + A).exp(),
        points=(50 + 10 * A).round().cast(pl.Int64),
        noise=noise,
        shock=shock,
        luck=rng.random(rows),
        coin=rng.random(rows),
        site_coin=rng.random(sites)[site],
    )


class YesOrNo(NamedTuple):
    rows: int
    old: pl.Expr
    new: pl.Expr
    effect: pl.Expr
    untreated: pl.Expr = UNTREATED
    is_binary: bool = False
    sites: int = 0  # if there are any, they share shocks and are the clusters
    coin: str = "coin"
    hidden: Callable[[Any], Any] | None = None  # the old rule as a function of a and b

    def gain(self, frame: pl.DataFrame) -> float:
        change = self.new.cast(float) - self.old.cast(float)
        return float(frame.select((self.effect * change).mean()).item())

    def fit(self, frame: pl.DataFrame) -> pq.CounterfactualResult:
        frame = frame.with_columns(z=pl.col(self.coin) < self.old.cast(float))
        mean = self.untreated + pl.col("z") * self.effect + pl.col("shock") * bool(self.sites)
        y = (pl.col("luck") < mean).cast(float) if self.is_binary else mean + pl.col("noise")
        old = self.old if self.hidden is None else pq.Function(self.hidden, ["a", "b"])
        options = {"context": {"old": old}, "cluster": "site" if self.sites else None}
        return frame.with_columns(y=y).qps.counterfactual("y ~ z | qps(old)", self.new, **options)


class ManyArms(NamedTuple):
    """A softmax bandit. Arm k does best where `a` is near its place on a line from -2 to 2."""

    rows: int
    arms: int
    is_chosen: bool  # whether the log has only the chosen arm's chance
    sites: int = 0

    def _outcome(self, arm: pl.Expr) -> pl.Expr:
        return UNTREATED + (-((A - (4 * arm / (self.arms - 1) - 2)) ** 2)).exp()

    @property
    def _old(self) -> list[pl.Expr]:
        odds = [(B * (k / (self.arms - 1) - 0.5)).exp() for k in range(self.arms)]
        return [one / pl.sum_horizontal(odds) for one in odds]

    @property
    def _new(self) -> pl.Expr:
        return ((A.clip(-2, 2) + 2) / 4 * (self.arms - 1)).round().cast(pl.Int64)

    def gain(self, frame: pl.DataFrame) -> float:
        old = sum(chance * self._outcome(pl.lit(k)) for k, chance in enumerate(self._old))
        return float(frame.select((self._outcome(self._new) - old).mean()).item())

    def fit(self, frame: pl.DataFrame) -> pq.CounterfactualResult:
        chances = np.column_stack([frame.select(one).to_series() for one in self._old])
        arm = (chances.cumsum(axis=1)[:, :-1] < frame["coin"].to_numpy()[:, None]).sum(axis=1)
        frame = frame.with_columns(arm=arm, pscore=chances[np.arange(len(arm)), arm])
        frame = frame.with_columns(y=self._outcome(pl.col("arm")) + pl.col("noise"))
        formula = "y ~ arm | " + ("chosen(pscore)" if self.is_chosen else "qps(old)")
        old = pq.Arms(dict(enumerate(self._old)))
        return frame.qps.counterfactual(formula, pq.Arms(self._new), context={"old": old})


RARE = 0.01 + 0.005 * A.tanh()
DESIGNS: dict[str, YesOrNo | ManyArms] = {
    "trial, curved effect": YesOrNo(4000, GREEDY, A >= B, (2 * A).sin() - B.abs()),
    "trial, 200 rows": YesOrNo(200, GREEDY, A >= B, A - B),
    "trial, rare outcome": YesOrNo(10_000, GREEDY, C >= 0, 0.005 * C.tanh(), RARE, True),
    "trial, 40 sites drawn whole": YesOrNo(
        2000, 0.3 + 0.4 * (SIZE > 0), SIZE > -0.5, 1 + SIZE, sites=40, coin="site_coin"
    ),
    "trial above a cutoff": YesOrNo(8000, 0.5 * (A >= 0), A >= -0.25, 1 + A + B),
    "5 arms": ManyArms(2000, 5, is_chosen=False),
    "20 arms, chosen(pscore)": ManyArms(4000, 20, is_chosen=True),
    "cutoff, curved effect": YesOrNo(8000, A >= 0, A >= -0.4, 1 + (2 * A).sin()),
    "cutoff, 500 rows": YesOrNo(500, A >= 0, A >= -0.3, 1 + 2 * A),
    "cutoff, rare outcome": YesOrNo(20_000, A >= 0, A >= -0.3, 0.01 + 0.005 * A.tanh(), RARE, True),
    "cutoff, 50 sites": YesOrNo(4000, A >= 0, A >= 0.3, 1 + A + pl.col("shock"), sites=50),
    "cutoff, skewed score": YesOrNo(8000, INCOME <= 15_000, INCOME <= 19_000, 1 - 2 * A),
    "cutoff, whole numbers": YesOrNo(8000, POINTS >= 55, POINTS >= 52, 2 * A),
    "tilted boundary, curved effect": YesOrNo(8000, A + B >= 0, A + B + C / 4 >= 0, C + C * C / 2),
    "balls": YesOrNo(
        4000, A + B >= 0, A + 0.7 * B >= 0, 1 + A - B, hidden=lambda x: x[:, 0] + x[:, 1] >= 0
    ),
}


def true_gain(name: str, shrink: int) -> float:
    rows = POPULATION // shrink
    return DESIGNS[name].gain(people(np.random.default_rng(0), rows, rows))


def fit(name: str, shrink: int, seed: int) -> list[float]:
    """Return the interval's ends, the share that was unsupported, and whether the fit warned."""
    design = DESIGNS[name]
    rows = max(design.rows // shrink, min(design.rows, 1000))
    frame = people(np.random.default_rng([3, seed]), rows, design.sites or rows)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pq.QPSWarning)
        found = design.fit(frame)
    low, high = found.tidy().filter(term="gain").select("conf_low", "conf_high").row(0)
    warned = any(issubclass(one.category, pq.QPSWarning) for one in caught)
    return [low, high, found.glance()["unsupported"].item(), warned]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*")
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--shrink", type=int, default=1)
    args = parser.parse_args()
    print_row("design", "covers", "gain", "mean estimate", "length", "unsupported", "warns")
    print_row(*["---"] * 7)
    for name in DESIGNS:
        if not args.words or any(word in name for word in args.words):
            truth = true_gain(name, args.shrink)
            low, high, unsupported, warned = replicate(fit, args.samples, name, args.shrink).T
            sizes = truth, np.mean(low + high) / 2, np.mean(high - low)
            print_row(
                name,
                f"{np.mean((low <= truth) & (truth <= high)):.0%}",
                *(f"{size:.3g}" for size in sizes),
                *(f"{np.mean(share):.0%}" for share in (unsupported, warned)),
            )


if __name__ == "__main__":
    main()
