"""Shock years: named, found, warned of and shown."""

import pickle
import re
import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import skmort
from skmort import AutoMortalityRegressor, GEEMortalityRegressor, LeeCarterRegressor, life_expectancy
from skmort.forecasting.shocks._chances import _combine
from skmort.model_selection import YearSplit
from skmort.plotting import ForecastDisplay
from tests.benchmarks.shocks import after_a_pandemic
from tests.cases import COUNTS, denmark
from tests.truth import regroup, single_ages, true_rate

MODELS = {
    "auto": AutoMortalityRegressor(),
    "lee_carter": LeeCarterRegressor(),
    "observed": LeeCarterRegressor("svd", jump_off="observed"),
    "plat": skmort.AgePeriodCohortRegressor("plat"),
    "li_lee": skmort.LiLeeRegressor(),
    "random_walk": skmort.RandomWalkRegressor(),
    "gee": GEEMortalityRegressor("arma", 1, jump_off="correlated"),
}
EVERY_MODEL = pytest.mark.parametrize("name", MODELS)
X, Y = denmark((55, 89), (1983, 2012))
LATER = X[X.year == 2012].assign(year=2022)
TRUTH = single_ages(50).query("year >= 1990")
ASKED = pd.DataFrame({"age": range(50, 90, 5), "age_width": 1, "year": 2035})
LAST_THREE = [2017, 2018, 2019]


def told(name, shock_years):
    return clone(MODELS[name]).set_params(shock_years=shock_years)


def shaken(X, y, excess):
    """`excess` maps years to the share by which their deaths rise."""
    return y.assign(deaths=y.deaths * (1 + X.year.map(excess).fillna(0)))


def known(excess, shape="single"):
    """The known population with a shock, as the arguments of `fit`."""
    rows = TRUTH.assign(deaths=shaken(TRUTH, TRUTH, excess).deaths)
    if shape == "raw":
        return rows[["age", "year"]], rows[COUNTS]
    if shape == "single":
        return regroup(rows, range(50, 90), end=90)
    X, y = regroup(rows, range(50, 91, 5), 2 if shape == "periods" else 1)
    if shape == "gaps":
        kept = ~X.year.isin([1995, 2014]) & ~((X.age > 80) & (X.year < 2000))
        return X[kept], y[kept]
    rate = y.deaths / y.exposure
    return {"rates": (X, rate), "weighted": (X, rate, y.exposure)}.get(shape, (X, y))


def error(model):
    return np.log(model.predict(ASKED) / true_rate(ASKED.age, 2035)).mean()


@EVERY_MODEL
@pytest.mark.parametrize("years", [[1983], [2000, 2001], [2009, 2010, 2011], [2011, 2012]])
def test_named_years_move_neither_the_forecast_nor_its_interval(name, years):
    kept = ~X.year.isin(years)
    without = told(name, []).fit(X[kept], Y[kept])
    model = told(name, years).fit(X, shaken(X, Y, dict.fromkeys(years, 0.3)))
    assert_allclose(model.predict(LATER), without.predict(LATER), rtol=1e-9)
    assert_allclose(model.predict_interval(LATER, exposure=1e4), without.predict_interval(LATER, exposure=1e4))
    assert list(model.shock_years_) == list(product(["female", "male"], years))


@EVERY_MODEL
def test_a_told_forecaster_gives_nearly_what_it_did_without_the_shock(name):
    calm = told(name, []).fit(X, Y)
    model = told(name, [2009, 2010, 2011]).fit(X, shaken(X, Y, {2009: 0.15, 2010: 0.2, 2011: 0.1}))
    assert np.abs(np.log(model.predict(LATER) / calm.predict(LATER)).mean()) < 0.03


