"""The arrays that every panel solver works on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skmort._core.cells import AgeGroups, Noise, Periods
from skmort._core.noise import HALF_A_DEATH
from skmort._core.typing import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Panel:
    """Mortality by population, age and year. A missing cell has zeros in all four surfaces."""

    label_names: list[str]
    populations: list[tuple[str, ...]]
    groups: AgeGroups
    mid_ages: Floats  # where the groups stand; stored, so that a fitted model outlasts a change of that rule
    periods: Periods
    noise: Noise
    rate: Floats
    exposure: Floats  # ones where unknown
    count_weight: Floats
    row_weight: Floats

    @property
    def ages(self) -> Floats:
        """The first age of each group."""
        return self.groups.start

    @cached_property
    def years(self) -> Floats:
        """The middle of each period."""
        return self.periods.middle

    @cached_property
    def observed(self) -> Bools:
        return self.row_weight > 0

    @cached_property
    def deaths(self) -> Floats:
        return self.rate * self.exposure

    @cached_property
    def has_year(self) -> Bools:
        """By (population, year): whether any age is observed."""
        return self.observed.sum(axis=1) > 0

    @cached_property
    def log_rate(self) -> Floats:
        """Log rates, with half a death for none and 0 in missing cells."""
        half_a_death = HALF_A_DEATH / np.where(self.observed, self.exposure, HALF_A_DEATH)
        return np.log(np.where(self.rate > 0, self.rate, half_a_death))

    @cached_property
    def last_seen(self) -> Ints:
        """For each population and age, the position of its latest observed year."""
        return len(self.years) - 1 - np.argmax(self.observed[..., ::-1], axis=-1)

    def at_last_seen(self, surface: Floats) -> Floats:
        """Each population and age's value in its latest observed year."""
        return np.take_along_axis(surface, self.last_seen[..., None], axis=-1)[..., 0]

    def in_years(self, chosen: slice | Bools | Ints) -> "Panel":
        return replace(
            self,
            periods=self.periods.take(chosen),
            rate=self.rate[..., chosen],
            exposure=self.exposure[..., chosen],
            count_weight=self.count_weight[..., chosen],
            row_weight=self.row_weight[..., chosen],
        )

    def of(self, populations: Ints) -> "Panel":
        """Some of the populations, in the years in which any of them has data."""
        chosen = replace(
            self,
            populations=[self.populations[i] for i in populations],
            rate=self.rate[populations],
            exposure=self.exposure[populations],
            count_weight=self.count_weight[populations],
            row_weight=self.row_weight[populations],
        )
        return chosen.in_years(np.flatnonzero(chosen.observed.any(axis=(0, 1))))

    def only(self, kept: Bools) -> "Panel":
        """The panel with all cells missing but the `kept` ones."""
        if kept.all():
            return self
        return replace(
            self,
            rate=self.rate * kept,
            exposure=self.exposure * kept,
            count_weight=self.count_weight * kept,
            row_weight=self.row_weight * kept,
        )

    def raised_by(self, log_factor: Floats) -> "Panel":
        return replace(self, rate=self.rate * np.exp(log_factor))

    def describe(self, population: int) -> str:
        """The population in words, to follow a noun in a message."""
        return f" of population {'/'.join(self.populations[population])}" if self.label_names else ""
