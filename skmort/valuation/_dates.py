"""From dates of valuation and of birth to the ages and whole years that a model takes."""

from typing import Any

import numpy as np
import pandas as pd

from skmort._core.cells import whole_if_possible
from skmort._core.labels import parse_year
from skmort._core.messages import collect_warnings, rows, warn
from skmort._core.typing import Floats
from skmort._door.columns import bare_name, find_roles
from skmort._door.view import read_view
from skmort._door.wrapped import describe
from skmort._input.axes import periods_in, years_like
from skmort._input.moments import Moments, read_moments
from skmort._input.roles import Columns, Roles
from skmort._input.table import Table, holds_times, in_container_of

_NAMES_OF_BIRTH = ("birth", "date_of_birth", "birth_date", "dob")
_ROUNDING = 1.01  # years by which a whole age may differ from the exact one


def _columns(model: Any) -> tuple[Columns, bool]:
    meaning, sees_input = describe(model)
    return Columns(None, 0) if meaning is None else meaning.columns, sees_input


def roles_of(model: Any, table: Table) -> Roles:
    return find_roles(table, *_columns(model))


def with_role(model: Any, table: Table, role: str, values: Any) -> Table:
    """Set the "age" or the "year", in a new column if there is none."""
    if (position := getattr(roles_of(model, table), role)) is not None:
        return table.with_values(position, values)
    if table.names is None:
        return table
    columns = _columns(model)[0]
    fitted = getattr(columns.roles, role)
    return table.with_column(role if fitted is None or not columns.names else bare_name(columns.names[fitted]), values)


def read_date(model: Any, table: Table, date: Any) -> Moments | None:
    """Each row's date of valuation. None if there is no year, or if it is a label such as 2010-2014."""
    if date is None:
        position = roles_of(model, table).year
        if position is None or _holds_periods(table.columns[position]):
            return None
        if not holds_times(table.columns[position]) and not table.holds_labels(position):
            return Moments(table.numbers(position), None)
        date, what = table.columns[position], f"Column {table.label(position)!r} of X"
        if _is_a_mere_label(model, date):
            return None
    else:
        is_column = isinstance(date, str) and table.find(date) is not None
        date, what = table.columns[table.require("date", date)] if is_column else date, "date"
    when = read_moments([date] if np.ndim(date) == 0 else date, what)
    if np.ndim(date) > 0 and len(date) != table.n_rows:
        raise ValueError(f"date must be one date, or one for each of the {table.n_rows} rows; got {len(date)}.")
    if np.any(when.width):
        raise ValueError(f"{what} gives only a month or a year. Give the day of the valuation.")
    if np.isnan(when.time).any():
        raise ValueError(f"{what} is empty in {rows(np.isnan(when.time))}. Fill in or drop those rows.")
    return Moments(np.broadcast_to(when.time, table.n_rows), when.dates)


def _is_a_mere_label(model: Any, values: Any) -> bool:
    """To a regression, a year such as 2000/01 is a category."""
    try:
        read_moments(values, "")
    except ValueError:
        meaning = describe(model)[0]
        return meaning is None or (meaning.has_features and meaning.columns.roles.year is None)
    return False


def _holds_periods(values: Any) -> bool:
    first = pd.Series(values).iloc[0]
    if isinstance(first, str):
        return parse_year(first) is not None
    return isinstance(first, pd.Period | pd.Interval)


def age_or_birth(model: Any, table: Table, birth: str | None) -> tuple[int | None, bool]:
    """The column that tells how old each life is, and whether it holds dates of birth."""
    if birth is not None:
        return table.require("date of birth", birth), True
    if (age := roles_of(model, table).age) is not None:
        return age, holds_times(table.columns[age])
    return usual_birth(table), True


def usual_birth(table: Table) -> int | None:
    return next((position for name in _NAMES_OF_BIRTH if (position := table.find(name)) is not None), None)


def _warn_of_other_births(model: Any, table: Table, age: int, when: Moments | None) -> None:
    """The ages are used, but may be those of an earlier valuation."""
    if when is None or (birth := usual_birth(table)) is None:
        return
    try:
        by_birth = read_moments(table.columns[birth], "").years_until(when.time) - _years_since_selection(model, table)
        differs = np.abs(by_birth - table.numbers(age)) > _ROUNDING
    except ValueError:
        return
    if differs.any():
        warn(
            f"The ages are used, but they are not those that {table.label(birth)!r} gives on the date of valuation in "
            f"{rows(differs)}. To use the dates of birth, drop the ages or set birth={table.label(birth)!r}."
        )


def _years_since_selection(model: Any, table: Table) -> Floats | float:
    meaning = describe(model)[0]
    return 0.0 if meaning is None or meaning.selection is None else np.nan_to_num(meaning.selection.years_since(table))


def with_exact_ages(model: Any, table: Table, when: Moments | None, birth: str | None) -> Table:
    position, holds_births = age_or_birth(model, table, birth)
    if position is None:
        return table
    if not holds_births:
        _warn_of_other_births(model, table, position, when)
        return table
    what = f"Column {table.label(position)!r}"
    born = read_moments(table.columns[position], what)
    if when is not None:
        now = when.time
        born = born.known_to("year") if when.dates is not None and born.are_bare_years else born
    elif (year := roles_of(model, table).year) is not None:
        now = periods_in(table.columns[year], "The year").start
    else:
        raise ValueError("Dates of birth need a date of valuation. Give `date`, or a column `year`.")
    age = born.years_until(now)
    if np.isnan(age).any():
        raise ValueError(f"{what} is empty in {rows(np.isnan(age))}. Fill in or drop those rows.")
    if (age < 0).any():
        raise ValueError(f"{what} has a birth after the date of valuation in {rows(age < 0)}. Is the century right?")
    return with_role(model, table, "age", age - _years_since_selection(model, table))


def with_whole_years(model: Any, X: Any, table: Table, when: Moments) -> Table:
    """As numbers, unless the steps of a Pipeline need the dates that it was fitted on."""
    years = np.floor(when.time)
    numbered = with_role(model, table, "year", whole_if_possible(years))
    if when.dates is None or _columns(model)[1]:
        return numbered
    view = read_view(model, in_container_of(X, numbered.take(np.arange(1))))
    try:
        collect_warnings(model.predict, view.for_model(view.table))
    except (AttributeError, TypeError):
        return with_role(model, table, "year", years_like(when.dates.to_numpy(), years))
    except ValueError:  # it will be raised for the right rows
        pass
    return numbered
