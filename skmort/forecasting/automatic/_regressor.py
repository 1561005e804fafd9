"""The forecaster with nothing to tune."""

from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import warn
from skmort._core.panel import Panel
from skmort._core.typing import Floats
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
        span = np.ptp(panel.years) + panel.periods.width[-1]
        if span < _FEWEST_YEARS and cells.years.max() > panel.years[-1] + 2 * span:
            warn(
                f"{span:g} years say little of a trend, so this forecast assumes less of one than is usual. Add years."
            )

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
        smooth, _ = project(fit, panel.years, panel.years[-1] + np.array([0, 10]))
        self.level_ = by_age(panel, np.exp(smooth[..., 0]), "level")
        self.trend_ = by_age(panel, np.diff(smooth)[..., 0] / 10, "trend")
        self._record_deviance(panel)
        self.converged_ = True

    def _summary(self) -> Summary:
        facts = self._facts() | {"Poisson deviance": self.deviance_}
        return Summary("Automatic forecast", facts, pd.concat([self.level_, self.trend_], axis=1))
