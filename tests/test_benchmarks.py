"""Every script in benchmarks/ runs at a small size, and prints the table that it should.

A simulation is made small by its number of samples, and a timing by `--shrink`. No test looks at
how long anything took.
"""

import importlib.util
import os
import re
import runpy
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl
import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"
SHARED_MODULES = {"default_designs", "replicate", "stress", "timing", "workloads"}

# Each command, the number of rows of figures that it prints, and the column that holds coverage.
SIMULATIONS = [
    ("algorithms_coverage 1", 10, 1),
    ("bootstrap_coverage 2", 6, 4),
    ("counterfactual_coverage --samples 1 --shrink 10", 15, 1),
    ("date_coverage 2", 4, 2),
    ("groups_coverage 2", 8, 1),
    ("improve_value 1", 9, 1),
    ("interval_coverage 2", 6, 1),
    ("lee_coverage 2", 7, 2),
    ("lee_stress 1 normal", 20 + 8, 1),
    ("lee_stress 1 villages", 12 + 8, 1),
    ("margins_coverage --samples 1 --shrink 2 ratio income hospitals leafy nhefs", 10, 1),
    ("matching_stress 1", 30 + 8 + 24 + 8 + 8, 1),
    ("matching_tables 2", 54, 2),
    ("default_coverage --samples 2 designs", 29, 1),
    ("default_coverage --samples 2 real 401ksubs cps meap01 wage2 nhefs", 15, 1),
    ("thresholds_fuzzy_bias 20", 18, 3),
    ("thresholds_stress 1", 60 + 8 + 12 + 8 + 6 + 6, 1),
]
# Each command, the number of rows of figures that it prints, and how the last one begins.
TIMINGS = [
    ("absorb_speed --shrink 50", 5, ["three factors at random", "20,000"]),
    ("fit_speed --shrink 1000", 5, ["pyfixest"]),
    ("matching_speed --shrink 50", 2, ["nonseparable"]),
    ("default_speed --shrink 40", 9, ["random forest"]),
    ("speed --shrink 200", 9, ["network", "250", "0.1", "400"]),
    ("sweep --shrink 40", 2, ["two forests, 250 rows"]),
    ("thresholds_speed --shrink 100", 7, ["ate, with its search"]),
]
# Each of these has a test of its own below.
OTHERS = {"first_call", "group_speed", "lee_speed", "scale", "table_1", "thresholds_tables"}


@pytest.fixture(autouse=True)
def _find_shared_modules(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)


@pytest.fixture
def run(monkeypatch, capsys):
    """Run a script in this process, and return the cells of each printed row of figures."""

    def run(command, *paths):
        name, *arguments = command.split()
        monkeypatch.setenv("WORKERS", "1")
        # On a busy machine, LightGBM's threads spend many seconds waiting for each other.
        monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
        monkeypatch.setattr(sys, "argv", [name, *map(str, paths), *arguments])
        with warnings.catch_warnings(action="ignore"):
            runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
        printed = capsys.readouterr().out
        assert not re.search(r"\b(nan|inf)\b", printed, re.IGNORECASE), printed
        rows = [re.split("[|│┆]", line)[1:-1] for line in printed.splitlines()]
        rows = [[cell.strip() for cell in row] for row in rows]
        return [row for row in rows if any(re.match(r"[-+]?\d+\.\d|\d+%", cell) for cell in row)]

    return run


def number(cell):
    """Read the first number in a cell, and a percentage as a share."""
    digits, percent = re.match(r"(-?[\d.]+)(%?)", cell.replace(",", "")).groups()
    return float(digits) / (100 if percent else 1)


def assert_mostly_covered(cells):
    """So few samples can show only a gross fault, such as a wrong truth or constant refusals."""
    assert 0.6 < np.mean([number(cell) for cell in cells]) <= 1


def test_every_script_is_listed():
    listed = {command.split()[0] for command, *_ in SIMULATIONS + TIMINGS} | OTHERS
    assert {path.stem for path in FOLDER.glob("*.py")} == listed | SHARED_MODULES
    for name in SHARED_MODULES:
        assert "__main__" not in (FOLDER / f"{name}.py").read_text(encoding="utf-8")
    for name in OTHERS:
        assert any(test.startswith(f"test_{name}_") for test in globals()), name


