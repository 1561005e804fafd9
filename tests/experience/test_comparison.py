"""Actual against expected, standardised rates, and the tests of a graduation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from skmort import GroupedRegressor, ParametricLawRegressor, QuasiBinomialRegressor, TableRegressor, WhittakerRegressor
from skmort.experience import actual_vs_expected, graduation_tests, standardized_rate
from skmort.experience._standardized import STANDARDS
from tests.benchmarks.experience import excess_deaths, read_weeks
from tests.cases import COUNTS, denmark, reference
from tests.test_contract import ESTIMATORS
from tests.truth import regroup

PEER = reference("standardized.json")["values"]


def groups(counts):
    rows = pd.DataFrame(counts)
    return rows[["age"]].assign(age_width=np.diff(rows.age, append=np.inf)), rows[COUNTS]


@pytest.mark.parametrize("case", ["male", "male_small"])
def test_smr_and_standardised_rates_equal_the_peers(case):
    peer, (X, y), women = PEER[case], groups(PEER[case]["groups"]), groups(PEER["reference_groups"])[1]
    smr = actual_vs_expected(TableRegressor().fit(X, women.deaths / women.exposure), X, y).iloc[0]
    assert_allclose(smr[["ratio", "ratio_lower", "ratio_upper"]], [peer["smr_phe"]["value"], *peer["smr_exact"]], 1e-7)
    assert_allclose(smr[["excess_lower", "excess_upper"]], (np.array(peer["smr_exact"]) - 1) * smr.expected, 1e-6)
    for method, names in ("dobson", ["value", "lowercl", "uppercl"]), ("gamma", ["adj.rate", "lci", "uci"]):
        result = standardized_rate(X, y, method=method)[["rate", "lower", "upper"]].iloc[0]
        assert_allclose(1e5 * result, [peer[f"dsr_{method}"][name] for name in names], 1e-7)


def test_the_standards_add_up_to_their_published_totals():
    totals = {name: pd.Series(people, ages).sum() for name, (ages, people) in STANDARDS.items()}
    assert totals == pytest.approx({"european_2013": 100_000, "who_2000_2025": 100.035, "us_2000": 1_000_000})
    assert STANDARDS["european_2013"][1] == PEER["esp2013"]


@pytest.mark.parametrize("standard", STANDARDS)
def test_finer_groups_are_merged_in_each_population_and_year(standard):
    X, y = denmark(years=(2011, 2012))
    X, shuffled = X.assign(age_width=np.where(X.age < 99, 1, np.inf)), np.random.default_rng(0).permutation(len(X))
    result = standardized_rate(X.iloc[shuffled], y.iloc[shuffled], standard).set_index(["sex", "year"])
    people = pd.Series(*STANDARDS[standard][::-1])
    people = people.groupby(np.minimum(people.index, 95)).sum()
    own = y.groupby([X.sex, X.year, people.index[np.searchsorted(people.index, X.age, "right") - 1]]).sum()
    assert_allclose(result.rate, (own.deaths / own.exposure).unstack().to_numpy() @ people / people.sum())


def test_a_standard_of_ones_own_may_leave_ages_out():
    X, y = denmark(years=(2012, 2012), sex="male")
    rates = [y[X.age.between(age, age + 9)].sum() for age in (35, 45)]
    result = standardized_rate(X, y, {"35-44": 3, "45-54": 1}).rate.item()
    assert result == pytest.approx(np.average([own.deaths / own.exposure for own in rates], weights=[3, 1]))


def test_no_deaths_have_an_upper_limit():
    X, y = groups(PEER["male_small"]["groups"])
    result = standardized_rate(X, y.assign(deaths=0)).iloc[0]
    assert result.rate == result.lower == 0 < result.upper


def test_groups_that_do_not_fit_are_refused():
    X, y = groups(PEER["male"]["groups"])
    adults = y.groupby(np.select([X.age < 20, X.age < 65], [0, 18], X.age)).sum().rename_axis("age").reset_index()
    for data, message in [
        (groups(adults), "does not fit"),
        ((X[4:], y[4:]), "age 0, 5.* no exposure"),
        ((X, y.deaths / y.exposure), "needs counts"),
    ]:
        with pytest.raises(ValueError, match=message):
            standardized_rate(*data)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.filterwarnings("ignore:.*it is no forecaster")  # boosting
def test_every_model_adds_its_error_and_can_be_tested(name):
    X, y = denmark((60, 74), (1995, 2010))
    X, new = X.assign(sex=(X.sex == "male") * 1) if name in ("beta", "quasi") else X, X.year > 2008
    model = clone(ESTIMATORS[name][0]).fit(X[~new], y[~new])
    result = actual_vs_expected(model, X[new], y[new], by=["sex", "year"], n_paths=200)
    expected = (model.predict(X[new]) * y.exposure[new]).groupby([X.sex, X.year]).sum()
    assert_allclose(result.expected, expected)
    assert (result.excess_upper - result.excess_lower > 2 * 1.99 * np.sqrt(result.deaths)).all()
    assert (result.ratio.between(result.ratio_lower, result.ratio_upper) & (result.ratio_upper < 1.4)).all()
    tests = graduation_tests(model, X[new], y[new], n_params=0)
    assert tests.df["chi_square"] == 60
    assert tests.p_value.between(0, 1).all()


def test_limits_against_an_overdispersed_model_cover():
    random, X, covered = np.random.default_rng(0), pd.DataFrame({"x": np.linspace(-1, 1, 60)}), []
    for _ in range(200):
        y = pd.DataFrame({"deaths": random.binomial(10_000, random.beta(100, 3233, 60)), "exposure": 10_000})
        result = actual_vs_expected(
            QuasiBinomialRegressor().fit(X[:45], y[:45]), X[45:], y[45:], level=0.8, n_paths=300
        )
        covered.append(result.ratio_lower.item() < 1 < result.ratio_upper.item())
    assert 0.73 < np.mean(covered) < 0.86


def test_person_years_and_lives_meet_either_kind_of_table():
    X, y = denmark((80, 95), (2012, 2012), "male")
    lives = y.assign(exposure=y.exposure + y.deaths / 2)
    m, q = TableRegressor().fit(X, y.deaths / y.exposure), TableRegressor("q").fit(X, y.deaths / lives.exposure)
    for table in m, q:
        for counts, exposure in (y, "central"), (lives, "initial"):
            assert_allclose(actual_vs_expected(table, X, counts, "age", exposure=exposure).ratio, 1)
    with pytest.warns(UserWarning, match="exposure='central'"):
        actual_vs_expected(q, X, y)


def test_age_bands_against_a_table_of_single_ages():
    X, y = denmark((60, 84), (2012, 2012), "male")
    bands, rate = y.groupby(X.age // 5 * 5).sum().reset_index().assign(age_width=5), y.deaths / y.exposure
    initial = bands[COUNTS].assign(exposure=bands.exposure + bands.deaths / 2)
    m, q = TableRegressor().fit(X[["age"]], rate), TableRegressor("q").fit(X[["age"]], rate / (1 + rate / 2))
    for table in m, q:
        result = actual_vs_expected(table, bands[["age", "age_width"]], initial, exposure="initial")
        assert result.ratio.item() == pytest.approx(1, abs=0.02)
    with pytest.warns(UserWarning, match="as single years"):
        actual_vs_expected(m, bands[["age"]], bands[COUNTS])


def test_a_group_of_the_standard_that_is_partly_covered():
    X, y = denmark(years=(2012, 2012))
    for kept in X.age <= 70, X.age >= 70:
        with pytest.raises(ValueError, match="only part"):
            standardized_rate(X[kept].assign(age_width=1), y[kept], {"65-74": 1})
    for lost in X.age > 90, X.age == 0, X.age == 66:
        kept = ~(lost & (X.sex == "male"))
        with pytest.warns(UserWarning, match="no rows at age"):
            standardized_rate(X[kept], y[kept])


def test_weights_repeat_rows_and_zero_deaths_have_limits():
    X, y = denmark((80, 84), (2012, 2012), "male")
    table, twice = TableRegressor().fit(X, y.deaths / y.exposure * 1.1), [0, 0, 1, 3, 4]
    weighted = actual_vs_expected(table, X, y, sample_weight=[2, 1, 0, 1, 1])
    assert_allclose(weighted, actual_vs_expected(table, X.iloc[twice], y.iloc[twice]))
    none = actual_vs_expected(table, X, y.assign(deaths=0)).iloc[0]
    assert (none.ratio_lower, none.ratio_upper * none.expected) == pytest.approx((0, -np.log(0.025)))


def test_weekly_excess_deaths_equal_excessmorts(external):
    weeks = read_weeks(external).query("state == 'Massachusetts'")
    result = excess_deaths(weeks, "2020-01-01", "2020-03-01", "2020-12-31")
    assert_allclose(result[["deaths", "expected", "excess"]], [57258, 47807.5, 9450.5], rtol=0.02)


@pytest.mark.parametrize(("case", "degree"), [("GM02", 1), ("GM03", 2)])
def test_graduation_tests_equal_the_textbooks(case, degree):
    values = reference("graduation_tests.json")["values"]
    rows, peer = pd.DataFrame(values["data"]).sample(frac=1, random_state=0), values[case]
    X, y = rows[["age"]], rows[COUNTS]
    if degree == 1:
        model, n_params = ParametricLawRegressor("gompertz").fit(X, y), None
    else:
        rates = np.exp(np.polynomial.chebyshev.chebval((X.age + 0.5 - 70) / 50, peer["coef"]))
        model, n_params = TableRegressor().fit(X, rates), 3
    tests = graduation_tests(model, X, y, n_params=n_params)
    assert_allclose(
        tests.statistic[:4], [peer[key] for key in ("chi2", "positive", "positive_groups", "serial_r1")], 1e-4
    )
    assert_allclose(tests.p_value[:3], [peer[key] for key in ("chi2_p", "signs_p", "stevens_p")], 1e-3)
    assert tests.df["chi_square"] == peer["df"]
    young = graduation_tests(model, X[X.age < 75], y[X.age < 75], n_params=0)
    assert young.statistic["cumulative_deviation"] == pytest.approx(peer["cumulative_z_55_74"], 1e-4)


def test_graduation_tests_count_the_parameters_of_wrapped_models():
    X, y = denmark((55, 95), (2012, 2012))
    smooth = WhittakerRegressor().fit(X[:41], y[:41])
    pipeline = make_pipeline(
        StandardScaler(), PolynomialFeatures(2, include_bias=False), QuasiBinomialRegressor(rate="m")
    )
    for model, own, n_params in [
        (GroupedRegressor(ParametricLawRegressor()).fit(X, y), X, 4),
        (smooth, X[:41], smooth.edf_),
        (pipeline.fit(X[["age"]][:41], y[:41]), X[["age"]][:41], 3),
    ]:
        assert graduation_tests(model, own, y[: len(own)]).df["chi_square"] == pytest.approx(len(own) - n_params)


def test_the_standards_are_the_published_ones_at_every_age():
    """One death rate at a time reads off each weight. The figures are Ahmad and others', and the NCHS's."""
    who = [
        8860,
        8690,
        8600,
        8470,
        8220,
        7930,
        7610,
        7150,
        6590,
        6040,
        5370,
        4550,
        3720,
        2960,
        2210,
        1520,
        910,
        440,
        150,
        40,
        5,
    ]
    us = [
        13818,
        55317,
        72533,
        73032,
        72169,
        66478,
        64529,
        71044,
        80762,
        81851,
        72118,
        62716,
        48454,
        38793,
        34264,
        31773,
        26999,
        17842,
        15508,
    ]
    for name, starts, people in ("who_2000_2025", range(0, 101, 5), who), ("us_2000", [0, 1, *range(5, 86, 5)], us):
        X = pd.DataFrame({"age": starts, "age_width": np.diff(starts, append=np.inf)}).merge(
            pd.Series(range(len(starts)), name="year"), how="cross"
        )
        y = pd.DataFrame({"deaths": np.eye(len(starts)).ravel(), "exposure": 100})
        assert_allclose(100 * standardized_rate(X, y, name).rate, np.divide(people, sum(people)))


@pytest.mark.parametrize("standard", STANDARDS)
def test_a_standard_is_merged_to_coarser_groups(standard):
    starts, people = [0, *range(5, 86, 10)], pd.Series(*STANDARDS[standard][::-1])
    rows = pd.concat(denmark(years=(2012, 2012), sex="male"), axis=1)
    (X, y), weights = regroup(rows, starts), people.groupby(np.searchsorted(starts, people.index, "right")).sum()
    assert standardized_rate(X, y, standard).rate[0] == pytest.approx(
        np.average(y.deaths / y.exposure, weights=weights)
    )
    with pytest.warns(UserWarning, match=r"merged to the groups 15-64, 65\+"):
        standardized_rate(*regroup(rows, [0, 15, 65]), standard)


def test_rows_that_only_a_number_tells_apart_are_named():
    X, y = denmark(years=(2012, 2012))
    coded = X.assign(sex=1 + (X.sex == "male"))
    with pytest.warns(UserWarning, match=r"differ only in sex.*population=\['sex'\]"):
        pooled = standardized_rate(coded, y)
    assert_allclose(standardized_rate(coded, y, population=[]).rate, pooled.rate)
    assert_allclose(standardized_rate(coded, y, population="sex").rate, standardized_rate(X, y).rate)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"age": 85, "age_width": np.inf}, r"ages 85\+"),
        ({"year": 2011, "year_width": 2}, "years 2011-2012"),
        ({"sex": "Total"}, "sex 'Total'"),
    ],
)
def test_rows_that_overlap_are_named(extra, message):
    X, y = regroup(pd.concat(denmark((50, 99), (2011, 2012)), axis=1), range(50, 96, 5))
    X = X.assign(year_width=1)
    law, X, y = ParametricLawRegressor().fit(X, y), pd.concat([X, X[-1:].assign(**extra)]), pd.concat([y, y[-1:]])
    with pytest.warns(UserWarning, match=f"{message} overlap"):
        actual_vs_expected(law, X, y)
    if "age" in extra:
        for add_up in (lambda: standardized_rate(X, y, {50: 2, 85: 1}), lambda: graduation_tests(law, X, y)):
            with pytest.warns(UserWarning, match=f"{message} overlap"):
                add_up()
    else:
        assert len(actual_vs_expected(law, X, y, by=list(extra))) == 3


def test_limits_by_amounts_have_the_spread_of_the_amounts():
    random, ages = np.random.default_rng(0), np.arange(60, 90)
    table = TableRegressor().fit(pd.DataFrame({"age": ages}), 0.005 * np.exp(0.1 * (ages - 60)))
    X = pd.DataFrame({"age": random.choice(ages, 20_000), "pension": random.lognormal(9, 1, 20_000)})
    rate = table.predict(X)
    y = pd.DataFrame({"deaths": random.poisson(rate), "exposure": 1.0})
    result = actual_vs_expected(table, X, y, amount="pension")
    spread = (random.poisson(rate, (300, len(X))) @ X.pension.to_numpy()).std() / (rate @ X.pension)
    assert (result.ratio_upper - result.ratio_lower)[0] == pytest.approx(2 * 1.96 * spread, rel=0.15)
    assert_allclose(actual_vs_expected(table, X, y, sample_weight=X.pension), result)
    assert_allclose(
        actual_vs_expected(table, X, y, amount=X.pension / 1e6).filter(like="ratio"), result.filter(like="ratio")
    )
    with pytest.warns(UserWarning, match="Give amounts as `amount`"):
        actual_vs_expected(table, X, y, sample_weight=X.pension.round())


def test_a_vague_expectation_lowers_the_excess_more_than_it_raises_it():
    """The table rests on 5 deaths and the count on 10,000, so the limits are the table's, the other way round."""
    X = pd.DataFrame({"age": [70]})
    result = actual_vs_expected(TableRegressor().fit(X, [[5, 250]]), X, [[10_000, 500_000]], n_paths=20_000).iloc[0]
    low, high = stats.gamma.ppf([0.025, 0.975], 5) * 2000
    assert_allclose(result[["excess_lower", "excess_upper"]], [10_000 - high, 10_000 - low], rtol=0.04)
    assert_allclose(result[["ratio_lower", "ratio_upper"]], [10_000 / high, 10_000 / low], rtol=0.04)


