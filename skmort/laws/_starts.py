"""Start values read off the data: a rough sketch of the curve, and from it several guesses for each law."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from skmort._core.typing import Floats

Starts = Sequence[Sequence[float]]

# (peak age, relative width) of a hump. A law often does best spending it not on accidents but on middle or old age.
_HUMPS = ((21.0, 0.22), (28.0, 0.45), (50.0, 0.3), (70.0, 0.18), (92.0, 0.15))


class Sketch:
    """Rough features of an observed hazard, given in order of age and positive throughout."""

    def __init__(self, age: Floats, hazard: Floats) -> None:
        self.age, self.hazard, self.log_hazard = age, hazard, np.log(hazard)
        self.oldest = float(age[-1])

    def at(self, age: float) -> float:
        return float(np.exp(np.interp(age, self.age, self.log_hazard)))

    def gompertz(self, from_age: float = 0.0) -> tuple[float, float]:
        """Level and slope of a rising line through the log hazard."""
        first = min(int(np.searchsorted(self.age, from_age)), max(len(self.age) - 3, 0))
        age, log_hazard = self.age[first:], self.log_hazard[first:]
        centred = age - age.mean()
        slope = float(np.clip(centred @ log_hazard / max(centred @ centred, 1e-9), 0.005, 1.0))
        return float(np.exp(log_hazard.mean() - slope * age.mean())), slope

    @cached_property
    def senescence(self) -> tuple[float, float]:
        """The Gompertz line of the older half of the ages."""
        return self.gompertz((self.age[0] + self.oldest) / 2)

    @cached_property
    def floor(self) -> float:
        return float(np.sort(self.hazard)[len(self.hazard) // 20])

    @cached_property
    def infancy(self) -> tuple[float, float]:
        """The hazards at ages 0 and 1; a faint guess where the data start later."""
        if self.age[0] > 3:
            return self.floor * 2, self.floor / 5
        return min(self.at(0), 0.6), min(self.at(1), self.at(0) / 2, 0.3)

    def humps(self) -> Iterator[tuple[float, float, float, float, float]]:
        """Height, peak age and relative width of a hump, with the Gompertz level and slope to go with it."""
        a, b = self.senescence
        for peak, width in _HUMPS:
            total = min(self.at(peak), 0.5)
            if peak < 40:
                yield max(total - a * np.exp(b * peak), 0.3 * total), peak, width, a, b
            else:
                yield 0.3 * total, peak, width, 0.8 * a, b
        # The roles swapped: a broad hump carries the adult ages and a steeper line only the last.
        yield min(self.at(90), 0.5) * 0.7, 115.0, 0.3, a * np.exp(-0.04 * self.oldest) / 2, b + 0.04
        # And the other way round: the line suits middle age, and the flank of a late hump adds the steeper end.
        middle = float(np.clip(np.log(self.at(65) / self.at(35)) / 30, 0.03, 0.12))
        for peak, width in ((self.oldest + 8, 0.11), (self.oldest + 20, 0.15)):
            flank = np.exp(-0.5 * (np.log(self.oldest / peak + 1e-9) / width) ** 2)
            height = min(0.5 * self.hazard[-1] / max(flank, 0.1), 0.5)
            yield height, peak, width, self.at(50) * np.exp(-50 * middle), middle

    def linear_fit(self, *columns: Floats) -> list[float]:
        """Coefficients that minimise the squared relative error."""
        design = np.column_stack([np.ones_like(self.age), *columns]) / self.hazard[:, None]
        scale = np.abs(design).max(axis=0) + 1e-300
        return list(np.linalg.lstsq(design / scale, np.ones_like(self.age), rcond=None)[0] / scale)


def modal(a: float, b: float) -> tuple[float, float]:
    """Gompertz's level and slope as a mode and a spread."""
    b = max(b, 1e-7)
    return float(np.log(b / a) / b), 1 / b


def with_constant(s: Sketch) -> Starts:
    a, b = s.senescence
    steep = a * np.exp(-2 * b * s.oldest) / 2, 3 * b
    return [(a, b, s.floor / 2), (*steep, s.floor)]


def logistic(s: Sketch) -> Starts:
    """(A, B, K, C): a gentle bend at the top, and an early plateau."""
    (a, b), top, young = s.senescence, s.hazard.max(), s.age[0] + (s.oldest - s.age[0]) / 4
    rise = 8 / max(s.oldest - s.age[0], 1)
    return [(a, b, 0.2 / top, s.floor / 2), (s.at(young) * np.exp(-rise * young), rise, 1 / top, s.floor / 2)]


