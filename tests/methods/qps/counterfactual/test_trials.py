"""The gain where the decisions were drawn at random, for yes or no and for arms."""

import warnings

import duckdb
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from sklearn.tree import DecisionTreeClassifier

import polarsqps as pq

pytestmark = pytest.mark.filterwarnings("error::polarsqps.DiagnosticWarning")

X, G, Y = pl.col("x"), pl.col("g"), pl.col("y")
OLD = pl.when(G == 0).then(0.2).when(G == 1).then(0.5).otherwise(0.7)
BANDIT = {"a": OLD / 2, "b": OLD / 2, "c": 1 - OLD}
BY_GROUP = pq.Arms(G.replace_strict({0: "b", 1: "c", 2: "a"}))


@pytest.fixture(scope="module")
def trial():
    """A recommendation's effect is x + g - 1, and an arm's is its position times g - 1."""
    rng, n = np.random.default_rng(0), 6000
    x, other, noise = rng.standard_normal((3, n))
    frame = pl.DataFrame({"x": x, "other": other, "g": rng.integers(3, size=n), "u": rng.random(n)})
    u = pl.col("u")
    arm = pl.when(u < OLD / 2).then(0).when(u < OLD).then(1).otherwise(2)
    untreated = G + 2 * pl.col("other") + noise / 2
    return frame.with_columns(
        z=u < OLD,
        p=OLD,
        y=untreated + (u < OLD) * (X + G - 1),
        arm=arm.replace_strict({0: "a", 1: "b", 2: "c"}),
        pscore=pl.when(u < OLD).then(OLD / 2).otherwise(1 - OLD),
        reward=untreated + arm * (G - 1),
        w=pl.lit(pl.Series(rng.integers(1, 4, size=n))) * (1 + 2 * (G == 2)),
        site=rng.integers(60, size=n),
    )


def gain(result):
    return result.tidy().filter(term="gain").select("estimate", "std_error").row(0)


def plain_scores(y, arm, chance, cell):
    """Doubly robust scores, from the mean of the other rows with that cell and arm."""
    scores = np.empty((len(y), arm.max() + 1))
    for k in range(arm.max() + 1):
        got = arm == k
        sums, counts = np.bincount(cell, y * got)[cell], np.bincount(cell, got)[cell]
        predicted = (sums - y * got) / (counts - got)
        scores[:, k] = predicted + got * (y - predicted) / chance
    return scores


def mean_and_error(values, weights=None):
    shares = np.full(len(values), 1 / len(values)) if weights is None else weights / weights.sum()
    mean = shares @ values
    return pytest.approx((mean, np.linalg.norm(shares * (values - mean))), rel=1e-8)


def row_gains(trial, cost=0.0):
    """Each row's gain from recommending group 2 alone."""
    y, z, p, g = (trial[name].to_numpy() for name in ("y", "z", "p", "g"))
    scores = plain_scores(y, z * 1, np.where(z, p, 1 - p), g)
    return (scores[:, 1] - scores[:, 0] - cost) * ((g == 2) - p)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_best_and_the_worst_policy_are_told_apart(trial, sign):
    result = trial.qps.counterfactual("y ~ z | p", sign * X > 0, controls="other")
    truth = trial.select(((X + G - 1) * ((sign * X > 0) - OLD)).mean()).item()
    estimate, error = gain(result)
    assert abs(estimate - truth) < 3 * error < 0.1
    assert result.glance()["extrapolated", "unsupported", "method"].row(0) == (0, 0, "varying")
    assert "doubly robust scores in the trial" in str(result)


@pytest.mark.parametrize("cost", [0, 0.75, {True: 1.0, False: 0.25}], ids=str)
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_gain_is_the_plain_doubly_robust_one(trial, cost, weights):
    result = trial.qps.counterfactual("y ~ z | qps(OLD)", G == 2, cost=cost, weights=weights)
    expected = row_gains(trial, 0.75 if cost else 0)
    assert gain(result) == mean_and_error(expected, weights and trial[weights].to_numpy())
    value, difference = result.tidy()["estimate"]
    assert value - difference == pytest.approx(result.glance()["current_value"].item())
    assert ("less its cost" in str(result)) == bool(cost)


@pytest.mark.parametrize(("effect", "errors"), [("varying", 0.1), ("constant", 1e-8)])
def test_weights_act_as_repeated_rows(trial, effect, errors):
    """Only the outcome model differs, since it leaves out one copy of a row at a time."""
    repeated = trial[np.repeat(np.arange(trial.height), trial["w"])]
    with warnings.catch_warnings(action="ignore"):  # that the effect is not constant
        (estimate, error), (expected, _) = (
            gain(frame.qps.counterfactual("y ~ z | p", G > 0, weights=weights, effect=effect))
            for frame, weights in ((trial, "w"), (repeated, None))
        )
    assert estimate == pytest.approx(expected, abs=errors * error)


