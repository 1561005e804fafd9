"""The select part of a table: rates by age at selection and policy year."""

from dataclasses import dataclass, replace

import numpy as np

from skmort._core.cells import AgeGroups, Rate
from skmort._core.messages import listing, rows, warn
from skmort._core.panel import Panel
from skmort._core.typing import Floats, Ints
from skmort._input.meaning import FittedAges
from skmort._input.panel import build_panel
from skmort._input.roles import Roles
from skmort._input.selection import Selection, read_durations
from skmort._input.table import Table, match_labels, row_codes
from skmort._input.target import Target


@dataclass(frozen=True)
class SelectRates:
    panel: Panel  # by age at selection; each policy year of each population is one of its populations
    layer: Ints  # by (population of the table, whole years since selection): which of those, or -1
    period: Ints  # by (population of the table, age at selection): the years for which it has select rates

    def find(self, population: Ints, age: Floats, since: Floats) -> tuple[Ints, Ints, Ints]:
        """The rows that are in their select period, with their positions among the panel's populations and ages."""
        group = self.panel.groups.containing(age)
        period = np.where(group < 0, 0, self.period[population, group])
        policy_year = np.floor(since)
        if (unknown := (period == 0) & (policy_year < self.period.max(axis=1)[population])).any():
            raise ValueError(
                f"The table has no select rates for lives selected at age {listing(np.unique(age[unknown]))} "
                f"({rows(unknown)}). Where a row has a duration, `age` is the age at selection."
            )
        select = np.flatnonzero(policy_year < period)
        return select, self.layer[population[select], policy_year[select].astype(np.intp)], group[select]


def find_selection(table: Table, roles: Roles, key: str | None) -> Selection | None:
    """A column that merely has the default name makes a select table only if the cells repeat without it."""
    if key is None:
        return None
    position = table.find(key) if key == "duration" else table.require("duration", key)
    if position is None or position in roles.labels:
        return None
    if key == "duration" and row_codes(table, [*roles.axes, *roles.labels]).max() + 1 == table.n_rows:
        return None
    duration = read_durations(table, position)
    given = duration[~np.isnan(duration)]
    if not len(given):
        return None
    name = table.label(position)
    if len(given) == table.n_rows:
        raise ValueError(
            f"Every row has a {name!r}, so the table has no ultimate rates. Add those by attained age, with NaN in "
            f"that column. Or for one table for each duration, name {name!r} in `population`."
        )
    if given.min() not in (0, 1) or (given % 1 != 0).any():
        raise ValueError(
            f"Column {name!r} of X must count whole policy years from 0 or 1; it has {listing(np.unique(given))}."
        )
    return Selection(name.rpartition("__")[2], float(given.min()))


def read_select_rates(
    table: Table, roles: Roles, target: Target, selection: Selection, rate: Rate, populations: list[tuple[str, ...]]
) -> SelectRates:
    """`populations` are those of the ultimate rates."""
    since = selection.years_since(table)
    is_select = ~np.isnan(since)
    if (wide := is_select & (roles.ages(table)[1] > 1)).any():
        raise ValueError(f"Select rates need single ages at selection, but X has age groups in {rows(wide)}.")
    match_labels(table, roles.labels, populations, "population")  # which refuses one that has no ultimate rates

    position = selection.position(table)
    table = table.with_values(position, np.nan_to_num(since)).with_column("single age", 1)
    layers = replace(roles, age_width=len(table.columns) - 1, labels=[*roles.labels, position])
    panel = build_panel(table, layers, target.only(is_select), np.inf, rate)[0]

    layer = np.full((len(populations), int(np.nanmax(since)) + 1), -1)
    period = np.zeros((len(populations), len(panel.groups)), dtype=np.intp)
    for number, (*labels, years) in enumerate(panel.populations):
        own = populations.index(tuple(labels))
        layer[own, int(years)] = number
        period[own] = np.maximum(period[own], (int(years) + 1) * panel.observed[number].any(axis=-1))
    return SelectRates(panel, layer, period)


def warn_of_a_short_ultimate(select: SelectRates, ultimate: list[FittedAges]) -> None:
    oldest = ((select.panel.ages + select.period - 1) * (select.period > 0)).max(axis=1)
    for own, fitted in zip(oldest, ultimate, strict=True):
        if own >= fitted.groups.end[-1] and not fitted.groups.ends:
            warn(
                f"The select rates reach age {own:g}, but the ultimate ones stop at {fitted.groups.start[-1]:g}, and "
                "so do life tables. If the ultimate rows are by age at selection, add the select period to their ages."
            )
            return


def from_selection_on(ultimate: FittedAges, age: float) -> FittedAges:
    """The ages at which a life that was selected at `age` has rates."""
    groups = ultimate.groups
    later = groups.take((groups.end > age) | (groups.start == groups.start[-1]))
    earlier = AgeGroups.single(np.arange(age, later.start[0]))
    start, width = np.append(earlier.start, later.start), np.append(earlier.width, later.width)
    return FittedAges(replace(later, start=start, width=width))
