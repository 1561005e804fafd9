"""What a summary says of shocks."""

import numpy as np

from skmort._core.messages import listing
from skmort._core.noise import quotient
from skmort._core.panel import Panel
from skmort.forecasting.shocks._excess import Shocks, exposure_to_weigh

_NOTICEABLE = 0.005
_MOST_YEARS = 8


def shock_facts(panel: Panel, shocks: Shocks) -> dict[str, str]:
    """By how much shocks raised the deaths of the populations that had them, and how much of that is left."""
    deaths = panel.rate * exposure_to_weigh(panel)
    without = deaths * np.exp(-shocks.excess)
    sizes = []
    for year in np.flatnonzero(shocks.is_shock.any(axis=0))[::-1]:
        hit = shocks.is_shock[:, year]
        excess = float(quotient(deaths[hit, :, year].sum(), without[hit, :, year].sum())) - 1
        sizes.append(f"{panel.periods.start[year]:g} ({excess:+.0%})")

    following = panel.periods.end[-1:]
    latest = panel.at_last_seen(without)
    left = (latest * np.expm1(shocks.at(following)[..., 0])).sum() / latest.sum()
    if abs(left) < _NOTICEABLE:
        return {"shock years": listing(sizes, _MOST_YEARS), "left of shocks": "nothing"} if sizes else {}
    return {
        "shock years": listing(sizes, _MOST_YEARS) or "only doubtful ones",
        "left of shocks": f"{left:+.1%} in {following[0]:g}, of which {shocks.fading:.0%} stays each year",
    }
