import pickle

import numpy as np
import pytest
import sklearn.metrics
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import GridSearchCV, cross_validate
from sklearn.pipeline import make_pipeline

from skmort import ParametricLawRegressor, metrics
from tests.cases import denmark

COUNTS = np.array([[0, 50], [3, 100], [0, 0], [12, 200.5]])
PREDICTED = np.array([0.02, 0.03, 0.5, 0.05])


@given(st.lists(st.floats(0.1, 10), min_size=4, max_size=4))
def test_poisson_metrics_match_scikit_learn_in_both_forms(weight):
    rate, exposure = COUNTS[:, 0] / np.maximum(COUNTS[:, 1], 1), COUNTS[:, 1] * weight
    deviance = sklearn.metrics.mean_poisson_deviance(rate, PREDICTED, sample_weight=exposure)
    d2 = sklearn.metrics.d2_tweedie_score(rate, PREDICTED, sample_weight=exposure, power=1)
    for y, sample_weight in ((COUNTS, weight), (rate, exposure)):
        assert metrics.mean_poisson_deviance(y, PREDICTED, sample_weight=sample_weight) == pytest.approx(deviance)
        assert metrics.d2_poisson_score(y, PREDICTED, sample_weight=sample_weight) == pytest.approx(d2)


def test_log_errors_count_half_a_death_for_none():
    errors = np.log([2, 1, 0.05 * 200.5 / 12])
    assert metrics.mean_squared_log_error(COUNTS, PREDICTED) == pytest.approx(np.mean(errors**2))
    assert metrics.mean_absolute_log_error(COUNTS, PREDICTED) == pytest.approx(np.mean(np.abs(errors)))
    with pytest.warns(UserWarning, match="row 0 of y will be left out"):
        assert metrics.mean_absolute_log_error([0, 0.1], [0.1, 0.2]) == pytest.approx(np.log(2))


@pytest.mark.parametrize("name", ["mean_poisson_deviance", "mean_squared_log_error", "mean_absolute_log_error"])
def test_scorers_are_defined_for_cells_without_deaths(name):
    X, y = denmark((5, 30), (2005, 2012))
    model = ParametricLawRegressor().fit(X, y)
    assert (y.deaths == 0).any()
    assert -np.inf < getattr(metrics, f"neg_{name}_scorer")(model, X, y) == -getattr(metrics, name)(y, model.predict(X))


def test_logs_passed_as_predictions_are_refused():
    with pytest.raises(ValueError, match="not logs"):
        metrics.d2_poisson_score(COUNTS, np.log(PREDICTED))


SCORERS = {
    name: getattr(metrics, name) for name in metrics.__all__ if "mean" in name or "d2" in name or "interval" in name
}
SCORERS = {name: scorer for name, scorer in SCORERS.items() if name.endswith("scorer")}


@pytest.mark.parametrize("name", SCORERS)
def test_scorers_notice_that_the_weights_of_the_fit_are_missing(name):
    X, y = denmark((50, 80), (2012, 2012), "male")
    model = make_pipeline(ParametricLawRegressor())
    weights = {"parametriclawregressor__sample_weight": y.exposure}
    for scoring in (SCORERS[name], {"one of several": SCORERS[name]}):
        with pytest.warns(UserWarning, match="scored without weights"):
            cross_validate(model, X, y.deaths / y.exposure, scoring=scoring, params=weights, error_score="raise")


@pytest.mark.parametrize("routing", [False, True])
def test_a_search_with_scorers_is_stored_under_their_public_names(routing):
    X, y = denmark((50, 80), (2012, 2012), "male")
    with sklearn.config_context(enable_metadata_routing=routing):
        search = GridSearchCV(
            ParametricLawRegressor(), {}, scoring=SCORERS, refit="d2_poisson_scorer", error_score="raise"
        )
        stored = pickle.dumps(search.fit(X, y, sample_weight=np.linspace(1, 2, len(X))))
    assert b"_Scorer" not in stored
    assert pickle.loads(stored).score(X, y) == search.best_estimator_.score(X, y)
