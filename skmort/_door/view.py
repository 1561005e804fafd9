"""Read `X` on behalf of a fitted model, for tools that go on to ask it about other ages and years."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.cells import AgeGroups, Periods, Rate
from skmort._core.typing import Floats, Ints
from skmort._door.wrapped import age_groups, describe
from skmort._input.axes import years_like
from skmort._input.meaning import Meaning
from skmort._input.panel import whole_if_possible
from skmort._input.roles import Columns, Roles, find_role, names_an_axis
from skmort._input.table import Table, as_frame, as_table, combine_labels, holds_times, in_container_of


@dataclass(frozen=True)
class Schedule:
    """The rows of `X`, the positions of its columns by role, and what the model's rates mean."""

    model: Any
    source: Any  # `X` as it was given
    meaning: Meaning | None  # None for a model without skmort in it
    table: Table
    roles: Roles
    population: Ints
    names: list[tuple[str, ...]]
    spare_width_name: str | None  # under which the model would read the widths of age groups that `X` lacks
    made_up_age: bool = False

    @property
    def rate(self) -> Rate:
        return Rate.CENTRAL if self.meaning is None else self.meaning.rate

    @property
    def is_curve(self) -> bool:
        return self.meaning is not None and self.meaning.is_curve

    @property
    def has_years(self) -> bool:
        """Whether the model's rates change with the year."""
        if self.meaning is None or (self.meaning.has_features and self.meaning.periods is None):
            return self.roles.year is not None
        return self.meaning.periods is not None and len(self.meaning.periods) > 1

    def of_rows(self, rows: Ints, **changed: Floats) -> "Schedule":
        table = self.copied_table(rows, **changed)
        present, population = np.unique(self.population[rows], return_inverse=True)
        return replace(self, table=table, population=population, names=[self.names[i] for i in present])

    @cached_property
    def _ages(self) -> tuple[Floats, Floats]:
        return self.roles.ages(self.table)

    @property
    def age(self) -> Floats:
        return self._ages[0]

    @property
    def stated_width(self) -> Floats:
        """NaN where `X` does not say."""
        return self._ages[1]

    @cached_property
    def periods(self) -> Periods:
        return self.roles.periods(self.table)

    def fitted_groups(self, rows: Ints) -> list[AgeGroups | None]:
        """The groups on which the model was fitted, for the population and year of each of these rows."""
        found = age_groups(self.model, self.copies(rows), self.age[rows])
        if self.meaning is not None and self.meaning.ages and all(groups is None for groups in found):
            # A Pipeline has changed the ages. If it has only shifted them, a second age will show it.
            ages = np.append(self.age[rows], self.age[rows] + 1)
            with suppress(ValueError):
                found = age_groups(self.model, self.copies(np.tile(rows, 2), age=ages), ages)[: len(rows)]
        return found

    def row_groups(self) -> AgeGroups:
        """The group for which the model takes each row."""
        width = self.stated_width.copy()
        first = np.unique(self.population, return_index=True)[1]
        for population, groups in enumerate(self.fitted_groups(first) if np.isnan(width).any() else []):
            own = (self.population == population) & np.isnan(width)
            if groups is not None and not (self.is_curve and groups.stated):
                width[own] = groups.widths_at(self.age[own])
        return AgeGroups(self.age, np.where(np.isnan(width), 1.0, width))

    def require_year(self, purpose: str) -> None:
        if self.roles.year is None:
            raise ValueError(f"{purpose} needs a year column in X.")

    def copies(self, rows: Ints, **changed: Floats) -> Any:
        """New input like the given rows of `X`, but with other values in some roles, where it has such columns."""
        return in_container_of(self.source, self.copied_table(rows, **changed))

    def copied_table(self, rows: Ints, **changed: Floats) -> Table:
        table = self.table.take(rows)
        for role, values in changed.items():
            if (position := getattr(self.roles, role)) is None:
                continue
            if holds_times(self.table.columns[position]) and (values == np.round(values)).all():
                table = table.with_values(position, years_like(self.table.columns[position], values))
            else:
                table = table.with_values(position, whole_if_possible(values) if np.isfinite(values).all() else values)
        if self.spare_width_name and "age_width" in changed:
            table = table.with_column(self.spare_width_name, changed["age_width"])
        return table

    def in_periods_of(self, table: Table, rows: Ints) -> Table:
        """Give a copied table the periods of some rows of `X`, as `X` writes them."""
        for position in (self.roles.year, self.roles.year_width):
            table = table if position is None else table.with_values(position, self.table.columns[position][rows])
        return table

    def labels(self, rows: Ints) -> pd.DataFrame:
        frame = as_frame(self.table, self.roles.labels).iloc[rows].reset_index(drop=True)
        return frame.set_axis([self.table.label(i) for i in self.roles.labels], axis=1)


