import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from skmort import AgePeriodCohortRegressor, LeeCarterRegressor, LiLeeRegressor, RandomWalkRegressor
from skmort.datasets import make_mortality
from skmort.forecasting.classical import _family
from tests.cases import denmark, family_model, reference

X, Y = denmark((55, 89), sex="male")
FUTURE = X[X.year == 2012].assign(year=2032)


def surface(X, values):
    return X.assign(value=values).pivot(index="age", columns="year", values="value")


@pytest.mark.parametrize("case", reference("lee_carter_family.json"), ids=lambda case: f"{case['model']}-{case['sex']}")
def test_stmomo_is_matched(case):
    model, data = family_model(case["model"]), denmark(case["ages"], case["years"], case["sex"])
    if case["converged"]:
        assert model.fit(*data).deviance_ == pytest.approx(case["deviance"], rel=1e-8)
    else:
        with pytest.warns(ConvergenceWarning, match="kept rising"):
            assert case["deviance"] - 1 < model.fit(*data).deviance_ <= case["deviance"]
    assert (model.n_params_, model.converged_) == (case["n_params"], case["converged"])
    cells = pd.DataFrame({"sex": case["sex"], "age": np.arange(55, 90), "year": 2022})
    if "rate_age_65_ten_years_on" in case:
        assert model.predict(cells)[10] == pytest.approx(case["rate_age_65_ten_years_on"], rel=1e-6)
    change = model.predict(cells) / model.predict(cells.assign(year=2012))
    assert 0.5 < change.min() < change.max() < 1.3


def test_svd_is_the_singular_value_decomposition():
    model = LeeCarterRegressor("svd").fit(X[["age", "year"]], Y)
    log_rate = surface(X, np.log(Y.deaths / Y.exposure)).to_numpy()
    u, s, vt = np.linalg.svd(log_rate - log_rate.mean(axis=1, keepdims=True))
    assert_allclose(model.age_effect_, log_rate.mean(axis=1))
    assert_allclose(model.age_response_, u[:, 0] / u[:, 0].sum())
    assert_allclose(model.period_index_, s[0] * vt[0] * u[:, 0].sum())


@pytest.mark.parametrize("name", ["lee_carter", "apc", "m6", "m7", "plat"])
def test_forecasts_do_not_depend_on_the_solvers_constraints(name, monkeypatch):
    expected = family_model(name).fit(X, Y)
    solve = _family.fit_surface

    def elsewhere(grid, spec, start, cohort, *rest, **options):
        """Set out from far along the directions that the constraints remove, and so end there too."""
        fit = solve(grid, spec, start, cohort, *rest)[0]
        if not spec.cohort:
            moved = fit._replace(responses=fit.responses * -3, indices=fit.indices / -3 + 0.1)
            return solve(grid, spec, moved._replace(age_effect=fit.age_effect + 0.3 * fit.responses[0]), cohort)
        born = np.linspace(-1, 1, len(fit.cohort_effect))
        trend = 0.3 + 0.5 * born + 0.4 * born**2 * (name in ("m7", "plat"))
        moved = solve(grid, spec, fit._replace(cohort_effect=fit.cohort_effect + trend), cohort, **options)
        assert options or np.abs(moved[0].cohort_effect - fit.cohort_effect).max() > 0.1
        return moved

    monkeypatch.setattr(_family, "fit_surface", elsewhere)
    other = family_model(name).fit(X, Y)
    assert_allclose(other.predict(X), expected.predict(X), rtol=1e-6)
    assert_allclose(other.predict(FUTURE), expected.predict(FUTURE), rtol=1e-6)


def test_labelled_effects_add_up_to_the_fitted_rates():
    model = AgePeriodCohortRegressor("plat").fit(X[["age", "year"]], Y)
    k, below = model.period_index_.loc[X.year].to_numpy().T, 72 - X.age.to_numpy()
    total = model.age_effect_[X.age].to_numpy() + k[0] + below * k[1] + below.clip(0) * k[2]
    assert_allclose(total + model.cohort_effect_[X.year - X.age], np.log(model.predict(X)))


