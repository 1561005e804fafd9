"""How far shocks raised the rates. Every forecaster's own terms leave that out, and it is added to what they give."""

from dataclasses import dataclass

import numpy as np

from skmort._core.cells import Periods
from skmort._core.noise import age_kernel, quotient
from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats
from skmort.forecasting._index import horizon, interpolate
from skmort.forecasting.errors._sources import Separable, Source

_NOTABLE, _NOTABLE_BY_CHANCE = 0.03, 0.025  # an excess, and the same times its chance
_RECURRING = 0.1  # the largest excess that intervals allow for
_MAY_LAST = 0.3  # the standard deviation of the share of an excess that never fades
_SMOOTHING_AGES = 5.0
_PRIOR_DEATHS = 50.0  # a year's excess over all ages counts as much as this many deaths at each


@dataclass(frozen=True)
class Shocks:
    """In the `periods` of the training data."""

    periods: Periods
    is_shock: Bools  # (population, year): those that are reported. Other years may have a little excess too
    excess: Floats  # (population, age, year), of log rates
    fading: float  # the share that is left a year later; 0 for named years, which end when the user says

    def at(self, years: Floats) -> Floats:
        """The excess (population, age, year) in any years."""
        period = self.periods.containing(years)
        left = fade(self.periods.middle, self.excess, years, self.fading) if self.fading else 0.0
        return np.where(period >= 0, self.excess[..., period], left)

    def taken_from(self, panel: Panel) -> Panel:
        """The panel as it would have been without the shocks."""
        return panel.raised_by(-self.at(panel.years))

    def recurring(self, years: Floats) -> Floats:
        """The part of the excess that a bad year may bring again. The rest would widen every year's interval."""
        return _RECURRING * np.tanh(self.at(years) / _RECURRING)

    def errors(self, population: int, years: Floats) -> list[Source]:
        """What is left of a shock is an average: in a later year it may be there in full, or gone. Some may stay."""
        if not self.fading:
            return []
        left = self.fading ** np.maximum(years - self.periods.middle[-1], 0)
        spreads = np.column_stack([np.sqrt(left * (1 - left)), _MAY_LAST * (1 - left)])
        return [Separable(self.excess[population, :, -1:], spreads, key="shock")]


def fade(years: Floats, excess: Floats, at: Floats, fading: float) -> Floats:
    """Carry an excess from `years`, its last axis, to others."""
    return interpolate(years, excess, at) * fading ** np.abs(horizon(years, at))


def found_shocks(panel: Panel, chance: Floats, excess: Floats, fading: float) -> Shocks:
    """A year is reported if the fit puts a notable excess down to a shock. A doubtful one must be larger."""
    deaths = panel.rate * panel.exposure
    size = np.abs(np.log(quotient(deaths.sum(axis=1), (deaths * np.exp(-excess)).sum(axis=1), 1.0)))
    return Shocks(panel.periods, (size > _NOTABLE) & (chance * size > _NOTABLE_BY_CHANCE), excess, fading)


def measure_named_shocks(panel: Panel, is_named: Bools, log_rate: Floats) -> Shocks:
    """Set the named years' deaths against those expected from `log_rate`, and smooth the ratio over age."""
    present = panel.observed & is_named & np.isfinite(log_rate)
    rate = np.exp(np.where(present, log_rate, 0))
    # Without a known exposure, each cell counts as a good many deaths.
    expected = present * (rate * panel.exposure if panel.noise.has_exposure else _PRIOR_DEATHS)
    deaths = expected * quotient(panel.rate, rate)
    overall = (deaths.sum(axis=1, keepdims=True) + 1) / (expected.sum(axis=1, keepdims=True) + 1)
    kernel = age_kernel(panel.mid_ages, np.minimum(_SMOOTHING_AGES, 1 + panel.mid_ages))
    ratio = (kernel @ deaths + _PRIOR_DEATHS * overall) / (kernel @ expected + _PRIOR_DEATHS)
    ratio *= overall * quotient(expected.sum(axis=1), (ratio * expected).sum(axis=1), 1.0)[:, None]  # keep the total
    return Shocks(panel.periods, present.sum(axis=1) > 0, np.log(ratio), 0.0)
