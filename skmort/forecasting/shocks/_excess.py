"""How far shocks raised the rates. Every forecaster's own terms leave that out, and it is added to what they give."""

from dataclasses import dataclass

import numpy as np

from skmort._core.cells import Periods
from skmort._core.noise import age_kernel, quotient
from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats, Ints
from skmort.forecasting.errors._sources import Separable, Source

_NOTABLE, _NOTABLE_BY_CHANCE = 0.03, 0.022  # an excess, and the same times its chance
_RECURRING = 0.1  # the largest excess that intervals allow for
_MAY_LAST = 0.3  # the standard deviation of the share of an excess that never fades
_MAY_DIFFER = 0.5  # the standard deviation of an excess that is known only from other populations, as a share of it
_SMOOTHING_AGES = 5.0
_PRIOR_DEATHS = 50.0  # a year's excess over all ages counts as much as this many deaths at each
_RADIX = 1e5


@dataclass(frozen=True)
class Shocks:
    """In the `periods` of the training data."""

    periods: Periods
    is_shock: Bools  # (population, year): those that are reported. Other years may have a little excess too
    excess: Floats  # (population, age, year), of log rates
    fading: float  # the share that is left a year later; 0 for named years, which end when the user says

    def at(self, years: Floats) -> Floats:
        """The excess (population, age, year) in any single years."""
        return self.excess @ carry(self.periods, years, self.fading)

    def of_rows(self, population: Ints, age: Ints, periods: Periods) -> Floats:
        """The excess of rows, each over all the years of its period."""
        n_years = np.ceil(periods.width).astype(np.intp)
        row = np.repeat(np.arange(len(n_years)), n_years)
        since_start = np.arange(len(row)) - (np.cumsum(n_years) - n_years)[row]
        years, year = np.unique(periods.start[row] + since_start, return_inverse=True)
        return np.log(np.bincount(row, np.exp(self.at(years)[population[row], age[row], year])) / n_years)

    def n_params(self, panel: Panel) -> float:
        """Roughly those of a smooth curve over age, for each population's year of shock."""
        kernel = _smoothing_kernel(panel)
        return float(self.is_shock.sum() * (1 / kernel.sum(axis=1)).sum())

    def taken_from(self, panel: Panel) -> Panel:
        """The panel as it would have been without the shocks."""
        return panel.raised_by(-self.at(panel.periods.start))

    def recurring(self, panel: Panel) -> Floats:
        """The part of the excess that a bad year may bring again. The rest would widen every year's interval."""
        return _RECURRING * np.tanh(self.at(panel.periods.start) / _RECURRING)

    def errors(self, population: int, seen: Bools, years: Floats) -> list[Source]:
        """In some `years`, for a population that has the `seen` ones of the periods."""
        if not self.fading:
            return []
        excess, own_periods = self.excess[population], self.periods.take(seen)
        own = excess[:, seen]
        sources = [self._going_on(own[:, -1:], own_periods.middle[-1], years, "shock")]
        if seen.all():
            return sources
        inherited = excess - own @ carry(own_periods, self.periods.start, self.fading)
        spread = _MAY_DIFFER * inherited @ carry(self.periods, years, self.fading)
        return [
            *sources,
            self._going_on(inherited[:, -1:], self.periods.middle[-1], years, "inherited shock"),
            Separable(np.ones((len(excess), 1)), np.ones((len(years), 1)), outer=spread, key="share inherited"),
        ]

    def _going_on(self, latest: Floats, last_year: float, years: Floats, key: str) -> Source:
        """What is left of a shock is an average: in a later year it may be there in full, or gone. Some may stay."""
        left = self.fading ** np.maximum(years - last_year, 0)
        return Separable(latest, np.column_stack([np.sqrt(left * (1 - left)), _MAY_LAST * (1 - left)]), key=key)


def carry(periods: Periods, years: Floats, fading: float) -> Floats:
    """The map (period, year) of an excess to single years. It fades from the latest period that has begun by then."""
    latest = np.searchsorted(periods.start, years, side="right") - 1
    years_after = np.maximum(np.floor(years - periods.end[latest]) + 1, 0)
    return (np.arange(len(periods))[:, None] == latest) * fading**years_after


def exposure_to_weigh(panel: Panel) -> Floats:
    """The exposure; where that is unknown, the years lived in a life table of each population's mean rates."""
    if panel.noise.has_exposure:
        return panel.exposure
    width = np.where(panel.groups.is_open, 10, panel.groups.width)
    hazard = width * quotient(panel.rate.sum(axis=-1), panel.observed.sum(axis=-1))
    entering = np.exp(hazard - np.cumsum(hazard, axis=1))
    lived = entering * width * quotient(-np.expm1(-hazard), hazard, 1.0)
    return _RADIX * lived[..., None] * panel.observed


def found_shocks(panel: Panel, chance: Floats, excess: Floats, fading: float) -> Shocks:
    """A year is reported if the fit puts a notable excess down to a shock. A doubtful one must be larger."""
    deaths = panel.rate * exposure_to_weigh(panel)
    size = np.abs(np.log(quotient(deaths.sum(axis=1), (deaths * np.exp(-excess)).sum(axis=1), 1.0)))
    return Shocks(panel.periods, (size > _NOTABLE) & (chance * size > _NOTABLE_BY_CHANCE), excess, fading)


def _smoothing_kernel(panel: Panel) -> Floats:
    return age_kernel(panel.mid_ages, np.minimum(_SMOOTHING_AGES, 1 + panel.mid_ages))


def measure_named_shocks(panel: Panel, is_named: Bools, log_rate: Floats) -> Shocks:
    """Set the named years' deaths against those expected from `log_rate`, and smooth the ratio over age."""
    present = panel.observed & is_named & np.isfinite(log_rate)
    exposure = present * exposure_to_weigh(panel)
    deaths, expected = panel.rate * exposure, np.exp(np.where(present, log_rate, 0)) * exposure
    least = np.minimum(expected.sum(axis=1), 1) / 2  # for a year without deaths
    total = np.maximum(deaths.sum(axis=1), least)

    def to_total(values: Floats) -> Floats:
        return quotient(total, values.sum(axis=1), 1.0)[:, None]

    kernel = _smoothing_kernel(panel)
    shape = (kernel @ deaths + _PRIOR_DEATHS) / (kernel @ (expected * to_total(expected)) + _PRIOR_DEATHS)
    return Shocks(panel.periods, present.sum(axis=1) > 0, np.log(shape * to_total(shape * expected)), 0.0)
