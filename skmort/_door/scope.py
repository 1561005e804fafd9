"""Warn where a model is asked about populations or years that it does not tell apart."""

from contextlib import suppress
from enum import Enum

import numpy as np
import pandas as pd

from skmort._core.cells import AgeGroups, Periods
from skmort._core.messages import collect_warnings, listing, warn
from skmort._core.typing import Bools, Floats, Ints
from skmort._door.columns import bare_name
from skmort._door.view import View
from skmort._input.groups import is_open_by_custom, unclear_end
from skmort._input.last_group import VERY_OLD
from skmort._input.meaning import Years
from skmort._input.table import Table, first_rows, label_text, rows_by_code

_YEARS_THAT_MATTER = 3  # in as many, the usual improvement moves a life expectancy at 65 by some 2%
_FAR = 150  # years from those asked, beyond any data
_SAMPLED_POPULATIONS = 10
_SAMPLED_ROWS = 500


class Use(Enum):
    PREDICT = "the model's rates, whatever they are worth"
    COMPARE = "a standard for observed deaths, for which a pooled or older table is fair"
    DESCRIBE = "the mortality of these very populations and years"


def check_scope(view: View, use: Use, years: Floats, follows_cohorts: bool) -> None:
    if use is Use.PREDICT:
        return
    if view.roles.year is not None:
        _check_years(view, use, years, follows_cohorts)
    if use is Use.COMPARE and view.has_features:  # life tables raise such doubts themselves
        warn_of_distortion(view)
    if use is Use.DESCRIBE and (pooled := _pooled_columns(view)):
        warn(
            f"The model's rates do not differ by {listing(pooled)}, so they are not those of each population in X. "
            "A law is one curve, as is a smoothing: GroupedRegressor fits one for each population. If the pooled rates "
            "are meant, drop the column."
        )
    if use is Use.DESCRIBE:
        _warn_of_borrowed_populations(view)


def warn_of_distortion(view: View) -> None:
    for doubt in {own.groups.doubt for own in view.fitted[1] if own and own.is_distorted}:
        warn(doubt)


def check_starting_ages(view: View, rows: Ints | slice, ages: Floats) -> None:
    """For results that follow the people of some rows from these ages on."""
    warn_of_an_open_group(ages[is_deep_in_an_open_group(view, rows, ages)])
    codes, options = view.fitted
    for code, own in rows_by_code(codes[rows]):
        fitted = options[code]
        if fitted is None or view.is_curve or not is_open_by_custom(fitted.groups):
            continue
        if (ages[own] >= fitted.groups.start[-1]).any():
            warn(unclear_end(fitted.groups.start[-1], "open"))


def is_deep_in_an_open_group(view: View, rows: Ints | slice = slice(None), ages: Floats | None = None) -> Bools:
    """Whether a result from these ages on rests only on the assumed shape of one of the model's open groups."""
    codes, options = view.fitted
    last = [own.groups.start[-1] if own and own.groups.is_open[-1] and not view.is_curve else np.inf for own in options]
    start = np.array(last)[codes[rows]]
    return ((view.age[rows] if ages is None else ages) > start + 2) & (start < VERY_OLD - 1)


def warn_of_an_open_group(ages: Floats) -> None:
    if len(ages):
        warn(
            f"The ages {listing(np.unique(np.floor(ages)), 3)} lie inside the model's open group, whose split into "
            "single ages is assumed and may be 10% off. Fit the model on data that reach those ages."
        )


def years_of(view: View) -> Years:
    """What the model declares. A model of features is tried, since trees and splines stop where their data do."""
    declared = Years.FORECAST if view.meaning is None else view.meaning.years
    if not view.has_features or declared is not Years.FORECAST:
        return declared
    if view.roles.year is None:
        return Years.NONE
    latest = np.floor(view.periods.middle.max())
    past, later, much_later = (_sample_rates(view, year=latest + step) for step in (-_FAR, _FAR, _FAR + 50))
    if later is None or much_later is None:
        return Years.OBSERVED
    if not np.array_equal(later, much_later):
        return Years.FORECAST
    now = _sample_rates(view, year=latest)
    return Years.NONE if np.array_equal(past, later) and np.array_equal(now, later) else Years.OBSERVED  # type: ignore[arg-type]


def follows_cohorts(view: View) -> bool:
    """Whether a cohort is the natural question: the rates change with the year, and are not a curve for each year."""
    years = years_of(view)
    if view.is_curve and years is Years.OBSERVED:
        return _sample_rates(view, year=np.floor(view.periods.middle.max()) + _FAR) is not None
    return view.roles.year is not None and years is not Years.NONE


