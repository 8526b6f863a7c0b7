"""Which inputs move, their scales, missing values and atoms."""

from datetime import date

import numpy as np
import polars as pl
import pytest

import polarsqps as pq

x, v = pl.col("x"), pl.col("v")
N = 120


def draws_of(frame, delta=1.0, **options):
    """Each column's draws, as (rows, draws)."""
    seen = []

    def record(points):
        seen.append(points)
        return np.ones(len(points), bool)

    frame.qps.simulate(record, delta, inputs=frame.columns, draws=2000, **options)
    return {c.name: c.to_numpy().reshape(frame.height, -1) for c in pl.concat(seen)}


def beside_x(values, dtype=None):
    column = pl.Series((list(values) * N)[:N], dtype=dtype)
    return pl.DataFrame({"x": np.linspace(-1, 1, N), "v": column})


@pytest.mark.parametrize(
    ("values", "options", "moves"),
    [
        (["u", "v", "w"], {}, False),
        ([True, False], {}, False),
        ([date(2020, 1, day) for day in range(1, 20)], {}, False),
        ([2.5], {}, False),
        ([0.5, 1.5], {}, False),
        (range(10), {}, False),
        ([float(k) for k in range(10)], {}, False),
        (range(11), {}, True),
        ([0.5, 1.0, 2.0], {}, True),
        (range(3), {"continuous": ["v"]}, True),
        ([2.5], {"continuous": ["v"], "scale": {"v": 1}}, True),
        (range(50), {"discrete": "v"}, False),
        ([f"{k:05}" for k in range(50)], {"discrete": ["v"]}, False),
    ],
)
def test_values_decide_what_moves(values, options, moves):
    drawn = draws_of(beside_x(values), **options)["v"]
    assert (drawn != drawn[:, :1]).any() == moves


def test_delta_is_in_population_standard_deviations_unless_a_scale_is_given():
    frame = pl.DataFrame({"x": [0.5, 1.0, 4.0]})
    for options, scale in [({}, np.std([0.5, 1, 4])), ({"scale": {"x": 7}}, 7)]:
        offsets = draws_of(frame, 0.1, **options)["x"] - frame["x"].to_numpy()[:, None]
        assert np.abs(offsets).max() == pytest.approx(0.1 * scale, rel=2e-3)


@pytest.mark.parametrize(("special", "atoms"), [(None, None), (np.nan, None), (99.0, {"v": [99]})])
def test_a_missing_value_or_atom_stays_and_its_ball_loses_the_dimension(special, atoms):
    frame = beside_x([special, 0.5, 1.5, 2.5], pl.Float64)
    drawn = draws_of(frame, atoms=atoms)
    np.testing.assert_array_equal(drawn["v"][::4], np.nan if atoms is None else 99)
    unit = (drawn["x"] - frame["x"].to_numpy()[:, None]) / frame["x"].std(ddof=0)
    assert unit[::4].var() == pytest.approx(1 / 3, rel=0.02)  # a segment
    assert unit[1::4].var() == pytest.approx(1 / 4, rel=0.02)  # a disc
    assert np.abs(drawn["v"][1::4] - 0.5).max() == pytest.approx(np.std([0.5, 1.5, 2.5]), rel=0.01)


def test_an_atom_is_found_in_a_single_precision_column():
    frame = beside_x([0.1, 0.7, 1.3, 2.9], pl.Float32)
    result = frame.qps.simulate(v == 0.1, 0.1, atoms={"v": [0.1]})
    assert result["qps"].to_list()[:4] == [1, 0, 0, 0]


@pytest.mark.parametrize("shortcuts", [True, False])
@pytest.mark.parametrize("missing", [None, float("nan")])
def test_the_score_is_null_where_the_model_answers_null(missing, shortcuts):
    frame = pl.DataFrame({"x": [-5.5, 0.0, 5.5, 5.5, 1.5], "v": [missing] * 3 + [1.0, 2.0]})
    result = frame.qps.simulate((x > 0) & (v > 0), 0.1, shortcuts=shortcuts)
    assert result["qps"].to_list() == [0, None, None, 1, 1]


def test_a_scale_for_a_fixed_input_warns():
    with pytest.warns(pq.QPSWarning, match="scale has no effect on 'v'"):
        beside_x(range(3)).qps.simulate(x > v, 0.1, scale={"v": 1})


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (beside_x([1.5, float("inf")]), {}, "'v' holds infinite"),
        (beside_x([1.5]).clear(), {}, "empty"),
        (beside_x([1, 2]), {"discrete": ["x"]}, "No input moves.*continuous="),
        (beside_x([1.5]), {"continuous": ["v"]}, "'v'.*standard deviation.*scale="),
        (beside_x(["1.5", "NA", "2,25", "3"]), {}, "'v' is stored as text"),
        (beside_x(["u"]), {"continuous": ["v"]}, "'v' is stored as text"),
        (beside_x([date(2020, 1, 1)]), {"continuous": ["v"]}, "'v'.*standard deviation.*scale="),
        (beside_x([1]).rename({"v": "vv"}), {}, "no column 'v'.*Did you mean 'vv'"),
        (beside_x([1]).with_columns(qps=1), {}, "already has a column 'qps'.*name="),
        (beside_x([1]), {"discrete": ["xx"]}, "'xx', which is not an input.*'x'"),
        (beside_x([1]), {"discrete": "x", "continuous": "x"}, "both name 'x'"),
        (beside_x([1]), {"id": "key"}, "no column 'key'"),
        *((beside_x([1]), {"delta": d}, "delta must") for d in (0, -1, np.nan, np.inf, "1", True)),
        *((beside_x([1]), {"delta": d}, "delta must") for d in (None, [], [1, 0], [0.1, 0.1])),
        *((beside_x([1]), {"draws": s}, "draws.* must.*10,000,000") for s in (0, 1.5, 10**12)),
        (beside_x([1]), {"seed": -1}, "seed must"),
        (beside_x([1]), {"scale": {"x": 0}}, r"scale\['x'\] must"),
        (beside_x([1]), {"scale": 1.0}, "scale must map"),
        (beside_x([1]), {"atoms": {"x": ["0"]}}, r"atoms\['x'\] must"),
        (beside_x([1]), {"shortcuts": "no"}, "shortcuts must"),
        (beside_x([1]), {"inputs": [f"x{k}" for k in range(5001)]}, "limit of 5,000 inputs"),
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_bad_input_is_named(frame, options, message, lazy):
    options = {"delta": 0.1, "inputs": ["x", "v"], **options}
    frame = frame.lazy() if lazy else frame
    with pytest.raises(pq.QPSError, match=message):
        frame.qps.simulate(lambda points: points["x"] > 0, **options).lazy().collect()
