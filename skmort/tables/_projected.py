"""A base table, times improvements, times a multiplier."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.base import MetaEstimatorMixin, clone
from sklearn.frozen import FrozenEstimator

from skmort._core.cells import AgeGroups, Periods, Rate, m_from_q, q_from_m
from skmort._core.labels import EARLIEST_YEAR, LATEST_YEAR
from skmort._core.messages import collect_warnings, warn, warn_once
from skmort._core.noise import in_quadrature, quotient
from skmort._core.typing import Floats
from skmort._door.question import Question
from skmort._door.scope import Use
from skmort._door.view import View, read_view
from skmort._door.wrapped import (
    AgesByRow,
    Described,
    as_given,
    dispersion_beyond_paths,
    fit_with_weights,
    fitted_labels,
    log_scaling,
    unwrap,
)
from skmort._door.years import years_of
from skmort._estimator.base import MortalityRegressor, public
from skmort._estimator.summary import Summary
from skmort._input.meaning import Meaning, Years
from skmort._input.roles import Columns
from skmort._input.table import Table, in_container_of
from skmort._input.target import Target
from skmort.tables._scale import Scale, read_scale
from skmort.tables._standard import KeepsStandard, keep_or_fit
from skmort.tables._trend import Start, Trend, check_forecaster, warn_of_a_shock


@dataclass(frozen=True)
class Projection:
    multiplier: float
    scale: Scale | None
    forecaster: Any
    base_year: float | None  # None if the base keeps its own years
    first_year: float | None  # from which the base has rates by year, up to the base year; None if it has no years
    # If the base year is only the mean of some that the base pooled: those years, and their shares of its deaths.
    pooled_years: Floats | None = None
    shares: Floats | None = None


@dataclass(frozen=True)
class Rows:
    """Some rows, with the years over which they are improved."""

    table: Table
    base: Question
    groups: AgeGroups
    start: Floats
    end: Floats


@public
class ProjectedRegressor(KeepsStandard, MetaEstimatorMixin, MortalityRegressor):
    """A base table or law, times yearly improvements, times a multiplier: the usual basis of a pension valuation.

    The rate at age x in year t is the base's, times 1 - i(x, s) for each year s after the base year up to t, times
    the multiplier. Earlier years are projected backward. Scales and the multiplier act on the base's own kind of
    rate, q or m. A q of 1 stays 1, and no q exceeds 1.

    Parameters
    ----------
    base : estimator, Pipeline or search
        It is cloned and fitted. Wrap one that is already fitted in scikit-learn's `FrozenEstimator`.
    improvement : float, frame, Series or forecaster, default=0
        The yearly fall of the rates, such as 0.015. A scale is a frame with the columns `age` and `improvement`, and
        perhaps `year` and labels such as `sex`, as `read_table` gives it. It may also be a Series by age, or a frame
        by age with a column for each year. Its last year holds for all later ones, and a last age of 0 for all older
        ones. A forecaster gives the change of its own rates, at its nearest age, and its paths give the interval. A
        fitted one is kept, even by `clone`; an unfitted one is fitted on the same rows.
    base_year : float, optional
        The year whose mortality the base describes. By default the year of `X`, or the mean of those that the base
        pools. A base that differs by year is held at this one from then on. Without it and without improvements, such a
        base keeps its years, so a forecaster can be stressed.
    multiplier : float, default=1
        A loading or a stress, such as 0.8.

    Attributes
    ----------
    base_ : estimator
        The fitted base.
    base_year_ : float or None

    Examples
    --------
    >>> import pandas as pd
    >>> from skmort import ProjectedRegressor, TableRegressor
    >>> model = ProjectedRegressor(TableRegressor("q"), improvement=0.1, base_year=2020, multiplier=0.5)
    >>> model = model.fit(pd.DataFrame({"age": [98, 99, 100]}), [0.3, 0.4, 1])
    >>> model.predict(pd.DataFrame({"age": [99, 99, 100], "year": [2020, 2022, 2022]})).round(3).tolist()
    [0.2, 0.162, 1.0]
    """

    _projection: Projection

    def __init__(self, base: Any, improvement: Any = 0, base_year: float | None = None, multiplier: float = 1) -> None:
        self.base = base
        self.improvement = improvement
        self.base_year = base_year
        self.multiplier = multiplier

    def _fit(self, table: Table, target: Target) -> None:
        self._check_numbers()
        forecaster, scale = None, None
        if hasattr(self.improvement, "predict"):
            forecaster = keep_or_fit(self.improvement, table, target)
            check_forecaster(forecaster, table)
        elif not isinstance(self.improvement, numbers.Real) or self.improvement != 0:
            scale = read_scale(self.improvement)
        self.base_ = fit_with_weights(clone(self.base), in_container_of(None, table), *target.as_given())

        view = self._view(table.keeping(np.flatnonzero(target.used)))
        if view.meaning is None or view.roles.age is None:
            raise ValueError(
                "The base must be a model of the rates by age. Give X a column `age`, and wrap a plain regressor in "
                "RateRegressor."
            )
        years = years_of(view)
        improves = forecaster is not None or scale is not None
        self.base_year_ = self._find_base_year(view, target, years, improves)
        first_year = None
        if years is not Years.NONE and self.base_year_ is not None:
            seen = view.meaning.periods if view.sees_input else view.periods
            first_year = self.base_year_ if seen is None else min(float(seen.middle.min()), self.base_year_)
        self._projection = Projection(float(self.multiplier), scale, forecaster, self.base_year_, first_year)
        is_pooled = years is Years.NONE and self.base_year is None and not isinstance(self.base, FrozenEstimator)
        if forecaster is not None and is_pooled and np.ptp(view.periods.middle) > 0:
            pooled_years, year = np.unique(view.periods.middle, return_inverse=True)
            deaths = np.bincount(year, target.deaths * target.count_weight)
            self._projection = replace(self._projection, pooled_years=pooled_years, shares=deaths / deaths.sum())
        if forecaster is not None and self.base_year is not None and view.roles.year is None:
            warn_of_a_shock(forecaster, table, self.base_year)
        self._meaning = self._describe(table, view, years)
        collect_warnings(self._predict, table.keeping(np.flatnonzero(target.used)))  # a faulty scale fails now

    def _check_numbers(self) -> None:
        if not isinstance(self.multiplier, numbers.Real) or not 0 < self.multiplier < 20:
            raise ValueError(
                f"multiplier must be a positive factor such as 0.8, not a percentage; got {self.multiplier!r}."
            )
        if self.base_year is not None and not (
            isinstance(self.base_year, numbers.Real) and EARLIEST_YEAR < self.base_year < LATEST_YEAR
        ):
            raise ValueError(f"base_year must be a calendar year such as 2012; got {self.base_year!r}.")

    def _find_base_year(self, view: View, target: Target, years: Years, improves: bool) -> float | None:
        if not improves and (self.base_year is None or years is Years.NONE):
            return None
        of_data = self._year_of_data(view, target, years)
        if self.base_year is None and years is Years.FORECAST:
            raise ValueError(
                "The base has a trend of its own. Say with base_year from which year the improvements replace that."
            )
        if self.base_year is None and of_data is None:
            raise ValueError("Say with base_year which year the base describes, or give X a column `year`.")
        if self.base_year is None:
            return of_data
        if years is Years.NONE and of_data is not None and abs(self.base_year - of_data) > 1:
            warn(
                f"The base has the rates of about {of_data:.0f}, but they are taken for those of {self.base_year:g}. "
                "Leave out base_year; or if that is meant, drop the year from X."
            )
        return float(self.base_year)

    def _year_of_data(self, view: View, target: Target, years: Years) -> float | None:
        """The last year of a base that tells years apart, and else the mean year of its deaths."""
        assert view.meaning is not None
        periods = view.periods
        deaths: Floats = target.deaths * target.count_weight
        if isinstance(self.base, FrozenEstimator):  # it has not seen these rows
            if view.meaning.periods is None:
                return None
            periods, deaths = view.meaning.periods, view.meaning.periods.width
        elif view.roles.year is None:
            return None
        last = periods.middle.max()
        return float(last if years is not Years.NONE else last + np.average(periods.middle - last, weights=deaths))

    def _describe(self, table: Table, view: View, years: Years) -> Meaning:
        """The base's meaning, in terms of the columns that this model sees."""
        assert view.meaning is not None
        scale, forecaster = self._projection.scale, self._projection.forecaster
        varying = set(view.inputs) - {view.duration}
        if scale is not None:
            varying |= set(scale.columns_in(table))
        if forecaster is not None:
            varying |= set(read_view(forecaster, view.source).inputs)
        labels = [i for i in view.roles.labels if i in varying]
        columns = replace(
            Columns.of(table, replace(view.roles, labels=labels)),
            finds_labels=view.meaning.columns.finds_labels,
            not_labels=view.meaning.columns.not_labels,
            of_standard=[i for i in range(len(table.columns)) if i in varying and i not in labels],
        )
        ages = [own for own in view.fitted[1] if own is not None]
        meaning = replace(view.meaning, columns=columns, ages=ages, populations=[()] * len(ages), years=years)
        if self.base_year_ is not None or self.multiplier != 1:
            meaning = replace(meaning, splits_groups=True)
        if self.base_year_ is None:
            return meaning
        return replace(
            meaning, years=Years.FORECAST, follows_forecast=True, adds_a_trend=False, default_year=self.base_year_
        )

    def _view(self, table: Table) -> View:
        return read_view(self.base_, in_container_of(None, table))

    def _held(self, view: View) -> View:
        """With each row in the year whose rates the base gives it."""
        projection = self._projection
        if projection.first_year is None or view.roles.year is None:
            return view
        years = view.periods.middle.clip(projection.first_year, projection.base_year)
        return replace(view, table=view.in_periods(view.table, Periods(years, np.ones(len(years)))))

    def _years_of_improvement(self, view: View, held: View) -> tuple[Floats, Floats]:
        base_year = np.full(view.table.n_rows, self._projection.base_year or 0.0)
        end = base_year if view.roles.year is None else view.periods.middle
        return base_year if held is view else held.periods.middle, end

    def _read_rows(self, table: Table) -> Rows:
        view = self._view(table)
        held = self._held(view)
        start, end = self._years_of_improvement(view, held)
        is_unstated = np.isnan(view.stated.width)
        width = view.stated.width
        if is_unstated.any() and (not view.is_curve or view.rate is Rate.WHOLE_GROUP):
            width = np.where(is_unstated, held.fitted_width, width)
        groups = AgeGroups(view.age, np.where(np.isnan(width), 1.0, width))
        base = Question(held, Use.PREDICT, groups=None if is_unstated.all() else groups)
        return Rows(table, base, groups, start, end)

    def _in_other_groups(self, table: Table) -> None:
        """The base regroups its rates, and the improvements come after that."""

    def _fitted_ages(self, table: Table, ages: Floats) -> AgesByRow:
        if self._projection.scale is not None:
            self._projection.scale.population_of(table)  # which names any row that it lacks
        view = self._held(self._view(table))
        codes, options = view.fitted
        return codes, as_given(options, view.age, ages)

    def _fitted_labels(self) -> dict[str, set[str]]:
        return fitted_labels(self.base_)

    def _predict(self, table: Table) -> Floats:
        rows = self._read_rows(table)
        return self._projected(rows.base.rates, rows, self._log_change(rows))

    def _predict_interval(self, table: Table, level: float, exposure: Floats | None, kind: str) -> Floats:
        rows = self._read_rows(table)
        change = self._log_change(rows)
        if exposure is not None:  # the noise is that of the projected number of deaths
            exposure = exposure * np.exp(change) * self._projection.multiplier
        limits = self._projected(rows.base.interval(level, exposure, kind).T, rows, change).T
        if self._projection.forecaster is None:
            return limits
        spread = collect_warnings(self._trend, rows)[0].log_spread(kind)
        margins = np.outer([-1, 1], special.ndtri((1 + level) / 2) * spread)
        centre = self._projected(rows.base.rates, rows, change)
        both = in_quadrature(centre, limits, self._projected(rows.base.rates, rows, change + margins).T)
        highest = np.inf if self._meaning.rate is Rate.CENTRAL else 1
        return np.where(centre[:, None] > 0, np.minimum(both, highest), limits)

    def _simulate(self, table: Table, n_paths: int, random: np.random.Generator) -> Floats:
        rows = self._read_rows(table)
        base_seed, trend_seed = map(int, random.integers(2**31, size=2))
        paths = np.vstack(list(rows.base.paths(n_paths, base_seed)))[:, rows.base.cell]
        if self._projection.forecaster is None:
            return self._projected(paths, rows, self._log_change(rows))
        return self._projected(paths, rows, self._trend(rows).log_paths(n_paths, trend_seed))

    def _trend(self, rows: Rows) -> Trend:
        projection, start = self._projection, Start(rows.start[None], np.ones(1))
        if projection.pooled_years is not None and projection.shares is not None:
            start = Start(np.tile(projection.pooled_years[:, None], len(rows.start)), projection.shares)
        return warn_once(Trend, projection.forecaster, rows.table, rows.groups, start, rows.end)

    def _log_change(self, rows: Rows) -> Floats:
        """Of each row's rate through the improvements."""
        if self._projection.forecaster is not None:
            return self._trend(rows).log_change()
        if self._projection.scale is None:
            return np.zeros(rows.table.n_rows)
        is_certain = (rows.base.rates == 1) & (self._meaning.rate is not Rate.CENTRAL)
        return self._projection.scale.log_change(rows.table, rows.groups, rows.start, rows.end, needed=~is_certain)

    def _projected(self, rates: Floats, rows: Rows, log_change: Floats) -> Floats:
        """The base's rates, with the rows on their last axis, after the improvements and the multiplier."""
        factor, multiplier, kind = np.exp(log_change), self._projection.multiplier, self._meaning.rate
        if kind is Rate.CENTRAL:
            return rates * factor * multiplier
        # A scale is for the probability of dying within one year, so that of a wider group is taken apart.
        n_years = np.where(rows.groups.is_open | (kind is Rate.ONE_YEAR), 1, rows.groups.width)
        is_wide = (n_years > 1).any()
        q = -np.expm1(np.log1p(-rates) / n_years) if is_wide else rates
        q = q * factor if self._projection.forecaster is None else q_from_m(m_from_q(q) * factor)
        q = np.where(rates == 1, 1, np.minimum(q * multiplier, 1))
        return -np.expm1(np.log1p(-q) * n_years) if is_wide else q

    def _log_scaling(self, table: Table) -> Floats:
        view, scale = self._view(table), self._projection.scale
        held = self._held(view)
        own = np.log(self._projection.multiplier) + log_scaling(self.base_, held.for_model(held.table))
        if scale is None:
            return own + np.zeros(table.n_rows)
        return own + scale.log_change_beyond(table, view.age, *self._years_of_improvement(view, held))

    def _shock_excess(self, table: Table) -> Floats:
        base = self._read_rows(table).base
        return np.log(quotient(base.rates, base.rates_without_shocks, 1.0))

    def _dispersion_beyond_paths(self) -> float:
        return dispersion_beyond_paths(self.base_)

    def _n_params(self) -> float | None:
        base = unwrap(self.base_)[0]
        return base._n_params() if isinstance(base, Described) else None

    def _summary(self) -> Summary:
        projection = self._projection
        source = "none" if projection.scale is None else "a scale"
        facts = {
            "base": repr(self.base_),
            "base year": self.base_year_,
            "improvement": source if projection.forecaster is None else repr(projection.forecaster),
            "multiplier": projection.multiplier,
        }
        base = unwrap(self.base_)[0]
        return Summary("Projected rates", facts, base.summary().table if hasattr(base, "summary") else pd.DataFrame())
