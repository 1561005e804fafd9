"""How often each estimator is right about a known truth, and how often it says that it may not be."""

import pandas as pd

from tests.door.trial import ESTIMATORS, run


def truth():
    answers = pd.concat([run(name, is_piped) for name in ESTIMATORS for is_piped in (False, True)], ignore_index=True)
    counts = pd.crosstab(answers.estimator, answers.outcome, margins=True)
    counts = counts.reindex(columns=["right", "told", "wrong", "All"], fill_value=0)
    print(counts.assign(share_right=counts.right / counts.All).round(3).to_string())
