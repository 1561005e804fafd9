"""Dates of valuation and of birth, spouses' rows, and the paths that all lives share."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

import skmort
from skmort import LeeCarterRegressor, TableRegressor, annuity, assurance, cash_flows
from tests.cases import danish_q, denmark

DATA = denmark((55, 98), (1990, 2012))
MEN = pd.DataFrame({"sex": "male", "age": [65, 72.4, 88.9]})
WIVES = pd.DataFrame({"sex": "female", "age": [61.7, np.nan, 80.2]})


@pytest.fixture(scope="module")
def model():
    return LeeCarterRegressor().fit(*DATA)


def value(model, X, **terms):
    return annuity(model, X, 0.03, **terms).annuity.to_numpy()


@pytest.mark.parametrize("kind", ["cohort", "period"])
@pytest.mark.parametrize(
    "date", [2013.997, "2013-12-31", pd.Timestamp("2013-12-31"), datetime.date(2013, 12, 31), "31/12/2013"]
)
def test_the_last_day_of_a_year_is_next_to_the_first_of_the_next(model, kind, date):
    before, after = (value(model, MEN.assign(year=year), kind=kind, spouse=WIVES) for year in (2013, 2014))
    for terms in ({"X": MEN.assign(year=date)}, {"X": MEN, "date": date}, {"X": MEN.assign(year=1990), "date": date}):
        assert (np.abs(value(model, kind=kind, spouse=WIVES, **terms) - after) < 0.01 * (after - before)).all()


@pytest.mark.parametrize(("age", "year"), [(65.9, 2013), (65.2, 2013.7), (85.6, 2020.3), (65, 2013.5)])
def test_each_life_meets_the_rates_of_its_own_ages_and_years(age, year):
    """By hand, in days. Improvements are fast here, so that a wrong year would show."""
    X = pd.DataFrame({"age": np.arange(60, 111)})
    fast = skmort.ProjectedRegressor(TableRegressor(), 0.05, 2013).fit(X, 0.01 * 1.1 ** (X.age - 65).clip(upper=40))
    times = (np.arange(20 * 360) + 0.5) / 360
    hazard = fast.predict(pd.DataFrame({"age": np.floor(age + times), "year": np.floor(year + times)}))
    ours = annuity(fast, pd.DataFrame({"age": [age], "year": year}), 0, deferral=20, term=1).annuity[0]
    assert -np.log(ours) == pytest.approx(hazard.mean() * 20, rel=0.003)


def test_a_birthday_is_no_cliff(model):
    just_before, on_the_day = value(model, pd.DataFrame({"sex": "male", "age": [65.9999, 66], "year": 2013}))
    assert just_before == pytest.approx(on_the_day, rel=1e-5)


def test_a_table_by_year_gives_period_rates_on_any_day_of_its_last_year():
    table = TableRegressor().fit(*DATA)
    assert_allclose(*(value(table, MEN, date=date, kind="period") for date in (2012, "2012-12-31")))


@pytest.mark.parametrize("column", ["birth", "DOB", "date_of_birth", "age"])
def test_dates_of_birth_stand_for_ages(model, column):
    births = pd.to_datetime(["1951-07-01", "1940-02-29", "1930-12-31"])
    wives = pd.DataFrame({"sex": "female", column: births.where([True, False, True]) + pd.DateOffset(years=2)})
    ages = np.array([65, 76 + 123 / 366, 86 - 183 / 366])
    by_age = {"X": MEN.assign(age=ages, year=2016 + 182 / 366), "spouse": WIVES.assign(age=ages - [2, np.nan, 2])}
    ours = value(model, pd.DataFrame({"sex": "male", column: births}), spouse=wives, date="2016-07-01")
    assert_allclose(ours, value(model, **by_age), rtol=1e-10)


def test_a_bare_year_of_birth_beside_a_date_is_its_middle(model):
    X = pd.DataFrame({"sex": "male", "birth": [1950, 1945]})
    by_age = value(model, X.assign(birth=[1950.5, 1945.5]), date="2013-12-31")
    assert_allclose(value(model, X, date="2013-12-31"), by_age, rtol=1e-4)


def test_births_as_text_or_decimal_years_and_a_date_for_each_row(model):
    X = pd.DataFrame(
        {"sex": "male", "born": ["1948-01-01", "1950-01-01"], "on": ["2013-01-01", "2020-01-01"], "age": 1}
    )
    expected = value(model, pd.DataFrame({"sex": "male", "age": [65, 70], "year": [2013, 2020]}))
    assert_allclose(value(model, X, birth="born", date="on"), expected)
    assert_allclose(value(model, X.assign(born=[1948, 1950], year=[2013, 2020]), birth="born"), expected)


@pytest.mark.parametrize(
    ("X", "terms", "message"),
    [
        ({"birth": ["1950-01-01", "2050-01-01"]}, {"date": 2013}, "after the date of valuation in row 1"),
        ({"birth": ["1950-01-01", None]}, {"date": 2013}, "empty in row 1"),
        ({"birth": ["1950-01-01"]}, {}, "need a date of valuation"),
        ({"age": [65, 66]}, {"date": [2013] * 3}, "one for each of the 2 rows"),
        ({"age": [65, 40], "year": 2013}, {}, r"age 40 \(row 1 of X\)"),
        ({"age": MEN.age, "year": 2013}, {"spouse": WIVES.assign(year=2014)}, "not that of X in rows 0, 2"),
    ],
)
def test_bad_dates_name_their_rows(model, X, terms, message):
    with pytest.raises(ValueError, match=message):
        value(model, pd.DataFrame(X).assign(sex="male"), **terms)


def test_ages_that_contradict_the_births_are_not_used_in_silence(model):
    X = pd.DataFrame({"sex": ["male"], "age": 65, "dob": "1947-07-01"})
    value(model, X, date=2013)
    with pytest.warns(UserWarning, match="not those that 'dob' gives"):
        value(model, X, date=2018)
    with pytest.raises(ValueError, match="'age' is empty in row 0, where 'dob' is not"):
        value(model, X, date=2013, spouse=X.assign(age=np.nan))


def test_a_regression_may_have_years_that_are_mere_labels():
    X, y = denmark((60, 98), (2011, 2012), "male")
    model = skmort.LogLinearRegressor("age + year").fit(X.assign(year=X.year.map({2011: "10/11", 2012: "11/12"})), y)
    earlier, later = value(model, pd.DataFrame({"sex": "male", "age": 65, "year": ["10/11", "11/12"]}))
    assert earlier < later


def test_simulated_lifetimes_have_each_lifes_own_rates_and_pay_no_more_than_is_due():
    fast = skmort.ProjectedRegressor(TableRegressor("q"), 0.09, 2012).fit(*danish_q())
    X = pd.DataFrame({"sex": ["male"], "age": 85.9, "year": 2013})
    terms = {"term": 8, "lifetimes": True, "n_paths": 200, "random_state": 0}
    assert assurance(fast, X, 0, level=0.95, **terms).upper[0] == pytest.approx(1)
    many = assurance(fast, X.iloc[[0] * 3000], 0, by=[], level=0.01, **terms).iloc[0]
    assert many.lower == pytest.approx(many.assurance, rel=0.005)


def test_a_pipeline_gets_the_year_in_the_form_that_it_was_fitted_on(model):
    X, y = DATA
    expected = value(model, MEN, date="2013-12-31")
    to_years = FunctionTransformer(lambda rows: rows.assign(year=rows.year.dt.year))
    on_dates = make_pipeline(to_years, LeeCarterRegressor()).fit(X.assign(year=pd.to_datetime(X.year.astype(str))), y)
    on_numbers = make_pipeline(FunctionTransformer(lambda rows: rows.astype({"year": float})), LeeCarterRegressor())
    for piped in (on_dates, on_numbers.fit(X, y)):
        assert_allclose(value(piped, MEN, date="2013-12-31"), expected)


def test_containers_and_order_change_nothing(model):
    X = MEN.assign(year=2013, pension=[1, 2, 3])
    expected = value(model, X, spouse=WIVES)
    assert expected[1] == pytest.approx(value(model, X)[1], rel=1e-12)
    assert_allclose(value(model, X[::-1], spouse=WIVES[::-1].iloc[:, ::-1]), expected[::-1])
    assert_allclose(value(model, pl.DataFrame(X.to_dict("list")), spouse=pl.DataFrame(WIVES.to_dict("list"))), expected)
    assert_allclose(value(model, X.astype({"sex": "category"}), spouse=WIVES.where(WIVES.age > 0)), expected)
    assert_allclose(value(model, X, spouse=WIVES.assign(age=np.nan)), value(model, X))
    plain = LeeCarterRegressor().fit(DATA[0].to_numpy(), DATA[1])
    arrays = {"X": X[list(DATA[0])].to_numpy(), "spouse": WIVES.assign(year=2013).to_numpy()}
    assert_allclose(value(plain, **arrays), expected)


def test_a_spouse_needs_only_the_columns_that_matter():
    X, y = denmark((55, 98), (2012, 2012))
    steps = make_column_transformer((OneHotEncoder(drop="first"), ["sex"]), ("passthrough", ["age"]))
    model = make_pipeline(steps, skmort.QuasiBinomialRegressor(rate="m")).fit(X.drop(columns="year").assign(id=1), y)
    members = MEN.assign(id=[1, 2, 3])
    assert_allclose(value(model, members, spouse=WIVES), value(model, members, spouse=WIVES.assign(id=9)))


def test_a_spouse_of_a_sex_that_the_model_lacks_is_refused():
    men = TableRegressor().fit(*denmark((55, 98), (2012, 2012), "male"))
    with pytest.raises(ValueError, match="In spouse: The population female"):
        value(men, MEN[["age"]], spouse=WIVES)
    law = skmort.ParametricLawRegressor().fit(*denmark((55, 98), (2012, 2012), "male"))
    with pytest.warns(UserWarning, match="do not differ by sex"):
        value(law, MEN[["age"]], spouse=WIVES)


def test_both_lives_are_on_the_same_paths(model):
    """By hand from the model's paths, for two men, whose rates move together."""
    years = np.arange(20)
    rows = pd.DataFrame({"sex": "male", "age": np.append(70 + years, 72 + years), "year": np.tile(2013 + years, 2)})
    m = model.simulate(rows, 4000, 0).reshape(-1, 2, 20)
    alive = np.cumprod(1 - m / (1 + m / 2), axis=-1)
    either = 1 - (1 - alive[:, 0]) * (1 - alive[:, 1])
    X = pd.DataFrame({"sex": ["male"], "age": 70, "year": 2013})
    terms = {"spouse": X.assign(age=72), "term": 20, "level": 0.9, "n_paths": 4000, "random_state": 1}
    pension = annuity(model, X, 0, timing="arrears", reversion=1, **terms).iloc[0]
    assert pension.upper - pension.lower == pytest.approx(np.ptp(np.quantile(either.sum(axis=1), [0.05, 0.95])), 0.05)
    cover = assurance(model, X, 0, death="last", **terms).iloc[0]
    assert_allclose([cover.lower, cover.upper], np.quantile(1 - either[:, -1], [0.05, 0.95]), rtol=0.015)
    flows = cash_flows(model, X, timing="arrears", reversion=1, **terms)[1:]
    assert_allclose(flows[["lower", "upper"]].T, np.quantile(either, [0.05, 0.95], axis=0), rtol=0.02)


