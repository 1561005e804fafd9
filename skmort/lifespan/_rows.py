"""The rows of a decomposition's two sides: each a population in a year, perhaps by cause of death."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmort._core.labels import is_all_causes
from skmort._core.messages import listing, warn
from skmort._core.typing import Floats, Ints
from skmort._door.view import View
from skmort._door.wrapped import fitted_labels
from skmort._input.table import Table, as_table, first_rows, joint_codes, stack_tables
from skmort.life._requests import by_population
from skmort.lifespan._asking import first_ages, read_rows

_NAMES = ("X_from", "X_to")


@dataclass(frozen=True)
class Rows:
    view: View  # of both sides, one below the other
    by_cause: Ints  # by (side, cause): a row
    cause_column: str | None
    causes: Any  # their labels
    age: float


def read_sides(model: Any, X_from: Any, X_to: Any, age: float | None, cause: Any) -> Rows:
    first, second = as_table(X_from, "X_from"), as_table(X_to, "X_to")
    table = stack_tables([first, _in_order_of(first, second)])
    view, has_ages = read_rows(model, table, age)
    view = replace(view, source=X_from)
    position = None if cause is None else table.require("cause", cause)
    if position is not None:
        view = view.with_populations(list(dict.fromkeys([*view.roles.labels, position])))
    view = by_population(view)[0]
    side = (np.arange(table.n_rows) >= first.n_rows).astype(np.intp)
    _require_one_population(view, side, position)

    ages = view.age if has_ages else first_ages(view)
    codes, labels = (np.zeros(table.n_rows, dtype=np.intp), [""]) if position is None else view.table.codes(position)
    by_age = np.argsort(ages, kind="stable")
    rows = by_age[first_rows((side * len(labels) + codes)[by_age])]
    if len(rows) < 2 * len(labels):
        lacking = [set(labels) - {labels[code] for code in codes[side == own]} for own in (0, 1)]
        which = int(not lacking[0])
        raise ValueError(
            f"{_NAMES[which]} lacks the cause {listing(sorted(lacking[which]))}. Give both sides the same causes; one "
            "that has no deaths on a side needs rows of 0 there, also in fit."
        )
    rows = rows.reshape(2, -1)
    if position is None:
        return Rows(view, rows, None, None, _first_age(ages, rows, age, has_ages))
    if len(labels) > 1 and (totals := list(filter(is_all_causes, labels))):
        raise total_among_causes(totals[0])
    _warn_of_causes_left_out(view, position, labels)
    return Rows(
        view, rows, table.label(position), table.columns[position][rows[0]], _first_age(ages, rows, age, has_ages)
    )


def _in_order_of(first: Table, second: Table) -> Table:
    if first.names is None or second.names is None:
        if len(first.columns) != len(second.columns):
            raise ValueError(f"X_from has {len(first.columns)} columns, and X_to {len(second.columns)}.")
        return second
    if differing := set(first.names) ^ set(second.names):
        raise ValueError(f"X_from and X_to need the same columns, but only one has {listing(sorted(differing))}.")
    return second.select([second.names.index(name) for name in first.names])


def _require_one_population(view: View, side: Ints, cause: int | None) -> None:
    """A column that follows from the cause, such as its chapter, tells no other people."""
    table, first = view.table, np.searchsorted(side, side)
    columns = {table.label(i): table.codes(i)[0] for i in view.roles.labels if i != cause}
    for name, values in (columns | {"year": view.periods.start, "year_width": view.periods.width}).items():
        if not (differs := values != values[first]).any():
            continue
        if cause is not None and name in columns and table.find(name) not in view.inputs:
            causes = table.codes(cause)[0]
            if joint_codes([causes, values]).max() == causes.max():
                continue
        remedy = "" if cause is not None or name not in columns else f" If it holds causes, give cause={name!r}."
        raise ValueError(
            f"{_NAMES[side[differs][0]]} must be one population in one year, but its rows differ in {name}.{remedy}"
        )


def _first_age(ages: Floats, rows: Ints, age: float | None, has_ages: bool) -> float:
    if age is not None:
        return float(age)
    youngest = ages[rows].min(axis=1)
    if has_ages and youngest[0] != youngest[1]:
        raise ValueError(f"X_from starts at age {youngest[0]:g} and X_to at {youngest[1]:g}. Say which with `age`.")
    return float(youngest.max())


def _warn_of_causes_left_out(view: View, position: int, labels: list[str]) -> None:
    known = fitted_labels(view.model).get(view.table.label(position).lower(), set())
    if left_out := sorted(own for own in known - set(labels) if not is_all_causes(own)):
        warn(
            f"The model also has the cause {listing(left_out)}, which X leaves out. The rates of those in X are taken "
            "for all mortality, so give every cause."
        )


def total_among_causes(name: Any) -> ValueError:
    return ValueError(f"The cause {name} is the total of the others, so deaths would count twice. Leave out its rows.")
