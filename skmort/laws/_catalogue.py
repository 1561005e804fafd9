"""The table of built-in laws. To add one, add an entry."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy import exp

import skmort.laws._formulas as formulas
import skmort.laws._starts as starts
from skmort._core.typing import Floats
from skmort.laws._parameters import Parameter, level, linear, optional
from skmort.laws._starts import Sketch, Starts


@dataclass(frozen=True)
class Entry:
    """A law: what it computes, and how to search for its parameters."""

    formula: str
    ages: str
    parameters: dict[str, Parameter]
    function: Callable[..., Floats]  # (ages, *parameters) -> the hazard or q
    starts: Callable[[Sketch], Starts] = lambda sketch: []
    # Simpler laws, each with the map from its parameters to this one's. Their best fits join the starts, which is
    # why a law never fits worse than one nested in it.
    builds_on: Mapping[str, Callable[..., tuple[float, ...]]] = field(default_factory=dict)

    @property
    def rate(self) -> str:
        return "q" if self.formula.startswith("q") else "m"


# Bounds beyond positivity only stop a term from running away or from shrinking to a spike on one noisy age.
_STEEPEST = 3.0  # one limit for every form of the Gompertz slope, so that the forms agree
_LEVEL, _CONSTANT, _BEND = level(), optional(1e-4), optional(1.0)
_SLOPE, _DECAY, _BASE = linear(0.03, 0.0, _STEEPEST), level(1e-4, 30.0), level(1.0, exp(_STEEPEST), unit=0.03)
_MODE, _SPREAD, _END = linear(10.0), level(1 / _STEEPEST, 1e8), Parameter("beyond", 0.01, 200.0)
_GOMPERTZ, _MODAL = {"A": _LEVEL, "B": _SLOPE}, {"M": _MODE, "sigma": _SPREAD}
_WEIBULL = {"M": _LEVEL, "sigma": _LEVEL}
_LINE = {"A": linear(1.0), "B": linear(1e-2)}
_CHILD = {"A": level(upper=1.0), "B": level(1e-30, 100.0), "C": level(1e-3, 10.0), "D": level(upper=1e8)}
_PEAK_AND_OLD = {"F": level(1.0, 1e8, unit=0.3), "G": _LEVEL, "H": _BASE}
_HELIGMAN_POLLARD = {**_CHILD, "E": level(1e-3, 200.0), **_PEAK_AND_OLD}
_CHILD_TERMS = "c = A^((x+B)^C), h = D e^(-E log(x/F)^2)"
_MIXTURE = "q = 1 - S(x+1)/S(x), S = P1 Weibull(M1, sigma1) + P2 {}(M2, sigma2) + (1-P1-P2) Gompertz(M3, sigma3)"


def _carriere_parameters(middle_mode: Parameter) -> dict[str, Parameter]:
    share = level(upper=1.0)
    young = {"P1": share, "M1": level(1e-12, 1e30), "sigma1": level(1e-12, 1e32)}
    return young | {"P2": share, "M2": middle_mode, "sigma2": level(2.0, 1e8), "M3": _MODE, "sigma3": _SPREAD}


LAWS: dict[str, Entry] = {
    "gompertz": Entry("mu = A e^(Bx)", "adult", _GOMPERTZ, lambda x, a, b: a * exp(b * x), lambda s: [s.gompertz()]),
    "gompertz_modal": Entry(
        "mu = e^((x-M)/sigma) / sigma",
        "adult",
        _MODAL,
        lambda x, m, sigma: exp((x - m) / sigma) / sigma,
        builds_on={"gompertz": starts.modal},
    ),
    "makeham": Entry(
        "mu = A e^(Bx) + C",
        "adult",
        {**_GOMPERTZ, "C": _CONSTANT},
        lambda x, a, b, c: a * exp(b * x) + c,
        starts.with_constant,
        {"gompertz": lambda a, b: (a, b, 0)},
    ),
    "makeham_modal": Entry(
        "mu = e^((x-M)/sigma) / sigma + C",
        "adult",
        {**_MODAL, "C": _CONSTANT},
        lambda x, m, sigma, c: exp((x - m) / sigma) / sigma + c,
        builds_on={"makeham": lambda a, b, c: (*starts.modal(a, b), c)},
    ),
    "inverse_gompertz": Entry(
        "mu = z / (sigma (e^z - 1)), z = e^(-(x-M)/sigma)",
        "young adult",
        _MODAL,
        formulas.inverse_gompertz,
        starts.inverse_gompertz,
    ),
    "oppermann": Entry(
        "mu = A/sqrt(x+1) - B + C sqrt(x+1)",
        "child",
        dict.fromkeys("ABC", linear(1e-2)),
        lambda x, a, b, c: a / np.sqrt(x + 1) - b + c * np.sqrt(x + 1),
        starts.oppermann,
    ),
    "thiele": Entry(
        "mu = A e^(-Bx) + C e^(-D(x-E)^2/2) + F e^(Gx)",
        "all",
        {"A": _LEVEL, "B": _DECAY, "C": _LEVEL, "D": optional(1e-6, 1.0), "E": linear(10.0, 0.0, 300.0)}
        | {"F": _LEVEL, "G": _SLOPE},
        lambda x, a, b, c, d, e, f, g: a * exp(-b * x) + c * exp(-d / 2 * (x - e) ** 2) + f * exp(g * x),
        starts.thiele,
        {"siler": lambda a, b, c, d, e: (a, b, c, 0, 20, d, e)},
    ),
    "wittstein": Entry(
        "q = A^(-(Bx)^N) / B + A^(-(M-x)^N)",
        "all",
        {"A": Parameter("loglog", 1 + 1e-9, 1e30), "B": _LEVEL, "M": _END, "N": level(1e-2, 20.0, unit=0.3)},
        formulas.wittstein,
        starts.wittstein,
    ),
    "perks": Entry(
        "mu = (A + B C^x) / (B C^(-x) + 1 + D C^x)",
        "adult and old",
        {"A": _CONSTANT, "B": _LEVEL, "C": _BASE, "D": _LEVEL},
        formulas.perks,
        lambda s: [(c, a, exp(b), k * a) for a, b, k, c in starts.logistic(s)],
        {"makeham": lambda a, b, c: (c, a, exp(b), 0)},
    ),
    "weibull": Entry("mu = (x/M)^(M/sigma - 1) / sigma", "child", _WEIBULL, formulas.weibull, starts.weibull),
    "inverse_weibull": Entry(
        "mu = (x/M)^(-M/sigma - 1) / (sigma (e^z - 1)), z = (x/M)^(-M/sigma)",
        "young adult",
        _WEIBULL,
        formulas.inverse_weibull,
        starts.inverse_weibull,
    ),
    "van_der_maen": Entry(
        "mu = A + Bx + Cx^2 + I/(N-x)",
        "old",
        {**_LINE, "C": linear(1e-4), "I": linear(10.0, 0.0), "N": _END},
        lambda x, a, b, c, i, n: a + x * (b + c * x) + formulas.pole(x, i, n),
        lambda s: starts.van_der_maen(s, 2),
        {"quadratic": lambda a, b, c: (a, b, c, 0, 200), "van_der_maen_2": lambda a, b, i, n: (a, b, 0, i, n)},
    ),
    "van_der_maen_2": Entry(
        "mu = A + Bx + I/(N-x)",
        "old",
        {**_LINE, "I": linear(10.0, 0.0), "N": _END},
        lambda x, a, b, i, n: a + b * x + formulas.pole(x, i, n),
        lambda s: starts.van_der_maen(s, 1),
    ),
    "strehler_mildvan": Entry(
        "mu = K e^(-V0 (1 - Bx)/D)",
        "adult",
        {"K": _LEVEL, "V0": _LEVEL, "B": _SLOPE, "D": _LEVEL},
        lambda x, k, v0, b, d: k * exp(-v0 * (1 - b * x) / d),
        builds_on={"gompertz": lambda a, b: (a * np.e, 1, b, 1)},
    ),
    "quadratic": Entry(
        "mu = A + Bx + Cx^2",
        "old",
        {**_LINE, "C": linear(1e-4)},
        lambda x, a, b, c: a + x * (b + c * x),
        starts.quadratic,
    ),
    "beard": Entry(
        "mu = A e^(Bx) / (1 + K A e^(Bx))",
        "adult and old",
        {**_GOMPERTZ, "K": _BEND},
        formulas.beard,
        lambda s: [start[:3] for start in starts.logistic(s)[1:]],
        {"gompertz": lambda a, b: (a, b, 0), "kannisto": lambda a, b: (a, b, 1)},
    ),
    "beard_makeham": Entry(
        "mu = A e^(Bx) / (1 + K A e^(Bx)) + C",
        "adult and old",
        {**_GOMPERTZ, "K": _BEND, "C": _CONSTANT},
        lambda x, a, b, k, c: formulas.beard(x, a, b, k) + c,
        lambda s: starts.logistic(s)[1:],
        {
            "beard": lambda a, b, k: (a, b, k, 0),
            "makeham": lambda a, b, c: (a, b, 0, c),
            "kannisto_makeham": lambda a, b, c: (a, b, 1, c),
        },
    ),
    "gamma_gompertz": Entry(
        "mu = A e^(Bx) / (1 + (A G/B)(e^(Bx) - 1))",
        "adult and old",
        {"A": _LEVEL, "B": linear(0.03, 1e-12, _STEEPEST), "G": optional(0.1)},
        lambda x, a, b, g: a / (exp(-b * x) - a * g / b * np.expm1(-b * x)),
        builds_on={"beard": lambda a, b, k: (a / (1 + k * a), b, k * b)},
    ),
    "siler": Entry(
        "mu = A e^(-Bx) + C + D e^(Ex)",
        "all",
        {"A": _LEVEL, "B": _DECAY, "C": _CONSTANT, "D": _LEVEL, "E": _SLOPE},
        lambda x, a, b, c, d, e: a * exp(-b * x) + c + d * exp(e * x),
        starts.siler,
        {"makeham": lambda a, b, c: (0, 1, c, a, b)},
    ),
    "heligman_pollard": Entry(
        f"q/(1-q) = c + h + G H^x, {_CHILD_TERMS}",
        "all",
        _HELIGMAN_POLLARD,
        formulas.heligman_pollard,
        starts.heligman_pollard,
    ),
    "heligman_pollard_2": Entry(
        f"q = c + h + G H^x / (1 + G H^x), {_CHILD_TERMS}",
        "all",
        _HELIGMAN_POLLARD,
        formulas.heligman_pollard_3,
        starts.heligman_pollard,
    ),
    "heligman_pollard_3": Entry(
        f"q = c + h + G H^x / (1 + K G H^x), {_CHILD_TERMS}",
        "all",
        {**_HELIGMAN_POLLARD, "K": _BEND},
        formulas.heligman_pollard_3,
        starts.heligman_pollard_3,
        {"heligman_pollard_2": lambda *values: (*values, 1)},
    ),
    "heligman_pollard_4": Entry(
        f"q = c + h + G H^(x^K) / (1 + G H^(x^K)), {_CHILD_TERMS}",
        "all",
        {**_HELIGMAN_POLLARD, "H": Parameter("loglog", 1 + 1e-9, 1e30), "K": level(0.05, 10.0, unit=0.2)},
        formulas.heligman_pollard_4,
        starts.heligman_pollard_4,
        {"heligman_pollard_2": lambda *values: (*values, 1)},
    ),
    "kostaki": Entry(
        "q/(1-q) = c + h + G H^x, c = A^((x+B)^C), h = D e^(-(Ei log(x/F))^2), with E1 up to age F and E2 above",
        "all",
        {**_CHILD, "E1": level(1e-3, 15.0), "E2": level(1e-3, 15.0), **_PEAK_AND_OLD},
        formulas.kostaki,
        starts.kostaki,
        {"heligman_pollard": starts.heligman_pollard_as_kostaki},
    ),
    "rogers_planck": Entry(
        "q = A0 + A1 e^(-Ax) + A2 e^(B(x-U) - e^(-C(x-U))) + A3 e^(Dx)",
        "all",
        {"A0": _CONSTANT, "A1": _LEVEL, "A2": _LEVEL, "A3": _LEVEL, "A": _DECAY, "B": linear(0.05, -3.0, 3.0)}
        | {"C": level(1e-3, 3.0), "D": _SLOPE, "U": linear(10.0, 0.0, 300.0)},
        formulas.rogers_planck,
        starts.rogers_planck,
    ),
    "martinelle": Entry(
        "mu = (A e^(Bx) + C) / (1 + D e^(Bx)) + K e^(Bx)",
        "adult and old",
        {**_GOMPERTZ, "C": _CONSTANT, "D": _LEVEL, "K": _LEVEL},
        formulas.martinelle,
        starts.martinelle,
        {"beard_makeham": lambda a, b, k, c: (a * (1 + c * k), b, c, k * a, 0)},
    ),
    "carriere": Entry(
        _MIXTURE.format("inverse Weibull"),
        "all",
        _carriere_parameters(level(0.1, 1e6, unit=0.3)),
        formulas.carriere(formulas.inverse_weibull_survival),
        starts.carriere,
        {"gompertz": starts.gompertz_as_carriere},
    ),
    "carriere_2": Entry(
        _MIXTURE.format("inverse Gompertz"),
        "all",
        _carriere_parameters(linear(10.0, 0.0, 300.0)),
        formulas.carriere(formulas.inverse_gompertz_survival),
        starts.carriere,
        {"gompertz": starts.gompertz_as_carriere},
    ),
    "kannisto": Entry(
        "mu = A e^(Bx) / (1 + A e^(Bx))",
        "old",
        _GOMPERTZ,
        lambda x, a, b: formulas.beard(x, a, b, 1.0),
        starts.kannisto,
    ),
    "kannisto_makeham": Entry(
        "mu = A e^(Bx) / (1 + A e^(Bx)) + C",
        "old",
        {**_GOMPERTZ, "C": _CONSTANT},
        lambda x, a, b, c: formulas.beard(x, a, b, 1.0) + c,
        starts.with_constant,
        {"kannisto": lambda a, b: (a, b, 0)},
    ),
}
