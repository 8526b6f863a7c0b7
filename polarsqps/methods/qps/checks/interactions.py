"""Formulas that let the effect vary, as `z * segment` does, while the slopes stay shared."""

from __future__ import annotations

from dataclasses import replace

from polarsqps._utils import checks
from polarsqps.formula.parse import Specification
from polarsqps.formula.terms import Term


def modifiers(spec: Specification, z: str) -> tuple[str, ...]:
    """Name the columns that multiply the recommendation `z`, and so let its effect vary."""
    if spec.endogenous and all(term.degree == 1 for term in spec.endogenous):
        return ()
    return _multipliers(spec, z)


def _multipliers(spec: Specification, z: str) -> tuple[str, ...]:
    products = (term for term in (*spec.instruments, *spec.exogenous) if term.degree > 1)
    read = (spec.vocabulary.columns([term]) for term in products)
    found = (name for names in read if z in names for name in names)
    return tuple(name for name in dict.fromkeys(found) if name not in (z, spec.qps.name))


def without_modifiers(spec: Specification, z: str) -> Specification:
    """Give each treatment one effect. The terms that read `z` must be among the instruments."""
    varying, vocabulary = set(modifiers(spec, z)), spec.vocabulary

    def plain(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        rests = (
            [one for one in term.factors if varying.isdisjoint(vocabulary.columns([Term([one])]))]
            for term in terms
        )
        return tuple(dict.fromkeys(Term(factors) for factors in rests if factors))

    return replace(spec, endogenous=plain(spec.endogenous), instruments=plain(spec.instruments))


def shared_slope_warnings(spec: Specification, varying: tuple[str, ...]) -> list[str]:
    """Warn of the modifiers, but for any that the formula also multiplies by the score."""
    with_score = _multipliers(spec, spec.qps.name)
    if not (shared := [name for name in varying if name not in with_score]):
        return []
    return [
        f"The effect may vary with {checks.listed(shared)}, but all the rows share one set of "
        "slopes, so a difference in slopes can pass for a difference in effects. To give each "
        f"group its own slopes and window, drop the interaction and pass by={shared[0]!r}."
    ]
