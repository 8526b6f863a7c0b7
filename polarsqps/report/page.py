"""A summary, laid out as text for a terminal or as HTML for a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

from polarsqps.report.text import facts, table


class Page(NamedTuple):
    """The content of a summary, already formatted as strings.

    Attributes:
        lead: The opening lines, which state the main result.
        tables: For each table, its rows with the headings first, and its number of label columns.
        details: The (label, text) pairs that close the summary.
    """

    lead: Sequence[str]
    tables: Sequence[tuple[Sequence[Sequence[str]], int]]  # each with its number of label columns
    details: Sequence[tuple[str, str]]

    def text(self) -> str:
        blocks = ["\n".join(self.lead), *(table(*one) for one in self.tables)]
        return "\n\n".join(filter(None, [*blocks, facts(self.details) if self.details else ""]))

    def html(self) -> str:
        blocks = [f"<p><strong>{escape(line)}</strong></p>" for line in self.lead]
        for (head, *body), labels in self.tables:
            rows = "".join(_row(cells, "td", labels) for cells in body)
            blocks.append(
                f"<table><thead>{_row(head, 'th', labels)}</thead><tbody>{rows}</tbody></table>"
            )
        blocks.append(f"<table>{''.join(_row(item, 'td', 2) for item in self.details)}</table>")
        # These classes stop a notebook from reading two dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'


def _row(cells: Sequence[str], tag: str, labels: int) -> str:
    """Return a row of HTML with its first `labels` cells aligned left, and the rest right."""
    sides = ("left" if place < labels else "right" for place in range(len(cells)))
    items = (
        f'<{tag} style="text-align:{s}">{escape(c)}</{tag}>'
        for s, c in zip(sides, cells, strict=True)
    )
    return f"<tr>{''.join(items)}</tr>"
