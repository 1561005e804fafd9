"""Read `X` on behalf of a fitted model, for tools that go on to ask it about other ages and years."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.typing import Floats, Ints
from skmort._estimator.wrapped import unwrap
from skmort._input.roles import find_role, read_ages, read_widths
from skmort._input.table import Table, as_frame, as_table, combine_labels


@dataclass(frozen=True)
class Schedule:
    """The rows of `X`, and the positions of its columns by role."""

    table: Table
    age_column: int
    year_column: int | None
    width_column: int | None
    label_columns: list[int]
    population: Ints
    names: list[tuple[str, ...]]

    @property
    def age(self) -> Floats:
        return read_ages(self.table, self.age_column)

    @property
    def width(self) -> Floats:
        return read_widths(self.table, self.width_column)

    @property
    def year(self) -> Floats:
        """Zeros if there is no such column."""
        return np.zeros(self.table.n_rows) if self.year_column is None else self.table.numbers(self.year_column)

    def require_year(self, purpose: str) -> None:
        if self.year_column is None:
            raise ValueError(f"{purpose} needs a year column in X.")

    def copies(self, rows: Ints, **changed: Floats) -> Any:
        """New input like the given rows of `X`, but with another age, year or width."""
        frame = as_frame(self.table, range(len(self.table.columns))).iloc[rows].reset_index(drop=True)
        for role, values in changed.items():
            if (position := getattr(self, f"{role}_column")) is not None:
                whole = np.isfinite(values).all() and (values == np.round(values)).all()
                frame.isetitem(position, values.astype(int) if whole else values)
        return frame if self.table.names else frame.to_numpy()

    def labels(self, rows: Ints) -> pd.DataFrame:
        frame = as_frame(self.table, self.label_columns).iloc[rows].reset_index(drop=True)
        return frame.set_axis([self.table.label(i) for i in self.label_columns], axis=1)


def innermost(model: Any) -> Any:
    """The estimator that does the work inside any Pipeline, search or grouping."""
    model = unwrap(model)[0]
    members = getattr(model, "estimators_", None)
    return innermost(next(iter(members.values()))) if isinstance(members, dict) else model


def read_schedule(model: Any, X: Any, age: Any = None, year: Any = None, population: Any = None) -> Schedule:
    """Find the columns by the model's own parameters, unless given. Positions inside a Pipeline do not count."""
    table, final, inner = as_table(X), unwrap(model)[0], innermost(model)

    def own(estimator: Any, parameter: str, default: Any) -> Any:
        value = getattr(estimator, parameter, default)
        keys = [] if value is None else [value] if np.ndim(value) == 0 else list(value)
        direct = estimator is model or estimator is getattr(model, "best_estimator_", None)
        usable = all((direct or isinstance(key, str)) and table.find(key) is not None for key in keys)
        return value if usable else default

    age_column = find_role(table, "age", own(inner, "age", "age") if age is None else age)
    key = own(inner, "year", "year") if year is None else year
    try:
        year_column = find_role(table, "year", key)
    except ValueError:
        if year is not None:
            raise
        year_column = None
    width_key = own(inner, "age_width", None if table.find("age_width") is None else "age_width")
    width_column = None if width_key is None else table.find(width_key)
    year_column = None if year_column == width_column else year_column

    taken = [i for i in (age_column, year_column, width_column) if i is not None]
    sources = [own(inner, "population", "auto"), own(final, "by", None)] if population is None else [population]
    labels = [i for keys in sources for i in table.label_columns("population", keys, taken) if i not in taken]
    labels = list(dict.fromkeys(labels))
    return Schedule(table, age_column, year_column, width_column, labels, *combine_labels(table, labels))
