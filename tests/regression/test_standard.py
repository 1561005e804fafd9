"""A regression on a standard's expected deaths."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import PoissonRegressor

import skmort
from skmort import LeeCarterRegressor, LogLinearRegressor, RateRegressor, TableRegressor
from skmort.experience import actual_vs_expected
from skmort.model_selection import YearSplit, backtest
from tests.cases import COUNTS, denmark
from tests.truth import regroup, years_lived

BANDS = {"high": 0.7, "low": 1.0}


@pytest.fixture(scope="module")
def nation():
    return LeeCarterRegressor().fit(*denmark((50, 99), (1990, 2012)))


@pytest.fixture(scope="module")
def scheme(nation):
    """Pensioners aged 60 to 84, without noise."""
    X, y = denmark((60, 84), (2008, 2012))
    X = pd.concat([X.assign(band=band) for band in BANDS], ignore_index=True)
    exposure = np.tile(y.exposure / 20, 2)
    return X, pd.DataFrame({"deaths": nation.predict(X) * X.band.map(BANDS) * exposure, "exposure": exposure})


def boosting(standard):
    return RateRegressor(
        HistGradientBoostingRegressor(loss="poisson", max_iter=15, learning_rate=0.6), standard=standard
    )


@pytest.mark.parametrize("make", [lambda standard: LogLinearRegressor("band", standard), boosting])
def test_the_standards_populations_and_years_carry_through(nation, scheme, make):
    model = clone(make(nation)).fit(*scheme)
    later = scheme[0].assign(year=scheme[0].year + 20)
    assert_allclose(model.predict(later), nation.predict(later) * later.band.map(BANDS), rtol=1e-3)
    members = pd.DataFrame({"sex": ["female", "male"], "age": 65, "year": 2013, "band": "low"})
    ours, theirs = (skmort.annuity(own, members, 0.03, level=0.9).iloc[:, -3:] for own in (model, nation))
    assert_allclose(ours, theirs, rtol=0.02)
    widths = [np.diff(np.log(own.predict_interval(later, kind="confidence"))) for own in (model, nation)]
    own_error = np.sqrt(widths[0] ** 2 - widths[1] ** 2)
    assert np.isfinite(own_error).all()
    if isinstance(model, LogLinearRegressor):
        deaths = scheme[1].deaths.groupby(scheme[0].band).transform("sum")
        assert_allclose(own_error[:, 0], 3.92 / np.sqrt(deaths), rtol=0.01)


@pytest.mark.parametrize("formula", ["band", "band + age", "band + C(age // 5)", "band * bs(age, df=4)", None])
def test_beyond_its_own_ages_a_model_follows_the_standard(nation, scheme, formula):
    model = (LogLinearRegressor(formula, nation) if formula else boosting(nation)).fit(*scheme)
    members = pd.DataFrame({"sex": "male", "age": [52, 90], "year": 2013, "band": "low"})
    assert_allclose(*(skmort.annuity(own, members, 0.03).annuity for own in (model, nation)), rtol=2e-3)


@pytest.mark.parametrize("widths", [True, False])
@pytest.mark.parametrize("starts", [range(60, 86), range(60, 86, 5)])
def test_the_intercept_alone_is_the_smr(nation, starts, widths):
    X, y = regroup(pd.concat(denmark((60, 99), (2010, 2012)), axis=1), starts, widths=widths)
    y = y.assign(deaths=0.8 * y.deaths)
    model = LogLinearRegressor("1", nation, "quasi").fit(X, y)
    assert model.ratios().ratio.item() == pytest.approx(actual_vs_expected(nation, X, y, level=None).ratio.item(), 3e-3)
    assert model.predict(X) @ y.exposure == pytest.approx(y.deaths.sum())


def test_every_form_of_a_table_gives_the_same_offset():
    X, y = denmark((60, 89), (2011, 2012), "male")
    m = pd.Series(1e-4 * 1.09 ** np.arange(50.0, 100) / 2, pd.RangeIndex(50, 100, name="age"))
    by_hand = LogLinearRegressor("year", family="quasi").fit(X, y.assign(exposure=y.exposure * m[X.age].to_numpy()))
    model = TableRegressor().fit(m.index.to_frame(), m)
    for table in (m, m.to_dict(), m.rename("mx").reset_index(), model):
        assert_allclose(LogLinearRegressor("year", table, "quasi").fit(X, y).ratios(), by_hand.ratios(), rtol=1e-7)
    of_q = LogLinearRegressor("1", (m / (1 + m / 2)).rename("Qx"), "quasi").fit(X, y)
    assert_allclose(of_q.predict(X), LogLinearRegressor("1", m, "quasi").fit(X, y).predict(X), rtol=2e-3)


def test_members_at_exact_ages_show_no_overdispersion(nation):
    random = np.random.default_rng(0)
    X = pd.DataFrame({"sex": "male", "age": random.uniform(60, 95, 20_000), "year": 2012})
    curve = np.log(nation.predict(pd.DataFrame({"sex": "male", "age": range(60, 96), "year": 2012})))
    lifetime = random.exponential(1 / (0.8 * np.exp(np.interp(X.age, range(60, 96), curve))))
    y = pd.DataFrame({"deaths": 1.0 * (lifetime < 1), "exposure": np.minimum(lifetime, 1)})
    ratio = LogLinearRegressor("1", nation).fit(X, y).ratios().iloc[0]
    assert ratio.lower < 0.8 < ratio.upper < 1.15 * ratio.lower
    with pytest.warns(UserWarning, match="single people"):
        LogLinearRegressor("1", nation, "quasi").fit(X, y)


def test_a_trend_of_its_own_or_a_fixed_table_is_no_forecast(nation, scheme):
    members = pd.DataFrame({"sex": ["male"], "age": 65, "year": 2013, "band": "low"})
    X, y = scheme[0], scheme[1].assign(deaths=scheme[1].deaths * 0.99 ** (scheme[0].year - 2010))
    for model in (LogLinearRegressor("band + year", nation), RateRegressor(PoissonRegressor(), standard=nation)):
        with pytest.warns(UserWarning, match="trend of the regression goes on unchanged, on top"):
            skmort.life_expectancy(model.fit(X, y), members.assign(year=2016), kind="period")
    table = TableRegressor().fit(*denmark((50, 99), (2012, 2012)))
    with pytest.warns(UserWarning, match="a cohort meets no improvement"):
        skmort.annuity(LogLinearRegressor("band", table).fit(*scheme), members, 0.03, kind="cohort")


def test_an_unfitted_standard_is_refitted_and_a_fitted_one_is_flagged_in_a_backtest(nation):
    X, y = denmark((60, 69), (1995, 2012))
    unfitted = boosting(LeeCarterRegressor())
    clone(unfitted).set_params(standard__method="svd").fit(X, y)
    assert unfitted.standard.method == "poisson" and not hasattr(unfitted.standard, "rate_")
    with pytest.warns(UserWarning, match="fitted on the test years"):
        backtest({"rated": LogLinearRegressor("sex", nation, "quasi")}, X, y, cv=YearSplit(1, 2))


def test_rows_that_the_standard_cannot_serve_are_named(nation, scheme):
    X, y = scheme
    for rows, message in (
        (X.drop(columns="age"), "needs a column called 'age'"),
        (X.assign(age=X.age - 11), "starts at age 50, so there is no rate for rows 0, 25"),
        (X.assign(sex="both"), "population both .* was not seen"),
    ):
        with pytest.raises(ValueError, match=message):
            LogLinearRegressor("band", nation).fit(rows, y[COUNTS])
    with pytest.raises(ValueError, match="fit rates, not ratios"):
        RateRegressor(LeeCarterRegressor(), standard=nation).fit(X, y)


def test_a_slope_in_age_stops_at_the_ends_of_the_data(nation, scheme):
    X, y = scheme
    model = LogLinearRegressor("band + age", nation).fit(X, y.assign(deaths=y.deaths * 1.01 ** (X.age - 60)))
    asked = pd.DataFrame({"sex": "male", "age": [50, 60, 72, 84, 98], "year": 2012, "band": "low"})
    assert_allclose(model.predict(asked) / nation.predict(asked), 1.01 ** np.array([0, 0, 12, 24, 24]))


def test_a_term_in_age_does_not_change_the_ratio_of_an_open_group(nation):
    X, y = regroup(pd.concat(denmark((60, 99), (2010, 2012)), axis=1), range(60, 86, 5))
    y = y.assign(deaths=nation.predict(X) * y.exposure * np.where(X.sex == "male", 0.8, 1))
    assert LogLinearRegressor("sex + age", nation).fit(X, y).ratios().ratio["sex[T.male]"] == pytest.approx(0.8)


@pytest.mark.parametrize("widths", [True, False])
@pytest.mark.parametrize("formula", ["age", "C(age)", "sex * cr(age, df=3)", None])
def test_the_ages_inside_a_group_follow_the_standard(nation, formula, widths):
    X, y = regroup(pd.concat(denmark((60, 99), (2010, 2012)), axis=1), range(60, 86, 5))
    y = y.assign(deaths=0.8 * nation.predict(X) * y.exposure)
    model = LogLinearRegressor(formula, nation) if formula else boosting(nation)
    model.fit(X if widths else X.drop(columns="age_width"), y)
    asked = pd.DataFrame({"sex": "male", "age": [62, 85, 90, 95], "age_width": 1, "year": 2030})
    assert_allclose(model.predict(asked), 0.8 * nation.predict(asked), rtol=1e-6)
    flat = LogLinearRegressor("1", nation).fit(X, y)
    members = asked.drop(columns="age_width")
    assert_allclose(*(skmort.annuity(own, members, 0.03).annuity for own in (model, flat)), rtol=1e-6)


def test_rows_that_may_not_be_single_years_of_age_or_time_are_queried(nation, scheme):
    X, y = scheme
    model = LogLinearRegressor("band", nation)
    with pytest.warns(UserWarning, match="ages that are not whole"):
        model.fit(X.assign(age=X.age + 0.25), y)
    with pytest.raises(ValueError, match="whole number of years wide"):
        model.fit(X.assign(age_width=0.25), y)
    spaced = X.assign(year=1990 + 5 * (X.year - 2008))
    with pytest.warns(UserWarning, match="may start periods"):
        model.fit(spaced, y)
    model.fit(spaced.assign(year_width=1), y)


@pytest.mark.parametrize("is_exact", [False, True], ids=["whole ages", "exact ages"])
def test_the_rating_factors_of_a_small_scheme_are_no_functions_of_age(nation, is_exact):
    random = np.random.default_rng(0)
    age, status = random.uniform(60, 90, 300), random.choice(["normal", "ill", "widow"], 300, p=[0.9, 0.05, 0.05])
    X = pd.DataFrame({"sex": "male", "age": age if is_exact else age // 1, "year": 2012, "status": status})
    X = X.assign(pension=random.lognormal(9, 0.5, 300).round(), born=X.year - X.age // 1)
    ratio = (X.pension / 8000) ** -0.2
    y = pd.DataFrame({"deaths": nation.predict(X.assign(age=age // 1)) * ratio, "exposure": 1})
    y = y if is_exact else 100 * y  # an exact age is one member's
    members = X[:2].assign(age=65, pension=[8000, 30_000], status="normal")
    rated = LogLinearRegressor("log(pension) + status", nation).fit(X, y)
    values = skmort.annuity(rated, members, 0.03).annuity
    assert (
        values[0] == pytest.approx(skmort.annuity(nation, members, 0.03).annuity[0], rel=0.02)
        and values[1] > 1.05 * values[0]
    )
    on_top = LogLinearRegressor("1", rated).fit(X, y)
    assert_allclose(skmort.annuity(on_top, members, 0.03).annuity, values, rtol=1e-3)
    with pytest.raises(ValueError, match=r"follows from them \(born\)"):
        skmort.annuity(LogLinearRegressor("born", nation).fit(X, y), members, 0.03)


def test_a_law_and_a_regression_on_cohorts_are_asked_about_each_row_itself():
    X, y = denmark((60, 95), (2003, 2012), "male")
    X, young = X.assign(cohort=X.year - X.age), X.age < 80
    law = skmort.ParametricLawRegressor().fit(X[["age"]][young], y[young])
    for standard in (law, LogLinearRegressor("age + cohort", family="quasi").fit(X, y)):
        model = LogLinearRegressor("1", standard).fit(X, y.assign(deaths=0.7 * standard.predict(X) * y.exposure))
        assert_allclose(model.predict(X[-1:]), 0.7 * standard.predict(X[-1:]))


def test_years_that_the_rows_or_the_standard_lack_are_not_made_up(nation, scheme):
    X, y = scheme
    with pytest.raises(ValueError, match=r"lacks the column\(s\) year"):
        LogLinearRegressor("band", nation).fit(X, y).predict(X.rename(columns={"year": "valued_in"}))
    with pytest.warns(UserWarning, match="no rates for 2011, 2012, so those of 2010 stand in"):
        LogLinearRegressor("band", TableRegressor().fit(*denmark((60, 84), (2008, 2010)))).fit(X, y)


def test_ratios_warn_that_an_unfitted_standard_has_taken_their_effect(scheme):
    with pytest.warns(UserWarning, match="already taken the effect of band"):
        LogLinearRegressor("band", LeeCarterRegressor()).fit(*scheme).ratios()


@pytest.mark.parametrize("widths", [True, False])
@pytest.mark.parametrize("formula", ["age", "C(age)", "C(age // 5)", None])
def test_a_wide_row_gets_the_ratios_of_all_its_ages(formula, widths):
    ages = np.arange(50, 100)
    standard = pd.Series(1e-3 * 1.1 ** (ages - 50), ages)
    truth = standard * 0.6 * 1.015 ** (ages // 5 * 5 - 50 if formula != "age" else ages - 50)
    exposure = 1e5 * years_lived(truth.to_numpy())
    rows = pd.DataFrame({"sex": "male", "age": ages, "year": 2012, "deaths": truth * exposure, "exposure": exposure})
    X, y = regroup(rows, ages, end=100, widths=widths)
    model = LogLinearRegressor(formula, standard) if formula else boosting(standard)
    if formula is None:
        model.set_params(estimator__min_samples_leaf=1)
    model.fit(X, y)
    X, y = regroup(rows, [50, 65, 66, 75, 85], end=100)
    rates = y.deaths / y.exposure
    assert_allclose(model.predict(X), rates, rtol=2e-3)
    assert_allclose(np.sqrt(model.predict_interval(X, kind="confidence").prod(axis=1)), rates, rtol=5e-3)
    assert_allclose(np.median(model.simulate(X, 200, random_state=0), axis=0), rates, rtol=0.02)
