import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skmort import AutoMortalityRegressor, GroupedRegressor, LeeCarterRegressor, life_expectancy
from skmort.datasets import make_mortality
from skmort.forecasting._prior import ALONE, make_basis, shape_precision, usual_shape
from skmort.forecasting._working import observe
from skmort.model_selection import YearSplit, backtest
from tests.cases import COUNTS, denmark
from tests.truth import regroup, single_ages, true_rate

X, Y = denmark()
LAST = X[X.year == 2012]
RIVALS = {"auto": AutoMortalityRegressor(), "lee_carter": LeeCarterRegressor()}


def test_it_beats_lee_carter_in_denmark():
    summary = backtest(RIVALS, *denmark((20, 90)), YearSplit(2, 10)).summary()
    assert (summary.loc["auto"] / summary.loc["lee_carter"])[["log_mse", "deviance", "interval_score"]].max() < 0.75


def test_it_beats_lee_carter_in_twelve_countries_with_honest_intervals(external):
    panel = pd.read_csv(external / "hmd" / "panel.csv.gz").query("20 <= age <= 90 and 1980 <= year <= 2019")
    result = backtest(RIVALS, panel.drop(columns=COUNTS), panel[COUNTS], YearSplit(1, 10), progress=False)
    errors = result.summary("population").log_mse
    assert np.exp(np.log(errors["auto"] / errors["lee_carter"]).mean()) < 0.66
    assert result.summary("horizon").coverage["auto"].between(0.9, 0.98).all()


def test_fifty_years_out_is_smooth_and_plausible():
    model = AutoMortalityRegressor().fit(X, Y)
    now, then = (np.log(model.predict(LAST.assign(year=year))).reshape(2, -1) for year in (2012, 2062))
    assert np.abs(np.diff(then[:, 25:99], 2)).max() < 0.04
    assert (np.diff(then[:, 35:]) > 0).all()
    assert -0.05 < ((then - now) / 50).min() < ((then - now) / 50).max() < 0


@pytest.mark.parametrize("years", [[2012], [2011, 2012]])
@pytest.mark.parametrize("size", [0.12, 0.5])
def test_a_shock_at_the_end_does_not_last(years, size):
    shock = 1 + size * X.year.isin(years) * np.interp(X.age, [15, 60], [0, 1])
    calm = AutoMortalityRegressor().fit(X[X.year < years[0]], Y[X.year < years[0]])
    shaken = AutoMortalityRegressor().fit(X, Y.assign(deaths=Y.deaths * shock))
    later = LAST[LAST.age.between(40, 90)].assign(year=2022)
    assert np.abs(np.log(shaken.predict(later) / calm.predict(later)).mean()) < 0.04
    assert set(years) <= set(shaken.shock_years_.get_level_values("year"))


def test_the_real_2020_does_not_last(external):
    panel = pd.read_csv(external / "hmd" / "panel.csv.gz").query("50 <= age <= 90 and 1991 <= year <= 2020")
    for country in ("ESP", "GBRTENW", "BEL", "USA"):
        rows = panel[panel.country == country]
        later = rows[rows.year == 2020].assign(year=2030)
        before, after = (
            AutoMortalityRegressor().fit(r, r[COUNTS]).predict(later) for r in (rows[rows.year < 2020], rows)
        )
        assert np.abs(np.log(after / before).mean()) < 0.03


def test_a_lasting_step_is_followed():
    stepped = Y.assign(deaths=Y.deaths * np.where(X.year >= 2000, 1.4, 1))
    later = LAST[LAST.age > 40].assign(year=2014)
    plain, moved = (AutoMortalityRegressor().fit(X, y).predict(later) for y in (Y, stepped))
    assert np.median(moved / plain) == pytest.approx(1.4, rel=0.04)


def test_a_cohort_effect_is_carried_along_its_diagonal():
    X, y = make_mortality(1, range(40, 90), exposure=1e7, random_state=0)
    marked = y.assign(deaths=y.deaths * np.where(X.year - X.age == 1960, 1.1, 1))
    later = X[X.year == 2019].assign(year=2024)
    ratio = np.divide(*(AutoMortalityRegressor().fit(X, counts).predict(later) for counts in (marked, y)))
    assert later.age.iloc[ratio.argmax()] == 64
    assert ratio.max() > 1.07


