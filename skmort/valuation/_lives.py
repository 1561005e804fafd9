"""Members and their spouses: their exact ages on the date of valuation, as rows for a model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.cells import whole_if_possible
from skmort._core.labels import parse_year
from skmort._core.messages import collect_warnings, listing, rows, warn
from skmort._core.typing import Bools, Floats, Ints
from skmort._door.columns import bare_name, find_roles
from skmort._door.oldest import check_starting_ages
from skmort._door.probes import changes_rates
from skmort._door.view import View, read_view
from skmort._door.wrapped import describe
from skmort._input.axes import periods_in, years_like
from skmort._input.moments import Moments, read_moments
from skmort._input.roles import Columns, Roles
from skmort._input.table import Table, as_table, holds_times, in_container_of, stack_tables

_NAMES_OF_BIRTH = ("birth", "date_of_birth", "birth_date", "dob")


@dataclass(frozen=True)
class Lives:
    """The members, followed by the spouses that there are."""

    view: View  # its years are whole
    year_share: Floats  # of the calendar year that has passed on the date of valuation
    member: Ints  # by life: the row of `X` that it belongs to
    spouse: Ints  # by member: the life of the spouse, or the member's own if there is none

    @property
    def has_spouse(self) -> Bools:
        return self.spouse >= len(self.spouse)

    def name(self, lives: Ints) -> str:
        """Some lives by their rows, as the user knows them."""
        are_members = lives < len(self.spouse)
        named = lives[are_members] if are_members.any() else lives
        marked = np.isin(np.arange(len(self.spouse)), self.member[named])
        return f"{rows(marked)} of {'X' if are_members.any() else 'spouse'}"


def read_lives(model: Any, X: Any, spouse: Any, date: Any, birth: str | None) -> Lives:
    table = as_table(X)
    when = _read_date(model, table, date)
    view = _view_of(model, X, _with_exact_ages(model, table, when, birth), when)
    members = np.arange(table.n_rows)
    year_share = np.zeros(table.n_rows) if when is None else when.time % 1
    lives = Lives(view, year_share, members, members)
    if spouse is not None:
        try:
            lives = _with_spouses(lives, X, spouse, when, birth, date)
        except ValueError as error:
            raise ValueError(f"In spouse: {error}") from error
    check_starting_ages(lives.view, slice(None), lives.view.age)
    return lives


def _columns(model: Any) -> tuple[Columns, bool]:
    meaning, sees_input = describe(model)
    return Columns(None, 0) if meaning is None else meaning.columns, sees_input


def _roles(model: Any, table: Table) -> Roles:
    return find_roles(table, *_columns(model))


def _with_role(model: Any, table: Table, role: str, values: Any) -> Table:
    """Set the "age" or the "year", in a new column if there is none."""
    if (position := getattr(_roles(model, table), role)) is not None:
        return table.with_values(position, values)
    if table.names is None:
        return table
    columns = _columns(model)[0]
    fitted = getattr(columns.roles, role)
    return table.with_column(role if fitted is None or not columns.names else bare_name(columns.names[fitted]), values)


def _read_date(model: Any, table: Table, date: Any) -> Moments | None:
    """Each row's date of valuation. None if there is no year, or if it is a label such as 2010-2014."""
    if date is None:
        position = _roles(model, table).year
        if position is None or _holds_periods(table.columns[position]):
            return None
        if not holds_times(table.columns[position]) and not table.holds_labels(position):
            return Moments(table.numbers(position), None)
        date, what = table.columns[position], f"Column {table.label(position)!r} of X"
    else:
        is_column = isinstance(date, str) and table.find(date) is not None
        date, what = table.columns[table.require("date", date)] if is_column else date, "date"
    when = read_moments([date] if np.ndim(date) == 0 else date, what)
    if np.ndim(date) > 0 and len(date) != table.n_rows:
        raise ValueError(f"date must be one date, or one for each of the {table.n_rows} rows; got {len(date)}.")
    if np.isnan(when.time).any():
        raise ValueError(f"{what} is empty in {rows(np.isnan(when.time))}. Fill in or drop those rows.")
    return Moments(np.broadcast_to(when.time, table.n_rows), when.dates)


