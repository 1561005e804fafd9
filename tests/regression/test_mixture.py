"""The mixture of binomials."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from skmort import BetaBinomialRegressor, BinomialMixtureRegressor
from skmort.binomial import goodness_of_fit
from skmort.datasets import load_qatar

WEIGHTS, INTERCEPTS = np.array([0.3, 0.6, 0.1]), np.array([-5.2, -4.5, -3.6])


def mixed(seed, n_rows=600):
    random = np.random.default_rng(seed)
    X, lives = pd.DataFrame({"x": random.normal(size=n_rows)}), random.integers(2000, 9000, n_rows)
    risk = special.expit(random.choice(INTERCEPTS, n_rows, p=WEIGHTS) + 0.3 * X.x)
    return X, pd.DataFrame({"deaths": random.binomial(lives, risk), "exposure": lives}), risk


@pytest.fixture(scope="module")
def model():
    return BinomialMixtureRegressor(3).fit(*mixed(0)[:2])


def test_it_finds_the_components_and_bic_their_number(model):
    assert_allclose(model.weights_, WEIGHTS, atol=0.04)
    assert_allclose(model.intercepts_, INTERCEPTS, atol=0.03)
    assert model.ratios().lower["x"] < np.exp(0.3) < model.ratios().upper["x"]
    assert model.bic_ < min(BinomialMixtureRegressor(k).fit(*mixed(0)[:2]).bic_ for k in (1, 2, 4))


def test_probabilities_are_scipys(model):
    X, y, risk = mixed(0)
    q = special.expit(model.intercepts_[:, None] + model.coef_[0] * X.x.to_numpy())
    joint = model.weights_[:, None] * stats.binom.pmf(y.deaths, y.exposure, q)
    assert_allclose(model.log_probability(X, y), np.log(joint.sum(axis=0)))
    assert model.bic_ == pytest.approx(6 * np.log(600) - 2 * np.log(joint.sum(axis=0)).sum())
    assert_allclose(model.posterior_rate(X, y), (joint * q).sum(axis=0) / joint.sum(axis=0))
    assert_allclose(model.predict(X), model.weights_ @ q)
    assert np.abs(model.posterior_rate(X, y) - risk).mean() < 0.5 * np.abs(y.deaths / y.exposure - risk).mean()


def test_intervals_paths_and_residuals_hold_the_components(model):
    X, y, _ = mixed(1, 3000)
    assert 0.94 < (y.deaths / y.exposure).between(*model.predict_interval(X, exposure=y.exposure).T).mean() < 0.97
    assert goodness_of_fit(model, X, y).ratio["model"] == pytest.approx(1, abs=0.15)
    assert_allclose(model.simulate(X[:3], 20_000, 0).mean(axis=0), model.predict(X[:3]), rtol=0.015)


def test_the_error_of_the_mean_is_that_between_samples(model):
    at = pd.DataFrame({"x": [0.0]})
    log_means = [np.log(BinomialMixtureRegressor(3).fit(*mixed(seed, 150)[:2]).predict(at)) for seed in range(40)]
    error = np.diff(np.log(model.predict_interval(at, kind="confidence"))).item() / 3.92
    assert np.std(log_means) == pytest.approx(2 * error, rel=0.25)


def test_on_qatar_it_rises_above_the_beta_binomial_and_more_components_collapse():
    X, y = load_qatar(return_X_y=True)
    two = BinomialMixtureRegressor().fit(X[[]], y)
    assert two.log_likelihood_ > BetaBinomialRegressor().fit(X[[]], y).log_likelihood_ + 1.9
    with pytest.warns(UserWarning, match="components collapse: 6 fit no better than"):
        many = BinomialMixtureRegressor(6).fit(X[[]], y)
    assert many.weights_[-1] == 0 and many.weights_.sum() == pytest.approx(1)
    assert many.log_likelihood_ >= two.log_likelihood_ and np.isfinite(many.predict_interval(X[[]])).all()


def test_binomial_data_collapse_to_the_binomial():
    X, y, _ = mixed(0)
    y = y.assign(deaths=np.round(y.exposure * special.expit(-4 + 0.3 * X.x)))
    with pytest.warns(UserWarning, match="2 fit no better than 1"):
        model = BinomialMixtureRegressor().fit(X, y)
    assert_allclose(model.ratios(), BetaBinomialRegressor(theta=0).fit(X, y).ratios(), rtol=1e-7)


def test_a_component_without_deaths_leaves_the_mean_its_limits():
    X, y, _ = mixed(0)
    y = y.assign(deaths=np.random.default_rng(0).binomial(y.exposure, 0.002) * (X.index % 4 > 0))
    model = BinomialMixtureRegressor().fit(X[[]], y)
    assert_allclose([*model.weights_, *model.rates_], [0.25, 0.75, 0, 0.002], atol=1e-4, rtol=0.02)
    assert_allclose(model.predict_interval(X[[]][:1], kind="confidence")[0], [0.00142, 0.00158], rtol=0.03)


def test_no_level_of_a_category_is_left_in_the_wrong_component():
    for seed in range(12):
        random, level = np.random.default_rng(seed), np.arange(60) % 10
        eta, lives = random.normal(-4, 0.5, 10)[level], random.integers(5000, 200_000, 60)
        risks = special.expit(eta + np.array([[0], [0.8]]))
        deaths = random.binomial(lives, np.where(random.random(60) < 0.4, risks[1], risks[0]))
        model = BinomialMixtureRegressor(2, "C(level)").fit(pd.DataFrame({"level": level}), np.c_[deaths, lives])
        assert model.log_likelihood_ > np.log([0.6, 0.4] @ stats.binom.pmf(deaths, lives, risks)).sum()


def test_limits_warn_of_too_few_components():
    with pytest.warns(UserWarning, match="Within the components the deaths still vary"):
        BinomialMixtureRegressor(2).fit(*mixed(0)[:2]).ratios()
