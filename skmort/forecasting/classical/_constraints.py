"""Among all parameters with the same rates, pick one by a rule.

The rule: estimated responses sum to 1; the cohort effect is as small as can be, so any trend that the other terms can
carry is theirs; then the indices are as small as can be. The result depends on the fitted rates alone.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from skmort._core.noise import quotient
from skmort._core.once import remembered
from skmort._core.typing import Bools, Floats, Ints
from skmort.forecasting._cohort import well_seen
from skmort.forecasting.classical._design import Design
from skmort.forecasting.classical._surface import Specification, Surface, known_responses


class Constraints(NamedTuple):
    """For fixed responses. A vector meets them once it has lost `directions @ readings @ vector`."""

    directions: Floats  # (parameter, constraint): they change no rate
    readings: Floats  # (constraint, parameter)


def identify(surface: Surface, spec: Specification, seen: Bools, cohort: Ints) -> tuple[Surface, int]:
    """The surface under the rule, and the number of its free parameters."""
    n_responses = 0
    if spec.responses is None:
        total = surface.responses.sum()
        total = total if abs(total) > 1e-8 * np.abs(surface.responses).sum() else np.abs(surface.responses).sum()
        if total:
            surface = surface._replace(responses=surface.responses / total, indices=surface.indices * total)
        n_responses = surface.responses.size - 1

    design = Design(spec._replace(responses=known_responses), surface, cohort)
    directions, readings = find_constraints(design.spec, surface.responses, seen, cohort)
    vector = design.pack(surface)
    n_unused = 0 if spec.age_effect else len(surface.age_effect)
    n_free = design.size - n_unused - len(readings) + n_responses
    return design.unpack(vector - directions @ (readings @ vector)), n_free


@remembered
def find_constraints(spec: Specification, responses: Floats, seen: Bools, cohort: Ints) -> Constraints:
    n_ages, n_years = seen.shape
    zero = Surface(np.zeros(n_ages), responses, np.zeros((len(responses), n_years)), np.zeros(cohort.max() + 1))
    design = Design(spec, zero, cohort)
    gram = design.information(zero, 1.0 * seen)
    scale = np.sqrt(gram.diagonal) + 1e-150

    through, of_rest = quotient(gram.border, gram.of_ages[:, None]), scale[n_ages:]
    reduced = (gram.rest - gram.border.T @ through) / np.outer(of_rest, of_rest)
    null = linalg.eigh(reduced, subset_by_value=(-1, 1e-10), check_finite=False)[1] / of_rest[:, None]
    null = np.vstack([-through @ null, null])
    if any((np.abs(design.log_rate(design.unpack(own)))[cohort >= 0] > 1e-5).any() for own in null.T):
        raise ValueError(
            "The panel is too sparse for this model: the observed cells leave some missing ones undetermined. "
            "Drop years or ages that have few cells, or choose a simpler model."
        )

    if spec.cohort:  # the corners' wild effects must not set the trend
        scale[design.cohorts] *= np.where(well_seen(gram.diagonal[design.cohorts]), 1, 1e-3)
    directions, readings = np.zeros((design.size, 0)), np.zeros((0, design.size))
    for part in (design.cohorts, design.indices):
        if null[part].size:
            left, sizes, right = np.linalg.svd(null[part] * scale[part, None])
            rank = int((sizes > 1e-6).sum())
            own = np.zeros((rank, design.size))
            own[:, part] = left[:, :rank].T * scale[part] / sizes[:rank, None]
            readings = np.vstack([readings, own - own @ directions @ readings])  # of what the earlier ones leave
            directions, null = np.hstack([directions, null @ right[:rank].T]), null @ right[rank:].T
    return Constraints(directions, readings)
