"""Put requests for life tables to a model, and close the tables that it gives."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from skmort._core.cells import AgeGroups, Rate, m_from_q, q_from_m
from skmort._core.messages import warn
from skmort._core.survival import UNCLOSED, central_rates, close, closed_groups
from skmort._core.typing import Floats, Ints
from skmort._door.causes import warn_of_one_cause, warn_of_too_few_deaths
from skmort._door.question import Question
from skmort._door.scope import Use
from skmort._door.view import View
from skmort._door.wrapped import log_scaling
from skmort.life._requests import Request

_UNUSED_RATE = 0.1  # fills the cells that no cohort meets
_ALL_BUT_CERTAIN = 1 - 1e-12


class Tables:
    """A model's closed tables for some requests: their groups, and central rates by (path, time, group)."""

    def __init__(self, view: View, requests: list[Request]) -> None:
        self._requests, self._view = requests, view
        self._scalings: dict[int, Floats] = {}
        parts = []
        for request in requests:
            time, group = np.divmod(request.asked, len(request.groups))
            rows, years = _rows_and_years(request, time)
            parts.append((rows, request.groups.start[group], request.groups.width[group], years))
        rows, start, width, years = map(np.concatenate, zip(*parts, strict=True))
        is_cohort = requests[0].kind == "cohort"
        self._question = Question(view, Use.DESCRIBE, rows, AgeGroups(start, width), years if is_cohort else None)
        if not self._question.rates.any() and requests[0].closing != UNCLOSED:
            raise ValueError("The model must predict positive rates. Wrap a plain regressor in RateRegressor.")

    def predicted(self) -> list[tuple[AgeGroups, Floats]]:
        warn_of_one_cause(self._view)
        return self._closed(self.asked(), checks_the_end=True)

    def paths(self, n_paths: int, random_state: Any, size: int) -> Iterator[list[tuple[AgeGroups, Floats]]]:
        """Like `predicted`, for a few paths at a time. The caller makes `size` numbers of each."""
        return map(self._closed, self.asked_on_paths(n_paths, random_state, size))

    def asked(self) -> list[Floats]:
        """For each request, the model's own kind of rate before any closing."""
        return self._by_request(self._question.cell_rates[None])

    def asked_on_paths(self, n_paths: int, random_state: Any, size: int) -> Iterator[list[Floats]]:
        return map(self._by_request, self._question.paths(n_paths, random_state, size))

    def _by_request(self, rates: Floats) -> list[Floats]:
        result, done = [], 0
        for request in self._requests:
            asked = request.asked
            values = np.full((len(rates), request.n_rates), _UNUSED_RATE)
            values[:, asked] = rates[:, self._question.cell[done : done + len(asked)]]
            result.append(values.reshape(len(rates), -1, len(request.groups)))
            done += len(asked)
        return result

    def _closed(self, values: list[Floats], checks_the_end: bool = False) -> list[tuple[AgeGroups, Floats]]:
        return [self.closed(*own, checks_the_end) for own in zip(self._requests, values, strict=True)]

    def closed(self, request: Request, values: Floats, checks_the_end: bool) -> tuple[AgeGroups, Floats]:
        """From rates like those `asked` for one request, to central ones that reach the end of life."""
        groups, m = request.groups, self._central(request, values)
        whole, closed = close(groups, m, request.closing)
        if self._view.splits_groups and len(whole) > len(groups):
            closed[..., len(groups) :] = self._scaled_closing(request, values)
        if checks_the_end and request.closing != UNCLOSED:
            oldest = m[0] if request.cells is None else m[0, request.cells[:, -1]]
            _warn_of_a_low_end(groups, oldest)
            warn_of_too_few_deaths(groups, oldest)
        return whole, closed

    def _central(self, request: Request, values: Floats) -> Floats:
        if self._view.rate is not Rate.CENTRAL:  # amid a table, the central rate for a q of 1 would leave survivors
            values = np.concatenate([np.minimum(values[..., :-1], _ALL_BUT_CERTAIN), values[..., -1:]], axis=-1)
        return central_rates(request.groups, values, self._view.rate, request.sex)

    def _scaled_closing(self, request: Request, values: Floats) -> Floats:
        """A projection's base is closed first, so that a scale that tapers off with age does so there too."""
        number, view = id(request), self._view
        whole, n_own = closed_groups(request.groups, request.closing), len(request.groups)
        if number not in self._scalings:
            time, group = np.divmod(np.arange(request.n_times * len(whole)), len(whole))
            rows, years = _rows_and_years(request, time)
            table = view.make_rows(
                rows, AgeGroups.single(np.floor(whole.middle[group])), years if request.kind == "cohort" else None
            )
            logs = np.zeros(len(rows)) + log_scaling(view.model, view.for_model(table))
            self._scalings[number] = np.exp(logs).reshape(-1, len(whole))
        scaling = self._scalings[number]
        base = close(request.groups, self._central(request, values / scaling[:, :n_own]), request.closing)[1]
        if view.rate is Rate.CENTRAL:
            return (base * scaling)[..., n_own:]
        return m_from_q(np.minimum(q_from_m(base) * scaling, 1))[..., n_own:]


def _rows_and_years(request: Request, time: Ints) -> tuple[Ints, Floats]:
    if request.kind == "period":
        return request.rows[time], request.periods.middle[time]
    return request.rows[0 * time], request.years[time]


def _warn_of_a_low_end(groups: AgeGroups, m: Floats) -> None:
    """All that follows the table hangs on its last rate, which a chance lack of deaths can make absurd."""
    share = 0.6 if groups.start[-1] < 95 else 0.25  # few live to feel a later one
    if groups.ends or len(groups) <= 3 or groups.start[-1] > 100:
        return
    if (m[:, -1] < share * np.median(m[:, -4:-1], axis=1)).any():
        warn(
            f"The model's last rate, at age {groups.start[-1]:g}, is far below those before it, so the oldest live too "
            "long. Merge the oldest ages, or smooth the rates."
        )
