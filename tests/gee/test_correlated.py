"""Forecasts that carry residuals on as the working correlation says."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from skmort import GEEMortalityRegressor, GroupedRegressor
from skmort._core.noise import sampling_variance
from skmort.metrics import neg_mean_squared_log_error_scorer
from skmort.model_selection import YearSplit, backtest
from tests.cases import COUNTS, denmark
from tests.truth import regroup

ROWS = pd.concat(denmark((55, 70), (1983, 2012)), axis=1)
AT_LAG = {
    "independence": lambda alpha, lag: 0 * lag,
    "exchangeable": lambda alpha, lag: alpha[0] + 0 * lag,
    "ar1": lambda alpha, lag: alpha[0] ** lag,
    "arma": lambda alpha, lag: alpha[1] * alpha[0] ** lag,
}


def shaped(shape):
    X, y = regroup(ROWS, range(55, 71), period=3 if shape == "periods" else 1, widths=False)
    kept = np.ones(len(X), dtype=bool)
    if shape == "ragged":
        kept = (np.random.default_rng(0).random(len(X)) > 0.2) & ~X.year.isin([1990, 1991])
    return X[kept], y[kept]


def both_jump_offs(corstr, X, y, weight=None):
    model = GEEMortalityRegressor(corstr, degree=1)
    return clone(model).fit(X, y, weight), model.set_params(jump_off="correlated").fit(X, y, weight)


@pytest.mark.parametrize("corstr", AT_LAG)
@pytest.mark.parametrize("shape", ["whole", "ragged", "periods"])
@pytest.mark.parametrize("counts", [False, True])
def test_the_conditional_mean_equals_a_dense_computation(corstr, shape, counts):
    X, y = shaped(shape)
    rate, step = y.deaths / y.exposure, 3 if shape == "periods" else 1
    plain, carried = both_jump_offs(corstr, X, y if counts else rate)
    alpha, residual = plain.correlation_, np.log(rate / plain.predict(X))
    noise = pd.Series(sampling_variance(plain.predict(X) * y.exposure.to_numpy()), X.index) / plain.scale_
    assert_allclose(carried.predict(X), plain.predict(X))

    for _, own in X.groupby(["sex", "age"]):
        years = np.setdiff1d([1990, 1991, 2011, 2012, 2013, 2014, 2030], own.year)
        asked = own.iloc[[0] * len(years)].assign(year=years)
        lags = np.abs(own.year.to_numpy()[:, None] - np.append(own.year, years)) / step
        seen, wanted = np.split(AT_LAG[corstr](alpha, lags), [len(own)], axis=1)
        np.fill_diagonal(seen, 1)
        if counts and corstr == "arma":
            unexplained = max(1 - alpha[1] - np.average(noise, weights=X.age - 54), 0)
            np.fill_diagonal(seen, alpha[1] + noise[own.index] + unexplained)
        by_hand = wanted.T @ np.linalg.solve(seen, residual[own.index])
        assert_allclose(np.log(carried.predict(asked) / plain.predict(asked)), by_hand, atol=1e-9)


def test_rows_count_in_the_conditional_mean_by_their_weights():
    X, y = shaped("whole")
    rate, weight = y.deaths / y.exposure, pd.Series(np.random.default_rng(0).uniform(1, 9, len(X)), X.index)
    plain, carried = both_jump_offs("exchangeable", X, y, weight)
    residual, alpha = np.log(rate / plain.predict(X)), plain.correlation_[0]
    for _, own in X.groupby(["sex", "age"]):
        spread = np.sqrt(weight[own.index].iloc[-1] / weight[own.index]).to_numpy()
        covariance = (alpha + (1 - alpha) * np.eye(len(own))) * np.outer(spread, spread)
        by_hand, asked = alpha * spread @ np.linalg.solve(covariance, residual[own.index]), own[-1:].assign(year=2015)
        assert np.log(carried.predict(asked) / plain.predict(asked)) == pytest.approx(by_hand, abs=1e-9)


def test_ar1_is_the_last_residual_dying_away_whatever_the_weights():
    X, y = shaped("whole")
    last = X[X.year == 2012]
    plain, carried = both_jump_offs("ar1", X, y, np.random.default_rng(0).uniform(1, 3, len(X)))
    residual, later = np.log((y.deaths / y.exposure)[last.index] / plain.predict(last)), last.assign(year=2015)
    assert_allclose(np.log(carried.predict(later) / plain.predict(later)), plain.correlation_**3 * residual, atol=1e-10)


@pytest.mark.parametrize("corstr", ["unstructured", 0.7 ** np.abs(np.subtract.outer(range(30), range(30)))])
def test_beyond_its_years_a_matrix_lets_the_last_residual_die_away(corstr):
    X, y = shaped("whole")
    plain, carried = both_jump_offs(corstr, X, y)
    last = X[X.year == 2012]
    residual, later = np.log((y.deaths / y.exposure)[last.index] / plain.predict(last)), last.assign(year=2014)
    neighbours = np.diag(plain.working_correlation_, 1).mean()
    assert_allclose(np.log(carried.predict(later) / plain.predict(later)), neighbours**2 * residual, atol=1e-10)


def test_a_labelled_matrix_is_used_in_the_later_years_that_it_has():
    X, y = shaped("ragged")
    named, years = GEEMortalityRegressor("arma", degree=1, jump_off="correlated"), np.arange(1980, 2021)
    alpha = named.fit(X, y.deaths / y.exposure).correlation_
    lags = np.abs(years[:, None] - years)
    matrix = pd.DataFrame(np.where(lags > 0, AT_LAG["arma"](alpha, lags), 1), years, years)
    given = clone(named).set_params(corstr=matrix[::-1]).fit(X, y.deaths / y.exposure)
    for year in (1981, 1990, 2020):
        asked = X.drop_duplicates(["sex", "age"]).assign(year=year)
        assert_allclose(given.predict(asked), named.predict(asked), rtol=1e-6)
    assert_allclose(given.coef_se_, named.coef_se_, rtol=1e-5)
    assert np.isfinite(given.predict_interval(asked)).all()


def test_arma_minimises_the_distance_to_the_products_of_residuals():
    X, y = shaped("whole")
    model = GEEMortalityRegressor("arma", degree=1, age_weights=False).fit(X, y)
    residual = np.log(y.deaths / y.exposure / model.predict(X)).to_numpy().reshape(-1, 30)
    first, second = np.triu_indices(30, 1)
    products = (residual[:, first] * residual[:, second]).mean(axis=0) / model.scale_
    found = optimize.least_squares(
        lambda alpha: AT_LAG["arma"](alpha, second - first) - products, [0.5, 0.5], xtol=1e-14, ftol=1e-14
    )
    assert_allclose(model.correlation_, found.x, rtol=1e-5)
    assert model.summary().facts["lasting share"] == model.correlation_[1]


def simulated_panel(truth, seed):
    X = pd.MultiIndex.from_product(
        [list("abcdef"), range(50, 70), range(1990, 2020)], names=["population", "age", "year"]
    )
    X, lags = X.to_frame(index=False), np.abs(np.subtract.outer(range(30), range(30)))
    alpha = {"independence": [], "exchangeable": [0.5], "ar1": [0.8], "arma": [0.9, 0.5]}[truth]
    root = np.linalg.cholesky(np.where(lags > 0, AT_LAG[truth](alpha, lags), 1))
    residual = 0.1 * np.random.default_rng(seed).standard_normal((120, 30)) @ root.T
    return X, np.exp(-10 + 0.09 * X.age - 0.02 * (X.year - 1990) + residual.ravel())


@pytest.mark.parametrize(
    ("truth", "enough"), [("exchangeable", ["exchangeable", "arma"]), ("ar1", ["ar1", "arma"]), ("arma", ["arma"])]
)
def test_held_out_years_find_the_structure(truth, enough):
    """Every structure contains independence, so that truth has nothing to get wrong."""
    model, grid = GEEMortalityRegressor(degree=0, jump_off="correlated"), {"corstr": list(AT_LAG)}
    search = GridSearchCV(model, grid, cv=YearSplit(3, 3), scoring=neg_mean_squared_log_error_scorer, refit=False)
    chosen = [search.fit(*simulated_panel(truth, seed)).best_params_["corstr"] for seed in range(10)]
    assert np.isin(chosen, enough).mean() >= 0.8


@pytest.mark.parametrize("truth", AT_LAG)
def test_intervals_follow_the_conditional_mean(truth):
    X, rate = simulated_panel(truth, 0)
    past, first = X.year < 2015, X.year == 2015
    plain, carried = (
        GEEMortalityRegressor(truth, degree=0, jump_off=choice).fit(X[past], rate[past]).predict_interval(X[first])
        for choice in ("fitted", "correlated")
    )
    assert rate[first].between(*carried.T).mean() > 0.9
    left = {"independence": 1, "exchangeable": 0.72, "ar1": 0.6, "arma": 0.83}[truth]  # by the conditional variance
    assert np.diff(np.log(carried)).mean() / np.diff(np.log(plain)).mean() == pytest.approx(left, abs=0.1)


def test_arma_forecasts_real_countries_best_and_with_honest_intervals(external):
    rows = pd.read_csv(external / "hmd" / "panel.csv.gz").query("country in ('DNK', 'JPN', 'HUN') and 20 <= age <= 90")
    models = {
        name: GEEMortalityRegressor(name, degree=1, jump_off="correlated") for name in ("independence", "ar1", "arma")
    }
    rows, models = rows[rows.year <= 2019], {name: GroupedRegressor(own, "country") for name, own in models.items()}
    result = backtest(
        models, rows.drop(columns=COUNTS), rows[COUNTS], YearSplit(2, 10, window=30), progress=False
    ).summary()
    assert list(result.index) == ["arma", "ar1", "independence"]
    assert 0.91 < result.coverage["arma"] < 0.98
