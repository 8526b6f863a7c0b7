"""Choose one option from each of several menus, for the greatest gain within a budget."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polarsqps._utils.arrays import Floats

# An option is judged by its estimated gain less so many standard errors, so noise earns little.
CAUTION = 1.0
HALVINGS = 200


class Menu(NamedTuple):
    """The options in one segment. Each figure is a mean over all the table's rows."""

    gains: Floats  # minus infinity for an option that cannot be chosen
    errors: Floats
    shares: Floats  # the change in the share of rows that are recommended
    can_mix: bool  # whether a lottery between two options is allowed

    @property
    def merits(self) -> Floats:
        return self.gains - CAUTION * self.errors


def choose(menus: Sequence[Menu], room: float) -> list[Floats]:
    """Give the chance of each option, so that the share recommended grows by no more than `room`.

    A price on recommendations is raised until they fit. If none is high enough, they are as few as
    they can be.
    """

    def best_at(price: float) -> list[Floats]:
        return [_only(menu, np.argmax(menu.merits - price * menu.shares)) for menu in menus]

    def used(chances: Sequence[Floats]) -> float:
        return float(sum(menu.shares @ one for menu, one in zip(menus, chances, strict=True)))

    if used(free := best_at(0.0)) <= room:
        return free
    low = 0.0
    high = 1e12 * max(np.abs(menu.merits[np.isfinite(menu.gains)]).max() for menu in menus) or 1.0
    for _ in range(HALVINGS):
        price = (low + high) / 2
        low, high = (low, price) if used(best_at(price)) <= room else (price, high)
    chosen = best_at(high)
    # What is left of the budget goes first to the menus whose choice turns on that last price.
    wished = best_at(low)
    for place in sorted(range(len(menus)), key=lambda k: (chosen[k] == wished[k]).all()):
        menu, left = menus[place], max(room - used(chosen), 0.0)
        more = menu.shares - menu.shares @ chosen[place]
        if menu.can_mix and (step := more @ wished[place]) > left:
            chance = np.floor(1000 * left / step) / 1000
            chosen[place] = np.round(chance * wished[place] + (1 - chance) * chosen[place], 3)
        else:
            chosen[place] = _only(menu, np.argmax(np.where(more <= left, menu.merits, -np.inf)))
    return chosen


def _only(menu: Menu, option: np.intp) -> Floats:
    return np.where(np.arange(len(menu.gains)) == option, 1.0, 0.0)