def test_copies_of_a_row_in_one_cluster_add_nothing(trial):
    rows = trial.head(1500).with_row_index("id")
    once, thrice = (
        pl.concat([rows] * copies).qps.counterfactual("y ~ z | p", X > 0, cluster="id")
        for copies in (1, 3)
    )
    assert gain(thrice) == pytest.approx(gain(once), rel=0.02)


def test_a_cluster_is_scored_by_a_model_that_has_not_seen_it(trial):
    """A model that had would learn each site's outcome, and leave its noise out of the error."""
    rng = np.random.default_rng(1)
    site = trial["site"].to_numpy()
    traits, shocks, z = rng.standard_normal((6, 60)), rng.standard_normal(60), np.arange(60) % 2
    frame = pl.DataFrame(traits[:, site].T).with_columns(
        site=site, z=z[site], y=shocks[site], p=0.5
    )
    errors = [
        gain(frame.qps.counterfactual("y ~ z | p", pl.lit(1), cluster="site", controls=names))[1]
        for names in (None, frame.columns[:6])
    ]
    assert errors[1] > errors[0]


def test_a_column_may_be_the_chance_with_which_whole_clusters_were_drawn(trial):
    frame = trial.with_columns(z=pl.col("site") < 25, p=0.5)
    result = frame.qps.counterfactual("y ~ z | p", X > 0, cluster="site")
    assert "doubly robust" in str(result)
    simulated = trial.with_columns(z=X > 0).qps.simulate(X > 0, 0.5, name="q")
    result = simulated.qps.counterfactual("other ~ z | q", X > 0.1, cluster="site")
    assert result.glance()["method"].item() == "constant"


def test_controls_shorten_the_interval(trial):
    plain, adjusted = (
        gain(trial.qps.counterfactual("y ~ z | qps(OLD)", X > 0, controls=controls))
        for controls in (None, ["other"])
    )
    assert adjusted[1] < plain[1] / 2
    assert adjusted[0] == pytest.approx(plain[0], abs=3 * plain[1])


@pytest.mark.parametrize("is_chosen", [False, True])
def test_arms_get_the_plain_doubly_robust_value(trial, is_chosen):
    formula = "reward ~ arm | " + ("chosen(pscore)" if is_chosen else "qps(pq.Arms(BANDIT))")
    result = trial.qps.counterfactual(formula, BY_GROUP, cost={"c": 0.5})
    y, g, chance = (trial[name].to_numpy() for name in ("reward", "g", "pscore"))
    arm, costs = trial["arm"].rank("dense").to_numpy().astype(int) - 1, np.array([0, 0, 0.5])
    scores = plain_scores(y, arm, chance, g) - costs
    new = scores[np.arange(len(g)), (g + 1) % 3]
    old = y - costs[arm] if is_chosen else (scores * trial.select(**BANDIT).to_numpy()).sum(axis=1)
    assert result.tidy()["estimate", "std_error"].row(0) == mean_and_error(new)
    assert gain(result) == mean_and_error(new - old)
    ratios = (arm == (g + 1) % 3) / chance
    facts = result.glance().row(0, named=True)
    assert facts["effective_rows"] == pytest.approx(ratios.sum() ** 2 / (ratios @ ratios))
    assert facts["effect"] is None


def test_a_classifier_or_a_constant_may_name_the_arms(trial):
    labels = trial.select(BY_GROUP.model).to_series()
    tree = DecisionTreeClassifier().fit(trial.select("g"), labels)
    formula = "reward ~ arm | qps(pq.Arms(BANDIT))"
    for one, other in [
        (pq.Arms(tree), BY_GROUP),
        (pq.Arms(pl.lit("c")), pq.Arms({"b": 0.0, "c": 1.0})),
    ]:
        found, expected = (trial.qps.counterfactual(formula, new) for new in (one, other))
        assert_frame_equal(found.tidy(), expected.tidy())


@pytest.mark.parametrize("labels", [(0, 1), (False, True), ("stay", "offer")], ids=str)
def test_two_arms_may_have_any_labels(trial, labels):
    def arm(is_yes):
        return pl.when(is_yes).then(pl.lit(labels[1])).otherwise(pl.lit(labels[0]))

    frame = trial.with_columns(arm=arm("z"), pscore=pl.when("z").then(OLD).otherwise(1 - OLD))
    expected = trial.qps.counterfactual("y ~ z | qps(OLD)", G == 2, cost=0.3)
    calls = [(pq.Arms(arm(G == 2)), {labels[1]: 0.3})] + [(G == 2, 0.3)] * (labels[1] == 1)
    yes_first = pq.Arms({labels[1]: OLD, labels[0]: 1 - OLD})
    for new, cost in calls:
        chosen = frame.qps.counterfactual("y ~ arm | chosen(pscore)", new, cost=cost)
        assert_frame_equal(chosen.tidy().head(1), expected.tidy().head(1))
        full = frame.qps.counterfactual(
            "y ~ arm | qps(m)", new, cost=cost, context={"m": yes_first}
        )
        assert_frame_equal(full.tidy(), expected.tidy())
        effect = pytest.approx(expected.glance()["effect"].item()) if labels[1] == 1 else None
        assert full.glance()["effect"].item() == effect


