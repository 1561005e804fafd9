"""What every model of an age x year panel shares: columns, jump-off, intervals and simulated paths."""

from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from skmort._core.cells import Rate
from skmort._core.messages import MissingCellsError, listing, rows, warn
from skmort._core.noise import many_zeros, perturbed, quotient, rate_interval, unit_deviance
from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats, Ints
from skmort._estimator.base import MortalityRegressor
from skmort._input.meaning import Meaning, Years
from skmort._input.panel import (
    Cells,
    find_panel_columns,
    locate,
    population_index,
    without_gaps,
)
from skmort._input.table import Table
from skmort._input.target import Target, check_units
from skmort._input.weights import settle_weights
from skmort.forecasting._checks import (
    is_wild,
    require_years,
    too_few_by_age,
    warn_of_empty_last_cells,
)
from skmort.forecasting._forecast import Forecast
from skmort.forecasting._oldest import (
    follow,
    is_follower,
    own_levels,
)
from skmort.forecasting._training import Training, arrange, nearest_exposure, with_rates
from skmort.forecasting.automatic._posterior import Process
from skmort.forecasting.errors._calibration import Turns, compare, measure_miss, residual_variance
from skmort.forecasting.errors._estimates import Cells as TrainingCells
from skmort.forecasting.errors._model import CalibratedErrors, Miss, index_source, total_variance
from skmort.forecasting.errors._paths import ErrorModel
from skmort.forecasting.errors._sources import Estimation, Source
from skmort.forecasting.shocks._chances import can_show_shocks
from skmort.forecasting.shocks._ends import warn_of_shocks_at_the_ends
from skmort.forecasting.shocks._excess import Shocks, measure_named_shocks
from skmort.forecasting.shocks._named import ShockYears, is_auto
from skmort.forecasting.shocks._report import shock_facts

JUMP_OFFS = ("fitted", "observed")
INTERVALS = ("calibrated", "random_walk", "random_walk_and_drift")
_FEW_CELLS, _MANY_PATHS = 1200, 100
Fit = TypeVar("Fit")


@dataclass(frozen=True)
class Settings:
    """What the base class needs of a model's parameters, as they were in `fit`."""

    fewest_years: int = 3
    jump_off: str = "fitted"  # "shifted" is the "observed" of pickle format 1: the fit's last residual, added on
    intervals: str = "calibrated"


