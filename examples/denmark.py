"""The GEE on Denmark: choose a working correlation by QIC, forecast, and meet the rivals in a backtest."""

from sklearn.model_selection import GridSearchCV

from skmort import AutoMortalityRegressor, GEEMortalityRegressor, LeeCarterRegressor, RandomWalkRegressor
from skmort.datasets import load_denmark
from skmort.metrics import neg_qic_scorer
from skmort.model_selection import YearSplit, backtest

X, y = load_denmark(return_X_y=True)
X, y = X[X.age.between(20, 80)], y[X.age.between(20, 80)]
past = X.year.between(1984, 2003)

everything = [(range(past.sum()), range(past.sum()))]  # QIC needs no held-out rows
grid = {"corstr": ["independence", "exchangeable", "ar1", "unstructured"]}
search = GridSearchCV(GEEMortalityRegressor(cov_type="residual"), grid, scoring=neg_qic_scorer, cv=everything).fit(
    X[past], y[past]
)
model = search.best_estimator_
print(model.summary(), model.wald_tests(), sep="\n\n")

later = X.year > 2003
observed = y.deaths[later] / y.exposure[later]
print()
for kind in ("confidence", "prediction"):
    low, high = model.predict_interval(X[later], exposure=y.exposure[later], kind=kind).T
    print(f"The 95% {kind} interval covers {observed.between(low, high).mean():.0%} of the rates in 2004-2012")

rivals = {
    "GEE": model,
    "Lee-Carter": LeeCarterRegressor(),
    "random walk": RandomWalkRegressor(),
    "automatic": AutoMortalityRegressor(),
}
print("", backtest(rivals, X, y, cv=YearSplit(n_splits=3, horizon=5)), sep="\n")
