"""A forecaster as a source of improvements: the change of its central rates from one year to another."""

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
_NEAR = 5  # years of age


class Trend:
    """The rows of a table, in some age groups, from the years `start` to the years `end`."""

    def __init__(self, forecaster: Any, table: Table, groups: AgeGroups, start: Floats, end: Floats) -> None:
        self._view, self._start, self._end = _view_of(forecaster, table), start, end
        self._row, self._age = members_of(groups)
        self._asked = _groups_to_ask(self._view, groups, self._row, self._age)
        self._question = self._ask(self._row, self._asked)
        check_years(self._view, end, follows_cohorts=False, describes_them=False)

    def log_change(self) -> Floats:
        return mean_over_deaths(_log_ratio(self._question.rates), self._row, self._age)

    def log_paths(self, n_paths: int, seed: int) -> Floats:
        """By (path, row)."""
        warn_of_a_certain_trend(self._view, self._end)
        return mean_over_deaths(_log_paths(self._question, n_paths, seed), self._row, self._age)

    def log_spread(self, kind: str) -> Floats:
        """The standard deviation of each change. Whole tables are simulated, so that no row's depends on the others."""
        result, is_single = np.empty(len(self._row)), self._asked.width == 1
        tables = joint_codes([self._view.context, self._start, self._end])[self._row]
        for _, own in rows_by_code(joint_codes([tables, is_single])):
            groups = _fitted_groups(self._view, self._row[own[0]])
            groups = AgeGroups.single(members_of(groups)[1]) if is_single[own[0]] else groups
            spread = collect_warnings(self._spread_of, self._row[own[0]], groups, kind)[0]
            result[own] = spread[groups.containing(self._asked.start[own])]
        return mean_over_deaths(result, self._row, self._age)

    def _spread_of(self, row: int, groups: AgeGroups, kind: str) -> Floats:
        question = self._ask(np.full(len(groups), row), groups)
        spread = _log_paths(question, _PATHS_FOR_A_SPREAD, 0).std(axis=0)
        if kind == "prediction":
            return spread
        share = quotient(question.log_variance(kind), question.log_variance("prediction"), 1.0)[len(groups) :]
        return spread * np.sqrt(np.minimum(share, 1))

    def _ask(self, rows: Ints, groups: AgeGroups) -> Question:
        twice, years = np.tile(np.arange(len(rows)), 2), np.append(self._start[rows], self._end[rows])
        return Question(self._view, Use.PREDICT, rows[twice], groups.take(twice), years, Rate.CENTRAL)


def check_forecaster(forecaster: Any, table: Table) -> None:
    view = _view_of(forecaster, table)
    if view.needs_own_rows or years_of(view) is not Years.FORECAST:
        raise ValueError(
            "A model that gives the improvements must tell its ages and forecast later years, and this "
            f"{type(forecaster).__name__} does not. Use one such as AutoMortalityRegressor."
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


def _log_paths(question: Question, n_paths: int, seed: int) -> Floats:
    return _log_ratio(np.vstack(list(question.paths(n_paths, seed)))[:, question.cell])


def _log_ratio(rates: Floats) -> Floats:
    """From the rates at the start and then those at the end, side by side."""
    at_start, at_end = np.split(rates, 2, axis=-1)
    return np.log(quotient(at_end, at_start, 1.0))