class PanelRegressor(MortalityRegressor, Generic[Fit]):
    """A subclass supplies `_estimate`, `_project`, `_estimation` and `_record`, and annotates `_solution`.

    The first two are called again on parts of the panel to calibrate intervals. So they change nothing, and they read
    only what `_read_settings` kept, which later calls of `set_params` do not reach.
    """

    _settings: Settings
    _training: Training
    _solution: Fit
    _shocks: Shocks | None
    shock_years: ShockYears
    _turns = Turns(0.007, 0.0042, per_swing=0.5)
    _has_smooth_errors = False  # whether the error of the estimates at an age follows from that at nearby ones
    _remedy_for_small_data = (
        "Use AutoMortalityRegressor, which borrows from nearby ages and related populations, or group the ages."
    )

    def _set_input(self, age: Any, year: Any, age_width: Any, year_width: Any, population: Any, weights: str) -> None:
        self.age, self.year, self.population = age, year, population
        self.age_width, self.year_width = age_width, year_width
        self.weights = weights

    def _read_settings(self) -> Settings:
        """Refuse bad parameters, and keep what later refits need of them."""
        return Settings()

    def _takes_logs(self, target: Target) -> bool:
        """Whether the fit is least squares on log rates, rather than a count likelihood."""
        return not target.noise.has_exposure

    def _check_panel(self, panel: Panel) -> None:
        """Refuse a panel that cannot identify the model."""
        require_years(panel, panel.observed.sum(axis=-1), 2, type(self).__name__)

    def _estimate(self, panel: Panel) -> Fit:
        raise NotImplementedError

    def _project(self, fit: Fit, panel: Panel, years: Floats) -> Forecast:
        raise NotImplementedError

    def _estimation(self, panel: Panel) -> Estimation:
        """The error of the fitted estimates."""
        raise NotImplementedError

    def _record(self, fit: Fit, panel: Panel) -> None:
        """Set the public attributes."""
        raise NotImplementedError

    def _estimate_with_shocks(self, panel: Panel) -> tuple[Fit, Shocks | None]:
        """The automatic model finds them, and this one is fitted to what they leave."""
        if not can_show_shocks(panel.periods):
            warn("shock_years='auto' needs five years, or five periods of at most three years. Name the years instead.")
        shocks = Process(panel, seeks_shocks=True).mean()[1]
        return self._estimate(panel if shocks is None else shocks.taken_from(panel)), shocks

    @property
    def _panel(self) -> Panel:
        """The cells that the model itself is fitted to, without the shocks that were found in them."""
        panel, shocks = self._training.to_fit, self._shocks
        return panel if shocks is None else self._once.get("panel", lambda: shocks.taken_from(panel))

    def _fit(self, table: Table, target: Target) -> None:
        self._settings = self._read_settings()
        columns = find_panel_columns(table, self.age, self.year, self.age_width, self.year_width, self.population)
        age = columns.roles.ages(table)[0]
        check_units(target, age)
        target = settle_weights(target, table, columns.roles, self.weights)
        self._training, ages = arrange(table, columns.roles, target, self._takes_logs(target), self.shock_years)
        whole, panel = self._training.panel, self._training.to_fit
        self._require_years(panel, table.label(columns.roles.axes[1]))
        self._check_panel(panel)
        self._warn_of_small_populations(panel, self._takes_logs(target))
        warn_of_empty_last_cells(panel)
        if self.shock_years is None:
            warn_of_shocks_at_the_ends(panel)

        if is_auto(self.shock_years):
            self._solution, self._shocks = self._estimate_with_shocks(panel)
        else:
            self._solution, self._shocks = self._estimate(panel), None
        panel = self._panel
        has_rate = self._fit_followers(panel)
        if (is_named := self._training.is_named) is not None:
            self._shocks = measure_named_shocks(whole, is_named, self._training_log_rates(panel))

        ages = [with_rates(own, panel.groups.take(known)) for own, known in zip(ages, has_rate, strict=True)]
        self._meaning = Meaning(
            Rate.CENTRAL,
            target.noise,
            columns,
            ages,
            panel.populations,
            whole.periods,
            Years.FORECAST,
            assumes_exposure=self._settings.intervals == "calibrated",
        )
        self.ages_ = by_age(panel, np.where(has_rate, panel.groups.width, np.nan), "age_width")
        every_year = population_index(whole, whole.periods.start, "year")
        self.shock_years_ = every_year[:0] if self._shocks is None else every_year[self._shocks.is_shock.ravel()]
        self._record(self._solution, panel)

    def _fit_followers(self, panel: Panel) -> Bools:
        """Give the ages that were too thin to fit their levels. Returns which (population, age) have a rate."""
        fitted, leaders = self._fitted(panel), self._training.leaders
        if is_follower(leaders).any():
            fitted = follow(fitted, panel.mid_ages, leaders)
            data = self._training.ordinary_years
            data = data if self._shocks is None else self._shocks.taken_from(data)
            self._training = replace(self._training, follower_levels=own_levels(data, fitted, leaders))
        return ~np.isnan(fitted[..., -1])

    def _require_years(self, panel: Panel, column: str) -> None:
        fewest, aside = self._settings.fewest_years, " outside shock_years" * (self._training.is_named is not None)
        for population, n_years in enumerate(panel.has_year.sum(axis=1)):
            if n_years < fewest:
                raise MissingCellsError(
                    f"Too few years: {type(self).__name__} needs at least {fewest} as it is set, and the "
                    f"{panel.observed[population].sum()} sample(s){panel.describe(population)} span {n_years}{aside} "
                    f"(column {column!r}). Add years, drop those rows, or simplify the model."
                )

    def _warn_of_small_populations(self, panel: Panel, takes_logs: bool) -> None:
        reasons = {
            population: (takes_logs and many_zeros(rate[seen]))
            or (panel.noise.is_known and self._lacks(panel, population))
            for population, (rate, seen) in enumerate(zip(panel.rate, panel.observed, strict=True))
        }
        if small := [population for population, reason in reasons.items() if reason]:
            others = f" So are those of {len(small) - 1} more." * (len(small) > 1)
            warn(
                f"The data{panel.describe(small[0])} are too small for this {type(self).__name__}: {reasons[small[0]]}."
                f"{others} {self._remedy_for_small_data}"
            )

    def _lacks(self, panel: Panel, population: int) -> str:
        """Why a population has too few deaths for the model, or nothing."""
        return too_few_by_age(panel, population, 15)

    def _forecast(self, fit: Fit, panel: Panel, years: Floats) -> Forecast:
        forecast = self._project(fit, panel, years)
        if self._settings.jump_off in ("observed", "shifted"):
            forecast = forecast._replace(log_rate=self._from_observed(fit, panel, forecast, years))
        return forecast

    def _log_rates(self, forecast: Forecast) -> Floats:
        """A forecast's log rates, with those of the ages that were too thin to fit."""
        training = self._training
        if not is_follower(training.leaders).any():
            return forecast.log_rate
        return (
            follow(forecast.log_rate, training.panel.mid_ages, training.leaders) + training.follower_levels[..., None]
        )

    def _training_log_rates(self, panel: Panel) -> Floats:
        """In all the training years, the named ones too, and with the shocks."""
        log_rate = self._log_rates(self._forecast(self._solution, panel, self._training.panel.years))
        return log_rate if self._shocks is None else log_rate + self._shocks.excess

    def _excess_of(self, cells: Cells) -> Floats:
        if self._shocks is None:
            return np.zeros(len(cells.age))
        return self._shocks.of_rows(cells.population, cells.age, cells.periods)

    def _shock_excess(self, table: Table) -> Floats:
        return self._excess_of(locate(table, self._meaning, self._training.panel.groups, type(self).__name__))

    def _from_observed(self, fit: Fit, panel: Panel, forecast: Forecast, years: Floats) -> Floats:
        """After each age's last year: its last observed log rate, plus the change that the model expects since."""

        def course(own: Forecast) -> Floats:
            return own.log_rate if own.onward is None or self._settings.jump_off == "shifted" else own.onward

        residual = panel.at_last_seen(panel.log_rate - course(self._project(fit, panel, panel.years)))
        later = (years > panel.years[panel.last_seen][..., None]) & panel.observed.any(axis=-1, keepdims=True)
        return np.where(later, course(forecast) + residual[..., None], forecast.log_rate)

    def _refit(self, panel: Panel, years: Floats) -> Forecast:
        return self._forecast(self._estimate(panel), panel, years)

    def _look_up(self, table: Table) -> tuple[Panel, Cells, Forecast, Floats]:
        """Find the rows in the panel, and forecast their rates."""
        panel = self._panel
        cells = locate(table, self._meaning, panel.groups, type(self).__name__)
        forecast = self._forecast(self._solution, panel, cells.years)
        log_rate = cells.pick(self._log_rates(forecast))
        if (unseen := np.isnan(log_rate)).any():
            first = np.flatnonzero(unseen)[0]
            raise MissingCellsError(
                f"Age {panel.ages[cells.age[first]]:g}{panel.describe(cells.population[first])} was not seen in fit "
                f"({rows(unseen)}). Drop those rows, or fit with them."
            )
        if (absurd := np.abs(log_rate) > 700).any():
            raise ValueError(
                f"The year {listing(np.unique(cells.years[cells.year[absurd]]))} ({rows(absurd)}) is too far from the "
                f"fitted {_span(panel)} for the model to give a rate."
            )
        if (wild := is_wild(panel, cells, log_rate)).any():
            warn(
                f"The forecast changes implausibly fast at age {listing(np.unique(panel.ages[cells.age[wild]]))}. "
                f"{type(self).__name__}, as it is set, does not suit these ages or this horizon."
            )
        self._warn_of_the_horizon(panel, cells, forecast)
        return panel, cells, forecast, np.exp(log_rate + self._excess_of(cells))

    def _warn_of_the_horizon(self, panel: Panel, cells: Cells, forecast: Forecast) -> None:
        """Say if these years are further ahead than the model can see."""

    def _predict(self, table: Table) -> Floats:
        return self._look_up(table)[3]

    def _fitted(self, panel: Panel) -> Floats:
        return self._project(self._solution, panel, panel.years).log_rate

    def _training_cells(self, panel: Panel, by_counts: bool) -> list[TrainingCells]:
        """Each population's cells as a fit weighs them: by their expected deaths, or as rows."""
        fitted = self._fitted(panel)
        _, noise, present = compare(panel, fitted)
        weight = panel.row_weight * present
        if by_counts:
            expected = np.where(present, np.exp(fitted) * panel.exposure, 0)
            weight, noise = panel.count_weight * expected, quotient(1.0, expected)
        return [TrainingCells(*own) for own in zip(weight, noise + residual_variance(panel, fitted), strict=True)]

    def _estimates(self, panel: Panel) -> Estimation:
        return self._once.get("estimation", lambda: self._estimation(panel))

    def _estimates_with_shocks(self, panel: Panel) -> Estimation:
        """The same, for a model that can tell how much less sure its shocks leave it."""
        return self._estimates(panel)

    def _measure_miss(self, panel: Panel) -> Miss:
        estimation, fitted = self._estimates(panel), self._fitted(panel)
        if self._shocks is not None:
            recurring = self._shocks.recurring(panel)
            panel, fitted = panel.raised_by(recurring), fitted + recurring
        fewest_years, turns = self._settings.fewest_years, self._turns
        return measure_miss(panel, fitted, estimation, self._refit, fewest_years, turns, self._has_smooth_errors)

    def _errors(self, panel: Panel, forecast: Forecast, cells: Cells) -> ErrorModel:
        ages, intervals = self._error_ages(cells)[0], self._settings.intervals
        if intervals != "calibrated":
            period = self._textbook_period(forecast)

            def of_the_walk(population: int) -> list[Source]:
                return [index_source(panel, period, population, cells.years, intervals)]

            return ErrorModel(of_the_walk, ages, cells.years, np.eye(len(panel.populations)))

        miss = self._once.get("miss", lambda: self._measure_miss(panel))
        caveats = dict.fromkeys(text for population in np.unique(cells.population) for text in miss.caveats[population])
        if caveats:
            warn(next(iter(caveats)) + f" There are {len(caveats) - 1} more such cases." * (len(caveats) > 1))
        errors = CalibratedErrors(panel, forecast, cells.years, self._estimates_with_shocks(panel), miss, self._shocks)
        return ErrorModel(errors.sources, ages, cells.years, miss.correlation)

    def _textbook_period(self, forecast: Forecast) -> Floats:
        """For a model that offers the textbook interval: the fitted surface whose steps it takes."""
        raise NotImplementedError

    def _errors_of_the_mean(self, panel: Panel, forecast: Forecast, population: int, years: Floats) -> list[Source]:
        """The sources behind a confidence interval."""
        drift = index_source(panel, forecast.period, population, years, drift_only=True)
        return [*self._estimates_with_shocks(panel)(population, years), drift]

    def _error_ages(self, cells: Cells) -> tuple[Ints, Ints]:
        """The ages whose errors the rows have, and each row's position among them. A thin age has its leader's."""
        return np.unique(self._training.leaders[cells.population, cells.age], return_inverse=True)

    def _rows_of(self, cells: Cells) -> dict[int, tuple[Ints, Ints, Ints]]:
        """For each population: its rows, and their positions among the `_error_ages` and the years."""
        order = np.argsort(cells.population, kind="stable")
        populations, first = np.unique(cells.population[order], return_index=True)
        age = self._error_ages(cells)[1]
        groups = zip(populations, np.split(order, first[1:]), strict=True)
        return {int(population): (own, age[own], cells.year[own]) for population, own in groups}

    def _predict_interval(self, table: Table, level: float, exposure: Floats | None, kind: str) -> Floats:
        panel, cells, forecast, rate = self._look_up(table)
        if kind == "confidence":
            ages, exposure = self._error_ages(cells)[0], None

            def sources(population: int) -> list[Source]:
                return [own.at_ages(ages) for own in self._errors_of_the_mean(panel, forecast, population, cells.years)]

        else:
            sources = self._errors(panel, forecast, cells).sources
            is_of_true_rate = exposure is None and not self._meaning.assumes_exposure
            if is_of_true_rate or not panel.noise.is_known:  # the noise of rates alone is already in the miss
                exposure = None
            elif exposure is None or not self._meaning.noise.is_known:  # the user's may be in another unit
                exposure = nearest_exposure(self._training.panel, cells)
        variance = np.empty(len(rate))
        for population, (own, age, year) in self._rows_of(cells).items():
            variance[own] = total_variance(sources(population))[age, year]
        return rate_interval(rate, variance, level, exposure)

    def _simulate(self, table: Table, n_paths: int, random: np.random.Generator) -> Floats:
        panel, cells, forecast, rate = self._look_up(table)
        places, paths = self._rows_of(cells), np.empty((n_paths, len(rate)))
        model = self._errors(panel, forecast, cells)
        surface = len(places) * len(model.ages) * len(model.at)
        if len(rate) <= min(_FEW_CELLS, surface / 3) and len(places) <= 6 and n_paths >= _MANY_PATHS:
            # Cohorts cross a large surface in few cells. Their covariance serves every later question about them.
            asked = tuple(own.tobytes() for own in (cells.population, cells.age, cells.year, cells.years))
            root = self._once.latest("root", asked, lambda: model.root({key: own[1:] for key, own in places.items()}))
            order = np.concatenate([own for own, _, _ in places.values()])
            paths[:, order] = perturbed(rate[order], random.standard_normal((n_paths, root.shape[1])) @ root.T)
            return paths
        for population, some, errors in model.paths(np.array(list(places)), n_paths, random):
            own, age, year = places[population]
            paths[some, own] = perturbed(rate[own], errors[:, age, year])
        return paths

    def _record_deviance(self, panel: Panel) -> None:
        whole = self._training.panel
        fitted = np.exp(self._training_log_rates(panel))
        deviance = whole.count_weight * whole.exposure * unit_deviance(whole.rate, fitted)
        self.deviance_ = float(deviance[whole.observed].sum()) / self._training.exposure_scale

    def _facts(self) -> dict[str, Any]:
        panel, leaders = self._training.panel, self._training.leaders
        thin = panel.ages[is_follower(leaders).any(axis=0)]
        return {
            "populations": len(panel.populations),
            "ages": f"{panel.ages[0]:g} to {panel.ages[-1]:g}",
            **({"too thin to fit, so extrapolated": f"some ages from {thin[0]:g}"} if len(thin) else {}),
            "years": f"{_span(panel)}",
            "rows": int(panel.observed.sum()),
            **self._shock_facts(),
        }

    def _shock_facts(self) -> dict[str, str]:
        if self._shocks is not None:
            return shock_facts(self._training.panel, self._shocks)
        years = sorted(set(self.shock_years_.get_level_values("year")), reverse=True)  # pickle format 2 has no sizes
        return {"shock years": listing(years)} if years else {}


def by_age(panel: Panel, values: Floats, name: str) -> pd.Series:
    """Label an array of (population, age)."""
    return without_gaps(pd.Series(values.ravel(), population_index(panel, panel.ages, "age"), name=name))


def _span(panel: Panel) -> str:
    return f"{panel.periods.start[0]:g} to {panel.periods.start[-1] + panel.periods.width[-1] - 1:g}"