def test_a_village_is_not_biased_by_its_zeros():
    X, truth = make_mortality(1, exposure=1e12, random_state=0)
    exposure = truth.exposure / 1e12 * 300
    expected = truth.deaths / truth.exposure * exposure
    model = AutoMortalityRegressor().fit(X, np.column_stack([np.random.default_rng(0).poisson(expected), exposure]))
    bands = np.digitize(X.age, [5, 40, 70])
    assert_allclose(np.bincount(bands, model.predict(X) * exposure)[1:], np.bincount(bands, expected)[1:], rtol=0.15)


def areas(n_areas, spread, seed, sexes=("female",)):
    """Towns with Denmark's smoothed rates, each times a factor of its own."""
    X, y = denmark((0, 90), (2003, 2012))
    random, kept = np.random.default_rng(seed), X.sex.isin(sexes)
    X, nation, exposure = X[kept], AutoMortalityRegressor().fit(X, y).predict(X[kept]), y.exposure[kept] / 200
    rows = pd.concat(
        [
            X.assign(area=f"a{i}", rate=nation * np.exp(spread * random.normal()), exposure=exposure)
            for i in range(n_areas)
        ]
    )
    return rows.assign(deaths=random.poisson(rows.rate * rows.exposure)).reset_index(drop=True)


@pytest.mark.parametrize("sexes", [["female"], ["female", "male"]])
@pytest.mark.parametrize("spread", [0, 0.1, 0.7])
def test_small_areas_borrow_what_they_share_and_keep_what_they_do_not(sexes, spread):
    rows = areas(12, spread, 0, sexes)
    features, last = ["area", "sex", "age", "year"], rows[rows.year == 2012]
    joint = AutoMortalityRegressor().fit(rows[features], rows[COUNTS])
    apart = GroupedRegressor(AutoMortalityRegressor()).fit(rows[features], rows[COUNTS])
    errors = [np.average(np.log(model.predict(last[features]) / last.rate) ** 2) for model in (joint, apart)]
    assert errors[0] < 0.5 * errors[1]
    covered = last.rate.between(*joint.predict_interval(last[features], kind="confidence").T)
    assert covered.mean() > 0.85
    bands = [model.predict_interval(last[features], kind="confidence") for model in (joint, apart)]
    assert np.diff(np.log(bands[0])).mean() < 0.7 * np.diff(np.log(bands[1])).mean()


def test_the_posteriors_spread_equals_a_dense_computation():
    X, y = denmark((60, 66), (2003, 2012), "male")
    model = AutoMortalityRegressor().fit(X, y)
    panel = model._panel
    basis, since, ages = make_basis(panel), panel.years - 2012, panel.ages
    born = (panel.years - ages[:, None]).ravel()
    over_years = ALONE.over_years(basis.lasting, since, since) + np.multiply.outer(
        basis.passing, ALONE.blip**2 * np.eye(10)
    )
    prior = sum(np.kron(np.outer(wave, wave), own) for wave, own in zip(basis.waves.T, over_years, strict=True))
    prior += np.kron(np.linalg.inv(shape_precision(ages)), np.ones((10, 10)))
    prior += ALONE.over_cohorts(born, born) + ALONE.odd_cohort**2 * (born[:, None] == born)
    data, usual = observe(panel), np.repeat(usual_shape(panel), 10)
    gain = prior @ np.linalg.inv(prior + np.diag(1 / data.precision.ravel()))
    cells = X.sort_values(["age", "year"])
    assert_allclose(np.log(model.predict(cells)), usual + gain @ (data.log_rate.ravel() - usual), atol=1e-7)
    spread = np.diff(np.log(model.predict_interval(cells, kind="confidence")))[:, 0] / 2 / 1.959964
    assert_allclose(spread, np.sqrt(np.diag(prior - gain @ prior)), rtol=1e-4)


def test_the_smallest_island_alone_gets_a_plausible_interval(external):
    rows = pd.read_csv(external / "areas" / "denmark_municipalities.csv.gz").query("area == 'Samsø' and exposure > 0")
    model = AutoMortalityRegressor().fit(rows[["sex", "age", "year"]], rows[COUNTS])
    result = life_expectancy(model, rows.query("year == 2019")[["sex", "age", "year"]], level=0.95, random_state=0)
    assert (result.upper - result.lower).between(1.5, 6).all()


