"""One suite for every estimator."""

import copy
import pickle
import pickletools

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.metrics import d2_tweedie_score
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import Pipeline

import skmort
from skmort.metrics import d2_poisson_scorer
from skmort.model_selection import YearSplit
from tests.cases import denmark

ESTIMATORS = {
    "beta": (skmort.BetaBinomialRegressor(rate="m"), {"link": ["logit", "cloglog"]}),
    "quasi": (skmort.QuasiBinomialRegressor(rate="m"), {"dispersion": ["williams", "constant"]}),
    "mixture": (skmort.BinomialMixtureRegressor(rate="m"), {"link": ["logit", "cloglog"]}),
    "log_linear": (skmort.LogLinearRegressor(family="negative_binomial"), {"family": ["quasi", "negative_binomial"]}),
    "law": (skmort.ParametricLawRegressor("makeham"), {"loss": ["poisson", "log"]}),
    "whittaker": (skmort.WhittakerRegressor(), {"order": [2, 3]}),
    "gee": (skmort.GEEMortalityRegressor("ar1"), {"corstr": ["independence", "unstructured"]}),
    "lee_carter": (skmort.LeeCarterRegressor(), {"method": ["poisson", "svd"]}),
    "apc": (skmort.AgePeriodCohortRegressor(), {"model": ["apc", "cbd"]}),
    "li_lee": (skmort.LiLeeRegressor(), {"jump_off": ["fitted", "observed"]}),
    "random_walk": (skmort.RandomWalkRegressor(), {"drift": [True, False]}),
    "auto": (skmort.AutoMortalityRegressor(), {"age_width": ["age_width", None]}),
    "grouped": (skmort.GroupedRegressor(skmort.ParametricLawRegressor()), {"estimator__law": ["gompertz", "kannisto"]}),
    "projected": (
        skmort.ProjectedRegressor(skmort.GroupedRegressor(skmort.ParametricLawRegressor()), 0.005),
        {"improvement": [0.01, 0.02]},
    ),
    "boosting": (
        skmort.RateRegressor(HistGradientBoostingRegressor(loss="poisson", max_iter=25, learning_rate=0.3)),
        {"estimator__max_depth": [2, 4]},
    ),
}
PANEL = ["gee", "lee_carter", "apc", "li_lee", "random_walk", "auto"]
BY_AGE = [*PANEL, "law", "whittaker", "grouped"]
LEAST_SQUARES = ["gee", "random_walk"]
CV = YearSplit(2, 2)


def only(names):
    return pytest.mark.parametrize("name", names)


@pytest.fixture(params=ESTIMATORS)
def name(request):
    return request.param


@pytest.fixture
def model(name):
    return clone(ESTIMATORS[name][0])


@pytest.fixture
def data(name):
    X, y = denmark((60, 74), (1995, 2010))
    return X.assign(sex=(X.sex == "male") * 1) if name in ("beta", "quasi") else X, y


def test_every_estimator_is_in_the_suite():
    covered = {type(model).__name__ for model, _ in ESTIMATORS.values()}
    covered.add("TableRegressor")  # it predicts no held-out year, so smoothing/test_table.py holds its part
    assert covered == {name for name in skmort.__all__ if name.endswith("Regressor")}


def test_rates_intervals_and_summary(model, data):
    X, y = data
    rate = model.fit(X, y).predict(X)
    assert rate.shape == (len(X),)
    assert rate @ y.exposure == pytest.approx(y.deaths.sum(), rel=0.01)
    wide, narrow, mean = (
        model.predict_interval(X, exposure=y.exposure),
        model.predict_interval(X, 0.5, y.exposure),
        model.predict_interval(X, kind="confidence"),
    )
    assert (np.diff(np.column_stack([wide[:, 0], narrow[:, 0], rate, narrow[:, 1], wide[:, 1]])) > 0).all()
    assert ((mean[:, 0] <= rate) & (rate <= mean[:, 1])).all()
    assert 0.95 * np.diff(mean).mean() < np.diff(wide).mean() < np.diff(model.predict_interval(X, exposure=200)).mean()
    assert (y.deaths / y.exposure).between(*wide.T).mean() > 0.92
    assert len(str(model.summary()).splitlines()) > 3
    assert "<table>" in model.summary()._repr_html_()


