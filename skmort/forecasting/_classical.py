"""Lee-Carter and the age-period-cohort models."""

from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import listing
from skmort._core.panel import Panel
from skmort._core.typing import Floats, State
from skmort._estimator.base import public
from skmort._estimator.summary import Summary
from skmort._input.panel import population_index, without_gaps
from skmort._input.target import Target
from skmort.forecasting._base import PanelRegressor, by_age, require_years
from skmort.forecasting._family import (
    LEE_CARTER,
    PRESETS,
    RENSHAW_HABERMAN,
    at_all_ages,
    fit_population,
    project_family,
)
from skmort.forecasting._surface import Specification
from skmort.forecasting._uncertainty import Forecast

_INDEX_NAMES = ["level", "slope", "bend"]


class FamilyRegressor(PanelRegressor):
    """A surface of the Lee-Carter family for each population."""

    def _specification(self) -> Specification:
        raise NotImplementedError

    def _check_panel(self, panel: Panel) -> None:
        spec = self._specification()
        if spec.responses is None:
            require_years(panel, panel.observed.sum(axis=-1), 2, type(self).__name__)
        needed = (1 if spec.responses is None else len(spec.responses(panel.ages))) + spec.cohort
        for population, n_ages in enumerate(panel.observed.any(axis=-1).sum(axis=-1)):
            if n_ages <= needed and (spec.cohort or n_ages < needed):
                raise ValueError(
                    f"There are more parameters than rows: the data{panel.describe(population)} have {n_ages} age(s), "
                    f"and this model needs {needed + spec.cohort}. Add ages, or choose a simpler model."
                )

    def _estimate(self, panel: Panel, forecast_only: bool = False) -> State:
        spec, populations = self._specification(), range(len(panel.populations))
        poisson = panel.has_exposure and self._settings.get("method") != "svd"
        return {"populations": [fit_population(panel, p, spec, poisson, None, forecast_only) for p in populations]}

    def _refit(self, panel: Panel, years: Floats) -> Forecast:
        return self._forecast(self._estimate(panel, forecast_only=True), panel, years)

    def _project(self, fit: State, panel: Panel, years: Floats) -> Forecast:
        return project_family(fit["populations"], panel, years)

    def _record(self, fit: State, panel: Panel) -> None:
        fits, spec = fit["populations"], self._specification()
        if spec.age_effect:
            self.age_effect_ = age_series(panel, fits, "age_effect", "age_effect")
        if spec.responses is None:
            self.age_response_ = age_series(panel, fits, "responses", "age_response")
        self.period_index_ = period_indices(panel, fits)
        if spec.cohort:
            cohorts = np.unique(np.concatenate([own["cohorts"] for own in fits]))
            effects = np.full((len(fits), len(cohorts)), np.nan)
            for row, own in zip(effects, fits, strict=True):
                row[np.isin(cohorts, own["cohorts"])] = own["cohort_effect"]
            index = population_index(panel, cohorts, "cohort")
            self.cohort_effect_ = without_gaps(pd.Series(effects.ravel(), index, name="cohort_effect"))
        self.n_params_ = sum(own["n_params"] for own in fits)
        self._record_deviance(panel)
        failed = [panel.describe(i) for i, own in enumerate(fits) if not own["converged"]]
        self._record_convergence(
            not failed,
            f"The likelihood{listing(failed)} kept rising as parameters grew, so it seems to have no maximum. "
            "Forecasts come from a restrained fit. If many cells have no deaths, group the ages.",
        )

    def _summarise(self, title: str, table: pd.DataFrame) -> Summary:
        facts = self._facts() | {"parameters": self.n_params_, "Poisson deviance": self.deviance_}
        return Summary(title, facts, table, [] if self.converged_ else ["The fit did not converge."])


def age_series(panel: Panel, fits: list[State], key: str, name: str) -> pd.Series:
    return by_age(panel, np.array([at_all_ages(own, own[key].ravel()) for own in fits]), name)


def period_indices(panel: Panel, fits: list[State]) -> pd.Series | pd.DataFrame:
    values = np.full((len(fits), len(panel.years), len(fits[0]["indices"])), np.nan)
    for block, own in zip(values, fits, strict=True):
        block[own["years"]] = own["indices"].T
    index = population_index(panel, panel.years, "year")
    if values.shape[2] == 1:
        return without_gaps(pd.Series(values.ravel(), index, name="period_index"))
    return without_gaps(pd.DataFrame(values.reshape(len(index), -1), index, _INDEX_NAMES[: values.shape[2]]))


