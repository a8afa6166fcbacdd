"""The Gaussian sum of extended Kalman filters on the oxygen transport model.

Each filter has seven fixed parameters of its own and twelve states: the model's five, the
logarithms of the six parameters that move in a patient, and the oximeter's bias. An error in those
six is thus remembered from step to step, where the paper draws it afresh as white noise, and that
is what makes the bands honest.
"""

import math
from typing import NamedTuple

import numpy as np

from estimators.compiled import kernel
from estimators.filters.bank import moments
from estimators.interface import Floats
from estimators.oxygenation import model
from estimators.oxygenation.model import Body
from estimators.oxygenation.tuning import TUNING

GAS, LUNG, ARTERY, VEIN, OXIMETER = range(5)
P50, CONSUMPTION, SHARE, SHUNT, OUTPUT, CAPACITY, BIAS = range(5, 12)
UNSEEN = (CONSUMPTION, OUTPUT, CAPACITY)
"""What sets the gap between artery and vein, and barely shows in SpO2."""
STATES = 12
FIXED = 7
SPO2, SPO2_SD, SVO2, SVO2_SD, GAP = range(5)

# Bounds on the states, wide of any living patient. A reading that needs more is flagged.
LOW = np.array([0, 0, 0, 0, 0, *np.log([12, 0.1, 0.05, 0.002, 3, 0.02]), -0.05])
HIGH = np.array([1, 2.5, 2.5, 2.5, 2.5, *np.log([70, 40, 3, 0.8, 500, 0.35]), 0.05])

_WALKERS = (P50, SHARE, SHUNT, BIAS)
_WALKS = (TUNING.p50_walk, TUNING.ventilation_share_walk, TUNING.shunt_walk, TUNING.bias_walk)
_UNSEEN_LIMITS = (0.5**2, 1.0**2, 0.3**2)
_INDEPENDENT_S = TUNING.independent_s

Moments = tuple[float, float, float, float, float]
"""The mixture's SpO2, its sd, SvO2, its sd, and resting gap."""


class Bank(NamedTuple):
    """m filters."""

    fixed: Floats
    """(m, 7): the first fields of `Body`."""
    means: Floats
    """(m, 12)"""
    covariances: Floats
    """(m, 12, 12)"""
    log_weights: Floats
    weights: Floats
    pressures: Floats
    """(m, 3): the last pressures in lung, oximeter and vein, where Newton's method starts."""
    outputs: Floats
    """(5, m): each filter's SpO2, its sd, SvO2, its sd, and resting gap."""
    timing_variances: Floats
    """(5,): the prior variances of the logarithms of the first five fixed parameters."""


def assemble(centres: Floats, covariances: Floats, timing_variances: Floats) -> Bank:
    """A bank from m vectors (m, 14) of a log `Body` and a bias, and the last seven's covariances.

    Its five physical states mean nothing until `predict` has taken it to its steady state.
    """
    m = len(centres)
    bank = Bank(
        np.exp(centres[:, :FIXED]),
        np.zeros((m, STATES)),
        np.zeros((m, STATES, STATES)),
        np.full(m, -math.log(m)),
        np.full(m, 1 / m),
        np.full((m, 3), 40.0),
        np.zeros((5, m)),
        timing_variances.copy(),
    )
    bank.means[:, P50:] = np.clip(centres[:, FIXED:], LOW[P50:], HIGH[P50:])
    bank.covariances[:, P50:, P50:] = (covariances + np.swapaxes(covariances, -1, -2)) / 2
    return bank


@kernel
def body_of(fixed: Floats, means: Floats, i: int) -> Body:
    return Body(
        fixed[i, 0],
        fixed[i, 1],
        fixed[i, 2],
        fixed[i, 3],
        fixed[i, 4],
        fixed[i, 5],
        fixed[i, 6],
        math.exp(means[i, P50]),
        math.exp(means[i, CONSUMPTION]),
        math.exp(means[i, SHARE]),
        math.exp(means[i, SHUNT]),
        math.exp(means[i, OUTPUT]),
        math.exp(means[i, CAPACITY]),
    )


