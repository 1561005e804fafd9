"""Ages and periods for models that take `X` as plain features, and know them only by the usual column names."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from skmort._core.cells import AgeGroups, Periods, Rate, members_of_open_group
from skmort._core.typing import Floats, Ints
from skmort._input.groups import groups_of_rows, pool_by_age
from skmort._input.meaning import Meaning
from skmort._input.roles import Columns, Roles
from skmort._input.table import Table, combine_labels
from skmort._input.target import Target


def usual_roles(table: Table) -> Roles:
    """The columns with the usual names, as far as they hold ages and years; a scaled "age" is just a feature."""
    roles = Roles()
    for role, read in (("age", Roles.ages), ("year", Roles.periods)):
        with suppress(ValueError):
            trial = replace(roles, **{role: table.find(role), f"{role}_width": table.find(f"{role}_width")})  # type: ignore[arg-type]
            if getattr(trial, role) is not None:
                read(trial, table)
            roles = trial
    return roles


def describe_features(table: Table, roles: Roles, target: Target, rate: Rate, labels: list[int]) -> Meaning:
    """The meaning of rows whose populations are told apart by `labels`, and whose other columns may be anything."""
    used, periods = target.used, None
    if roles.year is not None:
        periods = distinct_periods(roles.periods(table).take(used))[0]
    if roles.age is None:
        return Meaning(rate, target.noise, Columns.of(table, roles), periods=periods, has_features=True)

    start, stated = roles.ages(table)
    others = [i for i in range(len(table.columns)) if i not in roles.axes]
    by_age, by_year = (_tied_columns(table, others, axis) for axis in (start, roles.periods(table).start))
    worded = [i for i in labels if i in by_age + by_year or pd.isna(table.columns[i]).any()]
    labels = [i for i in labels if i not in worded and i not in roles.axes]
    population, keys = combine_labels(table, labels)
    order = np.flatnonzero(used)[np.argsort(population[used], kind="stable")]
    present, first = np.unique(population[order], return_index=True)
    ages = [groups_of_rows(start[own], stated[own], target.take(own), rate) for own in np.split(order, first[1:])]
    return Meaning(
        rate,
        target.noise,
        replace(Columns.of(table, replace(roles, labels=labels)), not_labels=[table.label(i) for i in worded]),
        [groups for groups in ages if groups is not None] if None not in ages else [],
        [keys[i] for i in present],
        periods,
        has_features=True,
        tied_to_age=[table.label(i) for i in by_age],
        tied_to_year=[table.label(i) for i in by_year],
    )


def distinct_periods(periods: Periods) -> tuple[Periods, Ints]:
    """The periods that have different middles, in order, and each row's position among them."""
    position, middles = pd.factorize(periods.middle, sort=True)
    width = np.ones(len(middles))
    np.maximum.at(width, position[periods.width > 1], periods.width[periods.width > 1])
    return Periods(middles - (width - 1) / 2, width), position


def _tied_columns(table: Table, positions: list[int], axis: Floats) -> list[int]:
    """The columns that follow from an axis, as age² or the cohort does: some value of theirs occurs at few of its."""
    on_axis, distinct = pd.factorize(axis)
    tied = []
    for position in positions if len(distinct) > 1 else []:
        codes, values = pd.factorize(table.columns[position], use_na_sentinel=False)
        if len(values) * len(distinct) > 4 * len(axis):
            tied.append(position)
        elif len(values) > 1:
            occurs = np.zeros((len(values), len(distinct)), dtype=bool)
            occurs[codes, on_axis] = True
            if occurs.mean() <= 0.6:
                tied.append(position)
    return tied


