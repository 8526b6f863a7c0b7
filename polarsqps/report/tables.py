"""Tables for publication, set by maketables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from polarsqps._utils import checks, optional

STARS = "* p < 0.05, ** p < 0.01, *** p < 0.001."
_LATEX = str.maketrans(
    {
        **{mark: "\\" + mark for mark in "&%$#_{}"},
        **{mark: "{" + mark + "}" for mark in "[]"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "−": "$-$",
        "δ": r"$\delta$",
    }
)


class EstimateCell(NamedTuple):
    """A cell that shows an estimate with significance stars, and its standard error beneath."""

    row: Mapping[str, Any]  # of `tidy()`
    nobs: int | None = None  # shown on a third line, if given


@dataclass(frozen=True)
class PublicationTable:
    """The content of a regression table, with numbered columns and rows grouped in panels."""

    columns: Sequence[tuple[str, str]]  # (group, heading)
    # (panel, label, cells)
    rows: Sequence[tuple[str, str, Sequence[EstimateCell | float | str | None]]]
    notes: str

    def render(self, form: str, caption: str | None, digits: int) -> str:
        """Typeset the table. `form` is "latex" or "html"."""
        maketables = optional.require("maketables", "maketables", "A table for publication")
        import pandas as pd

        digits = checks.whole(digits, "digits", 0, 15)

        def text(value: str) -> str:  # maketables escapes HTML itself
            return value.translate(_LATEX) if form == "latex" else value

        heads = [
            (text(group), text(f"{name}\n({k})")) for k, (group, name) in enumerate(self.columns, 1)
        ]
        frame = pd.DataFrame(
            [[text(_cell(cell, digits)) for cell in cells] for *_, cells in self.rows],
            pd.MultiIndex.from_tuples(
                [(text(panel), text(label)) for panel, label, _ in self.rows]
            ),
            pd.MultiIndex.from_tuples(heads),
        )
        table = maketables.MTable(
            frame,
            notes=text(f"{self.notes} {STARS}"),
            caption=None if caption is None else text(str(caption)),
            rgroup_display=any(panel.strip() for panel, *_ in self.rows),
        )
        if form == "latex":
            return str(table.make("tex"))
        return f'<div class="tex2jax_ignore mathjax_ignore">{table.make("html")}</div>'


def _cell(cell: EstimateCell | float | str | None, digits: int) -> str:
    def fixed(value: float) -> str:
        return f"{value:,.{digits}f}".replace("-", "−")

    if not isinstance(cell, EstimateCell):
        if cell is None:
            return ""
        return cell if isinstance(cell, str) else fixed(cell)
    estimate, error, p_value = (cell.row[key] for key in ("estimate", "std_error", "p_value"))
    if estimate is None:
        return ""
    stars = "*" * sum(p_value is not None and p_value < level for level in (0.05, 0.01, 0.001))
    lines = [fixed(estimate) + stars]
    if error is not None:
        lines.append(f"({fixed(error)})")
    if cell.nobs is not None:
        lines.append(f"N = {cell.nobs:,}")
    return "\n".join(lines)
