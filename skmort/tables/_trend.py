"""A forecaster as a source of improvements: the change of its central rates from one year to another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from skmort._core.cells import AgeGroups, Rate
from skmort._core.messages import collect_warnings, listing, warn
from skmort._core.noise import quotient
from skmort._core.single_ages import mean_over_deaths, members_of
from skmort._core.typing import Floats, Ints
from skmort._door.columns import bare_name
from skmort._door.question import Question
from skmort._door.scope import Use
from skmort._door.view import View, read_view
from skmort._door.years import check_years, warn_of_a_certain_trend, years_of
from skmort._input.meaning import Years
from skmort._input.table import Table, in_container_of, joint_codes, rows_by_code

_PATHS_FOR_A_SPREAD = 1000
_OLD_ENOUGH = 89  # so few live long beyond a forecaster that reaches this age that their improvement hardly matters
_SMALL_SHOCK = 0.02
_NEAR = 5  # years of age


@dataclass(frozen=True)
class Start:
    """The years whose mortality a base holds. A shock in one of them is in the base by that year's share."""

    years: Floats  # by (year, row)
    shares: Floats  # of the base's deaths


class Trend:
    """The rows of a table, in some age groups, from their `start` to the years `end`."""

    def __init__(self, forecaster: Any, table: Table, groups: AgeGroups, start: Start, end: Floats) -> None:
        self._view, self._start, self._end = _view_of(forecaster, table), start, end
        self._row, self._age = members_of(groups)
        self._asked = _groups_to_ask(self._view, groups, self._row, self._age)
        self._question = self._ask(self._row, self._asked)
        check_years(self._view, end, follows_cohorts=False, describes_them=False)

    def log_change(self) -> Floats:
        return mean_over_deaths(self._log_ratio(self._question, self._question.cell_rates), self._row, self._age)

    def log_paths(self, n_paths: int, seed: int) -> Floats:
        """By (path, row)."""
        warn_of_a_certain_trend(self._view, self._end)
        return mean_over_deaths(self._log_paths(self._question, n_paths, seed), self._row, self._age)

    def log_spread(self, kind: str) -> Floats:
        """The standard deviation of each change. Whole tables are simulated, so that no row's depends on the others."""
        result, is_single = np.empty(len(self._row)), self._asked.width == 1
        tables = joint_codes([self._view.context, self._start.years[0], self._end])[self._row]
        for _, own in rows_by_code(joint_codes([tables, is_single])):
            groups = _fitted_groups(self._view, self._row[own[0]])
            groups = AgeGroups.single(members_of(groups)[1]) if is_single[own[0]] else groups
            spread = collect_warnings(self._spread_of, self._row[own[0]], groups, kind)[0]
            result[own] = spread[groups.containing(self._asked.start[own])]
        return mean_over_deaths(result, self._row, self._age)

    def _spread_of(self, row: int, groups: AgeGroups, kind: str) -> Floats:
        question = self._ask(np.full(len(groups), row), groups)
        spread = self._log_paths(question, _PATHS_FOR_A_SPREAD, 0).std(axis=0)
        if kind == "prediction":
            return spread
        share = quotient(question.log_variance(kind), question.log_variance("prediction"), 1.0)[-len(groups) :]
        return spread * np.sqrt(np.minimum(share, 1))

    def _ask(self, rows: Ints, groups: AgeGroups) -> Question:
        """In each year of the start, and then at the end."""
        years = np.vstack([self._start.years[:, rows], self._end[rows]])
        again = np.tile(np.arange(len(rows)), len(years))
        return Question(self._view, Use.PREDICT, rows[again], groups.take(again), years.ravel(), Rate.CENTRAL)

    def _log_paths(self, question: Question, n_paths: int, seed: int) -> Floats:
        return self._log_ratio(question, np.vstack(list(question.paths(n_paths, seed))))

    def _log_ratio(self, question: Question, rates: Floats) -> Floats:
        """From the rates of the question's cells. Shares of the deaths make a harmonic mean of the start's rates."""
        *starts, end = np.split(question.cell, len(self._start.shares) + 1)
        at_end, ratio = rates[..., end], np.zeros((*rates.shape[:-1], len(end)))
        for share, start in zip(self._start.shares, starts, strict=True):
            ratio += share * quotient(at_end, rates[..., start], 1.0)
        return np.log(ratio)


def check_forecaster(forecaster: Any, table: Table) -> None:
    view = _view_of(forecaster, table)
    if view.needs_own_rows or years_of(view) is not Years.FORECAST:
        raise ValueError(
            "A model that gives the improvements must tell its ages and forecast later years, and this "
            f"{type(forecaster).__name__} does not. Use one such as AutoMortalityRegressor."
        )


def warn_of_a_shock(forecaster: Any, table: Table, base_year: float) -> None:
    """For a base that does not say from which year's deaths it was made."""
    view = _view_of(forecaster, table)
    groups = _fitted_groups(view, 0)
    rows, years = np.zeros(len(groups), dtype=np.intp), np.full(len(groups), float(base_year))
    question = Question(view, Use.PREDICT, rows, groups, years)
    if (excess := np.max(question.rates / question.rates_without_shocks) - 1) > _SMALL_SHOCK:
        warn(
            f"The forecaster has a shock of up to {excess:.0%} in {base_year:g}. The base is taken to hold it too, so "
            "its rates fall as the shock ends. If the base is free of it, choose a year before the shock; if not, give "
            "X the column `year`."
        )


def _view_of(forecaster: Any, table: Table) -> View:
    """The rows need no year of their own."""
    view = read_view(forecaster, in_container_of(None, table))
    if view.roles.year is not None or view.meaning is None or table.names is None:
        return view
    columns, periods = view.meaning.columns, view.meaning.periods
    name = (
        "year" if columns.names is None or columns.roles.year is None else bare_name(columns.label(columns.roles.year))
    )
    any_year = 2000 if periods is None else periods.start[-1]
    return read_view(forecaster, in_container_of(None, table.with_column(name, any_year)))


def _fitted_groups(view: View, row: int) -> AgeGroups:
    codes, options = view.fitted
    fitted = options[codes[row]]
    assert fitted is not None
    return fitted.groups


def _groups_to_ask(view: View, groups: AgeGroups, row: Ints, age: Floats) -> AgeGroups:
    """For each single age of the rows: its row's group if the forecaster has that, and else the nearest single age."""
    start, width = np.empty(len(age)), np.ones(len(age))
    for _, own in rows_by_code(view.fitted[0][row]):
        fitted, wanted = _fitted_groups(view, row[own[0]]), groups.take(row[own])
        known = members_of(fitted)[1]
        nearest = known[(np.searchsorted(known, age[own], side="right") - 1).clip(min=0)]
        is_fitted = fitted.width_at(wanted.start) == wanted.width
        start[own], width[own] = np.where(is_fitted, wanted.start, nearest), np.where(is_fitted, wanted.width, 1)
        is_far = (age[own] < known[0] - _NEAR) | ((age[own] > known[-1] + _NEAR) & (known[-1] < _OLD_ENOUGH))
        if is_far.any():
            warn(
                f"The forecaster has the ages from {known[0]:g} to {known[-1]:g}, so the improvement of the nearest "
                f"stands in for the ages {listing(np.unique(age[own][is_far]), 3)}. Fit it on those too."
            )
    return AgeGroups(start, width)
