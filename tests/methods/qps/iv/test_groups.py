"""`iv(..., by=...)`, and formulas that let the effect vary."""

import pickle
import warnings

import duckdb
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import polarsqps as pq
from polarsqps.methods.qps import by_group
from polarsqps.methods.qps.estimators.recentred import estimator, group_sample
from polarsqps.methods.qps.groups import find_groups
from polarsqps.methods.qps.inputs import sample
from polarsqps.methods.qps.inputs.marginals import Marginal
from polarsqps.methods.qps.inputs.sample import exact_maps
from polarsqps.sources.polars import PolarsTable

a, b, seg = pl.col("a"), pl.col("b"), pl.col("seg")
ONE, TWO = a >= 0, (a >= 0) & (b <= 0.5)
AMOUNT = pq.Dose(pl.when(ONE).then(3.0).otherwise(1.0))
EFFECTS = {"big": 1.0, "small": 3.0, "wide": 2.0}
NUMBERS = ["estimate", "std_error"]


@pytest.fixture(scope="module")
def frame():
    """Three groups that differ in size, spread, slope and effect, and some rows in none."""
    rng, n = np.random.default_rng(0), 12_000
    names = rng.choice(["big", "small", "wide", ""], n, p=[0.7, 0.08, 0.2, 0.02])
    x, other, noise, w = rng.normal(size=(4, n))
    firm = rng.integers(60, size=n)
    rows = pl.DataFrame({"seg": names, "b": other, "w": w, "firm": firm}).with_columns(
        seg.replace("", None), a=x * np.where(names == "wide", 8, 1), takes=rng.random(n) < 0.8
    )
    effect = seg.replace_strict(EFFECTS, default=0.0) + rng.normal(size=60)[firm] / 4
    rest = effect * a / 4 + b + noise / 2
    return rows.with_columns(z=ONE, z2=TWO, d=ONE & pl.col("takes")).with_columns(
        y=effect * pl.col("z") + rest,
        y2=effect * pl.col("z2") + rest,
        yd=effect * pl.col("d") + rest,
        amount=1.0 + 2 * ONE,
    )


def fit(rows, formula, **options):
    with warnings.catch_warnings(action="ignore", category=pq.QPSWarning):
        return rows.qps.iv(formula, context=globals(), **options)


def effects(fits):
    return fits.tidy().filter(pl.col("term").is_in(["z", "z2", "d", "amount"]))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ z | qps(ONE)", {}),
        ("yd ~ w + [d ~ z] | qps(ONE)", {"cluster": "firm", "small_sample": True}),
        ("y ~ z | qps(ONE)", {"estimator": "margins", "absorb": "firm"}),
        ("y ~ amount | qps(AMOUNT)", {}),
        ("yd ~ [d ~ z] | p", {"cluster": "firm"}),
        ("y ~ z | qps(ONE, delta=0.5, draws='exact', scale={'a': 1})", {}),
    ],
)
def test_each_group_has_the_fit_of_its_rows_alone(frame, formula, options):
    rows = frame.qps.simulate(ONE, 0.3, name="p")
    fits = fit(rows, formula, by="seg", **options)
    assert effects(fits)["group"].to_list() == list(EFFECTS)
    for ours, name in zip(fits, EFFECTS, strict=True):
        alone = fit(rows.filter(seg=name), formula, **options)
        assert_frame_equal(ours.tidy()[NUMBERS], alone.tidy()[NUMBERS], rel_tol=1e-5)
        counts = pl.col("nobs", "n_total", "n_score_0", "n_score_1", "n_missing")
        assert_frame_equal(ours.glance().select(counts), alone.glance().select(counts))
    assert set(fits.glance()["n_no_group"]) == {rows["seg"].null_count()}


@pytest.mark.parametrize("method", ["margins", "recentred"])
def test_with_two_inputs_each_group_has_a_window_of_its_own(frame, method):
    """With an id, a row has the same draws in the whole table as in its group's."""
    rows, formula = frame.with_row_index("row"), "y2 ~ z2 | qps(TWO, id='row')"
    fits = fit(rows, formula, by="seg", estimator=method)
    for ours, name in zip(fits, EFFECTS, strict=True):
        alone = fit(rows.filter(seg=name), formula, estimator=method)
        assert_frame_equal(effects(ours)[NUMBERS], effects(alone)[NUMBERS], rel_tol=1e-6)
        assert ours.nobs == alone.nobs


def test_each_group_has_exact_ranks_among_the_knots_of_a_sample(frame):
    table, names = PolarsTable(frame), list(EFFECTS)
    marginals = [{"a": Marginal.of(frame.filter(seg=name)["a"][:200], None)} for name in names]
    maps = exact_maps(table, marginals, find_groups(table, "seg"))
    for name, own, found in zip(names, marginals, maps, strict=True):
        values, knots = frame.filter(seg=name)["a"].sort().to_numpy(), own["a"].values
        ranks = (np.searchsorted(values, knots) + 0.5) / len(values)
        shares = stats.norm.cdf(found["a"].normal_scores(knots))
        np.testing.assert_allclose(shares, ranks, atol=1 / len(values))


