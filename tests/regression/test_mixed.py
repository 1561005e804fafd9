"""Random intercepts and formulas for the dispersion."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

import skmort
from skmort import BetaBinomialRegressor, LogLinearRegressor
from skmort._linear import newton
from skmort._linear.families import BETA_BINOMIAL, NEGATIVE_BINOMIAL
from skmort._linear.links import LINKS, log_link
from skmort._linear.objective import Objective
from tests.cases import denmark
from tests.truth import regroup

MODELS = {
    "poisson": LogLinearRegressor("x + urban", random="area"),
    "negative_binomial": LogLinearRegressor("x + urban", family="negative_binomial", dispersion="x", random="area"),
    "binomial": BetaBinomialRegressor(theta=0, formula="x + urban", random="area"),
    "beta": BetaBinomialRegressor(formula="x + urban", random="area"),
}


def areas(seed, n_areas=40, n_rows=8, spread=0.3, size=np.inf, lives=3000):
    """With each row's mean rate. Half the areas are urban, and have 1.2 times the rate."""
    random, area = np.random.default_rng(seed), np.repeat(np.arange(n_areas), n_rows)
    X = pd.DataFrame({"area": area, "urban": area % 2, "x": random.uniform(-1, 1, len(area))})
    mean = 0.01 * 1.2**X.urban * np.exp(0.4 * X.x + spread * random.normal(size=n_areas)[area])
    risk = mean if size == np.inf else mean * random.gamma(size, 1 / size, len(area))
    exposure = random.integers(lives // 3, 2 * lives, len(area))
    return X, pd.DataFrame({"deaths": random.poisson(exposure * risk), "exposure": exposure}), mean


@pytest.fixture(params=MODELS)
def case(request):
    return clone(MODELS[request.param]), *areas(
        0, size=30 if request.param in ("beta", "negative_binomial") else np.inf
    )


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([(NEGATIVE_BINOMIAL, log_link), (BETA_BINOMIAL, LINKS["cloglog"])]))
def test_the_derivatives_are_those_of_the_likelihood(seed, kind):
    X, y, _ = areas(seed, 6, 3, lives=300)
    random, design = np.random.default_rng(seed), np.column_stack([np.ones(len(X)), X.x])
    counts = y.deaths.to_numpy(float), y.exposure.to_numpy(float), random.uniform(0.5, 2, len(X))
    data = newton.Counts(design, *counts, kind[1], design, X.area.to_numpy())
    objective, point = Objective(kind[0], data), np.array([-4.5, 0.3, -0.5, -4, 0.5]) + random.normal(0, 0.3, 5)
    gradient, information = objective.derivatives(data, point)
    steps = 1e-4 * np.eye(5)
    by_value = [(objective.value(data, point + own) - objective.value(data, point - own)) / 2e-4 for own in steps]
    by_gradient = [
        objective.derivatives(data, point - own)[0] - objective.derivatives(data, point + own)[0] for own in steps
    ]
    assert_allclose(gradient, by_value, atol=1e-5)
    assert_allclose(information, np.array(by_gradient) / 2e-4, atol=2e-4)


def test_row_order_labels_weights_and_chunks_change_nothing(case, monkeypatch):
    model, X, y, _ = case
    weight = 1 + X.index.to_numpy() % 2
    expected = clone(model).fit(X, y, weight)
    rows = np.random.default_rng(0).permutation(X.index.repeat(weight))
    named = X.assign(area="area " + X.area.astype(str))
    monkeypatch.setattr(newton, "_CHUNK", 100)
    model.fit(named.loc[rows], y.loc[rows])
    assert model.log_likelihood_ == pytest.approx(expected.log_likelihood_, rel=1e-10)
    assert_allclose(model.predict_interval(named, exposure=1e4), expected.predict_interval(X, exposure=1e4), rtol=1e-6)
    assert model.random_effects_["area 12"] == pytest.approx(expected.random_effects_[12])
    assert expected.random_effects_.index.tolist() == list(range(40))


