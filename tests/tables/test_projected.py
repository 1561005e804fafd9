"""A base, times improvements, times a multiplier."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import skmort
from skmort import LeeCarterRegressor, ProjectedRegressor, TableRegressor, annuity, life_expectancy
from skmort._door.predict import predict
from skmort.experience import actual_vs_expected
from skmort.io import read_table, to_xy
from skmort.model_selection import YearSplit, backtest
from tests.cases import danish_q, denmark, external_reference, reference
from tests.door.trial import ESTIMATORS, SEXES, attempt, in_a_pipeline, training_data
from tests.door.trial import rate as true_rate
from tests.truth import regroup

Q = TableRegressor("q")
DATA = denmark((55, 98), (1990, 2012))
LATEST = denmark((55, 98), (2012, 2012))
MEMBERS = pd.DataFrame({"sex": ["female", "male"], "age": [65, 80], "year": 2026})
AGES = np.arange(100)
SCALE = pd.DataFrame([(age, year, (year - 2014) / 100 + age / 1e4) for age in AGES for year in range(2011, 2017)])
SCALE.columns = ["age", "year", "improvement"]


@pytest.fixture(scope="module")
def forecaster():
    return LeeCarterRegressor().fit(*DATA)


def test_a_flat_improvement_as_in_mortality_tables():
    model = ProjectedRegressor(Q, 0.015, 2012).fit(*danish_q())
    peer = pd.DataFrame(reference("improvement.json")["values"]["flat"])
    X = peer[["sex", "age", "year"]]
    assert_allclose(model.predict(X), peer.q, rtol=1e-8)
    assert_allclose(annuity(model, X, 0.04).annuity, peer.annuity_due, rtol=1e-8)
    assert_allclose(life_expectancy(model, X, kind="cohort").life_expectancy[::-1], peer.life_expectancy, rtol=1e-8)


def test_pri_2012_with_scale_mp_as_in_mortality_tables(external):
    peer, folder = external_reference(external, "improvement.json")["values"], external / "soa"
    base = to_xy(read_table(folder / "t3533.xml", folder / "t3534.xml"), target="qx")
    model = ProjectedRegressor(Q, read_table(folder / "t3609.xml", folder / "t3610.xml"), 2012).fit(*base)
    for own in peer["q"]:
        X = pd.DataFrame({"sex": own["sex"], "age": own["ages"], "year": own["year"]})
        assert_allclose(model.predict(X), own["q"], rtol=1e-8)

    cohorts = pd.DataFrame(peer["cohort"]).sort_values(["sex", "age"])
    X = cohorts[["sex", "age", "year"]]
    ours = {
        "annuity_due": annuity(model, X, 0.04).annuity,
        "annuity_due_monthly": annuity(model, X, 0.04, frequency=12).annuity,
        "period_annuity_due": annuity(model, X, 0.04, kind="period").annuity,
        "life_expectancy": life_expectancy(model, X, X.age, kind="cohort").life_expectancy,
    }
    for factor in (0.8, 1.5):
        stressed = clone(model).set_params(multiplier=factor).fit(*base)
        ours[f"annuity_due_q_times_{factor}"] = annuity(stressed, X, 0.04).annuity
    assert_allclose(np.column_stack(list(ours.values())), cohorts[list(ours)], rtol=1e-8)
    man = pd.DataFrame({"sex": ["male"], "age": 65, "year": 2026})
    pension = annuity(model, man, 0.04, spouse=man.assign(sex="female", age=62)).annuity[0]
    assert pension == pytest.approx(peer["pension_50_male65_female62_2026"], rel=1e-8)


def test_scale_g2_has_tapered_off_before_the_table_ends(external):
    X, q = to_xy(read_table(external / "soa" / "t3534.xml"), target="qx")
    model = ProjectedRegressor(Q, read_table(external / "soa" / "t2583.xml"), 2012).fit(X, q)
    change = pd.Series(model.predict(X.assign(year=2022)) / q.to_numpy(), X.age)
    assert_allclose(change[[65, 100, 110]], [0.985**10, 0.998**10, 1])


@pytest.mark.parametrize(
    "scale",
    [
        SCALE,
        SCALE[::-1].rename(columns={"improvement": "rate", "age": "Age"}),
        SCALE.set_index(["age", "year"]).improvement,
        SCALE.pivot(index="age", columns="year", values="improvement").rename(columns={2016: "2016+"}),
        SCALE.pivot(index="age", columns="year", values="improvement"),
        SCALE.pivot(index="age", columns="year", values="improvement").rename(columns=str).reset_index(),
        pd.concat([SCALE.assign(sex="male"), SCALE.assign(sex="female", improvement=0.01)]),
    ],
)
def test_a_scale_by_year_in_any_layout(scale):
    model = ProjectedRegressor(Q, scale, 2012).fit(*danish_q())
    X = pd.DataFrame({"sex": "male", "age": 50, "year": [2010, 2011, 2012, 2013, 2013.5, 2018]})
    steps = 1 - np.array([-0.025, -0.015, -0.005, 0.005, 0.015, 0.025])  # into 2011, ..., 2016
    by_hand = [1 / steps[:2].prod(), 1 / steps[1], 1, steps[2], steps[2] * steps[3] ** 0.5]
    assert_allclose(model.predict(X) / model.base_.predict(X), [*by_hand, steps[2:].prod() * steps[-1] ** 2])


def test_a_q_of_one_stays_and_none_exceeds_it():
    X, q = pd.DataFrame({"age": range(95, 100)}), [0.2, 0.3, 0.4, 0.5, 1]
    later = X.assign(year=2030)
    assert ProjectedRegressor(Q, 0.02, 2012, 0.5).fit(X, q).predict(later)[-1] == 1
    loaded = ProjectedRegressor(Q, multiplier=3).fit(X, q)
    assert_allclose(loaded.predict(X), [0.6, 0.9, 1, 1, 1])
    assert_allclose(annuity(loaded, X[:3], 0).annuity, [1.44, 1.1, 1])


@pytest.mark.parametrize("is_piped", [False, True], ids=["bare", "piped"])
@pytest.mark.parametrize("name", [name for name in ESTIMATORS if "projected" not in name])
def test_any_base_is_kept_whole_or_held_at_the_base_year(name, is_piped):
    bare = ESTIMATORS[name]
    X, y, _ = training_data(bare, "five")
    members = pd.DataFrame({"sex": ["female", "male"], "age": [62, 77], "year": 2017})
    if hasattr(bare, "link") and not is_piped:
        X, members = (own.assign(sex=1 * (own.sex == "male")) for own in (X, members))
    base = attempt(clone(in_a_pipeline(bare) if is_piped else bare).fit, X, y)[0]
    same = attempt(ProjectedRegressor(FrozenEstimator(base)).fit, X, y)[0]
    improved = attempt(ProjectedRegressor(FrozenEstimator(base), 0.02, 2017, 0.9).fit, X, y)[0]

    def value(model):
        return attempt(annuity, model, members, 0.03, kind="period")[0].annuity

    assert_allclose(value(same), value(base), rtol=1e-9)
    if base.predict(X).max() < 1:
        rows = X[X.year == 2017]
        later, now = attempt(improved.predict, rows.assign(year=2027))[0], attempt(predict, base, rows)[0]
        assert_allclose(later, 0.9 * 0.98**10 * now)
    cohort = attempt(annuity, improved, members, 0.03)[0].annuity
    assert (1.03 * value(base) < cohort).all() and (cohort < 1.15 * value(base)).all()


@pytest.mark.parametrize("starts", [range(55, 99), range(55, 91, 5)], ids=["single", "five"])
@pytest.mark.parametrize("rate", ["m", "q"])
def test_a_forecasters_own_table_and_improvements_give_it_back(starts, rate):
    X, y = regroup(pd.concat(DATA, axis=1), starts, end=99 if len(starts) > 10 else np.inf)
    forecaster, cells = LeeCarterRegressor().fit(X, y), X[X.year == 2012]
    base = forecaster.predict(cells)
    if rate == "q":
        base = skmort.predict_life_table(forecaster, cells).query("age < 99").qx
    model = ProjectedRegressor(TableRegressor(rate), forecaster).fit(cells, base)
    terms = {"level": 0.9, "n_paths": 500, "random_state": 0}
    ours, its = (annuity(own, MEMBERS, 0.03, **terms) for own in (model, forecaster))
    assert_allclose(ours.annuity, its.annuity, rtol=0.01 if rate == "q" and len(starts) < 10 else 1e-9)
    assert_allclose(ours.upper - ours.lower, its.upper - its.lower, rtol=0.2)


def test_limits_hold_the_errors_of_the_base_and_of_the_forecast(forecaster):
    small = LATEST[1] / 20
    model = ProjectedRegressor(skmort.GroupedRegressor(skmort.ParametricLawRegressor()), forecaster, multiplier=0.8)
    model.fit(LATEST[0], small)
    X = pd.concat([MEMBERS.assign(year=year) for year in (2012, 2020, 2050)])
    limits = model.predict_interval(X, 0.9, 1e12)
    assert_allclose(limits.T, np.quantile(model.simulate(X, 4000, 0), [0.05, 0.95], axis=0), rtol=0.06)
    assert_allclose(limits[:2], 0.8 * model.base_.predict_interval(X[:2], 0.9, 0.8e12))
    assert_allclose(model.predict_interval(X[3:4], 0.9, 1e12), limits[3:4])
    assert (np.diff(model.predict_interval(X, 0.9, kind="confidence")) <= np.diff(limits) + 1e-9).all()


def test_noise_is_that_of_the_projected_deaths():
    X = pd.DataFrame({"age": [60, 61, 62]})
    model = ProjectedRegressor(TableRegressor(), 0.1, 2000, 0.5).fit(X, [0.01, 0.02, 0.03])
    direct = TableRegressor().fit(X, model.predict(X.assign(year=2010)))
    assert_allclose(model.predict_interval(X.assign(year=2010), exposure=1e4), direct.predict_interval(X, exposure=1e4))


def test_a_forecaster_can_be_stressed(forecaster):
    stressed = ProjectedRegressor(LeeCarterRegressor(), multiplier=0.8).fit(*DATA)
    assert_allclose(stressed.predict(MEMBERS), 0.8 * forecaster.predict(MEMBERS))
    assert_allclose(stressed.predict_interval(MEMBERS), 0.8 * forecaster.predict_interval(MEMBERS))
    with pytest.raises(ValueError, match="trend of its own"):
        stressed.set_params(improvement=0.01).fit(*DATA)


def test_the_base_year_is_that_of_the_data():
    by_year = ProjectedRegressor(TableRegressor(), 0.01).fit(*DATA)
    assert by_year.base_year_ == 2012
    assert_allclose(by_year.predict(DATA[0]), DATA[1].deaths / DATA[1].exposure)
    pooled = ProjectedRegressor(skmort.ParametricLawRegressor(), 0.01).fit(*DATA)
    assert pooled.base_year_ == pytest.approx(np.average(DATA[0].year, weights=DATA[1].deaths))
    with pytest.warns(UserWarning, match="rates of about 2001, but they are taken for those of 2012"):
        pooled.set_params(base_year=2012).fit(*DATA)


def test_wrappers_hand_on_a_year_that_the_fit_did_not_have():
    model = ProjectedRegressor(Q, 0.015, 2012).fit(*danish_q())
    expected = annuity(model, MEMBERS, 0.03)
    everything = [(np.arange(200), np.arange(200))]
    search = GridSearchCV(clone(model), {"multiplier": [1]}, cv=everything).fit(*danish_q())
    nested = ProjectedRegressor(FrozenEstimator(model)).fit(*danish_q())
    grouped = skmort.GroupedRegressor(clone(model)).fit(*danish_q())
    for wrapped in (search, FrozenEstimator(model), make_pipeline(model), nested, grouped):
        assert_allclose(annuity(wrapped, MEMBERS, 0.03), expected)
    hiding = make_pipeline(FunctionTransformer(lambda X: X[["sex", "age"]]), clone(model)).fit(*danish_q())
    with pytest.warns(UserWarning) as raised:
        annuity(hiding, MEMBERS, 0.03)
    assert any("keeps the year from its estimator" in str(own.message) for own in raised)


def test_results_without_a_year_say_that_nothing_improves():
    model, X = ProjectedRegressor(Q, 0.015, 2012).fit(*danish_q()), MEMBERS.drop(columns="year")
    y = pd.DataFrame({"deaths": [5, 9], "lives": 300})
    for ask in (
        lambda: annuity(model, X, 0),
        lambda: life_expectancy(model, X),
        lambda: actual_vs_expected(model, X, y),
    ):
        with pytest.warns(UserWarning, match="those of 2012, without any improvement"):
            ask()


def test_it_serves_as_a_standard():
    standard = ProjectedRegressor(Q, 0.015, 2012).fit(*danish_q())
    X = denmark((60, 89), (2012, 2012))[0].assign(year=2020)
    q = standard.predict(X)
    y = pd.DataFrame({"deaths": 0.7 * 1e4 * q / (1 - q / 2), "exposure": 1e4})
    scheme = skmort.LogLinearRegressor("sex", standard).fit(X, y)
    stressed = clone(standard).set_params(multiplier=0.7).fit(*danish_q())
    assert_allclose(*(annuity(own, MEMBERS[:1], 0.03, term=30) for own in (scheme, stressed)), rtol=0.002)


@pytest.mark.parametrize("rate", ["m", "q"])
@pytest.mark.parametrize("shape", ["85+", "five", "five unstated"])
@pytest.mark.parametrize("settings", [{"multiplier": 0.7}, {"improvement": pd.Series(0.07 - np.arange(111) / 1600)}])
def test_groups_are_improved_as_their_single_ages_are(settings, shape, rate):
    """An open group's own rate must not be scaled, as lower rates make its people older."""
    X, y, _ = training_data(TableRegressor(rate), shape)
    ages = pd.DataFrame([(sex, age) for sex in SEXES for age in range(50, 111)], columns=["sex", "age"])
    truth = np.array([true_rate(sex, age, 2019) for sex, age in ages.to_numpy()])
    truth = truth if rate == "m" else -np.expm1(-truth)
    members = MEMBERS.assign(year=2040 if "improvement" in settings else 2019)

    def gains(X, y):
        models = [FrozenEstimator(ProjectedRegressor(TableRegressor(rate), **own).fit(X, y)) for own in (settings, {})]
        rows = [members, MEMBERS.assign(year=2019)]
        values = [annuity(*own, 0.03).annuity for own in zip(models, rows, strict=True)]
        expectancies = [life_expectancy(*own).life_expectancy for own in zip(models, rows, strict=True)]
        return np.divide(*values), np.divide(*expectancies)

    assert_allclose(gains(X[X.year == 2019], y[X.year == 2019]), gains(ages.assign(year=2019), truth), rtol=0.015)


