"""The quick ways to make and thin a frame give what polars' own do."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from polarsqps._utils.columns import evenly_spaced


@pytest.mark.parametrize("height", [0, 1, 9, 10, 11, 1000])
def test_evenly_spaced_rows_are_those_of_gather_every(height):
    frame = pl.DataFrame({"": range(height), "text": map(str, range(height))})
    rows = evenly_spaced(frame, 10)
    assert rows.height <= 10
    assert_frame_equal(rows, frame.gather_every(1 + height // 10))
