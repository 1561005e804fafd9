"""What one smooth curve can fail to follow."""

import numpy as np

from skmort._core.cells import AgeGroups
from skmort._core.messages import warn
from skmort._core.typing import Floats
from skmort._input.table import Table, row_codes
from skmort._input.target import Target

_UNLIKE = 0.04  # of a population's deaths, beyond chance


def warn_of_missed_infants(fitted: Floats, groups: AgeGroups, target: Target) -> None:
    """On single ages the penalty is the classical, even one, which cannot follow the fall after the first year."""
    if groups.start.min() > 0 or not (is_one := (groups.start == 1) & (groups.width == 1)).any():
        return
    seen, own = (target.weighted_exposure[is_one] @ rate[is_one] for rate in (target.rate, fitted))
    if own > 2 * seen and (own - seen > 4 * np.sqrt(own) or not target.noise.is_known):
        warn(
            "The smoothing cannot follow the fall from age 0 to 1, and at least doubles the rate at 1. Start at age 1, "
            "or give a `standard`."
        )


def warn_of_unlike_populations(table: Table, columns: list[int], fitted: Floats, target: Target) -> None:
    """The populations follow their own rates in the standard, but share one departure from it."""
    for position in columns:
        code = row_codes(table, [position])
        seen, own = (np.bincount(code, target.weighted_exposure * rate) for rate in (target.rate, fitted))
        chance = 2.5 * np.sqrt(own) if target.noise.is_known else _UNLIKE * own
        if (np.abs(seen - own) > np.maximum(_UNLIKE * own, chance + _UNLIKE * own / 2)).any():
            warn(
                f"The ratio to the standard differs by {table.label(position)}, but one departure is fitted for all. "
                f"Fit them apart with GroupedRegressor(..., by={table.label(position)!r})."
            )
