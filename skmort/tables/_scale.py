"""A scale of yearly improvements, by age or by age and year."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.cells import AgeGroups
from skmort._core.messages import listing, rows
from skmort._core.single_ages import mean_over_deaths, members_of
from skmort._core.typing import Bools, Floats, Ints
from skmort._input.axes import read_ages
from skmort._input.groups import distinct_groups
from skmort._input.table import Table, as_numbers, as_table, combine_labels, label_text

_FASTEST = 0.1  # the typical yearly improvement beyond which a scale must be in percent, or hold factors
_FORMS = (
    "improvement must be a number, a forecaster, a Series by age, a frame with the columns 'age', 'improvement' and "
    "perhaps 'year' and 'sex', or a frame by age with a column for each year"
)


@dataclass(frozen=True)
class Scale:
    """The improvement for year t takes the rates of t - 1 to those of t. The last year's holds for all later ones."""

    label_names: list[str]
    populations: list[tuple[str, ...]]
    groups: AgeGroups
    first_year: float | None  # None if it is the same in all years
    log_steps: Floats  # log(1 - improvement) by (population, group, year); NaN where it has none

    def columns_in(self, table: Table) -> list[int]:
        return [position for name in self.label_names if (position := _find(table, name)) is not None]

    def population_of(self, table: Table) -> Ints:
        """A column in which the scale has one label may be left out."""
        for name, labels in zip(self.label_names, zip(*self.populations, strict=True), strict=True):
            if _find(table, name) is None and len(set(labels)) > 1:
                raise ValueError(f"The improvements differ by {name}, but X has no such column. Add it, also in fit.")
        present = [rank for rank, name in enumerate(self.label_names) if _find(table, name) is not None]
        codes, keys = combine_labels(table, self.columns_in(table))
        known = {tuple(own[rank] for rank in present): number for number, own in enumerate(self.populations)}
        population = np.array([known.get(key, -1) for key in keys])[codes]
        if (lacking := population < 0).any():
            raise ValueError(
                f"The scale has no improvements for {listing('/'.join(key) for key in keys if key not in known)} "
                f"({rows(lacking)}); it has {listing(map('/'.join, known))}. Give it those too."
            )
        return population

    def log_change(self, table: Table, groups: AgeGroups, start: Floats, end: Floats, needed: Bools) -> Floats:
        """Of some rows' rates, from one year to another. It may lack the ages of rows that are not `needed`."""
        row, age = members_of(groups)
        change = self._at_single_ages(self.population_of(table)[row], age, start[row], end[row])
        is_missing = np.isnan(change) & needed[row]
        # The scale need not reach the end of an open group.
        if (lacking := is_missing & ~(groups.is_open[row] & (age > groups.start[row]))).any():
            raise ValueError(
                f"The scale has no improvement for age {listing(np.unique(age[lacking]))} "
                f"({rows(np.bincount(row, lacking) > 0)}). Add those ages to it, in all its years."
            )
        return mean_over_deaths(np.nan_to_num(change[~is_missing]), row[~is_missing], age[~is_missing])

    def log_change_beyond(self, table: Table, ages: Floats, start: Floats, end: Floats) -> Floats:
        """For ages that close a table. Those that the scale lacks are improved as its last is."""
        population = self.population_of(table)
        has_age = ~np.isnan(self.log_steps.sum(axis=-1))
        last = self.groups.start[has_age.shape[1] - 1 - has_age[:, ::-1].argmax(axis=1)][population]
        change = self._at_single_ages(population, ages, start, end)
        return np.where(np.isnan(change), self._at_single_ages(population, last, start, end), change)

    def _at_single_ages(self, population: Ints, age: Floats, start: Floats, end: Floats) -> Floats:
        """NaN at an age that the scale lacks."""
        group = self.groups.containing(age)
        if self.first_year is None:
            change = self.log_steps[population, group, 0] * (end - start)
        else:
            if (earliest := np.minimum(start, end).min()) < self.first_year - 1:
                raise ValueError(
                    f"The scale starts with the step from {self.first_year - 1:g} to {self.first_year:g}, so it does "
                    f"not reach the year {earliest:g}. Add the earlier years, or check base_year."
                )
            change = self._log_level(population, group, end) - self._log_level(population, group, start)
        # A scale that has tapered off, as G2 has by 105, stays at 0.
        has_ended = (age >= self.groups.end[-1]) & (self.log_steps[:, -1] == 0).all(axis=-1)[population]
        return np.where(has_ended, 0, np.where(group < 0, np.nan, change))

    def _log_level(self, population: Ints, group: Ints, year: Floats) -> Floats:
        """Against the year before the first step."""
        assert self.first_year is not None
        elapsed = year - (self.first_year - 1)
        step = np.minimum(np.floor(elapsed), self.log_steps.shape[-1] - 1).astype(np.intp)
        before = np.cumsum(self.log_steps, axis=-1) - self.log_steps
        return before[population, group, step] + (elapsed - step) * self.log_steps[population, group, step]


