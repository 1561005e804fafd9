import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import kl_div
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline

from skmort import (
    AutoMortalityRegressor,
    GroupedRegressor,
    LeeCarterRegressor,
    ParametricLawRegressor,
    WhittakerRegressor,
    life_expectancy,
    life_table,
)
from tests.cases import denmark, reference
from tests.truth import regroup, single_ages, true_expectancy, true_rate, years_lived

PEER = reference("whittaker.json")["values"]
X, Y = denmark((50, 95), (2012, 2012), "female")
AGES = pd.DataFrame({"age": range(111)})
ABRIDGED = [0, 1, *range(5, 86, 5)]


@pytest.mark.parametrize("case", [name for name, values in PEER.items() if "diagnosis" in values])
@pytest.mark.filterwarnings("ignore:The smoothing cannot follow")
def test_wh_is_matched(case):
    axes, youngest, oldest, *_ = case.split("_")
    peer, year = PEER[case], "year" if axes == "2d" else None
    X, y = denmark((int(youngest), int(oldest)), (1974 if year else 2012, 2012), "female")
    model = WhittakerRegressor(3 if "order3" in case else 2, "reml" if "reml" in case else peer["lambda"], year=year)
    model.fit(X, y)
    assert_allclose(model.smoothing_, peer["lambda"], rtol=0.01)
    assert_allclose(model.log_rate_, np.ravel(peer["log_rate"]), atol=3e-4)
    assert_allclose(model.log_rate_se_, np.ravel(peer["se_log_rate"]), rtol=1e-3)
    assert_allclose(
        [model.edf_, model.deviance_], [peer["diagnosis"][name][0] for name in ("sum_edf", "dev")], rtol=1e-3
    )
    cells = X.sort_values(["age", "year"])
    band = np.log(model.predict_interval(cells, kind="confidence"))
    assert_allclose(band.T, model.log_rate_.to_numpy() + 1.959964 * np.outer([-1, 1], model.log_rate_se_), atol=1e-6)


def test_extrapolation_matches_wh_and_widens():
    model, peer = WhittakerRegressor().fit(X, Y), PEER["1d_50_95_extrapolated_to_110"]
    assert_allclose(np.log(model.predict(AGES[50:])), peer["log_rate"], atol=1e-4)
    spread = np.diff(np.log(model.predict_interval(AGES, kind="confidence")))[:, 0] / 2 / 1.959964
    assert_allclose(spread[50:], peer["se_log_rate"], rtol=1e-3)
    assert (np.diff(spread[:51]) < 0).all()


@given(st.integers(1, 3), st.integers(1, 2), st.floats(-2, 4), st.integers(0, 99))
def test_rates_alone_give_the_classical_linear_smoother(by_age, by_year, log_smoothing, seed):
    X, y = denmark((60, 68), (2005, 2012), "male")
    X, rate = X.sort_values(["age", "year"]), (y.deaths / y.exposure)[X.sort_values(["age", "year"]).index]
    kept = (np.random.default_rng(seed).random(72) > 0.2) | X.age.isin([60, 68]).to_numpy()
    smoothing = 10**log_smoothing, 3.0
    model = WhittakerRegressor((by_age, by_year), smoothing, year="year").fit(X[kept], rate[kept])
    over_age, over_year = np.diff(np.eye(9), by_age, axis=0), np.diff(np.eye(8), by_year, axis=0)
    penalty = smoothing[0] * np.kron(over_age.T @ over_age, np.eye(8)) + 3 * np.kron(np.eye(9), over_year.T @ over_year)
    inverse = np.linalg.inv(np.diag(1.0 * kept) + penalty)
    assert_allclose(np.log(model.predict(X)), inverse @ (kept * np.log(rate)), atol=1e-7)
    assert model.edf_ == pytest.approx(np.diag(inverse) @ kept)
    assert np.std(model.log_rate_se_**2 / np.diag(inverse)) < 1e-9


def test_great_smoothing_is_gompertzs_law_with_its_aic():
    smooth, law = WhittakerRegressor(smoothing=1e12).fit(X, Y), ParametricLawRegressor().fit(X, Y)
    assert_allclose(smooth.predict(AGES), law.predict(AGES), rtol=1e-3)
    assert_allclose([smooth.edf_, smooth.aic_, smooth.bic_], [2, law.aic_, law.bic_], rtol=1e-4)


def test_it_meets_the_laws_in_one_search():
    grid = {"model": [ParametricLawRegressor(), WhittakerRegressor()]}
    search = GridSearchCV(Pipeline([("model", grid["model"][0])]), grid, cv=KFold(5, shuffle=True, random_state=0))
    assert isinstance(search.fit(X, Y).best_params_["model"], WhittakerRegressor)


