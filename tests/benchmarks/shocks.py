"""Forecasts from data that end in a pandemic or just after it."""

import numpy as np
import pandas as pd
from sklearn.base import clone

from skmort import AutoMortalityRegressor, LeeCarterRegressor, life_expectancy
from tests.cases import COUNTS, EXTERNAL

CELL = ["sex", "age", "year"]


def after_a_pandemic(model, panel, onset):
    """Fit each country on the 30 years to each of the four after the `onset`, and score the last two of those."""
    panel = pd.read_csv(EXTERNAL / "hmd" / f"{panel}.csv.gz").query("age <= 90 and year <= @onset + 4")
    pensioners = pd.DataFrame({"sex": ["female", "male"], "age": 65, "year": onset + 20})
    squares, totals, covered, revisions = [], [], [], []
    for _, country in panel.groupby("country"):
        expectancies = []
        for last in range(onset + 1, country.year.max() + 1):
            past = country[country.year.between(last - 29, last)]
            fitted = clone(model).fit(past[CELL], past[COUNTS])
            expectancies.append(life_expectancy(fitted, pensioners).life_expectancy.mean())
            for _, rows in country.query("age >= 20 and year > @last and year > @onset + 2").groupby("sex"):
                expected = fitted.predict(rows[CELL]) * rows.exposure
                limits = fitted.predict_interval(rows[CELL], exposure=rows.exposure)
                squares.append(np.mean(np.log(expected / np.maximum(rows.deaths, 0.5)) ** 2))
                totals.append(np.log(expected.sum() / rows.deaths.sum()))
                covered.extend((rows.deaths / rows.exposure).between(*limits.T))
        revisions.extend(np.abs(np.diff(expectancies)))
    return pd.Series(
        {
            "squared log error": np.exp(np.log(squares).mean()),
            "error of total deaths": np.sqrt(np.square(totals).mean()),
            "coverage": np.mean(covered),
            "mean revision": np.mean(revisions),
            "largest revision": np.max(revisions),
        }
    )


def shocks():
    if not EXTERNAL.is_dir():
        print("  the panels of the pandemics are absent")
        return
    for onset in (2020, 1918):
        named = [onset, onset + 1, onset + 2]
        models = [AutoMortalityRegressor(shock_years=own) for own in ("auto", named)]
        models += [LeeCarterRegressor(shock_years=own) for own in ("auto", [], named)]
        figures = {str(model): after_a_pandemic(model, f"pandemic_{onset}", onset) for model in models}
        print(pd.DataFrame(figures).T.round(4).to_string())