@dataclass(frozen=True)
class Middles:
    """Which axes of a feature model stand at the middle of each cell, with widths of 1 to match."""

    age: bool = False
    year: bool = False
    open_shift: float = 0.0  # from the middle of an open group to the age whose rate it has
    open_pivot: float | None = None  # the year about which an open group's time runs slower, as its rate changes less

    @classmethod
    def for_linear_model(cls, table: Table, roles: Roles, target: Target) -> "Middles":
        """Ages are moved if their widths could not serve as a feature: constant, infinite, or hidden in labels."""
        if roles.age_width is not None:
            width = table.numbers(roles.age_width, allow_infinite=True)
            moves_age = bool(np.isinf(width).any() or np.ptp(width) == 0)
        else:
            moves_age = roles.age is not None and not np.isnan(roles.ages(table)[1]).all()
        if not moves_age or roles.age is None:
            return cls(moves_age, True)
        (start, stated), used = roles.ages(table), target.used
        shift = _open_shift(start[used], stated[used], target.take(used))
        return cls(True, True, shift, float(roles.periods(table).middle[used].mean()))

    def spent_widths(self, roles: Roles) -> list[int]:
        """The columns that say nothing any more."""
        return [
            i for i, moved in ((roles.age_width, self.age), (roles.year_width, self.year)) if moved and i is not None
        ]

    def apply(self, table: Table, meaning: Meaning) -> Table:
        """Move the rows. If widths are left out, periods are single years and age groups the fitted ones."""
        columns, own = meaning.columns, meaning.columns.roles
        if columns.names is None or (table.names is None and len(table.columns) != columns.count):
            return table
        table = table if table.names else replace(table, names=columns.names)
        age, year = (None if i is None else table.find(columns.label(i)) for i in (own.age, own.year))
        roles = Roles(age, year, *columns.widths_in(table))
        if self.year and year is not None:
            periods = meaning.place(roles.periods(table))
            if (periods.width > 1).any() or table.columns[year].dtype.kind not in "iuf":
                table = table.with_values(year, periods.middle)
        if self.age and age is not None:
            start, width = roles.ages(table)
            fitted = _all_groups(meaning.ages).widths_at(start) if meaning.ages else 1.0
            groups = AgeGroups(start, np.where(np.isnan(width), fitted, width))
            table = table.with_values(age, groups.middle + self.open_shift * groups.spans_generations)
            if year is not None and self.open_pivot is not None and groups.spans_generations.any():
                table = table.with_values(
                    year, self.open_pivot + (table.numbers(year) - self.open_pivot) * _pace(groups)
                )
        for name in map(columns.label, self.spent_widths(own)):
            position, ones = table.find(name), np.ones(table.n_rows)
            table = table.with_column(name, 1.0) if position is None else table.with_values(position, ones)
        return table


def _open_shift(start: Floats, stated: Floats, target: Target) -> float:
    """How far beyond its middle the line through the log rates of the oldest closed groups reaches the open one's."""
    groups = groups_of_rows(start, stated, target, Rate.CENTRAL)
    if groups is None or not groups.spans_generations[-1]:
        return 0.0
    rate, middle = (
        pool_by_age(groups.start, np.searchsorted(groups.start, start), target, Rate.CENTRAL).rate,
        groups.middle,
    )
    before = (groups.start >= groups.start[-1] - 20) & ~groups.is_open & (rate > 0)
    if before.sum() < 2 or not rate[-1] > 0:
        return 0.0
    slope, level = np.polyfit(middle[before] - middle[-1], np.log(rate[before]), 1)
    reach = middle[-1] - groups.start[-1]
    return float(np.clip((np.log(rate[-1]) - level) / max(slope, 0.01), -reach, reach))


def _pace(groups: AgeGroups) -> Floats:
    """The change of each group's log rate when those of all single ages change by 1."""
    pace = np.ones(len(groups))
    for start in np.unique(groups.start[groups.spans_generations]):
        pace[groups.spans_generations & (groups.start == start)] = members_of_open_group(start)[2].sum()
    return pace


def _all_groups(by_population: list[AgeGroups]) -> AgeGroups:
    start, first = np.unique(np.concatenate([groups.start for groups in by_population]), return_index=True)
    return AgeGroups(start, np.concatenate([groups.width for groups in by_population])[first])