def test_members_person_years_are_noticed_by_the_fractions_of_those_who_die():
    random, ages = np.random.default_rng(0), pd.DataFrame({"age": range(80, 95)})
    table, X = (
        TableRegressor("q").fit(ages, np.linspace(0.1, 0.3, 15)),
        ages.sample(50_000, replace=True, random_state=0),
    )
    dies = random.random(len(X)) < table.predict(X)
    y = pd.DataFrame({"deaths": 1 * dies, "exposure": np.where(dies, random.random(len(X)), 1)})
    with pytest.warns(UserWarning, match="has fractions"):
        actual_vs_expected(table, X, y)
    assert actual_vs_expected(table, X, y, exposure="central").ratio[0] == pytest.approx(1, abs=0.03)
    assert actual_vs_expected(table, X, y.assign(exposure=1)).ratio[0] == pytest.approx(1, abs=0.03)


def test_an_exposure_whose_name_is_of_the_other_kind_is_queried():
    X, y = denmark((80, 95), (2012, 2012), "male")
    X, lives = X[["age"]], pd.DataFrame({"deaths": y.deaths, "lives": y.exposure + y.deaths / 2})
    table, years = TableRegressor().fit(X, y), y.round().rename(columns={"exposure": "person_years"})
    assert actual_vs_expected(table, X, lives, exposure="initial").ratio[0] == pytest.approx(1)
    for use, message in [
        (lambda: actual_vs_expected(table, X, lives), "y calls it lives"),
        (lambda: TableRegressor().fit(X, lives), "calls its exposure lives"),
        (lambda: QuasiBinomialRegressor().fit(X, years), "is called person-years"),
        (lambda: actual_vs_expected(TableRegressor("q").fit(X, lives), X, years), "is called person-years"),
    ]:
        with pytest.warns(UserWarning, match=message):
            use()


