"""The data behind the reference values, for the tests and the benchmark."""

import json
import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from skmort import AgePeriodCohortRegressor, LeeCarterRegressor
from skmort.datasets import load_denmark, load_qatar

REFERENCE = Path(__file__).parent / "reference"
# Other people's files, which may not be shipped with the project.
EXTERNAL = Path(os.environ.get("SKMORT_EXTERNAL_DATA", Path(__file__).parents[2] / "shared" / "data"))
COUNTS = ["deaths", "exposure"]


def reference(name):
    path = REFERENCE / name
    return pd.read_csv(path) if path.suffix == ".csv" else json.loads(path.read_text())


def external_reference(external, name):
    """Values for data that are not shipped lie beside those data."""
    if not (path := external.parent / "reference" / name).exists():
        pytest.skip("the reference values for external data are absent")
    return json.loads(path.read_text())


@cache
def _denmark():
    return load_denmark().frame


def denmark(ages=(0, 99), years=(1974, 2012), sex=None):
    rows = _denmark()
    rows = rows[rows.age.between(*ages) & rows.year.between(*years) & ((rows.sex == sex) | (sex is None))]
    rows = rows.reset_index(drop=True)
    return rows[["sex", "age", "year"]], rows[COUNTS]


def danish_q(year=2012):
    """As the peers of the valuations take it: all die at 99."""
    X, y = denmark(years=(year, year))
    return X.drop(columns="year"), (y.deaths / (y.exposure + y.deaths / 2)).where(X.age < 99, 1)


def binomial_case(case):
    if case["data"] == "qatar":
        X, y = load_qatar(return_X_y=True)
        return X.assign(trend=X.year - 1987)[case["features"]], y
    X, y = denmark(ages=(60, 89))
    X = X.assign(age10=(X.age - 75) / 10, year10=(X.year - 1993) / 10, male=(X.sex == "male") * 1.0)
    return X[case["features"]], whole_lives(y)


def regression_case(years=(1974, 2012)):
    X, y = denmark((60, 89), years)
    band = (X.age // 10 * 10).astype(str) + "s"
    return X.assign(age10=(X.age - 75) / 10, year10=(X.year - 1993) / 10, t=X.year - 2008, band=band), y


def municipalities(external):
    """In 2019, without a tiny island."""
    return pd.read_csv(external / "areas" / "denmark_municipalities.csv.gz").query("year == 2019 and id != 411")


def area_case(external):
    rows = municipalities(external).query("60 <= age < 90")
    rows = rows.assign(age=rows.age // 5 * 5).groupby(["id", "sex", "age"], as_index=False)[COUNTS].sum()
    return rows[["id", "sex", "age"]].assign(age10=(rows.age + 2.5 - 75) / 10), rows[COUNTS]


def whole_lives(y):
    return y.assign(exposure=np.round(y.exposure + y.deaths / 2))


def overdispersed(family, seed, n_rows=100):
    """The exposed have 1.3 times the rate. The variance is 3 times the Poisson one, or that of a size of 15."""
    random = np.random.default_rng(seed)
    X = pd.DataFrame({"exposed": np.arange(n_rows) % 2, "x": random.normal(size=n_rows)})
    exposure = random.uniform(1000, 10_000, n_rows)
    mean = exposure * 0.01 * 1.3**X.exposed * np.exp(0.2 * X.x)
    size = {"poisson": 1e12, "quasi": mean / 2, "negative_binomial": 15}[family]
    return X, pd.DataFrame({"deaths": random.poisson(random.gamma(size, mean / size)), "exposure": exposure})


def law_case(case):
    X, y = denmark((case.age_from, case.age_to), (case.year, case.year), case.sex)
    if case.rate == "q":
        rate = y.deaths.clip(lower=0.5) / y.exposure
        y = -np.expm1(-rate)
    return X[["age"]] - case.age_shift, y


def austria_czechia(external):
    """The life tables' rates, which are the GEE paper's data."""
    frames = []
    for country in ("AUT", "CZE"):
        for sex in ("female", "male"):
            table = pd.read_csv(external / "hmd" / f"{country}.{sex[0]}ltper_1x1.txt", sep=r"\s+", skiprows=2)
            age = table.Age.str.rstrip("+").astype(int)
            frames.append(
                pd.DataFrame({"country": country, "sex": sex, "age": age, "year": table.Year, "rate": table.mx})
            )
    return pd.concat(frames, ignore_index=True).query("20 <= age <= 80")


def gee_case(case, part, external=None):
    if case["data"] == "denmark":
        return denmark(case["ages"], case[part])
    rows = austria_czechia(external)
    rows = rows[rows.year.between(*case[part])]
    rows = rows.query("country == 'CZE' and sex == 'male'") if case["data"] == "czech_males" else rows
    return rows.drop(columns="rate"), rows.rate


def family_model(name):
    if name in ("lee_carter", "renshaw_haberman"):
        return LeeCarterRegressor(cohort=name == "renshaw_haberman")
    return AgePeriodCohortRegressor(name)
