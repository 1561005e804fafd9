"""Life expectancy from any fitted model."""

from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import check_level, check_option, warn
from skmort._core.survival import central_rates, close, expectancy, survival
from skmort._core.typing import Floats, Ints
from skmort._door.view import Schedule, read_schedule
from skmort._door.wrapped import paths_in_chunks
from skmort._input.panel import whole_if_possible
from skmort.life._requests import Request, make_requests, rows_to_ask, split_by_request, years_until
from skmort.life._table import CLOSINGS


def life_expectancy(
    model: Any,
    X: Any,
    age: Any = None,
    *,
    kind: str = "period",
    closing: str = "kannisto",
    level: float | None = None,
    n_paths: int = 1000,
    random_state: Any = None,
    age_column: str | int | None = None,
    year_column: str | int | None = None,
    population: Any = None,
) -> pd.DataFrame:
    """Give the life expectancy that a model implies, for each population and year in `X`.

    The table spans the age groups that the model was fitted on, so `X` needs only one row for each population and
    year. A model that cannot tell its ages, as when a Pipeline turns them into splines, needs all of them in `X`.

    Parameters
    ----------
    model : fitted estimator, Pipeline, search or ensemble
    X : frame or array
    age : float or list of floats, optional
        By default the youngest age that `X` has for each population and year.
    kind : {"period", "cohort"}, default="period"
        Under that year's rates for ever, or under the rates that those of that age in that year will go on to meet.
    closing : {"kannisto", "constant"}, default="kannisto"
        Unless the last group is open: continue each year's rates to 110+ along a logistic curve
        through the last one, with the slope of the last 15 years of age; or keep the last rate for all older ages.
    level : float, optional
        Adds an interval from simulated paths. This needs a model with `simulate`, as all of skmort's have.
    n_paths : int, default=1000
    random_state : int, RandomState or None
    age_column, year_column, population : optional
        Columns of `X`, where the model's own parameters do not tell.

    Returns
    -------
    DataFrame with the population's columns, `year`, `age`, `life_expectancy` and, given a level, `lower` and `upper`
    """
    check_option("kind", kind, ("period", "cohort"))
    check_option("closing", closing, CLOSINGS)
    if level is not None:
        check_level(level)
    schedule = read_schedule(model, X, age_column, year_column, population, None if age is None else np.min(age))
    if schedule.meaning and schedule.meaning.is_one_curve and len(schedule.names) > 1:
        warn(
            "A law is one curve, as is a smoothing, so every population gets the same result. GroupedRegressor fits "
            "one for each."
        )
    requests = make_requests(schedule, age, kind, closing)
    rows = rows_to_ask(schedule, requests)
    rates = ask_model(model, rows)

    def evaluate(paths: Floats) -> Floats:
        return np.hstack([_expectancies(schedule, *pair, closing) for pair in split_by_request(requests, paths)])

    results = {"life_expectancy": evaluate(rates)[0]}
    if level is not None:
        size = sum(request.n_rates for request in requests)
        values = np.vstack([evaluate(paths) for paths in paths_in_chunks(model, rows, size, n_paths, random_state)])
        results["lower"], results["upper"] = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
    asked = np.concatenate([request.rows[request.period] for request in requests])
    ages = whole_if_possible(np.concatenate([request.ages for request in requests]))
    return label_rows(schedule, asked, pd.DataFrame({"age": ages, **results}))


def ask_model(model: Any, rows: Any) -> Floats:
    """The predicted rates, as one path."""
    rates = np.asarray(model.predict(rows), dtype=float)[None]
    if not (np.isfinite(rates) & (rates >= 0)).all() or not rates.any():
        raise ValueError("The model must predict positive rates. Wrap a plain regressor in RateRegressor.")
    return rates


def _expectancies(schedule: Schedule, request: Request, rates: Floats, closing: str) -> Floats:
    """From a request's rates on some paths to its life expectancies (path, question)."""
    groups, m = close(request.groups, central_rates(request.groups, rates, schedule.rate, request.sex), closing)
    first = np.searchsorted(groups.start, request.ages)
    if request.kind == "period":
        return expectancy(*survival(groups, m, request.sex))[:, request.period, first]
    result = np.empty((len(m), len(first)))
    for start in np.unique(first):
        asked, later = first == start, np.arange(start, len(groups))
        years = request.periods.middle[request.period[asked], None] + years_until(request.groups, closing, start)
        diagonal = m[:, np.searchsorted(request.years, years), later]
        result[:, asked] = expectancy(*survival(groups.take(later), diagonal, request.sex))[..., 0]
    return result


def label_rows(schedule: Schedule, rows: Ints, results: pd.DataFrame) -> pd.DataFrame:
    """Put the population and year of some rows of `X` before results, and sort by those and by their `age`."""
    frame, periods = schedule.labels(rows), schedule.periods.take(rows)
    if schedule.roles.year is not None:
        frame["year"] = whole_if_possible(periods.start)
    if (periods.width > 1).any():
        frame["year_width"] = whole_if_possible(periods.width)
    order = np.lexsort((results["age"], periods.width, periods.start, schedule.population[rows]))
    return pd.concat([frame, results], axis=1).iloc[order].reset_index(drop=True)