@pytest.mark.parametrize(("command", "count", "column"), SIMULATIONS)
def test_a_simulation_covers_its_truths(run, command, count, column):
    rows = run(command)
    assert len(rows) == count
    assert_mostly_covered(row[column] for row in rows)


@pytest.mark.parametrize(("command", "count", "last"), TIMINGS)
def test_a_timing_reports_every_job(run, command, count, last):
    rows = run(command)
    assert len(rows) == count
    assert rows[-1][: len(last)] == last
    assert any(cell.endswith("×") for cell in rows[0])


def test_a_timing_refuses_to_shrink_by_zero(run, capsys):
    with pytest.raises(SystemExit):
        run("sweep --shrink 0")
    assert "--shrink: give a whole number of 1 or more" in capsys.readouterr().err


def test_several_workers_return_the_runs_in_the_order_of_their_seeds():
    from replicate import replicate

    with mock.patch.dict(os.environ, WORKERS="2"):
        assert replicate(pow, 5, 2).tolist() == [1, 2, 4, 8, 16]


@pytest.mark.usefixtures("public_data")
def test_default_coverage_reads_the_hospitals(run):
    rows = run("default_coverage --samples 4 real hospitals")
    assert [row[0] for row in rows] == ["hospitals, 1", "hospitals, 2", "hospitals, 3"]
    assert_mostly_covered(row[1] for row in rows)


def test_default_coverage_finds_sorting(run):
    rows = run("default_coverage --samples 2 sorting")
    assert len(rows) == 6
    assert np.mean([number(row[4]) for row in rows]) > 0.5


def test_default_coverage_runs_the_peers_that_are_installed(run):
    rows = run("default_coverage --samples 2 peers")
    assert len(rows) == (4 if importlib.util.find_spec("rd2d") else 3)
    assert_mostly_covered(row[1] for row in rows)


def test_first_call_times_a_new_process(run):
    ((call, first, later),) = run("first_call --repeats 1 import")
    assert call == "import"
    assert min(number(first), number(later)) > 0


def test_first_call_has_calls_that_print_a_result(capsys):
    for name, code in runpy.run_path(str(FOLDER / "first_call.py"))["CALLS"].items():
        with warnings.catch_warnings(action="ignore"):
            exec(code, {"__name__": "__main__"})
        assert bool(capsys.readouterr().out) == (name not in ("polars", "import")), name


def test_group_speed_compares_one_model_with_twelve(run):
    ((*_, ratio),) = run("group_speed --shrink 500")
    assert number(ratio) > 0


def test_lee_speed_times_a_file_like_that_of_job_corps(run, tmp_path):
    rng = np.random.default_rng(0)
    age, pay, noise = rng.standard_normal((3, 500))
    y = (50 + 10 * age + 10 * noise) * (rng.random(500) < 0.8)
    columns = {"": range(500), "y": y, "d": rng.uniform(0, 2500, 500), "age": age, "pay": pay}
    pl.DataFrame(columns).write_csv(tmp_path / "trainees.csv")
    rows = run("lee_speed --shrink 100", tmp_path / "trainees.csv")
    assert (rows[0][0], rows[-1][0]) == ("lee_bounds", "no covariates")


@pytest.mark.skipif(sys.platform != "linux", reason="the script reads its peak memory from /proc")
def test_scale_keeps_the_same_rows_by_each_route(run, tmp_path):
    sizes = "--millions 4 --distinct 2 --shrink 100 --repeats 1"
    by_polars, by_duckdb = run(f"scale {sizes} --routes polars DuckDB", tmp_path)
    assert (by_polars[0], by_duckdb[0]) == ("polars", "DuckDB")
    assert 0 < number(by_polars[2]) == number(by_duckdb[2]) < 0.05
    assert pl.read_parquet(tmp_path / "*.parquet").height == 40_000


def test_table_1_covers_the_effect_in_both_models(run):
    rows = run("table_1 2")
    assert [row[0] for row in rows] == 2 * ["", "bias", "SD", "RMSE", "coverage"]
    assert_mostly_covered(cell for row in rows if row[0] == "coverage" for cell in row[1:-1])


def test_thresholds_tables_prints_four_tables(run):
    rows = run("thresholds_tables 2")
    assert len(rows) == 10 + 10 + 5 + 5
    assert_mostly_covered([*(row[2] for row in rows[20:25]), *(row[7] for row in rows[25:])])
