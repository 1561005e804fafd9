"""Forty simulated areas with Danish men's rates, one of them 60% worse: standardised rates, SMRs and a funnel."""

import numpy as np
import pandas as pd

from skmort import LogLinearRegressor, TableRegressor
from skmort.datasets import load_denmark
from skmort.experience import standardized_rate
from skmort.plotting import FunnelDisplay

nation = load_denmark(age_width=True).frame.query("sex == 'male' and year == 2012")
nation = nation.assign(rate=nation.deaths / nation.exposure)

random, areas = np.random.default_rng(0), []
for number in range(1, 41):
    exposure = nation.exposure * random.lognormal(-4.5, 0.8) * np.exp(random.normal(0, 0.005) * (nation.age - 40))
    ratio = 1.6 if number == 7 else random.lognormal(0, 0.07)  # ordinary areas differ too
    deaths = random.poisson(exposure * nation.rate * ratio)
    areas.append(nation[["age", "age_width"]].assign(area=f"Area {number}", deaths=deaths, exposure=exposure))
rows = pd.concat(areas, ignore_index=True)
X, y = rows[["area", "age", "age_width"]], rows[["deaths", "exposure"]]

rates = standardized_rate(X, y, "european_2013").set_index("area")
print((100_000 * rates[["rate", "lower", "upper"]]).nlargest(5, "rate").round())

table = TableRegressor().fit(nation[["age", "age_width"]], nation.rate)
mixed = LogLinearRegressor("1", standard=table, random="area").fit(X, y)
print("Shrunken SMRs:", np.exp(mixed.intercept_ + mixed.random_effects_).nlargest(3).round(2).to_dict())

funnel = FunnelDisplay.from_estimator(table, X, y, by="area", level=(0.95, 0.998), overdispersion=True)
print("Outliers:", *funnel.data.index[funnel.data.outlier])
funnel.figure_.savefig("funnel.png")
