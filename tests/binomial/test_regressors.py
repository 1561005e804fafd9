import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from skmort import BetaBinomialRegressor, QuasiBinomialRegressor
from skmort.datasets import load_qatar
from skmort.metrics import log_likelihood_scorer
from tests.cases import binomial_case, reference

QATAR_X, QATAR_Y = load_qatar(return_X_y=True)
NOTHING = QATAR_X[[]]
CASES = pytest.mark.parametrize("case", reference("binomial.json"), ids=["qatar", "qatar-trend", "denmark"])
METHODS = ["ml", "negative_binomial", "moments", "mean_zeros", "min_chi2"]


def simulate(seed, rows=150, n=(20, 400), theta=0.02, coef=(-3.0, 0.4)):
    random = np.random.default_rng(seed)
    x, lives = random.normal(size=(rows, 1)), random.integers(*n, rows)
    risk = special.expit(coef[0] + coef[1] * x[:, 0])
    if theta:
        risk = random.beta(risk * (1 / theta - 1), (1 - risk) * (1 / theta - 1))
    return x, np.column_stack([random.binomial(lives, risk), lives])


def coefficients(model):
    return [model.intercept_, *model.coef_]


def errors(model):
    return [model.intercept_se_, *model.coef_se_]


def test_qatar_matches_forty_digit_arithmetic():
    model = BetaBinomialRegressor().fit(NOTHING, QATAR_Y)
    got = [model.mu_, model.theta_, model.alpha_, model.beta_, model.intercept_se_, model.theta_se_]
    assert_allclose(got, [1.7429876e-4, 8.3718414e-7, 208.19627, 1194271.1, 0.01537428, 5.252986e-7], rtol=3e-7)
    assert model.log_likelihood_ == pytest.approx(-306.0411794, abs=1e-7)
    assert model.mu_se_ == pytest.approx(0.01537428 * model.mu_ * (1 - model.mu_), rel=1e-6)
    williams = QuasiBinomialRegressor().fit(NOTHING, QATAR_Y)
    assert_allclose([williams.theta_, williams.pearson_chi2_], [9.33515e-7, 83], rtol=1e-6)


@CASES
def test_maximum_likelihood_matches_glmmtmb(case):
    model, peer = BetaBinomialRegressor().fit(*binomial_case(case)), case["beta_binomial"]
    assert_allclose(coefficients(model), peer["coef"], atol=2e-5)
    assert_allclose(errors(model), peer["se"], rtol=1e-3)
    assert model.theta_ == pytest.approx(peer["theta"], rel=2e-3)
    assert -1e-5 < model.log_likelihood_ - peer["log_likelihood"] < 1e-3


@CASES
def test_other_methods_match_r(case):
    X, y = binomial_case(case)
    plain, peer = BetaBinomialRegressor(theta=0).fit(X, y), case["binomial"]
    assert_allclose(
        [*coefficients(plain), plain.log_likelihood_, plain.pearson_chi2_],
        [*peer["coef"], peer["log_likelihood"], peer["pearson_chi2"]],
        rtol=1e-7,
    )
    approximate, peer = BetaBinomialRegressor("negative_binomial").fit(X, y), case["negative_binomial"]
    assert_allclose(
        [*coefficients(approximate), approximate.alpha_, approximate.log_likelihood_],
        [*peer["coef"], peer["alpha"], peer["log_likelihood"]],
        rtol=1e-6,
    )
    williams, peer = QuasiBinomialRegressor().fit(X, y), case["williams"]
    assert_allclose(
        [*coefficients(williams), *errors(williams), williams.theta_],
        [*peer["coef"], *peer["se"], peer["theta"]],
        rtol=1e-5,
    )
    constant, peer = QuasiBinomialRegressor("constant").fit(X, y), case["constant"]
    assert_allclose([*errors(constant), constant.scale_], [*peer["se"], peer["scale"]], rtol=1e-5)


def test_cloglog_matches_statsmodels():
    X, y = simulate(0, coef=(-1, 0.5))
    family = sm.families.Binomial(sm.families.links.CLogLog())
    peer = sm.GLM(np.column_stack([y[:, 0], y[:, 1] - y[:, 0]]), sm.add_constant(X), family).fit(tol=1e-12)
    assert_allclose(BetaBinomialRegressor(link="cloglog", theta=0).fit(X, y).predict(X), peer.fittedvalues, rtol=1e-7)


