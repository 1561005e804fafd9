"""Graduate urban and rural Pakistan from 18 age groups to the single ages 0 to 85."""

import pandas as pd

from skmort import ParametricLawRegressor
from skmort.datasets import load_pakistan
from skmort.laws import available_laws, compare_laws

whole_life = available_laws().query("ages == 'all'").index
ages = pd.DataFrame({"age": range(86)})
graduated = ages.copy()
for area in ("urban", "rural"):
    X, y = load_pakistan(area, return_X_y=True)
    ranking = compare_laws(X, y, laws=whole_life)
    print(f"\n{area}\n", ranking[["rse_mean", "rse_spread", "log_error", "independence_p"]].head().round(4))
    best = ParametricLawRegressor(ranking.index[0], loss="log").fit(X, y)
    graduated[area] = 1000 * best.predict(ages)

print("\nDeaths per 1,000 person-years")
print(graduated.round(2).to_string(index=False))
