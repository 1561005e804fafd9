"""The training data of a forecaster, and which of its cells the model itself is fitted to."""

from dataclasses import dataclass, replace

import numpy as np

from skmort._core.cells import AgeGroups, Noise
from skmort._core.panel import Panel
from skmort._core.typing import Bools, Floats, Ints
from skmort._input.meaning import FittedAges
from skmort._input.panel import Cells, build_panel
from skmort._input.roles import Roles
from skmort._input.table import Table
from skmort._input.target import Target
from skmort._input.weights import factor_to_exposure
from skmort.forecasting._checks import warn_of_unlike_groups
from skmort.forecasting._oldest import YOUNGEST_THIN_AGE, find_leaders, without_followers
from skmort.forecasting.shocks._named import ShockYears, named_periods


@dataclass(frozen=True)
class Training:
    """The training data, from which intervals are measured on request."""

    panel: Panel
    leaders: Ints
    follower_levels: Floats
    exposure_scale: float  # by which relative weights were multiplied
    is_named: Bools | None = None  # by year, if `shock_years` names any of them

    @property
    def ordinary_years(self) -> Panel:
        """The data without the years that were named as shocks."""
        return self.panel if self.is_named is None else self.panel.in_years(~self.is_named)

    @property
    def to_fit(self) -> Panel:
        """The same without the ages that are too thin."""
        return without_followers(self.ordinary_years, self.leaders)


def arrange(
    table: Table, roles: Roles, target: Target, takes_logs: bool, shock_years: ShockYears
) -> tuple[Training, list[FittedAges]]:
    """Also read each population's age groups. `takes_logs` says that the fit is least squares on log rates."""
    takes_logs = takes_logs and not target.has_counts  # with counts, none is half a death
    if takes_logs:
        target = target.without_zeros("Give y as deaths and exposure to keep such rows.")
    scale = 1.0
    if target.noise is Noise.RELATIVE and (scale := factor_to_exposure(target, table, roles) or 0.0):
        target = replace(target, noise=Noise.EXPOSURE)
    elif target.noise is Noise.RELATIVE:  # the rates hardly scatter, so no Poisson noise is assumed
        scale = 1e6 / float(np.median(target.deaths[target.deaths > 0]))
    scaled = replace(target, exposure=target.exposure * scale, deaths=target.deaths * scale)
    panel, listed, ages = build_panel(table, roles, scaled, YOUNGEST_THIN_AGE)
    warn_of_unlike_groups(panel, ages)
    if takes_logs:
        panel = replace(panel, noise=Noise.UNKNOWN)
    is_named = named_periods(shock_years, panel)
    leaders = find_leaders(panel.only(~is_named), listed)
    levels = np.zeros(leaders.shape)
    return Training(panel, leaders, levels, float(scale), is_named if is_named.any() else None), ages


def with_rates(listed: FittedAges, groups: AgeGroups) -> FittedAges:
    """A population's own reading of its ages, at the `groups` for which the model has rates."""
    own = listed.groups.width_at(groups.start)
    kept = np.append(
        True, np.maximum.accumulate(groups.start + np.nan_to_num(own, posinf=np.inf))[:-1] <= groups.start[1:]
    )
    has_rows, exposure = ~np.isnan(own[kept]), None
    if listed.exposure is not None:
        exposure = np.zeros((kept.sum(), listed.exposure.shape[1]))
        exposure[has_rows] = listed.exposure[np.searchsorted(listed.groups.start, groups.start[kept][has_rows])]
    width = np.where(np.isnan(own), groups.width, own)
    return FittedAges(replace(listed.groups, start=groups.start[kept], width=width[kept]), exposure, listed.years)


def nearest_exposure(panel: Panel, cells: Cells) -> Floats:
    """Each row's own exposure in `fit`, or else the latest at its age, for as many years as the row covers."""
    nearest = np.minimum(np.searchsorted(panel.years, cells.years), len(panel.years) - 1)
    yearly = panel.exposure / panel.periods.width
    own, latest = yearly[..., nearest], panel.at_last_seen(yearly)
    latest[latest == 0] = 1  # an age that nobody reached
    return cells.pick(np.where(own > 0, own, latest[..., None])) * cells.year_width
