"""Each display, saved as a small image in the current folder."""

import numpy as np
from matplotlib import pyplot

import skmort
from skmort import plotting
from skmort.datasets import load_denmark
from skmort.model_selection import YearSplit


def save(display, name, width=4.6):
    display.figure_.set_size_inches(width, 3.2)
    display.figure_.savefig(f"{name}.png", dpi=80)
    pyplot.close(display.figure_)


X, y = load_denmark(return_X_y=True)
random = np.random.default_rng(0)
last, old = (X.sex == "male") & (X.year == 2012) & X.age.between(30, 98), (X.sex == "female") & X.age.between(50, 90)

town = y[last].assign(deaths=random.poisson(y.deaths[last] / 40), exposure=y.exposure[last] / 40)
law = skmort.ParametricLawRegressor("makeham").fit(X[last], town)
save(plotting.GraduationDisplay.from_estimator(law, X[last], town), "graduation")
save(plotting.ResidualDisplay.from_estimator(law, X[last], town), "residuals", width=8)

models = {"Lee-Carter": skmort.LeeCarterRegressor(), "automatic": skmort.AutoMortalityRegressor()}
lee_carter, automatic = (model.fit(X[old], y[old]) for model in models.values())
save(plotting.ResidualHeatmapDisplay.from_estimator(lee_carter, X[old], y[old]), "heatmap")
save(plotting.EffectsDisplay.from_estimator(lee_carter), "effects", width=9)
save(plotting.ForecastDisplay.from_estimator(automatic, X[old], y[old], ages=[75]), "forecast")
save(plotting.BacktestDisplay.from_estimator(models, X[old], y[old], cv=YearSplit(2, 8)), "backtest")

sides = [X[(X.sex == "male") & (X.year == year)] for year in (1974, 2012)]
save(plotting.DecompositionDisplay.from_estimator(skmort.TableRegressor().fit(X, y), *sides), "decomposition")

gee = skmort.GEEMortalityRegressor("arma", degree=1).fit(X[old], y[old])
save(plotting.CorrelationDisplay.from_estimator(gee), "correlation")

areas = X[last].merge(X.age[1:41].map("Area {}".format).rename("area"), "cross")  # simulated, one of them 40% worse
exposure = np.outer(y.exposure[last], random.lognormal(-4.5, 0.8, 40)).ravel()
nation = skmort.TableRegressor().fit(X[last], (y.deaths / y.exposure)[last])
deaths = random.poisson(nation.predict(areas) * exposure * np.where(areas.area == "Area 7", 1.4, 1))
counts = np.column_stack([deaths, exposure])
save(plotting.FunnelDisplay.from_estimator(nation, areas, counts, by="area", level=(0.95, 0.998)), "funnel")
