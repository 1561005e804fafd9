"""Find, in the input of any fitted model, the columns that its innermost estimator saw."""

from dataclasses import replace
from typing import Any

from skmort._input.meaning import Meaning
from skmort._input.roles import Columns, Roles, find_role, names_an_axis
from skmort._input.table import Table


def bare_name(name: str) -> str:
    """A column's name, less any prefix that a ColumnTransformer gave it."""
    return name.rpartition("__")[2]


def find_again(table: Table, columns: Columns, sees_input: bool, position: int | None) -> int | None:
    """Where `table` has a column of the fit. Positions count only if no step of a Pipeline came between."""
    if position is None:
        return None
    if columns.names is not None and table.names is not None:
        found = table.find(columns.names[position])
        return table.find(bare_name(columns.names[position])) if found is None else found
    trusts_names = table.names is not None and table.find("age") is not None
    return position if sees_input and len(table.columns) == columns.count and not trusts_names else None


def find_roles(table: Table, columns: Columns, sees_input: bool, age: Any = None, year: Any = None) -> Roles:
    """The age, the year and their widths, as far as `table` has them. `age` and `year` name them."""

    def axis(role: str, key: Any) -> int | None:
        if key is not None:
            return find_role(table, role, key)
        fitted = getattr(columns.roles, role)
        fitted = columns.year_of_standard if role == "year" and fitted is None else fitted
        if (position := find_again(table, columns, sees_input, fitted)) is not None:
            return position
        try:
            return find_role(table, role, role)
        except ValueError:
            return None

    def width(role: str) -> int | None:
        if (position := find_again(table, columns, sees_input, getattr(columns.roles, role))) is not None:
            return position
        ignores_it = sees_input and getattr(columns, f"{role}_name") is None
        return None if ignores_it else table.find(role)

    age_column, age_width, year_column = axis("age", age), width("age_width"), axis("year", year)
    if year_column in (age_column, age_width, None):
        return Roles(age_column, None, age_width)
    return Roles(age_column, year_column, age_width, width("year_width"))


def find_inputs(model: Any, table: Table, meaning: Meaning | None, sees_input: bool, roles: Roles) -> list[int]:
    """The columns, other than the age and the year, by which the model's rates may vary."""
    used: list[int | None] = list(range(len(table.columns)))
    if meaning is not None and sees_input and not meaning.has_features:
        if meaning.columns.names is not None or not meaning.columns.varying:
            used = [find_again(table, meaning.columns, True, position) for position in meaning.columns.varying]
    elif table.names and hasattr(model, "feature_names_in_"):
        used = [table.find(name) for name in model.feature_names_in_]
    return [i for i in used if i is not None and i not in roles.axes]


def with_labels(table: Table, columns: Columns, sees_input: bool, roles: Roles, population: Any) -> Roles:
    """Add the columns that tell populations apart: those named, or else the model's and any other non-numeric ones."""
    if population is not None:
        labels: list[Any] = table.label_columns("population", population, roles.axes)
    else:
        fitted = [find_again(table, columns, sees_input, position) for position in columns.varying]
        found = table.label_columns("population", "auto", roles.axes) if columns.finds_labels or None in fitted else []
        worded = [i for i in found if table.label(i) in columns.not_labels or names_an_axis(table.label(i))]
        labels = [*(i for i in found if i in fitted or i not in worded), *fitted]
    return replace(roles, labels=[i for i in dict.fromkeys(labels) if i is not None and i not in roles.axes])
