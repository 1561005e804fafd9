"""A model that cannot declare the age groups of its fit says so when it is asked about single ages."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.linear_model import PoissonRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, SplineTransformer, StandardScaler

import skmort
from skmort.experience import actual_vs_expected
from tests.cases import COUNTS, denmark
from tests.truth import regroup, single_ages

ROWS = single_ages(50).query("age < 90 and year > 2009")
SINGLE, GROUPED = (regroup(ROWS, range(50, 90, step), widths=False, end=90) for step in (1, 5))
FINAL = [skmort.QuasiBinomialRegressor(rate="m"), skmort.RateRegressor(PoissonRegressor())]


def in_bins(X):
    bins = np.digitize(X.age, np.linspace(50, 85, 9)[1:-1])
    return pd.DataFrame(np.eye(8)[bins, 1:]).assign(year=X.year.to_numpy() - 2015).rename(columns=str)


def as_given(X):
    return X


# The steps before the estimator, and the form in which the user has the rows.
WAYS = {
    "bins": ([FunctionTransformer(in_bins)], as_given),
    "array": ([], lambda X: X.to_numpy(float)),
    "array with the age last": ([], lambda X: X.to_numpy(float)[:, ::-1]),
    "scaled array": ([StandardScaler()], lambda X: X.to_numpy(float)),
    "another name": ([], lambda X: X.rename(columns={"age": "x"})),
    "a square in X": ([StandardScaler()], lambda X: X.assign(square=X.age**2)),
}


def fitted(way, final, data):
    steps, form = WAYS[way]
    return clone(make_pipeline(*steps, final) if steps else final).fit(form(data[0]), data[1]), form


@pytest.mark.parametrize("final", FINAL)
@pytest.mark.parametrize("way", WAYS)
def test_single_ages_asked_of_a_fit_to_groups_get_a_warning(way, final):
    model, form = fitted(way, final, GROUPED)
    with pytest.warns(UserWarning, match="seems to have been fitted on age groups"):
        assert actual_vs_expected(model, form(SINGLE[0]), SINGLE[1], level=None).ratio[0] < 0.9


@pytest.mark.parametrize("data", [SINGLE, GROUPED], ids=["single", "grouped"])
@pytest.mark.parametrize("final", FINAL)
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.filterwarnings("ignore:The ages 50, 55")
def test_the_ages_of_the_fit_are_silent(way, final, data):
    model, form = fitted(way, final, data)
    assert actual_vs_expected(model, form(data[0]), data[1], level=None).ratio[0] == pytest.approx(1, abs=0.03)


def test_a_life_table_of_such_a_model_gets_the_warning():
    model, form = fitted("array", FINAL[0], GROUPED)
    with pytest.warns(UserWarning, match="seems to have been fitted on age groups"):
        skmort.life_expectancy(model, form(SINGLE[0]))


def test_groups_that_the_user_placed_at_their_middles_are_right_and_silent():
    model = clone(FINAL[1]).fit((GROUPED[0] + np.array([2, 0])).to_numpy(), GROUPED[1])
    assert actual_vs_expected(model, SINGLE[0].to_numpy(), SINGLE[1]).ratio[0] == pytest.approx(1, abs=0.01)


def test_the_remedy_gives_the_right_number():
    model = skmort.RateRegressor(make_pipeline(FunctionTransformer(in_bins), PoissonRegressor()))
    model.fit(*regroup(ROWS, range(50, 90, 5), end=90))
    result = actual_vs_expected(model, *regroup(ROWS, range(50, 90), end=90), level=None)
    assert result.ratio[0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("step", [SplineTransformer(include_bias=False), StandardScaler()])
@pytest.mark.parametrize("passed", [["sex", "year"], ["sex", "year", "age_width"]])
@pytest.mark.parametrize("output", ["pandas", "default"])
def test_labels_and_widths_that_pass_through_a_pipeline_do_not_hide_its_ages(step, passed, output):
    rows = pd.concat([ROWS.assign(sex="female"), ROWS.assign(sex="male", deaths=2 * ROWS.deaths)]).assign(age_width=1)
    steps = make_column_transformer((step, ["age"]), ("passthrough", passed))
    model = clone(make_pipeline(steps.set_output(transform=output), FINAL[1]))
    model.fit(*regroup(rows.drop(columns="age_width"), range(50, 90, 5), end=90))
    result = actual_vs_expected(model, rows.drop(columns=COUNTS), rows[COUNTS], by="sex", level=None)
    assert result.ratio.to_numpy() == pytest.approx(1, abs=0.01)


def test_a_dose_at_round_values_is_no_age():
    X = pd.DataFrame({"dose": [10, 20, 30, 40, 50] * 4})
    y = pd.DataFrame({"deaths": 100 + X.dose, "exposure": 1e4})
    assert actual_vs_expected(clone(FINAL[0]).fit(X, y), X + 2, y, level=None).ratio[0] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("final", FINAL)
def test_a_closed_last_group_stays_so_if_its_width_passes_through_and_is_queried_if_not(final):
    rows = pd.concat(denmark((50, 94), (2003, 2012), "female"), axis=1).drop(columns="sex")
    X, y = regroup(rows, range(50, 95, 5), end=95)
    last, splines = X.age == 90, (SplineTransformer(include_bias=False), ["age"])
    y = y.assign(deaths=y.deaths * np.where(last, 1.1, 1))  # as in many countries, too high to show that it is closed

    def ratio(passed):
        steps = make_column_transformer(splines, ("passthrough", passed)).set_output(transform="pandas")
        return actual_vs_expected(clone(make_pipeline(steps, final)).fit(X, y), X[last], y[last], level=None).ratio[0]

    assert ratio(["year", "age_width"]) == pytest.approx(1, abs=0.005)
    with pytest.warns(UserWarning, match="hides `age_width` from its estimator"):
        assert ratio(["year"]) > 1.05


@pytest.mark.parametrize("step", [SplineTransformer(include_bias=False), StandardScaler()])
@pytest.mark.parametrize("of_years", ["passthrough", StandardScaler()])
@pytest.mark.parametrize("passed", [[], ["year_width"], ["year_width", "age_width"]])
@pytest.mark.parametrize("output", ["pandas", "default"])
def test_periods_stand_at_their_middles_whatever_a_pipeline_passes_on(step, of_years, passed, output):
    rows = single_ages(50).query("age < 90").assign(age_width=1, year_width=1)
    X, y = regroup(rows[["age", "year", *COUNTS]], range(50, 90, 5), period=5, end=90)
    steps = make_column_transformer((step, ["age"]), (of_years, ["year"]), ("passthrough", passed))
    model = clone(make_pipeline(steps.set_output(transform=output), FINAL[1])).fit(X, y)
    for asked in ((X, y), (rows[list(X)], rows[COUNTS])):
        assert actual_vs_expected(model, *asked, level=None).ratio[0] == pytest.approx(1, abs=0.01)