@EVERY_MODEL
@pytest.mark.parametrize("shape", ["single", "raw", "grouped", "periods", "gaps", "rates", "weighted"])
@pytest.mark.parametrize("shock_years", [[2016, 2017], "auto"], ids=["named", "found"])
def test_a_shock_is_in_its_own_years_and_not_in_the_forecast(name, shape, shock_years):
    X, *data = known({2016: 0.25, 2017: 0.25}, shape)
    model = told(name, shock_years).fit(X, *data)
    assert error(model) == pytest.approx(error(told(name, []).fit(*known({}, shape))), abs=0.015)
    assert list(model.shock_years_) == ([2016] if shape == "periods" else [2016, 2017])
    hit = ASKED.assign(year=2017)
    assert np.median(model.predict(hit) / true_rate(hit.age, 2017)) == pytest.approx(1.25, abs=0.03)
    assert re.search(r"2016 \(\+2[3-6]%\)", model.summary().facts["shock years"])


@pytest.mark.parametrize("name", ["auto", "lee_carter", "gee"])
def test_what_is_left_of_a_shock_halves_each_year(name):
    model = told(name, "auto").fit(*known(dict.fromkeys(LAST_THREE, 0.2)))
    years = pd.DataFrame({"age": 70, "year": np.arange(2019, 2024)})
    left = np.log(model.predict(years) / true_rate(70, years.year))
    assert_allclose(left, np.log(1.2) * 0.5 ** np.arange(5), atol=0.025)
    assert model.summary().facts["left of shocks"].startswith(("+8", "+9"))
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(years), model.predict(years), rtol=1e-12)

    # Next year it may be there in full, or gone. The paths say so too.
    low, high = model.predict_interval(years, exposure=1e12).T
    assert low[1] < true_rate(70, 2020) < 1.2 * true_rate(70, 2020) < high[1]
    assert_allclose(np.percentile(model.simulate(years, 4000, 0), [2.5, 97.5], axis=0), [low, high], rtol=0.02)


@pytest.mark.parametrize("size", [0.08, 0.15, 0.5, 2.0])
@pytest.mark.parametrize(
    "course", [[1, 0], [1, 1, 0], [1, 1, 1, 0], [1, 1, 1, 1, 0], [1, 0.5, 0.25], [1, 0, 1, 0], [1, 1, 1, *[0] * 8]]
)
def test_a_shock_of_any_size_is_remembered_when_ordinary_years_follow(size, course):
    excess = dict(zip(range(2020 - len(course), 2020), size * np.array(course), strict=True))
    model = AutoMortalityRegressor().fit(*known(excess))
    assert error(model) == pytest.approx(error(AutoMortalityRegressor().fit(*known({}))), abs=0.025)
    assert {year for year, own in excess.items() if own == size} <= set(model.shock_years_)
    assert all(excess.get(year) for year in model.shock_years_)


@pytest.mark.parametrize("size", [-0.25, 0.15, 0.5])
@pytest.mark.parametrize("first", [1995, 1998, 2010, 2013])
def test_a_step_that_has_lasted_is_followed_and_is_no_trend(size, first, request):
    model = AutoMortalityRegressor().fit(*known(dict.fromkeys(range(first, 2020), size)))
    assert error(model) == pytest.approx(np.log1p(size), abs=0.04)
    if (size, first) == (-0.25, 1995):  # five high years at the start may also be the end of a shock
        request.applymarker(pytest.mark.xfail(reason="1994 is listed as a shock of 4%", strict=True))
    assert not len(model.shock_years_)


@pytest.mark.parametrize("name", ["auto", "lee_carter"])
@pytest.mark.parametrize(("year", "later"), [(2012, []), (2009, [2010, 2011, 2012])])
def test_one_percent_more_deaths_in_a_year_never_move_the_forecast_far(name, year, later):
    asked = pd.DataFrame({"sex": "male", "age": [65], "year": 2032})
    counts = [shaken(X, Y, dict.fromkeys(later, 0.15) | {year: own}) for own in np.arange(0, 0.2, 0.01)]
    expectancies = [life_expectancy(told(name, "auto").fit(X, y), asked).life_expectancy[0] for y in counts]
    assert np.abs(np.diff(expectancies)).max() < 0.4  # an ordinary last year moves it by a quarter of a year