def test_graduation_tests_take_off_only_the_parameters_that_the_rows_cost():
    X, y = denmark((55, 95), (2008, 2012))
    one = (X.year == 2012) & (X.sex == "male")
    laws = GroupedRegressor(ParametricLawRegressor(), ["sex", "year"]).fit(X, y)
    assert graduation_tests(laws, X[one], y[one]).df["chi_square"] == 41 - 2
    smooth = WhittakerRegressor(smoothing=10).fit(X[one], y[one])
    with pytest.warns(UserWarning, match="not those of its fit"):
        graduation_tests(smooth, X[X.sex == "male"], y[X.sex == "male"])


def test_graduation_tests_ignore_the_order_of_rows_of_one_age():
    X, y = denmark((55, 95), (2008, 2012), "male")
    X, order = X[["age"]], np.argsort(y.deaths.to_numpy())
    law = ParametricLawRegressor().fit(X, y)
    assert_allclose(graduation_tests(law, X.iloc[order], y.iloc[order]), graduation_tests(law, X, y), atol=1e-9)


def test_a_standard_that_seems_cut_off_is_queried():
    X, y = denmark(years=(2012, 2012), sex="male")
    people = pd.Series(*STANDARDS["european_2013"][::-1]).iloc[:15]
    with pytest.warns(UserWarning, match="taken as 70 and over.*'70-74'"):
        to_the_end = standardized_rate(X, y, people)
    under_75 = standardized_rate(X, y, people.rename(lambda age: f"{age}-{age + 4}"))
    assert to_the_end.rate[0] > 1.3 * under_75.rate[0]


