"""Oxygen transport under mechanical ventilation (Rezaei et al. 2024, equations 8 to 14).

Units are mL, seconds and mmHg. x1 is the alveolar oxygen fraction. x2 to x5 are oxygen contents as
shares of the blood's capacity K: leaving the lung, in the arteries, in the veins, at the oximeter.
Shunt s and dissolved oxygen alpha are additions: without them the paper's model cannot describe
a sick lung, and has no solution at full saturation.

    S(P) = P^g / (P^g + P50^g)        x2 = S(P) + P alpha / K
    J    = kD (PB x1 - P)             ca = (1 - s) x2 + s x4

    x1' = (f VE (FiO2 - x1) - J) / VL
    x2' = ((1 - s) Q (x4 - x2) + J / K) / Va
    x3' = r3 (ca - x3)
    x4' = (Q (x3 - x4) - eta / K) / Vv
    x5' = r5 (ca - x5)

The lung is stiff, so steps are backward Euler: w (x_new - x) = x'(x_new), with w one over the
step's length. All but P can be eliminated, which leaves one monotonic equation. Any step is
stable, and w = 0 gives the steady state.
"""

import math
from typing import NamedTuple

from estimators.compiled import kernel
from estimators.interface import Floats

DRY_GAS_MMHG = 713.0
"""PB: sea level, less water vapour at 37 C."""
SOLUBILITY = 3.1e-5
"""alpha: mL of oxygen dissolved in a mL of blood, per mmHg."""
CAPACITY_PER_G_DL = 0.0134
"""K for each g/dL of haemoglobin."""
ML_S_PER_L_MIN = 1000 / 60
LEAST_VENTILATION = 1.0
"""In mL/s. With none at all there is no steady state."""

Five = tuple[float, float, float, float, float]


class Body(NamedTuple):
    """One subject. The first eleven fields are a population's parameters, in their order."""

    arterial_volume: float
    venous_volume: float
    lung_volume: float
    arterial_rate: float
    oximeter_rate: float
    diffusing_capacity: float
    hill: float
    p50: float
    consumption: float
    ventilation_share: float
    shunt: float
    cardiac_output: float
    capacity: float


class Scheme(NamedTuple):
    """The coefficients of one backward Euler step. Rates are per second."""

    w: float
    shunt: float
    r3: float
    r5: float
    wash: float
    """f VE / VL"""
    gas_flux: float
    """kD / VL"""
    blood_flux: float
    """kD / (Va K)"""
    lung_flow: float
    """(1 - s) Q / Va"""
    venous_flow: float
    """Q / Vv"""
    use: float
    """eta / (Vv K)"""
    keep1: float
    keep3: float
    keep4: float
    keep5: float
    """Each is one over its state's own coefficient, once the states before it are eliminated."""
    recirculated: float
    """dx4 / dx2"""
    per_content: float
    per_pressure: float
    """The last equation is per_content x2 + per_pressure P = right side."""


@kernel
def solve_pressure(
    bound: float, free: float, total: float, p50: float, hill: float, guess: float
) -> tuple[float, float, float]:
    """Solve bound S(P) + free P = total by bracketed Newton steps. Returns P, S and dS/dP."""
    if not total > 1e-12:
        return 0.0, 0.0, 0.0
    low, high = max((total - bound) / free, 0.0), total / free
    pressure = min(max(guess, low, 1e-3), high)
    saturation = slope = 0.0
    for _ in range(60):
        saturation = 1.0 / (1.0 + math.exp(hill * math.log(p50 / pressure)))
        slope = hill * saturation * (1.0 - saturation) / pressure
        change = (total - bound * saturation - free * pressure) / (bound * slope + free)
        if abs(change) <= 3e-3 * pressure:
            return pressure + change, saturation + slope * change, slope
        if change > 0.0:
            low = pressure
        else:
            high = pressure
        pressure += change
        if not low < pressure < high:
            pressure = 0.5 * (low + high)
    return pressure, saturation, slope


@kernel
def saturation_of(content: float, body: Body, guess: float) -> tuple[float, float, float]:
    """The saturation of blood with this content, its derivative by content, and its pressure."""
    dissolved = SOLUBILITY / body.capacity
    pressure, saturation, slope = solve_pressure(
        1.0, dissolved, content, body.p50, body.hill, guess
    )
    return saturation, slope / (slope + dissolved) if pressure > 0.0 else 1.0, pressure


@kernel
def content_of(saturation: float, body: Body) -> float:
    """The inverse of `saturation_of`, which has none at full saturation: that is read as 99.5 %."""
    bound = min(max(saturation, 1e-6), 0.995)
    pressure = body.p50 * math.exp(math.log(bound / (1.0 - bound)) / body.hill)
    return bound + pressure * SOLUBILITY / body.capacity