def test_a_new_group_gets_the_populations_rate_and_the_spread(case):
    model, X, y, _ = case
    model.fit(X, y)
    asked = pd.DataFrame({"area": [3, 100, 100, 101], "x": 0.0, "urban": 0})
    assert model.predict(asked)[1] == pytest.approx(model._link()(np.array([model.intercept_])).value[0])
    errors = np.diff(np.log(model.predict_interval(asked, kind="confidence")))[:, 0] / 3.92
    assert errors[0] < errors[1] / 2 and errors[1] == pytest.approx(1.1 * model.random_sd_, rel=0.05)
    assert_allclose(model.predict_interval(asked[1:2]), model.predict_interval(asked)[1:2])
    paths = model.simulate(asked, 4000, random_state=0)
    assert_allclose(np.quantile(paths, [0.1, 0.9], axis=0).T, model.predict_interval(asked, 0.8, 1e9), rtol=0.04)
    together = np.corrcoef(np.log(paths.T))
    assert together[1, 2] > 0.6 and abs(together[1, 3]) < 0.12


def test_limits_cover_seen_groups_new_groups_and_a_ratio_between_few():
    hits = []
    for seed in range(300):
        X, y, mean = areas(seed, 24, 3)
        model = LogLinearRegressor(random="area").fit(X[:36], y[:36])
        is_covered = mean.between(*model.predict_interval(X, kind="confidence").T)
        ratio = model.ratios().loc["urban"]
        hits.append([is_covered[:36].mean(), is_covered[36:].mean(), ratio.lower < 1.2 < ratio.upper])
    assert_allclose(np.mean(hits, axis=0), 0.95, atol=0.025)


@pytest.mark.parametrize("name", MODELS)
def test_groups_and_dispersions_that_are_not_there_end_at_zero(name):
    X, y, mean = areas(0, spread=0, lives=300_000)
    y = y.assign(deaths=np.round(mean * y.exposure))
    model = clone(MODELS[name]).fit(X, y)
    plain = clone(model).set_params(random=None, dispersion=None).fit(X, y)
    assert model.converged_ and model.random_sd_ == 0 and not model.random_effects_.any()
    assert_allclose([model.coef_, model.coef_se_], [plain.coef_, plain.coef_se_], rtol=1e-6)
    assert "bound of 0" in str(model.summary())


def test_each_row_has_the_dispersion_of_its_formula():
    X, y, _ = areas(1, 100, spread=0, size=10)
    calm = areas(1, 100, spread=0, size=200)[1]
    X, y = pd.concat([X.assign(kind="wild"), X.assign(kind="calm")], ignore_index=True), pd.concat([y, calm])
    for model in (LogLinearRegressor(family="negative_binomial"), BetaBinomialRegressor()):
        joint = clone(model).set_params(formula="kind * x", dispersion="kind").fit(X, y)
        for rows in (slice(800), slice(800, None)):
            own, apart = (X[rows], y[rows]), clone(model).set_params(formula="x").fit(X[rows], y[rows])
            for method in ("log_probability", "pearson_residuals", "posterior_rate"):
                assert_allclose(getattr(joint, method)(*own), getattr(apart, method)(*own), rtol=1e-5, atol=1e-6)
            assert_allclose(*(fit.predict_interval(own[0], exposure=1e6) for fit in (joint, apart)), rtol=1e-3)
            assert_allclose(*(fit.simulate(own[0][:9], 2000, 0).std(axis=0) for fit in (joint, apart)), rtol=0.1)


def test_the_profile_of_theta_allows_for_the_groups():
    X, y, _ = areas(0, size=30)
    model = clone(MODELS["beta"]).fit(X, y)
    for limit in model.theta_interval():
        at_limit = clone(model).set_params(theta=limit).fit(X, y)
        assert 2 * (model.log_likelihood_ - at_limit.log_likelihood_) == pytest.approx(3.841459, rel=1e-5)


