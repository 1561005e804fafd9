import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score

from skmort import GEEMortalityRegressor
from skmort.datasets import make_mortality
from skmort.metrics import neg_qic_scorer
from skmort.model_selection import YearSplit
from tests.cases import denmark

X, Y = denmark((50, 80), (1984, 2003))
MALE = X.sex == "male"


@pytest.mark.parametrize("slopes", ["shared", "population"])
def test_coefficients_are_in_the_units_of_the_equation(slopes):
    model = GEEMortalityRegressor("ar1", slopes=slopes).fit(X, Y)
    k = model.period_index_
    k_2010 = k[2003] + 7 * (k[2003] - k[1984]) / 19
    a, b, c, g = (
        model.coef_[term][65 if slopes == "shared" else ("male", 65)] for term in ("age", "k", "k^2", "cohort")
    )
    expected = (
        a + b * k_2010 + c * k_2010**2 + g * (2010 - 65) + (model.coef_["sex"]["male"] if slopes == "shared" else 0)
    )
    cell = pd.DataFrame({"sex": ["male"], "age": 65, "year": 2010})
    assert np.log(model.predict(cell)[0]) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("slopes", ["shared", "population"])
@pytest.mark.parametrize("corstr", ["exchangeable", "ar1", "unstructured"])
def test_year_zero_and_the_unit_of_rates_and_weights_do_not_matter(corstr, slopes):
    first = GEEMortalityRegressor(corstr, slopes=slopes).fit(X, Y)
    moved = X.assign(year=X.year - 1990)
    second = GEEMortalityRegressor(corstr, slopes=slopes).fit(moved, Y * [1, 12], np.full(len(X), 7))
    assert_allclose(
        second.predict(moved.assign(year=moved.year + 9)) * 12, first.predict(X.assign(year=X.year + 9)), rtol=1e-6
    )


@given(st.integers(0, 1000), st.floats(0.05, 0.4))
def test_missing_cells_do_not_bias_the_index(seed, share):
    X, y = make_mortality(2, range(0, 90, 3), range(2000, 2020), exposure=1e12, random_state=seed)
    kept = (np.random.default_rng(seed).random(len(X)) > share) & ~((X.age > 65) & (X.year < 2006))
    assume(kept.groupby([X.population, X.age]).sum().min() > 3)  # fewer years do not show a cluster's own pace
    whole, ragged = (GEEMortalityRegressor().fit(X[rows], y[rows]) for rows in (X.age >= 0, kept))
    assert_allclose(ragged.period_index_, whole.period_index_, atol=1e-4)


def test_lags_come_from_the_years():
    gapped = ~X.year.between(1990, 1994)
    model = GEEMortalityRegressor("ar1").fit(X[gapped], Y[gapped])
    assert model.working_correlation_.loc[1989, 1995] == pytest.approx(model.correlation_[0] ** 6)
    periods = GEEMortalityRegressor("ar1").fit(X.assign(year=X.year * 5), Y)
    assert_allclose(periods.predict(X.assign(year=X.year * 5 + 10)), model.fit(X, Y).predict(X.assign(year=X.year + 2)))


def test_held_out_years_inside_the_span_are_interpolated():
    model = GEEMortalityRegressor(degree=1).fit(X[X.year != 1990], Y[X.year != 1990])
    before, between, after = (np.log(model.predict(X[X.year == year])) for year in (1989, 1990, 1991))
    assert_allclose(between, (before + after) / 2)
    assert cross_val_score(model, X, Y, cv=GroupKFold(4), groups=X.year).min() > 0.95


def test_zero_deaths():
    zeroed = Y.assign(deaths=Y.deaths.where(Y.index != 5, 0))
    halved = Y.assign(deaths=Y.deaths.where(Y.index != 5, 0.5))
    model = GEEMortalityRegressor()
    assert_allclose(model.fit(X, zeroed).predict(X), model.fit(X, halved).predict(X))
    with pytest.warns(UserWarning, match="row 5 of y will be left out"):
        dropped = model.fit(X, zeroed.deaths / zeroed.exposure).predict(X)
    assert_allclose(dropped, model.fit(X.drop(5), Y.drop(5)).predict(X))


