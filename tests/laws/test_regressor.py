import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from skmort import ParametricLawRegressor
from skmort.datasets import load_pakistan
from skmort.laws import Law, available_laws, compare_laws
from tests.cases import denmark

X, Y = denmark((40, 90), (2000, 2000), "male")
RATE = Y.deaths / Y.exposure
AGES = pd.DataFrame({"age": np.arange(111)})


def add_up(single, age, width):
    """The central rate of an age group, by a life table with a constant hazard in each year."""
    m = single[int(age) : int(min(age + width, 111))]
    alive = np.exp(-np.concatenate([[0], np.cumsum(m)]))
    return (alive[0] - alive[-1]) / (-np.diff(alive) / m).sum()


def makeham(x, A, B, C):
    return A * np.exp(B * x) + C


def test_gompertz_is_a_glm():
    design = sm.add_constant(X.age)
    for model, peer in (
        (
            ParametricLawRegressor().fit(X, Y),
            sm.GLM(Y.deaths * 1.0, design * 1.0, sm.families.Poisson(), exposure=Y.exposure.to_numpy()).fit(),
        ),
        (ParametricLawRegressor().fit(X, RATE), sm.OLS(np.log(RATE), design).fit()),
    ):
        level = np.exp(peer.params["const"])
        assert_allclose(model.params_, [level, peer.params["age"]], rtol=1e-6)
        assert_allclose(model.params_se_, peer.bse * [level, 1], rtol=1e-5)
        assert model.rse_ == pytest.approx(np.sqrt(((RATE - model.predict(X)) ** 2).sum() / 49))
        if model.loss_name_ == "poisson":
            assert_allclose([model.aic_, model.bic_, model.loss_], [peer.aic, peer.bic_llf, peer.deviance])
        else:
            band = np.exp(peer.get_prediction(design).conf_int())
            assert_allclose(model.predict_interval(X, kind="confidence"), band, rtol=1e-6)
            assert np.isnan(model.aic_)


def test_binomial_loss_on_q_is_a_cloglog_glm():
    y = Y.assign(exposure=np.round(Y.exposure + Y.deaths / 2))
    family = sm.families.Binomial(sm.families.links.CLogLog())
    peer = sm.GLM(np.column_stack([y.deaths, y.exposure - y.deaths]), sm.add_constant(X.age), family).fit()
    model = ParametricLawRegressor(loss="LF1", rate="q").fit(X, y)
    assert_allclose(model.predict(X), peer.fittedvalues, rtol=1e-6)
    assert_allclose([model.aic_, model.params_se_["B"]], [peer.aic, peer.bse["age"]], rtol=1e-6)


@pytest.mark.parametrize("rate", ["m", "q"])
def test_groups_give_back_the_single_ages_behind_them(rate):
    groups = load_pakistan("urban").data
    single = 0.05 * np.exp(-1.5 * AGES.age.to_numpy()) + makeham(AGES.age.to_numpy(), 5e-5, 0.095, 6e-4)
    if rate == "m":
        y = [add_up(single, *row) for row in groups.to_numpy()]
    else:
        groups = groups[:-1]
        y = [1 - np.exp(-single[int(a) : int(a + n)].sum()) for a, n in groups.to_numpy()]
    model = ParametricLawRegressor("siler", rate=rate).fit(groups, y)
    assert_allclose(model.predict(AGES), single if rate == "m" else 1 - np.exp(-single), rtol=1e-6)
    assert_allclose(model.predict(AGES.to_numpy()), model.predict(AGES))
    assert_allclose(model.predict(groups.to_numpy()), y, rtol=1e-6)


@pytest.mark.parametrize(("area", "ceiling"), [("urban", 0.17), ("rural", 0.10)])
def test_pakistan_adds_back_up_to_its_groups(area, ceiling):
    groups, y = load_pakistan(area, return_X_y=True)
    single = ParametricLawRegressor("heligman_pollard_4", "log").fit(groups, y).predict(AGES)
    errors = np.log([add_up(single, *row) for row in groups.to_numpy()] / y)[:-1]
    assert np.sqrt(np.mean(errors**2)) <= ceiling


