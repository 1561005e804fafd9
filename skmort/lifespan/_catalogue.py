"""The measures of a life table. Each is one entry, and is conditional on reaching the table's first age."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import check_option, listing, warn
from skmort._core.noise import quotient
from skmort._core.typing import Floats, Ints
from skmort.life._table import table_columns
from skmort.lifespan._tables import LifeTables

_ADULT = 10  # the age from which a mode is sought, above the peak of infant deaths
_AS_HIGH = 0.995  # of the peak of the deaths
_FAR = 3  # years of age


@dataclass(frozen=True)
class Measure:
    of: Callable[[LifeTables], Floats]
    in_single_ages: bool = False  # it depends on how the deaths are spread within wide groups
    stops_at_until: bool = False
    default_years: float | None = None  # from the first age, if there is no `until`
    safe_depth: float | None = None  # for an age: the years into an open group for which it can still be trusted
    jumps: bool = False  # it can leap when one rate changes a little
    check: Callable[[LifeTables], None] | None = None  # warns of doubts about the predicted value


def _expectancy(tables: LifeTables) -> Floats:
    return (tables.lx * tables.lived).sum(axis=-1)


def _probability(tables: LifeTables) -> Floats:
    return tables.dx.sum(axis=-1)


def _disparity(tables: LifeTables) -> Floats:
    """The life expectancy at the moment of death, on average: Vaupel and Canudas-Romo's e-dagger."""
    ex = tables.ex
    at_the_end = np.concatenate([ex[..., 1:], np.zeros_like(ex[..., :1])], axis=-1)
    return (tables.dx * (ex + tables.ax / tables.groups.width * (at_the_end - ex))).sum(axis=-1)


def _entropy(tables: LifeTables) -> Floats:
    return _disparity(tables) / _expectancy(tables)


def _years_until_death(tables: LifeTables) -> Floats:
    return tables.groups.start - tables.groups.start[0] + tables.ax


def _standard_deviation(tables: LifeTables) -> Floats:
    between_groups = (_years_until_death(tables) - _expectancy(tables)[..., None]) ** 2
    within_the_open_one = tables.groups.is_open * tables.lived**2
    return np.sqrt((tables.dx * (between_groups + within_the_open_one)).sum(axis=-1))


def _gini(tables: LifeTables) -> Floats:
    """Half the mean difference between two remaining lifetimes, over their mean."""
    die_before, die_after = 1 - tables.lx, tables.lx - tables.dx
    between_groups = _years_until_death(tables) * (die_before - die_after)
    within_the_open_one = tables.groups.is_open * tables.dx * tables.lived / 2
    return (tables.dx * (between_groups + within_the_open_one)).sum(axis=-1) / _expectancy(tables)


def _median(tables: LifeTables) -> Floats:
    group = (tables.lx > 0.5).sum(axis=-1) - 1
    entering, dying, is_open = _at(tables.lx, group), _at(tables.dx, group), tables.groups.is_open[group]
    into_a_closed_group = (entering - 0.5) / dying * np.where(is_open, 0, tables.groups.width[group])
    into_an_open_one = np.log(2 * entering) * _at(tables.lived, group)
    return tables.groups.start[group] + np.where(is_open, into_an_open_one, into_a_closed_group)


def _adult_deaths(tables: LifeTables) -> Floats:
    """In each year of age; an open group has those of its first."""
    first_year = np.where(tables.groups.is_open, -np.expm1(-quotient(1.0, tables.lived)), 1)
    return tables.dx * first_year * (tables.groups.start >= min(_ADULT, tables.groups.start[-1]))


def _mode(tables: LifeTables) -> Floats:
    """By Kannisto's formula, which puts a parabola through the deaths at the peak age and those beside it."""
    deaths, start = _adult_deaths(tables), tables.groups.start
    peak = deaths.argmax(axis=-1)
    before, after = np.maximum(peak - 1, 0), np.minimum(peak + 1, len(start) - 1)
    rise = _at(deaths, peak) - _at(deaths, before)
    fall = _at(deaths, peak) - _at(deaths, after)
    return start[peak] + quotient(rise, rise + fall) * (_at(deaths, before) > 0) * (after > peak)


def _check_mode(tables: LifeTables) -> None:
    deaths, start = _adult_deaths(tables), tables.groups.start
    padded = np.pad(deaths, [*[(0, 0)] * (deaths.ndim - 1), (1, 1)])
    is_a_peak = (deaths > padded[..., :-2]) & (deaths > padded[..., 2:])
    is_far = np.abs(start - start[deaths.argmax(axis=-1)][..., None]) >= _FAR
    if (is_a_peak & is_far & (deaths > _AS_HIGH * deaths.max(axis=-1, keepdims=True))).any():
        warn(
            "The deaths have two peaks of nearly the same height, years apart, so the mode is a matter of chance. "
            "Smooth the rates, as WhittakerRegressor does."
        )


def _at(values: Floats, group: Ints) -> Floats:
    return np.take_along_axis(values, np.asarray(group)[..., None], axis=-1)[..., 0]


def _apply(function: Callable[[pd.DataFrame], Any], tables: LifeTables) -> Floats:
    """A user's function, on one frame at a time."""
    result = np.empty(tables.qx.shape[:-1])
    for index in np.ndindex(result.shape):
        qx, lived = tables.qx[index], tables.lived[index]
        value = function(pd.DataFrame(table_columns(tables.groups, quotient(qx, lived), qx, lived, 100_000)))
        if np.size(value) != 1 or np.asarray(value).dtype.kind not in "fiub":
            raise ValueError(f"A measure must return one number for a life table; got {type(value).__name__}.")
        result[index] = np.asarray(value).item()
    return result


MEASURES = {
    "ex": Measure(_expectancy, stops_at_until=True),
    "qx": Measure(_probability, stops_at_until=True, default_years=1),
    "e_dagger": Measure(_disparity, in_single_ages=True),
    "entropy": Measure(_entropy, in_single_ages=True),
    "sd": Measure(_standard_deviation, in_single_ages=True),
    "gini": Measure(_gini, in_single_ages=True),
    "median": Measure(_median, in_single_ages=True, safe_depth=2),
    "mode": Measure(_mode, in_single_ages=True, safe_depth=0, jumps=True, check=_check_mode),
}


def read_measures(measures: Any, until: Any) -> dict[str, Measure]:
    """From a name, a function, a list of those, or a dict that names them."""
    if isinstance(measures, dict):
        named = list(measures.items())
    else:
        listed = [measures] if isinstance(measures, str) or callable(measures) else list(measures)
        named = [(_name(own), own) for own in listed]
    result = {name: _measure(own) for name, own in named}
    if not named or len(result) < len(named):
        raise ValueError(
            f"Give one measure or several with distinct names; got {listing(name for name, _ in named) or 'none'}. A "
            "dict names them."
        )
    if until is not None and not any(own.stops_at_until for own in result.values()):
        raise ValueError("`until` is only for 'ex' and 'qx'. The other measures follow each life to its end.")
    return result


def _name(measure: Any) -> str:
    name = measure if isinstance(measure, str) else getattr(measure, "__name__", "<lambda>")
    return "measure" if name == "<lambda>" else name


def _measure(measure: Any) -> Measure:
    if callable(measure):
        return Measure(partial(_apply, measure))
    check_option("measure", measure, MEASURES)
    return MEASURES[measure]
