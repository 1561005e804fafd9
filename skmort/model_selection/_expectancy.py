"""Life expectancies in a backtest's test years.

The observed and the predicted rates go through the same life table, on the groups of the test rows. The paths get the
noise of the deaths, so that their limits are those of the life expectancy that will be observed.
"""

import numbers
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from skmort._core.cells import AgeGroups, Rate, whole_if_possible
from skmort._core.messages import listing, warn
from skmort._core.noise import HALF_A_DEATH
from skmort._core.survival import central_rates, close, expectancy, survival
from skmort._core.typing import Floats, Ints
from skmort._door.observed import observed_groups
from skmort._door.question import Question
from skmort._door.scope import Use
from skmort._door.view import View, read_view
from skmort._door.wrapped import dispersion_beyond_paths, unwrap
from skmort._input.table import joint_codes, rows_by_code
from skmort._input.target import Target
from skmort.life._requests import by_population, needed_groups, sex_of
from skmort.life._table import warn_of_early_end

_N_PATHS = 1000
_FEW_SURVIVE = 90  # from this age, a table may end at the first group that nobody reached


@dataclass(frozen=True)
class Expectancies:
    table: pd.DataFrame  # indexed by one of each life table's rows of `X`
    labels: list[int]  # the columns by which the model tells populations apart
    rate: Rate  # as which it reads the observed rates


@dataclass(frozen=True)
class _Table:
    """One population's test rows of one period, in order of age."""

    rows: Ints
    groups: AgeGroups
    sex: str | None

    def expectancy(self, rates: Floats, kind: Rate, age: float, least: Floats) -> Floats:
        """From rates (path, test row). The last group would live for ever without deaths, so it gets the `least`."""
        own = rates[:, self.rows]
        own[:, -1] = np.where(own[:, -1] > 0, own[:, -1], least[self.rows[-1]])
        groups, m = close(self.groups, central_rates(self.groups, own, kind, self.sex), "kannisto")
        return expectancy(*survival(groups, m, self.sex))[:, np.searchsorted(groups.start, age)]


