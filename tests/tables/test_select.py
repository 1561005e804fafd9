"""Select and ultimate tables, in every result."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline

import skmort
from skmort import TableRegressor, annuity, assurance, life_expectancy
from skmort.experience import actual_vs_expected
from skmort.io import read_table, to_xy
from tests.cases import external_reference


def true_q(sex, age, years_since):
    """`age` is the attained one. Selection wears off in three years."""
    ultimate = np.where(age < 100, 0.002 * 1.1 ** (age - 50.0) * np.where(sex == "male", 1.5, 1), 1)
    return ultimate * np.where(years_since < 3, 0.4 + 0.2 * np.nan_to_num(years_since), 1)


def layout():
    """The ultimate rates start where the youngest select life reaches them."""
    select = pd.MultiIndex.from_product([range(50, 71), [1, 2, 3]], names=["age", "duration"]).to_frame(index=False)
    one_sex = pd.concat([select, pd.DataFrame({"age": range(53, 101)})])
    X = pd.concat([one_sex.assign(sex=sex) for sex in ("female", "male")], ignore_index=True)
    return X, true_q(X.sex, X.age + X.duration.fillna(1) - 1, X.duration - 1)


def survivors(sex, age, since):
    ages = np.arange(age, 101)
    return np.append(1, np.cumprod(1 - true_q(np.array(sex), ages, since + ages - age)))


LIVES = pd.DataFrame({"sex": ["male", "male", "female", "male"], "age": [50, 60, 70, 61], "duration": [1, 2, 9, None]})
CURVES = [survivors("male", 50, 0), survivors("male", 61, 1), survivors("female", 78, 8), survivors("male", 61, 99)]
WRAPPED = {
    "bare": TableRegressor("q"),
    "grouped": skmort.GroupedRegressor(TableRegressor("q")),
    "projected": skmort.ProjectedRegressor(TableRegressor("q")),
    "piped": make_pipeline(
        make_column_transformer(("passthrough", slice(None))).set_output(transform="pandas"), TableRegressor("q")
    ),
}


@pytest.fixture
def table():
    return TableRegressor("q").fit(*layout())


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("name", WRAPPED)
def test_every_result_follows_a_life_through_its_policy_years(name, first):
    X, q = layout()
    X, lives = (own.assign(duration=own.duration - 1 + first) for own in (X, LIVES))
    model = pickle.loads(pickle.dumps(WRAPPED[name].fit(X, q)))
    assert_allclose(model.predict(X), q)
    assert_allclose(annuity(model, lives, 0).annuity, [own.sum() for own in CURVES])
    assert_allclose(assurance(model, lives, 0, term=2).assurance, [1 - own[2] for own in CURVES])
    assert_allclose(skmort.cash_flows(model, lives[1:2]).cash_flow, CURVES[1][:-1])
    couple = annuity(model, lives[1:2], 0, spouse=lives[3:], reversion=1).annuity.item()
    assert couple == pytest.approx((1 - (1 - CURVES[1]) * (1 - CURVES[3])).sum())

    expectancies = life_expectancy(model, lives)
    assert expectancies.age.tolist() == [78, 50, 61, 61]
    assert expectancies.age_at_selection.tolist() == ["70", "50", "60", "ultimate"]
    assert_allclose(expectancies.life_expectancy, [CURVES[i].sum() - 0.5 for i in (2, 0, 1, 3)])
    tables = skmort.predict_life_table(model, lives[:1], radix=1)
    assert_allclose(tables.lx, CURVES[0][:-1])

    y = pd.DataFrame({"deaths": [1] * 4, "lives": 1000})
    expected = actual_vs_expected(model, lives, y, by="age").expected
    assert_allclose(expected, [1000 * (1 - CURVES[i][1]) for i in (0, 1, 3, 2)])


def test_a_birth_and_a_fraction_of_a_policy_year(table):
    lives = pd.DataFrame({"sex": ["male"], "age": 60, "duration": 2.25})
    by_hand = np.interp(0.25 + np.arange(45), np.arange(41), CURVES[1])
    assert annuity(table, lives, 0).annuity[0] == pytest.approx(by_hand.sum() / by_hand[0])
    born = pd.DataFrame({"sex": ["male"], "birth": 1960.75, "duration": 2})
    assert_allclose(annuity(table, born, 0, date=2022), annuity(table, lives.assign(duration=2), 0))


@pytest.mark.parametrize(("age", "whole"), [(60.3, 60), (60.997, 61)])
def test_rates_change_on_the_anniversary_and_not_on_the_birthday(table, age, whole):
    lives = pd.DataFrame({"sex": "male", "age": age, "duration": [1, 1.9]})
    first_year = true_q(np.array("male"), np.array(whole), np.array(0))
    assert_allclose(table.predict(lives), first_year)
    assert assurance(table, lives[:1], 0, term=1).assurance[0] == pytest.approx(first_year)


def test_tables_that_may_be_misread_get_a_warning():
    X, q = layout()
    is_ultimate = X.duration.isna()
    ultimate = TableRegressor("q").fit(X[is_ultimate], q[is_ultimate])
    with pytest.warns(UserWarning, match="only ultimate rates"):
        annuity(ultimate, LIVES[1:], 0)
    kept = X.age <= 70
    with pytest.warns(UserWarning, match="reach age 72, but the ultimate ones stop at 70"):
        TableRegressor("q").fit(X[kept], q[kept])


def test_improvements_are_by_attained_age():
    scale = pd.Series(np.where(np.arange(101) == 61, 0.1, 0))
    model = skmort.ProjectedRegressor(TableRegressor("q"), scale, 2020).fit(*layout())
    assert_allclose(model.predict(LIVES.assign(year=2021)) / model.predict(LIVES), [1, 0.9, 1, 0.9])


def test_a_loading_on_a_table_that_has_to_be_closed():
    X, q = layout()
    X, q = X[X.age < 100], q[X.age < 100]
    loaded = skmort.ProjectedRegressor(TableRegressor("q"), multiplier=1.1).fit(X, q)
    assert_allclose(annuity(loaded, LIVES, 0.03), annuity(TableRegressor("q").fit(X, 1.1 * q), LIVES, 0.03), rtol=1e-3)


def test_select_counts_have_their_own_noise():
    X, q = layout()
    lives = np.where(X.duration.isna(), 1e6, 1e4)
    model = TableRegressor("q").fit(X, pd.DataFrame({"deaths": q * lives, "lives": lives}))
    rows, expected = LIVES[[False, True, False, True]], np.array([1e4, 1e6])
    rate = model.predict(rows)
    assert_allclose(model.simulate(rows, 4000, 0).std(axis=0), np.sqrt(rate * (1 - rate) / expected), rtol=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"age": [50, 71, 70, 61]}, r"selected at age 71 \(row 1\)"),
        ({"duration": [1, 2, 40, None]}, r"age 109 \(row 2 of X\)"),
        ({"duration": [0, 2, 9, None]}, "from 1.*row 0"),
        ({"age_width": 5}, "single ages at selection.*rows 0, 1, 2"),
        ({"duration": ["1", "2", "9", "ult"]}, "'ult' in row 3"),
    ],
)
def test_a_life_beyond_the_table_is_named(table, change, message):
    with pytest.raises(ValueError, match=message):
        annuity(table, LIVES.assign(**change), 0.03)


def test_the_duration_is_needed(table):
    for ask in (table.predict, lambda X: annuity(table, X, 0), lambda X: life_expectancy(table, X)):
        with pytest.raises(ValueError, match="needs the column 'duration'"):
            ask(LIVES.drop(columns="duration"))


def test_faulty_tables_are_named():
    X, q = layout()
    with pytest.raises(ValueError, match="no ultimate rates"):
        TableRegressor("q").fit(X.dropna(), q[X.duration.notna()])
    with pytest.raises(ValueError, match="from 0 or 1"):
        TableRegressor("q").fit(X.assign(duration=X.duration * 12), q)
    kept = (X.age != 60) | (X.duration != 2)
    with pytest.raises(ValueError, match=r"no rate for age 61.*row 1"):
        TableRegressor("q").fit(X[kept], q[kept]).predict(LIVES)
    with pytest.raises(ValueError, match="cannot be a standard"):
        skmort.LogLinearRegressor("sex", TableRegressor("q").fit(X, q)).fit(X, q)


def test_one_duration_alone_is_a_plain_table():
    X, q = layout()
    first_year = X.duration == 1
    model = TableRegressor("q").fit(X[first_year], q[first_year])
    assert_allclose(model.predict(X[first_year].drop(columns="duration")), q[first_year])


def test_lifecontingencies_on_the_valuation_basic_table(external):
    X, q = to_xy(read_table(external / "soa" / "t3265.xml"), target="qx")
    table = TableRegressor("q").fit(X, q.where(X.age < 120, 1))
    for peer in external_reference(external, "valuation.json")["values"]["select"]:
        life = pd.DataFrame({"age": [peer["age_at_selection"]], "duration": peer["years_since"] + 1})
        ultimate = life.assign(age=life.age + peer["years_since"], duration=np.nan)
        ours = {
            "term30": assurance(table, life, 0.04, term=30),
            "annuity_due30": annuity(table, life, 0.04, term=30),
            "whole_life": assurance(table, life, 0.04),
            "term30_ultimate_only": assurance(table, ultimate, 0.04, term=30),
        }
        assert_allclose([own.iloc[0, 0] for own in ours.values()], [peer[name] for name in ours], rtol=1e-8)
        as_published = assurance(TableRegressor("q").fit(X, q), life, 0.04).assurance[0]
        assert as_published == pytest.approx(peer["whole_life"], rel=1e-6)
