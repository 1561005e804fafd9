"""Life expectancy from any fitted model."""

from typing import Any

import numpy as np
import pandas as pd

from skmort._core.cells import AS_GOOD_AS_OPEN, OLDEST_AGE, AgeGroups, whole_if_possible
from skmort._core.messages import check_level, check_option, warn, warn_once
from skmort._core.survival import expectancy, survival
from skmort._core.typing import Floats
from skmort._door.view import read_view
from skmort.life._answers import Tables
from skmort.life._requests import Request, by_population, make_requests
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
    year. Only a plain scikit-learn model, or one with a feature in `X` that follows from the age, needs every age.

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
    view = read_view(model, X, age_column, year_column, population, None if age is None else np.min(age))
    view, rows = by_population(view)
    ages = view.age[rows]
    if age is not None:
        wanted = np.unique(np.asarray(age, dtype=float))
        rows, ages = np.repeat(rows, len(wanted)), np.tile(wanted, len(rows))
    requests = warn_once(make_requests, view, rows, ages, kind, closing)
    tables = Tables(view, requests)

    def evaluate(closed: list[tuple[AgeGroups, Floats]]) -> Floats:
        return np.hstack([_expectancies(request, *own) for request, own in zip(requests, closed, strict=True)])

    results = {"life_expectancy": evaluate(warn_once(tables.predicted))[0]}
    if level is not None:
        size = sum(request.n_rates for request in requests)
        values = np.vstack(list(map(evaluate, tables.paths(n_paths, random_state, size))))
        results["lower"], results["upper"] = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
    asked = np.concatenate([request.rows[request.period] for request in requests])
    ages = whole_if_possible(np.concatenate([request.ages for request in requests]))
    if level is not None and ((ages < AS_GOOD_AS_OPEN) & (ages + results["upper"] > OLDEST_AGE)).any():
        warn(
            "An upper limit lies beyond any human life, since the oldest ages have too few deaths. Merge those ages, "
            "pool years, or smooth the rates."
        )
    return view.label(asked, pd.DataFrame({"age": ages, **results}))


def _expectancies(request: Request, groups: AgeGroups, m: Floats) -> Floats:
    """From a request's closed tables on some paths to its life expectancies (path, life)."""
    first = np.searchsorted(groups.start, request.ages)
    if request.kind == "period":
        return expectancy(*survival(groups, m, request.sex))[:, request.period, first]
    result = np.empty((len(m), len(first)))
    for start in np.unique(first):
        asked, later = first == start, np.arange(start, len(groups))
        diagonal = request.met(m, start, request.period[asked])
        result[:, asked] = expectancy(*survival(groups.take(later), diagonal, request.sex))[..., 0]
    return result