@pytest.mark.parametrize("law", available_laws().index)
@pytest.mark.filterwarnings("ignore:.*collapses at age")
def test_every_law_gives_valid_rates_on_ages_it_does_not_suit(law):
    for X, y in (load_pakistan("rural", return_X_y=True), denmark((0, 99), (2008, 2008), "female")):
        model = ParametricLawRegressor(law, "chi2").fit(X, y)
        low, high = model.predict_interval(X).T
        assert ((low <= model.predict(X)) & (model.predict(X) > 0) & (model.predict(X) <= high)).all()


def test_age_zero_takes_the_first_years_integrated_hazard():
    age = np.arange(12.0)
    curve = np.where(age > 0, (np.maximum(age, 1) / 3e7) ** -0.7 / 1e8, 3e7**-0.3)
    own = Law(lambda x, M, sigma: (x / M) ** (M / sigma - 1) / sigma, {"M": 1e7, "sigma": 4e7})
    for law in ("weibull", own):
        assert_allclose(ParametricLawRegressor(law).fit(age[:, None], curve).params_, [3e7, 1e8], rtol=1e-5)


def test_ages_outside_the_domain_are_named():
    model = ParametricLawRegressor("wittstein").fit(*denmark((0, 95), (2000, 2000), "male"))
    with pytest.raises(ValueError, match=r"Age 140, 145 is outside the domain of the law 'wittstein'"):
        model.predict([[50], [140], [145]])


def test_zero_rates_under_a_log_loss():
    zeroed = Y.assign(deaths=Y.deaths.where(X.age != 41, 0))
    halved = Y.assign(deaths=Y.deaths.where(X.age != 41, 0.5))
    model = ParametricLawRegressor(loss="log")
    assert_allclose(model.fit(X, zeroed).params_, model.fit(X, halved).params_)
    with pytest.warns(UserWarning, match='row 1 of y will be left out. loss="poisson"'):
        dropped = model.fit(X, zeroed.deaths / zeroed.exposure).params_
    assert_allclose(dropped, model.fit(X.drop(1), RATE.drop(1)).params_)


def test_parameters_without_a_standard_error_say_why():
    blind = ParametricLawRegressor("strehler_mildvan").fit(X, Y)
    assert blind.params_se_.isna().all()
    assert "not identified" in str(blind.summary())
    assert_allclose(blind.predict_interval(X), ParametricLawRegressor().fit(X, Y).predict_interval(X), rtol=0.02)
    bounded = ParametricLawRegressor("makeham").fit(X, makeham(X.age, 3e-5, 0.1, -5e-4))
    assert bounded.params_["C"] == 0
    assert list(bounded.params_se_.isna()) == [False, False, True]
    assert "on a bound" in str(bounded.summary())


def test_bounds_widen_narrow_and_fix():
    curve = makeham(X.age, 3e-5, 0.1, -5e-4)
    free = ParametricLawRegressor("makeham", bounds={"C": (-1, None)}, init={"C": -1e-4}).fit(X, curve)
    assert_allclose(free.params_, [3e-5, 0.1, -5e-4], rtol=1e-6)
    assert ParametricLawRegressor(bounds={"B": (0, 0.05)}).fit(X, Y).params_["B"] == pytest.approx(0.05)
    fixed = ParametricLawRegressor(bounds={"B": (0.12, 0.12)}).fit(X, Y)
    assert fixed.params_["A"] == pytest.approx(Y.deaths.sum() / (Y.exposure @ np.exp(0.12 * X.age)))


def test_a_users_law_matches_the_built_in_one_from_a_poor_start():
    own = ParametricLawRegressor(Law(makeham, {"A": 0.01, "B": 0.02, "C": 0.01})).fit(X, Y)
    built_in = ParametricLawRegressor("makeham").fit(X, Y)
    assert_allclose(own.params_, built_in.params_, rtol=1e-4)
    assert_allclose(own.params_se_, built_in.params_se_, rtol=1e-4)
    assert_allclose(pickle.loads(pickle.dumps(own)).predict(X), own.predict(X))


