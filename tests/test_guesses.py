"""What is guessed, where the user did not say, has no cliff: the age groups, and what the weights are."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone

import skmort
from skmort import TableRegressor, life_expectancy, life_table
from skmort.experience import actual_vs_expected, standardized_rate
from tests.cases import COUNTS, denmark
from tests.truth import regroup, single_ages, true_expectancy, true_rate

MEN = pd.concat(denmark((50, 99), (1998, 2012), "male"), axis=1).drop(columns="sex")
MODELS = {
    "auto": skmort.AutoMortalityRegressor(),
    "lee_carter": skmort.LeeCarterRegressor(),
    "apc": skmort.AgePeriodCohortRegressor(),
    "random_walk": skmort.RandomWalkRegressor(),
    "table": TableRegressor(),
    "law": skmort.ParametricLawRegressor(),
    "smooth": skmort.WhittakerRegressor(),
}
FORECASTERS = list(MODELS)[:4]


def expectancies(name, X, *data):
    """At 65 and 80; None if the user was told of a doubt."""
    with warnings.catch_warnings(record=True, action="always") as raised:
        model = clone(MODELS[name]).fit(X, *data)
        result = life_expectancy(model, pd.DataFrame({"year": [2022 if name in FORECASTERS else 2012]}), [65, 80])
    return None if raised else result.life_expectancy.to_numpy()


def town(name, starts, is_open, share, seed):
    rows = MEN if name in FORECASTERS else MEN[MEN.year == 2012]
    X, y = regroup(rows, starts, widths=False, end=np.inf if is_open else starts[-1] + starts.step)
    return X, np.random.default_rng(seed).poisson(y.deaths * share) + 0.5, y.exposure.to_numpy() * share


@settings(max_examples=150)
@given(
    st.sampled_from(list(MODELS)),
    st.builds(range, st.just(50), st.sampled_from([81, 86, 91]), st.sampled_from([1, 5])),
    st.booleans(),
    st.sampled_from([1, 0.1, 0.02]),
    st.sampled_from(["counts", "rates", "weights"]),
    st.integers(0, 1000),
)
def test_one_per_cent_moves_no_life_expectancy_far_in_silence(name, starts, is_open, share, form, seed):
    X, deaths, exposure = town(name, starts, is_open, share, seed)
    random, results = np.random.default_rng(seed), []
    unit = 10 ** random.uniform(-5, 3)
    for change in (0, 0.01):
        own, weight = (values * (1 + change * random.choice([-1, 1], len(X))) for values in (deaths, unit * exposure))
        data = {
            "counts": [np.column_stack([own, exposure])],
            "rates": [own / exposure],
            "weights": [own / exposure, weight],
        }
        results.append(expectancies(name, X, *data[form]))
    if results[0] is not None and results[1] is not None:
        assert np.abs(results[0] - results[1]).max() < 0.3


@pytest.mark.parametrize("step", [1, 5])
@pytest.mark.parametrize("top", [80, 85, 90])
@pytest.mark.parametrize("form", ["counts", "rates"])
def test_a_band_of_doubt_lies_between_a_closed_and_an_open_last_group(step, top, form):
    """The last row turns from a closed group into an open one, in steps of under 1%."""
    ends = [town("table", range(50, top + 1, step), is_open, 1, 0) for is_open in (False, True)]
    (X, *closed), (_, *whole) = ends
    results = []
    for share in np.linspace(0, 1, 90):
        rate = (closed[0] / closed[1]) ** (1 - share) * (whole[0] / whole[1]) ** share
        exposure = closed[1] ** (1 - share) * whole[1] ** share
        y = np.column_stack([rate * exposure, exposure]) if form == "counts" else rate
        results.append(np.nan if (result := expectancies("table", X, y)) is None else result[1])
    assert np.nanmax(np.abs(np.diff(results))) < 0.3


@pytest.mark.parametrize("name", [*FORECASTERS, "law", "smooth"])
@pytest.mark.parametrize("share", [1, 0.03])
def test_the_unit_of_the_weights_hardly_matters(name, share):
    X, deaths, exposure = town(name, range(50, 90), False, share, 0)
    rate = np.floor(deaths) / exposure
    results = [expectancies(name, X, rate, exposure * unit) for unit in np.geomspace(1e-6, 1e3, 28)]
    silent = [result[0] for result in results if result is not None]
    is_too_small = share < 1 and name in ("random_walk", "lee_carter")
    assert len(silent) == len(results) or is_too_small or name == "law"  # whose limits take the weights for exposure
    assert silent or is_too_small
    assert not silent or np.ptp(silent) < 0.2


def test_an_argument_states_what_the_weights_are():
    X, y = MEN[["age", "year"]], MEN[COUNTS]
    rate, limits = y.deaths / y.exposure, {}
    for weights in ("exposure", "relative", "plain"):
        model = skmort.AutoMortalityRegressor(weights=weights).fit(X, rate, y.exposure / 100)
        limits[weights] = np.diff(np.log(model.predict_interval(X[X.age == 80], kind="confidence"))).mean()
    assert limits["exposure"] > 2 * limits["relative"]
    plain = skmort.LeeCarterRegressor(weights="plain").fit(X, rate, y.exposure)
    assert_allclose(plain.predict(X), skmort.LeeCarterRegressor("svd").fit(X, y, y.exposure).predict(X), rtol=1e-6)
    with pytest.raises(ValueError, match="Did you mean 'exposure'"):
        skmort.LeeCarterRegressor(weights="exposures").fit(X, y)


@pytest.mark.parametrize("name", FORECASTERS)
@pytest.mark.parametrize("age", [70, 85])
@pytest.mark.parametrize("unit", [None, 1, 1e-3])
def test_a_last_rate_of_zero_is_queried_or_harmless(name, age, unit):
    X, y = regroup(MEN, range(50, 86), widths=False)
    results = []
    for deaths in (y.deaths, y.deaths.mask((X.age == age) & (X.year == 2012), 0)):
        data = [y.assign(deaths=deaths)] if unit is None else [deaths / y.exposure, unit * y.exposure]
        results.append(expectancies(name, X, *data))
    assert results[1] is None or np.abs(results[0] - results[1]).max() < 0.3


def unlike_populations(other):
    rows = single_ages(50).query("year > 2010")
    parts = [pd.concat(regroup(rows, starts, widths=False), axis=1) for starts in (range(50, 96), other)]
    both = pd.concat(parts, keys=["a", "b"], names=["area"]).reset_index("area")
    return both[["area", "age", "year"]], both[COUNTS]


@pytest.mark.parametrize("other", [range(50, 86), range(50, 86, 5)])
def test_each_population_has_its_own_reading(other):
    X, y = unlike_populations(other)
    asked = pd.DataFrame({"area": ["a", "b"], "age": 65, "year": 2019})
    assert_allclose(
        life_expectancy(TableRegressor().fit(X, y), asked).life_expectancy, true_expectancy(65, 2019), atol=0.1
    )
    with pytest.warns(UserWarning, match="of population b seem to be groups"):
        model = skmort.LeeCarterRegressor().fit(X, y)
    assert_allclose(life_expectancy(model, asked).life_expectancy, true_expectancy(65, 2019), atol=0.1)
    table = TableRegressor().fit(*regroup(single_ages(50), range(50, 111)))
    assert_allclose(actual_vs_expected(table, X, y, by="area").ratio, 1, atol=1e-3)
    rates = standardized_rate(X, y, {50: 3, 60: 2, 70: 1, 85: 0.2}).groupby("area").rate.mean()
    assert rates["a"] == pytest.approx(rates["b"])


def test_an_open_age_that_changes_over_the_years_is_queried():
    X, y = unlike_populations(range(50, 86))
    kept = (X.area == "a") == (X.year > 2014)
    with pytest.warns(UserWarning, match="Age 85 seems to start wider groups in some years"):
        skmort.LeeCarterRegressor().fit(X[kept][["age", "year"]], y[kept])


def test_a_last_rate_far_below_the_others_is_flagged():
    X, y = regroup(MEN[MEN.year == 2012], range(50, 86, 5))
    with pytest.warns(UserWarning, match="last rate, at age 85, is far below"):
        life_expectancy(TableRegressor().fit(X, y.assign(deaths=y.deaths.where(X.age < 85, 50))), X)


def test_limits_of_a_tiny_populations_table_are_flagged():
    X, y = regroup(pd.concat(denmark(years=(2012, 2012), sex="male"), axis=1), range(0, 86, 5))
    with pytest.warns(UserWarning, match="fewer than 5,000"):
        life_table(X.age, **y / 1000, age_width=X.age_width, level=0.95)


@pytest.mark.parametrize("name", ["table", "law", "smooth"])
def test_rounded_rates_with_their_exposures_have_the_limits_of_counts(name):
    X, y = regroup(MEN[MEN.year == 2012], range(50, 86, 5))
    counted = clone(MODELS[name]).fit(X, y).predict_interval(X, kind="confidence")
    weighted = clone(MODELS[name]).fit(X, (y.deaths / y.exposure).round(5), y.exposure)
    assert_allclose(weighted.predict_interval(X, kind="confidence"), counted, rtol=0.005)


def test_lee_carter_says_when_chance_chooses_its_trend():
    X, _, exposure = town("lee_carter", range(50, 86), False, 0.02, 0)
    deaths = np.random.default_rng(0).poisson(3e-5 * 1.1**X.age * exposure)
    with pytest.warns(UserWarning, match="hardly stands out from the noise"):
        skmort.LeeCarterRegressor().fit(X, np.column_stack([deaths, exposure]))


@pytest.mark.parametrize("step", [1, -1])
def test_a_plain_age_takes_no_width_from_another_years_label(step):
    X, y = unlike_populations(range(50, 86))
    top = X.area.map({"a": 95, "b": 85})
    labelled = X.assign(age=X.age.astype(str) + np.where(X.age == top, "+", ""))
    stated = X.assign(age_width=np.where(X.age == top, np.inf, 1))
    asked = pd.DataFrame({"age": [80, 85, 90], "age_width": 1})
    expected = skmort.ParametricLawRegressor().fit(stated, y).predict(asked)
    assert_allclose(
        skmort.ParametricLawRegressor().fit(labelled[::step], y[::step]).predict(asked), expected, rtol=1e-6
    )


def test_a_first_group_of_five_years_stays_so_beside_an_abridged_table():
    rows = single_ages().query("year == 2019")
    tables = {"a": [0, 1, *range(5, 86, 5)], "b": range(0, 86, 5)}
    both = pd.concat(pd.concat(regroup(rows, tables[area], widths=False), axis=1).assign(area=area) for area in tables)
    table = TableRegressor().fit(rows[["age"]], rows[COUNTS])
    result = actual_vs_expected(table, both[["area", "age"]], both[COUNTS], by=["area", "age"], level=None)
    assert_allclose(result.ratio, 1, atol=1e-6)


@pytest.mark.parametrize("starts", [[80, 85], [75, 80, 85]])
def test_the_last_of_a_few_groups_is_queried_if_it_has_the_deaths_of_an_open_one(starts):
    rows = single_ages(starts[0]).query("year == 2019")
    table = TableRegressor().fit(*regroup(rows, range(starts[0], 101, 5)))
    closed = actual_vs_expected(table, *regroup(rows, starts, widths=False, end=90), level=None)
    assert closed.ratio[0] == pytest.approx(1)
    with pytest.warns(UserWarning, match="means 85 and over"):
        actual_vs_expected(table, *regroup(rows, starts, widths=False), level=None)


def small_town(starts, end):
    rows = single_ages(starts[0], 50).query("year == 2019")
    rows = rows.assign(
        exposure=rows.exposure * 0.985**rows.age * 3
    )  # older cohorts are smaller, as in real populations
    return regroup(rows.assign(deaths=rows.exposure * true_rate(rows.age, 2019)), starts, widths=False, end=end)


def test_a_closed_last_group_with_few_deaths_is_queried_by_its_few_people():
    whole, cut = (small_town(range(50, 86, 5), end) for end in (np.inf, 90))
    result = life_expectancy(TableRegressor().fit(*whole), whole[0], 65)
    assert result.life_expectancy[0] == pytest.approx(true_expectancy(65, 2019), abs=0.3)
    with pytest.warns(UserWarning, match="means 85 and over. It is taken as open"):
        life_expectancy(TableRegressor().fit(*cut), cut[0])


@pytest.mark.parametrize("ask", [life_expectancy, lambda model, X: skmort.annuity(model, X, 0.03)])
def test_a_result_that_rests_on_a_guessed_last_group_alone_is_queried(ask):
    (X, y), asked = small_town(range(50, 91, 5), np.inf), pd.DataFrame({"age": [90], "year": 2019})
    stated = X.assign(age_width=np.where(X.age < 90, 5, np.inf))
    assert len(ask(TableRegressor().fit(X, y), asked.assign(age=65)))
    assert len(ask(TableRegressor().fit(stated, y), asked))
    with pytest.warns(UserWarning, match="means 90 and over"):
        ask(TableRegressor().fit(X, y), asked)


@pytest.mark.parametrize("seed", [88, 171, 185])
def test_reml_is_not_left_on_a_plateau_by_its_first_guess_at_an_open_group(seed):
    X, deaths, exposure = town("smooth", range(50, 81), True, 0.1, seed)
    changed = deaths * (1 + 0.01 * np.random.default_rng(seed).choice([-1, 1], len(X)))
    assert_allclose(*(expectancies("smooth", X, own / exposure) for own in (deaths, changed)), atol=0.3)


@pytest.mark.parametrize("name", ["law", "smooth"])
def test_a_curve_ignores_a_column_of_lists(name):
    X, y = MEN[["age", "year"]], MEN[COUNTS]
    with_notes = clone(MODELS[name]).fit(X.assign(notes=[["a"]] * len(X)), y)
    assert_allclose(with_notes.predict(X), clone(MODELS[name]).fit(X, y).predict(X))
