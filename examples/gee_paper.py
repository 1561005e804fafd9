"""Reproduce tables 1 and 2 of Dastranj and Kolář from Human Mortality Database files.

    python examples/gee_paper.py AUT.fltper_1x1.txt AUT.mltper_1x1.txt CZE.fltper_1x1.txt CZE.mltper_1x1.txt

The database is revised now and then, so expect about three digits. docs/papers.md says why table 2's CIC differs.
"""

import sys

import pandas as pd

from skmort import GEEMortalityRegressor
from skmort.io import read_hmd, to_xy

if len(sys.argv) < 2:
    sys.exit(__doc__)

frame = read_hmd(*sys.argv[1:]).query("20 <= age <= 80 and 1991 <= year <= 2019")
czech_males = frame[frame.country.str.contains("cze", case=False) & (frame.sex == "male")]
for title, rows in (("Czech males", czech_males), ("Austria and Czechia, both sexes", frame)):
    X, y = to_xy(rows, target="rate")
    past, table = X.year <= 2010, {}
    for corstr in ("independence", "exchangeable", "ar1", "unstructured"):
        model = GEEMortalityRegressor(corstr).fit(X[past], y[past])
        table[corstr] = {name: getattr(model, f"{name}_") for name in ("qic", "qicu", "quasi_likelihood", "cic")}
        for kind in ("confidence", "prediction"):
            band = model.predict_interval(X[~past], kind=kind)
            table[corstr][f"{kind} covers"] = y[~past].between(*band.T).mean()
    print(f"\n{title}\n{pd.DataFrame(table).T.round(2).to_string()}")
