import threading
import traceback

import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_series_equal

import polarsqps as pq


def by_name(rows):
    return (rows["a"] >= 0) & (rows["b"] <= 0.5)


def by_place(rows):
    return (rows[:, 0] >= 0) & (rows[:, 1] <= 0.5)


@pytest.mark.parametrize(
    "model",
    [
        by_name,
        lambda rows: by_name(rows).to_frame(),
        lambda rows: by_name(rows).cast(pl.Int8).to_list(),
        pq.Function(by_place, ["a", "b"]),
        pq.Function(lambda rows: by_place(rows)[:, None].astype("f4"), ["a", "b"], frame="numpy"),
        pq.Function(by_name, ["a", "b"], frame="polars"),
        pq.Function(by_name, ["a", "b"], frame="pandas"),
        pq.Function(lambda rows: by_name(rows).astype("boolean"), ["a", "b"], frame="pandas"),
    ],
)
def test_a_function_scores_like_the_same_expression(study, model):
    result = study.head(4000).qps.simulate(model, 0.5, inputs=["a", "b"])
    assert_series_equal(result["qps"], study["p"], check_names=False, check_exact=True)


def test_fixed_inputs_arrive_in_order_and_in_their_own_types(study):
    frame = study.head(50).with_columns(k=pl.col("g").cast(pl.Categorical), t=pl.col("z") > 0)
    seen = {}
    for kind in ("numpy", "pandas", "polars"):

        def record(rows, kind=kind):
            seen[kind] = rows
            return np.ones(len(rows))

        frame.qps.simulate(pq.Function(record, ["g", "a", "k", "t"], kind), 0.1, draws=2)
    assert seen["polars"].dtypes == [pl.String, pl.Float64, pl.Categorical, pl.Boolean]
    assert seen["polars"]["g"].to_list()[::2] == frame["g"].to_list()
    assert list(seen["pandas"]["k"].cat.categories) == ["north", "south", "west"]
    assert seen["pandas"].to_numpy().tolist() == seen["numpy"].tolist()
    assert seen["numpy"].tolist() == list(map(list, seen["polars"].rows()))


@pytest.mark.parametrize("blank", [None, np.nan, pd.NA])
def test_a_missing_answer_makes_the_score_null(study, blank):
    def model(rows):
        return [blank if value > 0 else 0.25 for value in rows["z"]]

    result = study.qps.simulate(model, 0.1, inputs=["a", "z"], draws=3)
    assert result["qps"].to_list() == [None if z else 0.25 for z in study["z"]]


def test_a_function_gets_small_batches_on_the_calling_thread(study):
    calls = []

    def model(rows):
        calls.append((threading.get_ident(), rows.size))
        return by_place(rows)

    study.qps.simulate(pq.Function(model, ["a", "b"]), 0.1)
    threads, sizes = zip(*calls, strict=True)
    assert set(threads) == {threading.get_ident()}
    assert sum(sizes) == study.height * 1000 * 2
    assert max(sizes) <= 2**20


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda rows: np.ones(3), "wrong length"),
        (lambda rows: 0.5, "wrong length"),
        (lambda rows: np.ones((len(rows), 2)), "wrong length"),
        (lambda rows: rows["a"].head(5) > 0, "wrong length"),
        (lambda rows: rows["a"], r"outside \[0, 1\]"),
        (lambda rows: np.full(len(rows), np.inf), r"outside \[0, 1\]"),
        (lambda rows: np.resize([np.nan, 1.5], len(rows)), r"1.5, which is outside"),
        (lambda rows: ["1"] * len(rows), "not numbers"),
        (lambda rows: pl.Series(["1"] * len(rows)), "not numbers"),
        (lambda rows: None, "NoneType, not values"),
        (lambda rows: pl.col("a") > 0, "Expr, not values"),
    ],
)
def test_bad_answers_are_named(study, answer, message):
    with pytest.raises(pq.ModelError, match=message):
        study.qps.simulate(answer, 0.1, inputs=["a"], draws=5)


@pytest.mark.parametrize("route", ["eager", "lazy", "iv"])
def test_an_exception_in_the_model_keeps_its_type_and_traceback(study, route):
    def broken(rows):
        raise KeyError("mine")

    jobs = {
        "eager": lambda: study.qps.simulate(broken, 0.1, inputs=["a"]),
        "lazy": lambda: study.lazy().qps.simulate(broken, 0.1, inputs=["a"]).collect(),
        "iv": lambda: study.qps.iv("y ~ z | qps(broken, 0.1, inputs=['a'])"),
    }
    with pytest.raises(KeyError, match="mine") as caught:
        jobs[route]()
    assert traceback.extract_tb(caught.tb)[-1].name == "broken"


def test_bad_declarations_are_named(study):
    with pytest.raises(pq.ModelError, match="inputs="):
        study.qps.simulate(by_name, 0.1)
    with pytest.raises(pq.ArgumentError, match="inputs differs"):
        study.qps.simulate(pq.Function(by_place, ["a", "b"]), 0.1, inputs=["b", "a"])
    with pytest.raises(pq.ArgumentError, match="frame must be one of"):
        pq.Function(by_place, ["a"], frame="arrow")
    with pytest.raises(pq.ArgumentError, match="must be callable"):
        pq.Function(["a"], by_place)
    with pytest.raises(pq.ArgumentError, match="no order"):
        pq.Function(by_place, {"a", "b"})
