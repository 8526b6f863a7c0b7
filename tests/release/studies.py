"""Small studies, whose tables hold the columns and numbers that each release must keep giving."""

import inspect
import warnings
from datetime import date, datetime, timedelta
from functools import cache

import duckdb
import numpy as np
import polars as pl
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeClassifier

import polarsqps as pq

RULE = (pl.col("a") >= 0) & (pl.col("b") <= 0.5)
MODELS = {
    "rule": RULE,
    "coin": pl.when(RULE).then(0.9).otherwise(0.1),
    "in_sql": pq.sql("a >= 0 AND b <= 0.5"),
}


@cache
def decisions():
    rng = np.random.default_rng(0)
    a, b, x, motive, noise, toss = rng.standard_normal((6, 1500))
    frame = pl.DataFrame({"a": a, "b": b, "x": x}).with_columns(z=RULE, lucky=RULE ^ (toss > 1.28))
    frame = frame.with_columns(
        d=1.5 * pl.col("z") + motive > 0.75,
        firm=rng.integers(30, size=1500),
        year=rng.integers(25, size=1500),
        w=rng.uniform(0.5, 2, 1500),
    )
    outcome = 2 * pl.col("d") + a + x + motive + noise
    frame = frame.with_columns(y=outcome, y2=pl.when(pl.col("w") > 0.6).then(outcome**2))
    return frame.qps.simulate(RULE, 0.5, name="p")


def on(route, frame):
    if route == "duckdb":
        connection = duckdb.connect()
        return pq.on_duckdb(connection, connection.from_arrow(frame.to_arrow()))
    return (frame.lazy() if route == "lazy" else frame).qps


def tables(result, *more):
    return {name: getattr(result, name)() for name in ("tidy", "glance", *more)}


def iv(formula, table=None, **options):
    return (table or decisions().qps).iv(formula, context=MODELS, **options)


def iv_tables(formula, table=None, **options):
    fit = iv(formula, table, **options)
    return tables(fit, "population", "vcov") | {
        "first_stage": fit.first_stage.tidy(),
        "anderson_rubin": fit.anderson_rubin().tidy(),
    }


def sharp_thresholds():
    study = pq.datasets.bertanha(3000, cutoffs=8)
    fit = study.frame.qps.thresholds("y ~ x", study.schedule)
    effect = fit.ate(over=(0, 1), dose_change=1)
    return tables(fit, "dropped", "vcov") | {
        "average": fit.average().tidy(),
        **{f"ate.{name}": table for name, table in tables(effect, "weights", "curve").items()},
    }


def fuzzy_thresholds():
    study = pq.datasets.town_schedules(8000, towns=4, take_up=0.7)
    fit = study.frame.qps.thresholds("y ~ [d ~ x]", study.schedule, by="town")
    return tables(fit, "coefficients") | {"ate": fit.ate((0.3, 0.7), dose=1).tidy()}


def matching_points(separable):
    frame = pq.datasets.feng(6000, separable=separable).frame
    fit = frame.qps.matching_points("y ~ [d ~ z] | x", at=0, separable=separable)
    return tables(fit, "points", "effects", "vcov")


def lee_bounds(formula):
    frame = pq.datasets.lee_liu(2000, confounded="|" in formula).frame
    fit = frame.qps.lee_bounds(formula, grid=[0.2, 0.5, 0.8], folds=3)
    return tables(fit) | {"effect": fit.effect(0.2, 0.8)}


TWO_STAGE = "y ~ x + [d ~ z] | qps(rule, delta=0.5)"
FIRST_STUDIES = {
    "simulate": lambda: {
        name: decisions().head(40).qps.simulate(model, [0.5, 1.0]).select("^qps.*$")
        for name, model in MODELS.items()
    },
    "iv": lambda: iv_tables(TWO_STAGE),
    "iv, unadjusted": lambda: iv_tables(TWO_STAGE, cov="unadjusted"),
    "iv, two-way clusters": lambda: iv_tables(TWO_STAGE, cluster=["firm", "year"], weights="w"),
    "iv, absorbed": lambda: iv_tables(TWO_STAGE, absorb="firm", cluster="firm"),
    "iv, streamed": lambda: iv_tables(TWO_STAGE, decisions().lazy().qps, engine="streaming"),
    "iv, DuckDB": lambda: iv_tables(
        "y ~ [d ~ z] | qps(in_sql, delta=0.3)", on("duckdb", decisions())
    ),
    "iv, two instruments": lambda: iv_tables("y2 ~ x + [d ~ z + z:x] | p"),
    "iv, two treatments": lambda: tables(iv("y ~ x + [d + d:x ~ z + z:x] | p")),
    "iv, sweep": lambda: tables(iv("y + y2 ~ [d ~ z] | qps(rule, [0.3, 0.6])", compare=True)),
    "iv, trial": lambda: tables(iv("y ~ lucky | qps(coin, 0.2)", compare=True)),
    "balance": lambda: tables(
        decisions().qps.balance("x + y2 + C(w > 1) ~ z | qps(RULE, [0.3, 0.6])", cluster="firm")
    ),
    "counterfactual": lambda: tables(
        decisions().qps.counterfactual("y ~ z | qps(RULE, 0.5)", pl.col("a") >= -0.1)
    ),
    "thresholds": sharp_thresholds,
    "thresholds, fuzzy": fuzzy_thresholds,
    "matching_points": lambda: matching_points(separable=True),
    "matching_points, quantiles": lambda: matching_points(separable=False),
    "lee_bounds": lambda: lee_bounds("y ~ d"),
    "lee_bounds, covariates": lambda: lee_bounds("y ~ d | x1 + x2 + x3"),
    "datasets": lambda: {
        "eligibility": pq.datasets.eligibility(5).frame,
        "epsilon_greedy": pq.datasets.epsilon_greedy(5).frame,
    },
}


