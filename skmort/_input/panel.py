"""The one place that arranges rows into a population x age x year panel, and finds later rows in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.cells import AgeGroups, Periods, Rate, whole_if_possible
from skmort._core.messages import MissingCellsError, listing, rows
from skmort._core.once import remembered
from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats, Ints
from skmort._input.features import distinct_periods
from skmort._input.groups import distinct_groups, resolve_ages
from skmort._input.meaning import FittedAges, Meaning, ages_by_population
from skmort._input.roles import Columns, Roles, find_role, find_width, with_populations
from skmort._input.table import Table, combine_labels, match_labels, ranks
from skmort._input.target import Target


@dataclass(frozen=True)
class Cells:
    """Where each row of `X` lies: positions in the fitted populations and ages, and in its own distinct `years`."""

    population: Ints
    age: Ints
    year: Ints
    years: Floats  # the middles of periods
    year_width: Floats  # by row
    periods: Periods  # the same

    def pick(self, surface: Floats) -> Floats:
        """Read each row's value off an array that ends in (population, age, year)."""
        return surface[..., self.population, self.age, self.year]


def find_panel_columns(table: Table, age: Any, year: Any, age_width: Any, year_width: Any, population: Any) -> Columns:
    """Decide which column plays which role."""
    age_column, year_column = find_role(table, "age", age), find_role(table, "year", year)
    if age_column == year_column:
        raise ValueError(f"Column {table.label(age_column)!r} of X cannot be both the age and the year.")
    widths = find_width(table, "age_width", age_width), find_width(table, "year_width", year_width)
    columns = Columns.of(table, Roles(age_column, year_column, *widths), age_width, year_width)
    return with_populations(table, columns, "population", population)


def build_panel(
    table: Table, roles: Roles, target: Target, keep_from: float, rate: Rate = Rate.CENTRAL
) -> tuple[Panel, Bools, list[FittedAges]]:
    """Arrange the rows that carry weight; also say which ages each population has rows for, and read its groups.

    Ages from `keep_from` get a place even if nobody lived to them.
    """
    used = target.used
    every_population, keys = combine_labels(table, roles.labels)
    every_age, stated = roles.ages(table)
    population, present = ranks(every_population[used])
    placed = used | ((every_age >= keep_from) & np.isin(every_population, present))
    placed_age, ages = ranks(every_age[placed])
    age = placed_age[used[placed]]
    listed = np.zeros((len(present), len(ages)), dtype=bool)
    listed[np.searchsorted(present, every_population[placed]), placed_age] = True
    every_period = roles.periods(table)
    periods, year = distinct_periods(every_period.take(used))
    shape = (len(present), len(ages), len(periods))
    if np.prod(shape, dtype=float) > max(1e6, 200 * len(age)):
        raise ValueError(
            f"X is no panel: its {len(age)} rows have {shape[0]} populations, {shape[1]} ages and {shape[2]} years. "
            "Add up individual records by age and year, and name the population's columns in `population`."
        )
    cell = np.ravel_multi_index((population, age, year), shape)

    if (n_rows := np.bincount(cell)).max() > 1:
        repeated = np.zeros(table.n_rows, dtype=bool)
        repeated[used] = n_rows[cell] > 1
        i = np.flatnonzero(repeated[used])[0]
        where = [*keys[present[population[i]]], f"age {ages[age[i]]:g}", f"year {periods.start[year[i]]:g}"]
        raise ValueError(
            f"X has repeated (population, age, year) cells in {rows(repeated)}; the first is {listing(where)}. If a "
            "numeric column tells those rows apart, name it in `population`; otherwise add up the duplicates."
        )

    def spread(values: Floats) -> Floats:
        surface = np.zeros(shape)
        surface.ravel()[cell] = values[used]
        return surface

    every_year = every_period.middle
    resolved = resolve_ages(every_age, stated, target, rate, every_population, every_year, listed=placed).take(placed)
    groups, is_mixed = distinct_groups(resolved)
    if is_mixed.any() and resolved.stated:
        raise ValueError(
            f"Age {listing(ages[is_mixed])} starts groups of different widths. Use the same age groups in every year "
            "and population, or fit the populations apart with GroupedRegressor."
        )
    years = None if roles.year is None else every_period.take(placed)
    own_ages = ages_by_population(resolved, target.take(placed), rate, every_population[placed], years)
    panel = Panel(
        label_names=[table.label(i) for i in roles.labels],
        populations=[keys[i] for i in present],
        groups=groups,
        mid_ages=groups.middle,
        periods=periods,
        noise=target.noise,
        rate=spread(target.rate),
        exposure=spread(target.exposure),
        count_weight=spread(target.count_weight),
        row_weight=spread(target.row_weight),
    )
    return panel, listed, own_ages


def with_constant_labels(table: Table, meaning: Meaning) -> Table:
    """A column that had one label, such as the country of a download, may be left out of later input."""
    columns = meaning.columns
    if table.names is not None and columns.names is not None:
        for position, labels in zip(columns.roles.labels, zip(*meaning.populations, strict=True), strict=True):
            if len(set(labels)) == 1 and table.find(columns.names[position]) is None:
                table = table.with_column(columns.names[position], labels[0])
    return table


def locate(table: Table, meaning: Meaning, groups: AgeGroups, owner: str) -> Cells:
    """Find the rows of a later `X` among the fitted populations and age groups."""
    table = with_constant_labels(table, meaning)
    roles = meaning.columns.roles_in(table, owner)
    wanted = roles.ages(table)[0]
    age = np.minimum(np.searchsorted(groups.start, wanted), len(groups) - 1)
    if (unseen := groups.start[age] != wanted).any():
        raise MissingCellsError(
            f"Age {listing(np.unique(wanted[unseen]))} (column {table.label(roles.axes[0])!r}; {rows(unseen)}) was not "
            f"seen in fit, which had data on {len(groups)} ages from {groups.start[0]:g} to {groups.start[-1]:g}. "
            "Drop those rows; ParametricLawRegressor can extend rates to other ages."
        )
    asked = roles.periods(table)
    placed = meaning.place(asked)
    year, years = ranks(placed.middle)
    widths = asked.width if meaning.periods is not None and (meaning.periods.width > 1).any() else np.ones(len(asked))
    population = match_labels(table, roles.labels, meaning.populations, "population")
    return Cells(population, age, year, years, widths, placed)


def population_index(panel: Panel, values: Any, name: str) -> pd.Index:
    """An index over every population crossed with `values`; just `values` where there are no population columns."""
    values = whole_if_possible(values)
    if not panel.label_names:
        return pd.Index(values, name=name)
    codes, levels = _label_levels(tuple(panel.populations))
    distinct, own = np.unique(values, return_inverse=True)
    codes = [*(np.repeat(label, len(values)) for label in codes), np.tile(own, len(panel.populations))]
    return pd.MultiIndex([*levels, distinct], codes, names=[*panel.label_names, name], verify_integrity=False)


@remembered
def _label_levels(populations: tuple[tuple[str, ...], ...]) -> tuple[list[Ints], list[pd.Index]]:
    """For each column of labels: the populations' codes, and the sorted labels. pandas is slow to index text."""
    found = [np.unique(column, return_inverse=True) for column in zip(*populations, strict=True)]
    return [codes for _, codes in found], [pd.Index(labels) for labels, _ in found]


def without_gaps(labelled: Any) -> Any:
    """Drop the rows that a population has no value for. `dropna` would take as long as a small fit."""
    known = ~np.isnan(labelled.to_numpy()).reshape(len(labelled), -1).any(axis=1)
    return labelled if known.all() else labelled[known]