def inverse_gompertz(s: Sketch) -> Starts:
    # The hazard levels off at 1/sigma, so the whole curve is placed to pass through the middle of the data.
    middle = float(np.median(s.age))
    sigmas = [sigma for sigma in (3, 10, 30, 100, 0.8 / s.at(middle)) if sigma * s.at(middle) < 0.9]
    return [(middle + sigma * np.log(_peak_ratio(sigma * s.at(middle))), sigma) for sigma in sigmas]


def _peak_ratio(share: float) -> float:
    """About the z at which z / (e^z - 1) equals `share`."""
    z = 1 - np.log(share)
    for _ in range(8):
        z = np.log1p(z / share)
    return float(z)


def weibull(s: Sketch) -> Starts:
    log_age = np.log(np.maximum(s.age, 0.3))
    centred = log_age - log_age.mean()
    fitted = 1 + centred @ s.log_hazard / max(centred @ centred, 1e-9)
    starts = []
    for shape in (max(fitted, 0.1), 0.3):
        mode = np.exp((np.log(shape) + (shape - 1) * log_age.mean() - s.log_hazard.mean()) / shape)
        starts.append((mode, mode / shape))
    return starts


def inverse_weibull(s: Sketch) -> Starts:
    middle, starts = max(float(np.median(s.age)), 1.0), []
    for shape in (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 2 * middle * s.at(middle)):
        if (share := middle * s.at(middle) / shape) < 0.9:
            mode = middle * _peak_ratio(share) ** (1 / shape)
            starts.append((mode, mode / shape))
    return starts


def oppermann(s: Sketch) -> Starts:
    constant, a, c = s.linear_fit(1 / np.sqrt(s.age + 1), np.sqrt(s.age + 1))
    return [(a, -constant, c), (0, -s.floor, 0)]


def quadratic(s: Sketch) -> Starts:
    return [s.linear_fit(s.age, s.age**2), (s.floor, 0, 0)]


def van_der_maen(s: Sketch, degree: int) -> Starts:
    powers = [s.age**power for power in range(1, degree + 1)]
    starts = [
        (*s.linear_fit(*powers, 1 / (s.oldest + gap - s.age)), s.oldest + gap) for gap in (0.3, 2, 7, 25, 70, 200)
    ]
    return [*starts, (s.floor, *[0] * degree, s.floor, s.oldest + 10)]


def siler(s: Sketch) -> Starts:
    first, second = s.infancy
    return [(first, decay, s.floor / 2, *s.senescence) for decay in (np.log(first / second) + 0.3, 0.5)]


def thiele(s: Sketch) -> Starts:
    first, second = s.infancy
    humps = [*s.humps(), (s.floor, 10.0, 2.0, *s.senescence)]  # the last stands in for Siler's constant
    return [
        (first, decay, height, 1 / (width * peak) ** 2, peak, a, b)
        for decay in (np.log(first / second) + 0.3, 0.6)
        for height, peak, width, a, b in humps
    ]


def wittstein(s: Sketch) -> Starts:
    starts = []
    for power in (0.7, 1.0, 1.4):
        # log q = -log A (M - x)^N at the older ages, through two points.
        low, high = (-np.log(min(s.at(s.oldest * share), 0.6)) for share in (0.6, 1.0))
        ratio = max(low / high, 1.05) ** (1 / power)
        end = s.oldest * (1 + 0.4 / (ratio - 1)) + 1
        base = np.exp(high / (end - s.oldest) ** power)
        starts += [(base, b, end, power) for b in (1 / s.infancy[0], 0.3 / s.infancy[0])]
    return starts


def heligman_pollard(s: Sketch) -> Starts:
    first, second = s.infancy
    offset = (np.log(first) / np.log(second)) ** (1 / 0.11)
    return [(second, offset, 0.11, h, 0.5 / width**2, peak, a, np.exp(b)) for h, peak, width, a, b in s.humps()]


def heligman_pollard_3(s: Sketch) -> Starts:
    *usual, last = heligman_pollard(s)
    return [*((*start, 0.3) for start in usual), (*last, 20.0)]  # a logistic that levels off early, under a late hump