@kernel
def predict(
    bank: Bank,
    fio2: float,
    ventilation: float,
    duration_s: float,
    drift: tuple[float, float, float],
) -> None:
    """Take every filter one step on: x = f(x), P = F (P + Q) F'.

    `drift` is the variance that each of `UNSEEN` gains. A duration of infinity goes to the steady
    state and adds no other noise. An error in a volume or a rate scales one state's change, so the
    paper's G Sigma G' is here a diagonal Q, in proportion to that change.
    """
    fixed, means, covariances, pressures = bank.fixed, bank.means, bank.covariances, bank.pressures
    timing = bank.timing_variances
    w = 1.0 / duration_s
    walked_s = duration_s if w > 0.0 else 0.0
    persistence = max(0.5 * _INDEPENDENT_S * w, 1.0)
    for i in range(means.shape[0]):
        for k in range(len(UNSEEN)):
            j = UNSEEN[k]
            covariances[i, j, j] += min(
                drift[k], max(_UNSEEN_LIMITS[k] - covariances[i, j, j], 0.0)
            )
        for k in range(len(_WALKERS)):
            j, limit = _WALKERS[k], _WALKS[k][1] ** 2
            gained = _WALKS[k][0] ** 2 * walked_s / 600.0
            covariances[i, j, j] += (
                max(limit - covariances[i, j, j], 0.0) * gained / (limit + gained)
            )

        body = body_of(fixed, means, i)
        c = model.scheme(body, ventilation, w)
        before = (means[i, 0], means[i, 1], means[i, 2], means[i, 3], means[i, 4])
        x, pressure, slope = model.advance(body, c, before, fio2, pressures[i, 0])
        pressures[i, 0] = pressure
        variances = (timing[2], timing[0], timing[3], timing[1], timing[4])
        for j in range(5):
            means[i, j] = x[j]
            covariances[i, j, j] += variances[j] * persistence * (x[j] - before[j]) ** 2

        # F is the identity below its fifth row, so F P F' is two passes over five rows.
        _carry(covariances, i, STATES, body, c, x, fio2, pressure, slope)
        for a in range(5):
            for b in range(a):
                covariances[i, a, b], covariances[i, b, a] = (
                    covariances[i, b, a],
                    covariances[i, a, b],
                )
            for b in range(5, STATES):
                covariances[i, b, a] = covariances[i, a, b]
        _carry(covariances, i, 5, body, c, x, fio2, pressure, slope)
        for a in range(5):
            for b in range(a):
                covariances[i, b, a] = covariances[i, a, b]


@kernel
def _carry(
    errors: Floats,
    i: int,
    columns: int,
    body: Body,
    c: model.Scheme,
    x: model.Five,
    fio2: float,
    pressure: float,
    slope: float,
) -> None:
    """Multiply the first columns of `errors[i]` by the Jacobian F of the step that led to x.

    Differentiating the step gives the step's own linear equations with other known terms, so the
    same elimination solves them.
    """
    dissolved = model.SOLUBILITY / body.capacity
    steepness = slope + dissolved
    pivot = 1.0 / (c.per_content * steepness + c.per_pressure)
    uptake = c.blood_flux * (model.DRY_GAS_MMHG * x[GAS] - pressure)
    returning = x[VEIN] - x[LUNG]
    by_shunt = c.shunt * returning
    odds = c.shunt / (1.0 - c.shunt)
    for j in range(columns):
        shunt, output, capacity = errors[i, SHUNT, j], errors[i, OUTPUT, j], errors[i, CAPACITY, j]
        b = (
            c.w * errors[i, GAS, j] + c.wash * (fio2 - x[GAS]) * errors[i, SHARE, j],
            c.w * errors[i, LUNG, j]
            + c.lung_flow * returning * (output - odds * shunt)
            - uptake * capacity,
            c.w * errors[i, ARTERY, j] + c.r3 * by_shunt * shunt,
            c.w * errors[i, VEIN, j]
            + c.venous_flow * (x[ARTERY] - x[VEIN]) * output
            - c.use * (errors[i, CONSUMPTION, j] - capacity),
            c.w * errors[i, OXIMETER, j] + c.r5 * by_shunt * shunt,
        )
        total, venous = model.eliminate(c, b)
        curve_shift = pressure * (slope * errors[i, P50, j] + dissolved * capacity)
        d_pressure = (total + c.per_content * curve_shift) * pivot
        d_lung = steepness * d_pressure - curve_shift
        moved = model.substitute(c, b, d_pressure, d_lung, venous + c.recirculated * d_lung)
        for a in range(5):
            errors[i, a, j] = moved[a]


@kernel
def read_out(bank: Bank) -> None:
    """Bring `outputs` up to date with the states."""
    means, covariances, pressures, out = bank.means, bank.covariances, bank.pressures, bank.outputs
    for i in range(means.shape[0]):
        body = body_of(bank.fixed, means, i)
        arterial, slope, pressures[i, 1] = model.saturation_of(
            means[i, OXIMETER], body, pressures[i, 1]
        )
        variance = covariances[i, BIAS, BIAS] + slope * (
            slope * covariances[i, OXIMETER, OXIMETER] + 2.0 * covariances[i, OXIMETER, BIAS]
        )
        out[SPO2, i] = min(max(arterial + means[i, BIAS], 0.0), 1.0)
        out[SPO2_SD, i] = math.sqrt(max(variance, 0.0))
        venous, slope, pressures[i, 2] = model.saturation_of(means[i, VEIN], body, pressures[i, 2])
        out[SVO2, i] = venous
        out[SVO2_SD, i] = slope * math.sqrt(max(covariances[i, VEIN, VEIN], 0.0))
        out[GAP, i] = model.resting_gap(body)


@kernel
def summarise(bank: Bank) -> Moments:
    out, weights = bank.outputs, bank.weights
    spo2, spo2_sd = moments(weights, out[SPO2], out[SPO2_SD])
    svo2, svo2_sd = moments(weights, out[SVO2], out[SVO2_SD])
    gap = 0.0
    for i in range(weights.shape[0]):
        gap += weights[i] * out[GAP, i]
    return spo2, spo2_sd, svo2, svo2_sd, gap
