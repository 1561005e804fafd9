"""What a model knows of the years, and warnings where it is asked about others."""

import re

import numpy as np
import pandas as pd

from skmort._core.cells import Periods
from skmort._core.messages import listing, warn
from skmort._core.typing import Floats
from skmort._door.columns import bare_name
from skmort._door.probes import sample_rates
from skmort._door.view import View
from skmort._door.wrapped import members
from skmort._input.meaning import Years
from skmort._input.table import Table

_YEARS_THAT_MATTER = 3  # in as many, the usual improvement moves a life expectancy at 65 by some 2%
_FAR = 150  # years from those asked, beyond any data
_CALENDAR_YEAR = re.compile(r"((calendar|cal|obs\w*|study|exposure|experience)[ _.]?)?(year|yr)|period|time", re.I)
_BENT = 0.1  # of the typical rate, against the trend of the fitted years
_REMEDY = "Use a forecaster such as AutoMortalityRegressor, alone or as a `standard`"


def years_of(view: View) -> Years:
    """What the model declares. A model of features is tried, since trees and splines stop where their data do."""
    declared = Years.FORECAST if view.meaning is None else view.meaning.years
    if not view.has_features or declared is not Years.FORECAST:
        return declared
    if view.roles.year is None:
        return Years.NONE
    if view.meaning is not None and view.meaning.follows_forecast:
        return declared
    latest = np.floor(view.periods.middle.max())
    past, later, much_later = (sample_rates(view, year=latest + step) for step in (-_FAR, _FAR, _FAR + 50))
    if later is None or much_later is None:
        return Years.OBSERVED
    if not np.array_equal(later, much_later):
        return Years.FORECAST
    now = sample_rates(view, year=latest)
    return Years.NONE if np.array_equal(past, later) and np.array_equal(now, later) else Years.OBSERVED  # type: ignore[arg-type]


def follows_cohorts(view: View) -> bool:
    """Whether a cohort is the natural question: the rates change with the year, and are not a curve for each year."""
    years = years_of(view)
    if view.is_curve and years is Years.OBSERVED:
        return sample_rates(view, year=np.floor(view.periods.middle.max()) + _FAR) is not None
    return view.roles.year is not None and years is not Years.NONE


def check_years(view: View, asked: Floats, follows_cohorts: bool, describes_them: bool) -> None:
    """Unless a result `describes_them`, rates of other years than those `asked` are a fair standard."""
    years, seen = years_of(view), _fitted_periods(view)
    if years is Years.OBSERVED:
        if seen is not None:
            is_beyond = asked.max() > seen.end.max() - 1 or asked.min() < seen.start[0]
        else:  # the rates stand still after the fitted years
            still = [sample_rates(view, year=np.floor(asked.max()) + step) for step in (-_YEARS_THAT_MATTER, 50)]
            is_beyond = still[0] is not None and np.array_equal(*still)  # type: ignore[arg-type]
        if is_beyond:
            warn(
                f"The model is asked about years beyond its data, such as {asked.max():g}, and it is no forecaster. "
                f"{_REMEDY}{', or ask for period rates' * follows_cohorts}."
            )
    elif years is Years.NONE and describes_them:
        if follows_cohorts:
            warn(f"The model's rates are the same in every year, so a cohort meets no improvement. {_REMEDY}.")
        elif seen is not None and (far := np.abs(asked - seen.middle.mean()) > _YEARS_THAT_MATTER).any():
            warn(
                f"The model's rates are the same in every year: those of about {seen.middle.mean():.0f}, not of "
                f"{listing(np.unique(asked[far]), 3)}. {_REMEDY}. If those rates are meant, drop the year from X."
            )
    elif years is Years.FORECAST and seen is not None and _is_a_regression(view):
        _warn_of_a_bent_trend(view, seen, asked.max())
    elif view.meaning is not None and view.meaning.adds_a_trend and seen is not None:
        _warn_of_an_added_trend(seen, asked.max())