@pytest.mark.parametrize("routing", [False, True])
def test_held_out_scores_equal_a_hand_computation(model, data, routing):
    X, y = data
    by_hand = []
    for last in (2006, 2008):
        train, test = X.year <= last, X.year.between(last + 1, last + 2)
        rate = clone(model).fit(X[train], y[train]).predict(X[test])
        by_hand.append(d2_tweedie_score((y.deaths / y.exposure)[test], rate, sample_weight=y.exposure[test], power=1))
    with sklearn.config_context(enable_metadata_routing=routing):
        assert_allclose(cross_val_score(model, X, y, cv=CV, n_jobs=2), by_hand, rtol=1e-6)
        assert_allclose(cross_val_score(model, X, y, cv=CV, scoring=d2_poisson_scorer), by_hand)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("output", ["default", "pandas"])
def test_a_search_over_a_pipeline(name, model, data, routing, output):
    X, y = data
    columns = ColumnTransformer([("keep", "passthrough", ["age", "year", "sex"])]).set_output(transform=output)
    grid = {f"model__{key}": values for key, values in ESTIMATORS[name][1].items()}
    noisy = X.assign(remark="checked")
    with sklearn.config_context(enable_metadata_routing=routing):
        search = GridSearchCV(Pipeline([("columns", columns), ("model", model)]), grid, cv=CV, error_score="raise")
        search.fit(noisy, y)
    direct = clone(search.best_estimator_[-1]).fit(X, y)
    assert_allclose(search.predict(noisy), direct.predict(X), rtol=1e-6)
    assert_allclose(
        skmort.predict_interval(search, noisy[:9], 0.8, 5e4), direct.predict_interval(X[:9], 0.8, 5e4), rtol=1e-5
    )


def test_routed_weights_reach_fit_and_score(model, data):
    X, y = data
    rate, test = y.deaths / y.exposure, X.year > 2008
    by_hand = clone(model).fit(X[~test], rate[~test], y.exposure[~test]).score(X[test], y[test])
    with sklearn.config_context(enable_metadata_routing=True):
        # Before 1.8, scikit-learn could not route to a Pipeline's own score.
        for scoring in (None, d2_poisson_scorer)[np.lib.NumpyVersion(sklearn.__version__) < "1.8.0" :]:
            pipeline, params = Pipeline([("model", model)]), {"sample_weight": y.exposure}
            assert_allclose(
                cross_val_score(pipeline, X, rate, cv=YearSplit(1, 2), params=params, scoring=scoring), by_hand
            )


def test_both_forms_of_y(name, model, data):
    X, y = data
    expected = clone(model).fit(X, y).predict(X)
    assert_array_equal(model.fit(X, y[["exposure", "deaths"]].rename(columns=str.upper)).predict(X), expected)
    rate = y.deaths / y.exposure
    model.fit(X, rate, None if name in LEAST_SQUARES else y.exposure)
    assert_allclose(model.predict(X), expected, rtol=1e-6)
    assert model.score(X, rate, y.exposure) == pytest.approx(model.score(X, y))
    with pytest.warns(UserWarning, match="two columns"):
        model.fit(X, rate, y.exposure).score(X, rate)


@only([*BY_AGE, "boosting"])
def test_rates_alone(model, data):
    X, y = data
    rate = y.deaths / y.exposure
    assert_allclose(model.fit(X, rate).predict(X), clone(model).fit(X, y).predict(X), rtol=0.12)
    assert rate.between(*(model.predict_interval(X) * [1 - 1e-12, 1 + 1e-12]).T).mean() > 0.9


def test_containers_orders_and_dtypes_change_nothing(model, data):
    X, y = data
    expected = clone(model).fit(X, y).predict(X)
    order = np.random.default_rng(0).permutation(len(X))
    shuffled = X.iloc[order, ::-1].set_axis(np.zeros(len(X)))
    as_polars = [pl.DataFrame(frame.to_dict("list")) for frame in (X, y)]
    retyped = X.astype({"age": float, "year": "Int32"} | ({"sex": "category"} if X.sex[0] else {}))
    plain = X[["age", "year", "sex"]].to_numpy()
    for fit_X, fit_y, asked in (
        (shuffled, y.iloc[order], X),
        (*as_polars, as_polars[0]),
        (retyped, y.astype(float), X.rename(columns=str.title)),
        (plain, y.to_numpy(), plain),
        (plain.tolist(), y.to_numpy().tolist(), plain),
    ):
        assert_allclose(clone(model).fit(fit_X, fit_y).predict(asked), expected, rtol=1e-7)
    assert_allclose(model.fit(X, y).predict(shuffled), expected[order])
    assert_allclose(model.predict_interval(X[7:8]), model.predict_interval(X)[7:8])


