"""Given rates as a model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmort._core.cells import AgeGroups, Rate
from skmort._core.messages import listing, rows, warn
from skmort._core.noise import count_limits, rate_interval
from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats, Ints
from skmort._door.wrapped import AgesByRow
from skmort._estimator.base import MortalityRegressor, public
from skmort._estimator.summary import Summary
from skmort._input.groups import warn_of_yearly_q
from skmort._input.last_group import VERY_OLD
from skmort._input.meaning import FittedAges, Meaning, Years
from skmort._input.panel import build_panel, population_index, with_constant_labels, without_gaps
from skmort._input.roles import Columns, Roles, find_role, find_width, with_populations
from skmort._input.selection import as_selected, read_durations
from skmort._input.table import Table, first_rows, joint_codes, match_labels
from skmort._input.target import Target, check_units
from skmort._input.weights import settle_weights
from skmort.tables._select import (
    SelectRates,
    find_selection,
    from_selection_on,
    read_select_rates,
    warn_of_a_short_ultimate,
)

_RATES = {"m": Rate.CENTRAL, "q": Rate.WHOLE_GROUP}


@dataclass(frozen=True)
class Entries:
    """The table's cell for each of some rows."""

    cell: Ints
    rate: Floats
    exposure: Floats


@public
class TableRegressor(MortalityRegressor):
    """A published table, or crude rates, as a model: it predicts the rates that it was given.

    So annuities, life tables and comparisons of experience take a table as they take any model. Fitted on counts, it
    simulates their sampling error; on rates alone it is fixed. A table of one year, or of none, holds for every year.

    Parameters
    ----------
    rate : {"m", "q"}, default="m"
        What `y` holds and `predict` returns: central rates, or probabilities of dying in each age group. A table of
        single ages that reaches a q of 1 ends there, unless that is plainly an open group such as 85+.
    age, year, age_width, year_width : str, int or None
        Columns of `X`. All but the age are optional.
    population : "auto", list of columns or None, default="auto"
        "auto" means the non-numeric columns.
    duration : str or None, default="duration"
        The column that makes it a select and ultimate table, laid out as `read_table` gives those. In a row with a
        duration, `age` is the age at selection, and the duration is the policy year: 1 in the first, or 0 if the table
        starts there. An age at selection is rounded to the nearest. In a row whose duration is NaN, `age` is the
        attained age and the rate is ultimate. Later rows, also of members or of experience, mean the same.
    weights : {"auto", "exposure", "relative", "plain"}, default="auto"
        What the `sample_weight` of rates is: their exposure, in proportion to it, or unrelated to it.

    Attributes
    ----------
    rates_ : pandas.Series or DataFrame
        By population and age, with a column for each year if there are several. Of a select table, the ultimate ones.
    ages_ : pandas.Series
        The widths of the age groups, by population and age.

    Examples
    --------
    A table with a select period of one year. A life selected at 60 has the ultimate rate of 61 in its second year.

    >>> import pandas as pd
    >>> from skmort import TableRegressor
    >>> X = pd.DataFrame({"age": [60, 61, 60, 61, 62], "duration": [1, 1, None, None, None]})
    >>> table = TableRegressor("q").fit(X, [0.004, 0.005, 0.010, 0.011, 0.012])
    >>> table.predict(pd.DataFrame({"age": 60, "duration": [1, 2, 3]})).tolist()
    [0.004, 0.011, 0.012]
    """

    _panel: Panel
    _select: SelectRates | None

    def __init__(
        self,
        rate: str = "m",
        *,
        age: str | int = "age",
        year: str | int | None = "year",
        age_width: str | int | None = "age_width",
        year_width: str | int | None = "year_width",
        population: Any = "auto",
        duration: str | None = "duration",
        weights: str = "auto",
    ) -> None:
        self.rate = rate
        self.age = age
        self.year = year
        self.age_width = age_width
        self.year_width = year_width
        self.population = population
        self.duration = duration
        self.weights = weights

    def _fit(self, table: Table, target: Target) -> None:
        self._check_options(rate=_RATES)
        columns, rate = self._find_columns(table), _RATES[self.rate]
        age = columns.roles.ages(table)[0]
        if rate is not Rate.CENTRAL and (over := (target.rate > 1) & target.used).any():
            raise ValueError(f"With rate='q', y holds probabilities, but is above 1 in {rows(over)}. Is it per 1,000?")
        check_units(target, age if rate is Rate.CENTRAL else None)
        target = settle_weights(target, table, columns.roles, self.weights, moves_rates=False)
        selection = find_selection(table, columns.roles, self.duration)
        ultimate = target if selection is None else target.only(np.isnan(selection.years_since(table)))
        panel, _, ages = build_panel(table, columns.roles, ultimate, np.inf, rate)
        self._select = None
        if selection is not None:
            self._select = read_select_rates(table, columns.roles, target, selection, rate, panel.populations)
        if rate is not Rate.CENTRAL:
            warn_of_yearly_q(columns.roles.ages(table)[1], target)
            ages = [_up_to_certain_death(own, panel, population) for population, own in enumerate(ages)]
            panel = replace(panel, groups=_ending_as(panel.groups, ages))
        if self._select is not None:
            warn_of_a_short_ultimate(self._select, ages)
        for doubt in {own.groups.doubt for own in ages} - {panel.groups.doubt}:
            warn(doubt)

        self._panel, has_data = panel, panel.observed.any(axis=-1)
        periods = None if columns.roles.year is None else panel.periods
        years = Years.OBSERVED if len(panel.years) > 1 else Years.NONE
        self._meaning = Meaning(
            rate, target.noise, columns, ages, panel.populations, periods, years, selection=selection
        )
        if (
            self.duration
            and (position := table.find(self.duration)) is not None
            and pd.isna(table.columns[position]).all()
        ):
            self._meaning = replace(self._meaning, empty_duration=self.duration)
        index, rates = population_index(panel, panel.ages, "age"), np.where(panel.observed, panel.rate, np.nan)
        self.ages_ = without_gaps(
            pd.Series(np.where(has_data, panel.groups.width, np.nan).ravel(), index, name="age_width")
        )
        by_year = pd.DataFrame(rates.reshape(len(index), -1), index, panel.periods.start.astype(int)).dropna(how="all")
        self.rates_ = by_year if len(panel.years) > 1 else by_year.iloc[:, 0].rename("rate")

    def _find_columns(self, table: Table) -> Columns:
        age, age_width = find_role(table, "age", self.age), find_width(table, "age_width", self.age_width)
        year = find_width(table, "year", self.year)
        if self.year == "year" and table.names is None:  # a plain array means age, then any year
            spare = [i for i in range(len(table.columns)) if i not in (age, age_width) and not table.holds_labels(i)]
            year = spare[0] if spare else None
        year_width = None if year is None else find_width(table, "year_width", self.year_width)
        columns = Columns.of(table, Roles(age, year, age_width, year_width), self.age_width, self.year_width)
        return with_populations(table, columns, "population", self.population)

    def _complete(self, table: Table) -> Table:
        """The year of a table of one year may be left out, like any other constant."""
        columns = self._meaning.columns
        if columns.roles.year is not None and columns.names and table.names and len(self._panel.years) == 1:
            name = columns.names[columns.roles.year]
            table = table if table.find(name) is not None else table.with_column(name, self._panel.years[0])
        return with_constant_labels(table, self._meaning)

    def _fitted_ages(self, table: Table, ages: Floats) -> AgesByRow:
        table, selection = self._complete(table), self._meaning.selection
        if selection is None:
            return self._ages_in_each_year(table, ages)
        since = selection.years_since(table)
        population, _, given = self._locate(table)
        age = as_selected(given, since)
        codes, options = self._ages_in_each_year(table, ages - np.nan_to_num(since) + given - age)
        assert self._select is not None
        self._select.find(population, age, since)  # which names any row that was selected beyond the table
        at_selection = np.where(np.isnan(since), np.nan, age)
        own, result = joint_codes([codes, at_selection]), []
        for row in first_rows(own):
            fitted = options[codes[row]]
            result.append(fitted if np.isnan(since[row]) else fitted and from_selection_on(fitted, at_selection[row]))
        return own, result

    def _ages_in_each_year(self, table: Table, ages: Floats) -> AgesByRow:
        """A population's groups, less any that have no rate in the row's year."""
        panel = self._panel
        codes, options = super()._fitted_ages(table, ages)
        if not all(options) or (panel.observed == panel.observed.any(axis=-1, keepdims=True)).all():
            return codes, options
        population, year, _ = self._locate(table)
        own, result = joint_codes([codes, year]), []
        for row in first_rows(own):
            fitted, seen = options[codes[row]], panel.observed[population[row]]
            has_rate = seen[seen.any(axis=-1), year[row]]
            result.append(fitted and fitted.take(has_rate[: len(fitted.groups)]) if has_rate.any() else fitted)
        return own, result

    def _locate(self, table: Table) -> tuple[Ints, Ints, Floats]:
        """Each row's population and year, and its age."""
        roles = self._meaning.columns.roles_in(table, type(self).__name__)
        population = match_labels(table, roles.labels, self._panel.populations, "population")
        return population, _years(self._panel, table, roles), roles.ages(table)[0]

    def _look_up(self, table: Table) -> Entries:
        table, panel, selection = self._complete(table), self._panel, self._meaning.selection
        population, year, age = self._locate(table)
        since = np.full(table.n_rows, np.nan) if selection is None else selection.years_since(table)
        age = as_selected(age, since)
        self._warn_of_ignored_durations(table)
        attained = age + np.nan_to_num(since)
        entries, is_known = _entries(panel, population, panel.groups.containing(attained), year)
        if self._select is not None:
            select, layer, group = self._select.find(population, age, since)
            roles = self._meaning.columns.roles_in(table, type(self).__name__)
            year = _years(self._select.panel, table.take(select), roles) if len(select) else select
            own, is_known[select] = _entries(self._select.panel, layer, group, year)
            entries.cell[select] = panel.rate.size + own.cell
            entries.rate[select] = own.rate
            entries.exposure[select] = own.exposure
        if (lacking := ~is_known).any():
            which = f"{listing(np.unique(attained[lacking]))}{panel.describe(population[lacking][0])}"
            raise ValueError(
                f"The table has no rate for age {which} ({rows(lacking)}). Drop those rows, or extend the table with "
                "WhittakerRegressor."
            )
        return entries

    def _warn_of_ignored_durations(self, table: Table) -> None:
        name = self._meaning.empty_duration
        if (
            name is not None
            and (position := table.find(name)) is not None
            and (read_durations(table, position) > 1).any()
        ):
            warn(
                f"The table has only ultimate rates, so {name!r} is ignored and `age` is taken as the attained age. If "
                "it is the age at selection, fit the table with its select rows; if not, drop that column."
            )

    def _predict(self, table: Table) -> Floats:
        return self._look_up(table).rate

    def _predict_interval(self, table: Table, level: float, exposure: Floats | None, kind: str) -> Floats:
        entries, kind_of_rate = self._look_up(table), self._meaning.rate
        rate, lives = entries.rate, entries.exposure
        exact = np.zeros(len(rate))
        if not self._meaning.noise.is_known:
            return rate_interval(rate, exact, level, None if kind == "confidence" else exposure, kind_of_rate)

        deaths = rate * lives
        limits = count_limits(deaths, level) / lives[:, None]
        if kind_of_rate is not Rate.CENTRAL:  # Clopper and Pearson's
            limits[:, 0] = np.where(deaths > 0, special.betaincinv(deaths, lives - deaths + 1, (1 - level) / 2), 0)
            limits[:, 1] = np.where(deaths < lives, special.betaincinv(deaths + 1, lives - deaths, (1 + level) / 2), 1)
        distance = limits - rate[:, None]
        if kind == "prediction":
            noise = rate_interval(rate, exact, level, lives if exposure is None else exposure, kind_of_rate)
            distance = np.hypot(distance, np.nan_to_num(noise - rate[:, None])) * [-1, 1]
        return np.clip(rate[:, None] + distance, 0, np.inf if kind_of_rate is Rate.CENTRAL else 1)

    def _simulate(self, table: Table, n_paths: int, random: np.random.Generator) -> Floats:
        entries = self._look_up(table)
        cells, first, cell = np.unique(entries.cell, return_index=True, return_inverse=True)
        rate, exposure = entries.rate[first], entries.exposure[first]
        if not self._meaning.noise.is_known:
            return np.tile(rate[cell], (n_paths, 1))
        deaths = random.gamma(rate * exposure, size=(n_paths, len(cells)))
        if self._meaning.rate is Rate.CENTRAL:
            return (deaths / exposure)[:, cell]
        survivors = random.gamma(np.maximum(exposure * (1 - rate), 0), size=deaths.shape)
        return (deaths / (deaths + survivors))[:, cell]

    def _n_params(self) -> float:
        return 0.0

    def _summary(self) -> Summary:
        panel = self._panel
        facts = {
            "rate": self._meaning.rate.value,
            "given as": self._meaning.noise.value,
            "populations": len(panel.populations),
        }
        facts["rows"] = int(panel.observed.sum())
        if self._select is not None:
            facts |= {"select rows": int(self._select.panel.observed.sum()), "select years": self._select.period.max()}
        return Summary("Table of rates", facts, pd.DataFrame(self.rates_))


