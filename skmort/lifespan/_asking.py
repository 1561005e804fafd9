"""What measures and decompositions share in asking a model."""

from typing import Any

import numpy as np

from skmort._core.cells import OLDEST_AGE, AgeGroups
from skmort._core.messages import check_level, check_option, listing, warn
from skmort._core.survival import lateness_in
from skmort._core.typing import Floats, Ints
from skmort._door.oldest import warn_of_an_open_group
from skmort._door.view import View, read_view
from skmort._input.last_group import VERY_OLD
from skmort._input.table import as_table
from skmort.life._requests import Request
from skmort.life._table import CLOSINGS
from skmort.lifespan._catalogue import Measure
from skmort.lifespan._tables import LifeTables, Rates

_WIDEST = 10  # years; the deaths in a wider group cannot be placed well


def check_settings(kind: str, closing: str, level: float | None) -> None:
    check_option("kind", kind, ("period", "cohort"))
    check_option("closing", closing, CLOSINGS)
    if level is not None:
        check_level(level)


def read_rows(model: Any, X: Any, age: Any, population: Any = None) -> tuple[View, bool]:
    """The view, and whether `X` has ages of its own."""
    if age is not None and not (np.size(age) and np.isfinite(np.asarray(age, dtype=float)).all()):
        raise ValueError(f"age must hold ages in years; got {age!r}.")
    view = read_view(model, X, population=population, default_age=0 if age is None else np.min(age))
    return view, len(view.table.columns) == len(as_table(X).columns)


def check_until(ages: Floats, until: Floats) -> None:
    if (wrong := ~(until > ages) | (until % 1 != 0)).any():
        raise ValueError(
            f"until must be a whole age above the first, but is {until[wrong][0]:g} from age {ages[wrong][0]:g}. It "
            "is an age, not a number of years: 45q15 has age=15 and until=60."
        )


def rates_met(request: Request, groups: AgeGroups, m: Floats, age: float, periods: Ints) -> Rates:
    """From a request's closed tables to the rates (path, period, group) of those who start at an age."""
    first = int(np.searchsorted(groups.start, age))
    last_width = request.groups.width[-1] if request.groups.ends else groups.width[-1]
    own, met = groups.take(np.arange(first, len(groups))), request.met(m, first, periods)
    if (own.width[:-1] == 1).all() and not 1 < own.width[-1] < np.inf:
        return Rates(own, met, request.sex, last_width)
    # In a period table the younger groups show the slope of the rates too, as they do for life_expectancy.
    lateness = (
        request.met(lateness_in(groups, m), first, periods) if request.kind == "period" else lateness_in(own, met)
    )
    return Rates(own, met, request.sex, last_width, lateness)


def single_ages_met(request: Request, groups: AgeGroups, m: Floats, age: float, periods: Ints) -> Rates:
    """Like `rates_met`. In a period table, the younger groups help to shape the split."""
    rates = rates_met(request, groups, m, groups.start[0] if request.kind == "period" else age, periods)
    return rates.in_single_ages(request.closing != "constant").from_age(age)


def check_measure(measure: Measure, request: Request, tables: LifeTables, is_curve: bool) -> None:
    """Warn of what the predicted value rests on."""
    if measure.check is not None:
        measure.check(tables)
    if not measure.in_single_ages or is_curve:
        return
    groups = request.groups
    if (too_wide := (groups.width > _WIDEST) & ~groups.is_open & (groups.start >= tables.groups.start[0])).any():
        warn(
            f"The spread of the ages at death within the groups {listing(groups.take(too_wide).labels(), 3)} has to be "
            "assumed. Fit the model on narrower groups."
        )
    if measure.safe_depth is None or (request.closing == "constant" and not measure.jumps):
        return
    ages = measure.of(tables).ravel()
    if groups.is_open[-1] and groups.start[-1] < VERY_OLD:
        warn_of_an_open_group(ages[ages >= groups.start[-1] + measure.safe_depth])
    elif (ages > groups.end[-1] + 1).any() and groups.end[-1] < OLDEST_AGE:
        warn("A median or modal age lies beyond the model's last age, so it rests on how the table is closed.")


def warn_of_no_deaths() -> None:
    warn(
        "Some limits rest on ages or causes without any deaths, to which crude rates give no error, so they are too "
        "narrow. Pool years, ages or causes, or smooth the rates."
    )


def first_ages(view: View) -> Floats:
    """The model's, for each row."""
    codes, options = view.fitted
    if not all(options):
        raise ValueError("The model does not tell its ages. Give a row of X for every age.")
    return np.array([own.groups.start[0] for own in options if own is not None])[codes]


def last_ages(measure: Measure, ages: Floats, until: Floats | None) -> Floats:
    """Where a measure stops; inf at the end of life."""
    if until is not None and measure.stops_at_until:
        return until
    return ages + (measure.default_years or np.inf)