def causes(**others):
    """How a cause that falls by 1.5% a year is forecast for 2030 beside others, and how those are."""
    cells, random = make_mortality(1, range(40, 90), range(1970, 2031))[0][["age", "year"]], np.random.default_rng(0)
    falling = np.exp(-11 + 0.09 * cells.age - 0.015 * (cells.year - 2020))
    factors = {"a": lambda year: 1.0 * (year >= 1995), "b": lambda year: 1.2 * (year >= 1995)} | others
    rows = pd.concat([cells.assign(cause=name, rate=falling * own(cells.year)) for name, own in factors.items()])
    past, future = rows.query("year <= 2020 and rate > 0"), rows.query("year == 2030")
    past = past.assign(deaths=random.poisson(1e6 * past.rate), exposure=1e6)
    model = AutoMortalityRegressor().fit(past[["cause", "age", "year"]], past[COUNTS])
    return (model.predict(future[["cause", "age", "year"]]) / future.rate).groupby(future.cause).mean()


@pytest.mark.parametrize(
    "other",
    [
        lambda year: (year >= 1995) * np.where(year == 2020, 1.3, 1),
        lambda year: (year >= 1995) * np.where(year == 2020, 3, 1),
        lambda year: (year < 1995) * np.exp(0.03 * (year - 1995)),
    ],
    ids=["a shock", "a great shock", "earlier years"],
)
@pytest.mark.filterwarnings("ignore:The forecast", "ignore:.*years after")
def test_what_befalls_one_population_leaves_the_others_alone(other):
    assert causes(c=other)["a"] == pytest.approx(1, abs=0.03)


def test_a_population_with_a_trend_of_its_own_keeps_it():
    ratios = causes(c=lambda year: (year >= 1995) * np.exp(0.06 * (year - 2020)))
    assert_allclose(ratios, 1, atol=0.1)


def members(**histories):
    """Two like populations that fall by 1.5% a year, each in its own years and times a factor of the year."""
    X, y = regroup(single_ages(50), range(50, 90), end=90)
    rows = pd.concat([X, y], axis=1)
    rows = pd.concat(
        [rows.assign(country=name, deaths=rows.deaths * own(rows.year)) for name, own in histories.items()]
    )
    rows = rows[rows.deaths > 0]
    model = AutoMortalityRegressor().fit(rows.drop(columns=COUNTS), rows[COUNTS])
    asked = pd.DataFrame({"country": "a", "age": range(50, 90), "year": 2035})
    return np.log(model.predict(asked) / true_rate(asked.age, 2035)).mean()


@pytest.mark.parametrize(
    ("own", "other"),
    [
        (lambda year: year >= 2005, lambda year: np.exp(0.03 * np.minimum(year - 2005, 0))),
        (lambda year: year >= 2005, lambda year: np.where(year < 1995, 0.6, 1)),
        (lambda year: year < 2010, lambda year: np.where(year >= 2012, 1.3, 1)),
        (lambda year: year < 2018, lambda year: np.where(year >= 2018, 1.3, 1)),
    ],
    ids=["an earlier rise", "an earlier step", "a later step", "a later shock"],
)
def test_the_history_of_years_that_a_member_lacks_is_not_its_own(own, other):
    assert members(a=own, b=other) == pytest.approx(0, abs=0.03)


@pytest.mark.parametrize(
    ("own", "other"),
    [
        (lambda year: (year < 1982) | (year >= 2005), lambda year: np.exp(0.03 * np.clip(year - 2005, -20, 0))),
        (lambda year: year < 2005, lambda year: np.exp(0.03 * np.maximum(year - 2005, 0))),
    ],
    ids=["in a gap", "later"],
)
def test_a_great_rise_in_the_years_that_a_member_lacks_hardly_moves_it(own, other):
    in_the_same_years = members(a=own, b=lambda year: own(year) * other(year))
    assert members(a=own, b=other) == pytest.approx(in_the_same_years, abs=0.05)


def test_a_member_with_few_years_still_gets_its_familys_trend():
    assert members(a=lambda year: year >= 2017, b=lambda year: 1.2) == pytest.approx(0, abs=0.08)


@pytest.mark.parametrize("first", [1990, 2000, 2010])
def test_hungarys_past_does_not_move_austria(external, first):
    panel = pd.read_csv(external / "hmd" / "panel.csv.gz").query("age <= 90 and year <= 2019")
    rows = panel[(panel.country == "HUN") | (panel.country == "AUT") & (panel.year >= first)]
    later = rows.query("country == 'AUT' and year == 2019 and age >= 40").assign(year=2040)
    ragged, even = (AutoMortalityRegressor().fit(r, r[COUNTS]).predict(later) for r in (rows, rows[rows.year >= first]))
    assert np.abs(np.log(ragged / even).mean()) < 0.025


def nation_with_a_pandemic():
    X, y = regroup(single_ages(60).query("year >= 1995"), range(60, 90), end=90)
    return X.join(y.assign(deaths=y.deaths * (1 + X.year.map({2016: 0.18, 2017: 0.22, 2018: 0.1}).fillna(0))))