def test_a_group_in_a_trial_and_a_group_at_a_cutoff(frame):
    rule = pl.when(seg == "big").then(0.3).otherwise(ONE.cast(float))
    drawn = np.random.default_rng(1).random(frame.height)
    rows = frame.with_columns(z=rule > drawn).with_columns(y=2 * pl.col("z") + b)
    fits = rows.qps.iv("y ~ z | qps(rule)", by="seg")
    assert [one.parts()["part"].item() for one in fits] == ["trial", "boundary", "boundary"]
    assert ((effects(fits)["estimate"] - 2).abs() < 3 * effects(fits)["std_error"]).all()


@pytest.mark.parametrize("engine", ["auto", "streaming"])
def test_the_model_sees_each_row_once(frame, engine, monkeypatch):
    monkeypatch.setattr(by_group, "MOST_HELD", 0)
    monkeypatch.setattr(estimator, "MOST_HELD", 0)
    seen = []

    def model(rows):
        seen.append(rows.height)
        return rows["a"] >= 0

    for by in (None, "seg"):
        formula, context = "y ~ z | qps(model, inputs=['a'])", {"model": model}
        with warnings.catch_warnings(action="ignore", category=pq.QPSWarning):
            frame.lazy().qps.iv(formula, by=by, cluster="firm", engine=engine, context=context)
        seen.append(None)
    first = seen.index(None)
    assert sum(seen[:first]) == sum(seen[first + 1 : -1])


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ z | qps(ONE)", {"by": "seg"}),
        ("y2 ~ z2 | qps(TWO)", {"by": "w"}),
        ("y2 ~ z2 | qps(TWO, seed=1)", {"by": "seg"}),
        ("y2 ~ z2 | qps(TWO, delta=[0.3, 0.6], draws=40)", {"by": "takes"}),
    ],
)
def test_every_route_gives_the_same_fits(frame, formula, options, client, tmp_path, monkeypatch):
    monkeypatch.setattr(group_sample, "SAMPLE_ROWS", 2000)
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 5000)
    options = {**options, "cluster": "firm"}
    expected = fit(frame, formula, **options)
    for k, rows in enumerate(frame.iter_slices(5000)):
        rows.write_parquet(tmp_path / f"{k}.parquet")
    files, connection = str(tmp_path / "*.parquet"), duckdb.connect()
    monkeypatch.setattr(by_group, "MOST_HELD", 0)
    monkeypatch.setattr(estimator, "MOST_HELD", 0)
    routes = (
        pl.scan_parquet(files).qps,
        pq.on_duckdb(connection, connection.read_parquet(files)),
        pq.on_dask(client, files),
    )
    for route in routes:
        with warnings.catch_warnings(action="ignore", category=pq.QPSWarning):
            fits = route.iv(formula, context=globals(), engine="streaming", **options)
        assert_frame_equal(fits.tidy(), expected.tidy(), rel_tol=1e-6)
        assert_frame_equal(fits.test_equal(), expected.test_equal(), rel_tol=1e-6)
        assert_frame_equal(fits.glance()[:, 3:9], expected.glance()[:, 3:9])


def test_a_large_group_takes_its_window_from_a_sample(frame, monkeypatch):
    whole = fit(frame, "y ~ z | qps(ONE)", by="seg").glance()["delta"]
    monkeypatch.setattr(group_sample, "SAMPLE_ROWS", 2000)
    sampled = fit(frame, "y ~ z | qps(ONE)", by="seg").glance()["delta"]
    assert whole[0] != sampled[0]
    np.testing.assert_allclose(sampled, whole, rtol=0.1)


@pytest.mark.parametrize("cluster", [None, "firm", ["firm", "year"]])
def test_the_test_equals_that_of_one_regression_with_every_term_by_group(frame, cluster):
    rows = frame.drop_nulls("seg").qps.simulate(ONE, 0.3, name="p")
    rows = rows.with_columns(pl.col("z").cast(float), year=pl.int_range(pl.len()) % 40)
    fits = fit(rows, "y ~ z | p", by="seg", cluster=cluster)
    joint = fit(rows, "y ~ z * seg + p:seg | p", cluster=cluster)
    terms = joint.tidy()["term"].to_list()
    at = [k for k, term in enumerate(terms) if term.startswith("z:")]
    gaps = joint.tidy()["estimate"].to_numpy()[at]
    expected = gaps @ np.linalg.solve(joint.vcov()[np.ix_(at, at)], gaps)
    outcome, _, statistic, df, p_value = fits.test_equal().row(0)
    assert (outcome, df) == ("y", 2)
    assert statistic == pytest.approx(expected, rel=1e-6)
    assert p_value == pytest.approx(stats.chi2.sf(expected, 2), rel=1e-4)
    assert_frame_equal(pickle.loads(pickle.dumps(fits)).test_equal(), fits.test_equal())
    assert fits[1:].test_equal()["df"].item() == 1