def test_random_years_give_each_year_its_life_expectancy():
    X, y = denmark((60, 99), (1990, 2012), "male")
    model = LogLinearRegressor("cr(age, df=4) + year", family="negative_binomial", random="year").fit(X, y)
    asked = X[X.age == 65]
    crude = skmort.life_expectancy(skmort.TableRegressor().fit(X, y), asked).life_expectancy
    assert_allclose(skmort.life_expectancy(model, asked).life_expectancy, crude, rtol=0.02)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LogLinearRegressor(random="region"), "no column 'region'"),
        (LogLinearRegressor("C(area)", random="area"), "both `random` and a category"),
        (LogLinearRegressor(family="quasi", random="area"), "needs a likelihood"),
        (LogLinearRegressor(dispersion="x"), "needs family='negative_binomial'"),
        (BetaBinomialRegressor("moments", random="area"), "need method='ml'"),
        (BetaBinomialRegressor(theta=0.1, dispersion="x"), "not both"),
        (BetaBinomialRegressor(dispersion="xx"), "The dispersion names 'xx'"),
    ],
)
def test_bad_settings_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*areas(0)[:2])


def test_very_few_groups_get_a_warning():
    with pytest.warns(UserWarning, match="2 groups hardly tell"):
        LogLinearRegressor("x", random="urban").fit(*areas(0)[:2])


@pytest.mark.parametrize("seed", range(4))
def test_a_few_large_groups_that_agree_do_not_hide_the_spread_of_many_small_ones(seed):
    random, exposure = np.random.default_rng(seed), np.repeat([1e6, 300], [3, 60])
    deaths = random.poisson(0.01 * exposure * random.lognormal(0, 0.6 * (exposure < 1e6)))
    X, y = pd.DataFrame({"area": range(63), "z": np.arange(63) % 2}), np.column_stack([deaths, exposure])
    scores = np.linspace(-6, 6, 20_001)[:, None]
    chances = stats.poisson.pmf(deaths, 0.01 * exposure * np.exp(0.6 * scores)) * stats.norm.pdf(scores)
    at_the_truth = np.log(chances.sum(axis=0) * 12 / 20_000).sum()
    assert LogLinearRegressor("1", random="area").fit(X, y).log_likelihood_ > at_the_truth - 0.3
    constant, varying = (LogLinearRegressor("1", None, "negative_binomial", own).fit(X, y) for own in (None, "z"))
    assert varying.log_likelihood_ >= constant.log_likelihood_


def test_a_dispersion_that_the_rows_cannot_tell_gets_a_warning():
    X, y, _ = areas(0, 60, 1)
    with pytest.warns(UserWarning, match="Most groups have one row.*family='poisson'"):
        LogLinearRegressor("x", family="negative_binomial", random="area").fit(X, y)
    with pytest.warns(UserWarning, match="rests on only 3 of them"):
        BetaBinomialRegressor(formula="x", dispersion="I(area < 3)").fit(X, y)


def test_a_dispersion_that_vanishes_in_one_level_leaves_the_mean_one_finite():
    X, y, mean = areas(0, 100, spread=0, size=5)
    y = y.assign(deaths=y.deaths.where(X.urban == 1, np.round(mean * y.exposure)))
    model = LogLinearRegressor("x + urban", family="negative_binomial", dispersion="urban").fit(X, y)
    assert model.size_ == pytest.approx(10, rel=0.2) and "no dispersion at all" in str(model.summary())


def test_a_group_that_is_only_spelt_otherwise_is_queried():
    X, y = areas(0)[:2]
    model = clone(MODELS["poisson"]).fit(X, y)
    with pytest.warns(UserWarning, match="'001' was not seen in fit.* If it is '1'"):
        model.predict(X[X.area == 1].assign(area="001"))


def in_labels(X, column):
    start, width = X[column], X[f"{column}_width"]
    labels = [f"{a}+" if n == np.inf else f"{a}-{a + n - 1:.0f}" for a, n in zip(start, width, strict=True)]
    return X.assign(**{column: labels}).drop(columns=f"{column}_width")


