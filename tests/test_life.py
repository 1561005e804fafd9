import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.pipeline import make_pipeline

from skmort import (
    AutoMortalityRegressor,
    GroupedRegressor,
    LeeCarterRegressor,
    ParametricLawRegressor,
    RandomWalkRegressor,
    RateRegressor,
    life_expectancy,
    life_table,
)
from skmort.datasets import load_pakistan
from skmort.io import read_hmd, to_xy
from tests.cases import denmark
from tests.truth import as_lives, true_expectancy, true_rate, years_lived

X, Y = denmark((0, 99), (1990, 2012))
ONE_X, ONE_Y = denmark((0, 99), (2012, 2012), "male")
RATE = (ONE_Y.deaths / ONE_Y.exposure).to_numpy()
ABRIDGED = np.array([0, 1, *range(5, 90, 5)])


def test_published_tables_are_reproduced(external):
    tables = read_hmd(*sorted((external / "hmd").glob("*ltper_1x1.txt"))).groupby(["country", "sex", "year"])
    assert len(tables) == 2 * (73 + 70)
    for (_, sex, year), published in tables:
        table = life_table(published.age, published.mx, sex=sex)
        assert_allclose(table.ex, published.ex, atol=0.015)
        assert table.ax[0] == pytest.approx(published.ax.iloc[0], abs=0.0051)
        if year % 10 == 0:
            assert_allclose(life_table(published.age, qx=published.qx, sex=sex).ex, published.ex, atol=0.015)


def test_published_abridged_tables_are_reproduced(external):
    folder = external / "files" / "hmd-grc-lifetable-5x5"
    for (sex, _), published in read_hmd(*folder.iterdir()).groupby(["sex", "year"]):
        assert_allclose(life_table(published.age, published.mx, sex=sex).ex, published.ex, atol=0.025)


def test_a_small_table_by_hand():
    table = life_table([62, 60, 61], mx=[0.5, 0.1, 0.2], radix=1000)
    q = [0.1 / 1.05, 0.2 / 1.1, 1]
    lx = 1000 * np.array([1, 1 - q[0], (1 - q[0]) * (1 - q[1])])
    lived = [(lx[0] + lx[1]) / 2, (lx[1] + lx[2]) / 2, lx[2] / 0.5]
    assert list(table.columns) == ["age", "age_width", "mx", "qx", "ax", "lx", "dx", "Lx", "Tx", "ex"]
    assert_allclose(table[["age_width", "qx", "ax", "lx", "Lx"]].T, [[1, 1, np.inf], q, [0.5, 0.5, 2], lx, lived])
    assert table.ex[0] == pytest.approx(sum(lived) / 1000)


@pytest.mark.parametrize(
    ("sex", "m0", "a0"),
    [("male", 0.01, 0.1293355), ("Female", 0.03, 0.1630967), ("m", 0.1, 0.29915), (None, 0.1, 0.30663)],
)
def test_andreev_kingkade(sex, m0, a0):
    assert life_table([0, 1], [m0, 0.02], sex=sex).ax[0] == pytest.approx(a0)


@given(st.lists(st.floats(-6, 1.3), min_size=19, max_size=19), st.booleans(), st.integers(0, 17))
def test_any_rates_give_a_sound_table_that_survives_the_trip_through_qx(log_rates, abridged, zero):
    age, m = ABRIDGED if abridged else np.arange(90, 109), 10 ** np.array(log_rates)
    m = np.minimum(m, np.where(age < 60, 0.2, 0.4)) if abridged else m
    m[zero] = 0
    table = life_table(age, m)
    assert np.isfinite(table.drop(columns="age_width")).all(axis=None)
    assert table.qx.between(0, 1).all()
    assert ((table.ax > 0) & (table.ax < table.age_width)).all()
    assert_allclose(table.dx, table.mx * table.Lx, rtol=1e-9)
    assert_allclose(table.Tx, table.Lx[::-1].cumsum()[::-1], rtol=1e-9)
    assert_allclose(life_table(age, qx=table.qx).mx[:-1], m[:-1], rtol=1e-6)


def test_rates_counts_probabilities_and_groups_agree():
    table = life_table(ONE_X.age, RATE, sex="male")
    pd.testing.assert_frame_equal(
        life_table(ONE_X.age, deaths=ONE_Y.deaths, exposure=ONE_Y.exposure, sex="male"), table
    )
    assert life_table(ONE_X.age, qx=table.qx, sex="male").ex[0] == pytest.approx(table.ex[0], abs=0.003)
    deaths, lived = (np.add.reduceat(table[name].to_numpy(), ABRIDGED) for name in ("dx", "Lx"))
    assert_allclose(life_table(ABRIDGED, deaths / lived, sex="male").ex, table.ex[ABRIDGED], atol=0.02)