def _find(table: Table, name: str) -> int | None:
    position = table.find(name)
    return table.find("gender") if position is None and name.lower() == "sex" else position


def read_scale(improvement: Any) -> Scale:
    if isinstance(improvement, numbers.Real):
        every_age = AgeGroups(np.zeros(1), np.full(1, np.inf))
        return Scale([], [()], every_age, None, _log_steps(np.full((1, 1, 1), float(improvement))))
    table = as_table(_as_long_frame(improvement), "improvement")
    age, age_width, year, value = map(table.find, ("age", "age_width", "year", "improvement"))
    others = [i for i in range(len(table.columns)) if i not in (age, age_width, year, value)]
    unnamed = [i for i in others if not table.holds_labels(i) and table.label(i).lower() != "sex"]
    if value is None and len(unnamed) == 1:
        value = unnamed[0]
    if age is None or value is None:
        raise ValueError(f"{_FORMS}. It has the columns {listing(table.names or [], 8)}.")
    labels = [i for i in others if i != value]
    if stray := [table.label(i) for i in unnamed if i != value and (table.numbers(i) % 1 != 0).any()]:
        raise ValueError(f"{_FORMS}. Its column {stray[0]!r} is none of those: drop it, or name it by its first year.")

    population, keys = combine_labels(table, labels)
    start, width = read_ages(table, age, age_width)
    groups, is_mixed = distinct_groups(AgeGroups(start, np.nan_to_num(width, nan=1, posinf=np.inf)))
    if is_mixed.any():
        raise ValueError(f"In the scale, age {listing(groups.start[is_mixed])} starts groups of different widths.")
    years = np.zeros(table.n_rows) if year is None else as_numbers(table.columns[year], "The scale's year")
    if (years % 1 != 0).any() or np.ptp(years) >= len(np.unique(years)):
        raise ValueError(f"The scale's years must follow one another, but are {listing(np.unique(years), 8)}.")

    shape = len(keys), len(groups), int(np.ptp(years)) + 1
    cells = population, np.searchsorted(groups.start, start), (years - years.min()).astype(np.intp)
    if (repeated := pd.Series(np.ravel_multi_index(cells, shape)).duplicated().to_numpy()).any():
        raise ValueError(f"The scale repeats an age and year in its {rows(repeated)}. Add a column that tells whose.")
    steps = np.full(shape, np.nan)
    steps[cells] = _log_steps(as_numbers(table.columns[value], "The scale"))
    first_year = None if year is None else float(years.min())
    return Scale([table.label(i) for i in labels], keys, groups, first_year, steps)


def _as_long_frame(improvement: Any) -> Any:
    if isinstance(improvement, Mapping | pd.Series):
        improvement = pd.Series(improvement).to_frame("improvement")
    if not hasattr(improvement, "columns"):
        raise ValueError(f"{_FORMS}; got {type(improvement).__name__}.")
    if not isinstance(improvement, pd.DataFrame):
        return improvement
    frame = improvement
    if "age" not in [str(name).lower() for name in frame.columns]:
        frame = frame.rename_axis("age") if frame.index.nlevels == 1 else frame
        frame = frame.reset_index()
    years = [name for name in frame.columns if label_text(name).rstrip("+ ").isdigit()]
    if not years:
        return frame
    long = frame.melt([name for name in frame.columns if name not in years], years, "year", "improvement")
    return long.assign(year=long["year"].map(label_text).str.rstrip("+ ").astype(float))


def _log_steps(improvement: Floats) -> Floats:
    size = np.abs(improvement)
    if not size.max() < 0.5 or np.median(size[size > 0] if size.any() else size) > _FASTEST:
        raise ValueError(
            "An improvement is the yearly fall of a rate, such as 0.015, but this has "
            f"{improvement.flat[size.argmax()]:g}. If it is in percent, divide by 100."
        )
    return np.log1p(-improvement)
