"""The rows of `X` as a fitted model sees them, and new rows like them at other ages and years."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from skmort._core.cells import AgeGroups, Periods, Rate, whole_if_possible
from skmort._core.messages import listing
from skmort._core.typing import Bools, Floats, Ints
from skmort._door.columns import bare_name, find_inputs, find_roles, with_labels
from skmort._door.hidden import recover_ages, seem_to_be_groups
from skmort._door.wrapped import Described, describe, fitted_ages, members
from skmort._input.axes import read_ages, years_like
from skmort._input.features import readable
from skmort._input.groups import as_joined
from skmort._input.meaning import FittedAges, Meaning
from skmort._input.roles import Columns, Roles, find_role
from skmort._input.table import (
    Table,
    as_frame,
    as_table,
    combine_labels,
    first_rows,
    holds_times,
    in_container_of,
    joint_codes,
    row_codes,
    rows_by_code,
)
from skmort._input.target import Target


@dataclass(frozen=True)
class View:
    model: Any
    source: Any  # `X` as it was given
    meaning: Meaning | None  # None for a model without skmort in it
    sees_input: bool  # no step of a Pipeline comes before the estimator that has the `meaning`
    table: Table
    roles: Roles  # its `labels` tell the populations of a result apart
    inputs: list[int]  # the columns, other than the axes, by which the rates may vary
    joins_ages: bool = False  # ages that were fitted at uneven steps each reach to the next, as a life table needs
    duration: int | None = None  # the column of select lives' durations, where `table` has their age at selection

    @property
    def rate(self) -> Rate:
        return Rate.CENTRAL if self.meaning is None else self.meaning.rate

    @property
    def is_curve(self) -> bool:
        return self.meaning is not None and self.meaning.is_curve

    @property
    def has_features(self) -> bool:
        return self.meaning is None or self.meaning.has_features

    @property
    def splits_groups(self) -> bool:
        """A model can do that only if the widths reach it."""
        if self.meaning is None or not self.meaning.splits_groups:
            return False
        return self.meaning.columns.roles.age_width is not None or (self.sees_input and self.table.names is not None)

    @property
    def default_year(self) -> float | None:
        return None if self.meaning is None else self.meaning.default_year

    @property
    def knows_exposure(self) -> bool:
        """If not, the model has learnt the scatter of its rates, and has that in its limits and paths."""
        return self.meaning is not None and self.meaning.noise.is_known

    @cached_property
    def _labels(self) -> tuple[Ints, list[tuple[str, ...]]]:
        return combine_labels(self.table, self.roles.labels)

    @property
    def population(self) -> Ints:
        return self._labels[0]

    @property
    def names(self) -> list[tuple[str, ...]]:
        return self._labels[1]

    @cached_property
    def stated(self) -> AgeGroups:
        """Each row's group, with a width of NaN where `X` does not say."""
        if self.roles.age is None:
            read_ages(self.table, find_role(self.table, "age", "age"))  # which says what is wrong
            raise ValueError("Say which column of X holds the age.")
        return AgeGroups(*self.roles.ages(self.table))

    @property
    def age(self) -> Floats:
        return self.stated.start

    @cached_property
    def periods(self) -> Periods:
        return self.roles.periods(self.table)

    @cached_property
    def context(self) -> Ints:
        """A code that is the same for rows whose rates can differ only by age and year."""
        return row_codes(self.table, [i for i in self.inputs if self.table.label(i) not in self.tied("age")])

    def tied(self, axis: str) -> list[str]:
        """The columns of `X` that follow from the "age" or the "year", rather than being made of it by a Pipeline."""
        names = map(bare_name, getattr(self.meaning, f"tied_to_{axis}", []))
        return [name for name in names if name in (self.table.names or [])]

    @cached_property
    def fitted(self) -> tuple[Ints, list[FittedAges | None]]:
        """A code for each row, into the age groups of the model. They are None where it cannot tell them.

        The model sees the rows as they were given, so its own error names any label or column that it does not know.
        """
        n_rows, meaning = self.table.n_rows, self.meaning
        if meaning is None or self.roles.age is None:
            return np.zeros(n_rows, dtype=np.intp), [None]
        codes, options = np.zeros(n_rows, dtype=np.intp), list[FittedAges | None]([None])
        if self.sees_input:
            codes, options = fitted_ages(self.model, self.for_model(self.table), self.age)
        elif meaning.columns.roles.age is not None:
            # A second age shows whether a Pipeline only shifts the ages.
            ages = np.append(self.age, self.age[0] + 1)
            rows = np.append(np.arange(n_rows), 0)
            given = self.table.take(rows).with_values(self.roles.age, whole_if_possible(ages))
            with np.errstate(all="ignore"):
                codes, options = fitted_ages(self.model, self.for_model(given), ages)
        if not any(options) and not self.sees_input:
            return np.zeros(n_rows, dtype=np.intp), [self._hidden_ages()]
        return codes[:n_rows], [own and self._as_stated(own) for own in options]

    def _as_stated(self, fitted: FittedAges) -> FittedAges:
        """If `fit` could not tell whether the last group is open, a width in `X` settles it."""
        if self.joins_ages and not self.is_curve:
            fitted = replace(fitted, groups=as_joined(fitted.groups))
        groups = fitted.groups
        stated = (
            self.stated.width[self.age == groups.start[-1]] if groups.doubt and not self.has_features else np.zeros(0)
        )
        if np.isnan(stated).all():
            return fitted
        return replace(fitted, groups=AgeGroups(groups.start, np.append(groups.width[:-1], np.nanmax(stated))))

    def _hidden_ages(self) -> FittedAges | None:
        """The ages of the training rows, as far as the final estimator's features tell them."""

        def by_year(age: float, spans: Periods) -> Table:
            rows = np.zeros(len(spans), dtype=np.intp)
            return self._seen(self.in_periods(self._copies(rows, AgeGroups.single(np.full(len(rows), age))), spans))

        assert self.meaning is not None
        training, dated = self._training_rows, None if self.roles.year is None else by_year
        found = training and recover_ages(self._seen_at_ages, dated, training, self.meaning)
        if found is None:
            self._seen(self.table)  # the fault may be in X, and then the Pipeline's own error names it
        return found

    def seems_fitted_on_groups(self) -> bool:
        """For a model that does not tell its ages."""
        training = self._training_rows
        return training is not None and seem_to_be_groups(self._seen_at_ages, training[0], training[2])

    @cached_property
    def _training_rows(self) -> tuple[Table, Target, Floats] | None:
        return next(members(self.model)).estimator._training_rows()

    def _seen(self, table: Table) -> Table:
        """The final estimator's features for some rows."""
        seen = as_table(next(members(self.model, self.for_model(table))).X)
        names = None if self._training_rows is None else self._training_rows[0].names
        if names is None or seen.names is None or not set(names) <= set(seen.names):
            return seen
        return seen.select([seen.names.index(name) for name in names])

    def _seen_at_ages(self, spans: Periods) -> Table:
        return self._seen(self._copies(np.zeros(len(spans), dtype=np.intp), AgeGroups(spans.start, spans.width)))

    @cached_property
    def years_behind(self) -> float:
        """A Pipeline that was given periods, and ignored their widths, knows each by its first year."""
        fitted = self.fitted[1][0]
        if self.meaning is None or self.meaning.ages or fitted is None or fitted.years is None or self.sees_input:
            return 0.0
        if self.meaning.periods is not None and (self.meaning.periods.width > 1).any():  # it moved them itself
            return 0.0
        had_periods = "year_width" in getattr(self.model, "feature_names_in_", [])
        return (np.diff(fitted.years).min() - 1) / 2 if had_periods and self.has_features else 0.0

    @property
    def needs_own_rows(self) -> bool:
        """Whether rows for other ages cannot be made up, but only picked among those of `X`."""
        return bool(self.tied("age")) or not all(self.fitted[1])

    @cached_property
    def _holders(self) -> AgeGroups:
        """The model's group that holds each row's age; NaN where none does."""
        (codes, options), holders = self.fitted, np.full((2, self.table.n_rows), np.nan)
        for code, rows in rows_by_code(codes):
            if (own := options[code]) is not None:
                position = own.groups.containing(self.age[rows])
                holders[:, rows] = np.where(
                    position < 0, np.nan, np.array([own.groups.start, own.groups.width])[:, position]
                )
        return AgeGroups(*holders)

    @property
    def fitted_width(self) -> Floats:
        """Of the model's group that starts at each row's age; NaN where none does."""
        return np.where(self._holders.start == self.age, self._holders.width, np.nan)

    @property
    def is_inside_a_group(self) -> Bools:
        """Whether each row's age lies in one of the model's wider groups, past its start."""
        return (self._holders.width > 1) & (self._holders.start < self.age)

    def make_rows(self, rows: Ints, groups: AgeGroups | None = None, years: Floats | None = None) -> Table:
        """Rows like these of `X`, but in other age groups or single years."""
        if groups is not None and self.needs_own_rows:
            table = self.table.take(self._at_ages(rows, groups.start))
            for position in {self.roles.year, self.roles.year_width} - {None}:
                table = table.with_values(position, self.table.columns[position][rows])  # type: ignore[arg-type,index]
        else:
            table = self._copies(rows, groups)
        if self.roles.year is None or (years is None and not self.years_behind):
            return table
        years = self.periods.middle[rows] if years is None else years
        return self.in_periods(table, Periods(years - self.years_behind, np.ones(len(rows))))

    def in_periods(self, table: Table, periods: Periods) -> Table:
        assert self.roles.year is not None
        given, years = self.table.columns[self.roles.year], periods.start
        as_dates = holds_times(given) and (years == np.round(years)).all()
        table = table.with_values(self.roles.year, years_like(given, years) if as_dates else whole_if_possible(years))
        if self.roles.year_width is not None:
            return table.with_values(self.roles.year_width, whole_if_possible(periods.width))
        is_wanted = "year_width" in getattr(self.model, "feature_names_in_", []) and table.find("year_width") is None
        return table.with_column("year_width", whole_if_possible(periods.width)) if is_wanted and table.names else table

    def _at_ages(self, rows: Ints, ages: Floats) -> Ints:
        """Rows of `X` in the same populations that have these ages: the rows themselves where they do."""
        if (ages == self.age[rows]).all():
            return rows
        n_rows = self.table.n_rows
        codes = joint_codes([np.append(self.population, self.population[rows]), np.append(self.age, ages)])
        found = first_rows(codes)[codes[n_rows:]]
        if (lacking := found >= n_rows).any():
            raise ValueError(f"X needs a row of age {listing(np.unique(ages[lacking]))} for every population.")
        return found

    def _copies(self, rows: Ints, groups: AgeGroups | None) -> Table:
        table, roles = self.table.take(rows), self.roles
        if groups is None or roles.age is None:
            return table
        width = whole_if_possible(groups.width)
        name = "age_width" if self.meaning is None else self.meaning.columns.age_width_name or "age_width"
        table = table.with_values(roles.age, whole_if_possible(groups.start))
        if roles.age_width is not None:
            return table.with_values(roles.age_width, width)
        if self.is_curve and not self._takes("age_width") and self.table.holds_labels(roles.age):
            labels = [f"[{a:g},{a + n:g})" for a, n in zip(groups.start, groups.width, strict=True)]
            return table.with_values(roles.age, np.array(labels, dtype=object))
        return table.with_column(bare_name(name), width) if table.names and table.find(name) is None else table

    def _takes(self, name: str) -> bool:
        """scikit-learn's wrappers refuse any column that they did not see in `fit`."""
        known = [own.lower() for own in getattr(self.model, "feature_names_in_", [name])]
        return isinstance(self.model, Described) or name in known

    @property
    def passes_widths(self) -> bool:
        """Whether the model can be told the width of a row's group."""
        if self.table.names is None:
            return self.roles.age_width is not None
        name = "age_width" if self.roles.age_width is None else self.table.label(self.roles.age_width).lower()
        return self._takes(name) or self.table.holds_labels(self.roles.axes[0])

    def for_model(self, table: Table) -> Any:
        """A table as input for the model: in the container of `X`, and with the columns that the model takes."""
        roles, names = self.roles, getattr(self.model, "feature_names_in_", None)
        if self.duration is not None:
            assert self.meaning is not None and self.meaning.selection is not None and roles.age is not None
            name = as_table(self.source).label(self.duration)
            table = self.meaning.selection.by_duration(table, roles.age, self.duration, name)
        if isinstance(self.model, Described):
            return in_container_of(self.source, table) if self.has_features else table
        if names is not None and table.names:
            names = list(dict.fromkeys([*names, *self._beyond_the_fit()]))
            if roles.year is not None and roles.year_width is not None and table.label(roles.year_width) not in names:
                periods = roles.periods(table)
                periods = periods if self.meaning is None else self.meaning.place(periods)
                table = table.with_values(roles.year, periods.middle) if (periods.width > 1).any() else table
            for name in set(self.model.feature_names_in_) & {"age_width", "year_width"} - set(table.names or []):
                table = table.with_column(name, 1)
            table = table.select([i for name in names if (i := table.find(name)) is not None])
        elif names is None and table.names and len(table.columns) > len(self.table.columns):
            table = table.select(range(len(self.table.columns)))
        return in_container_of(self.source, table)

    def _beyond_the_fit(self) -> list[str]:
        """The columns that a projection reads even if `fit` did not have them."""
        if not self.sees_input:
            return []
        year = [self.table.label(self.roles.year)] if self.default_year and self.roles.year is not None else []
        return year + ["age_width"] * self.splits_groups

    def with_populations(self, labels: list[int]) -> "View":
        return replace(self, roles=replace(self.roles, labels=labels))

    def require_year(self, purpose: str) -> None:
        if self.roles.year is None:
            raise ValueError(f"{purpose} needs a year column in X.")

    def label(self, rows: Ints, results: pd.DataFrame) -> pd.DataFrame:
        """Put the population and year of some rows before results, and sort by those and by any `age`."""
        frame = as_frame(self.table.take(rows), self.roles.labels)
        frame = frame.set_axis([self.table.label(i) for i in self.roles.labels], axis=1)
        periods = self.periods.take(rows)
        if self.roles.year is not None:
            frame["year"] = whole_if_possible(periods.start)
        if (periods.width > 1).any():
            frame["year_width"] = whole_if_possible(periods.width)
        order = np.lexsort((results.get("age", rows), periods.width, periods.start, self.population[rows]))
        return pd.concat([frame, results], axis=1).iloc[order].reset_index(drop=True)