def test_intervals_cover():
    random, truth = np.random.default_rng(0), makeham(X.age.to_numpy(), 3e-5, 0.1, 8e-4)
    covered = []
    for _ in range(150):
        deaths, later = random.poisson(truth * Y.exposure, (2, len(truth)))
        model = ParametricLawRegressor("makeham").fit(X, Y.assign(deaths=deaths))
        pairs = (("confidence", truth), ("prediction", later / Y.exposure))
        bands = [(model.predict_interval(X, 0.9, kind=kind), value) for kind, value in pairs]
        covered.append([np.mean((band[:, 0] <= value) & (value <= band[:, 1])) for band, value in bands])
    assert_allclose(np.mean(covered, axis=0), 0.9, atol=0.035)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"law": "gomperts"}, "Did you mean 'gompertz'"),
        ({"loss": "lf2"}, "Did you mean 'LF2'"),
        ({"init": {"Z": 1}}, "init='Z'"),
        ({"init": [1]}, "one value for each of A, B"),
        ({"bounds": {"B": (2, 1)}}, "bounds of B"),
        ({"law": Law(lambda x, A: A * (60 - x), {"A": 1e-3})}, "Age 60, 61"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        ParametricLawRegressor(**settings).fit(X, Y)


def test_compare_laws_ranks_and_survives_a_failure():
    groups, y = load_pakistan("rural", return_X_y=True)
    broken = Law(lambda x, A: -A * x, {"A": 1.0}, name="broken")
    table = compare_laws(groups, y, [broken, "gompertz", "siler"], n_jobs=2)
    assert list(table.index) == ["siler", "gompertz", "broken"]
    assert "outside the domain" in table.error["broken"]
    rse = [ParametricLawRegressor("siler", loss).fit(groups, y).rse_ for loss in ("LF1", "LF2", "LF3")]
    assert_allclose(
        table.loc["siler", ["rse_binomial", "rse_log", "rse_chi2", "rse_spread"]].astype(float),
        [*rse, np.std(rse, ddof=1)],
    )
    assert table.log_error["siler"] == pytest.approx(np.sqrt(ParametricLawRegressor("siler").fit(groups, y).loss_ / 13))


def test_compare_laws_sees_a_pattern_in_the_residuals():
    rate = makeham(X.age, 3e-5, 0.1, 3e-3) * np.exp(np.random.default_rng(1).normal(0, 0.03, len(X)))
    table = compare_laws(X, rate, ["gompertz", "makeham"], ["log"])
    assert table.independence_p["gompertz"] < 1e-6
    assert table.loc["makeham", ["independence_p", "normality_p"]].min() > 0.05
    with pytest.raises(ValueError, match=r"Every fit failed.*NaN"):
        compare_laws(X, rate.where(X.age > 40))


def test_compare_laws_ranks_counts_by_aic_so_that_no_tiny_cell_decides():
    exposure = Y.exposure.where(X.age < 90, 0.03)
    deaths = np.random.default_rng(0).poisson(makeham(X.age, 3e-5, 0.1, 1e-3) * exposure) + (X.age == 90)
    y = pd.DataFrame({"deaths": deaths, "exposure": exposure})
    table = compare_laws(X, y, ["weibull", "gompertz", "makeham", "perks"])
    own = ParametricLawRegressor("makeham").fit(X, y)
    assert table.index[0] == "makeham"
    assert table.aic.is_monotonic_increasing
    assert list(table.loc["makeham", ["deviance", "aic"]]) == [own.loss_, own.aic_]
    assert "aic" not in compare_laws(X, RATE, "gompertz")


def test_a_curve_that_falls_where_no_row_can_object_is_flagged():
    age = np.arange(86.0)
    curve = 0.01 * np.exp(-age) + 0.1 * np.exp(-0.02 * (age - 82) ** 2 / 2) + 1e-4 * np.exp(0.06 * age)
    model = ParametricLawRegressor("thiele").fit(age[:, None], curve)
    assert_allclose(model.predict(age[:, None]), curve, rtol=1e-5)
    with pytest.warns(UserWarning, match="falls with age, at 88, 89"):
        model.predict(AGES)


@pytest.mark.parametrize("loss", ["squared", "absolute"])
def test_errors_under_an_unweighted_loss_allow_for_unequal_noise(loss):
    random, truth = np.random.default_rng(0), makeham(X.age.to_numpy(), 3e-5, 0.1, 8e-4)
    fits = [ParametricLawRegressor(loss=loss).fit(X, truth * random.lognormal(0, 0.05, len(X))) for _ in range(60)]
    spread = np.std([fit.params_["B"] for fit in fits])
    assert np.mean([fit.params_se_["B"] for fit in fits]) == pytest.approx(spread, rel=0.35)
