"""Any model answers for any age groups."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    PolynomialFeatures,
    SplineTransformer,
    StandardScaler,
)

import skmort
from skmort import TableRegressor, annuity, life_expectancy, predict_life_table
from skmort.experience import actual_vs_expected, standardized_rate
from tests.cases import COUNTS, denmark
from tests.truth import as_lives, regroup, single_ages, true_rate, years_lived

MEN = pd.concat(denmark(years=(2012, 2012), sex="male"), axis=1)
FIVE = range(50, 86, 5)
MODELS = {
    "lee_carter": skmort.LeeCarterRegressor(),
    "table": TableRegressor(),
    "quasi": skmort.QuasiBinomialRegressor(link="cloglog", rate="m"),
    "glm": skmort.RateRegressor(PoissonRegressor()),
}


def cells(ages, width, year=2019):
    return pd.DataFrame({"age": ages, "age_width": width, "year": year})


@given(st.sets(st.integers(1, 99), max_size=6), st.booleans())
def test_a_population_against_its_own_table_has_a_ratio_of_one_in_any_groups(starts, widths):
    table = TableRegressor().fit(*regroup(MEN, range(100), widths=widths))
    result = actual_vs_expected(table, *regroup(MEN, [0, *sorted(starts)]), by="age", level=None)
    assert_allclose(result.expected, result.deaths, atol=1e-6)


def test_without_exposures_a_table_adds_up_by_survivors_and_says_where_that_matters():
    rate = true_rate(np.arange(111), 2019)
    table, lived = TableRegressor().fit(pd.DataFrame({"age": range(111)}), rate), years_lived(rate)
    assert table.predict(cells([90], 10)) == pytest.approx(np.average(rate[90:100], weights=lived[90:100]))
    with pytest.warns(UserWarning, match=r"ages 65\+ depends much on how old the people"):
        assert table.predict(cells([65], np.inf)) == pytest.approx(np.average(rate[65:], weights=lived[65:]))


def test_other_people_in_a_wide_group_get_a_warning():
    table, (X, y) = TableRegressor().fit(*regroup(MEN, range(100))), regroup(MEN, [0, 1, *range(5, 66, 5)])
    with pytest.warns(UserWarning, match=r"ages 65\+ depends much"):
        actual_vs_expected(table, X, y / 50)


@pytest.mark.parametrize("starts", [[0, 1, *range(5, 86, 5)], [0, 1, *range(5, 86, 10)]])
@pytest.mark.filterwarnings("ignore:The ages 5, 6, 7")  # ten years of childhood have no usual shape
def test_split_groups_keep_their_rates_and_follow_the_true_curve(starts):
    X, y = regroup(single_ages().query("year == 2019"), starts)
    single = TableRegressor().fit(X, y).predict(cells(range(111), 1))
    lived = years_lived(single)
    assert_allclose(np.add.reduceat(single * lived, starts) / np.add.reduceat(lived, starts), y.deaths / y.exposure)
    assert_allclose(single[40:95], true_rate(np.arange(40, 95), 2019), rtol=0.05)
    assert (np.diff(single[30:]) > 0).all()


def test_splitting_a_group_of_very_unlike_ages_gets_a_warning():
    X, y = regroup(single_ages().query("year == 2019"), [0, 5, 15, 45, 65])
    for age in (0, 20, 70):
        with pytest.warns(UserWarning, match=f"ages {age} are part of a group"):
            TableRegressor().fit(X, y).predict(cells([age], 1))


@pytest.mark.parametrize("starts", [range(15, 86, 5), range(15, 86, 10), [0, 1, *range(10, 81, 10)]])
def test_splitting_the_teens_gets_a_warning_where_no_neighbour_shows_their_shape(starts):
    table = TableRegressor().fit(*regroup(MEN[MEN.age >= starts[0]], starts))
    assert table.predict(cells([42], 1, 2012)) > 0
    with pytest.warns(UserWarning, match="ages 16 are part of a group"):
        table.predict(cells([16], 1, 2012))


@pytest.mark.parametrize("name", MODELS)
@given(st.lists(st.tuples(st.integers(50, 80), st.sampled_from([1, 2, 5, 10])), min_size=2, max_size=5))
def test_a_rows_answer_does_not_depend_on_the_others(name, groups):
    model, rows = (
        clone(MODELS[name]).fit(*regroup(single_ages(50).query("year > 2010"), FIVE)),
        cells(*zip(*groups, strict=True)),
    )
    assert_allclose(model.predict(rows), [model.predict(rows[i : i + 1])[0] for i in range(len(rows))], rtol=1e-9)


def test_an_age_without_a_width_that_starts_a_group_is_that_group_and_a_mix_is_queried():
    table = TableRegressor("q").fit(cells(FIVE, 5), np.linspace(0.02, 0.5, 8))
    with pytest.warns(UserWarning, match="taken as those groups.*`age_width`"):
        together = table.predict(pd.DataFrame({"age": [65, 66]}))
    assert_array_equal(together, table.predict(cells([65, 66], [5, 1])))


@pytest.mark.parametrize("name", MODELS)
def test_intervals_and_paths_of_added_up_groups_match_those_of_their_deaths(name):
    X, y = regroup(single_ages(50, 2e4).query("year > 2004"), range(50, 90), end=90)
    model, (groups, counts) = clone(MODELS[name]).fit(X, y), regroup(X.join(y).drop(columns="age_width"), FIVE, end=90)
    last, single = groups[groups.year == 2019], X.year == 2019
    by_hand = np.add.reduceat(
        model.simulate(X[single], 4000, 0) * y.exposure[single].to_numpy(), range(0, 40, 5), axis=1
    )
    paths = model.simulate(last, 4000, 1) * counts.exposure[last.index].to_numpy()
    assert_allclose(paths.mean(axis=0), by_hand.mean(axis=0), rtol=0.005)
    assert_allclose(paths.std(axis=0), by_hand.std(axis=0), rtol=0.1)
    width = np.diff(model.predict_interval(last))[:, 0] * counts.exposure[last.index]
    assert_allclose(width, 2 * 1.96 * np.sqrt(by_hand.var(axis=0) + by_hand.mean(axis=0)), rtol=0.12)


def test_a_forecast_from_single_ages_meets_published_groups_as_it_meets_their_ages():
    X, y = denmark()
    model, later = skmort.AutoMortalityRegressor().fit(X[X.year <= 2007], y[X.year <= 2007]), X.join(y)[X.year > 2007]
    grouped = actual_vs_expected(model, *regroup(later, [0, 1, *range(5, 91, 5)]), by="year")
    single = actual_vs_expected(model, later[list(X)], later[COUNTS], by="year")
    assert_allclose(grouped.expected, single.expected, rtol=0.003)
    assert_allclose(grouped.excess_upper - grouped.excess_lower, single.excess_upper - single.excess_lower, rtol=0.1)


@pytest.mark.parametrize("top", [80, 85, 90])
def test_a_last_row_that_is_plainly_open_is_compared_as_such(top):
    table = TableRegressor().fit(*regroup(MEN, range(100)))
    assert actual_vs_expected(table, *regroup(MEN, range(top + 1), widths=False)).ratio[0] == pytest.approx(1)


def test_a_table_of_yearly_q_meets_a_years_population_or_a_cohort_that_is_followed():
    rows = MEN.query("40 <= age < 85")
    m = (rows.deaths / rows.exposure).to_numpy()
    table, (X, y) = TableRegressor("q").fit(rows[["age"]], m / (1 + m / 2)), regroup(rows, range(40, 85, 5), end=85)
    assert actual_vs_expected(table, X, y.round()).ratio[0] == pytest.approx(1, abs=0.03)
    cohort = pd.DataFrame({"deaths": 1e4 * (1 - ((2 - m) / (2 + m)).reshape(-1, 5).prod(axis=1)), "exposure": 1e4})
    assert actual_vs_expected(table, X, cohort, exposure="entering").ratio[0] == pytest.approx(1, abs=1e-4)
    with pytest.warns(UserWarning, match="exposure='entering'"):
        assert actual_vs_expected(table, X, cohort).ratio[0] == pytest.approx(1, abs=1e-4)


def test_a_table_that_closes_with_an_open_group_does_not_end_there():
    q = -np.expm1(-true_rate(np.arange(125), 2019))
    right = np.append(1, np.cumprod(1 - q[80:])) @ 1.03 ** -np.arange(46.0)
    table = TableRegressor("q").fit(pd.DataFrame({"age": range(86)}), np.append(q[:85], 1))
    assert annuity(table, pd.DataFrame({"age": [80]}), 0.03).annuity[0] == pytest.approx(right, rel=0.02)
    with pytest.warns(UserWarning, match="q leaps to 1 at age 84"):
        TableRegressor("q").fit(pd.DataFrame({"age": range(85)}), np.append(q[:84], 1))


STEPS = {
    "splines": SplineTransformer(include_bias=False),
    "scaled": StandardScaler().set_output(transform="pandas"),
    "powers": make_pipeline(StandardScaler(), PolynomialFeatures(3, include_bias=False)),
    "one-hot": OneHotEncoder(drop="first", sparse_output=False),
    "logs": FunctionTransformer(np.log),
}


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("starts", [range(60, 95), range(60, 95, 5)])
@pytest.mark.parametrize("final", ["quasi", "glm"])
def test_a_pipeline_on_the_raw_age_is_the_table_of_its_own_rates(step, starts, final):
    X, y = regroup(single_ages(60).query("year > 2016"), starts, end=95)
    columns = make_column_transformer((STEPS[step], ["age"]), ("passthrough", ["year"]))
    model = make_pipeline(clone(columns), clone(MODELS[final])).fit(X, y)
    table, members = (
        TableRegressor().fit(X, model.predict(X)),
        pd.DataFrame({"age": [62.5, 80], "year": 2018, "pension": 1}),
    )
    assert_allclose(annuity(model, members, 0.03, kind="period"), annuity(table, members, 0.03, kind="period"))
    assert_allclose(predict_life_table(model, members[["year"]]), predict_life_table(table, members[["year"]]))


@pytest.mark.parametrize("ask", [life_expectancy, predict_life_table, lambda model, X: annuity(model, X, 0.03)])
@pytest.mark.parametrize("wrap", [clone, lambda model: make_pipeline(FunctionTransformer(), model)])
def test_the_models_own_error_comes_through(ask, wrap):
    model = wrap(skmort.LeeCarterRegressor()).fit(*denmark((60, 90), (2000, 2012)))
    members = pd.DataFrame({"sex": ["female", "female", "M"], "age": 65, "year": 2013})
    with pytest.raises(ValueError, match=r"population M \(column sex; row 2\)"):
        ask(model, members)
    with pytest.raises(ValueError, match=r"lacks the column\(s\) sex"):
        ask(model, members.drop(columns="sex"))


def test_paths_are_drawn_for_cells_and_not_for_each_member(monkeypatch):
    table, sizes = TableRegressor().fit(*regroup(MEN, range(100))), []
    simulate = table.simulate
    monkeypatch.setattr(table, "simulate", lambda X, *args: sizes.append(len(paths := simulate(X, *args).T)) or paths.T)
    actual_vs_expected(table, cells(np.arange(3000) % 30 + 60, 1, 2012), np.tile([0.02, 1], (3000, 1)))
    assert sizes == [30]


@pytest.mark.parametrize("steps", [[StandardScaler()], [PolynomialFeatures(2, include_bias=False), StandardScaler()]])
def test_a_pipeline_that_scales_the_widths_still_knows_its_groups(steps):
    rows = single_ages(50).query("age < 90")
    model = clone(make_pipeline(*steps, MODELS["glm"])).fit(*regroup(rows, FIVE, end=90))
    assert actual_vs_expected(model, rows[["age", "year"]], rows[COUNTS], level=None).ratio[0] == pytest.approx(
        1, abs=0.01
    )


def test_a_pipelines_intervals_and_scores_are_for_the_groups_asked():
    rows = single_ages(50).query("age < 90")
    steps = make_column_transformer((SplineTransformer(include_bias=False), ["age"]), (StandardScaler(), ["year"]))
    model = make_pipeline(steps, clone(MODELS["glm"])).fit(rows[["age", "year"]], rows[COUNTS])
    X, y = regroup(rows, range(50, 90, 10), end=90)
    assert_allclose(skmort.predict_interval(model, X, kind="confidence").mean(axis=1), y.deaths / y.exposure, rtol=0.03)
    assert skmort.metrics.d2_poisson_scorer(model, X, y) > 0.999


def test_a_line_through_unstated_groups_says_that_it_gives_groups():
    rows = single_ages(50).query("age < 70")
    model = clone(MODELS["glm"]).fit(*regroup(rows, range(50, 70, 5), widths=False, end=70))
    with pytest.warns(UserWarning, match="rate of a group that starts there"):
        model.predict(rows[["age", "year"]])
    assert_allclose(model.predict(cells([57, 63], 1)), true_rate(np.array([57, 63]), 2019), rtol=0.02)


def test_a_fixed_table_has_the_noise_of_deaths_in_a_group_too():
    table = TableRegressor().fit(MEN[["age"]], MEN.deaths / MEN.exposure)
    asked = cells([60], 5)[["age", "age_width"]]
    deaths = 1e4 * table.predict(asked)[0]
    assert_allclose(
        1e4 * table.predict_interval(asked, exposure=1e4)[0], deaths + np.array([-2, 2]) * deaths**0.5, atol=2
    )


def test_a_rating_factor_stays_with_its_member():
    random = np.random.default_rng(0)
    X = pd.DataFrame({"age": random.integers(60, 105, 3000), "score": random.normal(size=3000)})
    model = clone(MODELS["glm"]).fit(X, true_rate(X.age, 2000) * np.exp(-0.2 * X.score))
    ages, members = np.arange(65, 130), pd.DataFrame({"age": 65, "score": [-1.0, 1.0]})
    alive = np.exp(-np.cumsum(true_rate(ages, 2000) * np.exp(-0.2 * members[["score"]].to_numpy()), axis=1))
    assert_allclose(annuity(model, members, 0.03).annuity, 1 + alive @ 1.03 ** -(ages - 64.0), rtol=0.005)


@pytest.mark.parametrize("ask", [life_expectancy, lambda model, X: annuity(model, X, 0.03)])
def test_ages_deep_in_an_open_group_get_a_warning(ask):
    table = TableRegressor().fit(*regroup(MEN, range(0, 86, 5)))
    with pytest.warns(UserWarning, match="inside the model's open group"):
        ask(table, pd.DataFrame({"sex": "male", "year": 2012, "age": [95]}))


def test_ages_at_uneven_steps_make_a_life_table_with_a_warning():
    rows = MEN[MEN.age.isin([50, 52, 55, 60, 61, 67, 70, 78, 85])]
    with pytest.warns(UserWarning, match="reach to the next"):
        table = predict_life_table(TableRegressor().fit(rows[["age"]], rows[COUNTS]), rows[["age"]])
    assert_allclose(table.mx[: len(rows) - 1], (rows.deaths / rows.exposure)[:-1])


def test_groups_without_widths_are_not_read_from_another_population():
    rows = pd.concat(denmark((60, 99), (2012, 2012)), axis=1)
    table = TableRegressor().fit(rows.drop(columns=COUNTS), rows[COUNTS])
    starts = {"female": range(60, 91, 5), "male": range(60, 81, 10)}
    both = pd.concat(pd.concat(regroup(own, starts[sex], widths=False), axis=1) for sex, own in rows.groupby("sex"))
    with pytest.warns(UserWarning, match="60, 70, 80 are taken as single years"):
        result = actual_vs_expected(table, both.drop(columns=COUNTS), both[COUNTS], by="sex", level=None)
    assert result.ratio[0] == pytest.approx(1)


def test_causes_that_share_their_exposure_or_have_a_total_are_flagged():
    table, columns = TableRegressor().fit(MEN[["age"]], MEN[COUNTS]), ["age", "cause"]
    causes = [MEN.assign(cause=name, deaths=MEN.deaths * share) for name, share in [("cancer", 0.3), ("other", 0.7)]]
    with pytest.warns(UserWarning, match="repeat the same exposure"):
        actual_vs_expected(table, (rows := pd.concat(causes))[columns], rows[COUNTS], level=None)
    with pytest.warns(UserWarning, match="'All causes' overlap"):
        rows = pd.concat([*causes, MEN.assign(cause="All causes")])
        actual_vs_expected(table, rows[columns], rows[COUNTS], level=None)


@pytest.mark.parametrize("first", [20, 30, 60])
def test_the_youngest_adult_group_is_split_along_the_slope_of_the_next(first):
    rows = single_ages(first, 2e8).query("year == 2019")
    table, ages = TableRegressor().fit(*regroup(rows, range(first, 91, 10))), np.arange(first, first + 5)
    assert table.predict(cells(ages, 1)).sum() == pytest.approx(true_rate(ages, 2019).sum(), rel=0.04)


def test_fits_by_labelled_age_group_meet_their_own_deaths():
    X, y = regroup(single_ages(60), range(60, 90, 5), widths=False, end=90)
    X = X.assign(age=[f"{age}-{age + 4}" for age in X.age])
    model = skmort.GroupedRegressor(MODELS["quasi"], "age").fit(X, y)
    assert actual_vs_expected(model, X, y, level=None).ratio[0] == pytest.approx(1, abs=1e-3)


def test_a_forest_says_that_it_blurs_periods_unless_each_tree_sees_all_rows():
    X, y = regroup(single_ages(50), FIVE, period=5, end=90)
    with pytest.warns(UserWarning, match="blurs each period"):
        skmort.RateRegressor(RandomForestRegressor(5, random_state=0)).fit(X, y)
    whole = skmort.RateRegressor(RandomForestRegressor(5, bootstrap=False)).fit(X, y)
    assert_allclose(whole.predict(X), y.deaths / y.exposure, rtol=0.01)


@pytest.mark.parametrize("model", [TableRegressor(), skmort.ParametricLawRegressor("siler")])
@pytest.mark.parametrize("ask", [life_expectancy, predict_life_table, lambda model, X: annuity(model, X, 0.03)])
@pytest.mark.filterwarnings("ignore:.*rest on an assumed shape")
def test_data_that_end_in_an_early_open_group_get_a_warning(model, ask):
    X, y = regroup(MEN, [0, 1, *range(5, 66, 5)])
    with pytest.warns(UserWarning, match=r"end in the open group 65\+"):
        ask(clone(model).fit(X, y), X[X.age == 50])
    with pytest.warns(UserWarning, match=r"end in the open group 65\+"):
        skmort.life_table(X.age, **y, age_width=X.age_width)


def test_a_curve_says_that_it_adds_up_a_wide_group_by_survivors():
    model = skmort.WhittakerRegressor().fit(*regroup(MEN[MEN.age >= 30], range(30, 100)))
    with pytest.warns(UserWarning, match=r"ages 65\+ depends much"):
        model.predict(cells([65, 85], np.inf))
    assert actual_vs_expected(model, *regroup(MEN[MEN.age >= 65], [65])).ratio[0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("model", [TableRegressor("q"), skmort.ParametricLawRegressor(rate="q")])
def test_yearly_lives_taken_for_those_of_whole_groups_get_a_warning(model):
    X, y = regroup(MEN[MEN.age >= 50], FIVE)
    with pytest.warns(UserWarning) as raised:
        model.fit(X, as_lives(y))
    assert any("seems to be for one year" in str(own.message) for own in raised)


def test_ages_at_the_middle_of_their_year_are_queried():
    old = MEN.query("60 <= age < 90")
    law = skmort.ParametricLawRegressor().fit(old[["age"]], old[COUNTS])
    with pytest.warns(UserWarning, match="If they are the middles"):
        assert actual_vs_expected(law, old[["age"]] + 0.5, old[COUNTS]).ratio[0] < 0.96
    law.fit(old[["age"]] + 0.5, old[COUNTS])
    assert actual_vs_expected(law, old[["age"]] + 0.5, old[COUNTS]).ratio[0] == pytest.approx(1)


@pytest.mark.parametrize("columns", [["age"], ["age", "cause"]])
def test_curves_and_standardised_rates_notice_causes_with_or_without_their_column(columns):
    old = MEN[MEN.age >= 50]
    rows = pd.concat([old.assign(cause=name, deaths=old.deaths * share) for name, share in [("a", 0.2), ("b", 0.8)]])
    for add_up in (
        skmort.WhittakerRegressor().fit,
        skmort.ParametricLawRegressor().fit,
        lambda X, y: standardized_rate(X, y, {50: 2, 85: 1}, population=[]),
    ):
        with pytest.warns(UserWarning, match="repeat the same exposure"):
            add_up(rows[columns], rows[COUNTS])


def test_a_limit_beyond_any_life_names_its_cause():
    X, y = regroup(MEN, [0, 1, *range(5, 91, 5)])
    y = (y / 1000).assign(deaths=lambda own: own.deaths.round().clip(upper=np.where(X.age < 90, 9, 1)))
    with pytest.warns(UserWarning) as raised:
        life_expectancy(TableRegressor().fit(X, y), X, level=0.95, random_state=0)
    assert any("beyond any human life" in str(own.message) for own in raised)


def test_members_with_a_disease_and_years_with_one_exposure_are_no_causes():
    random, law = np.random.default_rng(0), skmort.ParametricLawRegressor()
    X = pd.DataFrame({"age": random.integers(60, 90, 5000), "disease": random.choice(["none", "copd"], 5000)})
    y = pd.DataFrame({"deaths": random.poisson(true_rate(X.age, 2000)), "exposure": 1})
    assert actual_vs_expected(law.fit(X, y), X, y, level=None).ratio[0] == pytest.approx(1)
    years = pd.concat([MEN[MEN.age >= 60]] * 5)
    years = years.assign(deaths=random.poisson(years.deaths))
    assert actual_vs_expected(law.fit(years[["age"]], years[COUNTS]), years[["age"]], years[COUNTS]).ratio[0] > 0.99


@pytest.mark.parametrize("ask", [life_expectancy, lambda model, X: annuity(model, X, 0.03)])
def test_a_smoothing_assumes_the_shape_of_its_open_group_and_a_law_has_one(ask):
    X, y = regroup(MEN[MEN.age >= 50], FIVE)
    smoothing, asked = skmort.WhittakerRegressor().fit(X, y), pd.DataFrame({"age": [92]})
    assert len(ask(smoothing, asked.assign(age=65)))
    assert len(ask(skmort.ParametricLawRegressor("kannisto").fit(X, y), asked))
    with pytest.warns(UserWarning, match="inside the model's open group"):
        ask(smoothing, asked)


@pytest.mark.parametrize("ages", [[70], [70, 71, 72]])
def test_causes_are_noticed_at_one_age_and_beside_their_chapter(ages):
    table, cell = TableRegressor().fit(MEN[["age"]], MEN[COUNTS]), MEN[MEN.age.isin(ages)]
    rows = pd.concat([cell.assign(cause=name, chapter=name.upper(), deaths=cell.deaths / 2) for name in "ab"])
    with pytest.warns(UserWarning, match="repeat the same exposure"):
        actual_vs_expected(table, rows[["age", "cause", "chapter"]], rows[COUNTS], level=None)
