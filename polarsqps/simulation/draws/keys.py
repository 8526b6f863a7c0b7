"""Each row's random key, from the seed and its position or id."""

from __future__ import annotations

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices, Keys
from polarsqps._utils.columns import floats, normalise
from polarsqps._utils.errors import DataError
from polarsqps.simulation.draws import sampler


def keys_by_position(seed: int, positions: Indices) -> Keys:
    """Return a key for each row from its position in the table."""
    return sampler.row_keys(np.uint64(seed), positions.astype(np.uint64))


def keys_by_id(seed: int, ids: pl.Series) -> Keys:
    """Return a key for each row from the value of its id, whatever type stores it."""
    if isinstance(ids.dtype, pl.Decimal) and ids.dtype.scale == 0:
        ids = ids.cast(pl.Int128)  # as floats, long ids would collide
    if ids.dtype in (pl.Int128, pl.UInt128):
        narrow = ids.cast(pl.Int64, strict=False)
        fits = narrow.is_not_null().to_numpy()
        return np.where(
            fits, keys_by_id(seed, narrow.fill_null(0)), keys_by_id(seed, ids.cast(pl.String))
        )
    return sampler.row_keys(np.uint64(seed), np.array(_identities(normalise(ids)), np.uint64))


def require_ids(ids: pl.Series) -> None:
    """Refuse a column of ids as `keys_by_id` would, but without making every key."""
    keys_by_id(0, ids if normalise(ids).has_nulls() else ids.head(1))


def uniforms(keys: Keys, stream: int) -> Floats:
    """A number in [0, 1) for each key, independent of its draws and of its other streams."""
    return (sampler.row_keys(np.uint64(stream), keys) >> np.uint64(11)) * 2.0**-53


def _identities(ids: pl.Series) -> Keys:
    """64 bits for each id, by value: 7 and 7.0 agree, and agree with position 7.

    polars' own `hash` is not used, because it changes between releases.
    """
    if ids.has_nulls():
        raise DataError(
            f"The id column {ids.name!r} has missing values. Give every row an id, or leave id "
            "out to key the draws by position."
        )
    if ids.dtype in (pl.Int64, pl.UInt64):
        return ids.to_numpy().view(np.uint64)
    if ids.dtype.is_float():
        values = floats(ids)
        whole = (values == np.floor(values)) & (np.abs(values) < 2.0**63)
        as_integers = np.where(whole, values, 0).astype(np.int64).view(np.uint64)
        return np.where(whole, as_integers, values.view(np.uint64))
    if isinstance(ids.dtype, pl.Datetime):
        return _identities(ids.dt.epoch("ns"))
    if ids.dtype == pl.Binary:
        ids = ids.bin.encode("hex")
    if ids.dtype.is_nested() or ids.dtype in (pl.Object, pl.Duration):
        raise DataError(
            f"The id column {ids.name!r} has type {ids.dtype}. Use one of numbers, text or dates."
        )
    texts = ids.cast(pl.String)
    data = np.frombuffer(texts.str.join("").item().encode(), np.uint8)
    return sampler.hash_texts(data, np.array(texts.str.len_bytes().to_numpy(), np.int64))
