"""Time the valuation of 100,000 members with whichever skmort is first on the path."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import skmort
from skmort.datasets import load_denmark

N_MEMBERS = 100_000
RESULTS = {"values": {}, "an interval for the total": {"level": 0.95, "by": []}, "one for each": {"level": 0.95}}

if __name__ == "__main__":
    job, result = sys.argv[1:]
    random, model = np.random.default_rng(0), skmort.AutoMortalityRegressor().fit(*load_denmark(return_X_y=True))
    sex, age = random.choice(["female", "male"], N_MEMBERS), random.uniform(55, 95, N_MEMBERS)
    terms = {"X": pd.DataFrame({"sex": sex, "age": age, "year": 2013}), "interest": 0.03, "frequency": 12}
    if job == "pensions":
        others = np.where(sex == "male", "female", "male")
        terms["spouse"] = pd.DataFrame({"sex": others, "age": age + random.normal(0, 4, N_MEMBERS)})
        terms |= {"interest": pd.Series({1: 0.02, 5: 0.025, 10: 0.03, 30: 0.0375}), "growth": 0.02}
    skmort.annuity(model, **terms)  # which loads what is imported on first use
    start = time.perf_counter()
    skmort.annuity(model, **terms, **RESULTS[result])
    seconds, status = time.perf_counter() - start, Path("/proc/self/status")
    peak = int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9 if status.exists() else np.nan
    print(json.dumps({"seconds": seconds, "GB": peak}))
