"""Time one job with whichever skmort is first on the path. It uses only what release 0.2.0 has too."""

import json
import sys
import time
import warnings

import pandas as pd
from sklearn.model_selection import GridSearchCV

import skmort
from skmort.model_selection import YearSplit, backtest

MODELS = {
    "automatic": skmort.AutoMortalityRegressor(),
    "Lee-Carter": skmort.LeeCarterRegressor(),
    "GEE": skmort.GEEMortalityRegressor(),
    "Plat": skmort.AgePeriodCohortRegressor("plat"),
}
STRUCTURES = {"corstr": ["independence", "exchangeable", "ar1", "arma", "unstructured"]}


def run(job, rows):
    X, y, cv = rows[["country", "sex", "age", "year"]], rows[["deaths", "exposure"]], YearSplit(3, 5, window=30)
    start = time.perf_counter()
    if job not in MODELS:
        GridSearchCV(MODELS["GEE"], STRUCTURES, cv=cv).fit(X, y)
        return {"seconds": time.perf_counter() - start}
    result = backtest(MODELS[job], X, y, cv, progress=False)
    return {"seconds": time.perf_counter() - start, **result.summary().iloc[0][["coverage", "interval_score"]]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    path, job = sys.argv[1:]
    panel = pd.read_csv(path).query("year <= 2019 and age <= 90")
    if job == "search, 4 populations":
        panel = panel.query("country in ('AUT', 'CZE') and 20 <= age <= 80")
    run(job, panel.query("country == 'AUT' and 60 <= age < 70"))  # which loads what is imported on first use
    print(json.dumps(min((run(job, panel) for _ in range(1 if job in MODELS else 3)), key=lambda own: own["seconds"])))
