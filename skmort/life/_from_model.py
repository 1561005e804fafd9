"""Whole life tables from any fitted model."""

from typing import Any

import numpy as np
import pandas as pd

from skmort._core.messages import check_option, warn_once
from skmort._core.survival import survival
from skmort._door.view import read_view
from skmort._input.table import as_table
from skmort.life._answers import Tables
from skmort.life._requests import by_population, make_requests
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
    view, youngest = by_population(read_view(model, X, age_column, year_column, population, default_age=0))
    has_ages = len(view.table.columns) == len(as_table(X).columns)
    ages = view.age[youngest] if kind == "cohort" and has_ages else np.full(len(youngest), np.nan)
    requests = warn_once(make_requests, view, youngest, ages, kind, closing)

    rows, tables = [], []
    for request, (groups, m) in zip(requests, warn_once(Tables(view, requests).predicted), strict=True):
        for age in np.unique(request.ages):
            first, periods = int(np.searchsorted(groups.start, age)), request.period[request.ages == age]
            own, own_m = groups.take(np.arange(first, len(groups))), request.met(m, first, periods)[0]
            table = pd.DataFrame(table_columns(own, own_m, *survival(own, own_m, request.sex), radix))
            if request.groups.ends:
                table["age_width"] = table["age_width"].replace(np.inf, request.groups.width[-1])
            rows.append(np.repeat(request.rows[periods], len(own)))
            tables.append(table)
    return view.label(np.concatenate(rows), pd.concat(tables, ignore_index=True))