@pytest.mark.parametrize("method", METHODS[:4])  # minimum chi-square is biased on counts this small
def test_each_method_recovers_the_truth_with_a_fitting_error(method):
    fits = [BetaBinomialRegressor(method).fit(*simulate(s, 400, (40, 120), coef=(-3.5, 0.1))) for s in range(40)]
    thetas = [fit.theta_ for fit in fits]
    assert np.mean(thetas) == pytest.approx(0.02, rel=0.1)
    assert np.mean([fit.theta_se_ for fit in fits]) == pytest.approx(np.std(thetas), rel=0.3)


@pytest.mark.filterwarnings("ignore:With counts as small")
def test_the_simple_methods_meet_their_definitions():
    X, y = simulate(1, n=(50, 51))
    X, (deaths, n) = X[:, :0], y.T
    mu = deaths.mean() / 50
    assert BetaBinomialRegressor("moments").fit(X, y).theta_ == pytest.approx(
        (deaths.var(ddof=1) / (50 * mu * (1 - mu)) - 1) / 49
    )
    zeros = BetaBinomialRegressor("mean_zeros").fit(X, y)
    assert_allclose([zeros.mu_, stats.betabinom.pmf(0, 50, zeros.alpha_, zeros.beta_)], [mu, np.mean(deaths == 0)])
    chi2 = BetaBinomialRegressor("min_chi2").fit(X, y)
    best = optimize.minimize_scalar(lambda m: ((deaths - n * m) ** 2).sum() / (m * (1 - m)), (0.01, 0.05, 0.3))
    assert_allclose([chi2.mu_, chi2.pearson_chi2_], [best.x, len(n) - 1], rtol=1e-6)
    with pytest.raises(ValueError, match="rows without deaths"):
        BetaBinomialRegressor("mean_zeros").fit(NOTHING, QATAR_Y)


@pytest.mark.parametrize("model", [*map(BetaBinomialRegressor, METHODS[:3] + METHODS[4:]), QuasiBinomialRegressor()])
def test_underdispersed_data_end_at_exactly_zero(model):
    model.fit(np.empty((20, 0)), np.column_stack([np.tile([49, 50, 51, 50], 5), np.full(20, 1000)]))
    assert model.theta_ == 0
    assert model.converged_
    assert "bound" in str(model.summary())


@given(st.integers(0, 10_000), st.floats(0.8, 9), st.floats(-11, -0.5))
def test_the_fit_is_a_maximum_at_any_scale(seed, log_n, log_theta):
    X, y = simulate(seed, 60, (5, int(10**log_n) + 1), 10**log_theta, (-1.5, 0.3))
    model = BetaBinomialRegressor().fit(X, y)
    for theta in (0, model.theta_ * 0.98, model.theta_ * 1.02, 10**log_theta):
        assert BetaBinomialRegressor(theta=theta).fit(X, y).log_likelihood_ <= model.log_likelihood_ + 1e-7


def test_large_rows_do_not_hide_the_higher_maximum():
    small = np.column_stack([np.tile([0, 0, 1, 0, 9], 12), np.full(60, 20)])
    y = np.vstack([small, [[100_000, 1_000_000]] * 2])
    model = BetaBinomialRegressor().fit(np.empty((62, 0)), y)
    assert model.theta_ > 0.1


def test_units_of_features_do_not_matter():
    raw = pd.DataFrame({"year": QATAR_X.year, "square": QATAR_X.year**2.0, "days": QATAR_X.days * 1e-9})
    tidy = pd.DataFrame({"year": QATAR_X.year - 1987, "square": (QATAR_X.year - 1987) ** 2, "days": QATAR_X.days})
    first, second = (BetaBinomialRegressor().fit(X, QATAR_Y) for X in (raw, tidy))
    assert_allclose(first.predict(raw), second.predict(tidy), rtol=1e-8)
    assert_allclose(
        first.predict_interval(raw, kind="confidence"), second.predict_interval(tidy, kind="confidence"), rtol=1e-7
    )


@pytest.mark.parametrize("model", [QuasiBinomialRegressor(), *map(BetaBinomialRegressor, METHODS)])
@pytest.mark.filterwarnings("ignore:With counts as small")
def test_weights_that_are_shares_leave_theta_alone(model):
    X, y = simulate(2)
    assert model.fit(X, y, np.full(150, 1 / 150)).theta_ == pytest.approx(model.fit(X, y).theta_, rel=1e-5)


def test_one_hot_features_just_work():
    X = QATAR_X[["month", "year"]]
    full, dropped = (
        make_pipeline(OneHotEncoder(drop=drop), BetaBinomialRegressor()).fit(X, QATAR_Y) for drop in (None, "first")
    )
    assert_allclose(full.predict(X), dropped.predict(X), rtol=1e-8)
    assert_allclose([full[-1].coef_[:12].sum(), full[-1].coef_[12:].sum()], 0, atol=1e-12)


