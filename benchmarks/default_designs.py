"""Simulated studies with a known effect, for judging the default estimator."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache, partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.polynomial.polynomial import polyval
from scipy.special import expit

import polarsqps as pq

Rng = np.random.Generator
A, B, C = pl.col("a"), pl.col("b"), pl.col("c")


class Simulated(NamedTuple):
    frame: pl.DataFrame  # with y, d and z
    model: Any
    effect: float
    options: Mapping[str, Any] = MappingProxyType({})


def sharp(rule: pl.Expr, rest: Any, effect: Any = 1.0, **columns: Any) -> Simulated:
    """The treatment follows the rule, and the outcome is `rest` without it."""
    frame = pl.DataFrame(columns, nan_to_null=True).with_columns(z=rule, d=rule)
    return Simulated(frame.with_columns(y=frame["d"].to_numpy() * effect + rest), rule, 1.0)


def two_conditions(rng: Rng, rows: int) -> Simulated:
    a, b, noise = rng.standard_normal((3, rows))
    return sharp((A >= 0.3) & (B >= -0.4), np.exp(0.6 * a) + np.cos(1.5 * b) + noise, a=a, b=b)


def lattices(rng: Rng) -> Simulated:
    """Age in years, and income in thousands."""
    age = rng.integers(20, 80, 6000)
    income = np.round(rng.lognormal(3.2 + 0.008 * age, 0.6))
    rest = (age / 30) ** 2 + 2 * np.log1p(income) + rng.standard_normal(6000)
    return sharp((A >= 55) & (B <= 40), rest, a=age, b=income)


def mass_at_zero(rng: Rng) -> Simulated:
    """A third have no wealth, and differ from those who have a little."""
    income = rng.lognormal(10.3, 0.7, 8000)
    wealth = (rng.random(8000) > 1 / 3) * income * rng.lognormal(-1, 1.5, 8000)
    rest = 2 * (wealth == 0) + 0.3 * np.log1p(wealth) + np.log(income) + rng.standard_normal(8000)
    return sharp((A <= 35_000) & (B <= 4000), rest, a=income, b=wealth)


def rounders(rng: Rng) -> Simulated:
    """A fifth round their income to 5,000, as the cutoff does, and differ from the rest."""
    income, b, noise = rng.lognormal(10.3, 0.6, 8000), *rng.standard_normal((2, 8000))
    rounds = rng.random(8000) < 0.2
    income = np.where(rounds, np.maximum(5000, np.round(income / 5000) * 5000), income)
    return sharp((A <= 30_000) & (B >= -0.5), np.log(income) + b + rounds + noise, a=income, b=b)


def binary_outcome(rng: Rng) -> Simulated:
    a, b = rng.standard_normal((2, 10_000))
    frame = pl.DataFrame({"a": a, "b": b}).with_columns(z=(rule := (A >= 0.5) | (B >= 1)), d=rule)
    chance = 0.8 * expit(2 * a + b - 2) + 0.15 * frame["d"].to_numpy()
    return Simulated(frame.with_columns(y=rng.random(10_000) < chance), rule, 0.15)


def skewed_outcome(rng: Rng) -> Simulated:
    """Spending that is zero for most, and lognormal for the rest."""
    a, b = rng.standard_normal((2, 5000))
    spending = (rng.random(5000) < expit(a - 0.5)) * rng.lognormal(0.4 * a + 0.3 * b, 1)
    return sharp(A + B**2 / 2 >= 0.8, spending, a=a, b=b)


def correlated(rng: Rng) -> Simulated:
    common, *own = rng.standard_normal((4, 10_000))
    a, b, c = (0.95 * common + 0.31 * one for one in own)
    rest = np.sin(2 * a) + b * c + 2 * (a - b) + 0.5 * rng.standard_normal(10_000)
    return sharp((A >= 0) & (B >= 0.2) & (C <= 1.2), rest, a=a, b=b, c=c)


def varying_effect(rng: Rng) -> Simulated:
    """The effect varies along the boundary and across it. By symmetry its mean there is 1."""
    a, b, noise = rng.standard_normal((3, 10_000))
    return sharp(A + B >= 0.4, a * b + noise, 1 + (a - b) + (a + b - 0.4), a=a, b=b)


def outliers(rng: Rng) -> Simulated:
    """Cauchy inputs in Float32, one of them sometimes missing."""
    a, b = rng.standard_cauchy((2, 5000)).astype(np.float32)
    rest = np.arcsinh(a) + np.tanh(b) + rng.standard_normal(5000)
    b[rng.random(5000) < 0.15] = np.nan
    return sharp((A >= 0.5) & (B.fill_null(0) <= 1), rest + np.isnan(b), a=a, b=b)


def schools(rng: Rng, inputs: int) -> Simulated:
    """The inputs and a shock belong to 800 schools of ten pupils each."""
    a, b, shock = np.repeat(rng.standard_normal((3, 800)), 10, axis=1)
    rule = (A >= 0) & (B <= 0.7) if inputs == 2 else A >= 0.2
    rest = a + np.sin(b) + 0.7 * shock + rng.standard_normal(8000)
    study = sharp(rule, rest, a=a, b=b, school=np.arange(8000) // 10)
    return study._replace(options={"cluster": "school"})


def towns(rng: Rng) -> Simulated:
    """Partial take-up, survey weights and absorbed effects of 300 towns."""
    a, b, motive, noise = rng.standard_normal((4, 12_000))
    town, rule = rng.integers(300, size=12_000), (A >= 0) & (B <= 0.5)
    frame = pl.DataFrame({"a": a, "b": b, "town": town, "w": rng.lognormal(0, 0.5, 12_000)})
    frame = frame.with_columns(z=rule).with_columns(d=1.6 * pl.col("z") + motive > 0.8)
    rest = 2 * rng.standard_normal(300)[town] + a * a - b + motive + noise
    frame = frame.with_columns(y=pl.col("d") + rest)
    return Simulated(frame, rule, 1.0, {"absorb": "town", "weights": "w"})


def cutoff_column(rng: Rng, districts: int) -> Simulated:
    """Each district has a cutoff near its own mean, and a level of the outcome."""
    district = rng.integers(districts, size=8000)
    cutoff, level = rng.normal(60, 10, districts)[district], rng.normal(0, 0.5, districts)[district]
    score = cutoff + rng.normal(-1, 4, 8000)
    rest = level + score / 10 + np.tanh((score - cutoff) / 6) + rng.standard_normal(8000)
    return sharp(A >= C, rest, a=score, c=cutoff)


@cache
def _credit_model(kind: str) -> Any:
    from sklearn.ensemble import RandomForestClassifier
    from sklearn.linear_model import LogisticRegression

    inputs, index = _applicants(np.random.default_rng(0), 4000)
    repaid = index + np.random.default_rng(1).logistic(size=4000) > 0
    if kind == "logistic":
        return LogisticRegression(max_iter=1000).fit(inputs, repaid)
    return RandomForestClassifier(30, min_samples_leaf=20, random_state=0).fit(inputs, repaid)


def _applicants(rng: Rng, rows: int) -> tuple[pl.DataFrame, Any]:
    x = rng.standard_normal((rows, 8)) + 0.7 * rng.standard_normal((rows, 1))
    columns = [*x.T[:5], np.exp(x[:, 5] / 2), np.round(40 + 9 * x[:, 6]) / 10, x[:, 7].clip(0)]
    index = x[:, 0] - x[:, 1] + np.tanh(x[:, 2]) * x[:, 3] + 0.6 * x[:, 5:].sum(axis=1)
    return pl.DataFrame({f"x{k}": column for k, column in enumerate(columns)}), index


def credit(rng: Rng, kind: str) -> Simulated:
    """A fitted model of eight correlated inputs, with a skewed one, a lattice and a mass at 0."""
    inputs, index = _applicants(rng, 6000)
    z = _credit_model(kind).predict(inputs)
    y = z + 4 * expit(index) + 0.5 * rng.standard_normal(6000)
    return Simulated(inputs.with_columns(z=z, d=z, y=y), _credit_model(kind), 1.0)


def randomising(rng: Rng, chance: pl.Expr) -> Simulated:
    a, b, motive, noise = rng.standard_normal((4, 6000))
    frame = pl.DataFrame({"a": a, "b": b, "motive": motive})
    frame = frame.with_columns(z=pl.Series(rng.random(6000)) < chance)
    frame = frame.with_columns(d=2 * pl.col("z") + motive > 1)
    rest = np.exp(0.7 * a) - b * b + motive + noise
    return Simulated(frame.with_columns(y=pl.col("d") + rest), chance, 1.0)


def black_box(rng: Rng) -> Simulated:
    """A function whose boundary is a wave."""
    study = two_conditions(rng, 5000)
    model = pq.Function(lambda x: x[:, 1] >= np.sin(2 * x[:, 0]), ["a", "b"])
    z = model.f(study.frame.select("a", "b").to_numpy())
    frame = study.frame.with_columns(y=pl.col("y") - pl.col("d") + pl.Series(z), z=z, d=z)
    return Simulated(frame, model, 1.0)


def disc(rng: Rng) -> Simulated:
    """A round zone on a square map. The effect's mean along its edge is 1."""
    a, b = rng.uniform(-1, 1, (2, 10_000))
    rest = 2 * (a * a + b * b) + np.sin(3 * b) + 0.5 * rng.standard_normal(10_000)
    return sharp(A**2 + B**2 <= 0.49, rest, 0.755 + a * a, a=a, b=b)


