"""Excess deaths in the US states, in a year that had none."""

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmort import QuasiBinomialRegressor
from skmort.experience import actual_vs_expected
from tests.cases import COUNTS, EXTERNAL


def read_weeks(external):
    weeks = pd.read_csv(external / "weekly" / "us_states.csv.gz", parse_dates=["date"]).dropna(subset="outcome")
    return weeks.rename(columns={"outcome": "deaths", "population": "exposure"})


def trend_and_season(X):
    years = (X.date - pd.Timestamp("2019-01-01")).dt.days / 365.25
    waves = {f"{wave.__name__}{k}": wave(2 * np.pi * k * years) for k in (1, 2) for wave in (np.sin, np.cos)}
    return pd.DataFrame({"trend": years, **waves})


def excess_deaths(weeks, baseline_end, first, last):
    baseline, later = weeks[weeks.date < baseline_end], weeks[weeks.date.between(first, last)]
    model = make_pipeline(FunctionTransformer(trend_and_season), QuasiBinomialRegressor())
    model.fit(baseline[["date"]], baseline[COUNTS])
    return actual_vs_expected(model, later[["date"]], later[COUNTS]).iloc[0]


def excess():
    states = [own for _, own in read_weeks(EXTERNAL).groupby("state")]
    results = pd.DataFrame([excess_deaths(own, "2019-01-01", "2019-01-01", "2019-12-31") for own in states])
    covered = (results.excess_lower < 0) & (results.excess_upper > 0)
    print(f"  2019 from 2017-2018: no excess is inside {covered.sum()} of {len(covered)} intervals")
    print(f"  root mean square of the ratio less 1: {np.sqrt(np.mean((results.ratio - 1) ** 2)):.3f}")
    print(f"  median half-width: {np.median(results.ratio_upper - results.ratio_lower) / 2:.3f}")
