"""Given rates as a model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from skmort._core.cells import AS_GOOD_AS_OPEN, AgeGroups, Rate
from skmort._core.messages import listing, rows
from skmort._core.noise import count_limits, quotient, rate_interval
from skmort._core.panel import Panel
from skmort._core.typing import Floats, Ints
from skmort._estimator.base import MortalityRegressor, public
from skmort._estimator.summary import Summary
from skmort._input.meaning import Meaning
from skmort._input.panel import build_panel, population_index, with_constant_labels, without_gaps
from skmort._input.roles import Columns, Roles, find_role, find_width, with_populations
from skmort._input.table import Table, match_labels
from skmort._input.target import Target, check_units, settle_noise
from skmort.smoothing._surface import log_shares, members_of

_RATES = {"m": Rate.CENTRAL, "q": Rate.WHOLE_GROUP}


@dataclass(frozen=True)
class Pieces:
    """The table's cells behind some rows. A row that is one of its groups has one piece, any other one for each age."""

    row: Ints
    cell: Ints  # among `cells`
    share: Floats  # of the cell's years of age
    cells: tuple[Ints, Ints, Ints]  # the distinct (population, age, year)


@public
class TableRegressor(MortalityRegressor):
    """A published table, or crude rates, as a model: it predicts the rates that it was given.

    So annuities, life tables and comparisons of experience take a table as they take any model. Fitted on counts, it
    simulates their sampling error; on rates alone it is fixed. A table of one year, or of none, holds for every year.
    Rows in other age groups than its own get a constant hazard within its groups.

    Parameters
    ----------
    rate : {"m", "q"}, default="m"
        What `y` holds and `predict` returns: central rates, or probabilities of dying in each age group. A table of
        single ages that reaches a q of 1 ends there.
    age, year, age_width, year_width : str, int or None
        Columns of `X`. All but the age are optional.
    population : "auto", list of columns or None, default="auto"
        "auto" means the non-numeric columns.

    Attributes
    ----------
    rates_ : pandas.Series or DataFrame
        By population and age, with a column for each year if there are several.
    ages_ : pandas.Series
        The widths of the age groups, by population and age.
    """

    _panel: Panel

    def __init__(
        self,
        rate: str = "m",
        *,
        age: str | int = "age",
        year: str | int | None = "year",
        age_width: str | int | None = "age_width",
        year_width: str | int | None = "year_width",
        population: Any = "auto",
    ) -> None:
        self.rate = rate
        self.age = age
        self.year = year
        self.age_width = age_width
        self.year_width = year_width
        self.population = population

    def _fit(self, table: Table, target: Target) -> None:
        self._check_options(rate=_RATES)
        columns, rate = self._find_columns(table), _RATES[self.rate]
        age = columns.roles.ages(table)[0]
        if rate is not Rate.CENTRAL and (over := (target.rate > 1) & target.used).any():
            raise ValueError(f"With rate='q', y holds probabilities, but is above 1 in {rows(over)}. Is it per 1,000?")
        check_units(target, age if rate is Rate.CENTRAL else None)
        target = settle_noise(target, age)
        panel = build_panel(table, columns.roles, target, np.inf, rate)[0]
        if rate is not Rate.CENTRAL and not panel.groups.stated and (panel.groups.width[:-1] == 1).all():
            panel = replace(panel, groups=replace(panel.groups, width=np.ones(len(panel.ages))))

        self._panel, has_data = panel, panel.observed.any(axis=-1)
        ages = [_own_groups(panel, population, rate) for population in range(len(panel.populations))]
        periods = None if columns.roles.year is None else panel.periods
        self._meaning = Meaning(rate, target.noise, columns, ages, panel.populations, periods)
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

    def _age_groups(self, table: Table, ages: Floats) -> list[AgeGroups | None]:
        return super()._age_groups(self._complete(table), ages)

    def _look_up(self, table: Table) -> Pieces:
        panel, own, table = self._panel, self._panel.groups, self._complete(table)
        roles = self._meaning.columns.roles_in(table, type(self).__name__)
        (start, width), population = (
            roles.ages(table),
            match_labels(table, roles.labels, panel.populations, "population"),
        )
        width = np.where(np.isnan(width), own.widths_at(start), width)
        first = (np.searchsorted(own.start, start, side="right") - 1).clip(min=0)
        is_own = (own.start[first] == start) & (own.width[first] == width)
        # An open group reaches as far as the table does, if hardly anyone outlives that.
        is_whole = AS_GOOD_AS_OPEN <= own.end[-1] < np.inf or any(ages.ends for ages in self._meaning.ages)
        reach = np.where(np.isinf(width) & is_whole, np.maximum(own.end[-1] - start, 1), width)
        row, age = members_of(AgeGroups(start, np.where(is_own, 1, reach)))
        group = (np.searchsorted(own.start, age, side="right") - 1).clip(min=0)
        year = self._years(table, roles)[row]
        covered = (own.start[group] <= age) & (age < own.end[group]) & panel.observed[population[row], group, year]
        if self._meaning.rate is not Rate.CENTRAL:  # an open group's q of 1 says nothing of the ages in it
            covered &= ~own.is_open[group] | np.isinf(width)[row]
        if not covered.all():
            which = f"{listing(np.unique(age[~covered]))}{panel.describe(population[row][~covered][0])}"
            raise ValueError(
                f"The table has no rate for age {which} ({rows(np.bincount(row, ~covered) > 0)}). Drop those rows, or "
                "extend the table with WhittakerRegressor."
            )
        distinct, cell = np.unique(
            np.ravel_multi_index((population[row], group, year), panel.rate.shape), return_inverse=True
        )
        populations, groups, years = np.unravel_index(distinct, panel.rate.shape)
        return Pieces(row, cell, np.where(is_own[row], 1, 1 / own.width[group]), (populations, groups, years))

    def _years(self, table: Table, roles: Roles) -> Ints:
        own = self._panel.periods
        if len(own) == 1:
            return np.zeros(table.n_rows, dtype=np.intp)
        asked = roles.periods(table)
        position = (np.searchsorted(own.start, asked.middle, side="right") - 1).clip(min=0)
        if (outside := (asked.middle < own.start[0]) | (asked.middle >= (own.start + own.width)[position])).any():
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

    def _combine(self, pieces: Pieces, values: Floats) -> Floats:
        """From the cells' values (..., cell) to the rows'."""
        own, starts = values[..., pieces.cell], np.flatnonzero(np.diff(pieces.row, prepend=-1))
        is_whole = (np.bincount(pieces.row) == 1) & (pieces.share[starts] == 1)
        if is_whole.all():
            return own
        if self._meaning.rate is Rate.CENTRAL:
            stated = self._panel.rate[pieces.cells][pieces.cell]
            shares = np.exp(log_shares(pieces.row, np.log(stated), np.zeros(len(stated))))
            return np.add.reduceat(own * shares, starts, axis=-1)
        hazard = np.where(own < 1, -np.log1p(-own) * pieces.share, np.inf)
        return np.where(is_whole, own[..., starts], -np.expm1(-np.add.reduceat(hazard, starts, axis=-1)))

    def _predict(self, table: Table) -> Floats:
        pieces = self._look_up(table)
        return self._combine(pieces, self._panel.rate[pieces.cells])

    def _counts(self, pieces: Pieces) -> tuple[Floats, Floats]:
        exposure = self._panel.exposure[pieces.cells]
        return self._panel.rate[pieces.cells] * exposure, exposure

    def _predict_interval(self, table: Table, level: float, exposure: Floats | None, kind: str) -> Floats:
        pieces, kind_of_rate = self._look_up(table), self._meaning.rate
        rate = self._combine(pieces, self._panel.rate[pieces.cells])
        if not self._meaning.noise.is_known:
            return rate_interval(
                rate, np.zeros(len(rate)), level, None if kind == "confidence" else exposure, kind_of_rate
            )

        # A row is as well known as all the cells that it draws on together.
        row, cell = np.divmod(np.unique(pieces.row * len(pieces.cell) + pieces.cell), len(pieces.cell))
        deaths, lives = (np.bincount(row, own[cell]).astype(float) for own in self._counts(pieces))
        limits = count_limits(deaths, level) / lives[:, None]
        if kind_of_rate is not Rate.CENTRAL:  # Clopper and Pearson's
            limits[:, 0] = np.where(deaths > 0, special.betaincinv(deaths, lives - deaths + 1, (1 - level) / 2), 0)
            limits[:, 1] = np.where(deaths < lives, special.betaincinv(deaths + 1, lives - deaths, (1 + level) / 2), 1)
        distance = limits * quotient(rate, deaths / lives, 1.0)[:, None] - rate[:, None]
        if kind == "prediction":
            noise = rate_interval(
                rate, np.zeros(len(rate)), level, lives if exposure is None else exposure, kind_of_rate
            )
            distance = np.hypot(distance, np.nan_to_num(noise - rate[:, None])) * [-1, 1]
        return np.clip(rate[:, None] + distance, 0, np.inf if kind_of_rate is Rate.CENTRAL else 1)

    def _simulate(self, table: Table, n_paths: int, random: np.random.Generator) -> Floats:
        pieces = self._look_up(table)
        values = np.tile(self._panel.rate[pieces.cells], (n_paths, 1))
        if self._meaning.noise.is_known:
            deaths, exposure = self._counts(pieces)
            values = random.gamma(deaths, size=values.shape)
            is_central = self._meaning.rate is Rate.CENTRAL
            values /= (
                exposure if is_central else values + random.gamma(np.maximum(exposure - deaths, 0), size=values.shape)
            )
        return self._combine(pieces, values)

    def _n_params(self) -> float:
        return 0.0

    def _summary(self) -> Summary:
        panel = self._panel
        facts = {
            "rate": self._meaning.rate.value,
            "given as": self._meaning.noise.value,
            "populations": len(panel.populations),
        }
        return Summary("Table of rates", facts | {"rows": int(panel.observed.sum())}, pd.DataFrame(self.rates_))


def _own_groups(panel: Panel, population: int, rate: Rate) -> AgeGroups:
    """A population's groups, up to any closed one in which all die in every year."""
    seen = panel.observed[population]
    kept = seen.any(axis=-1)
    is_final = kept & ((panel.rate[population] == 1) | ~seen).all(axis=-1) & ~panel.groups.is_open
    if rate is Rate.CENTRAL or not is_final.any():
        return panel.groups.take(kept)
    return replace(panel.groups.take(kept & (np.arange(len(kept)) <= is_final.argmax())), ends=True)
