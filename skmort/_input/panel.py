"""The one place that arranges rows into a population x age x year panel, and finds later rows in it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmort._input.roles import find_role, find_width, read_ages, read_widths, recall_roles
from skmort._input.table import Table, combine_labels, match_labels
from skmort._input.target import Target
from skmort._messages import listing, rows
from skmort._panel import Panel
from skmort._typing import Floats, Ints, State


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
    return {**table.remember([*taken, *labels]), "age_width": width, "label_names": [table.label(i) for i in labels]}


def build_panel(table: Table, columns: State, target: Target) -> Panel:
    """Arrange the rows that carry weight."""
    age_column, year_column, *label_columns = columns["positions"]
    used = target.used
    population, keys = combine_labels(table, label_columns)
    population, present = pd.factorize(population[used], sort=True)
    age, ages = pd.factorize(read_ages(table, age_column)[used], sort=True)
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

    width = read_widths(table, columns["age_width"])[used]
    widths = np.empty(len(ages))
    widths[age] = width
    if (widths[age] != width).any():
        raise ValueError(
            f"Age {listing(np.unique(ages[age[widths[age] != width]]))} starts groups of different widths (column "
            f"{table.label(columns['age_width'])!r}). Use the same age groups in every year and population."
        )

    def spread(values: Floats) -> Floats:
        surface = np.zeros(shape)
        surface.ravel()[cell] = values[used]
        return surface

    return Panel(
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


def locate(table: Table, columns: State, panel: Panel, owner: str) -> Cells:
    """Find the rows of a later `X` among the fitted populations and ages."""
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


def age_groups(ages: Floats, widths: Floats) -> pd.Series:
    """An estimator's `ages_`: the width of each age group that it has rates for."""
    return pd.Series(widths, pd.Index(whole_if_possible(ages), name="age"), name="age_width")


def whole_if_possible(values: Floats) -> Any:
    """Ages and years read better as integers."""
    return values.astype(int) if (values == np.round(values)).all() else values