def read_view(
    model: Any, X: Any, age: Any = None, year: Any = None, population: Any = None, default_age: float | None = None
) -> View:
    """Find the columns as the model did in `fit`, unless they are given. Without an age, rows get `default_age`."""
    table, (meaning, sees_input) = as_table(X), describe(model)
    columns = Columns(None, 0, Roles(), "age_width", "year_width") if meaning is None else meaning.columns
    if default_age is not None and table.names and find_roles(table, columns, sees_input).age is None:
        fitted_name = "age" if columns.roles.age is None or not columns.names else columns.names[columns.roles.age]
        name = bare_name(fitted_name) if age is None else age
        table = table.with_column(name, default_age) if isinstance(name, str) and table.find(name) is None else table
    roles = find_roles(table, columns, sees_input, age, year)
    if model is not None and (meaning is None or meaning.has_features) and age is None and year is None:
        roles = readable(table, roles)  # to such a model, a scaled age or a date is a feature like any other
    roles = with_labels(table, columns, sees_input, roles, population)
    view = View(model, X, meaning, sees_input, table, roles, find_inputs(model, table, meaning, sees_input, roles))
    if meaning is None or meaning.selection is None or roles.age is None:
        return view
    duration = meaning.selection.position(table)
    view = view.with_populations(list(dict.fromkeys([*roles.labels, duration])))
    table = meaning.selection.by_attained_age(table, roles)
    return replace(view, table=table, inputs=list(dict.fromkeys([*view.inputs, duration])), duration=duration)