def test_an_ordinary_year_below_the_line_is_no_aftermath():
    calm = AutoMortalityRegressor().fit(X, Y)  # Danish mortality fell fast in these years
    model = AutoMortalityRegressor().fit(X, shaken(X, Y, {2009: 0.2, 2010: 0.2, 2011: 0.2}))
    assert np.abs(np.log(model.predict(LATER) / calm.predict(LATER)).mean()) < 0.04


def test_a_great_shock_does_not_widen_every_later_interval():
    calm, model = (AutoMortalityRegressor().fit(X, shaken(X, Y, {2004: size})) for size in (0, 1))
    widths = [np.diff(np.log(own.predict_interval(LATER.assign(year=2014)))).mean() for own in (model, calm)]
    assert widths[0] < 1.3 * widths[1]


@given(st.integers(0, 1000))
def test_the_chances_equal_a_sum_over_all_histories(seed):
    n_years, random = 6, np.random.default_rng(seed)
    runs, steps = random.normal(-1, 2, (n_years, 3)), random.normal(-1, 2, n_years)

    def histories(year):
        if year >= n_years:
            return [[]]
        begun = [(length, year + length + 2) for length in range(3)] + [(3, year + 2)]
        return histories(year + 1) + [[(year, kind), *rest] for kind, free in begun for rest in histories(free)]

    odds, totals, whole = np.exp(np.column_stack([runs, steps])), np.zeros((n_years, 4)), 0
    for history in histories(0):
        whole += (weight := np.prod([odds[event] for event in history]))
        for event in history:
            totals[event] += weight
    of_runs, of_steps = _combine(runs[None], steps[None])
    assert_allclose(np.column_stack([of_runs[0], of_steps[0]]), totals / whole)


@EVERY_MODEL
@pytest.mark.parametrize(("years", "end"), [([2019], "end"), ([2018, 2019], "end"), ([1990], "start")])
@pytest.mark.parametrize("shape", ["single", "rates"])
def test_a_shock_at_either_end_is_warned_of_unless_declared(name, years, end, shape):
    data = known(dict.fromkeys(years, 0.15), shape)
    with pytest.warns(UserWarning, match=f"out of line in {', '.join(map(str, years))}\\..*{end}.*shock_years"):
        model = told(name, None).fit(*data)
    assert_allclose(model.predict(ASKED), told(name, []).fit(*data).predict(ASKED), rtol=1e-12)
    assert not len(model.shock_years_)


def test_small_areas_show_together_a_shock_that_none_shows_alone():
    X, y = regroup(TRUTH.query("year >= 2005"), range(50, 91, 5))
    rows = pd.concat([pd.concat([X, y / 2e4], axis=1).assign(area=f"a{i}") for i in range(60)], ignore_index=True)
    X, random = rows.drop(columns=COUNTS), np.random.default_rng(0)
    calm, hit = (
        own.assign(deaths=random.poisson(own.deaths)) for own in (rows[COUNTS], shaken(X, rows[COUNTS], {2019: 0.2}))
    )
    assert not len(AutoMortalityRegressor().fit(X, calm).shock_years_)
    AutoMortalityRegressor(shock_years=None).fit(X, calm)
    found = AutoMortalityRegressor().fit(X, hit).shock_years_
    assert len(found) > 55 and set(found.get_level_values("year")) == {2019}
    with pytest.warns(UserWarning, match="Mortality is far out of line in 2019"):
        AutoMortalityRegressor(shock_years=None).fit(X, hit)


def test_ages_that_come_or_go_are_no_shock():
    X, y = known({})
    y = y.assign(deaths=y.deaths * np.exp(0.001 * (X.age - 70) * (X.year - 2005)))
    kept = (X.age > 75) | (X.year < 2019)
    assert not len(AutoMortalityRegressor().fit(X[kept], y[kept]).shock_years_)
    LeeCarterRegressor().fit(X[kept], y[kept])


