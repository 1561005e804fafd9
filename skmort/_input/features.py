"""Ages and periods for models that take `X` as plain features, and know them only by the usual column names."""

import numbers
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.cells import AgeGroups, Periods, Rate, members_of_open_group, whole_if_possible
from skmort._core.messages import listing, warn
from skmort._core.typing import Floats, Ints
from skmort._input.groups import distinct_groups, pool_by_age, resolve_ages
from skmort._input.last_group import VERY_OLD, LastGroup, read_last_group
from skmort._input.meaning import FittedAges, Meaning, Years, ages_by_population
from skmort._input.roles import Columns, Roles
from skmort._input.table import Table, combine_labels, joint_codes, label_text, ranks, rows_by_code
from skmort._input.target import Target

_MOST_LABELS = 200
_LARGEST_SCALED_YEAR = 10
_MISSED = 0.025  # of a rate, beyond its noise; single ages made of such groups miss by nearly twice that
_FAR_MISSED = 0.2
_FEW_KINDS = 3  # values of a column such as the sex
_SETTLED = 0.1  # of a column's variance
_TIME_WORDS = re.compile(r"(?<![a-z])(age(?!n)|year|cohort|born|birth|dur|since|time)", re.I)


def usual_roles(table: Table) -> Roles:
    """The columns with the usual names, as far as they hold ages and years; a scaled "age" is just a feature."""
    positions = []
    for name in ("age", "year", "age_width", "year_width"):
        try:
            positions.append(table.find(name))
        except ValueError:  # several columns have that name under different prefixes
            positions.append(None)
    return readable(table, Roles(*positions))  # type: ignore[arg-type]


def readable(table: Table, roles: Roles) -> Roles:
    """The roles, less an age or a year that cannot be read as one."""
    for role, read in (("age", Roles.ages), ("year", Roles.periods)):
        try:
            if getattr(roles, role) is not None:
                read(roles, table)
        except ValueError:
            roles = replace(roles, **{role: None, f"{role}_width": None})  # type: ignore[arg-type]
    if roles.year is not None and roles.year_width is not None:
        years = roles.periods(table).start
        if (years % 1 != 0).any() and np.abs(years).max() < _LARGEST_SCALED_YEAR:  # its widths are on another scale
            return replace(roles, year=None)
    return roles


def describe_features(
    table: Table,
    roles: Roles,
    target: Target,
    rate: Rate,
    labels: list[int],
    features: list[int] | None = None,
    rating_factors: bool = False,
) -> Meaning:
    """The meaning of rows whose populations are told apart by `labels`, and whose `features` may be anything.

    By default all columns are features. If they are likely to be `rating_factors`, it takes more to tie one to an axis.
    """
    used, every_period = target.used, roles.periods(table)
    periods = None if roles.year is None else distinct_periods(every_period.take(used))[0]
    # Whether a regressor goes on into later years, and whether a Pipeline hid a year from it, shows only when asked.
    years = Years.NONE if periods is not None and len(periods) == 1 else Years.FORECAST
    meaning = Meaning(rate, target.noise, Columns.of(table, roles), periods=periods, years=years, has_features=True)
    if roles.age is None:
        return replace(meaning, common_width=_common_width(table, roles))

    start, stated = roles.ages(table)
    others = [i for i in (range(len(table.columns)) if features is None else features) if i not in roles.axes]
    by_age, by_year = (tied_columns(table, others, axis) for axis in (start, every_period.start))
    if rating_factors:
        tied = {i for i in by_age + by_year if _is_settled_by_the_cell(table, i, others, start, every_period.start)}
        by_age, by_year = ([i for i in own if i in tied] for own in (by_age, by_year))
    worded = [i for i in labels if i in by_age + by_year or pd.isna(table.columns[i]).any()]
    labels = [i for i in labels if i not in worded and i not in roles.axes]
    population, keys = combine_labels(table, labels)
    rows = resolve_ages(start, stated, target, rate, population, every_period.middle).take(used)
    year = None if periods is None else every_period.take(used)
    ages = ages_by_population(rows, target.take(used), rate, population[used], year)
    return replace(
        meaning,
        columns=replace(Columns.of(table, replace(roles, labels=labels)), not_labels=[table.label(i) for i in worded]),
        ages=[] if rows.stated and any(own.groups.doubt for own in ages) else ages,
        populations=[keys[i] for i in np.unique(population[used])],
        tied_to_age=[table.label(i) for i in by_age],
        tied_to_year=[table.label(i) for i in by_year],
    )


