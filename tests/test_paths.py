"""Paths and intervals tell the truth about what users compute from them, for every estimator."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

import skmort
from skmort import life_expectancy
from skmort.datasets import make_mortality
from skmort.forecasting import _base
from tests.cases import COUNTS, denmark
from tests.test_meaning import BINOMIALS, FORECASTERS, GLM, LAWS, MODELS, ask, data, fitted, pairs
from tests.truth import as_lives, regroup, single_ages, true_expectancy, true_rate, years_lived

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
SOME = ["auto", "lee_carter", "apc", "li_lee", "random_walk", "gee"]
WOMEN = pd.concat(denmark((60, 85), (1983, 2012), "female"), axis=1).drop(columns="sex")


def fit(name, rows):
    return clone(MODELS[name]).fit(rows.drop(columns=COUNTS), rows[COUNTS])


def drawn(people, seed, youngest=50, years=(2005, 2019)):
    """A small population with the known rates."""
    rows = single_ages(youngest).query("age < 100 and @years[0] <= year <= @years[1]")
    exposure = rows.exposure * people / rows.exposure[rows.year == years[1]].sum()
    deaths = np.random.default_rng(seed).poisson(exposure * true_rate(rows.age, rows.year))
    return rows.assign(deaths=deaths, exposure=exposure)


@pairs(MODELS, ["to 84", "85+", "five by five"])
def test_paths_spread_as_the_intervals_do(name, shape):
    X, _ = data(name, shape)
    rows = X[X.year == X.year.max()][::3]
    rows = rows if name == "laws" else pd.concat([rows, rows.assign(year=2035)])
    model = fitted(name, shape)
    paths = model.simulate(rows, 6000, random_state=0)
    for level in (0.8, 0.95):
        by_paths = np.diff(np.log(np.quantile(paths, [(1 - level) / 2, (1 + level) / 2], axis=0)), axis=0)[0]
        assert_allclose(by_paths, np.diff(np.log(model.predict_interval(rows, level, 1e18)))[:, 0], rtol=0.08)
    assert_array_equal(model.simulate(rows, 3, 1), model.simulate(rows, 3, 1))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_limits_of_life_expectancy_are_the_quantiles_of_its_paths(name, level):
    model, rows = fitted(name, "85+"), ask(2019, range(65, 86)).assign(age_width=[1] * 20 + [np.inf])
    m = model.simulate(rows, 3000, random_state=1)
    m = m / (1 - m / 2) if name in BINOMIALS else m
    by_hand = [years_lived(own[:-1]).sum() + np.exp(-own[:-1].sum()) / own[-1] for own in m]
    result = life_expectancy(model, rows, level=level, n_paths=3000, random_state=0)
    # A curve's table is in single ages, whose misses partly cancel; these rows have one open group.
    width = 2 * stats.norm.ppf((1 + level) / 2) * np.std(by_hand)
    assert (result.upper - result.lower)[0] == pytest.approx(width, rel=0.25 if name in (*LAWS, "surface") else 0.07)


@pytest.mark.parametrize("name", ["auto", "cbd", "law", "beta", "quasi", "glm"])
def test_a_small_populations_life_expectancy_is_covered(name):
    covered = []
    for seed in range(40):
        rows = drawn(10_000, seed, years=(2019, 2019) if name == "law" else (2012, 2019))
        model = clone(MODELS[name]).fit(
            rows[["age", "year"]], as_lives(rows[COUNTS]) if name in BINOMIALS else rows[COUNTS]
        )
        result = life_expectancy(model, ask(2019), level=0.8, n_paths=300, random_state=seed).iloc[0]
        covered.append(result.lower < true_expectancy(65, 2019) < result.upper)
    assert 0.65 <= np.mean(covered) <= 0.95


@pytest.mark.parametrize("name", FORECASTERS)
def test_the_confidence_band_has_the_spread_of_the_estimates(name):
    fits, asked = [fit(name, drawn(1e6, seed)) for seed in range(30)], ask(2012, range(50, 100, 3))
    spread = np.log([model.predict(asked) for model in fits]).std(axis=0, ddof=1)
    claimed = np.diff(np.log(fits[0].predict_interval(asked, kind="confidence")))[:, 0] / 3.92
    # A posterior also allows for truths less regular than this one. Two models have terms that fit only noise here,
    # which no formula foresees, and the GEE's band takes its index as known.
    lowest = {"li_lee": 0.55, "renshaw_haberman": 0.6, "gee": 0.7, "arma": 0.6}.get(name, 0.8)
    assert lowest < np.median(claimed / spread) < (1.8 if name == "auto" else 1.3)


@pytest.mark.parametrize("name", SOME)
def test_regions_of_one_population_err_together(name):
    parts = np.random.default_rng(0).multinomial(WOMEN.deaths, np.ones(8) / 8)
    regions = pd.concat(
        [WOMEN.assign(region=f"r{i}", deaths=parts[:, i], exposure=WOMEN.exposure / 8) for i in range(8)]
    )

    def log_deaths(rows):
        last = rows[rows.year == 2012]
        paths = fit(name, rows).simulate(last.assign(year=2032), 1000, 0) * last.exposure.to_numpy()
        return np.log(paths.sum(axis=1)), np.log(paths.reshape(1000, -1, 26).sum(axis=2))

    (whole, _), (total, each) = log_deaths(WOMEN), log_deaths(regions)
    assert 0.7 < total.std() / whole.std() < 1.4
    assert np.corrcoef(each.T).mean() > (0.85 if name == "auto" else 0.55)


@pytest.mark.parametrize("name", ["auto", "lee_carter", "random_walk"])
def test_populations_share_errors_only_as_far_as_they_did(name):
    def population(label, seed):
        X, y = make_mortality(1, range(55, 85), range(1970, 2020), exposure=1e12, random_state=seed)
        deaths = np.random.default_rng(ord(label)).poisson(y.deaths / 1e6)
        return X.assign(population=label, deaths=deaths, exposure=y.exposure / 1e6)

    rows = pd.concat([population(*pair) for pair in zip("abcde", [0, 0, 1, 2, 3], strict=True)])
    asked = pd.DataFrame({"population": list("abcde"), "age": 70, "year": 2030})
    correlation = np.corrcoef(np.log(fit(name, rows).simulate(asked, 2000, 0)).T)
    assert correlation[0, 1] > 0.5  # a pair counts half by its own past, and half by the mean of all pairs
    assert np.abs(correlation[1:, 1:][np.triu_indices(4, 1)]).mean() < 0.4  # a quarter is assumed of any pair


@pytest.mark.parametrize("name", SOME[:-1])  # the GEE's populations share their coefficients, so its forecasts move too
@pytest.mark.parametrize("other", ["short", "sparse", "earlier"])
@pytest.mark.filterwarnings("ignore:.*too small for this")
def test_a_short_or_sparse_population_leaves_the_others_intervals_alone(name, other):
    both = pd.concat(denmark((60, 85), (1983, 2012)), axis=1)
    added = {
        "short": WOMEN.query("year > 2007"),
        "sparse": WOMEN.assign(
            deaths=np.random.default_rng(0).binomial(WOMEN.deaths, 0.01), exposure=WOMEN.exposure / 100
        ),
        "earlier": WOMEN.query("year < 1995"),
    }[other]
    asked = both[both.year == 2012].assign(year=2025)
    alone, joined = (
        fit(name, rows).predict_interval(asked) for rows in (both, pd.concat([both, added.assign(sex="x")]))
    )
    assert np.median(np.diff(np.log(joined)) / np.diff(np.log(alone))) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("name", SOME)
def test_a_cohorts_few_cells_have_the_covariance_that_they_have_in_the_whole_surface(name):
    X, y = denmark((60, 74), (1995, 2010))
    model, surface = clone(MODELS[name]).fit(X, y), X.assign(year=X.year + 12)
    for born in 1947, 1946:  # the second question must not get the first one's answer
        cohort = (surface.year - surface.age == born).to_numpy()
        few, whole = (
            np.log(model.simulate(surface[cohort], 4000, 0)),
            np.log(model.simulate(surface, 4000, 1)[:, cohort]),
        )
        assert np.abs(few.std(axis=0) / whole.std(axis=0) - 1).max() < 0.07
        assert np.abs(np.corrcoef(few.T) - np.corrcoef(whole.T)).max() < 0.09


@pytest.mark.filterwarnings("ignore:.*too small for this")
def test_a_failed_refit_is_reported_for_its_population_alone():
    rows = pd.concat(denmark((60, 64), (1993, 2012)), axis=1)
    rows["deaths"] *= (rows.sex == "female") | (rows.year > 2003)
    model, later = fit("lee_carter", rows), rows[rows.year == 2012].assign(year=2015)
    with pytest.warns(UserWarning, match="could not be refitted to some early years of population male.*no deaths"):
        model.predict_interval(later)
    women = fit("lee_carter", rows[rows.sex == "female"])
    assert_allclose(model.predict_interval(later[:5]), women.predict_interval(later[:5]), rtol=0.1)


def test_a_restless_past_widens_the_intervals():
    rows = single_ages(50).query("age < 90")
    swinging = rows.assign(deaths=rows.deaths * np.exp(0.15 * np.sin(rows.year / 2.5)))
    stalled = rows.assign(deaths=rows.deaths * np.exp(0.025 * (rows.year - 2000)))
    calm, *others = (
        np.diff(np.log(fit("auto", own).predict_interval(ask(2029)))).item() for own in (rows, swinging, stalled)
    )
    assert min(others) > 2 * calm


@pytest.mark.parametrize("rates_alone", [True, False])
def test_the_random_walks_fitted_rate_has_the_noise_of_one_observation(rates_alone):
    rows = drawn(1e6, 0)
    model = skmort.RandomWalkRegressor().fit(
        rows[["age", "year"]], rows.deaths / rows.exposure if rates_alone else rows[COUNTS]
    )
    last = rows[rows.year == 2019]
    claimed = np.diff(np.log(model.predict_interval(last, kind="confidence")))[:, 0] / 3.92
    assert np.median(claimed * np.sqrt(last.deaths)) == pytest.approx(1, abs=0.15)


def test_a_regressors_confidence_band_follows_the_exposure():
    def width(people):
        rows = drawn(people, 0)
        model = clone(GLM).fit(rows[["age", "year"]], rows[COUNTS])
        return np.diff(np.log(model.predict_interval(ask(2012, [85]), kind="confidence"))).item(), rows.deaths.sum()

    for band, deaths in map(width, [300, 300_000]):
        assert band * np.sqrt(deaths) / 3.92 == pytest.approx(1.05, rel=0.35)


def test_calibration_happens_once_even_under_threads(monkeypatch):
    calls, measure = [], _base.measure_miss
    monkeypatch.setattr(_base, "measure_miss", lambda *arguments: calls.append(1) or measure(*arguments))
    model = fit("lee_carter", WOMEN)
    assert not calls
    with ThreadPoolExecutor(4) as pool:
        bands = list(pool.map(lambda _: model.predict_interval(ask(2030)), range(8)))
    life_expectancy(model, ask(2030), level=0.9, n_paths=10)
    assert len(calls) == 1
    assert_array_equal(bands, [pickle.loads(pickle.dumps(model)).predict_interval(ask(2030))] * 8)
    assert not np.allclose(
        model.fit(WOMEN[100:].drop(columns=COUNTS), 9 * WOMEN[100:][COUNTS]).predict_interval(ask(2030)), bands[0]
    )


def test_memory_does_not_grow_with_the_number_of_paths():
    model, peaks = fit("lee_carter", WOMEN), []
    for n_paths in (5000, 20_000):
        tracemalloc.start()
        life_expectancy(model, ask(2012), kind="cohort", level=0.9, n_paths=n_paths, random_state=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < min(1.3 * peaks[0], 600e6)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore:.*not plausible", "ignore:.*as person-years do")
def test_every_model_says_when_a_population_is_too_small(name):
    rows = drawn(300, 1, years=(2012, 2019))
    rows = rows.assign(deaths=1 * ((rows.year % 2 == 0) & (rows.age == rows.year - 1930)), exposure=rows.exposure + 20)
    rows = rows.query("year % 2 == 0") if name == "laws" else rows
    with pytest.warns(UserWarning, match=r"too small.*(AutoMortalityRegressor|ParametricLawRegressor)"):
        fit(name, rows)


def test_lee_carter_is_too_much_for_a_town_that_the_automatic_model_can_do():
    rows = drawn(29_000, 0, 0, (1997, 2019))
    with pytest.warns(UserWarning, match="too small for this LeeCarterRegressor.*Use AutoMortalityRegressor"):
        fit("lee_carter", rows)
    result = life_expectancy(fit("auto", rows), ask(2039, [0]), level=0.95, random_state=0).iloc[0]
    assert true_expectancy(0, 2039) - 6 < result.lower < true_expectancy(0, 2039) < result.upper


def test_a_law_that_collapses_says_so():
    X, y = regroup(drawn(5000, 0, 0, (2019, 2019)), range(100), end=100)
    with pytest.warns(UserWarning, match="collapses at age 0"):
        skmort.ParametricLawRegressor("weibull").fit(X, y)