def test_real_pandemics_are_warned_of_and_real_calm_years_are_not(external):
    def warned(rows, last):
        rows = rows[rows.year.between(last - 29, last) & (rows.age <= 90)]
        with warnings.catch_warnings(record=True, action="always") as raised:
            skmort.RandomWalkRegressor().fit(rows.drop(columns=COUNTS), rows[COUNTS])
        return any("shock_years" in str(own.message) for own in raised)

    calm, hit = (pd.read_csv(external / "hmd" / f"{name}.csv.gz") for name in ("panel", "pandemic_2020"))
    assert not any(warned(rows, last) for _, rows in calm.groupby("country") for last in (1989, 1999, 2009, 2015, 2019))
    assert all(warned(hit[hit.country == own], 2021) for own in ("Austria", "Canada", "Estonia", "Spain", "USA"))


def test_forecasts_from_the_real_pandemic(external):
    figures = after_a_pandemic(AutoMortalityRegressor(), "pandemic_2020", 2020)
    assert (figures.drop("coverage") <= [0.0165, 0.041, 0.18, 0.7]).all()
    assert 0.92 < figures.coverage < 0.98


@pytest.mark.parametrize("value", ["2020", "all", ["2020"], [np.nan], [[2020]], True, iter([2020])])
def test_bad_shock_years_are_refused(value):
    with pytest.raises(ValueError, match="shock_years must be a list of years"):
        LeeCarterRegressor(shock_years=value).fit(X, Y)


def test_years_that_cannot_be_meant_and_too_many_are_refused():
    with pytest.raises(ValueError, match="shock_years has 20, but the years of X run from 1983 to 2012"):
        LeeCarterRegressor(shock_years=[20]).fit(X, Y)
    for first in (1983, 1985):
        with pytest.raises(ValueError, match=f"Too few years.* span {first - 1983} outside shock_years"):
            LeeCarterRegressor(shock_years=range(first, 2013)).fit(X, Y)


@pytest.mark.parametrize("value", [2010, (2010,), {2010}, range(2010, 2011), np.array([2010.0]), [2010, 2020]])
def test_years_may_be_given_in_any_collection_and_beyond_the_data(value):
    assert set(LeeCarterRegressor(shock_years=value).fit(X, Y).shock_years_) == {("female", 2010), ("male", 2010)}


def test_a_given_correlation_has_a_row_for_the_named_years_too():
    matrix, kept = 0.6 ** np.abs(np.subtract.outer(range(30), range(30))), X.year != 2010
    model = GEEMortalityRegressor(matrix, shock_years=[2010]).fit(X, Y)
    smaller = np.delete(np.delete(matrix, 27, 0), 27, 1)
    assert_allclose(model.predict(LATER), GEEMortalityRegressor(smaller).fit(X[kept], Y[kept]).predict(LATER))


def test_a_search_prefers_to_be_told():
    search = GridSearchCV(LeeCarterRegressor(), {"shock_years": [[], [2009]]}, cv=YearSplit(1, 3))
    assert search.fit(X, shaken(X, Y, {2009: 0.2})).best_params_ == {"shock_years": [2009]}


@pytest.mark.parametrize("wrap", [lambda model: model, make_pipeline, skmort.GroupedRegressor])
def test_the_display_shows_the_rates_without_the_shock(wrap):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    X, y = known(dict.fromkeys(LAST_THREE, 0.2))
    X = X.assign(sex="female")
    display = ForecastDisplay.from_estimator(wrap(AutoMortalityRegressor()).fit(X, y), X, y, ages=70, levels=[])
    assert_allclose(display.data["without shocks"], true_rate(70, display.data.year), rtol=0.04)
    assert "without shocks" in display.ax_.get_legend_handles_labels()[1]
    X, y = known({})
    assert "without shocks" not in ForecastDisplay.from_estimator(AutoMortalityRegressor().fit(X, y), X, y).data
    pyplot.close("all")


