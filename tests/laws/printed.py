"""Each law as printed, written apart from the package, with typical parameters and ages."""

import numpy as np
from numpy import exp, log, sqrt


def young(x, A, B, C, D, E, F):
    return A ** ((x + B) ** C) + np.where(x > 0, D * exp(-E * log(np.maximum(x, 1e-9) / F) ** 2), 0)


def from_odds(odds):
    return odds / (1 + odds)


def mixture(middle):
    def q(x, P1, M1, sigma1, P2, M2, sigma2, M3, sigma3):
        def survival(t):
            gompertz = exp(exp(-M3 / sigma3) - exp((t - M3) / sigma3))
            return P1 * exp(-((t / M1) ** (M1 / sigma1))) + P2 * middle(t, M2, sigma2) + (1 - P1 - P2) * gompertz

        return 1 - survival(x + 1) / survival(x)

    return q


def inverse_weibull(x, M, sigma):
    return (x / M) ** (-M / sigma - 1) / (sigma * (exp((x / M) ** (-M / sigma)) - 1))


ALL, ADULT, OLD = np.arange(96.0), np.arange(30.0, 101), np.arange(75.0, 106)
HP = (6e-4, 0.01, 0.1, 8e-4, 11, 21, 5e-5, 1.1)
CARRIERE = (0.012, 0.4, 1.5, 0.012, 24, 6, 80, 10.5)

# name: (ages, parameters, rate, formula)
PRINTED = {
    "gompertz": (ADULT, (3e-5, 0.1), "m", lambda x, A, B: A * exp(B * x)),
    "gompertz_modal": (ADULT, (84, 10), "m", lambda x, M, sigma: exp((x - M) / sigma) / sigma),
    "makeham": (ADULT, (3e-5, 0.1, 6e-4), "m", lambda x, A, B, C: A * exp(B * x) + C),
    "makeham_modal": (ADULT, (84, 10, 6e-4), "m", lambda x, M, sigma, C: exp((x - M) / sigma) / sigma + C),
    "inverse_gompertz": (
        np.arange(12.0, 35),
        (60, 30),
        "m",
        lambda x, M, sigma: exp(-(x - M) / sigma) / (sigma * (exp(exp(-(x - M) / sigma)) - 1)),
    ),
    "oppermann": (np.arange(26.0), (0.02, 0.012, 0.002), "m", lambda x, A, B, C: A / sqrt(x + 1) - B + C * sqrt(x + 1)),
    "thiele": (
        ALL,
        (0.01, 1.2, 8e-4, 0.02, 23, 6e-5, 0.09),
        "m",
        lambda x, A, B, C, D, E, F, G: A * exp(-B * x) + C * exp(-D * (x - E) ** 2 / 2) + F * exp(G * x),
    ),
    "wittstein": (
        ALL,
        (1.1, 60, 108, 0.98),
        "q",
        lambda x, A, B, M, N: A ** -((B * x) ** N) / B + A ** -((M - x) ** N),
    ),
    "perks": (
        ADULT,
        (5e-4, 3e-5, 1.11, 4e-5),
        "m",
        lambda x, A, B, C, D: (A + B * C**x) / (B * C**-x + 1 + D * C**x),
    ),
    "weibull": (np.arange(1.0, 14), (3e7, 1e8), "m", lambda x, M, sigma: (x / M) ** (M / sigma - 1) / sigma),
    "inverse_weibull": (np.arange(12.0, 35), (90, 110), "m", inverse_weibull),
    "van_der_maen": (
        OLD,
        (1.1, -0.033, 2.4e-4, 1.5, 115),
        "m",
        lambda x, A, B, C, I, N: A + B * x + C * x**2 + I / (N - x),  # noqa: E741
    ),
    "van_der_maen_2": (OLD, (-0.4, 0.004, 6, 120), "m", lambda x, A, B, I, N: A + B * x + I / (N - x)),  # noqa: E741
    "strehler_mildvan": (ADULT, (1, 10, 0.01, 1), "m", lambda x, K, V0, B, D: K * exp(-V0 * (1 - B * x) / D)),
    "quadratic": (OLD, (2.6, -0.07, 4.8e-4), "m", lambda x, A, B, C: A + B * x + C * x**2),
    "beard": (ADULT, (2e-5, 0.11, 1.6), "m", lambda x, A, B, K: A * exp(B * x) / (1 + K * A * exp(B * x))),
    "beard_makeham": (
        ADULT,
        (2e-5, 0.11, 1.6, 5e-4),
        "m",
        lambda x, A, B, K, C: A * exp(B * x) / (1 + K * A * exp(B * x)) + C,
    ),
    "gamma_gompertz": (
        ADULT,
        (2e-5, 0.11, 0.15),
        "m",
        lambda x, A, B, G: A * exp(B * x) / (1 + A * G / B * (exp(B * x) - 1)),
    ),
    "siler": (ALL, (0.02, 1.4, 3e-4, 3e-5, 0.1), "m", lambda x, A, B, C, D, E: A * exp(-B * x) + C + D * exp(E * x)),
    "heligman_pollard": (ALL, HP, "q", lambda x, G, H, **p: from_odds(young(x, **p) + G * H**x)),
    "heligman_pollard_2": (ALL, HP, "q", lambda x, G, H, **p: young(x, **p) + from_odds(G * H**x)),
    "heligman_pollard_3": (ALL, (*HP, 0.4), "q", lambda x, G, H, K, **p: young(x, **p) + G * H**x / (1 + K * G * H**x)),
    "heligman_pollard_4": (ALL, (*HP, 1.02), "q", lambda x, G, H, K, **p: young(x, **p) + from_odds(G * H ** (x**K))),
    "kostaki": (
        ALL,
        (*HP[:4], 4.5, 1.2, *HP[5:]),
        "q",
        lambda x, E1, E2, G, H, **p: from_odds(young(x, E=np.where(x <= p["F"], E1, E2) ** 2, **p) + G * H**x),
    ),
    "rogers_planck": (
        ALL,
        (1e-4, 0.01, 1e-3, 4e-5, 2.0, -0.06, 0.35, 0.095, 17),
        "q",
        lambda x, A0, A1, A2, A3, A, B, C, D, U: (
            A0 + A1 * exp(-A * x) + A2 * exp(B * (x - U) - exp(-C * (x - U))) + A3 * exp(D * x)
        ),
    ),
    "martinelle": (
        ADULT,
        (2e-5, 0.11, 5e-4, 2e-4, 3e-6),
        "m",
        lambda x, A, B, C, D, K: (A * exp(B * x) + C) / (1 + D * exp(B * x)) + K * exp(B * x),
    ),
    "carriere": (ALL, CARRIERE, "q", mixture(lambda t, M, s: 1 - exp(-((np.maximum(t, 1e-9) / M) ** (-M / s))))),
    "carriere_2": (ALL, CARRIERE, "q", mixture(lambda t, M, s: (1 - exp(-exp((M - t) / s))) / (1 - exp(-exp(M / s))))),
    "kannisto": (OLD, (8e-6, 0.115), "m", lambda x, A, B: from_odds(A * exp(B * x))),
    "kannisto_makeham": (OLD, (8e-6, 0.115, 0.004), "m", lambda x, A, B, C: from_odds(A * exp(B * x)) + C),
}
