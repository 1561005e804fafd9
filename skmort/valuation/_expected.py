"""The expected value of a leg, on the predicted rates and on paths.

Survivors are linear between birthdays, so each payment is shared among the birthdays around it. A leg is then a set of
weights on the survivors of one life, or on products of two lives' survivors, and many paths take one matrix product.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import numpy as np
from scipy import sparse

from skmort._core.typing import Floats, Ints
from skmort._input.table import joint_codes, rows_by_code
from skmort.valuation._payments import Leg


@dataclass(frozen=True)
class Life:
    """The members of a block, or their spouses."""

    survivors: Floats  # by (curve, birthday, path)
    curve: Ints
    fraction: Floats  # the years since the last birthday

    @cached_property
    def now(self) -> Floats:
        """The survivors by (member, path)."""
        return 1 - self.fraction[:, None] * (1 - self.survivors[:, 2])[self.curve]

    def after(self, years: Floats) -> Floats:
        position = np.minimum(1 + self.fraction + years, self.survivors.shape[1] - 2)
        before = position.astype(np.intp)
        at_birthday = self.survivors[self.curve, before]
        return at_birthday + (position - before)[:, None] * (self.survivors[self.curve, before + 1] - at_birthday)


@dataclass(frozen=True)
class Weights:
    """`values[member, i, k]` is for the product, over the leg's lives, of the survivors at k + `shifts[i][life]`."""

    shifts: list[tuple[int, ...]]
    values: Floats

    def merged(self) -> "Weights":
        """With one weight for each product, whichever year of payment it serves."""
        lowest = [min(own, default=0) for own in self.shifts]
        reduced = [tuple(shift - low for shift in own) for own, low in zip(self.shifts, lowest, strict=True)]
        shifts, n_years = list(dict.fromkeys(reduced)), self.values.shape[-1]
        values = np.zeros((len(self.values), len(shifts), n_years + max(lowest)))
        for number, (own, low) in enumerate(zip(reduced, lowest, strict=True)):
            values[:, shifts.index(own), low : low + n_years] += self.values[:, number]
        return Weights(shifts, values)


def weights_of(leg: Leg, lives: Sequence[Life]) -> Weights:
    frequency = leg.values.shape[1]
    birthdays = np.arange(0 if leg.lag else 1, 4)
    into_year = leg.offset[:, None] + np.arange(frequency) / frequency - leg.lag
    shares = np.ones((len(leg.size), 1, frequency))
    for life in leg.alive:
        position = 1 + lives[life].fraction[:, None] + into_year
        own = np.maximum(1 - np.abs(position[:, None] - birthdays[:, None]), 0)
        shares = (shares[:, :, None] * own[:, None]).reshape(len(shares), -1, frequency)
    shifts = list(product(birthdays.tolist(), repeat=len(leg.alive)))
    used = np.flatnonzero(shares.any(axis=(0, 2)))
    shares = shares[:, used]
    if len(leg.values) > 1:
        values = shares @ leg.values
    else:  # one large product is much faster than many small ones
        values = (shares.reshape(-1, frequency) @ leg.values[0]).reshape(*shares.shape[:2], -1)
    return Weights([shifts[i] for i in used], values)


def expected_by_year(leg: Leg, lives: Sequence[Life]) -> Floats:
    """By (member, year). Each member has a curve of its own, on one path."""
    weights, n_years = weights_of(leg, lives), leg.values.shape[-1]
    total = np.zeros((len(leg.size), n_years))
    for number, shifts in enumerate(weights.shifts):
        pairs = zip(leg.alive, shifts, strict=True)
        parts = [lives[life].survivors[:, shift : shift + n_years, 0] for life, shift in pairs]
        total += reduce(np.multiply, parts, weights.values[:, number])
    return total * _factor(leg, lives)


def add_expected(totals: Floats, group: Ints, legs: list[Leg], lives: Sequence[Life]) -> None:
    """To totals by (group, year, path), or with one place for all years."""
    by_year, n_paths = totals.shape[1] > 1, totals.shape[-1]
    values, of_leg = np.zeros((len(group), n_paths)), np.empty((len(group), n_paths))
    for leg in legs:
        weights, factor = weights_of(leg, lives), _factor(leg, lives)
        weights = weights if by_year else weights.merged()
        n_years = weights.values.shape[-1]
        alike = joint_codes([np.zeros(len(group)), *(lives[life].curve for life in leg.alive)])
        for _, members in rows_by_code(alike):
            curves = [lives[life].survivors[lives[life].curve[members[0]]] for life in leg.alive]
            products = _products(curves, weights.shifts, n_years, n_paths)
            own = weights.values[members].reshape(len(members), -1)
            if not by_year:
                of_leg[members] = own @ products.reshape(-1, n_paths)
                continue
            for code, among in rows_by_code(group[members]):
                by_product = (own[among].T @ factor[members[among]]).reshape(products.shape)
                totals[code, :n_years] += (by_product * products).sum(axis=0)
        if not by_year:
            values += np.multiply(of_leg, factor, out=of_leg)
    if not by_year:
        add_by_group(totals[:, 0], values, group)


def add_by_group(totals: Floats, values: Floats, group: Ints) -> None:
    if (np.diff(group) == 1).all():  # each member is a group
        totals[group[0] : group[-1] + 1] += values
        return
    groups, own = np.unique(group, return_inverse=True)
    totals[groups] += sparse.csr_array((np.ones(len(own)), (own, np.arange(len(own))))) @ values


def _products(curves: list[Floats], shifts: list[tuple[int, ...]], n_years: int, n_paths: int) -> Floats:
    result = np.empty((len(shifts), n_years, n_paths))
    for place, own in zip(result, shifts, strict=True):
        parts = [curve[shift : shift + n_years] for curve, shift in zip(curves, own, strict=True)]
        if len(parts) == 2:
            np.multiply(parts[0], parts[1], out=place)
        else:
            place[:] = parts[0] if parts else 1
    return result


def _factor(leg: Leg, lives: Sequence[Life]) -> Floats:
    """By (member, path): the leg's size, given that its lives are alive now, times the chance of its condition."""
    factor = leg.size[:, None]
    for life in (*leg.alive, *leg.survived):
        factor = factor / lives[life].now
    for life in leg.survived:
        assert leg.moment is not None
        factor *= lives[life].after(leg.moment)
    return factor
