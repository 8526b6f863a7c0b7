"""Give arithmetic outside I(...) its plain meaning, and find the operators that do nothing.

To formulaic every operator acts on sets of terms, so `a - b` is `a` and `x**2` is `x`. Before it
reads a formula, the parts that can only mean arithmetic are wrapped in I(...).
"""

from __future__ import annotations

from collections.abc import Mapping

import polars as pl

from polarsqps._utils.errors import FormulaError
from polarsqps.formula.arithmetic import Arithmetic, is_constant, normalised
from polarsqps.formula.syntax import Node, read_tree, sum_of
from polarsqps.formula.text import FormulaText

MAX_TERMS = 100_000

TermSet = set[frozenset[str]]  # each term is the set of its factors


def rewrite_arithmetic(
    text: FormulaText, schema: Mapping[str, pl.DataType], has_intercept: bool
) -> list[str]:
    """Wrap the arithmetic of `text.safe` in I(...), and return what the user must be warned of.

    A malformed formula is left as it is, for formulaic to report.

    Args:
        has_intercept: Whether `- 1` after the ~ has an intercept to remove.
    """
    reader = _TermReader(text, Arithmetic(text, schema))
    try:
        tree = read_tree(text.safe)
        if tree.kind == "binary" and tree.text == "~":
            reader.outcomes(tree.parts[0])
            reader.terms(tree.parts[1], has_intercept)
        else:
            reader.terms(tree, has_intercept=True)
    except SyntaxError:
        return []
    except RecursionError:
        raise text.error("It is nested too deeply. Compute its terms as columns.", 0) from None
    text.replace(reader.edits)
    return list(dict.fromkeys(reader.warnings))