@pytest.mark.parametrize("form", ["widths", "labels", "unstated"])
@pytest.mark.parametrize("kind", ["poisson", "standard", "binomial"])
def test_random_ages_give_the_annuities_of_fixed_ones(kind, form):
    X, y = regroup(pd.concat(denmark((50, 99), (2010, 2012), "male"), axis=1), range(50, 91, 5))
    X = {"widths": X, "labels": in_labels(X, "age"), "unstated": X.drop(columns="age_width")}[form]
    standard = pd.Series(3e-3 * 1.11 ** np.arange(50), range(50, 100)) if kind == "standard" else None
    model = BetaBinomialRegressor(theta=0, rate="m") if kind == "binomial" else LogLinearRegressor(standard=standard)
    if (kind, form) == ("standard", "unstated"):  # as for expected deaths, the standard's own groups come first
        with pytest.warns(UserWarning, match="taken as single years"):
            model.set_params(formula="1", random="age").fit(X, y)
        return
    members = pd.DataFrame({"age": [62, 65, 85]})
    fixed = skmort.annuity(clone(model).set_params(formula="C(age)").fit(X, y), members, 0.03).annuity
    model.set_params(formula="1", random="age").fit(X, y)
    assert_allclose(skmort.annuity(model, members, 0.03).annuity, fixed, rtol=3e-3)


@pytest.mark.parametrize("has_labels", [False, True])
def test_a_year_gets_the_random_intercept_of_its_period(has_labels):
    X, y = regroup(pd.concat(denmark((60, 69), (1975, 2009), "male"), axis=1), range(60, 70), end=70, period=5)
    X = in_labels(X, "year") if has_labels else X
    model = LogLinearRegressor("age", family="negative_binomial", random="year").fit(X, y)
    asked = pd.DataFrame({"age": 65, "year": [2005, 2007, 2009, 2010]})
    last = model.random_effects_.iloc[-1]
    assert_allclose(np.log(model.predict(asked)) - model.intercept_ - 65 * model.coef_, [last] * 3 + [0], atol=1e-9)
    assert last < -0.2
    assert np.corrcoef(model.simulate(asked, 500, random_state=0).T)[0, 3] < 0.3


def test_an_age_that_only_a_random_intercept_would_tell_is_not_made_up():
    X, y = denmark((60, 89), (2012, 2012), "male")
    with pytest.warns(UserWarning, match="age 40 was not seen in fit, so it gets the rate of the median age"):
        LogLinearRegressor("1", random="age").fit(X, y).predict(X[:1].assign(age=40))
    labels = ["60-64", "60-69", "70-74", "75-79", "80-84", "85-89"]
    with pytest.raises(ValueError, match="overlap"):
        LogLinearRegressor("1", random="age").fit(X.assign(age=labels * 5), y)


@pytest.mark.parametrize("formula", ["age + year", None])
def test_a_random_column_that_follows_the_age_is_not_held_still_for_life(formula):
    X, y = denmark((60, 89), (2008, 2012), "male")
    X, model = X[["age", "year"]], LogLinearRegressor(formula, random="group")
    for group in (X.year - X.age, (X.age // 5).astype(str)):
        with pytest.raises(ValueError, match=r"follows from them \(group\)"):
            skmort.annuity(model.fit(X.assign(group=group), y), X.assign(group=group)[:1], 0.03, kind="period")
    scattered = X.assign(agency=np.random.default_rng(0).integers(0, 40, len(X)))
    scattered, y = pd.concat([scattered, scattered.assign(agency=scattered.agency + 40)]), pd.concat([y, y])
    plain = skmort.annuity(LogLinearRegressor("age + year").fit(X, y[: len(X)]), X[:1], 0.03, kind="period")
    mixed = skmort.annuity(model.set_params(random="agency").fit(scattered, y), scattered[:1], 0.03, kind="period")
    assert_allclose(mixed.annuity, plain.annuity, rtol=0.03)


def test_paths_of_a_well_known_group_do_not_share_the_doubt_of_the_population():
    X, y, _ = areas(0, 6, lives=300_000)
    model = LogLinearRegressor("x", random="area").fit(X, y)
    spread = np.log(model.simulate(X[:1], 4000, random_state=0)).std()
    assert spread == pytest.approx(
        np.diff(np.log(model.predict_interval(X[:1], kind="confidence"))).item() / 3.92, 0.05
    )
    assert spread < model.intercept_se_ / 5
    assert model.aic_ == pytest.approx(2 * 3 - 2 * model.log_likelihood_)
