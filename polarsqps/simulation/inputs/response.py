"""What kind of answer a model gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import polars as pl

from polarsqps._utils.checks import holds_numbers

MAX_ARMS = 256


@dataclass(frozen=True)
class Response:
    """A yes/no model's probability, an amount, or an arm or a probability for each arm."""

    kind: Literal["probability", "amount", "arm"] = "probability"
    arms: tuple[Any, ...] = ()  # their labels, once they are known

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row's answer, and of its score at one delta."""
        return (len(self.arms),) if self.kind == "arm" else ()

    @property
    def width(self) -> int:
        return max(1, len(self.arms))

    def takes(self, dtype: pl.DataType) -> bool:
        """Whether a rule's answers may have this type."""
        of_arms = dtype in (pl.String, pl.Categorical, pl.Enum, pl.Struct, pl.List, pl.Array)
        return holds_numbers(dtype) or (self.kind == "arm" and of_arms)