@pytest.mark.parametrize(
    ("extra", "message"),
    [(2 * QATAR_X.year + QATAR_X.days, "year, days, extra are collinear"), (7.0, "'extra' is constant")],
)
def test_collinear_features_are_named(extra, message):
    with pytest.raises(ValueError, match=message):
        BetaBinomialRegressor().fit(QATAR_X.assign(extra=extra), QATAR_Y)


@pytest.mark.parametrize("model", [BetaBinomialRegressor(), QuasiBinomialRegressor()])
def test_separation_is_named(model):
    X = QATAR_X[["year"]].assign(closed=QATAR_X.month == 3)
    with pytest.warns(ConvergenceWarning, match="separation: feature closed"):
        model.fit(X, QATAR_Y.assign(deaths=QATAR_Y.deaths * ~X.closed))
    assert not model.converged_


def test_all_or_nothing_rows_are_reported():
    with pytest.warns(ConvergenceWarning, match="theta runs to 1"):
        BetaBinomialRegressor().fit(np.empty((10, 0)), np.column_stack([np.tile([0, 8], 5), np.full(10, 8)]))


def test_rates_without_exposure_leave_theta_unknown():
    rate = QATAR_Y.deaths / QATAR_Y.exposure
    with pytest.warns(UserWarning, match="theta cannot be estimated"):
        model = BetaBinomialRegressor().fit(NOTHING, rate)
    assert np.isnan(model.theta_)
    assert model.mu_ == pytest.approx(rate.mean())
    assert model.mu_se_ == pytest.approx(rate.sem())
    low, high = model.predict_interval(NOTHING).T
    assert 0.9 < rate.between(low, high).mean() < 1


@pytest.mark.parametrize("model", [BetaBinomialRegressor(), QuasiBinomialRegressor()])
def test_intervals_cover(model):
    covered, predicted = [], []
    for seed in range(500):
        model.fit(*simulate(seed))
        covered.append(np.abs(np.subtract(coefficients(model), (-3.0, 0.4))) < 1.96 * np.array(errors(model)))
        if seed < 40:
            X, y = simulate(10_000 + seed, n=(2_000, 40_000))
            low, high = model.predict_interval(X, 0.9, y[:, 1]).T
            predicted.append((low <= y[:, 0] / y[:, 1]) & (y[:, 0] / y[:, 1] <= high))
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.02)
    assert np.mean(predicted) == pytest.approx(0.9, abs=0.02)


def test_profile_interval_ends_where_the_likelihood_has_fallen():
    X, y = simulate(3)
    model = BetaBinomialRegressor().fit(X, y)
    for end in model.theta_interval(0.9):
        fall = model.log_likelihood_ - BetaBinomialRegressor(theta=end).fit(X, y).log_likelihood_
        assert 2 * fall == pytest.approx(stats.chi2.ppf(0.9, 1), rel=1e-6)
    assert BetaBinomialRegressor().fit(NOTHING, QATAR_Y).theta_interval()[0] == 0  # p = 0.054, two-sided
    with pytest.raises(ValueError, match="method='ml'"):
        BetaBinomialRegressor("moments").fit(X, y).theta_interval()


def test_posterior_rates_residuals_and_draws_follow_the_fitted_beta():
    X, y = simulate(4)
    X, (deaths, n) = X[:, :0], y.T
    model = BetaBinomialRegressor().fit(X, y)
    law = stats.betabinom(n, model.alpha_, model.beta_)
    assert_allclose(model.posterior_rate(X, y), (model.alpha_ + deaths) / (model.alpha_ + model.beta_ + n))
    assert_allclose(model.pearson_residuals(X, y), (deaths - law.mean()) / law.std())
    assert_allclose(model.log_probability(X, y), law.logpmf(deaths))
    draws = (model.simulate_deaths(X, n, 2000, random_state=0) - law.mean()) / law.std()
    assert_allclose([draws.mean(), draws.var()], [0, 1], atol=0.015)


def test_a_search_tells_the_beta_binomial_from_the_binomial():
    search = GridSearchCV(BetaBinomialRegressor(), {"theta": [0, None]}, scoring=log_likelihood_scorer)
    assert search.fit(*simulate(5)).best_params_ == {"theta": None}


def test_minimum_chi_square_says_when_small_counts_raise_its_mean():
    y = np.column_stack([np.random.default_rng(0).binomial(200, 0.01, 300), np.full(300, 200)])
    with pytest.warns(UserWarning, match=r"gives rates 2\d% too high"):
        model = BetaBinomialRegressor("min_chi2").fit(np.empty((300, 0)), y)
    assert 1.2 < model.mu_ / (y[:, 0].mean() / 200) < 1.3
