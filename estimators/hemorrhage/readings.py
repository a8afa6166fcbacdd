"""Scoring each particle against a reading.

A reading is linear in a baseline: pressure in Pa0 and the wander, haematocrit in H0, cardiac
output in Q0. Each particle tracks these with a Kalman filter, so an unusual patient moves the
baselines and does not use up the particles. For an error e with variance S = c^2 P + noise^2:

    score -= (e^2 / S + log S) / 2        baseline += c P e / S        P -= (c P)^2 / S

With P = 0, as in paper mode, this is the ordinary Gaussian likelihood.

Both functions say whether the reading was a surprise: too far from the whole cloud's prediction.
In bedside mode P is then widened until it is not, so that one wild reading cannot leave a single
particle standing.
"""

import math

from estimators.compiled import kernel
from estimators.filters.particle import Cloud
from estimators.hemorrhage import model
from estimators.hemorrhage.model import H0, PA0, V0
from estimators.hemorrhage.particles import (
    COV_WANDER_PA0,
    VAR_H0,
    VAR_PA0,
    VAR_Q0,
    VAR_WANDER,
    WANDER,
    pressure_variance,
)
from estimators.interface import Floats

_IMPOSSIBLE = 50.0
"""Taken off the score of a body that could not be alive. Finite, since all of them may be so."""


@kernel
def score_pressure(
    cloud: Cloud,
    weights: Floats,
    mmhg: float,
    noise_sd: float,
    surprise: float,
    bedside: bool,
    scores: Floats,
) -> bool:
    mean = square = 0.0
    for i in range(weights.size):
        error = mmhg - model.pressure(cloud, i) - cloud[WANDER, i]
        mean += weights[i] * error
        square += weights[i] * (error**2 + pressure_variance(cloud, i))
    lacking = (mean / surprise) ** 2 - (square - mean**2 + noise_sd**2)
    widening = max(lacking, 0.0) if bedside else 0.0

    for i in range(weights.size):
        pressure = model.pressure(cloud, i)
        error = mmhg - pressure - cloud[WANDER, i]
        with_baseline = cloud[VAR_PA0, i] + cloud[COV_WANDER_PA0, i]
        with_wander = cloud[VAR_WANDER, i] + widening + cloud[COV_WANDER_PA0, i]
        variance = with_baseline + with_wander + noise_sd**2
        scores[i] -= 0.5 * error**2 / variance
        if bedside:
            scores[i] -= 0.5 * math.log(variance)
            baseline = cloud[PA0, i] + with_baseline / variance * error
            cloud[PA0, i] = min(max(baseline, 15.0), 250.0)
            cloud[WANDER, i] += with_wander / variance * error
            cloud[VAR_PA0, i] -= with_baseline**2 / variance
            cloud[VAR_WANDER, i] += widening - with_wander**2 / variance
            cloud[COV_WANDER_PA0, i] -= with_baseline * with_wander / variance
        if (
            pressure <= model.VENOUS_MMHG
            or model.cardiac_output(cloud, i) <= 0.0
            or model.volume(cloud, i) <= model.EMPTY * cloud[V0, i]
            or not 0.02 < cloud[H0, i] * model.dilution(cloud, i) < 0.8
        ):
            scores[i] -= _IMPOSSIBLE
    return lacking > 0.0


@kernel
def _predict(cloud: Cloud, i: int, row: int) -> tuple[float, float]:
    """Haematocrit or cardiac output, and its derivative by its baseline."""
    if row == H0:
        slope = model.dilution(cloud, i)
        return slope * cloud[H0, i], slope
    return model.cardiac_output(cloud, i), 1.0


@kernel
def score_other(
    cloud: Cloud,
    weights: Floats,
    row: int,
    reading: float,
    noise_sd: float,
    surprise: float,
    bedside: bool,
    scores: Floats,
) -> bool:
    """Score a haematocrit, as a fraction, if `row` is H0, or a cardiac output if it is Q0."""
    spread = VAR_H0 if row == H0 else VAR_Q0
    low, high = (0.03, 0.8) if row == H0 else (0.5, 30.0)
    mean = square = 0.0
    for i in range(weights.size):
        predicted, slope = _predict(cloud, i, row)
        mean += weights[i] * (reading - predicted)
        square += weights[i] * ((reading - predicted) ** 2 + slope**2 * cloud[spread, i])
    surprised = mean**2 > surprise**2 * (square - mean**2 + noise_sd**2)
    # Wholly, unlike pressure: after a transfusion the laboratory is right and the model is not.
    widening = mean**2 if surprised and bedside else 0.0

    for i in range(weights.size):
        predicted, slope = _predict(cloud, i, row)
        prior = cloud[spread, i] + widening
        variance = slope**2 * prior + noise_sd**2
        scores[i] -= 0.5 * ((reading - predicted) ** 2 / variance + math.log(variance))
        if bedside:
            baseline = cloud[row, i] + slope * prior / variance * (reading - predicted)
            cloud[row, i] = min(max(baseline, low), high)
            cloud[spread, i] = prior * noise_sd**2 / variance
    return surprised