def test_renshaw_haberman_converges_where_there_is_a_maximum():
    x, t = X.age - 55, X.year - 1974
    index, cohort = -0.02 * t + 0.1 * np.sin(t / 2), 0.1 * np.sin((t - x) / 4) + 0.003 * (t - x)
    rate = np.exp(-5 + 0.09 * x + (1 + 0.5 * np.cos(x / 5)) * index + cohort)
    model = LeeCarterRegressor(cohort=True).fit(X, Y.assign(deaths=rate * Y.exposure))
    assert model.converged_
    assert_allclose(model.predict(X), rate, rtol=1e-6)


@pytest.mark.parametrize("name", ["apc", "m7", "plat", "renshaw_haberman"])
@pytest.mark.filterwarnings("ignore:.*no deaths in its last year")
def test_a_freak_in_the_newest_cohort_is_not_carried_forward(name):
    freak = Y.assign(deaths=Y.deaths.where((X.age > 55) | (X.year < 2012), 0))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        normal, upset = (family_model(name).fit(X, y).predict(FUTURE) for y in (Y, freak))
    assert_allclose(upset[1:], normal[1:], rtol=0.05)  # age 55 has parameters of its own, which do move


def test_jump_off_from_the_observed_rates():
    fitted, observed = (LeeCarterRegressor(jump_off=choice).fit(X, Y) for choice in ("fitted", "observed"))
    last = X.year == 2012
    assert_allclose(
        observed.predict(FUTURE), (Y.deaths / Y.exposure)[last] * fitted.predict(FUTURE) / fitted.predict(X[last])
    )
    assert_allclose(observed.predict(X), fitted.predict(X))


def test_a_year_with_too_few_ages_is_refused():
    thin = (X.year != 1990) | (X.age == 60)
    with pytest.raises(ValueError, match="too sparse"):
        AgePeriodCohortRegressor("cbd").fit(X[thin], Y[thin])


def test_random_walk_by_hand():
    X = pd.DataFrame({"age": [60, 60, 60, 61, 61], "year": [2000, 2001, 2004, 2000, 2001]})
    asked = pd.DataFrame({"age": [60, 60, 61], "year": [2008, 1996, 2003]})
    rates = [0.04, 0.05, 0.02, 0.08, 0.04]
    assert_allclose(RandomWalkRegressor().fit(X, rates).predict(asked), [0.01, 0.08, 0.01])
    assert_allclose(RandomWalkRegressor(drift=False).fit(X, rates).predict(asked), [0.02, 0.04, 0.04])


def test_li_lee_is_coherent_where_lee_carter_is_not():
    X, y = denmark((50, 90))

    def gap(model, year):
        rates = model.predict(X[X.year == 2012].assign(year=year)).reshape(2, -1)
        return np.log(rates[1] / rates[0])

    coherent, separate = LiLeeRegressor().fit(X, y), LeeCarterRegressor().fit(X, y)
    assert_allclose(gap(coherent, 2300), gap(coherent, 2400), atol=1e-3)
    assert np.abs(gap(separate, 2300) - gap(separate, 2400)).max() > 0.3
    assert coherent.deviance_ < separate.deviance_


def test_li_lee_does_not_mistake_a_changing_mix_for_a_trend():
    X, y = denmark((60, 70), (1990, 2010))
    male = X.sex == "male"
    exposure = y.exposure * np.where(male, 1.3 ** (X.year - 2000), 1)
    rate = np.exp(-10 + 0.09 * X.age + 0.7 * male - 0.02 * (X.year - 1990))
    model = LiLeeRegressor().fit(X, np.column_stack([rate * exposure, exposure]))
    assert_allclose(model.predict(X.assign(year=X.year + 30)), rate * np.exp(-0.6), rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_li_lee_converges_where_populations_have_no_factor_of_their_own(seed):
    assert LiLeeRegressor().fit(*make_mortality(4, range(50, 95), random_state=seed)).converged_
