"""Measures of the length of life from any fitted model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_random_state

from skmort._core.cells import AgeGroups, whole_if_possible
from skmort._core.messages import warn_once
from skmort._core.typing import Floats, Ints
from skmort._door.view import View
from skmort._input.table import rows_by_code
from skmort.life._answers import Tables
from skmort.life._requests import Request, by_population, make_requests
from skmort.lifespan._asking import (
    check_measure,
    check_settings,
    check_until,
    first_ages,
    last_ages,
    rates_met,
    read_rows,
    single_ages_met,
    warn_of_no_deaths,
)
from skmort.lifespan._catalogue import Measure, read_measures

_ARRAYS_OF_A_MEASURE = 8  # about as many of the size of a table are in memory at once


def life_measures(
    model: Any,
    X: Any,
    measures: Any = ("ex", "e_dagger", "entropy", "sd", "gini", "median", "mode"),
    age: Any = None,
    *,
    until: Any = None,
    kind: str = "period",
    closing: str = "kannisto",
    level: float | None = None,
    n_paths: int = 1000,
    random_state: Any = None,
    population: Any = None,
) -> pd.DataFrame:
    """Measure the length of life and its inequality, for each population and year in `X`.

    Every measure is of those who have reached `age`. Measures of spread split the model's age groups into single ages.

    Parameters
    ----------
    model : fitted estimator, Pipeline, search or ensemble
    X : frame or array
        It needs only one row for each population and year.
    measures : str, function, list or dict
        By default all but "qx". A dict gives the names of the columns.

        - "ex": the life expectancy; with `until`, the years lived before that age.
        - "qx": the probability of dying before `until`, or else within a year.
        - "e_dagger": life disparity, the mean life expectancy at the moment of death.
        - "entropy": that, over the life expectancy.
        - "sd": the standard deviation of the age at death.
        - "gini": the Gini coefficient of the remaining years of life.
        - "median", "mode": of the age at death. The mode is sought from age 10.
        - A function gets the life table from `age` on, with the columns of `life_table`, and returns a number.
    age : float or list of floats, optional
        By default the youngest age that `X` has for each population and year, or else the model's first.
    until : float or list of floats, optional
        The age at which "ex" and "qx" stop: 45q15 has `age=15, until=60`. A list is paired with `age`. The other
        measures follow each life to its end.
    kind : {"period", "cohort"}, default="period"
        Under that year's rates for ever, or under the rates that those of that age in that year will go on to meet.
    closing : {"kannisto", "constant"}, default="kannisto"
        Above the model's last age, the rates follow a logistic curve to 110, or stay as they are. With "constant" an
        open group has one rate throughout too.
    level : float, optional
        Adds an interval from simulated paths.
    n_paths : int, default=1000
    random_state : int, RandomState or None
    population : column or list of columns, optional
        Those of `X` that tell populations apart, where the model's own parameters do not say.

    Returns
    -------
    DataFrame with the population's columns, `year`, `age`, any `until`, and a column for each measure
        Given a level, each also has a `_lower` and an `_upper`.

    References
    ----------
    Vaupel and Canudas-Romo (2003), Demography 40, for life disparity. Shkolnikov, Andreev and Begun (2003),
    Demographic Research 8, for the Gini coefficient. Kannisto (2001), Population 13, for the mode.

    Examples
    --------
    >>> import skmort
    >>> X, y = skmort.datasets.load_denmark(return_X_y=True, age_width=True)
    >>> crude = skmort.TableRegressor().fit(X, y)
    >>> skmort.life_measures(crude, X[X.year == 2012], ["ex", "e_dagger", "median"]).round(2)
          sex  year  age     ex  e_dagger  median
    0  female  2012    0  82.03      9.73   84.45
    1    male  2012    0  78.06     10.32   80.83
    """
    check_settings(kind, closing, level)
    named = read_measures(measures, until)
    view, has_ages = read_rows(model, X, age, population)
    view, rows = by_population(view)
    rows, ages, ends = _spans(view, rows, has_ages, age, until)
    seed = None if level is None else check_random_state(random_state).randint(2**31)
    columns = warn_once(_measure_all, Asking(view, kind, closing, level, n_paths, seed), named, rows, ages, ends)
    spans = {"age": whole_if_possible(ages)} | ({} if ends is None else {"until": whole_if_possible(ends)})
    if clash := set(columns) & {*spans, "year", *map(view.table.label, view.roles.labels)}:
        raise ValueError(f"A measure cannot be called {clash.pop()!r}, which the result needs for itself.")
    return view.label(rows, pd.DataFrame(spans | columns))


@dataclass(frozen=True)
class Asking:
    view: View
    kind: str
    closing: str
    level: float | None
    n_paths: int
    seed: int | None

    def values(self, measures: list[Measure], rows: Ints, ages: Floats, until: float | None) -> Floats:
        """By (measure, value and any limits, life)."""
        requests = make_requests(self.view, rows, ages, self.kind, self.closing, until=until)
        tables = Tables(self.view, requests)

        def evaluate(closed: list[tuple[AgeGroups, Floats]], checks: bool = False) -> Floats:
            pairs = zip(requests, closed, strict=True)
            return np.concatenate([self._of(measures, request, *own, until, checks) for request, own in pairs], axis=-1)

        values = evaluate(tables.predicted(), checks=True)
        if self.level is not None:
            size = _ARRAYS_OF_A_MEASURE * sum(request.n_rates for request in requests)
            paths = np.concatenate(list(map(evaluate, tables.paths(self.n_paths, self.seed, size))), axis=1)
            limits = np.quantile(paths, [(1 - self.level) / 2, (1 + self.level) / 2], axis=1)
            values = np.concatenate([values, limits.swapaxes(0, 1)], axis=1)
        answered = [life for own in requests for life in zip(own.rows[own.period], own.ages, strict=True)]
        place = {life: number for number, life in enumerate(answered)}
        return values[..., [place[life] for life in zip(rows, ages, strict=True)]]

    def _of(
        self, measures: list[Measure], request: Request, groups: AgeGroups, m: Floats, until: float | None, checks: bool
    ) -> Floats:
        """By (measure, path, life)."""
        result = np.empty((len(measures), len(m), len(request.ages)))
        for age in np.unique(request.ages):
            lives = request.ages == age
            met = request, groups, m, age, request.period[lives]
            in_groups = rates_met(*met).tables().until(until)
            needs_ages = any(own.in_single_ages for own in measures)
            in_ages = single_ages_met(*met).tables() if needs_ages else in_groups
            for number, measure in enumerate(measures):
                tables = in_ages if measure.in_single_ages else in_groups
                result[number][:, lives] = measure.of(tables)
                if checks and self.level is not None and self.view.knows_exposure and not tables.qx.any(axis=-1).all():
                    warn_of_no_deaths()
                if checks:
                    check_measure(measure, request, tables, self.view.is_curve)
        return result


def _spans(view: View, rows: Ints, has_ages: bool, age: Any, until: Any) -> tuple[Ints, Floats, Floats | None]:
    """Each life's row, first age and any last one."""
    if age is not None:
        ages = np.atleast_1d(np.asarray(age, dtype=float))[None]
    else:
        ages = (view.age if has_ages else first_ages(view))[rows, None]
    ends = np.atleast_1d(np.asarray(np.nan if until is None else until, dtype=float))[None]
    if ages.ndim != 2 or ends.ndim != 2 or (ages.shape[1] != ends.shape[1] and 1 not in (ages.shape[1], ends.shape[1])):
        raise ValueError("age and until must each be one age, or lists of the same length.")
    lives = pd.DataFrame(np.stack(np.broadcast_arrays(rows[:, None], ages, ends), axis=-1).reshape(-1, 3))
    rows, ages, ends = lives.drop_duplicates().to_numpy().T
    if until is not None:
        check_until(ages, ends)
    return rows.astype(np.intp), ages, None if until is None else ends


def _measure_all(
    asking: Asking, named: dict[str, Measure], rows: Ints, ages: Floats, until: Floats | None
) -> dict[str, Floats]:
    """Measures that stop at the same age share their tables."""
    ends = {name: last_ages(measure, ages, until) for name, measure in named.items()}
    suffixes = [""] if asking.level is None else ["", "_lower", "_upper"]
    results = {name: np.empty((len(suffixes), len(rows))) for name in named}
    for alike in {own.tobytes(): own for own in ends.values()}.values():
        names = [name for name in named if np.array_equal(ends[name], alike)]
        for _, lives in rows_by_code(pd.factorize(alike)[0]):
            end = None if np.isinf(alike[lives[0]]) else float(alike[lives[0]])
            values = asking.values([named[name] for name in names], rows[lives], ages[lives], end)
            for name, own in zip(names, values, strict=True):
                results[name][:, lives] = own
    return {f"{name}{suffix}": own for name in named for suffix, own in zip(suffixes, results[name], strict=True)}
