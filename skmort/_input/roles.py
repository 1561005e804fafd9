"""Which columns of `X` hold the age, the year, their widths and the population: in `fit`, and again later."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.cells import Periods
from skmort._core.messages import listing, warn
from skmort._core.typing import Floats
from skmort._input.axes import read_ages, read_periods
from skmort._input.table import Table, combine_labels, ranks

_PLAIN_ARRAY_ORDER = ("age", "year")
_AXIS_WORDS = {
    "age": re.compile(r"(?<![a-z])age", re.I),
    "year": re.compile(r"(?<![a-z])(year|period|decade)", re.I),
}


@dataclass(frozen=True)
class Roles:
    """Positions of the columns of one table, by what they hold."""

    age: int | None = None
    year: int | None = None
    age_width: int | None = None
    year_width: int | None = None
    labels: list[int] = field(default_factory=list)

    @property
    def axes(self) -> list[int]:
        return [i for i in (self.age, self.year, self.age_width, self.year_width) if i is not None]

    def ages(self, table: Table) -> tuple[Floats, Floats]:
        """Each row's first age, and the width of its group where that is stated (else NaN)."""
        assert self.age is not None
        return read_ages(table, self.age, self.age_width)

    def periods(self, table: Table) -> Periods:
        """Each row's period; the year 0 if there is no such column."""
        if self.year is None:
            return Periods(np.zeros(table.n_rows), np.ones(table.n_rows))
        return read_periods(table, self.year, self.year_width)


@dataclass(frozen=True)
class Columns:
    """The columns that `fit` saw."""

    names: list[str] | None
    count: int
    roles: Roles = field(default_factory=Roles)
    # The names under which later input may give widths, even if `fit` had none.
    age_width_name: str | None = None
    year_width_name: str | None = None
    finds_labels: bool = True  # whether any non-numeric column tells populations apart, rather than named ones
    not_labels: list[str] = field(default_factory=list)  # non-numeric columns that only describe the age or year
    of_standard: list[int] = field(default_factory=list)  # those that reach the rates only through a standard model
    year_of_standard: int | None = None
    states_periods: bool = False  # it had a column of their widths

    @property
    def varying(self) -> list[int]:
        """The columns, other than the axes, by which the rates are declared to vary."""
        return [*self.roles.labels, *self.of_standard]

    @classmethod
    def of(cls, table: Table, roles: Roles, age_width: Any = "age_width", year_width: Any = "year_width") -> "Columns":
        """Remember a table's columns. `age_width` and `year_width` are the estimator's parameters."""

        def name(position: int | None, key: Any, default: str) -> str | None:
            if key is None:
                return None
            return default if position is None or table.names is None else table.names[position]

        return cls(
            table.names,
            len(table.columns),
            roles,
            name(roles.age_width, age_width, "age_width"),
            name(roles.year_width, year_width, "year_width"),
            states_periods=roles.year_width is not None,
        )

    def label(self, position: int) -> str:
        return self.names[position] if self.names else f"x{position}"

    def recall(self, table: Table, positions: Sequence[int], owner: str) -> list[int]:
        """Find some of these columns in later input: by name where both have names, else by position."""
        if table.names is not None and self.names is not None:
            found = {self.names[i]: table.find(self.names[i]) for i in positions}
            if missing := [name for name, position in found.items() if position is None]:
                raise ValueError(f"X lacks the column(s) {listing(missing)} that {owner} used in fit. Add them.")
            return [position for position in found.values() if position is not None]
        if len(table.columns) != self.count:
            raise ValueError(
                f"X has {len(table.columns)} features, but {owner} is expecting {self.count} features as input."
            )
        return list(positions)

    def roles_in(self, table: Table, owner: str) -> Roles:
        """The roles in later input, in which the widths are optional."""
        own = self.roles
        needed = {role: position for role in _PLAIN_ARRAY_ORDER if (position := getattr(own, role)) is not None}
        found = self._by_role_names(table, list(needed))
        if found is None:
            found = self.recall(table, [*needed.values(), *own.labels], owner)
            if table.names is None or self.names is None:
                return own
        axes = dict(zip(needed, found, strict=False))
        return Roles(axes.get("age"), axes.get("year"), *self.widths_in(table), found[len(needed) :])

    def widths_in(self, table: Table) -> tuple[int | None, int | None]:
        """The positions of the widths of ages and years in a frame, where it has them."""
        age, year = (table.find(name) if name else None for name in (self.age_width_name, self.year_width_name))
        return age, year

    def _by_role_names(self, table: Table, roles: list[str]) -> list[int] | None:
        """A model fitted on an array still trusts a frame's names over its column order."""
        if self.names is not None or table.names is None:
            return None
        named = [position for role in roles if (position := table.find(role)) is not None]
        labels = sorted(table.label_columns("population", "auto", named)) if self.roles.labels else []
        return named + labels if (len(named), len(labels)) == (len(roles), len(self.roles.labels)) else None


