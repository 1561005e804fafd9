"""With rate="m" the binomial regressors take person-years, as every other estimator does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from skmort import BetaBinomialRegressor, LeeCarterRegressor, QuasiBinomialRegressor
from skmort.binomial import dispersion_test, goodness_of_fit, variance_decomposition
from skmort.experience import actual_vs_expected
from skmort.model_selection import YearSplit
from tests.cases import denmark

X, Y = denmark((75, 94), (2000, 2012), "male")
X, LIVES = X[["age", "year"]], pd.DataFrame({"deaths": Y.deaths, "lives": Y.exposure + Y.deaths / 2})
MODELS = [BetaBinomialRegressor(), BetaBinomialRegressor("negative_binomial"), QuasiBinomialRegressor("constant")]


def central(q):
    return q / (1 - q / 2)


@pytest.mark.parametrize("model", MODELS)
def test_it_is_the_fit_to_lives_in_other_terms(model):
    of_m, of_q = clone(model).set_params(rate="m").fit(X, Y), clone(model).fit(X, LIVES)
    assert (of_m.rate_, of_q.rate_) == ("m", "q")
    assert_allclose(of_m.coef_, of_q.coef_)
    assert_allclose(of_m.predict(X), central(of_q.predict(X)))
    assert_allclose(of_m.simulate(X, 5, 0), central(of_q.simulate(X, 5, 0)))
    assert_allclose(
        of_m.predict_interval(X, exposure=Y.exposure), central(of_q.predict_interval(X, exposure=LIVES.lives)), 0.02
    )
    assert_allclose(of_m.pearson_residuals(X, Y), of_q.pearson_residuals(X, LIVES))
    assert_allclose(goodness_of_fit(of_m, X, Y), goodness_of_fit(of_q, X, LIVES))
    assert_allclose(variance_decomposition(Y, model=of_m, X=X), variance_decomposition(LIVES, model=of_q, X=X))
    assert actual_vs_expected(of_m, X, Y).ratio[0] == pytest.approx(1, abs=0.003)


def test_the_beta_binomials_own_methods_take_person_years():
    of_m, of_q = BetaBinomialRegressor(rate="m").fit(X, Y), BetaBinomialRegressor().fit(X, LIVES)
    assert_allclose(of_m.posterior_rate(X, Y), central(of_q.posterior_rate(X, LIVES)))
    assert_allclose(of_m.log_probability(X, Y), of_q.log_probability(X, LIVES))
    assert of_m.simulate_deaths(X, Y.exposure, 50, 0).mean() == pytest.approx(Y.deaths.mean(), rel=0.005)
    assert_allclose(dispersion_test(X, Y, rate="m"), dispersion_test(X, LIVES))


def test_individual_records_are_refused():
    lifetime = np.random.default_rng(0).exponential(4, 20_000)
    y = pd.DataFrame({"deaths": 1 * (lifetime < 1), "exposure": np.minimum(lifetime, 1)})
    with pytest.raises(ValueError, match="rows of one person"):
        BetaBinomialRegressor(rate="m").fit(y[[]], y)


@pytest.mark.parametrize("model", MODELS)
def test_person_years_taken_for_lives_get_a_warning(model):
    with pytest.warns(UserWarning, match="has fractions, as person-years do.*rate='m'"):
        clone(model).fit(X, Y)


def test_one_y_serves_every_estimator_in_one_search():
    rivals = [BetaBinomialRegressor(rate="m"), QuasiBinomialRegressor(rate="m"), LeeCarterRegressor()]
    search = GridSearchCV(Pipeline([("model", rivals[0])]), {"model": rivals}, cv=YearSplit(2, 1)).fit(X, Y)
    assert search.cv_results_["mean_test_score"].min() > 0.98


def test_weights_that_are_only_shares_are_flagged_where_they_widen_the_errors():
    model = QuasiBinomialRegressor(rate="m").fit(X, Y, np.full(len(X), 1 / len(X)))
    with pytest.warns(UserWarning, match="weights average far below 1"):
        model.predict_interval(X)
