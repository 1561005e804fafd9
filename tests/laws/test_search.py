"""Does the search find the best fit?"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special

from skmort import ParametricLawRegressor
from skmort.datasets import load_pakistan
from skmort.laws import available_laws
from tests.cases import denmark, law_case, reference
from tests.laws.printed import PRINTED

LOSSES = {
    "poisson": lambda o, p, n: 2 * n * special.kl_div(o, p),
    "binomial": lambda o, p, n: (
        2
        * (
            special.kl_div(o * n, -np.expm1(-p) * n * (1 + o / 2))
            + special.kl_div(n * (1 - o / 2), np.exp(-p) * n * (1 + o / 2))
        )
    ),
    "log": lambda o, p, n: np.log(p / o) ** 2,
    "chi2": lambda o, p, n: (o - p) ** 2 / o,
    "squared": lambda o, p, n: (o - p) ** 2,
    "jeffreys": lambda o, p, n: (o - p) * np.log(o / p),
    "absolute": lambda o, p, n: np.abs(o - p),
    "relative": lambda o, p, n: (1 - p / o) ** 2,
}
NESTED = [
    ("gompertz", "makeham"),
    ("gompertz", "beard"),
    ("gompertz", "gamma_gompertz"),
    ("gompertz", "strehler_mildvan"),
    ("gompertz", "carriere"),
    ("gompertz_modal", "makeham_modal"),
    ("kannisto", "beard"),
    ("kannisto", "kannisto_makeham"),
    ("kannisto_makeham", "beard_makeham"),
    ("beard", "beard_makeham"),
    ("makeham", "beard_makeham"),
    ("beard_makeham", "martinelle"),
    ("makeham", "siler"),
    ("siler", "thiele"),
    ("quadratic", "van_der_maen"),
    ("van_der_maen_2", "van_der_maen"),
    ("heligman_pollard", "kostaki"),
    ("heligman_pollard_2", "heligman_pollard_3"),
    ("heligman_pollard_2", "heligman_pollard_4"),
]


def test_every_law_has_its_printed_twin():
    assert set(PRINTED) == set(available_laws().index)
    assert len(PRINTED) == 30


@pytest.mark.parametrize("law", PRINTED)
def test_a_noiseless_curve_is_recovered(law):
    age, values, rate, formula = PRINTED[law]
    truth = dict(zip(available_laws().parameters[law], values, strict=True))
    curve = formula(age, **truth)
    model = ParametricLawRegressor(law, rate=rate).fit(age[:, None], curve)
    assert_allclose(model.predict(age[:, None]), curve, rtol=1e-6)
    assert_allclose(formula(age, **model.params_), curve, rtol=1e-6)
    if law != "strehler_mildvan":
        assert_allclose(model.params_, values, rtol=1e-3)


def test_mortalitylaws_is_matched_or_beaten():
    ratios = np.array(
        [
            ParametricLawRegressor(case.law, case.loss, case.rate).fit(*law_case(case)).loss_ / case.peer_loss
            for case in reference("laws.csv").iloc[::2].itertuples()
        ]
    )
    assert np.mean(ratios <= 1.001) >= 0.97
    assert np.mean(ratios < 0.99) >= 0.25
    assert ratios.max() < 1.05


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("law", ["makeham", "siler"])
def test_each_loss_is_as_defined_and_scipy_cannot_lower_it(law, loss):
    X, y = denmark((0, 90) if law == "siler" else (30, 90), (1980, 1980), "male")
    model = ParametricLawRegressor(law, loss).fit(X, y)

    def total(log_values):
        curve = PRINTED[law][3](X.age.to_numpy(), *np.exp(log_values))
        return LOSSES[loss]((y.deaths / y.exposure).to_numpy(), curve, y.exposure.to_numpy()).sum()

    start = np.log(model.params_.clip(lower=1e-30))
    assert model.loss_ == pytest.approx(total(start), rel=1e-8)
    assert optimize.minimize(total, start, method="Nelder-Mead").fun > model.loss_ * (1 - 1e-5)


@pytest.mark.parametrize(("simple", "rich"), NESTED)
@pytest.mark.parametrize("loss", ["poisson", "squared"])
def test_a_law_never_fits_worse_than_one_nested_in_it(simple, rich, loss):
    for X, y in (denmark((0, 98), (2011, 2011), "female"), load_pakistan("urban", return_X_y=True)):
        first, second = (ParametricLawRegressor(law, loss).fit(X, y).loss_ for law in (simple, rich))
        assert second <= first * (1 + 1e-9)


def test_the_two_forms_of_gompertz_agree():
    X, y = denmark((40, 90), (2000, 2000), "male")
    plain, modal = (ParametricLawRegressor(law).fit(X, y) for law in ("gompertz", "gompertz_modal"))
    assert_allclose(plain.predict_interval(X), modal.predict_interval(X), rtol=1e-6)
    assert modal.params_["sigma"] == pytest.approx(1 / plain.params_["B"])
    assert modal.params_se_["sigma"] == pytest.approx(plain.params_se_["B"] / plain.params_["B"] ** 2, rel=1e-5)


@given(
    st.lists(st.floats(0.25, 1.5), min_size=4, max_size=5),
    st.integers(92, 104),
    st.sampled_from(["kannisto", "gompertz"]),
    st.sampled_from(["poisson", "log"]),
)
def test_short_noisy_old_ages_reach_the_true_minimum(rates, first_age, law, loss):
    age, rates = first_age + np.arange(len(rates), dtype=float), np.array(rates)
    model = ParametricLawRegressor(law, loss).fit(age[:, None], rates)
    line = np.linspace(-5, 9, 281)[:, None, None] + np.linspace(0, 3, 301)[:, None] * (age - age.mean())
    grid = LOSSES[loss](rates, special.expit(line) if law == "kannisto" else np.exp(line), 1).sum(axis=-1)
    assert model.loss_ <= grid.min() * (1 + 1e-4) + 1e-12
    ahead = model.predict(np.arange(first_age, 111.0)[:, None])
    assert (np.diff(ahead) >= -1e-12).all()
    assert law == "gompertz" or ahead.max() <= 1
