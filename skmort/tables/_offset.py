"""A standard as an offset: its rate in each row's own cell, and what a model of the ratio to it knows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.cells import OLDEST_AGE, AgeGroups, Rate
from skmort._core.messages import listing, rows, warn, warn_once
from skmort._core.noise import quotient
from skmort._core.single_ages import members_of
from skmort._core.typing import Floats
from skmort._door.observed import observed_groups
from skmort._door.question import Question
from skmort._door.scope import Use
from skmort._door.view import View
from skmort._door.wrapped import unwrap
from skmort._door.years import years_of
from skmort._input.axes import read_ages
from skmort._input.features import age_groups
from skmort._input.groups import distinct_groups
from skmort._input.meaning import FittedAges, Meaning, Years, ages_by_population
from skmort._input.roles import Roles
from skmort._input.table import Table, combine_labels
from skmort._input.target import Target
from skmort.tables._regressor import TableRegressor
from skmort.tables._standard import StandardModel, keep_standard, known_years, labels_seen, read_table_of_rates

_ABOUT_A_YEAR = 0.3  # years more or less, which move a row's rate by about 1.5%


def keep_offset(standard: Any, table: Table, target: Target, roles: Roles) -> StandardModel:
    """A table becomes a model, so that both are asked alike."""
    if not hasattr(standard, "predict"):
        groups, values, rate = read_table_of_rates(standard)
        ages = pd.DataFrame({"age": groups.start, "age_width": groups.width})
        standard = TableRegressor(rate.symbol).fit(ages, values)
    if roles.age is None and not _is_blind_to_age(standard):
        if (age := table.find("age")) is not None:
            read_ages(table, age, table.find("age_width"))  # which says why they cannot be read
        raise ValueError("A standard is asked about each row's age, so X needs a column called 'age', in years.")
    kept = keep_standard(standard, table, target, roles.age)
    used = np.flatnonzero(target.used)
    view = kept.view(table.take(used))
    if kept.age is not None:
        _warn_of_exact_ages(view, target.take(used))
    if view.roles.year is None or years_of(view) is Years.NONE:
        return kept
    _warn_of_unstated_periods(view)
    year = view.table.label(view.roles.year)  # which later rows must then give
    return replace(kept, defaults={name: value for name, value in kept.defaults.items() if name != year})


def columns_read(standard: StandardModel, table: Table) -> list[int]:
    """Those by which its rates vary."""
    view = standard.view(table)
    year = None if view.meaning is not None and view.meaning.years is Years.NONE else view.roles.year
    return [i for i in (*view.inputs, view.roles.age, year) if i is not None and i < len(table.columns)]


def as_read_by(standard: StandardModel, meaning: Meaning, table: Table, target: Target) -> Meaning:
    """Give the training rows the age groups that expected deaths would give them."""
    used = np.flatnonzero(target.used)
    table = table.take(used)
    target = target.take(used)
    view = standard.view(table)
    meaning = replace(
        meaning,
        own_labels=labels_seen(view, [i for i in view.inputs if i < len(table.columns)]),
        tied_to_age=list(dict.fromkeys(meaning.tied_to_age + view.tied("age"))),
        tied_to_year=list(dict.fromkeys(meaning.tied_to_year + view.tied("year"))),
    )
    if standard.age is None or not np.isnan(view.stated.width).any():
        return meaning
    if (groups := observed_groups(view, target)) is None:
        return meaning
    periods = None if view.roles.year is None else view.periods
    population, keys = combine_labels(table, meaning.columns.roles.labels)
    ages = ages_by_population(replace(groups, stated=False), target, Rate.CENTRAL, population, periods)
    return replace(meaning, ages=ages, populations=keys)


def with_years_of(standard: StandardModel, meaning: Meaning, table: Table, has_own_trend: bool) -> Meaning:
    """Later years are the standard's, unless the ratio `has_own_trend` and the standard is no forecaster."""
    view = standard.view(table)
    years = years_of(view)
    is_regression = view.meaning is None or (view.has_features and not view.meaning.follows_forecast)
    is_forecast = years is Years.FORECAST and not is_regression
    if years is Years.NONE or view.roles.year is None or (has_own_trend and not is_forecast):
        return meaning
    return replace(
        meaning,
        columns=replace(meaning.columns, year_of_standard=view.roles.year),
        years=years,
        periods=view.meaning.periods if years is Years.OBSERVED and view.meaning is not None else meaning.periods,
        follows_forecast=is_forecast,
        adds_a_trend=has_own_trend,
    )


def with_ages_of(standard: StandardModel, meaning: Meaning, table: Table, varies_by_age: bool) -> Meaning:
    """The model has a rate wherever the standard has: that, times the ratio of the nearest of its own groups."""
    view = standard.view(table)
    if standard.age is None:
        return meaning
    meaning = replace(meaning, places_groups=True)
    if meaning.tied_to_age or not meaning.ages or view.needs_own_rows:
        return meaning
    spans = [own.groups for own in view.fitted[1] if own is not None]
    last = min(members_of(groups)[1].max() for groups in spans) if view.is_curve else OLDEST_AGE
    single = np.arange(max(groups.start[0] for groups in spans), last + 0.5)
    ages = [_with_single_ages(own, single) for own in meaning.ages]
    start, width = np.concatenate([[own.groups.start, own.groups.width] for own in meaning.ages], axis=1)
    ratio_groups = distinct_groups(AgeGroups(start, width))[0] if varies_by_age else None
    return replace(meaning, ages=ages, is_curve=True, ratio_groups=ratio_groups, splits_groups=view.splits_groups)