# The studies from here on use what commit 1156355 added. Those with several moving inputs and no
# delta name their estimator, so that they do not depend on which one is the default.
A, B = pl.col("a"), pl.col("b")
CUTOFF = A >= 0.1
GRADES = pl.when(A < -0.5).then(pl.lit("low")).when(A < 0.5).then(pl.lit("middle"))
GRADES = GRADES.otherwise(pl.lit("high"))
OFFERS = pl.when(A < 0).then(0).when(B < 0).then(1).otherwise(2)
GRANT = pl.when(A > 0).then(3 + A).otherwise(1 + 0.5 * A)
MONTHLY = {"January": A >= 0, "February": A >= 0.4}
STARTS_LATE = pl.col("born") >= date(2000, 9, 1)
HAS_PROBLEM = pl.col("problem").is_not_null()  # a message's wording may change


@cache
def people():
    rng = np.random.default_rng(1)
    n = 3000
    normal = ["a", "b", "x", "motive", "noise"]
    return pl.DataFrame(rng.standard_normal((n, 5)), schema=normal).with_columns(
        toss=rng.random(n),
        firm=rng.integers(40, size=n),
        year=rng.integers(25, size=n),
        w=rng.uniform(0.5, 2, n),
        month=np.where(rng.random(n) < 0.5, "January", "February"),
        born=np.datetime64("2000-01-01") + rng.integers(500, size=n),
        seen=np.datetime64("2020-01-01", "us") + rng.integers(10**13, size=n),
        debt=B.clip(lower_bound=0),
        points=(20 * A).round().cast(pl.Int64),
    )


def assigned(z):
    """The people, with the recommendation `z`, a treatment that tends to follow it and outcomes."""
    frame = people().with_columns(z=z).with_columns(d=2 * pl.col("z") + pl.col("motive") > 1)
    outcome = 2 * pl.col("d") + A + 0.3 * A**2 + pl.sum_horizontal("x", "motive", "noise")
    return frame.with_columns(y=outcome, y2=pl.when(pl.col("w") > 0.6).then(outcome))


FUZZY = "y ~ x + [d ~ z] | qps(model)"


def fit(model, z=None, formula=FUZZY, route="eager", **options):
    table = on(route, assigned(model if z is None else z))
    return table.iv(formula, context={"model": model}, **options)


def recentred(*arguments, **options):
    result = fit(*arguments, **options)
    found = tables(result, "population", "vcov", "parts", "manipulation")
    if "absorb" in options:  # the release named the wrong engine for such a fit
        found["glance"] = found["glance"].drop("engine")
    return found | {
        "first_stage": result.first_stage.tidy(),
        "anderson_rubin": result.anderson_rubin().tidy(),
    }


def several(*arguments, **options):
    return recentred(*arguments, estimator="recentred", **options)


def with_lottery(rule, **options):
    chance = pl.when(rule).then(0.85).otherwise(0.2)
    return recentred(chance, pl.col("toss") < chance, **options)


def compared():
    result = fit(CUTOFF, formula="y + y2 ~ [d ~ z] | qps(model)", compare=True)
    # The release gave "auto" as the engine of a comparison that it could not fit.
    glance = result.glance().drop("engine").with_columns(HAS_PROBLEM)
    return {"tidy": result.tidy(), "glance": glance}


def balance(model, **options):
    formula = "x + y2 + C(w > 1) ~ z | qps(model)"
    return tables(assigned(model).qps.balance(formula, context={"model": model}, **options))


