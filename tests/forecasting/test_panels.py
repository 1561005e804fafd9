"""Awkward panels, intervals and simulated paths, for every forecaster."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import skmort
from skmort.datasets import make_mortality
from skmort.forecasting._index import innovations, walk, walk_covariance
from tests.cases import COUNTS, denmark

MODELS = pytest.mark.parametrize(
    "model",
    [
        skmort.GEEMortalityRegressor(degree=1, cohort=False),
        skmort.LeeCarterRegressor(),
        skmort.LeeCarterRegressor("svd"),
        skmort.AgePeriodCohortRegressor(),
        skmort.AgePeriodCohortRegressor("plat"),
        skmort.LiLeeRegressor(),
        skmort.RandomWalkRegressor(),
        skmort.AutoMortalityRegressor(),
    ],
    ids=repr,
)
X, Y = denmark((50, 89), (1975, 2009))
FUTURE = X[X.year == 2009].assign(year=2015)


def added_up(X, y):
    total = y.groupby([X[name] for name in X]).sum().reset_index()
    return total.drop(columns=COUNTS), total[COUNTS]


def typical_gap(first, second):
    return np.sqrt(np.mean(np.log(first / second) ** 2))


@MODELS
def test_missing_cells_years_and_ends_barely_move_the_forecast(model):
    kept = (np.random.default_rng(0).random(len(X)) > 0.15) & ~X.year.between(1985, 1987)
    kept &= (X.sex == "female") | (X.year > 1976)
    ragged = clone(model).fit(X[kept], Y[kept])
    assert typical_gap(ragged.predict(FUTURE), clone(model).fit(X, Y).predict(FUTURE)) < 0.06
    gap = X.year == 1986
    assert (Y.deaths / Y.exposure)[gap].between(
        *ragged.predict_interval(X[gap], exposure=Y.exposure[gap]).T
    ).mean() > 0.85


@MODELS
@pytest.mark.parametrize("period", [1, 5])
def test_grouped_ages_and_periods_forecast_like_single_ones(model, period):
    def grouped(X):
        return X.assign(age=X.age // 5 * 5, age_width=5, year=X.year // period * period + period // 2)

    exposure = Y.exposure[FUTURE.index]
    single = clone(model).fit(X, Y).predict(FUTURE.assign(year=2012))
    cells, y = added_up(
        grouped(FUTURE.assign(year=2012)), pd.DataFrame({"deaths": single * exposure, "exposure": exposure})
    )
    fitted = clone(model).fit(*added_up(grouped(X), Y))
    assert typical_gap(fitted.predict(cells), y.deaths / y.exposure) < 0.07
    assert np.diff(np.log(fitted.predict_interval(cells))).max() < 1


@MODELS
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:.*implausibly fast.*LiLee")
@pytest.mark.filterwarnings("ignore:.*too small for this")
def test_a_tiny_population_with_many_zeros_gets_finite_rates(model):
    X, y = make_mortality(2, range(0, 90, 2), range(2000, 2016), exposure=600, random_state=0)
    assert (y.deaths == 0).mean() > 0.3
    fitted, later = clone(model).fit(X, y), X[X.year == 2015].assign(year=2020)
    low, high = fitted.predict_interval(later).T
    assert ((low >= 0) & (low <= fitted.predict(later)) & (fitted.predict(later) <= high) & np.isfinite(high)).all()
    assert fitted.predict(later) @ y.exposure[later.index] == pytest.approx(y.deaths[later.index].sum(), rel=0.5)


@MODELS
def test_paths_spread_as_the_intervals_do(model):
    fitted = clone(model).fit(X, Y)
    rows = pd.concat([FUTURE[::13].assign(year=year) for year in (2030, 2012, 2031, 1970, 1990)])
    paths = np.log(fitted.simulate(rows, 4000, random_state=0))
    low, high = np.log(fitted.predict_interval(rows, 0.9, exposure=1e18).T)
    assert_allclose(paths.std(axis=0), (high - low) / 2 / 1.6449, rtol=0.05, atol=1e-6)
    assert_allclose(paths.mean(axis=0), np.log(fitted.predict(rows)), atol=0.04)
    assert np.corrcoef(paths[:, 1], paths[:, 15])[0, 1] > 0.8  # one cell, a year apart
    assert np.corrcoef(paths[:, 1], paths[:, 2])[0, 1] > 0.2  # two ages in one year


def test_the_confidence_band_covers_the_true_surface():
    X, truth = make_mortality(1, range(60, 80), range(2000, 2015), exposure=1e14, random_state=0)
    rate, random, covered = truth.deaths / truth.exposure, np.random.default_rng(0), []
    for _ in range(12):
        model = skmort.LeeCarterRegressor().fit(X, np.column_stack([random.poisson(rate * 1e5), np.full(len(X), 1e5)]))
        covered.append(rate.between(*model.predict_interval(X, 0.9, kind="confidence").T).mean())
    assert np.mean(covered) == pytest.approx(0.9, abs=0.04)


def test_the_walks_covariance_matches_simulated_walks_with_gaps():
    years, at = np.array([0.0, 1, 2, 6, 7, 10]), np.array([-3.0, 2, 3, 5, 8, 11, 20])
    paths = np.cumsum(np.random.default_rng(0).normal(0.3, 1, (100_000, 24)), axis=1)
    known = paths[:, years.astype(int) + 3]
    errors = paths[:, at.astype(int) + 3] - walk(years, known, at)
    assert_allclose(np.cov(errors.T), walk_covariance(years, at, 10), rtol=0.03, atol=0.04)
    assert (innovations(years, known) ** 2).sum(axis=1).mean() == pytest.approx(1, abs=0.01)


def test_too_short_a_past_to_calibrate_is_said():
    recent = X.year > 2006
    with pytest.warns(UserWarning, match="rough guide"):
        skmort.LeeCarterRegressor().fit(X[recent], Y[recent]).predict_interval(FUTURE)


@pytest.mark.parametrize("sexes", [["female", "male"], ["male"]])
def test_gee_intervals_cover_in_twelve_countries(external, sexes):
    panel = pd.read_csv(external / "hmd" / "panel.csv.gz")
    covered = []
    for _, rows in panel[panel.age.between(20, 80) & panel.sex.isin(sexes)].groupby("country"):
        train, test = rows[rows.year.between(1991, 2010)], rows[rows.year.between(2011, 2019)]
        band = skmort.GEEMortalityRegressor().fit(train, train[COUNTS]).predict_interval(test, exposure=test.exposure)
        covered.append((test.deaths / test.exposure).between(*band.T).mean())
    assert 0.9 <= np.mean(covered) <= 0.98


@MODELS
def test_the_thin_oldest_ages_of_a_raw_table_stay_sensible(model):
    X, _ = make_mortality(2, range(60, 111), range(1990, 2020))
    rate = 1 / (1 + np.exp(10.3 - 0.1 * X.age + 0.01 * (X.year - 1990)))
    random = np.random.default_rng(0)
    exposure = 0.5 * random.poisson(4e4 * np.exp(-np.exp((X.age - 82) / 10))) * (X.age < 110)
    y = pd.DataFrame({"deaths": random.poisson(rate * exposure), "exposure": exposure})
    assert 0 < y.exposure[X.age == 105].sum() < 100
    fitted, later = clone(model).fit(X, y), X.assign(year=X.year + 30)[X.year == 2010]
    assert typical_gap(fitted.predict(X)[X.age > 102], rate[X.age > 102]) < 0.3
    assert np.isfinite(fitted.predict_interval(later)).all()
    truth = skmort.life_table(range(60, 111), 1 / (1 + np.exp(10.8 - 0.1 * np.arange(60, 111)))).ex[0]
    assert_allclose(skmort.life_expectancy(fitted, later).life_expectancy, truth, atol=0.7)
    assert "too thin" in str(fitted.summary())


@MODELS
@pytest.mark.parametrize("folder", ["hmd-aut-1x1", "hmd-can-5x1", "hmd-grc-lifetable-5x5"])
@pytest.mark.filterwarnings("ignore:.*left out")
def test_raw_downloads_give_plausible_life_expectancies(external, model, folder):
    X, y = skmort.io.to_xy(skmort.io.read_hmd(external / "files" / folder).query("year >= 1970"))
    fitted = clone(model).fit(X, y)
    assert skmort.life_expectancy(fitted, X.assign(year=2040), age=65).life_expectancy.between(17, 28).all()
    assert 0.1 < fitted.predict(X[X.age >= 100]).min() < fitted.predict(X).max() < 3


@MODELS
def test_intervals_widen_at_ages_whose_data_end_early(model):
    kept = (X.age < 75) | (X.year < 1990)
    lost = (X.age >= 75) & (X.year > 2000)
    band = clone(model).fit(X[kept], Y[kept]).predict_interval(X[lost], exposure=Y.exposure[lost])
    assert (Y.deaths / Y.exposure)[lost].between(*band.T).mean() > 0.85


@pytest.mark.filterwarnings("ignore:.*powers of k bend")
def test_a_forecast_that_explodes_is_flagged():
    X, y = denmark((5, 40), (1990, 2012))
    with pytest.warns(UserWarning, match="implausibly fast"):
        skmort.GEEMortalityRegressor(degree=3).fit(X, y).predict(X.assign(year=2030))


@pytest.mark.parametrize(
    ("model", "ages", "years", "message"),
    [
        (skmort.AgePeriodCohortRegressor("cbd"), (0, 90), (1990, 2012), "suits ages from about 55"),
        (skmort.GEEMortalityRegressor(), (55, 90), (1974, 2012), "powers of k bend the forecast"),
        (skmort.AutoMortalityRegressor(), (55, 90), (2010, 2012), "3 years say little of a trend"),
    ],
)
def test_a_model_outside_its_limits_says_so(model, ages, years, message):
    X, y = denmark(ages, years)
    with pytest.warns(UserWarning, match=message):
        model.fit(X, y).predict(X[X.year == 2012].assign(year=2050))
