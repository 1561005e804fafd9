"""A law's parameters, and the coordinates in which the search moves them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from skmort._core.typing import Floats

TINY, HUGE = 1e-200, 1e100


class Parameter(NamedTuple):
    """A parameter's range, and what one step of the search means for it.

    kind "log" moves by factors; "linear" by multiples of `unit`; "soft" linearly below `unit` and by factors above,
    so that it can reach exactly 0 and come back. "beyond" is an age above the fitted ones, whose distance from them
    (which is what its bounds limit) moves by factors. "loglog" is above 1, and its log moves by factors.
    """

    kind: str
    lower: float
    upper: float
    unit: float = 1.0


def level(lower: float = TINY, upper: float = HUGE, unit: float = 1.0) -> Parameter:
    return Parameter("log", lower, upper, unit)


def optional(unit: float, upper: float = HUGE) -> Parameter:
    return Parameter("soft", 0.0, upper, unit)


def linear(unit: float, lower: float = -np.inf, upper: float = np.inf) -> Parameter:
    return Parameter("linear", lower, upper, unit)


def with_bounds(parameter: Parameter, lower: float | None, upper: float | None, oldest: float) -> Parameter:
    """Replace a parameter's bounds by a user's; None keeps the law's own."""
    kind, own_lower, own_upper, unit = parameter
    if kind == "beyond":
        own_lower, own_upper, kind, unit = own_lower + oldest, own_upper + oldest, "linear", 10.0
    lower, upper = own_lower if lower is None else lower, own_upper if upper is None else upper
    if kind == "loglog" and lower <= 1:
        kind, unit = "log", 0.03
    if kind == "log" and (lower < 0 or upper <= 0):
        return Parameter("soft", lower, upper, 1e-6)
    return Parameter(kind, max(lower, TINY) if kind == "log" else lower, upper, unit)


class Space:
    """Converts between parameter values and search coordinates, on the last axis."""

    def __init__(self, parameters: Sequence[Parameter], oldest: float) -> None:
        kinds = np.array([parameter.kind for parameter in parameters])
        lower, upper, self.unit = np.array([parameter[1:] for parameter in parameters], dtype=float).T
        self.is_log, self.is_soft = (kinds == "log") | (kinds == "beyond"), kinds == "soft"
        self.is_loglog = kinds == "loglog"
        self.is_log |= self.is_loglog
        self.offset = np.where(kinds == "beyond", oldest, 0.0)
        self.smallest, self.largest = lower + self.offset, upper + self.offset
        self.lower, self.upper = self.coordinates(self.smallest), self.coordinates(self.largest)
        self.curved = (self.is_log | self.is_soft) * np.where(self.is_log, self.unit, 1.0)
        self._any_soft, self._any_loglog = bool(self.is_soft.any()), bool(self.is_loglog.any())

    def coordinates(self, values: Floats) -> Floats:
        values = np.clip(values, self.smallest, self.largest) - self.offset
        values = np.where(self.is_loglog, np.log(values), values)
        straight = np.where(self.is_soft, np.arcsinh(values / self.unit), values / self.unit)
        return np.where(self.is_log, np.log(values) / self.unit, straight)

    def values(self, coordinates: Floats) -> Floats:
        scaled = coordinates * self.unit
        values = np.where(self.is_log, np.exp(scaled) + self.offset, scaled)
        values = np.where(self.is_loglog, np.exp(values), values) if self._any_loglog else values
        return np.where(self.is_soft, self.unit * np.sinh(coordinates), values) if self._any_soft else values

    def slopes(self, coordinates: Floats) -> Floats:
        """The derivative of each value in its coordinate."""
        return (self.values(coordinates + 1e-6) - self.values(coordinates - 1e-6)) / 2e-6
