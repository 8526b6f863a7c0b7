"""`iv` for a model with several arms."""

import duckdb
import numpy as np
import polars as pl
import pytest
from linearmodels.iv import IV2SLS
from polars.testing import assert_frame_equal

import polarsqps as pq
from polarsqps.methods.qps.estimators.arms import pairs

a, b, e, arm = map(pl.col, ["a", "b", "e", "arm"])
EFFECTS = {"approve": 0, "review": 1, "decline": 3}
DELTAS = ["", ", delta=0.3, draws=100"]


def bands(score, width=0.5):
    low = pl.when(score < -width).then(pl.lit("approve"))
    return low.when(score < width).then(pl.lit("review")).otherwise(pl.lit("decline"))


@pytest.fixture(scope="module")
def people():
    rng = np.random.default_rng(0)
    rows = pl.DataFrame(rng.normal(size=(8000, 4)), schema=["a", "b", "e", "u"])
    return rows.with_columns(toss=rng.random(8000), female=rng.integers(2, size=8000))


def decided(people, rule, taken=arm):
    frame = people.with_columns(arm=rule).with_columns(taken=taken)
    return frame.with_columns(y=pl.col("taken").replace_strict(EFFECTS) + a + 0.5 * e)


def fit(frame, terms, model, delta="", **options):
    table = getattr(frame, "qps", frame)
    return table.iv(f"y ~ {terms} | qps(model{delta})", context={"model": model}, **options)


def assert_near(contrasts, truths):
    found = contrasts.filter("identified")
    assert (abs(found["estimate"] - np.array(truths)) < 3.5 * found["std_error"]).all()
    assert found["std_error"].max() < 0.3


@pytest.mark.parametrize("delta", DELTAS)
@pytest.mark.parametrize("score", [a, 0.8 * a + 0.6 * b], ids=["one input", "two inputs"])
def test_arms_that_share_a_boundary_are_compared_and_the_rest_are_listed(people, score, delta):
    found = fit(decided(people, bands(score)), "female + arm", pq.Arms(bands(score)), delta)
    contrasts = found.contrasts()
    yes_or_no = found.pair("review", "approve").tidy()
    assert contrasts.columns == ["arm", "versus", *yes_or_no.columns, "identified", "problem"]
    assert contrasts["arm", "versus", "identified"].rows() == [
        ("review", "approve", True),
        ("decline", "approve", False),
        ("decline", "review", True),
    ]
    assert contrasts["estimate"][1] is None
    assert_near(contrasts, [1, 2])
    assert "Not identified  decline versus approve" in str(found)
    counts = found.glance().row(0, named=True)
    left_out = sum(counts[name] for name in ("n_score_0", "n_score_1", "n_missing"))
    in_pair = people.select((bands(score) != "decline").sum()).item()
    assert left_out + counts["nobs"] == counts["n_total"] == in_pair
    with pytest.raises(pq.EstimationError, match="decline versus approve"):
        found.pair("decline", "approve")


@pytest.mark.parametrize("delta", DELTAS)
def test_arms_in_reach_of_each_other_across_a_third_are_not_compared(people, delta):
    rule = bands(0.8 * a + 0.6 * b, width=0.05)
    problem = fit(decided(people, rule), "arm", pq.Arms(rule), delta).contrasts()["problem"][1]
    assert ("another arm lies between" if delta else "They never meet") in problem
    if not delta:  # balls reach across the third arm, as margins do not
        problem = fit(decided(people, rule), "arm", pq.Arms(rule), ", seed=0").contrasts()[
            "problem"
        ]
        assert "another arm lies between" in problem[1]


@pytest.mark.parametrize("delta", DELTAS)
@pytest.mark.parametrize("rule", [a > 0, (a > 0) & (b < 1)], ids=["one input", "two inputs"])
@pytest.mark.parametrize("randomised", [False, True])
def test_two_arms_give_the_yes_or_no_answer(people, rule, randomised, delta):
    model = pl.when(rule).then(0.9).otherwise(0.2) if randomised else rule
    frame = people.with_columns(z=pl.col("toss") < model.cast(float))
    frame = frame.with_columns(d=pl.col("z") & (pl.col("u") < 1))
    frame = frame.with_columns(y=2 * pl.col("d") + a + e)
    arms = pq.Arms({False: 1 - model, True: model} if randomised else model)
    expected = fit(frame, "[d ~ z]", model, delta).tidy().tail(1)
    found = fit(frame, "[d ~ z]", arms, delta).contrasts()
    assert_frame_equal(found[expected.columns], expected, rel_tol=1e-6)


@pytest.fixture(scope="module")
def bandit(people):
    """The third arm's effect is large where the first two arms' probabilities differ."""
    chances = {
        "off": pl.when(a < 0).then(0.8).otherwise(0.1),
        "small": pl.lit(0.1) + 0.2 * (a >= 0),
        "large": pl.when(a < 0).then(0.1).otherwise(0.6),
    }
    frame = people.with_columns(**chances)
    first, second = pl.col("toss") < pl.col("off"), pl.col("toss") < 1 - pl.col("large")
    chosen = pl.when(first).then(pl.lit("off")).when(second).then(pl.lit("small"))
    frame = frame.with_columns(arm=chosen.otherwise(pl.lit("large")))
    return frame.with_columns(y=(arm == "small") + 20 * (arm == "large") * a.sign() + e), chances


