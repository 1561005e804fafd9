"""The age groups of rows that come with deaths of their own."""

import numpy as np

from skmort._core.cells import AgeGroups, Rate
from skmort._core.messages import listing, warn
from skmort._door.view import View
from skmort._input.groups import resolve_ages
from skmort._input.last_group import VERY_OLD
from skmort._input.target import Target

_MATERIAL = 0.05  # the share of all deaths from which a doubt about the last age is worth a warning


def observed_groups(view: View, target: Target, rate: Rate = Rate.CENTRAL) -> AgeGroups | None:
    """Read the rows as `fit` would, but as the model's groups if they all start one. None if they have no age."""
    if view.roles.age is None:
        return None
    age, stated = view.age, view.stated.width
    if not np.isnan(stated).any():
        return view.stated
    read = resolve_ages(age, stated, target, rate, view.population, view.periods.middle, even_steps_are_groups=False)
    ages, own, width, doubt = np.unique(age[target.used]), view.fitted_width, read.width, read.doubt
    is_last = age == ages[-1]
    if not np.isnan(own[target.used]).any():
        codes, options = view.fitted
        ends_here = np.array([fitted is not None and fitted.groups.start[-1] == ages[-1] for fitted in options])[codes]
        is_cut_short = len(ages) >= 6 and ages[-1] - ages[-2] == 1 and ages[-1] < VERY_OLD and not doubt
        width = np.where(is_last & ends_here & (width > 1), own, np.fmax(own, width))
        width = np.where(is_last & is_cut_short, read.width, width)
        doubt = "" if ends_here[is_last].all() else doubt

    if doubt and target.deaths[is_last].sum() > _MATERIAL * target.deaths.sum():
        warn(doubt)
    elif len(ages) > 2 and np.isnan(stated).all() and any(view.fitted[1]):
        step, usual = np.median(np.diff(ages)), np.median(width[target.used & ~is_last])
        if step >= 5 and step > usual:
            reading = "single years" if usual == 1 else "its own groups"
            warn(f"The model takes the ages {listing(ages, 4)} as {reading}. If they start others, add `age_width`.")
    return AgeGroups(age, np.where(np.isnan(stated), width, stated))
