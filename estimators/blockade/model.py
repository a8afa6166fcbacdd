"""The minimal model of neuromuscular blockade of Silva, Wigren and Mendonça, as Lemos uses it.

With time in minutes and the infusion u in ug/kg/min,

    dx1/dt = 10 a (u - x1)      dx2/dt = 4 a (x1 - x2)      dx3/dt = a (x2 - x3)
    response = 100 / (1 + (x3 / C50)^gamma)

A bolus of D ug/kg adds 10 a D to x1. The effect site x3 has the unit of u: it is the infusion
that would hold the present block. The system is linear, so it is stepped exactly.
"""

import math

from estimators.compiled import kernel

RECOVERED = 90.0
"""The response, in percent, that counts as recovery."""
TRACE = 1e-12
"""Stands in for an empty effect site under a logarithm."""


@kernel
def _modes(x1: float, x2: float, x3: float) -> tuple[float, float, float]:
    """(A, B, C) such that, with no more drug, x3 = A q + B q^4 + C q^10 at q = exp(-a t)."""
    b, c = -(x2 + x1 * 2.0 / 3.0) / 3.0, x1 * 2.0 / 27.0
    return x3 - b - c, b, c


@kernel
def advance(x1: float, x2: float, x3: float, rate: float, q: float) -> tuple[float, float, float]:
    """The state after infusing at `rate` for the time t at which q = exp(-a t)."""
    a, b, c = _modes(x1 - rate, x2 - rate, x3 - rate)
    q = q if q > 1e-20 else 0.0
    q4 = (q * q) * (q * q)
    q10 = q4 * q4 * q * q
    x1 = rate + (x1 - rate) * q10
    x2 = rate - 3.0 * b * q4 - 9.0 * c * q10
    x3 = rate + a * q + b * q4 + c * q10
    # Rounding can leave a hair below zero, and days of decay would end in slow subnormals.
    return (x1 if x1 > 1e-30 else 0.0), (x2 if x2 > 1e-30 else 0.0), (x3 if x3 > 1e-30 else 0.0)


@kernel
def minutes_to_recovery(
    x1: float, x2: float, x3: float, alpha: float, gamma: float, log_c50: float
) -> float:
    """How long until the response is at `RECOVERED` for good, if no more is given."""
    level = math.exp(log_c50 + math.log(100.0 / RECOVERED - 1.0) / gamma)
    a, b, c = _modes(x1, x2, x3)
    # A fresh dose has yet to act, so it is the last crossing in time, the first in q, that counts.
    low = below = 0.0
    for k in range(1, 25):
        q = k / 24.0
        q3 = q * q * q
        above = q * (a + q3 * (b + c * q3 * q3))
        if above >= level:
            high = q
            for _ in range(3):
                q = low + (high - low) * (level - below) / (above - below)
                q3 = q * q * q
                there = q * (a + q3 * (b + c * q3 * q3))
                if there < level:
                    low, below = q, there
                else:
                    high, above = q, there
            return max(-math.log(q) / alpha, 0.0)
        low, below = q, above
    return 0.0