@pytest.mark.parametrize("shock_years", [[2016, 2017], "auto"])
@pytest.mark.parametrize(("first", "width", "share"), [(2016, 2, 1), (2015, 3, 2 / 3), (2013, 4, 0.25), (2014, 5, 0.4)])
def test_a_period_has_the_excess_of_the_years_in_it(shock_years, first, width, share):
    model = LeeCarterRegressor(shock_years=shock_years).fit(*known({2016: 0.3, 2017: 0.3}))
    asked = pd.DataFrame({"age": [80], "year": first, "year_width": width})
    assert model.predict(asked) / true_rate(80, first + (width - 1) / 2) == pytest.approx(1 + 0.3 * share, abs=0.015)


def test_a_shock_does_not_reach_back_into_missing_years():
    X, y = known({2017: 0.3})
    kept = ~X.year.between(2009, 2016)
    asked = pd.DataFrame({"age": 80, "year": [2012, 2016]})
    assert_allclose(AutoMortalityRegressor().fit(X[kept], y[kept]).predict(asked), true_rate(80, asked.year), rtol=0.02)


def test_a_shock_stays_uncertain_when_other_populations_have_later_years():
    (X, hit), calm = known({2016: 0.3}), known({})[1]
    rows = pd.concat([X.assign(area="a").join(hit).query("year <= 2016"), X.assign(area="b").join(calm)])
    model = AutoMortalityRegressor().fit(rows.drop(columns=COUNTS), rows[COUNTS])
    low, high = model.predict_interval(pd.DataFrame({"area": ["a"], "age": 80, "year": 2017}))[0]
    assert low < true_rate(80, 2017) < 1.3 * true_rate(80, 2017) < high
    assert list(model.shock_years_) == [("a", 2016)]


def test_a_population_that_comes_or_goes_is_no_shock():
    X, y = known({})
    other = X.assign(area="b").join(y.assign(deaths=y.deaths * np.exp(0.015 * (X.year - 2005))))
    rows = pd.concat([X.assign(area="a").join(y), other.query("1990 < year < 2019")])
    assert not len(LeeCarterRegressor().fit(rows.drop(columns=COUNTS), rows[COUNTS]).shock_years_)


def test_without_exposure_the_oldest_do_not_set_the_size_of_a_shock():
    X, y = known({2017: 0.2}, "raw")
    rate = y.deaths / y.exposure * np.where((X.age > 103) & (X.year == 2017), 2, 1)
    model = LeeCarterRegressor(shock_years=[2017]).fit(X, rate)
    assert model.summary().facts["shock years"] in ("2017 (+20%)", "2017 (+21%)")


def test_a_cause_with_hardly_any_earlier_deaths_has_its_deaths_in_the_named_years():
    X, y = known({})
    y = y.assign(deaths=np.where(X.year == 2019, y.deaths / 10, y.deaths / 1e7))
    with pytest.warns(UserWarning, match="too small"):
        model = AutoMortalityRegressor(shock_years=[2019]).fit(X, y)
    last = X.year == 2019
    assert model.predict(X[last]) @ y.exposure[last] == pytest.approx(y.deaths[last].sum())


def test_a_model_that_is_asked_to_find_shocks_says_when_it_cannot():
    with pytest.warns(UserWarning, match="periods of at most three years"):
        LeeCarterRegressor(shock_years="auto").fit(*regroup(TRUTH, range(50, 91, 5), 5))


@pytest.mark.parametrize("named", [2012, 2012.5])
def test_a_year_that_is_labelled_by_its_middle_is_named_either_way(named):
    model = LeeCarterRegressor(shock_years=[named]).fit(X.assign(year=X.year + 0.5), Y)
    assert set(model.shock_years_.get_level_values("year")) == {2012.5}


def test_calm_denmark_has_no_shock():
    assert not len(AutoMortalityRegressor().fit(*denmark()).shock_years_)
