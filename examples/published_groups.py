"""Denmark: a forecast from single ages up to 2007, and the excess deaths of 2008-2012 from five-year groups."""

import numpy as np

from skmort import AutoMortalityRegressor
from skmort.datasets import load_denmark
from skmort.experience import actual_vs_expected

X, y = load_denmark(return_X_y=True, age_width=True)
past = X.year <= 2007
baseline = AutoMortalityRegressor().fit(X[past], y[past])

# Deaths are mostly published like this: 0-4, 5-9, ..., 90+.
later = X[~past].assign(age=np.minimum(X.age // 5 * 5, 90), age_width=lambda rows: np.where(rows.age < 90, 5, np.inf))
published = later.join(y).groupby(list(X), as_index=False).sum()

excess = actual_vs_expected(baseline, published[list(X)], published[list(y)], by="year")
print(excess[["year", "deaths", "expected", "excess", "excess_lower", "excess_upper"]].round().to_string(index=False))
