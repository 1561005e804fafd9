"""Every forecaster on twelve countries, by `backtest`."""

import numpy as np
import pandas as pd

import skmort
from skmort.model_selection import YearSplit, backtest
from tests.cases import COUNTS, EXTERNAL

GEE, APC = skmort.GEEMortalityRegressor, skmort.AgePeriodCohortRegressor
MODELS = {
    "automatic": skmort.AutoMortalityRegressor(),
    "automatic, each country alone": skmort.GroupedRegressor(skmort.AutoMortalityRegressor(), by="country"),
    "Lee-Carter": skmort.LeeCarterRegressor(),
    "Lee-Carter, SVD": skmort.LeeCarterRegressor("svd"),
    "Lee-Carter, observed jump-off": skmort.LeeCarterRegressor(jump_off="observed"),
    "Renshaw-Haberman": skmort.LeeCarterRegressor(cohort=True),
    "Li-Lee": skmort.LiLeeRegressor(),
    "random walk": skmort.RandomWalkRegressor(),
    "GEE": GEE(),
    "GEE, population slopes, degree 1": GEE(slopes="population", degree=1),
    "GEE, ARMA, correlated, each country alone": skmort.GroupedRegressor(
        GEE("arma", 1, jump_off="correlated"), "country"
    ),
    **{name: APC(name) for name in ("apc", "cbd", "m6", "m7", "plat")},
}


def accuracy():
    if not EXTERNAL.is_dir():
        print("  the panel of twelve countries is absent")
        return
    panel = pd.read_csv(EXTERNAL / "hmd" / "panel.csv.gz").query("year <= 2019")
    for youngest in (0, 55):
        rows = panel[panel.age.between(youngest, 90)]
        result = backtest(MODELS, rows.drop(columns=COUNTS), rows[COUNTS], YearSplit(3, 10, window=30), n_jobs=-1)
        adults = type(result)(result.forecasts.query("age >= 20"), result.fits, result.level, result.populations)
        table = adults.summary()[["coverage", "interval_score"]]
        for measure, scope in (("deviance", result), ("log_mse", adults)):
            logs = np.log(scope.summary(["population", "origin"])[measure]).groupby("model").mean()
            table.insert(0, f"{measure} ratio", np.exp(logs - logs["Lee-Carter"]))
        print(f"  ages {youngest} to 90\n{table.sort_values('log_mse ratio').round(3).to_string()}")