def _entries(panel: Panel, population: Ints, group: Ints, year: Ints) -> tuple[Entries, Bools]:
    """And whether each has a rate. A position of -1 has none."""
    cells = population, group, year
    is_known = (population >= 0) & (group >= 0) & panel.observed[cells]
    number = np.ravel_multi_index(cells, panel.rate.shape, mode="wrap")
    return Entries(number, panel.rate[cells], panel.exposure[cells]), is_known


def _years(panel: Panel, table: Table, roles: Roles) -> Ints:
    own = panel.periods
    if len(own) == 1:
        return np.zeros(table.n_rows, dtype=np.intp)
    asked = roles.periods(table)
    position = own.containing(asked.middle)
    if (outside := position < 0).any():
        raise ValueError(
            f"The table has no rates for the year {listing(np.unique(asked.start[outside]))}. Give it one year "
            "alone to use that for all, ask for kind='period', or fit a forecaster."
        )
    if (across := (asked.width > own.width[position]) & (asked.width > 1)).any():
        raise ValueError(
            f"The period from {listing(np.unique(asked.start[across]))} spans several of the table's. Fit the "
            "table on the same periods, or on one."
        )
    return position


def _up_to_certain_death(ages: FittedAges, panel: Panel, population: int) -> FittedAges:
    """A population's groups, up to any in which all die in every year: an open one, or the end of the table."""
    groups, seen = ages.groups, panel.observed[population]
    is_final = ((panel.rate[population] == 1) | ~seen).all(axis=-1)[seen.any(axis=-1)]
    if not groups.stated and groups.is_open[-1] and (groups.width[:-1] == 1).all():
        last = groups.start[-1]
        is_published_table = len(groups) >= 10 and last < VERY_OLD and is_final.sum() == 1
        if is_published_table and last % 5 == 0:
            return ages
        if is_published_table and panel.rate[population][seen.any(axis=-1)][-2].max() < 0.25:
            warn(
                f"q leaps to 1 at age {last:g}, so all are taken to die there. If it means {last:g} and over, give it "
                "an `age_width` of inf; if not, of 1."
            )
        groups = replace(groups, width=np.ones(len(groups)))
    is_final &= ~groups.is_open
    if not is_final.any():
        return replace(ages, groups=groups)
    return replace(ages, groups=replace(groups, ends=True)).take(np.arange(len(groups)) <= is_final.argmax())


def _ending_as(groups: AgeGroups, ages: list[FittedAges]) -> AgeGroups:
    """The table's last group is open only if it is so for some population."""
    if groups.stated or not groups.is_open[-1] or any(own.groups.is_open[-1] for own in ages):
        return groups
    return replace(groups, width=np.append(groups.width[:-1], 1))