def test_empty_oldest_ages_are_merged_and_extreme_rates_are_sound():
    with pytest.warns(UserWarning, match=r"open group 106\+"):
        table = life_table([105, 106, 107, 108], deaths=[4, 2, 1, 0], exposure=[8, 3, 0, 0])
    assert_allclose(table.mx, [0.5, 1])
    assert_allclose(life_table(range(100, 110), np.full(10, 900.0)).ex, 1 / 900)
    assert_allclose(life_table([100, 101, 102], qx=[0.5, 1, 1]).lx, [1e5, 5e4, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mx": RATE * 1000}, "per 1,000"),
        ({"qx": RATE * 1000}, "qx is above 1"),
        ({"mx": RATE, "qx": RATE}, "Give one of"),
        ({"mx": np.append(RATE[:-1], 0)}, "live for ever"),
        ({"mx": np.append(RATE[:-1], np.nan)}, "mx has NaN in row 99"),
        ({"mx": RATE, "sex": "mael"}, "Did you mean 'male'"),
        ({"mx": RATE, "age": ONE_X.age // 2}, "is repeated"),
        ({"deaths": ONE_Y.deaths, "exposure": ONE_Y.exposure * (ONE_X.age != 7)}, "Age 7 has no exposure"),
    ],
)
def test_bad_tables_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        life_table(**{"age": ONE_X.age, **arguments})


def test_period_and_cohort_expectancy_are_those_of_the_predicted_tables():
    model = LeeCarterRegressor().fit(X, Y)
    asked = pd.DataFrame({"year": [2030, 2020], "sex": ["male", "female"], "age": 65})
    ages = np.arange(65, 100)
    for kind, years in (("period", 2030), ("cohort", 2030 + ages - 65)):
        result = life_expectancy(model, asked, kind=kind, closing="constant")
        assert result[["sex", "year", "age"]].to_numpy().tolist() == [["female", 2020, 65], ["male", 2030, 65]]
        rates = model.predict(pd.DataFrame({"sex": "male", "age": ages, "year": years}))
        assert result.life_expectancy[1] == pytest.approx(life_table(ages, rates).ex[0])
    both = life_expectancy(model, X[X.year == 2012], age=[0, 65], closing="constant")
    assert both.life_expectancy[2] == pytest.approx(life_table(ONE_X.age, model.predict(ONE_X), sex="male").ex[0])


@pytest.mark.parametrize("kind", ["period", "cohort"])
def test_closing_recovers_a_logistic_surface_from_short_or_grouped_ages(kind):
    grid = pd.MultiIndex.from_product([range(50, 111), range(2000, 2006)], names=["age", "year"]).to_frame(index=False)
    rate = 1 / (1 + np.exp(11.5 - 0.11 * grid.age))
    grouped = [life_table(range(a, a + 6), rate[grid.year == 2000][a - 50 : a - 44])[:5] for a in range(50, 90, 5)]
    groups = grid[(grid.age % 5 == 0) & (grid.age < 90)].assign(age_width=5)
    cases = [(grid, rate), (grid[grid.age <= 80], rate[grid.age <= 80])]
    cases.append((groups, np.repeat([table.dx.sum() / table.Lx.sum() for table in grouped], 6)))
    whole, short, coarse = (life_expectancy(RandomWalkRegressor().fit(*case), case[0][:1], kind=kind) for case in cases)
    assert short.life_expectancy[0] == pytest.approx(whole.life_expectancy[0], abs=1e-3)
    assert coarse.life_expectancy[0] == pytest.approx(whole.life_expectancy[0], abs=0.03)


def test_any_kind_of_model_gives_about_the_observed_expectancy():
    observed = life_table(ONE_X.age, RATE, sex="male").ex[0]
    latest = X.year == 2012
    columns = make_column_transformer(("passthrough", ["year", "sex", "age"]))
    models = [
        make_pipeline(columns, LeeCarterRegressor(age=2, year=0)).fit(X, Y),
        GroupedRegressor(ParametricLawRegressor("siler"), by=["sex", "year"]).fit(X[latest], Y[latest]),
        RateRegressor(HistGradientBoostingRegressor(loss="poisson", min_samples_leaf=2)).fit(X, Y),
    ]
    for model in models:
        assert life_expectancy(model, X[latest]).life_expectancy[1] == pytest.approx(observed, abs=0.5)
    on_q = ParametricLawRegressor("siler", rate="q").fit(ONE_X, as_lives(ONE_Y))
    assert life_expectancy(on_q, ONE_X).life_expectancy[0] == pytest.approx(observed, abs=0.1)
    groups, rates = load_pakistan("rural", return_X_y=True)
    graduated = life_expectancy(ParametricLawRegressor("heligman_pollard").fit(groups, rates), groups)
    assert graduated.life_expectancy[0] == pytest.approx(life_table(groups.age, rates).ex[0], abs=0.3)


def test_intervals_widen_and_repeat():
    model, asked = AutoMortalityRegressor().fit(X, Y), pd.DataFrame({"sex": "male", "age": 65, "year": [2015, 2040]})
    result = life_expectancy(model, asked, level=0.9, random_state=0)
    assert result.life_expectancy.between(result.lower, result.upper).all()
    assert 0.2 < np.ptp(result.loc[0, ["lower", "upper"]]) < np.ptp(result.loc[1, ["lower", "upper"]]) / 3
    pd.testing.assert_frame_equal(life_expectancy(model, asked, level=0.9, random_state=0), result)


def test_what_cannot_be_computed_is_refused():
    law = ParametricLawRegressor().fit(ONE_X[["age"]][50:], ONE_Y[50:])
    with pytest.raises(ValueError, match="needs a year"):
        life_expectancy(law, ONE_X[["age"]], kind="cohort")
    with pytest.raises(ValueError, match="simulates no paths"):
        life_expectancy(
            HistGradientBoostingRegressor(loss="poisson").fit(ONE_X[["age"]], RATE), ONE_X[["age"]], level=0.9
        )
    with pytest.raises(ValueError, match="do not join up after age 39"):
        life_expectancy(RandomWalkRegressor().fit(X[X.age != 40], Y[X.age != 40]), X[:1])
    derived = X.assign(cohort=X.year - X.age)
    with pytest.raises(ValueError, match="Column cohort of X varies"):
        life_expectancy(RateRegressor(HistGradientBoostingRegressor(loss="poisson")).fit(derived, Y), derived)
    with pytest.warns(UserWarning, match="rates end at age 60"):
        life_expectancy(RandomWalkRegressor().fit(X[X.age < 60], Y[X.age < 60]), X[:1])


def test_from_a_download_to_life_expectancy(external):
    frame = read_hmd(external / "files" / "hmd-aut-1x1").query("year >= 1990")
    features, counts = to_xy(frame)
    result = life_expectancy(AutoMortalityRegressor().fit(features, counts), features.query("year == 2019"))
    published = read_hmd(*(external / "hmd").glob("AUT*")).query("year == 2019 and age == 0").sort_values("sex")
    assert_allclose(result.life_expectancy, published.ex, atol=0.1)


def test_each_population_has_its_own_ages():
    kept = (X.sex == "female") | X.age.between(20, 79)
    asked = pd.DataFrame({"sex": ["female", "male"], "age": [0, 65], "year": 2020})
    alone = [
        life_expectancy(LeeCarterRegressor().fit(X[rows], Y[rows]), asked[asked.sex == sex], level=0.8, random_state=0)
        for sex in asked.sex
        for rows in [kept & (X.sex == sex)]
    ]
    for model in (LeeCarterRegressor(), GroupedRegressor(LeeCarterRegressor(), by="sex")):
        result = life_expectancy(model.fit(X[kept], Y[kept]), asked, level=0.8, random_state=0)
        assert list(result.age) == [0, 65]
        assert_allclose(result.life_expectancy, pd.concat(alone).life_expectancy)
        assert_allclose(result.upper, pd.concat(alone).upper, atol=0.3)
        assert life_expectancy(model, asked.drop(columns="age"), age=65).life_expectancy[1] == result.life_expectancy[1]


def test_part_of_a_table_per_1000_is_refused():
    for ages in (slice(66), slice(85, None)):
        with pytest.raises(ValueError, match="per 1,000"):
            life_table(ONE_X.age[ages], 1000 * RATE[ages])


AGES = np.arange(111)
HAZARD = true_rate(AGES, 2019)
LIVED = years_lived(HAZARD)


def grouped_rates(starts, end=111):
    return np.add.reduceat((HAZARD * LIVED)[:end], starts) / np.add.reduceat(LIVED[:end], starts)


@pytest.mark.parametrize("last", [79, 84, 85, 90, 99])
@pytest.mark.parametrize("is_open", [True, False])
@pytest.mark.parametrize("form", ["mx", "counts"])
def test_the_last_age_is_open_or_closed_as_its_rate_shows(last, is_open, form):
    starts, end = AGES[: last + 1], 111 if is_open else last + 1
    rate, exposure = grouped_rates(starts, end), 1e6 * np.add.reduceat(LIVED[:end], starts)
    table = life_table(starts, rate) if form == "mx" else life_table(starts, deaths=rate * exposure, exposure=exposure)
    assert (len(table), table.age_width.iloc[-1]) == (last + 1, np.inf if is_open else 1)
    assert table.ex[0] == pytest.approx(true_expectancy(0, 2019), abs=0.01 if is_open else 0.25)
    assert_allclose(table.Tx[:-1], table.Lx[:-1] + table.Tx[1:].to_numpy())


def test_real_tables_are_closed_where_they_were_cut_and_open_where_they_were_added_up():
    for _, rows in pd.concat([X, Y], axis=1).groupby(["sex", "year"]):
        whole = life_table(rows.age, deaths=rows.deaths, exposure=rows.exposure)
        cut = life_table(rows.age[:85], deaths=rows.deaths[:85], exposure=rows.exposure[:85])
        total = rows.groupby(rows.age.clip(upper=85))[["deaths", "exposure"]].sum()
        summed = life_table(total.index, deaths=total.deaths, exposure=total.exposure)
        assert [table.age_width.iloc[-1] for table in (whole, cut, summed)] == [np.inf, 1, np.inf]
        assert_allclose([cut.ex[0], summed.ex[0]], whole.ex[0], atol=0.35)


def test_an_unclear_last_age_is_queried_and_arguments_settle_it():
    rate = HAZARD[:86] * np.exp(0.35 * (-1) ** (AGES[:86] + 1) * (AGES[:86] < 85))
    with pytest.warns(UserWarning, match="85 and over.*`age_width`"):
        guessed = life_table(AGES[:86], rate)
    for options in ({"closing": "constant"}, {"age_width": [1] * 85 + [np.inf]}):
        pd.testing.assert_frame_equal(life_table(AGES[:86], rate, **options), guessed)
    closed = life_table(AGES[:86], rate, age_width=1)
    pd.testing.assert_frame_equal(life_table(AGES[:86], rate, closing="kannisto"), closed)
    assert closed.ex[0] < guessed.ex[0] - 2


def test_a_table_of_the_young_is_not_left_open():
    with pytest.warns(UserWarning, match="rests mostly on how the table is closed"):
        assert life_table(AGES[:41], HAZARD[:41]).ex[0] < 100


@pytest.mark.parametrize("starts", [AGES[:80], AGES[:101], ABRIDGED])
def test_a_last_probability_below_one_is_a_closed_group(starts):
    end = 2 * starts[-1] - starts[-2]
    q = -np.expm1(-np.add.reduceat(HAZARD[:end], starts))
    table = life_table(starts, qx=q)
    assert_allclose(table.qx, q)
    assert table.ex[0] == pytest.approx(true_expectancy(0, 2019), abs=0.25)
    assert life_table(starts, qx=q, closing="constant").ex.iloc[-1] == pytest.approx(1 / table.mx.iloc[-1], rel=0.05)


@pytest.mark.parametrize("starts", [AGES[:101], ABRIDGED])
def test_a_table_comes_back_from_its_own_columns(starts):
    table = life_table(starts, grouped_rates(starts), radix=1000)
    for columns in (["mx", "ax"], ["qx", "ax"], ["lx", "ax"], ["mx", "age_width"]):
        again = life_table(starts[::-1], **table[columns][::-1], radix=None if "lx" in columns else 1000)
        pd.testing.assert_frame_equal(again, table, rtol=1e-7)
    assert life_table(starts, lx=table.lx).ex[0] == pytest.approx(table.ex[0], abs=0.2)
    labels = [f"{a}-{a + n - 1:.0f}" if n < np.inf else f"{a}+" for a, n in zip(starts, table.age_width, strict=True)]
    pd.testing.assert_frame_equal(life_table(labels, table.mx, radix=1000), table)


def test_a_given_ax_by_hand():
    table = life_table([0, 1, 5], [0.1, 0.01, 0.02], ax=[0.2, np.nan, np.nan])
    assert table.qx[0] == pytest.approx(0.1 / 1.08)
    assert table.ax[1] == life_table([0, 1, 5], [0.1, 0.01, 0.02]).ax[1]


@pytest.mark.parametrize(
    "starts", [[0, 10, 20, 45], [0, 15, 30, 50], [0, 20, 45, 65], [0, 1, 15, 45, 65], [0, 1, 5, 25, 65]]
)
def test_ax_of_wide_groups_is_near_the_truth(starts):
    starts = np.array([*starts, *range(75, 96, 5)])
    table = life_table(starts, grouped_rates(starts), age_width=np.diff(starts, append=np.inf))
    died = np.add.reduceat(HAZARD * LIVED, starts)[:-1]
    lived = np.add.reduceat(HAZARD * LIVED * (AGES + np.where(AGES > 0, 0.5, 0.15)), starts)[:-1]
    assert_allclose(table.ax[:-1] / table.age_width[:-1], (lived / died - starts[:-1]) / np.diff(starts), atol=0.17)
    assert table.ex[0] == pytest.approx(true_expectancy(0, 2019), abs=0.3)


@given(
    st.lists(st.tuples(st.integers(1, 30), st.floats(-5, 0.2)), min_size=2, max_size=8), st.sampled_from([0, 1, 5, 40])
)
def test_ax_lies_within_any_group(groups, first):
    width, log_rate = np.array(groups).T
    q = -np.expm1(-np.minimum(width * 10**log_rate, 8))
    table = life_table(first + np.cumsum(width) - width, qx=q, age_width=width, closing="constant")
    assert ((table.ax > 0) & (table.ax < table.age_width)).all()


@pytest.mark.parametrize(
    ("starts", "dropped"), [(AGES[:101], [40]), (ABRIDGED, [1, 5]), (ABRIDGED, [1]), (ABRIDGED, [40]), (ABRIDGED, [80])]
)
def test_a_missing_row_is_queried_or_refused(starts, dropped):
    kept, exposure = ~np.isin(starts, dropped), 1e6 * np.add.reduceat(LIVED, starts)
    counts = {"deaths": (grouped_rates(starts) * exposure)[kept], "exposure": exposure[kept]}
    with pytest.warns(UserWarning, match="If rows are missing"):
        life_table(starts[kept], **counts)
    with pytest.raises(ValueError, match="do not join up"):
        life_table(starts[kept], **counts, age_width=np.diff(starts, append=np.inf)[kept])


@pytest.mark.parametrize(
    "starts", [[0, 1, *range(5, 86, 10)], [0, 1, 5, 10, 15, 20, *range(25, 86, 10)], range(0, 91, 5)]
)
def test_the_usual_groupings_get_no_warning(starts):
    assert life_table(starts, grouped_rates(starts)).ex[0] == pytest.approx(true_expectancy(0, 2019), abs=0.1)


def test_extreme_but_real_rates_are_accepted():
    age = np.array([0, 1, *range(5, 61, 5)])
    m = np.array([20, 3, 40, 35, 25, 30, 12, 22, 45, 100, 130, 75, 90, 120]) / 100
    by_hand = (-np.diff(np.exp(-np.cumsum(np.append(0, np.diff(age) * m[:-1]))), append=0) / m).sum()
    for table in (life_table(age, m), life_table(age, deaths=100 * m, exposure=np.full(14, 100))):
        assert table.ex[0] == pytest.approx(by_hand, abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"mx": [0.1, 0.2, 0.3], "ax": [0.5, 1.5, 2]}, "ax must lie within its age group.*61"),
        ({"mx": [0.1, 2.5, 3], "ax": 0.5}, "more than all would die at age 61"),
        ({"lx": [100, 110, 50]}, "never rise, but does not at age 61"),
        ({"qx": [0.1, 0.2, 0.3], "age_width": [1, 1, np.inf]}, r"All die in the open group 62\+"),
        ({"mx": [0.1, 0.2, 0.3], "age_width": [1, 1]}, "age_width must have one number for each"),
        ({"mx": [0.1, 0.2, 0.3], "age_width": 5}, "do not join up"),
        ({"mx": [0.1, 0.2, 0.3], "closing": "gompertz"}, "closing='gompertz' is not known"),
    ],
)
def test_bad_widths_and_ax_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        life_table([60, 61, 62], **arguments)


def test_real_abridged_tables_that_stop_at_84_are_closed_or_queried(external):
    panel = pd.read_csv(external / "hmd" / "panel.csv.gz").query("year in (1990, 2005, 2015)")
    for _, rows in panel.groupby(["country", "sex", "year"]):
        total = rows.groupby(pd.cut(rows.age, ABRIDGED, right=False), observed=True)[["deaths", "exposure"]].sum()
        with warnings.catch_warnings(record=True, action="always") as seen:
            guessed = life_table(ABRIDGED[:-1], **total)
        assert seen or guessed.ex[0] - life_table(total.index, **total).ex[0] < 1.5
