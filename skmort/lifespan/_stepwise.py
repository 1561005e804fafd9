"""Stepwise replacement: turn one life table into another from the youngest age up, and note each step's effect."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from skmort._core.cells import AgeGroups
from skmort._core.noise import quotient
from skmort._core.typing import Floats, Ints
from skmort.lifespan._catalogue import MEASURES, Measure
from skmort.lifespan._tables import LifeTables, Rates

_CELLS_AT_ONCE = 500_000
_SMALLEST_STEP = 1e-6  # of a rate; it shows the slope where the two sides have the same


@dataclass(frozen=True)
class Side:
    """One side's rates by (path, group), and the causes' shares of its deaths by (cause, path, group)."""

    rates: Rates
    shares: Floats | None
    until: float | None

    @cached_property
    def tables(self) -> LifeTables:
        return self.rates.tables().until(self.until)

    def by_step(self, ages: Floats) -> tuple[Floats, Floats]:
        """The rate and the causes' shares in the wider groups that start at these ages."""
        shares = np.ones((1, *self.rates.m.shape)) if self.shares is None else self.shares
        tables, first = self.tables, np.searchsorted(self.tables.groups.start, ages)
        if len(first) == len(tables.groups):
            return self.rates.m[..., : len(first)], shares[..., : len(first)]
        deaths = np.add.reduceat(tables.dx, first, axis=-1)
        by_cause = np.add.reduceat(tables.dx * shares[..., : len(tables.groups)], first, axis=-1)
        return quotient(deaths, np.add.reduceat(tables.lx * tables.lived, first, axis=-1)), quotient(by_cause, deaths)

    def raised(self, ages: Floats, rate: Floats, change: Floats) -> LifeTables:
        """With each step's `rate` changed, in proportion at all its ages."""
        step = _step_of(ages, self.rates.groups)
        return self.rates.tables(change[..., step] * quotient(self.rates.m, rate[..., step], 1.0)).until(self.until)


def contributions(measure: Measure, start: Side, end: Side, ages: Floats) -> Floats:
    """By (path, step, cause). The steps start at `ages`, and the two directions are averaged."""
    groups = _common_groups(start, end, ages if measure is MEASURES["ex"] else None)
    forward, backward = (Replacement(measure, *own, groups, ages) for own in ((start, end), (end, start)))
    by_age = (forward.effects() - backward.effects()) / 2
    # Where the sides' oldest ages had to be merged, the last step has whatever that changed.
    by_age[:, -1] += measure.of(end.tables) - measure.of(start.tables) - by_age.sum(axis=-1)
    if start.shares is None:
        return by_age[..., None]

    # Each cause has its change of rate times the slope of the measure in the rate, as in Arriaga's method. Sharing the
    # whole step in that proportion would divide by 0 where the causes cancel.
    (old_rate, old_shares), (new_rate, new_shares) = start.by_step(ages), end.by_step(ages)
    change, least = new_rate - old_rate, _SMALLEST_STEP * np.maximum(old_rate, 1e-3)
    is_slight = np.abs(change) < least
    slopes = forward.slopes(old_rate, np.where(is_slight, least, change))
    slopes += backward.slopes(new_rate, np.where(is_slight, least, -change))
    changes = new_rate * new_shares - old_rate * old_shares
    by_cause = slopes / 2 * changes
    # The little that is left comes from the ages at which people die within a group, which the other groups' rates
    # move too. It goes to the causes that changed in the group, or else to those that changed at all.
    sizes = np.abs(changes) + _SMALLEST_STEP * np.abs(changes).mean(axis=-1, keepdims=True)
    shares = quotient(sizes, sizes.sum(axis=0), 1 / len(sizes))
    return np.moveaxis(by_cause + shares * (by_age - by_cause.sum(axis=0)), 0, -1)


class Replacement:
    """One direction: the `old` side's rates give way to the `new` side's."""

    def __init__(self, measure: Measure, old: Side, new: Side, groups: AgeGroups, ages: Floats) -> None:
        self._measure, self._side, self._groups, self._ages = measure, old, groups, ages
        self._old, self._new = old.tables.merged(groups), new.tables.merged(groups)
        self._before = self._with_step_from(self._old)

    def effects(self) -> Floats:
        return np.diff(self._before, append=self._measure.of(self._new)[:, None])

    def slopes(self, rate: Floats, change: Floats) -> Floats:
        """The effect of changing only the level of each step's rate, over that change."""
        raised = self._side.raised(self._ages, rate, change).merged(self._groups)
        return (self._with_step_from(raised) - self._before) / change

    def _with_step_from(self, middle: LifeTables) -> Floats:
        """By (path, step): the measure with the new rates below the step, the old above it, and `middle` in it."""
        old, new = self._old, self._new
        if self._measure is MEASURES["ex"]:  # which is a sum over the ages, so that no mixed table is needed
            years = new.lx * new.lived
            later = np.concatenate([old.ex[:, 1:], np.zeros_like(years[:, :1])], axis=-1)
            return np.cumsum(years, axis=-1) - years + new.lx * (middle.lived + (1 - middle.qx) * later)
        side = np.sign(_step_of(self._ages, self._groups) - np.arange(len(self._ages))[:, None]) + 1
        column, n_paths = np.arange(len(self._groups)), max(_CELLS_AT_ONCE // side.size, 1)
        values = []
        for paths in (slice(first, first + n_paths) for first in range(0, len(old.qx), n_paths)):
            qx = np.stack([own.qx[paths] for own in (new, middle, old)], axis=1)[:, side, column]
            lived = np.stack([own.lived[paths] for own in (new, middle, old)], axis=1)[:, side, column]
            values.append(self._measure.of(LifeTables(self._groups, qx, lived)))
        return np.concatenate(values)


def _common_groups(start: Side, end: Side, ages: Floats | None) -> AgeGroups:
    """Those that start at `ages`; by default, the finest that both sides have."""
    first, second = start.tables.groups, end.tables.groups
    ages = np.intersect1d(first.start, second.start) if ages is None else ages
    return AgeGroups(ages, np.diff(ages, append=max(first.end[-1], second.end[-1])))


def _step_of(ages: Floats, groups: AgeGroups) -> Ints:
    return np.searchsorted(ages, groups.start, side="right") - 1
