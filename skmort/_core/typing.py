"""Short names for the array types used throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]

# What an estimator keeps from `fit`: built-ins and arrays only, so that pickles do not depend on private classes.
State = dict[str, Any]
