"""The forecaster with nothing to tune."""

from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import warn
from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats
from skmort._estimator.base import public
from skmort._estimator.summary import Summary
from skmort._input.panel import Cells
from skmort.forecasting._base import PanelRegressor, Settings, by_age
from skmort.forecasting._forecast import Forecast, common_movement
from skmort.forecasting.automatic._posterior import Posterior, Process, project
from skmort.forecasting.errors._calibration import Turns
from skmort.forecasting.errors._sources import Estimation
from skmort.forecasting.shocks._excess import Shocks
from skmort.forecasting.shocks._named import ShockYears, is_auto

_FEWEST_DEATHS = 100
_FEWEST_YEARS = 5
_YEARS_TO_TELL_SHOCKS = 10  # with fewer, a shock or mere noise may pass for a trend
_USUAL_TRENDS = (-0.035, 0.002)  # the range of the yearly change, as a mean over the ages


@public
class AutoMortalityRegressor(PanelRegressor[Posterior]):
    """skmort's most accurate forecaster, with nothing to tune.

    Log rates are a smooth age curve, plus movements that are smooth over age (a lasting trend, changes of pace that
    die away, and one-year blips), plus a cohort effect. Cells count by their deaths, and years far out of line, such
    as 2020-22, are taken as a shock that fades. Populations share all of these as far as their data agree, so a small
    area borrows from the rest. Fit related populations together.

    Parameters
    ----------
    shock_years : list of years, "auto" or None, default="auto"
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
    level_ : pandas.Series
        The underlying rate in the last training year, by population and age.
    trend_ : pandas.Series
        The forecast yearly change of its log over the next ten years.
    shock_years_ : pandas.Index
        The (population and) years that were taken as shocks.
    deviance_ : float
        Poisson deviance of the training rows.
    """

    _solution: Posterior
    _seeks_shocks: bool
    # It follows the recent pace. So a slow turn surprises it less, and a swing that ends misleads it more.
    _turns = Turns(0.002, 0.001, per_swing=0.8)
    _has_smooth_errors = True
    _remedy_for_small_data = (
        "Fit a larger, related population with it, or use ParametricLawRegressor('gompertz') on adults."
    )

    def __init__(
        self,
        *,
        shock_years: ShockYears = "auto",
        age: str | int = "age",
        year: str | int = "year",
        age_width: str | int | None = "age_width",
        year_width: str | int | None = "year_width",
        population: Any = "auto",
        weights: str = "auto",
    ) -> None:
        self.shock_years = shock_years
        self._set_input(age, year, age_width, year_width, population, weights)

    def _read_settings(self) -> Settings:
        self._seeks_shocks = is_auto(self.shock_years)
        return Settings()

    def _check_panel(self, panel: Panel) -> None:
        """The priors fill in for thin ages, so any panel will do."""

    def _lacks(self, panel: Panel, population: int) -> str:
        deaths = np.vdot(panel.rate, panel.exposure)  # it borrows from all the others
        return f"there are only {deaths:.3g} deaths in all" if deaths < _FEWEST_DEATHS else ""

    def _warn_of_the_horizon(self, panel: Panel, cells: Cells, forecast: Forecast) -> None:
        family = self._solution.family
        for population in np.unique(cells.population).tolist():
            kin = [population] if family[population] < 0 else family == family[population]
            periods = panel.periods.take(np.flatnonzero(panel.has_year[kin].any(axis=0)))
            span = periods.end[-1] - periods.start[0]
            if span >= _YEARS_TO_TELL_SHOCKS:
                continue
            ahead = cells.years[cells.year[cells.population == population]].max() - periods.middle[-1]
            if ahead > 2 * span and (span < _FEWEST_YEARS or self._has_odd_trend(panel)[population]):
                warn(
                    f"{span:g} years say little of a trend, so this forecast{panel.describe(population)} may be far "
                    "off. Add years, or fit it with a related population that has those years and earlier ones."
                )
                return

    def _has_odd_trend(self, panel: Panel) -> Bools:
        """By population."""
        trend = self._once.get("trend", lambda: np.nanmean(_level_and_trend(self._solution, panel)[1], axis=1))
        return (trend < _USUAL_TRENDS[0]) | (trend > _USUAL_TRENDS[1])

    def _estimate(self, panel: Panel) -> Posterior:
        return Process(panel, self._seeks_shocks).mean()[0]

    def _estimate_with_shocks(self, panel: Panel) -> tuple[Posterior, Shocks | None]:
        return Process(panel, seeks_shocks=True).mean()

    def _project(self, fit: Posterior, panel: Panel, years: Floats) -> Forecast:
        distinct, position = np.unique(np.concatenate([years, panel.years]), return_inverse=True)
        smooth, rough = project(fit, panel.years, distinct)
        asked, fitted = np.split(position, [len(years)])
        return Forecast((smooth + rough)[..., asked], common_movement(panel, smooth[..., fitted]))

    def _estimation(self, panel: Panel) -> Estimation:
        return Process(panel, seeks_shocks=False).errors

    def _estimates_with_shocks(self, panel: Panel) -> Estimation:
        return self._once.get("with shocks", lambda: Process(self._training.to_fit, self._seeks_shocks).errors)

    def _record(self, fit: Posterior, panel: Panel) -> None:
        level, trend = _level_and_trend(fit, panel)
        self.level_ = by_age(panel, level, "level")
        self.trend_ = by_age(panel, trend, "trend")
        self._record_deviance(panel)
        self.converged_ = True

    def _summary(self) -> Summary:
        facts = self._facts() | {"Poisson deviance": self.deviance_}
        return Summary("Automatic forecast", facts, pd.concat([self.level_, self.trend_], axis=1))


def _level_and_trend(fit: Posterior, panel: Panel) -> tuple[Floats, Floats]:
    """By (population, age): the underlying rate in the last year, and the yearly change of its log in the next ten."""
    smooth, _ = project(fit, panel.years, panel.years[-1] + np.array([0, 10]))
    return np.exp(smooth[..., 0]), np.diff(smooth)[..., 0] / 10
