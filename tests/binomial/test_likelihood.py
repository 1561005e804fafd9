import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from skmort._linear.families import BETA_BINOMIAL, NEGATIVE_BINOMIAL
from skmort._linear.links import Mean
from skmort.binomial._quantiles import rate_quantiles


def exact_log_pmf(d, n, mu, dispersion):
    d, n, mu, dispersion = map(mpmath.mpf, (d, n, mu, dispersion))
    g = mpmath.loggamma
    choose = g(n + 1) - g(d + 1) - g(n - d + 1)
    if dispersion == 0:
        return choose + d * mpmath.log(mu) + (n - d) * mpmath.log1p(-mu)
    a, b = mu / dispersion, (1 - mu) / dispersion
    return choose + g(a + d) + g(b + n - d) - g(a + b + n) - g(a) - g(b) + g(a + b)


def arguments(d, n, mu, dispersion):
    mean = np.array([mu])
    return np.array([float(d)]), np.array([float(n)]), Mean(mean, 1 - mean, mean, mean), dispersion


@pytest.mark.parametrize("theta", [0, 1e-18, 1e-12, 1e-9, 1e-6, 1e-3, 0.1, 0.9])
@pytest.mark.parametrize("n", [1, 5, 37.5, 1e3, 1e6, 1e9])
def test_log_probability_matches_mpmath(n, theta):
    for mu in (1e-6, 1.7e-4, 0.03, 0.5, 0.97):
        spread = np.sqrt(n * mu * (1 - mu) * (1 + theta * (n - 1)))
        for d in np.unique(np.clip([0, 1, round(n * mu), n * mu + 2 * spread, n * mu - spread, n / 2, n], 0, n)):
            with mpmath.workdps(60):
                exact = float(exact_log_pmf(d, n, mu, theta / (1 - theta)))
            got = BETA_BINOMIAL.log_pmf(*arguments(d, n, mu, theta / (1 - theta)))[0]
            assert got == pytest.approx(exact, rel=1e-8, abs=0), (d, mu)


@settings(max_examples=60)
@given(st.floats(0.5, 9), st.floats(-5, -0.1), st.floats(-14, 1), st.floats(0, 3))
def test_scores_are_the_derivatives(log_n, log_mu, log_dispersion, ratio):
    n, mu, dispersion = round(10**log_n), 10**log_mu, 10**log_dispersion
    d = min(n, round(n * mu * ratio))
    got = BETA_BINOMIAL.scores(*arguments(d, n, mu, dispersion))
    with mpmath.workdps(80):
        by_mean = [float(mpmath.diff(lambda m: exact_log_pmf(d, n, m, dispersion), mu, k)) for k in (1, 2)]
        by_dispersion = float(mpmath.diff(lambda s: exact_log_pmf(d, n, mu, s), dispersion))
    effective = n / (1 + dispersion * n)
    assert got.mean[0] == pytest.approx(by_mean[0], rel=1e-7, abs=1e-12 * effective)
    assert got.mean_twice[0] == pytest.approx(by_mean[1], rel=1e-7)
    assert got.dispersion[0] == pytest.approx(by_dispersion, rel=1e-7, abs=1e-9 * effective)


@pytest.mark.parametrize("d", [0, 3, 60, 900])
def test_negative_binomial_matches_scipy(d):
    assert NEGATIVE_BINOMIAL.log_pmf(*arguments(d, 1e4, 0.005, 0.2))[0] == pytest.approx(
        stats.nbinom.logpmf(d, 5, 5 / 55), rel=1e-11
    )
    assert NEGATIVE_BINOMIAL.log_pmf(*arguments(d, 1e4, 0.005, 0))[0] == pytest.approx(
        stats.poisson.logpmf(d, 50), rel=1e-11
    )


@pytest.mark.parametrize(
    ("n", "mu", "theta", "slack"),
    [(5, 0.3, 0.2, 0), (200, 0.02, 0.01, 0), (60, 0.9, 0.05, 0), (20_000, 0.1, 1e-3, 1.5), (20_000, 0.01, 0.01, 1.5)],
)
def test_quantiles_match_scipy(n, mu, theta, slack):
    tails, size = np.array([0.025, 0.975]), 1 / theta - 1
    got = rate_quantiles(tails, np.array([float(n)]), np.array([mu]), np.array([1 + theta * (n - 1)]))[0] * n
    exact = np.searchsorted(np.cumsum(stats.betabinom.pmf(np.arange(n + 1), n, mu * size, (1 - mu) * size)), tails)
    np.testing.assert_allclose(got, exact, atol=slack + 1e-9)
