"""Logs whose best algorithm is known."""

import datetime

import numpy as np
import polars as pl

import polarsqps as pq

X, SCORE, SEGMENT = pl.col("x"), pl.col("score"), pl.col("segment")
BREAK_EVEN = SEGMENT.replace_strict({"a": 0.25, "b": 0.35, "c": 0.45})
CUTOFF = SCORE >= 0.35


def people(rows, seed=0):
    rng = np.random.default_rng(seed)
    return pl.DataFrame(
        {
            "x": rng.normal(size=rows),
            "w": rng.normal(size=rows),
            "score": rng.beta(2, 5, rows),
            "segment": rng.choice(["a", "b", "c"], rows),
            "noise": 0.3 * rng.normal(size=rows),
            "lottery": rng.random(rows),
        }
    )


def answers(frame, model):
    """Each row's chance of a recommendation."""
    return frame.qps.simulate(model, 1e-9, draws=1)["qps"]


def logged(frame, model, effect):
    """Add the chance `p`, the decision `z` and the outcome `y`."""
    chances = model.cast(float) if isinstance(model, pl.Expr) else answers(frame, model)
    frame = frame.with_columns(p=chances).with_columns(z=pl.col("lottery") < pl.col("p"))
    return frame.with_columns(y=2 * SCORE + pl.col("z") * effect + pl.col("noise"))


def trial(effect=X, rows=8_000):
    return logged(people(rows), pl.lit(0.5), effect)


def at_cutoff(model=CUTOFF, effect=4 * (SCORE - BREAK_EVEN), rows=40_000):
    return logged(people(rows), model, effect)


def true_gain(frame, model, effect):
    return frame.select((effect * (answers(frame, model) - pl.col("p"))).mean()).item()


def gain(result):
    return result.tidy().row(by_predicate=pl.col("term") == "gain", named=True)


def from_code(result):
    return eval(result.code, {"pl": pl, "pq": pq, "datetime": datetime})
