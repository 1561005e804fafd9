"""Annuities and whole life tables, from every kind of model and table."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skmort import (
    LeeCarterRegressor,
    ParametricLawRegressor,
    QuasiBinomialRegressor,
    TableRegressor,
    annuity,
    life_expectancy,
    life_table,
    predict_life_table,
)
from tests.cases import COUNTS, denmark, reference
from tests.test_contract import ESTIMATORS

PEER = reference("annuities.json")["values"]
Q = np.array(PEER["qx_male"])
TABLE = TableRegressor("q").fit(pd.DataFrame({"age": range(100)}), Q)
MEMBERS = pd.DataFrame({"sex": ["male", "female", "male"], "age": [65, 70, 80], "year": 2012}, index=list("abc"))


@pytest.fixture(scope="module")
def forecaster():
    return LeeCarterRegressor().fit(*denmark((55, 98), (1990, 2012)))


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("due", {}),
        ("arrears", {"timing": "arrears"}),
        ("due_monthly", {"frequency": 12}),
        ("due_term10", {"term": 10}),
        ("due_deferred10", {"deferral": 10}),
        ("curtate_ex", {"interest": 0, "timing": "arrears"}),
    ],
)
def test_lifecontingencies(name, terms):
    result = annuity(TABLE, pd.DataFrame({"age": PEER["ages"]}), **{"interest": 0.03} | terms)
    assert_allclose(result.annuity, PEER[name], rtol=1e-7)


@given(
    st.integers(0, 797).map(lambda eighths: eighths / 8 + 0.01 * (eighths % 3)),
    st.sampled_from([0, 0.25, 1, 7.3]),
    st.sampled_from([0.5, 1, 10, np.inf]),
    st.sampled_from([1, 2, 12]),
    st.booleans(),
    st.sampled_from([-0.01, 0, 0.04]),
)
def test_it_is_the_sum_of_its_payments(age, deferral, term, frequency, in_arrears, interest):
    survivors = np.append(1, np.cumprod(1 - Q))
    since = (np.arange(110 * frequency) + in_arrears) / frequency
    times = deferral + since[since <= term if in_arrears else since < term]
    alive = np.interp(age + times, np.arange(101), survivors) / np.interp(age, np.arange(101), survivors)
    terms = {"term": term, "deferral": deferral, "frequency": frequency, "timing": "arrears" * in_arrears or "advance"}
    result = annuity(TABLE, pd.DataFrame({"age": [age]}), interest, **terms).annuity[0]
    assert result == pytest.approx(alive @ (1 + interest) ** -times / frequency, abs=1e-7)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.filterwarnings(
    "ignore:The forecast changes", "ignore:.*(last rate|powers of k)"
)  # GEE's square of the year
@pytest.mark.filterwarnings("ignore:The model's rates (do not differ|are the same)")  # curves pool sexes and years
@pytest.mark.filterwarnings("ignore:.*the trend of the regression")
def test_without_interest_it_is_life_expectancy_for_every_model(name):
    X, y = denmark((60, 98), (2003, 2012))
    members, model = MEMBERS, clone(ESTIMATORS[name][0])
    if name in ("beta", "quasi"):
        X, members = (own.assign(sex=1 * (own.sex == "male")) for own in (X, members))
    model.fit(X, y)
    for kind in ("period", "cohort") if name in ("gee", "lee_carter", "apc", "auto", "beta", "quasi") else ("period",):
        values = annuity(model, members, 0, kind=kind, frequency=12, level=0.9, n_paths=50, random_state=0)
        assert list(values.index) == list("abc")
        assert ((values.lower < values.upper) & (values.lower > 0.8 * values.annuity)).all()
        for label, member in members.iterrows():
            rows = X[(X.sex == member.sex) & (X.year == 2012) & (X.age >= member.age)]
            expected = life_expectancy(model, rows, kind=kind).life_expectancy.item()
            assert values.annuity[label] - 1 / 24 == pytest.approx(expected, abs=0.03)
            table = predict_life_table(model, rows, kind=kind).set_index("age")
            assert table.ex[member.age] == pytest.approx(expected)
            assert table.index[-1] == 110


@pytest.mark.parametrize("shape", ["abridged", "open at 90", "five-year periods", "rates alone", "tiny"])
def test_the_shape_of_the_data_hardly_matters(shape):
    X, y = denmark((55, 99), (1993, 2012))
    whole = annuity(LeeCarterRegressor().fit(X.assign(age_width=np.where(X.age < 99, 1, np.inf)), y), MEMBERS, 0.03)
    top, width = (90, 5) if shape in ("abridged", "tiny") else (90, 1)
    X = X.assign(age=np.minimum(X.age // width * width, top), age_width=np.where(X.age < top, width, np.inf))
    if shape == "five-year periods":
        X = X.assign(year=(X.year - 1993) // 5 * 5 + 1993, year_width=5)
    rows = X.join(y / (20 if shape == "tiny" else 1)).groupby(list(X), as_index=False).sum()
    model = LeeCarterRegressor().fit(rows[list(X)], rows.deaths / rows.exposure if "alone" in shape else rows[COUNTS])
    assert_allclose(annuity(model, MEMBERS, 0.03), whole, rtol=0.015)


def test_cohort_rates_are_the_default_where_there_are_years(forecaster):
    default, cohort, period = (annuity(forecaster, MEMBERS, 0.03, kind=kind) for kind in (None, "cohort", "period"))
    assert default.equals(cohort)
    assert (cohort.annuity > 1.005 * period.annuity).all()
    ages = np.arange(65, 75)
    m = forecaster.predict(pd.DataFrame({"sex": "male", "age": ages, "year": ages + 2012 - 65}))
    by_hand = np.exp(-np.cumsum(m)) @ 1.03 ** -np.arange(1.0, 11)
    assert annuity(forecaster, MEMBERS[:1], 0.03, term=10, timing="arrears").annuity["a"] == pytest.approx(
        by_hand, 1e-4
    )


def test_members_share_their_paths(forecaster):
    random = np.random.default_rng(0)
    members = pd.DataFrame({"sex": random.choice(["male", "female"], 200), "age": random.uniform(60, 90, 200)})
    members = members.assign(year=2012, pension=random.uniform(1, 5, 200), name="x")
    options = {"amount": "pension", "level": 0.9, "random_state": 0}
    each, total = annuity(forecaster, members, 0.03, **options), annuity(forecaster, members, 0.03, by=[], **options)
    assert total.annuity.item() == pytest.approx(each.annuity.sum())
    widths, width = each.upper - each.lower, (total.upper - total.lower).item()
    assert 5 * np.linalg.norm(widths) < width < 0.97 * widths.sum()
    by_sex = annuity(forecaster, members[::-1], 0.03, amount="pension", by="sex")
    assert_allclose(by_sex.annuity, each.annuity.groupby(members.sex).sum())


def test_batches_change_no_value(forecaster, monkeypatch):
    whole = annuity(forecaster, MEMBERS, 0.03, level=0.9, random_state=0)
    monkeypatch.setattr("skmort.valuation._portfolio._VALUES_AT_ONCE", 1000)
    batched = annuity(forecaster, MEMBERS, 0.03, level=0.9, random_state=0)
    assert_allclose(batched.annuity, whole.annuity)
    assert_allclose(batched, whole, rtol=0.02)


@pytest.mark.parametrize(
    ("age", "terms", "message"),
    [
        (65, {"interest": 3}, "not a percentage"),
        (65, {"term": -1}, "term"),
        (65, {"amount": "pension"}, "pension"),
        (65, {"frequency": 0.5}, "frequency"),
        (65, {"timing": "due"}, "timing"),
        (100, {}, "100"),
        (np.nan, {}, "age"),
    ],
)
def test_bad_terms_are_named(age, terms, message):
    with pytest.raises(ValueError, match=message):
        annuity(TABLE, pd.DataFrame({"age": [age]}), **{"interest": 0.03} | terms)


def test_members_never_stand_in_for_a_models_ages():
    X, y = denmark((60, 98), (2012, 2012), "male")
    X = X[["age"]].assign(bend=(X.age - 80) ** 2)
    for model in QuasiBinomialRegressor(rate="m"), make_pipeline(StandardScaler(), QuasiBinomialRegressor(rate="m")):
        with pytest.raises(ValueError, match=r"fit a TableRegressor\(rate='m'\)"):
            annuity(model.fit(X, y), X[:15], 0.03)


def test_a_term_needs_only_its_own_years():
    X, y = denmark((60, 98), (1980, 1989), "male")
    rate = (y.deaths / y.exposure)[X.year - X.age == 1915].to_numpy()
    result = annuity(TableRegressor().fit(X, y), MEMBERS[:1].assign(year=1980), 0, term=10, timing="arrears")
    assert result.annuity.item() == pytest.approx(np.cumprod(1 - rate / (1 + rate / 2)).sum())


def test_a_member_younger_than_the_model_is_refused(forecaster):
    with pytest.raises(ValueError, match="40"):
        annuity(forecaster, MEMBERS.assign(age=40), 0.03)


def test_tables_for_many_populations_and_years(forecaster):
    tables = predict_life_table(
        forecaster, pd.DataFrame({"sex": ["male", "female"] * 2, "year": [2020] * 2 + [2030] * 2})
    )
    assert tables.groupby(["sex", "year"]).age.agg(["min", "max"]).to_numpy().tolist() == [[55, 110]] * 4
    own = tables.query("sex == 'female' and year == 2030").reset_index(drop=True)
    assert_allclose(own.mx[:44], forecaster.predict(own.loc[:43, ["sex", "age", "year"]]))
    assert_allclose(own.iloc[:, 2:], life_table(own.age, own.mx, age_width=own.age_width), rtol=1e-9)


def test_a_law_gives_a_table_without_years():
    X, y = denmark((60, 95), (2012, 2012), "male")
    model = ParametricLawRegressor().fit(X[["age"]], y)
    table = predict_life_table(model, X[["age"]], radix=1)
    assert table.dx.sum() == pytest.approx(1)
    assert table.ex[0] == pytest.approx(life_expectancy(model, X[["age"]]).life_expectancy[0])


@pytest.mark.parametrize("case", ["male", "male_small", "female"])
def test_chiangs_limits_equal_those_of_public_health_england(case):
    peer = reference("standardized.json")["values"][case]
    data, limits = pd.DataFrame(peer["abridged"]), pd.DataFrame(peer["life_expectancy"])
    width = np.diff(data.age, append=np.inf)
    ax = np.concatenate([[0.1], width[1:-1] / 2, [np.nan]])
    table = life_table(data.age, deaths=data.deaths, exposure=data.exposure, age_width=width, ax=ax, level=0.95)
    assert_allclose(table[["ex", "ex_lower", "ex_upper"]], limits[["value", "lowercl", "uppercl"]], atol=1e-5)


def test_limits_of_a_closed_table_match_a_bootstrap():
    X, y = denmark((70, 89), (2012, 2012), "male")
    table, random = life_table(X.age, **y, age_width=np.ones(20), level=0.95), np.random.default_rng(0)
    draws = [
        life_table(X.age, deaths=random.poisson(y.deaths), exposure=y.exposure, age_width=np.ones(20)).ex[0]
        for _ in range(200)
    ]
    assert (table.ex_upper - table.ex)[0] == pytest.approx(1.96 * np.std(draws), rel=0.15)
    with pytest.raises(ValueError, match="need counts"):
        life_table(X.age, y.deaths / y.exposure, level=0.95)
