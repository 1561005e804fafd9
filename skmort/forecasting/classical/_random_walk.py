"""The naive baseline."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmort._core.noise import quotient, sampling_variance
from skmort._core.panel import Panel
from skmort._core.typing import Floats
from skmort._estimator.base import public
from skmort._estimator.summary import Summary
from skmort._input.target import Target
from skmort.forecasting._base import PanelRegressor, Settings, by_age
from skmort.forecasting._forecast import Forecast, common_movement
from skmort.forecasting._index import drift, horizon, interpolate
from skmort.forecasting._working import observe
from skmort.forecasting.errors._sources import Estimation, Separable
from skmort.forecasting.shocks._named import ShockYears


@dataclass(frozen=True)
class Walks:
    log_rate: Floats  # by (population, age, year), with missing cells filled in
    drift: Floats


@public
class RandomWalkRegressor(PanelRegressor[Walks]):
    """The baseline to beat: each age's log rate goes on from its last value, at its own average pace.

    A cell without deaths counts as half a death.

    Parameters
    ----------
    drift : bool, default=True
        If False, the last rates are simply carried forward.
    shock_years : list of years, "auto" or None, default=None
        Years such as those of a pandemic, which set neither the trend nor the start of the forecast. Named years are
        left out of the fit. "auto" finds shocks and lets them fade. None takes every year as it is, and warns if the
        first or last is plainly a shock.
    age, year, age_width, year_width : str or int
        Columns of `X`. The widths are optional.
    population : "auto", list of columns or None, default="auto"
        "auto" means the non-numeric columns.
    weights : {"auto", "exposure", "relative", "plain"}, default="auto"
        What the `sample_weight` of rates is: their exposure, in proportion to it, or unrelated to it.

    Attributes
    ----------
    shock_years_ : pandas.Index
        The (population and) years that were taken as shocks.
    drift_ : pandas.Series
        The yearly change of the log rate, by population and age.
    """

    _drifts: bool
    _solution: Walks

    def __init__(
        self,
        drift: bool = True,
        *,
        shock_years: ShockYears = None,
        age: str | int = "age",
        year: str | int = "year",
        age_width: str | int | None = "age_width",
        year_width: str | int | None = "year_width",
        population: Any = "auto",
        weights: str = "auto",
    ) -> None:
        self.drift = drift
        self.shock_years = shock_years
        self._set_input(age, year, age_width, year_width, population, weights)

    def _read_settings(self) -> Settings:
        self._check_options(drift=(True, False))
        self._drifts = bool(self.drift)
        return Settings(fewest_years=2)

    def _takes_logs(self, target: Target) -> bool:
        return True

    def _estimate(self, panel: Panel) -> Walks:
        filled, pace = panel.log_rate.copy(), drift(panel.years, panel.log_rate) * self._drifts
        for cell in map(tuple, np.argwhere(~panel.observed.all(axis=-1))):
            seen = panel.observed[cell]
            years, known = panel.years[seen], panel.log_rate[cell][seen]
            pace[cell] = drift(years, known) * self._drifts if seen.any() else np.nan
            filled[cell] = _carry(years, known, pace[cell], panel.years) if seen.any() else np.nan
        return Walks(filled, pace)

    def _project(self, fit: Walks, panel: Panel, years: Floats) -> Forecast:
        # A single age's steps are mostly noise, which does not add up over the years; only their common part does.
        return Forecast(_carry(panel.years, fit.log_rate, fit.drift, years), common_movement(panel, fit.log_rate))

    def _estimation(self, panel: Panel) -> Estimation:
        """Each fitted rate is one observation, with all its noise."""
        if panel.noise.has_exposure:
            noise = sampling_variance(np.exp(np.nan_to_num(self._solution.log_rate)) * panel.exposure)
        else:
            noise = quotient(1.0, observe(panel).precision)
        # A missing cell is filled in from others, so it is as noisy as they are.
        typical = quotient((noise * panel.observed).sum(axis=-1), panel.observed.sum(axis=-1))
        errors, each_year = np.sqrt(np.where(panel.observed, noise, typical[..., None])), np.eye(len(panel.years))
        pace = drift(panel.years, each_year) * self._drifts
        return lambda population, years: [
            Separable(None, _carry(panel.years, each_year, pace, years).T, inner=errors[population])
        ]

    def _record(self, fit: Walks, panel: Panel) -> None:
        self.drift_ = by_age(panel, fit.drift, "drift")
        self.converged_ = True

    def _summary(self) -> Summary:
        return Summary("Random walk at each age", self._facts(), self.drift_.to_frame())


def _carry(years: Floats, log_rate: Floats, pace: Floats, at: Floats) -> Floats:
    return interpolate(years, log_rate, at) + np.multiply.outer(pace, horizon(years, at))
