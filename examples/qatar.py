"""Qatar's monthly deaths: the excess over binomial variation is real but modest, and mostly seasonal."""

import numpy as np
import pandas as pd
from sklearn.model_selection import train_test_split

from skmort import BetaBinomialRegressor
from skmort.binomial import dispersion_test, goodness_of_fit, variance_decomposition
from skmort.datasets import load_qatar

X, y = load_qatar(return_X_y=True)
nothing = X[[]]
model = BetaBinomialRegressor().fit(nothing, y)
print(model.summary())
print("\n95% profile interval for theta: {:.2g} to {:.2g}".format(*model.theta_interval()))
print(f"Extra-binomial share of the variance: {variance_decomposition(y).extra_share.mean():.0%}")

print("\nFitted on a random half, tested on the other")
train_X, test_X, train_y, test_y = train_test_split(nothing, y, test_size=0.5, random_state=0)
print(goodness_of_fit(BetaBinomialRegressor().fit(train_X, train_y), test_X, test_y).round(3))

angle = 2 * np.pi * X.month / 12
season = pd.DataFrame({"year": X.year, "days": X.days, "sin": np.sin(angle), "cos": np.cos(angle)})
print("\nChi-square per degree of freedom, and the test of theta = 0")
for name, features in (("one rate for all months", nothing), ("trend, season and month length", season)):
    ratio = goodness_of_fit(BetaBinomialRegressor().fit(features, y), features, y).ratio["binomial"]
    print(f"  {name:32}{ratio:.2f}   p = {dispersion_test(features, y).p_value['likelihood_ratio']:.3f}")