class _TermReader:
    """Expands a formula's tree into terms, and collects edits and warnings on the way."""

    def __init__(self, text: FormulaText, arithmetic: Arithmetic) -> None:
        self.edits: dict[tuple[int, int], str] = {}
        self.warnings: list[str] = []
        self._text, self._arithmetic = text, arithmetic
        self._quantities: set[str] = set()  # the factors that differ from their own squares

    def outcomes(self, node: Node) -> None:
        """Read the left side, where + lists outcomes and other operators are arithmetic."""
        if node.text == "(":
            self.outcomes(node.parts[0])
        elif node.kind == "sum":
            self._listed_outcomes(node)
        elif is_constant(node) or not node.parts or node.text in (":", "%in%", "~", "["):
            self.terms(node)
        else:
            self._wrap(node)

    def _listed_outcomes(self, node: Node) -> None:
        outcomes: list[list[Node]] = []  # each with what is subtracted from it
        listed: set[str] = set()
        for sign in node.parts:
            names = self._listed(sign.parts[0])
            if sign.text == "+" or not outcomes:
                outcomes.append([sign])
                listed |= names if sign.text == "+" else set()
            elif names <= listed and len(outcomes[-1]) == 1:
                self.outcomes(sign.parts[0])
                last = outcomes[-1][0]
                if not names & self._listed(last.parts[0]):
                    self._warn(sum_of([last, sign]), f"removes the outcome {self._quote(sign)}")
            else:
                outcomes[-1].append(sign)
        for signs in outcomes:
            if len(signs) == 1 and (signs[0].text == "+" or is_constant(signs[0])):
                self.outcomes(signs[0].parts[0])
            else:
                self._wrap(sum_of(signs), joined=signs[0] is not node.parts[0])

    def _listed(self, node: Node) -> set[str]:
        """The outcomes that a node joins with +, as code."""
        node = node.bare
        if node.kind == "sum" and all(sign.text == "+" for sign in node.parts):
            return set().union(*(self._listed(sign.parts[0]) for sign in node.parts))
        return {normalised(self._arithmetic.python(node))}

    def terms(self, node: Node, has_intercept: bool = False) -> TermSet:
        """Read a part of the right side. Return its terms, where a number has no factors."""
        match node.kind:
            case "number":
                return {frozenset()}
            case "name":
                return self._factor(node, node.text)
            case "code":
                code = self._arithmetic.with_powers(node.text)
                if code != node.text:
                    braced = self._text.safe[node.start] == "{"
                    self.edits[node.start, node.stop] = f"{{{code}}}" if braced else code
                return self._factor(node, normalised(code))
            case "group":
                if any(
                    sign.parts[0].text == "0" for sign in node.bare.parts if sign.kind == "sign"
                ):
                    self.warnings.append(
                        f"In the formula, the 0 of {self._written(node)!r} does nothing. To remove "
                        "the intercept, put it outside the parentheses; for arithmetic, use I(...)."
                    )
                return self.terms(node.parts[0])
            case "sum":
                return self._sum(node, has_intercept)
            case "sign":
                return self._sum(sum_of([node]), has_intercept=False)
        if node.text == "~":
            self.terms(node.parts[0])
            self.terms(node.parts[1], has_intercept=True)
            return {frozenset([self._text.safe[node.start : node.stop]])}
        return self._power(node) if node.text == "**" else self._product(node)

    def _factor(self, node: Node, code: str) -> TermSet:
        if self._arithmetic.is_numeric(node) and not self._arithmetic.is_boolean(node):
            self._quantities.add(code)
        return {frozenset([code])}

    def _sum(self, node: Node, has_intercept: bool) -> TermSet:
        found: TermSet = set()
        for place, sign in enumerate(node.parts):
            (part,) = sign.parts
            terms = self.terms(part)
            pair = sum_of(list(node.parts[max(place - 1, 0) : place + 1]))
            if not self._arithmetic.is_numeric(pair.parts[0]):
                pair = sum_of([sign])
            constant, is_intercept = is_constant(part), part.bare.text in ("0", "1")
            if sign.text == "+":
                found |= terms
                if constant and not is_intercept:
                    self._warn(pair if place else node, "does not add a number to a variable")
            elif constant:
                if not (is_intercept and has_intercept):
                    self._warn(pair, f"does not subtract {self._quote(sign)}")
            else:
                # One term of x*w is enough to remove, but each term of a list must be there.
                absent = terms - found if part.bare.kind == "sum" else not terms & found
                if absent:
                    what = f"does not subtract: - removes terms, and {self._quote(sign)} is not one"
                    self._warn(pair, what)
                found -= terms
        return found

    def _power(self, node: Node) -> TermSet:
        base, exponent = node.parts
        order = int(exponent.bare.text) if exponent.bare.text.isdecimal() else 0
        same = order == 1 or (order > 1 and self._arithmetic.is_boolean(base))
        if not same and not is_constant(node) and self._arithmetic.is_one_variable(node):
            return self._wrap(node)
        found = terms = self.terms(base)
        # formulaic forms every ordered product, and on (a + b + ...)**20 it would never end.
        _require_few(max(len(terms), 2) ** min(order, 20))
        for _ in range(min(order, len(terms)) - 1):
            found = _crossed(found, terms)
        if order > 1 and found == terms and not same:
            self._warn(node, "takes no power: it asks for interactions, and there are none to add")
        return found

    def _product(self, node: Node) -> TermSet:
        arithmetic, operator = self._arithmetic, node.text
        if operator in ("*", "/") and any(map(is_constant, node.parts)) and not is_constant(node):
            if arithmetic.is_one_variable(node):
                return self._wrap(node)
            raise self._text.error(
                "A number can scale only one numeric variable. Put the arithmetic that you mean "
                "inside I(...), as in z * I(x / 100).",
                self._text.origin(node.start),
            )
        left, right = map(self.terms, node.parts)
        if operator == "%in%":
            left, right = right, left
        nested = operator in ("/", "%in%")
        shared = _factors(left) & _factors(right) & self._quantities
        if operator == "/" and _factors(left | right) <= self._quantities:
            self._warn(node, "does not divide: a / b stands for the terms a + a:b")
        elif any(part.kind == "number" and float(part.text) != 1 for part in node.parts):
            self._warn(node, "scales a term, but results show that term's name without the number")
        elif shared and operator != "%in%":
            twice = min(shared)
            self.warnings.append(
                f"In the formula, {self._written(node)!r} does not multiply "
                f"{self._text.spelled(twice)} by itself: an interaction takes each variable once. "
                f"For the square, write {self._text.spelled(normalised(f'I({twice}**2)'))}."
            )
        if nested:
            return left | _crossed({_factors(left)}, right)
        return _crossed(left, right) | (set() if operator == ":" else left | right)

    def _wrap(self, node: Node, joined: bool = False) -> TermSet:
        """Make the node one term. `joined` says that it begins with a + that has to stay."""
        code = self._identity(node)
        self.edits[node.start, node.stop] = f" + {code} " if joined else f" {code} "
        return self._factor(node, code)

    def _identity(self, node: Node) -> str:
        return normalised(f"I({self._arithmetic.python(node)})")

    def _warn(self, node: Node, what: str) -> None:
        advice = "Leave it out, or put arithmetic on numbers inside I(...)."
        if self._arithmetic.is_numeric(node) and not is_constant(node):
            advice = f"For arithmetic, write {self._text.spelled(self._identity(node))}."
        self.warnings.append(f"In the formula, {self._written(node)!r} {what}. {advice}")

    def _written(self, node: Node) -> str:
        spelled = self._text.spelled(self._text.safe[node.start : node.stop])
        return " ".join(spelled.split()).removeprefix("+").strip()

    def _quote(self, sign: Node) -> str:
        return repr(self._written(sign.parts[0]))


def _factors(terms: TermSet) -> frozenset[str]:
    return frozenset().union(*terms)


def _crossed(left: TermSet, right: TermSet) -> TermSet:
    _require_few(len(left) * len(right) + len(left) + len(right))
    return {first | second for first in left for second in right}


def _require_few(terms: int) -> None:
    if terms > MAX_TERMS:
        raise FormulaError(
            f"The formula expands past the limit of {MAX_TERMS:,} terms. "
            "Lower its powers, or list the interactions that you need."
        )
