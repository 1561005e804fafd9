"""The families of the log-linear model: their limits, and what they say when they do not hold."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from skmort import LogLinearRegressor
from skmort.experience import actual_vs_expected
from tests.cases import overdispersed


@pytest.mark.parametrize("family", ["quasi", "negative_binomial"])
def test_limits_of_a_ratio_cover_under_overdispersion(family):
    ratios = [LogLinearRegressor(family=family).fit(*overdispersed(family, seed)).ratios() for seed in range(600)]
    truth = np.array([0.01, 1.3, np.exp(0.2)])
    assert 0.93 <= np.mean([(own.lower < truth) & (truth < own.upper) for own in ratios]) <= 0.97


@pytest.mark.parametrize("family", ["poisson", "quasi", "negative_binomial"])
def test_prediction_limits_cover_new_rows(family):
    model = LogLinearRegressor(family=family).fit(*overdispersed(family, 0, 2000))
    X, y = overdispersed(family, 1, 4000)
    assert 0.945 < (y.deaths / y.exposure).between(*model.predict_interval(X, exposure=y.exposure).T).mean() < 0.97
    assert model.pearson_residuals(X, y).std() == pytest.approx(1, abs=0.05)
    totals = actual_vs_expected(model, X.assign(batch=X.index // 10), y, "batch")
    assert 0.92 < ((totals.ratio_lower < 1) & (totals.ratio_upper > 1)).mean() < 0.98


def test_poisson_limits_warn_of_overdispersion_but_rates_do_not():
    X, y = overdispersed("quasi", 0)
    model = LogLinearRegressor().fit(X, y)
    model.predict(X)
    assert "overdispersion" in model.summary().notes[0]
    for limits in (model.ratios, lambda: model.predict_interval(X), lambda: model.simulate(X, 2)):
        with pytest.warns(UserWarning, match=r"vary [2-5]\.\d times as much"):
            limits()


def test_a_dispersion_from_few_rows_gets_a_warning():
    with pytest.warns(UserWarning, match="3 coefficients on 12 rows"):
        LogLinearRegressor(family="negative_binomial").fit(*overdispersed("negative_binomial", 0, 12)).ratios()


def test_the_likelihood_is_scipys():
    X, y = overdispersed("negative_binomial", 0)
    model = LogLinearRegressor(family="negative_binomial").fit(X, y)
    expected = stats.nbinom.logpmf(y.deaths, model.size_, 1 / (1 + model.predict(X) * y.exposure / model.size_))
    assert_allclose(model.log_probability(X, y), expected)
    assert (model.aic_, model.bic_) == pytest.approx(-2 * expected.sum() + 4 * np.array([2, np.log(len(X))]))


def test_without_extra_variance_the_negative_binomial_is_the_poisson_model():
    X, y = overdispersed("poisson", 0)
    y = y.assign(deaths=np.round(LogLinearRegressor().fit(X, y).predict(X) * y.exposure))
    model = LogLinearRegressor(family="negative_binomial").fit(X, y)
    assert model.size_ == np.inf
    pd.testing.assert_frame_equal(model.ratios(), LogLinearRegressor().fit(X, y).ratios())


def test_without_the_number_of_deaths_the_scale_comes_from_the_data():
    X, y = overdispersed("quasi", 0)
    rate, expected = y.deaths / y.exposure, LogLinearRegressor(family="quasi").fit(X, y)
    in_thousands = LogLinearRegressor(weights="relative").fit(X, rate, y.exposure / 1000)
    assert_allclose(in_thousands.ratios(), expected.ratios())
    per_person, per_ten = (LogLinearRegressor().fit(X, rate * unit) for unit in (1, 10))
    assert_allclose(per_person.ratios()[1:], per_ten.ratios()[1:])
    assert 0.92 < rate.between(*per_person.predict_interval(X).T).mean() < 0.99
    with pytest.raises(ValueError, match="need the number of deaths"):
        LogLinearRegressor(family="negative_binomial").fit(X, rate)


def test_a_term_with_few_rows_for_each_level_is_not_rejected_too_often():
    X, random = pd.DataFrame({"level": np.arange(24) // 2}), np.random.default_rng(0)
    counts = [np.column_stack([random.poisson(random.gamma(10, 20, 24)), np.full(24, 1e4)]) for _ in range(40)]
    summaries = [LogLinearRegressor("C(level)", family="negative_binomial").fit(X, y).summary() for y in counts]
    assert np.mean([own.tests.p_value.item() < 0.05 for own in summaries]) < 0.15
    assert "12 coefficients on 24 rows" in str(summaries[0])


def test_two_rows_give_the_textbook_rate_ratio():
    X, y = pd.DataFrame({"group": ["a", "b"]}), pd.DataFrame({"deaths": [15, 41], "exposure": [19_017, 28_010]})
    ratio, error = 41 / 28_010 / (15 / 19_017), np.sqrt(1 / 15 + 1 / 41)
    limits = ratio * np.exp(stats.norm.ppf([0.025, 0.975]) * error)
    model = LogLinearRegressor("group").fit(X, y)
    assert_allclose(model.ratios().iloc[1], [ratio, *limits, 2 * stats.norm.sf(np.log(ratio) / error)])
    expected = y.exposure * y.deaths.sum() / y.exposure.sum()
    assert model.summary().tests.chi2.item() == pytest.approx(2 * y.deaths @ np.log(y.deaths / expected))
    with pytest.raises(ValueError, match=r"2 coefficient\(s\) and a dispersion need more than 2"):
        model.set_params(family="quasi").fit(X, y)
    with pytest.raises(ValueError, match=r"3 coefficient\(s\) need more than 2"):
        LogLinearRegressor().fit(X.assign(dose=[1.5, 4]), y)


@pytest.mark.parametrize("n_rows", [1, 2])
def test_many_levels_of_unequal_size_are_no_overdispersion(n_rows):
    X = pd.DataFrame({"level": np.arange(300).repeat(n_rows)})
    exposure = 3e3 * 1.02**X.level
    y = pd.DataFrame({"deaths": np.random.default_rng(0).poisson(0.01 * exposure), "exposure": exposure})
    assert LogLinearRegressor("C(level)").fit(X, y).summary().notes == []
