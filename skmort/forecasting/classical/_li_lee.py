"""Li and Lee's coherent forecast of several populations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.cells import whole_if_possible
from skmort._core.noise import quotient
from skmort._core.panel import Panel
from skmort._core.typing import Floats
from skmort._estimator.base import public
from skmort._estimator.summary import Summary
from skmort.forecasting._base import JUMP_OFFS, PanelRegressor, Settings
from skmort.forecasting._forecast import Forecast
from skmort.forecasting._index import reverting, walk
from skmort.forecasting.classical._family import LEE_CARTER, PopulationFit, fit_population
from skmort.forecasting.classical._labels import Terms
from skmort.forecasting.classical._surface import grid_of
from skmort.forecasting.errors._estimates import Cells, of_each_age, of_each_year
from skmort.forecasting.errors._sources import Estimation, Source
from skmort.forecasting.shocks._named import ShockYears


@dataclass(frozen=True)
class LiLeeFit:
    common: PopulationFit
    common_surface: Floats  # B K by (age, year)
    settled: bool  # whether the age effects and the common factor came to agree
    populations: list[PopulationFit]


def _fit_common_factor(panel: Panel) -> tuple[PopulationFit, Floats, bool]:
    """Lee-Carter with an age effect for each population and one b and k for all.

    Given those age effects the populations add up to one table, and given b and k the effects have a closed form.
    Plain totals would mistake a change in the mix of populations for a change in mortality.
    """
    poisson = panel.noise.has_exposure
    grids = [grid_of(panel, population, poisson) for population in range(len(panel.populations))]
    response, weight = (np.array([grid[i] for grid in grids]) for i in (0, 1))
    common = np.zeros(response.shape[1:])
    for _ in range(50):
        if poisson:
            level = np.nan_to_num((weight * response).sum(axis=-1) / (weight * np.exp(common)).sum(axis=-1))
            relative = np.maximum(np.nan_to_num(level / level.max(axis=0), nan=1.0), 1e-6)
            total = (weight * relative[..., None]).sum(axis=0)
            rate = np.nan_to_num((weight * response).sum(axis=0) / total)
        else:
            level = np.nan_to_num((weight * (response - common)).sum(axis=-1) / weight.sum(axis=-1))
            total = weight.sum(axis=0)
            rate = np.nan_to_num(np.exp((weight * (response - level[..., None])).sum(axis=0) / total))
        pooled = replace(
            panel,
            label_names=[],
            rate=rate[None],
            exposure=total[None],
            count_weight=1.0 * (total[None] > 0),
            row_weight=total[None],
        )
        fit = fit_population(pooled, 0, LEE_CARTER, poisson)
        previous, common = common, np.zeros_like(common)
        common[np.ix_(fit.ages, fit.years)] = fit.best.surface.responses.T @ fit.best.surface.indices
        if np.abs(common - previous).max() < 1e-6:
            return fit, common, True
    return fit, common, False


@public
class LiLeeRegressor(PanelRegressor[LiLeeFit]):
    """Li and Lee's model: log m = a_px + B_x K_t + b_px k_pt.

    The common index K goes on as a random walk with drift. Each population's own index k returns to 0 as an AR(1), so
    the ratios between populations settle instead of drifting apart. The common factor is fitted first, then each
    population's own: by Poisson likelihood, or for rates without any exposure by least squares on their logs.

    Parameters
    ----------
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
    common_response_, common_index_ : pandas.Series
        B by age and K by year.
    age_effect_, age_response_, period_index_ : pandas.Series
        a, b and k, by population and age or year.
    deviance_ : float
        Poisson deviance of the training rows.
    n_params_ : int
    converged_ : bool
    """

    _solution: LiLeeFit

    def __init__(
        self,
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
        self.jump_off = jump_off
        self.shock_years = shock_years
        self._set_input(age, year, age_width, year_width, population, weights)

    def _read_settings(self) -> Settings:
        self._check_options(jump_off=JUMP_OFFS)
        return Settings(4, self.jump_off)

    def _estimate(self, panel: Panel) -> LiLeeFit:
        common, surface, settled = _fit_common_factor(panel)
        poisson, populations = panel.noise.has_exposure, range(len(panel.populations))
        own = [fit_population(panel, population, LEE_CARTER, poisson, surface) for population in populations]
        return LiLeeFit(common, surface, settled, own)

    def _project(self, fit: LiLeeFit, panel: Panel, years: Floats) -> Forecast:
        shared = walk(panel.years[fit.common.years], fit.common_surface[:, fit.common.years], years)
        log_rates = []
        for own in fit.populations:
            surface = own.best.surface
            index = reverting(panel.years[own.years], surface.indices[0], years) @ surface.indices[0]
            log_rates.append(shared + own.at_all_ages(surface.age_effect[:, None] + np.outer(surface.responses, index)))
        return Forecast(np.array(log_rates), np.broadcast_to(fit.common_surface, panel.rate.shape))

    def _estimation(self, panel: Panel) -> Estimation:
        fit, cells = self._solution, self._training_cells(panel, panel.noise.has_exposure)
        weight = np.sum([own.weight for own in cells], axis=0)
        pooled = Cells(weight, quotient(np.sum([own.weight**2 * own.noise for own in cells], axis=0), weight**2))
        common = fit.common.best.surface

        def errors(population: int, years: Floats) -> list[Source]:
            own, carry = fit.populations[population], walk(panel.years, np.eye(len(panel.years)), years).T
            shared = of_each_age(pooled, common.indices.T, carry @ common.indices.T)
            shared += of_each_year(pooled, np.nan_to_num(fit.common.at_all_ages(common.responses.T)), carry)
            own_years, surface = panel.years[own.years], own.best.surface
            seen = Cells(cells[population].weight[:, own.years], cells[population].noise[:, own.years])
            fading = reverting(own_years, surface.indices[0], years)
            series = np.column_stack([np.ones(len(own_years)), surface.indices[0]])
            return [
                *(replace(source, key=("common", i)) for i, source in enumerate(shared)),
                *of_each_age(seen, series, np.column_stack([np.ones(len(years)), fading @ surface.indices[0]])),
                *of_each_year(seen, np.nan_to_num(own.at_all_ages(surface.responses.T)), fading),
            ]

        return errors

    def _record(self, fit: LiLeeFit, panel: Panel) -> None:
        common, fits = fit.common, fit.populations
        ages = pd.Index(whole_if_possible(panel.ages[common.ages]), name="age")
        years = pd.Index(whole_if_possible(panel.periods.start), name="year")
        self.common_response_ = pd.Series(common.best.surface.responses[0], ages, name="common_response", copy=True)
        self.common_index_ = pd.Series(common.best.surface.indices[0], years, name="common_index", copy=True)
        terms = Terms.fitted(panel, fits)
        self.age_effect_, self.age_response_ = terms.age_effect(), terms.age_response()
        self.period_index_ = terms.period_index()
        self.n_params_ = sum(own.n_params for own in fits) + common.n_params - len(ages)
        self._record_deviance(panel)
        converged = fit.settled and all(part.best.converged for part in (common, *fits))
        self._record_convergence(converged, "Some population has too few deaths for a factor of its own. Group ages.")

    def _summary(self) -> Summary:
        facts = self._facts() | {"parameters": self.n_params_, "Poisson deviance": self.deviance_}
        return Summary("Li-Lee", facts, self.common_response_.to_frame())