def _check_years(view: View, use: Use, asked: Floats, follows_cohorts: bool) -> None:
    years, seen = years_of(view), _fitted_periods(view)
    remedy = "Use a forecaster such as AutoMortalityRegressor, alone or as the `standard` of a WhittakerRegressor"
    if years is Years.OBSERVED:
        if seen is not None:
            is_beyond = asked.max() > seen.end.max() - 1 or asked.min() < seen.start[0]
        else:  # the rates stand still after the fitted years
            still = [_sample_rates(view, year=np.floor(asked.max()) + step) for step in (-_YEARS_THAT_MATTER, 50)]
            is_beyond = still[0] is not None and np.array_equal(*still)  # type: ignore[arg-type]
        if is_beyond:
            warn(
                f"The model is asked about years beyond its data, such as {asked.max():g}, and it is no forecaster. "
                f"{remedy}{', or ask for period rates' * follows_cohorts}."
            )
    elif years is Years.NONE and use is Use.DESCRIBE:
        if follows_cohorts:
            warn(f"The model's rates are the same in every year, so a cohort meets no improvement. {remedy}.")
        elif seen is not None and (far := np.abs(asked - seen.middle.mean()) > _YEARS_THAT_MATTER).any():
            warn(
                f"The model's rates are the same in every year: those of about {seen.middle.mean():.0f}, not of "
                f"{listing(np.unique(asked[far]), 3)}. {remedy}. If those rates are meant, drop the year from X."
            )


def _fitted_periods(view: View) -> Periods | None:
    if view.meaning is not None and (view.sees_input or not view.has_features):
        return view.meaning.periods
    fitted = view.fitted[1][0]
    if fitted is None or fitted.years is None:
        return None
    return Periods(fitted.years, np.full(len(fitted.years), 1 + 2 * view.years_behind))


def _pooled_columns(view: View) -> list[str]:
    """The columns of `X` whose labels the model saw and ignored, and any sex that it takes no notice of."""
    table, pooled = view.table, []
    for name, label in ({} if view.meaning is None else view.meaning.pooled).items():
        position = table.find(bare_name(name))
        if position is not None and set(map(label_text, pd.unique(table.columns[position]))) != {label}:
            pooled.append(table.label(position))
    for position in {table.find("sex"), table.find("gender")}:
        if position is not None and len(pd.unique(table.columns[position])) > 1 and not changes_rates(view, position):
            pooled.append(table.label(position))
    return list(dict.fromkeys(pooled))


def _warn_of_borrowed_populations(view: View) -> None:
    for name, seen in ({} if view.meaning is None else view.meaning.own_labels).items():
        position = view.table.find(bare_name(name))
        asked = [] if position is None else map(label_text, pd.unique(view.table.columns[position]))
        if position is not None and (unseen := sorted(set(asked) - set(seen))) and changes_rates(view, position):
            warn(
                f"The model was fitted where {name} is {listing(seen)}, and only its standard knows {listing(unseen)}. "
                "So those rates assume the same departure from the standard. Fit it on that population too, or ask "
                "the standard itself."
            )


def changes_rates(view: View, position: int) -> bool:
    """Whether a column of `X` matters to the model. A Pipeline may drop any, so some of its values are tried."""
    if position not in view.inputs:
        return False
    examples = first_rows(pd.factorize(view.table.columns[position], sort=True)[0])
    examples = np.unique(examples[np.linspace(0, len(examples) - 1, _SAMPLED_POPULATIONS).astype(np.intp)])
    first = _sample_rates(view, changed=(position, examples[0]))
    others = (_sample_rates(view, changed=(position, row)) for row in examples[1:])
    return first is None or any(other is None or not np.array_equal(first, other) for other in others)


def takes_notice_of_widths(view: View) -> bool:
    if view.roles.age_width is None:
        return False
    given = view.table.take(_sample(view)[0])
    other = given.with_values(view.roles.age_width, np.full(given.n_rows, view.stated.width.min() + 1))
    return not np.array_equal(_rates(view, given), _rates(view, other))  # type: ignore[arg-type]


def _sample_rates(view: View, year: float | None = None, changed: tuple[int, int] | None = None) -> Floats | None:
    """The rates of a few populations in another year, or with one column as in another row; None if it has none."""
    rows, groups = _sample(view)
    table: Table = view.make_rows(rows, groups, None if year is None else np.full(len(rows), year))
    if changed is not None:
        table = table.with_values(changed[0], view.table.columns[changed[0]][np.full(len(rows), changed[1])])
    return _rates(view, table)


def _rates(view: View, table: Table) -> Floats | None:
    with suppress(ValueError), np.errstate(all="ignore"):
        return np.asarray(collect_warnings(view.model.predict, view.for_model(table))[0])
    return None


def _sample(view: View) -> tuple[Ints, AgeGroups | None]:
    if view.needs_own_rows:
        return np.unique(np.linspace(0, view.table.n_rows - 1, _SAMPLED_ROWS).astype(np.intp)), None
    (codes, options), rows = view.fitted, first_rows(view.context)[:_SAMPLED_POPULATIONS]
    tables = [own.groups for code in codes[rows] if (own := options[code]) is not None]
    groups = AgeGroups(np.concatenate([own.start for own in tables]), np.concatenate([own.width for own in tables]))
    return np.repeat(rows, [len(own) for own in tables]), groups
