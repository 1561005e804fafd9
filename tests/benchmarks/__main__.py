"""Run `python -m tests.benchmarks [part ...]` on an otherwise idle machine. The default is all parts but accuracy."""

import os
import sys
import warnings

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")  # one core, for R too

from tests.benchmarks import accuracy, scale, speed

PARTS = {
    part.__name__: part for part in (speed.binomial, speed.laws, speed.gee, speed.family, speed.reading, scale.scale)
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    available = PARTS | {"accuracy": accuracy.accuracy}
    if set(sys.argv[1:]) - set(available):
        sys.exit(f"The parts are: {', '.join(available)}")
    for name in sys.argv[1:] or PARTS:
        print(name, flush=True)
        available[name]()