def test_a_policy_in_the_hillstrom_trial_has_the_plain_doubly_robust_value(public_data):
    mail = pl.read_csv(public_data / "hillstrom.csv").with_columns(pscore=1 / 3)
    policy = pl.when(pl.col("mens") == 1).then(pl.lit("Mens E-Mail")).otherwise(pl.lit("No E-Mail"))
    result = mail.qps.counterfactual("visit + spend ~ treatment | chosen(pscore)", pq.Arms(policy))
    arm, mens = mail["treatment"].rank("dense").to_numpy().astype(int) - 1, mail["mens"].to_numpy()
    for row in result.tidy().filter(term="value").iter_rows(named=True):
        scores = plain_scores(mail[row["outcome"]].to_numpy(), arm, 1 / 3, mens)
        expected = np.where(mens, scores[:, 0], scores[:, 1])
        assert (row["estimate"], row["std_error"]) == mean_and_error(expected)


def test_a_few_heavy_weights_warn(trial):
    frame = trial.with_columns(z=pl.col("u") < 0.004, p=0.004)
    with pytest.warns(pq.DiagnosticWarning, match="A few rows dominate|rests on about") as seen:
        result = frame.qps.counterfactual("y ~ z | p", pl.lit(True))
    assert any("A few rows dominate" in str(one.message) for one in seen)
    assert result.glance()["effective_rows"].item() == pytest.approx(frame["z"].sum())


def test_a_few_events_warn_and_widen_the_interval(trial):
    frame = trial.with_columns(y=pl.col("other") > 3.1)
    with pytest.warns(pq.DiagnosticWarning, match="error of the gain in 'y' rests on about"):
        row = frame.qps.counterfactual("y ~ z | p", G == 2).tidy().row(1, named=True)
    assert row["conf_high"] - row["estimate"] > 2.1 * row["std_error"]


def test_an_arm_that_some_rows_could_not_get_is_named_and_left_out(trial):
    old = pq.Arms({"a": 0.5, "b": 0.5 * (G > 0), "c": 0.5 * (G == 0)})
    arm = pl.when(pl.col("u") < 0.5).then(pl.lit("a")).when(G > 0).then(pl.lit("b"))
    frame = trial.with_columns(arm=arm.otherwise(pl.lit("c")), pscore=0.5)
    formula, everyone, context = "y ~ arm | qps(old)", pq.Arms(pl.lit("b")), {"old": old}
    with pytest.warns(pq.DiagnosticWarning, match=r"no chance of getting \('b'\)"):
        result = frame.qps.counterfactual(formula, everyone, context=context)
    possible = pq.Arms({"a": 0.5 * (G == 0), "b": 1.0 * (G > 0), "c": 0.5 * (G == 0)})
    expected = frame.qps.counterfactual(formula, possible, context=context)
    assert_frame_equal(result.tidy(), expected.tidy())
    share = (frame["g"] == 0).mean()
    assert result.glance()["unsupported"].item() == pytest.approx(share / (0.5 + share / 2))
    with pytest.warns(pq.DiagnosticWarning, match="weights have a mean of 0.6"):
        frame.qps.counterfactual("y ~ arm | chosen(pscore)", everyone)


def test_a_new_algorithm_that_reads_the_draw_warns(trial):
    with pytest.warns(pq.DiagnosticWarning, match="reads 'z', which is the decision"):
        trial.qps.counterfactual("y ~ z | p", pl.col("z") & (X > 0))


def test_a_constant_effect_is_tested(trial):
    with pytest.warns(pq.DiagnosticWarning, match="The data reject a constant effect"):
        trial.qps.counterfactual("y ~ z | p", X > 0, effect="constant")
    same = trial.with_columns(y=Y - pl.col("z") * (X + G - 3))
    result = same.qps.counterfactual("y ~ z | p", X > 0, effect="constant")
    assert "assumed to be the same for every row" in str(result)
    assert "extrapolated" not in str(result)


