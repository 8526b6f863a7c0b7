"""What each release offers, which every later release must still offer.

Each folder beside this file is named after a released commit, whose code wrote it with record.py.
A study's file holds only the columns that no earlier release had. Later work may add names,
arguments and columns. It may change a recorded number only where it corrects a wrong one.
"""

import json
from pathlib import Path

import pytest

import polarsqps as pq

from . import interface, studies

HERE = Path(__file__).parent
RECORDED = [study for study in studies.STUDIES if study != studies.RUN_AFRESH]


def recorded(path):
    return json.loads(path.read_bytes())


def assert_same(ours, released, where, tolerance):
    if isinstance(released, float):
        assert ours == pytest.approx(released, rel=tolerance, abs=1e-12, nan_ok=True), where
    elif isinstance(released, list):
        assert len(ours) == len(released), where
        for one, other in zip(ours, released, strict=True):
            assert_same(one, other, where, tolerance)
    elif isinstance(released, dict):
        for key in released:
            assert_same(ours[key], released[key], where, tolerance)
    else:
        assert ours == released, where


@pytest.mark.parametrize("release", studies.RELEASES)
def test_every_released_name_and_argument_is_still_offered(release):
    ours = interface.signatures()
    for name, released in recorded(HERE / release / "interface.json").items():
        assert name in ours
        if released is None:
            continue
        by_position = [p for p in released if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert ours[name][: len(by_position)] == by_position, name
        assert [p for p in released if p not in ours[name]] == [], name
        added = [p for p in ours[name] if p not in released]
        assert all(default is not None for _, _, default in added), name


@pytest.mark.parametrize("release", studies.RELEASES)
def test_errors_are_still_caught_by_their_released_bases(release):
    ours = interface.error_bases()
    for name, bases in recorded(HERE / release / "errors.json").items():
        assert set(bases) <= set(ours[name])


def assert_same_columns(ours, released, tolerance):
    assert [column for column in ours if column in released] == list(released)
    for column in released:
        assert_same(ours[column], released[column], column, tolerance)


@pytest.mark.parametrize("study", RECORDED)
def test_a_study_gives_the_released_columns_and_numbers(study):
    # A search stops near its optimum, at a point that depends on the machine's rounding.
    tolerance = 1e-5 if study.startswith(("matching_points", "lee_bounds, cov")) else 1e-8
    paths = list(HERE.glob(f"*/numbers/{studies.file_name(study)}"))
    assert paths
    ours = studies.run(study)
    for path in paths:
        assert_same_columns(ours, recorded(path), tolerance)


def test_every_recorded_study_is_still_run():
    files = {path.name for path in HERE.glob("*/numbers/*.json")}
    assert files == set(map(studies.file_name, RECORDED))


def test_a_search_ends_where_the_released_code_ends_on_this_machine(run_python):
    script = f"import json, studies; print(json.dumps(studies.run({studies.RUN_AFRESH!r})))"
    released = json.loads(run_python(script, release="5bacb28"))
    assert_same_columns(studies.run(studies.RUN_AFRESH), released, tolerance=1e-8)


def test_errors_keep_the_names_that_the_releases_tracebacks_showed():
    names = [name for name in pq.__all__ if name.endswith(("Error", "Warning"))]
    assert len(names) == 11
    for name in names:
        assert getattr(pq.errors, name) is getattr(pq, name)
