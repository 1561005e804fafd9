"""Every benefit against a plain sum of its payments, and the identities between benefits."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skmort import TableRegressor, annuity, assurance, cash_flows
from tests.cases import danish_q

CELLS, Q = danish_q()
TABLE = TableRegressor("q").fit(CELLS, Q)
CURVE = pd.Series({0.5: -0.004, 3: 0.01, 25: 0.04})

ages = st.integers(320, 797).map(lambda eighths: eighths / 8 + 0.01 * (eighths % 3))
member = st.fixed_dictionaries(
    {
        "age": ages,
        "spouse_age": ages | st.none(),
        "deferral": st.sampled_from([0, 0.25, 1, 7.3]),
        "term": st.sampled_from([0.5, 1, 10, 10.37, np.inf]),
        "guarantee": st.sampled_from([0, 2.4, 5]),
        "growth": st.sampled_from([0, 0.02, -0.01]),
        "reversion": st.sampled_from([0, 0.6, 1]),
        "amount": st.sampled_from([1, 250.0]),
    }
)
schemes = st.lists(member, min_size=1, max_size=4).map(lambda rows: pd.DataFrame(rows).assign(sex="male"))
frequencies = st.sampled_from([1, 2, 12])
COMMON = {name: name for name in ("deferral", "term", "growth", "amount")}
PENSION = COMMON | {"guarantee": "guarantee", "reversion": "reversion"}


def spouses(X):
    return pd.DataFrame({"sex": "female", "age": X.spouse_age.astype(float)})


def alive(sex, age, times):
    if pd.isna(age):
        return 0 * times
    survivors = np.append(1, np.cumprod(1 - Q[CELLS.sex == sex]))
    return np.interp(age + times, np.arange(101), survivors) / np.interp(age, np.arange(101), survivors)


def pension_by_hand(row, frequency, in_arrears, overlap):
    since = np.arange(90 * frequency) / frequency
    times = row.deferral + since + in_arrears / frequency

    def within(years):
        return since + 1 / frequency <= years + 1e-9 if in_arrears else since < years - 1e-9

    own = alive("male", row.age, times)
    paid = np.where(within(row.guarantee), alive("male", row.age, row.deferral), own)
    paid = paid + row.reversion * alive("female", row.spouse_age, times) * (1 - (own if overlap else paid))
    increase = (1 + row.growth) ** np.floor(row.deferral + since + 1e-9)
    return times, row.amount / frequency * increase * paid * within(row.term)


def claims_by_hand(row, frequency, death):
    def holds(times):
        own, other = alive("male", row.age, times), alive("female", row.spouse_age, times)
        return own * other if death == "first" and not pd.isna(row.spouse_age) else own + other - own * other

    starts, end = row.deferral + np.arange(90 * frequency) / frequency, row.deferral + row.term
    deaths = holds(np.minimum(starts, end)) - holds(np.minimum(starts + 1 / frequency, end))
    return starts + 1 / frequency, row.amount * (1 + row.growth) ** np.floor(starts + 1e-9) * deaths


def check(X, values, flows, by_hand):
    for row, value in zip(X.itertuples(), values, strict=True):
        times, amounts = by_hand(row)
        discount = (1 + np.interp(times, CURVE.index, CURVE)) ** -times
        assert value == pytest.approx(amounts @ discount, abs=1e-9 * row.amount)
        yearly, own = np.bincount((times + 1e-9).astype(int), amounts), flows.loc[[row.Index]]
        assert_allclose(np.bincount(own.year, own.cash_flow, len(yearly)), yearly, atol=1e-9 * row.amount)


@given(schemes, frequencies, st.booleans(), st.booleans())
def test_a_pension_is_the_sum_of_its_payments(X, frequency, in_arrears, overlap):
    terms = PENSION | {"frequency": frequency, "spouse": spouses(X), "overlap": overlap}
    terms["timing"] = "arrears" if in_arrears else "advance"
    values, flows = annuity(TABLE, X, CURVE, **terms).annuity, cash_flows(TABLE, X, **terms)
    check(X, values, flows, lambda row: pension_by_hand(row, frequency, in_arrears, overlap))


@given(schemes, frequencies, st.sampled_from(["first", "last"]))
def test_an_assurance_is_the_sum_of_its_claims(X, frequency, death):
    terms = COMMON | {"frequency": frequency, "spouse": spouses(X), "death": death}
    values, flows = assurance(TABLE, X, CURVE, **terms).assurance, cash_flows(TABLE, X, "assurance", **terms)
    check(X, values, flows, lambda row: claims_by_hand(row, frequency, death))


@given(schemes, frequencies, st.sampled_from([-0.01, 0, 0.04]))
def test_an_assurance_is_one_less_d_times_the_annuity(X, frequency, interest):
    d = frequency * (1 - (1 + interest) ** (-1 / frequency))
    for spouse in (None, spouses(X)):
        paid = annuity(TABLE, X, interest, frequency=frequency, spouse=spouse, reversion=1).annuity
        sums = assurance(TABLE, X, interest, frequency=frequency, spouse=spouse, death="last").assurance
        assert_allclose(sums, 1 - d * paid, atol=1e-10)


@given(schemes, st.sampled_from([annuity, assurance]))
def test_discounted_cash_flows_are_the_value(X, function):
    terms = COMMON | {"deferral": X.deferral.round(), "spouse": spouses(X), "by": []}
    flows = cash_flows(TABLE, X, function.__name__, **terms)
    value = function(TABLE, X, 0.03, **terms).iloc[0, 0]
    assert flows.cash_flow @ 1.03**-flows.year == pytest.approx(value, abs=1e-8)


@given(schemes, frequencies, st.sampled_from([annuity, assurance]))
def test_paths_of_a_fixed_table_all_give_the_value(X, frequency, function):
    terms = (PENSION if function is annuity else COMMON) | {"spouse": spouses(X), "frequency": frequency}
    with pytest.MonkeyPatch.context() as patch:  # which would hide a fault in the sums over paths
        patch.setattr("skmort.valuation._portfolio.quotient", lambda *_: 1)
        values = function(TABLE, X, CURVE, level=0.9, n_paths=2, **terms)
        flows = cash_flows(TABLE, X, function.__name__, level=0.9, n_paths=2, by="sex", **terms)
    assert_allclose(values[["lower", "upper"]], values.iloc[:, [0, 0]], atol=1e-8)
    assert_allclose(flows[["lower", "upper"]], flows[["cash_flow"] * 2], atol=1e-8)


@pytest.mark.parametrize("function", [annuity, assurance])
@pytest.mark.parametrize("frequency", [1, 4])
def test_simulated_lifetimes_scatter_around_the_expected_payments(function, frequency):
    X = pd.DataFrame({"sex": "male", "age": [80.7, 91.2], "spouse_age": [88.4, 79.9]}).iloc[[0, 1] * 2000]
    terms = {"spouse": spouses(X), "frequency": frequency, "deferral": 1.3, "term": 6.6, "growth": 0.05, "by": "age"}
    terms |= {"guarantee": 2.2} if function is annuity else {"death": "last"}
    terms |= {"level": 0.01, "lifetimes": True, "n_paths": 100, "random_state": 0}  # so the limits are the median
    values = function(TABLE, X, 0.03, **terms)
    assert_allclose(values.lower, values[function.__name__], rtol=0.015)
    flows = cash_flows(TABLE, X, function.__name__, **terms)
    assert_allclose(flows.lower, flows.cash_flow, rtol=0.02, atol=4)


def test_one_lifetime_gives_the_quantiles_of_its_length():
    X = pd.DataFrame({"sex": ["male"], "age": 65.5})
    result = annuity(TABLE, X, 0, frequency=12, level=0.8, lifetimes=True, n_paths=20_000, random_state=0)
    limits = result[["lower", "upper"]].to_numpy()[0]
    assert_allclose(alive("male", 65.5, limits), [0.9, 0.1], atol=0.01)


def test_growth_is_a_lower_rate_of_interest():
    X = pd.DataFrame({"sex": "male", "age": [40, 65.3]})
    assert_allclose(annuity(TABLE, X, 0.05, growth=0.02), annuity(TABLE, X, 1.05 / 1.02 - 1))


def test_a_guarantee_outlasts_the_table():
    assert annuity(TABLE, pd.DataFrame({"sex": ["male"], "age": 98}), 0, guarantee=10).annuity[0] == pytest.approx(10)


def test_cash_flows_keep_the_index_or_the_groups():
    X = pd.DataFrame({"sex": ["male", "female", "male"], "age": [98, 99, 99]}, index=list("cab"))
    assert list(cash_flows(TABLE, X).index) == list("ccab")
    flows = cash_flows(TABLE, X, by="sex")
    assert flows[["sex", "year"]].to_numpy().tolist() == [["female", 0], ["male", 0], ["male", 1]]
    assert flows.cash_flow[:2].tolist() == [1, 2]


COUPLES = pd.DataFrame({"sex": "male", "age": [60, 70, 80]})


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"interest": 100 * CURVE}, r"not percentages, but has 1 in rows 1, 2\."),
        ({"interest": CURVE.set_axis([2026, 2027, 2028])}, r"terms in years.*rows 0, 1, 2"),
        ({"interest": CURVE.set_axis([1, 1, 2])}, r"distinct terms.*row 1"),
        ({"interest": CURVE.set_axis(["1Y", "2Y", "3Y"])}, "holds the terms"),
        ({"interest": CURVE.where(CURVE > 0)}, "NaN in row 0"),
        ({"interest": [0.01, 0.02]}, "Series of those by term"),
        ({"growth": [0, 2, 0]}, "growth.*row 1"),
        ({"guarantee": -1}, "guarantee"),
        ({"spouse": COUPLES, "reversion": 50}, "share from 0 to 1"),
        ({"spouse": COUPLES[:2]}, "2 rows and X has 3.*row 2"),
        ({"spouse": COUPLES[["age"]]}, r"spouse.*lacks the column\(s\) sex"),
        ({"spouse": COUPLES[["sex"]]}, "spouse.*no column `age`"),
        ({"spouse": COUPLES.assign(sex=["female", "female", "F"])}, "spouse.*population F.*row 2"),
        ({"spouse": COUPLES.assign(age=[None, 100, 60])}, r"age 100 \(row 1 of spouse\)"),
        ({"lifetimes": True}, "Give a `level`"),
    ],
)
def test_bad_terms_name_their_rows(terms, message):
    with pytest.raises(ValueError, match=message):
        annuity(TABLE, COUPLES, **{"interest": 0.03} | terms)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"interest": pd.Series({1: 0.2, 10: 0.8})}, "reaches 80% a year"),
        ({"interest": pd.Series([0.01, 0.02])}, "default index"),
        ({"spouse": COUPLES[::-1]}, "matched by position"),
        ({"amount": COUPLES.age[::-1]}, "X and amount have the same index"),
        ({"interest": (COUPLES.age / 2000).rename_axis("member")}, "has the index of X"),
    ],
)
def test_doubtful_terms_get_a_warning(terms, message):
    with pytest.warns(UserWarning, match=message):
        annuity(TABLE, COUPLES, **{"interest": 0.03} | terms)