def scheme_of(nation, first, last, ratio=0.8):
    """With about 2,000 deaths a year."""
    rows = nation[nation.year.between(first, last)]
    deaths = np.random.default_rng(0).poisson(rows.deaths * ratio / 400)
    return rows.assign(deaths=deaths, exposure=rows.exposure / 400)


def fit_together(**populations):
    rows = pd.concat([own.assign(lives=name) for name, own in populations.items()])
    return AutoMortalityRegressor().fit(rows.drop(columns=COUNTS), rows[COUNTS])


def scheme_over_truth(model, year, **labels):
    asked = pd.DataFrame({"lives": "scheme", "age": range(65, 90), "year": year, **labels})
    return np.mean(model.predict(asked) / true_rate(asked.age, year))


@pytest.mark.parametrize(("first", "last"), [(2015, 2017), (2016, 2018), (2016, 2019), (2017, 2019), (2014, 2018)])
def test_a_short_scheme_does_not_take_its_nations_pandemic_for_a_trend(first, last):
    nation = nation_with_a_pandemic()
    model = fit_together(nation=nation, scheme=scheme_of(nation, first, last))
    assert scheme_over_truth(model, 2035) == pytest.approx(0.8, rel=0.1)


def test_a_scheme_whose_data_end_before_a_pandemic_gets_its_nations():
    nation = nation_with_a_pandemic()
    model = fit_together(nation=nation, scheme=scheme_of(nation, 2006, 2015))
    assert_allclose([scheme_over_truth(model, year) / 0.8 for year in (2016, 2017, 2019)], [1.18, 1.22, 1], atol=0.05)


@pytest.mark.parametrize(("first", "last"), [(2013, 2017), (2016, 2019), (2000, 2015)])
def test_a_scheme_of_two_sexes_with_light_mortality_still_borrows_from_its_own_nation(first, last):
    nation, other = nation_with_a_pandemic(), nation_with_a_pandemic().query("year >= 1996")
    nation = pd.concat([nation.assign(sex="male"), nation.assign(sex="female", deaths=0.9 * nation.deaths)])
    other = pd.concat([other.assign(sex=sex, deaths=other.deaths * (other.age / 50)) for sex in ("male", "female")])
    model = fit_together(abroad=other, nation=nation, scheme=scheme_of(nation, first, last, ratio=0.5))
    ratios = [scheme_over_truth(model, year, sex="male") / 0.5 for year in (2017, 2035)]
    assert_allclose(ratios, [1.22, 1], atol=0.08)
    assert list(model._solution.family) == [0, 0, 1, 1, 1, 1]


def test_an_inherited_shock_may_have_spared_the_scheme_and_may_go_on():
    nation = nation_with_a_pandemic().query("year <= 2017")
    model = fit_together(nation=nation, scheme=scheme_of(nation, 2006, 2015))
    asked = pd.DataFrame({"lives": "scheme", "age": 80, "year": [2017, 2018, 2019]})
    limits = model.predict_interval(asked, exposure=1e12).T
    low, high = limits / (0.8 * true_rate(80, asked.year.to_numpy()))
    assert (low < 1.02).all() and (high > 1.25).all()
    assert_allclose(np.percentile(model.simulate(asked, 4000, 0), [2.5, 97.5], axis=0), limits, rtol=0.02)


def test_a_short_scheme_that_shares_no_year_with_its_nation_is_warned_of():
    nation = nation_with_a_pandemic()
    with pytest.warns(UserWarning, match="no age and year in common"):
        model = fit_together(nation=nation.query("year < 2016"), scheme=scheme_of(nation, 2016, 2019))
    model.predict(pd.DataFrame({"lives": ["nation"], "age": 80, "year": 2035}))
    with pytest.warns(UserWarning, match="4 years say little of a trend.* of population scheme"):
        scheme_over_truth(model, 2035)


def test_a_pandemic_that_passes_for_the_trend_of_a_few_years_is_warned_of():
    nation = nation_with_a_pandemic()
    assert scheme_over_truth(fit_together(scheme=scheme_of(nation, 2009, 2015)), 2035) == pytest.approx(0.8, rel=0.15)
    small = scheme_of(nation.assign(deaths=nation.deaths / 8, exposure=nation.exposure / 8), 2012, 2017)
    with pytest.warns(UserWarning, match="6 years say little of a trend"):
        assert scheme_over_truth(fit_together(scheme=small), 2035) > 1