# Models 1 and 2 of Calonico, Cattaneo and Titiunik (2014), below the cutoff and above it.
LEE = [0, 1.27, 7.18, 20.21, 21.54, 7.33], [0, 0.84, -3, 7.99, -9.01, 3.56]
LUDWIG_MILLER = [0, 2.3, 3.28, 1.45, 0.23, 0.03], [0, 18.49, -54.81, 74.3, -45.02, 9.83]


def polynomials(rng: Rng, sides: Any, rows: int) -> Simulated:
    a = 2 * rng.beta(2, 4, rows) - 1
    mean = np.where(a < 0, polyval(a, sides[0]), polyval(a, sides[1]))
    return sharp(A >= 0, mean + 0.1295 * rng.standard_normal(rows), a=a)


def one_lattice(rng: Rng) -> Simulated:
    """A binary outcome by a test's whole-number score."""
    a = rng.binomial(100, rng.beta(6, 4, 15_000))
    frame = pl.DataFrame({"a": a}).with_columns(z=A >= 50, d=A >= 50)
    chance = 0.7 * expit((a - 55) / 9) + 0.2 * frame["d"].to_numpy()
    return Simulated(frame.with_columns(y=rng.random(15_000) < chance), A >= 50, 0.2)


def one_skewed(rng: Rng) -> Simulated:
    """Earnings with a mass at zero, and a count for the outcome."""
    a = (rng.random(6000) > 0.2) * rng.lognormal(9.8, 0.9, 6000)
    return sharp(A <= 15_000, rng.poisson(1 + 2 * (a == 0) + np.sqrt(a) / 60), a=a)