def standard_rates(standard: StandardModel | None, table: Table, meaning: Meaning) -> Floats:
    """Central rates; 1 without a standard. Single ages beyond those of a table or forecaster come from closing it."""
    if standard is None:
        return np.ones(table.n_rows)
    rates = warn_once(_ask, standard, table, meaning)
    if not (rates > 0).all():
        raise ValueError(f"The standard has no deaths for {rows(~(rates > 0))} of X. Smooth it first.")
    return rates


def standard_variance(standard: StandardModel | None, table: Table, meaning: Meaning, kind: str) -> Floats | float:
    """Of each row's log rate."""
    question = _errors(standard, table, meaning)
    return 0.0 if question is None else np.nan_to_num(question.log_variance(kind), posinf=0)


def standard_factors(
    standard: StandardModel | None, table: Table, meaning: Meaning, n_paths: int, random: np.random.Generator
) -> Floats | float:
    """By (path, row): the standard's true rates over those that it predicts."""
    if (question := _errors(standard, table, meaning)) is None:
        return 1.0
    paths = np.vstack(list(question.paths(n_paths, int(random.integers(2**31)))))
    return quotient(paths[:, question.cell], question.rates, 1.0)


def _errors(standard: StandardModel | None, table: Table, meaning: Meaning) -> Question | None:
    if standard is None or not hasattr(unwrap(standard.model)[0], "simulate"):
        return None
    view = standard.view(table)
    if standard.age is None or view.needs_own_rows:
        return Question(view, Use.PREDICT)
    return standard.errors(table, age_groups(table, meaning))


def _ask(standard: StandardModel, table: Table, meaning: Meaning) -> Floats:
    view = standard.view(table)
    if standard.age is None:
        return Question(view, Use.PREDICT, kind=Rate.CENTRAL).rates
    _warn_of_other_years(view)
    groups = age_groups(table, meaning)
    rates = np.empty(table.n_rows)
    is_read_off = (groups.width == 1) & (not view.is_curve and not view.needs_own_rows)
    if len(single := np.flatnonzero(is_read_off)):
        curves = standard.curves(table.take(single))
        if (too_young := is_read_off & (groups.start < curves.ages[0])).any():
            raise ValueError(
                f"The standard starts at age {curves.ages[0]:g}, so there is no rate for {rows(too_young)}."
            )
        rates[single] = np.exp(curves.at(groups.start[single]))
    if len(others := np.flatnonzero(~is_read_off)):
        years = known_years(view)
        try:
            asked = others, groups.take(others), None if years is None else years[others]
            rates[others] = Question(view, Use.PREDICT, *asked, Rate.CENTRAL).rates
        except ValueError as error:
            raise ValueError(f"The standard model cannot be asked about these rows: {error}") from error
    return rates


def _warn_of_exact_ages(view: View, target: Target) -> None:
    """A row gets the standard's rate for the year from its age on, which suits a member who is followed for a year."""
    if (view.age % 1 == 0).all() or any(own and (own.groups.start % 1 != 0).any() for own in view.fitted[1]):
        return
    years_followed = np.average(target.exposure, weights=target.exposure)
    if not target.noise.has_exposure or abs(years_followed - 1) > _ABOUT_A_YEAR:
        warn(
            "X has ages that are not whole, and each row gets the standard's rate for the year from its age on. If the "
            "rows are shorter or longer than a year, or the ages are their middles, the ratios are off. Give the age "
            "last birthday, as skmort.experience.exposures does."
        )


def _warn_of_unstated_periods(view: View) -> None:
    years = np.unique(view.periods.start)
    if view.roles.year_width is not None or len(years) < 2 or (view.periods.width > 1).any():
        return
    seen = None if view.meaning is None else view.meaning.periods
    is_annual = seen is None or (np.diff(seen.start) == 1).any()
    if is_annual and (np.diff(years) % 5 == 0).all():
        warn(
            f"The years {listing(years, 3)} may start periods, but get the standard's rates for single years. Add the "
            "column `year_width`, which is 1 for single years."
        )


def _warn_of_other_years(view: View) -> None:
    years = known_years(view)
    seen = None if view.meaning is None else view.meaning.periods
    if years is None or seen is None:
        return
    if (is_beyond := (view.periods.middle < seen.start[0]) | (view.periods.middle >= seen.end[-1])).any():
        warn(
            f"The standard has no rates for {listing(np.unique(view.periods.start[is_beyond]), 3)}, so those of "
            f"{listing(np.unique(years[is_beyond]))} stand in. Use a forecaster, or a table of one year."
        )


def _with_single_ages(fitted: FittedAges, single: Floats) -> FittedAges:
    groups = fitted.groups
    if (groups.width == 1).all():  # they may be the exact ages of members
        first, last = min(single[0], np.ceil(groups.start[0])), max(single[-1], groups.start[-1])
        return FittedAges(AgeGroups.single(np.arange(first, last + 1e-9)))
    outside = single[groups.containing(single) < 0]
    start = np.append(groups.start, outside)
    width = np.append(groups.width, np.ones(len(outside)))
    order = np.argsort(start)
    exposure = None if fitted.exposure is None else np.pad(fitted.exposure, ((0, len(outside)), (0, 0)))[order]
    return FittedAges(AgeGroups(start[order], width[order], groups.stated), exposure, fitted.years)


def _is_blind_to_age(standard: Any) -> bool:
    """Whether it is a regression that was fitted without ages, as on months."""
    meaning = getattr(unwrap(standard)[0], "_meaning", None)
    return meaning is not None and meaning.has_features and meaning.columns.roles.age is None