@pytest.mark.parametrize("people", [{0: 258, 18: 394, 45: 222, 65: 126}, {45: 135, 55: 87, 65: 66, 75: 60}])
def test_a_standard_in_wide_groups_may_end_in_fewer_people(people):
    X, y = denmark(years=(2012, 2012), sex="male")
    rate = (counts := regroup(X.join(y)[X.age >= min(people)], list(people))[1]).deaths / counts.exposure
    assert standardized_rate(X, y, people).rate[0] == pytest.approx(np.average(rate, weights=list(people.values())))


def test_graduation_tests_know_the_rows_of_a_fit_by_period_or_with_weights():
    X, y = regroup(pd.concat(denmark((55, 94), (1993, 2012)), axis=1), range(55, 95), period=5, end=95)
    model = GroupedRegressor(ParametricLawRegressor(), ["sex", "year"]).fit(X, y, weight := np.full(len(X), 2))
    assert graduation_tests(model, X, y, sample_weight=weight).df["chi_square"] == len(X) - 16


@pytest.mark.parametrize("first_year", [2012, 2008])
def test_graduation_tests_take_an_arrays_second_column_for_the_year_only_if_it_can_be(first_year):
    X, y = denmark((55, 95), (first_year, 2012), "male")
    X = X[["age"]].assign(square=X.age**2 / 100) if first_year == 2012 else X[["age"]].assign(year=X.year - 2000)
    tests = [graduation_tests(QuasiBinomialRegressor(rate="m").fit(own, y), own, y) for own in (X, X.to_numpy())]
    assert_allclose(*tests, atol=1e-9)
