"""The room that the automatic model's prior leaves for shocks and lasting steps, given their chances."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from skmort._core.panel import Panel
from skmort._core.typing import Floats
from skmort.forecasting._working import Observations
from skmort.forecasting.shocks._chances import can_show_shocks, find_chances
from skmort.forecasting.shocks._levels import level_of_rates

FADING = 0.5  # the share of a shock that is expected to be left a year later
_NEGLIGIBLE = 0.06  # a chance; calm data are then fitted as if shocks did not exist
_HIDDEN = 0.3  # what is added to that if noise hides a shock of the usual size
_USUAL_SIZE = 0.05
_LIKENESS = 0.5  # the correlation between neighbouring years of a shock
_LARGE = 0.3  # the standard deviation of a jump that is certain
_MARGIN = 3.0  # what is added to that, as a multiple of its size
_ROOM = 10.0  # at even odds, a jump's variance is this many times that of an ordinary year's change
_AFTERMATH = 0.1  # the standard deviation of what a shock may leave behind, and how that shrinks each year
_AFTERMATH_FADING = 0.8
_NEAR_THE_LINE = 0.03


@dataclass(frozen=True)
class Jumps:
    """By (population, year), or by year for one population. Variances are of log rates."""

    chance: Floats  # of a shock
    shock_variance: Floats
    step_variance: Floats

    def of(self, population: int) -> "Jumps":
        return Jumps(self.chance[population], self.shock_variance[population], self.step_variance[population])

    def scaled(self, factor: Floats | float) -> "Jumps":
        return Jumps(self.chance, self.shock_variance * factor, self.step_variance * factor)

    def widened(self, other: "Jumps") -> "Jumps":
        """With room for the other's jumps too."""
        return Jumps(self.chance, self.shock_variance + other.shock_variance, self.step_variance + other.step_variance)

    def of_shocks(self, years: Floats) -> Floats:
        """One population's covariance over the years, as is the next."""
        return _of_shocks(self.shock_variance, years)

    def of_steps(self, years: Floats) -> Floats:
        is_before = 1.0 * (years[:, None] < years)  # levels are measured from that of the last year
        return is_before * self.step_variance @ is_before.T


def no_jumps(data: Observations) -> Jumps:
    return Jumps(*np.zeros((3, *data.precision.shape[::2])))


def find_jumps(panel: Panel, data: Observations) -> Jumps:
    """`data` are on the panel's years."""
    if not can_show_shocks(panel.periods):
        return no_jumps(data)
    chances = find_chances(panel.periods, *level_of_rates(panel.years, data.log_rate, data.precision))
    changes, years = chances.changes, panel.years
    # Amid much noise, every year keeps a fair chance of a shock. That is no evidence.
    negligible = _NEGLIGIBLE + _HIDDEN * changes.noise / (changes.noise + _USUAL_SIZE**2)
    shock, step = (np.maximum(own - negligible, 0) / (1 - negligible) for own in (chances.shock, chances.step))
    if not (shock.any() or step.any()):
        return replace(no_jumps(data), chance=chances.shock)

    # Mortality seldom returns to its old line at once, so the years after a shock need room even if they look calm.
    since = years[:, None] - years
    memory = np.where(since > 0, _AFTERMATH_FADING ** np.abs(since), 0)
    aftermath = _AFTERMATH * (shock[:, None, :] * memory).max(axis=-1)
    # How far each year lies above the line, if all that may be a shock is one.
    height = chances.expected(_of_shocks(np.maximum(shock * _LARGE**2, aftermath**2), years))
    # A year below the line is rather news of a better trend, unless it is surely a shock.
    is_above = special.ndtr(1 + height / _NEAR_THE_LINE)

    # Variances follow the odds against an ordinary year, so the fit shares out a jump much as the chances do.
    ordinary = np.maximum(1 - shock - step, 0)
    room = 1 / (ordinary / (_ROOM * (changes.variance + changes.noise)) + _LARGE**-2)
    in_shock = shock * np.maximum(is_above, shock) * (room + (_MARGIN * shock * height) ** 2)
    in_step = step * (room + (_MARGIN * np.insert(changes.departure, 0, 0, axis=1)) ** 2)
    return Jumps(chances.shock, np.maximum(in_shock, (aftermath * is_above) ** 2), in_step)


def _of_shocks(variance: Floats, years: Floats) -> Floats:
    spread = np.sqrt(variance)
    return spread[..., :, None] * spread[..., None, :] * _LIKENESS ** np.abs(years[:, None] - years)