def test_a_third_arms_effect_does_not_leak_into_a_contrast(bandit):
    frame, chances = bandit
    logged = pq.Arms({name: name for name in chances}, versus="off")
    for model in (logged, pq.Arms(chances, versus="off")):
        for delta in DELTAS:
            contrasts = fit(frame, "arm", model, delta).contrasts()
            assert contrasts["arm"].to_list() == ["small", "large"]
            assert_near(contrasts.head(1), [1])
    rows = frame.to_pandas().assign(one=1, is_small=lambda t: 1.0 * (t.arm == "small"))
    pooled = rows.assign(is_large=1.0 * (rows.arm == "large"))
    leaky = IV2SLS(rows.y, pooled[["one", "off", "is_small", "is_large"]], None, None).fit()
    assert abs(leaky.params.is_small - 1) > 1

    rows = rows[rows.arm != "large"].assign(given=lambda t: t.small / (t.small + t.off))
    theirs = IV2SLS(rows.y, rows[["one", "given", "is_small"]], None, None).fit(debiased=False)
    ours = fit(frame, "arm", logged, DELTAS[1]).contrasts()["estimate", "std_error"].row(0)
    assert ours == pytest.approx((theirs.params.is_small, theirs.std_errors.is_small), rel=1e-8)


@pytest.mark.parametrize("delta", DELTAS)
def test_partial_take_up_and_a_warning_if_it_moves_people_to_a_third_arm(people, delta):
    model, refuses = pq.Arms(bands(a)), pl.col("u") > 0.5
    frame = decided(people, bands(a), pl.when(refuses).then(pl.lit("approve")).otherwise(arm))
    found = fit(frame, "[taken ~ arm]", model, delta)
    assert_near(found.contrasts(), [1, 2])
    assert "neither arm" not in str(found)
    appeals = pl.when(refuses & (arm == "decline")).then(pl.lit("approve")).otherwise(arm)
    with pytest.warns(pq.DiagnosticWarning, match="decline versus review: .* neither arm by [+]"):
        fit(decided(people, bands(a), appeals), "[taken ~ arm]", model, delta)


@pytest.mark.parametrize("delta", DELTAS)
@pytest.mark.parametrize("score", [a, 0.8 * a + 0.6 * b], ids=["one input", "two inputs"])
def test_rows_that_are_streamed_from_duckdb_give_the_same_contrasts(
    people, monkeypatch, score, delta
):
    frame, model = decided(people, bands(score)), pq.Arms(bands(score))
    expected = fit(frame, "arm", model, delta).contrasts()
    monkeypatch.setattr(pairs, "MOST_HELD", 0)
    connection = duckdb.connect()
    table = pq.on_duckdb(connection, connection.from_arrow(frame.to_arrow()))
    assert_frame_equal(fit(table, "arm", model, delta, engine="streaming").contrasts(), expected)


def test_the_limit_of_arms_and_the_outputs(people):
    number = (pl.col("toss") * 200).cast(int)
    frame = people.with_columns(arm=number, p=1 / 200).with_columns(y=(arm == 7) * 5 + e)
    with pytest.warns(pq.QPSWarning, match="For 199 pairs: The score is the same"):
        many = fit(frame, "arm", pq.Arms(dict.fromkeys(range(200), "p"), versus=0), DELTAS[1])
    assert many.contrasts().sort("estimate")["arm"][-1] == 7
    assert "159 more estimates" in str(many)
    found = fit(decided(people, bands(a)), "arm", pq.Arms(bands(a)), ", delta=[0.2, 0.3], draws=99")
    assert len(found.plot().get_yticklabels()) == 4
    assert "y: decline versus review" in found.to_html()


def test_a_stale_model_warns_and_an_arm_that_it_never_gives_is_an_error(people):
    frame = decided(people, bands(a))
    with pytest.warns(pq.DiagnosticWarning, match="disagrees with 'arm'"):
        fit(frame, "arm", pq.Arms(bands(a - 0.05)), DELTAS[1])
    for model in (
        bands(a, width=9),
        pl.when(a < 0).then(pl.lit("approve")).otherwise(pl.lit("review")),
    ):
        with pytest.raises(pq.DataError, match=r"'arm' holds .*'decline'.* never gives"):
            fit(frame, "arm", pq.Arms(model), DELTAS[1])
    with pytest.raises(pq.ArgumentError, match="versus='no' is not among"):
        fit(frame, "arm", pq.Arms(bands(a), versus="no"))
    with pytest.raises(pq.ArgumentError, match=r"This method does not take pq\.Arms"):
        frame.qps.balance("b ~ arm | qps(pq.Arms(bands(a)))")


def test_logged_probabilities_that_are_swapped_warn_though_their_means_agree(people):
    frame = people.with_columns(p=0.5 + 0.4 * a.tanh()).with_columns(q=1 - pl.col("p"))
    frame = frame.with_columns(arm=pl.col("toss") < pl.col("p"), y=e)
    assert "Note" not in str(fit(frame, "arm", pq.Arms({False: "q", True: "p"})))
    with pytest.warns(pq.DiagnosticWarning, match="as often as the model's probabilities say"):
        fit(frame, "arm", pq.Arms({False: "p", True: "q"}))
