"""Decompositions: their speed beside DemoDecomp, and the coverage of their limits and of the measures'."""

import numpy as np
import pandas as pd

from skmort import TableRegressor, decompose, life_measures
from tests.benchmarks.speed import best_time, show, time_in_r
from tests.cases import COUNTS
from tests.truth import regroup, true_rate, years_lived

AGES = np.arange(100)
MEASURES = ["ex", "qx", "e_dagger", "entropy", "sd", "gini", "median"]


def expected_counts(n_causes, people=1e6):
    """In 1990 and 2019. The causes' shares change with the age and the year."""
    frames = []
    for year in (1990, 2019):
        rate = true_rate(AGES, year)
        exposure = people * years_lived(rate) / years_lived(rate).sum()
        shares = 1.2 + np.sin(np.arange(n_causes)[:, None] * 2 + AGES / 25 + year / 30)
        for cause, share in enumerate(shares / shares.sum(axis=0)):
            cells = {"cause": f"cause {cause}", "year": year, "age": AGES}
            frames.append(pd.DataFrame(cells | {"deaths": rate * share * exposure, "exposure": exposure}))
    return pd.concat(frames, ignore_index=True)


def decomposition():
    X, y = regroup(expected_counts(6), AGES)
    model, then, now = TableRegressor().fit(X, y), X[X.year == 1990], X[X.year == 2019]
    rates = X.assign(rate=y.deaths / y.exposure).sort_values(["year", "cause", "age"])
    theirs = time_in_r("DemoDecomp", {"causes": rates})
    ours = best_time(lambda: decompose(model, then, now, cause="cause"), 250)  # about as long as the peer's runs
    show("100 ages x 6 causes", ours, "DemoDecomp", theirs.get("its_own"))
    show("  with a lean table", ours, "DemoDecomp", theirs.get("lean"))
    show("  life disparity", best_time(lambda: decompose(model, then, now, "e_dagger", cause="cause")), "", None)


def coverage(people=1e6, starts=AGES, n_studies=1000, n_paths=1000, measures=MEASURES):
    """Of 95% limits from crude counts: for each measure in 2019, its gap from 1990, and each cause's part in e0's."""
    X, expected = regroup(expected_counts(3, people), starts)
    cells = X[X.cause == "cause 0"].drop(columns="cause")

    def results(counts, **options):
        totals = counts.groupby([X.year, X.age]).agg({"deaths": "sum", "exposure": "first"})
        whole = TableRegressor().fit(cells, totals.loc[list(zip(cells.year, cells.age, strict=True))][COUNTS])
        sides, rows = (cells[cells.year == 1990], cells[cells.year == 2019]), {}
        for name in measures:
            span = {"age": 15, "until": 60} if name == "qx" else {}
            rows[name] = life_measures(whole, sides[1], name, **span, **options).filter(like=name).to_numpy()[0]
            rows[f"gap in {name}"] = decompose(whole, *sides, name, **span, by=[], **options).to_numpy()[0]
        sides = X[X.year == 1990], X[X.year == 2019]
        causes = decompose(TableRegressor().fit(X, counts), *sides, cause="cause", by="cause", **options)
        return pd.concat([pd.DataFrame(rows).T, causes.set_index("cause").T.reset_index(drop=True).T])

    truth, random, covered = results(expected)[0], np.random.default_rng(0), []
    for study in range(n_studies):
        counts = expected.assign(deaths=random.poisson(expected.deaths))
        limits = results(counts, level=0.95, n_paths=n_paths, random_state=study)
        covered.append(truth.between(limits[1], limits[2]))
    return pd.concat(covered, axis=1).mean(axis=1)


def lifespans():
    abridged = [0, 1, *range(5, 91, 5)]
    cases = {"a million, single ages": coverage(), "50,000, five-year groups": coverage(5e4, abridged, n_paths=400)}
    print(pd.DataFrame(cases).round(3).to_string())