def warn_of_a_certain_trend(view: View, asked: Floats) -> None:
    """For limits. Those of a regression hold the error of its trend, but not that trends change."""
    if view.roles.year is None or view.roles.age is None or not _is_a_regression(view):
        return
    seen = _fitted_periods(view)
    if seen is not None and asked.max() >= seen.end.max() + _YEARS_THAT_MATTER and years_of(view) is Years.FORECAST:
        warn(
            f"The limits for years such as {asked.max():g} assume that the trend of the regression goes on unchanged, "
            f"so they are far too narrow. {_REMEDY}."
        )


def warn_of_a_default_year(view: View) -> None:
    if view.default_year is None:
        return
    rates = f"so the rates are those of {view.default_year:g}, without any improvement"
    if view.roles.year is None:
        warn(f"X has no year, {rates}. Add the column `year`.")
    elif not view.sees_input and np.array_equal(*(sample_rates(view, view.default_year + step) for step in (0, 10))):  # type: ignore[arg-type]
        warn(f"The Pipeline keeps the year from its estimator, {rates}. Fit it on a column `year` that passes through.")


def warn_of_lost_improvement(view: View) -> None:
    """For a result that would follow cohorts by default, had `X` a column that is known for the year."""
    meaning = view.meaning
    if meaning is None or view.roles.year is not None:
        return
    if meaning.columns.year_of_standard is not None and meaning.years is Years.FORECAST:
        warn(
            "X has no year, so the rates are those of the middle of the fitted years, without the standard's "
            "improvement. Add the year of the valuation, or set kind='period'."
        )
    for position in view.inputs if view.has_features else []:
        if _holds_years(view.table, position):
            warn(
                f"Column {view.table.label(position)} seems to hold the calendar year, but is held still, so nobody "
                "meets any improvement. Call it 'year' in the fit, or set kind='period'."
            )


def _holds_years(table: Table, position: int) -> bool:
    """Years of birth, entry or issue rightly stay as they are."""
    if table.holds_labels(position) or not _CALENDAR_YEAR.fullmatch(bare_name(table.label(position))):
        return False
    return bool(pd.Series(table.columns[position]).between(1800, 2300).all())


def _is_a_regression(view: View) -> bool:
    """A vote with a forecaster in it has features too, but is no mere regression."""
    meanings = [own.estimator._meaning for own in members(view.model)]
    return view.meaning is not None and all(own.has_features and not own.follows_forecast for own in meanings)


def _warn_of_an_added_trend(seen: Periods, year: float) -> None:
    if year >= seen.end.max() + _YEARS_THAT_MATTER:
        warn(
            f"Up to {year:g} the trend of the regression goes on unchanged, on top of the standard's forecast. If the "
            "ratio to the standard is to stay as it is, leave the year out of the regression."
        )


def _warn_of_a_bent_trend(view: View, seen: Periods, year: float) -> None:
    """Powers and splines of the year fit the past well, and go anywhere beyond it."""
    first, last = np.floor(seen.middle[[0, -1]])
    if year <= last + _YEARS_THAT_MATTER or first == last:
        return
    at_first, at_last, later = (sample_rates(view, year=own) for own in (first, last, np.floor(year)))
    if at_first is None or at_last is None or later is None:
        return
    with np.errstate(all="ignore"):
        on_the_trend = at_last * (at_last / at_first) ** ((np.floor(year) - last) / (last - first))
        bend = np.median(np.abs(np.log(later / on_the_trend)))
    if bend > _BENT:
        warn(
            f"By {year:g} the model's rates have bent {np.expm1(bend):.0%} away from the trend of the fitted years, "
            f"as powers or splines of the year make them do. {_REMEDY}."
        )


def _fitted_periods(view: View) -> Periods | None:
    if view.meaning is not None and (view.sees_input or not view.has_features):
        return view.meaning.periods
    fitted = view.fitted[1][0]
    if fitted is None or fitted.years is None:
        return None
    return Periods(fitted.years, np.full(len(fitted.years), 1 + 2 * view.years_behind))
