"""Pensions with spouses on a curve, beside the single lives at a flat rate that release 0.2.0 could value."""

import pandas as pd

from tests.benchmarks.release import ROOT, run_script, unpacked_release
from tests.benchmarks.timed_valuation import RESULTS


def valuation():
    with unpacked_release() as release:
        if release is None:
            print("  this needs a clone that has release 0.2.0")
            return
        for result in RESULTS:
            jobs = [(ROOT, "pensions"), (ROOT, "single"), (release, "single")]
            turns = [[run_script("timed_valuation.py", *job, result) for job in jobs] for _ in range(3)]
            pensions, single, then = (pd.DataFrame(own).min() for own in zip(*turns, strict=True))
            print(
                f"  {result:28}{pensions.seconds:6.2f} s{pensions.GB:6.2f} GB; single lives {single.seconds:.2f} s, "
                f"and {then.seconds:.2f} s in 0.2.0: {pensions.seconds / then.seconds:.1f} times that"
            )