@pytest.mark.parametrize("counts", [True, False])
@pytest.mark.parametrize("year", [None, "year"])
def test_groups_are_split_into_single_ages_that_add_back_up(counts, year):
    groups, y = regroup(single_ages().query("year > 2012" if year else "year == 2019"), ABRIDGED)
    model = WhittakerRegressor(year=year).fit(groups, y if counts else y.deaths / y.exposure)
    asked = AGES.assign(year=2019)
    single = model.predict(asked)
    error = np.log(single / true_rate(AGES.age, 2019))
    assert np.abs(error[20:100]).max() < 0.06
    assert np.abs(error[:20]).max() < 0.5
    assert model.predict(groups) @ y.exposure == pytest.approx(y.deaths.sum(), rel=1e-6 if counts else 0.01)
    decades = np.arange(0, 101, 10)
    by_hand = np.add.reduceat(single * years_lived(single), decades) / np.add.reduceat(years_lived(single), decades)
    assert_allclose(model.predict(asked.loc[decades].assign(age_width=[10] * 10 + [np.inf])), by_hand, rtol=0.01)
    assert life_expectancy(model, asked[:1]).life_expectancy[0] == pytest.approx(true_expectancy(0, 2019), abs=0.05)


def test_ungrouping_beats_pclm(external):
    panel = (
        pd.read_csv(external / "hmd" / "panel.csv.gz").query("year == 2015").set_index(["country", "sex"]).sort_index()
    )
    ratios = []
    for peer in pd.read_csv(external.parent / "reference" / "ungrouping.csv").itertuples():
        rows = panel.loc[peer.country, peer.sex].reset_index(drop=True)
        model, rows = WhittakerRegressor().fit(*regroup(rows, ABRIDGED)), rows[rows.age < 95]
        ratios.append(2 * kl_div(rows.deaths, model.predict(rows) * rows.exposure).sum() / peer.peer_deviance)
    assert np.exp(np.mean(np.log(ratios))) < 0.7


def town(people, seed):
    """Danish women's rates, with the men's of twenty years before as a standard."""
    ages, y = denmark((0, 95), (2008, 2012), "female")
    total = y.groupby(ages.age).sum()
    truth, exposure = total.deaths / total.exposure, total.exposure * people / total.exposure.sum()
    men, counts = denmark((0, 95), (1988, 1992), "male")
    standard = counts.deaths.groupby(men.age).sum() / counts.exposure.groupby(men.age).sum()
    return np.column_stack([np.random.default_rng(seed).poisson(truth * exposure), exposure]), truth, standard


@pytest.mark.parametrize("people", [5_000, 50_000])
@pytest.mark.filterwarnings("ignore:.*not plausible", "ignore:.*within a factor of 50")
def test_a_standard_gives_a_town_a_better_curve_and_an_honest_interval(people):
    covered, errors = [], []
    for seed in range(60):
        y, truth, standard = town(people, seed)
        models = [WhittakerRegressor(standard=own).fit(AGES[:96], y) for own in (standard, None)]
        errors.append([np.mean(np.log(model.predict(AGES[:96]) / truth) ** 2) for model in models])
        result = life_expectancy(models[0], AGES[:1], level=0.95, n_paths=400, random_state=seed).iloc[0]
        covered.append(result.lower < life_table(range(96), truth, age_width=1).ex[0] < result.upper)
    assert 0.88 < np.mean(covered) < 1
    assert np.divide(*np.mean(errors, axis=0)) < 0.7


def test_every_form_of_one_standard_gives_the_same_fit_and_survives_clone():
    law = ParametricLawRegressor("siler").fit(*denmark((0, 99), (2000, 2000), "male"))
    rates = pd.Series(law.predict(AGES[:100]))
    table = life_table(range(100), rates, age_width=1)
    expected = WhittakerRegressor(standard=rates).fit(X, Y).predict(AGES)
    for standard in (law, rates.to_dict(), table, table[["qx", "age"]][::-1], table.set_index("age").qx):
        model = clone(GroupedRegressor(WhittakerRegressor(standard=standard), "sex")).fit(X, Y)
        assert_allclose(pickle.loads(pickle.dumps(model)).predict(AGES.assign(sex="female")), expected, rtol=1e-4)