def counterfactual(model, new, **options):
    table = assigned(model).qps
    if "effect" in inspect.signature(table.counterfactual).parameters:
        options["effect"] = "constant"  # the releases had no other
    return tables(
        table.counterfactual("y ~ z | qps(model)", new, context={"model": model}, **options)
    )


def logit():
    """A logistic regression whose coefficients are set, because training depends on the CPU."""
    model = LogisticRegression()
    model.coef_, model.intercept_ = np.array([[1.0, -0.5]]), np.array([0.25])
    model.classes_, model.n_features_in_ = np.array([0, 1]), 2
    return pq.Fitted(model, inputs=["a", "b"])


def tree():
    """A tree of two splits, learned from a grid on which no other splits are as good."""
    grid = np.array([[a, b] for a in (-2, -1, 1) for b in (0, 1)], dtype=float)
    labels = (grid[:, 0] > 0) & (grid[:, 1] < 0.5)
    return pq.Fitted(DecisionTreeClassifier(random_state=0).fit(grid, labels), inputs=["a", "b"])


def fitted(model, z):
    return several(model, z) | {
        "simulate": people().head(20).qps.simulate(model, 1.0).select("qps"),
        "delta": fit(model, z, "y ~ [d ~ z] | qps(model, 0.4)").tidy(),
    }


def policy():
    model = pq.Policy((pl.col("risk") > 0.5) & (pl.col("x") < 1), scores={"risk": logit()})
    return fitted(model, (A - 0.5 * B + 0.25 > 0) & (pl.col("x") < 1))


def arms(model, arm, formula, route="eager", **options):
    frame = people().with_columns(arm=arm)
    frame = frame.with_columns(
        taken=pl.when(pl.col("motive") < 1).then("arm").otherwise(arm.first())
    )
    frame = frame.with_columns(y=pl.col("taken").rank("dense") + A + pl.col("noise"))
    result = on(route, frame).iv(formula, context={"model": model}, **options)
    pair = result.contrasts().filter("identified").row(0, named=True)
    return {
        "contrasts": result.contrasts().with_columns(HAS_PROBLEM),
        "glance": result.glance(),
        "pair": result.pair(pair["arm"], pair["versus"]).tidy(),
    }


def logged_arms():
    first = 0.1 + 0.2 * pl.col("w")
    arm = (pl.col("toss") > first).cast(pl.Int64) + (pl.col("toss") > 0.7)
    model = pq.Arms({0: first, 1: 0.7 - first, 2: 0.3}, versus=0)
    return arms(model, arm, "y ~ arm | qps(model)", estimator="recentred")


def dose(amount, formula="y ~ grant | qps(model)", route="eager", **options):
    frame = people().with_columns(grant=amount, received=amount + 0.3 * pl.col("motive"))
    frame = frame.with_columns(y=pl.sum_horizontal("received", "a", "motive", "noise"))
    result = on(route, frame).iv(formula, context={"model": pq.Dose(amount)}, **options)
    return tables(result, "population", "vcov")


def by_month(models):
    z = pl.when(month="January").then(models["January"]).otherwise(models["February"])
    return pq.ByGroup("month", models), z


def scores():
    head = people().head(20).qps
    found = {
        "arms": head.simulate(pq.Arms(OFFERS), 1.0),
        "dose": head.simulate(pq.Dose(GRANT), 1.0),
        "groups": head.simulate(by_month(MONTHLY)[0], 1.0),
        "date": head.simulate(STARTS_LATE, 1.0, scale={"born": timedelta(days=200)}),
        "datetime": head.simulate(pl.col("seen") > datetime(2020, 3, 1), 1.0, id="born"),
    }
    return {name: table.select("^qps.*$") for name, table in found.items()}