@kernel
def resting_gap(body: Body) -> float:
    """Arterial less venous content in the steady state, by Fick's principle."""
    return body.consumption / (body.cardiac_output * body.capacity)


@kernel
def scheme(body: Body, ventilation: float, w: float) -> Scheme:
    s, r3, r5 = body.shunt, body.arterial_rate, body.oximeter_rate
    wash = body.ventilation_share * max(ventilation, LEAST_VENTILATION) / body.lung_volume
    gas_flux = body.diffusing_capacity / body.lung_volume
    blood_flux = body.diffusing_capacity / (body.arterial_volume * body.capacity)
    lung_flow = (1.0 - s) * body.cardiac_output / body.arterial_volume
    venous_flow = body.cardiac_output / body.venous_volume
    keep1 = 1.0 / (w + wash + gas_flux * DRY_GAS_MMHG)
    keep3 = 1.0 / (w + r3)
    keep4 = 1.0 / (w + venous_flow * (1.0 - r3 * keep3 * s))
    recirculated = venous_flow * r3 * keep3 * (1.0 - s) * keep4
    return Scheme(
        w,
        s,
        r3,
        r5,
        wash,
        gas_flux,
        blood_flux,
        lung_flow,
        venous_flow,
        body.consumption / (body.venous_volume * body.capacity),
        keep1,
        keep3,
        keep4,
        1.0 / (w + r5),
        recirculated,
        max(w + lung_flow * (1.0 - recirculated), 0.0),
        blood_flux * (w + wash) * keep1,
    )


@kernel
def eliminate(c: Scheme, b: Five) -> tuple[float, float]:
    """From each equation's known terms b: the right side of the equation in P, and x4 at x2 = 0."""
    venous = (b[3] + c.venous_flow * c.keep3 * b[2]) * c.keep4
    return b[1] + c.lung_flow * venous + c.blood_flux * DRY_GAS_MMHG * c.keep1 * b[0], venous


@kernel
def substitute(c: Scheme, b: Five, pressure: float, x2: float, x4: float) -> Five:
    """All five states, once P, x2 and x4 are known."""
    arterial = (1.0 - c.shunt) * x2 + c.shunt * x4
    return (
        (b[0] + c.gas_flux * pressure) * c.keep1,
        x2,
        (b[2] + c.r3 * arterial) * c.keep3,
        x4,
        (b[4] + c.r5 * arterial) * c.keep5,
    )


@kernel
def advance(body: Body, c: Scheme, x: Five, fio2: float, guess: float) -> tuple[Five, float, float]:
    """One step from x. Returns the new states, with P and dS/dP in the lung."""
    b = (c.w * x[0] + c.wash * fio2, c.w * x[1], c.w * x[2], c.w * x[3] - c.use, c.w * x[4])
    total, venous = eliminate(c, b)
    dissolved = SOLUBILITY / body.capacity
    pressure, saturation, slope = solve_pressure(
        c.per_content, c.per_content * dissolved + c.per_pressure, total, body.p50, body.hill, guess
    )
    x2 = saturation + dissolved * pressure
    # Tissues cannot take more oxygen than reaches them.
    x4 = max(venous + c.recirculated * x2, 0.0)
    return substitute(c, b, pressure, x2, x4), pressure, slope


@kernel
def simulate(bodies: Floats, factors: Floats, inputs: Floats, spo2: Floats, svo2: Floats) -> None:
    """Write the saturations (k, n) of k bodies (k, 13) at the end of each of n steps.

    In step t each body is multiplied by `factors[t]` (n, 13), and `inputs[t]` (n, 3) holds w, FiO2
    as a fraction and ventilation in mL/s. The first step should have w = 0: it starts at rest.
    """
    for i in range(bodies.shape[0]):
        x = (0.0, 0.0, 0.0, 0.0, 0.0)
        lung = oximeter = vein = 40.0
        for t in range(inputs.shape[0]):
            body = Body(
                bodies[i, 0] * factors[t, 0],
                bodies[i, 1] * factors[t, 1],
                bodies[i, 2] * factors[t, 2],
                bodies[i, 3] * factors[t, 3],
                bodies[i, 4] * factors[t, 4],
                bodies[i, 5] * factors[t, 5],
                bodies[i, 6] * factors[t, 6],
                bodies[i, 7] * factors[t, 7],
                bodies[i, 8] * factors[t, 8],
                bodies[i, 9] * factors[t, 9],
                min(bodies[i, 10] * factors[t, 10], 0.95),
                bodies[i, 11] * factors[t, 11],
                bodies[i, 12] * factors[t, 12],
            )
            step = scheme(body, inputs[t, 2], inputs[t, 0])
            x, lung, _ = advance(body, step, x, inputs[t, 1], lung)
            spo2[i, t], _, oximeter = saturation_of(x[4], body, oximeter)
            svo2[i, t], _, vein = saturation_of(x[3], body, vein)