@pytest.mark.parametrize("base", [skmort.ParametricLawRegressor(), TableRegressor(), Q])
def test_a_scale_reaches_the_ages_that_close_the_base(base):
    X, y = denmark((60, 83), (2012, 2012), "male")
    X, y = X.assign(age_width=1), y.deaths / y.exposure
    scale = pd.Series(np.interp(np.arange(111), [80, 100], [0.015, 0]))
    model = ProjectedRegressor(base, scale, multiplier=0.9).fit(X, y)
    whole = skmort.predict_life_table(model.base_, X)
    rates = whole.qx.where(whole.age < 110, whole.mx / (1 + whole.mx / 2)) if base is Q else whole.mx
    closed = clone(model).set_params(base=TableRegressor(model.rate_)).fit(whole[list(X)].assign(age_width=1), rates)
    men = MEMBERS.assign(sex="male")
    assert_allclose(annuity(model, men, 0.03), annuity(closed, men, 0.03), rtol=1e-5)
    assert_allclose(*(life_expectancy(own, men).life_expectancy for own in (model, closed)), rtol=1e-5)


@pytest.mark.parametrize("model", [skmort.LogLinearRegressor("1"), skmort.WhittakerRegressor(order=1)])
@pytest.mark.parametrize("base", [TableRegressor(), skmort.ParametricLawRegressor()])
@pytest.mark.parametrize(
    "shape", [{"starts": range(55, 86, 5)}, {"starts": range(55, 81), "end": 81}], ids=["85+", "80"]
)
def test_a_ratio_of_one_to_a_projection_gives_it_back(shape, base, model):
    X, y = regroup(pd.concat(LATEST, axis=1).query("sex == 'male'"), **shape)
    scale = pd.Series(np.interp(np.arange(111), [80, 100], [0.02, 0.005]))
    standard = ProjectedRegressor(base, scale).fit(X, y.deaths / y.exposure)
    rows = pd.DataFrame({"sex": "male", "age": range(60, 80), "age_width": 1, "year": 2020})
    scheme = clone(model).set_params(standard=standard).fit(rows, 1e4 * np.c_[standard.predict(rows), np.ones(20)])
    men = MEMBERS.assign(sex="male", year=2040)
    assert_allclose(annuity(scheme, men, 0.03), annuity(standard, men, 0.03), rtol=0.004)


