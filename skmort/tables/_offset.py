"""A standard as an offset: its rate in each row's own cell, and what a model of the ratio to it knows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.cells import OLDEST_AGE, AgeGroups, Rate
from skmort._core.messages import rows, warn_once
from skmort._core.noise import quotient
from skmort._core.typing import Floats
from skmort._door.observed import observed_groups
from skmort._door.question import Question
from skmort._door.scope import Use
from skmort._door.wrapped import unwrap
from skmort._door.years import years_of
from skmort._input.features import age_groups
from skmort._input.meaning import FittedAges, Meaning, Years, ages_by_population
from skmort._input.roles import Roles
from skmort._input.table import Table, combine_labels
from skmort._input.target import Target
from skmort.tables._regressor import TableRegressor
from skmort.tables._standard import StandardModel, keep_standard, known_years, labels_seen, read_table_of_rates


def keep_offset(standard: Any, table: Table, target: Target, roles: Roles) -> StandardModel:
    """A table becomes a model, so that both are asked alike."""
    if not hasattr(standard, "predict"):
        groups, values, rate = read_table_of_rates(standard)
        ages = pd.DataFrame({"age": groups.start, "age_width": groups.width})
        standard = TableRegressor(rate.symbol).fit(ages, values)
    if roles.age is None and not _is_blind_to_age(standard):
        raise ValueError("A standard is asked about each row's age, so X needs a column called 'age', in years.")
    return keep_standard(standard, table, target, roles.age)


def columns_read(standard: StandardModel, table: Table) -> list[int]:
    view = standard.view(table)
    return [i for i in (*view.inputs, view.roles.age) if i is not None and i < len(table.columns)]


def as_read_by(standard: StandardModel, meaning: Meaning, table: Table, target: Target) -> Meaning:
    """Give the training rows the age groups that expected deaths would give them."""
    used = np.flatnonzero(target.used)
    table, target = table.take(used), target.take(used)
    view = standard.view(table)
    labels = [i for i in view.inputs if i < len(table.columns)]
    meaning = replace(meaning, own_labels=labels_seen(view, labels))
    if standard.age is None or not np.isnan(view.stated.width).any():
        return meaning
    groups, roles = observed_groups(view, target), meaning.columns.roles
    if groups is None:
        return meaning
    periods = None if view.roles.year is None else view.periods
    population, keys = combine_labels(table, roles.labels)
    ages = ages_by_population(replace(groups, stated=False), target, Rate.CENTRAL, population, periods)
    return replace(meaning, ages=ages, populations=keys)


def with_years_of(standard: StandardModel, meaning: Meaning, table: Table) -> Meaning:
    """For a model whose ratio stands still after its own years, so that later ones are the standard's."""
    view = standard.view(table)
    years = years_of(view)
    if years is Years.NONE or view.roles.year is None:
        return meaning
    periods = view.meaning.periods if years is Years.OBSERVED and view.meaning is not None else meaning.periods
    is_forecast = years is Years.FORECAST and (
        not view.has_features or getattr(view.meaning, "follows_forecast", False)
    )
    columns = replace(meaning.columns, year_of_standard=view.roles.year)
    return replace(meaning, columns=columns, years=years, periods=periods, follows_forecast=is_forecast)


def with_ages_of(standard: StandardModel, meaning: Meaning, table: Table) -> Meaning:
    """For a model whose ratio is the same at all ages, so that it has a rate wherever the standard has."""
    if standard.age is None or meaning.tied_to_age or not meaning.ages or standard.view(table).needs_own_rows:
        return meaning
    single = np.arange(standard.curves(table.take(np.zeros(1, dtype=np.intp))).ages[0], OLDEST_AGE + 0.5)
    ages = [_with_single_ages(own, single) for own in meaning.ages]
    return replace(meaning, ages=ages, is_curve=True, places_groups=True)


def standard_rates(standard: StandardModel | None, table: Table, meaning: Meaning) -> Floats:
    """Central rates; 1 without a standard. Single ages beyond the standard's own come from closing its table."""
    if standard is None:
        return np.ones(table.n_rows)
    if standard.age is None:
        rates = Question(standard.view(table), Use.PREDICT, kind=Rate.CENTRAL).rates
    else:
        rates = warn_once(_by_age, standard, table, age_groups(table, meaning))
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
    if standard is None:
        return None
    if standard.age is not None:
        return standard.errors(table, age_groups(table, meaning))
    return Question(standard.view(table), Use.PREDICT) if hasattr(unwrap(standard.model)[0], "simulate") else None


def _by_age(standard: StandardModel, table: Table, groups: AgeGroups) -> Floats:
    rates, is_single = np.empty(table.n_rows), groups.width == 1
    if len(single := np.flatnonzero(is_single)):
        curves, age = standard.curves(table.take(single)), groups.start[single]
        if (too_young := is_single & (groups.start < curves.ages[0])).any():
            raise ValueError(
                f"The standard starts at age {curves.ages[0]:g}, so there is no rate for {rows(too_young)}."
            )
        rates[single] = np.exp(curves.at(age))
    if len(wide := np.flatnonzero(~is_single)):
        view = standard.view(table.take(wide))
        try:
            rates[wide] = Question(view, Use.PREDICT, None, groups.take(wide), known_years(view), Rate.CENTRAL).rates
        except ValueError as error:
            raise ValueError(f"The standard model cannot be asked about these rows: {error}") from error
    return rates


def _with_single_ages(fitted: FittedAges, single: Floats) -> FittedAges:
    groups = fitted.groups
    if (groups.width == 1).all():  # they may be the exact ages of members
        return FittedAges(AgeGroups.single(single))
    outside = single[groups.containing(single) < 0]
    start, width = np.append(groups.start, outside), np.append(groups.width, np.ones(len(outside)))
    order = np.argsort(start)
    exposure = None if fitted.exposure is None else np.pad(fitted.exposure, ((0, len(outside)), (0, 0)))[order]
    return FittedAges(AgeGroups(start[order], width[order], groups.stated), exposure, fitted.years)


def _is_blind_to_age(standard: Any) -> bool:
    """Whether it is a regression that was fitted without ages, as on months."""
    meaning = getattr(unwrap(standard)[0], "_meaning", None)
    return meaning is not None and meaning.has_features and meaning.columns.roles.age is None
