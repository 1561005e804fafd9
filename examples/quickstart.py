"""Three jobs on real data: measure extra-binomial variation, graduate a table, and forecast."""

from importlib.util import find_spec

import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV

import skmort
from skmort.binomial import dispersion_test, variance_decomposition
from skmort.datasets import load_denmark, load_pakistan, load_qatar
from skmort.metrics import neg_mean_squared_log_error_scorer
from skmort.model_selection import YearSplit
from skmort.plotting import ForecastDisplay, GraduationDisplay

print("Qatar: do monthly deaths vary more than the binomial allows?")
X, y = load_qatar(return_X_y=True)
beta = skmort.BetaBinomialRegressor().fit(X[[]], y)  # no columns: an intercept only
williams = skmort.QuasiBinomialRegressor().fit(X[[]], y)
print(f"  theta {beta.theta_:.2e} by maximum likelihood, {williams.theta_:.2e} by Williams's method")
print(f"  {variance_decomposition(y).extra_share.mean():.0%} of the variance is extra-binomial", end=" ")
print(f"(p = {dispersion_test(None, y).p_value['likelihood_ratio']:.3f})")

print("\nPakistan: from 18 rural age groups to single ages")
groups, rates = load_pakistan("rural", return_X_y=True)
law = skmort.ParametricLawRegressor("heligman_pollard", loss="log").fit(groups, rates)
ages = pd.DataFrame({"age": [0, 1, 10, 30, 50, 70, 85]})
print("  age       " + "".join(f"{age:8}" for age in ages.age))
print("  per 1,000 " + "".join(f"{rate:8.2f}" for rate in 1000 * law.predict(ages)))
print(f"  life expectancy at birth {skmort.life_expectancy(law, groups).life_expectancy[0]:.1f}")

print("\nDenmark, ages 50 and over: which working correlation forecasts best?")
X, y = load_denmark(return_X_y=True)
X, y = X[X.age >= 50], y[X.age >= 50]
cv, scorer = YearSplit(n_splits=3, horizon=5), neg_mean_squared_log_error_scorer
structures = ["independence", "exchangeable", "ar1", "arma", "unstructured"]
gee = skmort.GEEMortalityRegressor(degree=1, jump_off="correlated")  # residuals go on as the correlation says
search = GridSearchCV(gee, {"corstr": structures}, cv=cv, scoring=scorer).fit(X, y)
for structure, score in zip(structures, search.cv_results_["mean_test_score"], strict=True):
    print(f"  {structure:14} held-out log error {np.sqrt(-score):.4f}")

auto = skmort.AutoMortalityRegressor().fit(X, y)
asked = pd.DataFrame({"sex": ["female", "male"], "age": 65, "year": 2022})
print("\n  Deaths per 1,000 at age 65 in 2022, with 95% prediction intervals")
for name, model in ((f"GEE, {search.best_params_['corstr']}", search), ("AutoMortalityRegressor", auto)):
    cells = zip(asked.sex, 1000 * model.predict(asked), 1000 * skmort.predict_interval(model, asked), strict=True)
    print(f"  {name:24}" + "   ".join(f"{sex} {rate:.1f} ({low:.1f}-{high:.1f})" for sex, rate, (low, high) in cells))

if find_spec("matplotlib"):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    GraduationDisplay.from_estimator(law, groups, rates, ax=left)
    ForecastDisplay.from_estimator(auto, X, y, ages=[75], ax=right)
    left.set_title("Rural Pakistan: Heligman-Pollard")
    right.set_title("Denmark: AutoMortalityRegressor")
    figure.savefig("quickstart.png", dpi=100)
    print("\nSaved quickstart.png")
