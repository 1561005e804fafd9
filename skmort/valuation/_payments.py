"""What a contract pays, as legs: amounts on a grid of times, each due if certain lives are alive.

Any benefit on two lives is a sum of such legs. A spouse's pension is one paid while the spouse lives, less one paid
while both do. A sum assured is paid for a life that was alive one period before, less one that still is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from skmort._core.typing import Bools, Floats, Ints
from skmort.valuation._terms import SpotCurve

TIE = 1e-9  # years within which two moments are the same
MEMBER, SPOUSE = 0, 1


@dataclass(frozen=True)
class Terms:
    """The arrays are by member."""

    interest: SpotCurve
    frequency: int
    deferral: Floats
    term: Floats
    growth: Floats
    guarantee: Floats
    amount: Floats
    reversion: Floats  # the spouse's share; 0 without a spouse
    has_spouse: Bools
    in_arrears: bool = False
    overlap: bool = False  # of a spouse's pension with the guarantee
    death: str = "first"  # "first" or "last": on which a sum assured is paid

    def take(self, members: Ints) -> "Terms":
        """A term of the schedule that all these members share is held once, so that they share its arrays too."""
        timing = {name: getattr(self, name)[members] for name in ("deferral", "term", "growth", "guarantee")}
        shared = {name: own[:1] if np.ptp(own) == 0 else own for name, own in timing.items()}
        sizes = {name: getattr(self, name)[members] for name in ("amount", "reversion", "has_spouse")}
        return replace(self, **shared, **sizes)

    def n_years(self, years_left: int) -> int:
        """In which anything is paid, for lives that have at most so many left."""
        certain = np.max((self.deferral + self.guarantee) * (self.guarantee > 0))
        return int(min(np.max(self.deferral + self.term), max(years_left, certain))) + 2


@dataclass(frozen=True)
class Leg:
    """Payment p of year k is due at `offset` + k + p / frequency. A first axis of 1 serves all members."""

    offset: Floats
    values: Floats  # by (member, p, k), discounted
    size: Floats  # by member: multiplies those
    alive: tuple[int, ...]  # the lives that must be alive, `lag` years before each payment
    lag: float = 0.0
    survived: tuple[int, ...] = ()  # those that must have been alive at one `moment`
    moment: Floats | None = None


class Schedule:
    """The periods of payment, and the discounted value of 1 for each, by (member, p, k)."""

    def __init__(self, terms: Terms, n_years: int) -> None:
        self._frequency = frequency = terms.frequency
        first = terms.deferral + terms.in_arrears / frequency
        steps_before = np.floor((first + TIE) * frequency)
        self.offset: Floats = np.maximum(first - steps_before / frequency, 0)
        steps = np.arange(frequency)[:, None] + frequency * np.arange(n_years)
        self._since = (steps - _by_member(steps_before)) / frequency  # from the deferral to the start of the period
        increases = np.floor(_by_member(terms.deferral) + self._since + TIE)
        discount = terms.interest.discount(_by_member(self.offset) + steps / frequency)
        self.values: Floats = discount * np.exp(increases * _by_member(np.log1p(terms.growth))) * (self._since >= 0)

    def begun_within(self, years: Floats) -> Bools:
        return self._since < _by_member(years) - TIE

    def ended_within(self, years: Floats) -> Bools:
        return self._since + 1 / self._frequency <= _by_member(years) + TIE


def annuity_legs(terms: Terms, n_years: int) -> list[Leg]:
    schedule = Schedule(terms, n_years)
    within = schedule.ended_within if terms.in_arrears else schedule.begun_within
    values = schedule.values * within(terms.term) / terms.frequency
    is_certain = within(terms.guarantee)  # once the member has lived to the end of the deferral
    bars_spouse = is_certain & (not terms.overlap)
    pension, spouses, offset = terms.amount, terms.amount * terms.reversion, schedule.offset
    return [
        Leg(offset, values * ~is_certain, pension, (MEMBER,)),
        Leg(offset, values * is_certain, pension, (), survived=(MEMBER,), moment=terms.deferral),
        Leg(offset, values, spouses, (SPOUSE,)),
        Leg(offset, values * ~bars_spouse, -spouses, (MEMBER, SPOUSE)),
        Leg(offset, values * bars_spouse, -spouses, (SPOUSE,), survived=(MEMBER,), moment=terms.deferral),
    ]


def assurance_legs(terms: Terms, n_years: int) -> list[Leg]:
    schedule = Schedule(terms, n_years)
    values = schedule.values * schedule.begun_within(terms.term)
    is_whole = schedule.ended_within(terms.term)  # the cover may end amid the last period
    joint, end, offset = terms.amount * terms.has_spouse, terms.deferral + terms.term, schedule.offset
    sizes: dict[tuple[int, ...], Floats] = {(MEMBER,): terms.amount - joint, (MEMBER, SPOUSE): joint}
    if terms.death == "last":
        sizes = {(MEMBER,): terms.amount, (SPOUSE,): joint, (MEMBER, SPOUSE): -joint}
    legs = []
    for lives, size in sizes.items():
        legs.append(Leg(offset, values, size, lives, lag=1 / terms.frequency))
        legs.append(Leg(offset, values * is_whole, -size, lives))
        legs.append(Leg(offset, values * ~is_whole, -size, (), survived=lives, moment=end))
    return legs


Benefit = Callable[[Terms, int], list[Leg]]
BENEFITS: dict[str, Benefit] = {"annuity": annuity_legs, "assurance": assurance_legs}


def _by_member(values: Floats) -> Floats:
    return values[:, None, None]