def find_role(table: Table, role: str, key: Any) -> int:
    """The position of the age or year column. The numeric columns of a plain array are age, then year."""
    if table.names is None and isinstance(key, str) and key.lower() == role:
        numeric = [i for i in range(len(table.columns)) if not table.holds_labels(i)]
        rank = _PLAIN_ARRAY_ORDER.index(role)
        if rank >= len(numeric):
            raise ValueError(
                f"X has no {role} column: found {len(numeric)} feature(s) (shape=({table.n_rows}, {len(numeric)})) "
                f"while a minimum of {rank + 1} is required. A plain array means age, then year."
            )
        return numeric[rank]
    return table.require(role, key)


def find_width(table: Table, role: str, key: Any) -> int | None:
    """The position of an optional column of widths. Only the default name may be absent."""
    if key is None:
        return None
    return table.find(key) if key == role else table.require(role, key)


def names_an_axis(name: str) -> bool:
    """Whether a column's name, such as "age_band" or "decade", says that it describes the age or the year."""
    return any(words.search(name) for words in _AXIS_WORDS.values())


def with_populations(table: Table, columns: Columns, parameter: str, keys: Any) -> Columns:
    """Add the columns that `keys` names as telling populations apart.

    "auto" means the non-numeric ones, but not those that only put the age or the year into words.
    """
    roles, is_auto = columns.roles, isinstance(keys, str) and keys == "auto"
    labels, ignored = table.label_columns(parameter, keys, roles.axes), []
    if is_auto and labels and roles.age is not None:
        axes = {"age": roles.ages(table)[0], "year": roles.periods(table).start}
        codes = {role: ranks(values)[0] for role, values in axes.items()}
        ignored = [i for i in labels if _describes_an_axis(table, i, codes)]
        labels = [i for i in labels if i not in ignored]
        _warn_of_needless_labels(table, labels, codes["age"] * (codes["year"].max() + 1) + codes["year"], parameter)
    names = [table.label(i) for i in ignored]
    return replace(columns, roles=replace(roles, labels=labels), finds_labels=is_auto, not_labels=names)


def _describes_an_axis(table: Table, position: int, axes: dict[str, Any]) -> bool:
    own, labels = table.codes(position)
    for role, codes in axes.items():
        label_at = np.empty(codes.max() + 1, dtype=own.dtype)
        label_at[codes] = own
        if len(labels) > 1 and (label_at[codes] == own).all():
            is_one_for_each = len(labels) == len(label_at) > 2
            are_ranges = all(re.search(r"\d\D+(\d|inf)|\d ?\+|\d0s|[<>] ?=?\d", label) for label in labels)
            if is_one_for_each or are_ranges or _AXIS_WORDS[role].search(table.label(position)):
                return True
    return False


def _warn_of_needless_labels(table: Table, labels: list[int], cell: Any, parameter: str) -> None:
    """Real populations have cells in common. Labels that split the cells among them may only describe rows."""
    cell, n_populations = ranks(cell)[0], len(combine_labels(table, labels)[1])
    for position in labels:
        rest = [i for i in labels if i != position]
        population, keys = combine_labels(table, rest)
        if len(keys) == n_populations or table.n_rows > len(keys) * (cell.max() + 1):
            continue
        if len(pd.unique(population * table.n_rows + cell)) == table.n_rows:
            warn(
                f"Column {table.label(position)!r} of X is taken to tell populations apart, but they have no age and "
                f"year in common. If it only describes the rows, set {parameter}={[table.label(i) for i in rest]}; if "
                f"not, name it in `{parameter}`."
            )
            return