def _common_width(table: Table, roles: Roles) -> float | None:
    widths = [] if roles.age_width is None else pd.unique(table.columns[roles.age_width])
    is_a_width = len(widths) == 1 and isinstance(widths[0], numbers.Real) and widths[0] in range(2, 21)
    return float(widths[0]) if is_a_width else None


def with_fitted_rates(meaning: Meaning, table: Table, target: Target, fitted: Floats, is_placed: bool) -> Meaning:
    """`as_modelled` for each population, from the used rows of the fit."""
    meaning = replace(meaning, places_groups=is_placed)
    if not any(own.groups.spans_generations[-1] for own in meaning.ages):
        return meaning
    roles = meaning.columns.roles
    start, population = roles.ages(table)[0], combine_labels(table, roles.labels)[0]
    pairs = zip(meaning.ages, rows_by_code(population), strict=True)
    ages = [
        as_modelled(own, start[rows], target.take(rows), fitted[rows], meaning.rate, is_placed)
        for own, (_, rows) in pairs
    ]
    return replace(meaning, ages=ages)


def as_modelled(
    ages: FittedAges, start: Floats, target: Target, fitted: Floats, rate: Rate, is_placed: bool = False
) -> FittedAges:
    """To a model of plain features an open group may be just its first age, and then it misses the oldest rates.

    If the group `is_placed` at the age whose rate it has, a small miss is only that of a simple model.
    """
    groups = ages.groups
    if not groups.spans_generations[-1] or len(groups) < 4:
        return ages
    position = np.searchsorted(groups.start, start)
    seen = pool_by_age(groups.start, position, target, rate)
    own = pool_by_age(groups.start, position, replace(target, rate=fitted), rate)
    noise = 0.03 if seen.exposure is None or not seen.counts_people else 4 / np.sqrt(own.rate * seen.exposure)
    miss = np.abs(seen.rate / own.rate - 1)
    is_missed = miss > (_FAR_MISSED if is_placed else _MISSED) + noise
    if not is_missed[-8:].any() or groups.start[-1] >= VERY_OLD - 1:
        return ages
    doubt = (
        f"The model misses the rates near the open group {groups.start[-1]:g}+, by up to {miss[-8:].max():.0%}. It may "
        "have given that group the rate of its first years. Let the final estimator see the columns `age` and "
        "`age_width`, or give the open group a feature of its own."
    )
    closed = np.append(groups.width[:-1], groups.width[-2])
    if read_last_group(replace(own, exposure=None), closed) is not LastGroup.CLOSED:
        return replace(ages, groups=replace(groups, doubt=doubt), is_distorted=True)
    # That rate must not hold for life, so the table is closed from there.
    exposure = None if ages.exposure is None else ages.exposure * ~groups.is_open[:, None]
    return FittedAges(replace(groups, width=closed, doubt=doubt), exposure, ages.years, is_distorted=True)


def distinct_periods(periods: Periods) -> tuple[Periods, Ints]:
    """The periods that have different middles, in order, and each row's position among them."""
    position, middles = ranks(periods.middle)
    width = np.ones(len(middles))
    np.maximum.at(width, position[periods.width > 1], periods.width[periods.width > 1])
    return Periods(middles - (width - 1) / 2, width), position


def pooled_columns(table: Table, used: list[int], age: Floats) -> dict[str, str | None]:
    """The ignored columns that could tell populations apart, each with its label if it has just one."""
    ignored = [i for i in range(len(table.columns)) if i not in used] if table.names else []
    tied = tied_columns(table, ignored, age)
    values = {table.label(i): pd.unique(table.columns[i]) for i in ignored if i not in tied}
    return {
        name: label_text(own[0]) if len(own) == 1 else None for name, own in values.items() if len(own) <= _MOST_LABELS
    }