def _holds_periods(values: Any) -> bool:
    first = pd.Series(values).iloc[0]
    if isinstance(first, str):
        return parse_year(first) is not None
    return isinstance(first, pd.Period | pd.Interval)


def _age_or_birth(model: Any, table: Table, birth: str | None) -> tuple[int | None, bool]:
    """The column that tells how old each life is, and whether it holds dates of birth."""
    if birth is not None:
        return table.require("date of birth", birth), True
    if (age := _roles(model, table).age) is not None:
        return age, holds_times(table.columns[age])
    found = [position for name in _NAMES_OF_BIRTH if (position := table.find(name)) is not None]
    return (found[0], True) if found else (None, False)


def _with_exact_ages(model: Any, table: Table, when: Moments | None, birth: str | None) -> Table:
    position, holds_births = _age_or_birth(model, table, birth)
    if position is None or not holds_births:
        return table
    what = f"Column {table.label(position)!r}"
    born = read_moments(table.columns[position], what)
    if when is not None:
        now = when.time
    elif (year := _roles(model, table).year) is not None:
        now = periods_in(table.columns[year], "The year").start
    else:
        raise ValueError("Dates of birth need a date of valuation. Give `date`, or a column `year`.")
    age = born.years_until(now)
    if np.isnan(age).any():
        raise ValueError(f"{what} is empty in {rows(np.isnan(age))}. Fill in or drop those rows.")
    if (age < 0).any():
        raise ValueError(f"{what} has a birth after the date of valuation in {rows(age < 0)}. Is the century right?")
    meaning = describe(model)[0]
    if meaning is not None and meaning.selection is not None:
        age = age - np.nan_to_num(meaning.selection.years_since(table))
    return _with_role(model, table, "age", age)


def _view_of(model: Any, X: Any, table: Table, when: Moments | None) -> View:
    """Rows that are individuals: only the columns that the model uses make populations, and years are whole."""
    if when is not None:
        table = _with_whole_years(model, X, table, when)
    view = _as_individuals(model, X, table)
    if len(view.age) and view.needs_own_rows:  # a life table can be made of the rows of X, but not of members
        named = f" ({', '.join(tied)})" if (tied := view.tied("age")) else ""
        raise ValueError(
            f"The model does not tell its ages, or X has a feature that follows from them{named}. Give it the raw age, "
            "and compute such features in a formula, or inside a Pipeline that ends in a skmort estimator. Or predict "
            f"at every age, and fit a TableRegressor(rate={view.rate.symbol!r}) to that."
        )
    return view


def _as_individuals(model: Any, X: Any, table: Table) -> View:
    view = read_view(model, in_container_of(X, table))
    return replace(view.with_populations(view.inputs), joins_ages=True)


def _with_whole_years(model: Any, X: Any, table: Table, when: Moments) -> Table:
    """As numbers, unless the steps of a Pipeline need the dates that it was fitted on."""
    years = np.floor(when.time)
    numbered = _with_role(model, table, "year", whole_if_possible(years))
    if when.dates is None or _columns(model)[1]:
        return numbered
    view = read_view(model, in_container_of(X, numbered.take(np.arange(1))))
    try:
        collect_warnings(model.predict, view.for_model(view.table))
    except (AttributeError, TypeError):
        return _with_role(model, table, "year", years_like(when.dates.to_numpy(), years))
    except ValueError:  # it will be raised for the right rows
        pass
    return numbered


