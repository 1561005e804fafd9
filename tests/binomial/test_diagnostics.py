import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmort import BetaBinomialRegressor
from skmort.binomial import dispersion_test, goodness_of_fit, variance_decomposition
from skmort.datasets import load_qatar
from tests.binomial.test_regressors import NOTHING, QATAR_X, QATAR_Y, simulate


def test_qatar_has_a_modest_excess():
    result = dispersion_test(None, QATAR_Y)
    assert result.statistic["likelihood_ratio"] == pytest.approx(2 * (307.8909466 - 306.0411794), rel=1e-6)
    assert result.p_value["likelihood_ratio"] == pytest.approx(0.027, abs=5e-4)
    assert 0.01 < result.p_value["score"] < 0.03
    fit = goodness_of_fit(BetaBinomialRegressor().fit(NOTHING, QATAR_Y), NOTHING, QATAR_Y)
    assert_allclose(fit.loc["binomial", ["chi2", "df"]], [112.4245712, 83])
    assert fit.df["model"] == 82
    assert variance_decomposition(QATAR_Y).extra_share.mean() == pytest.approx(0.26, abs=0.005)


def test_the_excess_is_mostly_seasonal():
    angle = 2 * np.pi * QATAR_X.month / 12
    X = QATAR_X.assign(sin=np.sin(angle), cos=np.cos(angle)).drop(columns="month")
    fit = goodness_of_fit(BetaBinomialRegressor().fit(X, QATAR_Y), X, QATAR_Y)
    assert fit.ratio["binomial"] == pytest.approx(1.05, abs=0.01)


def test_the_papers_annual_rates_reproduce_its_table():
    frame = load_qatar().frame
    january = variance_decomposition(frame.printed_rate_per_1000 / 1000, frame.exposure).iloc[0]
    assert_allclose(january[["total", "binomial", "extra_share"]], [9.2747e-8, 6.1917e-9, 0.93324], rtol=1e-5)


def test_model_decomposition_follows_the_variance_formula():
    model = BetaBinomialRegressor().fit(NOTHING, QATAR_Y)
    parts, unit = variance_decomposition(QATAR_Y, model=model), model.mu_ * (1 - model.mu_)
    assert_allclose(parts.binomial, unit / QATAR_Y.exposure)
    assert_allclose(parts.extra, unit * model.theta_ * (1 - 1 / QATAR_Y.exposure))


def test_held_out_rows_keep_their_degrees_of_freedom():
    X, y = simulate(0, rows=400, n=(500, 900))
    model = BetaBinomialRegressor().fit(X[:200], y[:200])
    fit = goodness_of_fit(model, X[200:], y[200:])
    assert list(fit.df) == [200, 200]
    assert fit.chi2["model"] == pytest.approx((model.pearson_residuals(X[200:], y[200:]) ** 2).sum())
    assert fit.p_value["binomial"] < 1e-10 < 0.01 < fit.p_value["model"]


def test_a_true_binomial_is_rarely_rejected_and_a_false_one_is():
    rejected = [dispersion_test(*simulate(seed, 60, (100, 300), theta=0)).p_value < 0.05 for seed in range(1000)]
    assert 0.02 < np.mean(rejected, axis=0).min() <= np.mean(rejected, axis=0).max() <= 0.06
    assert (dispersion_test(*simulate(0)).p_value < 1e-6).all()
