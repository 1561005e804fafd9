"""Members and their spouses: their exact ages on the date of valuation, as rows for a model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import listing, rows
from skmort._core.typing import Bools, Floats, Ints
from skmort._door.oldest import check_starting_ages
from skmort._door.probes import changes_rates
from skmort._door.scope import warn_of_pooled_columns
from skmort._door.view import View, read_view
from skmort._input.moments import Moments
from skmort._input.table import Table, as_table, in_container_of, stack_tables, warn_of_another_order
from skmort.valuation._dates import (
    age_or_birth,
    read_date,
    roles_of,
    usual_birth,
    with_exact_ages,
    with_role,
    with_whole_years,
)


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
    warn_of_another_order(X, date=date, spouse=spouse)
    when = read_date(model, table, date)
    view = _view_of(model, X, with_exact_ages(model, table, when, birth), when)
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


def _view_of(model: Any, X: Any, table: Table, when: Moments | None) -> View:
    """Rows that are individuals: only the columns that the model uses make populations, and years are whole."""
    if when is not None:
        table = with_whole_years(model, X, table, when)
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


def _with_spouses(lives: Lives, X: Any, spouse: Any, when: Moments | None, birth: str | None, date: Any) -> Lives:
    model, members = lives.view.model, as_table(lives.view.source)
    table = as_table(spouse, "spouse")
    _check_lengths(members.n_rows, table.n_rows)
    birth = birth if birth is not None and table.find(birth) is not None else None
    position = age_or_birth(model, table, birth)[0]
    if position is None:
        raise ValueError("There is no column `age` or `birth`. Add one, and leave it empty where there is no spouse.")
    is_married = _is_given(table, position)
    for other in (usual_birth(table), roles_of(model, table).age):
        if other is not None and (unclear := _is_given(table, other) & ~is_married).any():
            raise ValueError(
                f"{table.label(position)!r} is empty in {rows(unclear)}, where {table.label(other)!r} is not. "
                "Fill it in, or empty both if there is no spouse."
            )
    married = np.flatnonzero(is_married)
    if not len(married):
        return lives

    table = table.keeping(married)
    own_date = None if date is not None else read_date(model, table, None)
    if when is not None and own_date is not None and (differs := (own_date.time != when.time)[married]).any():
        marked = np.isin(np.arange(table.n_rows), married[differs])
        raise ValueError(f"The year is not that of X in {rows(marked)}. Both lives are valued on one date.")
    if when is None and (year := lives.view.roles.year) is not None:
        table = with_role(model, table, "year", members.columns[year])
    when = when and Moments(np.where(is_married, when.time, when.time[married[0]]), when.dates)  # as rows were kept
    spouses = _like_members(lives.view, members.keeping(married), with_exact_ages(model, table, when, birth))
    alone = _view_of(model, X, _with_the_rest(spouses, table), None)  # so that errors name the rows of `spouse`
    if len(alone.table.columns) > len(members.columns):  # which the check of all lives will not see
        warn_of_pooled_columns(alone, range(len(members.columns), len(alone.table.columns)))

    view = _as_individuals(model, X, stack_tables([members, spouses.take(married)]))
    member = np.append(lives.member, married)
    own = lives.spouse.copy()
    own[married] = members.n_rows + np.arange(len(married))
    return Lives(view, lives.year_share[member], member, own)


def _is_given(table: Table, position: int) -> Bools:
    values = pd.Series(table.columns[position])
    return (values.notna() & (values.astype(object) != "")).to_numpy()


def _check_lengths(n_members: int, n_spouses: int) -> None:
    if n_members != n_spouses:
        unmatched = np.arange(max(n_members, n_spouses)) >= min(n_members, n_spouses)
        raise ValueError(
            f"It has {n_spouses} rows and X has {n_members}, so there is no match for {rows(unmatched)}. Give a row "
            "for each member, with an empty age where there is no spouse."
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
    own_age = roles_of(view.model, spouses).axes[0]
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
