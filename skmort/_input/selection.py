"""Rows of select lives. Their `age` is the age at selection, and a second column counts the policy years since.

The door follows lives by their attained age, so it holds such rows by that and by their age at selection.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from skmort._core.cells import whole_if_possible
from skmort._core.messages import rows
from skmort._core.typing import Floats
from skmort._input.roles import Roles
from skmort._input.table import Table, as_numbers

_ULTIMATE = "ultimate"


@dataclass(frozen=True)
class Selection:
    column: str  # the name of the duration
    first: float  # its value in the first policy year

    def position(self, table: Table) -> int:
        position = table.find(self.column)
        if position is None:
            raise ValueError(
                f"The model is a select table, so X needs the column {self.column!r}: {self.first:g} for a life that "
                "is newly selected, and NaN for ultimate rates."
            )
        return position

    def years_since(self, table: Table) -> Floats:
        """Since each row's selection; NaN for an ultimate life."""
        duration = read_durations(table, self.position(table))
        if (too_soon := duration < self.first).any():
            raise ValueError(
                f"The table counts its policy years from {self.first:g}, but {self.column!r} is less in "
                f"{rows(too_soon)}."
            )
        return duration - self.first

    def by_attained_age(self, table: Table, roles: Roles) -> Table:
        """The rows with their attained age. Their whole age at selection takes the duration's place, as a label."""
        assert roles.age is not None and table.names is not None
        age, width = roles.ages(table)
        since = self.years_since(table)
        is_select = ~np.isnan(since)
        if (wide := is_select & (width > 1)).any():
            raise ValueError(f"Select lives need single ages at selection, but X has age groups in {rows(wide)}.")
        age = as_selected(age, since)
        ages, codes = np.unique(np.where(is_select, age, -1), return_inverse=True)
        labels = np.array([f"{own:g}" if own >= 0 else _ULTIMATE for own in ages], dtype=object)
        position = self.position(table)
        table = table.with_values(roles.age, whole_if_possible(age + np.nan_to_num(since)))
        return table.with_values(position, labels[codes]).with_name(position, "age_at_selection")

    def by_duration(self, table: Table, age: int, position: int, name: str) -> Table:
        """The inverse of `by_attained_age`. `position` and `name` are the duration's."""
        codes, labels = pd.factorize(table.columns[position])
        at_selection = np.array([np.nan if own == _ULTIMATE else float(own) for own in labels])[codes]
        attained = table.numbers(age)
        table = table.with_values(age, whole_if_possible(np.where(np.isnan(at_selection), attained, at_selection)))
        return table.with_values(position, attained - at_selection + self.first).with_name(position, name)


def as_selected(age: Floats, since: Floats) -> Floats:
    """A select life has its nearest whole age at selection, and grows a year older on each anniversary of that."""
    return np.where(np.isnan(since), age, np.maximum(np.ceil(age - 0.5), 0))


def read_durations(table: Table, position: int) -> Floats:
    """NaN where the column is empty."""
    column = pd.Series(table.columns[position]).astype(object)
    is_empty = column.isna().to_numpy()
    numbers = as_numbers(column.where(~is_empty, 0).to_numpy(), f"Column {table.label(position)!r} of X")
    return np.where(is_empty, np.nan, numbers)
