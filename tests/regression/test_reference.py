"""The regressions against R's glm, MASS, glmmTMB and flexmix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmort import BetaBinomialRegressor, BinomialMixtureRegressor, LogLinearRegressor, TableRegressor
from skmort.datasets import load_qatar
from tests.cases import (
    COUNTS,
    area_case,
    denmark,
    external_reference,
    municipalities,
    reference,
    regression_case,
    whole_lives,
)

RATES = reference("rate_regression.json")["values"]
MIXED = reference("betabinomial_mixed.json")["values"]
BY_AREA = "sex + age10 + I(age10**2)"

pytestmark = pytest.mark.filterwarnings("ignore:The deaths vary .* as the Poisson model allows")


def coefficients(model):
    return np.append(model.intercept_, model.coef_), np.append(model.intercept_se_, model.coef_se_)


def glm(name):
    base, family = name.split("_", 1)
    standard = TableRegressor().fit(*denmark((60, 89), (2000, 2000))) if base == "standard" else None
    return LogLinearRegressor("sex + band + t", standard, family).fit(*regression_case((2003, 2012)))


@pytest.mark.parametrize(
    "name", ["standard_poisson", "standard_quasi", "standard_negative_binomial", "exposure_poisson"]
)
def test_glms(name):
    model, expected = glm(name), RATES[name]
    (coef, errors), ratios = coefficients(model), model.ratios()
    got = {"coef": coef, "se": errors, "ratio": ratios.ratio, "ratio_lower": ratios.lower, "ratio_upper": ratios.upper}
    for key in expected.keys() - {"terms", "drop_one", "profile_lower", "profile_upper"}:
        assert_allclose(got[key] if key in got else getattr(model, f"{key}_"), expected[key], rtol=1e-6, err_msg=key)
    assert list(ratios.index) == ["intercept", "sex[T.male]", "band[T.70s]", "band[T.80s]", "t"]


def test_the_test_of_each_term():
    tests, expected = glm("standard_poisson").summary().tests, RATES["standard_poisson"]["drop_one"]
    assert list(tests.index) == ["sex", "band", "t"]
    assert_allclose(tests.to_numpy().T, [expected["df"], expected["chi2"], expected["p"]], rtol=1e-6)


def test_annual_percent_change():
    model, expected = LogLinearRegressor("C(age) + year").fit(*denmark((60, 89), sex="male")), RATES["trend"]
    change = 100 * (model.ratios().loc["year", ["ratio", "lower", "upper"]] - 1)
    assert_allclose(change, [expected[key] for key in ("annual_percent_change", "lower", "upper")], rtol=1e-6)
    assert model.deviance_ == pytest.approx(expected["deviance"], rel=1e-8)


def check_against_glmmtmb(model, expected):
    """Its search stops short by a small share of a standard error, so ours must reach at least its height."""
    coef, errors = coefficients(model)
    assert model.converged_
    assert_allclose(coef, expected["coef"], rtol=1e-4)
    assert_allclose(errors, expected["se"], rtol=5e-4)
    assert -1e-5 < model.log_likelihood_ - expected["log_likelihood"] < 1e-4
    if len(expected.get("dispersion_coef", [])) > 1:
        assert_allclose(-model.dispersion_coef_, expected["dispersion_coef"], rtol=1e-4, atol=1e-4)
        assert_allclose(model.dispersion_se_, expected["dispersion_se"], rtol=5e-4)
    elif "dispersion_coef" in expected:
        theta = model.theta_
        assert np.log((1 - theta) / theta) == pytest.approx(expected["dispersion_coef"][0], rel=1e-4)
        assert model.theta_se_ / theta / (1 - theta) == pytest.approx(expected["dispersion_se"][0], rel=5e-4)
    if "random_sd" in expected:
        assert model.random_sd_ == pytest.approx(expected["random_sd"], rel=1e-4)
        modes = {int(label): mode for label, mode in expected["random_modes"].items()}
        assert_allclose(model.random_effects_[list(modes)], list(modes.values()), atol=2e-5)


def test_a_negative_binomial_with_a_dispersion_formula():
    model = LogLinearRegressor("sex + age10 + year10", family="negative_binomial", dispersion="sex + age10")
    check_against_glmmtmb(model.fit(*regression_case()), RATES["negative_binomial_dispersion"])


@pytest.mark.parametrize(
    ("name", "dispersion", "random"),
    [
        ("dispersion_constant", "1", None),
        ("dispersion_by_sex", "sex", None),
        ("dispersion_by_sex_and_age", "sex + age10", None),
        ("random_year", None, "year"),
        ("random_year_dispersion_by_sex_and_age", "sex + age10", "year"),
    ],
)
def test_beta_binomials(name, dispersion, random):
    X, y = regression_case()
    model = BetaBinomialRegressor(formula="sex + age10 + year10", dispersion=dispersion, random=random)
    check_against_glmmtmb(model.fit(X, whole_lives(y)), MIXED[name])


def test_random_areas(external):
    X, y = area_case(external)
    expected = external_reference(external, "rate_regression.json")["values"]["area_poisson_random"]
    check_against_glmmtmb(LogLinearRegressor(BY_AREA, random="id").fit(X, y), expected)
    expected = external_reference(external, "betabinomial_mixed.json")["values"]["random_area"]
    check_against_glmmtmb(BetaBinomialRegressor(formula=BY_AREA, random="id").fit(X, whole_lives(y)), expected)


def test_shrunken_smrs(external):
    (X, y), expected = (
        area_case(external),
        external_reference(external, "rate_regression.json")["values"]["area_shrunken_smr"],
    )
    pooled = LogLinearRegressor("sex * C(age)").fit(X, y)
    totals = y.assign(exposure=pooled.predict(X) * y.exposure).groupby(X.id).sum()
    model = LogLinearRegressor(family="negative_binomial").fit(totals[[]], totals)
    got = model.intercept_, model.size_, model.log_likelihood_
    assert_allclose(got, [expected[key] for key in ("intercept", "size", "log_likelihood")], rtol=1e-6)
    assert_allclose(model.posterior_rate(totals[[]], totals), [expected["smr"][str(i)] for i in totals.index], 1e-6)


def check_against_flexmix(y, expected):
    """Its EM stops on the way up a flat ridge, so the estimates agree less well than the heights."""
    model = BinomialMixtureRegressor(expected["n_components"]).fit(y[[]], y)
    assert 0 <= model.log_likelihood_ - expected["log_likelihood"] + 1e-8 < 1e-4
    assert_allclose(model.rates_, expected["rates"], rtol=1e-3)
    assert_allclose(model.weights_, expected["weights"], atol=1e-3)


def test_the_mixture_for_qatar():
    check_against_flexmix(load_qatar(return_X_y=True)[1], reference("mixture.json")["qatar"][0])


def test_mixtures_for_areas(external):
    men = municipalities(external).query("sex == 'male' and 60 <= age < 70")
    for expected in external_reference(external, "mixture.json")["areas"]:
        check_against_flexmix(whole_lives(men.groupby("id")[COUNTS].sum()), expected)
