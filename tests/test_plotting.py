import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from skmort import (
    BetaBinomialRegressor,
    GEEMortalityRegressor,
    GroupedRegressor,
    LeeCarterRegressor,
    LogLinearRegressor,
    ParametricLawRegressor,
    RandomWalkRegressor,
    TableRegressor,
    WhittakerRegressor,
    plotting,
)
from skmort.datasets import make_mortality
from skmort.model_selection import YearSplit, backtest
from tests.cases import denmark, family_model
from tests.truth import regroup, single_ages

matplotlib.use("Agg")
X, Y = denmark((50, 89))
MALE = X.sex == "male"


@pytest.fixture(autouse=True)
def labelled_axes():
    yield
    for number in pyplot.get_fignums():
        figure = pyplot.figure(number)
        figure.canvas.draw()
        assert all(ax.get_ylabel() and (ax.get_xlabel() or ax.get_label() == "<colorbar>") for ax in figure.axes)
    pyplot.close("all")


def test_importing_skmort_loads_no_optional_or_slow_package():
    code = "import sys, skmort; print({'matplotlib', 'statsmodels', 'openpyxl'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_graduation():
    X, y = denmark((0, 95), (2008, 2008))
    model, ax = GroupedRegressor(ParametricLawRegressor("siler")).fit(X, y), pyplot.subplots()[1]
    display = plotting.GraduationDisplay.from_estimator(model, X, y, ax=ax)
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert display.ax_ is ax
    assert (ax.get_yscale(), len(ax.collections)) == ("log", 4)
    assert_allclose(lines["male graduated"], model.predict(X[X.sex == "male"]))
    assert len(lines["female observed"]) == (y.deaths[X.sex == "female"] > 0).sum()
    with pytest.raises(ValueError, match="78 curves"):
        plotting.GraduationDisplay.from_estimator(model, *denmark((60, 61)), ax=ax)


def test_a_tiny_cell_does_not_stretch_the_graduation():
    X, y = denmark((60, 80), (2008, 2008), "male")
    y.loc[0], y.loc[1] = [1, 0.03], [0, 20]
    display = plotting.GraduationDisplay.from_estimator(ParametricLawRegressor().fit(X, y), X, y)
    assert display.ax_.get_ylim()[1] < 0.2
    assert {"no deaths", "off the scale"} < set(display.ax_.get_legend_handles_labels()[1])
    bar = display.data.dropna(subset="observed").iloc[-1]
    assert bar.observed_upper / bar.observed == pytest.approx(1 + 2 / np.sqrt(y.deaths.iloc[-1]), abs=0.005)


def test_forecast_fan():
    model = make_pipeline(LeeCarterRegressor()).fit(X, Y)
    display = plotting.ForecastDisplay.from_estimator(model, X, Y, ages=[60, 80], horizon=10)
    last = display.data.query("series == 'male, age 80'").iloc[-1]
    cell = X[-1:].assign(age=80, year=2022)
    assert_allclose(
        last[["year", "fitted", "upper 80%"]].astype(float),
        [2022, *model.predict(cell), model[-1].predict_interval(cell, 0.8)[0, 1]],
    )
    assert len(display.ax_.collections) == 8
    assert display.ax_.lines[-1].get_xdata()[0] == 2012.5
    assert "0.02" in [label.get_text() for label in display.ax_.get_yticklabels()]


def test_residuals_and_their_heat_map():
    model = LeeCarterRegressor().fit(X[MALE], Y[MALE])
    panels = plotting.ResidualDisplay.from_estimator(model, X[MALE], Y[MALE]).ax_
    assert [ax.get_xlabel() for ax in panels] == ["Age", "Fitted rate", "Normal quantile"]
    assert (panels[0].lines[0].get_ydata() ** 2).sum() == pytest.approx(model.deviance_)
    assert [line.get_ydata()[0] for line in panels[0].lines[-2:]] == [-2, 2]
    drawn = plotting.ResidualHeatmapDisplay.from_estimator(model, X[MALE], Y[MALE]).ax_.collections[0].get_array()
    assert drawn.shape == (40, 39)
    assert (drawn**2).sum() == pytest.approx(model.deviance_)
    with pytest.raises(ValueError, match="Select the rows of one"):
        plotting.ResidualHeatmapDisplay.from_estimator(model, X, Y)