@pytest.mark.parametrize("standard", [AutoMortalityRegressor(), LeeCarterRegressor()])
@pytest.mark.parametrize("starts", [range(100), ABRIDGED])
def test_a_scheme_gets_a_whole_curve_from_a_national_model(standard, starts):
    nation = clone(standard).fit(*regroup(pd.concat(denmark(), axis=1), starts))
    rows = X[X.age.between(60, 80)].assign(year=2020)
    rate = 0.8 * clone(standard).fit(*denmark()).predict(rows)
    model = WhittakerRegressor(1, standard=nation).fit(rows, np.column_stack([rate * 200, np.full(21, 200)]))
    asked = rows[:1].assign(age=0)
    gain = (life_expectancy(model, asked).life_expectancy - life_expectancy(nation, asked).life_expectancy)[0]
    assert 1.3 < gain < 3.2
    with pytest.raises(ValueError, match=r"standard model cannot be asked.*lacks the column"):
        clone(model).fit(rows[["age", "year"]], rate)


def test_zero_deaths_and_missing_cells_are_ordinary():
    X, y = denmark((0, 40), (1995, 2012), "female")
    y = y.assign(deaths=np.random.default_rng(0).binomial(y.deaths, 0.1), exposure=y.exposure / 10)
    kept = (np.random.default_rng(1).random(len(X)) > 0.3) & (X.year != 2000) & (X.age != 20)
    assert (y.deaths == 0).mean() > 0.3
    rate = WhittakerRegressor(year="year").fit(X[kept], y[kept]).predict(X)
    assert rate[kept] @ y.exposure[kept] == pytest.approx(y.deaths[kept].sum())
    assert rate[~kept] @ y.exposure[~kept] == pytest.approx(y.deaths[~kept].sum(), rel=0.25)


def test_the_summary_says_when_the_deviance_shows_overdispersion():
    noisy = Y.assign(deaths=Y.deaths * np.random.default_rng(0).lognormal(0, 0.15, len(Y)))
    assert not WhittakerRegressor(smoothing=1e4).fit(X, Y).summary().notes
    with pytest.warns(UserWarning, match="scatter far more than counts"):
        assert "overdispersion" in str(WhittakerRegressor(smoothing=1e4).fit(X, noisy).summary())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"order": 0}, "order must be a whole number"),
        ({"smoothing": "gcv"}, "smoothing='gcv' is not known"),
        ({"smoothing": -1}, "positive and finite"),
        ({"smoothing": (1, 2)}, "with `year` a pair"),
        ({"year": "year"}, "needs 2 distinct years"),
        ({"standard": [0.1, 0.2]}, "standard must be a fitted model"),
        ({"standard": {60: 0.01, 61: 0.011, 62: 0.012}}, "starts at age 60, but the data at 50"),
        ({"standard": {49: 0.01, 50: 0, 51: 0.01}}, "none at age 50"),
        ({"standard": pd.Series(1000 * true_rate(AGES.age, 2000)[50:])}, "per person-year"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        WhittakerRegressor(**settings).fit(X, Y)


@pytest.mark.parametrize("starts", [range(86), [0, 1, *range(5, 86, 5)]])
def test_an_open_group_keeps_the_limits_of_life_expectancy_tight(starts):
    X, y = regroup(single_ages().query("year == 2019"), list(starts))
    result = life_expectancy(WhittakerRegressor().fit(X, y), X, level=0.95, random_state=0).iloc[0]
    assert 0 < result.upper - result.lower < 0.5


def test_the_misfit_of_infants_does_not_swamp_the_limits():
    X, y = denmark(years=(2012, 2012), sex="male")
    with pytest.warns(UserWarning, match="cannot follow the fall from age 0 to 1"):
        model = WhittakerRegressor().fit(X, y)
    result = life_expectancy(model, X, level=0.95, random_state=0).iloc[0]
    assert 0.3 < result.upper - result.lower < 0.6  # a Poisson bootstrap gives 0.3


def test_a_grouped_standard_reproduces_its_groups():
    X, y = regroup(single_ages().query("year == 2019"), [0, 1, *range(5, 86, 5)])
    standard = X.assign(rate=y.deaths / y.exposure)
    assert_allclose(WhittakerRegressor(1, standard=standard).fit(X, y / 100).predict(X), standard.rate, rtol=0.02)


@pytest.mark.parametrize("unit", [100, 1000])
def test_a_standard_for_working_ages_in_other_units_is_refused(unit):
    X, y = denmark((30, 65), (2012, 2012), "female")
    with pytest.raises(ValueError, match="per cent or per 1,000"):
        WhittakerRegressor(standard=(unit * y.deaths / y.exposure).set_axis(X.age)).fit(X, y)


def test_paths_far_beyond_the_years_are_flagged():
    X, y = denmark((60, 90), (1990, 2012), "male")
    with pytest.warns(UserWarning, match="use a forecaster"):
        WhittakerRegressor(year="year").fit(X, y).simulate(X[:1].assign(year=2100), 100, 0)
