"""From a simulated scheme's member records to a graduated table, its tests, and the value of its pensions."""

import numpy as np
import pandas as pd

from skmort import ParametricLawRegressor, annuity, predict_life_table
from skmort.experience import exposures, graduation_tests

random, n = np.random.default_rng(0), 20_000
age = random.uniform(60, 90, n)  # on 1 January 2015
lifetime = 10 * np.log1p(random.exponential(size=n) / np.exp(0.1 * (age - 85)))  # Gompertz's law
records = pd.DataFrame(
    {
        "birth": 2015 - age,
        "entry": 2015.0,
        "exit": 2015 + np.minimum(lifetime, 5),
        "died": lifetime < 5,
        "pension": random.lognormal(9, 0.5, n).round(),
    }
)

cells = exposures(records).groupby("age", as_index=False)[["deaths", "exposure"]].sum()
X, y = cells[["age"]], cells[["deaths", "exposure"]]
model = ParametricLawRegressor("gompertz").fit(X, y)
print(predict_life_table(model, X)[["age", "qx", "ex"]][::10].round(4))
print(graduation_tests(model, X, y).round(3))

members = records[~records.died].assign(age=2020 - records.birth)
print(annuity(model, members, 0.03, frequency=12, amount="pension", by=[], level=0.95, random_state=0).round())