def test_backtest():
    models, cv = {"walk": RandomWalkRegressor(), "Lee-Carter": LeeCarterRegressor()}, YearSplit(2, 4)
    lines = plotting.BacktestDisplay.from_estimator(models, X, Y, cv=cv, measure="coverage").ax_.lines
    assert_allclose(lines[1].get_ydata(), backtest(models, X, Y, cv).summary("horizon").coverage["walk"])
    assert list(lines[2].get_ydata()) == [0.95, 0.95]


def test_funnel():
    random = np.random.default_rng(0)
    lives = random.integers(200, 20_000, 400)
    y, nothing = np.column_stack([random.binomial(lives, random.beta(30, 2970, 400)), lives]), np.empty((400, 0))
    model = BetaBinomialRegressor().fit(nothing, y)
    data = plotting.FunnelDisplay.from_estimator(model, nothing, y).data
    assert data.ratio.between(data.lower, data.upper).mean() == pytest.approx(0.95, abs=0.03)
    assert data.ratio.between(data.binomial_lower, data.binomial_upper).mean() < 0.8
    assert plotting.ResidualDisplay.from_estimator(model, nothing, y).ax_[0].get_ylabel() == "Pearson residual"


def test_a_funnel_of_areas_sums_their_strata_and_names_the_outliers():
    X, random = make_mortality(300, range(60, 90, 10), [2000])[0], np.random.default_rng(0)
    rate, exposure = 0.01 * np.exp(0.1 * (X.age - 60)), np.repeat(random.uniform(100, 5000, 300), 3)
    odd, table = X.population.iloc[-1], TableRegressor().fit(X[["age"]][:3], rate[:3])
    y = np.column_stack([random.poisson(rate * exposure * np.where(X.population == odd, 3, 1)), exposure])
    display = plotting.FunnelDisplay.from_estimator(table, X, y, by="population", level=(0.998, 0.95))
    data = display.data
    assert data.expected[odd] == pytest.approx((rate * exposure)[-3:].sum())
    assert data.ratio.between(data["lower 95%"], data["upper 95%"]).mean() == pytest.approx(0.95, abs=0.025)
    assert odd in [text.get_text() for text in display.ax_.texts]
    assert 1 <= len(display.ax_.texts) == data.outlier.sum() <= 4


def test_working_correlation():
    model = GEEMortalityRegressor("ar1").fit(*make_mortality(2, range(60, 70), random_state=0))
    assert_allclose(
        plotting.CorrelationDisplay.from_estimator(model).ax_.collections[0].get_array(), model.working_correlation_
    )


def test_a_smoothing_of_groups_is_drawn_at_single_ages():
    groups, y = regroup(single_ages().query("year == 2019"), [0, 1, *range(5, 86, 5)], widths=False)
    model = WhittakerRegressor().fit(groups, y)
    data = plotting.GraduationDisplay.from_estimator(model, groups, y).data
    assert list(data.dropna(subset="observed").age[:3]) == [0, 2.5, 7]
    assert_allclose(data.dropna(subset="fitted").fitted, model.predict(np.arange(101)[:, None]))
    surface = WhittakerRegressor(year="year").fit(X[X.sex == "male"], Y[X.sex == "male"])
    with pytest.warns(UserWarning, match="no forecaster"):
        plotting.ForecastDisplay.from_estimator(surface, X[X.sex == "male"], Y[X.sex == "male"])
    for display in (plotting.ResidualDisplay, plotting.ResidualHeatmapDisplay):
        assert len(display.from_estimator(surface, X[X.sex == "male"], Y[X.sex == "male"]).data) > 10


def areas_with_a_spread(spread, n_areas=2000, size=1):
    random = np.random.default_rng(0)
    X, exposure = pd.DataFrame({"area": range(n_areas), "age": 70}), size * random.uniform(2000, 100_000, n_areas)
    deaths = random.poisson(0.01 * exposure * random.gamma(spread**-2, spread**2, n_areas))
    table = TableRegressor().fit(pd.DataFrame({"age": [70, 71]}), [0.01, 0.011])
    return table, X, pd.DataFrame({"deaths": deaths, "exposure": exposure})


