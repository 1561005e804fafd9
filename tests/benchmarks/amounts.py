"""How often the limits of A/E by amounts hold the true ratio, in schemes with 300 deaths and lognormal pensions."""

import numpy as np
import pandas as pd

from skmort import TableRegressor
from skmort.experience import actual_vs_expected

AGES = np.arange(60, 100)
RATES = 0.006 * 1.11 ** (AGES - 60)
STUDIES_AT_ONCE = 100


def coverage(spread, ratio, gradient=0.0, n_studies=4000):
    """`spread` is the deviation of the log pension, with each unit of which the log rate falls by `gradient`."""
    random, table = np.random.default_rng(0), TableRegressor().fit(pd.DataFrame({"age": AGES}), RATES)
    n_members, covered = int(300 / ratio / RATES.mean()), []
    for _ in range(n_studies // STUDIES_AT_ONCE):
        study = np.repeat(np.arange(STUDIES_AT_ONCE), n_members)
        age, size = random.choice(AGES, len(study)), random.normal(0, spread, len(study))
        pension, standard = np.exp(9 + size), RATES[age - 60]
        rate = ratio * standard * np.exp(-gradient * size)
        lifetime = random.exponential(1 / rate)
        X = pd.DataFrame({"age": age, "pension": pension, "study": study})
        y = pd.DataFrame({"deaths": 1 * (lifetime < 1), "exposure": np.minimum(lifetime, 1)})
        result = actual_vs_expected(table, X, y, "study", amount="pension", n_paths=2)
        truth = np.bincount(study, pension * rate * y.exposure) / result.expected
        covered.append((result.ratio_lower < truth) & (truth < result.ratio_upper))
    return np.mean(covered)


def amounts():
    for spread in (0.5, 1, 1.5):
        cases = [coverage(spread, ratio, gradient) for ratio, gradient in ((1, 0), (0.7, 0), (1.4, 0), (1, 0.15))]
        print(f"  spread {spread:3}: at a ratio of 1, 0.7, 1.4, and with the rich living longer", np.round(cases, 3))
