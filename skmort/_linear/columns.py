"""Decide which columns of `X` a linear predictor reads, which are categories, and where age groups stand."""

import difflib
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from skmort._core.messages import listing, warn
from skmort._core.typing import Ints
from skmort._input.features import Middles
from skmort._input.roles import Roles
from skmort._input.table import Table, first_rows, holds_times, label_text
from skmort._input.target import Target
from skmort._linear.features import Category, Features
from skmort._linear.formula import check_levels, read_variables


class Choice(NamedTuple):
    features: Features  # which have yet to learn from the rows
    has_slope_in_age: bool


def all_columns(table: Table, roles: Roles, target: Target, apart: int | None, is_binomial: bool) -> Choice:
    """Without a formula, every column but the one `apart` is a feature.

    Programs rely on two habits that the binomial regressors have here. They take labels for numbers where they can:
    those of ages and years, and "1" or "2". And they pace an open group, as `Middles` says.
    """
    labelled = [i for i in range(len(table.columns)) if i != apart and _holds_categories(table, i)]
    if is_binomial:
        labelled = [i for i in labelled if i not in roles.axes and not _passes_for_numbers(table, i)]
    has_slope = roles.age not in (None, apart, *labelled)
    middles = Middles.for_linear_model(table, roles, target) if has_slope or roles.age is None else Middles(year=True)
    left_out = [apart, *middles.spent_widths(roles), None if has_slope or roles.age is None else roles.age_width]
    positions = [i for i in range(len(table.columns)) if i not in left_out]
    categories = {i: read_category(table, i, np.flatnonzero(target.used), roles) for i in labelled if i in positions}
    middles = middles if is_binomial else middles.unpaced()
    is_paced = not middles.paced_columns(table, roles).isdisjoint(positions)
    keys = [table.label(i) for i in positions]
    return Choice(Features(positions, keys, middles, categories, is_paced=is_paced), has_slope)


def columns_of_formula(text: str, table: Table, roles: Roles, target: Target, parameter: str) -> Choice:
    """An age group stands at its middle, unless the formula cuts the age into classes or reads the widths itself."""
    names = [table.label(i) for i in range(len(table.columns))]
    variables = read_variables(text, names, parameter)
    named = replace(table, names=names)
    position = {key: _find(named, key, parameter) for key in variables.names}

    def is_in(keys: set[str], column: int | None) -> bool:
        return any(position[key] == column for key in keys)

    def is_category(column: int) -> bool:
        is_computed_with = is_in(variables.smooth, column) or not is_in(variables.alone, column)
        return _holds_categories(table, column) and not (column in roles.axes and is_computed_with)

    positions = list(position.values())
    categories = {i: read_category(table, i, np.flatnonzero(target.used), roles) for i in positions if is_category(i)}
    is_only_in_categories = not is_in(variables.smooth | (variables.alone - variables.in_categories), roles.age)
    has_slope = roles.age in positions and roles.age not in categories and not is_only_in_categories
    moves_age = has_slope and not is_in(variables.cut, roles.age) and roles.age_width not in positions
    middles = Middles.for_linear_model(table, roles, target, always=True) if moves_age else Middles(year=True)
    return Choice(Features(positions, list(position), middles.unpaced(), categories), has_slope)


def read_category(table: Table, position: int, used: Ints, roles: Roles) -> Category:
    """The levels of the `used` rows: in the order of a pandas Categorical, of ages or years, or of the alphabet."""
    codes, as_text = table.codes(position)
    examples = used[first_rows(codes[used])]
    column = table.columns[position]
    check_levels(f"Column {table.label(position)!r} of X", len(examples))
    axis = None
    if position in (roles.age, roles.year):
        axis = roles.ages(table)[0] if position == roles.age else roles.periods(table).middle
        examples = examples[np.argsort(axis[examples])]
        if not np.diff(axis[examples]).all():
            raise ValueError(f"Several labels in column {table.label(position)!r} of X overlap. Use one set of groups.")
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype)
    if is_ordered:
        examples = examples[np.argsort(column.codes[examples])]
    texts = [as_text[code] for code in codes[examples]]
    keeps_numbers = is_ordered and column.categories.dtype.kind in "iuf"  # so that a formula can name one as a number
    levels = np.asarray(column[examples]).tolist() if keeps_numbers else texts
    return Category(levels, texts, None if axis is None else axis[examples].tolist())


def _holds_categories(table: Table, position: int) -> bool:
    column = table.columns[position]
    is_boolean = pd.api.types.infer_dtype(column) == "boolean"
    return table.holds_labels(position) and not is_boolean and not holds_times(column)


def _passes_for_numbers(table: Table, position: int) -> bool:
    labels = pd.Series([label_text(value) for value in pd.Series(table.columns[position]).dropna().unique()])
    is_numeral = pd.to_numeric(labels, errors="coerce").notna() | labels.isin(["True", "False"])
    if is_numeral.all() and len(labels) > 2:
        warn(
            f"Column {table.label(position)!r} of X holds labels, but they are taken as numbers with one slope. For "
            "categories, name the column in a `formula`. For a slope, convert it to numbers."
        )
    return bool(is_numeral.all())


def _find(table: Table, key: str, parameter: str) -> int:
    position = table.find(key)
    names = table.names or []
    if position is not None:
        return position
    nearest = difflib.get_close_matches(key, names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    if not all(name.isidentifier() for name in names):
        hint += " Put a name with spaces or brackets between backticks."
    raise ValueError(f"The {parameter} names {key!r}, but X has only the columns {listing(names, 12)}.{hint}")
