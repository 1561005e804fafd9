"""The one place that arranges rows into a population x age x year panel, and finds later rows in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import listing, rows
from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats, Ints, State
from skmort._input.roles import find_role, find_width, read_ages, read_widths, recall_roles
from skmort._input.table import Table, combine_labels, match_labels
from skmort._input.target import Target


@dataclass(frozen=True)
class Cells:
    """Where each row of `X` lies: positions in the fitted populations and ages, and in its own distinct `years`."""

    population: Ints
    age: Ints
    year: Ints
    years: Floats

    def pick(self, surface: Floats) -> Floats:
        """Read each row's value off an array that ends in (population, age, year)."""
        return surface[..., self.population, self.age, self.year]


def find_panel_columns(table: Table, age: Any, year: Any, age_width: Any, population: Any) -> State:
    """Decide which column plays which role."""
    taken = [find_role(table, "age", age), find_role(table, "year", year)]
    if taken[0] == taken[1]:
        raise ValueError(f"Column {table.label(taken[0])!r} of X cannot be both the age and the year.")
    width = find_width(table, age_width)
    labels = table.label_columns("population", population, taken if width is None else [*taken, width])
    return {
        **table.remember([*taken, *labels]),
        "age_width": width,
        "width_name": None if width is None else table.label(width),
        "label_names": [table.label(i) for i in labels],
    }


def build_panel(table: Table, columns: State, target: Target, keep_from: float) -> tuple[Panel, Bools]:
    """Arrange the rows that carry weight; also say which ages each population has rows for.

    Ages from `keep_from` get a place even if nobody lived to them.
    """
    age_column, year_column, *label_columns = columns["positions"]
    used = target.used
    every_population, keys = combine_labels(table, label_columns)
    every_age = read_ages(table, age_column)
    population, present = pd.factorize(every_population[used], sort=True)
    placed = used | ((every_age >= keep_from) & np.isin(every_population, present))
    placed_age, ages = pd.factorize(every_age[placed], sort=True)
    age = placed_age[used[placed]]
    listed = np.zeros((len(present), len(ages)), dtype=bool)
    listed[np.searchsorted(present, every_population[placed]), placed_age] = True
    year, years = pd.factorize(table.numbers(year_column)[used], sort=True)
    shape = (len(present), len(ages), len(years))
    if np.prod(shape, dtype=float) > max(1e6, 200 * len(age)):
        raise ValueError(
            f"X is no panel: its {len(age)} rows have {shape[0]} populations, {shape[1]} ages and {shape[2]} years. "
            "Add up individual records by age and year, and name the population's columns in `population`."
        )
    cell = np.ravel_multi_index((population, age, year), shape)

    repeated = np.zeros(table.n_rows, dtype=bool)
    repeated[used] = np.bincount(cell)[cell] > 1
    if repeated.any():
        first = np.flatnonzero(repeated[used])[0]
        where = [*keys[present[population[first]]], f"age {ages[age[first]]:g}", f"year {years[year[first]]:g}"]
        raise ValueError(
            f"X has repeated (population, age, year) cells in {rows(repeated)}; the first is {listing(where)}. If a "
            "numeric column tells those rows apart, name it in `population`; otherwise add up the duplicates."
        )

    width = read_widths(table, columns["age_width"])[placed]
    widths = np.empty(len(ages))
    widths[placed_age] = width
    if (uneven := widths[placed_age] != width).any():
        raise ValueError(
            f"Age {listing(np.unique(ages[placed_age[uneven]]))} starts groups of different widths (column "
            f"{table.label(columns['age_width'])!r}). Use the same age groups in every year and population."
        )

    def spread(values: Floats) -> Floats:
        surface = np.zeros(shape)
        surface.ravel()[cell] = values[used]
        return surface

    panel = Panel(
        label_names=columns["label_names"],
        populations=[keys[i] for i in present],
        ages=ages,
        widths=widths,
        years=years,
        rate=spread(target.rate),
        exposure=spread(target.exposure),
        count_weight=spread(target.count_weight),
        row_weight=spread(target.row_weight),
        has_counts=target.has_counts,
        has_exposure=target.has_exposure,
    )
    return panel, listed


def locate(table: Table, columns: State, panel: Panel, owner: str) -> Cells:
    """Find the rows of a later `X` among the fitted populations and ages."""
    if table.names is not None and columns["names"] is not None:
        # A column that had one label, such as the country of a download, may be left out.
        for name, labels in zip(panel.label_names, zip(*panel.populations, strict=True), strict=True):
            if len(set(labels)) == 1 and table.find(name) is None:
                table = table.with_column(name, labels[0])
    age_column, year_column, *label_columns = recall_roles(table, columns, ["age", "year"], owner)
    wanted = read_ages(table, age_column)
    age = np.minimum(np.searchsorted(panel.ages, wanted), len(panel.ages) - 1)
    unseen = panel.ages[age] != wanted
    if unseen.any():
        raise ValueError(
            f"Age {listing(np.unique(wanted[unseen]))} (column {table.label(age_column)!r}; {rows(unseen)}) was not "
            f"seen in fit, which had data on {len(panel.ages)} ages from {panel.ages[0]:g} to {panel.ages[-1]:g}. "
            "Drop those rows; ParametricLawRegressor can extend rates to other ages."
        )
    width_column = table.find(columns["width_name"]) if columns["width_name"] else None
    if width_column is not None and (other := read_widths(table, width_column) != panel.widths[age]).any():
        raise ValueError(
            f"The group at age {listing(np.unique(wanted[other]))} has another width than in fit (column "
            f"{table.label(width_column)!r}; {rows(other)}). Use the fitted groups; ParametricLawRegressor can regroup."
        )
    year, years = pd.factorize(table.numbers(year_column), sort=True)
    return Cells(match_labels(table, label_columns, panel.populations, "population"), age, year, years)


def population_index(panel: Panel, values: Any, name: str) -> pd.Index:
    """An index over every population crossed with `values`; just `values` where there are no population columns."""
    values = whole_if_possible(values)
    if not panel.label_names:
        return pd.Index(values, name=name)
    codes, levels = zip(
        *(np.unique(column, return_inverse=True)[::-1] for column in zip(*panel.populations, strict=True)), strict=True
    )
    codes = (*(np.repeat(own, len(values)) for own in codes), np.tile(np.arange(len(values)), len(panel.populations)))
    return pd.MultiIndex([*levels, values], codes, names=[*panel.label_names, name], verify_integrity=False)


def without_gaps(labelled: Any) -> Any:
    """Drop the rows that a population has no value for. `dropna` would take as long as a small fit."""
    known = ~np.isnan(labelled.to_numpy()).reshape(len(labelled), -1).any(axis=1)
    return labelled if known.all() else labelled[known]


def whole_if_possible(values: Floats) -> Any:
    """Ages and years read better as integers."""
    return values.astype(int) if (values == np.round(values)).all() else values
