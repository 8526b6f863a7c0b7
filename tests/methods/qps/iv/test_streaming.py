"""The streaming engine against linearmodels, first stages included, over many small parts."""

import tempfile

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polarsqps as pq

row = pl.int_range(pl.len())


@pytest.fixture(autouse=True)
def small_parts(monkeypatch, tmp_path):
    monkeypatch.setattr("polarsqps.sources.spill.PART_ROWS", 300)
    monkeypatch.setattr("polarsqps.sources.table.READ_ROWS", 700)
    monkeypatch.setattr("polarsqps.stats.covariance.cluster_sums.MOST", 200)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    yield
    assert list(tmp_path.iterdir()) == [], "temporary files were left"


def assert_same(frame, formula, **options):
    streamed = frame.lazy().qps.iv(formula, engine="streaming", **options)
    expected = frame.qps.iv(formula, engine="linearmodels", **options)
    assert_frame_equal(
        *(fit.glance().drop("engine", "cov_engine") for fit in (streamed, expected)), rel_tol=1e-8
    )
    pairs = [(streamed, expected)]
    if isinstance(streamed, pq.IVResult) and expected.first_stage is not None:
        pairs.append((streamed.first_stage, expected.first_stage))
    for ours, theirs in pairs:
        assert set(ours.glance()["engine"]) == {"streaming"}
        assert set(theirs.glance()["engine"]) == {"linearmodels"}
        labels = ["outcome", "delta", "term"]
        assert ours.tidy().select(labels).equals(theirs.tidy().select(labels))
        for name in ("estimate", "std_error"):
            np.testing.assert_allclose(ours.tidy()[name], theirs.tidy()[name], rtol=1e-8)
    if isinstance(streamed, pq.IVResult):
        errors = np.sqrt(np.diag(expected.vcov()))
        gap = (streamed.vcov() - expected.vcov()) / np.outer(errors, errors)
        assert np.abs(gap).max() < 1e-8


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "errors", [{}, {"cov": "unadjusted"}, {"cluster": "firm"}, {"cluster": ["firm", "year"]}]
)
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ [d ~ z] | p",
        "y ~ x + z | p",
        "y ~ 0 + x + [dose ~ z + z:w] | p",
        "y ~ x + C(g) + [d + d:x ~ z + z:x] | p",
    ],
)
def test_every_covariance(study, formula, errors, weights):
    assert_same(study, formula, weights=weights, **errors)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ center(x) + scale(w) + standardize(a) + [d + d:center(x) ~ z + z:center(x)] | p",
        "center(y) ~ scale(center(x) ** 2) + log(x + 2) + I(p**2) + [d ~ z] | p",
        "y ~ 0 + g + C(year) + C(x > 0) + [d:g ~ z:g] | p",
        "y ~ C(g, contr.treatment('west')) + C(firm // 10, contr.sum) + [d ~ z] | p",
        "y + y2 ~ g + [d ~ z] | qps(rule, [0.2, 0.5], draws=50)",
    ],
)
def test_transforms_and_levels_are_fixed_over_all_rows(study, rule, formula):
    assert_same(study.sort("x"), formula, context={"rule": rule})


@pytest.mark.parametrize(
    "dtype", [pl.String, pl.Categorical, pl.Enum(["west", "early", "south", "north"])]
)
def test_a_category_that_first_appears_in_the_last_batch(study, dtype):
    frame = study.with_columns(
        g=pl.when(row > 3950).then(pl.lit("early")).otherwise("g").cast(dtype),
        k=pl.when(row > 3900).then(-0.5).otherwise(pl.col("year") % 3),
    )
    assert_same(frame, "y ~ g + C(k) + [d ~ z] | p", cluster="firm")


def test_a_control_near_a_billion(study):
    assert_same(study.with_columns(pl.col("x") + 1e9), "y ~ x + [d ~ z] | p", weights="w")


def test_dropped_rows_are_counted_and_whole_parts_may_go(study):
    frame = study.with_columns(
        y=pl.when(row > 1500).then("y"),
        firm=pl.when(row % 9 > 0).then("firm").otherwise(np.nan),
        w=pl.col("w") * (row % 7 > 0),
    )
    assert_same(frame, "y ~ log(x + 1) + center(w) + [d ~ z] | p", weights="w", cluster="firm")


def test_a_constant_score(study):
    with pytest.warns(pq.QPSWarning, match="intercept was dropped"):
        assert_same(study.with_columns(p=0.3), "y ~ x + g + [d ~ z] | p")


def test_auto_streams_large_samples_unless_it_cannot(study, monkeypatch):
    def engine(formula="y ~ [d ~ z] | p", **options):
        return study.qps.iv(formula, **options).glance()["engine"].item()

    assert engine() == "linearmodels"
    monkeypatch.setattr("polarsqps.methods.qps.fit.rows.MOST_FOR_LINEARMODELS", 100)
    assert engine() == "streaming"
    assert engine(absorb="firm") == engine("y ~ I(x - x.mean()) + z | p") == "polarsqps"
    fit = study.qps.iv("y ~ [d ~ z] | p")
    assert "streaming engine" in str(fit)
    with pytest.raises(pq.EngineError, match='engine="linearmodels"'):
        fit.linearmodels  # noqa: B018


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("x", {"absorb": "firm"}, "cannot absorb"),
        ("x", {"saturate": True}, "cannot saturate"),
        ("poly(x, 2)", {}, r"cannot fit poly\(x, 2\)"),
        ("bs(x, df=4)", {}, r"cannot fit bs\("),
        ("I(x - x.mean())", {}, r"x.mean\(\)\), which depends on other rows"),
        ("C(x > x.median())", {}, "depends on other rows"),
        ("I(x.cumsum())", {}, "depends on other rows"),
        ("I(2 * d)", {}, r"Collinear.*'d' is a linear combination of 'I\(2 \* d\)'"),
        ("log(x - 100)", {}, r"missing value, in 'log\(x - 100\)'"),
        ("log(z)", {}, "infinite"),
        ("text", {}, "'text' is stored as text"),
        ("x", {"cluster": "one"}, "one cluster"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(study, terms, options, message):
    frame = study.with_columns(text=pl.col("year").cast(str), one=1)
    with pytest.raises(pq.QPSError, match=message):
        frame.qps.iv(f"y ~ {terms} + [d ~ z] | p", engine="streaming", **options)


@pytest.mark.parametrize("stop", [RuntimeError, KeyboardInterrupt])
def test_the_table_is_simulated_once_and_a_stop_leaves_no_file(study, tmp_path, stop):
    seen = []

    def model(rows):
        seen.append(len(rows))
        if stop_at and sum(seen) > stop_at:
            assert list(tmp_path.rglob("*.parquet"))
            raise stop
        return np.full(len(rows), 0.2) + 0.6 * (rows["a"] > 0).to_numpy()

    formula, stop_at = "y + y2 ~ g + [d ~ z] | qps(model, 0.1, draws=10, inputs=['a'])", None
    study.lazy().qps.iv(formula, engine="streaming")
    assert sum(seen) == 11 * study.height  # ten draws, and the row itself for the replay
    stop_at = 19 * study.height
    with pytest.raises(stop):
        study.lazy().qps.iv(formula, engine="streaming")


def test_a_full_disk_is_named(study, monkeypatch):
    def full(*args, **keywords):
        raise OSError("No space left on device")

    monkeypatch.setattr(pl.DataFrame, "write_parquet", full)
    with pytest.raises(pq.StorageError, match=r"No space.*TMPDIR"):
        study.lazy().qps.iv("y ~ [d ~ z] | p")
