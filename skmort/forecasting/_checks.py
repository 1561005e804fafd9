"""What is wrong with a panel, or with a forecast from it."""

from typing import Any

import numpy as np

from skmort._core.messages import MissingCellsError, listing, warn
from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats
from skmort._input.meaning import FittedAges
from skmort._input.panel import Cells
from skmort.forecasting._index import horizon

_NEVER_NONE = 12  # expected deaths; chance gives none of them once in 160,000 cells


def warn_of_empty_last_cells(panel: Panel) -> None:
    """A zero that stands for a missing figure does most harm in the last year, from which a forecast starts."""
    is_empty = (panel.at_last_seen(panel.rate) == 0) & panel.observed.any(axis=-1)
    recent = panel.observed & (np.arange(len(panel.years)) >= panel.last_seen[..., None] - 5)
    usual_rate = (panel.rate * recent).sum(axis=-1) / np.maximum(recent.sum(axis=-1) - 1, 1)
    always_had_deaths = ((panel.rate > 0) | ~recent).sum(axis=-1) == len(panel.years) - 1
    expects_many = usual_rate * panel.at_last_seen(panel.exposure) >= _NEVER_NONE
    if (suspect := is_empty & always_had_deaths & expects_many).any():
        population = int(np.flatnonzero(suspect.any(axis=1))[0])
        warn(
            f"Age {listing(panel.ages[suspect[population]])}{panel.describe(population)} has no deaths in its last "
            "year, which is far too few for chance and may distort the forecast. If it is missing, drop the row."
        )


def warn_of_missed_ages(panel: Panel, fitted: Floats, name: str) -> None:
    """A model without an effect for each age is a line or a parabola over age, which only old age follows."""
    seen, own = (np.nansum(panel.exposure * rate, axis=-1) for rate in (panel.rate, np.exp(fitted)))
    noise = 25 * np.maximum(seen, own) if panel.noise.is_known else 0.0
    if (missed := ((seen > 1.5 * own) | (own > 1.5 * seen)) & ((seen - own) ** 2 > noise) & (panel.ages < 55)).any():
        warn(
            f"The model {name!r} misses the rates at age {listing(panel.ages[missed.any(axis=0)])} by half or more. It "
            "suits ages from about 55: fit it on those, or choose 'apc' or 'plat'."
        )


def warn_of_unlike_groups(panel: Panel, ages: list[FittedAges]) -> None:
    for population, own in enumerate(ages):
        if (wider := own.groups.width > panel.groups.width_at(own.groups.start)).any():
            warn(
                f"The ages {listing(own.groups.take(wider).labels(), 3)}{panel.describe(population)} seem to be groups "
                "that other populations split further. Fit them apart with GroupedRegressor, or use the same groups."
            )
            return
        if own.groups.doubt != panel.groups.doubt:
            warn(own.groups.doubt)
            return


def require_years(panel: Panel, n_years: Any, needed: int, model: str) -> None:
    """Refuse ages that have some years, but too few. `n_years` is by (population, age), or (1, age) for all."""
    short: Bools = (n_years > 0) & (n_years < needed)
    if short.any():
        population = int(np.flatnonzero(short.any(axis=1))[0])
        whose = panel.describe(population) if len(short) == len(panel.populations) else ""
        raise MissingCellsError(
            f"Too few years: {model} needs {needed} at each age, or it has more parameters than rows there, and age "
            f"{listing(panel.ages[short[population]])}{whose} has fewer. Drop those ages, or merge them into a group."
        )


def too_few_by_age(panel: Panel, population: int, needed: int) -> str:
    """For a model with parameters for each age. A thin age or two are no reason to change model."""
    deaths, has_data = panel.deaths[population].sum(axis=-1), panel.observed[population].any(axis=-1)
    thin = has_data & (deaths < needed)
    if thin.sum() <= max(0.05 * has_data.sum(), 2) and thin.sum() < has_data.sum():
        return ""
    return f"age {listing(panel.ages[thin])} has fewer than {needed} deaths in all years together"


def is_wild(panel: Panel, cells: Cells, log_rate: Floats) -> Bools:
    """No trend in mortality takes a rate a hundredfold beyond all that was seen, at 20% a year."""
    seen = np.where(panel.observed, panel.log_rate, np.nan)
    lowest, highest = (extreme.reduce(seen, axis=-1)[cells.population, cells.age] for extreme in (np.fmin, np.fmax))
    ahead = np.abs(horizon(panel.years, cells.years))[cells.year]
    return (ahead > 0) & (np.maximum(lowest - log_rate, log_rate - highest) > np.maximum(np.log(100), 0.2 * ahead))
