"""Lee-Carter and the age-period-cohort models."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import listing, warn
from skmort._core.panel import Panel
from skmort._core.typing import Floats
from skmort._estimator.base import public
from skmort._estimator.summary import Summary
from skmort._input.panel import population_index, without_gaps
from skmort._input.target import Target
from skmort.forecasting._base import JUMP_OFFS, PanelRegressor, Settings, by_age
from skmort.forecasting._checks import require_years, too_few_by_age, warn_of_missed_ages
from skmort.forecasting._forecast import Forecast
from skmort.forecasting.classical._family import (
    LEE_CARTER,
    PRESETS,
    RENSHAW_HABERMAN,
    PopulationFit,
    fewest_ages,
    fit_population,
    project_family,
)
from skmort.forecasting.classical._family_errors import family_errors
from skmort.forecasting.classical._surface import Specification, first_guess, grid_of
from skmort.forecasting.errors._sources import Estimation
from skmort.forecasting.shocks._named import ShockYears

_NOISY = 0.1  # the scatter of log rates
_STANDS_OUT = 2.0  # the strongest pattern's variance over the next one's
_SHAPES_LIVES = 0.1  # the sum of rates over ages below which no pattern moves a life expectancy
_INDEX_NAMES = ["level", "slope", "bend"]
_SPECIFICATIONS = {"lee_carter": LEE_CARTER, "renshaw_haberman": RENSHAW_HABERMAN, **PRESETS}


@dataclass(frozen=True)
class Member:
    """Which of the family is fitted, and how."""

    name: str
    least_squares: bool = False

    @property
    def specification(self) -> Specification:
        return _SPECIFICATIONS[self.name]


class FamilyRegressor(PanelRegressor[list[PopulationFit]]):
    """A surface of the Lee-Carter family for each population."""

    _member: Member
    _solution: list[PopulationFit]

    def _takes_logs(self, target: Target) -> bool:
        return self._member.least_squares or super()._takes_logs(target)

    def _check_panel(self, panel: Panel) -> None:
        spec = self._member.specification
        if spec.responses is None:
            require_years(panel, panel.observed.sum(axis=-1), 2, type(self).__name__)
        for population, n_ages in enumerate(panel.observed.any(axis=-1).sum(axis=-1)):
            if n_ages < fewest_ages(spec):
                raise ValueError(
                    f"There are more parameters than rows: the data{panel.describe(population)} have {n_ages} age(s), "
                    f"and this model needs {fewest_ages(spec)}. Add ages, or choose a simpler model."
                )

    def _lacks(self, panel: Panel, population: int) -> str:
        spec = self._member.specification
        deaths = panel.deaths[population].sum(axis=0)[panel.has_year[population]]
        if np.median(deaths) < 10 * fewest_ages(spec):
            return f"a typical year has {np.median(deaths):.3g} deaths, from which to tell its indices"
        return too_few_by_age(panel, population, 15 if spec.responses is None else 5) if spec.age_effect else ""

    def _estimate(self, panel: Panel, forecast_only: bool = False) -> list[PopulationFit]:
        spec, poisson = self._member.specification, panel.noise.has_exposure and not self._member.least_squares
        return [fit_population(panel, p, spec, poisson, None, forecast_only) for p in range(len(panel.populations))]

    def _refit(self, panel: Panel, years: Floats) -> Forecast:
        return self._forecast(self._estimate(panel, forecast_only=True), panel, years)

    def _project(self, fit: list[PopulationFit], panel: Panel, years: Floats) -> Forecast:
        return project_family(fit, panel, years)

    def _estimation(self, panel: Panel) -> Estimation:
        spec, fits = self._member.specification, self._solution
        cells = self._training_cells(panel, panel.noise.has_exposure and not self._member.least_squares)
        return lambda population, years: family_errors(fits[population], spec, panel, cells[population], years)

    def _record(self, fit: list[PopulationFit], panel: Panel) -> None:
        spec = self._member.specification
        if spec.age_effect:
            self.age_effect_ = age_effects(panel, fit)
        else:
            warn_of_missed_ages(panel, self._fitted(panel), self._member.name)
        if spec.responses is None:
            self.age_response_ = age_responses(panel, fit)
            _warn_of_a_weak_index(panel)
        self.period_index_ = period_indices(panel, fit)
        if spec.cohort:
            self.cohort_effect_ = _cohort_effects(panel, fit)
        self.n_params_ = sum(own.n_params for own in fit)
        self._record_deviance(panel)
        failed = [panel.describe(i) for i, own in enumerate(fit) if not own.best.converged]
        self._record_convergence(
            not failed,
            f"The likelihood{listing(failed)} kept rising as parameters grew, so it seems to have no maximum. "
            "Forecasts come from a restrained fit. If many cells have no deaths, group the ages.",
        )

    def _summarise(self, title: str, table: pd.DataFrame) -> Summary:
        facts = self._facts() | {"parameters": self.n_params_, "Poisson deviance": self.deviance_}
        return Summary(title, facts, table, [] if self.converged_ else ["The fit did not converge."])


def _warn_of_a_weak_index(panel: Panel) -> None:
    """Lee-Carter follows the strongest pattern over age and year. If noise makes one as strong, chance chooses."""
    for population in range(len(panel.populations)):
        if panel.rate[population].sum() < _SHAPES_LIVES * len(panel.years):
            continue
        whole = grid_of(panel, population, panel.noise.has_exposure)
        ages = (whole.weight * np.abs(whole.response)).any(axis=1)
        grid = whole._replace(response=whole.response[ages], weight=whole.weight[ages])
        deviation = first_guess(grid)[1]
        scale = np.sqrt((grid.weight * (grid.response if grid.poisson else 1)).mean(axis=1, keepdims=True))
        strengths = np.linalg.svd(deviation * scale, compute_uv=False) ** 2
        is_noisy = strengths[1:].sum() > _NOISY**2 * (scale**2).sum() * len(panel.years)
        if len(strengths) > 5 and is_noisy and strengths[0] < _STANDS_OUT * strengths[1]:
            warn(
                f"The data{panel.describe(population)} are too small for this LeeCarterRegressor: their trend hardly "
                "stands out from the noise, so a few deaths can move life expectancies far. Use "
                "AutoMortalityRegressor, or group the ages."
            )
            return


def age_effects(panel: Panel, fits: list[PopulationFit]) -> pd.Series:
    values = np.array([own.at_all_ages(own.best.surface.age_effect) for own in fits])
    for row, own in zip(values, fits, strict=True):
        if own.open_group is not None:
            group = own.open_group
            row[group.position] = group.leverages.sum() * row[group.position] + group.level
    return by_age(panel, values, "age_effect")


def age_responses(panel: Panel, fits: list[PopulationFit]) -> pd.Series:
    return by_age(panel, np.array([own.at_all_ages(own.best.surface.responses[0]) for own in fits]), "age_response")


def _cohort_effects(panel: Panel, fits: list[PopulationFit]) -> pd.Series:
    born = [own.cohorts.born for own in fits if own.cohorts is not None]
    cohorts = np.unique(np.concatenate(born))
    effects = np.full((len(fits), len(cohorts)), np.nan)
    for row, own, own_born in zip(effects, fits, born, strict=True):
        row[np.isin(cohorts, own_born)] = own.best.surface.cohort_effect
    return without_gaps(pd.Series(effects.ravel(), population_index(panel, cohorts, "cohort"), name="cohort_effect"))


def period_indices(panel: Panel, fits: list[PopulationFit]) -> pd.Series | pd.DataFrame:
    values = np.full((len(fits), len(panel.years), len(fits[0].best.surface.indices)), np.nan)
    for block, own in zip(values, fits, strict=True):
        block[own.years] = own.best.surface.indices.T
    index = population_index(panel, panel.periods.start, "year")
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
        self.shock_years = shock_years
        self._set_input(age, year, age_width, year_width, population, weights)

    def _read_settings(self) -> Settings:
        self._check_options(method=("poisson", "svd"), cohort=(True, False), jump_off=JUMP_OFFS)
        self._member = Member("renshaw_haberman" if self.cohort else "lee_carter", self.method == "svd")
        return Settings(5 if self.cohort else 3, self.jump_off)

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
        self.shock_years = shock_years
        self._set_input(age, year, age_width, year_width, population, weights)

    def _read_settings(self) -> Settings:
        self._check_options(model=PRESETS, jump_off=JUMP_OFFS)
        self._member = Member(self.model)
        return Settings(3, self.jump_off)

    def _summary(self) -> Summary:
        return self._summarise(f"Age-period-cohort model {self._member.name!r}", pd.DataFrame(self.period_index_))
