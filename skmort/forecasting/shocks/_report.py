"""What a summary says of shocks."""

import numpy as np

from skmort._core.messages import listing
from skmort._core.noise import quotient
from skmort._core.panel import Panel
from skmort.forecasting.shocks._excess import Shocks

_NOTICEABLE = 0.005
_MOST_YEARS = 8


def shock_facts(panel: Panel, shocks: Shocks) -> dict[str, str]:
    """By how much shocks raised the deaths of the populations that had them, and how much of that is left."""
    deaths = panel.rate * panel.exposure
    without = deaths * np.exp(-shocks.excess)
    sizes = []
    for year in np.flatnonzero(shocks.is_shock.any(axis=0))[::-1]:
        hit = shocks.is_shock[:, year]
        excess = float(quotient(deaths[hit, :, year].sum(), without[hit, :, year].sum())) - 1
        sizes.append(f"{panel.periods.start[year]:g} ({excess:+.0%})")
    facts = {"shock years": listing(sizes, _MOST_YEARS)} if sizes else {}

    latest, following = panel.at_last_seen(without), shocks.at(panel.years[-1:] + panel.periods.step)[..., 0]
    left = (latest * np.expm1(following)).sum() / latest.sum()
    if abs(left) >= _NOTICEABLE:
        fading = f"of which {shocks.fading:.0%} stays each year"
        facts["left of shocks"] = f"{left:+.1%} in {panel.periods.end[-1]:g}, {fading}"
    elif sizes:
        facts["left of shocks"] = "nothing"
    return facts