def test_limits_follow_the_date(model):
    terms = {"level": 0.9, "n_paths": 2000, "random_state": 0, "by": []}
    eve, day = (annuity(model, MEN, 0.03, date=date, **terms).iloc[0] for date in ("2013-12-31", 2014))
    assert_allclose(eve - eve.annuity, day - day.annuity, rtol=0.1)
    fixed = skmort.ProjectedRegressor(TableRegressor("q"), 0.02, 2012).fit(*danish_q())
    certain = annuity(fixed, MEN, 0.03, date=2013.45, level=0.9, n_paths=2)
    assert_allclose(certain[["lower", "upper"]], certain[["annuity"] * 2])


def test_lifetimes_dominate_in_a_small_scheme_and_fade_in_a_large_one(model):
    def widths(n_members):
        X = pd.DataFrame({"sex": "male", "age": np.linspace(60, 80, n_members), "year": 2013})
        terms = {"by": [], "level": 0.9, "n_paths": 300, "random_state": 0}
        results = (annuity(model, X, 0.03, lifetimes=own, **terms).iloc[0] for own in (False, True))
        return [own.upper - own.lower for own in results]

    assert np.divide(*widths(10)) < 0.3
    assert np.divide(*widths(10_000)) == pytest.approx(1, abs=0.15)


def test_paths_in_several_rounds_change_no_limit(model, monkeypatch):
    terms = {"spouse": WIVES, "date": 2013, "level": 0.9, "n_paths": 40, "random_state": 0}
    monkeypatch.setattr("skmort._door.question._RATES_AT_ONCE", 1)
    whole = annuity(model, MEN, 0.03, **terms)
    monkeypatch.setattr("skmort.valuation._cohorts._SURVIVORS_AT_ONCE", 1)
    monkeypatch.setattr("skmort.valuation._portfolio._PAYMENTS_IN_A_BLOCK", 1)
    assert_allclose(annuity(model, MEN, 0.03, **terms), whole)