def test_there_is_a_test_for_each_outcome_and_delta(frame):
    formula = "y + w ~ z | qps(ONE, delta=[0.2, 0.4], draws='exact')"
    fits = fit(frame, formula, by="seg", cluster="firm", small_sample=True)
    tests = fits.test_equal()
    assert tests["outcome", "delta"].rows() == [("y", 0.2), ("y", 0.4), ("w", 0.2), ("w", 0.4)]
    np.testing.assert_allclose(
        tests["p_value"], stats.f.sf(tests["statistic"] / 2, 2, 59), atol=1e-3
    )
    assert (tests["p_value"] < 0.001).to_list() == [True, True, False, False]
    assert fits.plot().get_yticklabels()[0].get_text() == "big, y, delta 0.2"
    assert fits[:1].test_equal()["p_value"].item() is None
    with pytest.raises(pq.EstimationError, match="Pass by="):
        fit(frame, formula).test_equal()


def test_the_outputs_name_the_groups_and_show_the_test(frame):
    fits = fit(frame.with_columns(seg.replace("big", "R&D <b>")), "y ~ z | qps(ONE)", by="seg")
    for text, name in (
        (str(fits), "R&D <b>"),
        (fits.to_latex(), r"R\&D"),
        (fits.to_html(), "R&amp;D &lt;b&gt;"),
    ):
        assert name in text
        assert "Test of equal effects on y" in " ".join(text.split())
    assert f"{frame['seg'].null_count()} rows have no value" in " ".join(str(fits).split())
    assert str(fits[1]).startswith("Effect of z on y for seg = small: ")
    ax = fits.plot(labels={"wide": "Wide"})
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["R&D <b>", "small", "Wide"]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), effects(fits)["estimate"])


def test_a_numeric_column_is_cut_near_its_quartiles(frame):
    rows = frame.with_columns(age=(1000 + 10 * pl.col("w")).round().cast(int))
    found = fit(rows, "y ~ z | qps(ONE)", by="age").glance()
    labels = ["up to 993", "over 993 to 1,000", "over 1,000 to 1,007", "over 1,007"]
    assert found["group"].to_list() == labels
    assert (
        found["n_total"].to_list()
        == np.bincount(np.digitize(rows["age"], [994, 1001, 1008])).tolist()
    )
    mostly_zero = frame.with_columns(pl.col("w").clip(1.5) - 1.5)
    found = fit(mostly_zero, "y ~ z | qps(ONE)", by="w").glance()
    assert found["group"].to_list() == ["up to 0", "over 0"]


@pytest.mark.parametrize("dtype", [pl.Categorical, pl.Enum(["wide", "none", "small", "big"])])
def test_categories_are_groups(frame, dtype):
    rows = frame.cast({"seg": dtype}).rename({"seg": "^s.*$"})
    found = fit(rows, "y ~ z | qps(ONE)", by="^s.*$").glance()["group"]
    assert found.to_list() == sorted(EFFECTS, reverse=dtype != pl.Categorical)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ z | qps(ONE)",
        "y2 ~ z2 | qps(TWO)",
        "y2 ~ z2 | qps(TWO, seed=1)",
        "y ~ z | qps(ONE, delta=0.5, draws=200)",
    ],
)
def test_a_group_with_too_few_rows_is_a_named_omission(frame, formula):
    place = pl.int_range(pl.len())
    label = pl.when(place < 15).then(pl.lit("tiny")).when(place == 15).then(pl.lit("one"))
    label = (
        label.when((a < -12) & (b > 1))
        .then(pl.lit("far"))
        .when(place % 9 == 0)
        .then(pl.lit("idle"))
    )
    rows = frame.with_columns(seg=label.otherwise(seg)).with_columns(weight=(seg != "idle") * 1.0)
    with pytest.warns(pq.QPSWarning) as said:
        fits = rows.qps.iv(formula, by="seg", cluster="firm", weights="weight")
    missing = fits.glance().drop_nulls("problem")["group"].to_list()
    assert missing == ["far", "idle", "one", "tiny"]
    assert all(any(f"seg = {name}" in str(one.message) for one in said) for name in missing)
    assert fits.glance()["n_total"].sum() + rows["seg"].null_count() == rows.height
    assert fits.test_equal()["df"].item() == 2
    assert "missing for far, idle, one and tiny" in fits.to_html()
    assert "For seg = tiny: No estimate" in " ".join(str(fits).split())
    assert len(fits.plot().get_yticklabels()) == 3


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ z | qps(ONE)", {"by": "y"}, "by='y' is an outcome"),
        ("y ~ z | qps(ONE)", {"by": "z"}, "by='z' is the treatment"),
        ("y ~ w + z | qps(ONE)", {"by": "z"}, "by='z' is the treatment"),
        ("y ~ w + z | qps(ONE, delta=0.1)", {"by": "z"}, "by='z' is the recommendation"),
        ("y ~ [d ~ z] | qps(ONE)", {"by": "d"}, "by='d' is the treatment"),
        ("y ~ [d ~ z] | qps(ONE)", {"by": "z"}, "by='z' is an instrument"),
        ("y ~ z | qps(ONE)", {"by": "name"}, "more than 100 values"),
        ("y ~ z | qps(ONE)", {"by": "same"}, "only the value 1"),
        ("y ~ z | qps(ONE)", {"by": "segg"}, "'segg'"),
        ("y ~ z | qps(ONE)", {"by": ["seg", "firm"]}, "by"),
        ("y ~ z | qps(ONE)", {"by": "side"}, "No group has an estimate"),
        ("y ~ z | qps(ONE)", {"by": "seg", "compare": True}, "does not go with by"),
        ("y ~ z | qps(pq.Arms(ONE.cast(int)))", {"by": "seg"}, "does not go with pq.Arms"),
    ],
)
def test_bad_groups_are_refused(frame, formula, options, message):
    rows = frame.with_columns(name=pl.col("w").cast(str), same=1, side=ONE)
    with pytest.raises(pq.QPSError, match=message):
        fit(rows, formula, **options)


