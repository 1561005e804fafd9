"""The arrays that every panel solver works on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from skmort._core.noise import HALF_A_DEATH
from skmort._core.typing import Bools, Floats, Ints


@dataclass(frozen=True)
class Panel:
    """Mortality by population, age and year. A missing cell has zeros in all four surfaces."""

    label_names: list[str]
    populations: list[tuple[str, ...]]
    ages: Floats
    widths: Floats
    years: Floats
    rate: Floats
    exposure: Floats  # ones where unknown
    count_weight: Floats
    row_weight: Floats
    has_counts: bool
    has_exposure: bool

    @cached_property
    def observed(self) -> Bools:
        return self.row_weight > 0

    @cached_property
    def log_rate(self) -> Floats:
        """Log rates, with half a death for none and 0 in missing cells."""
        half_a_death = HALF_A_DEATH / np.where(self.observed, self.exposure, HALF_A_DEATH)
        return np.log(np.where(self.rate > 0, self.rate, half_a_death))

    @cached_property
    def last_seen(self) -> Ints:
        """For each population and age, the position of its latest observed year."""
        return len(self.years) - 1 - np.argmax(self.observed[..., ::-1], axis=-1)

    @property
    def year_step(self) -> float:
        """The spacing of the years: 1 for annual data, with or without gaps, and 5 for five-year periods."""
        gaps = np.diff(self.years)
        if len(gaps) and np.allclose(gaps, np.round(gaps), rtol=0, atol=1e-9):
            return float(np.gcd.reduce(np.round(gaps).astype(int)))
        return float(gaps.min()) if len(gaps) else 1.0

    @property
    def mid_ages(self) -> Floats:
        """The middle single age of each group. An open group counts as wide as the widest closed one."""
        closed = np.isfinite(self.widths)
        return self.ages + (np.where(closed, self.widths, self.widths[closed].max(initial=1)) - 1) / 2

    def at_last_seen(self, surface: Floats) -> Floats:
        """Each population and age's value in its latest observed year."""
        return np.take_along_axis(surface, self.last_seen[..., None], axis=-1)[..., 0]

    def up_to(self, n_years: int) -> "Panel":
        """The panel as it was known after its first `n_years`."""
        return replace(
            self,
            years=self.years[:n_years],
            rate=self.rate[..., :n_years],
            exposure=self.exposure[..., :n_years],
            count_weight=self.count_weight[..., :n_years],
            row_weight=self.row_weight[..., :n_years],
        )

    def describe(self, population: int) -> str:
        """The population in words, to follow a noun in a message."""
        return f" of population {'/'.join(self.populations[population])}" if self.label_names else ""
