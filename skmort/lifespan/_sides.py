"""The two sides of a decomposition: each a population in a year, perhaps with a row for every cause of death."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skmort._core.cells import Rate
from skmort._core.labels import is_all_causes
from skmort._core.messages import listing, warn
from skmort._core.noise import quotient
from skmort._core.typing import Floats, Ints
from skmort._door.causes import warn_of_one_cause
from skmort._door.view import View
from skmort._door.wrapped import fitted_labels
from skmort._input.table import Table, as_table, first_rows, joint_codes, stack_tables
from skmort.life._answers import Tables
from skmort.life._requests import by_population, make_requests
from skmort.lifespan._asking import check_measure, check_until, first_ages, last_ages, rates_met, read_rows
from skmort.lifespan._catalogue import Measure
from skmort.lifespan._stepwise import Side

_NAMES = ("X_from", "X_to")
_AS_GOOD_AS_EQUAL = 0.02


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
        raise _total_among_causes(totals[0])
    _warn_of_causes_left_out(view, position, labels)
    return Rows(
        view, rows, table.label(position), table.columns[position][rows[0]], _first_age(ages, rows, age, has_ages)
    )


class Sides:
    """The two sides, put to the model in one question so that they share its paths."""

    def __init__(self, rows: Rows, measure: Measure, until: float | None, kind: str, closing: str) -> None:
        self._rows, self._measure, self._closing = rows, measure, closing
        view, age = rows.view, np.array([rows.age], dtype=float)
        if until is not None:
            check_until(age, np.array([until], dtype=float))
        end = float(last_ages(measure, age, None if until is None else np.array([until]))[0])
        self.until = None if np.isinf(end) else end

        # A side's causes are all asked about the cells of the one that has the widest groups.
        leading = [_leading_row(view, own, rows.causes) for own in rows.by_cause[:, :, None]]
        self._requests = [make_requests(view, own, age, kind, closing, until=self.until)[0] for own in leading]
        pairs = zip(self._requests, rows.by_cause[:, :, None], strict=True)
        self._tables = Tables(view, [replace(request, rows=row) for request, own in pairs for row in own])
        ages = np.intersect1d(self._requests[0].groups.start, self._requests[1].groups.start)
        self.ages: Floats = np.union1d(age, ages[(ages >= age) & (ages < end)])

    def predicted(self) -> list[Side]:
        view, values = self._rows.view, self._tables.asked()
        if self._rows.causes is None:
            warn_of_one_cause(view)
        sides = self._sides(values, checks=True)
        for request, side in zip(self._requests, sides, strict=True):
            check_measure(self._measure, request, side.tables, view.is_curve)
            if side.shares is not None:
                _refuse_a_total(side.shares[:, 0], self._rows.causes)
        return sides

    def paths(self, n_paths: int, random_state: Any) -> Iterator[list[Side]]:
        size = 8 * self._rows.by_cause.shape[1] * sum(request.n_rates for request in self._requests)
        return map(self._sides, self._tables.asked_on_paths(n_paths, random_state, size))

    def _sides(self, values: list[Floats], checks: bool = False) -> list[Side]:
        n_causes = self._rows.by_cause.shape[1]
        by_side = values[:n_causes], values[n_causes:]
        return [self._side(side, np.array(own), checks) for side, own in enumerate(by_side)]

    def _side(self, side: int, values: Floats, checks: bool) -> Side:
        """From the model's rates by (cause, path, time, group)."""
        view, request, total = self._rows.view, self._requests[side], values.sum(axis=0)
        if view.rate is not Rate.CENTRAL and len(values) > 1 and checks and (total > 1 + 1e-6).any():
            raise ValueError("The probabilities of the causes add up to more than 1. Fit the model on central rates.")
        groups, m = self._tables.closed(side * len(values), total, checks)
        rates = rates_met(request, groups, m, self._rows.age, request.period)
        rates = replace(rates, m=rates.m[:, 0], lateness=None if rates.lateness is None else rates.lateness[:, 0])
        fine = rates.in_single_ages(self._closing != "constant") if self._measure.in_single_ages else rates
        if self._rows.causes is None:
            return Side(fine, None, self.until)
        # The ages that close the table have the causes of its last group.
        holder = np.minimum(np.arange(len(groups)), len(request.groups) - 1)
        shares = quotient(values, total)[..., holder].reshape(-1, *m.shape[1:])
        met = request.met(shares, len(groups) - len(rates.groups), request.period).reshape(len(values), len(m), -1)
        return Side(fine, met[..., rates.groups.containing(fine.groups.start)], self.until)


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


def _leading_row(view: View, rows: Ints, causes: Any) -> Ints:
    """Of one side's rows by (cause, 1), that of a cause whose groups all the others have too."""
    codes, options = view.fitted
    fitted = [own.groups for code in codes[rows[:, 0]] if (own := options[code]) is not None]
    if len(fitted) < max(len(rows), 2):
        return rows[0]
    fullest = max(fitted, key=len)
    for groups, cause in zip(fitted, causes, strict=True):
        if not np.array_equal(groups.start, fullest.start):
            raise ValueError(
                f"The model has no rates for the cause {cause} at age "
                f"{listing(np.setdiff1d(fullest.start, groups.start))}. Fit it on the same ages for all causes, with "
                "0 deaths where there are none."
            )
    # If any cause shows that the last group is open, it is.
    return rows[max(range(len(rows)), key=lambda own: (not fitted[own].doubt, fitted[own].width[-1]))]


def _warn_of_causes_left_out(view: View, position: int, labels: list[str]) -> None:
    known = fitted_labels(view.model).get(view.table.label(position).lower(), set())
    if left_out := sorted(own for own in known - set(labels) if not is_all_causes(own)):
        warn(
            f"The model also has the cause {listing(left_out)}, which X leaves out. The rates of those in X are taken "
            "for all mortality, so give every cause."
        )


def _refuse_a_total(shares: Floats, causes: Any) -> None:
    """A total has half of all the deaths at every age, while the shares of real causes vary with age."""
    has_deaths = shares.sum(axis=0) > 0
    is_total = (np.abs(shares[:, has_deaths] - 0.5) < _AS_GOOD_AS_EQUAL / 4).all(axis=1)
    varies = np.ptp(shares[:, has_deaths], axis=1).max() > _AS_GOOD_AS_EQUAL
    if is_total.any() and varies:
        raise _total_among_causes(causes[is_total.argmax()])


def _total_among_causes(name: Any) -> ValueError:
    return ValueError(f"The cause {name} is the total of the others, so deaths would count twice. Leave out its rows.")
