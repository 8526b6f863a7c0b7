"""The encoding and layout of a CSV file, and a plain copy of one that DuckDB would misread."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import pyarrow

from polarsqps._utils.errors import DataError, warn

# The layout is judged from this many lines.
FIRST_LINES = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UTF8 = "utf-8-sig"
_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d([eE][-+]?\d+)?\s*")
_BLANK_LINE = re.compile(r"\n[ \t]+\r?\n")


@dataclass(frozen=True)
class CsvText:
    """A CSV file whose header, if it has one, is on the first line of `readable`."""

    readable: str  # the file itself, or its copy
    separator: str
    header: list[str]  # as wide as the rows
    last_row: list[str]

    @property
    def surely_has_header(self) -> bool:
        return not _has_numbers(self.header)

    @property
    def is_padded(self) -> bool:
        """Whether a space follows every separator."""
        return len(self.header) > 1 and all(name.startswith(" ") for name in self.header[1:])


def prepare(path: str, copy: Path) -> CsvText:
    """Look through a file. If it is not a plain table in UTF-8, write one to `copy`."""
    encoding = _encoding(path)
    with _open(path, encoding) as file:
        lines = list(islice(file, FIRST_LINES))
    if not any(line.strip() for line in lines):
        raise DataError(f"The file {path!r} is empty. Save it again, or leave it out.")
    if "\0" in lines[0]:
        raise DataError(f"The file {path!r} is not text in a known encoding. Save it as UTF-8.")
    declared = re.fullmatch(r"sep=(.)\s*", lines[0])
    separator = declared[1] if declared else _separator(lines)
    skip, header, width = _header(path, lines, separator, start=1 if declared else 0)
    resized = len(header) != width and not _has_numbers(header)
    if resized:
        header = (header + [""] * width)[:width]
    regular, tail = _survey(path, encoding)
    last = [row for row in _rows(tail, separator) if row]
    bare_end = width > 1 and bool(last) and not _filled(last[-1])
    last_row = next((row for row in reversed(last) if _filled(row)), [])
    if encoding == _UTF8 and regular and not (skip or resized or bare_end):
        return CsvText(path, separator, header, last_row)
    with _open(path, encoding) as file, copy.open("w", encoding="utf-8", newline="") as out:
        rest = islice(file, skip, None)
        if resized:
            next(csv.reader(rest, delimiter=separator))
            csv.writer(out, delimiter=separator, lineterminator="\n").writerow(header)
        out.writelines(_tidied(rest, separator if width > 1 else None))
    return CsvText(str(copy), separator, header, last_row)


def _bytes(path: str) -> io.BufferedReader:
    """Open a file, which its ending may say is compressed."""
    compression = {".gz": "gzip", ".zst": "zstd"}.get(Path(path).suffix.lower())
    return io.BufferedReader(pyarrow.input_stream(pyarrow.OSFile(path), compression))


def _open(path: str, encoding: str, errors: str = "strict") -> io.TextIOWrapper:
    return io.TextIOWrapper(_bytes(path), encoding, errors, newline="")


def _encoding(path: str) -> str:
    """Return the encoding that the file marks, or else UTF-8, or else Windows-1252."""
    with _bytes(path) as file:
        start = file.read(4)
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), _UTF8)
    if _decodes(path, marked):
        return marked
    if marked != _UTF8:
        raise DataError(f"The file {path!r} is not the {marked} that it claims. Save it again.")
    first_bad, has_utf8 = 0, False
    with _open(path, _UTF8, "surrogateescape") as text:
        for number, line in enumerate(text, 1):
            if not line.isascii():
                has_utf8 = has_utf8 or bool(re.search("[^\0-\x7f\udc80-\udcff]", line))
                if not first_bad and re.search("[\udc80-\udcff]", line):
                    first_bad = number
    if has_utf8 or start.startswith(codecs.BOM_UTF8) or not _decodes(path, "cp1252"):
        raise DataError(
            f"Line {first_bad} of {path!r} is not UTF-8, and the file is not Windows-1252 either. "
            "Mend that line, or save the file as UTF-8."
        )
    warn(
        f"{path!r} is not UTF-8, so it is read as Windows-1252. If line {first_bad} then has the "
        "wrong letters, save the file as UTF-8."
    )
    return "cp1252"


def _decodes(path: str, encoding: str) -> bool:
    try:
        with _open(path, encoding) as file:
            while file.read(1 << 20):
                pass
    except UnicodeError:
        return False
    return True


def _survey(path: str, encoding: str) -> tuple[bool, list[str]]:
    """Say whether all lines end alike and none is only spaces, and return the last lines."""
    endings, blank, tail = set(), False, ""
    with _open(path, encoding) as file:
        while block := file.read(1 << 20) + file.readline():
            both = block.count("\r\n")
            counts = {"crlf": both, "cr": block.count("\r") - both, "lf": block.count("\n") - both}
            endings |= {ending for ending, count in counts.items() if count}
            blank = blank or _BLANK_LINE.search(f"\n{block}\n") is not None
            tail = (tail + block)[-(1 << 16) :]
    return len(endings) < 2 and not blank, io.StringIO(tail, newline="").readlines()[-FIRST_LINES:]


def _rows(lines: list[str], separator: str) -> list[list[str]]:
    """Split a few lines, for a look at them. DuckDB reads the values."""
    try:
        return list(csv.reader(lines, delimiter=separator))
    except csv.Error:  # a very long cell
        return [line.rstrip("\r\n").split(separator) for line in lines]


def _filled(row: list[str]) -> set[int]:
    return {place for place, cell in enumerate(row) if cell.strip()}


def _has_numbers(row: list[str]) -> bool:
    return any(_NUMBER.fullmatch(cell) for cell in row)


def _usual_width(rows: list[list[str]]) -> tuple[int, int]:
    """Return the commonest number of cells in a row, and how many rows have it."""
    widths = Counter(len(row) for row in rows if _filled(row))
    return max(widths.items(), key=lambda pair: pair[::-1], default=(1, 0))


def _separator(lines: list[str]) -> str:
    """Choose the separator that splits the most lines alike. A comma loses a tie."""

    def evenness(separator: str) -> int:
        width, count = _usual_width(_rows(lines, separator))
        return count if width > 1 else 0

    best = max("\t;,|", key=evenness)
    first, *others = _rows(lines, best)
    # One column, with a comma or the like in each of its values.
    if len(first) == 1 and all(_has_numbers(row) for row in others[:3]):
        return ";" if best == "," else ","
    return best if evenness(best) else ","


def _header(path: str, lines: list[str], separator: str, start: int) -> tuple[int, list[str], int]:
    """Return the number of lines above the header, the header, and the width of the rows."""
    rows = _rows(lines[start:], separator) or [[]]
    width = _usual_width(rows)[0]
    # The first column may have no name, as when it is an index.
    needed = set().union(*(_filled(row) for row in rows if len(row) == width)) - {0} or {0}
    first = next((place for place, row in enumerate(rows) if _filled(row)), 0)
    place = next((place for place, row in enumerate(rows) if needed <= _filled(row)), first)
    above = [row for row in rows[:place] if len(_filled(row)) > 1 and not row[0].startswith("#")]
    if above and (_has_numbers(rows[place]) or any(map(_has_numbers, rows[first + 1 : place]))):
        place = rows.index(above[0])  # a header with a gap, and data below it
    elif above:
        warn(
            f"The header of {path!r} is taken to be {separator.join(rows[place])[:60]!r}, and the "
            "rows above it are left out. If that is wrong, give every column a name."
        )
    header = rows[place]
    if len(header) < width and any(max(_filled(row), default=0) >= len(header) for row in rows):
        if len(header) < width - 1 or 0 in needed:
            raise DataError(f"The header of {path!r} is shorter than its rows. Name every column.")
        raise DataError(
            f"The rows of {path!r} have one more cell than its header, as when R writes row names. "
            "Name that column, or write the file with row.names=FALSE."
        )
    reader = csv.reader(lines[start:], delimiter=separator)
    for _ in range(place):  # a row may take several lines
        next(reader)
    return start + reader.line_num, header, max(width, max(_filled(header), default=0) + 1)


def _tidied(lines: Iterator[str], separator: str | None) -> Iterator[str]:
    """End all rows alike. Given a separator, drop blank lines, and bare separators at the end."""
    quoted = False
    waiting: list[str] = []
    for line in lines:
        inside, quoted = quoted, quoted ^ (line.count('"') % 2 == 1)
        text = line if quoted else line.rstrip("\r\n") + "\n"
        if separator is not None and not inside and not text.strip(f"{separator} \t\n"):
            waiting += [text] if separator in text else []
            continue
        yield from waiting
        waiting.clear()
        yield text
