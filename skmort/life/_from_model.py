"""Whole life tables from any fitted model."""

from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import check_option
from skmort._core.survival import central_rates, close, survival
from skmort._door.view import read_schedule
from skmort.life._expectancy import ask_model, label_rows
from skmort.life._requests import make_requests, rows_to_ask, split_by_request, years_until
from skmort.life._table import CLOSINGS, table_columns


def predict_life_table(
    model: Any,
    X: Any,
    *,
    kind: str = "period",
    closing: str = "kannisto",
    radix: float = 100_000,
    age_column: str | int | None = None,
    year_column: str | int | None = None,
    population: Any = None,
) -> pd.DataFrame:
    """Give the closed life table that a model implies, for each population and year in `X`.

    A period table starts at the model's first age. A cohort table follows those who have, in that year, the youngest
    age that `X` gives for it; without an age column, the model's first. Both run to 110+, or to the model's own open
    group.

    Parameters
    ----------
    model, X, kind, closing, age_column, year_column, population : as in `life_expectancy`
    radix : float, default=100000
        `lx` at the first age.

    Returns
    -------
    DataFrame with the population's columns, `year`, and those of `life_table`
    """
    check_option("kind", kind, ("period", "cohort"))
    check_option("closing", closing, CLOSINGS)
    if not radix > 0:
        raise ValueError(f"radix must be positive; got {radix!r}.")
    schedule = read_schedule(model, X, age_column, year_column, population, default_age=0)
    has_ages = not schedule.made_up_age
    requests = make_requests(schedule, None if kind == "cohort" and has_ages else "first", kind, closing)

    rows, tables = [], []
    for request, rates in split_by_request(requests, ask_model(model, rows_to_ask(schedule, requests))):
        groups, m = close(request.groups, central_rates(request.groups, rates[0], schedule.rate, request.sex), closing)
        for age in np.unique(request.ages):
            first, periods = int(np.searchsorted(groups.start, age)), request.period[request.ages == age]
            own, later = groups.take(np.arange(first, len(groups))), np.arange(first, len(groups))
            if kind == "period":
                own_m = m[periods[:, None], later]
            else:
                years = request.periods.middle[periods, None] + years_until(request.groups, closing, first)
                own_m = m[np.searchsorted(request.years, years), later]
            table = pd.DataFrame(table_columns(own, own_m, *survival(own, own_m, request.sex), radix))
            if request.groups.ends:
                table["age_width"] = table["age_width"].replace(np.inf, request.groups.width[-1])
            rows.append(np.repeat(request.rows[periods], len(own)))
            tables.append(table)
    return label_rows(schedule, np.concatenate(rows), pd.concat(tables, ignore_index=True))