RECENTRED = {"estimator": "recentred"}
ADDED_STUDIES = {
    "one input": lambda: recentred(CUTOFF),
    "one input, sharp": lambda: tables(
        fit(CUTOFF, formula="y ~ z | qps(model)"), "population", "parts", "manipulation"
    ),
    "one input, weights": lambda: recentred(CUTOFF, weights="w"),
    "one input, clusters": lambda: recentred(CUTOFF, cluster="firm"),
    "one input, two-way clusters": lambda: recentred(CUTOFF, cluster=["firm", "year"], weights="w"),
    "one input, absorbed": lambda: recentred(CUTOFF, absorb="firm", cluster="firm"),
    "one input, small sample": lambda: recentred(CUTOFF, cluster="year", small_sample=True),
    "one input, streamed": lambda: recentred(CUTOFF, route="lazy", engine="streaming"),
    "one input, DuckDB": lambda: recentred(pq.sql("a >= 0.1"), CUTOFF, route="duckdb"),
    "one input, missing outcomes": lambda: recentred(CUTOFF, formula="y2 ~ [d ~ z] | qps(model)"),
    "one input, two cutoffs": lambda: recentred(A.is_between(-0.6, 0.7)),
    "one input, whole numbers": lambda: recentred(pl.col("points") >= 3),
    "one input, trial": lambda: with_lottery(CUTOFF),
    "one input, compared": compared,
    "one input, balance": lambda: balance(CUTOFF, cluster="firm"),
    "one input, counterfactual": lambda: counterfactual(CUTOFF, A >= 0),
    "several inputs": lambda: several(RULE),
    "several inputs, seed and draws": lambda: several(
        RULE, formula="y ~ [d ~ z] | qps(model, seed=7, draws=100)"
    ),
    "several inputs, deltas": lambda: tables(
        fit(RULE, formula="y ~ [d ~ z] | qps(model, [0.5, 0.9])", **RECENTRED)
    ),
    "several inputs, absorbed": lambda: several(RULE, absorb="firm", cluster="year", weights="w"),
    "several inputs, streamed": lambda: several(RULE, route="lazy", engine="streaming"),
    "several inputs, DuckDB": lambda: several(MODELS["in_sql"], RULE, route="duckdb"),
    "several inputs, atom": lambda: several(A - pl.col("debt") > 0),
    "several inputs, trial": lambda: with_lottery(RULE, **RECENTRED),
    "several inputs, balance": lambda: balance(RULE, **RECENTRED),
    "several inputs, counterfactual": lambda: counterfactual(RULE, RULE | (A > 1), **RECENTRED),
    "iv, small sample": lambda: iv_tables(TWO_STAGE, cluster="firm", small_sample=True),
    "iv, bootstrap": lambda: {
        "set": iv(TWO_STAGE, cluster="firm").anderson_rubin(bootstrap=199, seed=3).tidy()
    },
    "fitted, logit": lambda: fitted(logit(), A - 0.5 * B + 0.25 > 0),
    "fitted, tree": lambda: fitted(tree(), RULE),
    "fitted, policy": policy,
    "arms": lambda: arms(pq.Arms(GRADES), GRADES, "y ~ arm | qps(model)"),
    "arms, delta": lambda: arms(pq.Arms(OFFERS), OFFERS, "y ~ x + arm | qps(model, 0.5)"),
    "arms, take-up": lambda: arms(
        pq.Arms(OFFERS), OFFERS, "y ~ [taken ~ arm] | qps(model)", cluster="firm", **RECENTRED
    ),
    "arms, streamed": lambda: arms(
        pq.Arms(GRADES), GRADES, "y ~ arm | qps(model, 0.4)", "lazy", engine="streaming"
    ),
    "arms, logged": logged_arms,
    "dose": lambda: dose(GRANT),
    "dose, received": lambda: dose(GRANT, "y ~ [received ~ grant] | qps(model)", cluster="firm"),
    "dose, streamed": lambda: dose(GRANT, route="lazy", engine="streaming", weights="w"),
    "dose, several inputs": lambda: dose(2 * RULE + 0.3 * B, **RECENTRED),
    "groups": lambda: recentred(*by_month(MONTHLY)),
    "groups, delta": lambda: tables(fit(*by_month(MONTHLY), "y ~ [d ~ z] | qps(model, 0.3)")),
    "groups, several inputs": lambda: several(*by_month({"January": RULE, "February": A > B})),
    "dates": lambda: recentred(STARTS_LATE),
    "dates, delta": lambda: tables(fit(STARTS_LATE, formula="y ~ [d ~ z] | qps(model, 0.3)")),
    "dates, several inputs": lambda: several(
        STARTS_LATE & CUTOFF, formula="y ~ [d ~ z] | qps(model, continuous=['born', 'a'])"
    ),
    "simulate, wrappers and dates": scores,
}
STUDIES = FIRST_STUDIES | ADDED_STUDIES

# The studies that each release can run, with the oldest release first.
RELEASES = {"5bacb28": FIRST_STUDIES, "1156355": STUDIES}

# This study's search stops at a point that depends on the CPU's rounding, by more than any
# tolerance that would be of use. It is compared with the release's code on the same machine.
RUN_AFRESH = "matching_points, quantiles"


def file_name(study):
    return study.lower().replace(",", "").replace(" ", "_") + ".json"


def run(study):
    """Each column of each of the study's tables: its type and its values."""
    with warnings.catch_warnings(action="ignore"):
        found = STUDIES[study]()
    columns = {}
    for name, table in found.items():
        if isinstance(table, np.ndarray):
            table = pl.DataFrame({"values": table.ravel()})
        for column in table:
            columns[f"{name}/{column.name}"] = [str(column.dtype), column.to_list()]
    return columns
