"""The Python names that a formula may use."""

from __future__ import annotations

from collections.abc import Mapping
from types import FrameType
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError


def names_in_scope(context: Mapping[str, Any] | None, caller: FrameType) -> dict[str, Any]:
    """Return the names in `context`, the caller's locals, its globals, and `pl` and `np`.

    Earlier ones take precedence. A comprehension or lambda has a frame of its own that lacks names
    used only inside strings, so the functions that enclose it are searched too. Otherwise a global
    of the same name would win.
    """
    if context is not None and not isinstance(context, Mapping):
        raise ArgumentError(
            f'context must be a mapping such as {{"model": rule}}, not {checks.brief(context)}.'
        )
    names = dict(caller.f_locals)
    code, frame = caller.f_code, caller.f_back
    while frame is not None:
        if any(constant is code for constant in frame.f_code.co_consts):
            names, code = {**frame.f_locals, **names}, frame.f_code
        frame = frame.f_back
    return {"pl": pl, "np": np, **caller.f_globals, **names, **(context or {})}
