"""How far a panel model's log rates are from the true ones. Every panel model shares this.

The sources that add up are:

- the estimates, in the training years too;
- the index: the model's period surface walks on at random, with the steps it has shown and an uncertain drift;
- a standing miss: what the model gets wrong at each age even one step ahead, beyond the noise of the deaths;
- a growing miss: its trend at each age is wrong too, and will turn;
- a shock in the last year, which may go on or end, and one that is known only from other populations.

Formulas give only the first two, which are far too small. `_calibration` measures the others.
"""

from dataclasses import dataclass

import numpy as np

from skmort._core.noise import quotient, square_root
from skmort._core.once import remembered
from skmort._core.panel import Panel
from skmort._core.typing import Floats
from skmort.forecasting._forecast import Forecast
from skmort.forecasting._index import horizon, innovations, walk_covariance
from skmort.forecasting._prior import stretch
from skmort.forecasting.errors._sources import Estimation, Separable, Source, thin_root
from skmort.forecasting.shocks._excess import Shocks

TREND_MEMORY = 5.0  # years after which a wrong slope adds as much to the miss as its random steps do
_TURN_YEARS = 25.0  # how long a wrong slope lasts
_COHERENT_AGES = 12.0  # distance at which the misses of two ages have a correlation of 1/e


@dataclass(frozen=True)
class Miss:
    """Variances by (population, age, 1), and how far populations share them."""

    within: Floats  # in the training years
    standing: Floats
    growing: Floats  # per unit of `growth_covariance`
    correlation: Floats
    caveats: list[list[str]]  # by population


@remembered
def growth_covariance(years: Floats, at: Floats) -> Floats:
    """Over `at`, of a growing miss of 1: a walk pinned at `years`, and a wrong slope that slowly rights itself."""

    def of_slope(span: Floats) -> Floats:
        scaled = np.abs(span) / _TURN_YEARS
        return _TURN_YEARS**2 * (scaled + np.expm1(-scaled))

    ahead = horizon(years, at)
    slope = of_slope(ahead[:, None]) + of_slope(ahead) - of_slope(ahead[:, None] - ahead)
    return walk_covariance(years, at, np.inf) + slope / TREND_MEMORY


def drift_years(years: Floats, intervals: str) -> float:
    """For how long a walk's drift was seen. The textbook interval takes it as known."""
    return np.inf if intervals == "random_walk" else float(np.ptp(years))


def index_source(
    panel: Panel, period: Floats, population: int, at: Floats, intervals: str = "calibrated", drift_only: bool = False
) -> Source:
    """Each past year's steps get one normal, which keeps their correlation across ages and across populations."""
    seen = panel.has_year[population]
    years, steps = panel.years[seen], np.zeros(period.shape[1:])
    steps[:, np.flatnonzero(seen)[1:]] = np.nan_to_num(innovations(years, period[population][:, seen]))
    if drift_only:
        return Separable(steps, horizon(years, at)[:, None] / np.sqrt(np.ptp(years)), key="drift")
    return Separable(steps, _walk_root(years, at, drift_years(years, intervals)), key="index")


@remembered
def _walk_root(years: Floats, at: Floats, span: float) -> Floats:
    return square_root(walk_covariance(years, at, span))


@remembered
def _growth_root(years: Floats, at: Floats) -> Floats:
    return square_root(growth_covariance(years, at))


@remembered
def _nearby_ages_root(mid_ages: Floats) -> Floats:
    ages = stretch(mid_ages)
    return thin_root(np.exp(-np.abs(ages[:, None] - ages) / _COHERENT_AGES))


@dataclass(frozen=True)
class CalibratedErrors:
    """All the sources of one forecast's errors, in the years `at`."""

    panel: Panel
    forecast: Forecast
    at: Floats
    estimation: Estimation
    miss: Miss
    shocks: Shocks | None

    def sources(self, population: int) -> list[Source]:
        panel, miss, at = self.panel, self.miss, self.at
        seen = panel.has_year[population]
        years = panel.years[seen]
        nearby, growth = _nearby_ages_root(panel.mid_ages), _growth_root(years, at)
        standing = np.where(np.isin(at, years), miss.within[population], miss.standing[population])
        # Part of a year's standing miss is a good or bad year for all nearby ages, as winters are for the old.
        common = np.interp(panel.mid_ages, [40, 80], [0.2, 0.6])[:, None]
        return [
            *self.estimation(population, at),
            index_source(panel, self.forecast.period, population, at),
            Separable(nearby * np.sqrt(miss.growing[population]), growth, key="growing", correlated=True),
            Separable(nearby, None, outer=np.sqrt(common * standing), key="standing", correlated=True),
            Separable(None, None, outer=np.sqrt((1 - common) * standing)),
            *self._stale(population),
            *([] if self.shocks is None else self.shocks.errors(population, seen, at)),
        ]

    def _stale(self, population: int) -> list[Source]:
        """What an age adds by having been last seen before the rest of its population."""
        panel, has_data = self.panel, self.panel.observed[population].any(axis=-1)
        own = panel.years[panel.last_seen[population]]
        latest = own[has_data].max()
        if (own[has_data] == latest).all():
            return []
        since_own = np.maximum(self.at - np.minimum(own, latest)[:, None], 0)
        since_latest = np.maximum(self.at - latest, 0)
        # Whatever change the model claims for the years in between may be wholly wrong.
        last_seen = panel.log_rate[population, np.arange(len(own)), panel.last_seen[population]]
        claimed = np.nan_to_num(self.forecast.log_rate[population] - last_seen[:, None])
        untested = (claimed * quotient(since_own - since_latest, since_own)) ** 2
        longer = since_own - since_latest + (since_own**2 - since_latest**2) / TREND_MEMORY
        return [
            Separable(
                None, np.ones((len(self.at), 1)), outer=np.sqrt(untested + self.miss.growing[population] * longer)
            )
        ]


def total_variance(sources: list[Source]) -> Floats:
    return np.sum([source.variance() for source in sources], axis=0)