def _with_spouses(lives: Lives, X: Any, spouse: Any, when: Moments | None, birth: str | None, date: Any) -> Lives:
    model, members = lives.view.model, as_table(lives.view.source)
    table = as_table(spouse, "spouse")
    _check_alignment(X, spouse, members.n_rows, table.n_rows)
    birth = birth if birth is not None and table.find(birth) is not None else None
    position = _age_or_birth(model, table, birth)[0]
    if position is None:
        raise ValueError("There is no column `age` or `birth`. Add one, and leave it empty where there is no spouse.")
    given = pd.Series(table.columns[position])
    married = np.flatnonzero(given.notna() & (given.astype(object) != ""))
    if not len(married):
        return lives

    table = table.keeping(married)
    own_date = None if date is not None else _read_date(model, table, None)
    if when is not None and own_date is not None and (differs := (own_date.time != when.time)[married]).any():
        marked = np.isin(np.arange(table.n_rows), married[differs])
        raise ValueError(f"The year is not that of X in {rows(marked)}. Both lives are valued on one date.")
    if when is None and (year := lives.view.roles.year) is not None:
        table = _with_role(model, table, "year", members.columns[year])
    when = when and Moments(Table([when.time], None, table.n_rows).keeping(married).columns[0], None)
    spouses = _like_members(lives.view, members.keeping(married), _with_exact_ages(model, table, when, birth))
    _view_of(model, X, _with_the_rest(spouses, table), None)  # so that the model's errors name the rows of `spouse`

    view = _as_individuals(model, X, stack_tables([members, spouses.take(married)]))
    member = np.append(lives.member, married)
    own = lives.spouse.copy()
    own[married] = members.n_rows + np.arange(len(married))
    return Lives(view, lives.year_share[member], member, own)


def _check_alignment(X: Any, spouse: Any, n_members: int, n_spouses: int) -> None:
    if n_members != n_spouses:
        unmatched = np.arange(max(n_members, n_spouses)) >= min(n_members, n_spouses)
        raise ValueError(
            f"It has {n_spouses} rows and X has {n_members}, so there is no match for {rows(unmatched)}. Give a row "
            "for each member, with an empty age where there is no spouse."
        )
    if not isinstance(X, pd.DataFrame) or not isinstance(spouse, pd.DataFrame):
        return
    if not X.index.equals(spouse.index) and X.index.is_unique and X.index.isin(spouse.index).all():
        warn(
            "X and spouse have the same index in another order, and their rows are matched by position. To match them "
            "by index, give spouse.loc[X.index]; otherwise give both the same index."
        )


def _like_members(view: View, members: Table, spouses: Table) -> Table:
    """The members' rows, with the spouses' values in the columns that can matter to the model."""
    if members.names is None or spouses.names is None:
        if len(members.columns) != len(spouses.columns):
            raise ValueError(f"It has {len(spouses.columns)} columns, and X has {len(members.columns)}.")
        year = view.roles.year
        spouses = Table(spouses.columns, members.names, spouses.n_rows)
        return spouses if year is None else spouses.with_values(year, members.columns[year])

    assert view.roles.age is not None
    own_age = _roles(view.model, spouses).axes[0]
    result, lacking = members.with_values(view.roles.age, spouses.columns[own_age]), []
    sexes = [position for name in ("sex", "gender") if (position := members.find(name)) is not None]
    for position in dict.fromkeys([*view.inputs, *sexes]):
        if (own := spouses.find(members.label(position))) is not None:
            result = result.with_values(position, _in_dtype_of(members.columns[position], spouses.columns[own]))
        elif position in view.inputs and _may_matter(view, position):
            lacking.append(members.label(position))
    if lacking:
        raise ValueError(f"It lacks the column(s) {listing(lacking)}, by which the model's rates differ. Add them.")
    return result


def _with_the_rest(table: Table, other: Table) -> Table:
    for name, column in zip(other.names or [], other.columns, strict=False):
        if table.names is not None and table.find(name) is None:
            table = Table([*table.columns, column], [*table.names, name], table.n_rows)
    return table


def _may_matter(view: View, position: int) -> bool:
    """A column with one value among the members cannot be tried."""
    return len(pd.unique(view.table.columns[position])) == 1 or changes_rates(view, position)


def _in_dtype_of(template: Any, values: Any) -> Any:
    """The steps of a Pipeline may rely on categories."""
    if isinstance(template.dtype, pd.CategoricalDtype) and pd.Series(values).isin(template.categories).all():
        return pd.Categorical(np.asarray(values), dtype=template.dtype)
    return values
