"""skmort's time beside each peer's, on the same data in one run."""

import shutil
import subprocess
import tempfile
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

from skmort import BetaBinomialRegressor, GEEMortalityRegressor, GroupedRegressor, ParametricLawRegressor
from skmort.datasets import make_mortality
from skmort.io import read_table
from tests.benchmarks.reading import write_clean_file
from tests.cases import COUNTS, EXTERNAL, austria_czechia, binomial_case, denmark, family_model, law_case, reference

PEER_LAWS = {
    "gompertz_modal": "gompertz0",
    "makeham_modal": "makeham0",
    "inverse_gompertz": "invgompertz",
    "oppermann": "opperman",
    "inverse_weibull": "invweibull",
    "van_der_maen": "vandermaen",
    "van_der_maen_2": "vandermaen2",
    "gamma_gompertz": "ggompertz",
    "heligman_pollard": "HP",
    "heligman_pollard_2": "HP2",
    "heligman_pollard_3": "HP3",
    "heligman_pollard_4": "HP4",
    "rogers_planck": "rogersplanck",
    "carriere": "carriere1",
    "carriere_2": "carriere2",
}


def best_time(work, repeats=5):
    return min(timeit.repeat(work, number=1, repeat=repeats))


def time_in_r(package, frames):
    """Seconds by case; empty if R or the package is missing."""
    probe = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print(f"  {package} is not installed")
        return {}
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in frames.items():
            frame.to_csv(Path(folder) / f"{name}.csv", index=False)
        lines = subprocess.check_output(["Rscript", Path(__file__).with_name("peers.R"), package, folder], text=True)
    return {name: float(seconds) for name, seconds in (line.split(",") for line in lines.split())}


def show(name, ours, peer, theirs):
    versus = "" if theirs is None else f"{peer:>16}{theirs:10.3f} s{theirs / ours:9.1f} times as fast"
    print(f"  {name:20}{ours:9.4f} s{versus}")


def binomial():
    cases = dict(zip(("qatar", "qatar_trend", "denmark"), map(binomial_case, reference("binomial.json")), strict=True))
    peer = time_in_r("glmmTMB", {name: pd.concat(case, axis=1) for name, case in cases.items()})
    for name, case in cases.items():
        show(name, best_time(partial(BetaBinomialRegressor().fit, *case)), "glmmTMB", peer.get(name))


def laws():
    table = reference("laws.csv")
    cases, frames, losses = [(case, *law_case(case)) for case in table.itertuples()], [], []
    for case, X, y in cases:
        rows = y.to_frame("target") if case.rate == "q" else y.assign(target=y.deaths.clip(lower=0.5) / y.exposure)
        names = {"law": PEER_LAWS.get(case.law, case.law), "loss": case.loss, "rate": case.rate}
        frames.append(rows.assign(case=case.Index, age=X.age + case.age_shift, **names))
    peer = time_in_r("MortalityLaws", {"laws": pd.concat(frames)})

    def fit(case, X, y):
        losses.append(ParametricLawRegressor(case.law, case.loss, case.rate).fit(X, y).loss_)

    ours = pd.Series([best_time(partial(fit, *case), 1) for case in cases])
    show(f"{len(cases)} fits", ours.sum(), "MortalityLaws", sum(peer.values()) if peer else None)
    if peer:
        theirs = pd.Series([peer[str(number)] for number in table.index])
        print(f"  the median fit is {(theirs / ours).median():.1f} times as fast")
        for year, rows in table.groupby("year").groups.items():
            total, median = theirs[rows].sum() / ours[rows].sum(), (theirs / ours)[rows].median()
            print(f"  {year}: {total:.1f} in all, and the median fit {median:.1f}")
    ratio = losses / table.peer_loss
    print(f"  loss within 0.1% of the peer's or lower: {(ratio <= 1.001).mean():.1%}", end="; ")
    print(f"more than 1% lower: {(ratio < 0.99).mean():.1%}; at worst {ratio.max() - 1:.2%} higher")


def sweeps():
    """Laws for 600 tables in one GroupedRegressor, beside a loop over the tables."""
    X, y = make_mortality(20, random_state=0)
    for law, youngest in {"gompertz": 50, "makeham": 30, "kannisto": 70, "siler": 0, "heligman_pollard": 0}.items():
        model, rows = ParametricLawRegressor(law), X.join(y)[X.age >= youngest]
        tables = [(own[["age"]], own[COUNTS]) for _, own in rows.groupby(["population", "year"])]
        loop = sum(best_time(partial(model.fit, *table), 1) for table in tables)
        sweep = GroupedRegressor(model, ["population", "year"], progress=False)
        show(law, best_time(partial(sweep.fit, rows[list(X)], rows[COUNTS]), 1), "a loop", loop)


def gee():
    if not EXTERNAL.is_dir():
        print("  the Austrian and Czech life tables are absent")
        return
    rows = austria_czechia(EXTERNAL).query("1991 <= year <= 2010").sort_values(["country", "sex", "age", "year"])
    ours = best_time(partial(GEEMortalityRegressor("ar1").fit, rows.drop(columns="rate"), rows.rate))
    rows = rows.assign(y=np.log(rows.rate), cluster=np.arange(len(rows)) // 20, weight=(rows.age - 19) / 31)
    k = rows.groupby("year").y.transform("mean")
    rows = rows.assign(k=(k - k.mean()) / k.std(), k2=lambda rows: rows.k**2, t=(rows.year - 2000.5) / 6)
    show("AR(1) with QIC", ours, "geepack", time_in_r("geepack", {"gee": rows}).get("gee"))

    def statsmodels():
        formula, structure = "y ~ country + sex + C(age) + C(age):(k + k2 + t)", sm.cov_struct.Autoregressive(grid=True)
        sm.GEE.from_formula(formula, "cluster", rows, cov_struct=structure).fit().qic(scale=1.0)

    show("AR(1) with QIC", ours, "statsmodels", best_time(statsmodels, 1))


def family():
    X, y = denmark((55, 89), sex="male")
    peer = time_in_r("StMoMo", {"family": pd.concat([X, y], axis=1)})
    for name in ("lee_carter", "renshaw_haberman", "apc", "cbd", "m6", "m7", "plat"):
        show(name, best_time(partial(family_model(name).fit, X, y)), "StMoMo", peer.get(name))


def reading():
    with tempfile.TemporaryDirectory() as folder:
        write_clean_file(path := Path(folder) / "clean.csv", 1_000_000)
        # In turns, since both are short and the machine's pace drifts.
        turns = [[best_time(partial(read, path), 1) for read in (read_table, pd.read_csv)] for _ in range(15)]
    ours, theirs = np.min(turns, axis=0)
    print(f"  a million rows      {ours:9.4f} s{'read_csv':>16}{theirs:10.3f} s{ours / theirs:9.1f} times as long")
