"""From a simulated scheme's records to the value of its pensions, by way of rating factors and improvements."""

import numpy as np
import pandas as pd
from sklearn.frozen import FrozenEstimator

import skmort
from skmort.datasets import load_denmark
from skmort.experience import actual_vs_expected, exposures, graduation_tests
from skmort.io import to_xy

X, y = load_denmark(return_X_y=True)
X, y = X[X.age.between(45, 97)], y[X.age.between(45, 97)]
nation = skmort.AutoMortalityRegressor().fit(X, y)

# The base table is the nation's smoothed rates of 2010. Its improvements are the forecaster's.
graduation = skmort.GroupedRegressor(skmort.WhittakerRegressor(), by="sex")
table = skmort.ProjectedRegressor(graduation, improvement=nation).fit(X[X.year == 2010], y[X.year == 2010])

# Records of 2008-2012, in which those with large pensions die at 70% of the table's rates and the others at 95%.
random, n = np.random.default_rng(0), 12_000
records = pd.DataFrame(
    {
        "sex": random.choice(["female", "male"], n),
        "birth": 2008 - random.uniform(60, 90, n),
        "pension": random.lognormal(9, 0.7, n).round(-2),
        "entry": 2008.0,
        "exit": 2013.0,
        "died": False,
    }
)
records["band"] = np.where(records.pension > 12_000, "large", "small")
for start in np.arange(2008, 2013, 0.25):
    cells = records[["sex"]].assign(age=np.floor(start + 0.125 - records.birth), year=np.floor(start))
    wait = random.exponential(1 / (table.predict(cells) * np.where(records.band == "large", 0.7, 0.95)))
    dies = ~records.died & (wait < 0.25)
    records.loc[dies, "exit"] = start + wait[dies]
    records.loc[dies, "died"] = True

by_pension = exposures(records, by=["sex", "band", "pension"])
rows, counts = by_pension.drop(columns=["deaths", "exposure"]), by_pension[["deaths", "exposure"]]
print("Actual against expected, by amounts")
experience = actual_vs_expected(table, rows, counts, by="sex", amount="pension")
print(experience[["sex", "ratio", "ratio_lower", "ratio_upper", "credibility"]].round(2))

X, y = to_xy(exposures(records, by=["sex", "band"]), labels=["sex", "band"])
scheme = skmort.LogLinearRegressor("band", standard=table).fit(X, y)
print("\nRating factors", scheme.ratios().round(3), graduation_tests(scheme, X, y).round(3), sep="\n")

members = records[~records.died]
is_married = random.random(len(members)) < 0.7
spouses = members.assign(
    sex=members.sex.map({"female": "male", "male": "female"}),
    birth=(members.birth + np.where(members.sex == "male", 3, -3)).where(is_married),
)
spot_rates = pd.Series({1: 0.01, 5: 0.018, 10: 0.025, 20: 0.03, 30: 0.031})
terms = {"date": "2012-12-31", "amount": "pension", "frequency": 12, "growth": 0.02, "spouse": spouses, "by": []}

value = skmort.annuity(scheme, members, spot_rates, **terms, level=0.95, n_paths=300, random_state=0)
print("\nThe value, in millions", (value / 1e6).round(), sep="\n")
print(skmort.cash_flows(scheme, members, **terms)[:31:10].round())

stressed = skmort.ProjectedRegressor(FrozenEstimator(scheme), multiplier=0.8).fit(X, y)
rise = skmort.annuity(stressed, members, spot_rates, **terms).annuity.item() / value.annuity.item() - 1
print(f"\nWith 20% lower mortality the value rises by {rise:.1%}.")
