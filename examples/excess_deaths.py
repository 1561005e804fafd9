"""Qatar's months: a seasonal baseline from 1984-1988, and the excess deaths of the two years after."""

import numpy as np
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skmort import QuasiBinomialRegressor
from skmort.datasets import load_qatar
from skmort.experience import actual_vs_expected


def trend_and_season(X):
    angle = 2 * np.pi * X.month / 12
    return X[["days"]].assign(trend=X.year + X.month / 12 - 1987, sin=np.sin(angle), cos=np.cos(angle))


X, y = load_qatar(return_X_y=True)
before = X.year <= 1988
baseline = make_pipeline(FunctionTransformer(trend_and_season), QuasiBinomialRegressor()).fit(X[before], y[before])

excess = actual_vs_expected(baseline, X[~before], y[~before], by="year")
print(excess[["year", "deaths", "expected", "excess", "excess_lower", "excess_upper"]].round().to_string(index=False))
