"""What Lee-Carter and the age-period-cohort models share."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from skmort._core.cells import Noise
from skmort._core.messages import check_level, check_whole_number, listing, warn
from skmort._core.panel import Panel
from skmort._core.typing import Floats
from skmort._estimator.summary import Summary
from skmort._input.panel import population_index
from skmort._input.target import Target
from skmort.forecasting._base import PanelRegressor
from skmort.forecasting._checks import require_years, too_few_by_age, warn_of_missed_ages
from skmort.forecasting._forecast import Forecast
from skmort.forecasting._index import innovations, walk, walk_covariance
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
from skmort.forecasting.classical._labels import INDEX_NAMES, Terms
from skmort.forecasting.classical._likelihood import Likelihood, normal_likelihood, poisson_likelihood
from skmort.forecasting.classical._standard_errors import standard_errors
from skmort.forecasting.classical._surface import Specification, first_guess, grid_of
from skmort.forecasting.errors._model import drift_years
from skmort.forecasting.errors._sources import Estimation

_NOISY = 0.1  # the scatter of log rates
_STANDS_OUT = 2.0  # the strongest pattern's variance over the next one's
_SHAPES_LIVES = 0.1  # the sum of rates over ages below which no pattern moves a life expectancy
_STANDARD_ERRORS = ("age_effect_se_", "age_response_se_", "period_index_se_", "cohort_effect_se_")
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

    @property
    def log_likelihood_(self) -> float:
        """Poisson; for rates without any exposure, normal on their logs. NaN if only its proportions are known."""
        return self._likelihood().value

    @property
    def aic_(self) -> float:
        """Akaike's criterion. Lower is better, among fits to the same rows."""
        likelihood = self._likelihood()
        return 2 * (likelihood.n_params - likelihood.value)

    @property
    def bic_(self) -> float:
        """The Bayesian criterion, with the rows as the sample."""
        likelihood = self._likelihood()
        return float(likelihood.n_params * np.log(likelihood.n_rows) - 2 * likelihood.value)

    def __getattr__(self, name: str) -> Any:
        """Standard errors are no properties, since `dir` and a notebook's display would work out all of those."""
        if name not in _STANDARD_ERRORS:
            return super().__getattribute__(name)  # which raises the usual error
        check_is_fitted(self)
        term = name.removesuffix("_se_")
        if f"{term}_" not in vars(self):
            raise AttributeError(f"The model {self._member.name!r} has no {term}_.")
        if not self.converged_:
            warn("The fit did not converge, so its effects are not estimates, and their standard errors mean little.")
        errors = getattr(self._once.get("standard errors", self._find_standard_errors), term)()
        return errors.rename("std_error") if isinstance(errors, pd.Series) else errors

    def forecast_period_index(self, horizon: int = 20, level: float = 0.95) -> pd.DataFrame:
        """Continue `period_index_` as a random walk with drift.

        The limits hold the walk's steps and the error of its drift, or with `intervals="random_walk"` the steps
        alone. In a model with a cohort effect, `predict` walks on from a restrained fit, whose indices differ.

        Parameters
        ----------
        horizon : int, default=20
            The number of years after the training data.
        level : float, default=0.95
            Of the limits.

        Returns
        -------
        DataFrame with `forecast`, `lower` and `upper`
            Indexed by population and year. If there are several indices, their name is the first level, `index`.

        References
        ----------
        Lee and Carter (1992), Modeling and forecasting U.S. mortality. Journal of the American Statistical
        Association 87.

        Examples
        --------
        >>> from skmort import LeeCarterRegressor
        >>> from skmort.datasets import load_denmark
        >>> X, y = load_denmark(return_X_y=True)
        >>> men = (X.sex == "male") & X.age.between(55, 89)
        >>> model = LeeCarterRegressor().fit(X[men], y[men])
        >>> model.forecast_period_index(10).loc["male", 2022].round(1).to_dict()
        {'forecast': -17.9, 'lower': -23.7, 'upper': -12.0}
        """
        check_is_fitted(self)
        check_whole_number("horizon", horizon, 1)
        check_level(level)
        panel, z, tables = self._panel, special.ndtri((1 + level) / 2), []
        years = self._training.panel.periods.end[-1] + np.arange(horizon)
        for fit in self._solution:
            seen, indices = panel.years[fit.years], fit.best.surface.indices
            of_one_step = (innovations(seen, indices) ** 2).sum(axis=1)
            growth = walk_covariance(seen, years, drift_years(seen, self._settings.intervals)).diagonal()
            forecast, margin = walk(seen, indices, years), z * np.sqrt(np.outer(of_one_step, growth))
            tables.append(np.stack([forecast, forecast - margin, forecast + margin], axis=-1))
        index = population_index(panel, years, "year")
        frames = [pd.DataFrame(own, index, ["forecast", "lower", "upper"]) for own in np.hstack(tables)]
        return frames[0] if len(frames) == 1 else pd.concat(frames, keys=INDEX_NAMES[: len(frames)], names=["index"])

    def _is_poisson(self, panel: Panel) -> bool:
        return panel.noise.has_exposure and not self._member.least_squares

    def _find_standard_errors(self) -> Terms:
        panel, spec = self._panel, self._member.specification
        with np.errstate(all="ignore"):
            errors = [
                standard_errors(fit, spec, panel, population, fitted, self._is_poisson(panel))
                for population, (fit, fitted) in enumerate(zip(self._solution, self._fitted(panel), strict=True))
            ]
        return Terms(panel, self._solution, [own for own, _ in errors], [own for _, own in errors])

    def _likelihood(self) -> Likelihood:
        check_is_fitted(self)
        return self._once.get("likelihood", self._find_likelihood)

    def _find_likelihood(self) -> Likelihood:
        whole, noise = self._training.panel, self._meaning.noise
        n_params = self.n_params_ + (0 if self._shocks is None else self._shocks.n_params(whole))
        if noise is Noise.UNKNOWN:
            return normal_likelihood(whole, self._training_log_rates(self._panel), n_params)
        return poisson_likelihood(whole, self.deviance_ if noise.is_known else np.nan, n_params)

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
        spec, poisson = self._member.specification, self._is_poisson(panel)
        return [fit_population(panel, p, spec, poisson, None, forecast_only) for p in range(len(panel.populations))]

    def _refit(self, panel: Panel, years: Floats) -> Forecast:
        return self._forecast(self._estimate(panel, forecast_only=True), panel, years)

    def _project(self, fit: list[PopulationFit], panel: Panel, years: Floats) -> Forecast:
        return project_family(fit, panel, years)

    def _estimation(self, panel: Panel) -> Estimation:
        spec, fits = self._member.specification, self._solution
        cells = self._training_cells(panel, self._is_poisson(panel))
        return lambda population, years: family_errors(fits[population], spec, panel, cells[population], years)

    def _textbook_period(self, forecast: Forecast) -> Floats:
        # Not from a cohort model's `period_index_`, whose bends may only offset the cohort effect's, and are no steps.
        period = forecast.period.copy()
        for surface, fit in zip(period, self._solution, strict=True):
            if fit.open_group is not None:
                surface[fit.open_group.position] *= fit.open_group.leverages.sum()
        return period

    def _record(self, fit: list[PopulationFit], panel: Panel) -> None:
        spec, terms = self._member.specification, Terms.fitted(panel, fit)
        if spec.age_effect:
            self.age_effect_ = terms.age_effect()
        else:
            warn_of_missed_ages(panel, self._fitted(panel), self._member.name)
        if spec.responses is None:
            self.age_response_ = terms.age_response()
            _warn_of_a_weak_index(panel)
        self.period_index_ = terms.period_index()
        if spec.cohort:
            self.cohort_effect_ = terms.cohort_effect()
        if spec.cohort and self._settings.intervals != "calibrated":
            warn(
                "With a cohort effect, the textbook interval is not StMoMo's: it takes the steps of a restrained fit, "
                "and new cohorts add nothing to it. Use intervals='calibrated', or a model without a cohort effect."
            )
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
        facts |= {"log-likelihood": self.log_likelihood_, "AIC": self.aic_, "BIC": self.bic_}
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