@pytest.mark.parametrize("score", ["qps(ONE)", "qps(ONE, delta=0.3, draws=200)"])
@pytest.mark.parametrize(
    "terms", ["z * seg", "z + C(seg) + z:C(seg)", "seg + [d + d:seg ~ z + z:seg]"]
)
def test_an_interaction_with_shared_slopes_names_by(frame, terms, score):
    with pytest.warns(pq.DiagnosticWarning, match="pass by='seg'"):
        frame.qps.iv(f"y ~ {terms} | {score}")


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ z * seg + qps:seg | qps(ONE, delta=0.3, draws=200)",
        "y ~ coin * seg | half",
        "y ~ coin * seg | qps(pl.col('half'))",
    ],
)
def test_an_interaction_that_shares_no_slopes_does_not_warn(frame, formula):
    rows = frame.with_columns(coin=pl.col("w") > 0, half=0.5)
    assert "by=" not in str(fit(rows, formula))


@pytest.mark.parametrize("method", [None, "margins"])
@pytest.mark.parametrize("terms", ["z * seg", "seg + z:seg", "seg + [d:seg ~ z:seg]"])
def test_no_segment_stands_for_them_all(terms, method):
    rng, n = np.random.default_rng(0), 20_000
    rows = pl.DataFrame({"s": rng.random(n), "b": rng.random(n), "seg": rng.choice(["p", "q"], n)})
    rule = pl.col("s") >= pl.when(seg == "p").then(0.3).otherwise(0.7)
    rule = (b >= 0.5) if method else rule
    if method:  # the segments then differ in an input that the rule reads and hardly uses
        rows, rule = rows.with_columns(s=0.3 + 0.4 * (seg == "q")), rule & (pl.col("s") > 0)
    rows = rows.with_columns(z=rule, d=rule).with_columns(y=pl.col("z") + rng.normal(size=n))
    with pytest.warns(pq.DiagnosticWarning, match="by='seg'"):
        found = rows.qps.iv(f"y ~ {terms} | qps(rule)", estimator=method)
    assert found.population().filter(input="s")["weighted_mean"].item() == pytest.approx(
        0.5, abs=0.05
    )
    assert "taken together" in str(found)
    assert len(found.plot().get_legend().get_texts()) == 2


def test_french_runoffs_agree_with_rdhte(public_data):
    rdhte = pytest.importorskip("rdhte").rdhte
    rows = pl.read_csv(public_data / "runoffs.csv").with_columns(z=pl.col("x") >= 0)
    fits = fit(rows, "y ~ z | qps(pl.col('x') >= 0)", by="w_left", cluster="cluster_var")
    y, x, groups, clusters = (rows[name].to_numpy() for name in ("y", "x", "w_left", "cluster_var"))
    with warnings.catch_warnings(action="ignore"):
        theirs = rdhte(y, x, covs_hte=groups.astype(str), cluster=clusters).Estimate["Estimate"]
    ours = effects(fits)
    assert ((ours["estimate"] - theirs.to_numpy()).abs() < ours["std_error"] / 2).all()