def tied_columns(table: Table, positions: list[int], axis: Floats) -> list[int]:
    """The columns that follow from an axis, as age² or the cohort does: some value of theirs occurs at few of its."""
    on_axis, distinct = pd.factorize(axis)
    if len(distinct) < 2 or not positions:
        return []
    factors = [pd.factorize(column, use_na_sentinel=False) for column in table.columns]
    cells = [on_axis, *(codes for codes, values in factors if len(values) <= _MOST_LABELS)]
    n_cells, tied = joint_codes(cells).max() + 1, []
    for position in positions:
        codes, values = factors[position]
        if len(values) > max(2 * n_cells, _MOST_LABELS):  # it varies among like rows, as a pension does
            is_tied = "age" in re.split(r"[^a-z]+", table.label(position).lower()) or _goes_with(values[codes], on_axis)
        elif len(values) * len(distinct) > 4 * len(axis):
            is_tied = True
        else:
            is_tied = len(values) > 1 and joint_codes([codes, on_axis]).max() + 1 <= 0.6 * len(values) * len(distinct)
        tied += [position] if is_tied else []
    return tied


def _is_settled_by_the_cell(table: Table, position: int, features: list[int], age: Floats, year: Floats) -> bool:
    """Whether a column hardly varies among rows of one age, year and kind, or is called a span of time.

    In a small scheme, any rating factor occurs at few of the ages.
    """
    if _TIME_WORDS.search(table.label(position)):
        return True
    kinds = [table.columns[i] for i in features if i != position and len(pd.unique(table.columns[i])) <= _FEW_KINDS]
    cell = joint_codes([np.floor(age), np.floor(year), *kinds])
    values = table.columns[position]
    if values.dtype.kind in "fiu":
        values = np.asarray(values, dtype=float)
        within = np.sum((values - (np.bincount(cell, values) / np.bincount(cell))[cell]) ** 2)
        total = values.var()
    else:  # as for the sum of its one-hot columns
        pair = joint_codes([cell, values])
        within = np.sum(1 - np.bincount(pair)[pair] / np.bincount(cell)[cell])
        total = 1 - np.sum((np.bincount(joint_codes([values])) / len(cell)) ** 2)
    return bool(within <= _SETTLED * total * (len(cell) - cell.max() - 1) + 1e-12 * total)


def _goes_with(values: Any, on_axis: Ints) -> bool:
    """Whether the axis explains most of a column's variance."""
    if values.dtype.kind not in "fiu":
        return True
    means = np.bincount(on_axis, values) / np.bincount(on_axis)
    return bool(means[on_axis].var() > 0.5 * np.var(np.asarray(values, dtype=float)))


@dataclass(frozen=True)
class Middles:
    """Which axes of a feature model stand at the middle of each cell, with widths of 1 to match."""

    age: bool = False
    year: bool = False
    open_shift: float = 0.0  # from the middle of an open group to the age whose rate it has
    open_pivot: float | None = None  # the year about which an open group's time runs slower, as its rate changes less
    open_centres: dict[int, float] = field(default_factory=dict)  # the same for other features, by position

    @classmethod
    def for_linear_model(cls, table: Table, roles: Roles, target: Target, always: bool = False) -> "Middles":
        """Ages are moved if their widths could not serve as a feature: constant, infinite, or hidden in labels.

        With `always`, they are moved by any widths.
        """
        if roles.age_width is not None:
            width = table.numbers(roles.age_width, allow_infinite=True)
            moves_age = bool(always or np.isinf(width).any() or np.ptp(width) == 0)
        else:
            moves_age = roles.age is not None and not np.isnan(roles.ages(table)[1]).all()
        if not moves_age or roles.age is None:
            return cls(moves_age, True)
        (start, stated), used = roles.ages(table), target.used
        shift = _open_shift(start[used], stated[used], target.take(used))
        numeric = [
            i for i in range(len(table.columns)) if i not in roles.axes and table.columns[i].dtype.kind in "fiub"
        ]
        free = set(numeric) - set(tied_columns(table, numeric, start)) if np.isinf(stated).any() else set()
        centres = {i: float(np.asarray(table.columns[i], dtype=float)[used].mean()) for i in sorted(free)}
        return cls(True, True, shift, float(roles.periods(table).middle[used].mean()), centres)

    def unpaced(self) -> "Middles":
        """With an open group that follows the features as any other row does."""
        return replace(self, open_pivot=None, open_centres={})

    def paced_columns(self, table: Table, roles: Roles) -> set[int]:
        """Those that an open group among these rows follows less than its single ages do."""
        if self.open_pivot is None or not AgeGroups(*roles.ages(table)).spans_generations.any():
            return set()
        return {i for i in (roles.year, *self.open_centres) if i is not None}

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
        table, roles = with_roles(table, columns)
        age, year = roles.age, roles.year
        if self.year and year is not None:
            periods = meaning.place(roles.periods(table))
            if (periods.width > 1).any() or table.columns[year].dtype.kind not in "iuf":
                table = table.with_values(year, periods.middle)
        if not self.age and age is not None and meaning.ratio_groups is not None:
            groups = _groups_with_the_ratio(age_groups(table, meaning), meaning.ratio_groups, is_smooth=False)
            table = table.with_values(age, whole_if_possible(groups.start))
            if roles.age_width is not None:
                table = table.with_values(roles.age_width, groups.width)
        if self.age and age is not None:
            groups = age_groups(table, meaning)
            if meaning.ratio_groups is not None:
                groups = _groups_with_the_ratio(groups, meaning.ratio_groups, is_smooth=True)
            table = table.with_values(age, groups.middle + self.open_shift * groups.spans_generations)
            centres = {table.find(columns.label(i)): centre for i, centre in self.open_centres.items()}
            for position, centre in ({year: self.open_pivot} | centres).items():
                if position is not None and centre is not None and groups.spans_generations.any():
                    values = table.numbers(position)
                    table = table.with_values(position, values - (values - centre) * (1 - _pace(groups)))
        for name in map(columns.label, self.spent_widths(own)):
            position, ones = table.find(name), np.ones(table.n_rows)
            table = table.with_column(name, 1.0) if position is None else table.with_values(position, ones)
        return table