def test_a_funnel_allows_for_a_spread_that_outliers_do_not_inflate():
    table, X, y = areas_with_a_spread(0.1)
    plain, wide = (
        plotting.FunnelDisplay.from_estimator(table, X, y, by="area", overdispersion=own).data for own in (False, True)
    )
    assert plain.outlier.mean() > 0.3 and wide.outlier.mean() == pytest.approx(0.05, abs=0.012)
    assert wide.attrs["spread"] == pytest.approx(0.1, rel=0.05)
    assert (wide.poisson_upper == plain.upper).all()
    y.loc[:19, "deaths"] *= 3
    spoilt = plotting.FunnelDisplay.from_estimator(table, X, y, level=0.998, overdispersion=True).data
    assert spoilt.attrs["spread"] == pytest.approx(0.1, rel=0.07) and spoilt.outlier.loc[range(20)].all()
    calm = plotting.FunnelDisplay.from_estimator(*areas_with_a_spread(1e-5), overdispersion=True).data
    assert calm.attrs["spread"] < 0.01


def test_a_funnel_finds_the_spread_where_an_area_expects_one_death():
    table, X, y = areas_with_a_spread(0.8, 4000, size=0.002)
    data = plotting.FunnelDisplay.from_estimator(table, X, y, overdispersion=True).data
    assert data.attrs["spread"] == pytest.approx(0.8, rel=0.2)


def test_a_funnel_of_groups_with_their_own_effects_warns():
    _, X, y = areas_with_a_spread(0.1, 30)
    with pytest.warns(UserWarning, match="none can stand out"):
        plotting.FunnelDisplay.from_estimator(LogLinearRegressor("1", random="area").fit(X, y), X, y, by="area")


def test_the_danish_municipalities_differ_more_than_by_chance(external):
    rows = pd.read_csv(external / "areas" / "denmark_municipalities.csv.gz").query("year >= 2015 and exposure > 0")
    X, y = rows[["area", "sex", "age"]], rows[["deaths", "exposure"]]
    nation = LogLinearRegressor("sex * C(age // 5)", family="quasi").fit(X, y)
    funnels = [
        plotting.FunnelDisplay.from_estimator(nation, X, y, by="area", level=0.998, overdispersion=own)
        for own in (False, True)
    ]
    assert funnels[0].data.outlier.sum() > 20 and funnels[1].data.outlier.sum() <= 2


@pytest.mark.parametrize(("name", "n_panels"), [("lee_carter", 3), ("apc", 3), ("cbd", 2), ("m7", 4), ("plat", 5)])
def test_effects_are_drawn_with_their_limits_and_forecast(name, n_panels):
    model = family_model(name).fit(*denmark((60, 80), (1993, 2012)))
    display = plotting.EffectsDisplay.from_estimator(model, horizon=5, level=0.8, populations="male")
    assert len(display.figure_.axes) == n_panels and set(display.data.series) == {"male"}
    index, errors = (pd.DataFrame(own).loc["male"].iloc[:, -1] for own in (model.period_index_, model.period_index_se_))
    rows = display.data[display.data.term == index.name]
    assert_allclose(rows.query("~is_forecast").upper, index + 1.2815516 * errors, atol=1e-8)
    assert_allclose(rows.query("is_forecast")[["value", "lower", "upper"]], model.forecast_period_index(5, 0.8)[-5:])
    panel = display.ax_[list(display.data.term.unique()).index(index.name)]
    assert_allclose(panel.lines[0].get_xydata(), np.column_stack([index.index, index]))


def test_effects_of_one_population_and_of_the_wrong_things():
    X, y = denmark((60, 70), (2000, 2012), "male")
    model = family_model("lee_carter").fit(X[["age", "year"]], y)
    display = plotting.EffectsDisplay.from_estimator(model, horizon=0, level=None)
    assert display.data.lower.isna().all() and display.data["at"].max() == 2012
    periods = X.assign(year=X.year // 5 * 5, year_width=5).join(y).groupby(["age", "year", "year_width"]).sum()
    by_period = family_model("lee_carter").fit(periods.index.to_frame(), periods[["deaths", "exposure"]])
    years = plotting.EffectsDisplay.from_estimator(by_period, horizon=1).data.query("term == 'period_index'")["at"]
    assert years.tolist() == [2002, 2007, 2012, 2015]
    with pytest.raises(ValueError, match="no population 'male'"):
        plotting.EffectsDisplay.from_estimator(model, populations=["male"])
    with pytest.raises(ValueError, match="must hold 3 axes"):
        plotting.EffectsDisplay.from_estimator(model, ax=display.ax_[0])
    with pytest.raises(ValueError, match="no effects to draw"):
        plotting.EffectsDisplay.from_estimator(RandomWalkRegressor().fit(X, y))