def heligman_pollard_4(s: Sketch) -> Starts:
    starts = []
    for rank, (*young, g, h) in enumerate(heligman_pollard(s)):
        for power in (0.7, 1.4) if rank < 2 else (1.0,):  # the same height and slope at age 70
            rate = np.log(h) / (power * 70 ** (power - 1))
            starts.append((*young, g * np.exp(70 * np.log(h) - rate * 70**power), np.exp(rate), power))
    return starts


def kostaki(s: Sketch) -> Starts:
    a, b, c, d, _, _, g, h = heligman_pollard(s)[0]
    sides = ((5.0, 1.5, 19.0, 1.0), (4.0, 0.3, 21.0, 0.8), (2.5, 0.1, 30.0, 0.6), (1.2, 4.0, 60.0, 0.7))
    lopsided = [(a, b, c, max(d, 0.2 * s.at(f)), e1, e2, f, g * share, h) for e1, e2, f, share in sides]
    return lopsided + [heligman_pollard_as_kostaki(*start) for start in heligman_pollard(s)[2:6]]


def heligman_pollard_as_kostaki(*values: float) -> tuple[float, ...]:
    return (*values[:4], values[4] ** 0.5, values[4] ** 0.5, *values[5:])


def rogers_planck(s: Sketch) -> Starts:
    (first, second), starts = s.infancy, []
    decay = np.log(first / second) + 0.3
    for height, peak, width, a, b in s.humps():
        starts.append((s.floor / 2, first, 2.5 * height, a, decay, -0.7 / (width * peak), 1 / (width * peak), b, peak))
    a, b = s.senescence
    for onset, growth in ((16.0, -0.02), (16.0, 0.04), (30.0, b)):  # a step that persists, or takes over
        starts.append((s.floor / 2, first, s.at(onset + 3) / 2, a / 4, decay, growth, 0.4, b + 0.01, onset))
    return starts


def carriere(s: Sketch) -> Starts:
    (first, _), (mode, sigma), starts = s.infancy, modal(*s.senescence), []
    for share, reach in ((min(1.6 * first, 0.5), 1.0), (min(5 * first, 0.5), 300.0)):
        for height, peak, width, _, _ in list(s.humps())[:5]:
            weight = min(2.5 * height * width * peak, 0.25)
            starts.append((share, reach, reach / 0.25, weight, peak, width * peak, mode + 1, sigma * 0.95))
    for weight, peak in ((0.06, 65.0), (0.2, 80.0)):  # the Weibull on adults, which leaves childhood to the middle term
        for share, reach, shape in ((1.6 * first, 1.0, 0.3), (6 * first, 100.0, 0.12)):
            starts.append((weight, peak, 20.0, min(share, 0.4), reach, reach / shape, mode + 2, sigma * 0.85))
    for weight, earlier in ((0.3, 3.0), (0.8, 15.0)):  # the Weibull on the old, and the Gompertz on the middle-aged
        starts.append((weight, mode + 3, 6.5, min(3 * first, 0.15), 2.0, 12.0, mode - earlier, 11.0))
    starts.append((min(1.6 * first, 0.5), 0.5, 2.0, 0.005, max(s.oldest - 2, 1), 2.5, mode, sigma))  # a late hump
    return starts


def gompertz_as_carriere(a: float, b: float) -> tuple[float, ...]:
    """The mixture whose q is that of the Gompertz hazard at the start of each year of age."""
    b = max(b, 1e-7)
    return (0, 1, 4, 0, 20, 5, *modal(a * b / np.expm1(b), b))


def kannisto(s: Sketch) -> Starts:
    # Where the hazard nears the ceiling of 1, its log flattens and only the log-odds show the slope.
    odds = np.minimum(s.hazard, 0.95) / (1 - np.minimum(s.hazard, 0.95))
    return [Sketch(s.age, odds).gompertz()] + [s.gompertz()] * bool(s.hazard.max() > 0.6)


def martinelle(s: Sketch) -> Starts:
    """A steep logistic step at some age, on top of a line that reaches the oldest ages."""
    (_, b), starts = s.senescence, []
    for share, steeper in ((0.25, 1.3), (0.6, 1.3), (0.85, 1.8)):
        step, slope = s.age[0] + share * (s.oldest - s.age[0]), b * steeper
        d = np.exp(-slope * step)
        starts.append((s.at(step) * d, slope, s.floor / 2, d, 0.7 * s.hazard[-1] * np.exp(-slope * s.oldest)))
    return starts