def one_band(rng: Rng) -> Simulated:
    a = rng.integers(0, 200, 10_000)
    return sharp((A >= 60) & (A < 130), np.sin(a / 30) + rng.standard_normal(10_000), a=a)


def one_large(rng: Rng) -> Simulated:
    a, noise = rng.standard_normal((2, 200_000))
    return sharp(A >= 1, np.sin(2 * a) + np.exp(a) + noise, a=a)


DESIGNS: dict[str, Callable[[Rng], Simulated]] = {
    "two conditions, 500 rows": partial(two_conditions, rows=500),
    "two conditions, 200,000 rows": partial(two_conditions, rows=200_000),
    "lattices": lattices,
    "mass at zero": mass_at_zero,
    "rounders": rounders,
    "binary outcome": binary_outcome,
    "skewed outcome": skewed_outcome,
    "correlated inputs": correlated,
    "varying effect": varying_effect,
    "outliers, missing, Float32": outliers,
    "clusters": partial(schools, inputs=2),
    "weights, absorbed effects": towns,
    "logistic regression": partial(credit, kind="logistic"),
    "random forest": partial(credit, kind="forest"),
    "black box": black_box,
    "disc": disc,
    "trial and boundary": partial(
        randomising, chance=pl.when((A >= 0) & (B <= 1)).then(0.97).otherwise(0.03)
    ),
    "smooth probability": partial(randomising, chance=1 / (1 + (-2 * A - B).exp())),
    "one input: trial and boundary": partial(
        randomising, chance=pl.when(A >= 0).then(0.95).otherwise(0.05)
    ),
    "one input: Lee, 500 rows": partial(polynomials, sides=LEE, rows=500),
    "one input: Lee": partial(polynomials, sides=LEE, rows=2000),
    "one input: Ludwig-Miller": partial(polynomials, sides=LUDWIG_MILLER, rows=2000),
    "one input: lattice": one_lattice,
    "one input: skewed": one_skewed,
    "one input: band": one_band,
    "one input: clusters": partial(schools, inputs=1),
    "one input: 200,000 rows": one_large,
    "5 cutoffs in a column": partial(cutoff_column, districts=5),
    "200 cutoffs in a column": partial(cutoff_column, districts=200),
}
