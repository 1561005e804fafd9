"""Which columns of `X` hold the age, the year, the age group's width and the population."""

from typing import Any

import numpy as np

from skmort._core.messages import listing, rows
from skmort._core.typing import Floats, State
from skmort._input.table import Table

OLDEST_PLAUSIBLE_AGE = 150
_PLAIN_ARRAY_ORDER = ("age", "year")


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


def find_width(table: Table, key: Any) -> int | None:
    """The position of the optional width column. Only the default name may be absent."""
    if key is None:
        return None
    return table.find(key) if key == "age_width" else table.require("age_width", key)


def recall_roles(table: Table, memory: State, roles: list[str], owner: str) -> list[int]:
    """Like `Table.recall`, but a model fitted on an array still trusts a frame's names over its column order."""
    if memory["names"] is None and table.names is not None:
        named = [position for role in roles if (position := table.find(role)) is not None]
        if len(named) == len(roles):
            labels = table.label_columns("population", "auto", named) if len(memory["positions"]) > len(named) else []
            if len(named) + len(labels) == len(memory["positions"]):
                return named + sorted(labels)
    return table.recall(memory, owner)


def read_ages(table: Table, position: int) -> Floats:
    """The age column, checked to be ages."""
    age = table.numbers(position)
    wrong = (age < 0) | (age > OLDEST_PLAUSIBLE_AGE)
    if wrong.any():
        raise ValueError(
            f"Column {table.label(position)!r} of X is read as the age, but has {listing(np.unique(age[wrong]), 3)} "
            f"in {rows(wrong)}. Give ages in years, unscaled, or say which column holds them with `age`."
        )
    return age


def read_widths(table: Table, position: int | None) -> Floats:
    """The width of each row's age group: 1 without a column, inf for an open group."""
    if position is None:
        return np.ones(table.n_rows)
    width = table.numbers(position, allow_infinite=True)
    wrong = (width < 1) | (width != np.floor(width))
    if wrong.any():
        raise ValueError(
            f"Column {table.label(position)!r} of X has {listing(np.unique(width[wrong]), 3)} in {rows(wrong)}. "
            "An age group is a whole number of years wide, or inf if it is open."
        )
    return width
