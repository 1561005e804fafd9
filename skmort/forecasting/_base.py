"""What every model of an age x year panel shares: columns, jump-off, intervals and simulated paths."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from skmort._core.messages import check_option, check_whole_number, listing, rows, warn
from skmort._core.noise import rate_interval, unit_deviance
from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats, State
from skmort._estimator.base import MortalityRegressor
from skmort._input.panel import (
    Cells,
    build_panel,
    find_panel_columns,
    locate,
    population_index,
    without_gaps,
)
from skmort._input.roles import read_ages
from skmort._input.table import Table, as_table
from skmort._input.target import Target, check_units
from skmort.forecasting._index import horizon
from skmort.forecasting._oldest import (
    YOUNGEST_THIN_AGE,
    find_leaders,
    follow,
    from_leaders,
    is_follower,
    own_levels,
    without_followers,
)
from skmort.forecasting._uncertainty import (
    Forecast,
    Miss,
    estimation_variance,
    index_variance,
    measure_miss,
    simulate_errors,
    total_variance,
)


class PanelRegressor(MortalityRegressor):
    """A subclass supplies `_estimate`, `_project` and `_record`.

    The first two are called again on parts of the panel to calibrate intervals. So they change nothing, and they read
    their parameters from `_settings`, which later calls of `set_params` do not reach.
    """

    def _set_columns(self, age: Any, year: Any, age_width: Any, population: Any) -> None:
        self.age, self.year, self.age_width, self.population = age, year, age_width, population

    def _check_settings(self) -> None:
        """Refuse bad parameters."""

    def _fewest_years(self) -> int:
        return 3

    def _takes_logs(self, target: Target) -> bool:
        """Whether the fit is least squares on log rates, rather than a count likelihood."""
        return not target.has_exposure

    def _check_panel(self, panel: Panel) -> None:
        """Refuse a panel that cannot identify the model."""
        require_years(panel, panel.observed.sum(axis=-1), 2, type(self).__name__)

    def _estimate(self, panel: Panel) -> State:
        raise NotImplementedError

    def _project(self, fit: State, panel: Panel, years: Floats) -> Forecast:
        raise NotImplementedError

    def _record(self, fit: State, panel: Panel) -> None:
        """Set the public attributes."""
        raise NotImplementedError

    @property
    def _settings(self) -> State:
        return self._state["settings"]

    @property
    def _whole_panel(self) -> Panel:
        return Panel(**self._state["panel"])

    @property
    def _panel(self) -> Panel:
        """The cells that the model itself is fitted to."""
        return without_followers(self._whole_panel, self._state["leaders"])

    def _fit(self, table: Table, target: Target) -> None:
        self._state = {"settings": self.get_params()}
        check_option("jump_off", self._settings.get("jump_off", "fitted"), ("fitted", "observed"))
        self._check_settings()
        columns = find_panel_columns(table, self.age, self.year, self.age_width, self.population)
        check_units(target, read_ages(table, columns["positions"][0]))
        takes_logs = self._takes_logs(target)
        if takes_logs and not target.has_counts:  # with counts, the panel puts half a death for none
            target = target.without_zeros("Give y as deaths and exposure to keep such rows.")
        # Weights on another scale keep their proportions. They are made so large that no Poisson noise is assumed.
        scale = 1e6 / np.median(target.deaths[target.deaths > 0]) if target.has_relative_weights else 1.0
        whole, listed = build_panel(
            table, columns, replace(target, exposure=target.exposure * scale), YOUNGEST_THIN_AGE
        )
        whole = replace(whole, has_exposure=whole.has_counts if takes_logs else whole.has_exposure)
        leaders = find_leaders(whole, listed)
        self._state |= {"columns": columns, "leaders": leaders, "exposure_scale": float(scale)}
        self._state["panel"] = {field.name: getattr(whole, field.name) for field in fields(whole)}
        panel = without_followers(whole, leaders)
        for population, n_years in enumerate(panel.observed.any(axis=1).sum(axis=1)):
            if n_years < self._fewest_years():
                raise ValueError(
                    f"Too few years: {type(self).__name__} needs at least {self._fewest_years()} as it is set, and the "
                    f"{panel.observed[population].sum()} sample(s){panel.describe(population)} span {n_years} (column "
                    f"{table.label(columns['positions'][1])!r}). Add years, drop those rows, or simplify the model."
                )
        self._check_panel(panel)
        fit = self._state["fit"] = self._estimate(panel)
        fitted = self._fitted(panel)
        self._state["follower_levels"] = np.zeros(leaders.shape)
        if is_follower(leaders).any():
            fitted = follow(fitted, panel.mid_ages, leaders)
            self._state["follower_levels"] = own_levels(whole, fitted, leaders)
        self.ages_ = by_age(panel, np.where(np.isnan(fitted[..., -1]), np.nan, panel.widths), "age_width")
        self._record(fit, panel)

    def _forecast(self, fit: State, panel: Panel, years: Floats) -> Forecast:
        log_rate, period, estimation = self._project(fit, panel, years)
        if self._settings.get("jump_off") == "observed":
            residual = panel.at_last_seen(panel.log_rate - self._project(fit, panel, panel.years).log_rate)
            later = (years > panel.years[panel.last_seen][..., None]) & panel.observed.any(axis=-1, keepdims=True)
            log_rate = log_rate + np.where(later, residual[..., None], 0)
        leaders = self._state["leaders"]
        if not is_follower(leaders).any():
            return Forecast(log_rate, period, estimation)
        return Forecast(
            follow(log_rate, panel.mid_ages, leaders) + self._state["follower_levels"][..., None],
            from_leaders(period, leaders),
            from_leaders(np.broadcast_to(estimation, log_rate.shape), leaders),
        )

    def _refit(self, panel: Panel, years: Floats) -> Forecast:
        return self._forecast(self._estimate(panel), panel, years)

    def _look_up(self, table: Table) -> tuple[Panel, Cells, Forecast, Floats]:
        """Find the rows in the panel, and forecast their rates."""
        panel = self._panel
        cells = locate(table, self._state["columns"], panel, type(self).__name__)
        forecast = self._forecast(self._state["fit"], panel, cells.years)
        log_rate = cells.pick(forecast.log_rate)
        if (unseen := np.isnan(log_rate)).any():
            first = np.flatnonzero(unseen)[0]
            raise ValueError(
                f"Age {panel.ages[cells.age[first]]:g}{panel.describe(cells.population[first])} was not seen in fit "
                f"({rows(unseen)}). Drop those rows, or fit with them."
            )
        if (absurd := np.abs(log_rate) > 700).any():
            raise ValueError(
                f"The year {listing(np.unique(cells.years[cells.year[absurd]]))} ({rows(absurd)}) is too far from the "
                f"fitted {panel.years[0]:g} to {panel.years[-1]:g} for the model to give a rate."
            )
        if (wild := _is_wild(panel, cells, log_rate)).any():
            warn(
                f"The forecast changes implausibly fast at age {listing(np.unique(panel.ages[cells.age[wild]]))}. "
                f"{type(self).__name__}, as it is set, does not suit these ages or this horizon."
            )
        return panel, cells, forecast, np.exp(log_rate)

    def _predict(self, table: Table) -> Floats:
        return self._look_up(table)[3]

    def _fitted(self, panel: Panel) -> Floats:
        return self._project(self._state["fit"], panel, panel.years).log_rate

    def _miss(self, panel: Panel) -> Miss:
        miss = measure_miss(panel, self._fitted(panel), self._refit, self._fewest_years())
        if not miss.calibrated:
            warn("There are too few years to try the model on its own past, so its intervals are only a rough guide.")
        return miss

    def _mean_variance(self, panel: Panel, forecast: Forecast, years: Floats) -> Floats:
        """The variance behind a confidence interval."""
        from_drift = index_variance(panel, forecast.period, years, drift_only=True)
        return from_drift + estimation_variance(panel, self._fitted(panel), self._refit, years)

    def _predict_interval(self, table: Table, level: float, exposure: Floats | None, kind: str) -> Floats:
        panel, cells, forecast, rate = self._look_up(table)
        if kind == "confidence":
            variance = from_leaders(self._mean_variance(panel, forecast, cells.years), self._state["leaders"])
            return rate_interval(rate, cells.pick(variance), level)
        if not panel.has_exposure or self._state["exposure_scale"] != 1:
            exposure = None  # the noise of the training rates is already in the miss
        elif exposure is None:
            exposure = _nearest_exposure(self._whole_panel, cells)
        variance = total_variance(panel, forecast, self._miss(panel), cells.years)
        return rate_interval(rate, cells.pick(variance), level, exposure)

    def simulate(self, X: Any, n_paths: int = 1000, random_state: Any = None) -> Floats:
        """Draw paths of the true rates, correlated over ages, years and populations.

        They spread as the prediction intervals do, less the Poisson noise of observing a rate.

        Parameters
        ----------
        X : frame or array of shape (n_rows, n_columns)
        n_paths : int, default=1000
        random_state : int, RandomState or None

        Returns
        -------
        ndarray of shape (n_paths, n_rows)
        """
        check_is_fitted(self)
        check_whole_number("n_paths", n_paths, 1)
        with np.errstate(all="ignore"):
            panel, cells, forecast, rate = self._look_up(as_table(X))
            paths = np.empty((n_paths, len(rate)))
            for population, errors in simulate_errors(
                panel,
                forecast,
                self._miss(panel),
                cells.years,
                cells.population,
                n_paths,
                check_random_state(random_state),
            ):
                own = cells.population == population
                paths[:, own] = rate[own] * np.exp(errors[:, cells.age[own], cells.year[own]])
        return paths

    def _record_deviance(self, panel: Panel) -> None:
        whole, fitted = self._whole_panel, np.exp(self._forecast(self._state["fit"], panel, panel.years).log_rate)
        deviance = whole.count_weight * whole.exposure * unit_deviance(whole.rate, fitted)
        self.deviance_ = float(deviance[whole.observed].sum()) / self._state["exposure_scale"]

    def _facts(self) -> dict[str, Any]:
        panel, leaders = self._whole_panel, self._state["leaders"]
        thin = panel.ages[is_follower(leaders).any(axis=0)]
        return {
            "populations": len(panel.populations),
            "ages": f"{panel.ages[0]:g} to {panel.ages[-1]:g}",
            **({"too thin to fit, so extrapolated": f"some ages from {thin[0]:g}"} if len(thin) else {}),
            "years": f"{panel.years[0]:g} to {panel.years[-1]:g}",
            "rows": int(panel.observed.sum()),
        }


def by_age(panel: Panel, values: Floats, name: str) -> pd.Series:
    """Label an array of (population, age)."""
    return without_gaps(pd.Series(values.ravel(), population_index(panel, panel.ages, "age"), name=name))


def require_years(panel: Panel, n_years: Any, needed: int, model: str) -> None:
    """Refuse ages that have some years, but too few. `n_years` is by (population, age), or (1, age) for all."""
    short: Bools = (n_years > 0) & (n_years < needed)
    if short.any():
        population = int(np.flatnonzero(short.any(axis=1))[0])
        whose = panel.describe(population) if len(short) == len(panel.populations) else ""
        raise ValueError(
            f"Too few years: {model} needs {needed} at each age, or it has more parameters than rows there, and age "
            f"{listing(panel.ages[short[population]])}{whose} has fewer. Drop those ages, or merge them into a group."
        )


def _is_wild(panel: Panel, cells: Cells, log_rate: Floats) -> Bools:
    """No trend in mortality takes a rate a hundredfold beyond all that was seen, at 20% a year."""
    seen = np.where(panel.observed, panel.log_rate, np.nan)
    lowest, highest = (extreme.reduce(seen, axis=-1)[cells.population, cells.age] for extreme in (np.fmin, np.fmax))
    ahead = np.abs(horizon(panel.years, cells.years))[cells.year]
    return (ahead > 0) & (np.maximum(lowest - log_rate, log_rate - highest) > np.maximum(np.log(100), 0.2 * ahead))


def _nearest_exposure(panel: Panel, cells: Cells) -> Floats:
    """Each row's own exposure in `fit`, or else the latest at its age."""
    nearest = np.minimum(np.searchsorted(panel.years, cells.years), len(panel.years) - 1)
    own, latest = panel.exposure[..., nearest], panel.at_last_seen(panel.exposure)
    latest[latest == 0] = 1  # an age that nobody reached
    return cells.pick(np.where(own > 0, own, latest[..., None]))