def age_groups(table: Table, meaning: Meaning) -> AgeGroups:
    """Those of later rows. If widths are left out, they are the fitted ones."""
    table, roles = with_roles(table, meaning.columns)
    start, width = roles.ages(table)
    fitted = _widths_left_out(start[np.isnan(width)], start, meaning)
    return AgeGroups(start, np.where(np.isnan(width), fitted, width))


def _groups_with_the_ratio(rows: AgeGroups, fitted: AgeGroups, is_smooth: bool) -> AgeGroups:
    """Replace rows by the fitted group that holds them, or by the first or last if they lie beyond those.

    A ratio that `is_smooth` in the age has its own value at each age of a closed group.
    """
    nearest = fitted.take((np.searchsorted(fitted.start, rows.start, side="right") - 1).clip(min=0))
    is_beyond = (rows.start < fitted.start[0]) | (rows.start >= fitted.end[-1])
    is_inside = (rows.end <= nearest.end) & (nearest.is_open | (not is_smooth))
    moves = is_beyond | is_inside
    return AgeGroups(np.where(moves, nearest.start, rows.start), np.where(moves, nearest.width, rows.width))


def with_roles(table: Table, columns: Columns) -> tuple[Table, Roles]:
    """Later rows under the names of the fit, and those of its axes that they have."""
    table = table if table.names else replace(table, names=columns.names)
    age, year = (None if i is None else table.find(columns.label(i)) for i in (columns.roles.age, columns.roles.year))
    return table, Roles(age, year, *columns.widths_in(table))


def _open_shift(start: Floats, stated: Floats, target: Target) -> float:
    """How far beyond its middle the line through the log rates of the oldest closed groups reaches the open one's."""
    groups, is_mixed = distinct_groups(resolve_ages(start, stated, target, Rate.CENTRAL))
    if is_mixed.any() or not groups.spans_generations[-1]:
        return 0.0
    rate = pool_by_age(groups.start, np.searchsorted(groups.start, start), target, Rate.CENTRAL).rate
    middle = groups.middle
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


def _widths_left_out(unstated: Floats, start: Floats, meaning: Meaning) -> Floats | float:
    """Those of the fitted groups if every row starts one, else single ages."""
    if not meaning.ages or not len(unstated):
        return 1.0
    everyone = [own.groups for own in meaning.ages]
    ages, first = np.unique(np.concatenate([groups.start for groups in everyone]), return_index=True)
    width = AgeGroups(ages, np.concatenate([groups.width for groups in everyone])[first]).width_at(start)
    if not np.isnan(width).any():
        return width
    if (width > 1).any():
        warn_of_mixed_ages(start[width > 1], "single ages")
    return 1.0


def warn_of_mixed_ages(starts: Floats, reading: str) -> None:
    warn(
        f"X has no widths. Some of its ages start fitted groups ({listing(np.unique(starts), 3)}) and are taken as "
        f"{reading}, but they may be meant otherwise. Add the column `age_width`, which is 1 for single ages."
    )
