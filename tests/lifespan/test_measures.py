"""Measures of the length of life."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import skmort
from skmort import LeeCarterRegressor, TableRegressor, life_expectancy, life_measures, predict_life_table
from skmort.datasets import load_denmark
from tests.cases import reference
from tests.truth import regroup, single_ages, true_rate

X, Y = load_denmark(return_X_y=True, age_width=True)
CRUDE = TableRegressor().fit(X, Y)
SPREAD = ["e_dagger", "entropy", "sd", "gini", "median", "mode"]
MEN = X[(X.sex == "male") & (X.year == 2012)]


@pytest.mark.parametrize("peer", reference("lifespan.json")["values"])
def test_lifeineq(peer):
    rows = X[(X.sex == peer["sex"]) & (X.year == peer["year"])]
    ours = life_measures(CRUDE, rows, age=peer["ages"])
    for name in ("ex", "e_dagger", "entropy"):
        assert_allclose(ours[name], peer[name], rtol=1e-8)
    assert_allclose(ours.loc[0, ["median", "mode"]].tolist(), [peer["median_linear"], peer["mode_kannisto"]], rtol=1e-8)

    # The peer has all deaths of the open group at one age. Ours are exponential, which adds these two terms.
    table = predict_life_table(CRUDE, rows).set_index("age")
    reach, left = table.lx[99] / table.lx[peer["ages"]].to_numpy(), table.ex[99]
    assert_allclose(np.sqrt(ours.sd**2 - reach * left**2), peer["sd"], rtol=1e-8)
    assert_allclose(ours.gini - reach**2 * left / 2 / ours.ex, peer["gini_remaining_life"], rtol=1e-8)

    spans = life_measures(CRUDE, rows, ["qx", "ex"], [0, 15, 30], until=[5, 60, 70])
    assert_allclose(spans.qx, [peer["q_5_0"], peer["q_45_15"], peer["q_40_30"]], rtol=1e-8)
    assert spans.ex[1] == pytest.approx(peer["temporary_e_15_to_60"], rel=1e-8)


@pytest.mark.parametrize("last", [5, 30, 100])
def test_a_constant_hazard_has_known_measures_wherever_the_table_ends(last):
    rows = pd.DataFrame({"age": range(1, last + 1), "age_width": [1] * (last - 1) + [np.inf]})
    model = TableRegressor().fit(rows, np.full(last, 0.02))
    known = {"ex": 50, "e_dagger": 50, "entropy": 1, "sd": 50, "gini": 0.5, "median": 1 + 50 * np.log(2)}
    ours = life_measures(model, rows, list(known), closing="constant").iloc[0]
    assert_allclose(ours[list(known)].tolist(), list(known.values()), rtol=1e-4)
    limited = life_measures(model, rows, ["qx", "ex"], until=121, closing="constant").iloc[0]
    assert_allclose([limited.qx, limited.ex], np.array([1, 50]) * -np.expm1(-2.4), rtol=1e-4)


def by_integration(age, year, kind):
    """On a fine grid, from the true rates."""
    step = 0.01
    times = np.arange(0, 125 - age, step) + step / 2
    hazard = true_rate(age + times - 0.5, year + np.floor(times) * (kind == "cohort"))
    hazard = np.where(age + times < 5, true_rate(np.floor(age + times), year), hazard)
    alive = np.exp(hazard * step / 2 - np.cumsum(hazard) * step)
    ex, deaths = alive.sum() * step, hazard * alive * step
    e_dagger = -(alive * np.log(alive)).sum() * step
    return {
        "ex": ex,
        "e_dagger": e_dagger,
        "entropy": e_dagger / ex,
        "sd": np.sqrt(deaths @ (times - ex) ** 2),
        "gini": 1 - (alive**2).sum() * step / ex,
        "median": age + times[np.argmax(alive < 0.5)],
        "mode": age + times[np.argmax(deaths * (age + times > 10))],
    }


@pytest.mark.filterwarnings("ignore:The ages .* inside the model's open group")
@pytest.mark.parametrize("kind", ["period", "cohort"])
@pytest.mark.parametrize("age", [0, 67])
@pytest.mark.parametrize(
    "shape",
    [{"starts": range(100), "end": 100}, {"starts": range(86)}, {"starts": [0, 1, *range(5, 91, 5)], "period": 5}],
    ids=["single", "85+", "five by five"],
)
def test_any_shape_of_data_gives_the_true_measures(shape, age, kind):
    if (age, kind) == (0, "cohort"):
        age = 50  # a century of forecast would show the forecaster's faults, not ours
    model = LeeCarterRegressor().fit(*regroup(single_ages(), **shape))
    ours = life_measures(model, pd.DataFrame({"year": [2015]}), age=age, kind=kind).iloc[0]
    truth = pd.Series(by_integration(age, 2015, kind))
    assert_allclose(ours[truth.index].astype(float), truth, rtol=0.025)


@pytest.mark.parametrize("kind", ["period", "cohort"])
def test_they_agree_with_the_models_life_table(kind):
    cells, counts = regroup(X.join(Y).drop(columns="age_width"), [0, 1, *range(5, 91, 5)])
    model, rows = LeeCarterRegressor().fit(cells, counts), pd.DataFrame({"sex": ["male"], "age": 15, "year": 2000})
    table = predict_life_table(model, rows, kind=kind).set_index("age")
    measures = {"ex": "ex", "own": lambda table: table.dx[table.age >= 80].sum() / 100_000}
    whole = life_measures(model, rows, measures, kind=kind).iloc[0]
    assert whole.ex == pytest.approx(life_expectancy(model, rows, kind=kind).life_expectancy[0], rel=1e-12)
    assert whole.own == pytest.approx(table.lx[80] / table.lx[15])
    parts = life_measures(model, rows, ["qx", "ex"], until=[60, 62, 65, 92], kind=kind)
    assert parts.until.tolist() == [60, 62, 65, 92]
    assert parts.qx[0] == pytest.approx(1 - table.lx[60] / table.lx[15], rel=1e-9)
    assert parts.ex[0] == pytest.approx((table.Tx[15] - table.Tx[60]) / table.lx[15], rel=1e-9)
    assert (np.diff(parts.qx) > 0).all()


def test_a_probability_needs_only_its_own_ages_and_years():
    young = X.age < 5
    children = TableRegressor().fit(X[young], Y[young])
    assert_allclose(*(life_measures(own, MEN, "qx", until=5).qx for own in (children, CRUDE)))
    m = (Y.deaths / Y.exposure)[(X.sex == "male") & (X.year - X.age == 1950) & X.age.between(50, 59)]
    cohort = life_measures(CRUDE, MEN.assign(year=2000), "qx", 50, until=60, kind="cohort")
    assert cohort.qx[0] == pytest.approx(1 - np.prod(1 - m / (1 + m / 2)))


def test_without_until_qx_is_for_one_year_and_other_measures_ignore_it():
    table = predict_life_table(CRUDE, MEN)
    assert_allclose(life_measures(CRUDE, MEN, ["qx", "ex"], [0, 65])[["qx", "ex"]], table.loc[[0, 65], ["qx", "ex"]])
    assert_allclose(life_measures(CRUDE, MEN, ["qx", "sd"], until=60).sd, life_measures(CRUDE, MEN, "sd").sd)


def test_a_table_that_ends_has_nobody_beyond_it():
    rows = pd.DataFrame({"age": [97, 98, 99]})
    table = TableRegressor("q").fit(rows, [0.5, 0.5, 1])
    ours = life_measures(table, rows, ["qx", "ex", "sd", "median"], until=105).iloc[0]
    assert ours[["qx", "ex", "sd", "median"]].tolist() == pytest.approx([1, 1.25, np.std([0, 0, 1, 2]), 98])


def test_limits_come_from_the_models_paths():
    ours = life_measures(CRUDE, MEN, ["ex", "sd", lambda table: table.ex[0]], level=0.9, random_state=0).iloc[0]
    peer = life_expectancy(CRUDE, MEN, level=0.9, random_state=1).iloc[0]
    assert ours.ex_upper - ours.ex_lower == pytest.approx(peer.upper - peer.lower, rel=0.1)
    assert (ours.measure_lower, ours.measure_upper) == pytest.approx((ours.ex_lower, ours.ex_upper))
    assert ours.sd_lower < ours.sd < ours.sd_upper


def test_rows_do_not_depend_on_each_other():
    rows = X[X.year > 2009].sample(frac=1, random_state=0)
    together = life_measures(CRUDE, rows, SPREAD[:-1], [0, 40])
    assert_allclose(
        together[SPREAD[:-1]][-2:], life_measures(CRUDE, MEN[["sex", "year"]], SPREAD[:-1], [40, 0]).iloc[:, 3:]
    )


def test_what_rests_on_an_assumption_gets_a_warning():
    def model(starts):
        return TableRegressor().fit(*regroup(single_ages().query("year == 2019"), starts))

    now = pd.DataFrame({"year": [2019]})
    with pytest.warns(UserWarning, match="inside the model's open group"):
        life_measures(model([0, 1, *range(5, 81, 5)]), now, "mode")
    with pytest.warns(UserWarning, match="within the groups 15-44, 45-64"):
        life_measures(model([0, 1, 5, 15, 45, 65, 75, 85]), now, "sd")
    deaths = np.interp(np.arange(60, 100), [60, 70, 75, 80, 99], [1, 3, 2, 3.001, 0.1])
    two_peaks = TableRegressor("q").fit(pd.DataFrame({"age": range(60, 100)}), deaths / deaths[::-1].cumsum()[::-1])
    with pytest.warns(UserWarning, match="two peaks"):
        life_measures(two_peaks, now, "mode")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measures": "edagger"}, "Did you mean 'e_dagger'"),
        ({"measures": []}, "got none"),
        ({"measures": [lambda table: 1, lambda table: 2]}, "distinct names"),
        ({"measures": lambda table: table.ex}, "one number"),
        ({"measures": {"age": "median"}}, "cannot be called 'age'"),
        ({"measures": "sd", "until": 60}, "only for 'ex' and 'qx'"),
        ({"measures": "qx", "age": 60, "until": 20}, "not a number of years"),
        ({"measures": "qx", "age": [0, 15], "until": [5, 60, 70]}, "same length"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        life_measures(CRUDE, MEN, **options)


@pytest.mark.parametrize("result", [life_expectancy, life_measures, predict_life_table, skmort.cash_flows])
@pytest.mark.parametrize("model", [TableRegressor(), skmort.WhittakerRegressor()], ids=["table", "curve"])
def test_one_cause_alone_gets_a_warning(result, model):
    rows, counts = MEN[60:], Y.loc[MEN.index[60:]]
    model.fit(rows.assign(cause="heart"), counts * [0.7, 1])
    for asked in (rows[:1], rows[:1].assign(cause="heart")):
        with pytest.warns(UserWarning) as raised:
            result(model, asked)
        assert any("one cause of death at a time (cause: heart)" in str(own.message) for own in raised)
    result(
        model.fit(rows.assign(cause="All causes"), counts),
        rows[:1],
        **{"measures": "ex"} if result is life_measures else {},
    )


@pytest.mark.parametrize(
    ("column", "label", "is_a_cause"),
    [("CauseName", "heart", True), ("cod_prov", "15", False), ("cause", "All-cause mortality", False)],
)
def test_which_columns_name_a_cause(column, label, is_a_cause):
    model = TableRegressor().fit(MEN.assign(**{column: label}), Y.loc[MEN.index])
    with pytest.warns(UserWarning, match="one cause") if is_a_cause else nullcontext():
        life_expectancy(model, MEN)


def test_ages_without_deaths():
    model = TableRegressor().fit(MEN, Y.loc[MEN.index].assign(deaths=lambda y: y.deaths * (MEN.age >= 5)))
    assert life_measures(model, MEN, ["qx", "ex"], until=5)[["qx", "ex"]].iloc[0].tolist() == [0, 5]
    with pytest.warns(UserWarning, match="without any deaths"):
        life_measures(model, MEN, "qx", until=5, level=0.9, n_paths=10)


def test_a_cause_that_no_column_names_shows_in_its_rates():
    cells, counts = regroup(MEN.join(Y).drop(columns="age_width"), range(0, 86, 5))
    with pytest.warns(UserWarning, match="beyond 115 on average"):
        life_expectancy(TableRegressor().fit(cells, counts * [0.15, 1]), cells)