@only(PANEL)
def test_columns_by_other_names_positions_and_numeric_labels(model, data):
    X, y = data
    expected = clone(model).fit(X, y).predict(X)
    coded = pd.DataFrame({"t": X.year, "group": (X.sex == "male") * 1, "x": X.age, "ignored": np.nan})
    for settings in ({"age": "X", "year": "t", "population": ["group"]}, {"age": 2, "year": 0, "population": 1}):
        assert_allclose(model.set_params(**settings).fit(coded, y).predict(coded.astype(float)), expected)


def test_rows_without_weight_are_as_if_absent(model, data):
    X, y = data
    gone = (X.index % 17 == 3) | (X.age == 74)
    expected = clone(model).fit(X[~gone], y[~gone]).predict(X[X.age < 74])
    assert_allclose(model.fit(X, y.mul(~gone, axis=0)).predict(X[X.age < 74]), expected)
    assert_allclose(model.fit(X, y, 1.0 * ~gone).predict(X[X.age < 74]), expected)
    assert model.score(X, y.mul(~gone, axis=0)) == pytest.approx(model.score(X[~gone], y[~gone]))


@only(["beta", "quasi", "mixture", "log_linear", "law", "whittaker", "grouped"])
def test_a_weight_of_two_is_a_repeated_row(model, data):
    X, y = data
    weight = 1 + X.index.to_numpy() % 3
    rows = X.index.repeat(weight)
    bands = [
        fit.predict_interval(X, kind="confidence")
        for fit in (clone(model).fit(X, y, weight), model.fit(X.loc[rows], y.loc[rows]))
    ]
    assert_allclose(*bands, rtol=1e-6)


@only(["lee_carter", "apc", "li_lee", "boosting"])
def test_a_weight_of_two_is_twice_the_deaths_and_exposure(model, data):
    X, y = data
    weight = 1 + X.index.to_numpy() % 3
    assert_allclose(
        clone(model).fit(X, y, weight).predict(X), model.fit(X, y.mul(weight, axis=0)).predict(X), rtol=1e-6
    )


def test_the_scale_of_weights_changes_no_estimate(name, model, data):
    X, y = data
    shares = np.full(len(X), 1 / len(X))
    if name != "boosting":  # its own thresholds are on the scale of the weights
        assert_allclose(clone(model).fit(X, y, shares).predict(X), clone(model).fit(X, y).predict(X), rtol=1e-5)
    if name in BY_AGE:
        rate = y.deaths / y.exposure
        model.fit(X, rate, y.exposure / y.exposure.sum())
        assert_allclose(model.predict(X), clone(model).fit(X, rate, y.exposure).predict(X), rtol=0.05)
        assert np.diff(np.log(model.predict_interval(X))).max() < 2


@only([*PANEL, "law", "whittaker", "boosting"])
def test_probabilities_taken_for_rates_are_flagged(model, data):
    with pytest.warns(UserWarning, match="y is called 'qx'"):
        model.fit(data[0], (data[1].deaths / data[1].exposure).rename("qx"))


def test_survivors_taken_for_all_at_risk_are_flagged(model, data):
    with pytest.warns(UserWarning, match="'survivors' is taken as all who were at risk"):
        model.fit(data[0], data[1].rename(columns={"exposure": "survivors"}))


def test_inputs_and_the_model_are_left_unchanged(model, data):
    inputs = (*data, np.linspace(1, 2, len(data[0])))
    before = copy.deepcopy(inputs)
    stored = pickle.dumps(model.fit(*inputs))
    model.predict(inputs[0]), model.score(*inputs), model.predict_interval(inputs[0]), model.summary()
    assert_array_equal(pickle.loads(stored).predict_interval(inputs[0]), model.predict_interval(inputs[0]))
    for given, kept in zip(inputs, before, strict=True):
        assert_array_equal(given, kept)


def test_pickles_name_nothing_private(model, data):
    stored = pickle.dumps(model.fit(*data))
    assert {text for _, text, _ in pickletools.genops(stored) if str(text).startswith("skmort")} == {"skmort"}
    assert_array_equal(pickle.loads(stored).predict(data[0]), model.predict(data[0]))


