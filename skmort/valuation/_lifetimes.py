"""What legs pay when each life's date of death is drawn too, once on every path."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from skmort._core.noise import quotient
from skmort._core.typing import Floats, Ints
from skmort.valuation._expected import Life, add_by_group
from skmort.valuation._payments import Leg


def add_simulated(
    totals: Floats,
    group: Ints,
    legs: list[Leg],
    lives: Sequence[Life],
    corrections: list[Floats],
    random: np.random.Generator,
) -> None:
    """Like `add_expected`. Each life's survivors are those of its curve times its `corrections` by birthday."""
    lifetimes = [_draw(*own, random) for own in zip(lives, corrections, strict=True)]
    members = np.arange(len(group))[:, None]
    for leg in legs:
        _, frequency, n_years = leg.values.shape
        n_payments = frequency * n_years
        in_order = leg.values.swapaxes(1, 2).reshape(-1, n_payments)
        so_far = np.broadcast_to(np.pad(in_order.cumsum(axis=1), ((0, 0), (1, 0))), (len(group), n_payments + 1))
        first_death = reduce(np.minimum, [lifetimes[life] for life in leg.alive], np.full((1, 1), np.inf))
        n_paid = np.ceil((first_death + leg.lag - leg.offset[:, None]) * frequency).clip(0, n_payments).astype(np.intp)
        size = np.broadcast_to(leg.size[:, None], lifetimes[0].shape)
        for life in leg.survived:
            assert leg.moment is not None
            size = size * (lifetimes[life] > leg.moment[:, None])
        step = frequency if totals.shape[1] > 1 else n_payments
        for place, first in enumerate(range(0, n_paid.max(), step)):
            paid = so_far[members, n_paid.clip(first, first + step)] - so_far[:, first, None]
            add_by_group(totals[:, place], size * paid, group)


def _draw(life: Life, correction: Floats, random: np.random.Generator) -> Floats:
    """The years still to live, by (life, path): the time at which the survivors fall to a uniform share of today's."""
    shape, n_birthdays = (len(life.curve), life.survivors.shape[-1]), correction.shape[1]
    member, path = np.ogrid[: shape[0], : shape[1]]

    def survivors(birthday: Ints) -> Floats:
        return life.survivors[life.curve[member], birthday, path] * correction[member, birthday]

    reached = np.ones(shape, dtype=np.intp)
    level = (1 - random.random(shape)) * (1 - life.fraction[:, None] * (1 - survivors(reached + 1)))
    for power in reversed(range(n_birthdays.bit_length())):  # a bisection for the last birthday that is reached
        further = np.minimum(reached + 2**power, n_birthdays - 2)
        reached = np.where(survivors(further) >= level, further, reached)
    before, after = survivors(reached), survivors(reached + 1)
    return reached - 1 + quotient(before - level, before - after, 1.0) - life.fraction[:, None]
