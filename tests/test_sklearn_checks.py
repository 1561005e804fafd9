"""scikit-learn's own checks. Their random data are no mortality, so the data are adapted; the estimators are not."""

import numpy as np
import pytest
from sklearn.linear_model import PoissonRegressor
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import parametrize_with_checks

import skmort

ESTIMATORS = [
    skmort.BetaBinomialRegressor(),
    skmort.QuasiBinomialRegressor(),
    skmort.BinomialMixtureRegressor(),
    skmort.LogLinearRegressor(),
    skmort.ParametricLawRegressor(),
    skmort.WhittakerRegressor(),
    skmort.TableRegressor(),
    skmort.GEEMortalityRegressor(degree=1, cohort=False),
    skmort.LeeCarterRegressor(),
    skmort.AgePeriodCohortRegressor("cbd"),
    skmort.LiLeeRegressor(),
    skmort.RandomWalkRegressor(),
    skmort.AutoMortalityRegressor(),
    skmort.GroupedRegressor(skmort.ParametricLawRegressor(), by=[]),
    skmort.ProjectedRegressor(skmort.ParametricLawRegressor(), multiplier=0.9),
    skmort.RateRegressor(PoissonRegressor()),
]


def uses_ages(estimator):
    return not hasattr(estimator, "formula") and not isinstance(estimator, skmort.RateRegressor)


def as_panel(estimator, X, X_test=None, kernel=None):
    def convert(X):
        X = np.array(X)
        if uses_ages(estimator):
            year, age = np.divmod(np.arange(len(X)), 2 if len(X) < 50 else 5)
            if isinstance(estimator, skmort.AgePeriodCohortRegressor) and len(X) > 1 and age[-1] == 0:
                year[-1], age[-1] = year[-2], 5  # a line over age needs two ages in each year
            X[:, :2] = np.column_stack([60 + age, year])[:, : X.shape[1]]
        return X

    return convert(X) if X_test is None else (convert(X), convert(X_test))


def as_rates(estimator, y):
    y = np.asarray(y, dtype=float)
    if not np.isfinite(y).all():
        return y
    return 0.01 + 0.02 * (y - y.min()) / max(np.ptp(y), 1) + 0.001 * np.sin(np.arange(len(y)) ** 2)


def expected_failures(estimator):
    repeated = "With rates, a weight is an exposure, not a repeated row. test_contract.py checks weights on counts."
    failures = {
        "check_sample_weight_equivalence_on_dense_data": repeated,
        "check_sample_weight_equivalence_on_sparse_data": repeated,
        "check_supervised_y_2d": "One column is a documented form of y, so it gets no warning.",
        "check_dtype_object": "A cell that is no number gets a ValueError that names it, not NumPy's TypeError.",
    }
    if hasattr(estimator, "formula"):
        failures["check_estimators_empty_data_messages"] = "No columns means an intercept only."
    if isinstance(estimator, skmort.TableRegressor):
        failures["check_fit2d_1feature"] = "One column is the age, and a table refuses repeated ones."
        failures["check_fit_idempotent"] = "A table has no rates for held-out cells."
    return failures


@pytest.mark.filterwarnings("ignore:No row has more than one life", "ignore:The model was fitted on weighted rates")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")  # pure noise has no Lee-Carter index
@pytest.mark.filterwarnings("ignore:The components collapse")
@parametrize_with_checks(ESTIMATORS, expected_failed_checks=expected_failures)
def test_sklearn_check(estimator, check, monkeypatch):
    monkeypatch.setattr(estimator_checks, "_enforce_estimator_tags_X", as_panel)
    monkeypatch.setattr(estimator_checks, "_enforce_estimator_tags_y", as_rates)
    if check.func.__name__.startswith("check_sample_weights_") and check.func.__name__ != "check_sample_weights_list":
        # These few write out their data, so it is adapted on its way in.
        fit = type(estimator).fit

        def adapted_fit(self, X, y, sample_weight=None):
            return fit(self, as_panel(self, X), as_rates(self, y), sample_weight)

        monkeypatch.setattr(type(estimator), "fit", adapted_fit)
    check(estimator)
