"""What a rate describes: its age group, its period, its kind, and what its data tell about noise.

The input layer decides these facts once, a fitted model keeps them, and everything else reads them.
"""

from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from skmort._core.typing import Bools, Floats, Ints

OLDEST_AGE = 110  # where an open group, or an extended table, ends
AS_GOOD_AS_OPEN = 100  # so few outlive a table that ends here that their lack cannot show
_LEVELLED_OFF = 100  # above this age rates hardly rise, so an open group is like any other


class Rate(Enum):
    """What `y` holds and `predict` returns."""

    CENTRAL = "deaths per person-year"
    ONE_YEAR = "probability of dying within one year"
    WHOLE_GROUP = "probability of dying within the age group"

    @property
    def symbol(self) -> str:
        return "m" if self is Rate.CENTRAL else "q"


class Noise(Enum):
    """What `y` and its weights tell about the noise of each rate."""

    COUNTS = "deaths and exposure"
    EXPOSURE = "rates with their exposure"
    RELATIVE = "rates with weights in proportion to their exposure"
    UNKNOWN = "rates alone"

    @property
    def has_exposure(self) -> bool:
        """Whether a count likelihood can weigh the rows, which takes the exposure only up to a factor."""
        return self is not Noise.UNKNOWN

    @property
    def is_known(self) -> bool:
        """Whether the size of the noise follows from the exposure."""
        return self in (Noise.COUNTS, Noise.EXPOSURE)


@dataclass(frozen=True, eq=False)
class AgeGroups:
    """Age groups by their first age and their width, which is inf for an open one."""

    start: Floats
    width: Floats
    stated: bool = True  # by the user, rather than read off the ages and rates
    doubt: str = ""  # why a life table on these groups may be wrong
    ends: bool = False  # all die in the last group, although it is closed

    @classmethod
    def single(cls, ages: Floats) -> "AgeGroups":
        return cls(ages, np.ones(len(ages)))

    def __len__(self) -> int:
        return len(self.start)

    @property
    def is_open(self) -> Bools:
        return np.isinf(self.width)

    @property
    def end(self) -> Floats:
        """The first age beyond each group."""
        return self.start + self.width

    @property
    def is_guessed_open(self) -> bool:
        """Whether the last group was read as open, without a width and without a doubt."""
        return bool(self.is_open[-1] and not self.stated and not self.doubt)

    @property
    def holes(self) -> Bools:
        """For groups in order: which of them, bar the last, the next one does not join."""
        return np.abs(self.end[:-1] - self.start[1:]) > 1e-8 + 1e-5 * np.abs(self.start[1:])

    @property
    def middle(self) -> Floats:
        """The single age at which each group stands. For an open group that is the mean age of its members."""
        widest = self.width[~self.is_open].max(initial=1)
        middle = self.start + (np.where(self.is_open, widest, self.width) - 1) / 2
        for start in np.unique(self.start[self.spans_generations]):
            ages, shares, _ = members_of_open_group(start)
            middle[self.is_open & (self.start == start)] = shares @ ages
        return middle

    @property
    def spans_generations(self) -> Bools:
        """The open groups whose members differ too much to be taken for one age or one cohort."""
        return self.is_open & (self.start <= _LEVELLED_OFF)

    def take(self, index: Bools | Ints) -> "AgeGroups":
        return AgeGroups(self.start[index], self.width[index], self.stated, self.doubt, self.ends)

    def shifted(self, years: float) -> "AgeGroups":
        return AgeGroups(self.start + years, self.width, self.stated, self.doubt, self.ends)

    def labels(self) -> list[str]:
        """The distinct groups in words, such as 65, 70-74 and 85+."""
        spans = np.unique(np.column_stack([self.start, self.end - 1]), axis=0)
        return [f"{a:g}" if a == b else f"{a:g}+" if np.isinf(b) else f"{a:g}-{b:g}" for a, b in spans]

    def width_at(self, ages: Floats) -> Floats:
        """For groups in order: the width of the one that starts at each age, or NaN if none does."""
        position = np.searchsorted(self.start, ages).clip(max=len(self) - 1)
        return np.where(self.start[position] == ages, self.width[position], np.nan)

    def containing(self, ages: Floats) -> Ints:
        """For groups in order: the position of the one that holds each age, or -1 if none does."""
        position = np.searchsorted(self.start, ages, side="right") - 1
        return np.where(ages < self.end[position], position, -1)


def members_of_open_group(start: float) -> tuple[Floats, Floats, Floats]:
    """The single ages in an open group under a typical modern life table, their shares of it, and their leverages.

    A leverage is the change of the group's log rate with the member's. They add up to less than 1, since lower
    mortality also makes the group older.
    """
    ages = np.arange(start, max(start, OLDEST_AGE) + 0.5)
    hazard = special.expit(0.12 * (ages - 103))
    alive = np.exp(hazard / 2 - np.cumsum(hazard))
    shares = alive / alive.sum()
    still_to_live = shares[::-1].cumsum()[::-1] - shares / 2
    return ages, shares, hazard * still_to_live


@dataclass(frozen=True, eq=False)
class Periods:
    """Calendar periods by their first year and their width."""

    start: Floats
    width: Floats

    def __len__(self) -> int:
        return len(self.start)

    @property
    def middle(self) -> Floats:
        """The single year at which each period stands: 2002 for 2000-2004."""
        return self.start + (self.width - 1) / 2

    @property
    def end(self) -> Floats:
        """The first year beyond each period."""
        return self.start + self.width

    @cached_property
    def step(self) -> float:
        """For periods in order, their spacing: 1 for annual data, with or without gaps, and 5 for five-year ones."""
        usual = float(np.ceil(np.median(self.width)))
        if usual > 1 and np.diff(self._steps_of(usual)).all():  # the first and the last may be cut short
            return usual
        gaps = np.diff(self.start)
        gaps = gaps[gaps > 0]
        if not len(gaps):
            return 1.0
        if np.allclose(gaps, np.round(gaps), rtol=0, atol=1e-9):
            return float(np.gcd.reduce(np.round(gaps).astype(int)))
        return float(gaps.min())

    @cached_property
    def on_grid(self) -> Floats:
        """The middles, with those of periods cut short moved to where a whole one would have its own."""
        if np.ptp(self.width) == 0:
            return self.middle
        moved = self._typical_middle + self._steps_of(self.step) * self.step
        return moved if np.diff(moved).all() else self.middle

    def containing(self, years: Floats) -> Ints:
        """For periods in order: the position of the one that holds each year, or -1 if none does."""
        return AgeGroups(self.start, self.width).containing(years)

    def take(self, index: slice | Bools | Ints) -> "Periods":
        return Periods(self.start[index], self.width[index])

    @property
    def _typical_middle(self) -> float:
        return float(self.middle[np.argsort(self.width, kind="stable")[len(self) // 2]])

    def _steps_of(self, step: float) -> Floats:
        return np.round((self.middle - self._typical_middle) / step)


def m_from_q(q: Floats) -> Floats:
    """The central rate of a year whose deaths fall, on average, at its middle."""
    return q / (1 - np.minimum(q, 1) / 2)


def q_from_m(m: Floats) -> Floats:
    """The inverse of `m_from_q`."""
    return np.minimum(m / (1 + m / 2), 1)


def whole_if_possible(values: Floats) -> Any:
    """Ages and years read better as integers."""
    return values.astype(int) if (np.isfinite(values) & (values == np.round(values))).all() else values