@public
class LeeCarterRegressor(FamilyRegressor):
    """Lee-Carter for each population: log m = a_x + b_x k_t, with k_t a random walk with drift.

    Parameters
    ----------
    method : {"poisson", "svd"}, default="poisson"
        Poisson maximum likelihood, or least squares on log rates, which on a complete panel is the singular value
        decomposition (k_t is not re-fitted to total deaths). Rates without any exposure always get least squares.
    cohort : bool, default=False
        Add g_(t-x): Renshaw and Haberman's model with a unit cohort loading. Its likelihood often has no maximum, as
        k and g take on ever larger opposite trends. Forecasts keep Lee-Carter's b and restrain g.
    jump_off : {"fitted", "observed"}, default="fitted"
        Forecast on from the fitted or from the last observed rates.
    age, year, age_width : str or int
        Columns of `X`. The width is optional.
    population : "auto", list of columns or None, default="auto"
        "auto" means the non-numeric columns.

    Attributes
    ----------
    age_effect_, age_response_, period_index_, cohort_effect_ : pandas.Series
        a, b, k and g, by population and age, year or year of birth. b sums to 1 and k to 0.
    deviance_ : float
        Poisson deviance of the training rows.
    n_params_ : int
        Free parameters.
    converged_ : bool
    """

    def __init__(
        self,
        method: str = "poisson",
        cohort: bool = False,
        jump_off: str = "fitted",
        *,
        age: str | int = "age",
        year: str | int = "year",
        age_width: str | int | None = "age_width",
        population: Any = "auto",
    ) -> None:
        self.method = method
        self.cohort = cohort
        self.jump_off = jump_off
        self._set_columns(age, year, age_width, population)

    def _check_settings(self) -> None:
        self._check_options(method=("poisson", "svd"), cohort=(True, False))

    def _takes_logs(self, target: Target) -> bool:
        return self.method == "svd" or super()._takes_logs(target)

    def _fewest_years(self) -> int:
        return 5 if self._settings["cohort"] else 3

    def _specification(self) -> Specification:
        return RENSHAW_HABERMAN if self._settings["cohort"] else LEE_CARTER

    def _summary(self) -> Summary:
        title = "Renshaw-Haberman" if self._settings["cohort"] else "Lee-Carter"
        return self._summarise(title, pd.concat([self.age_effect_, self.age_response_], axis=1))


@public
class AgePeriodCohortRegressor(FamilyRegressor):
    """Age-period-cohort models for each population, by Poisson maximum likelihood with a log link.

    The period indices go on as a random walk with drift, and new cohorts keep the last cohort's effect. Forecasts come
    from a second fit that restrains the cohort effect. Rates without any exposure get least squares on their logs.

    Parameters
    ----------
    model : {"apc", "cbd", "m6", "m7", "plat"}, default="apc"
        With u the age less its mean, log m is a_x + k1 + g ("apc"); k1 + u k2 ("cbd"); the same + g ("m6");
        k1 + u k2 + (u² - mean u²) k3 + g ("m7"); or a_x + k1 - u k2 + max(-u, 0) k3 + g ("plat"). The three without
        a_x suit ages from about 55 only.
    jump_off : {"fitted", "observed"}, default="fitted"
        Forecast on from the fitted or from the last observed rates.
    age, year, age_width : str or int
        Columns of `X`. The width is optional.
    population : "auto", list of columns or None, default="auto"
        "auto" means the non-numeric columns.

    Attributes
    ----------
    age_effect_, cohort_effect_ : pandas.Series
        Where the model has them. The cohort effect holds no trend that the other terms can carry.
    period_index_ : pandas.Series, or DataFrame with `level`, `slope` and `bend` for k1, k2 and k3
    deviance_ : float
        Poisson deviance of the training rows.
    n_params_ : int
        Free parameters.
    converged_ : bool
    """

    def __init__(
        self,
        model: str = "apc",
        jump_off: str = "fitted",
        *,
        age: str | int = "age",
        year: str | int = "year",
        age_width: str | int | None = "age_width",
        population: Any = "auto",
    ) -> None:
        self.model = model
        self.jump_off = jump_off
        self._set_columns(age, year, age_width, population)

    def _check_settings(self) -> None:
        self._check_options(model=PRESETS)

    def _specification(self) -> Specification:
        return PRESETS[self._settings["model"]]

    def _summary(self) -> Summary:
        return self._summarise(f"Age-period-cohort model {self._settings['model']!r}", pd.DataFrame(self.period_index_))
