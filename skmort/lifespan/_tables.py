"""Many life tables at once, as the measures read them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skmort._core.cells import AgeGroups
from skmort._core.noise import quotient
from skmort._core.single_ages import members_of, split
from skmort._core.survival import survival
from skmort._core.typing import Floats
from skmort._input.last_group import VERY_OLD


@dataclass(frozen=True)
class LifeTables:
    """The ages are on the last axis, and one person enters the first. An open group has a constant hazard."""

    groups: AgeGroups
    qx: Floats
    lived: Floats  # in each group, by each who enters it

    @cached_property
    def lx(self) -> Floats:
        result = np.ones_like(self.qx)
        np.cumprod(1 - self.qx[..., :-1], axis=-1, out=result[..., 1:])
        return result

    @cached_property
    def dx(self) -> Floats:
        return self.lx * self.qx

    @cached_property
    def ex(self) -> Floats:
        """Up to the end of the table."""
        return quotient(np.cumsum((self.lx * self.lived)[..., ::-1], axis=-1)[..., ::-1], self.lx)

    @cached_property
    def ax(self) -> Floats:
        """The years lived in each group by those who die in it."""
        width = np.where(self.groups.is_open, 0, self.groups.width)
        by_the_dead = self.lived - width * (1 - self.qx)
        return np.where(self.qx > 1e-9, by_the_dead / np.maximum(self.qx, 1e-9), width / 2)

    def until(self, age: float | None) -> "LifeTables":
        """Without the ages from this one on. It starts a group, or lies in the last."""
        if age is None:
            return self
        kept = self.groups.start < age
        groups, qx, lived = self.groups.take(kept), self.qx[..., kept], self.lived[..., kept]
        if not groups.is_open[-1]:
            return LifeTables(groups, qx, lived)
        years = age - groups.start[-1]
        qx[..., -1] = -np.expm1(-years / lived[..., -1])
        lived[..., -1] *= qx[..., -1]
        return LifeTables(AgeGroups(groups.start, np.append(groups.width[:-1], years)), qx, lived)

    def merged(self, groups: AgeGroups) -> "LifeTables":
        """In wider groups, which leaves survivors and life expectancies as they are."""
        if len(groups) == len(self.groups):
            return LifeTables(groups, self.qx, self.lived)
        first = np.searchsorted(self.groups.start, groups.start)
        entering = self.lx[..., first]
        qx = 1 - np.multiply.reduceat(1 - self.qx, first, axis=-1)
        return LifeTables(groups, qx, quotient(np.add.reduceat(self.lx * self.lived, first, axis=-1), entering))


@dataclass(frozen=True)
class Rates:
    """Central rates, from which to make life tables."""

    groups: AgeGroups
    m: Floats
    sex: str | None
    last_width: float  # of the last group, which may be closed although all die in it
    lateness: Floats | None = None  # of the deaths within wide groups

    def tables(self, added: Floats | None = None) -> LifeTables:
        """Rates that are `added` leave the shape of mortality within each group as it is."""
        m = self.m if added is None else self.m + added
        groups = AgeGroups(self.groups.start, np.append(self.groups.width[:-1], self.last_width))
        return LifeTables(groups, *survival(self.groups, m, self.sex, self.lateness))

    def of_one_period(self) -> "Rates":
        return replace(self, m=self.m[:, 0], lateness=None if self.lateness is None else self.lateness[:, 0])

    def from_age(self, age: float) -> "Rates":
        """For single ages. In an open group, whose hazard is constant, any age is like its first."""
        first = int(np.searchsorted(self.groups.start, age, side="right")) - 1
        groups = AgeGroups(np.append(age, self.groups.start[first + 1 :]), self.groups.width[first:])
        return Rates(groups, self.m[..., first:], self.sex, self.last_width)

    def in_single_ages(self, splits_open_group: bool) -> "Rates":
        """A very old open group stays whole, since its hazard is nearly constant."""
        groups, is_open = self.groups, self.groups.is_open[-1]
        keeps_last = is_open and not (splits_open_group and np.isinf(self.last_width) and groups.start[-1] < VERY_OLD)
        n_split = len(groups) - keeps_last
        parts = groups.take(np.arange(n_split))
        if (parts.width == 1).all():
            return self
        single = split(parts, self.m[..., :n_split].reshape(-1, n_split)).reshape(*self.m.shape[:-1], -1)
        ages = np.append(members_of(parts)[1], groups.start[n_split:])
        whole = AgeGroups(ages, np.append(np.ones(len(ages) - 1), np.inf if is_open else 1))
        m = np.concatenate([single, self.m[..., n_split:]], axis=-1)
        return Rates(whole, m, self.sex, self.last_width if is_open else 1)