@pytest.mark.parametrize("ages", [(60, 62), (20, 80), (0, 99)])
@pytest.mark.parametrize("sex", ["male", None])
def test_unstructured_is_positive_definite_and_says_it_was_shrunk(ages, sex):
    model = GEEMortalityRegressor("unstructured").fit(*denmark(ages, sex=sex))
    assert np.linalg.eigvalsh(model.working_correlation_)[0] > 0.019
    assert model.correlation_.shape == (39 * 38 // 2,)
    assert f"shrunk {model.shrinkage_:.0%}" in str(model.summary())


def test_unstructured_finds_the_truth_among_many_clusters():
    X, _ = make_mortality(200, range(40, 60), range(2000, 2008))
    truth = 0.7 ** np.abs(np.subtract.outer(range(8), range(8)))
    noise = np.random.default_rng(0).multivariate_normal(np.zeros(8), 0.01 * truth, 4000).ravel()
    model = GEEMortalityRegressor("unstructured", degree=1, cohort=False)
    model.fit(X, np.exp(-9 + 0.09 * X.age - 0.02 * (X.year - 2000) + noise))
    assert model.shrinkage_ < 0.01
    assert_allclose(model.working_correlation_, truth, atol=0.1)


def test_a_users_matrix():
    ar1 = GEEMortalityRegressor("ar1").fit(X, Y)
    matrix = ar1.working_correlation_
    assert_allclose(GEEMortalityRegressor(matrix.to_numpy()).fit(X, Y).predict(X), ar1.predict(X))
    assert cross_val_score(GEEMortalityRegressor(matrix), X, Y, cv=YearSplit(2, 2)).min() > 0.9
    for wrong, message in ((np.eye(3), "20 training years"), (np.ones((20, 20)), "positive definite")):
        with pytest.raises(ValueError, match=message):
            GEEMortalityRegressor(wrong).fit(X, Y)


@pytest.mark.parametrize("corstr", ["independence", "exchangeable"])
def test_one_population_gets_least_squares_errors_in_place_of_the_zero_sandwich(corstr):
    model = GEEMortalityRegressor(corstr, age_weights=corstr == "independence").fit(X[MALE], Y[MALE])
    rows, k = MALE & (X.age == 70), model.period_index_.to_numpy()
    peer = sm.OLS(np.log(Y.deaths / Y.exposure)[rows], np.column_stack([k**0, k, k**2, X.year[rows] - 70])).fit()
    assert model.cov_type_ == "residual"
    assert_allclose(model.coef_se_.xs(70, level=1), peer.bse, rtol=1e-5)
    with pytest.warns(UserWarning, match="robust covariance is zero"):
        GEEMortalityRegressor(corstr, cov_type="robust").fit(X[MALE], Y[MALE])
    with pytest.raises(ValueError, match="undefined"):
        GEEMortalityRegressor(corstr, cov_type="bias_reduced").fit(X[MALE], Y[MALE])


def test_qicc_needs_more_clusters_than_parameters():
    assert np.isnan(GEEMortalityRegressor().fit(X, Y).qicc_)
    model = GEEMortalityRegressor().fit(*make_mortality(10, range(60, 70), random_state=0))
    assert model.n_params_ == 49
    assert model.qicc_ == pytest.approx(model.qic_ + 2 * 50 * 51 / (100 - 50 - 1))


def test_a_search_can_choose_by_qic():
    structures, everything = ["independence", "ar1"], [(X.index, X.index)]
    search = GridSearchCV(GEEMortalityRegressor(), {"corstr": structures}, scoring=neg_qic_scorer, cv=everything)
    expected = [-GEEMortalityRegressor(corstr).fit(X, Y).qic_ for corstr in structures]
    assert_allclose(search.fit(X, Y).cv_results_["mean_test_score"], expected)


def test_a_perfectly_steady_decline_is_continued():
    def rate(X):
        return np.exp(-9 + 0.09 * X.age - (0.03 - X.age / 4000) * (X.year - 1984) + 0.3 * MALE)

    future = X.assign(year=X.year + 20)
    assert_allclose(GEEMortalityRegressor("ar1").fit(X, rate(X)).predict(future), rate(future), rtol=1e-8)


def test_nested_population_columns_add_nothing():
    nested = X.assign(initial=X.sex.str[0])
    assert_allclose(
        GEEMortalityRegressor().fit(nested, Y).predict(nested), GEEMortalityRegressor().fit(X, Y).predict(X)
    )
