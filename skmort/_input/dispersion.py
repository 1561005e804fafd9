"""Notice deaths that scatter more than counts of people can, as pension amounts and duplicate policies do.

The scatter is read off the differences between neighbouring ages, so a model that merely misfits does not add to it.
"""

import numpy as np

from skmort._core.cells import AgeGroups
from skmort._core.messages import warn
from skmort._core.typing import Floats
from skmort._input.table import first_rows, joint_codes
from skmort._input.target import Target

NOISE_FROM_THE_DATA = "To estimate the noise, give y as rates, the exposure as sample_weight, and weights='relative'."
_SMOOTH_FROM = 25  # the age beyond the accident hump
_FEWEST_DEATHS = 5  # at an age; the log of fewer is far from normal
_FEWEST_BENDS = 4
_HARMLESS = 1.4  # times the standard deviation of counts
_STANDARD_ERRORS = 4  # so that none of a sweep's thousand tables is flagged by chance


def warn_of_overdispersion(groups: AgeGroups, target: Target, remedy: str, standard: Floats | None = None) -> None:
    """`groups` and any `standard` rates are by row. Those may explain the scatter, as when the ages differ in sex."""
    if not target.has_counts or not _is_too_rough(groups, target.deaths, target.exposure):
        return
    if standard is None or _is_too_rough(groups, target.deaths, target.exposure * standard):
        warn(
            "From age to age the deaths scatter far more than counts of people would, as with amounts, duplicate "
            f"policies or misstated ages. So standard errors and limits are too narrow. {remedy}"
        )


def _is_too_rough(groups: AgeGroups, deaths: Floats, exposure: Floats) -> bool:
    usual_width = np.sort(groups.width)[len(groups) // 2]
    kept = (groups.start >= _SMOOTH_FROM) & (groups.width == usual_width) & ~groups.is_open & (exposure > 0)
    bends = _standardized_bends(*_by_age(groups.start[kept], deaths[kept], exposure[kept]))
    if len(bends) < _FEWEST_BENDS:
        return False
    # One odd cohort or one wrong exposure is no overdispersion.
    ratio = np.sqrt(np.mean(np.minimum(bends, 4 * np.median(bends)) ** 2))
    return bool(ratio > max(_HARMLESS, 1 + _STANDARD_ERRORS / np.sqrt(len(bends))))


def _by_age(age: Floats, deaths: Floats, exposure: Floats) -> tuple[Floats, Floats, Floats]:
    """Add up the rows. One that is repeated stands for a weight and counts once, unless it is one person's."""
    if (np.diff(age) > 0).all():
        return age, deaths, exposure
    ages, position = np.unique(age, return_inverse=True)
    cells = joint_codes([position, deaths, exposure])
    counts = (first_rows(cells)[cells] == np.arange(len(cells))) | (deaths <= 1)
    deaths, exposure = (np.bincount(position, own * counts).astype(float) for own in (deaths, exposure))
    return ages, deaths, exposure


def _standardized_bends(ages: Floats, deaths: Floats, exposure: Floats) -> Floats:
    """The size of each second difference of the log rates, in the standard deviations that counts would give it."""
    if len(ages) < 3:
        return np.zeros(0)
    steps, has_enough = np.diff(ages), deaths >= _FEWEST_DEATHS
    is_usable = (steps[1:] == steps[:-1]) & has_enough[2:] & has_enough[1:-1] & has_enough[:-2]
    deaths = np.maximum(deaths, _FEWEST_DEATHS)
    of_counts = np.convolve(1 / deaths, [1, 4, 1], "valid")
    of_real_curves = (0.04 + 0.01 * steps[1:]) ** 2
    return (np.abs(np.diff(np.log(deaths / exposure), 2)) / np.sqrt(of_counts + of_real_curves))[is_usable]
