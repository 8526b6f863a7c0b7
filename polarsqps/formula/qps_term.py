"""The part of a formula after the bar: a call of qps(...), or a column of scores."""

from __future__ import annotations

import ast
import builtins
import inspect
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

from polarsqps._utils import checks
from polarsqps._utils.errors import FormulaError
from polarsqps.formula.text import EXAMPLE, FormulaText
from polarsqps.simulation.inputs.options import SimulationOptions, read_options


@dataclass(frozen=True)
class QPSTerm:
    """The name of the QPS, and the model and options that simulate it."""

    name: str
    model: Any = None
    options: SimulationOptions | None = None  # None where the column already exists
    is_chosen: bool = False  # whether that column is the probability of each row's own arm


def parse_score(
    text: FormulaText, columns: Collection[str], scope: dict[str, Any], allows_chosen: bool = False
) -> QPSTerm:
    if text.bar is None:
        raise text.error(
            f"It names no score. End it with | qps(...) or | a_column, as in {EXAMPLE}.",
            len(text.original),
        )
    rest = text.original[text.bar + 1 :]
    source, at = rest.strip(), len(text.original) - len(rest.lstrip())
    if re.match(r"qps\s*\(", source):
        return _call(text, source, at, scope)
    if chosen := re.fullmatch(r"chosen\s*\(\s*(.*?)\s*\)", source, re.DOTALL):
        if not allows_chosen:
            raise text.error(
                "Only counterfactual and improve can use the chosen arm's probability. This method "
                "needs, in every row, the probability of the one arm that is studied.",
                at,
            )
        source = chosen[1]
    if not re.fullmatch(r"`(?:[^`]|``)+`|(?:[\w.]|[^\x00-\x7f])+", source):
        raise text.error("After the | comes qps(model) or one column of scores.", at)
    name = source[1:-1].replace("``", "`") if source.startswith("`") else source
    checks.require_columns([name], columns, "the formula, as its score,")
    return QPSTerm(name, is_chosen=bool(chosen))


def _evaluate_arguments(
    text: FormulaText, source: str, at: int, scope: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The positional and keyword arguments of the call in `source`, which begins at `at`."""
    try:
        call = ast.parse(source, mode="eval").body
    except SyntaxError as error:
        lines = source.splitlines(keepends=True)[: (error.lineno or 1) - 1]
        place = at + sum(map(len, lines)) + (error.offset or 1) - 1
        raise text.error(f"qps(...) is not a valid Python call: {error.msg}.", place) from None
    except (RecursionError, MemoryError):
        raise text.error("qps(...) is nested too deeply. Name its model instead.", at) from None
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise text.error("Nothing may follow qps(...). Put controls before the |.", at)
    names = {**scope, "__qps__": lambda *args, **keywords: (args, keywords)}
    call.func.id = "__qps__"
    try:
        args, keywords = eval(compile(ast.Expression(call), "<formula>", "eval"), names)
    except NameError as error:
        raise unknown_name(error.name or "", scope) from None
    except Exception as error:
        raise FormulaError(f"The arguments of qps(...) raised {error!r}. Correct them.") from error
    return args, keywords


def _call(text: FormulaText, source: str, at: int, scope: dict[str, Any]) -> QPSTerm:
    args, keywords = _evaluate_arguments(text, source, at, scope)
    known = ["model", *inspect.signature(read_options).parameters]
    given = dict(zip(known, args, strict=False))
    if len(args) > 2 or given.keys() & keywords.keys():
        raise text.error("qps(...) takes the model and delta once; name its other arguments.", at)
    given.update(keywords)
    for keyword in given:
        if keyword not in known:
            advice = checks.nearest(keyword, known)
            place = at + max(0, source.find(keyword))
            raise text.error(f"qps(...) has no argument {keyword!r}. {advice}", place)
    if "model" not in given:
        raise text.error("qps(...) needs model, as in qps(model) or qps(model, delta=0.1).", at)
    model, delta = given.pop("model"), given.pop("delta", None)
    if delta is None:
        options = replace(read_options(1, **given), deltas=())
    else:
        options = read_options(delta, **given)
    return QPSTerm(
        options.name,
        model,
        replace(options, draws_given="draws" in given, seed_given="seed" in given),
    )


def unknown_name(name: str, scope: Collection[str]) -> FormulaError:
    visible = [
        other for other in scope if not other.startswith("_") and other not in vars(builtins)
    ]
    return FormulaError(
        f"The formula uses {name!r}, which is not defined where it was called. "
        f"{checks.nearest(name, visible)} Otherwise pass it as context={{{name!r}: ...}}, or put "
        "it in quotes if it is a column's name."
    )