def test_a_shock_is_in_a_pooled_base_by_its_share():
    X, y = denmark((55, 98), (1990, 2012), "male")
    y = y.assign(deaths=y.deaths * np.where(X.year == 2010, 1.3, 1))
    forecaster, window = LeeCarterRegressor(shock_years=[2010]).fit(X, y), X.year >= 2008
    pooled = ProjectedRegressor(skmort.WhittakerRegressor(), forecaster).fit(X[window], y[window])
    assert pooled.predict(X[window]) @ y.exposure[window] == pytest.approx(y.deaths[window].sum(), rel=0.005)
    men = MEMBERS.assign(sex="male")
    assert_allclose(annuity(pooled, men, 0.03), annuity(forecaster, men, 0.03), rtol=0.01)
    with pytest.warns(UserWarning, match="has a shock of up to .* in 2010"):
        ProjectedRegressor(TableRegressor(), forecaster, 2010).fit(X[X.year == 2012][["age"]], y[X.year == 2012])


def test_groups_that_share_a_forecaster_do_not_share_its_paths_in_silence(forecaster):
    grouped = skmort.GroupedRegressor(ProjectedRegressor(TableRegressor(), forecaster)).fit(*LATEST)
    with pytest.warns(UserWarning, match="share one `improvement`"):
        annuity(grouped, MEMBERS, 0.03, by=[], level=0.9, n_paths=10)


