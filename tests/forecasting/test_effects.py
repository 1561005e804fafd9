"""Likelihoods, standard errors and textbook intervals of Lee-Carter and the age-period-cohort models."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.pipeline import make_pipeline

import skmort
from skmort import AgePeriodCohortRegressor, GroupedRegressor, LeeCarterRegressor
from tests.cases import COUNTS, denmark, family_model, reference
from tests.truth import regroup, single_ages

X, Y = denmark((55, 89), sex="male")
STMOMO = reference("lee_carter_inference.json")
EFFECTS = ["age_effect_", "age_response_", "period_index_", "cohort_effect_"]


def flat(model, suffix=""):
    return np.concatenate([np.ravel(getattr(model, name + suffix)) for name in EFFECTS if hasattr(model, name)])


@pytest.mark.parametrize("name", STMOMO)
def test_likelihood_and_criteria_are_stmomos(name):
    model, expected = family_model(name).fit(X, Y), STMOMO[name]
    assert_allclose(
        [model.log_likelihood_, model.aic_, model.bic_], [expected[k] for k in ("log_likelihood", "aic", "bic")]
    )
    assert model.summary().facts["BIC"] == model.bic_


@pytest.mark.parametrize("case", [own for own in reference("lee_carter_family.json") if own["converged"]])
def test_the_likelihood_is_a_perfect_fits_less_half_stmomos_deviance(case):
    X, y = denmark(case["ages"], case["years"], case["sex"])
    perfect = stats.poisson.logpmf(y.deaths, y.deaths).sum()
    model = family_model(case["model"]).fit(X, y)
    assert model.aic_ == pytest.approx(case["deviance"] - 2 * perfect + 2 * case["n_params"], rel=1e-8)


def test_the_likelihood_in_each_form_of_y():
    rate, model = Y.deaths / Y.exposure, AgePeriodCohortRegressor("cbd")
    of_counts = model.fit(X, Y).log_likelihood_
    assert model.fit(X, rate, Y.exposure).log_likelihood_ == pytest.approx(of_counts)
    assert model.fit(X, Y, np.full(len(X), 1 / len(X))).bic_ == pytest.approx(STMOMO["cbd"]["bic"])
    years = pd.get_dummies(X.year).to_numpy(float)
    plain = sm.OLS(np.log(rate), np.hstack([years, years * X[["age"]].to_numpy()])).fit()
    assert model.fit(X, rate).log_likelihood_ == pytest.approx(plain.llf)
    assert model.aic_ == pytest.approx(plain.aic + 2)  # statsmodels does not count the variance
    assert np.isnan(model.set_params(weights="relative").fit(X, rate, Y.exposure / 1000).aic_)


def test_a_named_shock_costs_parameters():
    model = LeeCarterRegressor(shock_years=[1995]).fit(X, Y)
    assert model.log_likelihood_ == pytest.approx(stats.poisson.logpmf(Y.deaths, model.predict(X) * Y.exposure).sum())
    assert 2 < model.aic_ / 2 + model.log_likelihood_ - model.n_params_ < 5


def test_standard_errors_are_those_of_gnm_and_glm():
    model, expected = LeeCarterRegressor().fit(X, Y), STMOMO["lee_carter"]["standard_errors"]
    for name, values in expected.items():
        errors = getattr(model, f"{name}_se_")
        assert errors.index.equals(getattr(model, f"{name}_").index)
        assert_allclose(errors.iloc[[0, len(errors) // 2, -1]], values, rtol=1e-5)
    errors = AgePeriodCohortRegressor("cbd").fit(X, Y).period_index_se_
    assert_allclose(errors.iloc[[0, 19, 38]], pd.DataFrame(STMOMO["cbd"]["standard_errors"]), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("apc", "counts"),
        ("m7", "counts"),
        ("plat", "weights"),
        ("lee_carter", "rates"),
        ("apc", "open"),
        ("plat", "open"),
        ("m6", "holes"),
    ],
)
def test_standard_errors_are_the_spread_of_the_estimates(name, form):
    X, y = denmark((70, 81), (1993, 2012), "male")
    if form == "open":
        rows = pd.concat(denmark((30, 99), (1993, 2012), "male"), axis=1)
        rows = rows.assign(age=np.minimum(rows.age // 5 * 5, 85)).groupby(["age", "year"], as_index=False)[COUNTS].sum()
        X, y = rows[["age", "year"]].assign(age_width=np.where(rows.age == 85, np.inf, 5)), rows[COUNTS]
    if form == "holes":
        X, y = (own[np.random.default_rng(0).random(len(y)) > 0.15] for own in (X, y))
    weights = np.where(X.year > 2002, 10, 1.0) if form == "weights" else None
    mean, random, fits = family_model(name).fit(X, y).predict(X) * y.exposure, np.random.default_rng(1), []
    for _ in range(80):
        drawn = y.assign(deaths=3 * random.poisson(mean / 3))
        fits.append(family_model(name).fit(X, drawn.deaths / drawn.exposure if form == "rates" else drawn, weights))
    ratio = np.std([flat(own) for own in fits], axis=0, ddof=1) / np.mean(
        [flat(own, "se_") for own in fits[:8]], axis=0
    )
    assert 0.9 < np.median(ratio) < 1.1 and 0.7 < ratio.min() < ratio.max() < 1.35


def test_deaths_that_lie_on_the_model_keep_their_poisson_errors():
    exact = Y.assign(deaths=AgePeriodCohortRegressor("cbd").fit(X, Y).predict(X) * Y.exposure)
    year = exact[X.year == 2000]
    design = np.vander(np.arange(-17, 18), 2, increasing=True)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T * year.deaths.to_numpy() @ design)))
    assert_allclose(AgePeriodCohortRegressor("cbd").fit(X, exact).period_index_se_.loc["male", 2000], errors, 1e-6)


def test_an_open_groups_textbook_interval_moves_as_its_forecast_does():
    X, y = regroup(single_ages(60), range(60, 86))
    model = AgePeriodCohortRegressor("cbd", intervals="random_walk").fit(X, y)
    closed, opened = np.diff(np.log(model.predict_interval(pd.DataFrame({"age": [84, 85], "year": 2040}))))[:, 0]
    assert 0.6 < opened / closed < 0.8


def test_an_age_with_two_rows_is_not_taken_for_certain():
    kept = (X.age < 89) | X.year.isin([1974, 2012])
    of_squares, of_counts = (LeeCarterRegressor(own).fit(X[kept], Y[kept]) for own in ("svd", "poisson"))
    assert of_squares.age_effect_se_.iloc[-1] == pytest.approx(of_counts.age_effect_se_.iloc[-1], rel=0.3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_bend_that_the_cohort_effect_offsets_is_not_taken_for_steps(external):
    rows = pd.read_csv(external / "hmd" / "panel.csv.gz").query("country == 'CAN' and sex == 'female'")
    rows = rows.query("55 <= age <= 89 and 1961 <= year <= 2011")
    X, later = rows[["age", "year"]], pd.DataFrame({"age": [89], "year": 2040})
    models = [LeeCarterRegressor(cohort=own, intervals="random_walk") for own in (True, False)]
    with pytest.warns(UserWarning, match="not StMoMo's"):
        models = [own.fit(X, rows[COUNTS]) for own in models]
    with_cohorts, without = (np.diff(np.log(own.predict_interval(later))).item() for own in models)
    assert with_cohorts == pytest.approx(without, rel=0.3)


def test_standard_errors_do_not_depend_on_other_populations_or_on_storing():
    both = denmark((55, 89))
    later = (both[0].year > 1980) | (both[0].sex == "male")
    model = pickle.loads(pickle.dumps(AgePeriodCohortRegressor("plat").fit(both[0][later][::-1], both[1][later][::-1])))
    alone = AgePeriodCohortRegressor("plat").fit(X, Y)
    for name in ("age_effect_", "period_index_", "cohort_effect_"):
        assert getattr(model, f"{name}se_").index.equals(getattr(model, name).index)
        assert_allclose(getattr(model, f"{name}se_").loc["male"], getattr(alone, f"{name}se_"), rtol=1e-6)
    assert_allclose(model.forecast_period_index().xs("male", level="sex"), alone.forecast_period_index(), rtol=1e-6)


def test_what_a_model_lacks_is_said():
    with pytest.raises(NotFittedError):
        _ = LeeCarterRegressor().aic_
    with pytest.raises(AttributeError, match="'cbd' has no age_effect_"):
        _ = AgePeriodCohortRegressor("cbd").fit(X, Y).age_effect_se_
    with pytest.raises(ValueError, match="Did you mean 'random_walk'"):
        LeeCarterRegressor(intervals="randomwalk").fit(X, Y)
    case = next(own for own in reference("lee_carter_family.json") if not own["converged"])
    with pytest.warns(ConvergenceWarning):
        model = LeeCarterRegressor(cohort=True).fit(*denmark(case["ages"], case["years"], case["sex"]))
    assert "aic_" in dict(inspect.getmembers(model))  # as a notebook does, which must not warn
    with pytest.warns(UserWarning, match="standard errors mean little"):
        _ = model.period_index_se_


@pytest.mark.parametrize("name", ["lee_carter", "cbd"])
def test_the_textbook_interval_is_stmomos(name):
    model, expected = family_model(name).set_params(intervals="random_walk").fit(X, Y), STMOMO[name]
    assert_allclose(
        model.forecast_period_index(20).xs(2032, level="year"), pd.DataFrame(expected["indices_in_2032"]), 1e-6
    )
    cell = pd.DataFrame({"sex": ["male"], "age": 80, "year": 2032})
    limits = model.predict_interval(cell)[0]
    assert_allclose(limits, expected["simulated_limits_age_80_in_2032"], rtol=0.005)
    for n_paths, repeats in ((20_000, 1), (99, 200)):  # which take different routes
        paths = np.vstack([model.simulate(cell, n_paths, seed) for seed in range(repeats)])
        assert_allclose(np.quantile(paths, [0.025, 0.975]), limits, rtol=0.012)
    assert np.diff(model.predict_interval(cell, exposure=1000)) > 1.3 * np.diff(limits)


def test_a_cohort_model_warns_that_its_textbook_interval_differs():
    with pytest.warns(UserWarning, match="textbook interval is not StMoMo's"):
        AgePeriodCohortRegressor("apc", intervals="random_walk_and_drift").fit(X, Y)


def test_the_error_of_the_drift_adds_its_share():
    walk, with_drift = (LeeCarterRegressor(intervals=own).fit(X, Y) for own in ("random_walk", "random_walk_and_drift"))
    later, factor = X[X.year == 2012].assign(year=2031), np.sqrt(1 + 19 / 38)
    widths = [np.diff(np.log(own.predict_interval(later))) for own in (walk, with_drift)]
    assert_allclose(widths[1], factor * widths[0])
    of_index = [
        own.forecast_period_index(19).eval("upper - lower").iloc[-1] for own in (walk, LeeCarterRegressor().fit(X, Y))
    ]
    assert of_index[1] == pytest.approx(factor * of_index[0])


@pytest.mark.parametrize("wrap", [lambda own: own, make_pipeline, lambda own: GroupedRegressor(own, "sex")])
def test_the_textbook_interval_has_no_noise_in_other_groups_either(wrap):
    model = wrap(LeeCarterRegressor(intervals="random_walk")).fit(X, Y / 50)
    group = pd.DataFrame({"sex": ["male"], "age": 60, "age_width": 5, "year": 2015})
    assert_allclose(skmort.predict_interval(model, group), skmort.predict_interval(model, group, exposure=1e15), 1e-6)


def test_the_index_goes_on_in_single_years_after_periods_and_shocks():
    X, y = regroup(single_ages(60), range(60, 86, 5), period=5)
    model = LeeCarterRegressor().fit(X[["age", "year", "year_width"]], y[COUNTS])
    index, first = model.forecast_period_index(3).forecast, X.year.max() + 5
    assert index.index.tolist() == [first, first + 1, first + 2]
    rates = model.predict(pd.DataFrame({"age": 70, "year": index.index}))
    assert_allclose(model.age_effect_[70] + model.age_response_[70] * index, np.log(rates))
    named = LeeCarterRegressor(shock_years=[2012]).fit(*denmark((55, 89), sex="male"))
    assert named.forecast_period_index(1).index.tolist() == [("male", 2013)]
