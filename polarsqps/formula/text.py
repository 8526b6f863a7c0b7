"""A formula's text, with the names and strings that must stay data swapped for safe words.

formulaic hands the inside of calls such as C(...) to Python, and its tokenizer trips on quotes in
names and on brackets in strings. It therefore never sees them.
"""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from polarsqps._utils import checks
from polarsqps._utils.errors import FormulaError

MAX_LENGTH = 20_000
EXAMPLE = '"y ~ [d ~ z] | qps(model, delta=0.1)"'

_STRING = r"""(?:[rR]?(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'))"""
_LETTER = r"(?:\w|[^\x00-\x7f\s])"
_PIECE = re.compile(
    rf"`(?P<ticked>(?:[^`]|``)+)`|Q\(\s*(?P<quoted>{_STRING})\s*\)|(?P<string>{_STRING})"
    rf"|(?P<word>{_LETTER}+)|(?P<other>.)",
    re.DOTALL,
)
_PLACEHOLDER = re.compile(r"_qps_(?:name|string)\d+_")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass
class FormulaText:
    """A formula as the user wrote it, and the safe version that formulaic is given."""

    original: str
    example: str = EXAMPLE  # of a good formula, for messages
    safe: str = ""  # the part before the bar
    bar: int | None = None  # where the top-level | stands in `original`
    names: dict[str, str] = field(default_factory=dict)  # safe word -> name
    strings: dict[str, str] = field(default_factory=dict)  # safe word -> string
    _origins: list[int] = field(default_factory=list)  # of each character of `safe`

    @classmethod
    def scan(cls, formula: str, example: str = EXAMPLE) -> FormulaText:
        """Check quotes and brackets, find the bar, and make the part before it safe."""
        if not isinstance(formula, str):
            raise FormulaError(
                f"The formula must be a string such as {example}, not {checks.brief(formula)}."
            )
        if len(formula) > MAX_LENGTH:
            raise FormulaError(
                f"The formula has {len(formula):,} characters, past the limit of {MAX_LENGTH:,}. "
                "Use C(...) or absorb= for sets of dummies, and context= for long arguments."
            )
        text = cls(formula, example)
        opened: list[int] = []
        for piece in _PIECE.finditer(formula):
            if piece["other"]:
                text._read_punctuation(piece["other"], piece.start(), opened)
            if text.bar is None:
                word = text._safe_word(piece)
                text.safe += word
                text._origins += [piece.start()] * len(word)
        if opened:
            raise text.error("This bracket is never closed. Add its partner.", opened[-1])
        return text

    def _read_punctuation(self, mark: str, at: int, opened: list[int]) -> None:
        """Read one character. `opened` holds the positions of the brackets still open."""
        if mark in "`'\"":
            raise self.error(
                "This quote is never closed. Write an unusual column name between backticks.", at
            )
        if mark in _CLOSERS:
            opened.append(at)
        elif mark in _CLOSERS.values():
            if not opened or _CLOSERS[self.original[opened.pop()]] != mark:
                raise self.error("This bracket closes none that is open. Check the pairs.", at)
        elif mark == "|" and not opened:
            if self.bar is not None:
                advice = " Pass fixed effects as absorb=..." if self.example == EXAMPLE else ""
                raise self.error(f"A formula has one | at most, as in {self.example}.{advice}", at)
            self.bar = at

    def _safe_word(self, piece: re.Match[str]) -> str:
        """Return a placeholder for a string or an unusual name, and any other piece as it is."""
        if piece["ticked"]:
            return _word_for(piece["ticked"].replace("``", "`"), self.names, "name")
        if piece["quoted"] or piece["string"]:
            try:
                value = ast.literal_eval(piece["quoted"] or piece["string"])
            except (SyntaxError, ValueError):
                raise self.error("This is not a valid string.", piece.start()) from None
            if piece["quoted"]:
                return _word_for(value, self.names, "name")
            return _word_for(value, self.strings, "string")
        if piece["word"] and not piece["word"].isascii():
            return _word_for(piece["word"], self.names, "name")
        return piece[0]

    def word_for_name(self, name: str) -> str:
        """Return the placeholder for a name that Python code cannot hold."""
        return _word_for(name, self.names, "name")

    def replace(self, edits: Mapping[tuple[int, int], str]) -> None:
        """Put new text in place of spans of `safe`, which do not overlap."""
        for (start, stop), new in sorted(edits.items(), reverse=True):
            self.safe = self.safe[:start] + new + self.safe[stop:]
            self._origins[start:stop] = [self._origins[start]] * len(new)

    def origin(self, at: int | None) -> int:
        """Where a place in `safe` lies in `original`; None stands for its end."""
        end = len(self.original) if self.bar is None else self.bar
        return self._origins[at] if at is not None and at < len(self._origins) else end

    def restore(self, text: str) -> str:
        """Replace the placeholders in `text` by the names and strings that they stand for."""
        known = {**self.names, **{word: repr(value) for word, value in self.strings.items()}}
        return _PLACEHOLDER.sub(lambda word: known.get(word[0], word[0]), text)

    def spelled(self, text: str) -> str:
        """Restore the names and strings, with backticks where a formula needs them."""
        known = {word: repr(value) for word, value in self.strings.items()}
        for word, name in self.names.items():
            plain = name.isidentifier() and not keyword.iskeyword(name)
            known[word] = name if plain else "`" + name.replace("`", "``") + "`"
        return _PLACEHOLDER.sub(lambda word: known.get(word[0], word[0]), text)

    def error(self, message: str, at: int) -> FormulaError:
        """An error with a caret under place `at` of `original`."""
        start = max(0, at - 70)
        line = re.sub(r"\s", " ", self.original[start : at + 70])
        return FormulaError(
            f"Malformed formula. {message}\n\n    {line}\n    {' ' * (at - start)}^"
        )


def _word_for(value: str, words: dict[str, str], kind: str) -> str:
    """Return the placeholder for a value, adding it to `words` if it is new."""
    word = next((w for w, v in words.items() if v == value), f"_qps_{kind}{len(words)}_")
    words[word] = value
    return f" {word} "
