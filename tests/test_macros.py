"""The SQL macros."""

import duckdb
import numpy as np
import polars as pl
import pytest
from scipy import stats

import polarsqps as pq


@pytest.fixture
def connection():
    connection = duckdb.connect()
    pq.install_sql(connection)
    pq.install_sql(connection)
    return connection


@pytest.mark.parametrize("p", [1, 2, 3, 10])
def test_draws_are_uniform_in_the_ball_and_independent(connection, p):
    query = f"""
        SELECT qps_ball(id, draw, {p}, seed := seed)
        FROM range(2) s(seed), range(150) i(id), range(150) d(draw) ORDER BY seed, id, draw
    """
    points = np.array(connection.sql(query).pl().to_series().to_list()).reshape(2, 150, 150, p)
    assert stats.kstest(np.linalg.norm(points, axis=3).ravel() ** p, "uniform").pvalue > 1e-4
    along = points @ np.ones(p) / np.sqrt(p)
    shares = stats.beta((p + 1) / 2, (p + 1) / 2, loc=-1, scale=2).cdf(along)
    assert stats.kstest(shares.ravel(), "uniform").pvalue > 1e-4
    assert len(np.unique(along)) == along.size
    for axis in range(3):
        pairs = (np.delete(shares, end, axis).ravel() for end in (0, -1))
        assert stats.chi2_contingency(np.histogram2d(*pairs, bins=8)[0]).pvalue > 1e-4


def test_scores_match_the_closed_form_with_missing_and_fixed_inputs(connection, study):
    frame = study.head(600).with_row_index("key").with_columns(b=pl.when(pl.col("x") > 0).then("b"))
    connection.register("my rows", frame)
    query = """
        SELECT qps FROM qps_scores('"my rows"', key, [b, a], draw[2] >= z, 0.5, draws := 400)
        ORDER BY qps_id
    """
    ones = np.round(connection.sql(query).pl()["qps"].to_numpy() * 400)
    rule = pl.col("a") >= pl.col("z")
    exact = frame.qps.simulate(rule, 0.5, draws="exact", inputs=["b", "a", "z"])["qps"].to_numpy()
    tails = np.minimum(stats.binom.cdf(ones, 400, exact), stats.binom.sf(ones - 1, 400, exact))
    assert tails.min() > 1e-4 / len(exact)
    nulls = (
        "SELECT count(qps) FROM qps_scores('\"my rows\"', key, [b], draw[1] > 0, 0.5, draws := 3)"
    )
    assert connection.sql(nulls).fetchall() == [(frame["b"].count(),)]


# Those of the macros' parameters, columns and lambdas.
NAMES = [
    *("draw", "DRAW", "draws", "delta", "seed", "id", "inputs", "rule", "source", "p", "k"),
    *("stream", "qps", "qps_id", "qps_number", "qps_centre", "qps_scale", "qps_offset", "qps_x"),
    *("qps_axis", "qps_answer", "qps_k", "qps_all", "qps_one", "qps_name", "qps_sd"),
]


@pytest.mark.parametrize("name", NAMES)
def test_no_name_of_a_column_changes_the_scores(connection, name):
    def scores(columns, key="i", moving="a"):
        connection.execute(f"CREATE OR REPLACE TABLE t AS SELECT {columns} FROM range(30) r(i)")
        arguments = f"'t', {key}, [{moving}], draw[1] > draw_1, 0.9, draws := 20, seed := 3"
        return connection.sql(f"FROM qps_scores({arguments}) ORDER BY qps_id").fetchall()

    expected = scores("i, sin(i) AS a, 0 AS draw_1")
    assert any(0 < score < 1 for _, score in expected)
    assert scores(f"[7.0] AS {name}, i, sin(i) AS a, 0 AS draw_1") == expected
    assert scores(f"i, sin(i) AS {name}, 0 AS draw_1", moving=name) == expected
    assert scores(f"i AS {name}, sin(i) AS a, 0 AS draw_1", key=name) == expected


def test_columns_may_have_the_names_of_the_fits_other_parameters(connection, study):
    connection.register("study", study)
    connection.register("swapped", study.select(d="y", z="d", score="z", y="p", effect="x"))
    swapped = connection.sql("FROM qps_iv('swapped', d, z, score, y)").fetchall()[0]
    assert swapped == pytest.approx(
        connection.sql("FROM qps_iv('study', y, d, z, p)").fetchall()[0]
    )


@pytest.mark.filterwarnings("ignore::polarsqps.QPSWarning")
@pytest.mark.parametrize("score", [pl.col("p"), pl.lit(0.3)])
def test_the_fit_equals_ivs(connection, study, score):
    frame = study.with_columns(p=score, y=pl.when(pl.col("x") > -1).then("y").otherwise(np.nan))
    connection.register("study", frame)
    ours = connection.sql("FROM qps_iv('study', y, dose, z, p)").pl()
    fit = frame.qps.iv("y ~ [dose ~ z] | p")
    stage = fit.first_stage.tidy().filter(term="z")["estimate"].item()
    expected = [*fit.tidy().select("estimate", "std_error").row(-1), stage]
    np.testing.assert_allclose(ours.row(0)[:3], expected, rtol=1e-10)
    assert ours.row(0)[3:] == fit.glance().select(ours.columns[3:]).row(0)
    assert connection.sql("SELECT estimate FROM qps_iv('study', y, d, 1, p)").fetchall() == [
        (None,)
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("firm, [a], true, 0.1", "unique"),
        ("a, [a], a, 0.1", r"\[0, 1\]"),
        ("a, [a], draw[1] > 0, 0", "positive"),
    ],
)
def test_bad_arguments_are_named(connection, study, arguments, message):
    connection.register("study", study)
    with pytest.raises(duckdb.Error, match=message):
        connection.sql(f"FROM qps_scores('study', {arguments}, draws := 2)").fetchall()


# The means and standard deviations of test_replication.py.
@pytest.mark.parametrize(
    ("delta", "rows", "effect", "error"),
    [(0.1, (854.6, 2.5), (-3.23, 0.19), 3.64), (0.5, (2337.2, 3.6), (-0.32, 0.12), 1.20)],
)
def test_the_cares_act_figures(connection, hospitals, delta, rows, effect, error):
    connection.register("hospitals", hospitals.with_row_index("key"))
    connection.execute(f"""
        CREATE TABLE scored AS FROM hospitals JOIN qps_scores(
            'hospitals', key, [sum_pctg_ssi_mdcd_days, ucc_per_bed, profit_margin],
            draw[1] >= 0.202 AND draw[2] >= 25000 AND draw[3] <= 0.03, {delta}
        ) ON key = qps_id
    """)
    query = "FROM qps_iv('scored', tot_con_sus2020_07_31, safety_dollars_adj, safety_net, qps)"
    fit = connection.sql(query).pl().row(0, named=True)
    assert abs(fit["nobs"] + fit["n_missing"] - rows[0]) <= 4 * rows[1]
    assert abs(fit["estimate"] - effect[0]) <= 4 * effect[1]
    assert fit["std_error"] == pytest.approx(error, rel=0.1)