def test_each_sex_gets_its_own_improvements_however_it_is_told():
    X, q = danish_q()
    both = pd.concat([SCALE.assign(sex="male"), SCALE.assign(sex="female", improvement=0.01)])
    expected = ProjectedRegressor(Q, both, 2012).fit(X, q).predict(MEMBERS)
    assert_allclose(skmort.GroupedRegressor(ProjectedRegressor(Q, both, 2012)).fit(X, q).predict(MEMBERS), expected)
    rows, members = (own.rename(columns={"sex": "gender"}) for own in (X, MEMBERS))
    assert_allclose(ProjectedRegressor(Q, both, 2012).fit(rows, q).predict(members), expected)
    with pytest.raises(ValueError, match="no improvements for female"):
        skmort.GroupedRegressor(ProjectedRegressor(Q, SCALE.assign(sex="male"), 2012)).fit(X, q)


def test_a_fitted_forecaster_survives_cloning_and_a_backtest_says_so(forecaster):
    model = ProjectedRegressor(TableRegressor(), forecaster)
    expected = model.fit(*LATEST).predict(MEMBERS)
    assert_allclose(clone(model).fit(*LATEST).predict(MEMBERS), expected)
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(MEMBERS), expected)
    unfitted = ProjectedRegressor(TableRegressor(), LeeCarterRegressor())
    assert_allclose(unfitted.fit(*DATA).predict(MEMBERS), expected)
    with pytest.warns(UserWarning, match="leaks the future"):
        backtest(model, *DATA, YearSplit(1, 2), level=None, progress=False)


