"""Each group's own distribution of the inputs, from which its ranks and controls are made."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from polarsqps._utils.columns import take
from polarsqps.methods.qps.groups import Groups
from polarsqps.methods.qps.inputs.controls import InputControls, NumericInput
from polarsqps.methods.qps.inputs.marginals import Marginal
from polarsqps.methods.qps.inputs.sample import RowSample, exact_maps
from polarsqps.sources.table import Table

# A group borrows the whole table's ranks of an input if its sample shows fewer values than this.
LEAST_VALUES = 50


def controls_by_group(
    whole: InputControls,
    marginals: Mapping[str, Marginal],
    sample: RowSample,
    groups: Groups,
    table: Table | None = None,
) -> list[InputControls]:
    """Make the controls of each group.

    Args:
        marginals: The whole sample's, of the inputs that move.
        table: Where to count every row's rank, if the ranks must be exact.
    """
    assert sample.group_column is not None
    owns = []
    for rows in groups.split(sample.group_column.to_frame()):
        inputs = take(sample.inputs, rows)
        known = (name for name in marginals if name in whole.numeric and len(rows))
        own = {name: Marginal.of(inputs[name], marginals[name].atoms) for name in known}
        owns.append({name: one for name, one in own.items() if len(one.values) >= LEAST_VALUES})
    maps = [{} for _ in owns] if table is None else exact_maps(table, owns, groups)
    numerics = (
        {name: NumericInput.of(one, exact.get(name)) for name, one in own.items()}
        for own, exact in zip(owns, maps, strict=True)
    )
    return [replace(whole, numeric={**whole.numeric, **numeric}) for numeric in numerics]