@pytest.mark.parametrize("column", ["y", "x", "g", "z", "w", "site"])
def test_rows_with_a_missing_value_are_counted_and_left_out(trial, column):
    holed = trial.with_columns(pl.when(pl.int_range(pl.len()) >= 100).then(column))
    model = 0.2 + 0.3 * (G > 0) + 0.2 * (G > 1)
    options = {"weights": "w", "cluster": "site", "context": {"model": model}}
    found, expected = (
        frame.qps.counterfactual("y ~ z | qps(model)", X > 0, **options)
        for frame in (holed, trial[100:])
    )
    assert found.glance()["n_missing", "nobs"].row(0) == (100, trial.height - 100)
    # The outcome model's terms are scaled by all the rows' inputs.
    assert gain(found) == pytest.approx(gain(expected), abs=0.02 * gain(expected)[1])


def test_each_outcome_is_valued_as_if_alone(trial):
    frame = trial.with_columns(reward=pl.when(X < 1).then("reward"))
    both, *alone = (
        frame.qps.counterfactual(f"{left} ~ z | p", X > 0) for left in ("y + reward", "y", "reward")
    )
    assert_frame_equal(both.tidy(), pl.concat(one.tidy() for one in alone))
    assert_frame_equal(both.glance(), pl.concat(one.glance() for one in alone))


@pytest.mark.parametrize(
    ("formula", "new"),
    [
        ("y ~ z | qps(OLD)", pq.sql("x > 0")),
        ("reward ~ arm | chosen(pscore)", BY_GROUP),
        ("reward ~ arm | qps(pq.Arms(BANDIT))", BY_GROUP),
    ],
    ids=["yes or no", "chosen", "arms"],
)
def test_lazy_frames_give_the_same_answer(trial, formula, new):
    options = {"controls": "other", "weights": "w", "cluster": "site"}
    expected = trial.qps.counterfactual(formula, new, **options)
    pieces = pl.concat([trial[:2500], trial[2500:]], rechunk=False).lazy()
    with duckdb.connect() as connection:
        connection.register("trial", trial.to_arrow())
        for source in (pieces.qps, connection.table("trial").pl(lazy=True).qps):
            found = source.counterfactual(formula, new, **options)
            assert_frame_equal(found.tidy(), expected.tidy(), rel_tol=1e-8)
            assert_frame_equal(found.glance(), expected.glance(), rel_tol=1e-8)


@settings(max_examples=10)
@given(shift=st.floats(-1e4, 1e4), scale=st.floats(0.01, 100), cut=st.floats(-1, 1))
def test_the_gain_follows_the_outcomes_units(trial, shift, scale, cut):
    frame = trial.head(1000).with_columns(moved=shift + scale * Y)
    gains = frame.qps.counterfactual("y + moved ~ z | p", cut < X).tidy().filter(term="gain")
    plain, moved = gains["estimate", "std_error"].to_numpy()
    np.testing.assert_allclose(moved, scale * plain, rtol=1e-6)
    same = frame.qps.counterfactual("moved ~ z | qps(OLD)", OLD, cost=cut)
    assert gain(same) == (0, 0)


@pytest.mark.parametrize(
    ("formula", "new", "options", "message"),
    [
        ("y ~ arm | chosen(pscore)", pq.Arms(pl.lit("d")), {}, "'d', which has no chance"),
        ("y ~ arm | chosen(pscore)", X > 0, {}, r"pass it as pq.Arms"),
        ("y ~ arm | chosen(pscore)", BY_GROUP, {"cost": 1}, "give cost for each"),
        ("y ~ arm | chosen(pscore)", BY_GROUP, {"cost": {"d": 1}}, "cost names 'd'"),
        ("y ~ arm | chosen(pscore)", BY_GROUP, {"effect": "constant"}, "for a yes/no model"),
        ("y ~ arm | chosen(pscore)", BY_GROUP, {"controls": "pscore"}, "the chance of the arm"),
        ("y ~ arm | chosen(pscore)", pq.Arms({"a": 0.5, "b": 0.2}), {}, "add up to 1"),
        ("y ~ arm | chosen(x)", BY_GROUP, {}, r"'x'.*0.*1"),
        ("y ~ arm | qps(BY_GROUP)", BY_GROUP, {}, "drawn at random"),
        ("y ~ z | p", X > 0, {"controls": "y"}, "which is the outcome"),
        ("y ~ z | p", X > 0, {"controls": "z"}, "which is the decision"),
        ("y ~ z | p", X > 0, {"controls": "nothing"}, "no column 'nothing'"),
        ("y ~ z | p", X > 0, {"weights": "x"}, "negative"),
        ("y ~ z | p", X > 0, {"cost": float("nan")}, "cost"),
        ("y ~ z | p", X > 0, {"effect": "linear"}, "effect"),
        ("y ~ z | p", pq.Dose(X), {}, "cannot be valued"),
    ],
)
def test_bad_input_is_named(trial, formula, new, options, message):
    with pytest.raises(pq.QPSError, match=message):
        trial.qps.counterfactual(formula, new, **options)
