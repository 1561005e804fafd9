"""Notice rows by cause of death, each of which repeats the exposure of all, where they are to be added up."""

import re
from collections.abc import Sequence

import numpy as np

from skmort._core.messages import warn
from skmort._core.typing import Floats, Ints
from skmort._input.table import Table, joint_codes, row_codes
from skmort._input.target import Target

_CAUSE = re.compile(r"cause|icd|diagnos|disease", re.I)
_MANY_PEOPLE = 100  # rows of single members share their exposure by chance
_UNLIKE = 0.5  # a coefficient of variation


def warn_of_shared_exposure(table: Table, total: Ints, target: Target, apart: Sequence[int] = ()) -> None:
    """The rows with the same code in `total` are added up. The model has other rates for the columns kept `apart`."""
    causes = [i for i in range(len(table.columns)) if _CAUSE.search(table.label(i)) and i not in apart]
    are_named = any(map(table.holds_labels, causes))  # a numeric flag may be a risk factor, in rows of one size
    if np.ptp(target.exposure) == 0 and not are_named:
        return
    if np.median(target.exposure) <= (1 if causes else _MANY_PEOPLE):
        return
    cause = row_codes(table, causes)
    # A column that follows from the cause, such as its chapter, tells no other people.
    others = [own for own in table.columns if joint_codes([cause, own]).max() > cause.max()]
    cells = joint_codes([total, target.exposure, *others])
    telling = [table.columns[i] for i in causes] or [target.deaths]
    is_repeated = joint_codes([cells, *telling]).max() + 1 >= 1.8 * (cells.max() + 1)
    if is_repeated and (causes or _differ_as_causes_do(cells, target.deaths)):
        which = f"for each {table.label(causes[0])}" if causes else "of each age, like those of causes of death,"
        warn(
            f"The rows {which} repeat the same exposure, so adding them up counts the people several times. Add up "
            "the deaths alone, or keep the causes apart."
        )


def _differ_as_causes_do(cells: Ints, deaths: Floats) -> bool:
    """The deaths of several years with the same exposure are much alike, and those of several causes are not."""
    mean = (np.bincount(cells, deaths) / np.bincount(cells))[cells]
    beyond_chance = ((deaths - mean) ** 2 - mean).sum()
    return bool(beyond_chance > _UNLIKE**2 * (mean**2).sum())