def test_set_params_after_fit_changes_no_prediction(name, model, data):
    X, y = data
    later = X.assign(year=X.year + 5)
    expected = model.fit(X, y).predict_interval(later)
    for key, values in ESTIMATORS[name][1].items():
        assert_array_equal(model.set_params(**{key: values[1]}).predict_interval(later), expected)


BAD_INPUT = {
    "nan in X": (lambda X, y: (X.assign(age=X.age.where(X.index != 4)), y), r"NaN"),
    "nan in y": (lambda X, y: (X, y.assign(deaths=y.deaths.where(y.index != 4))), r"'deaths' of y has NaN in row 4\."),
    "negative": (
        lambda X, y: (X, y.assign(exposure=y.exposure.where(y.index > 1, -1))),
        "'exposure'.*negative.*rows 0, 1",
    ),
    "orphans": (lambda X, y: (X, y.assign(exposure=y.exposure.where(y.index != 9, 0))), "without exposure in row 9"),
    "per 1,000": (lambda X, y: (X, 1000 * y.deaths / y.exposure), "per 1,000"),
    "counts": (lambda X, y: (X, y.deaths), "two columns"),
    "swapped": (lambda X, y: (X, y.to_numpy()[:, ::-1]), "swapped"),
    "logs": (lambda X, y: (X, np.log(y.deaths / y.exposure)), "not logs"),
    "no deaths": (lambda X, y: (X, y.assign(deaths=0)), "no deaths at all"),
    "lengths": (lambda X, y: (X[1:], y), "479 and 480 rows"),
    "rate and exposure": (lambda X, y: (X, y.rename(columns={"deaths": "rate"})), "one is called 'rate'"),
    "three columns": (lambda X, y: (X, y.assign(rate=0.1)), "y has 3 columns"),
}


@pytest.mark.parametrize("fault", BAD_INPUT)
def test_bad_input_is_named_and_leaves_the_model_as_it_was(name, model, data, fault):
    if (name, fault) == ("boosting", "nan in X"):
        pytest.skip("the wrapped regressor accepts NaN")
    spoil, message = BAD_INPUT[fault]
    with pytest.raises(ValueError, match=message):
        model.fit(*spoil(*data))
    with pytest.raises(NotFittedError):
        model.predict(data[0])
    if fault == "per 1,000":
        expected = model.fit(*data).predict(data[0])
        with pytest.raises(ValueError, match=message):
            model.fit(*spoil(*data))
        assert_array_equal(model.predict(data[0]), expected)


@only([*PANEL, "beta", "quasi", "mixture", "log_linear", "law", "whittaker", "grouped"])
def test_too_little_data_is_named(model, data):
    with pytest.raises(ValueError, match=r"Too few years|more parameters than rows"):
        model.fit(data[0][:1], data[1][:1])


@only(PANEL)
def test_panel_faults_are_named(model, data):
    X, y = data
    with pytest.raises(ValueError, match=r"repeated.*rows 0, 1.*age 60, year 1995.*`population`"):
        model.fit(X.drop(columns="sex"), y)
    with pytest.raises(ValueError, match="no column 'year'; it has the columns sex, age"):
        model.fit(X.drop(columns="year"), y)
    with pytest.raises(ValueError, match="is read as the age, but has 1995"):
        model.fit(X[["year", "age", "sex"]].to_numpy(), y)
    model.fit(X, y)
    with pytest.raises(ValueError, match=r"Age 75 \(column 'age'; rows 14, 29.*not seen in fit"):
        model.predict(X.assign(age=X.age + 1))
    with pytest.raises(ValueError, match=r"population other \(column sex; rows 0, 1.*not seen in fit"):
        model.predict(X.assign(sex="other"))
    with pytest.raises(ValueError, match=r"lacks the column\(s\) sex"):
        model.predict(X.drop(columns="sex"))
    model.fit(X.assign(age_width=1, country="Denmark"), y)
    assert_allclose(model.predict(X), model.predict(X.assign(country="Denmark")))
    with pytest.raises(ValueError, match=r"Age 75, 76, 77, 78 .*not seen in fit"):
        model.predict(X.assign(age_width=5))


def test_bad_interval_arguments_are_named(model, data):
    model.fit(*data)
    for arguments, message in (
        ({"level": 95}, "level"),
        ({"kind": "mean"}, "kind"),
        ({"exposure": [1, 2]}, "exposure"),
    ):
        with pytest.raises(ValueError, match=message):
            model.predict_interval(data[0], **arguments)