@dataclass(frozen=True)
class Lives:
    """Which life expectancies a backtest scores."""

    age: float
    period: Ints  # a code for each row of `X`, as is the next
    labels: Ints  # by its text columns
    seed: int

    @classmethod
    def at(cls, age: Any, period: Ints, labels: Ints, random_state: Any) -> Self:
        if isinstance(age, bool) or not isinstance(age, numbers.Real) or not float(age) >= 0:
            raise ValueError(f"life_expectancy_at must be one age, such as 0 or 65; got {age!r}.")
        return cls(float(age), period, labels, check_random_state(random_state).randint(2**31))

    def score(self, model: Any, X: Any, target: Target, test: Ints, level: float | None) -> Expectancies:
        """`X` and `target` are the rows `test`."""
        view = read_view(model, X)
        if (groups := observed_groups(view, target, view.rate)) is None:
            raise ValueError("A life expectancy needs a frame X with a column of ages.")
        view = view.with_populations(by_population(view)[0].roles.labels)  # numbered ones are known only to the model
        code = joint_codes([self.period[test], view.population])
        if joint_codes([code, groups.start]).max() + 1 < len(test):  # the model pools some populations
            code = joint_codes([code, self.labels[test]])
        tables = self._find_tables(view, groups, code)
        asked = np.concatenate([table.rows for table in tables])
        question = Question(view, Use.PREDICT, asked, groups.take(asked))
        adds_noise = target.noise.has_exposure and view.knows_exposure
        has_deaths = target.has_counts or adds_noise
        least = np.minimum(HALF_A_DEATH / target.exposure, 1) if has_deaths else np.full(len(test), np.nan)

        def expectancies(of_asked: Floats) -> Floats:
            rates = np.empty((len(of_asked), len(test)))
            rates[:, asked] = of_asked
            with np.errstate(invalid="ignore"):
                return np.column_stack([table.expectancy(rates, view.rate, self.age, least) for table in tables])

        observed, predicted = expectancies(np.array([target.rate[asked], question.rates]))
        limits = np.full((2, len(tables)), np.nan)
        if level is not None and hasattr(unwrap(model)[0], "simulate"):
            random, dispersion, values = np.random.default_rng(self.seed), dispersion_beyond_paths(model), []
            for true in question.paths(_N_PATHS, self.seed, len(test)):
                rates = true[:, question.cell]
                if adds_noise:
                    rates = _as_observed(rates, target.exposure[asked] / dispersion, view.rate, random)
                values.append(expectancies(rates))
            limits = np.quantile(np.vstack(values), [(1 - level) / 2, (1 + level) / 2], axis=0)
        if np.isnan(observed).any():
            warn("Some tables end in a rate of 0, so they have no life expectancy. Give y as deaths and exposure.")
        columns = {"observed": observed, "predicted": predicted, "lower": limits[0], "upper": limits[1]}
        age = whole_if_possible(np.full(len(tables), self.age))
        table = pd.DataFrame({"age": age, **columns}, test[[table.rows[0] for table in tables]])
        return Expectancies(table.dropna(subset="observed"), view.roles.labels, view.rate)

    def _find_tables(self, view: View, groups: AgeGroups, code: Ints) -> list[_Table]:
        tables, faults = [], []
        for _, rows in rows_by_code(code):
            rows = rows[np.argsort(groups.start[rows], kind="stable")]
            if (np.diff(groups.start[rows]) == 0).any():
                raise ValueError(
                    "An age comes twice in one population and year, so the test rows make no life table. Add up such "
                    "rows, or tell them apart by text labels."
                )
            rows = rows[self._usable(groups.take(rows))]
            if fault := self._fault(groups.take(rows)):
                faults.append(fault)
            else:
                tables.append(_Table(rows, groups.take(rows), sex_of(view, rows[0])))
        if not tables:
            raise ValueError(f"The test rows give no life expectancy at {self.age:g}: {faults[0]}.")
        if faults:
            warn(f"Some populations or years are left out of the life expectancies. In the first, {faults[0]}.")
        earliest = min((table.groups for table in tables), key=lambda own: (own.end[-1], own.start[-1]))
        warn_of_early_end(earliest, "The test")
        return tables

    def _usable(self, groups: AgeGroups) -> Ints:
        """The groups that join up with those from the chosen age, as far as the table needs them."""
        position = np.arange(len(groups))
        after_holes = position[1:][groups.holes]
        first = after_holes[groups.start[after_holes] <= self.age].max(initial=0)
        is_an_end = groups.end[after_holes - 1] >= max(_FEW_SURVIVE, self.age + 1)
        joined = position[first : after_holes[is_an_end].min(initial=len(groups))]
        return joined[needed_groups(groups.take(joined), self.age)]

    def _fault(self, groups: AgeGroups) -> str:
        if self.age not in groups.start:
            return f"none of the age groups {listing(groups.labels())} starts at {self.age:g}"
        if groups.holes.any():
            return f"the age groups do not join up after age {listing(groups.start[:-1][groups.holes])}"
        return ""


def _as_observed(rates: Floats, exposure: Floats, kind: Rate, random: np.random.Generator) -> Floats:
    if kind is Rate.CENTRAL:
        return random.poisson(np.minimum(rates * exposure, 1e15)) / exposure
    lives = np.maximum(np.round(exposure), 1).astype(np.int64)
    return random.binomial(lives, np.minimum(rates, 1)) / lives


def check_expectancies(outcomes: dict[str, Expectancies | str]) -> None:
    """By model and origin: its result, or why it has none. If none has any, the input is at fault."""
    faults = {name: own for name, own in outcomes.items() if isinstance(own, str)}
    if len(faults) == len(outcomes):
        raise ValueError(next(iter(faults.values())))
    if faults:
        warn(f"There are no life expectancies for {listing(faults)}. {next(iter(faults.values()))}")
    if len(kinds := {own.rate.value: None for own in outcomes.values() if not isinstance(own, str)}) > 1:
        warn(
            f"The models read y as different kinds of rate ({listing(kinds, separator='; ')}), so they are scored "
            "against different life expectancies. Give them all the same `rate`."
        )
