"""Against geepack and statsmodels."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from skmort import GEEMortalityRegressor
from skmort.metrics import mean_squared_log_error
from tests.cases import denmark, gee_case, reference


def check_case(case, external=None):
    model = GEEMortalityRegressor(case["corstr"], age_weights=case["age_weights"]).fit(
        *gee_case(case, "train", external)
    )
    rtol = 5e-4 if case["corstr"] == "ar1" else 5e-7
    for name in ("scale", "quasi_likelihood", "qic", "qicu", "n_params"):
        assert getattr(model, f"{name}_") == pytest.approx(case[name], rel=rtol), name
    assert model.cic_ == pytest.approx(case["cic"], rel=rtol, abs=1e-9)
    assert_allclose(model.correlation_, case["alpha"], rtol=rtol)
    X, y = gee_case(case, "test", external)
    assert mean_squared_log_error(y, model.predict(X)) == pytest.approx(case["test_log_mse"], rel=rtol)
    cells = pd.DataFrame(case["forecasts"])
    assert_allclose(np.log(model.predict(cells)), cells.log_rate, rtol=rtol)
    low, high = np.log(model.predict_interval(cells, kind="confidence").T)
    if case["data"] == "czech_males":
        assert (high - low > 0.02).all()  # where the paper's band has no width
        assert (round(model.qic_, 2), round(model.qicu_)) == (5.01, 493)
    else:
        assert_allclose((high - low) / 2 / stats.norm.ppf(0.975), cells.robust_se, rtol=rtol, atol=rtol / 10)


@pytest.mark.parametrize("case", reference("gee.json"), ids=lambda case: f"{case['corstr']}-{case['age_weights']}")
def test_denmark_matches_geepack(case):
    check_case(case)


def test_the_papers_data_match_geepack(external):
    cases = json.loads((external.parent / "reference" / "gee.json").read_text())
    assert len(cases) == 12
    for case in cases:
        check_case(case, external)


class Given(sm.cov_struct.CovStruct):
    """A fixed correlation over years, for statsmodels."""

    def __init__(self, matrix):
        super().__init__()
        self.matrix = matrix

    def update(self, params):
        self.dep_params = 0

    def covariance_matrix(self, endog_expval, index):
        years = self.model.time_li[index].ravel().astype(int)
        return self.matrix.loc[years, years].to_numpy(copy=True), True


@pytest.mark.parametrize("corstr", ["independence", "exchangeable", "ar1", "unstructured"])
@pytest.mark.parametrize("cov_type", ["robust", "bias_reduced", "model"])
@pytest.mark.filterwarnings("ignore:12 clusters are too few")
def test_a_ragged_panel_matches_statsmodels_given_the_correlation(corstr, cov_type):
    X, y = denmark((60, 65), (1985, 2000))
    kept = (np.random.default_rng(0).random(len(X)) > 0.1) & (X.year != 1990)
    X, y = X[kept].assign(year=X.year - 1990), y[kept]
    model = GEEMortalityRegressor(corstr, degree=1, age_weights=False, cov_type=cov_type).fit(X, y)

    ages = pd.get_dummies(X.age).to_numpy(float)
    terms = [np.ones(len(X)), model.period_index_[X.year].to_numpy(), (X.year - X.age).to_numpy()]
    design = np.column_stack([X.sex == "male", *(ages * term[:, None] for term in terms)])
    peer = sm.GEE(
        np.log(y.deaths / y.exposure).to_numpy(),
        design,
        groups=(X.sex + X.age.astype(str)).to_numpy(),
        time=X.year.to_numpy(),
        cov_struct=Given(model.working_correlation_),
    ).fit(cov_type="naive" if cov_type == "model" else cov_type)
    # statsmodels takes the coefficients off the degrees of freedom of its scale; geepack does not.
    factor = (len(X) - design.shape[1]) / len(X) if cov_type == "model" else 1
    assert_allclose(model.coef_, peer.params, rtol=1e-6)
    assert_allclose(model.coef_se_, peer.bse * np.sqrt(factor), rtol=1e-5)
    assert_allclose(model.covariance_, peer.cov_params() * factor, rtol=1e-4, atol=1e-10)
    wald = peer.wald_test(np.eye(design.shape[1])[7:13], scalar=True).statistic / factor
    assert_allclose(model.wald_tests().loc["k", ["chi2", "df"]], [wald, 6], rtol=1e-4)


def test_exchangeable_coefficients_match_statsmodels_own_fit():
    X, y = denmark((60, 69), (1990, 2005))
    model = GEEMortalityRegressor(age_weights=False).fit(X, y)
    rows = X.assign(y=np.log(y.deaths / y.exposure))
    rows = rows.assign(k=rows.groupby("year").y.transform("mean") + 4, t=X.year - 1997, id=X.sex + X.age.astype(str))
    peer = sm.GEE.from_formula(
        "y ~ sex + C(age) * (k + I(k**2) + t)", "id", rows, cov_struct=sm.cov_struct.Exchangeable()
    )
    assert_allclose(np.log(model.predict(X)), peer.fit().fittedvalues, rtol=1e-8)
