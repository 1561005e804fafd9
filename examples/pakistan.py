"""Graduate urban and rural Pakistan from 18 age groups to single ages, and explain the gap between them."""

import pandas as pd

from skmort import ParametricLawRegressor, TableRegressor, decompose, life_measures
from skmort.datasets import load_pakistan
from skmort.laws import available_laws, compare_laws
from skmort.plotting import DecompositionDisplay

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

# The survey published no counts, so these figures have no intervals.
X, y = load_pakistan(return_X_y=True)
crude = TableRegressor().fit(X, y)
print(life_measures(crude, X, ["ex", "e_dagger", "gini", "median"]).round(3))
gap = decompose(crude, X[X.area == "rural"], X[X.area == "urban"])
print(f"\nUrban less rural life expectancy: {gap.attrs['difference']:.2f} years, from these ages")
print(gap.round(2).to_string(index=False))
DecompositionDisplay(gap).plot().figure_.savefig("pakistan.png")
