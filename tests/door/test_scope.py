"""A model says when it is asked about populations or years that it does not tell apart, and standards carry both."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import skmort
from skmort import WhittakerRegressor, annuity, life_expectancy, predict_life_table
from skmort.experience import actual_vs_expected
from skmort.model_selection import YearSplit, backtest
from tests.cases import denmark
from tests.truth import regroup

X, Y = denmark((55, 95), (1990, 2012))
NOW, MEN = X.year == 2012, X.sex == "male"
MEMBERS = pd.DataFrame({"sex": ["female", "male"], "age": 65, "year": 2012})
NATION = skmort.LeeCarterRegressor().fit(X, Y)
RESULTS = [life_expectancy, predict_life_table, lambda model, X, **options: annuity(model, X, 0.03, **options)]
CURVES = [skmort.ParametricLawRegressor(), WhittakerRegressor()]


@pytest.mark.parametrize("ask", RESULTS)
@pytest.mark.parametrize("model", CURVES)
def test_pooled_populations_get_a_warning(ask, model):
    coded = [frame.assign(sex=1 + (frame.sex == "male")) for frame in (X, MEMBERS)]
    for rows, kept, members in [
        (X, NOW, MEMBERS),
        (X, NOW, MEMBERS[1:]),
        (X, NOW & MEN, MEMBERS[:1]),
        (X[["age"]], NOW & MEN, MEMBERS),
        (coded[0], NOW, coded[1]),
    ]:
        with pytest.warns(UserWarning, match="do not differ by sex"):
            ask(clone(model).fit(rows[kept], Y[kept]), members)
    assert len(ask(clone(model).fit(X[NOW & MEN], Y[NOW & MEN]), MEMBERS[1:]))


@pytest.mark.parametrize("ask", RESULTS)
def test_a_sex_that_a_pipeline_drops_gets_a_warning(ask):
    model = make_pipeline(
        make_column_transformer((StandardScaler(), ["age", "year"])), skmort.QuasiBinomialRegressor(rate="m")
    )
    with pytest.warns(UserWarning, match="do not differ by sex"):
        ask(model.fit(X, Y), MEMBERS)


@pytest.mark.parametrize("ask", RESULTS)
@pytest.mark.parametrize("model", [*CURVES, skmort.TableRegressor()])
def test_other_years_of_a_model_without_years_get_a_warning(ask, model):
    fitted = clone(model).fit(X[NOW & MEN], Y[NOW & MEN])
    assert len(ask(fitted, MEMBERS[1:].assign(year=2013)))
    with pytest.warns(UserWarning, match="those of about 2012, not of 2030"):
        ask(fitted, MEMBERS[1:].assign(year=2030))
    with pytest.warns(UserWarning, match="a cohort meets no improvement"):
        ask(fitted, MEMBERS[1:], kind="cohort")


def test_a_pooled_or_older_standard_is_fair_for_expected_deaths():
    law = skmort.ParametricLawRegressor().fit(X[~NOW], Y[~NOW])
    assert actual_vs_expected(law, X[NOW], Y[NOW]).expected[0] == pytest.approx(law.predict(X[NOW]) @ Y.exposure[NOW])


def scheme(factor=0.8, years=(2005, 2012)):
    rows = X.year.between(*years) & X.age.between(60, 90)
    exposure = Y.exposure[rows] / 50
    return X[rows], pd.DataFrame({"deaths": factor * exposure * NATION.predict(X[rows]), "exposure": exposure})


@pytest.mark.parametrize("wrap", [clone, lambda model: skmort.GroupedRegressor(model, "sex")])
@pytest.mark.parametrize("year", [None, "year"])
def test_a_scheme_follows_its_standards_populations_and_years(wrap, year):
    model = wrap(WhittakerRegressor(1, standard=NATION, year=year)).fit(*scheme())
    for rows in (X, X.assign(year=X.year + 30)):
        assert_allclose(pickle.loads(pickle.dumps(model)).predict(rows), 0.8 * NATION.predict(rows), rtol=1e-5)


def test_a_scheme_like_the_nation_has_its_annuities_and_at_least_its_uncertainty():
    model, members = WhittakerRegressor(1, standard=NATION).fit(*scheme(1)), MEMBERS.assign(year=2040)
    own, nation = (annuity(fitted, members, 0.03, level=0.9, random_state=0) for fitted in (model, NATION))
    assert_allclose(own.annuity, nation.annuity, rtol=1e-4)
    assert_allclose(own.upper - own.lower, nation.upper - nation.lower, rtol=0.15)
    assert_allclose(*(fitted.predict_interval(members, exposure=1e9) for fitted in (model, NATION)), rtol=0.03)


def test_rows_may_leave_out_the_year_and_the_one_sex_of_a_scheme():
    rows, y = scheme(years=(2010, 2012))
    model = WhittakerRegressor(1, standard=NATION).fit(rows[rows.sex == "male"], y[rows.sex == "male"])
    assert model.predict(MEMBERS[["age"]])[0] == pytest.approx(0.8 * NATION.predict(MEMBERS.assign(year=2011))[1])
    period = annuity(model, MEMBERS[["age"]], 0.03, kind="period")
    assert_allclose(period, annuity(model, MEMBERS[["age"]].assign(year=2011), 0.03, kind="period"))
    with pytest.warns(UserWarning, match="without the standard's improvement"):
        assert_allclose(annuity(model, MEMBERS[["age"]], 0.03), period)


def test_an_unfitted_standard_is_fitted_on_the_same_rows_and_a_fitted_one_is_copied():
    model, nation = WhittakerRegressor(1, standard=skmort.LeeCarterRegressor()).fit(X, Y), clone(NATION).fit(X, Y)
    assert not hasattr(model.standard, "ages_")
    assert_allclose(model.predict(MEMBERS.assign(year=2030)), NATION.predict(MEMBERS.assign(year=2030)), rtol=1e-4)
    model = WhittakerRegressor(1, standard=nation).fit(*scheme())
    nation.fit(X, Y.assign(deaths=2 * Y.deaths))
    assert_allclose(model.predict(MEMBERS), 0.8 * NATION.predict(MEMBERS), rtol=1e-5)


def test_a_standard_by_year_holds_its_last_year_with_a_warning():
    table = skmort.TableRegressor().fit(X, NATION.predict(X))
    model = WhittakerRegressor(1, standard=table).fit(*scheme())
    with pytest.warns(UserWarning, match="no forecaster"):
        assert_allclose(annuity(model, MEMBERS, 0.03), annuity(model, MEMBERS, 0.03, kind="period"))


@pytest.mark.parametrize("model", [WhittakerRegressor(1, standard=NATION), FrozenEstimator(NATION)])
def test_a_backtest_says_when_a_part_has_seen_the_test_years(model):
    with pytest.warns(UserWarning, match="fitted on the test years"):
        backtest(model, X, Y, YearSplit(1, 3), level=None)


def test_a_backtest_refits_an_unfitted_standard():
    models = {"scheme": WhittakerRegressor(1, standard=clone(NATION)), "nation": NATION}
    errors = backtest(models, X, Y, YearSplit(1, 3), level=None).summary().log_mse
    assert np.ptp(errors) < 1e-4 * errors.min()


def test_a_scheme_whose_sexes_depart_differently_gets_a_warning():
    y = Y.assign(deaths=np.round(Y.deaths * np.where(MEN, 0.65, 1)))
    with pytest.warns(UserWarning, match="ratio to the standard differs by sex"):
        WhittakerRegressor(order=1, standard=NATION).fit(X[NOW], y[NOW])


def test_a_scheme_takes_later_rows_as_a_plain_array():
    men = X[MEN].drop(columns="sex")
    scheme = WhittakerRegressor(order=1, standard=skmort.LeeCarterRegressor()).fit(men, Y[MEN])
    assert_allclose(scheme.predict(men.to_numpy()), scheme.predict(men))


def test_crude_rates_with_empty_cells_in_childhood_serve_as_a_standard():
    rows, y = denmark(sex="female")
    assert (y.deaths == 0).any()
    old, table = rows.age >= 60, skmort.TableRegressor().fit(rows, y)
    scheme = WhittakerRegressor(order=1, standard=table).fit(rows[old], y[old])
    assert_allclose(scheme.predict(rows[old]), (y.deaths / y.exposure)[old], rtol=1e-4)


def test_single_years_that_came_five_apart_answer_for_a_period():
    fifth, asked = MEN & (X.year % 5 == 0), MEMBERS[1:].assign(year=2000)
    model = skmort.LeeCarterRegressor().fit(X[fifth].assign(year_width=1), Y[fifth])
    assert_allclose(model.predict(asked.assign(year_width=11)), model.predict(asked.assign(year=2005, year_width=1)))


def test_laws_by_year_value_an_annuity_on_that_years_table():
    laws = skmort.GroupedRegressor(skmort.ParametricLawRegressor(), ["sex", "year"]).fit(X, Y)
    one = skmort.ParametricLawRegressor().fit(X[NOW & MEN], Y[NOW & MEN])
    assert_allclose(annuity(laws, MEMBERS[1:], 0.03).annuity, annuity(one, MEMBERS[1:], 0.03).annuity, rtol=1e-5)


@pytest.mark.parametrize("ask", RESULTS)
@pytest.mark.parametrize("wrap", [clone, lambda model: skmort.GroupedRegressor(model, "plan")])
def test_a_population_that_only_the_standard_has_seen_gets_a_warning(ask, wrap):
    rows, y = scheme()
    rows, men = rows.assign(plan="main"), rows.sex == "male"
    model = wrap(WhittakerRegressor(1, standard=NATION)).fit(rows[men], y[men])
    model, members = pickle.loads(pickle.dumps(model)), MEMBERS.assign(plan="main")
    assert len(ask(model, members[1:]))
    with pytest.warns(UserWarning, match="sex is male, and only its standard knows female"):
        ask(model, members)


def in_words(X):
    return X.assign(year=[f"{year}-{year + 4}" for year in X.year]).drop(columns="year_width")


@pytest.mark.parametrize(("form", "by"), [(pd.DataFrame, []), (pd.DataFrame, ["year_width"]), (in_words, [])])
def test_laws_by_period_answer_for_the_years_in_one(form, by):
    periods, y = regroup(X.join(Y).query("year > 1992"), range(55, 96), period=5, end=96)
    laws = skmort.GroupedRegressor(skmort.ParametricLawRegressor(), ["sex", "year", *by]).fit(form(periods), y)
    for step in range(5):
        years = periods.assign(year=periods.year + step, year_width=1)
        assert_allclose(laws.predict(years), laws.predict(form(periods)))
    with pytest.raises(ValueError, match=r"2013.*not seen in fit"):
        laws.predict(periods.assign(year=2013, year_width=1))


def test_laws_by_year_say_that_a_period_gets_its_first_year():
    laws = skmort.GroupedRegressor(skmort.ParametricLawRegressor(), ["sex", "year"]).fit(X, Y)
    with pytest.warns(UserWarning, match="period from 2000 spans several"):
        laws.predict(MEMBERS.assign(year=2000, year_width=10))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("form", ["counts", "rates"])
def test_a_scheme_in_groups_whose_trend_is_its_own_keeps_the_standards_shape(order, form):
    """The differences between its years must not be taken for a shape inside the groups."""
    rows = X[MEN & (X.year > 2002)]
    deaths = NATION.predict(rows) * Y.exposure[rows.index] * 0.97 ** (rows.year - 2008)
    groups, y = regroup(rows.assign(deaths=deaths, exposure=Y.exposure), range(55, 91, 5), end=96)
    model = WhittakerRegressor(order, standard=NATION).fit(groups, y if form == "counts" else y.deaths / y.exposure)
    middle = rows[rows.year == 2008]
    assert_allclose(model.predict(middle.assign(age_width=1)), NATION.predict(middle), rtol=0.04)


def test_a_surface_on_a_few_wide_groups_keeps_the_standards_shape():
    deaths = np.random.default_rng(0).poisson(0.8 * NATION.predict(X) * Y.exposure)
    groups, y = regroup(X.assign(deaths=deaths, exposure=Y.exposure), [55, 70, 80])
    model, asked = WhittakerRegressor(standard=NATION, year="year").fit(groups, y), X[NOW & (X.age < 80)]
    assert_allclose(model.predict(asked.assign(age_width=1)), 0.8 * NATION.predict(asked), rtol=0.12)
