"""The forecaster with nothing to tune."""

from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import listing
from skmort._core.panel import Panel
from skmort._core.typing import Floats
from skmort._estimator.base import public
from skmort._estimator.summary import Summary
from skmort._input.panel import population_index
from skmort.forecasting._base import PanelRegressor, by_age
from skmort.forecasting._process import Posterior, fit_process, project_process
from skmort.forecasting._uncertainty import Forecast, common_movement

_OWN_SHARE = 0.6  # of a large population's forecast change; the rest is the mean change of all populations
_SMALL_POPULATION = 200.0  # deaths a year at which a population's own trend is trusted half as much


@public
class AutoMortalityRegressor(PanelRegressor[Posterior]):
    """skmort's most accurate forecaster, with nothing to tune.

    Each population's log rates are a smooth age curve, plus movements that are smooth over age (a lasting trend,
    changes of pace that die away, and one-year blips), plus a cohort effect. Cells count by their deaths, and a year
    far out of line, such as 2020, is taken as a blip. Forecast changes are drawn toward the mean of all populations,
    so fit related populations together.

    Parameters
    ----------
    age, year, age_width, year_width : str or int
        Columns of `X`. The widths are optional.
    population : "auto", list of columns or None, default="auto"
        "auto" means the non-numeric columns.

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

    def __init__(
        self,
        *,
        age: str | int = "age",
        year: str | int = "year",
        age_width: str | int | None = "age_width",
        year_width: str | int | None = "year_width",
        population: Any = "auto",
    ) -> None:
        self._set_columns(age, year, age_width, year_width, population)

    def _check_panel(self, panel: Panel) -> None:
        """The priors fill in for thin ages, so any panel will do."""

    def _estimate(self, panel: Panel) -> Posterior:
        return fit_process(panel)

    def _project(self, fit: Posterior, panel: Panel, years: Floats) -> Forecast:
        smooth, rough = self._parts(fit, panel, np.concatenate([years, panel.years]))
        return Forecast((smooth + rough)[..., : len(years)], common_movement(panel, smooth[..., len(years) :]))

    def _parts(self, fit: Posterior, panel: Panel, years: Floats) -> tuple[Floats, Floats]:
        at = np.append(years, panel.years[-1])
        smooth, rough = np.array([project_process(fit.basis, own, panel, at) for own in fit.populations]).swapaxes(0, 1)
        change = (smooth - smooth[..., -1:]) * (at > panel.years[-1])
        information = np.array([own.information for own in fit.populations])[:, None, None]
        trust = information / (information + _SMALL_POPULATION) * np.isfinite(change)
        mean_change = (trust * np.nan_to_num(change)).sum(axis=0) / trust.sum(axis=0)
        smooth = smooth + (1 - _OWN_SHARE * trust) * (mean_change - change)
        return smooth[..., :-1], rough[..., :-1]

    def _record(self, fit: Posterior, panel: Panel) -> None:
        smooth, _ = self._parts(fit, panel, panel.years[-1] + np.array([0, 10]))
        self.level_ = by_age(panel, np.exp(smooth[..., 0]), "level")
        self.trend_ = by_age(panel, np.diff(smooth)[..., 0] / 10, "trend")
        shocks = np.concatenate([own.shock for own in fit.populations])
        self.shock_years_ = population_index(panel, panel.periods.start, "year")[shocks > 0]
        self._record_deviance(panel)
        self.converged_ = True

    def _summary(self) -> Summary:
        shocks = sorted(set(self.shock_years_.get_level_values("year")), reverse=True)
        notes = [f"Taken as shocks that do not last: {listing(shocks)}."] if shocks else []
        facts = self._facts() | {"Poisson deviance": self.deviance_}
        return Summary("Automatic forecast", facts, pd.concat([self.level_, self.trend_], axis=1), notes)
