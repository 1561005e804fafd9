"""Li and Lee's coherent forecast of several populations."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.panel import Panel
from skmort._core.typing import Floats, State
from skmort._estimator.base import public
from skmort._estimator.summary import Summary
from skmort._input.panel import whole_if_possible
from skmort.forecasting._base import PanelRegressor
from skmort.forecasting._classical import age_series, period_indices
from skmort.forecasting._family import LEE_CARTER, at_all_ages, fit_population
from skmort.forecasting._index import revert, walk
from skmort.forecasting._surface import grid_of
from skmort.forecasting._uncertainty import Forecast


def _fit_common_factor(panel: Panel) -> State:
    """Lee-Carter with an age effect for each population and one b and k for all.

    Given those age effects the populations add up to one table, and given b and k the effects have a closed form.
    Plain totals would mistake a change in the mix of populations for a change in mortality.
    """
    poisson = panel.has_exposure
    grids = [grid_of(panel, population, poisson) for population in range(len(panel.populations))]
    response, weight = (np.array([grid[i] for grid in grids]) for i in (0, 1))
    common, fit = np.zeros(response.shape[1:]), {}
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
        common[np.ix_(fit["ages"], fit["years"])] = fit["responses"].T @ fit["indices"]
        if np.abs(common - previous).max() < 1e-6:
            return fit | {"surface": common}
    return fit | {"surface": common, "converged": False}


@public
class LiLeeRegressor(PanelRegressor):
    """Li and Lee's model: log m = a_px + B_x K_t + b_px k_pt.

    The common index K goes on as a random walk with drift. Each population's own index k returns to 0 as an AR(1), so
    the ratios between populations settle instead of drifting apart. The common factor is fitted first, then each
    population's own: by Poisson likelihood, or for rates without any exposure by least squares on their logs.

    Parameters
    ----------
    jump_off : {"fitted", "observed"}, default="fitted"
        Forecast on from the fitted or from the last observed rates.
    age, year, age_width : str or int
        Columns of `X`. The width is optional.
    population : "auto", list of columns or None, default="auto"
        "auto" means the non-numeric columns.

    Attributes
    ----------
    common_response_, common_index_ : pandas.Series
        B by age and K by year.
    age_effect_, age_response_, period_index_ : pandas.Series
        a, b and k, by population and age or year.
    deviance_ : float
        Poisson deviance of the training rows.
    n_params_ : int
    converged_ : bool
    """

    def __init__(
        self,
        jump_off: str = "fitted",
        *,
        age: str | int = "age",
        year: str | int = "year",
        age_width: str | int | None = "age_width",
        population: Any = "auto",
    ) -> None:
        self.jump_off = jump_off
        self._set_columns(age, year, age_width, population)

    def _fewest_years(self) -> int:
        return 4

    def _estimate(self, panel: Panel) -> State:
        common = _fit_common_factor(panel)
        own = [
            fit_population(panel, population, LEE_CARTER, panel.has_exposure, common["surface"])
            for population in range(len(panel.populations))
        ]
        return {"common": common, "populations": own}

    def _project(self, fit: State, panel: Panel, years: Floats) -> Forecast:
        common = fit["common"]
        shared = walk(panel.years[common["years"]], common["surface"][:, common["years"]], years)
        log_rates = []
        for own in fit["populations"]:
            index = revert(panel.years[own["years"]], own["indices"][0], years)
            log_rates.append(shared + at_all_ages(own, own["age_effect"][:, None] + np.outer(own["responses"], index)))
        return Forecast(np.array(log_rates), np.broadcast_to(common["surface"], panel.rate.shape))

    def _record(self, fit: State, panel: Panel) -> None:
        common, fits = fit["common"], fit["populations"]
        ages, years = (
            pd.Index(whole_if_possible(v), name=n)
            for v, n in ((panel.ages[common["ages"]], "age"), (panel.years, "year"))
        )
        self.common_response_ = pd.Series(common["responses"][0], ages, name="common_response", copy=True)
        self.common_index_ = pd.Series(common["indices"][0], years, name="common_index", copy=True)
        self.age_effect_ = age_series(panel, fits, "age_effect", "age_effect")
        self.age_response_ = age_series(panel, fits, "responses", "age_response")
        self.period_index_ = period_indices(panel, fits)
        self.n_params_ = sum(own["n_params"] for own in fits) + common["n_params"] - len(ages)
        self._record_deviance(panel)
        converged = all(part["converged"] for part in (common, *fits))
        self._record_convergence(converged, "Some population has too few deaths for a factor of its own. Group ages.")

    def _summary(self) -> Summary:
        facts = self._facts() | {"parameters": self.n_params_, "Poisson deviance": self.deviance_}
        return Summary("Li-Lee", facts, self.common_response_.to_frame())
