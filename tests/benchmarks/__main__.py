"""Run `python -m tests.benchmarks [part ...]` on an otherwise idle machine. The default is all parts."""

import os
import sys
import warnings

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")  # one core, for R too

from tests.benchmarks import (
    accuracy,
    amounts,
    backtests,
    experience,
    intervals,
    lifespan,
    regression,
    scale,
    shocks,
    smoothing,
    speed,
    truth,
    valuation,
)

PARTS = {
    part.__name__: part
    for part in (
        speed.binomial,
        regression.mixed,
        regression.poisson,
        regression.groups,
        regression.ratios,
        speed.laws,
        speed.sweeps,
        speed.gee,
        speed.family,
        backtests.backtests,
        smoothing.smoothing,
        speed.reading,
        lifespan.decomposition,
        scale.scale,
        valuation.valuation,
        accuracy.accuracy,
        intervals.intervals,
        backtests.textbook,
        backtests.comparisons,
        shocks.shocks,
        experience.excess,
        amounts.amounts,
        lifespan.lifespans,
        truth.truth,
    )
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"The parts are: {', '.join(PARTS)}")
    for name in sys.argv[1:] or PARTS:
        print(name, flush=True)
        PARTS[name]()
