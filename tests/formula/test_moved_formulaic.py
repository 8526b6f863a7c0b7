"""When a private part of formulaic moves, a large fit is made in memory with the same numbers."""

import pytest
from formulaic.transforms import TRANSFORMS
from polars.testing import assert_frame_equal

import polarsqps as pq
from polarsqps.formula import learn
from polarsqps.methods.qps.fit import rows

FORMULA = "y ~ scale(x) + C(year) + [d ~ z] | p"
MOVES = {
    "evaluator": lambda patch: patch.delattr("formulaic.utils.stateful_transforms.stateful_eval"),
    "transforms": lambda patch: patch.delattr(TRANSFORMS["scale"], "__is_stateful_transform__"),
    "categories": lambda patch: patch.setattr(learn, "_is_categorical", lambda _: False),
}


@pytest.mark.parametrize("move", MOVES)
def test_the_fit_falls_back_on_memory(study, monkeypatch, request, move):
    before = study.qps.iv(FORMULA, engine="streaming").tidy()
    monkeypatch.setattr(rows, "MOST_FOR_LINEARMODELS", 0)
    MOVES[move](monkeypatch)
    learn._internals_are_known.cache_clear()
    request.addfinalizer(learn._internals_are_known.cache_clear)
    assert_frame_equal(study.qps.iv(FORMULA).tidy(), before)
    with pytest.raises(pq.EngineError, match="this release of formulaic"):
        study.qps.iv(FORMULA, engine="streaming")