def read_schedule(
    model: Any, X: Any, age: Any = None, year: Any = None, population: Any = None, default_age: float | None = None
) -> Schedule:
    """Find the columns as the model did in `fit`, unless they are given. Without an age, rows get `default_age`."""
    table, (meaning, sees_input) = as_table(X), describe(model)
    columns = Columns(None, 0, Roles(), "age_width", "year_width") if meaning is None else meaning.columns
    n_given = len(table.columns)
    if default_age is not None and table.names:
        name = age or _fitted_name(columns, columns.roles.age) or "age"
        if isinstance(name, str) and table.find(name) is None and table.find("age") is None:
            table = table.with_column(name, default_age)
    roles = find_roles(table, columns, sees_input, age, year)
    labels = _find_labels(table, columns, sees_input, roles, population)
    had_widths = meaning is not None and any(groups.stated for groups in meaning.ages)
    spare = columns.age_width_name if had_widths and sees_input and table.names and roles.age_width is None else None
    return Schedule(
        model,
        X,
        meaning,
        table,
        replace(roles, labels=labels),
        *combine_labels(table, labels),
        spare,
        len(table.columns) > n_given,
    )


def read_members(model: Any, X: Any) -> Schedule:
    """Like `read_schedule`, for rows that are individuals: only columns that the model uses make populations."""
    schedule, (meaning, sees_input) = read_schedule(model, X), describe(model)
    table, roles = schedule.table, schedule.roles
    if meaning is not None and sees_input and not meaning.has_features:
        used = [_find_again(table, meaning.columns, True, position) for position in meaning.columns.roles.labels]
    elif table.names and hasattr(model, "feature_names_in_"):
        used = [table.find(name) for name in model.feature_names_in_]
    else:
        used = list(range(len(table.columns)))
    labels = [i for i in used if i is not None and i not in roles.axes]
    population, names = combine_labels(table, labels)
    if roles.year is not None and not holds_times(table.columns[roles.year]):
        table = table.with_values(roles.year, whole_if_possible(np.floor(schedule.periods.start)))
    return replace(schedule, table=table, roles=replace(roles, labels=labels), population=population, names=names)


def _fitted_name(columns: Columns, position: int | None) -> str | None:
    """A column's name, less any prefix that a ColumnTransformer gave it."""
    return None if position is None or columns.names is None else columns.names[position].rpartition("__")[2]


def _find_again(table: Table, columns: Columns, sees_input: bool, position: int | None) -> int | None:
    """Where `table` has a column of the fit. Positions count only if no step of a Pipeline came between."""
    if position is None:
        return None
    if columns.names is not None and table.names is not None:
        found = table.find(columns.names[position])
        return table.find(_fitted_name(columns, position)) if found is None else found
    trusts_names = table.names is not None and table.find("age") is not None
    return position if sees_input and len(table.columns) == columns.count and not trusts_names else None


def find_roles(table: Table, columns: Columns, sees_input: bool, age: Any = None, year: Any = None) -> Roles:
    """The age, the year and their widths in the input of a model whose innermost estimator saw `columns`."""

    def find(role: str, key: Any) -> int | None:
        position = _find_again(table, columns, sees_input, getattr(columns.roles, role)) if key is None else None
        if position is not None:
            return position
        if role.endswith("width"):
            ignores_it = sees_input and getattr(columns, f"{role}_name") is None
            return None if ignores_it else table.find(role)
        return find_role(table, role, role if key is None else key)

    age_column, age_width = find("age", age), find("age_width", None)
    try:
        year_column = find("year", year)
    except ValueError:
        if year is not None:
            raise
        year_column = None
    year_column = None if year_column in (age_column, age_width) else year_column
    return Roles(age_column, year_column, age_width, None if year_column is None else find("year_width", None))


def _find_labels(table: Table, columns: Columns, sees_input: bool, roles: Roles, population: Any) -> list[int]:
    if population is not None:
        return [i for i in table.label_columns("population", population, roles.axes) if i not in roles.axes]
    fitted = [_find_again(table, columns, sees_input, position) for position in columns.roles.labels]
    found = table.label_columns("population", "auto", roles.axes) if columns.finds_labels or None in fitted else []
    found = [
        i for i in found if i in fitted or not (table.label(i) in columns.not_labels or names_an_axis(table.label(i)))
    ]
    return [i for i in dict.fromkeys([*found, *fitted]) if i is not None and i not in roles.axes]