def test_ages_far_from_the_forecasters_get_a_warning(forecaster):
    model = ProjectedRegressor(Q, forecaster, 2012).fit(*danish_q())
    annuity(model, MEMBERS, 0.03)
    with pytest.warns(UserWarning, match="nearest stands in for the ages 30"):
        annuity(model, MEMBERS.assign(age=30), 0.03)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"improvement": SCALE[SCALE.age != 3]}, r"no improvement for age 3 \(rows 3, 103\)"),
        ({"improvement": SCALE.drop(index=20)}, r"no improvement for age 3 \(rows 3, 103\)"),
        ({"improvement": SCALE[SCALE.age < 90]}, "no improvement for age 90, 91"),
        ({"improvement": SCALE[SCALE.year != 2013]}, "years must follow one another"),
        ({"improvement": SCALE[SCALE.year > 2013]}, "does not reach the year 2012"),
        ({"improvement": SCALE.assign(sex="male")}, r"no improvements for female \(rows"),
        ({"improvement": pd.concat([SCALE.assign(plan=name) for name in "ab"])}, "differ by plan"),
        ({"improvement": pd.concat([SCALE, SCALE])}, "repeats an age and year"),
        ({"improvement": SCALE.assign(improvement=100 * SCALE.improvement)}, "divide by 100"),
        ({"improvement": SCALE.assign(ultimate=0.01)}, "'ultimate' is none of those"),
        ({"improvement": 1.5}, "divide by 100"),
        ({"improvement": [0.01]}, "must be a number"),
        ({"improvement": TableRegressor().fit(*LATEST)}, "forecast later years"),
        ({"base_year": None}, "Say with base_year"),
        ({"base_year": 12}, "calendar year"),
        ({"multiplier": 80}, "not a percentage"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        ProjectedRegressor(Q, 0.01, 2012).set_params(**settings).fit(*danish_q())
