"""How each kind of reading corrects the bank."""

import math

import numpy as np

from estimators.compiled import kernel
from estimators.filters.bank import normalise
from estimators.filters.extended import condition
from estimators.interface import Floats
from estimators.oxygenation import model
from estimators.oxygenation.bank import (
    ARTERY,
    BIAS,
    CAPACITY,
    CONSUMPTION,
    GAS,
    HIGH,
    LOW,
    OUTPUT,
    OXIMETER,
    SHARE,
    SHUNT,
    STATES,
    VEIN,
    Bank,
    body_of,
)
from estimators.oxygenation.tuning import TUNING

_INDEPENDENT_S, _MEMORY_S = TUNING.independent_s, TUNING.memory_s
_HELD = (VEIN, CONSUMPTION, OUTPUT, CAPACITY)
_LARGEST_MOVE = 0.4
"""In the logarithm of shunt or ventilation, for one reading: the reach of a linearisation."""


@kernel
def observe_spo2(bank: Bank, reading: float, noise_variance: float, interval_s: float) -> float:
    """Correct and reweigh every filter. Returns the bank's mean innovation.

    SpO2 is not allowed to move the gap between artery and vein, of which it says almost nothing:
    any error in the lung's model would pass for news of cardiac output. Those states are
    "considered" (Schmidt 1966): with d the part of the gain withheld, P gains S d d'.
    """
    means, covariances, pressures = bank.means, bank.covariances, bank.pressures
    log_weights, weights = bank.log_weights, bank.weights
    gain = np.empty(STATES)
    tempering = min(interval_s / _INDEPENDENT_S, 1.0)
    remembered = math.exp(-interval_s / _MEMORY_S)
    mean_innovation = 0.0
    for i in range(means.shape[0]):
        body = body_of(bank.fixed, means, i)
        saturation, slope, pressures[i, 1] = model.saturation_of(
            means[i, OXIMETER], body, pressures[i, 1]
        )
        innovation = reading - saturation - means[i, BIAS]
        if reading >= 0.995:
            # The display stops at 100, which rules out nothing above it.
            innovation = max(innovation, 0.0)
        if abs(innovation) > 0.02:
            # On the curve's flat top the tangent is useless for a large miss: take the chord.
            distance = model.content_of(saturation + innovation, body) - means[i, OXIMETER]
            if distance * innovation > 0.0:
                slope = min(innovation / distance, 1.0)
        mean_innovation += weights[i] * innovation

        variance = _cross(covariances, i, slope, gain) + noise_variance
        surprise = innovation * innovation / variance
        log_likelihood = -0.5 * (math.log(variance) + min(surprise, 25.0))
        log_weights[i] = remembered * log_weights[i] + tempering * log_likelihood
        if surprise > 6.0:
            _reopen(covariances, i, (innovation * innovation - 6.0 * variance) / (6.0 * slope**2))
            variance = _cross(covariances, i, slope, gain) + noise_variance
        move = max(abs(gain[SHUNT]), abs(gain[SHARE])) * abs(innovation)
        variance = max(variance, move / _LARGEST_MOVE)

        scale = 1.0 / math.sqrt(variance)
        for a in range(STATES):
            gain[a] *= scale
        venous = -model.resting_gap(body) * (gain[CONSUMPTION] - gain[OUTPUT] - gain[CAPACITY])
        withheld = (venous, gain[CONSUMPTION], gain[OUTPUT], gain[CAPACITY])
        for a in range(STATES):
            means[i, a] += gain[a] * scale * innovation
            for b in range(STATES):
                covariances[i, a, b] -= gain[a] * gain[b]
        for a in range(len(_HELD)):
            means[i, _HELD[a]] -= withheld[a] * scale * innovation
            for b in range(len(_HELD)):
                covariances[i, _HELD[a], _HELD[b]] += withheld[a] * withheld[b]
        _confine(means, i)
    normalise(log_weights, weights)
    return mean_innovation


@kernel
def _cross(covariances: Floats, i: int, slope: float, cross: Floats) -> float:
    """Write P H' for SpO2 into `cross`, and return H P H'."""
    for a in range(STATES):
        cross[a] = slope * covariances[i, OXIMETER, a] + covariances[i, BIAS, a]
    return max(float(slope * cross[OXIMETER] + cross[BIAS]), 0.0)


@kernel
def _reopen(covariances: Floats, i: int, variance: float) -> None:
    """Something has happened to the lung that no random walk allows: let the filter follow it."""
    for a in (ARTERY, OXIMETER):
        for b in (ARTERY, OXIMETER):
            covariances[i, a, b] += variance
    covariances[i, GAS, GAS] += min(0.25 * variance, 0.05**2)
    covariances[i, SHUNT, SHUNT] += 0.2 * max(0.7**2 - covariances[i, SHUNT, SHUNT], 0.0)
    covariances[i, SHARE, SHARE] += 0.1 * max(0.3**2 - covariances[i, SHARE, SHARE], 0.0)


@kernel
def _confine(means: Floats, i: int) -> None:
    for a in range(STATES):
        means[i, a] = min(max(means[i, a], LOW[a]), HIGH[a])


@kernel
def observe_state(
    bank: Bank, state: int, reading: float, noise_variance: float, interval_s: float
) -> None:
    """Condition on the logarithm of cardiac output or capacity, or on SvO2 if `state` is VEIN.

    The gap between artery and vein is exponential in the states, and these readings can double it
    at once. So the vein's move is worked out on the scale of the gap's logarithm. `interval_s` is
    the time since the last such reading: a change that old has reached the vein already.
    """
    means, covariances = bank.means, bank.covariances
    gradient, cross = np.zeros(STATES), np.empty(STATES)
    gradient[state] = 1.0
    settled = -math.expm1(-interval_s / _INDEPENDENT_S)
    for i in range(means.shape[0]):
        body = body_of(bank.fixed, means, i)
        gap, venous = model.resting_gap(body), means[i, VEIN]
        known = covariances[i, state, state] + noise_variance
        # A measured change outranks the belief that it was unlikely, so its cause gains variance.
        if state == VEIN:
            miss = model.content_of(reading, body) - venous
            innovation = -gap * math.log(max(1.0 - miss / gap, 0.2))
            doubt = max((innovation**2 / 4.0 - known) / gap**2, (0.2 * settled**2) ** 2)
            cause, effect = CONSUMPTION, -gap
        else:
            innovation = reading - means[i, state]
            doubt = max(innovation**2 / 4.0 - known, 0.0)
            cause, effect = state, gap * settled
        covariances[i, cause, cause] += doubt
        covariances[i, cause, VEIN] += doubt * effect
        covariances[i, VEIN, cause] = covariances[i, cause, VEIN]
        covariances[i, VEIN, VEIN] += doubt * effect**2
        condition(means[i], covariances[i], gradient, innovation, noise_variance, cross)
        means[i, VEIN] = venous - gap * math.expm1(min((venous - means[i, VEIN]) / gap, 3.0))
        _confine(means, i)
