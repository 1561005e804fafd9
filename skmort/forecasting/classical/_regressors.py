"""Lee-Carter and the age-period-cohort models."""

from typing import Any

import pandas as pd

from skmort._estimator.base import public
from skmort._estimator.summary import Summary
from skmort.forecasting._base import INTERVALS, JUMP_OFFS, Settings
from skmort.forecasting.classical._base import FamilyRegressor, Member
from skmort.forecasting.classical._family import PRESETS
from skmort.forecasting.shocks._named import ShockYears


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
    intervals : {"calibrated", "random_walk", "random_walk_and_drift"}, default="calibrated"
        What prediction intervals and paths hold. "calibrated" includes what the model has missed in its own past.
        "random_walk" is the textbook interval: the steps of the period indices alone, as StMoMo gives it for models
        without a cohort effect. The last adds the error of their drift. Those two are much too narrow, and hold Poisson
        noise only given `exposure`.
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
    age_effect_, age_response_, period_index_, cohort_effect_ : pandas.Series
        a, b, k and g, by population and age, year or year of birth. b sums to 1 and k to 0.
    age_effect_se_, age_response_se_, period_index_se_, cohort_effect_se_ : pandas.Series
        Their standard errors, which allow for overdispersion.
    deviance_ : float
        Poisson deviance of the training rows.
    log_likelihood_, aic_, bic_ : float
        Poisson, as in StMoMo; for rates without any exposure, normal on their logs.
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
        intervals: str = "calibrated",
        shock_years: ShockYears = None,
        age: str | int = "age",
        year: str | int = "year",
        age_width: str | int | None = "age_width",
        year_width: str | int | None = "year_width",
        population: Any = "auto",
        weights: str = "auto",
    ) -> None:
        self.method = method
        self.cohort = cohort
        self.jump_off = jump_off
        self.intervals = intervals
        self.shock_years = shock_years
        self._set_input(age, year, age_width, year_width, population, weights)

    def _read_settings(self) -> Settings:
        self._check_options(method=("poisson", "svd"), cohort=(True, False), jump_off=JUMP_OFFS, intervals=INTERVALS)
        self._member = Member("renshaw_haberman" if self.cohort else "lee_carter", self.method == "svd")
        return Settings(5 if self.cohort else 3, self.jump_off, self.intervals)

    def _summary(self) -> Summary:
        title = "Renshaw-Haberman" if self._member.specification.cohort else "Lee-Carter"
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
    intervals : {"calibrated", "random_walk", "random_walk_and_drift"}, default="calibrated"
        What prediction intervals and paths hold. "calibrated" includes what the model has missed in its own past.
        "random_walk" is the textbook interval: the steps of the period indices alone, as StMoMo gives it for models
        without a cohort effect. The last adds the error of their drift. Those two are much too narrow, and hold Poisson
        noise only given `exposure`.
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
    age_effect_, cohort_effect_ : pandas.Series
        Where the model has them. The cohort effect holds no trend that the other terms can carry.
    period_index_ : pandas.Series, or DataFrame with `level`, `slope` and `bend` for k1, k2 and k3
    age_effect_se_, period_index_se_, cohort_effect_se_ : pandas.Series or DataFrame
        Their standard errors, which allow for overdispersion.
    deviance_ : float
        Poisson deviance of the training rows.
    log_likelihood_, aic_, bic_ : float
        Poisson, as in StMoMo; for rates without any exposure, normal on their logs.
    n_params_ : int
        Free parameters.
    converged_ : bool
    """

    def __init__(
        self,
        model: str = "apc",
        jump_off: str = "fitted",
        *,
        intervals: str = "calibrated",
        shock_years: ShockYears = None,
        age: str | int = "age",
        year: str | int = "year",
        age_width: str | int | None = "age_width",
        year_width: str | int | None = "year_width",
        population: Any = "auto",
        weights: str = "auto",
    ) -> None:
        self.model = model
        self.jump_off = jump_off
        self.intervals = intervals
        self.shock_years = shock_years
        self._set_input(age, year, age_width, year_width, population, weights)

    def _read_settings(self) -> Settings:
        self._check_options(model=PRESETS, jump_off=JUMP_OFFS, intervals=INTERVALS)
        self._member = Member(self.model)
        return Settings(3, self.jump_off, self.intervals)

    def _summary(self) -> Summary:
        return self._summarise(f"Age-period-cohort model {self._member.name!r}", pd.DataFrame(self.period_index_))
