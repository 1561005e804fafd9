"""A population whose rates are known, in every shape in which data come. Its life tables are worked out by hand."""

from functools import cache

import numpy as np
import pandas as pd

from tests.cases import COUNTS

FIRST_YEAR, LAST_YEAR, PACE = 1980, 2019, -0.015


def true_rate(age, year):
    old = 2.2e-5 * np.exp(0.098 * age)
    return (0.008 * np.exp(-2.0 * age) + 1e-4 * np.exp(-age / 15) + old) * np.exp(PACE * (year - 2000))


def years_lived(rate):
    """By each who enters the first age, at every age, under a constant hazard within each."""
    return np.exp(rate - np.cumsum(rate)) * -np.expm1(-rate) / rate


def true_expectancy(age, year, kind="period"):
    ages = np.arange(age, 125)
    return years_lived(true_rate(ages, year + (ages - age) * (kind == "cohort"))).sum()


@cache
def single_ages(youngest=0, births=2e6):
    """Poisson counts up to age 110 in a population that is stationary under each year's rates."""
    ages, frames = np.arange(111), []
    for year in range(FIRST_YEAR, LAST_YEAR + 1):
        rate = true_rate(ages, year)
        frames.append(pd.DataFrame({"age": ages, "year": year, "rate": rate, "exposure": births * years_lived(rate)}))
    rows = pd.concat(frames, ignore_index=True).query("age >= @youngest")
    return rows.assign(deaths=np.random.default_rng(0).poisson(rows.pop("rate") * rows.exposure))


def regroup(rows, starts, period=1, widths=True, end=np.inf):
    """Add up single ages and years. The last group reaches to `end`."""
    starts, rows = np.asarray(starts), rows[rows.age < end]
    first = rows.year.max() % period + 1
    rows = rows.assign(
        age=starts[np.searchsorted(starts, rows.age, side="right") - 1],
        year=(rows.year - first) // period * period + first,
    )
    total = rows.groupby([name for name in rows if name not in COUNTS], as_index=False)[COUNTS].sum()
    X = total.drop(columns=COUNTS)
    if widths:
        X["age_width"] = X.age.map(dict(zip(starts, np.diff(starts, append=end), strict=True)))
    if period > 1:
        X["year_width"] = period
    return X, total[COUNTS]


def as_lives(y):
    return y.assign(exposure=np.round(y.exposure + y.deaths / 2))
